"""Correlations of chosen pairs of variables, for the rounds that improve a neighbour graph.

``W`` has the shape (d, padded n), with rows that are centred and of length 1. Without gaps it is padded with zeros,
and a correlation is a dot product. Otherwise gaps and padding are NaN.
"""

from __future__ import annotations

import math

import numpy as np

from .bivariate import MIN_SHARED_ROWS
from .compiling import In, Out, StridedIn, StridedOut, Switch, helper, inlined, intp, kernel
from .lanes import (
    LANES,
    Vector,
    bits,
    doubles,
    get_raw,
    lane_sum,
    load,
    lowest_bit,
    muladd,
    prefetch,
    put,
    singles,
    where,
)
from .selection import push_candidate, unpack_neighbor
from .tiles import gather_tile

# A variance below this share of the sum of squares is float32 rounding: the shared rows are all equal.
FLAT_VARIANCE_SHARE = 1e-5
GROUP_SIZE = 16
_LISTED = 1 << GROUP_SIZE
_PREFETCHED = 128  # values of a candidate; the processor fetches the rest by itself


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


@kernel
def pair_correlations(W: In, has_gaps: Switch, variables: In, partners: In, out: Out) -> None:
    """Set ``out[j, p]`` to the correlation of ``variables[j]`` with ``partners[j, p]``, or to 0 where that is -1."""
    for j in range(len(variables)):
        for p in range(partners.shape[1]):
            h = intp(partners[j, p])
            if h < 0:
                out[j, p] = 0.0
            elif has_gaps is None:
                total = doubles(0.0)
                for i in range(0, W.shape[1], LANES):
                    total = muladd(load(W, variables[j], i), load(W, h, i), total)
                out[j, p] = lane_sum(total)
            else:
                out[j, p] = _over_shared_rows(W, variables[j], h, doubles(0.0))


@inlined
def _eight_dots(tile: Out, W: In, candidates: Out, at: int, dots: Out) -> None:
    """Set row c of ``dots`` to the products of the tile's variables with ``candidates[at + c]``, for c up to 8."""
    w0, w1, w2, w3 = W[candidates[at]], W[candidates[at + 1]], W[candidates[at + 2]], W[candidates[at + 3]]
    w4, w5, w6, w7 = W[candidates[at + 4]], W[candidates[at + 5]], W[candidates[at + 6]], W[candidates[at + 7]]
    a = b = c = d = e = f = g = h = singles(0.0)
    for i in range(np.uintp(W.shape[1])):
        x = get_raw(tile, i)
        a, b, c, d = muladd(x, w0[i], a), muladd(x, w1[i], b), muladd(x, w2[i], c), muladd(x, w3[i], d)
        e, f, g, h = muladd(x, w4[i], e), muladd(x, w5[i], f), muladd(x, w6[i], g), muladd(x, w7[i], h)
    for row, total in ((0, a), (1, b), (2, c), (3, d)):
        put(dots, row, total)
    for row, total in ((4, e), (5, f), (6, g), (7, h)):
        put(dots, row, total)


@helper
def _collect_candidates(own_lists: In, lists: In, places: In, marks: Out, candidates: Out) -> int:
    """List once each the variables in a group's own lists, and in the lists of some variables there.

    The members take turns to supply a source, each from the next of the ``places`` in its list. Returns the count.
    """
    count = 0
    for turn in range(len(own_lists) + len(places)):
        source = own_lists[turn % len(own_lists)]
        if turn >= len(own_lists):
            source = lists[source, places[turn - len(own_lists)]]
        elif turn and source == own_lists[turn - 1]:
            continue
        for h in lists[source]:  # without a branch, which would be mispredicted half the time
            candidates[np.uintp(count)] = h
            count += marks[np.uintp(h)] == 0
            marks[np.uintp(h)] = _LISTED
    return count


@helper
def _mark_known(group: In, keys: Out, marks: Out) -> None:
    """Set bit m in the marks of the listed variables that member m has already, itself among them."""
    for m in range(len(group)):
        marks[group[m]] |= (1 << m) * (marks[group[m]] != 0)
        for key in keys[group[m]]:
            h = np.uintp(unpack_neighbor(key) if 0 < key < np.inf else group[m])
            marks[h] |= (1 << m) * (marks[h] != 0)


@kernel
def try_candidates(
    W: In,
    has_gaps: Switch,
    members: In,
    own_lists: In,
    size: int,
    lists: In,
    places: In,
    marks: Out,
    candidates: Out,
    chosen: Out,
    tiles: Out,
    keys: Out,
    thresholds: Out,
    least: float,
    gains: Out,
) -> None:
    """Cut the ``members`` into groups of ``size``, at most `GROUP_SIZE`, and offer each all its group's candidates.

    ``own_lists`` names each member's row of ``lists``.
    ``gains`` counts, for each variable, the candidates that it accepts with a correlation of at least ``least``.

    ``marks`` is 0 for each variable, and is left so. Meanwhile, bit m says that member m has that variable already.
    ``candidates`` has room for those of one group, and sixteen more. ``tiles`` holds a group, and two tiles more.
    """
    dots = tiles[-1]
    limits = tiles[-2]
    for g in range(0, len(members), size):
        group = members[g : g + size]
        parts = (len(group) + LANES - 1) // LANES
        count = _collect_candidates(own_lists[g : g + size], lists, places, marks, candidates)
        candidates[count : count + 16] = group[0]
        _mark_known(group, keys, marks)
        for m in range(parts * LANES):
            chosen[m] = group[min(m, len(group) - 1)]
            limits[m // LANES, m % LANES] = thresholds[chosen[m], 0] if m < len(group) else np.nan
        if has_gaps is None:
            for part in range(parts):
                gather_tile(W, chosen[part * LANES :], tiles[part])
        for start in range(0, count, 8):
            for c in range(start + 8, start + 16):  # among many variables, each is a miss of the cache
                for i in range(0, min(W.shape[1], _PREFETCHED), 16):
                    prefetch(W, candidates[c], i)
            for part in range(parts):
                first = part * LANES
                if has_gaps is None:
                    _eight_dots(tiles[part], W, candidates, start, dots)
                for c in range(min(8, count - start)):
                    h = intp(candidates[start + c])
                    if has_gaps is not None:
                        for at in range(min(LANES, len(group) - first)):
                            dots[c, at] = _over_shared_rows(W, chosen[first + at], h, singles(0.0))
                    hits = bits(abs(get_raw(dots, c)) >= get_raw(limits, part)) & ~(marks[h] >> first)
                    while hits:
                        at = lowest_bit(hits)
                        hits &= hits - 1
                        j = chosen[first + at]
                        push_candidate(keys, thresholds, j, dots[c, at], h)
                        limits[part, at] = thresholds[j, 0]
                        gains[j] += abs(dots[c, at]) >= least
        for h in candidates[:count]:
            marks[np.uintp(h)] = 0


@kernel
def reverse_lists(neighbors: StridedIn, order: In, filled: Out, out: StridedOut) -> None:
    """List for each variable those that have it as a neighbour, taken in ``order`` until it is full."""
    for j in order:
        for p in range(neighbors.shape[1]):
            h = np.uintp(neighbors[j, p])
            if filled[h] < out.shape[1]:
                out[h, filled[h]] = j
                filled[h] += 1
