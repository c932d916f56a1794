"""Improve the predictions from the other samples with FastDDC's neighbours, which know of small modules.

Neighbours suggest two corrections: towards what their values predict, and by what their own errors predict. Each
variable weighs these by a regression. Neighbours and weights come from fits that left the predicted sample out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._ddc.calibrated import se_inflation
from .._ddc.cross_fitting import (
    MAX_NEIGHBORS,
    draw_folds,
    fold_search,
    likeliest_inflation_scale,
    share_one_search,
    shared_candidates,
)
from .._ddc.model import NeighborGraph
from .._ddc.options import DDCOptions
from .._design.matrix import ColumnSpace
from .._design.regression import ObservedDesign, by_regression_blocks
from .._kernels.calibrated import neighbor_mean_var
from .._kernels.linear import regress_leaving_out
from .._kernels.tiles import aligned_empty, padded
from .._runtime.parallel import parallel_stream
from .._schema import Part, stored
from .._search.choosing import find_neighbors
from .._search.exact import DenseCorrelation
from .._stats import by_blocks, places_among, row_scales, wrapped, zero_gaps
from .covariance import CovarianceFit, Prediction, as_column, sample_scales, sampled_variables
from .sampling import Informative

_MIN_CORRELATION = DDCOptions.min_corr
_MIN_CONTRASTS = 4  # with fewer, any two variables are correlated by chance
_SAMPLED_VALUES = 2**18  # for what all variables share

# These are empirical, not derived. `python -m benchmarks cohorts` measures the resulting precision.
_PRIOR_WEIGHT = 20.0  # the weights that all variables share count as much as corrections with this sum of squares
_LARGE_COHORT = 50  # samples; beyond this, fewer folds save time and lose no precision
_LARGE_COHORT_FOLDS = 3
_ERROR_CAP = 3.5  # in standard errors


class _Deviations(NamedTuple):
    """The values less the design's baseline, in units of each variable's spread about it. They are made as needed."""

    Z: np.ndarray
    baseline: np.ndarray
    spread: np.ndarray

    def at(self, rows: slice | np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return those of some variables in some samples."""
        deviations = self.Z[rows].take(samples, axis=1) - self.baseline[rows].take(samples, axis=1)
        return np.asarray(deviations / as_column(self.spread[rows]))


class _Evidence(NamedTuple):
    """What the neighbours say of each value. The corrections are in standard errors."""

    by_values: np.ndarray
    by_errors: np.ndarray
    disagreement: np.ndarray  # the variance among the neighbours' predictions

    def gather(self, graph: NeighborGraph, z: _Deviations, samples: np.ndarray) -> None:
        """Fill in, for some samples, the neighbours' mean z-score and mean error, and the variance of their z-scores.

        On entry, ``by_errors`` holds those samples' own errors.
        """
        m = len(samples)
        both = aligned_empty((len(z.Z), padded(2 * m)), np.float32)

        def select(span: slice) -> None:
            both[span, :m], both[span, m : 2 * m] = z.at(span, samples), self.by_errors[span].take(samples, axis=1)
            both[span, 2 * m :] = np.nan

        def average(span: slice) -> None:
            out = aligned_empty((3, *both[span].shape), np.float32)
            starts = graph.starts[span.start : span.stop + 1]
            neighbor_mean_var(both, starts, graph.neighbors, graph.correlations, graph.slopes, np.inf, out)
            for whole, part in zip(self, (out[0, :, :m], out[0, :, m : 2 * m], out[1, :, :m]), strict=True):
                whole[span, samples] = part

        by_blocks(select, both)
        by_blocks(average, both)

    def as_corrections(self, spread: np.ndarray, offset: np.ndarray, standard_error: np.ndarray) -> _Evidence:
        """Turn what `gather` found into corrections. ``offset`` is the baseline less the prediction."""
        by_values = (offset + as_column(spread) * self.by_values) / standard_error
        return _Evidence(zero_gaps(by_values), zero_gaps(self.by_errors), self.disagreement)


