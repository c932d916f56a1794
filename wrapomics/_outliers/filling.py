"""Fill the gaps of a matrix from the cohort model, in parts of whole rows."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from .._matrix import Matrix
from .._runtime.checks import one_of
from .._runtime.messages import counted, listed, option_text, warn_once
from .._runtime.parallel import serial_blas
from .._scaling.standardize import Status
from .._schema import Part, stored, transient
from .._stats import row_means
from .._types import GapKind, Values
from .._values.value_scale import ValueScale
from .absence import Absences, below_all_values, fill_below_limit, gaps_come_in_runs
from .detection_limit import DetectionLimit, Observations, gaps_go_with_low_values, random_loss_rate
from .fitting import CohortOptions, Fit, fit_cohort, for_new_samples, predict_part, select_cohort, variable_major
from .model import CohortModel

_BORROWED_QUANTILE = 0.9  # of the other variables' variances; not tuned
# "auto" fills below a limit if this share of the gaps cannot be random, or if the fitted limit hides this share of the
# values. With less, random filling had the smaller error, on simulated tables and mtbls79 with 3% to 80% hidden.
_MIN_LOW_SHARE_OF_GAPS = 0.5
_MIN_LOW_SHARE_OF_VALUES = 0.15
DEFAULT_GAPS: GapKind = "auto"


@dataclass(frozen=True, kw_only=True)
class Filler(Part):
    """A model, and the detection limit if gaps mean low values."""

    model: CohortModel = stored(part=CohortModel)
    limit: DetectionLimit | None = stored(part=DetectionLimit)
    own: Fit | None = transient()  # the predictions of the fitted rows, which allow for the limit

    @classmethod
    def of(cls, fit: Fit, limit: DetectionLimit | None) -> Filler:
        """Return the filler of the rows that were fitted."""
        return cls(model=fit.model, limit=limit, own=fit)


@dataclass(frozen=True, kw_only=True)
class Filled:
    """The values with their gaps filled, in the input's container, and what was done."""

    values: Values
    variable_filled: np.ndarray
    n_left: int
    scale: ValueScale
    gaps: GapKind  # as they were treated


def _observations(
    model: CohortModel, logs: np.ndarray, predicted: np.ndarray, standard_errors: np.ndarray, depths: np.ndarray
) -> Observations:
    """Undo the division by depth, since a limit applies to the values as they were measured."""
    variances = standard_errors**2
    typical = row_means(variances, empty=float(np.nanmedian(variances)) if not np.isnan(variances).all() else 1.0)
    variances = np.where(np.isnan(variances), typical[:, None], variances)
    has_few_values = ~model.covariance.informative
    if not has_few_values.all():  # their own variances say little, and a huge one would fill far too low
        most = np.quantile(typical[~has_few_values], _BORROWED_QUANTILE)
        variances[has_few_values] = np.minimum(variances[has_few_values], most)
    return Observations(logs + np.log2(depths), predicted + np.log2(depths), variances)


def _fitted_limit(data: Observations, most_random: float) -> DetectionLimit:
    # The first curve is too soft, as it rests on predictions that are too high. It serves to correct them.
    first = DetectionLimit.of(data, most_random)
    return DetectionLimit.of(first.debiased(data, first.limits(data)), most_random)


def _chosen_limit(data: Observations, absences: Absences) -> tuple[DetectionLimit | None, list[str]]:
    """Return the detection limit, or None if the gaps are to be taken as random, and a sentence if that is a choice."""
    # What a group lacks may be high in the rest, as in a pull-down.
    others = data.at(~absences.under_a_limit.any(axis=1))
    if not any(gaps_go_with_low_values(each) for each in (data, others) if np.isnan(each.values).any()):
        return None, []
    if gaps_come_in_runs(data):
        return None, [
            "Whole sets of samples share their gaps, as when a TMT plex misses a protein. So the gaps were not taken "
            f"for low values. Pass {option_text('gaps', 'low')} if those variables are absent there."
        ]
    most_random = random_loss_rate(data)
    limit = _fitted_limit(absences.predicted_low(data), most_random)
    gap_share = float(np.isnan(data.values).mean())
    low_share = max(1 - limit.random_share / gap_share, 0)
    if 1 - most_random / gap_share < _MIN_LOW_SHARE_OF_GAPS and low_share * gap_share < _MIN_LOW_SHARE_OF_VALUES:
        return None, [
            "Some gaps go with low values, but most may be random, so all were filled as random. Those below a "
            f"detection limit are too high. Pass {option_text('gaps', 'low')} if most are."
        ]
    return limit, [
        f"Gaps go with low values, so about {low_share:.0%} of them were taken to lie below a detection limit, and "
        f"filled accordingly. Pass {option_text('gaps', 'random')} if they are missing at random."
    ]


