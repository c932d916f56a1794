"""Sums and ranks of one variable over the rows that another one has."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, helper, intp, kernel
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
    """Return Σx and Σx² of each column of X over the observed rows of each other variable, of shape (2, others, d).

    The time is proportional to the others' gaps, which are subtracted from the sums of all rows.
    """
    out = np.empty((2, len(others.ends), padded(X.shape[1])), X.dtype)
    _observed_sums(X, *others, new_tiles(1, len(X), X.dtype), *out)
    return out[:, :, : X.shape[1]]


class Ranking(NamedTuple):
    """Arrays of shape (d, n): each variable's rows by value with the gaps last, and where each row's ties lie there."""

    order: np.ndarray
    first: np.ndarray
    past: np.ndarray  # 0 for a gap

    @classmethod
    def of(cls, variables: np.ndarray) -> Ranking:
        """Rank the rows of an array whose gaps are NaN."""
        order = np.argsort(variables, axis=1)
        ordered = np.take_along_axis(variables, order, axis=1)
        first, past = (
            np.array([np.searchsorted(*each, side) for each in zip(ordered, variables, strict=True)], np.uint32)
            for side in ("left", "right")
        )
        return cls(order.astype(np.uint32), first, past * ~np.isnan(variables))


@helper
def _count_shared(order: In, own_past: In, other_past: In, counts: Out) -> None:
    """Set ``counts[t]`` to the number of shared rows among a variable's t lowest."""
    counts[0] = count = 0
    for t in range(len(order)):
        count += (own_past[order[t]] > 0) & (other_past[order[t]] > 0)
        counts[t + 1] = count


@kernel
def _spearman(
    x_order: In, x_first: In, x_past: In, y_order: In, y_first: In, y_past: In, pairs: In, counts: Out, out: Out
) -> None:
    for pair in range(len(out)):
        j, k = pairs[0, pair], pairs[1, pair]
        _count_shared(x_order[j], x_past[j], y_past[k], counts[0])
        _count_shared(y_order[k], y_past[k], x_past[j], counts[1])
        n = counts[0, -1]
        aa = bb = ab = 0.0
        for i in range(x_order.shape[1]):
            is_shared = (x_past[j, i] > 0) & (y_past[k, i] > 0)
            a = float(is_shared * (counts[0, x_first[j, i]] + counts[0, x_past[j, i]] - n))  # twice the centred rank
            b = float(is_shared * (counts[1, y_first[k, i]] + counts[1, y_past[k, i]] - n))
            aa, bb, ab = aa + a * a, bb + b * b, ab + a * b
        out[pair] = ab / np.sqrt(aa * bb)


def shared_spearman(x: Ranking, y: Ranking, pairs: np.ndarray) -> np.ndarray:
    """Return Spearman's correlation over the shared rows, for ``pairs`` of shape (2, m). It sorts nothing again."""
    out = np.empty(pairs.shape[1])
    _spearman(*x, *y, pairs, np.empty((2, x.order.shape[1] + 1), np.intp), out)
    return out
