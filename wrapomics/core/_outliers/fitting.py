"""Fit the parts of the cohort model in turn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._runtime.parallel import serial_blas
from .._linear.regression import ObservedDesign, by_regression_blocks, robust_regression
from .._linear.space import ColumnSpace
from .._normalize.evidence import MIN_ASSAY_VARIABLES
from .._normalize.prepare import MIN_MEAN_COUNT
from .._scaling.status import Status
from .._stats.quantiles import row_quantiles
from .._stats.rows import row_means
from .covariance import fit_covariance
from .model import CohortModel, Expectation, Standardization, errors_of
from .neighbors import fit_neighbors
from .tails import TailModel
from .training import Cohort
from .variances import fit_variances

_MIN_DF = 2  # of a variable that is tested
_MIN_COUNTED_VARIABLES = 200  # if fewer genes are well counted, the best counted are used


class Fit(NamedTuple):
    """A model, and its predictions of the samples at the positions ``rows``, each made without the cell itself."""

    model: CohortModel
    rows: np.ndarray
    expectation: Expectation

    def in_input_order(self) -> Fit:
        """Return the fit with its variables and samples in the order of the input, as predicting needs them."""
        variables, samples = np.argsort(self.model.modelled), np.argsort(self.rows)
        expectation = Expectation(*(part[variables].take(samples, axis=1) for part in self.expectation))
        return Fit(self.model.variables(variables), self.rows[samples], expectation)


def _standardize(
    cohort: Cohort, design: np.ndarray, space: ColumnSpace
) -> tuple[Standardization, np.ndarray, np.ndarray, np.ndarray]:
    """Return the standardisation, and each variable's mean, status and least scale in z-scores."""
    logs = cohort.logs

    def regress(span: slice) -> tuple[np.ndarray, ...]:
        fit = robust_regression(logs[span], ObservedDesign(space, np.isnan(logs[span])))
        deviations = np.clip(logs[span] - row_quantiles(logs[span], 0.5)[:, None], -1e150, 1e150)
        return fit.coefficients, fit.scale, fit.total_scale, np.sqrt(row_means(deviations**2))

    parts = by_regression_blocks(regress, logs, space)
    coefficients, unit, total_scale, root_mean_square = map(np.concatenate, zip(*parts, strict=True))
    level = coefficients @ design.mean(axis=0)
    is_constant = root_mean_square <= 1e-12 * abs(coefficients).max(axis=1)
    least = np.zeros(len(logs))
    if cohort.values.kind == "counts":
        least = np.sqrt(cohort.values.shot_noise(level, np.ones(1)))
        is_tied = is_constant
    else:
        is_tied = is_constant | (total_scale == 0)
        unit = np.where(is_tied, root_mean_square, unit)
    has_few = (~np.isnan(logs)).sum(axis=1) - cohort.design.rank < _MIN_DF
    if (~has_few & ~is_tied).any():  # a variable with hardly any values borrows the typical scale
        least[has_few] = np.median(unit[~has_few & ~is_tied])
    unit = np.maximum(np.maximum(unit, least), 1e-12 * np.maximum(abs(level), 1e-100))
    status = np.where(has_few & (design.shape[1] == 1), Status.missing, np.where(is_tied, Status.no_spread, Status.ok))
    return Standardization(coefficients=coefficients, unit=unit), level, status, least / unit / 2


def _informative(cohort: Cohort, level: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Return whether each variable is measured well enough to go into the estimates that all variables share."""
    observed = (~np.isnan(cohort.logs)).sum(axis=1)
    chosen = (status == Status.ok) & (observed - cohort.design.rank >= _MIN_DF)
    if not chosen.any():
        return np.ones(len(chosen), bool)
    chosen &= observed >= min(cohort.logs.shape[1] / 2, np.median(observed[chosen]))
    if cohort.values.kind == "counts":
        well_counted = cohort.values.to_logs(np.array(MIN_MEAN_COUNT / 2), np.array(1.0))
        chosen &= level >= min(well_counted, np.sort(level[chosen])[-_MIN_COUNTED_VARIABLES:][0])
    return np.asarray(chosen)


def _degrees_of_freedom(Z: np.ndarray, predicted: np.ndarray, design: np.ndarray, rank: int) -> np.ndarray:
    """Return each variable's number of values less the rank of their design, which is lower if a group has none."""
    observed = ~np.isnan(Z)
    ranks = np.full(len(Z), rank)
    if rank > 1:
        for variable in np.flatnonzero(np.isnan(predicted).any(axis=1)):
            ranks[variable] = ColumnSpace.of(design[observed[variable]]).rank
    return np.asarray(observed.sum(axis=1) - ranks, np.float64)


def _left_out_baseline(clean: np.ndarray, is_gap: np.ndarray, space: ColumnSpace) -> np.ndarray:
    """Return what the design alone predicts for each cell, from the other samples.

    What ``clean`` has in the gaps must not be used, since it was fitted to the very cell that is left out.
    """
    baseline = np.empty_like(clean)

    def fill(span: slice) -> None:
        baseline[span] = ObservedDesign(space, is_gap[span]).left_out_fits(clean[span])

    by_regression_blocks(fill, clean, space)
    return baseline


def fit_cohort(cohort: Cohort, seed: int) -> Fit:
    """Fit the model, and predict every cell of the cohort, in the cohort's order."""
    with serial_blas:
        design = cohort.design.matrix(cohort.covariates)
        space = ColumnSpace.of(design)
        standardization, level, own_status, min_scale = _standardize(cohort, design, space)
        Z = standardization.z_scores(cohort.logs, design)
        informative = _informative(cohort, level, own_status)
        fit = fit_covariance(Z, space, informative, min_scale)
        baseline = _left_out_baseline(fit.clean, np.isnan(Z), space)
        fit.prediction.values[np.isnan(baseline)] = np.nan  # such as an age far from those that have values
        neighbors = fit_neighbors(Z, baseline, design, fit, seed)

        df = _degrees_of_freedom(Z, fit.prediction.values, design, cohort.design.rank)
        errors = errors_of(Z, fit.prediction, cohort.values, standardization, design, cohort.depths)
        # Many measures that were divided by their own spreads would seem alike, and borrow degrees of freedom for that.
        are_many_measures = cohort.values.what == "measures" and len(Z) >= MIN_ASSAY_VARIABLES
        unit = standardization.unit * (cohort.values.straightening.unit if are_many_measures else 1)
        variances, standard_errors = fit_variances(errors, Z - baseline, df, unit, level, informative)
        t = variances.with_typical_df(errors.values / standard_errors)
        tails = TailModel.of(t, informative, variances.typical_df, max(float(np.median(df[informative])), 1))

    status = cohort.status.copy()
    is_code = status[cohort.modelled] == Status.discrete  # it helps to predict the others, but is not tested
    status[cohort.modelled] = np.select([is_code, df < _MIN_DF], [Status.discrete, Status.missing], own_status)
    model = CohortModel(
        n_samples=len(cohort.rows),
        status=status,
        modelled=cohort.modelled,
        design=cohort.design,
        values=cohort.values,
        standardization=standardization,
        covariance=fit.model,
        neighbors=neighbors,
        variances=variances,
        tails=tails,
        rows=cohort.rows,
        axes=fit.axes,
    )
    return Fit(model, cohort.rows, Expectation(fit.prediction.values, standard_errors, t))
