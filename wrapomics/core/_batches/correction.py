"""Remove batch effects as ComBat does (Johnson, Li and Rabinovic 2007), with estimates that outliers cannot pull.

Arrays have variables in rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._matrix import Labels
from ..._runtime.messages import counted, listed, option_text
from ..._runtime.parallel import serial_blas
from .._linear.columns import group_columns, label_codes
from .._linear.design import Design
from .._linear.space import ColumnSpace
from .._stats.rows import by_blocks, without_infinities
from .drift import DriftCurves, Run, estimate_drift
from .expected import Expected
from .model import BatchModel
from .outcomes import Outcome, check_few_out_of_range, is_out_of_range, outcome_notes
from .pooled_qcs import UsableQcs, usable_qcs
from .shifts import BatchEffects, changes, estimate_effects
from .undetected import Undetected, find_undetected

MIN_RESIDUAL_DF = 2  # with one, a batch's scale is that of the others
_MIN_VARIABLES_OF_EMPTY = 20  # among fewer, a sample's values can be equal by chance


class Correction(NamedTuple):
    """The corrected values, the fit, and what was left alone."""

    values: np.ndarray
    model: BatchModel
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
    if (free := len(members) - space.rank) < MIN_RESIDUAL_DF:
        raise ValueError(
            f"{listed([batch.name, *keep.columns])} leave {counted(free, 'degree')} of freedom among "
            f"{len(members):,} samples, and at least {MIN_RESIDUAL_DF} are needed. Keep fewer columns."
        )
    return space


def _varies(Y: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(np.fmin.reduce(Y, axis=axis) < np.fmax.reduce(Y, axis=axis))


def measured_samples(Y: np.ndarray, labels: Labels, is_blank: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return which samples are neither blanks nor empty, and a sentence on the others."""
    is_empty = ~_varies(Y, axis=0)
    is_empty[is_empty] = (~np.isnan(Y[:, is_empty])).sum(axis=0) >= _MIN_VARIABLES_OF_EMPTY
    is_empty &= not is_empty.all()
    is_empty &= ~is_blank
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
    return ~is_empty & ~is_blank, notes


def _outcomes(
    before: np.ndarray,
    effects: BatchEffects,
    undetected: Undetected,
    codes: np.ndarray,
    has_run: bool,
    target: int | None,
) -> np.ndarray:
    """Return each variable's `Outcome`, as far as it is known before the values are changed."""
    n_batches = (effects.seen > 0).sum(axis=1)
    in_target = before if target is None else before.compress(codes == target, axis=1)
    conditions = {
        Outcome.no_spread: (effects.noise == 0) | ((n_batches == 0) & undetected.in_some_group),
        Outcome.missing: n_batches < (1 if has_run else 2),
        Outcome.confounded: effects.is_confounded,
        Outcome.no_reference: np.zeros(len(before), bool) if target is None else ~_varies(in_target, axis=1),
        Outcome.partly: undetected.in_some_group,
    }
    return np.select(list(conditions.values()), list(conditions), Outcome.corrected)


def _correct(
    Y: np.ndarray,
    undetected: Undetected,
    space: ColumnSpace,
    codes: np.ndarray,
    run: Run | None,
    qcs: UsableQcs | None,
    target: int | None,
) -> tuple[np.ndarray, BatchEffects, np.ndarray, np.ndarray | None]:
    """Return the corrected values, the effects that were removed, each variable's `Outcome`, and any drift."""
    members = np.eye(codes.max() + 1)[codes]
    before = values = np.where(undetected.values, np.nan, Y) if undetected.values.any() else Y
    effects = estimate_effects(values, space, members)
    drift = None if run is None else estimate_drift(effects.residuals(codes), codes, run.order, qcs)
    if drift is not None:
        drift[:, codes == target] = 0
        values = values - drift
        effects = estimate_effects(values, space, members)
    outcomes = _outcomes(before, effects, undetected, codes, run is not None, target)
    effects = effects if target is None else effects.relative_to(target)
    corrected = np.empty_like(Y)

    def correct_rows(rows: slice) -> None:
        own = effects.shifts[rows], effects.scales[rows], effects.noise[rows]
        after = values[rows] + changes(effects.residuals(codes, rows), codes, *own)
        np.maximum(after, undetected.floors[rows, None], out=after)
        outcomes[rows][is_out_of_range(before[rows], after) & (outcomes[rows] <= Outcome.partly)] = Outcome.out_of_range
        np.copyto(after, Y[rows], where=undetected.values[rows] | (outcomes[rows, None] > Outcome.partly))
        corrected[rows] = after

    by_blocks(correct_rows, Y)
    check_few_out_of_range(outcomes)
    effects.shifts[outcomes > Outcome.partly], effects.scales[outcomes > Outcome.partly] = 0, 1
    if drift is not None:
        drift[outcomes > Outcome.partly] = 0
    return corrected, effects, outcomes, drift


