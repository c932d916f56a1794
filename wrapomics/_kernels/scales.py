"""The location and scale of each variable."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._runtime.normal import density
from .compiling import In, Out, StridedIn, StridedOut, Switch, helper, intp, kernel
from .elementwise import IDENTITY, PsiParams, psi_tail
from .lanes import (
    ALL_LANES,
    LANES,
    Vector,
    bits,
    doubles,
    floor,
    get,
    get_raw,
    greater,
    lane,
    lane_max,
    lesser,
    like,
    muladd,
    put,
    sqrt,
    where,
    with_lane,
)
from .tiles import median, new_tiles, read_tile, sort, sorted_median, write_tile

# ------------------------------------------------------------------------------
# Robust location and scale of the variables in a tile (section 5.1 of the paper).
#
# Lanes may hold different numbers of values. Missing ones are +inf, so they sort to the end. A *run* is a stretch of
# consecutive sorted values.

MAD_FACTOR = 1.482602218505602  # 1 / Φ⁻¹(3/4)
SQUARE_CAP = 2.8433526444973292  # (2.5 / MAD_FACTOR)²
MEAN_CAPPED = 0.8444712050826245  # E[min(Z², SQUARE_CAP)] at the standard normal
_TIE_TOLERANCE = 1e-9  # half-samples whose variances are this close count as equally good
_BIWEIGHT_CUTOFF = 3.0  # in raw median absolute deviations


@helper
def _run_ends(x: Out, n: int, count: Vector, length: Vector, ends: Out) -> int:
    """Set ``ends[s]`` to the last value of the run of ``length`` that starts at ``x[s]``.

    Returns the greatest number of runs in a lane. Runs that a lane lacks end in +inf.
    """
    offset = greater(length - 1.0, 0.0)
    runs = max(int(lane_max(count - offset)), 1)
    if bits(offset != lane(offset, 0)) == 0:
        first = int(lane(offset, 0))
        for s in range(runs):
            put(ends, s, get_raw(x, first + s))
    else:
        for at in range(LANES):
            first = int(lane(offset, at))
            for s in range(runs):
                ends[s, at] = x[min(first + s, n), at]
    return runs


@helper
def _covering_radius(x: Out, ends: Out, runs: int, origin: Vector, shift: Vector) -> Vector:
    """Return the least distance from ``origin + shift`` that takes in a whole run."""
    least = doubles(np.inf)
    for s in range(runs):
        least = lesser(greater(shift - (get(x, s) - origin), (get(ends, s) - origin) - shift), least)
    return least


@helper
def median_deviation(x: Out, n: int, count: Vector, centre: Vector, ends: Out) -> Vector:
    """Return the median of |x - centre| in sorted lanes, without a second sort."""
    total = doubles(0.0)
    for extra in range(1, 3):
        runs = _run_ends(x, n, count, floor((count + extra) * 0.5), ends)
        total += 0.5 * _covering_radius(x, ends, runs, centre, doubles(0.0))
    return total


@helper
def _tightest_run_mean(
    x: Out, ends: Out, runs: int, h: Vector, inverse_unit: Vector, sums: Out, squares: Out
) -> Vector:
    """Return the mean of the run of h values with the least variance, as ``(mean - ends[0]) * inverse_unit``.

    Every run touches the middle, so sums grow outwards from there and nothing is ever subtracted from them. A huge
    value then spoils only the runs that hold it.
    """
    middle = get(ends, 0)
    inverse_h = 1.0 / h
    total = square = doubles(0.0)
    for s in range(int(lane_max(h)), -1, -1):
        y = where(h > s, (get(x, s) - middle) * inverse_unit, 0.0)
        total = total + y
        square = muladd(y, y, square)
        put(sums, s, total)
        put(squares, s, square)
    total = square = doubles(0.0)
    least = doubles(np.inf)
    for s in range(runs):
        y = (get(ends, s) - middle) * inverse_unit
        total = total + y
        square = muladd(y, y, square)
        run_sum = get(sums, s) + total
        scatter = get(squares, s) + square - run_sum * (run_sum * inverse_h)
        least = lesser(scatter, least)
        put(sums, s, run_sum)
        put(squares, s, scatter)
    limit = least + _TIE_TOLERANCE * abs(least)
    total = ties = doubles(0.0)
    for s in range(runs):
        tied = get(squares, s) <= limit
        total = where(tied, total + get(sums, s), total)
        ties = where(tied, ties + 1.0, ties)
    return total * inverse_h / ties


@helper
def _sums_within(
    x: Out, n: int, middle: Vector, shift: Vector, inverse_unit: Vector, radius: Vector
) -> tuple[Vector, Vector, Vector]:
    """Return the number, sum and sum of squares of those y = (x - middle - shift) * inverse_unit within ``radius``."""
    zero = like(get_raw(x, 0), 0.0)
    origin, offset, factor, limit = like(zero, middle), like(zero, shift), like(zero, inverse_unit), like(zero, radius)
    kept = total = square = zero
    for i in range(n):
        y = (get_raw(x, i) - origin - offset) * factor
        inside = abs(y) <= limit
        y = where(inside, y, 0.0)
        kept += where(inside, like(y, 1.0), 0.0)
        total += y
        square = muladd(y, y, square)
    return doubles(kept), doubles(total), doubles(square)


@helper
def _shortest_run(x: Out, ends: Out, runs: int) -> Vector:
    """Return the least distance from the first value of a run to its last."""
    width = doubles(np.inf)
    for s in range(runs):
        width = lesser(get(ends, s) - get(x, s), width)
    return width


@helper
def mcd(x: Out, n: int, count: Vector, factors: In, ends: Out, sums: Out, squares: Out) -> tuple[Vector, Vector]:
    """Return the location and scale of the reweighted univariate minimum covariance determinant, in sorted lanes.

    The raw estimate is the mean of the h values with the least variance. The values near it are kept, and give the
    final mean and standard deviation. For m values, ``factors[m]`` holds h, the multiple of the raw radius within which
    values are kept, and the factor on their standard deviation. If half of the values are equal, the scale is 0.
    """
    h = keep_factor = consistency_factor = count
    for at in range(LANES):
        m = int(lane(count, at))
        h = with_lane(h, at, factors[m, 0])
        keep_factor = with_lane(keep_factor, at, factors[m, 1])
        consistency_factor = with_lane(consistency_factor, at, factors[m, 2])
    half = floor((count + 1.0) * 0.5)
    runs = _run_ends(x, n, count, half, ends)
    width = _shortest_run(x, ends, runs)
    if bits(h != half):
        h = where(width > 0.0, h, half)
        runs = _run_ends(x, n, count, h, ends)
        width = _shortest_run(x, ends, runs)
    middle = get(ends, 0)
    inverse_unit = 1.0 / width  # in units of the shortest run, squares neither overflow nor vanish
    shift = _tightest_run_mean(x, ends, runs, h, inverse_unit, sums, squares) * width
    radius = _covering_radius(x, ends, runs, middle, shift) * keep_factor * inverse_unit
    kept, total, square = _sums_within(x, n, middle, shift, inverse_unit, radius)
    mean = total / kept
    scale = consistency_factor * width * sqrt(greater(square - total * mean, 0.0) / (kept - 1.0))
    return where(width > 0.0, middle + (shift + mean * width), middle), where(width > 0.0, scale, 0.0)


@helper
def m_step(x: Out, n: int, start: Vector, scale: Vector, psi_params: PsiParams) -> Vector:
    """Take one step of the location M-estimator from ``start``: the mean weighted by ψ(z) / z."""
    total = weight = like(get_raw(x, 0), 0.0)
    origin, inverse_unit = like(total, start), like(total, 1.0 / scale)
    for i in range(n):
        z = (get_raw(x, i) - origin) * inverse_unit
        far = abs(z) > psi_params[1]
        if bits(far):  # the lanes are sorted, so the middle rows skip this
            psi_z = where(get_raw(x, i) < np.inf, psi_tail(z, psi_params), 0.0)
            total += where(far, psi_z, z)
            weight += where(far, psi_z / z, 1.0)
        else:
            total += z
            weight += 1.0
    return where((scale > 0.0) & (doubles(weight) > 0.0), origin + scale * (total / weight), start)


@helper
def biweight_location(x: Out, n: int, median: Vector, deviation: Vector) -> Vector:
    """Take one step from the median, with Tukey's weights (1 - u²)²."""
    inverse_unit = 1.0 / (_BIWEIGHT_CUTOFF * deviation)
    total = weight = doubles(0.0)
    for i in range(n):
        u = (get(x, i) - median) * inverse_unit
        u = where(abs(u) < 1.0, u, 1.0)
        biweight = (1.0 - u * u) * (1.0 - u * u)
        total = muladd(biweight, u, total)
        weight = weight + biweight
    return where(deviation > 0.0, median + total / weight / inverse_unit, median)


