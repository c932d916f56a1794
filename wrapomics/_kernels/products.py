"""Approximate all correlations by products of 16-bit integers, which take half the time of float32's.

A variable of length 1 is rounded to multiples of 1 / `UNIT`. Two of its values share an int32, and `PANEL` variables
form a panel of shape (half the samples, `PANEL`). Integer sums are exact, so an approximation is the same on every
machine. By Cauchy-Schwarz, it is off by at most the sum of the lengths of its two variables' rounding errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .compiling import In, Out, helper, kernel
from .lanes import (
    CPU_FEATURES,
    LANES,
    Intrinsic,
    bits,
    doubles,
    floor,
    greater,
    lane_max,
    lane_sum,
    load,
    lowest_bit,
    muladd,
    singles,
    store,
)
from .tiles import aligned_empty, padded

UNIT = 2**15 - 1
PANEL = 32
BINS = 4096  # from 0 to 1. One is about as wide as the error of a product of 200 samples
PEAK_STEP = 17  # bins, so that a byte holds any peak
ALL_BINS = 256 * PEAK_STEP  # with those beyond 1, which rounding may reach
_ROWS, _VECTORS = LANES // 2, 2  # of the sums that are held in registers: 16 of 32 with AVX-512, and else 8 of 16

_INT16, _INT32, _INT64 = map(ir.IntType, (16, 32, 64))
_SUMS, _HALVES = ir.VectorType(_INT32, LANES), ir.VectorType(_INT16, 2 * LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INSTRUCTIONS = {(16, "+avx512bw"): "avx512.pmaddw.d.512", (8, "+avx2"): "avx2.pmadd.wd"}


def _broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _INT32(0)), empty, ir.Constant(_SUMS, None))


def _pair_products(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """Emit, for each lane, the sum of the products of its two halves. x86 has one instruction for it."""
    a, b = builder.bitcast(a, _HALVES), builder.bitcast(b, _HALVES)
    for (lanes, feature), name in _INSTRUCTIONS.items():
        if lanes == LANES and feature in CPU_FEATURES:
            kind = ir.FunctionType(_SUMS, [_HALVES] * 2)
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}"), [a, b])
    wide = ir.VectorType(_INT32, 2 * LANES)
    each = builder.mul(builder.sext(a, wide), builder.sext(b, wide))
    halves = (ir.Constant(_SUMS, list(range(first, 2 * LANES, 2))) for first in (0, 1))
    return builder.add(*(builder.shuffle_vector(each, each, half) for half in halves))


def _lower_product(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    left, *chosen, right, out = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, values, strict=True)
        if isinstance(kind, types.Array)
    )
    factor = _broadcast(builder, context.cast(builder, values[-2], signature.args[-2], types.float32))
    step = _INT64(1 if chosen else PANEL)  # from one int32 of a left variable to its next
    places = [(row, vector * LANES) for row in range(_ROWS) for vector in range(_VECTORS)]
    sums = {place: cgutils.alloca_once(builder, _SUMS) for place in places}

    def at(array: ir.Value, row: ir.Value, column: ir.Value, more: int, kind: ir.Type) -> ir.Value:
        offset = builder.add(builder.add(builder.mul(row, _INT64(PANEL)), column), _INT64(more))
        return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())

    def start_of(variable: ir.Value) -> ir.Value:
        if chosen:
            row = builder.load(builder.gep(chosen[0].data, [variable]), typ=_INT32)
            variable = builder.mul(builder.sext(row, _INT64), builder.extract_value(left.shape, 1))
        return builder.gep(left.data, [variable])

    def steps(size: int) -> Any:
        return cgutils.for_range_slice(builder, _INT64(0), _INT64(PANEL), _INT64(size))

    with steps(_ROWS) as (top, _), steps(_VECTORS * LANES) as (first, _):
        starts = [start_of(builder.add(top, _INT64(row))) for row in range(_ROWS)]
        for total in sums.values():
            builder.store(ir.Constant(_SUMS, None), total)
        with cgutils.for_range(builder, builder.extract_value(right.shape, 0)) as loop:
            for (row, column), total in sums.items():
                a = _broadcast(
                    builder, builder.load(builder.gep(starts[row], [builder.mul(loop.index, step)]), typ=_INT32)
                )
                b = builder.load(at(right, loop.index, first, column, _SUMS), align=4, typ=_SUMS)
                builder.store(builder.add(builder.load(total, typ=_SUMS), _pair_products(builder, a, b)), total)
        for (row, column), total in sums.items():
            scaled = builder.fmul(builder.sitofp(builder.load(total, typ=_SUMS), _FLOATS), factor)
            builder.store(scaled, at(out, top, first, row * PANEL + column, _FLOATS), align=4)
    return context.get_dummy_value()


@intrinsic
def multiply(_: Context, left: types.Type, right: types.Type, factor: types.Type, out: types.Type) -> Intrinsic:
    """Set ``out[i, j]``, a float32 square, to ``factor`` times the product of variables i and j of two panels."""
    is_valid = left.dtype == right.dtype == types.int32 and out.dtype == types.float32 and out.mutable
    return (types.none(left, right, factor, out), _lower_product) if is_valid else None


@intrinsic
def multiply_rows(
    _: Context, rows: types.Type, chosen: types.Type, right: types.Type, factor: types.Type, out: types.Type
) -> Intrinsic:
    """Do what `multiply` does, with the first `PANEL` of the ``chosen`` among `rounded_rows` on the left."""
    is_valid = rows.dtype == chosen.dtype == right.dtype == types.int32 and out.dtype == types.float32 and out.mutable
    return (types.none(rows, chosen, right, factor, out), _lower_product) if is_valid else None


def rounded_rows(variables: np.ndarray) -> np.ndarray:
    """Round rows of length 1, with two values to an int32. A product of two is off by at most √n / `UNIT`."""
    d, n = variables.shape
    halves = np.zeros((d, n + n % 2), np.int16)
    np.rint(variables * UNIT, out=halves[:, :n], casting="unsafe")
    return halves.view(np.int32)


@intrinsic
def _store_whole_part(_: Context, array: types.Type, at: types.Type, value: types.Type) -> Intrinsic:
    """Write a vector, rounded towards 0, into 32-bit integers."""

    def lower(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]) -> ir.Value:
        address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        builder.store(builder.fptosi(values[2], _SUMS), builder.bitcast(address, _SUMS.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), lower


class Rounded(NamedTuple):
    """Variables of length 1: as rows that are padded with 0, as panels, and the length of their largest error."""

    rows: np.ndarray
    panels: np.ndarray
    error: float


@kernel
def _round(rows: In, halves: Out, work: Out) -> float:
    """Fill ``halves``, the panels as int16, from ``rows``. Returns the largest squared error, in units."""
    worst = 0.0
    for j in range(len(rows)):
        squares = doubles(0.0)
        for i in range(0, rows.shape[1], LANES):
            exact = load(rows, j, i) * UNIT
            whole = floor(exact + 0.5)
            squares = muladd(exact - whole, exact - whole, squares)
            store(work, 0, i, whole)
        worst = max(worst, lane_sum(squares))
        panel, at = halves[j // PANEL], np.uintp(2 * (j % PANEL))
        for i in range(np.uintp(len(panel))):
            panel[i, at], panel[i, at + np.uintp(1)] = work[0, i + i], work[0, i + i + np.uintp(1)]
    return worst


def rounded(columns: np.ndarray) -> Rounded:
    """Prepare an array of shape (n, d), whose columns have a length of at most 1."""
    n, d = columns.shape
    rows = aligned_empty((d, padded(n)), np.float64)
    rows[:, :n], rows[:, n:] = columns.T, 0
    panels = aligned_empty((-(-d // PANEL), -(-n // 2), PANEL), np.int32)
    panels[-1] = 0
    return Rounded(rows, panels, _round(rows, panels.view(np.int16), np.empty((1, padded(n)))) ** 0.5 / UNIT)


# ------------------------------------------------------------------------------
# Count all pairs by the bin of their approximate |r|, and find those in some bins.

_TO_BINS = BINS / UNIT**2


@helper
def _square(left: In, right: In, is_diagonal: bool, out: Out) -> None:
    """Fill ``out`` with r in units of bins. On the diagonal of all pairs, only those above it are kept."""
    multiply(left, right, _TO_BINS, out)
    for i in range(PANEL * is_diagonal):
        for j in range(i + 1):
            out[i, j] = 0


@helper
def tally(square: Out, bins: Out, counts: Out) -> int:
    """Count a square's absolute values, rounded down. Returns the largest, divided by `PEAK_STEP`."""
    peak = singles(0.0)
    for i in range(PANEL):
        for j in range(0, PANEL, LANES):
            size = abs(load(square, i, j))
            peak = greater(peak, size)
            _store_whole_part(bins, i * PANEL + j, size)
    for i in range(0, PANEL * PANEL, 4):
        at = np.uintp(i)
        counts[bins[at]] += np.uint32(1)
        counts[bins[at + np.uintp(1)]] += np.uint32(1)
        counts[bins[at + np.uintp(2)]] += np.uint32(1)
        counts[bins[at + np.uintp(3)]] += np.uint32(1)
    return int(lane_max(peak)) // PEAK_STEP


