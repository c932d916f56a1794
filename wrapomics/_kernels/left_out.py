"""An exact search that serves at once all the folds that leave out a single sample.

Take residuals x and y of a regression, of length 1, and let c = x[f] / √(1 − leverage of f) and g = 1 / √(1 − c²).
Without sample f, their correlation is (x·y − c_x c_y) g_x g_y. So one product serves every fold.

A variable is a row of 3n numbers: x, and then g and c g for each fold. Each of ``tiles`` holds `LANES` variables.
To sort few candidates, the tiles are dealt into groups, and each group's largest |r| is kept. If m groups reach a
bound, then at least m candidates do, and not many more.
"""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, StridedOut, helper, intp, kernel
from .lanes import (
    LANES,
    Vector,
    bits,
    get_raw,
    greater,
    lane,
    lowest_bit,
    muladd,
    put,
    singles,
    where,
)
from .neighbors import new_keys, push_candidate, unpack_neighbor
from .tiles import aligned_empty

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
