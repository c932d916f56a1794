"""Fit FastDDC to the counts of single cells. docs/cell-flags.md describes the method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._kernels.count_prediction import regress_counts
from ..._kernels.tiles import aligned_empty, padded
from ..._matrix import Matrix
from ..._runtime.parallel import parallel_map, serial_blas, spans
from .._counts.layout import by_gene
from .._counts.options import CountOptions
from .._counts.products import CountCorrelation
from .._neighbors.counts import in_order, neighbor_pvalues, strongest
from .._scaling.status import Status
from .count_model import CountModel, padded_depths
from .graph import NeighborGraph
from .options import DDCOptions

# These are empirical, and from pbmc_facs. `python -m benchmarks cell_flags` measures the error rates and precision.
_MOST_NEIGHBORS = 60
_NEIGHBOR_PVALUE = 1e-4
_PRIOR_NEIGHBORS = 30  # the prior weighs as much as one standard deviation of the sum of so many
_DEPTH_GROUPS, _CELLS_PER_GROUP = 10, 100  # in which the typical surprise is taken; the most, and the least
_SCALE_QUANTILE = 0.9  # it gives the scale of the upper tail, and withstands a tenth of bad cells
_BLOCK_VALUES = 2**22  # of the genes that are regressed together; arbitrary, and it changes no result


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
        logs, own = (
            model.ratios(capped, depths, genes),
            aligned_empty((genes.stop - genes.start, padded(n)), np.float32),
        )
        columns[:, genes].toarray(out=own.T)
        rates = model.rate[genes].astype(np.float32)
        regress_counts(own, np.log(logs, out=logs), padded_depths(depths), rates, np.empty(9), fits[genes])

    parallel_map(regress, spans(d, max(_BLOCK_VALUES // n, 1)), "Regressing the genes")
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
    sample = sample.loaded().for_rows()
    sample.labels = replace(matrix.labels, index=None, sample_names=None)
    counts = CountOptions(depth=None if depths is None else depths[rows], within=None, fit_rows=None, seed=scaling.seed)
    params = {name: options.params()[name] for name in ("method", "quantile", "fdr", "fit_rows", "rng")}
    params |= {"k": min(options.k, _MOST_NEIGHBORS), "kind": "cells", "calibrated": True}
    with serial_blas:
        correlation = CountCorrelation(sample, counts)
        model, own_depths = _lone_model(correlation, params["k"], params), correlation.census.depths
    del correlation
    return _regressed(model, sample, own_depths), rows
