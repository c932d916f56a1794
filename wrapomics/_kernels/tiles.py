"""Allocate, fill and sort tiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from .compiling import In, Out, StridedIn, StridedOut, helper, intp
from .lanes import (
    LANES,
    REGISTER_BYTES,
    Intrinsic,
    Vector,
    bits,
    floor,
    gather,
    get_raw,
    greater,
    lane,
    lesser,
    like,
    load,
    prefetch,
    put,
    store,
    store_whole,
    where,
    with_lane,
)

# ------------------------------------------------------------------------------
# Move data between matrices and tiles.

_CACHE_LINE = 64  # bytes, on x86 and most ARM processors


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Allocate an array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def new_tiles(count: int, n: int, dtype: DTypeLike) -> np.ndarray:
    """Allocate ``count`` tiles of ``n`` rows as scratch space. Each has more rows, which a sort fills with +inf."""
    return aligned_empty((count, n + 2 * BLOCK, LANES), dtype)


def padded(n: int) -> int:
    """Round up to whole vectors."""
    return -(-n // LANES) * LANES


@helper
def read_tile(X: StridedIn, top: int, n: int, left: int, tile: Out) -> None:
    """Copy ``X[top:top + n, left:left + LANES]`` into a tile, with NaN past the last column."""
    width = X.shape[1] - left
    if width >= LANES and X.strides[1] == X.itemsize:
        for i in range(n):
            put(tile, i, load(X, top + i, left))
            prefetch(X, top + i, left + _CACHE_LINE // X.itemsize)  # for a later tile; a wrong address does no harm
    elif width >= LANES:
        for i in range(n):
            for at in range(LANES):
                tile[i, at] = X[np.uintp(top + i), np.uintp(left + at)]
    else:
        for i in range(n):
            put(tile, i, np.nan)
            for at in range(width):
                tile[i, at] = X[top + i, left + at]


@helper
def write_tile(tile: Out, top: int, n: int, left: int, X: StridedOut) -> None:
    """Copy a tile to ``X[top:top + n, left:left + LANES]``, as far as X has columns."""
    width = min(X.shape[1] - left, LANES)
    if width == LANES and X.strides[1] == X.itemsize:
        for i in range(n):
            store(X, top + i, left, get_raw(tile, i))
    else:
        for at in range(width):
            for i in range(n):
                X[np.uintp(top + i), np.uintp(left + at)] = tile[i, at]


@helper
def gather_tile(variables: In, chosen: In, tile: Out) -> None:
    """Fill a tile's lanes with the ``chosen`` rows of a variables x padded samples array. The tile has room for all."""
    for top in range(0, variables.shape[1], LANES):
        gather(variables, chosen, top, tile)


@helper
def pick(tile: Out, rows: Vector) -> Vector:
    """Return, from each lane, the value in that lane's own row. Fractions round down, and negatives to 0."""
    if bits(rows != lane(rows, 0)) == 0:
        return like(rows, get_raw(tile, max(int(lane(rows, 0)), 0)))
    values = rows
    for at in range(LANES):
        values = with_lane(values, at, tile[max(int(lane(rows, at)), 0), at])
    return values


# ------------------------------------------------------------------------------
# Small comparison networks, unrolled so that their rows stay in registers. `sort` builds on them.
#
# A network is a list of pairs of positions. Each comparison leaves the lesser value in the first of its two rows.

BLOCK = 16  # rows; AVX2 has as many registers

Network: TypeAlias = list[tuple[int, int]]


def _odd_even_merge(rows: range) -> Network:
    """Return Batcher's network that merges two sorted halves."""
    if len(rows) == 2:
        return [(rows[0], rows[1])]
    return _odd_even_merge(rows[::2]) + _odd_even_merge(rows[1::2]) + list(zip(rows[1:-1:2], rows[2::2], strict=True))


def _odd_even_sort(rows: range) -> Network:
    """Return Batcher's sorting network."""
    half = len(rows) // 2
    return _odd_even_sort(rows[:half]) + _odd_even_sort(rows[half:]) + _odd_even_merge(rows) if half else []


