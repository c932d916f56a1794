"""Fit FastDDC to the counts of single cells. docs/method.md describes the method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._counts.bins import Compressed, by_cell, by_gene
from .._counts.options import CountOptions
from .._counts.scores import CountCorrelation
from .._kernels.counts import cap_counts, judge_counts, neighbor_ratios, regress_counts
from .._kernels.lanes import LANES
from .._kernels.tiles import aligned_empty, padded
from .._matrix import Matrix
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.standardize import Status
from .._schema import stored
from .._search.choosing import in_order, neighbor_pvalues, strongest
from ..transforms import Wrap
from .model import NeighborGraph, NeighborPredictor
from .options import DDCOptions

_BLOCK_VALUES = 2**18  # the ratios of so many stay in the cache
# A cell's surprise sums log(1 + (`_SURPRISING` / p)²) / 2 over its counts, and this power makes that nearly normal.
# Both are from pbmc_facs.
_SURPRISING, _POWER = 0.003, 0.2


class Judged(NamedTuple):
    """The counts above 0 of some cells in the analysed genes, as CSR, with their predictions and p-values."""

    starts: np.ndarray
    genes: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    pvalues: np.ndarray
    depths: np.ndarray

    def surprise(self) -> np.ndarray:
        """Return how surprising each cell's counts are as a whole; NaN for a cell without any."""
        terms = np.append(np.log1p(np.square(_SURPRISING / self.pvalues, dtype=np.float64)) / 2, 0)
        return np.where(np.diff(self.starts) > 0, np.add.reduceat(terms, self.starts[:-1]) ** _POWER, np.nan)


class _Neighbors(NamedTuple):
    """The arguments of `neighbor_ratios` that describe the genes."""

    edges: np.ndarray
    neighbors: np.ndarray
    weights: np.ndarray
    table: np.ndarray


