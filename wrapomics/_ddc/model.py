"""A fitted DDC model: each variable's neighbours, and the predictions and residuals that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._kernels.ddc import pair_statistics, predict
from .._kernels.elementwise import ZERO_IS_MISSING, ZERO_IS_VALUE, linear_map
from .._kernels.linkage import LINKS, linkage_order
from .._kernels.tiles import aligned_empty
from .._matrix import Matrix
from .._runtime.parallel import parallel_map, spans
from .._scaling.standardize import STATUS_NAMES, Status
from .._schema import Part, stored
from .._search.choosing import KNNResult
from .._search.exact import padded_variables
from .._stats import normal_cutoff, places_among
from .._types import Values, ZeroPolicy
from .rescaling import Rescaling

_GRAPH_TASK = 4096  # variables


def variable_spans(Z: np.ndarray, least_samples: int = 1) -> list[slice]:
    """Cut the variables of Z into tasks of whole tiles and about 32,768 values.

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
        parts = spans(len(knn.neighbors), _GRAPH_TASK)
        is_real = parallel_map(lambda span: (knn.neighbors[span] >= 0) & (knn.correlations[span] != 0), parts)
        starts = np.cumsum(np.concatenate([[0], *(each.sum(axis=1) for each in is_real)]))
        neighbors, correlations = np.empty(starts[-1], knn.neighbors.dtype), np.empty(starts[-1], dtype)

        def fill(task: tuple[slice, np.ndarray]) -> None:
            span, real = task
            edges = slice(starts[span.start], starts[span.stop])
            neighbors[edges], correlations[edges] = knn.neighbors[span][real], knn.correlations[span][real]

        parallel_map(fill, list(zip(parts, is_real, strict=True)))
        return cls(starts, neighbors, correlations, np.empty_like(correlations))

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
        sorted_values, neighbors = np.empty_like(values), np.empty_like(self.neighbors)

        def sort(span: slice) -> None:
            starts = self.starts[span.start : span.stop + 1]
            edges = slice(starts[0], starts[-1])
            rows = sparse.csr_matrix((values[edges], self.neighbors[edges], starts - starts[0]), (len(starts) - 1, d))
            rows = rows.sorted_indices()
            sorted_values[edges], neighbors[edges] = rows.data, rows.indices

        parallel_map(sort, spans(d, _GRAPH_TASK))
        return sparse.csr_matrix((sorted_values, neighbors, self.starts.copy()), shape=(d, d))

    def renumbered(self, places: np.ndarray, d: int) -> NeighborGraph:
        """Move variable j to position ``places[j]`` among ``d``. Where that is -1, drop it and its edges."""
        if len(places) == d and np.array_equal(places, np.arange(d)):
            return self
        places = places.astype(np.int32)
        if len(places) and places[0] >= 0 and (np.diff(places) > 0).all():  # no edge moves or is dropped
            counts = np.zeros(d + 1, np.int64)
            counts[places + 1] = self.counts
            return NeighborGraph(np.cumsum(counts), places[self.neighbors], self.correlations, self.slopes)
        old = np.flatnonzero(places >= 0)
        old = old[np.argsort(places[old])]
        counts = np.zeros(d, np.int64)
        counts[places[old]] = self.counts[old]
        starts = np.append(0, np.cumsum(counts))
        edges = np.repeat(self.starts[old] - starts[places[old]], self.counts[old]) + np.arange(starts[-1])
        neighbors = places[self.neighbors[edges]]
        if len(old) < len(places):
            kept = np.flatnonzero(neighbors >= 0)
            starts, edges, neighbors = np.searchsorted(kept, starts), edges[kept], neighbors[kept]
        return NeighborGraph(starts, neighbors, self.correlations[edges], self.slopes[edges])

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


# Residuals stop here, so that an absurd value is flagged and not lost as an overflow.
_LARGEST_RESIDUAL = {np.dtype(np.float32): 1e37, np.dtype(np.float64): 1e307}


def standardized(part: Matrix, loc: np.ndarray, scale: np.ndarray, zeros: ZeroPolicy) -> np.ndarray:
    """Return the z-scores of a part, of shape (d, padded n), with NaN in gaps and in the padding."""
    zero = ZERO_IS_MISSING if zeros == "missing" else ZERO_IS_VALUE
    return padded_variables(part, linear_map(loc, 1 / scale, zero=zero), part.dtype)


class Prediction(NamedTuple):
    """Predictions in z-scores, and standardised residuals, each of shape (d, n)."""

    P: np.ndarray
    R: np.ndarray


