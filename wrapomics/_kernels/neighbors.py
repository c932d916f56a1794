"""Kernels of the search for each variable's most correlated neighbours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .._runtime.parallel import parallel_map, spans
from .compiling import In, Out, Switch, helper, inlined, intp, kernel
from .ddc import MIN_SHARED_ROWS
from .lanes import (
    LANES,
    Intrinsic,
    bits,
    doubles,
    greater,
    lane_sum,
    lesser,
    load,
    lowest_bit,
    muladd,
    prefetch,
    store,
    where,
)
from .products import PANEL, UNIT, multiply_rows
from .tiles import aligned_empty, padded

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
_FILLED = 4096  # rows in one thread's task
_STRETCH = 64  # correlations that are tested at once, one for each bit of an integer


def new_keys(d: int, size: int) -> np.ndarray:
    """Allocate ``size`` empty places for each of ``d`` variables."""
    keys = aligned_empty((d, padded(size) + LANES // 2), np.float64)
    empty = np.where(np.arange(keys.shape[1]) < size, 0, np.inf)
    parallel_map(lambda span: np.copyto(keys[span], empty), spans(d, _FILLED))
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
def push_rows(r: In, rows: In, columns: In, keys: Out, thresholds: Out) -> None:
    """Offer ``r[i, j]`` to variable ``rows[i]``, as its correlation with ``columns[j]``."""
    width = len(columns)
    for i in range(len(rows)):
        row = rows[i]
        for first in range(0, width, _STRETCH):
            hits = 0
            for part in range(0, min(_STRETCH, width - first), LANES):
                hits |= bits(abs(load(r, i, first + part)) >= thresholds[row, 0]) << part
            while hits:
                j = first + lowest_bit(hits)
                hits &= hits - 1
                if j < width and columns[j] != row:
                    push_candidate(keys, thresholds, row, r[i, j], columns[j])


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
# Correlations of chosen pairs of variables.
#
# ``W`` has the shape (d, padded n), with rows that are centred and of length 1. Without gaps it is padded with zeros,
# and a correlation is a dot product. Otherwise gaps and padding are NaN.

# A variance below this share of the sum of squares is float32 rounding: the shared rows are all equal.
FLAT_VARIANCE_SHARE = 1e-5


@helper
def _over_shared_rows(W: In, a: int, b: int) -> float:
    """Return Pearson's correlation of variables a and b over the samples that both have, or 0 if it is undefined."""
    count = sx = sy = xx = yy = xy = zero = doubles(0.0)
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
    n = lane_sum(count)
    sum_x = lane_sum(sx)
    sum_y = lane_sum(sy)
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
def _dot(W: In, a: int | np.uintp, b: int | np.uintp) -> float:
    total = doubles(0.0)
    for i in range(0, W.shape[1], LANES):
        total = muladd(load(W, a, i), load(W, b, i), total)
    return lane_sum(total)


@kernel
def pair_correlations(W: In, has_gaps: Switch, variables: In, partners: In, out: Out) -> None:
    """Set ``out[j, p]`` to the correlation of ``variables[j]`` with ``partners[j, p]``, or to 0 where that is -1."""
    for j in range(len(variables)):
        for p in range(partners.shape[1]):
            h = intp(partners[j, p])
            if h < 0:
                out[j, p] = 0.0
            elif has_gaps is None:
                out[j, p] = _dot(W, variables[j], h)
            else:
                out[j, p] = _over_shared_rows(W, variables[j], h)


# ------------------------------------------------------------------------------
# Screen pairs by their products in 16 bits, which `products` describes. ``rows`` are the `rounded_rows` of ``W``.

WHOLE_PANEL = np.uint32(2**PANEL - 1)  # as bits of a list
_TO_CORRELATION = 1 / UNIT**2
_PREFETCHED = 128  # values of a row; the processor fetches the rest by itself
_HITS_AT_ONCE = 32  # while so many gather, their rows come into the cache


