"""Kernels of calibrated FastDDC: predictions from neighbours alone, Huber regressions on those, and normal scores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, helper, intp, kernel
from .lanes import (
    LANES,
    Vector,
    doubles,
    get,
    greater,
    lesser,
    like,
    load,
    muladd,
    put,
    store,
    where,
)
from .scales import MAD_FACTOR, capped_scale, median_deviation
from .tiles import new_tiles, pick, read_tile, sort, sorted_median, write_tile

# These constants are empirical, not derived. `python -m benchmarks quality` measures the resulting error rates.
# The slope that variables have in common weighs as much as predictions with this sum of squares.
SLOPE_PRIOR = 8.0
_HUBER_CUTOFF = 2.0  # residuals count in full up to this many scales
_FIRST_CUTOFF = 2.5  # the same for z-scores, before there is a line
_HUBER_ROUNDS = 3
_SCALE_STEPS = 4
# The capped scale withstands 30% of outliers. A start from this quantile does too, and seldom collapses by chance.
_START_QUANTILE = 0.69
_Z_SCORE_CAP = 5.0  # a neighbour's z-score counts up to this
_DEVIATION_CAP = 2.0  # and its distance from the others' mean up to this
_LEAST_TRUST = 0.05  # of an outlying neighbour's weight, so that nearly all of them together still prevail; empirical


class HuberFit(NamedTuple):
    """Each variable's robust regression on its predictions, as arrays of shape (d,)."""

    intercept: np.ndarray
    slope: np.ndarray
    scale: np.ndarray  # of the residuals, not corrected for the size of the sample
    n_obs: np.ndarray  # the number of rows
    x_var: np.ndarray  # the variance of the predictions


_HUBER_FIELDS = len(HuberFit._fields)


@kernel
def neighbor_mean_var(
    Z: In, starts: In, neighbors: In, correlations: In, slopes: In, cutoff: float, out: StridedOut
) -> None:
    """Write three numbers for each value to ``out``, of shape (3, d, padded n).

    They are the r⁴-weighted mean of slope x neighbour, the variance about that mean, and the fourth power of the share
    of the weight that is missing. The mean is shrunk by one minus the last, and is NaN if no neighbour is observed. Two
    passes clip the neighbours' predictions, first about 0 and then about their mean.

    A neighbour loses weight as its z-score passes ``cutoff`` and its distance from the mean passes the cap. Otherwise
    the values of one fault would predict each other, and none of them be flagged.
    """
    inverse_cutoff = 1 / cutoff
    P = out[0]
    neighbor_variance = out[1]
    missing_weight = out[2]
    for j in range(len(starts) - 1):
        for i in range(0, Z.shape[1], LANES):
            mean = square = observed_weight = trusted_weight = total_weight = zero = like(load(Z, 0, i), 0.0)
            cap = zero + _Z_SCORE_CAP
            for _ in range(2):
                total = square = observed_weight = trusted_weight = total_weight = zero
                for p in range(starts[j], starts[j + 1]):
                    z = load(Z, np.uintp(neighbors[p]), i)
                    square_r = correlations[p] * correlations[p]
                    weight = like(z, square_r * square_r)
                    own_weight = where(z == z, weight, 0.0)
                    deviation = z * slopes[p] - mean
                    excess = lesser(abs(deviation) * (1 / _DEVIATION_CAP), abs(z) * like(z, inverse_cutoff))
                    trusted = own_weight * greater(lesser(2.5 - 2.0 * excess, 1.0), _LEAST_TRUST)
                    deviation = greater(lesser(deviation, cap), -cap)
                    total = muladd(trusted, deviation, total)
                    trusted_weight = trusted_weight + trusted
                    square = muladd(trusted * deviation, deviation, square)
                    observed_weight = observed_weight + own_weight
                    total_weight = total_weight + weight
                mean = mean + total / trusted_weight
                cap = zero + _DEVIATION_CAP
            missing_share = where(observed_weight > 0.0, 1.0 - observed_weight / total_weight, 1.0)
            fade = (missing_share * missing_share) * (missing_share * missing_share)
            store(P, j, i, mean * (1.0 - fade))
            store(neighbor_variance, j, i, where(observed_weight > 0.0, square / trusted_weight, 0.0))
            store(missing_weight, j, i, fade)


@helper
def _huber_sums(y: Out, x: Out, n: int, intercept: Vector, slope: Vector, cap: Vector) -> tuple[Vector, Vector]:
    """Return the sum of the clipped residuals, and the sum of their products with x."""
    total = cross_sum = doubles(0.0)
    for i in range(n):
        e = get(y, i) - intercept - slope * get(x, i)
        e = where(e == e, greater(lesser(e, cap), -cap), 0.0)
        total = total + e
        cross_sum = muladd(e, get(x, i), cross_sum)
    return total, cross_sum


