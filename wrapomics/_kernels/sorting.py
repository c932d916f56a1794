"""The one sorting primitive: a bitonic network run on all the variables of a tile at once.

A network makes the same comparisons for any data, so it has no branches to mispredict. In the form
used here each merge starts by comparing mirrored positions, and every comparison sends the larger
value down the tile. Rows past the end can then be imagined as +inf, and any n works. Rows are taken in
blocks: the last levels of a merge stay within a block, and the earlier ones compare whole blocks with each other.
"""

from __future__ import annotations

import numpy as np

from .compiling import Out, helper, intp
from .lanes import Vector, floor, get_raw, greater, lesser, like, put, where
from .networks import (
    BLOCK,
    continue_merge_of_8,
    finish_block,
    sort_block,
    start_merge_of_2,
    start_merge_of_4,
    start_merge_of_8,
)
from .tiles import pick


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
    """Return the median of each lane's finite values, and their number. The tile is spoiled.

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
