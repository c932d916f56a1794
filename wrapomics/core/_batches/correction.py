"""Remove batch effects as ComBat does (Johnson, Li and Rabinovic 2007), with estimates that outliers cannot pull.

Arrays have variables in rows.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._matrix import Labels
from ..._runtime.messages import counted, listed
from ..._runtime.parallel import serial_blas
from .._linear.columns import group_columns
from .._linear.design import Design
from .._linear.space import ColumnSpace
from .._stats.rows import by_blocks
from .drift import estimate_drift
from .pooled_qcs import UsableQcs, usable_qcs
from .shifts import BatchEffects, estimate_effects
from .undetected import Undetected, find_undetected

_MIN_RESIDUAL_DF = 2  # with one, a batch's scale is that of the others
_MIN_VARIABLES_OF_EMPTY = 20  # among fewer, a sample's values can be equal by chance
# In a batch's scales. Noise is rescaled up to here, which normal noise hardly reaches. An outlier only moves along.
_RESCALED_UP_TO = 4.0
# A shift between values is at most their range, so a result that leaves the range by more than this many times its
# width is wrong. The share of variables at which that stops the whole correction is arbitrary.
_MAX_EXCURSION = 1.0
_MAX_SHARE_OUT_OF_RANGE = 0.2


class Outcome(IntEnum):
    """What became of a variable. Results store the names."""

    corrected = 0
    partly = 1
    missing = 2
    no_spread = 3
    confounded = 4
    out_of_range = 5


_REASONS = {
    Outcome.missing: "no two batches have detected values of them",
    Outcome.no_spread: "their values are mostly equal",
    Outcome.confounded: "their gaps hide what is batch and what is biology",
    Outcome.out_of_range: "correction would have put them far outside their range",
}


class Run(NamedTuple):
    """Each sample's place in the run, and whether it is a pooled QC sample."""

    order: np.ndarray
    is_qc: np.ndarray | None

    def samples(self, chosen: np.ndarray) -> Run:
        """Return the run of some samples."""
        return Run(self.order[chosen], None if self.is_qc is None else self.is_qc[chosen])


class Correction(NamedTuple):
    """The corrected values, each batch's shifts and scales of shape (variables, batches), and what was left alone."""

    values: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray
    outcomes: np.ndarray
    batches: list[str]
    notes: list[str]
    drift: np.ndarray | None  # in each cell, and in the gaps too
    qc_notes: list[str]  # where the QC samples could not serve


def _checked_space(members: np.ndarray, batch: pd.Series, keep: pd.DataFrame) -> ColumnSpace:
    """Return the design's columns, and raise unless the batches can be told from the biology with freedom to spare."""
    biology = Design.of(keep).matrix(keep)
    space = ColumnSpace.of(np.hstack([biology, members]))
    if space.rank < ColumnSpace.of(biology).rank + members.shape[1] - 1:
        raise ValueError(
            f"The batches in {batch.name!r} are confounded with {listed(keep.columns)}: some of them share no group "
            "with the others. No method can remove the one and keep the other. Correct only batches that share a group."
        )
    if (free := len(members) - space.rank) < _MIN_RESIDUAL_DF:
        raise ValueError(
            f"{listed([batch.name, *keep.columns])} leave {counted(free, 'degree')} of freedom among "
            f"{len(members):,} samples, and at least {_MIN_RESIDUAL_DF} are needed. Keep fewer columns."
        )
    return space


