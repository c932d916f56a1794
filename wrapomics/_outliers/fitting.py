"""Fit the cohort model, and predict the samples that it was fitted on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from .._design.matrix import MIN_RESIDUAL_DF, ColumnSpace, Design, samples_with_peers
from .._design.regression import ObservedDesign, by_regression_blocks, robust_regression
from .._matrix import Matrix
from .._runtime.checks import one_of, whole_number
from .._runtime.memory import check_memory
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.standardize import Status, initial_status
from .._stats import along_rows, by_blocks, row_counts, row_means, row_quantiles, steady_order
from .._types import DataKind
from .._values.evidence import MIN_ASSAY_VARIABLES, ValueSample
from .._values.normalizing import MIN_MEAN_COUNT
from .._values.skew import are_codes
from .._values.value_scale import ValueScale
from .covariance import CovarianceFit, fit_covariance
from .model import CohortModel, Expectation, Standardization, errors_of
from .neighbors import fit_neighbors
from .sampling import Informative, draw_rows, draw_tickets
from .tails import TailModel
from .variances import fit_variances

_BYTES_PER_VALUE = 56  # measured at 96 x 45,000, with a float32 copy of the values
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
    """The samples of a fit. They and the variables are in the order of `steady_order`, not in that of the input."""

    logs: np.ndarray  # of the modelled variables
    depths: np.ndarray
    rows: np.ndarray  # the samples' positions in the input
    covariates: pd.DataFrame
    design: Design
    values: ValueScale
    modelled: np.ndarray
    tickets: np.ndarray  # see `Informative`
    status: np.ndarray  # of every variable, as far as it is known before the fit
    notes: list[str]


def variable_major(part: Matrix) -> np.ndarray:
    """Return a part's values as a float64 array with a row for each variable."""
    values = part.dense().T
    if values.flags.c_contiguous:
        return values.astype(np.float64, copy=False)
    out = np.empty(values.shape)
    by_blocks(lambda span: np.copyto(out[span], values[span]), out)
    return out


def _reordered(values: np.ndarray, variables: np.ndarray, samples: np.ndarray, order: Literal["C", "F"]) -> np.ndarray:
    """Return a copy with the variables and the samples in these orders, and with this layout in memory."""
    out = np.empty(values.shape, values.dtype, order)
    by_blocks(lambda span: np.copyto(out[span], values[variables[span]].take(samples, axis=1)), out)
    return out


def _affordable_rows(is_gap: np.ndarray) -> int:
    """Return for how many of these samples the exact treatment of gaps stays within `_MAX_GAP_OPERATIONS`."""
    n, n_gaps = is_gap.shape[1], is_gap[is_gap.any(axis=1)].sum(axis=1)
    operations = n * float((n_gaps[n_gaps < n] ** 2.0).sum()) / 2
    return max(int(n * min(_MAX_GAP_OPERATIONS / max(operations, 1), 1) ** (1 / 3)), _MIN_ROWS_WITH_GAPS)


def select_cohort(matrix: Matrix, covariates: pd.DataFrame, options: CohortOptions) -> Cohort:
    """Load the samples of the fit, leaving out empty samples, empty variables and groups of one."""
    status = initial_status(matrix.labels, matrix.shape[1])
    examined = np.flatnonzero(status == Status.ok)
    rows = draw_rows(matrix.columns(examined), covariates, options.fit_rows, options.seed)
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
        status[examined[along_rows(lambda rows: are_codes(rows, values.what), X)]] = Status.discrete
    X = values.measured(X)

    is_gap = np.isnan(X)
    kept = np.flatnonzero(~is_gap.all(axis=0))
    if options.fit_rows is not None and len(kept) > (size := _affordable_rows(is_gap)):
        kept = kept[draw_rows(sample.rows(kept), covariates.iloc[rows[kept]], size, options.seed)]
    has_peers, notes = samples_with_peers(covariates.iloc[rows[kept]], matrix.labels.row_names(rows[kept]))
    kept = kept[has_peers]
    if len(kept) < len(rows):
        X, is_gap = X.take(kept, axis=1), is_gap.take(kept, axis=1)
    has_values = ~is_gap.all(axis=1)
    status[examined[~has_values & (status[examined] == Status.ok)]] = Status.missing
    X = X if has_values.all() else X[has_values]
    values = values.variables(has_values)
    depths = values.depths(X)
    logs = np.empty_like(X)
    by_blocks(lambda span: np.copyto(logs[span], values.variables(span).to_logs(X[span], depths)), logs)
    variables, samples, sizes = steady_order(X)  # folds go by position
    kept = kept[samples]
    table = covariates.iloc[rows[kept]]
    return Cohort(
        logs=_reordered(logs, variables, samples, "C"),
        depths=depths[samples],
        rows=rows[kept],
        covariates=table,
        design=Design.of(table),
        values=values.variables(variables),
        modelled=examined[has_values][variables],
        tickets=draw_tickets(sizes[variables]),
        status=status,
        notes=notes,
    )