@dataclass(frozen=True, kw_only=True)
class NeighborModel(Part):
    """What new samples need: the graph of one fold in CSR form, and each variable's weights."""

    starts: np.ndarray
    neighbors: np.ndarray
    correlations: np.ndarray
    inflation_scale: float  # see `se_inflation`
    spread: np.ndarray = stored("var")  # about the design's baseline, in z-scores
    weights: np.ndarray = stored("var")

    @property
    def _graph(self) -> NeighborGraph:
        return NeighborGraph(self.starts, self.neighbors, self.correlations, np.sign(self.correlations))

    def subset(self, chosen: np.ndarray) -> NeighborModel:
        """Return the model for the variables at these positions."""
        graph = self._graph.renumbered(places_among(chosen, len(self.spread)), len(chosen))
        edges = {"starts": graph.starts, "neighbors": graph.neighbors, "correlations": graph.correlations}
        return replace(self.variables(chosen), **edges)  # type: ignore[arg-type]

    def improve(self, Z: np.ndarray, baseline: np.ndarray, prediction: Prediction, scale: np.ndarray) -> Prediction:
        """Correct the predictions of new samples, whose errors have this ``scale`` in each variable."""
        standard_error = as_column(scale) * np.sqrt(prediction.variances)
        evidence = _Evidence(np.empty_like(Z), (Z - prediction.values) / standard_error, np.empty_like(Z))
        evidence.gather(self._graph, _Deviations(Z, baseline, self.spread), np.arange(Z.shape[1]))
        evidence = evidence.as_corrections(self.spread, baseline - prediction.values, standard_error)
        of_values, of_errors = map(as_column, self.weights.T)
        correction = of_values * evidence.by_values + of_errors * evidence.by_errors
        inflation = se_inflation(evidence.disagreement, self.inflation_scale)
        return Prediction(prediction.values + standard_error * correction, prediction.variances * inflation**2)


def _candidates_of_folds(
    z: _Deviations, design: np.ndarray, informative: np.ndarray, folds: list[np.ndarray]
) -> np.ndarray | None:
    """Return the candidates for `_find_graph` without each sample, or None if each fold must search by itself."""
    space = ColumnSpace.of(design)
    if len(design) - space.rank < _MIN_CONTRASTS or not share_one_search(folds):
        return None
    if np.isnan(own := z.at(informative, np.arange(len(design)))).any():
        return None
    values = wrapped(own).astype(np.float64)
    return shared_candidates(values - space.fitted(values), space.leverages, MAX_NEIGHBORS, _MIN_CORRELATION, "auto")


def _find_graph(
    z: _Deviations,
    kept: np.ndarray,
    design: np.ndarray,
    informative: Informative,
    candidates: np.ndarray | None,
    seed: int,
) -> NeighborGraph:
    """Find the neighbours among the informative variables, by what the design leaves of the ``kept`` samples."""
    chosen = np.flatnonzero(informative.mask)
    n = len(kept)
    space = ColumnSpace.of(design[kept])
    vectors = aligned_empty((len(chosen), padded(n)), np.float32)

    def normalise(span: slice) -> None:
        own = z.at(chosen[span], kept)
        block = wrapped(own)
        if (gaps := np.isnan(own)).any():  # a fit over the gaps too would leave a trace of the held-out samples
            block -= (ObservedDesign(space, gaps).coordinates(block, slice(None)) @ space.basis.T) * ~gaps
        else:
            block -= space.fitted(block)
        vectors[span, :n] = block / np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-3)

    by_regression_blocks(normalise, vectors, space)
    k = MAX_NEIGHBORS if n - space.rank >= _MIN_CONTRASTS else 0
    search = fold_search(len(chosen), "auto") if candidates is None else candidates
    knn = find_neighbors(DenseCorrelation(vectors, n), k, _MIN_CORRELATION, search, seed, informative.tickets[chosen])
    graph = NeighborGraph.of(knn, np.dtype(np.float32))
    graph.slopes[:] = np.sign(graph.correlations)
    return graph.renumbered(chosen, len(informative.mask))


