"""Keep each variable's strongest correlations.

A variable's best so far form a min-heap of 64-bit keys: the bits of |r| as float32, then the
neighbour's index reversed, then r's sign. Keys are totally ordered, so the outcome is the same in
whatever order the candidates arrive. 0 is an empty place. ``thresholds[j]`` is the |r| to beat.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .compiling import In, Out, helper, inlined, kernel
from .lanes import LANES, bits, load, lowest_bit

_LAST = 2**31 - 1


@inlined
def pack_key(r: float, neighbor: int) -> Any:
    """Pack a float32 correlation and a neighbour."""
    return (np.int64(np.float32(abs(r)).view(np.int32)) << 32) | ((_LAST - neighbor) << 1) | np.int64(r < 0)


@inlined
def unpack_neighbor(key: int) -> int:
    """Return the neighbour in a key."""
    return _LAST - ((key >> 1) & _LAST)


def unpack_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the neighbours in these keys, with -1 for an empty place, and their correlations."""
    neighbors = np.where(keys > 0, _LAST - ((keys >> 1) & _LAST), -1).astype(np.int32)
    signed = ((keys >> 32) | ((keys & 1) << 31)).astype(np.uint32)
    return neighbors, signed.view(np.float32)


@helper
def push_candidate(heaps: Out, thresholds: Out, j: int, key: int) -> None:
    """Put ``key`` in place of the weakest in heap ``j``, if it is stronger."""
    heap = heaps[j]
    if key <= heap[0]:
        return
    one = np.uintp(1)
    last = np.uintp(len(heap) - 1)
    at = np.uintp(0)
    child = one
    while child <= last:
        other = min(child + one, last)
        child = other if heap[other] < heap[child] else child
        if heap[child] >= key:
            break
        heap[at] = heap[child]
        at = child
        child = child + child + one
    heap[at] = key
    thresholds[j, 0] = max(thresholds[j, 0], np.int32(heap[0] >> 32).view(np.float32))


@kernel
def push_rows(r: In, width: int, top: int, left: int, heaps: Out, thresholds: Out) -> None:
    """Offer ``r[i, j]`` to variable ``top + i``, as its correlation with ``left + j``."""
    for i in range(len(r)):
        for first in range(0, width, LANES):
            hits = bits(abs(load(r, i, first)) >= thresholds[top + i, 0])
            while hits:
                j = first + lowest_bit(hits)
                hits &= hits - 1
                if j < width and left + j != top + i:
                    push_candidate(heaps, thresholds, top + i, pack_key(r[i, j], left + j))


@kernel
def push_columns(r: In, width: int, top: int, left: int, heaps: Out, thresholds: Out) -> None:
    """Offer ``r[i, j]`` to variable ``left + j``, as its correlation with ``top + i``."""
    for first in range(0, width, 4 * LANES):  # so few heaps at a time stay in the cache
        for i in range(len(r)):
            for part in range(first, min(first + 4 * LANES, width), LANES):
                hits = bits(abs(load(r, i, part)) >= load(thresholds, left + part, 0))
                while hits:
                    j = part + lowest_bit(hits)
                    hits &= hits - 1
                    if j < width:
                        push_candidate(heaps, thresholds, left + j, pack_key(r[i, j], top + i))
