"""Calibrated FastDDC: predictions from neighbours alone, robust lines on those, and normal scores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, helper, intp, kernel
from .lanes import LANES, Vector, doubles, get, greater, lesser, load, muladd, put, store, where
from .scales import MAD_FACTOR, capped_scale, median_deviation
from .sorting import sort, sorted_median
from .tiles import new_tiles, pick, read_tile, write_tile

# The slope that variables have in common weighs as much as predictions with this sum of squares.
SLOPE_PRIOR = 8.0
_HUBER = 2.0  # residuals count in full up to this many scales
_FIRST_REACH = 2.5  # the same for z-scores, before there is a line
_ROUNDS, _SCALE_STEPS = 3, 4
# The capped scale withstands 30% of outliers. A start from this quantile does too, and seldom collapses by chance.
_START_QUANTILE = 0.69
_NEIGHBOUR_REACH = 5.0  # a neighbour's z-score counts up to this
_DISSENT_REACH = 2.0  # and its distance from the others' mean up to this


class Lines(NamedTuple):
    """For each variable, its line on its predictions."""

    intercept: np.ndarray
    slope: np.ndarray
    scale: np.ndarray  # of the residuals, not corrected for the size of the sample
    fitted: np.ndarray  # the number of rows
    spread: np.ndarray  # the variance of the predictions


_FIELDS = len(Lines._fields)


@kernel
def poll_neighbors(Z: In, starts: In, neighbors: In, correlations: In, slopes: In, out: StridedOut) -> None:
    """For each cell: the mean of slope x neighbour, weighted by r⁴; the variance about it; and its blindness.

    Z is variables x samples, padded to whole vectors, and ``out`` stacks three such arrays. Blindness
    rises from 0 to 1 as the neighbours go missing, and the mean fades with it. Without any, it is NaN.
    """
    P, dissent, blindness = out[0], out[1], out[2]
    for j in range(len(starts) - 1):
        for i in range(0, Z.shape[1], LANES):
            mean, square, seen = doubles(0.0), doubles(0.0), doubles(0.0)
            reach, possible = _NEIGHBOUR_REACH, 0.0
            for _ in range(2):
                total = square = seen = doubles(0.0)
                possible = 0.0
                for p in range(starts[j], starts[j + 1]):
                    z, weight = doubles(load(Z, neighbors[p], i)), np.float64(correlations[p]) ** 4
                    own = where(z == z, weight, 0.0)
                    gap = greater(lesser(z * slopes[p] - mean, reach), -reach)
                    total, square = muladd(own, gap, total), muladd(own * gap, gap, square)
                    seen, possible = seen + own, possible + weight
                mean, reach = mean + total / seen, _DISSENT_REACH
            lost = where(seen > 0.0, 1.0 - seen / possible, 1.0)
            blind = (lost * lost) * (lost * lost)
            store(P, j, i, mean * (1.0 - blind))
            store(dissent, j, i, where(seen > 0.0, square / seen, 0.0))
            store(blindness, j, i, blind)


@helper
def _pull(y: Out, x: Out, n: int, intercept: Vector, slope: Vector, reach: Vector) -> tuple[Vector, Vector]:
    """The sums of the clipped residuals, and of those times x."""
    total = moment = doubles(0.0)
    for i in range(n):
        e = get(y, i) - intercept - slope * get(x, i)
        e = where(e == e, greater(lesser(e, reach), -reach), 0.0)
        total, moment = total + e, muladd(e, get(x, i), moment)
    return total, moment


@kernel
def _fit_lines(Y: StridedIn, X: StridedIn, W: StridedIn, common: float, tiles: Out, out: StridedOut) -> None:
    n, y, x, work, ends = Y.shape[0], tiles[0], tiles[1], tiles[2], tiles[3]
    for left in range(0, Y.shape[1], LANES):
        read_tile(Y, intp(0), n, left, y)
        read_tile(X, intp(0), n, left, x)
        count = middle = squares = doubles(0.0)
        for i in range(n):
            both = abs(get(y, i) + get(x, i)) < np.inf
            put(y, i, where(both, get(y, i), np.nan))
            count, middle = where(both, count + 1.0, count), where(both, middle + get(x, i), middle)
        middle /= greater(count, 1.0)
        for i in range(n):
            put(x, i, where(get(y, i) == get(y, i), get(x, i) - middle, 0.0))
            squares = muladd(get(x, i), get(x, i), squares)

        intercept = slope = scale = doubles(0.0)
        reach = doubles(_FIRST_REACH)
        for _ in range(_ROUNDS):
            moment = _pull(y, x, n, intercept, slope, reach)[1]
            slope = greater((slope * squares + moment + SLOPE_PRIOR * common) / (squares + SLOPE_PRIOR), 0.0)
            for i in range(n):
                put(work, i, lesser(get(y, i) - slope * get(x, i), np.inf))
            sort(work, n)
            intercept = sorted_median(work, count)
            scale = MAD_FACTOR * median_deviation(work, n, count, intercept, ends)
            for _step in range(_SCALE_STEPS):
                intercept += _pull(y, x, n, intercept, slope, _HUBER * scale)[0] / count
                scale = capped_scale(work, n, count, intercept, scale / MAD_FACTOR)
            reach = _HUBER * scale
        read_tile(W, intp(0), n, left, ends)
        for i in range(n):
            put(work, i, lesser(abs(get(y, i) - intercept - slope * get(x, i)) / get(ends, i), np.inf))
        sort(work, n)
        scale = pick(work, _START_QUANTILE * count)
        for _step in range(_SCALE_STEPS):
            scale = capped_scale(work, n, count, doubles(0.0), scale / MAD_FACTOR)
        put(work, 0, intercept - slope * middle)
        put(work, 1, slope)
        put(work, 2, scale)
        put(work, 3, count)
        put(work, 4, squares / greater(count, 1.0))
        write_tile(work, intp(0), intp(_FIELDS), left, out)


def fit_lines(Y: np.ndarray, X: np.ndarray, W: np.ndarray, common: float) -> np.ndarray:
    """The fields of `Lines` as rows: Huber regressions of the columns of Y on those of X.

    Slopes are not negative, and lean towards ``common``. The scale is of the residuals over W.
    """
    out = np.empty((_FIELDS, Y.shape[1]))
    _fit_lines(Y, X, W, float(common), new_tiles(4, max(len(Y), _FIELDS), Y.dtype), out)
    return out


def knots_up_to(last: float, count: int) -> np.ndarray:
    """Places for a curve of `normal_scores`, closer together near 0."""
    return 2 * np.expm1(np.linspace(0, math.log1p(last / 2), count))


@kernel
def normal_scores(knots: In, curves: In, freedom: In, U: Out) -> None:
    """Map each ``U[j]`` through the odd function that has the values ``curves[j]`` at the knots.

    Past the last knot it grows as the normal score of Student's t does.
    """
    last = len(knots) - 1
    gain = last / math.log1p(knots[last] / 2)
    for j in range(len(U)):
        for i in range(U.shape[1]):
            size = min(abs(np.float64(U[j, i])), 1e150)
            if U[j, i] != U[j, i]:
                continue
            if size < knots[last]:
                at = min(int(math.log(1 + size / 2) * gain), last - 1)
                share = (size - knots[at]) / (knots[at + 1] - knots[at])
                score = curves[j, at] + share * (curves[j, at + 1] - curves[j, at])
            else:
                growth = math.log((freedom[j] + size * size) / (freedom[j] + knots[last] ** 2))
                score = math.sqrt(curves[j, last] ** 2 + freedom[j] * growth)
            U[j, i] = math.copysign(score, U[j, i])
