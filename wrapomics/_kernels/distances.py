"""Sums over all pairs of samples, for distance correlation. No n x n matrix is formed."""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, helper, inlined, intp, kernel
from .lanes import LANES, Vector, doubles, lane_sum, load, muladd, sqrt, where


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