@helper
def scale_step(x: Out, n: int, count: Vector, centre: Vector, start: Vector, cap: float, mean_capped: float) -> Vector:
    """Take one M-step of scale about ``centre``, with ρ(z) = min(z², cap), whose mean at the normal is given."""
    inverse_unit = 1.0 / start
    total = like(centre, 0.0)
    for i in range(n):
        z = (get_raw(x, i) - centre) * inverse_unit
        total += where(abs(get_raw(x, i)) < np.inf, lesser(z * z, cap), 0.0)
    return where((start > 0.0) & (count > 0.0), start * sqrt(total / (count * mean_capped)), 0.0)


@helper
def capped_scale(x: Out, n: int, count: Vector, centre: Vector, deviation: Vector) -> Vector:
    """Take DDC's one M-step of scale about ``centre``, from the median absolute ``deviation``."""
    return scale_step(x, n, count, centre, MAD_FACTOR * deviation, SQUARE_CAP, MEAN_CAPPED)


@helper
def scale_about_zero(y: Out, x: Out, slope: Vector, n: int, work: Out) -> Vector:
    """Return the robust scale about 0 of ``y - slope * x``, over the rows where neither is NaN.

    It is computed in the precision of ``slope``.
    """
    for i in range(n):
        put(work, i, abs(get_raw(y, i) - slope * get_raw(x, i)))
    deviation, count = median(work, n)
    return capped_scale(work, n, like(slope, count), like(slope, 0.0), like(slope, deviation))