def _target_code(names: pd.Index, reference_batch: object, column: object) -> int | None:
    """Return the number of the batch that the others are moved to, if one was named."""
    if reference_batch is None:
        return None
    if (code := int(label_codes(names, pd.Series([reference_batch]))[0])) < 0:
        raise ValueError(
            f"{option_text('reference_batch', reference_batch)} is no batch of at least two samples in {column!r}, "
            f"which has {listed(names, 12)}."
        )
    return code


def correct_batches(
    Y: np.ndarray,
    labels: Labels,
    batch: pd.Series,
    keep: pd.DataFrame,
    run: Run | None,
    is_blank: np.ndarray | None = None,
    reference_batch: object = None,
) -> Correction:
    """Remove drift along the ``run`` if it is given, and then the batches' shifts and scales."""
    finite = without_infinities(Y)
    if np.isnan(finite).all():
        raise ValueError("The data holds no finite value to correct.")
    is_used, notes = measured_samples(finite, labels, np.zeros(len(batch), bool) if is_blank is None else is_blank)
    batch = batch.astype(str)
    if (is_alone := is_used & (batch.map(batch[is_used].value_counts()) == 1).to_numpy()).any():
        notes.append(
            f"Batch {listed(batch[is_alone])} has one sample, whose batch effect cannot be told from the sample "
            "itself. It is left as it is."
        )
    is_used &= ~is_alone
    codes, names = pd.factorize(batch[is_used])
    if len(names) < (2 if run is None else 1):
        raise ValueError(f"Correction needs two batches of at least two samples, and {batch.name!r} has {len(names)}.")
    target = _target_code(pd.Index(names), reference_batch, batch.name)
    keep = keep[is_used]
    space = _checked_space(np.eye(len(names))[codes], batch, keep)

    used = finite if is_used.all() else finite.compress(is_used, axis=1)
    undetected = find_undetected(used, keep[group_columns(keep)].assign(**{str(batch.name): batch[is_used]}))
    run, qcs, qc_notes = run and run.samples(is_used), None, []
    if run is not None and run.is_qc is not None:
        qcs = usable_qcs(np.where(undetected.values, np.nan, used), codes, run.order, run.is_qc)
        qc_notes = qcs.notes(list(names), labels.row_names(np.flatnonzero(is_used)[qcs.has_failed]), labels)
    with serial_blas:
        corrected, effects, outcomes, drift = _correct(used, undetected, space, codes, run, qcs, target)
    model = BatchModel(
        column=str(batch.name),
        batches=np.array(names, object),
        shifts=effects.shifts,
        scales=effects.scales,
        outcomes=outcomes.astype(np.int8),
        expected=Expected.of(keep, effects.coefficients, effects.noise),
        limits=undetected.limits,
        curves=DriftCurves.of(drift, codes, run and run.order, len(Y)),
    )
    if drift is not None and not is_used.all():
        drift, of_used = np.zeros_like(Y), drift
        drift[:, is_used] = of_used
    if used is not Y:
        whole = Y.copy()
        whole[:, is_used] = np.where(np.isnan(corrected), Y[:, is_used], corrected)
        corrected = whole
    return Correction(corrected, model, notes + undetected.notes + outcome_notes(outcomes, labels), drift, qc_notes)
