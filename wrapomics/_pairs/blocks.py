"""Cut all pairs of variables into blocks, and test those on threads or on a cluster.

Most pairs have no gaps and no ties. Their p-value follows from r, which is the product of two columns, so
`_kernels.products` can count them. The others are tested as `wrapomics.corr` does it, a tile at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple, TypeVar

import numpy as np

from .._correlation.estimating import PairOptions, Side, all_t_tests, are_tied, correlate, t_test
from .._correlation.matrices import tile_pairs
from .._kernels.ddc import MIN_SHARED_ROWS
from .._kernels.products import BINS, PANEL, Rounded, count_products, exact_products, find_products, rounded
from .._matrix import as_matrix
from .._matrix.lazy import Graph, Key
from .._runtime.parallel import parallel_map, parallel_stream, serial_blas, spans
from .._scaling.transformed import Shape
from .._types import Values
from .selecting import Block, ExactBlock, Pairs, Scale, Survey

_Result = TypeVar("_Result")

# With more rows, rounding moves r by more than a thirtieth of its standard error, and BLAS is faster.
MOST_ROUNDED_ROWS = 2000
_TILE = 1024  # variables; the matrices of so many pairs take 8 MB each
_GROUPS = 8  # into which a table is cut, so that threads finish together
_GROUP_SIZES = (256, 16384)  # variables. The counts of a block must fit in 32 bits


def survey_of(counts: np.ndarray, size: int, error: float, peaks: np.ndarray) -> Survey:
    """Describe what a kernel has counted of ``size`` pairs, each with at most this error in its score."""
    counts[0] = size - counts[1:].sum()
    return Survey(counts, math.ceil(1.01 * error * BINS), peaks)  # the factor covers the product of both errors


class Group(NamedTuple):
    """Some variables: their positions in their table, their values, and those rounded if the variables are plain."""

    positions: np.ndarray
    side: Side
    rounded: Rounded | None

    @classmethod
    def of(cls, positions: np.ndarray, is_plain: bool, side: Side) -> Group:
        """Prepare the variables of ``side``, which are at these positions."""
        return cls(positions, side, rounded(side.data.unit_length_columns()) if is_plain else None)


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

    def _operands(self) -> tuple[Rounded, Rounded | None]:
        assert self.a.rounded
        return self.a.rounded, None if self.a is self.b else self.b.rounded

    def survey(self, scale: Scale, limit: float, share: float) -> Survey:
        left, right = self._operands()
        counts, peaks = count_products(left, right)
        return survey_of(counts, _size(self.a, self.b), left.error + (right or left).error, peaks)

    def collect(self, scale: Scale, survey: Survey, is_wanted: np.ndarray) -> Pairs:
        assert survey.peaks is not None
        left, right = self._operands()
        counts = survey.counts.copy()
        counts[0] = survey.peaks.size * PANEL**2 * is_wanted[0]  # with the padding
        found = find_products(left, right, counts, survey.peaks, is_wanted)
        r = exact_products(left.rows, (right or left).rows, found).clip(-1, 1)
        n, used_df = self.a.side.matrix.shape[0], self.a.side.used_df
        return Pairs(
            places_of(self.a.positions[found[0]], self.b.positions[found[1]], self.is_one_table),
            all_t_tests(r[:, None], np.array(float(n - used_df)))[:, 0],
            (abs(r) * BINS).astype(np.int16),
            np.array([r, np.full(len(r), n)]),
        )


def pairs_below(limit: float, scale: Scale, p: np.ndarray, *values: np.ndarray) -> tuple[int, Pairs]:
    """Count the p-values of a matrix that are not NaN, and list those up to ``limit``, by row and column."""
    at = np.nonzero(p <= limit)
    own = np.array([np.broadcast_to(each, p.shape)[at] for each in values], np.float64)
    found = Pairs(np.array(at, np.int32), p[at], scale.bins(p[at], own[0]), own)
    return p.size - np.count_nonzero(np.isnan(p)), found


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
        for top, left in tile_pairs(len(a.positions), None if a is b else len(b.positions), _TILE):
            is_triangle = a is b and top == left
            r, p, n = correlate(a.side.columns(top), None if is_triangle else b.side.columns(left), options)
            if is_triangle:
                p[np.tri(len(p), dtype=bool)] = np.nan
            tested, found = pairs_below(limit, scale, p, r, n)
            first, second = a.positions[top][found.places[0]], b.positions[left][found.places[1]]
            yield tested, found._replace(places=places_of(first, second, self.is_one_table))


def _block(a: Group, b: Group, is_one_table: bool, options: PairOptions) -> Block:
    return _RoundedBlock(a, b, is_one_table) if a.rounded and b.rounded else _TiledBlock(a, b, is_one_table, options)


class Cut(NamedTuple):
    """Where a group's variables are."""

    side: Side
    positions: np.ndarray
    is_plain: bool