_MIN_DF = 2  # of a variable that is tested
_MIN_COUNTED_VARIABLES = 200  # if fewer genes are well counted, the best counted are used


class Fit(NamedTuple):
    """A model, and its predictions of the samples at the positions ``rows``, each made without the value itself."""

    model: CohortModel
    rows: np.ndarray
    depths: np.ndarray
    expectation: Expectation
    notes: Sequence[str] = ()  # on the samples that were left out

    def in_input_order(self) -> Fit:
        """Return the fit with its variables and samples in the order of the input, as predicting needs them."""
        variables, samples = np.argsort(self.model.modelled), np.argsort(self.rows)
        # They are read sample by sample.
        expectation = Expectation(*(_reordered(part, variables, samples, "F") for part in self.expectation))
        return Fit(self.model.variables(variables), self.rows[samples], self.depths[samples], expectation, self.notes)


def _standardize(
    cohort: Cohort, design: np.ndarray, space: ColumnSpace
) -> tuple[Standardization, np.ndarray, np.ndarray, np.ndarray]:
    """Return the standardisation, and each variable's mean, status and least scale in z-scores."""
    logs = cohort.logs

    def regress(span: slice) -> tuple[np.ndarray, ...]:
        fit = robust_regression(logs[span], ObservedDesign(space, np.isnan(logs[span])))
        # The plain spread is no smaller than the robust one, and matters only where that is nearly 0.
        root_mean_square = fit.total_scale.copy()
        is_flat = ~(root_mean_square > 1e-11 * abs(fit.coefficients).max(axis=1))
        flat = logs[span][is_flat]
        deviations = np.clip(flat - row_quantiles(flat, 0.5)[:, None], -1e150, 1e150)
        root_mean_square[is_flat] = np.sqrt(row_means(deviations**2))
        return fit.coefficients, fit.scale, fit.total_scale, root_mean_square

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
    has_few = row_counts(logs) - cohort.design.rank < _MIN_DF
    if (~has_few & ~is_tied).any():  # a variable with hardly any values borrows the typical scale
        least[has_few] = np.median(unit[~has_few & ~is_tied])
    unit = np.maximum(np.maximum(unit, least), 1e-12 * np.maximum(abs(level), 1e-100))
    status = np.where(has_few & (design.shape[1] == 1), Status.missing, np.where(is_tied, Status.no_spread, Status.ok))
    return Standardization(coefficients=coefficients, unit=unit), level, status, least / unit / 2


