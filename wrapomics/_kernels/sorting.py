"""The one sorting primitive: a bitonic network run on all the variables of a tile at once.

A network makes the same comparisons for any data, so it has no branches to mispredict. In the form
used here each merge starts by comparing mirrored positions, and every comparison sends the larger
value down the tile. Rows past the end can then be imagined as +inf, and any n works.
"""

from __future__ import annotations

import numpy as np

from .compiling import Out, helper, inlined, intp
from .lanes import (
    LANES,
    Vector,
    floor,
    get_raw,
    get_register,
    greater,
    lesser,
    like,
    put,
    put_register,
    registers_per_row,
    where,
)
from .tiles import pick

_CACHED_ROWS = 4096 // LANES  # this many rows stay in the first-level cache

# What `_exchange` does to its eight rows. 1 to 3 are that many levels of a merge under way.
_START_MERGE = 4
_SORT = 5


@inlined
def _order(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    return lesser(a, b), greater(b, a)


@inlined
def _exchange(tile: Out, n: int, low: int, high: int, step: int, job: int) -> None:
    """Run up to three levels of the network on eight rows, which stay in registers meanwhile."""
    i0, i1, i2, i3 = low, min(low + step, n), min(low + 2 * step, n), min(low + 3 * step, n)
    i4, i5, i6, i7 = min(high, n), min(high + step, n), min(high + 2 * step, n), min(high + 3 * step, n)
    for part in range(registers_per_row(tile)):
        a, b = get_register(tile, i0, part), get_register(tile, i1, part)
        c, d = get_register(tile, i2, part), get_register(tile, i3, part)
        e, f = get_register(tile, i4, part), get_register(tile, i5, part)
        g, h = get_register(tile, i6, part), get_register(tile, i7, part)
        if job == _SORT:
            (a, b), (c, d), (e, f), (g, h) = _order(a, b), _order(c, d), _order(e, f), _order(g, h)
            (a, c), (b, d), (e, g), (f, h) = _order(a, c), _order(b, d), _order(e, g), _order(f, h)
            (b, c), (f, g) = _order(b, c), _order(f, g)
        if job >= _START_MERGE:
            (a, h), (b, g), (c, f), (d, e) = _order(a, h), _order(b, g), _order(c, f), _order(d, e)
        elif job == 3:
            (a, e), (b, f), (c, g), (d, h) = _order(a, e), _order(b, f), _order(c, g), _order(d, h)
        if job >= 2:
            (a, c), (b, d), (e, g), (f, h) = _order(a, c), _order(b, d), _order(e, g), _order(f, h)
        (a, b), (c, d), (e, f), (g, h) = _order(a, b), _order(c, d), _order(e, f), _order(g, h)
        for row, value in ((i0, a), (i1, b), (i2, c), (i3, d)):
            put_register(tile, row, part, value)
        for row, value in ((i4, e), (i5, f), (i6, g), (i7, h)):
            put_register(tile, row, part, value)


@helper
def _sweep(tile: Out, n: int, top: int, end: int, size: int, starting: bool) -> None:
    """Take each block of ``size`` rows between ``top`` and ``end`` up to three levels further."""
    if size >= 8:
        step = size // 8
        for base in range(top, end, size):
            if starting and base + 4 * step >= n:
                break  # a sorted half with nothing to merge it with
            for i in range(min(step, n - base)):
                if starting:
                    _exchange(tile, n, base + i, base + 5 * step - 1 - i, step, _START_MERGE)
                else:
                    _exchange(tile, n, base + i, base + 4 * step + i, step, 3)
    else:
        for base in range(top, end, 8):
            _exchange(tile, n, base, base + 4, 1, size // 2)


@helper
def _sort_runs(tile: Out, n: int, length: int) -> None:
    """Sort each run of ``length`` rows, a power of 2 from 8 up, among the first ``n``. Row ``n`` becomes +inf."""
    put(tile, n, np.inf)
    for base in range(0, n, 8):
        _exchange(tile, n, base, base + 4, 1, _SORT)
    merged = 16
    while merged <= length:
        size = merged
        while size > _CACHED_ROWS:
            _sweep(tile, n, intp(0), n, size, size == merged)
            size //= 8
        for top in range(0, n, _CACHED_ROWS):
            rest = size
            while rest > 1:
                _sweep(tile, n, top, min(top + _CACHED_ROWS, n), rest, rest == merged)
                rest //= 8
        merged *= 2


@helper
def _longest_run(n: int) -> int:
    """Return the least power of 2, from 8 up, that is at least half of n."""
    length = 8
    while 2 * length < n:
        length *= 2
    return length


@helper
def sort(tile: Out, n: int) -> None:
    """Sort the first ``n`` rows of each lane, which hold no NaN. Row ``n`` becomes +inf."""
    _sort_runs(tile, n, _longest_run(2 * n))


@helper
def median(tile: Out, n: int) -> tuple[Vector, Vector]:
    """Return the median of each lane's finite values, and their number. The tile is spoiled, and needs a row ``n``.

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
