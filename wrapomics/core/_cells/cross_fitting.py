"""Fit the calibrated model: neighbours for each fold, then lines on the held-out predictions."""

from __future__ import annotations

import numpy as np

from ..._kernels.regression import Lines, fit_lines
from ..._matrix import Matrix
from ..._runtime.parallel import parallel_map, parallel_stream
from .._neighbors import Found, find_neighbors, wrapped_measure
from .._scaling.standardize import Standardizer
from .._scaling.status import Status
from .._scaling.transformed import Scores
from .calibrated import CalibratedModel, Fold, doubt, predict_from_others, residual_deviation
from .fitting import Options, Training, least_residual_scale, widened
from .graph import Links, variable_spans
from .model import Model, standardized
from .tails import ScalePrior

_FEWEST_ROWS, _FEWEST_TO_PREDICT = 4, 6
_MOST_NEIGHBOURS = 30
_EXACT_FOLDS_UP_TO = 100_000  # variables; below this the exact search is the faster one, and there are many folds
_SAMPLED = 2048  # variables that set what all have in common
_SAMPLED_ROWS = 200
_ERROR_REACH = 3.5
_TOLERANCES = (np.inf, *np.geomspace(4, 0.125, 11))


def _fold_count(n: int) -> int:
    """Each fold costs a search, and the more rows there are, the less it matters how many are left out."""
    return n if n <= 12 else 10 if n <= 50 else 5 if n <= 300 else 3


def _link(data: Matrix, fit: Standardizer, options: Options, search: str) -> tuple[Links, Found]:
    """Gaps count as the centre here, which weakens a correlation that rests on few rows."""
    scores = Scores(data, fit, data.labels, data.dtype)
    measure = wrapped_measure(data, scores.unit_map(keep_missing=False), search)
    found = find_neighbors(measure, min(options.k, _MOST_NEIGHBOURS), options.min_corr, search, options.scaling.seed)
    links = Links.of(found, data.dtype)
    deviation = scores.lengths / fit.scale / np.sqrt(data.shape[0])
    links.slopes[:] = np.sign(links.correlations) / np.maximum(deviation[links.neighbors], 0.3)
    return links, found


def _lines(Z: np.ndarray, P: np.ndarray, W: np.ndarray, rows: np.ndarray, common: float) -> Lines:
    parts = parallel_map(
        lambda span: fit_lines(Z[span, rows].T, P[span, rows].T, W[span, rows].T, common), variable_spans(Z)
    )
    return Lines(*np.concatenate(parts, axis=1))


def _sampled(linked: np.ndarray) -> np.ndarray:
    return np.flatnonzero(linked)[:: max(int(linked.sum()) // _SAMPLED, 1)]


def _common_slope(Z: np.ndarray, P: np.ndarray, linked: np.ndarray) -> float:
    """The median of the least-squares slopes."""
    some = _sampled(linked)
    p, z = np.nan_to_num(P[some]), np.nan_to_num(np.clip(Z[some, : P.shape[1]], -2.5, 2.5))
    p -= p.mean(axis=1, keepdims=True)
    return float(np.median((p * z).sum(axis=1) / np.maximum((p * p).sum(axis=1), 1e-9))) if len(some) else 0.0


def _tolerance(Z: np.ndarray, P: np.ndarray, dissent: np.ndarray, lines: Lines, linked: np.ndarray) -> float:
    """The one of greatest normal likelihood, if each variable has a scale of its own and outliers are capped."""
    some, n = _sampled(linked), min(P.shape[1], _SAMPLED_ROWS)
    errors = Z[some, :n] - lines.intercept[some, None] - lines.slope[some, None] * P[some, :n]
    seen = ~np.isnan(errors)
    count = seen.sum(axis=1)
    squares = np.minimum(abs(np.nan_to_num(errors)), _ERROR_REACH * lines.scale[some, None]) ** 2

    def deviance(tolerance: float) -> float:
        variance = doubt(dissent[some, :n], tolerance) ** 2
        own = np.log(np.maximum((squares / variance).sum(axis=1), 1e-300))
        return float(count @ own + np.log(variance[seen]).sum())

    return float(min(_TOLERANCES, key=deviance))


def _mended(lines: Lines, spare: Lines, least: np.ndarray) -> Lines:
    """Where ties or gaps leave a line without a scale, use the ``spare`` one."""
    return Lines(*np.where((lines.scale > least) & (lines.fitted >= 2), lines, spare))


def fit_calibrated(training: Training, options: Options) -> Model:
    """The model for new rows, with the folds that judge the rows of the fit."""
    data, fit = training.data, training.fit.columns(training.fit.status == Status.ok)
    (n, d), everyone = data.shape, np.arange(data.shape[0])
    if n < _FEWEST_ROWS:
        raise ValueError(f"calibrated=True leaves rows out of the fit, so it needs at least {_FEWEST_ROWS}; got {n}.")
    links, found = _link(data, fit, options, str(options.search))
    search, recall = found.search, found.recall
    del found
    fold_search = search if d > _EXACT_FOLDS_UP_TO else "exact"
    fold_of = np.random.default_rng(options.scaling.seed).permutation(n) % _fold_count(n)
    held_out = [np.flatnonzero(fold_of == fold) for fold in range(_fold_count(n))]
    kept = [np.setdiff1d(everyone, rows) for rows in held_out]

    def link_fold(rows: np.ndarray) -> Links:
        return _link(data.rows(rows), fit, options, fold_search)[0]

    fold_links = list(parallel_stream(link_fold, kept, "Folds", together=False))
    Z = standardized(data, fit.loc, fit.scale, options.scaling.zeros)
    P, dissent = np.empty((2, d, n), data.dtype)
    for rows, own in zip(held_out, fold_links, strict=True):
        P[:, rows], dissent[:, rows] = predict_from_others(own, Z, rows)[:2]

    observed, least = ~np.isnan(Z[:, :n]), least_residual_scale(fit, Z.dtype)
    alone = 2 * (observed & ~np.isnan(P)).sum(axis=1) <= observed.sum(axis=1)
    alone |= observed.sum(axis=1) < _FEWEST_TO_PREDICT
    common = _common_slope(Z, P, ~alone)
    first = _lines(Z, P, np.ones_like(P), everyone, common)
    alone |= ~(first.scale > least)
    tolerance = _tolerance(Z, P, dissent, first, ~alone)
    P[alone] = dissent[alone] = 0
    W = doubt(dissent, tolerance)
    zeros = np.zeros(d)
    whole = _mended(_lines(Z, P, W, everyone, common), Lines(zeros, zeros, zeros + 1, fit.observed, zeros), least)
    whole.slope[alone] = 0
    folds = []
    for rows, others, own in zip(held_out, kept, fold_links, strict=True):
        lines = _mended(_lines(Z, P, W, others, common), whole, least)
        lines.slope[alone] = 0
        folds.append(Fold(training.rows[rows], own, lines))

    compact = CalibratedModel(
        *(options.params(), np.zeros(d, np.int8), fit.loc, fit.scale, links, alone, whole.slope, whole.scale),
        search=search,
        recall=recall,
        intercept=whole.intercept,
        n_fitted=whole.fitted,
        predicted_variance=whole.spread,
        prior=ScalePrior.of(residual_deviation(whole) * fit.scale, whole.fitted, float(np.clip(common / 0.7, 0, 1))),
        tolerance=tolerance,
        folds=tuple(folds),
    )
    return widened(compact, training.fit)
