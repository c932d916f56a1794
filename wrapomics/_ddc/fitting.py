"""Fit DDC as published: standardise, find neighbours, and fit slopes and residual scales.

docs/method.md numbers the steps, which follow Rousseeuw and Van den Bossche (2018) and section 5.4 of the paper.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels.ddc import fit_predictions
from .._matrix import Labels, Matrix
from .._runtime.messages import counted, option_text
from .._runtime.parallel import parallel_map
from .._scaling.standardize import (
    MIN_VALUES,
    StandardizeOptions,
    Standardizer,
    Status,
    check_shape,
    describe,
    fit_sample,
    status_note,
)
from .._scaling.transformed import TransformedData
from .._search.choosing import KNNResult, find_neighbors
from .._search.exact import ClassicCorrelation, wrapped_correlation
from .._stats import normal_cutoff
from .model import Model, NeighborGraph, standardized
from .options import DDCOptions
from .rescaling import MIN_COUNT, Reading, Rescaling

# In z-scores. Each lies well above the rounding error of a sum over 100 neighbours in that precision.
_MIN_RESIDUAL_SCALE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-6}


class TrainingData(NamedTuple):
    """The rows and variables that a model is fitted on."""

    data: Matrix
    rows: np.ndarray  # their positions in the input
    fit: Standardizer  # of every variable
    notes: list[str]
    reading: Reading
    rescaling: Rescaling | None  # of the usable variables; ``data`` and ``fit`` are on its scale
    given: Matrix  # ``data`` before any rescaling

    @property
    def kind(self) -> str:
        """What the values were taken for: ``"counts"``, ``"intensities"``, ``"measures"`` or ``"none"``."""
        return "none" if self.rescaling is None else self.rescaling.kind


class TooLittleDataError(ValueError):
    """Too few rows or variables have enough values for DDC."""


class NoUsableVariableError(TooLittleDataError):
    """Every variable was set aside. ``fit`` says why."""

    def __init__(self, message: str, fit: Standardizer | None = None) -> None:
        super().__init__(message)
        self.fit = fit


def _usable(fit: Standardizer, labels: Labels, remedy: str = "") -> np.ndarray:
    """Return the positions of the variables that can be analysed, and raise if there are none."""
    usable = np.flatnonzero(fit.status == Status.ok)
    if len(usable) == 0:
        raise NoUsableVariableError(
            "DDC needs at least one numeric variable with over 3 distinct values, a spread, and at most half "
            f"of its values missing. The variables here are: {describe(fit.status, labels) or 'all masked'}. "
            + (remedy or "For sparse single-cell counts, sum the cells to pseudobulk first."),
            fit,
        )
    return usable


def _refitted(fit: Standardizer, again: Standardizer, chosen: np.ndarray) -> Standardizer:
    """Return the fit with the estimates of ``again``, which is of the ``chosen`` variables alone."""
    merged: dict[str, Any] = {name: getattr(fit, name).copy() for name in ("loc", "scale", "status")}
    for name, values in merged.items():
        values[chosen] = getattr(again, name)
    return replace(fit, **merged)


def _rescaled(
    data: Matrix, fit: Standardizer, reading: Reading, labels: Labels
) -> tuple[Matrix, Standardizer, Rescaling | None]:
    """Rescale the usable variables in ``data`` if they need it, and standardise them again."""
    rescaling, status = reading.rescaling(data)
    if rescaling is None:
        return data, fit, None
    usable = np.flatnonzero(fit.status == Status.ok)
    fit = replace(fit, scaling=replace(fit.scaling, zeros="value"))
    data = rescaling.rescaled(data, reading.zeros)[0]
    if len(changed := np.flatnonzero(rescaling.curvature)):
        fit = _refitted(fit, fit_sample(data.columns(changed), fit.scaling, Labels()), usable[changed])
    fit.status[usable[status != Status.ok]] = status[status != Status.ok]
    _usable(fit, labels, f"To judge codes or small counts as measurements, pass {option_text('kind', 'none')}.")
    kept = np.flatnonzero(fit.status[usable] == Status.ok)
    return data.columns(kept), fit, rescaling.variables(kept)


def select_training(matrix: Matrix, scaling: StandardizeOptions, kind: str) -> TrainingData:
    """Standardise a sample of the rows, setting aside unusable variables and then rows that are over half missing."""
    check_shape(matrix)
    sample, rows = matrix.sample(scaling.fit_rows, scaling.seed)
    labels = matrix.labels
    sample = sample.loaded().with_labels(labels)
    reading = Reading.of(sample, kind, scaling.zeros)
    scaling = replace(scaling, zeros=reading.zeros)
    fit = fit_sample(sample, scaling, labels)
    examined = ~np.isin(fit.status, [Status.masked, Status.non_numeric])
    fit.status[examined & (2 * fit.observed < len(rows))] = Status.missing
    usable = _usable(fit, labels)
    notes = []

    if (fit.observed[usable] < len(rows)).any():
        Z = standardized(sample.columns(usable), fit.loc[usable], fit.scale[usable], scaling.zeros)
        kept = np.flatnonzero(2 * np.isnan(Z[:, : len(rows)]).sum(axis=0) <= len(usable))
        if len(kept) < MIN_VALUES:
            raise TooLittleDataError(f"DDC needs {MIN_VALUES} rows that are at most half missing; got {len(kept)}.")
        if len(kept) < len(rows):
            notes = [f"{counted(len(rows) - len(kept), 'row')} over half missing: left out of the fit, but scored."]
            sample = sample.rows(kept)
            rows = rows[kept]
            fit = _refitted(fit, fit_sample(sample.columns(usable), scaling, Labels()), usable)
            usable = _usable(fit, labels)
    given = sample.columns(usable)
    data, fit, rescaling = _rescaled(given, fit, reading, labels)
    if rare := int((fit.status == Status.rare).sum()):
        notes.append(f"{counted(rare, 'variable')} with a median count below {MIN_COUNT}: set aside as rare.")
    notes = status_note(fit.status, labels, "set aside") + notes
    return TrainingData(data, rows, fit, notes, reading, rescaling, given)


def _neighbors(data: Matrix, fit: Standardizer, Z: np.ndarray, options: DDCOptions) -> KNNResult:
    """Find each variable's neighbours, by the classic or by the wrapped correlation."""
    if options.method == "ddc":
        classic = ClassicCorrelation(Z, data.shape[0], normal_cutoff(options.quantile))
        return find_neighbors(classic, options.k, options.min_corr, "exact", 0)
    unit_length_map = TransformedData(data, fit, Labels(), data.dtype).unit_length_map(keep_missing=True)
    correlation = wrapped_correlation(data, unit_length_map, options.search)
    return find_neighbors(correlation, options.k, options.min_corr, options.search, options.scaling.seed)


