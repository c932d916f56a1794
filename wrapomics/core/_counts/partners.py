"""Correlate the genes of single cells with a second table, of other genes or of traits."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from ..._matrix import Matrix, as_matrix
from ..._runtime.parallel import serial_blas
from .census import MIN_CELLS
from .finding import CellCounts
from .fitting import fit_counts
from .layout import columns_of
from .moments import Moments, permutation_pvalues
from .options import CountOptions
from .products import CountCorrelation
from .scores import Scorer

_ERROR = 0.05  # of a count that was recovered; arbitrary


def _scores(part: Matrix, span: slice, scorer: Scorer) -> sparse.csr_array:
    """Return the scores of the cells that are in a bin."""
    blocks = [block.scores for block in scorer.blocks(part, span)]
    return sparse.vstack(blocks, format="csr") if blocks else sparse.csr_array((0, len(scorer.fits)))


def _products(part: Matrix, span: slice, other: Matrix, scorer: Scorer) -> np.ndarray:
    own = other.values[scorer.bins.of_cell[span] >= 0]
    products = _scores(part, span, scorer).astype(np.float64).T @ own
    return np.asarray(products.toarray() if sparse.issparse(products) else products)


def _as_counts(table: Matrix, cells: CellCounts) -> tuple[Matrix, np.ndarray]:
    """Undo in a table what was done to the cells' counts, and tell in which columns that gives counts."""
    values = sparse.csr_array(table.values if table.is_sparse else table.dense(), dtype=np.float64)
    if cells.normalisation is not None and cells.step is not None:
        values = cells.normalisation.undone(table)[0]
        values.data /= np.repeat(cells.step, np.diff(values.indptr))
    with np.errstate(invalid="ignore"):
        is_count = (abs(values.data - np.rint(values.data)) < _ERROR * (1 + values.data / 25)) & (values.data >= 0)
    n_stored, n_counts = (
        np.bincount(each, minlength=table.shape[1]) for each in (values.indices, values.indices[is_count])
    )
    values.data = np.where(is_count, np.rint(values.data), 0)
    return as_matrix(values), (n_counts == n_stored) & (n_stored < table.shape[0])


def _gene_scores(counts: Matrix, correlation: CountCorrelation, options: CountOptions) -> sparse.csr_array:
    """Score more genes in the same bins, with a row for every cell, and no values for a rare gene."""
    bins, (n, m) = correlation.bins, counts.shape
    used = np.flatnonzero(bins.of_cell >= 0)
    genes = np.flatnonzero((counts.rows(used).values > 0).sum(axis=0) >= MIN_CELLS)
    if len(genes) == 0:
        return sparse.csr_array((n, m))
    fits = fit_counts(counts, genes, bins, options.fit_rows, options.seed)
    scores = _scores(counts, slice(None), Scorer(bins, columns_of(genes, m), fits)).tocoo()
    return sparse.csr_array((scores.data.astype(np.float64), (used[scores.row], genes[scores.col])), shape=(n, m))


def _trait_scores(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return the ranks of traits, centred within the bins, with 0 in the gaps."""
    ranks = pd.DataFrame(np.where(np.isfinite(values) & (bins >= 0)[:, None], values, np.nan)).rank(pct=True)
    return np.asarray((ranks - ranks.groupby(bins).transform("mean")).fillna(0).round(12).to_numpy())


def _with_scores(correlation: CountCorrelation, scores: Matrix) -> np.ndarray:
    """Return the correlations and p-values of the genes with columns of scores, of shape (2, genes, columns)."""
    bins, matrix = correlation.bins, correlation.matrix
    used = np.flatnonzero(bins.of_cell >= 0)
    members = sparse.csr_array((np.ones(len(used)), (bins.of_cell[used], used)), (len(bins.sizes), matrix.shape[0]))
    sums = [members @ scores.values**power for power in range(1, 5)]
    moments = Moments.of(np.array([each.toarray() if scores.is_sparse else each for each in sums]).T, bins.sizes)
    multiply = partial(_products, scorer=correlation.scores.scorer)
    products = matrix.sum_rows(multiply, "Multiplying", beside=[scores], cells=matrix.sparse_part_cells)
    r = correlation.moments.correlations(products, moments)
    tables = np.array([r, permutation_pvalues(r, correlation.moments.cumulants(moments))])
    return np.where(np.isfinite(np.outer(correlation.moments.lengths, moments.lengths)), tables, np.nan)


def correlate_with(cells: CellCounts, table: Matrix, options: CountOptions) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the correlations of all genes with the columns of a table, their p-values, and notes for the user.

    A column that holds counts, in the form of the cells' own, is scored as a gene, and any other by its ranks.
    """
    table = table.loaded().for_rows()
    counts, is_gene = _as_counts(table, cells)
    genes, traits = np.flatnonzero(is_gene), np.flatnonzero(~is_gene)
    out = np.full((2, cells.matrix.shape[1], table.shape[1]), np.nan)
    with serial_blas:
        correlation = CountCorrelation(cells.matrix, options)
        if correlation.d and len(genes):
            scores = as_matrix(_gene_scores(counts.columns(genes), correlation, options))
            out[:, correlation.genes[:, None], genes] = _with_scores(correlation, scores)
        if correlation.d and len(traits):
            values, bins = table.columns(traits).dense(), correlation.bins.of_cell
            r, p = _with_scores(correlation, as_matrix(_trait_scores(values, bins)))
            known = np.isfinite(values[bins >= 0]).mean(axis=0)  # the other cells add to the genes' lengths alone
            out[:, correlation.genes[:, None], traits] = np.clip(r / np.sqrt(np.where(known, known, 1)), -1, 1), p
    return out[0], out[1], correlation.notes()
