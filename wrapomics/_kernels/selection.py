"""Keep each variable's strongest correlations.

A variable's best so far are a row of 64-bit keys in ascending order. A key holds the bits of |r| as float32, then the
neighbour's index reversed, then r's sign. Keys are totally ordered, so the outcome is the same in whatever order the
candidates arrive. They are stored as float64, for which processors have a vector minimum. 0 is an empty place, and
+inf pads the row. ``thresholds[j]`` is the |r| to beat.
"""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, inlined, kernel
from .lanes import LANES, bits, greater, lesser, load, lowest_bit, store
from .tiles import aligned_empty, padded

_LARGEST_INDEX = 2**31 - 1  # the largest int32
_NORMAL = 1 << 52  # added to every key, since a processor may be set to read subnormal numbers as 0
_SHORT_ROW = 256  # up to this length, passing over a whole row costs less than a mispredicted branch
_STRETCH = 64  # correlations that are tested at once, one for each bit of an integer


def new_keys(d: int, size: int) -> np.ndarray:
    """Allocate ``size`` empty places for each of ``d`` variables."""
    keys = aligned_empty((d, padded(size) + LANES // 2), np.float64)
    keys[:] = np.where(np.arange(keys.shape[1]) < size, 0, np.inf)
    return keys


@inlined
def unpack_neighbor(key: float) -> int:
    """Return the neighbour in a key."""
    return int(_LARGEST_INDEX - ((np.float64(key).view(np.int64) >> 1) & _LARGEST_INDEX))


def unpack_neighbors(keys: np.ndarray) -> np.ndarray:
    """Return the neighbours in these keys, with -1 for an empty place."""
    return np.where(keys > 0, _LARGEST_INDEX - (keys.view(np.int64).astype(np.uint32) >> 1).view(np.int32), -1)


def unpack_correlations(keys: np.ndarray) -> np.ndarray:
    """Return the float32 correlations in these keys, with 0 for an empty place."""
    packed = np.maximum(keys.view(np.int64) - _NORMAL, 0)
    return ((packed >> 32).astype(np.uint32) | (packed.astype(np.uint32) << 31)).view(np.float32)


@inlined
def push_candidate(keys: Out, thresholds: Out, j: int, r: float, neighbor: int) -> None:
    """Insert a neighbour in row ``j``, whose weakest then drops out. Each place takes the median of three keys."""
    packed = (np.int64(np.float32(abs(r)).view(np.int32)) << 32) | ((_LARGEST_INDEX - neighbor) << 1) | np.int64(r < 0)
    key = np.int64(packed + _NORMAL).view(np.float64)
    for at in range(0, keys.shape[1] - LANES // 2, LANES):
        if keys.shape[1] > _SHORT_ROW and keys[j, at] > key:
            break
        store(keys, j, at, lesser(greater(load(keys, j, at), key), load(keys, j, at + 1)))
    weakest = max(int(np.float64(keys[j, 0]).view(np.int64)) - _NORMAL, 0)
    thresholds[j, 0] = max(thresholds[j, 0], np.int32(weakest >> 32).view(np.float32))


@kernel
def push_rows(r: In, width: int, rows: In, left: int, keys: Out, thresholds: Out) -> None:
    """Offer ``r[i, j]`` to variable ``rows[i]``, as its correlation with ``left + j``."""
    for i in range(len(rows)):
        row = rows[i]
        for first in range(0, width, _STRETCH):
            hits = 0
            for part in range(0, min(_STRETCH, width - first), LANES):
                hits |= bits(abs(load(r, i, first + part)) >= thresholds[row, 0]) << part
            while hits:
                j = first + lowest_bit(hits)
                hits &= hits - 1
                if j < width and left + j != row:
                    push_candidate(keys, thresholds, row, r[i, j], left + j)


@kernel
def push_columns(r: In, width: int, top: int, left: int, keys: Out, thresholds: Out) -> None:
    """Offer ``r[i, j]`` to variable ``left + j``, as its correlation with ``top + i``."""
    for first in range(0, width, _STRETCH):  # so few rows of keys at a time stay in the cache
        for i in range(len(r)):
            hits = 0
            for part in range(0, min(_STRETCH, width - first), LANES):
                hits |= bits(abs(load(r, i, first + part)) >= load(thresholds, left + first + part, 0)) << part
            while hits:
                j = first + lowest_bit(hits)
                hits &= hits - 1
                if j < width:
                    push_candidate(keys, thresholds, left + j, r[i, j], top + i)


@kernel
def keep_strongest(candidates: In, correlations: In, least: float, neighbors: Out, r: Out) -> None:
    """Fill each row with the strongest candidates from ``least`` up, and then with -1 and NaN. Ties keep their order.

    It sorts by insertion, since the candidates come almost in order.
    """
    k = neighbors.shape[1]
    for j in range(len(candidates)):
        count = 0
        for p in range(candidates.shape[1]):
            value = min(max(correlations[j, p], -1.0), 1.0)
            if candidates[j, p] < 0 or not abs(value) >= least:
                continue
            at = count
            while at > 0 and abs(r[j, at - 1]) < abs(value):
                if at < k:
                    neighbors[j, at], r[j, at] = neighbors[j, at - 1], r[j, at - 1]
                at -= 1
            if at < k:
                neighbors[j, at], r[j, at] = candidates[j, p], value
            count = min(count + 1, k)
        for at in range(count, k):
            neighbors[j, at], r[j, at] = -1, np.nan
