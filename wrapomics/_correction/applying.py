"""Apply a fitted correction to new samples, and estimate the effects of new batches. Arrays have variables in rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._columns import label_codes
from .._matrix import Labels
from .._runtime.messages import counted, listed
from .._runtime.parallel import serial_blas
from .._stats import evenly_spaced, row_quantiles, without_infinities
from .drift import Run, absent_notes, estimate_drift, usable_qcs
from .fitting import measured_samples
from .model import BatchModel, Corrected, CorrectionModel, Outcome, Samples, lies_mostly_at_floor, outcome_notes
from .shifts import changes, estimate_new_batch

_MIN_NEW_BATCH = 3  # samples; of two, nothing says which is the outlier

_CHECKED_VARIABLES, _CHECKED_SAMPLES = 2000, 200  # enough to compare the scales
_MIN_CHECKED_VARIABLES = 10  # fewer can all be off in an ordinary sample
# Medians of absolute z-scores, which is 0.67 within a study. Another tissue or instrument gives up to about 5, and raw
# counts against their logs give hundreds.
_FAR, _OTHER_SCALE = 4.0, 40.0


class _NewBatch(NamedTuple):
    """The effects of a batch that the fit has not seen, and each of its samples' drift."""

    shift: np.ndarray
    scale: np.ndarray
    drift: np.ndarray
    notes: list[str]


def _estimate(
    residuals: np.ndarray, is_comparable: np.ndarray, noise: np.ndarray, run: Run | None, name: str, labels: Labels
) -> _NewBatch:
    """Estimate a new batch's effects from those of its samples whose expected values are known."""
    residuals, drift, notes = np.where(is_comparable, residuals, np.nan), np.zeros_like(residuals), []
    if run is not None and np.isfinite(run.order).all():
        codes = np.zeros(len(run.order), int)
        qcs = None if run.is_qc is None else usable_qcs(residuals, codes, run.order, run.is_qc & is_comparable)
        if qcs is not None:
            notes = qcs.notes([name], labels.row_names(np.flatnonzero(qcs.has_failed)))
            notes += absent_notes(labels.names(np.flatnonzero(qcs.is_absent)))
        drift = estimate_drift(residuals, codes, run.order, qcs)
    return _NewBatch(*estimate_new_batch((residuals - drift)[:, is_comparable], noise), drift, notes)


def _too_few(name: str, column: str, samples: Sequence[object], n_comparable: int) -> str:
    count = counted(len(samples), "sample")
    if n_comparable < len(samples):
        count += f", {n_comparable:,} of them in groups that the fit knows"
    return (
        f"The batch {name!r} in {column!r} is not in the fit, and has {count}: {listed(samples)}. It takes "
        f"{_MIN_NEW_BATCH} to tell a batch effect from the samples themselves, so it is left uncorrected. Correct it "
        "together with more samples of its batch."
    )


def _known_drift(model: BatchModel, codes: np.ndarray, run: Run | None, labels: Labels) -> tuple[np.ndarray, list[str]]:
    """Return the drift of the samples of fitted batches, and a sentence on those that the curves do not reach."""
    drift, is_outside = np.zeros((len(model.shifts), len(codes))), np.zeros(len(codes), bool)
    if run is None:
        return drift, []
    for code in np.unique(codes[codes >= 0]):
        members = (codes == code) & np.isfinite(run.order)
        drift[:, members], is_outside[members] = model.curves.at(code, run.order[members])
    if not is_outside.any():
        return drift, []
    names = listed(labels.row_names(np.flatnonzero(is_outside)))
    return drift, [f"The fitted run does not reach {names}, so the drift at its nearer end was removed."]


def _remove_batch_effects(
    Y: np.ndarray, labels: Labels, model: BatchModel, sheet: pd.DataFrame, run: Run | None, is_comparable: np.ndarray
) -> tuple[np.ndarray, BatchModel, list[str]]:
    """Return the corrected values, the model with the effects of any new batches, and notes.

    Noise is rescaled only in a sample whose covariates are known, since its residuals would else hold biology. A new
    batch is estimated from its samples where ``is_comparable``.
    """
    batch, expected = sheet[model.column], model.expected
    codes = label_codes(model.batches, batch)
    X, is_known = expected.rows(sheet)
    is_left = model.limits.undetected(Y, sheet.mask(~is_known.reindex(columns=sheet.columns, fill_value=True)))
    is_left |= (model.outcomes > Outcome.partly)[:, None]
    residuals = np.where(is_left, np.nan, Y - expected.coefficients @ X.T)
    drift, notes = _known_drift(model, codes, run, labels)
    shifts, scales, names = [model.shifts], [model.scales], list(model.batches)
    for name in batch[codes < 0].astype(str).unique():
        members = np.flatnonzero((codes < 0) & (batch.astype(str) == name).to_numpy())
        samples = labels.row_names(members)
        if (n_comparable := int(is_comparable[members].sum())) < _MIN_NEW_BATCH:
            notes.append(_too_few(name, model.column, samples, n_comparable))
            continue
        own = Y[:, members]
        is_left[:, members] |= lies_mostly_at_floor(
            own <= model.limits.floors[:, None], ~np.isnan(own), np.ones((len(members), 1))
        )
        new = _estimate(
            np.where(is_left[:, members], np.nan, residuals[:, members]),
            is_comparable[members],
            expected.noise,
            run and run.samples(members),
            name,
            replace(labels, index=None, sample_names=pd.Index(samples)),
        )
        codes[members], drift[:, members] = len(names), new.drift
        shifts, scales, names = [*shifts, new.shift], [*scales, new.scale], [*names, name]
        notes += [
            f"The batch {name!r} in {model.column!r} is new, and was moved to the fitted level by its "
            f"{n_comparable:,} samples. That also removes any real difference that they share.",
            *new.notes,
        ]
    model = replace(
        model, batches=np.array(names, object), shifts=np.column_stack(shifts), scales=np.column_stack(scales)
    )
    residuals -= drift + model.shifts[:, codes]
    residuals[:, ~is_known.to_numpy().all(axis=1)] = 0
    after = Y - drift + changes(residuals, codes, model.shifts, model.scales, expected.noise)
    after = np.maximum(after, np.minimum(model.limits.floors[:, None], Y))
    return np.where(is_left | (codes < 0), Y, after), model, notes


