"""Sum each variable over the rows that another one has, in time proportional to the other's gaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, intp, kernel
from .lanes import LANES, doubles, get, muladd, put, store, where
from .tiles import new_tiles, padded, read_tile


class RowLists(NamedTuple):
    """For each variable, its observed rows or its gaps, whichever are fewer."""

    rows: np.ndarray
    ends: np.ndarray  # of each variable's part of ``rows``
    are_gaps: np.ndarray

    @classmethod
    def of(cls, is_gap: np.ndarray) -> RowLists:
        """List the rows, given which values of a block of shape (n, d) are missing."""
        n = len(is_gap)
        n_gaps = np.count_nonzero(is_gap, axis=0)
        are_gaps = 2 * n_gaps <= n
        rows = np.flatnonzero((is_gap == are_gaps).T) % max(n, 1)
        return cls(rows, np.cumsum(np.minimum(n_gaps, n - n_gaps)), are_gaps)


@kernel
def _observed_sums(
    X: StridedIn, rows: In, ends: In, are_gaps: In, tiles: Out, sums: StridedOut, squares: StridedOut
) -> None:
    x = tiles[0]
    for left in range(0, X.shape[1], LANES):
        read_tile(X, intp(0), X.shape[0], left, x)
        whole = whole_square = doubles(0.0)
        for i in range(X.shape[0]):
            value = where(get(x, i) == get(x, i), get(x, i), 0.0)
            put(x, i, value)
            whole += value
            whole_square = muladd(value, value, whole_square)
        start = 0
        for k in range(len(ends)):
            total = square = doubles(0.0)
            for at in range(start, ends[k]):
                value = get(x, rows[np.uintp(at)])
                total += value
                square = muladd(value, value, square)
            store(sums, k, left, whole - total if are_gaps[k] else total)
            store(squares, k, left, whole_square - square if are_gaps[k] else square)
            start = ends[k]


def observed_sums(X: np.ndarray, others: RowLists) -> np.ndarray:
    """Return Σx and Σx² of each column of X over the observed rows of each other variable, of shape (2, others, d)."""
    out = np.empty((2, len(others.ends), padded(X.shape[1])))
    _observed_sums(X, *others, new_tiles(1, len(X), X.dtype), *out)
    return out[:, :, : X.shape[1]]
