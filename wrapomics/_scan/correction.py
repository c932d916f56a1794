"""Correct a scanned study, so that its report can show what a correction would do."""

from __future__ import annotations

from typing import NamedTuple

from anndata import AnnData

from .. import pp
from .._batches.slots import StoredBatchTest, VarianceShares, variance_shares
from .._runtime.messages import held_warnings
from .options import ScanOptions
from .run import RunChecks

CORRECTED = "corrected"  # the layer


class Correction(NamedTuple):
    """The options of `pp.correct_batches`, the shares of the variance before and after, and its warnings."""

    options: dict[str, str | list[str]]
    before: VarianceShares
    after: VarianceShares
    notes: list[str]


def correction_options(adata: AnnData, options: ScanOptions, run: RunChecks) -> dict[str, str | list[str]]:
    """Return the keywords of `pp.correct_batches` that suit the study. It has the order only if the values drift."""
    test = adata.uns.get("batch_effects", {}).get("params", {})
    keep = [*options.conditions, *([test["subject_key"]] if test.get("within_subjects") else [])]
    keywords = {
        "batch_key": options.batch,
        "order": run.order if run.drifts else None,
        "qc": run.qcs.name if run.drifts and run.qcs else None,
        "condition": keep[0] if len(keep) == 1 else keep,
    }
    return {name: value for name, value in keywords.items() if value}


def correct(adata: AnnData, options: ScanOptions, run: RunChecks) -> Correction | str | None:
    """Store the corrected values, if there are batches that can be told from the condition, or drift.

    Returns the reason if that fails.
    """
    if options.batch is None and not run.drifts:
        return None
    if options.batch is not None and not StoredBatchTest.of(adata, "batch_effects").entry["separable"]:
        return None
    keywords = correction_options(adata, options, run)
    try:
        with held_warnings() as notes:
            pp.correct_batches(adata, **keywords, key_added=CORRECTED)  # type: ignore[arg-type]
    except ValueError as error:
        return f"Did not correct the values. {error}"
    subject = adata.uns.get("batch_effects", {}).get("params", {}).get("subject_key", options.subject)
    roles = options.batch, options.condition, subject
    before, after = (variance_shares(adata, layer, *roles) for layer in (None, CORRECTED))
    return Correction(keywords, before, after, notes)