def _bitonic_merge(rows: range, *, mirrored: bool = False) -> Network:
    """Return the network that sorts a bitonic sequence, or if ``mirrored``, two sorted halves."""
    half = len(rows) // 2
    if not half:
        return []
    low, high = rows[:half], rows[half:]
    return list(zip(low, high[::-1] if mirrored else high, strict=True)) + _bitonic_merge(low) + _bitonic_merge(high)


def _emit_network(builder: ir.IRBuilder, network: Network, rows: list[Any], element: ir.Type) -> None:
    """Emit a network on the rows at these addresses, one register of each at a time."""
    width = min(REGISTER_BYTES // (8 if isinstance(element, ir.DoubleType) else 4), LANES)
    register = ir.VectorType(element, width)
    last_use = {row: at for at, pair in enumerate(network) for row in pair}
    with cgutils.for_range(builder, ir.IntType(64)(LANES // width)) as part:
        addresses = [builder.gep(builder.bitcast(row, register.as_pointer()), [part.index]) for row in rows]
        values: dict[int, Any] = {}
        for at, pair in enumerate(network):
            a, b = (values.get(row) or builder.load(addresses[row], align=1, typ=register) for row in pair)
            values[pair[0]] = builder.select(builder.fcmp_ordered("<", a, b), a, b)
            values[pair[1]] = builder.select(builder.fcmp_ordered(">", b, a), b, a)
            for row in pair:
                if last_use[row] == at:
                    store_whole(builder, values[row], addresses[row])


def _row_address(builder: ir.IRBuilder, data: ir.Value, block: ir.Value, row: ir.Value) -> ir.Value:
    position = builder.add(builder.mul(block, block.type(BLOCK)), row)
    return builder.gep(data, [builder.mul(position, block.type(LANES))])


def _within_block(network: Network) -> Intrinsic:
    """Compile ``f(tile, block)``, which runs a network on the rows of one block."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        tile, block = signature.args[0], values[1]
        data = context.make_array(tile)(context, builder, values[0]).data
        rows = [_row_address(builder, data, block, block.type(row)) for row in range(BLOCK)]
        _emit_network(builder, network, rows, context.get_value_type(tile.dtype))
        return context.get_dummy_value()

    return intrinsic(lambda _, tile, block: (types.none(tile, types.intp), lower))


def _across_blocks(count: int, *, mirrored: bool) -> Intrinsic:
    """Compile ``f(tile, low, high, step, last)``, which runs a bitonic merge across ``count`` blocks, row by row.

    Half of the blocks start at ``low`` and half at ``high``, in steps of ``step``. Block ``last`` stands for any beyond
    it. If ``mirrored``, the rows of the second half are taken in reverse.
    """
    network = _bitonic_merge(range(count), mirrored=mirrored)

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        tile, (low, high, step, last) = signature.args[0], values[1:]
        data = context.make_array(tile)(context, builder, values[0]).data
        with cgutils.for_range(builder, step.type(BLOCK)) as loop:
            high_row = builder.sub(step.type(BLOCK - 1), loop.index) if mirrored else loop.index
            rows = []
            for first, row in ((low, loop.index), (high, high_row)):
                for at in range(count // 2):
                    block = builder.add(first, builder.mul(step, step.type(at)))
                    block = builder.select(builder.icmp_signed("<", block, last), block, last)
                    rows.append(_row_address(builder, data, block, row))
            _emit_network(builder, network, rows, context.get_value_type(tile.dtype))
        return context.get_dummy_value()

    return intrinsic(lambda _, tile, low, high, step, last: (types.none(tile, *[types.intp] * 4), lower))


sort_block = _within_block(_odd_even_sort(range(BLOCK)))
finish_block = _within_block(_bitonic_merge(range(BLOCK)))
start_merge_of_2 = _across_blocks(2, mirrored=True)
start_merge_of_4 = _across_blocks(4, mirrored=True)
start_merge_of_8 = _across_blocks(8, mirrored=True)
continue_merge_of_8 = _across_blocks(8, mirrored=False)


# ------------------------------------------------------------------------------
# Sorting, by a bitonic network that runs on all the variables of a tile at once.
#
# A network makes the same comparisons for any data, so it has no branches to mispredict. In the form
# used here each merge starts by comparing mirrored positions, and every comparison sends the larger
# value down the tile. Rows past the end can then be imagined as +inf, and any n works. Rows are taken in
# blocks: the last levels of a merge stay within a block, and the earlier ones compare whole blocks with each other.


@helper
def _merge(tile: Out, start: int, size: int, blocks: int) -> None:
    """Merge the sorted halves of ``size`` blocks, a power of 2, from ``start``. Those from ``blocks`` on are +inf.

    Each pass takes up to three levels of the network. A part is finished before the next begins, so it stays cached.
    """
    count, step = size, intp(1)
    while count > 8:
        count, step = count // 8, step * 8
    for i in range(max(start + size // 2 + step - blocks, 0), step):  # the others have only +inf to merge with
        low, high = start + i, start + size // 2 + step - 1 - i
        if count == 2:
            start_merge_of_2(tile, low, high, step, blocks)
        elif count == 4:
            start_merge_of_4(tile, low, high, step, blocks)
        else:
            start_merge_of_8(tile, low, high, step, blocks)
    for block in range(start, min(start + size, blocks)):
        part = step
        while part >= 8:
            if block & (part - 1) == 0:
                for low in range(block, min(block + part // 8, blocks - part // 8)):
                    continue_merge_of_8(tile, low, low + part // 2, part // 8, blocks)
            part //= 8
        finish_block(tile, block)


@helper
def _sort_runs(tile: Out, n: int, length: int) -> None:
    """Sort each run of ``length`` rows, a power of 2 from `BLOCK` up, among the first ``n``. Later ones become +inf."""
    blocks = (n + BLOCK - 1) // BLOCK
    for i in range(n, (blocks + 1) * BLOCK):
        put(tile, i, np.inf)
    for block in range(blocks):
        sort_block(tile, block)
        size = intp(2)
        while size * BLOCK <= length and ((block + 1) & (size - 1) == 0 or block == blocks - 1):
            if block & (size // 2):
                _merge(tile, block & -size, size, blocks)
            size *= 2


@helper
def _longest_run(n: int) -> int:
    """Return the least power of 2, from `BLOCK` up, that is at least half of n."""
    length = BLOCK
    while 2 * length < n:
        length *= 2
    return length


@helper
def sort(tile: Out, n: int) -> None:
    """Sort the first ``n`` rows of each lane, which hold no NaN. Some later rows become +inf."""
    _sort_runs(tile, n, _longest_run(2 * n))


@helper
def median(tile: Out, n: int) -> tuple[Vector, Vector]:
    """Return the median of each lane's finite values, and their number. The tile is overwritten.

    Gaps become -inf and +inf in turn, so the median has the same rank in every lane. The network's last merge is left
    out: the k-th smallest of two sorted runs is the least of the maxima of the ways to take k values from their starts.
    """
    low = high = like(get_raw(tile, 0), np.inf)
    count = like(low, 0.0)
    filler = -low if n % 2 else low
    for i in range(n):
        value = get_raw(tile, i)
        is_finite = abs(value) < np.inf
        put(tile, i, where(is_finite, value, filler))
        filler *= where(is_finite, like(value, 1.0), -1.0)
        count += where(is_finite, like(value, 1.0), 0.0)
    first = min(_longest_run(n), n)
    _sort_runs(tile, n, _longest_run(n))
    low, high = _kth_smallest(tile, first, n, (n + 1) // 2), _kth_smallest(tile, first, n, (n + 1) // 2 + 1)
    is_odd = floor(count * 0.5) != count * 0.5
    return where(is_odd, low, 0.5 * low + 0.5 * high), count


@helper
def _kth_smallest(tile: Out, first: int, n: int, k: int) -> Vector:
    """Return the k-th smallest, counting from 1, of the sorted runs of rows up to ``first``, and from there to n."""
    least = like(get_raw(tile, 0), np.inf)
    for taken in range(max(k - (n - first), 0), min(k, first) + 1):
        a = get_raw(tile, taken - 1) if taken > 0 else like(least, -np.inf)
        b = get_raw(tile, first + k - taken - 1) if taken < k else like(least, -np.inf)
        least = lesser(greater(a, b), least)
    return least


@helper
def sorted_median(tile: Out, count: Vector) -> Vector:
    """Return the median of the first ``count`` values in each sorted lane."""
    return 0.5 * pick(tile, (count - 1.0) * 0.5) + 0.5 * pick(tile, count * 0.5)
