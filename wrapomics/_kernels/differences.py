"""Kernels that compare each pair's correlation in two groups of rows.

A screen of 16-bit products rules out the pairs whose correlations cannot be far enough apart. The others get their
moments from the values themselves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .compiling import In, Out, inlined, intp, kernel
from .lanes import LANES, Vector, bits, greater, lane_sum, lesser, load, lowest_bit, muladd, singles, where
from .products import PANEL, UNIT, multiply
from .tiles import aligned_empty

_TO_R = 1 / UNIT**2
_FLAT = 1e-4  # a variance below this share of the mean square is taken for the rounding error of float32


class Panels(NamedTuple):
    """Some variables as the screen takes them. The first ``middle`` rows of a panel are of the first group.

    ``bounds``, of shape (panels, groups, 2, `PANEL`), has each variable's slack and stretch. Over its shared rows, a
    pair's correlation is its product, give or take the sum of its slacks, times a factor between 1 and the product of
    its stretches.
    """

    values: np.ndarray
    bounds: np.ndarray
    middle: int
    n_variables: int


@inlined
def _interval(square: Out, left: In, right: In, i: int, j: int) -> tuple[Vector, Vector]:
    """Return the least and the greatest that some correlations can be. A side is its slacks and its stretches."""
    slack, stretch = load(right, 0, j) + left[0, i], load(right, 1, j) * left[1, i]
    low, high = load(square, i, j) - slack, load(square, i, j) + slack
    return greater(lesser(low, low * stretch), -1.0), lesser(greater(high, high * stretch), 1.0)


@kernel
def _screen(
    left: In, right: In, middle: int, left_bounds: In, right_bounds: In, is_triangle: bool, least: float, squares: Out,
    out: Out,
) -> int:  # fmt: skip
    count = 0
    first, second = squares[0], squares[1]
    for a in range(len(left)):
        for b in range(a * is_triangle, len(right)):
            multiply(left[a, :middle], right[b, :middle], _TO_R, first)
            multiply(left[a, middle:], right[b, middle:], _TO_R, second)
            left_1, right_1 = left_bounds[a, 0], right_bounds[b, 0]
            left_2, right_2 = left_bounds[a, 1], right_bounds[b, 1]
            for i in range(PANEL):
                hits = 0
                for j in range(0, PANEL, LANES):
                    low_1, high_1 = _interval(first, left_1, right_1, i, j)
                    low_2, high_2 = _interval(second, left_2, right_2, i, j)
                    may_fall = muladd(high_1 * least, low_2, high_1 - low_2) >= least
                    may_rise = muladd(high_2 * least, low_1, high_2 - low_1) >= least
                    hits |= bits(may_fall | may_rise) << j
                while hits:
                    out[count, 0], out[count, 1] = a * PANEL + i, b * PANEL + lowest_bit(hits)
                    hits &= hits - 1
                    count += 1
    return count


def screen(left: Panels, right: Panels | None, least: float) -> np.ndarray:
    """Return, as two rows of positions, the pairs of two sets or within one that may differ by ``least``.

    The difference is |r₁ - r₂| / (1 - r₁ r₂), the tanh of that of Fisher's z.
    """
    other = right or left
    out = np.empty((len(left.values) * len(other.values) * PANEL**2, 2), np.int32)
    squares = aligned_empty((2, PANEL, PANEL), np.float32)
    count = _screen(left.values, other.values, left.middle, left.bounds, other.bounds, not right, least, squares, out)
    i, j = out[:count].T
    is_real = (i < left.n_variables) & (j < other.n_variables) & ((i < j) | (right is not None))
    return np.array([i[is_real], j[is_real]])


@inlined
def _inverse_scale(mean_square: float, mean: float) -> float:
    variance = mean_square - mean * mean
    return 1 / np.sqrt(variance) if variance > _FLAT * mean_square else np.nan


@inlined
def _shared(left: In, right: In, a: int, b: int, start: int, stop: int) -> tuple[float, ...]:
    """Return a pair's correlation in some rows, the rows that it uses and that it has, and its means and 1 / scales."""
    used = seen = x_sum = y_sum = xx = yy = xy = singles(0.0)
    for i in range(start, stop, LANES):
        x, y = load(left, a, i), load(right, b, i)
        is_used = x + y < np.inf
        seen += where(x + y <= np.inf, singles(1.0), 0.0)
        used += where(is_used, singles(1.0), 0.0)
        x, y = where(is_used, x, 0.0), where(is_used, y, 0.0)
        x_sum, y_sum = x_sum + x, y_sum + y
        xx, yy, xy = muladd(x, x, xx), muladd(y, y, yy), muladd(x, y, xy)
    n = np.float64(lane_sum(used))
    x_mean, y_mean = lane_sum(x_sum) / n, lane_sum(y_sum) / n
    x_factor, y_factor = _inverse_scale(lane_sum(xx) / n, x_mean), _inverse_scale(lane_sum(yy) / n, y_mean)
    r = (lane_sum(xy) / n - x_mean * y_mean) * x_factor * y_factor
    return r, n, np.float64(lane_sum(seen)), x_mean, y_mean, x_factor, y_factor