def _regress(errors: np.ndarray, evidence: _Evidence, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corrections, each from a regression without its value, and the weights from all values."""
    corrections = np.empty_like(errors)
    weights = np.empty((len(errors), 2))
    regress_leaving_out(errors, evidence.by_values, evidence.by_errors, prior, _PRIOR_WEIGHT, corrections, weights)
    return corrections, weights


def fit_neighbors(
    Z: np.ndarray, baseline: np.ndarray, design: np.ndarray, fit: CovarianceFit, seed: int
) -> NeighborModel:
    """Fit the model, and correct ``fit`` in place. ``baseline`` is what the design alone predicts."""
    n = Z.shape[1]
    predicted, variances = fit.prediction
    informative = fit.model.pool
    scale = fit.model.scale.copy()
    evidence = _Evidence(*(np.empty_like(Z) for _ in range(3)))

    def errors_of(rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        standard_error = np.sqrt(variances[rows]) * as_column(scale[rows])
        return (Z[rows] - predicted[rows]) / standard_error, standard_error

    def describe(span: slice) -> np.ndarray:
        evidence.by_errors[span] = errors_of(span)[0]
        return np.maximum(row_scales(Z[span] - baseline[span]), scale[span] / 2)

    def predict_fold(held_out: np.ndarray) -> NeighborGraph | None:
        own = None if candidates is None else candidates[held_out[0]]
        graph = _find_graph(z, np.setdiff1d(np.arange(n), held_out), design, informative, own, seed)
        evidence.gather(graph, z, held_out)
        return graph if held_out is folds[-1] else None  # new samples need one

    spread = np.concatenate(by_blocks(describe, Z))
    z = _Deviations(Z, baseline, spread)
    cap = (_ERROR_CAP * sample_scales(evidence.by_errors[sampled_variables(informative)])).astype(np.float32)
    folds = draw_folds(n, seed, _LARGE_COHORT_FOLDS if n > _LARGE_COHORT else None)
    candidates = _candidates_of_folds(z, design, informative.mask, folds)
    (graph,) = filter(None, parallel_stream(predict_fold, folds, "Folds", together=candidates is not None))

    def to_regress(rows: slice | np.ndarray) -> tuple[np.ndarray, _Evidence, np.ndarray]:
        """Return some variables' capped errors, the corrections that are suggested, and the standard errors."""
        errors, standard_error = errors_of(rows)
        own = _Evidence(*(part[rows] for part in evidence))
        own = own.as_corrections(spread[rows], baseline[rows] - predicted[rows], standard_error)
        return np.clip(errors, -cap, cap), own, standard_error

    # The weights that all variables share come from one regression, over a sample of them laid end to end.
    errors, sampled, _ = to_regress(informative.sampled(max(_SAMPLED_VALUES // n, 1)))
    pooled = _Evidence(*(part.reshape(1, -1) for part in sampled))
    corrections, (common,) = _regress(errors.reshape(1, -1), pooled, np.zeros(2))
    inflation_scale = likeliest_inflation_scale(errors - corrections.reshape(-1, n), sampled.disagreement)

    def correct(span: slice) -> np.ndarray:
        errors, own, standard_error = to_regress(span)
        corrections, weights = _regress(errors, own, common)
        predicted[span] += standard_error * corrections
        inflation = se_inflation(own.disagreement, inflation_scale) ** 2
        # Its mean goes into the variable's scale. Else a variable without neighbours would seem to vary less.
        mean = inflation.mean(axis=1)
        variances[span] *= inflation / mean[:, None]
        fit.model.mean_variance[span] *= mean
        fit.model.scale[span] *= np.sqrt(mean)
        return weights

    return NeighborModel(
        starts=graph.starts,
        neighbors=graph.neighbors,
        correlations=graph.correlations,
        inflation_scale=inflation_scale,
        spread=spread,
        weights=np.concatenate(by_blocks(correct, Z)),
    )
