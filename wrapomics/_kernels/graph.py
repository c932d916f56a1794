"""Correlations of chosen pairs of variables, for the rounds that improve a neighbour graph.

``W`` has the shape (d, padded n), with rows that are centred and of length 1. If it is ``complete`` it is padded with
zeros, and a correlation is a dot product. Otherwise gaps and padding are NaN.
"""

from __future__ import annotations

import math

import numpy as np

from .bivariate import MIN_SHARED_ROWS
from .compiling import In, Out, StridedIn, StridedOut, helper, inlined, intp, kernel
from .lanes import LANES, Vector, doubles, lane_sum, load, muladd, prefetch, singles, where
from .selection import pack_key, push_candidate, unpack_neighbor

# A variance below this share of the sum of squares is float32 rounding: the shared rows are all equal.
FLAT_VARIANCE_SHARE = 1e-5
_PREFETCH_DISTANCE = 12  # candidates; among many variables, each is a miss of the cache


@helper
def _over_shared_rows(W: In, a: int, b: int, zero: Vector) -> float:
    """Return Pearson's correlation of variables a and b over the samples that both have, or 0 if it is undefined."""
    count = sx = sy = xx = yy = xy = zero
    for i in range(0, W.shape[1], LANES):
        x = load(W, a, i)
        y = load(W, b, i)
        both = (x == x) & (y == y)
        x = where(both, x, zero)
        y = where(both, y, zero)
        count = where(both, count + 1.0, count)
        sx = sx + x
        sy = sy + y
        xx = muladd(x, x, xx)
        yy = muladd(y, y, yy)
        xy = muladd(x, y, xy)
    n = np.float64(lane_sum(count))
    sum_x = np.float64(lane_sum(sx))
    sum_y = np.float64(lane_sum(sy))
    square_x = lane_sum(xx)
    square_y = lane_sum(yy)
    scatter_x = square_x - sum_x * sum_x / n
    scatter_y = square_y - sum_y * sum_y / n
    if (
        n < MIN_SHARED_ROWS
        or scatter_x <= FLAT_VARIANCE_SHARE * square_x
        or scatter_y <= FLAT_VARIANCE_SHARE * square_y
    ):
        return 0.0
    return (lane_sum(xy) - sum_x * sum_y / n) / math.sqrt(scatter_x * scatter_y)


@inlined
def _correlation(W: In, complete: bool, a: int, b: int, zero: Vector) -> float:
    """Return the correlation of variables a and b, summed in the precision of the vector ``zero``."""
    if not complete:
        return _over_shared_rows(W, a, b, zero)
    total = zero
    for i in range(0, W.shape[1], LANES):
        total = muladd(load(W, a, i), load(W, b, i), total)
    return lane_sum(total)


@kernel
def pair_correlations(W: In, complete: bool, variables: In, partners: In, out: Out) -> None:
    """Set ``out[j, p]`` to the correlation of ``variables[j]`` with ``partners[j, p]``, or to 0 where that is -1."""
    for j in range(len(variables)):
        for p in range(partners.shape[1]):
            h = intp(partners[j, p])
            out[j, p] = _correlation(W, complete, variables[j], h, doubles(0.0)) if h >= 0 else 0.0


@inlined
def _four_dots(W: In, j: int, others: Out, at: int, ahead: int, r: Out) -> None:
    """Set ``r[at:at + 4]`` to the dot products of variable j with ``others[at:at + 4]``.

    Four are taken at once so that their loads and sums overlap, and the four from ``ahead`` are prefetched.
    """
    h0 = np.uintp(others[at])
    h1 = np.uintp(others[at + 1])
    h2 = np.uintp(others[at + 2])
    h3 = np.uintp(others[at + 3])
    a = b = c = d = singles(0.0)
    for i in range(0, W.shape[1], LANES):
        for later in range(ahead, ahead + 4):
            prefetch(W, np.uintp(others[np.uintp(later)]), i)
        x = load(W, j, i)
        a = muladd(x, load(W, h0, i), a)
        b = muladd(x, load(W, h1, i), b)
        c = muladd(x, load(W, h2, i), c)
        d = muladd(x, load(W, h3, i), d)
    r[at] = lane_sum(a)
    r[at + 1] = lane_sum(b)
    r[at + 2] = lane_sum(c)
    r[at + 3] = lane_sum(d)


@kernel
def try_candidates(
    W: In,
    complete: bool,
    variables: In,
    sources: In,
    lists: In,
    seen: Out,
    candidates: Out,
    r: Out,
    heaps: Out,
    thresholds: Out,
) -> None:
    """Offer ``variables[v]`` every variable in the rows ``sources[v]`` of ``lists``.

    ``seen`` is False for each variable, and is left so. ``candidates`` and ``r`` have room for one
    variable's candidates and its heap, and four more.
    """
    for v in range(len(variables)):
        j = variables[v]
        candidates[0] = j
        seen[j] = True
        known = 1
        for key in heaps[j]:
            if key > 0:
                candidates[known] = unpack_neighbor(key)
                seen[unpack_neighbor(key)] = True
                known = known + 1
        count = known
        for source in sources[v]:
            for h in lists[source]:  # without a branch, which would be mispredicted half the time
                candidates[np.uintp(count)] = h
                count += not seen[np.uintp(h)]
                seen[np.uintp(h)] = True
        for at in range(count, count + 3):
            candidates[at] = j
        if complete:
            for at in range(known, count, 4):
                _four_dots(W, j, candidates, at, min(at + _PREFETCH_DISTANCE, count - 1), r)
        else:
            for at in range(known, count):
                r[at] = _over_shared_rows(W, j, intp(candidates[at]), singles(0.0))
        for at in range(count):
            seen[np.uintp(candidates[at])] = False
            if at >= known and abs(r[at]) >= thresholds[j, 0]:
                push_candidate(heaps, thresholds, j, pack_key(r[at], intp(candidates[at])))


@kernel
def reverse_lists(neighbors: StridedIn, order: In, filled: Out, out: StridedOut) -> None:
    """List for each variable those that have it as a neighbour, taken in ``order`` until it is full."""
    for j in order:
        for p in range(neighbors.shape[1]):
            h = np.uintp(neighbors[j, p])
            if filled[h] < out.shape[1]:
                out[h, filled[h]] = j
                filled[h] += 1