@intrinsic
def _exchange(_: Context, locks: types.Type, j: types.Type, value: types.Type) -> Intrinsic:
    """Set ``locks[j]``, and return what it was, in one step that no other thread can come between."""

    def lower(context: BaseContext, builder: IRBuilder, _: Signature, values: Sequence[Value]) -> Value:
        address = builder.gep(context.make_array(locks)(context, builder, values[0]).data, [values[1]])
        return builder.atomic_rmw("xchg", address, values[2], "acq_rel")

    return locks.dtype(locks, types.intp, locks.dtype), lower


def _scratch(rows: np.ndarray, panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Allocate some panels, and a square for the products of two."""
    return aligned_empty((panels, rows.shape[1], PANEL), np.int32), aligned_empty((PANEL, PANEL), np.float32)


@inlined
def _prefetch_row(array: In, row: int | np.uintp, step: int) -> None:
    last = min(array.shape[1], _PREFETCHED) - 1
    for at in range(0, last, step):
        prefetch(array, row, at)
    prefetch(array, row, last)


@helper
def _pack(rows: In, line: In, first: int, panel: Out) -> int:
    """Fill a panel with the variables of the ``line`` from ``first`` on, and with 0 for none. Returns their number."""
    count = 0
    for at in range(PANEL):
        row = line[first + at] if first + at < len(line) else -1
        count += row >= 0
        for i in range(np.uintp(len(panel))):
            panel[i, np.uintp(at)] = rows[np.uintp(row), i] if row >= 0 else 0
    return count


@helper
def _list_variables(is_listed: In, line: In, out: Out) -> int:
    """Write the variables at the places of the ``line`` whose bit is set, then zeros, and return their number."""
    count = 0
    for panel in range(len(is_listed)):
        places = np.int64(is_listed[panel])
        while places:
            out[count] = line[panel * PANEL + lowest_bit(places)]
            count += out[count] >= 0
            places &= places - 1
    for at in range(count, count + 2 * PANEL):
        out[at] = 0
    return count


@helper
def _push_hits(hits: Out, r: Out, count: int, keys: Out, thresholds: Out, groups: In, locks: Out) -> None:
    """Offer ``hits[p, 1]`` to ``hits[p, 0]`` for each p, while holding the lock of that variable's group."""
    held = -1
    for p in range(count):
        j = intp(hits[p, 0])
        if groups[j] != held:
            if held >= 0:
                _exchange(locks, held, 0)
            held = intp(groups[j])
            while _exchange(locks, held, 1):
                pass
        push_candidate(keys, thresholds, j, r[p], intp(hits[p, 1]))
    if held >= 0:
        _exchange(locks, held, 0)


@helper
def _settle_hits(W: In, count: int, hits: Out, r: Out, keys: Out, thresholds: Out, groups: In, locks: Out) -> None:
    """Compute the correlations of the pairs in ``hits[0]``, and offer them forth, and back if ``hits[1]`` says so.

    Each step has a loop of its own with few branches, so that the processor works on several pairs at a time.
    """
    for p in range(count):
        r[0, p] = _dot(W, np.uintp(hits[0, p, 0]), np.uintp(hits[0, p, 1]))
    forth = back = 0
    for p in range(count):
        j, h, value, goes_back = np.uintp(hits[0, p, 0]), np.uintp(hits[0, p, 1]), r[0, p], hits[1, p, 0]
        hits[0, forth, 0], hits[0, forth, 1], r[0, forth] = j, h, value
        hits[1, back, 0], hits[1, back, 1], r[1, back] = h, j, value
        forth += (abs(value) >= thresholds[j, 0]) & (j != h)
        back += (abs(value) >= thresholds[h, 0]) & (goes_back != 0)
    for way in range(2):
        _push_hits(hits[way], r[way], back if way else forth, keys, thresholds, groups, locks)


@inlined
def _passing_vectors(square: Out, limits: Out, first: int, own_limits: Out, out: Out) -> int:
    """List where in the square a vector starts that reaches the limit of a column or of its row. Returns the count."""
    count = 0
    for at in range(0, PANEL, LANES):
        limit = load(limits, first + at, 0)
        for i in range(PANEL):  # without a branch, which would often be mispredicted
            out[np.uintp(count)] = i * PANEL + at
            count += bits(abs(load(square, i, at)) >= lesser(limit, own_limits[i])) != 0
    return count


@kernel
def _screen(
    W: In,
    rows: In,
    keys: Out,
    thresholds: Out,
    starts: In,
    is_tried: In,
    is_listed: In,
    line: In,
    groups: In,
    locks: Out,
    panels: Out,
    square: Out,
    limits: Out,
    own_limits: Out,
    candidates: Out,
    passing: Out,
    hits: Out,
    r: Out,
) -> None:
    """Do the work of `screen`. A hit is a pair, whether it goes back, and its member's place in the group."""
    error = np.float32(math.sqrt(2 * rows.shape[1]) / UNIT)
    for group in range(len(is_tried)):
        first, members = starts[group], line[starts[group] * PANEL :]
        panel_count, size = starts[group + 1] - first, 0
        share = PANEL // max(panel_count, 1) + 1
        for panel in range(panel_count):
            size += _pack(rows, members, panel * PANEL, panels[panel])
        for at in range(panel_count * PANEL):
            limits[at, 0] = thresholds[members[at], 0] - error if at < size else np.inf
        total, count = _list_variables(is_tried[group], line, candidates), 0
        for top in range(0, total, PANEL):
            for i in range(PANEL):
                own_limits[i] = thresholds[np.uintp(candidates[np.uintp(top + i)]), 0] - error
            for panel in range(panel_count):
                # Among many variables, each misses the cache. All at once, the requests would wait for each other.
                for upcoming in candidates[top + PANEL : top + 2 * PANEL][panel * share : (panel + 1) * share]:
                    prefetch(thresholds, np.uintp(upcoming), 0)
                    prefetch(is_listed, np.uintp(groups[np.uintp(upcoming)]), first)
                    _prefetch_row(rows, np.uintp(upcoming), 16)
                multiply_rows(rows, candidates[top:], panels[panel], _TO_CORRELATION, square)
                is_member = (1 << min(PANEL, size - panel * PANEL)) - 1
                for start in passing[: _passing_vectors(square, limits, panel * PANEL, own_limits, passing)]:
                    i, at = start // PANEL, start % PANEL
                    h, strength = np.uintp(candidates[top + i]), abs(load(square, i, at))
                    back = bits(strength >= thresholds[h, 0] - error) << at
                    back &= ~np.int64(is_listed[np.uintp(groups[h]), first + panel])
                    either = (back | bits(strength >= load(limits, panel * PANEL + at, 0)) << at) & is_member
                    if either == 0 or top + i >= total:
                        continue
                    _prefetch_row(W, h, 8)
                    if back:
                        _prefetch_row(keys, h, 8)
                    while either:
                        at = lowest_bit(either)
                        either &= either - 1
                        p, place = np.uintp(count), np.uintp(panel * PANEL + at)
                        hits[0, p, 0], hits[0, p, 1] = members[place], h
                        hits[1, p, 0], hits[2, p, 0] = (back >> at) & 1, place
                        count += 1
                if count >= _HITS_AT_ONCE or top + PANEL >= total:
                    _settle_hits(W, count, hits, r, keys, thresholds, groups, locks)
                    for hit in range(np.uintp(count)):
                        place = np.uintp(hits[2, hit, 0])
                        limits[place, 0] = thresholds[np.uintp(members[place]), 0] - error
                    count = 0


class Lineup(NamedTuple):
    """The variables in a line, group by group in whole panels. A list of variables has a bit for each place."""

    line: np.ndarray  # -1 in an empty place
    starts: np.ndarray  # each group's first panel, and the end
    groups: np.ndarray  # each variable's
    locks: np.ndarray  # a thread holds a group's lock while it changes a member's keys

    @classmethod
    def of(cls, groups: np.ndarray, count: int) -> Lineup:
        """Line up ``count`` groups."""
        sizes = np.bincount(groups, minlength=count)
        starts = np.append(0, np.cumsum(-(-sizes // PANEL)))
        line = np.full(starts[-1] * PANEL, -1, np.int32)
        places = np.arange(len(groups)) + np.repeat(starts[:-1] * PANEL - (np.cumsum(sizes) - sizes), sizes)
        line[places] = np.argsort(groups, kind="stable")
        return cls(line, starts, groups.astype(np.int32), np.zeros(count, np.uint8))

    def list_own_members(self, lists: np.ndarray) -> None:
        """Add each group's members to its row of ``lists``."""
        panels = np.arange(self.starts[-1])
        lists[..., np.searchsorted(self.starts, panels, "right") - 1, panels] = WHOLE_PANEL

    def variables(self, is_listed: np.ndarray) -> np.ndarray:
        """Return the variables in a list."""
        found = self.line[np.unpackbits(is_listed.astype("<u4").view(np.uint8), bitorder="little").view(bool)]
        return found[found >= 0].astype(np.intp)


def screen(
    W: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    thresholds: np.ndarray,
    lineup: Lineup,
    span: slice,
    is_tried: np.ndarray,
    is_listed: np.ndarray,
) -> None:
    """Offer to the members of each group in ``span`` the variables in its list of ``is_tried``.

    A member is offered to such a variable too, unless it is in the list of that one's group in ``is_listed``, and so
    gets there anyway. A correlation is computed from ``W`` if its approximation, with the largest possible error,
    reaches a threshold. So the screen loses no neighbour.
    """
    line, starts, groups, locks = lineup
    starts = starts[span.start : span.stop + 1]
    panels, square = _scratch(rows, np.diff(starts).max())
    limits = np.empty((len(panels) * PANEL, 1), np.float32), np.empty(PANEL, np.float32)
    lists = np.empty(len(line) + 2 * PANEL, np.int32), np.empty(PANEL**2, np.int32)
    room = _HITS_AT_ONCE + PANEL**2
    scratch = panels, square, *limits, *lists, np.empty((3, room, 2), np.int32), np.empty((2, room), np.float32)
    _screen(W, rows, keys, thresholds, starts, is_tried, is_listed, line, groups, locks, *scratch)


@kernel
def _against_axes(
    rows: In, members: In, axes: In, numbers: In, cuts: In, panels: Out, square: Out, peaks: Out, reached: Out
) -> None:
    for panel in range(peaks.shape[1] // PANEL):
        _pack(rows, members, panel * PANEL, panels[0])
        for top in range(0, len(axes), PANEL):
            multiply_rows(axes, numbers[top:], panels[0], _TO_CORRELATION, square)
            for level in range(len(cuts)):
                for i in range(min(PANEL, len(axes) - top)):
                    hits = 0
                    for at in range(0, PANEL, LANES):
                        hits |= bits(abs(load(square, i, at)) >= cuts[level, top + i]) << at
                    reached[level, top + i, panel] = hits
            for at in range(0, 0 if len(cuts) else PANEL, LANES):
                peak, nearest = load(peaks, 0, panel * PANEL + at), load(peaks, 1, panel * PANEL + at)
                for i in range(PANEL):
                    size = abs(load(square, i, at))
                    nearest, peak = where(size > peak, np.float32(top + i), nearest), greater(size, peak)
                store(peaks, 0, panel * PANEL + at, peak)
                store(peaks, 1, panel * PANEL + at, nearest)


def against_axes(rows: np.ndarray, members: np.ndarray, axes: np.ndarray, cuts: np.ndarray | None = None) -> np.ndarray:
    """Return for each of the ``members`` among the ``rows`` the first of the ``axes`` of largest |r|.

    With ``cuts``, of shape (levels, axes), return instead for each cut a bit for each member whose |r| reaches it, in
    uint32 of shape (levels, axes, panels). The ``members`` may be a part of a `Lineup`'s line.
    """
    levels = np.empty((0, len(axes)), np.float32) if cuts is None else cuts
    count = -(-len(members) // PANEL)
    numbers = np.minimum(np.arange(len(axes) + PANEL), len(axes) - 1).astype(np.int32)
    peaks, reached = np.zeros((2, count * PANEL), np.float32), np.empty((*levels.shape, count), np.uint32)
    _against_axes(rows, members.astype(np.int32), axes, numbers, levels, *_scratch(rows), peaks, reached)
    return peaks[1, : len(members)].astype(np.int32) if cuts is None else reached