# ------------------------------------------------------------------------------
# Describe each column of a block: its location and scale, and the counts that decide its status.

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
    psi_sum: np.ndarray  # of ψ(z) over the observed values, where the scale is positive
    psi_squares: np.ndarray


_N_FIELDS = len(ColumnSummary._fields)


@lru_cache(maxsize=8)
def _mcd_factors(n: int, small_below: int) -> np.ndarray:
    """Return the table of three columns that `mcd` takes, with a row for each number of values."""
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
def _apply_psi(
    x: Out, n: int, loc: Vector, scale: Vector, psi_params: PsiParams
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return the numbers of values beyond b and beyond c, and the sums of ψ(z) and of its square, in sorted lanes."""
    changed = rejected = total = square = doubles(0.0)
    inverse_scale, near, far = 1.0 / scale, psi_params[1] * scale, psi_params[2] * scale
    for i in range(n):
        deviation = get(x, i) - loc
        z = deviation * inverse_scale
        if bits(abs(deviation) > near):  # the middle rows skip this
            deviation = where(get(x, i) < np.inf, abs(deviation), np.nan)
            z = where(deviation > near, psi_tail(z, psi_params), where(deviation <= near, z, 0.0))
            changed += where(deviation > near, 1.0, 0.0)
            rejected += where(deviation > far, 1.0, 0.0)
        total += z
        square = muladd(z, z, square)
    return changed, rejected, total, square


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
    """Write the fields of `ColumnSummary` for the columns of X, of shape (n, d), to ``out``, of shape (10, d)."""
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
        changed, rejected, total, square = _apply_psi(x, n, loc, scale, psi_params)
        put(summary, 6, changed)
        put(summary, 7, rejected)
        put(summary, 8, total)
        put(summary, 9, square)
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
