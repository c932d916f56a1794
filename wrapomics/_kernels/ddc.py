"""Kernels of DDC: slopes between variables, predictions from neighbours, and their calibration."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, Switch, helper, intp, kernel
from .lanes import (
    LANES,
    Vector,
    doubles,
    get,
    get_raw,
    greater,
    lane,
    lane_sum,
    lesser,
    like,
    load,
    muladd,
    prefetch,
    put,
    sqrt,
    store,
    where,
    with_lane,
)
from .scales import MAD_FACTOR, capped_scale, median_deviation, scale_about_zero
from .tiles import gather_tile, median, new_tiles, pick, read_tile, sort, sorted_median, write_tile

# ------------------------------------------------------------------------------
# Robust slopes and classic DDC's correlations, for a tile of pairs of variables at a time.
#
# The formulas are those in the appendix of Rousseeuw and Van den Bossche (2018). ``Z`` holds z-scores, of shape (d,
# padded n). Values beyond ``cutoff`` count as missing.

MIN_SHARED_ROWS = 4  # a pair of variables with fewer rows in common has slope and correlation 0
# With these bounds on the first estimates, results agree with the reference answers in tests/reference.
_MAX_INITIAL_SLOPE = 2.0
_MAX_INITIAL_CORRELATION = 0.99
_ELLIPSE_CHI2 = 9.21034037197618  # the 0.99 quantile of χ² with 2 degrees of freedom
_PREFETCHED = 256  # values of a partner; the processor fetches the rest by itself
_LEAST_BAND = 2e-6  # in z-scores; the float32 rounding of a copy's first slope must not leave all its points outside


@helper
def _first_line(y: Out, x: Out, n: int, cutoff: float, work: Out) -> tuple[Vector, Vector]:
    """Return the median of y / x, and the distance from that line within which points are inliers.

    The distance is NaN for a pair with too few points.
    """
    for i in range(n):
        put(work, i, get_raw(y, i) / get_raw(x, i))
    slope, count = median(work, n)
    slope = greater(lesser(slope, _MAX_INITIAL_SLOPE), -_MAX_INITIAL_SLOPE)
    band = greater(cutoff * scale_about_zero(y, x, slope, n, work), _LEAST_BAND)
    return slope, where(count >= MIN_SHARED_ROWS, band, np.nan)


@helper
def _slope_of_inliers(Y: In, j: int, X: In, h: int, first_slope: float, band: float, largest: float) -> float:
    """Return the least-squares slope through 0 of ``Y[j]`` on ``X[h]``, near the first line and up to ``largest``."""
    xy = xx = doubles(0.0)
    for i in range(0, Y.shape[1], LANES):
        x = doubles(load(X, h, i))
        y = doubles(load(Y, j, i))
        inside = abs(y - first_slope * x) <= where(greater(abs(x), abs(y)) <= largest, band, -1.0)
        xy += where(inside, x * y, 0.0)
        xx += where(inside, x * x, 0.0)
    return lane_sum(xy) / lane_sum(xx) if lane_sum(xx) > 0.0 else 0.0


@helper
def _correlation(y: Out, x: Out, n: int, work: Out) -> Vector:
    """Return the plain correlation of the points within the tolerance ellipse of a first robust estimate.

    That estimate is Gnanadesikan and Kettenring's, (s(x + y)² - s(x - y)²) / 4.
    """
    plus = scale_about_zero(y, x, doubles(-1.0), n, work)
    minus = scale_about_zero(y, x, doubles(1.0), n, work)
    initial = greater(lesser((plus * plus - minus * minus) * 0.25, _MAX_INITIAL_CORRELATION), -_MAX_INITIAL_CORRELATION)
    limit = _ELLIPSE_CHI2 * (1.0 - initial * initial)
    shared = xy = xx = yy = doubles(0.0)
    for i in range(n):
        a = get(x, i)
        b = get(y, i)
        distance = a * a + b * b - 2.0 * initial * (a * b)
        inside = distance < limit
        shared = where(distance == distance, shared + 1.0, shared)
        xy = where(inside, xy + a * b, xy)
        xx = where(inside, xx + a * a, xx)
        yy = where(inside, yy + b * b, yy)
    return where((shared >= MIN_SHARED_ROWS) & (xx * yy > 0.0), xy / sqrt(xx * yy), 0.0)


@helper
def _drop_outliers(tile: Out, n: int, cutoff: float) -> None:
    """Replace the values beyond ``cutoff`` by NaN."""
    for i in range(n):
        value = get_raw(tile, i)
        put(tile, i, where(abs(value) <= cutoff, value, np.nan))


@kernel
def _pair_statistics(
    Z: In,
    n: int,
    cutoff: float,
    correlate: Switch,
    first: int,
    starts: In,
    partners: In,
    chosen: Out,
    tiles: Out,
    out: Out,
) -> None:
    y = tiles[0]
    x = tiles[1]
    work = tiles[2]
    for j in range(len(starts) - 1):
        stop = starts[j + 1]
        for i in range(n if starts[j] < stop else 0):
            put(y, i, Z[first + j, i] if abs(Z[first + j, i]) <= cutoff else np.nan)
        for p in range(starts[j], stop, LANES):
            for at in range(LANES):
                chosen[at] = partners[min(p + at, stop - 1)]
            gather_tile(Z, chosen, x)
            _drop_outliers(x, n, cutoff)
            if correlate is not None:
                r = _correlation(y, x, n, work)
                for at in range(min(LANES, stop - p)):
                    out[p + at] = lane(r, at)
            else:
                slopes, bands = _first_line(y, x, n, cutoff, work)
                for at in range(min(LANES, stop - p)):
                    upcoming = partners[min(p + at + 2 * LANES, len(partners) - 1)]
                    for i in range(0, min(n, _PREFETCHED), 8):  # among many variables, each is a miss of the cache
                        prefetch(Z, upcoming, i)
                    slope, band = np.float64(lane(slopes, at)), np.float64(lane(bands, at))
                    out[p + at] = _slope_of_inliers(Z, first + j, Z, chosen[at], slope, band, cutoff)


def pair_statistics(
    Z: np.ndarray, n: int, cutoff: float, first: int, starts: np.ndarray, partners: np.ndarray, *, correlate: bool
) -> np.ndarray:
    """Return the slope of each variable on each of its partners, or their correlations.

    Variable ``first + j`` has the ``partners`` from ``starts[j]`` to ``starts[j + 1]``. A slope's first line only
    chooses the inliers, so it is found in float32.
    """
    out = np.empty(starts[-1] - starts[0])
    tiles = new_tiles(3, Z.shape[1], Z.dtype if correlate else np.float32)
    own = partners[starts[0] : starts[-1]]
    _pair_statistics(Z, n, cutoff, correlate, first, starts - starts[0], own, np.empty(LANES, np.intp), tiles, out)
    return out


@kernel
def _fit_predictions(Z: In, P: In, n: int, cutoff: float, chosen: Out, tiles: Out, out: StridedOut) -> None:
    z = tiles[0]
    p = tiles[1]
    work = tiles[2]
    for first in range(0, len(Z), LANES):
        for at in range(LANES):
            chosen[at] = min(first + at, len(Z) - 1)
        gather_tile(Z, chosen, z)
        gather_tile(P, chosen, p)
        first_slopes, bands = _first_line(z, p, n, cutoff, work)
        slopes = doubles(0.0)
        for at in range(LANES):
            slope, band = np.float64(lane(first_slopes, at)), np.float64(lane(bands, at))
            refitted = _slope_of_inliers(Z, chosen[at], P, chosen[at], slope, band, np.float64(np.inf))
            slopes = with_lane(slopes, at, refitted)
        for i in range(n):
            put(p, i, where(get(p, i) == get(p, i), get(p, i), 0.0))
        scale = scale_about_zero(z, p, slopes, n, work)
        for at in range(min(LANES, len(Z) - first)):
            out[0, first + at] = lane(slopes, at)
            out[1, first + at] = lane(scale, at)


def fit_predictions(Z: np.ndarray, P: np.ndarray, n: int, cutoff: float) -> np.ndarray:
    """Return each variable's robust slope of Z on P, and the scale of its residuals, in an array of shape (2, d)."""
    out = np.empty((2, len(Z)))
    _fit_predictions(Z, P, n, cutoff, np.empty(LANES, np.intp), new_tiles(3, Z.shape[1], Z.dtype), out)
    return out


