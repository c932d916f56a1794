"""Check a run as a mass spectrometry lab does, by its blanks, pooled QC samples and drift, and correct it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pp
from .._batches.slots import StoredBatchTest, VarianceShares, variance_shares
from .._batches.testing import DriftTest, drift_test
from .._correction.fitting import MIN_VALUES, corrected_without_own_qcs, precision
from .._design.columns import as_strata, holds_numbers, names_run_order, run_order
from .._design.study import Controls, blank_ratios, named_controls, pooled_qcs, recognised_blanks, relative_signals
from .._matrix import Matrix
from .._outliers.fitting import variable_major
from .._prepare.slots import prepared_base, stored_depths
from .._runtime.messages import counted, held_warnings, option_text
from .._store.reading import column, read_matrix, sheet_columns, written_columns
from .._store.writing import check_free_key, record, write
from .._values.normalizing import log_values
from .options import ScanOptions

# Judge a run as a mass spectrometry lab does: by its blanks, its pooled QC samples and its drift.

KEY = "run_quality"
MAX_BLANK_RATIO = 0.3  # of a feature's mean in the samples; the usual cut-off of untargeted metabolomics
MAX_RSD, MAX_D_RATIO = 0.2, 0.5  # of an acceptable feature, after Broadhurst et al. (2018)
_DRIFT_PVALUE, _LEAST_DRIFT = 0.01, 0.05  # the second is a share of the variance; rules of thumb
MAX_CHECKED_CELLS = 2**25  # the checks of so many take about 2 GB


class Blanks(NamedTuple):
    """The blanks that were set aside, and each variable's level in them over that in the samples."""

    names: list[str]
    source: str
    ratios: pd.Series
    are_full: list[str]  # those with the signal of a sample, which have no part in the ratios


@dataclass
class RunChecks:
    """What was found of each part. A part that the study does not have is None."""

    blanks: Blanks | None = None
    qcs: Controls | None = None
    order: str | None = None
    drift: DriftTest | None = None
    is_corrected: bool = False  # whether the precision afterwards includes a correction
    notes: list[str] = field(default_factory=list)  # on what the QCs could not serve for
    steps: list[str] = field(default_factory=list)
    signals: pd.DataFrame | None = (
        None  # the ``signal`` of every row as measured, whether it ``is_blank``, and its sheet
    )

    @property
    def drifts(self) -> bool:
        """Whether the drift is significant, and large enough to deserve a look."""
        return bool(self.drift and self.drift.pvalue <= _DRIFT_PVALUE and self.drift.share >= _LEAST_DRIFT)


def _order_column(data: AnnData, options: ScanOptions) -> str | None:
    """Return the column of the run's order: the one that was named, or else one that is called so."""
    if options.order is not None:
        return options.order or None
    named = (name for name in sheet_columns(data) if isinstance(name, str) and names_run_order(name))
    return next((name for name in named if holds_numbers(column(data, "obs", name))), None)


def _measure_signals(data: AnnData, matrix: Matrix, options: ScanOptions, is_blank: np.ndarray) -> pd.DataFrame | None:
    """Return `RunChecks.signals`, for a study that has blanks or an order and is not too large."""
    order = _order_column(data, options)
    if (order is None and not is_blank.any()) or data.n_obs * data.n_vars > MAX_CHECKED_CELLS or 0 in data.shape:
        return None
    columns = {
        role: column(data, "obs", name).array for role, name in (("order", order), ("batch", options.batch)) if name
    }
    return pd.DataFrame(
        {"signal": relative_signals(matrix, is_blank, options.kind), "is_blank": is_blank, **columns}, data.obs_names
    )


def without_blanks(data: AnnData, options: ScanOptions, layer: str | None, run: RunChecks) -> AnnData:
    """Compare any blanks with the samples, as they were measured, and return the study without them."""
    matrix = read_matrix(data, layer)
    if options.blanks is None:
        found, notes = recognised_blanks(data, matrix)
        run.steps += [f"{note} If they are blanks, pass {option_text('blank', 'THEIR_LABEL')}." for note in notes]
    else:
        parts = [named_controls(data, "blank", name) for name in options.blanks]
        is_blank = np.any([np.zeros(data.n_obs, bool), *(each.is_control for each in parts)], axis=0)
        found = Controls(is_blank, ", ".join(options.blanks), ", ".join(each.source for each in parts))
    if found is not None and found.is_control.all():
        raise ValueError(f"{option_text('blank', found.name)} names every sample.")
    run.signals = _measure_signals(
        data, matrix, options, np.zeros(data.n_obs, bool) if found is None else found.is_control
    )
    if found is None or not found.is_control.any():
        return data
    names = [str(name) for name in data.obs_names[found.is_control]]
    ratios, is_full = blank_ratios(matrix, found.is_control, options.kind)
    are_full = [name for name, is_so in zip(names, is_full, strict=False) if is_so]
    run.blanks = Blanks(names, found.source, pd.Series(ratios, data.var_names), are_full)
    run.steps.append(f"Set aside {counted(len(run.blanks.names), 'blank')}, known by {found.source}.")
    return data[~found.is_control].copy()


