"""Remove fitted batch effects from new samples, and estimate those of new batches. Arrays have variables in rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._matrix import Labels
from ..._runtime.messages import counted, listed
from .._linear.columns import label_codes
from .drift import Run, estimate_drift
from .model import BatchModel
from .outcomes import Outcome
from .pooled_qcs import usable_qcs
from .shifts import changes, estimate_new_batch
from .undetected import lies_mostly_at_floor

_MIN_NEW_BATCH = 3  # samples; of two, nothing says which is the outlier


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
        notes = [] if qcs is None else qcs.notes([name], labels.row_names(np.flatnonzero(qcs.has_failed)), labels)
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


def remove_batch_effects(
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