def _informative(cohort: Cohort, level: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Return whether each variable is measured well enough to go into the estimates that all variables share."""
    observed = row_counts(cohort.logs)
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
    ranks = np.full(len(Z), rank)
    if rank > 1:
        for variable in np.flatnonzero(np.isnan(predicted).any(axis=1)):
            ranks[variable] = ColumnSpace.of(design[~np.isnan(Z[variable])]).rank
    return np.asarray(row_counts(Z) - ranks, np.float64)


def _left_out_baseline(Z: np.ndarray, fit: CovarianceFit, space: ColumnSpace) -> np.ndarray:
    """Return what the design alone predicts for each value from the other samples, in the place of ``fit.clean``.

    What that has in the gaps must not be used, since it was fitted to the very value that is left out. Where the design
    predicts nothing, as for an age far from those that have values, the fit's own prediction is withdrawn.
    """

    def fill(span: slice) -> None:
        fit.clean[span] = ObservedDesign(space, np.isnan(Z[span])).left_out_fits(fit.clean[span])
        fit.prediction.values[span][np.isnan(fit.clean[span])] = np.nan

    by_regression_blocks(fill, Z, space)
    return fit.clean


def fit_cohort(cohort: Cohort, seed: int) -> Fit:
    """Fit the model, and predict every value of the cohort, in the cohort's order.

    To save memory in a wide table, each large array takes the place of one that is no longer needed.
    """
    with serial_blas:
        design = cohort.design.matrix(cohort.covariates)
        space = ColumnSpace.of(design)
        standardization, level, own_status, min_scale = _standardize(cohort, design, space)
        Z = standardization.z_scores(cohort.logs, design)
        informative = Informative(_informative(cohort, level, own_status), cohort.tickets)
        cohort = cohort._replace(logs=np.empty(0))  # this frees them, unless the caller keeps the cohort
        fit = fit_covariance(Z, space, informative, min_scale)
        baseline = _left_out_baseline(Z, fit, space)
        neighbors = fit_neighbors(Z, baseline, design, fit, seed)

        df = _degrees_of_freedom(Z, fit.prediction.values, design, cohort.design.rank)
        deviations = np.subtract(Z, baseline, out=baseline)
        errors = errors_of(Z, fit.prediction, cohort.values, standardization, design, cohort.depths)
        # Many measures that were divided by their own spreads would seem alike, and borrow degrees of freedom for that.
        are_many_measures = cohort.values.what == "measures" and len(Z) >= MIN_ASSAY_VARIABLES
        unit = standardization.unit * (cohort.values.straightening.unit if are_many_measures else 1)
        variances, standard_errors = fit_variances(errors, deviations, df, unit, level, informative)
        t = variances.t_statistics(errors.values, standard_errors)
        tails = TailModel.of(t, informative, variances.typical_df, max(float(np.median(df[informative.mask])), 1))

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
    return Fit(model, cohort.rows, cohort.depths, Expectation(fit.prediction.values, standard_errors, t), cohort.notes)


_BATCH_VALUES = 2**17  # of samples that are predicted together
_MIN_NEW_SAMPLES = 64  # in a batch, so that the matrix products stay efficient
_MAX_NEW_VALUES = 2**22  # in a batch, whose working copies then take about 300 MB


def batches(n: int, d: int, *, are_new: bool) -> list[slice]:
    """Cut n samples of d variables into the tasks of threads."""
    values = min(max(_BATCH_VALUES, _MIN_NEW_SAMPLES * d), _MAX_NEW_VALUES) if are_new else _BATCH_VALUES
    return spans(n, max(values // max(d, 1), 1))


class PartPrediction(NamedTuple):
    """The modelled variables of some samples, and what the model expects of them on its log scale.

    In memory, the values of each sample lie together.
    """

    X: np.ndarray  # with NaN for all that is no measurement
    depths: np.ndarray
    logs: np.ndarray
    standard_errors: np.ndarray
    t: np.ndarray
    infinite: int


def for_new_samples(model: CohortModel) -> Fit:
    """Return a fit that takes every row for a new sample."""
    return Fit(
        model, np.empty(0, np.intp), np.empty(0), Expectation(*np.empty((3, len(model.modelled), 0), np.float32))
    )


def predict_part(part: Matrix, span: slice, fit: Fit, covariates: pd.DataFrame) -> PartPrediction:
    """Predict the rows ``span`` of the input, whose values are in ``part``."""
    model = fit.model
    given = np.asfortranarray(part.columns(model.modelled).dense().T, np.float64)
    X = model.values.measured(given)
    design = model.design.matrix(covariates.iloc[span])
    first, last = np.searchsorted(fit.rows, [span.start, span.stop])
    is_new = np.ones(part.shape[0], bool)
    is_new[fit.rows[first:last] - span.start] = False
    predicted, standard_errors, t = results = np.empty((3, *X.T.shape), np.float32).transpose(0, 2, 1)
    for result, fitted in zip(results, fit.expectation, strict=True):
        result[:, fit.rows[first:last] - span.start] = fitted[:, first:last]
    new = np.flatnonzero(is_new)
    depths = model.values.depths(X) if len(new) else fit.depths[first:last]

    def predict_new(batch: slice) -> None:
        chosen = new[batch]
        own_logs = model.values.to_logs(X[:, chosen], depths[chosen])
        results[:, :, chosen] = model.expect(own_logs, design[chosen], depths[chosen])

    with serial_blas:
        parallel_map(predict_new, batches(len(new), len(X), are_new=True))
        logs = model.standardization.logs(predicted, design)
    infinite = 0 if X is given else int(np.isinf(given).sum())
    return PartPrediction(X, depths, logs, standard_errors * model.standardization.unit[:, None], t, infinite)
