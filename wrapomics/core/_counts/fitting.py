"""Fit each gene's negative binomial within each group, on a sample of the cells."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from ..._kernels.counts import fit_genes
from ..._matrix import Matrix
from ..._runtime.memory import check_memory
from ..._runtime.parallel import parallel_map, spans
from ...transforms import Wrap
from .binning import Bins
from .layout import by_cell, by_gene, columns_of

_MIN_FITTED_CELLS = 200  # of a group that has them, when only a sample is fitted; 2% of them are then four
_CELLS_PER_BATCH = 30_000  # whole groups are loaded and fitted about so many cells at a time; it changes no result
_GENES_PER_TASK = 128  # a block; arbitrary, and it changes no result


def _fitted_cells(bins: Bins, fit_rows: int | None, seed: int) -> np.ndarray:
    """Draw about ``fit_rows`` cells, from each group by its size, and return their ascending positions."""
    cells = np.flatnonzero(bins.of_cell >= 0)
    if fit_rows is None or len(cells) <= fit_rows:
        return cells
    cells = np.random.default_rng(seed).permutation(cells)
    groups = bins.groups[bins.of_cell[cells]]
    wanted = np.maximum(np.bincount(groups) * fit_rows / len(cells), _MIN_FITTED_CELLS)
    return np.sort(cells[pd.Series(groups).groupby(groups).cumcount().to_numpy() < wanted[groups]])


def _loaded(matrix: Matrix, cells: np.ndarray, order: np.ndarray, genes: np.ndarray) -> sparse.csc_array:
    """Return the counts of ``cells[order]`` in these genes."""
    columns = columns_of(genes, matrix.shape[1])
    if matrix.in_memory and matrix.is_sparse:
        return by_gene(by_cell(matrix), cells[order], columns, len(genes))
    kept = np.sort(genes)
    return by_gene(by_cell(matrix.rows(cells).columns(kept).loaded()), order, columns[kept], len(genes))


def _fit_groups(matrix: Matrix, genes: np.ndarray, bins: Bins, cells: np.ndarray, out: np.ndarray) -> None:
    """Fit the consecutive groups that these cells are drawn from."""
    by_bin = np.argsort(bins.of_cell[cells], kind="stable")
    sample = _loaded(matrix, cells, by_bin, genes)
    of_cell, factors = bins.of_cell[cells[by_bin]], bins.factors[cells[by_bin]]
    table = np.array([bins.depths, np.bincount(of_cell, minlength=len(bins.depths))])
    first, last = bins.groups[of_cell[[0, -1]]]
    group_starts = np.searchsorted(bins.groups, np.arange(first, last + 2))

    def fit(span: slice) -> None:
        starts = sample.indptr[span.start : span.stop + 1].astype(np.int64)
        entries = slice(starts[0], starts[-1])
        own_cells = sample.indices[entries].astype(np.intp)
        values, own_bins = sample.data[entries] * factors[own_cells], of_cell[own_cells]
        work, fits = np.empty((6, max(len(cells), len(bins.depths)))), np.empty((len(starts) - 1, last + 1 - first, 3))
        fit_genes(starts - starts[0], values, own_bins, group_starts, table, Wrap()._psi_params, work, fits)
        out[span, first : last + 1] = fits

    parallel_map(fit, spans(len(genes), _GENES_PER_TASK), "Fitting the genes")


def fit_counts(matrix: Matrix, genes: np.ndarray, bins: Bins, fit_rows: int | None, seed: int) -> np.ndarray:
    """Return the rate, the dispersion and the widening of these genes, of shape (genes, groups, 3)."""
    n_groups = bins.groups[-1] + 1
    check_memory(
        len(genes) * (12 * n_groups + 16 * len(bins.depths)),
        f"Modelling {len(genes):,} genes in {n_groups:,} groups",
        "Use fewer genes, or fewer groups.",
    )
    cells = _fitted_cells(bins, fit_rows, seed)
    groups = bins.groups[bins.of_cell[cells]]
    batches = ((np.cumsum(np.bincount(groups)) - 1) // _CELLS_PER_BATCH)[groups]
    fits = np.empty((len(genes), n_groups, 3), np.float32)
    for batch in np.unique(batches):
        _fit_groups(matrix, genes, bins, cells[batches == batch], fits)
    return fits