@dataclass(frozen=True, kw_only=True)
class NeighborPredictor(Part):
    """What the models of values and of single cells share. Arrays have a place for unusable variables too."""

    params: dict[str, Any]
    status: np.ndarray = stored("var", categories=STATUS_NAMES)
    graph: NeighborGraph = stored(name="links", part=NeighborGraph)
    search: str = stored("uns", default="exact")
    recall: float = stored("uns", default=1.0)
    n_rows: int = stored("uns", default=0)  # of the fit

    @property
    def cutoff(self) -> float:
        """Values and rows beyond this are flagged, unless a false discovery rate decides."""
        return normal_cutoff(self.params["quantile"])

    @cached_property
    def usable(self) -> np.ndarray:
        """The positions of the variables that are analysed."""
        return np.flatnonzero(self.status == Status.ok)

    def aligned(self, sources: np.ndarray, absent: np.ndarray | Status = Status.unmatched) -> Self:
        """Return the model for data whose variable j is the model's variable ``sources[j]``.

        Where that is -1, the variable gets the status ``absent``.
        """
        known = sources >= 0
        blanks = {"status": absent, "standalone": False}
        arrays: dict[str, Any] = {
            name: np.where(known, own[sources], blanks.get(name, np.nan)) for name, own in self.per_variable().items()
        }
        return replace(
            self, graph=self.graph.renumbered(places_among(sources, len(self.status)), len(sources)), **arrays
        )


@dataclass(frozen=True, kw_only=True)
class Model(NeighborPredictor):
    """All that is needed to flag new rows."""

    loc: np.ndarray = stored("var")
    scale: np.ndarray = stored("var")
    standalone: np.ndarray = stored("var")  # judged by their z-scores alone
    deshrinkage: np.ndarray = stored("var", "stretch")  # undoes the shrinkage of averaging
    residual_scale: np.ndarray = stored("var")
    row_loc: float = stored("uns", default=np.nan)
    row_scale: float = stored("uns", default=np.nan)
    rescaling: Rescaling | None = stored("var", part=Rescaling, default=None)  # all else is on its scale

    @cached_property
    def compact(self) -> Model:
        """The model of the usable variables alone."""
        return self.aligned(self.usable)

    def aligned(self, sources: np.ndarray, absent: np.ndarray | Status = Status.unmatched) -> Self:
        return replace(super().aligned(sources, absent), rescaling=self.rescaling and self.rescaling.aligned(sources))

    def shifted(self, shift: float) -> Model:
        """Return the model for data that is higher by ``shift``."""
        rescaling = self.rescaling and replace(self.rescaling, centre=self.rescaling.centre + shift)
        return replace(self, loc=self.loc + shift, rescaling=rescaling)

    def rescaled(self, part: Matrix) -> tuple[Matrix, np.ndarray, ZeroPolicy]:
        """Return a part's usable variables on the model's scale, its rows' depths, and what a zero then means."""
        data, rescaling = part.columns(self.usable), self.compact.rescaling
        if rescaling is None:
            return data, np.ones(part.shape[0]), self.params["zeros"]
        return *rescaling.rescaled(data, self.params["zeros"]), "value"

    def z_scores(self, part: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """Return the z-scores of a part's usable variables, and its rows' depths."""
        data, depths, zeros = self.rescaled(part)
        return standardized(data, self.compact.loc, self.compact.scale, zeros), depths

    def predict(self, Z: np.ndarray, rows: slice) -> Prediction:
        """Compute predictions and residuals, which are steps 4 and 5 of the method.

        The model must be `compact`, and Z holds these ``rows`` of the matrix.
        """
        n = rows.stop - rows.start
        P = np.empty((len(Z), n), Z.dtype)
        R = np.empty((len(Z), n), Z.dtype)
        cutoff = self.cutoff
        largest = _LARGEST_RESIDUAL[Z.dtype]

        def fill(group: np.ndarray) -> None:
            z = Z[group, :n]
            predicted = self.graph.predict(Z, group, cutoff)[:, :n]
            predicted *= self.deshrinkage[group, None]
            predicted[np.isnan(predicted)] = 0
            with np.errstate(over="ignore"):
                residuals = z - predicted
                residuals /= self.residual_scale[group, None]
            standalone = np.flatnonzero(self.standalone[group])
            predicted[standalone] = np.where(abs(z[standalone]) <= cutoff, z[standalone], 0)
            residuals[standalone] = z[standalone]
            P[group] = predicted
            R[group] = np.clip(residuals, -largest, largest, out=residuals)

        parallel_map(fill, self.graph.alike_groups(Z), "Predicting")
        return Prediction(P, R)

    def row_scores(self, outlyingness: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Standardise the rows' mean outlyingness."""
        return np.asarray((outlyingness - self.row_loc) / self.row_scale)

    def for_new_rows(self) -> Model:
        """Return the model without anything that refers to the rows of the fit."""
        return self