def fit_filler(
    matrix: Matrix,
    covariates: pd.DataFrame,
    gaps: GapKind,
    options: CohortOptions,
    *,
    conditions: Collection[str] = (),
    for_new_rows: bool = False,
) -> tuple[Filler, list[str]]:
    """Fit the model and choose how to treat gaps. Also returns sentences that the user should be told.

    ``conditions`` names the covariates that are known to be biology. Plain measures have no limit in common.
    """
    one_of("gaps", gaps, get_args(GapKind))
    cohort = select_cohort(matrix, covariates, options)
    fit = fit_cohort(cohort, options.seed)
    notes = cohort.notes
    is_gap = np.isnan(cohort.logs)
    if gaps == "random" or not is_gap.any() or (gaps == "auto" and cohort.values.what == "measures"):
        return Filler.of(fit.in_input_order(), None), notes
    design = cohort.design.matrix(cohort.covariates)
    with serial_blas:
        predicted = fit.model.standardization.logs(fit.expectation.predicted, design)
        standard_errors = fit.expectation.standard_errors * fit.model.standardization.unit[:, None]
        data = _observations(fit.model, cohort.logs, predicted, standard_errors, cohort.depths)
        absences = Absences.of(data, cohort.covariates, conditions)
        limit, choice = (
            _chosen_limit(data, absences) if gaps == "auto" else (_fitted_limit(absences.predicted_low(data), 0.0), [])
        )
        if limit is not None:
            is_low, low = is_gap, fill_below_limit(data, limit, absences)
        elif (is_low := absences.in_named_groups).any():
            low = below_all_values(data)
            choice = [
                f"Filled {counted(int(is_low.any(axis=1).sum()), 'variable')} low where a whole group has no "
                f"value, and any other gaps as random. {option_text('gaps', 'random')} leaves those groups empty."
            ]
        else:
            return Filler.of(fit.in_input_order(), None), choice + notes
        logs = np.where(is_low, low - np.log2(cohort.depths), cohort.logs)
    if for_new_rows or len(cohort.rows) < matrix.shape[0]:  # these need a model that has seen the low values
        fit = fit_cohort(cohort._replace(logs=logs), options.seed)
    with serial_blas:
        predicted = np.where(
            is_gap & ~is_low, fit.expectation.predicted, fit.model.standardization.z_scores(logs, design)
        )
    fit = fit._replace(expectation=fit.expectation._replace(predicted=predicted)).in_input_order()
    if limit is not None and len(limit.variable_limits):
        limit = replace(limit, variable_limits=limit.variable_limits[np.argsort(cohort.modelled)])
    return Filler.of(fit, limit), choice + notes


def _fill_part(
    part: Matrix, span: slice, filler: Filler, covariates: pd.DataFrame
) -> tuple[dict[str, Any], tuple[np.ndarray, np.ndarray, int]]:
    """Fill one part of the rows. Also counts each variable's filled gaps and all its gaps, and the values ignored."""
    model, fit = filler.model, filler.own or for_new_samples(filler.model)
    X, depths, logs, standard_errors, _, _ = predict_part(part, span, fit, covariates)
    is_new = ~np.isin(np.arange(span.start, span.stop), fit.rows)
    if filler.limit is not None and is_new.any():
        own = depths[is_new]
        data = _observations(
            model, model.values.to_logs(X[:, is_new], own), logs[:, is_new], standard_errors[:, is_new], own
        )
        logs[:, is_new] = filler.limit.expected_values(data, filler.limit.limits(data)) - np.log2(own)

    given = variable_major(part)
    is_gap, is_code = np.isnan(given), model.status == Status.discrete
    if model.values.zeros_are_gaps or (model.values.kind == "intensities" and not model.values.pseudo_count):
        is_gap |= (given == 0) & ~is_code[:, None]
    variables, rows = np.nonzero(is_gap[model.modelled] & ~is_code[model.modelled, None] & ~np.isnan(logs))
    values = model.values.from_logs(logs, depths)[variables, rows]
    if model.values.kind == "counts":
        values = np.round(values)
    n_gaps = is_gap.sum(axis=1) * ~np.isin(model.status, [Status.masked, Status.non_numeric])
    ignored = (np.isnan(X) & ~is_gap[model.modelled] & ~is_code[model.modelled, None]).sum()
    columns = model.modelled[variables]
    filled = part.replace_values(rows, columns, values)
    return {"filled": filled}, (np.bincount(columns, minlength=part.shape[1]), n_gaps, int(ignored))


def fill_gaps(matrix: Matrix, filler: Filler, covariates: pd.DataFrame, notes: Sequence[str] = ()) -> Filled:
    """Fill every gap that has a prediction, and issue one warning with ``notes`` and any on what was left."""
    matrix.check_result_memory(1, 0)
    fill = partial(_fill_part, filler=filler, covariates=covariates)
    matrices, counts = matrix.map_rows(fill, "Filling", together=False)
    variable_filled, n_gaps, ignored = (np.sum(column, axis=0) for column in zip(*counts, strict=True))
    n_filled = int(variable_filled.sum())
    notes = list(notes)
    is_code = (filler.model.status == Status.discrete) & (n_gaps > 0)
    if is_code.any():
        notes.append(
            f"Left the gaps of {counted(int(is_code.sum()), 'code')}, which no estimate can stand in for: "
            f"{listed(matrix.labels.names(np.flatnonzero(is_code)))}. "
            f"With {option_text('kind', 'none')} they count as numbers."
        )
    if n_left := n_gaps[~is_code].sum() - n_filled:
        notes.append(
            f"Filled {counted(n_filled, 'gap')}, and left {n_left:,} that no value supports: the variable, the sample "
            "or the variable within the sample's group has none."
        )
    if ignored:
        notes.append(
            f"Ignored and kept {counted(int(ignored), 'value')} that cannot be measurements, such as infinity or a "
            "negative intensity. Set them to NaN to have them filled."
        )
    warn_once(notes)
    return Filled(
        values=matrix.as_input_type(matrices["filled"]),
        variable_filled=variable_filled,
        n_left=int(n_gaps.sum()) - n_filled,
        scale=filler.model.values,
        gaps="random" if filler.limit is None else "low",
    )


def fit_and_fill(
    matrix: Matrix, covariates: pd.DataFrame, gaps: GapKind, options: CohortOptions, conditions: Collection[str]
) -> Filled:
    """Fill the gaps of a matrix by a fit of its own."""
    filler, notes = fit_filler(matrix, covariates, gaps, options, conditions=conditions)
    return fill_gaps(matrix, filler, covariates, notes)