def _correctable_samples(
    Y: np.ndarray, batch: pd.Series, labels: Labels, is_blank: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return which samples are neither blanks, empty nor alone in their batch, and a sentence on the others."""
    is_empty = ~(np.fmin.reduce(Y, axis=0) < np.fmax.reduce(Y, axis=0))
    is_empty[is_empty] = (~np.isnan(Y[:, is_empty])).sum(axis=0) >= _MIN_VARIABLES_OF_EMPTY
    is_empty &= not is_empty.all()
    is_empty &= ~is_blank
    is_used = ~is_empty & ~is_blank
    is_alone = is_used & (batch.map(batch[is_used].value_counts()) == 1).to_numpy()
    notes = []
    if is_blank.any():
        notes.append(
            f"Took {listed(labels.row_names(np.flatnonzero(is_blank)))} for blanks, and left them as they are."
        )
    if is_empty.any():
        notes.append(
            f"Sample {listed(labels.row_names(np.flatnonzero(is_empty)))} has one value throughout, as an empty "
            "library does. It is left as it is."
        )
    if is_alone.any():
        notes.append(
            f"Batch {listed(batch[is_alone])} has one sample, whose batch effect cannot be told from the sample "
            "itself. It is left as it is."
        )
    return is_used & ~is_alone, notes


def _without_effects(values: np.ndarray, effects: BatchEffects, codes: np.ndarray, rows: slice) -> np.ndarray:
    """Return the values of the variables ``rows`` with the shifts removed and the scales evened out."""
    scales = effects.scales[rows]
    bounds = (_RESCALED_UP_TO * effects.noise[rows, None] * scales).take(codes, axis=1)
    change = np.maximum(np.minimum(effects.residuals(codes, rows), bounds), -bounds)
    change *= (1 / scales - 1).take(codes, axis=1)
    change -= effects.shifts[rows].take(codes, axis=1)
    return np.asarray(values[rows] + change)


def _is_out_of_range(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return which rows left their range by far, or lost a value."""
    low, high = np.fmin.reduce(before, axis=1)[:, None], np.fmax.reduce(before, axis=1)[:, None]
    margin = _MAX_EXCURSION * (high - low)
    return np.asarray(~(((after >= low - margin) & (after <= high + margin)) | np.isnan(before)).all(axis=1))


def _check_few_out_of_range(outcomes: np.ndarray) -> None:
    count = int((outcomes == Outcome.out_of_range).sum())
    if count > max(_MAX_SHARE_OUT_OF_RANGE * len(outcomes), 1):
        raise ValueError(
            f"Correction would put {count:,} of {counted(len(outcomes), 'variable')} far outside the range of their "
            "values, so nothing was written. Check that the values are logs, and that no column to keep nearly repeats "
            "the batches."
        )


def _outcome_notes(outcomes: np.ndarray, labels: Labels) -> list[str]:
    """Return a sentence for each reason that variables were not corrected in full."""

    def named(outcome: Outcome) -> str:
        chosen = np.flatnonzero(outcomes == outcome)
        return f"{len(chosen):,} of {counted(len(outcomes), 'variable')} ({listed(labels.names(chosen), 3)})"

    notes = [f"Left {named(each)} uncorrected, as {reason}." for each, reason in _REASONS.items() if each in outcomes]
    if Outcome.partly in outcomes:
        notes.append(
            f"In {named(Outcome.partly)}, a batch or group lies mostly at the lowest value, such as 0. It is left as "
            "it is, and the rest is corrected."
        )
    return notes


def _correct(
    Y: np.ndarray, undetected: Undetected, space: ColumnSpace, codes: np.ndarray, run: Run | None, qcs: UsableQcs | None
) -> tuple[np.ndarray, BatchEffects, np.ndarray, np.ndarray | None]:
    """Return the corrected values, the effects that were removed, each variable's `Outcome`, and any drift."""
    members = np.eye(codes.max() + 1)[codes]
    before = values = np.where(undetected.values, np.nan, Y) if undetected.values.any() else Y
    effects = estimate_effects(values, space, members)
    drift = None if run is None else estimate_drift(effects.residuals(codes), codes, run.order, qcs)
    if drift is not None:
        values = values - drift
        effects = estimate_effects(values, space, members)
    n_batches = (effects.seen > 0).sum(axis=1)
    conditions = {
        Outcome.no_spread: (effects.noise == 0) | ((n_batches == 0) & undetected.in_some_group),
        Outcome.missing: n_batches < (2 if run is None else 1),
        Outcome.confounded: effects.is_confounded,
        Outcome.partly: undetected.in_some_group,
    }
    outcomes = np.select(list(conditions.values()), list(conditions), Outcome.corrected)
    corrected = np.empty_like(Y)

    def correct_rows(rows: slice) -> None:
        after = np.maximum(_without_effects(values, effects, codes, rows), undetected.floors[rows, None])
        outcomes[rows][_is_out_of_range(before[rows], after) & (outcomes[rows] <= Outcome.partly)] = (
            Outcome.out_of_range
        )
        np.copyto(after, Y[rows], where=undetected.values[rows] | (outcomes[rows, None] > Outcome.partly))
        corrected[rows] = after

    by_blocks(correct_rows, Y)
    _check_few_out_of_range(outcomes)
    effects.shifts[outcomes > Outcome.partly], effects.scales[outcomes > Outcome.partly] = 0, 1
    if drift is not None:
        drift[outcomes > Outcome.partly] = 0
    return corrected, effects, outcomes, drift


def correct_batches(
    Y: np.ndarray,
    labels: Labels,
    batch: pd.Series,
    keep: pd.DataFrame,
    run: Run | None,
    is_blank: np.ndarray | None = None,
) -> Correction:
    """Remove drift along the ``run`` if it is given, and then the batches' shifts and scales."""
    finite = np.where(np.isinf(Y), np.nan, Y) if np.isinf(Y).any() else Y
    if np.isnan(finite).all():
        raise ValueError("The data holds no finite value to correct.")
    is_used, notes = _correctable_samples(
        finite, batch.astype(str), labels, np.zeros(len(batch), bool) if is_blank is None else is_blank
    )
    codes, names = pd.factorize(batch[is_used].astype(str))
    if len(names) < (2 if run is None else 1):
        raise ValueError(f"Correction needs two batches of at least two samples, and {batch.name!r} has {len(names)}.")
    keep = keep[is_used]
    space = _checked_space(np.eye(len(names))[codes], batch, keep)

    used = finite if is_used.all() else finite.compress(is_used, axis=1)
    undetected = find_undetected(used, [*(pd.factorize(keep[name])[0] for name in group_columns(keep)), codes])
    run, qcs, qc_notes = run and run.samples(is_used), None, []
    if run is not None and run.is_qc is not None:
        qcs = usable_qcs(np.where(undetected.values, np.nan, used), codes, run.order, run.is_qc)
        qc_notes = qcs.notes(list(names), labels.row_names(np.flatnonzero(is_used)[qcs.has_failed]), labels)
    with serial_blas:
        corrected, effects, outcomes, drift = _correct(used, undetected, space, codes, run, qcs)
    if drift is not None and not is_used.all():
        drift, of_used = np.zeros_like(Y), drift
        drift[:, is_used] = of_used
    if used is not Y:
        whole = Y.copy()
        whole[:, is_used] = np.where(np.isnan(corrected), Y[:, is_used], corrected)
        corrected = whole
    notes += undetected.notes + _outcome_notes(outcomes, labels)
    return Correction(corrected, effects.shifts, effects.scales, outcomes, list(names), notes, drift, qc_notes)