def min_residual_scale(fit: Standardizer, dtype: np.dtype) -> np.ndarray:
    """Return the residual scale, in z-scores, below which residuals are rounding error, as an exact copy's are."""
    rounding = 2 * np.finfo(dtype).eps * abs(fit.loc) / fit.scale
    return np.asarray(np.maximum(_MIN_RESIDUAL_SCALE[np.dtype(dtype)], rounding))


def expand_to_all_variables(compact: Model, training: TrainingData) -> Model:
    """Widen a model of the usable variables to all the variables, and record how the values were read."""
    fit = training.fit
    usable = fit.status == Status.ok
    sources = np.where(usable, np.cumsum(usable) - 1, -1)
    params = compact.params | {"kind": training.kind, "zeros": training.reading.zeros}
    model = replace(compact, rescaling=training.rescaling, params=params).aligned(sources, fit.status)
    return replace(model, loc=fit.loc, scale=fit.scale)


def fit_published(training: TrainingData, options: DDCOptions) -> Model:
    """Fit steps 1 to 5 of the method. The centre and spread of the row scores are left to the caller."""
    data = training.data
    cutoff = normal_cutoff(options.quantile)
    n, d = data.shape
    fit = training.fit.variables(training.fit.status == Status.ok)
    Z = standardized(data, fit.loc, fit.scale, options.scaling.zeros)
    knn = _neighbors(data, fit, Z, options)
    graph = NeighborGraph.of(knn, Z.dtype)
    search = knn.search
    recall = knn.recall
    del knn
    graph.fit_slopes(Z, n, cutoff)

    deshrinkage, residual_scale = np.empty((2, d))

    def fit_group(group: np.ndarray) -> None:
        predicted = graph.predict(Z, group, cutoff)
        deshrinkage[group], residual_scale[group] = fit_predictions(Z[group], predicted, n, cutoff)

    parallel_map(fit_group, graph.alike_groups(Z), "Residual scales")
    standalone = (graph.counts == 0) | ~(residual_scale > min_residual_scale(fit, Z.dtype))
    deshrinkage[standalone] = 1
    residual_scale[standalone] = 1
    compact = Model(
        params=options.params(),
        status=np.zeros(d, np.int8),
        loc=fit.loc,
        scale=fit.scale,
        graph=graph,
        standalone=standalone,
        deshrinkage=deshrinkage,
        residual_scale=residual_scale,
        search=search,
        recall=recall,
    )
    return expand_to_all_variables(compact, training)