def _cuts(side: Side, options: PairOptions) -> list[Cut]:
    """Cut the variables that vary into groups, whose members are tested in the same way."""
    n, d = side.matrix.shape
    can_round = max(MIN_SHARED_ROWS + side.used_df, options.min_periods or 0) <= n <= MOST_ROUNDED_ROWS
    is_plain = can_round & (side.data.observed == n) & (side.shapes == Shape.continuous) & ~are_tied(side)
    kinds = np.where(is_plain, -1, side.shapes)
    size = int(np.clip(d // _GROUPS // PANEL * PANEL + PANEL, _GROUP_SIZES[0], _GROUP_SIZES[1]))
    size = size if n <= MOST_ROUNDED_ROWS else _GROUP_SIZES[1]
    cuts = []
    for kind in np.unique(kinds):
        positions = np.flatnonzero((kinds == kind) & side.data.varies).astype(np.int32)
        cuts += [Cut(side, positions[span], kind < 0) for span in spans(len(positions), size)]
    return cuts


def _with_values(side: Side, values: Values, transformed: Values) -> Side:
    return side._replace(matrix=as_matrix(values), data=replace(side.data, matrix=as_matrix(transformed)))


def _group_on_worker(cut: Cut, *pieces: Values) -> Group:
    side = _with_values(cut.side, pieces[0], pieces[-1]) if pieces else cut.side
    return Group.of(cut.positions, cut.is_plain, side)


def _add_group(graph: Graph, cut: Cut) -> Key:
    """Add the tasks that prepare a group. Of a lazy table only the fit is sent, and the workers read the values."""
    side, pieces = cut.side.columns(cut.positions), []
    if not side.matrix.in_memory:
        arrays = {each.values.name: each.values for each in (cut.side.matrix, cut.side.data.matrix)}
        pieces = [graph.piece(each, slice(None), cut.positions) for each in arrays.values()]
        side = _with_values(side, np.empty((0, 0)), np.empty((0, 0)))
    return graph.call(partial(_group_on_worker, cut._replace(side=side)), (), *pieces)


def _job_on_worker(make_block: Callable[..., Block], job: Callable[[Block], _Result], *groups: Group) -> _Result:
    with serial_blas:
        return job(make_block(groups[0], groups[-1]))


class SampleTests:
    """The `Tests` of the correlations within one table of samples, or between two."""

    def __init__(self, x: Side, y: Side | None, options: PairOptions, is_on_cluster: bool) -> None:
        n = x.matrix.shape[0]
        first, second = _cuts(x, options), [] if y is None else _cuts(y, options)
        self._cuts, own = first + second, range(len(first))
        self._blocks = list(
            combinations_with_replacement(own, 2) if y is None else product(own, range(len(first), len(self._cuts)))
        )
        self._make_block = partial(_block, is_one_table=y is None, options=options)
        self._is_tall = n > MOST_ROUNDED_ROWS  # then `correlate` spreads the rows over threads or workers
        self._groups = None if is_on_cluster and not self._is_tall else parallel_map(self._group, self._cuts)
        self.scale = Scale.of(partial(t_test, n=np.array(max(n - x.used_df, 3.0))))
        self.n_blocks = len(self._blocks)
        self.size = math.comb(x.matrix.shape[1], 2) if y is None else x.matrix.shape[1] * y.matrix.shape[1]

    @staticmethod
    def _group(cut: Cut) -> Group:
        return Group.of(cut.positions, cut.is_plain, cut.side.columns(cut.positions))

    def run(self, jobs: Mapping[int, Callable[[Block], _Result]], label: str) -> list[_Result]:
        """Call each job on the block of its number."""
        if (groups := self._groups) is None:
            return self._run_on_cluster(jobs, label)

        def call(at: int) -> _Result:
            return jobs[at](self._make_block(*(groups[each] for each in self._blocks[at])))

        with serial_blas:
            if self._is_tall:
                return list(parallel_stream(call, list(jobs), label, together=False))
            return parallel_map(call, list(jobs), label)

    def _run_on_cluster(self, jobs: Mapping[int, Callable[[Block], _Result]], label: str) -> list[_Result]:
        graph = Graph()
        groups = {at: _add_group(graph, self._cuts[at]) for at in {at for job in jobs for at in self._blocks[job]}}
        run = partial(_job_on_worker, self._make_block)
        keys = [graph.call(run, (jobs[at],), *map(groups.get, dict.fromkeys(self._blocks[at]))) for at in jobs]
        return graph.fetch(keys, label)
