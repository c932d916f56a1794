"""Kernels of the search for each variable's most correlated neighbours."""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, Switch, helper, inlined, intp, kernel
from .ddc import MIN_SHARED_ROWS
from .lanes import (
    LANES,
    Vector,
    bits,
    doubles,
    get_raw,
    greater,
    lane,
    lane_sum,
    lesser,
    load,
    lowest_bit,
    muladd,
    prefetch,
    put,
    singles,
    store,
    where,
)
from .tiles import aligned_empty, gather_tile, padded

# ------------------------------------------------------------------------------
# Keep each variable's strongest correlations.
#
# A variable's best so far are a row of 64-bit keys in ascending order. A key holds the bits of |r| as float32, then the
# neighbour's index reversed, then r's sign. Keys are totally ordered, so the outcome is the same in whatever order the
# candidates arrive. They are stored as float64, for which processors have a vector minimum. 0 is an empty place, and
# +inf pads the row. ``thresholds[j]`` is the |r| to beat.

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


# ------------------------------------------------------------------------------
# Correlations of chosen pairs of variables, for the rounds that improve a neighbour graph.
#
# ``W`` has the shape (d, padded n), with rows that are centred and of length 1. Without gaps it is padded with zeros,
# and a correlation is a dot product. Otherwise gaps and padding are NaN.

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


# ------------------------------------------------------------------------------
# An exact search that serves at once all the folds that leave out a single sample.
#
# Take residuals x and y of a regression, of length 1, and let c = x[f] / √(1 − leverage of f) and g = 1 / √(1 − c²).
# Without sample f, their correlation is (x·y − c_x c_y) g_x g_y. So one product serves every fold.
#
# A variable is a row of 3n numbers: x, and then g and c g for each fold. Each of ``tiles`` holds `LANES` variables.
# To sort few candidates, the tiles are dealt into groups, and each group's largest |r| is kept. If m groups reach a
# bound, then at least m candidates do, and not many more.

_GROUPS_PER_PLACE = 4  # then about a seventh more candidates are sorted than are kept
_BISECTIONS = 14  # the bound is then within 1e-4 of the best one


@helper
def _strongest_by_tile(own: In, minus_c: Out, tiles: In, strongest: Out) -> None:
    """Set ``strongest[t, f]`` to the largest |r| in fold f with the variables of tile t, but for our own factor g."""
    n = len(minus_c)
    for t in range(len(tiles)):
        other, out = tiles[t], strongest[t]
        for first in range(0, LANES, 8):  # eight sums fill the registers
            at = np.uintp(first)
            a = b = c = d = e = f = g = h = singles(0.0)
            for i in range(np.uintp(n)):
                x, y = get_raw(own, i), other[i, at:]
                a, b, c, d = muladd(x, y[0], a), muladd(x, y[1], b), muladd(x, y[2], c), muladd(x, y[3], d)
                e, f, g, h = muladd(x, y[4], e), muladd(x, y[5], f), muladd(x, y[6], g), muladd(x, y[7], h)
            for fold in range(np.uintp(n)):
                x, y, z = get_raw(minus_c, fold), other[np.uintp(n + fold), at:], other[np.uintp(2 * n + fold), at:]
                ab = greater(abs(muladd(x, z[0], a * y[0])), abs(muladd(x, z[1], b * y[1])))
                cd = greater(abs(muladd(x, z[2], c * y[2])), abs(muladd(x, z[3], d * y[3])))
                ef = greater(abs(muladd(x, z[4], e * y[4])), abs(muladd(x, z[5], f * y[5])))
                gh = greater(abs(muladd(x, z[6], g * y[6])), abs(muladd(x, z[7], h * y[7])))
                largest = greater(greater(ab, cd), greater(ef, gh))
                put(out, fold, greater(largest, get_raw(out, fold)) if first else largest)


@helper
def _bound_reached_by(count: int, strongest: Out, fold: int, factor: Vector, least: float, maxima: Out) -> Vector:
    """Return a correlation that ``count`` tiles reach in a fold, and few more; or ``least``, if that is greater."""
    groups = min(len(maxima), len(strongest))
    for first in range(0, len(strongest), groups):
        for group in range(min(groups, len(strongest) - first)):
            largest = get_raw(strongest[first + group], fold) * factor
            put(maxima, group, greater(largest, get_raw(maxima, group)) if first else largest)
    bound, step = singles(least), singles(0.5 * (1.0 - least))
    for _ in range(_BISECTIONS):
        reached = singles(0.0)
        for group in range(groups):
            reached = reached + where(get_raw(maxima, group) >= bound + step, singles(1.0), 0.0)
        bound = where(reached >= count, bound + step, bound)
        step = step * 0.5
    return bound


