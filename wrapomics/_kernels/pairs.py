"""Kernels of the correlations that are no matrix product: over shared rows, and of distances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, helper, inlined, intp, kernel
from .lanes import LANES, Vector, doubles, get, lane_sum, load, muladd, put, sqrt, store, where
from .tiles import new_tiles, padded, read_tile

# ------------------------------------------------------------------------------
# Sums and ranks of one variable over the rows that another one has.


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


# ------------------------------------------------------------------------------
# Sums over all pairs of samples, for distance correlation. No n x n matrix is formed.


@kernel
def sorted_pair_sums(x: In, y: In, rank_sets: In, tree: Out, out: Out) -> None:
    """Compute Σ |x_i - x_j| |y_i - y_j| over i < j in O(n log n) time, for each row of ``rank_sets``.

    Both vectors are sorted, and sample i has the values ``x[i]`` and ``y[ranks[i]]``. A Fenwick tree over the ranks
    holds the count, Σx, Σy and Σxy of the earlier samples. Those with a lower y add their product of differences, and
    the others subtract it. This follows Huo and Székely (2016).
    """
    n = len(x)
    for trial in range(len(rank_sets)):
        for at in range(n + 1):
            tree[at, 0] = tree[at, 1] = tree[at, 2] = tree[at, 3] = 0.0
        total = all_x = all_y = all_xy = 0.0
        for i in range(n):
            rank = intp(rank_sets[trial, i])
            a = x[i]
            b = y[rank]
            count = low_x = low_y = low_xy = 0.0
            at = rank
            while at > 0:
                node = np.uintp(at)
                count = count + tree[node, 0]
                low_x = low_x + tree[node, 1]
                low_y = low_y + tree[node, 2]
                low_xy = low_xy + tree[node, 3]
                at &= at - 1
            total += (2 * count - i) * a * b - a * (2 * low_y - all_y) - b * (2 * low_x - all_x) + (2 * low_xy - all_xy)
            at = rank + 1
            while at <= n:
                node = np.uintp(at)
                tree[node, 0] += 1.0
                tree[node, 1] += a
                tree[node, 2] += b
                tree[node, 3] += a * b
                at += at & -at
            all_x = all_x + a
            all_y = all_y + b
            all_xy = all_xy + a * b
        out[trial] = total


@inlined
def _distances(points: In, i: int, first: int) -> Vector:
    """Return the distances from sample i to a vector of others. ``points``, of shape (d, padded n), ends in NaN."""
    total = doubles(0.0)
    for j in range(len(points)):
        gap = load(points, j, first) - points[j, i]
        total = muladd(gap, gap, total)
    return where(total == total, sqrt(total), 0.0)


@kernel
def distance_sums(points: In, top: int, out: Out) -> None:
    """Set ``out[i]`` to the sum of the distances from sample ``top + i``."""
    for i in range(len(out)):
        total = doubles(0.0)
        for first in range(0, points.shape[1], LANES):
            total += _distances(points, top + i, first)
        out[i] = lane_sum(total)


@helper
def _pair_sum(X: In, Y: In, top: int, stop: int) -> float:
    """Return Σ |X_i - X_j| |Y_i - Y_j| over ``top`` <= i < ``stop`` and j > i."""
    total = doubles(0.0)
    for i in range(top, stop):
        own = i - i % LANES  # pairs within this vector are met twice
        row = 0.5 * _distances(X, i, own) * _distances(Y, i, own)
        for first in range(own + LANES, X.shape[1], LANES):
            row = muladd(_distances(X, i, first), _distances(Y, i, first), row)
        total += row
    return lane_sum(total)


@kernel
def point_pair_sums(X: In, Y: In, orders: In, top: int, stop: int, shuffled: Out, out: Out) -> None:
    """Set ``out[t]`` to `_pair_sum` with Y's samples in the order ``orders[t]``."""
    for trial in range(len(orders)):
        for j in range(len(Y)):
            for i in range(Y.shape[1]):
                shuffled[j, i] = Y[j, orders[trial, i]] if i < orders.shape[1] else np.nan
        out[trial] = _pair_sum(X, shuffled, top, stop)
