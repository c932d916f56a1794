"""Arrange counts by cell and by gene, bin the cells by depth, and fit each gene's negative binomial."""

from __future__ import annotations

from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._design.given import ROUNDING
from .._kernels.counts import fit_genes
from .._kernels.sparse import compress_rows, count_by_column, transpose_rows
from .._matrix import Matrix
from .._runtime.memory import check_memory
from .._runtime.parallel import parallel_map, spans
from .._stats import places_among
from ..transforms import Wrap

# Counts are arranged by cell to read them, and by gene to fit and multiply them.

Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]  # the starts, indices and values of CSR or CSC


def by_cell(part: Matrix) -> Compressed:
    """Return a part as CSR, in the few dtypes that the kernels are compiled for."""
    if part.is_sparse:
        rows = part.values.tocsr()
        counts = rows.data.astype(part.dtype, copy=False)
        return rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False), counts
    block = part.dense()
    size = np.count_nonzero(block) + 1
    compressed = np.empty(len(block) + 1, np.int64), np.empty(size, np.int32), np.empty(size, block.dtype)
    compress_rows(block, *compressed)
    return compressed


def by_gene(compressed: Compressed, rows: np.ndarray, columns: np.ndarray, width: int) -> sparse.csc_array:
    """Return these rows of CSR counts as CSC, with each gene in its one of ``columns``, or left out if that is -1."""
    sizes = np.zeros(width + 1, np.int64)
    count_by_column(*compressed, rows, columns, sizes)
    sizes[0] = 0
    starts = np.cumsum(sizes)
    cells, counts = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    transpose_rows(*compressed, rows, columns, starts.copy(), cells, counts)
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts  # else SciPy would widen the indices
    return sparse.csc_array((counts, cells, starts), shape=(len(rows), width))


# Put the cells of each group in bins of like depth.

# These are empirical. `python -m benchmarks cells` measures the resulting error rates and precision.
_CELLS_PER_BIN = 40
_MAX_BINS_OF_GROUP = 64
_FEW_BINS, _MIN_CELLS_PER_BIN = 8, 10  # a small group gets smaller bins, since wide ones make p-values too small
# To bound the tables of bins, many groups get no more than `_FEW_BINS`, and very many no smaller ones. Not tuned.
_MAX_BINS, _MAX_SMALL_BINS = 1024, 16_384


class Bins(NamedTuple):
    """The bins are numbered by group, and within a group by depth. ``depths``, ``groups`` and ``sizes`` have an
    entry for each.
    """

    of_cell: np.ndarray  # -1 for a cell that is left out
    factors: np.ndarray  # for each cell; they bring its counts to the depth of its bin
    depths: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray
    terms: np.ndarray  # of the covariates, of shape (cells, count). In each bin they are orthonormal with mean 0, or 0
    n_terms: np.ndarray  # that are not 0, in each bin

    @property
    def n_sums(self) -> int:
        """The number of a column's sums in each bin: of its first four powers, and of its products with the terms."""
        return 4 + int(self.terms.shape[1])


_CELLS_PER_CURVE = 4  # a bin gets a term beyond the straight lines for so many of its cells; not tuned
_MAX_PRODUCTS = 6  # of two quantities, among the terms; these are all for three of them


def _terms(covariates: np.ndarray, depths: np.ndarray, bins: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return a basis for a curve in each covariate, within each bin, by Gram and Schmidt's method.

    Each bin has its own curves, as a score's response to the gene's rate grows with the depth and differs by group.
    """
    is_curved = np.array([len(np.unique(column)) > 2 for column in covariates.T], bool)
    curved = covariates[:, is_curved]
    products = (a * b for a, b in islice(combinations(curved.T, 2), _MAX_PRODUCTS))
    candidates = [*covariates.T, np.log(depths), *(curved**2).T, *products, *pd.DataFrame(curved).rank().to_numpy().T]
    terms: list[np.ndarray] = []
    for at, candidate in enumerate(candidates):
        term = candidate - (np.bincount(bins, candidate) / sizes)[bins]
        for other in terms:
            term -= np.bincount(bins, term * other)[bins] * other
        squares = np.bincount(bins, term**2)
        is_kept = squares > ROUNDING**2 * np.bincount(bins, candidate**2)
        is_kept &= (at < covariates.shape[1]) | (sizes >= _CELLS_PER_CURVE * (at + 1))
        if is_kept.any():
            terms.append(term / np.sqrt(np.where(is_kept, squares, np.inf))[bins])
    return np.reshape(terms, (len(terms), len(bins))).T


def bin_cells(depths: np.ndarray, groups: np.ndarray, covariates: np.ndarray | None = None) -> Bins:
    """Bin the cells that have a group. Those of equal depth share a bin, so the order of the cells does not matter."""
    used = np.flatnonzero(groups >= 0)
    _, groups, sizes = np.unique(groups[used], return_inverse=True, return_counts=True)
    if sizes.max() < 3:
        raise ValueError("within must name groups of cells, such as types or donors, but none of these has 3 cells.")
    most = np.clip(_MAX_BINS // len(sizes), _FEW_BINS, _MAX_BINS_OF_GROUP)
    n_lines = 0 if covariates is None else covariates.shape[1]  # bins are wider for them, and get a line in the depth
    small_bins = np.minimum(
        sizes // (_MIN_CELLS_PER_BIN * (1 + n_lines)), min(_FEW_BINS, _MAX_SMALL_BINS // len(sizes))
    )
    n_bins = np.clip(np.maximum(sizes // _CELLS_PER_BIN, small_bins), 1, most)
    ranks = pd.Series(depths[used]).groupby(groups).rank(method="min").to_numpy(np.intp) - 1
    codes = groups * most + ranks * n_bins[groups] // sizes[groups]
    codes, bins, bin_sizes = np.unique(codes, return_inverse=True, return_counts=True)
    bin_depths = np.bincount(bins, depths[used]) / bin_sizes
    of_cell, factors = np.full(len(depths), -1), np.zeros(len(depths))
    of_cell[used], factors[used] = bins, bin_depths[bins] / depths[used]
    own = np.empty((len(used), 0)) if covariates is None else _terms(covariates[used], depths[used], bins, bin_sizes)
    terms, n_terms = np.zeros((len(depths), own.shape[1])), np.rint(np.bincount(bins, (own**2).sum(axis=1)))
    terms[used] = own
    return Bins(of_cell, factors, bin_depths, codes // most, bin_sizes, terms, n_terms)


# Fit each gene's negative binomial within each group, on a sample of the cells.

_MIN_FITTED_CELLS = 200  # of a group that has them, when only a sample is fitted; 2% of them are then four
_CELLS_PER_BATCH = 30_000  # whole groups are loaded and fitted about so many cells at a time; it changes no result
_GENES_PER_TASK = 128  # a block size, which changes no result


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
    columns = places_among(genes, matrix.shape[1])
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
