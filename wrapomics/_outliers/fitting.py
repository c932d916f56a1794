"""Fit the cohort model, and predict the samples that it was fitted on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from .._columns import group_columns
from .._design.matrix import MIN_RESIDUAL_DF, ColumnSpace, Design, samples_with_peers
from .._design.regression import ObservedDesign, by_regression_blocks, robust_regression
from .._matrix import Matrix
from .._runtime.checks import one_of, whole_number
from .._runtime.memory import check_memory
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.standardize import Status, initial_status
from .._stats import by_blocks, content_order, row_means, row_quantiles, z_score_sums
from .._types import DataKind
from .._values.evidence import MIN_ASSAY_VARIABLES, ValueSample
from .._values.normalizing import MIN_MEAN_COUNT
from .._values.skew import are_codes
from .._values.value_scale import ValueScale
from .covariance import fit_covariance
from .model import CohortModel, Expectation, Standardization, errors_of
from .neighbors import fit_neighbors
from .tails import TailModel
from .variances import fit_variances

_MIN_GROUP_ROWS = 10  # a sample of the rows holds this many of each group that has them
_BYTES_PER_VALUE = 80  # measured at 20,000 x 1,000
# Gaps cost n × (their number)² operations in each variable. This many in a round take about ten seconds on one core.
_MAX_GAP_OPERATIONS = 1e11
_MIN_ROWS_WITH_GAPS = 200


@dataclass(frozen=True)
class CohortOptions:
    """The checked options of a fit."""

    kind: DataKind = "auto"
    fit_rows: int | None = 1_000  # the time of a fit grows with the square of this, and its precision hardly at all
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("kind", self.kind, get_args(DataKind))
        if self.fit_rows is not None:
            whole_number("fit_rows", self.fit_rows, MIN_RESIDUAL_DF + 1)

    def params(self) -> dict[str, Any]:
        """Return the options as plain values under their public names, as ``uns`` records them."""
        return {"kind": self.kind, "fit_rows": self.fit_rows, "rng": self.seed}


class Cohort(NamedTuple):
    """The samples of a fit. They and the variables are in the order of `content_order`, not in that of the input."""

    logs: np.ndarray  # of the modelled variables
    depths: np.ndarray
    rows: np.ndarray  # the samples' positions in the input
    covariates: pd.DataFrame
    design: Design
    values: ValueScale
    modelled: np.ndarray
    status: np.ndarray  # of every variable, as far as it is known before the fit
    notes: list[str]


def variable_major(part: Matrix) -> np.ndarray:
    """Return a part's values as a float64 array with a row for each variable."""
    return np.ascontiguousarray(part.dense().T, dtype=np.float64)


def _draw_rows(covariates: pd.DataFrame, size: int | None, seed: int) -> np.ndarray:
    """Draw ``size`` rows, and a few more of each group that would have too few."""
    n = len(covariates)
    if size is None or n <= size:
        return np.arange(n)
    order = np.random.default_rng(seed).permutation(n)
    is_drawn = np.arange(n) < size
    for name in group_columns(covariates):
        groups = pd.Series(pd.factorize(covariates[name].iloc[order])[0])
        if groups.max() >= size / 2:
            raise ValueError(
                f"The covariate {name!r} has {groups.max() + 1:,} groups, too many for a fit on {size:,} of the "
                f"{n:,} samples. Leave it out, or raise fit_rows."
            )
        is_drawn |= groups.groupby(groups).cumcount().to_numpy() < np.clip(
            size // (groups.max() + 1), 2, _MIN_GROUP_ROWS
        )
    return np.sort(order[is_drawn])


def _affordable_rows(X: np.ndarray) -> int:
    """Return for how many of these samples the exact treatment of gaps stays within `_MAX_GAP_OPERATIONS`."""
    operations = X.shape[1] * float((np.isnan(X).sum(axis=1) ** 2.0).sum()) / 2
    return max(int(X.shape[1] * min(_MAX_GAP_OPERATIONS / max(operations, 1), 1) ** (1 / 3)), _MIN_ROWS_WITH_GAPS)


