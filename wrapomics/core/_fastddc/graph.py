"""The graph of each variable's neighbours, and the slopes and predictions along its edges."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._kernels.bivariate import pair_statistics
from ..._kernels.linkage import LINKS, linkage_order
from ..._kernels.prediction import predict
from ..._kernels.tiles import aligned_empty
from ..._runtime.parallel import parallel_map, spans
from ..._runtime.state import Part
from ..._types import Values
from .._neighbors import KNNResult


def variable_spans(Z: np.ndarray, least_samples: int = 1) -> list[slice]:
    """Cut the variables of Z into tasks of whole tiles and about 32,768 cells.

    Z counts as at least ``least_samples`` wide, for tasks whose work does not shrink with it.
    """
    return spans(len(Z), 16 * max(2048 // max(Z.shape[1], least_samples), 1))


@dataclass(frozen=True)
class NeighborGraph(Part):
    """A directed graph in CSR form: variable j's neighbours are ``neighbors[starts[j]:starts[j + 1]]``."""

    starts: np.ndarray
    neighbors: np.ndarray
    correlations: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, knn: KNNResult, dtype: np.dtype) -> NeighborGraph:
        """Build the graph from a search's result. Its slopes are left to be filled in."""
        real = (knn.neighbors >= 0) & (knn.correlations != 0)
        starts = np.concatenate([[0], np.cumsum(real.sum(axis=1))])
        correlations = knn.correlations[real].astype(dtype, copy=False)
        return cls(starts, knn.neighbors[real], correlations, np.empty_like(correlations))

    @classmethod
    def from_sparse(cls, correlations: Values, slopes: Values) -> NeighborGraph:
        """Undo `to_sparse`. A slope of 0 may have been dropped from its matrix meanwhile."""
        graph = sparse.csr_array(correlations)
        slopes = sparse.csr_array(slopes)
        values = slopes.data
        if not (np.array_equal(graph.indptr, slopes.indptr) and np.array_equal(graph.indices, slopes.indices)):
            rows = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
            values = np.asarray(slopes[rows, graph.indices]).ravel() if len(rows) else values[:0]
        return cls(graph.indptr.astype(np.int64), graph.indices.astype(np.int32), graph.data, values)

    @property
    def counts(self) -> np.ndarray:
        """How many neighbours each variable has."""
        return np.diff(self.starts)

    def to_sparse(self, values: np.ndarray) -> Values:
        """Return the correlations or the slopes as a sparse matrix of shape (d, d)."""
        d = len(self.counts)
        matrix = sparse.csr_matrix((values, self.neighbors, self.starts), shape=(d, d), copy=True)
        matrix.sort_indices()
        return matrix

    def renumbered(self, places: np.ndarray, d: int) -> NeighborGraph:
        """Move variable j to position ``places[j]`` among ``d``. Where that is -1, drop it and its edges."""
        if len(places) == d and np.array_equal(places, np.arange(d)):
            return self
        places = places.astype(np.int32)
        if len(places) and places[0] >= 0 and (np.diff(places) > 0).all():  # no edge moves or is dropped
            counts = np.zeros(d + 1, np.int64)
            counts[places + 1] = self.counts
            return NeighborGraph(np.cumsum(counts), places[self.neighbors], self.correlations, self.slopes)
        rows = np.repeat(places, self.counts)
        columns = places[self.neighbors]
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        if (np.diff(places[places >= 0]) < 0).any():
            kept = kept[np.argsort(rows[kept], kind="stable")]
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows[kept], minlength=d))])
        return NeighborGraph(starts, columns[kept], self.correlations[kept], self.slopes[kept])

    def fit_slopes(self, Z: np.ndarray, n: int, cutoff: float) -> None:
        """Fill in the robust slope of each variable on each of its neighbours."""

        def fit(span: slice) -> None:
            starts = self.starts[span.start : span.stop + 1]
            slopes = pair_statistics(Z, n, cutoff, span.start, starts, self.neighbors, correlate=False)
            self.slopes[starts[0] : starts[-1]] = slopes

        parallel_map(fit, variable_spans(Z), "Slopes")

    @cached_property
    def _linkage_order(self) -> np.ndarray:
        """The variables, with those together that their first neighbours link. It changes the time, and no result."""
        is_edge = np.arange(LINKS) < self.counts[:, None]
        edges = (self.starts[:-1, None] + np.arange(LINKS))[is_edge]
        neighbors, correlations = np.full(is_edge.shape, -1, np.int32), np.zeros(is_edge.shape, np.float32)
        neighbors[is_edge], correlations[is_edge] = self.neighbors[edges], self.correlations[edges]
        return linkage_order(neighbors, correlations)

    def alike_groups(self, Z: np.ndarray) -> list[np.ndarray]:
        """Cut the variables into tasks whose members tend to share neighbours, which then stay in the cache."""
        return [self._linkage_order[span] for span in variable_spans(Z)]

    def predict(self, Z: np.ndarray, variables: np.ndarray, cutoff: float) -> np.ndarray:
        """Return the weighted mean of slope x neighbour for these variables; NaN where no value is usable."""
        P = aligned_empty((len(variables), Z.shape[1]), Z.dtype)
        work = aligned_empty((1, Z.shape[1]), Z.dtype)
        predict(Z, cutoff, variables, self.starts, self.neighbors, self.correlations, self.slopes, work, P)
        return P
