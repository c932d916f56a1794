"""Fill the gaps of a matrix from the cohort model, in parts of whole rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from ..._matrix import Matrix
from ..._runtime.checks import one_of
from ..._runtime.messages import counted, option_text, warn_once
from ..._runtime.parallel import serial_blas
from ..._runtime.pickling import State
from ..._types import GapKind
from .._scaling.status import Status
from .absence import fill_below_limit
from .detection_limit import Cells, DetectionLimit, gaps_go_with_low_values, random_loss_rate
from .fitting import Fit, fit_cohort
from .model import CohortModel
from .predicting import for_new_samples, predict_part
from .rows import row_means
from .training import Cohort, CohortOptions, select_cohort, variable_major

_MIN_LOW_SHARE = 0.5  # unless most gaps cannot be random, "auto" takes all as random


class Filler(NamedTuple):
    """A fit, and the detection limit if gaps mean low values. The fit's predictions of its own rows allow for that."""

    fit: Fit
    limit: DetectionLimit | None

    def to_state(self) -> State:
        """Return what new samples need, as plain values under the names that pickles store."""
        return {"model": self.fit.model.to_state(), "limit": None if self.limit is None else self.limit.to_state()}

    @classmethod
    def from_state(cls, state: State) -> Filler:
        """Rebuild a filler from `to_state`. It takes every row for a new sample."""
        limit = None if state["limit"] is None else DetectionLimit.from_state(state["limit"])
        return cls(for_new_samples(CohortModel.from_state(state["model"])), limit)


@dataclass(frozen=True, kw_only=True)
class Filled:
    """The values with their gaps filled, in the input's container, and what was done."""

    values: Any
    variable_filled: np.ndarray
    n_left: int
    kind: str
    gaps: GapKind  # as they were treated


def _cells(logs: np.ndarray, predicted: np.ndarray, standard_errors: np.ndarray, depths: np.ndarray) -> Cells:
    """Undo the division by depth, since a limit applies to the values as they were measured."""
    variances = standard_errors**2
    typical = row_means(variances, empty=float(np.nanmedian(variances)) if not np.isnan(variances).all() else 1.0)
    variances = np.where(np.isnan(variances), typical[:, None], variances)
    return Cells(logs + np.log2(depths), predicted + np.log2(depths), variances)


def _below_limit(cohort: Cohort, fit: Fit, gaps: GapKind) -> tuple[DetectionLimit, np.ndarray, float] | None:
    """Return the limit, the cohort's logs with their gaps filled under it, and the share of the gaps that it explains.

    Returns None if the gaps are to be taken as random.
    """
    is_gap = np.isnan(cohort.logs)
    if gaps == "random" or not is_gap.any():
        return None
    standardization = fit.model.standardization
    predicted = standardization.logs(fit.expectation.predicted, cohort.design.matrix(cohort.covariates))
    standard_errors = fit.expectation.standard_errors * standardization.unit[:, None]
    cells = _cells(cohort.logs, predicted, standard_errors, cohort.depths)
    if gaps == "auto" and not gaps_go_with_low_values(cells):
        return None
    random_rate = random_loss_rate(cells) if gaps == "auto" else 0.0
    low_share = 1 - random_rate / float(is_gap.mean())
    if low_share < _MIN_LOW_SHARE:
        return None
    # The first curve is too soft, as it rests on predictions that are too high. It serves to correct them.
    first = DetectionLimit.of(cells, random_rate)
    limit = DetectionLimit.of(first.debiased(cells, first.limits(cells)), random_rate)
    filled = fill_below_limit(cells, limit, cohort.covariates) - np.log2(cohort.depths)
    return limit, np.where(is_gap, filled, cohort.logs), low_share


