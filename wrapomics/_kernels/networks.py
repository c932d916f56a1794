"""Small comparison networks, unrolled so that their rows stay in registers. `sorting` builds on them.

A network is a list of pairs of positions. Each comparison leaves the lesser value in the first of its two rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from .lanes import LANES, REGISTER_BYTES, Intrinsic, store_whole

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
