"""Kernels of DDC: slopes between variables, and predictions from neighbours, as published."""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, StridedOut, Switch, helper, kernel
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
    prefetch,
    put,
    sqrt,
    store,
    where,
    with_lane,
)
from .scales import scale_about_zero
from .tiles import gather_tile, median, new_tiles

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
