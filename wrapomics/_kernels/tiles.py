"""Move data between matrices and tiles."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from .compiling import In, Out, StridedIn, StridedOut, helper
from .lanes import LANES, Vector, get_raw, lane, load, put, store, with_lane

_CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Allocate an array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def new_tiles(count: int, n: int, dtype: DTypeLike) -> np.ndarray:
    """Allocate ``count`` tiles of ``n`` rows as scratch space. Each has one more row, for the sort's sentinel."""
    return aligned_empty((count, n + 1, LANES), dtype)


def padded(n: int) -> int:
    """Round up to whole vectors."""
    return -(-n // LANES) * LANES


@helper
def read_tile(X: StridedIn, top: int, n: int, left: int, tile: Out) -> None:
    """Copy ``X[top:top + n, left:left + 16]`` into a tile, with NaN past the last column."""
    width = X.shape[1] - left
    if width >= LANES and X.strides[1] == X.itemsize:
        for i in range(n):
            put(tile, i, load(X, top + i, left))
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
    """Copy a tile to ``X[top:top + n, left:left + 16]``, as far as X has columns."""
    width = min(X.shape[1] - left, LANES)
    if width == LANES and X.strides[1] == X.itemsize:
        for i in range(n):
            store(X, top + i, left, get_raw(tile, i))
    else:
        for at in range(width):
            for i in range(n):
                X[np.uintp(top + i), np.uintp(left + at)] = tile[i, at]


@helper
def gather_tile(variables: In, chosen: In, first: int, stop: int, n: int, tile: Out) -> None:
    """Fill a tile with the rows ``chosen[first:stop]`` of a variables x samples array.

    Spare lanes repeat the last one.
    """
    for top in range(0, n, 256):
        for at in range(LANES):
            source = variables[chosen[min(first + at, stop - 1)]]
            for i in range(top, min(top + 256, n)):
                tile[np.uintp(i), at] = source[np.uintp(i)]


@helper
def pick(tile: Out, rows: Vector) -> Vector:
    """Return, from each lane, the value in that lane's own row. Fractions round down, and negatives to 0."""
    values = rows
    for at in range(LANES):
        values = with_lane(values, at, tile[max(int(lane(rows, at)), 0), at])
    return values
