"""Fit and remove the effects of each column of batches in turn, and then the linear effects of any quantities.

Batches are corrected as ComBat does (Johnson, Li and Rabinovic 2007), with estimates that outliers cannot pull.
Arrays have variables in rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._columns import as_quantity_advice, column_kind, decided, group_columns, holds_numbers, label_codes
from .._design.matrix import ColumnSpace, Design, design_matrix
from .._design.regression import UNINFORMED_VARIANCE, ObservedDesign, by_regression_blocks, robust_regression
from .._matrix import Labels
from .._runtime.messages import counted, listed, option_text
from .._runtime.parallel import serial_blas, spans
from .._stats import by_blocks, without_infinities
from .drift import DriftCurves, Run, UsableQcs, absent_notes, estimate_drift, usable_qcs
from .model import (
    BatchModel,
    Corrected,
    CorrectionModel,
    Expected,
    Outcome,
    QuantityModel,
    Samples,
    Undetected,
    check_few_out_of_range,
    find_undetected,
    is_out_of_range,
    outcome_notes,
)
from .shifts import WIDTH, BatchEffects, changes, estimate_effects

_MIN_RESIDUAL_DF = 2  # with one, a batch's scale is that of the others
_MIN_VARIABLES_OF_EMPTY = 20  # among fewer, a sample's values can be equal by chance
_DRIFT_PART_SIZE = 2**23  # values


class UnusedQcs(NamedTuple):
    """Where the drift could not be fitted to the QCs."""

    notes: list[str]  # the first names any that failed
    failed: list[str]
    is_absent: np.ndarray  # see `UsableQcs`


class _Step(NamedTuple):
    """The corrected values, the fit, and what was left alone."""

    values: np.ndarray
    model: BatchModel
    notes: list[str]
    drift: np.ndarray | None  # of each value, and in the gaps too
    unused: UnusedQcs


def _check_df(space: ColumnSpace, names: Iterable[object], advice: str) -> None:
    """Raise if the design of these columns leaves too few degrees of freedom."""
    n = len(space.basis)
    if (free := n - space.rank) < _MIN_RESIDUAL_DF:
        raise ValueError(
            f"{listed(names)} leave {counted(free, 'degree')} of freedom among {n:,} samples, and at least "
            f"{_MIN_RESIDUAL_DF} are needed. {advice}"
        )


def _checked_space(members: np.ndarray, batch: pd.Series, keep: pd.DataFrame) -> ColumnSpace:
    """Return the design of the biology and the batches, and raise if they are confounded or have too many levels."""
    space = ColumnSpace.of(np.hstack([design_matrix(keep), members]))
    if space.rank < _rank(keep) + members.shape[1] - 1:
        raise ValueError(
            f"The batches in {batch.name!r} are confounded with {listed(keep.columns)}: some of them share no group "
            "with the others. No method can remove the one and keep the other. Correct only batches that share a group."
        )
    _check_df(space, [batch.name, *keep.columns], "Name fewer columns as the condition.")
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


def _drift(effects: BatchEffects, codes: np.ndarray, run: Run, qcs: UsableQcs | None) -> np.ndarray:
    """Return each value's drift. A large table is fitted in equal parts of its variables, to bound the memory."""
    drift = np.empty_like(effects.unshrunk_residuals)
    for rows in spans(len(drift), math.ceil(len(drift) / math.ceil(drift.size / _DRIFT_PART_SIZE))):
        own_qcs = None if qcs is None else qcs._replace(are_used=qcs.are_used[rows])
        drift[rows] = estimate_drift(effects.residuals(codes, rows), codes, run.order, own_qcs)
    return drift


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
    drift = None if run is None else _drift(effects, codes, run, qcs)
    if drift is not None:
        del effects  # to make room
        drift[:, codes == target] = 0
        values = np.subtract(values, drift, dtype=Y.dtype)
        effects = estimate_effects(values, space, members)
    outcomes = _outcomes(before, effects, undetected, codes, run is not None, target)
    effects = effects if target is None else effects.relative_to(target)
    corrected = np.empty_like(Y)

    def correct_rows(rows: slice) -> None:
        own = effects.shifts[rows], effects.scales[rows], effects.noise[rows]
        after = values[rows] + changes(effects.residuals(codes, rows), codes, *own)
        np.maximum(after, undetected.limits.floors[rows, None], out=after)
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