@kernel
def _search_left_out(
    tiles: In,
    first: int,
    d: int,
    least: float,
    strongest: Out,
    work: Out,
    hits: Out,
    keys: Out,
    floors: Out,
    out: StridedOut,
) -> None:
    """Do the work of `search_left_out`, for a tile of variables at a time, in the scratch arrays that it allocates."""
    n, size = len(out), out.shape[2]
    minus_c, bounds, maxima = work[:n], work[n : 2 * n], work[2 * n :]
    for top in range(0, out.shape[1], LANES):
        own = tiles[(first + top) // LANES]
        for fold in range(n):
            g = get_raw(own, n + fold)
            put(minus_c, fold, where(g > 0.0, -get_raw(own, 2 * n + fold) / g, 0.0))
        _strongest_by_tile(own, minus_c, tiles, strongest)
        for fold in range(n):  # one of those that reach the bound is the variable itself
            put(bounds, fold, _bound_reached_by(size + 1, strongest, fold, get_raw(own, n + fold), least, maxima))
        for row in range(len(keys)):
            for place in range(size):
                keys[row, place] = 0
        for t in range(len(tiles)):
            other = tiles[t]
            count = 0
            for fold in range(n):  # without a branch, which would often be mispredicted
                members = bits(get_raw(strongest[t], fold) * get_raw(own, n + fold) >= get_raw(bounds, fold))
                hits[np.uintp(count)] = fold << LANES | members
                count += members != 0
            for hit in hits[:count]:
                fold, members = hit >> LANES, hit & ((1 << LANES) - 1)
                while members:
                    member = np.uintp(lowest_bit(members))
                    members &= members - 1
                    r = singles(0.0)
                    for i in range(np.uintp(n)):
                        r = muladd(get_raw(other, i), own[i, member], r)
                    r = muladd(get_raw(other, 2 * n + fold), minus_c[fold, member], r * get_raw(other, n + fold))
                    r = abs(r) * own[n + fold, member]
                    found = bits(r >= bounds[fold, member])
                    while found:
                        at = lowest_bit(found)
                        found &= found - 1
                        h = t * LANES + at
                        if h < d and h != first + top + intp(member):
                            push_candidate(keys, floors, fold * LANES + intp(member), lane(r, at), h)
        for fold in range(n):
            for row in range(min(LANES, out.shape[1] - top)):
                for place in range(size):
                    key = keys[fold * LANES + row, size - 1 - place]
                    out[fold, top + row, place] = unpack_neighbor(key) if key > 0 else -1


def search_left_out(tiles: np.ndarray, d: int, first: int, least: float, out: np.ndarray) -> None:
    """Fill ``out[f, j]`` with the strongest neighbours, from ``least`` up, of variable ``first + j`` in fold f.

    ``first`` is a multiple of `LANES`. Places left over hold -1.
    """
    n, size = len(out), out.shape[2]
    strongest = aligned_empty((len(tiles), n, LANES), np.float32)
    work = aligned_empty((2 * n + _GROUPS_PER_PLACE * size, LANES), np.float32)
    selection = new_keys(n * LANES, size), np.zeros((n * LANES, 1), np.float32)
    _search_left_out(tiles, first, d, float(least), strongest, work, np.empty(n + 1, np.intp), *selection, out)


# ------------------------------------------------------------------------------
# Put variables in an order in which those that are strongly correlated lie together.

LINKS = 2  # neighbours that each variable is linked by; with one, a cluster could hold only one mutual pair
_LARGEST_CLUSTER = 256  # variables; with 100 samples they fit in the second-level cache
# The rows of the kernel's scratch array. Each cluster is a tree, and also a linked list that starts at the root.
_PARENT, _SIZE, _NEXT, _LAST = range(4)


@helper
def _root(clusters: Out, j: int) -> int:
    """Return the root of the cluster that holds variable j."""
    while clusters[_PARENT, j] != j:
        j = intp(clusters[_PARENT, j])
    return j


@kernel
def _link(first: In, second: In, clusters: Out, order: Out) -> None:
    """Join the clusters of ``first[p]`` and ``second[p]`` for each p in turn, and list all clusters' members."""
    for p in range(len(first)):
        a, b = _root(clusters, intp(first[p])), _root(clusters, intp(second[p]))
        if clusters[_SIZE, a] < clusters[_SIZE, b]:
            a, b = b, a
        if a != b and clusters[_SIZE, a] + clusters[_SIZE, b] <= _LARGEST_CLUSTER:
            clusters[_PARENT, b] = a
            clusters[_SIZE, a] += clusters[_SIZE, b]
            clusters[_NEXT, clusters[_LAST, a]] = b
            clusters[_LAST, a] = clusters[_LAST, b]
    count = 0
    for root in range(len(order)):
        j = root if clusters[_PARENT, root] == root else -1
        while j >= 0:
            order[count] = j
            count += 1
            j = clusters[_NEXT, j]


def linkage_order(neighbors: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Order the variables by single linkage, with clusters of a limited size.

    Both arrays have a row for each variable, with a few of its neighbours, or -1 for none. The strongest serve best.
    """
    d, width = neighbors.shape
    pairs = np.flatnonzero(neighbors >= 0)
    pairs = pairs[np.argsort(-abs(correlations.ravel()[pairs]), kind="stable")]
    clusters = np.empty((4, d), np.int32)
    clusters[_PARENT] = clusters[_LAST] = np.arange(d)
    clusters[_SIZE] = 1
    clusters[_NEXT] = -1
    order = np.empty(d, np.intp)
    _link(pairs // width, neighbors.ravel()[pairs], clusters, order)
    return order