@dataclass(frozen=True, kw_only=True)
class CountModel(NeighborPredictor):
    """All that is needed to judge new cells. The slopes of its graph are the neighbours' weights."""

    # The first three describe a gene alone, and cap it as a neighbour.
    rate: np.ndarray = stored("var")  # at a depth of 1
    lone_dispersion: np.ndarray = stored("var")
    widening: np.ndarray = stored("var")
    prior: np.ndarray = stored("var")  # it is added to the neighbours' observed and expected sums
    intercept: np.ndarray = stored("var")  # this and the next three are the regression on the neighbours
    rising_slope: np.ndarray = stored("var")
    falling_slope: np.ndarray = stored("var")
    dispersion: np.ndarray = stored("var")
    typical_surprise: np.ndarray = stored("uns")  # its rows are depths, and the location and the scale at each

    @property
    def loc(self) -> np.ndarray:
        """Each gene's mean at a depth of 1."""
        return self.rate

    @property
    def scale(self) -> np.ndarray:
        """The standard deviation of that, beyond counting noise."""
        return np.asarray(self.rate * np.sqrt(self.lone_dispersion))

    @cached_property
    def _neighbors(self) -> _Neighbors:
        graph, d = self.graph, len(self.status)
        rows = 2 * np.repeat(np.arange(d), graph.counts) + (graph.correlations < 0)
        order = np.lexsort((graph.neighbors, rows))
        expected = np.bincount(rows, graph.slopes * self.rate[graph.neighbors], 2 * d).reshape(d, 2)
        table = np.column_stack([self.rate, self.lone_dispersion, self.widening, self.prior, expected])
        edges = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=2 * d))])
        weights = graph.slopes[order].astype(np.float32)
        return _Neighbors(edges, graph.neighbors[order].astype(np.uint32), weights, table.astype(np.float32))

    @cached_property
    def _fits(self) -> np.ndarray:
        return np.column_stack([self.intercept, self.rising_slope, self.falling_slope, self.dispersion])

    def analysed_counts(self, part: Matrix) -> Compressed:
        """Return a part's counts above 0 in the analysed genes, as CSR."""
        starts, genes, counts = by_cell(part)
        genes, counts = genes[: starts[-1]], counts[: starts[-1]].astype(np.float32, copy=False)
        if len(self.usable) == len(self.status) and counts.all():
            return starts, genes, counts
        kept = np.flatnonzero((self.status == Status.ok)[genes] & (counts > 0))
        return np.searchsorted(kept, starts), genes[kept], counts[kept]

    def capped(self, counts: Compressed, depths: np.ndarray) -> Compressed:
        """Return the counts as they enter the predictions of other genes."""
        out = np.empty_like(counts[2])
        cap_counts(*counts, depths, self._neighbors.table, Wrap().b, out)
        return counts[0], counts[1], out

    def ratios(self, capped: Compressed, depths: np.ndarray, genes: slice) -> np.ndarray:
        """Return the `neighbor_ratios` of some genes, of shape (2 × genes, padded cells)."""
        edges, neighbors, weights, table = self._neighbors
        tile = aligned_empty((len(table), LANES), np.float32)
        tile[:] = 0
        out = aligned_empty((2 * (genes.stop - genes.start), padded(len(depths))), np.float32)
        own = edges[2 * genes.start : 2 * genes.stop + 1]
        neighbor_ratios(*capped, padded_depths(depths), own, neighbors, weights, table[genes], tile, out)
        return out

    def judge(self, part: Matrix, depths: np.ndarray) -> Judged:
        """Predict and test the counts of a part of the cells."""
        starts, genes, counts = self.analysed_counts(part)
        capped, d = self.capped((starts, genes, counts), depths)[2], len(self.status)
        means, pvalues = np.empty_like(counts), np.empty_like(counts)
        for cells in spans(len(depths), padded(max(_BLOCK_VALUES // d, 1))):
            own = starts[cells.start : cells.stop + 1]
            ratios = self.ratios((own, genes, capped), depths[cells], slice(0, d))
            judge_counts(own, genes, counts, depths[cells], ratios, self.rate, self._fits, means, pvalues)
        return Judged(starts, genes, counts, means, pvalues, depths)

    def row_scores(self, surprise: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Standardise the cells' surprise by that of the fitted cells of like depth."""
        places, *typical = self.typical_surprise
        loc, scale = (np.interp(np.log(np.maximum(depths, places[0])), np.log(places), each) for each in typical)
        return np.asarray((surprise - loc) / scale)

    def for_depth_unit(self, ratio: float) -> CountModel:
        """Return the model for cells in which a depth of 1 holds ``ratio`` times the counts."""
        return replace(self, rate=self.rate * ratio, typical_surprise=self.typical_surprise / [[ratio], [1], [1]])


def padded_depths(depths: np.ndarray) -> np.ndarray:
    """Return the depths as one row of whole vectors, which the kernels take."""
    out = np.zeros((1, padded(len(depths))), np.float32)
    out[0, : len(depths)] = depths
    return out


# These are empirical, and from pbmc_facs. `python -m benchmarks cell_flags` measures the error rates and precision.
_MOST_NEIGHBORS = 60
_NEIGHBOR_PVALUE = 1e-4
_PRIOR_NEIGHBORS = 30  # the prior weighs as much as one standard deviation of the sum of so many
_DEPTH_GROUPS, _CELLS_PER_GROUP = 10, 100  # in which the typical surprise is taken; the most, and the least
_SCALE_QUANTILE = 0.9  # it gives the scale of the upper tail, and withstands a tenth of bad cells
_FIT_BLOCK_VALUES = 2**22  # of the genes that are regressed together; it changes no result


def _lone_model(correlation: CountCorrelation, k: int, params: dict[str, Any]) -> CountModel:
    """Return the model of each gene alone, with its neighbours."""
    census, d = correlation.census, len(correlation.status)
    depths = census.depths[census.groups >= 0]
    alone = np.column_stack([(census.n_cells + 0.5) / depths.sum(), np.ones((d, 2))])  # for the rare genes
    graph = NeighborGraph(np.zeros(d + 1, np.int64), np.empty(0, np.int32), *np.empty((2, 0), np.float32))
    if correlation.d:
        alone[correlation.genes] = correlation.fits[:, 0]
    if correlation.d > 1:
        knn = strongest(correlation, k, 0.0)
        is_real = neighbor_pvalues(correlation, knn) < _NEIGHBOR_PVALUE
        knn = in_order(correlation, knn._replace(neighbors=np.where(is_real, knn.neighbors, -1)), k)
        graph = NeighborGraph.of(knn, np.dtype(np.float32))
    rate, dispersion, widening = alone.T.copy()
    squares = graph.correlations.astype(np.float64) ** 2
    graph.slopes[:] = squares / np.sqrt(rate[graph.neighbors] * depths.mean())
    prior = np.bincount(np.repeat(np.arange(d), graph.counts), squares, d) / np.sqrt(_PRIOR_NEIGHBORS)
    is_left_out = (census.status == Status.masked) | (census.status == Status.non_numeric)
    return CountModel(
        params=params,
        status=np.where(is_left_out, census.status, Status.ok).astype(np.int8),
        rate=rate,
        lone_dispersion=dispersion,
        widening=widening,
        prior=np.maximum(prior, 1e-9),
        graph=graph,
        n_rows=len(depths),
        typical_surprise=np.empty((3, 0)),
        intercept=np.zeros(d),
        rising_slope=np.zeros(d),
        falling_slope=np.zeros(d),
        dispersion=dispersion,
    )


def _regressed(model: CountModel, sample: Matrix, depths: np.ndarray) -> CountModel:
    """Regress each gene on its neighbours."""
    n, d = sample.shape
    counts = model.analysed_counts(sample)
    capped, columns = model.capped(counts, depths), by_gene(counts, np.arange(n), np.arange(d, dtype=np.int32), d)
    columns.resize(padded(n), d)
    fits = np.empty((d, 4))

    def regress(genes: slice) -> None:
        logs = model.ratios(capped, depths, genes)
        own = aligned_empty((genes.stop - genes.start, padded(n)), np.float32)
        columns[:, genes].toarray(out=own.T)
        rates = model.rate[genes].astype(np.float32)
        regress_counts(own, np.log(logs, out=logs), padded_depths(depths), rates, np.empty(9), fits[genes])

    parallel_map(regress, spans(d, max(_FIT_BLOCK_VALUES // n, 1)), "Regressing the genes")
    intercept, rising, falling, dispersion = fits.T.copy()
    return replace(model, intercept=intercept, rising_slope=rising, falling_slope=falling, dispersion=dispersion)


def typical_surprise(surprise: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return, for groups of cells of like depth, that depth and the location and scale of their surprise."""
    order = np.lexsort((surprise, depths))
    order = order[~np.isnan(surprise[order])]
    groups = np.array_split(order, np.clip(len(order) // _CELLS_PER_GROUP, 1, _DEPTH_GROUPS))
    middle, high = np.transpose([np.quantile(surprise[each], [0.5, _SCALE_QUANTILE]) for each in groups])
    scale = np.maximum((high - middle) / ndtri(_SCALE_QUANTILE), 1e-3 * middle)
    return np.array([[np.median(depths[each]) for each in groups], middle, scale])


def fit_count_model(matrix: Matrix, depths: np.ndarray | None, options: DDCOptions) -> tuple[CountModel, np.ndarray]:
    """Fit the genes on a sample of the cells. Returns the model, which lacks its typical surprise, and the sample."""
    scaling = options.scaling
    sample, rows = matrix.sample(scaling.fit_rows, scaling.seed)
    sample = sample.loaded().for_rows().with_labels(replace(matrix.labels, index=None, sample_names=None))
    counts = CountOptions(depth=None if depths is None else depths[rows], within=None, fit_rows=None, seed=scaling.seed)
    params = {name: options.params()[name] for name in ("method", "quantile", "fdr", "fit_rows", "rng")}
    params |= {"k": min(options.k, _MOST_NEIGHBORS), "kind": "cells", "calibrated": True}
    with serial_blas:
        correlation = CountCorrelation(sample, counts)
        model, own_depths = _lone_model(correlation, params["k"], params), correlation.census.depths
    del correlation
    return _regressed(model, sample, own_depths), rows