@kernel
def _count(left: In, right: In, is_triangle: bool, square: Out, bins: Out, counts: Out, peaks: Out) -> None:
    for a in range(len(left)):
        for b in range(a * is_triangle, len(right)):
            _square(left[a], right[b], is_triangle and a == b, square)
            peaks[a, b] = tally(square, bins, counts)


def count_products(left: Rounded, right: Rounded | None) -> tuple[np.ndarray, np.ndarray]:
    """Count the pairs of two sets of variables, or within one, by their bin. Bin 0 also counts the padding.

    Also returns the peak, as `tally` has it, of each pair of panels.
    """
    others = (right or left).panels
    counts, peaks = np.zeros(ALL_BINS, np.uint32), np.zeros((len(left.panels), len(others)), np.uint8)
    scratch = aligned_empty((PANEL, PANEL), np.float32), aligned_empty((PANEL * PANEL,), np.uint32)
    _count(left.panels, others, right is None, *scratch, counts, peaks)
    return counts, peaks


@helper
def select(square: Out, is_wanted: In, limits: In, top: int, left: int, places: Out, count: int) -> int:
    """List the places of a square's values whose bin `is_wanted`, from row ``count`` on. Returns the new count.

    Only those are looked up that lie from the first of the `limits` to the second, or from the third on.
    """
    for i in range(PANEL):
        hits = 0
        for j in range(0, PANEL, LANES):
            size = abs(load(square, i, j))
            hits |= bits(((size >= limits[0]) & (size < limits[1])) | (size >= limits[2])) << j
        while hits:
            j = lowest_bit(hits)
            hits &= hits - 1
            places[count, 0], places[count, 1] = top + i, left + j
            count += is_wanted[int(abs(square[i, j]))]
    return count