def _group_notes(
    model: CorrectionModel, keep: pd.DataFrame, sheet: pd.DataFrame, labels: Labels
) -> tuple[np.ndarray, list[str]]:
    """Return which samples are not in a group that is new to the fit, and sentences on new and missing groups."""
    is_comparable, notes = np.ones(len(sheet), bool), []
    is_known = model.steps[0].expected.rows(sheet)[1]
    effect = "lose their batch's shift, but their noise is not rescaled, so that their biology stays whole"
    for name, column in keep.items():
        is_missing = column.isna().to_numpy()
        is_new = ~is_known[name].to_numpy() & ~is_missing
        is_comparable &= ~is_new
        if is_new.any() and model.batches:
            notes.append(f"The fit has no group {listed(column[is_new].unique())} in {name!r}. Such samples {effect}.")
        if is_missing.any() and model.batches:
            names = listed(labels.row_names(np.flatnonzero(is_missing)), 3)
            notes.append(f"There is no {name!r} for {names}. Such samples {effect}.")
    return is_comparable, notes


def _scale_notes(Y: np.ndarray, model: CorrectionModel) -> list[str]:
    """Return a sentence if the values are far from the fitted ones, and raise if they are on another scale."""
    fit = model.steps[0].expected
    rows = evenly_spaced(fit.noise > 0, _CHECKED_VARIABLES)
    if len(rows) < _MIN_CHECKED_VARIABLES:
        return []
    shifts = model.batches[0].shifts[rows] if model.batches else np.zeros((len(rows), 1))
    spread = np.sqrt(fit.noise[rows] ** 2 + (shifts**2).mean(axis=1))
    z = (Y[rows, :_CHECKED_SAMPLES] - (fit.coefficients[rows] @ fit.mean_row)[:, None]) / spread[:, None]
    distance = row_quantiles(abs(z).reshape(1, -1), 0.5)[0]
    text = (
        f"The new values typically lie {distance:,.0f} standard deviations from the fitted ones. Bring both to one "
        "scale, as pp.prepare does with reference=."
    )
    if distance > _OTHER_SCALE:
        raise ValueError(f"{text} Are these raw values, and those logs?")
    return [text] if distance > _FAR else []


def apply_correction(
    Y: np.ndarray, labels: Labels, samples: Samples, model: CorrectionModel, *, are_hidden: bool = False
) -> Corrected:
    """Correct new samples, which have the model's variables. A sample of a fitted batch does not depend on the others.

    The kept columns may have gaps. If the quantities ``are_hidden``, they are estimated from the values.
    """
    finite = without_infinities(Y)
    is_used, notes = measured_samples(finite, labels, samples.is_blank)
    if not is_used.any():
        return Corrected(Y, model, notes)
    sheet = pd.concat(samples[:3], axis=1)[is_used]
    if are_hidden and model.quantities is not None:
        sheet = sheet.assign(**dict.fromkeys(model.quantities.names, np.nan))
    labels = replace(labels, index=None, sample_names=pd.Index(labels.row_names(np.flatnonzero(is_used))))
    scale_doubts = _scale_notes(finite[:, is_used], model)
    is_comparable, group_notes = _group_notes(model, samples.keep[is_used], sheet, labels)
    values, steps, run = finite[:, is_used], list[BatchModel](), samples.run and samples.run.samples(is_used)
    with serial_blas:
        for at, step in enumerate(model.batches):
            values, step, found = _remove_batch_effects(values, labels, step, sheet, None if at else run, is_comparable)
            steps, notes = [*steps, step], notes + found
        if model.quantities is not None:
            values, far = model.quantities.removed(values, labels, sheet, are_hidden=are_hidden)
            notes += far
    whole = Y.copy()
    whole[:, is_used] = np.where(np.isnan(values), Y[:, is_used], values)
    is_left = model.outcomes > Outcome.partly
    notes += scale_doubts + group_notes + outcome_notes(np.where(is_left, model.outcomes, Outcome.corrected), labels)
    is_placed = [np.ones(len(sheet), bool), *(label_codes(step.batches, sheet[step.column]) >= 0 for step in steps)]
    uncorrected = labels.row_names(np.flatnonzero(~np.all(is_placed, axis=0)))
    return Corrected(whole, CorrectionModel(steps, model.quantities), notes, uncorrected)
