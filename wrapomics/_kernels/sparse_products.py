"""Sums over the rows of CSC matrices of float32: the products of their columns, and the powers of their values."""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, inlined, kernel
from .lanes import LANES, Vector, load, muladd, singles, store

STRIP = 8 * LANES  # columns whose sums stay in registers


@inlined
def _add(out: Out, j: int, vector: int, value: Vector) -> None:
    store(out, j, vector * LANES, load(out, j, vector * LANES) + value)


@kernel
def add_products(
    strip_starts: In, strip_rows: In, strip_values: In, starts: In, rows: In, values: In, tile: Out, out: Out
) -> None:
    """Add to ``out[j, k]`` the product of column j of one matrix with column k of a strip of up to `STRIP` columns.

    The strip is spread out in ``tile``, which has a row of `STRIP` zeros for each row, and is left so. The work is one
    row of the tile for each stored value of the first matrix, so that should be the sparser one.
    """
    for k in range(len(strip_starts) - 1):
        for at in range(strip_starts[k], strip_starts[k + 1]):
            tile[np.uintp(strip_rows[at]), k] = strip_values[at]
    for j in range(len(starts) - 1):
        if starts[j] == starts[j + 1]:
            continue
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = singles(0.0)
        for at in range(np.uintp(starts[j]), np.uintp(starts[j + 1])):
            i, value = rows[at], singles(values[at])
            s0 = muladd(value, load(tile, i, 0), s0)
            s1 = muladd(value, load(tile, i, LANES), s1)
            s2 = muladd(value, load(tile, i, 2 * LANES), s2)
            s3 = muladd(value, load(tile, i, 3 * LANES), s3)
            s4 = muladd(value, load(tile, i, 4 * LANES), s4)
            s5 = muladd(value, load(tile, i, 5 * LANES), s5)
            s6 = muladd(value, load(tile, i, 6 * LANES), s6)
            s7 = muladd(value, load(tile, i, 7 * LANES), s7)
        _add(out, j, 0, s0)
        _add(out, j, 1, s1)
        _add(out, j, 2, s2)
        _add(out, j, 3, s3)
        _add(out, j, 4, s4)
        _add(out, j, 5, s5)
        _add(out, j, 6, s6)
        _add(out, j, 7, s7)
    for k in range(len(strip_starts) - 1):
        for at in range(strip_starts[k], strip_starts[k + 1]):
            tile[np.uintp(strip_rows[at]), k] = 0


@kernel
def add_powers(starts: In, rows: In, values: In, bins: In, out: Out) -> None:
    """Add to ``out[j, bin]`` the first four powers of column j's values in the rows of that bin."""
    for j in range(len(starts) - 1):
        for at in range(np.uintp(starts[j]), np.uintp(starts[j + 1])):
            value, sums = np.float64(values[at]), out[j, np.uintp(bins[np.uintp(rows[at])])]
            square = value * value
            sums[0] += value
            sums[1] += square
            sums[2] += square * value
            sums[3] += square * square