@inlined
def _influences(
    left: In, right: In, a: int, b: int, start: int, stop: int, shared: tuple[float, ...], pooled: float
) -> tuple[Vector, Vector, Vector]:
    """Sum the squares of xy - r (x² + y²) / 2 at the group's own r, and its squares and cubes at the ``pooled`` one."""
    r, _, _, x_mean, y_mean, x_factor, y_factor = shared
    own = squares = cubes = singles(0.0)
    for i in range(start, stop, LANES):
        x, y = (load(left, a, i) - x_mean) * x_factor, (load(right, b, i) - y_mean) * y_factor
        is_used = x + y < np.inf
        product, length = where(is_used, x * y, 0.0), where(is_used, muladd(x, x, y * y), 0.0)
        at_own, at_pooled = muladd(length, -0.5 * r, product), muladd(length, -0.5 * pooled, product)
        own = muladd(at_own, at_own, own)
        squares += at_pooled * at_pooled
        cubes = muladd(at_pooled * at_pooled, at_pooled, cubes)
    return own, squares, cubes


@kernel
def _moments(left: In, right: In, middle: int, places: In, out: Out) -> None:
    for at in range(places.shape[1]):
        a, b, end = intp(places[0, at]), intp(places[1, at]), left.shape[1]
        first, second = _shared(left, right, a, b, intp(0), middle), _shared(left, right, a, b, middle, end)
        pooled = (first[0] * first[1] + second[0] * second[1]) / (first[1] + second[1])
        own_1, squares_1, cubes_1 = _influences(left, right, a, b, intp(0), middle, first, pooled)
        own_2, squares_2, cubes_2 = _influences(left, right, a, b, middle, end, second, pooled)
        out[0, at], out[1, at], out[2, at], out[3, at] = first[0], second[0], first[1], second[1]
        out[4, at], out[5, at], out[6, at], out[7, at] = first[2], second[2], lane_sum(own_1), lane_sum(own_2)
        out[8, at], out[9, at] = lane_sum(squares_1 + squares_2), lane_sum(cubes_1 + cubes_2)


class PairMoments(NamedTuple):
    """Sums over each pair's shared rows. All but the last two have a row for each group.

    A row's influence on a correlation r is xy - r (x² + y²) / 2, with x and y standardised in the row's group.
    """

    r: np.ndarray  # NaN if a variable is constant there
    used: np.ndarray  # the rows
    seen: np.ndarray  # those, and the rows with an outlier
    own_squares: np.ndarray  # of the influences on the group's correlation
    squares: np.ndarray  # of the influences on the mean correlation of all rows
    cubes: np.ndarray


def pair_moments(left: np.ndarray, right: np.ndarray, middle: int, places: np.ndarray) -> PairMoments:
    """Describe these pairs of float32 rows, which have NaN for gaps and +inf for outliers.

    The second group starts at ``middle``, and each is padded with NaN to whole vectors.
    """
    out = np.empty((10, places.shape[1]))
    _moments(left, right, middle, places, out)
    return PairMoments(out[0:2].clip(-1, 1), out[2:4], out[4:6], out[6:8], out[8], out[9])
