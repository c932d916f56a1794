"""Cut all pairs of variables into blocks, and test those on threads or on a cluster.

Most pairs have no gaps and no ties. Their p-value follows from r, which is the product of two columns, so
`_kernels.products` can count them. The others are tested as `wrapomics.corr` does it, a tile at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, pairwise, product
from typing import NamedTuple, TypeVar

import numpy as np

from .._correlation.estimating import PairOptions, correlate, estimate
from .._correlation.matrices import tile_pairs
from .._correlation.pvalues import interpolated_t_test, t_test, take_t_test
from .._correlation.sides import Side
from .._kernels.ddc import MIN_SHARED_ROWS
from .._kernels.products import ALL_BINS, BINS, PANEL, Rounded, count_products, exact_products, find_products, rounded
from .._matrix import as_matrix
from .._matrix.lazy import Graph, Key
from .._runtime.parallel import parallel_map, parallel_stream, serial_blas, spans
from .._scaling.transformed import need_ranks
from .._types import Values
from .selecting import Block, ExactBlock, Pairs, Scale, Survey

_Result = TypeVar("_Result")

# With more rows, rounding moves r by more than a thirtieth of its standard error, and BLAS is faster.
MOST_ROUNDED_ROWS = 2000
_TILE = 1024  # variables; the matrices of so many pairs take 8 MB each
_GROUPS = 8  # into which a table is cut, so that threads finish together
_PILOT_STEP, _PILOT_PANELS = 12, (32, 256)  # every so many panels, within these bounds, which costs 1% of a pass
_TOP_MARGIN = 2.5  # for the error in the share of the best pairs, which a few variables hold
_MARGIN, _SPARE_BINS = 1.08, 6  # for the error in the share that passes, and for rounding; twice what five cohorts need
_NOTES_PER_KEPT, _MOST_NOTED_SHARE = 16, 0.08  # so notes take at most 400 MB; cohorts need a share of 0.03
_GROUP_SIZES = (256, 16384)  # variables. The counts of a block must fit in 32 bits


class Cut(NamedTuple):
    """Some variables of one `Shape`: their table, their positions there, and the forms that their pairs need."""

    side: Side
    positions: np.ndarray
    is_rounded: bool
    is_ranked: bool

    def variables(self) -> Side:
        """Return the variables, without a copy if they lie side by side."""
        first, last = self.positions[[0, -1]].tolist()
        return self.side.columns(slice(first, last + 1) if last - first < len(self.positions) else self.positions)


class Group(NamedTuple):
    """The variables of a `Cut`, in the forms that their pairs need."""

    positions: np.ndarray
    side: Side
    rounded: Rounded | None
    ranked: Side | None

    @classmethod
    def of(cls, cut: Cut, side: Side) -> Group:
        """Prepare the variables, which are all of ``side``."""
        ranked = side.ranked(np.arange(len(cut.positions))) if cut.is_ranked else None
        return cls(cut.positions, side, rounded(side.data.unit_length_columns()) if cut.is_rounded else None, ranked)


def _size(a: Group, b: Group) -> int:
    return math.comb(len(a.positions), 2) if a is b else len(a.positions) * len(b.positions)


def places_of(first: np.ndarray, second: np.ndarray, is_one_table: bool) -> np.ndarray:
    """Stack the positions of pairs. In one table, the earlier variable comes first."""
    return np.array([np.minimum(first, second), np.maximum(first, second)] if is_one_table else [first, second])


class _RoundedBlock(NamedTuple):
    """The pairs of two groups of plain variables."""

    a: Group
    b: Group
    is_one_table: bool
    is_likely: np.ndarray  # whether each bin is likely to be collected

    def _operands(self) -> tuple[Rounded, Rounded | None]:
        assert self.a.rounded
        return self.a.rounded, None if self.a is self.b else self.b.rounded

    def survey(self, scale: Scale, limit: float, share: float) -> Survey:
        (left, right), size = self._operands(), _size(self.a, self.b)
        room = int(size * min(_NOTES_PER_KEPT * share, _MOST_NOTED_SHARE) * self.is_likely.any())
        counted = count_products(left, right, self.is_likely, room)
        counts = np.append(size - counted.counts[1:].sum(), counted.counts[1:]).astype(np.uint32)
        error = 1.01 * (left.error + (right or left).error)  # the factor covers the product of both errors
        return Survey(counts, math.ceil(error * BINS), counted)

    def collect(self, scale: Scale, survey: Survey, is_wanted: np.ndarray) -> Pairs:
        left, right = self._operands()
        found = find_products(left, right, survey.hints, is_wanted)
        r = exact_products(left.rows, (right or left).rows, found).clip(-1, 1)
        n, used_df = self.a.side.matrix.shape[0], self.a.side.used_df
        return Pairs(
            places_of(self.a.positions[found[0]], self.b.positions[found[1]], self.is_one_table),
            interpolated_t_test(r, float(n - used_df)),
            (abs(r) * BINS).astype(np.int16),
            np.array([r, np.full(len(r), n)]),
        )


def pairs_below(limit: float, scale: Scale, p: np.ndarray, *values: np.ndarray) -> tuple[int, Pairs]:
    """Count the p-values of a matrix that are not NaN, and list those up to ``limit``, by row and column."""
    at = np.nonzero(p <= limit)
    own = np.array([np.broadcast_to(each, p.shape)[at] for each in values], np.float64)
    found = Pairs(np.array(at, np.int32), p[at], scale.bins(p[at], own[0]), own)
    return p.size - int(np.count_nonzero(np.isnan(p))), found


@dataclass
class _TiledBlock(ExactBlock):
    """The pairs of any two groups."""

    a: Group
    b: Group
    is_one_table: bool
    options: PairOptions

    def __post_init__(self) -> None:
        self.size = _size(self.a, self.b)

    def tiles(self, scale: Scale, limit: float) -> Iterator[tuple[int, Pairs]]:
        a, b, options = self.a, self.b, replace(self.options, pvalues=True, counts=True, exact_below=limit)
        x, y, test = a.side, b.side, correlate
        if a.ranked and b.ranked and need_ranks(x.shapes[0], y.shapes[0]):
            x, y, test = a.ranked, b.ranked, partial(estimate, exact=False)
        for top, left in tile_pairs(len(a.positions), None if a is b else len(b.positions), _TILE):
            is_triangle = a is b and top == left
            r, p, n = test(x.columns(top), None if is_triangle else y.columns(left), options)
            if is_triangle:
                p[np.tri(len(p), dtype=bool)] = np.nan
            tested, found = pairs_below(limit, scale, p, r, n)
            first, second = a.positions[top][found.places[0]], b.positions[left][found.places[1]]
            yield tested, found._replace(places=places_of(first, second, self.is_one_table))


def _block(a: Group, b: Group, is_one_table: bool, options: PairOptions, is_likely: np.ndarray) -> Block:
    if a.rounded and b.rounded:
        return _RoundedBlock(a, b, is_one_table, is_likely)
    return _TiledBlock(a, b, is_one_table, options)


def _likely_bins(tables: list[list[Group]], scale: Scale, top_share: float, fdr: float) -> np.ndarray:
    """Guess from a sample which bins hold the best pairs, and the last that pass. A miss costs a second product."""
    samples, is_likely = [], np.zeros(ALL_BINS, bool)
    for groups in tables:
        panels = [panel for each in groups if each.rounded for panel in each.rounded.panels[:-1]]
        if len(panels) < 2 * _PILOT_PANELS[0]:
            return is_likely
        chosen = np.linspace(0, len(panels) - 1, np.clip(len(panels) // _PILOT_STEP, *_PILOT_PANELS)).astype(int)
        samples.append(Rounded(np.empty(0), np.array([panels[at] for at in chosen]), 0.0))
    counts = count_products(samples[0], samples[1] if samples[1:] else None, is_likely, 0).counts
    shares = np.cumsum(counts[::-1])[::-1] / counts.sum()
    first, last = (int((scale.edges[:-1] <= fdr * shares * each).argmax()) for each in (_MARGIN, 1 / _MARGIN))
    first_best = max(int((shares <= _TOP_MARGIN * top_share).argmax()), first)
    is_likely[max(first - _SPARE_BINS, 1) : last + _SPARE_BINS] = is_likely[max(first_best - _SPARE_BINS, 1) :] = True
    return is_likely


def group_size(d: int) -> int:
    """Return how many of a table's d variables form a group."""
    return int(np.clip(d // _GROUPS // PANEL * PANEL + PANEL, *_GROUP_SIZES))


def block_numbers(first: int, second: int | None = None) -> list[tuple[int, ...]]:
    """List the two groups of each block, given how many each table has. The second's are numbered on."""
    own = range(first)
    return list(combinations_with_replacement(own, 2) if second is None else product(own, range(first, first + second)))


def _cuts(sides: list[Side], options: PairOptions) -> list[list[Cut]]:
    """Cut each side's variables that vary into groups, whose members are tested in the same way."""
    n = sides[0].matrix.shape[0]
    is_short = n <= MOST_ROUNDED_ROWS
    can_round = is_short and n >= max(MIN_SHARED_ROWS + sides[0].used_df, options.min_periods or 0)
    are_plain = take_t_test(sides) if can_round else [np.array(False)] * len(sides)
    is_ranked = is_short and any(each.shapes[each.data.varies].any() for each in sides)

    def of_side(side: Side, is_plain: np.ndarray) -> Iterator[Cut]:
        kinds = np.where(is_plain, -1, 2 * side.shapes + (side.data.observed < n))
        size = group_size(len(kinds))
        for kind in np.unique(kinds):
            positions = np.flatnonzero((kinds == kind) & side.data.varies).astype(np.int32)
            for span in spans(len(positions), size if is_short else _GROUP_SIZES[1]):
                yield Cut(side, positions[span], kind < 0, is_ranked)

    return [list(each) for each in map(of_side, sides, are_plain)]


def _with_values(side: Side, values: Values, transformed: Values) -> Side:
    return side._replace(matrix=as_matrix(values), data=replace(side.data, matrix=as_matrix(transformed)))


def _group_on_worker(cut: Cut, *pieces: Values) -> Group:
    side = _with_values(cut.side, pieces[0], pieces[-1]) if pieces else cut.side
    return Group.of(cut, side)


def _add_group(graph: Graph, cut: Cut) -> Key:
    """Add the tasks that prepare a group. Of a lazy table only the fit is sent, and the workers read the values."""
    side, pieces = cut.variables(), []
    if not side.matrix.in_memory:
        arrays = {each.values.name: each.values for each in (cut.side.matrix, cut.side.data.matrix)}
        pieces = [graph.piece(each, slice(None), cut.positions) for each in arrays.values()]
        side = _with_values(side, np.empty((0, 0)), np.empty((0, 0)))
    return graph.call(partial(_group_on_worker, cut._replace(side=side)), (), *pieces)


def _job_on_worker(make_block: Callable[..., Block], job: Callable[[Block], _Result], *groups: Group) -> _Result:
    with serial_blas:
        return job(make_block(groups[0], groups[-1]))


def run_on_cluster(
    jobs: Mapping[int, Callable[[Block], _Result]],
    label: str,
    blocks: list[tuple[int, ...]],
    make_block: Callable[..., Block],
    add_group: Callable[[Graph, int], Key],
) -> list[_Result]:
    """Do `Tests.run` by Dask. ``add_group`` adds the tasks that give the group of a number."""
    graph = Graph()
    groups = {at: add_group(graph, at) for at in {at for job in jobs for at in blocks[job]}}
    run = partial(_job_on_worker, make_block)
    keys = [graph.call(run, (jobs[at],), *map(groups.get, dict.fromkeys(blocks[at]))) for at in jobs]
    return graph.fetch(keys, label)


class SampleTests:
    """The `Tests` of the correlations within one table of samples, or between two."""

    def __init__(
        self, x: Side, y: Side | None, options: PairOptions, top: int | None, fdr: float, is_on_cluster: bool
    ) -> None:
        n = x.matrix.shape[0]
        cuts = _cuts([x] if y is None else [x, y], options)
        self._cuts, self._blocks = sum(cuts[1:], cuts[0]), block_numbers(*map(len, cuts))
        self._is_tall = n > MOST_ROUNDED_ROWS  # then `correlate` spreads the rows over threads or workers
        self._groups = None if is_on_cluster and not self._is_tall else parallel_map(self._group, self._cuts)
        self.scale = Scale.of(partial(t_test, n=np.array(max(n - x.used_df, 3.0))))
        ends = np.cumsum([0, *map(len, cuts)])
        tables = [(self._groups or [])[start:stop] for start, stop in pairwise(ends)]
        self.size = math.comb(x.matrix.shape[1], 2) if y is None else x.matrix.shape[1] * y.matrix.shape[1]
        is_likely = _likely_bins(tables, self.scale, top / self.size if top else 1, fdr)
        self._make_block = partial(_block, is_one_table=y is None, options=options, is_likely=is_likely)
        self.n_blocks = len(self._blocks)

    @staticmethod
    def _group(cut: Cut) -> Group:
        return Group.of(cut, cut.variables())

    def run(self, jobs: Mapping[int, Callable[[Block], _Result]], label: str) -> list[_Result]:
        """Call each job on the block of its number."""
        if (groups := self._groups) is None:
            return run_on_cluster(
                jobs, label, self._blocks, self._make_block, lambda graph, at: _add_group(graph, self._cuts[at])
            )

        def call(at: int) -> _Result:
            return jobs[at](self._make_block(*(groups[each] for each in self._blocks[at])))

        with serial_blas:
            if self._is_tall:
                return list(parallel_stream(call, list(jobs), label, together=False))
            return parallel_map(call, list(jobs), label)