def find_qcs_and_order(data: AnnData, options: ScanOptions, run: RunChecks) -> None:
    """Take the QCs and the column of the run order that were named, or else recognise them."""
    run.qcs = pooled_qcs(data, options.qc)
    if run.qcs is not None:
        run.steps.append(
            f"Took {counted(int(run.qcs.is_control.sum()), 'sample')} for pooled QCs, by {run.qcs.source}."
        )
    run.order = _order_column(data, options)
    if run.order is not None:
        run_order(column(data, "obs", run.order))
        run.steps += [f"Took {run.order!r} for the order of the run."] if options.order is None else []


def _labels(adata: AnnData, name: str | None, *, is_condition: bool = False) -> pd.Series:
    """Return a column as text, in which the samples without a label are a group. A condition may come as ranges."""
    values = pd.Series([""] * adata.n_obs) if name is None else column(adata, "obs", name)
    labels = (as_strata(values) if is_condition else values).astype(object).map(str).to_numpy()
    return pd.Series(labels, adata.obs_names, dtype=object, name=name or "run")


def _has_batch(adata: AnnData, options: ScanOptions) -> np.ndarray:
    return (
        np.ones(adata.n_obs, bool) if options.batch is None else column(adata, "obs", options.batch).notna().to_numpy()
    )


def _precision_columns(
    adata: AnnData, logs: np.ndarray, options: ScanOptions, run: RunChecks, order: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Return the precision as measured, and after aligning the samples and removing the batches and the drift."""
    assert run.qcs is not None
    is_qc, depths, batch = run.qcs.is_control, stored_depths(adata), _labels(adata, options.batch)
    logs = logs * np.log2(base) if (base := prepared_base(adata)) else log_values(logs, None, 0.0)
    before = precision(logs if depths is None else logs + np.log2(depths), is_qc)
    if (is_qc & ~_has_batch(adata, options)).any():
        run.notes = [f"The QCs' precision is without a correction, as some have no {options.batch!r}."]
    elif order is not None or batch.nunique() > 1:
        groups = pd.DataFrame(
            {name: _labels(adata, name, is_condition=True).where(~is_qc, "QC") for name in options.conditions},
            batch.index,
        )
        try:
            logs, run.notes = corrected_without_own_qcs(logs, read_matrix(adata).labels, batch, groups, order, is_qc)
            run.is_corrected = True
        except ValueError as error:
            run.notes = [f"The QCs' precision is without a correction. {error}"]
    after = precision(logs, is_qc)
    return {"rsd": before.rsd, "d_ratio": before.d_ratio, "rsd_after": after.rsd, "d_ratio_after": after.d_ratio}


def check_run(adata: AnnData, options: ScanOptions, run: RunChecks, *, fits_in_memory: bool) -> None:
    """Test for drift, and store each variable's precision in the QCs and its level in the blanks."""
    columns, order = {}, None
    if run.blanks is not None:
        ratios = run.blanks.ratios
        is_aligned = ratios.index.equals(adata.var_names)
        ratios = ratios if is_aligned else ratios.groupby(level=0).max().reindex(adata.var_names)
        columns = {"blank_ratio": ratios.to_numpy(), "in_blanks": ratios.to_numpy() > MAX_BLANK_RATIO}
    has_qcs = run.qcs is not None and run.qcs.is_control.sum() >= MIN_VALUES
    if fits_in_memory and (has_qcs or run.order is not None):
        logs = variable_major(read_matrix(adata))
        logs = np.where(np.isfinite(logs), logs, np.nan)
        if run.order is not None:
            order = run_order(column(adata, "obs", run.order))
            batch = pd.factorize(_labels(adata, options.batch))[0]
            group = pd.factorize(_labels(adata, options.condition, is_condition=True))[0]
            group = group if run.qcs is None else np.where(run.qcs.is_control, -1, group)
            known = np.isfinite(order) & _has_batch(adata, options)
            run.drift = drift_test(logs[:, known], batch[known], group[known], order[known], options.seed)
        if has_qcs:
            is_complete = order is not None and bool(np.isfinite(order).all())
            columns |= _precision_columns(adata, logs, options, run, order if is_complete else None)
            if order is not None and not is_complete:
                run.notes.append(f"Some samples have no {run.order!r}, so no drift was removed from the QCs.")
    if columns or run.drift is not None:
        check_free_key(adata, KEY, KEY)
        params = {"method": KEY, "order": run.order, "qc": run.qcs and run.qcs.name}
        entry = record(params, **({} if run.drift is None else {"drift": run.drift._asdict()}))
        entry |= {} if run.blanks is None else {"blanks": np.array(run.blanks.names, dtype=object)}
        write(adata, False, var={f"{KEY}_{name}": values for name, values in columns.items()}, uns={KEY: entry})


def feature_table(adata: AnnData, run: RunChecks) -> pd.DataFrame:
    """Return what `check_run` stored on each variable, and below it the blanks' share of those that were filtered out.

    It has no columns if the study has neither blanks nor QCs.
    """
    table = adata.var[written_columns(adata, KEY, "var")].rename(columns=lambda name: name.removeprefix(f"{KEY}_"))
    if run.blanks is None or (dropped := run.blanks.ratios.drop(adata.var_names)).empty:
        return table
    return pd.concat([table, pd.DataFrame({"blank_ratio": dropped, "in_blanks": dropped > MAX_BLANK_RATIO})])


# Correct a scanned study, so that its report can show what a correction would do.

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
