"""The blocks of pairs of single cells' genes, with each other or with a second table."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from .._correlation.pvalues import t_test
from .._counts.correlation import is_panel, panel_notes, with_table
from .._counts.finding import CellCounts
from .._counts.options import CountOptions
from .._counts.scores import CountCorrelation, fill_symmetric, permutation_pvalues
from .._kernels.sparse import STRIP
from .._matrix import Matrix
from .._runtime.parallel import parallel_stream, serial_blas, spans
from .._stats import normal_cutoff
from .blocks import pairs_below, places_of
from .selecting import Block, ExactBlock, Pairs, Scale

_Result = TypeVar("_Result")

_TABLE_PAIRS = 2**23  # of genes and a second table's columns, that are tested in one reading of the cells


def _scale(correlation: CountCorrelation) -> Scale:
    return Scale.of(partial(t_test, n=np.array(max(correlation.n, 3.0))))


@dataclass
class _Strip(ExactBlock):
    """A strip of genes, and the correlations of all genes from it on with it."""

    correlation: CountCorrelation
    strip: slice
    r: np.ndarray

    def __post_init__(self) -> None:
        self.size = self.r.size

    def tiles(self, scale: Scale, limit: float) -> Iterator[tuple[int, Pairs]]:
        correlation, r, start = self.correlation, self.r, self.strip.start
        later, own = correlation.moments.columns(slice(start, None)), correlation.moments.columns(self.strip)
        cumulants = later.cumulants(own)
        is_pair = np.outer(np.isfinite(later.lengths), np.isfinite(own.lengths)) & np.tri(len(r), r.shape[1], -1, bool)
        # No p-value is below that of the normal distribution.
        at = np.nonzero(is_pair & (r * r >= 0.999 * normal_cutoff(1 - max(limit, 1e-12)) ** 2 * cumulants[0]))
        p = np.where(is_pair, np.inf, np.nan)
        p[at] = permutation_pvalues(r[at], cumulants[:, *at])
        tested, found = pairs_below(limit, scale, p, r, np.array(correlation.n))
        first, second = correlation.genes[start + found.places]
        yield tested, found._replace(places=places_of(first, second, is_one_table=True))


class GeneTests:
    """The `Tests` of all pairs of genes. A pass reads the cells as `wrapomics.corr` does, also on a cluster."""

    def __init__(self, cells: CellCounts, options: CountOptions) -> None:
        with serial_blas:
            self._correlation = correlation = CountCorrelation(cells.matrix, options)
        self.scale, self.size = _scale(correlation), math.comb(correlation.d, 2)
        self.n_blocks = len(spans(correlation.d, STRIP))
        self._panel = np.empty((correlation.d,) * 2, np.float32) if is_panel(correlation) else None

    def run(self, jobs: Mapping[int, Callable[[Block], _Result]], label: str) -> list[_Result]:
        """Call each job on the strip of its number."""
        results = {}

        def use(strip: slice, r: np.ndarray) -> None:
            if self._panel is not None:
                fill_symmetric(self._panel, strip, r)
            if (at := strip.start // STRIP) in jobs:
                results[at] = jobs[at](_Strip(self._correlation, strip, r))

        with serial_blas:
            self._correlation.for_strips(use)
        return [results[at] for at in jobs]

    def notes(self) -> list[str]:
        """Return sentences on what was left out, and on the depth. The latter need a pass."""
        return self._correlation.notes() + ([] if self._panel is None else panel_notes(self._correlation, self._panel))


@dataclass
class _Columns(ExactBlock):
    """The correlations, p-values and numbers of cells of all genes with the columns of a table from ``start`` on."""

    tables: list[np.ndarray]
    start: int
    is_table_first: bool

    def __post_init__(self) -> None:
        self.size = self.tables[0].size

    def tiles(self, scale: Scale, limit: float) -> Iterator[tuple[int, Pairs]]:
        r, p, n = self.tables
        tested, found = pairs_below(limit, scale, p, r, n)
        found.places[1] += self.start
        yield tested, found._replace(places=found.places[:: -1 if self.is_table_first else 1])


class TableTests:
    """The `Tests` of the genes with the columns of another table, which may be the first of the user's two."""

    def __init__(self, cells: CellCounts, options: CountOptions, table: Matrix, is_table_first: bool) -> None:
        with serial_blas:
            self._correlation = CountCorrelation(cells.matrix, options)
        self._cells, self._options, self._table, self._is_table_first = cells, options, table, is_table_first
        self._spans = spans(table.shape[1], max(_TABLE_PAIRS // cells.matrix.shape[1], 1))
        self.scale, self.size = _scale(self._correlation), cells.matrix.shape[1] * table.shape[1]
        self.n_blocks = len(self._spans)

    def run(self, jobs: Mapping[int, Callable[[Block], _Result]], label: str) -> list[_Result]:
        """Call each job on the columns of its number."""

        def call(at: int) -> _Result:
            span = self._spans[at]
            tables = with_table(self._correlation, self._cells, self._table.columns(span), self._options)
            return jobs[at](_Columns(tables, span.start, self._is_table_first))

        return list(parallel_stream(call, list(jobs), label, together=False))

    def notes(self) -> list[str]:
        """Return sentences on what was left out."""
        return self._correlation.notes()
