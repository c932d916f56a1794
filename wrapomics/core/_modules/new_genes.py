"""The genes of new samples or cells, as the test of preservation needs them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._matrix import Matrix
from ..._runtime.messages import counted
from .._counts.depth import depth_effects
from .._counts.options import CountOptions
from .._counts.products import CountCorrelation
from .._counts.weighted import sum_lengths, with_sums
from .._neighbors.api import transformed_sample
from .._neighbors.measures import wrapped_correlation
from .._scaling.options import StandardizeOptions
from .._scaling.status import Status
from .eigengenes import Genes, unit_rows
from .preservation import NewGenes

_MIN_SAMPLES = 6  # fewer give no robust correlation; arbitrary
_MIN_CELLS = 50  # among fewer, most genes are too rare; arbitrary
_SUM_VALUES = 2**24  # that are held at a time, which take 64 MB


class _BulkGenes(NewGenes):
    least_share = 0.2  # a rule of thumb

    def __init__(self, matrix: Matrix, scaling: StandardizeOptions) -> None:
        transformed = transformed_sample(matrix, scaling)
        self.n, self.positions = transformed.matrix.shape[0], np.flatnonzero(transformed.varies)
        to_unit_length = transformed.unit_length_map(keep_missing=True).columns(self.positions)
        correlation = wrapped_correlation(transformed.matrix.columns(self.positions), to_unit_length, "exact")
        self._genes = Genes(correlation, self.n)

    def lengths(self, weights: sparse.csc_array) -> np.ndarray:
        step = max(_SUM_VALUES // self.n, 1)
        parts = (self._genes.weighted_sums(weights[:, at : at + step]) for at in range(0, weights.shape[1], step))
        return np.concatenate([np.linalg.norm(sums, axis=1) for sums in parts]).astype(np.float64)

    def memberships(self, labels: np.ndarray, weights: sparse.csc_array) -> np.ndarray:
        return self._genes.memberships(labels, unit_rows(self._genes.weighted_sums(weights)))[1]


class _CellGenes(NewGenes):
    least_share = 0.05  # lower than in bulk, as the correlations of counts fall with the depth

    def __init__(self, matrix: Matrix, options: CountOptions) -> None:
        self._correlation = correlation = CountCorrelation(matrix, options)
        self._rows = np.flatnonzero(correlation.status[correlation.genes] == Status.ok)
        self.n, self.positions = correlation.n, correlation.genes[self._rows]

    def _for_all_genes(self, weights: sparse.csc_array) -> sparse.csc_array:
        parts = weights.data, self._rows[weights.indices], weights.indptr
        return sparse.csc_array(parts, shape=(self._correlation.d, weights.shape[1]))

    def lengths(self, weights: sparse.csc_array) -> np.ndarray:
        return sum_lengths(self._correlation, self._for_all_genes(weights))

    def memberships(self, labels: np.ndarray, weights: sparse.csc_array) -> np.ndarray:
        r = with_sums(self._correlation, self._for_all_genes(weights))[0]
        return np.asarray(np.clip(r - depth_effects(self._correlation, r), -1, 1)[self._rows, labels])


def new_genes(matrix: Matrix, options: StandardizeOptions | CountOptions) -> NewGenes | str:
    """Standardise the new data as the reference was, but by its own values. If it cannot be, returns the reason."""
    (n, d), are_cells = matrix.shape, isinstance(options, CountOptions)
    least = _MIN_CELLS if are_cells else _MIN_SAMPLES
    if n < least or d < 2:
        return (
            f"it takes {counted(least, 'cell' if are_cells else 'sample')}, and there {'is' if n == 1 else 'are'} {n}"
        )
    return _CellGenes(matrix, options) if isinstance(options, CountOptions) else _BulkGenes(matrix, options)
