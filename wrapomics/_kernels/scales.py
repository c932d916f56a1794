"""Robust location and scale of the variables in a tile (section 5.1 of the paper).

Lanes may hold different numbers of values. Missing ones are +inf, so they sort to the end. A *run* is a stretch of
consecutive sorted values.
"""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, helper
from .lanes import (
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
from .psi import PsiParams, psi_tail
from .sorting import median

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
        cell_weight = (1.0 - u * u) * (1.0 - u * u)
        total = muladd(cell_weight, u, total)
        weight = weight + cell_weight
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
