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
_PEAK_STEP = 17  # bins, so that a byte holds any peak
ALL_BINS = 256 * _PEAK_STEP  # with those beyond 1, which rounding may reach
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
# Count all pairs by the bin of their approximate |r|, and find those in some bins. A set has under 2^15 variables.

_TO_BINS = BINS / UNIT**2


@helper
def _square(left: In, right: In, is_diagonal: bool, out: Out) -> None:
    """Fill ``out`` with r in units of bins. On the diagonal of all pairs, only those above it are kept."""
    multiply(left, right, _TO_BINS, out)
    for i in range(PANEL * is_diagonal):
        for j in range(i + 1):
            out[i, j] = 0


@helper
def _tally(square: Out, bins: Out, counts: Out) -> int:
    """Count a square's absolute values, rounded down. Returns the largest, divided by `_PEAK_STEP`."""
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
    return int(lane_max(peak)) // _PEAK_STEP


@helper
def _note(square: Out, limits: In, top: int, left: int, notes: Out, count: int) -> int:
    """Note, from row ``count`` on, the places and bins of a square's values. Returns the new count.

    They are those from the first of the ``limits`` to the second, and from the third on.
    """
    low, high, highest = singles(limits[0]), singles(limits[1]), singles(limits[2])
    for i in range(0, PANEL, 2):  # two rows fill the bits of an integer
        hits = 0
        for j in range(0, 2 * PANEL, LANES):
            size = abs(load(square, i, j))
            hits |= bits(((size >= low) & (size < high)) | (size >= highest)) << j
        while hits:
            row, column = divmod(np.uintp(i * PANEL + lowest_bit(hits)), np.uintp(PANEL))
            hits &= hits - 1
            notes[count, 0], notes[count, 1], notes[count, 2] = top + row, left + column, abs(square[row, column])
            count += 1
    return count


def _limits(is_wanted: np.ndarray) -> np.ndarray:
    """Return limits for `_note` that hold the wanted bins, and leave out the longest run of others between them."""
    wanted = np.append(np.flatnonzero(is_wanted), ALL_BINS)
    gap = int(np.diff(wanted, append=ALL_BINS).argmax())
    return np.array([wanted[0], wanted[gap] + 1, wanted[min(gap + 1, len(wanted) - 1)]], np.float32)


@kernel
def _count(
    left: In, right: In, is_triangle: bool, limits: In, square: Out, bins: Out, counts: Out, peaks: Out, notes: Out
) -> int:
    count = 0
    for a in range(len(left)):
        for b in range(a * is_triangle, len(right)):
            _square(left[a], right[b], is_triangle and a == b, square)
            peaks[a, b] = _tally(square, bins, counts)
            if count + PANEL**2 <= len(notes):
                count = _note(square, limits, a * PANEL, b * PANEL, notes, count)
    return count


class Counted(NamedTuple):
    """What `count_products` has learnt, which spares `find_products` most of its work."""

    counts: np.ndarray  # by bin. Bin 0 also counts the padding
    peaks: np.ndarray  # of each pair of panels, as `_tally` has them
    is_noted: np.ndarray  # for each bin
    notes: np.ndarray  # a row for each pair in those, and for some more: its places and its bin


def count_products(left: Rounded, right: Rounded | None, is_noted: np.ndarray, room: int) -> Counted:
    """Count the pairs of two sets of variables, or within one, and note those in some bins if there is ``room``."""
    others = (right or left).panels
    counts, peaks = np.zeros(ALL_BINS, np.uint32), np.zeros((len(left.panels), len(others)), np.uint8)
    limits, notes = _limits(is_noted), np.empty((room, 3), np.int16)
    scratch = aligned_empty((PANEL, PANEL), np.float32), aligned_empty((PANEL * PANEL,), np.uint32)
    count = _count(left.panels, others, right is None, limits, *scratch, counts, peaks, notes)
    had_room = count + PANEL**2 <= room
    return Counted(counts, peaks, is_noted & had_room, notes[: count * had_room])


@kernel
def _find(left: In, right: In, is_triangle: bool, peaks: In, limits: In, square: Out, notes: Out) -> int:
    count = 0
    for a in range(len(left)):
        for b in range(a * is_triangle, len(right)):
            if peaks[a, b] >= int(limits[0]) // _PEAK_STEP:
                _square(left[a], right[b], is_triangle and a == b, square)
                count = _note(square, limits, a * PANEL, b * PANEL, notes, count)
    return count


def find_products(left: Rounded, right: Rounded | None, counted: Counted, is_wanted: np.ndarray) -> np.ndarray:
    """Return, as two rows of positions, the pairs that were counted in the wanted bins."""
    other, is_missing = right or left, is_wanted & ~counted.is_noted
    low, high, highest = (limits := _limits(is_missing)).astype(int)
    notes = np.empty((counted.counts[low:high].sum() + counted.counts[highest:].sum(), 3), np.int16)
    square = aligned_empty((PANEL, PANEL), np.float32)
    notes = notes[: _find(left.panels, other.panels, right is None, counted.peaks, limits, square, notes)]
    parts = ((counted.notes, is_wanted & counted.is_noted), (notes, is_missing))
    places = np.concatenate([each.compress(mask.take(each[:, 2]), axis=0) for each, mask in parts])[:, :2].T
    is_real = (places[0] < len(left.rows)) & (places[1] < len(other.rows))
    return places.compress(is_real & ((places[0] < places[1]) | (right is not None)), axis=1).astype(np.intp)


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
