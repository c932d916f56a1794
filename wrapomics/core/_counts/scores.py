"""Turn counts into wrapped scores for the log of each gene's rate.

All zeros of one gene and one bin share a score. Centring within the bins removes it, so the scores are kept as their
differences from it, which are as sparse as the counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._kernels.counts import fill_rules, fit_genes, score_entries
from ..._matrix import Matrix
from ..._runtime.parallel import parallel_map, spans
from ...transforms import Wrap
from .binning import Bins, compressed_rows

_MIN_FITTED_CELLS = 200  # of a group that has them, when only a sample is fitted; 2% of them are then four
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


class Scorer(NamedTuple):
    """The bins, and for each bin and gene what `score_entries` needs."""

    bins: Bins
    rules: np.ndarray

    @classmethod
    def fit(cls, matrix: Matrix, bins: Bins, fit_rows: int | None, seed: int) -> Scorer:
        """Fit each gene's rate and dispersion within each group, on a sample of the cells."""
        d, psi_params = matrix.shape[1], Wrap()._psi_params
        cells = _fitted_cells(bins, fit_rows, seed)
        by_bin = np.argsort(bins.of_cell[cells], kind="stable")
        sample = compressed_rows(matrix.rows(cells).loaded())[by_bin].tocsc()
        of_cell, factors = bins.of_cell[cells[by_bin]], bins.factors[cells[by_bin]]
        table = np.array([bins.depths, np.bincount(of_cell, minlength=len(bins.depths))])
        group_starts = np.searchsorted(bins.groups, np.arange(bins.groups[-1] + 2))
        fits = np.empty((d, len(group_starts) - 1, 3))

        def fit_span(span: slice) -> None:
            starts = sample.indptr[span.start : span.stop + 1].astype(np.int64)
            entries = slice(starts[0], starts[-1])
            values, own_bins = sample.data[entries] * factors[sample.indices[entries]], of_cell[sample.indices[entries]]
            work = np.empty((6, max(len(cells), len(bins.depths))))
            fit_genes(starts - starts[0], values, own_bins, group_starts, table, psi_params, work, fits[span])

        parallel_map(fit_span, spans(d, _GENES_PER_TASK), "Fitting the genes")
        rules = np.empty((len(bins.depths), d, 4))
        fill_rules(fits, bins.groups, bins.depths, psi_params, rules)
        return cls(bins, rules)

    def scores(self, part: Matrix, span: slice) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the scores of the cells ``span``, and the sums of `score_entries`, of shape (bins, genes, 5)."""
        rows = compressed_rows(part)
        layout = rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False)
        scores, sums = np.empty(rows.nnz, np.float32), np.zeros((*self.rules.shape[:2], 5))
        cells = self.bins.of_cell[span], self.bins.factors[span]
        counts = rows.data.astype(np.float32, copy=False)
        score_entries(*layout, counts, *cells, self.rules, Wrap()._psi_params, scores, sums)
        return sparse.csr_array((scores, rows.indices, rows.indptr), shape=rows.shape), sums