@kernel
def _fit_huber(Y: StridedIn, X: StridedIn, W: StridedIn, common: float, tiles: Out, out: StridedOut) -> None:
    """Write the fields of `HuberFit` to ``out``, of shape (5, d), for Y, X and W of shape (n, d).

    Each round takes a ridge step of the slope towards ``common``, and then M-steps of the intercept and the scale.
    """
    n = Y.shape[0]
    y = tiles[0]
    x = tiles[1]
    work = tiles[2]
    ends = tiles[3]
    for left in range(0, Y.shape[1], LANES):
        read_tile(Y, intp(0), n, left, y)
        read_tile(X, intp(0), n, left, x)
        count = x_mean = squares = doubles(0.0)
        for i in range(n):
            both = abs(get(y, i) + get(x, i)) < np.inf
            put(y, i, where(both, get(y, i), np.nan))
            count = where(both, count + 1.0, count)
            x_mean = where(both, x_mean + get(x, i), x_mean)
        x_mean /= greater(count, 1.0)
        for i in range(n):
            put(x, i, where(get(y, i) == get(y, i), get(x, i) - x_mean, 0.0))
            squares = muladd(get(x, i), get(x, i), squares)

        intercept = slope = scale = doubles(0.0)
        cap = doubles(_FIRST_CUTOFF)
        for _ in range(_HUBER_ROUNDS):
            cross_sum = _huber_sums(y, x, n, intercept, slope, cap)[1]
            slope = greater((slope * squares + cross_sum + SLOPE_PRIOR * common) / (squares + SLOPE_PRIOR), 0.0)
            for i in range(n):
                put(work, i, lesser(get(y, i) - slope * get(x, i), np.inf))
            sort(work, n)
            intercept = sorted_median(work, count)
            scale = MAD_FACTOR * median_deviation(work, n, count, intercept, ends)
            for _step in range(_SCALE_STEPS):
                intercept += _huber_sums(y, x, n, intercept, slope, _HUBER_CUTOFF * scale)[0] / count
                scale = capped_scale(work, n, count, intercept, scale / MAD_FACTOR)
            cap = _HUBER_CUTOFF * scale
        read_tile(W, intp(0), n, left, ends)
        for i in range(n):
            put(work, i, lesser(abs(get(y, i) - intercept - slope * get(x, i)) / get(ends, i), np.inf))
        sort(work, n)
        scale = pick(work, _START_QUANTILE * count)
        for _step in range(_SCALE_STEPS):
            scale = capped_scale(work, n, count, doubles(0.0), scale / MAD_FACTOR)
        put(work, 0, intercept - slope * x_mean)
        put(work, 1, slope)
        put(work, 2, scale)
        put(work, 3, count)
        put(work, 4, squares / greater(count, 1.0))
        write_tile(work, intp(0), intp(_HUBER_FIELDS), left, out)


def fit_huber(Y: np.ndarray, X: np.ndarray, W: np.ndarray, common: float) -> np.ndarray:
    """Regress each column of Y robustly on that of X. Returns the fields of `HuberFit` as rows.

    Slopes are not negative, and are shrunk towards ``common``. The scale is that of the residuals divided by W.
    """
    out = np.empty((_HUBER_FIELDS, Y.shape[1]))
    _fit_huber(Y, X, W, float(common), new_tiles(4, max(len(Y), _HUBER_FIELDS), Y.dtype), out)
    return out


def knots_up_to(last: float, count: int) -> np.ndarray:
    """Return the knots of a curve for `normal_scores`, which lie closer together near 0."""
    return 2 * np.expm1(np.linspace(0, math.log1p(last / 2), count))


@kernel
def normal_scores(knots: In, curves: In, df: In, U: Out) -> None:
    """Map each ``U[j]`` through the odd function that has the values ``curves[j]`` at the knots.

    Past the last knot it grows as the normal score of Student's t does.
    """
    last = len(knots) - 1
    knots_per_unit = last / math.log1p(knots[last] / 2)
    for j in range(len(U)):
        for i in range(U.shape[1]):
            size = min(abs(np.float64(U[j, i])), 1e150)
            if U[j, i] != U[j, i]:
                continue
            if size < knots[last]:
                at = min(int(math.log(1 + size / 2) * knots_per_unit), last - 1)
                fraction = (size - knots[at]) / (knots[at + 1] - knots[at])
                score = curves[j, at] + fraction * (curves[j, at + 1] - curves[j, at])
            else:
                growth = math.log((df[j] + size * size) / (df[j] + knots[last] ** 2))
                score = math.sqrt(curves[j, last] ** 2 + df[j] * growth)
            U[j, i] = math.copysign(score, U[j, i])


@kernel
def interpolate_evenly(grid: In, values: In, X: Out) -> None:
    """Replace each entry of X by the ``values`` interpolated there, on an even ``grid``, or by 0 outside it."""
    last = len(grid) - 1
    steps_per_unit = last / (grid[last] - grid[0])
    for j in range(len(X)):
        for i in range(X.shape[1]):
            place = (X[j, i] - grid[0]) * steps_per_unit
            if 0 <= place <= last:
                at = np.uintp(min(place, last - 1.0))
                X[j, i] = values[at] + (place - at) * (values[at + np.uintp(1)] - values[at])
            elif place == place:
                X[j, i] = 0.0
