"""Describe each column of a block: its location and scale, and the counts that decide its status."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._runtime.normal import density
from .compiling import In, Out, StridedIn, StridedOut, Switch, helper, intp, kernel
from .lanes import ALL_LANES, LANES, Vector, bits, doubles, get, get_raw, greater, lane_max, lesser, like, put, where
from .psi import IDENTITY, PsiParams
from .scales import MAD_FACTOR, biweight_location, capped_scale, m_step, mcd, median_deviation
from .sorting import sort, sorted_median
from .tiles import new_tiles, read_tile, write_tile

# Small-sample corrections of the raw and the reweighted MCD scale, from 3 values up. With them, and with the formulas
# for larger samples in `_mcd_factors`, results agree with the reference answers in tests/reference.
_RAW_FACTORS = (4.252, 1.970, 2.217, 1.648, 1.767, 1.482, 1.555)
_FINAL_FACTORS = (1.475, 1.223, 1.253, 1.180, 1.181, 1.140, 1.143, 1.105, 1.114, 1.098, 1.103, 1.094, 1.093)
_KEPT_SHARE = 0.975  # of normal values, by the usual reweighting step
_TRIMMING_FACTOR = 1.0835  # makes up for the tails that reweighting cuts off

# With fewer values than this, the tightest half is often a fraction of the true scale, and good values are wrapped
# away. So "auto" takes the tightest three quarters, whose breakdown point is wrapping's own, and does not reweight.
SMALL_SAMPLE = 30
_SMALL_SAMPLE_BIAS = 1.2  # fitted to simulated normal samples of 4 to 29 values, whose mean scale it brings within 1%
_ONLY_THE_RUN = 1.001  # as a multiple of the raw radius; it allows for rounding
_OF_THREE = (2, 60, 1.2)  # only a gross error shows among three values. 2% of normal ones lose a value

COUNTED_LEVELS = 12  # one more than a rating from 0 to 10 has


class ColumnSummary(NamedTuple):
    """One number for each column in every field."""

    loc: np.ndarray
    scale: np.ndarray
    observed: np.ndarray
    distinct: np.ndarray  # exact up to `COUNTED_LEVELS`
    zeros: np.ndarray
    infinite: np.ndarray
    changed: np.ndarray  # values beyond b
    rejected: np.ndarray  # values beyond c


_N_FIELDS = len(ColumnSummary._fields)


@lru_cache(maxsize=8)
def _mcd_factors(n: int, small_below: int) -> np.ndarray:
    """Return the table of three columns that `scales.mcd` takes, with a row for each number of values."""
    m = np.maximum(np.arange(max(n + 1, SMALL_SAMPLE)), 3)
    raw = m / (m - np.where(m % 2, 3.4, 3.0))
    final = m / (m - 1.4)
    raw[3:10] = _RAW_FACTORS
    final[3:16] = _FINAL_FACTORS
    keep = raw * ndtri((1 + _KEPT_SHARE) / 2) / ndtri((1 + (m + 1) // 2 / m) / 2)
    table = np.column_stack([(np.arange(len(m)) + 1) // 2, keep, final * _TRIMMING_FACTOR])
    if small_below:
        m = m[4:small_below]
        h = m - m // 4
        z = ndtri((1 + h / m) / 2)
        trimmed_variance = 1 - 2 * z * density(z) * m / h
        factor = (1 + _SMALL_SAMPLE_BIAS * (1 - h / m) / (h - 1)) / np.sqrt(trimmed_variance)
        table[m] = np.column_stack([h, np.full(len(m), _ONLY_THE_RUN), factor])
        table[3] = _OF_THREE
    return table


@helper
def _sort_observed(x: Out, n: int, skip_zeros: bool) -> tuple[int, Vector, Vector, Vector]:
    """Sort a tile, with its gaps last.

    Returns the rows in use, and the counts of observed, zero and infinite values.
    """
    smallest = like(get_raw(x, 0), np.inf)
    nan_if_gap = like(smallest, 0.0)
    for i in range(n):
        smallest = lesser(abs(get_raw(x, i)), smallest)
        nan_if_gap += get_raw(x, i) * 0.0
    count = zeros = infinite = doubles(0.0)
    if bits(smallest + nan_if_gap > 0.0) == ALL_LANES:  # no zeros and no gaps
        sort(x, n)
        return n, doubles(n), zeros, infinite
    for i in range(n):
        value = get(x, i)
        observed = (abs(value) < np.inf) & ((value != 0.0) | (not skip_zeros))
        count = where(observed, count + 1.0, count)
        zeros = where(value == 0.0, zeros + 1.0, zeros)
        infinite = where(abs(value) == np.inf, infinite + 1.0, infinite)
        put(x, i, where(observed, value, np.inf))
    used = int(lane_max(count))
    if 2 * used < n:  # mostly gaps: closing them is cheaper than sorting them
        for at in range(LANES):
            filled = 0
            for i in range(n):
                moved = x[i, at]
                x[i, at] = np.inf
                x[np.uintp(filled), at] = moved
                filled += moved < np.inf
        n = used
    sort(x, n)
    return used, count, zeros, infinite


@helper
def _count_distinct(x: Out, n: int, count: Vector) -> Vector:
    """Count the distinct values in sorted lanes, stopping once every lane has `COUNTED_LEVELS`."""
    distinct = where(count > 0.0, 1.0, 0.0)
    for i in range(1, n):
        distinct = where((count > i) & (get(x, i) != get(x, i - 1)), distinct + 1.0, distinct)
        if bits((distinct < COUNTED_LEVELS) & (count > i)) == 0:
            break
    return distinct


@helper
def _count_beyond(x: Out, n: int, count: Vector, loc: Vector, distance: Vector) -> Vector:
    """Count the values further than ``distance`` from ``loc``. The lanes are sorted, so only their ends are read."""
    low = high = doubles(0.0)
    for i in range(n):
        below = loc - get(x, i) > distance
        if bits(below) == 0:
            break
        low += where(below, 1.0, 0.0)
    for i in range(n - 1, -1, -1):
        above = get(x, i) - loc > distance
        if bits(above) == 0:
            break
        high += where(above, 1.0, 0.0)
    return low + greater(high - (n - count), 0.0)  # gaps are +inf


@kernel
def _summarise(
    X: StridedIn,
    by_median: Switch,
    by_biweight: bool,
    psi_params: PsiParams,
    skip_zeros: bool,
    factors: In,
    tiles: Out,
    work: Out,
    out: StridedOut,
) -> None:
    """Write the fields of `ColumnSummary` for the columns of X, of shape (n, d), to ``out``, of shape (8, d)."""
    x = tiles[0]
    ends = tiles[1]
    summary = work[0]
    for left in range(0, X.shape[1], LANES):
        read_tile(X, intp(0), X.shape[0], left, x)
        n, count, zeros, infinite = _sort_observed(x, X.shape[0], skip_zeros)
        if by_median is None:
            loc, scale = mcd(x, n, count, factors, ends, work[0], work[1])
        else:
            loc = sorted_median(x, count)
            deviation = median_deviation(x, n, count, loc, ends)
            scale = MAD_FACTOR * deviation
            if by_biweight:
                loc = biweight_location(x, n, loc, deviation)
                scale = capped_scale(x, n, count, loc, median_deviation(x, n, count, loc, ends))
        if not by_biweight and psi_params[0] != IDENTITY:
            loc = m_step(x, n, loc, scale, psi_params)
        put(summary, 0, loc)
        put(summary, 1, scale)
        put(summary, 2, count)
        put(summary, 3, _count_distinct(x, n, count))
        put(summary, 4, zeros)
        put(summary, 5, infinite)
        put(summary, 6, _count_beyond(x, n, count, loc, psi_params[1] * scale))
        put(summary, 7, _count_beyond(x, n, count, loc, psi_params[2] * scale))
        write_tile(summary, intp(0), intp(_N_FIELDS), left, out)


def summarise(
    X: np.ndarray, method: str, psi_params: PsiParams, *, skip_zeros: bool = False, small_below: int = SMALL_SAMPLE
) -> np.ndarray:
    """Return the fields of `ColumnSummary` as the rows of an array. With the identity for ψ, no M-step is taken.

    With the method ``"auto"``, a column with under ``small_below`` values is a small sample.
    """
    n, d = X.shape
    out = np.empty((_N_FIELDS, d))
    work = new_tiles(2, max(n // 2 + 1, SMALL_SAMPLE), np.float64)
    tiles = new_tiles(2, n, X.dtype)
    factors = _mcd_factors(n, small_below * (method == "auto"))
    _summarise(
        X, method in {"mad", "biweight"}, method == "biweight", psi_params, skip_zeros, factors, tiles, work, out
    )
    return out
