"""Move data between matrices and tiles."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from .compiling import In, Out, StridedIn, StridedOut, helper
from .lanes import LANES, Vector, bits, gather, get_raw, lane, like, load, prefetch, put, store, with_lane
from .networks import BLOCK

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