def correct_one_column(
    Y: np.ndarray,
    labels: Labels,
    batch: pd.Series,
    keep: pd.DataFrame,
    run: Run | None,
    is_blank: np.ndarray | None = None,
    reference_batch: object = None,
) -> _Step:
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
    run, qcs, unused = run and run.samples(is_used), None, UnusedQcs([], [], np.zeros(len(Y), bool))
    if run is not None and run.is_qc is not None:
        qcs = usable_qcs(np.where(undetected.values, np.nan, used), codes, run.order, run.is_qc)
        failed = labels.row_names(np.flatnonzero(is_used)[qcs.has_failed])
        unused = UnusedQcs(qcs.notes(list(names), failed), failed, qcs.is_absent)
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
        del used, effects  # to make room
        of_used, corrected = corrected, Y.copy()
        corrected[:, is_used] = of_used
        np.copyto(corrected, Y, where=np.isnan(corrected))
    notes += undetected.notes + outcome_notes(outcomes, labels)
    notes += unused.notes + absent_notes(labels.names(np.flatnonzero(unused.is_absent)))
    return _Step(corrected, model, notes, drift, unused)


def _fit_quantities(Y: np.ndarray, keep: pd.DataFrame, quantities: pd.DataFrame) -> tuple[QuantityModel, list[str]]:
    """Regress each variable robustly on the kept columns and the quantities. Also returns notes."""
    table, count = pd.concat([keep, quantities], axis=1), quantities.shape[1]
    X = design_matrix(table)
    space = ColumnSpace.of(X)
    _check_df(space, table.columns, "Remove fewer quantities.")
    undetected = find_undetected(Y, keep[group_columns(keep)])
    values = np.where(undetected.values, np.nan, Y)

    def fit(span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design = ObservedDesign(space, np.isnan(values[span]))
        contrasts = np.broadcast_to(space.from_coordinates[:, -count:], (len(design.is_gap), space.rank, count))
        is_unknown = (design.variances(contrasts) > UNINFORMED_VARIANCE).any(axis=1)
        is_unknown |= np.nansum(design.free_shares(), axis=1) < _MIN_RESIDUAL_DF - 0.5
        regression = robust_regression(values[span], design, WIDTH)
        return regression.coefficients, regression.scale, is_unknown

    coefficients, noise, is_unknown = map(np.concatenate, zip(*by_regression_blocks(fit, values, space), strict=True))
    conditions = {
        Outcome.confounded: is_unknown,
        Outcome.no_spread: noise == 0,
        Outcome.out_of_range: is_out_of_range(values, values - coefficients[:, -count:] @ X[:, -count:].T),
        Outcome.partly: undetected.in_some_group,
    }
    outcomes = np.select(list(conditions.values()), list(conditions), Outcome.corrected).astype(np.int8)
    check_few_out_of_range(outcomes)
    coefficients[outcomes > Outcome.partly, -count:] = 0
    expected = Expected.of(table, coefficients, noise)
    return QuantityModel(count=count, outcomes=outcomes, expected=expected, limits=undetected.limits), undetected.notes


def label_list(labels: object) -> list[object]:
    """Return one label, none, or several as a list."""
    return [] if labels is None else list(labels) if isinstance(labels, list | tuple | np.ndarray) else [labels]


def _rank(*tables: pd.DataFrame) -> int:
    return Design.of(pd.concat(tables, axis=1)).rank


def _are_separable(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether the two designs share only the intercept."""
    return _rank(first, second) == _rank(first) + _rank(second) - 1


def _check_columns(samples: Samples) -> None:
    """Raise if a column does not suit its role, or what is to be removed is confounded with what is to be kept."""
    batches, keep, quantities = (table[~samples.is_blank] for table in samples[:3])
    names = pd.Index([*batches.columns, *keep.columns, *quantities.columns])
    if len(twice := names[names.duplicated()]):
        raise ValueError(
            f"{listed(twice)} is named twice. A column is confounded with itself, so it can have only one role."
        )
    for name, column in quantities.items():
        if not holds_numbers(column) or (column_kind(column) == "groups" and column.nunique() > 2):
            raise TypeError(
                f"{option_text('remove')} takes quantities, and {name!r} holds groups. Name it as a batch."
                + f" {as_quantity_advice(name)}" * holds_numbers(column)
            )
        if column.nunique() < 2:
            raise ValueError(f"The quantity {name!r} is the same in all samples, so it has no effect to remove.")
    if quantities.shape[1] and _rank(quantities) <= quantities.shape[1]:
        raise ValueError(f"The quantities {listed(quantities.columns)} repeat each other. Remove fewer.")
    removed = pd.concat([batches.astype(str), quantities], axis=1)
    if (removed.shape[1] > 1 or quantities.shape[1]) and not _are_separable(keep, removed):
        raise ValueError(
            f"{listed(removed.columns)} {'together are' if removed.shape[1] > 1 else 'is'} confounded with "
            f"{listed(keep.columns)}. No method can remove the one and keep the other."
        )


def _kept_beside(batch: pd.Series, keep: pd.DataFrame, later: pd.DataFrame, is_used: np.ndarray) -> pd.DataFrame:
    """Also keep those columns of later steps that are not confounded with this batch, so that their effects stay."""
    for name in later:
        more = keep.assign(**{str(name): later[name]})
        if _are_separable(more[is_used], batch[is_used].to_frame()):
            keep = more
    return keep


def fit_correction(Y: np.ndarray, labels: Labels, samples: Samples, reference_batches: Sequence[object]) -> Corrected:
    """Fit and remove all effects. Y may be float32, which halves the memory; the fits are still made in float64.

    ``reference_batches`` has a label for each column of batches, or is empty.
    """
    if reference_batches and len(reference_batches) != samples.batches.shape[1]:
        raise ValueError(
            f"{option_text('reference_batch')} needs one label for each column of batches, and there are "
            f"{samples.batches.shape[1]}; got {listed(reference_batches)}."
        )
    samples = samples._replace(keep=decided(samples.keep))
    _check_columns(samples)
    batches, steps, notes = samples.batches.astype(str), list[BatchModel](), list[str]()
    for at in range(batches.shape[1]):
        batch = batches.iloc[:, at]
        later = pd.concat([batches.iloc[:, at + 1 :], samples.quantities], axis=1)
        keep = _kept_beside(batch, samples.keep, later, ~samples.is_blank)
        target = reference_batches[at] if reference_batches else None
        step = correct_one_column(Y, labels, batch, keep, None if at else samples.run, samples.is_blank, target)
        Y, steps, notes = step.values, [*steps, step.model], notes + step.notes
    quantities = None
    if samples.quantities.shape[1]:
        finite = without_infinities(Y).astype(np.float64, copy=False)
        is_used, left = measured_samples(finite, labels, samples.is_blank)
        sheet = pd.concat([samples.keep, samples.quantities], axis=1)
        with serial_blas:
            quantities, found = _fit_quantities(finite[:, is_used], samples.keep[is_used], samples.quantities[is_used])
        removed, far = quantities.removed(finite, labels, sheet)
        Y = np.where(np.isnan(finite) | ~is_used, Y, removed)
        notes += left + found + far + outcome_notes(quantities.outcomes, labels)
    return Corrected(Y, CorrectionModel(steps, quantities), list(dict.fromkeys(notes)))