# ------------------------------------------------------------------------------
# DDC's prediction of each variable from its neighbours, and the rows' outlyingness.
#
# Arrays have variables in rows. ``Z`` and ``P`` are padded with NaN to whole vectors.

_AHEAD = 3  # a neighbour is brought into the cache this many turns early


@kernel
def predict(
    Z: In, cutoff: float, variables: In, starts: In, neighbors: In, weights: In, slopes: In, work: Out, P: Out
) -> None:
    """Set ``P[j]`` to the weighted mean of slope x neighbour for ``variables[j]``.

    The variable itself has the weight 1. Values beyond ``cutoff`` take no part, and a prediction
    from no values is NaN. ``work``, of shape (1, padded n), takes the sums of the weights.
    """
    for j, variable in enumerate(variables):
        for i in range(0, Z.shape[1], LANES):
            z = load(Z, variable, i)
            store(P, j, i, where(abs(z) <= cutoff, z, 0.0))
            store(work, 0, i, where(abs(z) <= cutoff, like(z, 1.0), 0.0))
        for p in range(starts[variable], starts[variable + 1]):
            h, upcoming = np.uintp(neighbors[p]), np.uintp(neighbors[min(p + _AHEAD, len(neighbors) - 1)])
            weight = abs(weights[p])
            factor = weight * slopes[p]
            for i in range(0, Z.shape[1], LANES):
                prefetch(Z, upcoming, i)
                z = load(Z, h, i)
                is_usable = abs(z) <= cutoff
                store(P, j, i, load(P, j, i) + where(is_usable, z * factor, 0.0))
                store(work, 0, i, load(work, 0, i) + where(is_usable, like(z, weight), 0.0))
        for i in range(0, Z.shape[1], LANES):
            store(P, j, i, load(P, j, i) / load(work, 0, i))


@kernel
def add_outlyingness(R: In, total: Out, count: Out) -> None:
    """For each sample, add up erf(|r| / √2) over its residuals, and count them."""
    for j in range(R.shape[0]):
        for i in range(len(total)):
            if R[j, i] == R[j, i]:
                total[i] += math.erf(abs(R[j, i]) * math.sqrt(0.5))
                count[i] += 1.0


# ------------------------------------------------------------------------------
# Kernels of calibrated FastDDC: predictions from neighbours alone, Huber regressions on those, and normal scores.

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
