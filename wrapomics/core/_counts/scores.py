"""Turn counts into wrapped scores for the log of each gene's rate, and sum over the blocks of those scores.

All zeros of one gene and one bin share a score. Centring within the bins removes it, so the scores are kept as their
differences from it, which are as sparse as the counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ..._kernels.counts import score_columns
from ..._matrix import Matrix
from ..._runtime.parallel import parallel_map, parallel_stream, spans
from ...transforms import Wrap
from .binning import Bins
from .layout import by_cell, by_gene

_Result = TypeVar("_Result")

BLOCK_CELLS = 1024  # a dense strip of so many cells fits in the second cache
_PART_VALUES = 2**23  # a part, which takes 32 MB if it is dense
# So many values of sums are taken in one reading of data that is not in memory. On a cluster each part gives a term of
# that size, and a worker holds about ten.
_VALUES_PER_READING, _VALUES_PER_TERM = 2**25, 6 * 10**6
_PARTS_PER_BATCH = 8  # that are read from disk together; arbitrary, and it changes no result


class Block(NamedTuple):
    """The scores of up to `BLOCK_CELLS` cells, and those cells' bins."""

    scores: sparse.csc_array
    bins: np.ndarray


class Sum(NamedTuple):
    """A sum over all blocks. ``add`` adds some blocks' terms to an array of this shape. It may run on a Dask worker."""

    shape: tuple[int, ...]
    add: Callable[[Sequence[Block], np.ndarray], None]
    columns: slice  # those that it reads; the others may be empty


class Scorer(NamedTuple):
    """The bins, each gene's column among the scores or -1, and the fits of those columns."""

    bins: Bins
    columns: np.ndarray
    fits: np.ndarray

    def restricted(self, sums: Sequence[Sum]) -> Scorer:
        """Return a scorer that leaves empty the columns which none of these sums reads."""
        start, stop = min(each.columns.start for each in sums), max(each.columns.stop for each in sums)
        return self._replace(columns=np.where((start <= self.columns) & (self.columns < stop), self.columns, -1))

    def for_cells(self, span: slice) -> Scorer:
        """Return the scorer of some consecutive cells."""
        return self._replace(bins=self.bins._replace(of_cell=self.bins.of_cell[span], factors=self.bins.factors[span]))

    def blocks(self, part: Matrix, span: slice) -> list[Block]:
        """Score the cells of a part that are in a bin."""
        counts, of_cell, factors = by_cell(part), self.bins.of_cell[span], self.bins.factors[span]
        used = np.flatnonzero(of_cell >= 0)
        model = self.bins.groups, self.bins.depths, self.fits, Wrap()._psi_params
        blocks = []
        for chosen in spans(len(used), BLOCK_CELLS):
            rows = used[chosen]
            scores = by_gene(counts, rows, self.columns, len(self.fits))
            score_columns(scores.indptr, scores.indices, of_cell[rows], factors[rows], *model, scores.data)
            blocks.append(Block(scores, of_cell[rows]))
        return blocks


def _pieces(flat: np.ndarray, sums: Sequence[Sum]) -> list[np.ndarray]:
    ends = np.cumsum([math.prod(each.shape) for each in sums])
    return [piece.reshape(each.shape) for piece, each in zip(np.split(flat, ends[:-1]), sums, strict=True)]


def _part_sums(part: Matrix, span: slice, scorer: Scorer, sums: Sequence[Sum]) -> np.ndarray:
    """Return a part's terms of several sums, end to end."""
    blocks = scorer.blocks(part, span)
    flat = np.zeros(sum(math.prod(each.shape) for each in sums))
    for each, out in zip(sums, _pieces(flat, sums), strict=True):
        each.add(blocks, out)
    return flat


def _part_results(part: Matrix, span: slice, scorer: Scorer, function: Callable[[Block], _Result]) -> list[_Result]:
    return [function(block) for block in scorer.blocks(part, span)]


def _readings(sums: Sequence[Sum], most: int) -> Iterator[slice]:
    """Cut the sums into runs that are small enough to be taken in one reading of the data."""
    start = held = 0
    for at, each in enumerate(sums):
        held += math.prod(each.shape)
        if held > most and at > start:
            yield slice(start, at)
            start, held = at, math.prod(each.shape)
    if sums:
        yield slice(start, len(sums))


class Scores:
    """The scores of all cells. Those of data in memory are kept, and others are made anew at each reading."""

    def __init__(self, matrix: Matrix, scorer: Scorer) -> None:
        self._matrix, self.scorer = matrix, scorer
        self._part_values = max(_PART_VALUES, matrix.sparse_part_cells)
        self._kept = None
        if matrix.in_memory:
            parts = matrix.by_rows(scorer.blocks, "Scoring", cells=max(_PART_VALUES, BLOCK_CELLS * matrix.shape[1]))
            self._kept = [block for blocks in parts for block in blocks]

    def add_up(self, sums: Sequence[Sum], finish: Callable[[int, np.ndarray], _Result], label: str) -> list[_Result]:
        """Take the sums, a few at a time, and return what ``finish`` makes of each one's position and total."""

        def from_kept(at: int) -> _Result:
            total = np.zeros(sums[at].shape)
            sums[at].add(self._kept or [], total)
            return finish(at, total)

        if self._kept is not None:
            return parallel_map(from_kept, range(len(sums)), label)
        results = []
        is_on_cluster = self._matrix.is_on_cluster
        for run in _readings(sums, _VALUES_PER_TERM if is_on_cluster else _VALUES_PER_READING):
            totals = (self._on_cluster if is_on_cluster else self._in_batches)(sums[run], label)
            results += parallel_map(lambda item: finish(*item), list(enumerate(totals, run.start)))
            del totals
        return results

    def _on_cluster(self, sums: Sequence[Sum], label: str) -> list[np.ndarray]:
        """Let the workers take each part's terms, and add those up."""
        add = partial(_part_sums, scorer=self.scorer.restricted(sums), sums=sums)
        return _pieces(self._matrix.sum_rows(add, label, cells=self._part_values), sums)

    def _in_batches(self, sums: Sequence[Sum], label: str) -> list[np.ndarray]:
        """Score a few parts at a time, and add them straight to the totals."""
        scorer, totals = self.scorer.restricted(sums), [np.zeros(each.shape) for each in sums]
        parts = self._matrix.row_spans(self._part_values)

        def add(batch: slice) -> None:
            cells = slice(parts[batch.start].start, parts[batch.stop - 1].stop)
            scored = self._matrix.rows(cells).by_rows(scorer.for_cells(cells).blocks, cells=self._part_values)
            blocks = [block for part in scored for block in part]
            parallel_map(lambda at: sums[at].add(blocks, totals[at]), range(len(sums)))

        for _ in parallel_stream(add, spans(len(parts), _PARTS_PER_BATCH), label, together=False):
            pass
        return totals

    def for_blocks(self, function: Callable[[Block], _Result], label: str) -> list[_Result]:
        """Return what ``function`` makes of each block, in the order of the cells. It may run on a Dask worker."""
        if self._kept is not None:
            return parallel_map(function, self._kept, label)
        of_part = partial(_part_results, scorer=self.scorer, function=function)
        return [result for part in self._matrix.by_rows(of_part, label, cells=self._part_values) for result in part]
