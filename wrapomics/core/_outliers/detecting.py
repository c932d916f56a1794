"""Find the outliers of a matrix, by a fit of its own or by a stored model."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ..._matrix import Matrix
from ..._runtime.messages import option_text, warn_once
from .._new_data.aligning import align_by_name
from .._new_data.matching import check_numeric, check_width
from .._normalize.kinds import ValueSample, decide
from .._normalize.logs import OTHER_MAGNITUDE
from .._scaling.status import Status, status_note
from .fitting import fit_cohort
from .flagging import FlagRule, Outliers, flag_outliers
from .model import CohortModel
from .predicting import for_new_samples
from .training import CohortOptions, select_cohort

_CHECKED_ROWS = 50  # a sample; arbitrary
_MIN_CHECKED_VALUES = 100  # fewer do not show their kind


def detect_outliers(
    matrix: Matrix,
    covariates: pd.DataFrame,
    options: CohortOptions,
    rule: FlagRule,
    wanted: Collection[str],
    notes: Sequence[str] = (),
) -> Outliers:
    """Fit and flag, and issue one warning with ``notes`` and all those on the data."""
    matrix.check_result_memory(len(wanted), matrix.shape[1])
    cohort = select_cohort(matrix, covariates, options)
    fit = fit_cohort(cohort, options.seed).in_input_order()
    set_aside = status_note(fit.model.status, matrix.labels, "not tested")
    if not len(fit.model.usable):
        has_codes = (fit.model.status == Status.discrete).any()
        remedy = [f"To test codes as if they were numbers, pass {option_text('kind', 'none')}."] * bool(has_codes)
        raise ValueError(" ".join(["No variable can be tested.", *set_aside, *remedy]))
    notes = [*notes, *cohort.notes, *set_aside]
    del cohort
    found = flag_outliers(matrix, fit, covariates, rule, wanted)
    warn_once(notes + found.notes)
    return found


def _check_kind(matrix: Matrix, model: CohortModel) -> None:
    """Raise if only one of the fitted and the new values are logs, by their look and by their size."""
    sample = ValueSample.of(matrix.rows(slice(0, _CHECKED_ROWS)).columns(model.modelled).loaded())
    if len(sample.values) < _MIN_CHECKED_VALUES or model.values.what in {"measures", "betas"}:
        return
    found, is_linear = decide(sample), model.values.kind != "none"
    levels = model.values.typical if is_linear else model.standardization.coefficients[:, 0]
    new, old = (np.quantile(abs(each), 0.99) for each in (sample.values, levels))
    if is_linear:
        differs = found.what == "logs" and model.values.detected_kind != "none" and old > OTHER_MAGNITUDE * new
    else:
        differs = found.kind != "none" and model.values.detected_kind == "none" and new > OTHER_MAGNITUDE * old
    if differs:
        raise ValueError(
            f"The new values are of another kind than the cohort's: they look like {found.what}, because "
            f"{found.reason}. Transform both in the same way, or neither."
        )


def apply_to_new_samples(
    matrix: Matrix,
    model: CohortModel,
    variables: pd.Index | None,
    covariates: pd.DataFrame,
    rule: FlagRule,
    wanted: Collection[str],
    notes: Sequence[str] = (),
) -> Outliers:
    """Flag new samples by a model of these ``variables``, and issue one warning with ``notes`` and any others."""
    covariates = model.design.matched(covariates)
    notes = list(notes)
    if variables is not None and matrix.labels.columns is not None:
        had_depths = model.values.has_depths
        model, unmatched = align_by_name(
            model, variables, matrix.labels.columns, effect="predictions rest on the others"
        )
        if had_depths and not model.values.has_depths:
            raise ValueError(
                f"The new data has only {len(model.modelled):,} of the model's variables, too few to tell a sample's "
                "depth. Pass all that were measured, and select afterwards."
            )
        notes += unmatched
    else:
        check_width(matrix, len(model.status))
    check_numeric(matrix.labels, model.modelled)
    matrix.check_result_memory(len(wanted), len(model.modelled))
    _check_kind(matrix, model)
    found = flag_outliers(matrix, for_new_samples(model), covariates, rule, wanted)
    warn_once(notes + found.notes)
    return found
