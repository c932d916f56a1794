"""Improve the predictions from the other samples with FastDDC's neighbours, which know of small modules.

Neighbours suggest two corrections: towards what their values predict, and by what their own errors predict. Each
variable weighs these by a regression. Neighbours and weights come from fits that left the predicted sample out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._ddc.calibrated import predict_from_neighbors, se_inflation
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
from .._kernels.linear import regress_leaving_out
from .._kernels.tiles import aligned_empty, padded
from .._runtime.parallel import parallel_stream
from .._schema import Part, stored
from .._search.choosing import find_neighbors
from .._search.exact import DenseCorrelation
from .._stats import by_blocks, evenly_spaced, places_among, row_scales, wrapped
from .covariance import CovarianceFit, Prediction, sample_scales

_MIN_CORRELATION = DDCOptions.min_corr
_MIN_CONTRASTS = 4  # with fewer, any two variables are correlated by chance
_SAMPLED_VALUES = 2**18  # for what all variables share

# These are empirical, not derived. `python -m benchmarks cohorts` measures the resulting precision.
_PRIOR_WEIGHT = 20.0  # the weights that all variables share count as much as corrections with this sum of squares
_LARGE_COHORT = 50  # samples; beyond this, fewer folds save time and lose no precision
_LARGE_COHORT_FOLDS = 3
_ERROR_CAP = 3.5  # in standard errors


class _Evidence(NamedTuple):
    """What the neighbours say of each value. The corrections are in standard errors."""

    by_values: np.ndarray
    by_errors: np.ndarray
    disagreement: np.ndarray  # the variance among the neighbours' predictions


def _evidence(
    graph: NeighborGraph, z: np.ndarray, errors: np.ndarray, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the neighbours' mean z-score and mean error in some samples, and the variance of their z-scores."""
    mean_z, disagreement, _ = predict_from_neighbors(graph, z, samples)
    return mean_z, predict_from_neighbors(graph, errors, samples)[0], disagreement


def _as_corrections(evidence: _Evidence, spread: np.ndarray, offset: np.ndarray, standard_error: np.ndarray) -> None:
    """Turn the neighbours' means into corrections, in place. ``offset`` is the baseline less the prediction."""

    def convert(span: slice) -> None:
        by_values = offset[span] + spread[span, None] * evidence.by_values[span]
        evidence.by_values[span] = np.nan_to_num(by_values / standard_error[span])
        evidence.by_errors[span] = np.nan_to_num(evidence.by_errors[span])

    by_blocks(convert, offset)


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
        standard_error = scale[:, None] * np.sqrt(prediction.variances)
        z = ((Z - baseline) / self.spread[:, None]).astype(np.float32)
        errors = ((Z - prediction.values) / standard_error).astype(np.float32)
        evidence = _Evidence(*_evidence(self._graph, z, errors, np.arange(Z.shape[1])))
        _as_corrections(evidence, self.spread, baseline - prediction.values, standard_error)
        correction = self.weights[:, :1] * evidence.by_values + self.weights[:, 1:] * evidence.by_errors
        inflation = se_inflation(evidence.disagreement, self.inflation_scale)
        return Prediction(prediction.values + standard_error * correction, prediction.variances * inflation**2)


def _candidates_of_folds(
    wrapped_z: np.ndarray, is_gap: np.ndarray, design: np.ndarray, informative: np.ndarray, folds: list[np.ndarray]
) -> np.ndarray | None:
    """Return the candidates for `_find_graph` without each sample, or None if each fold must search by itself."""
    space = ColumnSpace.of(design)
    if len(design) - space.rank < _MIN_CONTRASTS or not share_one_search(folds) or is_gap[informative].any():
        return None
    values = wrapped_z[informative].astype(np.float64)
    return shared_candidates(values - space.fitted(values), space.leverages, MAX_NEIGHBORS, _MIN_CORRELATION, "auto")


def _find_graph(
    wrapped_z: np.ndarray,
    is_gap: np.ndarray,
    design: np.ndarray,
    informative: np.ndarray,
    candidates: np.ndarray | None,
    seed: int,
) -> NeighborGraph:
    """Find the neighbours among the informative variables, by the correlation that the design does not explain."""
    chosen = np.flatnonzero(informative)
    n = wrapped_z.shape[1]
    space = ColumnSpace.of(design)
    vectors = aligned_empty((len(chosen), padded(n)), np.float32)

    def normalise(span: slice) -> None:
        block = wrapped_z[chosen[span]]
        if (gaps := is_gap[chosen[span]]).any():  # a fit over the gaps too would leave a trace of the held-out samples
            block -= (ObservedDesign(space, gaps).coordinates(block, slice(None)) @ space.basis.T) * ~gaps
        else:
            block -= space.fitted(block)
        vectors[span, :n] = block / np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-3)

    by_regression_blocks(normalise, vectors, space)
    k = MAX_NEIGHBORS if n - space.rank >= _MIN_CONTRASTS else 0
    search = fold_search(len(chosen), "auto") if candidates is None else candidates
    knn = find_neighbors(DenseCorrelation(vectors, n), k, _MIN_CORRELATION, search, seed)
    graph = NeighborGraph.of(knn, np.dtype(np.float32))
    graph.slopes[:] = np.sign(graph.correlations)
    return graph.renumbered(chosen, len(informative))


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
    d, n = Z.shape
    predicted, variances = fit.prediction
    informative = fit.model.informative
    standard_error = np.sqrt(variances) * fit.model.scale[:, None].astype(np.float32)
    errors = (Z - predicted) / standard_error
    z = Z - baseline
    spread = np.maximum(np.concatenate(by_blocks(lambda span: row_scales(z[span]), z)), fit.model.scale / 2)
    z /= spread[:, None]
    wrapped_z, is_gap = wrapped(z), np.isnan(z)

    def predict_fold(held_out: np.ndarray) -> NeighborGraph:
        kept = np.setdiff1d(np.arange(n), held_out)
        own = None if candidates is None else candidates[held_out[0]]
        graph = _find_graph(wrapped_z[:, kept], is_gap[:, kept], design[kept], informative, own, seed)
        for whole, part in zip(evidence, _evidence(graph, z, errors, held_out), strict=True):
            whole[:, held_out] = part
        return graph

    evidence = _Evidence(*np.empty((3, d, n), np.float32))
    folds = draw_folds(n, seed, _LARGE_COHORT_FOLDS if n > _LARGE_COHORT else None)
    candidates = _candidates_of_folds(wrapped_z, is_gap, design, informative, folds)
    *_, graph = parallel_stream(predict_fold, folds, "Folds", together=candidates is not None)
    _as_corrections(evidence, spread, baseline - predicted, standard_error)
    cap = (_ERROR_CAP * sample_scales(errors, informative)).astype(np.float32)
    np.clip(errors, -cap, cap, out=errors)

    # The weights that all variables share come from one regression, over a sample of them laid end to end.
    sampled = evenly_spaced(informative, max(_SAMPLED_VALUES // n, 1))
    pooled = _Evidence(*(part[sampled].reshape(1, -1) for part in evidence))
    corrections, (common,) = _regress(errors[sampled].reshape(1, -1), pooled, np.zeros(2))
    remaining = errors[sampled] - corrections.reshape(-1, n)
    inflation_scale = likeliest_inflation_scale(remaining, evidence.disagreement[sampled])

    def correct(span: slice) -> np.ndarray:
        corrections, weights = _regress(errors[span], _Evidence(*(part[span] for part in evidence)), common)
        predicted[span] += standard_error[span] * corrections
        inflation = se_inflation(evidence.disagreement[span], inflation_scale) ** 2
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