def select_cohort(matrix: Matrix, covariates: pd.DataFrame, options: CohortOptions) -> Cohort:
    """Load the samples of the fit, leaving out empty samples, empty variables and groups of one."""
    rows = _draw_rows(covariates, options.fit_rows, options.seed)
    status = initial_status(matrix.labels, matrix.shape[1])
    examined = np.flatnonzero(status == Status.ok)
    check_memory(
        len(rows) * len(examined) * _BYTES_PER_VALUE + 16 * 8 * len(rows) ** 2,
        f"The cohort model of {len(rows):,} x {len(examined):,} values",
        "Lower fit_rows, keep fewer variables, or use fastddc, which needs less.",
    )
    sample = matrix.rows(rows).loaded().columns(examined)
    glance = None if 0 in sample.shape else ValueSample.of(sample, matrix.labels.of_columns(examined).columns)
    if glance is None or np.isnan(glance.block).all():
        raise ValueError(f"The data, of shape {matrix.shape}, holds no finite value to analyse.")
    X = variable_major(sample)
    values = ValueScale.of(X, options.kind, glance)
    if values.what != "none":
        status[examined[are_codes(X, values.what)]] = Status.discrete
    X = values.measured(X)

    kept = np.flatnonzero(~np.isnan(X).all(axis=0))
    if options.fit_rows is not None:
        has_values = ~np.isnan(X).all(axis=1)
        size = _affordable_rows(X if has_values.all() else X[has_values])
        kept = kept[_draw_rows(covariates.iloc[rows[kept]], size, options.seed)]
    has_peers, notes = samples_with_peers(covariates.iloc[rows[kept]], matrix.labels.row_names(rows[kept]))
    kept = kept[has_peers]
    X = X if len(kept) == len(rows) else np.ascontiguousarray(X[:, kept])
    has_values = ~np.isnan(X).all(axis=1)
    status[examined[~has_values & (status[examined] == Status.ok)]] = Status.missing
    X = X if has_values.all() else X[has_values]
    values = values.variables(has_values)
    depths = values.depths(X)
    logs = values.to_logs(X, depths)
    variables, samples = content_order(by_blocks(lambda span: z_score_sums(logs[span]), logs))  # folds go by position
    kept = kept[samples]
    table = covariates.iloc[rows[kept]]
    return Cohort(
        logs=logs[variables].take(samples, axis=1),
        depths=depths[samples],
        rows=rows[kept],
        covariates=table,
        design=Design.of(table),
        values=values.variables(variables),
        modelled=examined[has_values][variables],
        status=status,
        notes=notes,
    )


_MIN_DF = 2  # of a variable that is tested
_MIN_COUNTED_VARIABLES = 200  # if fewer genes are well counted, the best counted are used


class Fit(NamedTuple):
    """A model, and its predictions of the samples at the positions ``rows``, each made without the value itself."""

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
    """Return what the design alone predicts for each value, from the other samples.

    What ``clean`` has in the gaps must not be used, since it was fitted to the very value that is left out.
    """
    baseline = np.empty_like(clean)

    def fill(span: slice) -> None:
        baseline[span] = ObservedDesign(space, is_gap[span]).left_out_fits(clean[span])

    by_regression_blocks(fill, clean, space)
    return baseline


def fit_cohort(cohort: Cohort, seed: int) -> Fit:
    """Fit the model, and predict every value of the cohort, in the cohort's order."""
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


_BATCH_VALUES = 2**18  # of new samples, predicted together
_MIN_BATCH_SAMPLES = 32  # even in a wide table, so that the matrix products stay efficient


class PartPrediction(NamedTuple):
    """The modelled variables of some samples, and what the model expects of them on its log scale."""

    X: np.ndarray  # with NaN for all that is no measurement
    depths: np.ndarray
    logs: np.ndarray
    standard_errors: np.ndarray
    t: np.ndarray
    infinite: int


def for_new_samples(model: CohortModel) -> Fit:
    """Return a fit that takes every row for a new sample."""
    return Fit(model, np.empty(0, np.intp), Expectation(*np.empty((3, len(model.modelled), 0), np.float32)))


def predict_part(part: Matrix, span: slice, fit: Fit, covariates: pd.DataFrame) -> PartPrediction:
    """Predict the rows ``span`` of the input, whose values are in ``part``."""
    model = fit.model
    given = variable_major(part.columns(model.modelled))
    X = model.values.measured(given)
    depths = model.values.depths(X)
    design = model.design.matrix(covariates.iloc[span])
    first, last = np.searchsorted(fit.rows, [span.start, span.stop])
    is_new = np.ones(part.shape[0], bool)
    is_new[fit.rows[first:last] - span.start] = False
    predicted, standard_errors, t = results = np.empty((3, *X.shape), np.float32)
    for result, fitted in zip(results, fit.expectation, strict=True):
        result[:, fit.rows[first:last] - span.start] = fitted[:, first:last]
    new = np.flatnonzero(is_new)

    def predict_new(batch: slice) -> None:
        chosen = new[batch]
        own_logs = model.values.to_logs(X[:, chosen], depths[chosen])
        results[:, :, chosen] = model.expect(own_logs, design[chosen], depths[chosen])

    with serial_blas:
        parallel_map(predict_new, spans(len(new), max(_BATCH_VALUES // max(len(X), 1), _MIN_BATCH_SAMPLES)))
        logs = model.standardization.logs(predicted, design)
    infinite = 0 if X is given else int(np.isinf(given).sum())
    return PartPrediction(X, depths, logs, standard_errors * model.standardization.unit[:, None], t, infinite)