def limits_of(is_wanted: np.ndarray) -> np.ndarray:
    """Return the first wanted bin, and the start and the end of the longest run of others after it."""
    wanted = np.append(np.flatnonzero(is_wanted), len(is_wanted))
    gap = np.diff(wanted, append=wanted[-1]).argmax()
    return np.array([wanted[0], wanted[gap] + 1, wanted[min(gap + 1, len(wanted) - 1)]], np.float32)


@kernel
def _find(left: In, right: In, is_triangle: bool, peaks: In, is_wanted: In, limits: In, square: Out, out: Out) -> int:
    count = 0
    for a in range(len(left)):
        for b in range(a * is_triangle, len(right)):
            if peaks[a, b] >= int(limits[0]) // PEAK_STEP:
                _square(left[a], right[b], is_triangle and a == b, square)
                count = select(square, is_wanted, limits, a * PANEL, b * PANEL, out, count)
    return count


def find_products(
    left: Rounded, right: Rounded | None, counts: np.ndarray, peaks: np.ndarray, is_wanted: np.ndarray
) -> np.ndarray:
    """Return, as two rows of positions, the pairs that `count_products` has put in the wanted bins."""
    out = np.empty((counts[is_wanted].sum() + 1, 2), np.int32)
    square = aligned_empty((PANEL, PANEL), np.float32)
    other = right or left
    i, j = out[: _find(left.panels, other.panels, right is None, peaks, is_wanted, limits_of(is_wanted), square, out)].T
    is_real = (i < len(left.rows)) & (j < len(other.rows)) & ((i < j) | (right is not None))
    return np.array([i[is_real], j[is_real]])


@kernel
def _dots(left: In, right: In, places: In, out: Out) -> None:
    for at in range(len(out)):
        a, b, total = places[0, at], places[1, at], doubles(0.0)
        for i in range(0, left.shape[1], LANES):
            total = muladd(load(left, a, i), load(right, b, i), total)
        out[at] = lane_sum(total)


def exact_products(left: np.ndarray, right: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the products of these pairs of rows, which are padded to whole vectors."""
    out = np.empty(places.shape[1])
    _dots(left, right, places, out)
    return out


@kernel
def _bisect(edges: In, values: In, out: Out) -> None:
    for at in range(len(values)):
        low, step = np.uintp(0), np.uintp(len(edges) // 2)
        while step:  # without a branch, which makes it five times as fast as NumPy's search
            low += step * np.uintp(edges[low + step] >= values[at])
            step >>= np.uintp(1)
        out[at] = low


def last_at_least(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, for each value, the position of the last of at most `BINS` descending edges that is not below it."""
    out = np.empty(len(values), np.int16)
    _bisect(np.append(edges, np.full(BINS - len(edges), -np.inf)), values, out)
    return out
