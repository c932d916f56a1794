"""The correlations that a search can rank by."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Literal, TypeAlias

import numpy as np

from ..._kernels.bivariate import MIN_SHARED_ROWS, pair_statistics
from ..._kernels.elementwise import ElementwiseMap
from ..._kernels.graph import pair_correlations
from ..._kernels.tiles import aligned_empty, padded
from ..._matrix import Matrix
from ..._runtime.memory import check_memory
from ..._types import SearchMethod
from .._correlation.products import TILE
from .._correlation.shared_rows import rough_correlation
from .._scaling.transformed import mapped

# A method, or a row of candidates for each variable from an exact search that has run already.
Search: TypeAlias = SearchMethod | Literal["clustered"] | np.ndarray


class PairwiseCorrelation(ABC):
    """A correlation between any two of ``d`` variables."""

    d: int
    tile = TILE

    def prepare(self, span: slice) -> object:
        """Return what `block` needs of these variables, which is made once for a whole row of blocks."""
        return span

    @abstractmethod
    def block(self, prepared: object, span: slice, out: np.ndarray) -> None:
        """Write the correlations of the prepared variables with those in ``span``, as float32."""

    def refine(self, span: slice, neighbors: np.ndarray, rough: np.ndarray) -> np.ndarray:
        """Return the correlations of these variables with their neighbours, in full precision."""
        return rough.astype(np.float64)


def _correlate(A: np.ndarray, B: np.ndarray, complete: bool, out: np.ndarray) -> None:
    if complete:
        np.matmul(A, B.T, out=out)
    else:
        out[:] = rough_correlation(A.T, B.T)


def variable_major(matrix: Matrix, mapping: ElementwiseMap, dtype: np.dtype) -> np.ndarray:
    """Return the mapped cells as an array of shape (d, padded n), with NaN in the padding."""
    n, d = matrix.shape
    check_memory(
        d * padded(n) * dtype.itemsize, f"Standardising {n:,} x {d:,} values", "Lower fit_rows, or use fewer variables."
    )
    out = aligned_empty((d, padded(n)), dtype)

    def fill(part: Matrix, span: slice) -> None:
        out[span, n:] = np.nan
        mapping.columns(span).dense(part.dense(), out[span, :n].T)

    matrix.by_columns(fill)
    return out


class DenseCorrelation(PairwiseCorrelation):
    """Pearson's correlation of the rows of an array of shape (d, padded n), which are centred and of length 1."""

    def __init__(self, precise: np.ndarray, n: int) -> None:
        self.d = len(precise)
        self.n = n
        self.complete = n >= MIN_SHARED_ROWS and not np.isnan(precise[:, :n]).any()
        if self.complete:
            precise[:, n:] = 0
        self.precise = self.float32_vectors = precise
        if precise.dtype != np.float32:
            self.float32_vectors = aligned_empty(precise.shape, np.float32)
            self.float32_vectors[:] = precise

    def prepare(self, span: slice | np.ndarray) -> np.ndarray:
        return self.float32_vectors[span, : self.n]

    def block(self, prepared: object, span: slice, out: np.ndarray) -> None:
        _correlate(np.asarray(prepared), self.prepare(span), self.complete, out)

    def refine(self, span: slice, neighbors: np.ndarray, rough: np.ndarray) -> np.ndarray:
        out = np.empty(neighbors.shape)
        pair_correlations(self.precise, not self.complete, np.arange(span.start, span.stop), neighbors, out)
        return out


class SparseCorrelation(PairwiseCorrelation):
    """Pearson's correlation of a sparse matrix's mapped columns, which are dense only while they are multiplied."""

    def __init__(self, matrix: Matrix, unit_length_map: ElementwiseMap) -> None:
        self.d = matrix.shape[1]
        self._matrix = matrix.for_columns()
        self._map = unit_length_map

    def prepare(self, span: slice) -> np.ndarray:
        return mapped(self._matrix.columns(span), self._map.columns(span)).T

    def block(self, prepared: object, span: slice, out: np.ndarray) -> None:
        A = np.asarray(prepared)
        B = self.prepare(span)
        _correlate(A, B, A.shape[1] >= MIN_SHARED_ROWS and not np.isnan(A.sum() + B.sum()), out)


def wrapped_correlation(
    matrix: Matrix, unit_length_map: ElementwiseMap, search: Search
) -> DenseCorrelation | SparseCorrelation:
    """Return the correlation of the transformed variables, over the rows that each pair shares."""
    if matrix.is_large_and_sparse and isinstance(search, str) and search in {"auto", "exact"}:
        return SparseCorrelation(matrix, unit_length_map)
    return DenseCorrelation(variable_major(matrix, unit_length_map, matrix.dtype), matrix.shape[0])


class ClassicCorrelation(PairwiseCorrelation):
    """Classic DDC's robust correlation, which needs two sorts for every pair."""

    tile = 64

    def __init__(self, Z: np.ndarray, n: int, cutoff: float) -> None:
        self.d = len(Z)
        self._Z = Z
        self._n = n
        self._cutoff = cutoff

    def block(self, prepared: object, span: slice, out: np.ndarray) -> None:
        assert isinstance(prepared, slice)
        partners = np.broadcast_to(np.arange(span.start, span.stop, dtype=np.int32), out.shape)
        out[:] = self.refine(prepared, partners, out)

    def refine(self, span: slice, neighbors: np.ndarray, rough: np.ndarray) -> np.ndarray:
        real = neighbors >= 0
        starts = np.concatenate([[0], np.cumsum(real.sum(axis=1))])
        out = np.zeros(neighbors.shape)
        out[real] = pair_statistics(self._Z, self._n, self._cutoff, span.start, starts, neighbors[real], correlate=True)
        return out
