"""The one sorting primitive: a bitonic network run on all 16 variables of a tile at once.

A network makes the same comparisons for any data, so it has no branches to mispredict. In the form
used here each merge starts by comparing mirrored positions, and every comparison sends the larger
value down the tile. Rows past the end can then be imagined as +inf, and any n works.
"""

from __future__ import annotations

import numpy as np

from .compiling import Out, helper, inlined, intp
from .lanes import Vector, get_raw, greater, lesser, put
from .tiles import pick

_CACHED_ROWS = 256  # this many rows stay in the first-level cache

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
    a, b, c, d = get_raw(tile, i0), get_raw(tile, i1), get_raw(tile, i2), get_raw(tile, i3)
    e, f, g, h = get_raw(tile, i4), get_raw(tile, i5), get_raw(tile, i6), get_raw(tile, i7)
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
    put(tile, i0, a)
    put(tile, i1, b)
    put(tile, i2, c)
    put(tile, i3, d)
    put(tile, i4, e)
    put(tile, i5, f)
    put(tile, i6, g)
    put(tile, i7, h)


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
def sort(tile: Out, n: int) -> None:
    """Sort the first ``n`` rows of each lane, which hold no NaN. Row ``n`` becomes +inf."""
    put(tile, n, np.inf)
    for base in range(0, n, 8):
        _exchange(tile, n, base, base + 4, 1, _SORT)
    merged = 16
    while merged < 2 * n:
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
def sorted_median(tile: Out, count: Vector) -> Vector:
    """Return the median of the first ``count`` values in each sorted lane."""
    return 0.5 * pick(tile, (count - 1.0) * 0.5) + 0.5 * pick(tile, count * 0.5)
