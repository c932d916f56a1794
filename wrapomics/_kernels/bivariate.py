"""Robust slopes and classic DDC's correlations, for 16 pairs of variables at a time.

The formulas are those in the appendix of Rousseeuw and Van den Bossche (2018). ``Z`` holds z-scores, of shape (d,
padded n). Values beyond ``cutoff`` count as missing.
"""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, StridedOut, helper, intp, kernel
from .lanes import LANES, Vector, doubles, get, greater, lane, lesser, muladd, put, sqrt, where
from .scales import scale_about_zero
from .sorting import sort, sorted_median
from .tiles import gather_tile, read_tile

MIN_SHARED_ROWS = 4  # a pair of variables with fewer rows in common has slope and correlation 0
# With these bounds on the first estimates, results agree with the reference answers in tests/reference.
_MAX_INITIAL_SLOPE = 2.0
_MAX_INITIAL_CORRELATION = 0.99
_ELLIPSE_CHI2 = 9.21034037197618  # the 0.99 quantile of χ² with 2 degrees of freedom


@helper
def _slope(y: Out, x: Out, n: int, cutoff: float, work: Out) -> Vector:
    """Return the slope of y on x through the origin: the median of y / x, then least squares on its inliers."""
    count = doubles(0.0)
    for i in range(n):
        ratio = get(y, i) / get(x, i)
        finite = abs(ratio) < np.inf
        count = where(finite, count + 1.0, count)
        put(work, i, where(finite, ratio, np.inf))
    sort(work, n)
    initial = greater(lesser(sorted_median(work, count), _MAX_INITIAL_SLOPE), -_MAX_INITIAL_SLOPE)
    limit = cutoff * scale_about_zero(y, x, initial, n, work)
    xy = xx = doubles(0.0)
    for i in range(n):
        a = get(x, i)
        b = get(y, i)
        inside = abs(b - initial * a) <= limit
        xy = where(inside, muladd(a, b, xy), xy)
        xx = where(inside, muladd(a, a, xx), xx)
    return where((count >= MIN_SHARED_ROWS) & (xx > 0.0), xy / xx, 0.0)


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
        value = get(tile, i)
        put(tile, i, where(abs(value) <= cutoff, value, np.nan))


@kernel
def pair_statistics(
    Z: In, n: int, cutoff: float, correlate: bool, first: int, starts: In, partners: In, tiles: Out, out: Out
) -> None:
    """Set ``out[p]`` to the slope of variable j on ``partners[p]``, or to their correlation.

    Variable ``first + j`` has the partners from ``starts[j]`` to ``starts[j + 1]``.
    """
    y = tiles[0]
    x = tiles[1]
    work = tiles[2]
    for j in range(len(starts) - 1):
        stop = starts[j + 1]
        for i in range(n if starts[j] < stop else 0):
            put(y, i, Z[first + j, i] if abs(Z[first + j, i]) <= cutoff else np.nan)
        for p in range(starts[j], stop, LANES):
            gather_tile(Z, partners, p, stop, n, x)
            _drop_outliers(x, n, cutoff)
            statistic = _correlation(y, x, n, work) if correlate else _slope(y, x, n, cutoff, work)
            for at in range(min(LANES, stop - p)):
                out[p + at] = lane(statistic, at)


@kernel
def fit_predictions(Z: In, P: In, n: int, cutoff: float, tiles: Out, out: StridedOut) -> None:
    """Write each variable's robust slope of Z on P, and the scale of its residuals, to ``out``, of shape (2, d)."""
    z = tiles[0]
    p = tiles[1]
    work = tiles[2]
    for first in range(0, len(Z), LANES):
        read_tile(Z.T, intp(0), n, first, z)
        read_tile(P.T, intp(0), n, first, p)
        slope = _slope(z, p, n, cutoff, work)
        for i in range(n):
            put(p, i, where(get(p, i) == get(p, i), get(p, i), 0.0))
        scale = scale_about_zero(z, p, slope, n, work)
        for at in range(min(LANES, len(Z) - first)):
            out[0, first + at] = lane(slope, at)
            out[1, first + at] = lane(scale, at)