def fit_filler(
    matrix: Matrix, covariates: pd.DataFrame, gaps: GapKind, options: CohortOptions, *, for_new_rows: bool = False
) -> tuple[Filler, list[str]]:
    """Fit the model and choose how to treat gaps. Also returns sentences that the user should be told."""
    one_of("gaps", gaps, get_args(GapKind))
    cohort = select_cohort(matrix, covariates, options)
    fit = fit_cohort(cohort, options.seed)
    with serial_blas:
        found = _below_limit(cohort, fit, gaps)
    if found is None:
        return Filler(fit, None), cohort.notes
    limit, logs, low_share = found
    if for_new_rows or len(cohort.rows) < matrix.shape[0]:  # these need a model that has seen the low values
        fit = fit_cohort(cohort._replace(logs=logs), options.seed)
    with serial_blas:
        predicted = fit.model.standardization.z_scores(logs, cohort.design.matrix(cohort.covariates))
    fit = fit._replace(expectation=fit.expectation._replace(predicted=predicted))
    notes = cohort.notes
    if gaps == "auto":
        notes = [
            f"Gaps go with low values, so about {low_share:.0%} of them were taken to lie below a detection limit, and "
            f"filled accordingly. Pass {option_text('gaps', 'random')} if they are missing at random.",
            *notes,
        ]
    return Filler(fit, limit), notes


def _fill_part(
    part: Matrix, span: slice, filler: Filler, covariates: pd.DataFrame
) -> tuple[dict[str, Any], tuple[np.ndarray, int, int]]:
    """Fill one part of the rows. Also counts the gaps filled in each variable, those left, and the values ignored."""
    model = filler.fit.model
    X, depths, logs, standard_errors, _, _ = predict_part(part, span, filler.fit, covariates)
    is_new = ~np.isin(np.arange(span.start, span.stop), filler.fit.rows)
    if filler.limit is not None and is_new.any():
        own = depths[is_new]
        cells = _cells(model.values.to_logs(X[:, is_new], own), logs[:, is_new], standard_errors[:, is_new], own)
        logs[:, is_new] = filler.limit.expected_values(cells, filler.limit.limits(cells)) - np.log2(own)

    is_gap = np.isnan(variable_major(part))
    variables, rows = np.nonzero(is_gap[model.modelled] & ~np.isnan(logs))
    values = model.values.from_logs(logs[variables, rows], depths[rows])
    if model.values.kind == "counts":
        values = np.round(values)
    n_gaps = is_gap[~np.isin(model.status, [Status.masked, Status.non_numeric])].sum()
    ignored = (np.isnan(X) & ~is_gap[model.modelled]).sum()
    columns = model.modelled[variables]
    filled = part.replace_cells(rows, columns, values)
    return {"filled": filled}, (np.bincount(columns, minlength=part.shape[1]), int(n_gaps) - len(values), int(ignored))


def fill_gaps(matrix: Matrix, filler: Filler, covariates: pd.DataFrame, notes: Sequence[str] = ()) -> Filled:
    """Fill every gap that has a prediction, and issue one warning with ``notes`` and any on what was left."""
    matrix.check_result_memory(1, 0)
    fill = partial(_fill_part, filler=filler, covariates=covariates)
    cells, counts = matrix.map_rows(fill, "Filling", together=False)
    variable_filled, n_left, ignored = (np.sum(column, axis=0) for column in zip(*counts, strict=True))
    n_filled = int(variable_filled.sum())
    notes = list(notes)
    if n_left:
        notes.append(
            f"Filled {counted(n_filled, 'gap')}, and left {n_left:,} that no value supports: the variable, the sample "
            "or the variable within the sample's group has none."
        )
    if ignored:
        notes.append(
            f"Ignored and kept {counted(int(ignored), 'value')} that cannot be measurements, such as infinity or an "
            "intensity of 0. Set them to NaN to have them filled."
        )
    warn_once(notes)
    return Filled(
        values=matrix.as_input_type(cells["filled"]),
        variable_filled=variable_filled,
        n_left=int(n_left),
        kind=filler.fit.model.values.kind,
        gaps="random" if filler.limit is None else "low",
    )


def fit_and_fill(matrix: Matrix, covariates: pd.DataFrame, gaps: GapKind, options: CohortOptions) -> Filled:
    """Fill the gaps of a matrix by a fit of its own."""
    filler, notes = fit_filler(matrix, covariates, gaps, options)
    return fill_gaps(matrix, filler, covariates, notes)
