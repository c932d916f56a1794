"""Check a run as a mass spectrometry lab does, by its blanks, pooled QC samples and drift, and correct it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pp
from .._batches.drift import DriftTest, drift_test
from .._batches.slots import StoredBatchTest, VarianceShares, variance_shares
from .._columns import as_strata, has_ranges, run_order
from .._correction.fitting import UnusedQcs
from .._correction.precision import MIN_VALUES, corrected_without_own_qcs, precision
from .._design.study import StudyDesign, blank_ratios, control_mask, distinct_names, relative_signals
from .._matrix import Labels, Matrix
from .._outliers.fitting import variable_major
from .._prepare.slots import prepared_base, stored_depths
from .._runtime.messages import counted, held_warnings, option_text
from .._stats import without_infinities
from .._store.reading import column, read_matrix, written_columns
from .._store.writing import check_free_key, record, write
from .._values.normalizing import log_values

_KEY = "run_quality"
CORRECTED = "corrected"  # the layer
MAX_BLANK_RATIO = 0.3  # of a feature's mean in the samples; the usual cut-off of untargeted metabolomics
MAX_RSD, MAX_D_RATIO = 0.2, 0.5  # of an acceptable feature, after Broadhurst et al. (2018)
_DRIFT_PVALUE, _LEAST_DRIFT = 0.01, 0.05  # the second is a share of the variance; rules of thumb
_DRIFT_VARIABLES, _SIGNAL_VARIABLES = 500, 4096  # to bound the time; a mean or a median over so many is precise
_PART_SIZE = 2**23  # values whose precision is found together; their correction takes about 1 GB


class Blanks(NamedTuple):
    """The blanks that were set aside, and each variable's level in them over that in the samples."""

    names: list[str]
    source: str
    ratios: pd.Series
    are_full: list[str]  # those with the signal of a sample, which have no part in the ratios
    is_doubtful: bool  # whether they may be a group to compare


@dataclass
class RunChecks:
    """What was found on the blanks, the QCs and the drift. What the study does not have is None."""

    blanks: Blanks | None = None
    drift: DriftTest | None = None
    is_corrected: bool = False  # whether the precision afterwards includes a correction
    notes: list[str] = field(default_factory=list)  # on QCs that the correction could not use
    failed_qcs: list[str] = field(default_factory=list)  # which the first of the notes then names
    steps: list[str] = field(default_factory=list)
    signals: pd.DataFrame | None = None  # each row's ``signal`` as measured, ``is_blank``, ``order`` and ``batch``

    @property
    def drifts(self) -> bool:
        """Whether the drift is significant, and large enough to deserve a look."""
        return bool(self.drift and self.drift.pvalue <= _DRIFT_PVALUE and self.drift.share >= _LEAST_DRIFT)


def _measure_signals(data: AnnData, matrix: Matrix, design: StudyDesign, kind: str) -> pd.DataFrame | None:
    """Return `RunChecks.signals`, for a study that has blanks or an order."""
    is_blank = control_mask(design.blank_samples, data.n_obs)
    if not (design.order or is_blank.any()) or 0 in data.shape:
        return None
    roles = {"order": design.order, "batch": design.batch}
    sheet = {role: column(data, "obs", name).array for role, name in roles.items() if name}
    signal = relative_signals(matrix.columns(matrix.sample_columns(_SIGNAL_VARIABLES)), is_blank, kind)
    return pd.DataFrame({"signal": signal, "is_blank": is_blank, **sheet}, data.obs_names)


def without_blanks(data: AnnData, design: StudyDesign, kind: str, layer: str | None) -> tuple[AnnData, RunChecks]:
    """Compare any blanks with the samples, as they were measured, and return the study without them."""
    matrix = read_matrix(data, layer)
    design, notes = design.with_order(data).with_blanks(data, matrix)
    run = RunChecks(signals=_measure_signals(data, matrix, design, kind))
    run.steps += [f"{note} If they are blanks, pass {option_text('blank', 'THEIR_LABEL')}." for note in notes]
    if (found := design.blank_samples) is None or not found.is_control.any():
        return data, run
    names = [str(name) for name in data.obs_names[found.is_control]]
    ratios, is_full = blank_ratios(matrix, found.is_control, kind)
    are_full = [name for name, is_so in zip(names, is_full, strict=False) if is_so]
    run.blanks = Blanks(names, found.source, pd.Series(ratios, data.var_names), are_full, found.is_doubtful)
    run.steps.append(f"Set aside {counted(len(names), 'blank')}, known by {found.source}.")
    return data[~found.is_control].copy(), run


def with_qcs_and_order(data: AnnData, named: StudyDesign, run: RunChecks) -> StudyDesign:
    """Return the design with the QCs and the order of the run, as named or recognised, and say which they are."""
    design = named.with_qcs(data).with_order(data)
    if (qcs := design.qc_samples) is not None:
        run.steps.append(f"Took {counted(int(qcs.is_control.sum()), 'sample')} for pooled QCs, by {qcs.source}.")
    if design.order:
        run_order(column(data, "obs", design.order))  # refuses a column that gives no order
        run.steps += [f"Took {design.order!r} for the order of the run."] if named.order is None else []
    return design


def _labels(adata: AnnData, name: str | None, *, is_condition: bool = False) -> pd.Series:
    """Return a column as text, in which the samples without a label are a group. A condition may come as ranges."""
    values = pd.Series([""] * adata.n_obs) if name is None else column(adata, "obs", name)
    labels = (as_strata(values) if is_condition else values).astype(object).map(str).to_numpy()
    return pd.Series(labels, adata.obs_names, dtype=object, name=name or "run")


def _has_batch(adata: AnnData, design: StudyDesign) -> np.ndarray:
    return np.ones(adata.n_obs, bool) if design.batch is None else column(adata, "obs", design.batch).notna().to_numpy()


def check_drift(adata: AnnData, design: StudyDesign, run: RunChecks, seed: int) -> None:
    """Test for drift, if the run has an order. It takes the samples that have a place in the run and a batch."""
    if not design.order:
        return
    matrix, order = read_matrix(adata), run_order(column(adata, "obs", design.order))
    known = np.isfinite(order) & _has_batch(adata, design)
    logs = without_infinities(variable_major(matrix.columns(matrix.sample_columns(_DRIFT_VARIABLES))))
    batch = pd.factorize(_labels(adata, design.batch))[0]
    group = pd.factorize(_labels(adata, design.condition, is_condition=True))[0]
    group = np.where(control_mask(design.qc_samples, adata.n_obs), -1, group)  # the QCs are a group of their own
    run.drift = drift_test(logs[:, known], batch[known], group[known], order[known], seed)


class Correction(NamedTuple):
    """The options of `pp.correct_batches`, the shares of the variance before and after, and its warnings."""

    options: dict[str, str | list[str]]
    before: VarianceShares
    after: VarianceShares
    notes: list[str]

    @property
    def removed(self) -> str:
        """What was removed, in words."""
        words = {"batch_key": "the batches", "order": "the drift"}
        return " and ".join(words[name] for name in words if name in self.options)


def correction_options(adata: AnnData, design: StudyDesign, run: RunChecks) -> dict[str, str | list[str]]:
    """Return the keywords of `pp.correct_batches` that suit the study. It has the order only if the values drift."""
    test = adata.uns.get("batch_effects", {}).get("params", {})
    in_strata = [name for name in design.named_covariates if f":{name}:" in f":{test.get('strata_key')}:"]
    protected = [*design.conditions, *in_strata, *([test["subject_key"]] if test.get("within_subjects") else [])]
    keywords = {
        "batch_key": design.batch,
        "order": design.order if run.drifts else None,
        "qc": design.qc if run.drifts else None,
        "condition": protected[0] if len(protected) == 1 else protected,
    }
    return {name: value for name, value in keywords.items() if value}


def correct(adata: AnnData, design: StudyDesign, run: RunChecks) -> Correction | str | None:
    """Store the corrected values, if there are batches that can be told from the condition, or drift.

    Returns the reason if that fails.
    """
    test = StoredBatchTest.of(adata, "batch_effects") if design.batch else None
    if not (test.entry["separable"] if test else run.drifts):
        return None
    keywords = correction_options(adata, design, run)
    try:
        with held_warnings() as notes:
            pp.correct_batches(adata, **keywords, key_added=CORRECTED)  # type: ignore[arg-type]
    except ValueError as error:
        return f"Did not correct the values. {error}"
    design = replace(design, subject=test.design.subject) if test else design
    before, after = (variance_shares(adata, layer, design) for layer in (None, CORRECTED))
    if any(has_ranges(column(adata, "obs", name)) for name in design.conditions):  # their share is mostly chance's
        before, after = (shares._replace(condition=np.nan) for shares in (before, after))
    return Correction(keywords, before, after, notes)


def _without_own_qcs(
    logs: np.ndarray, labels: Labels, adata: AnnData, design: StudyDesign, correction: Correction
) -> tuple[np.ndarray, UnusedQcs]:
    """Repeat a correction on some variables, so that each QC is corrected by a fit that it had no part in."""
    is_qc, batch = control_mask(design.qc_samples, adata.n_obs), _labels(adata, design.batch)
    kept = distinct_names("condition", correction.options.get("condition"))
    groups = {name: _labels(adata, name, is_condition=True).where(~is_qc, "QC") for name in kept}
    order = run_order(column(adata, "obs", design.order or "")) if "order" in correction.options else None
    return corrected_without_own_qcs(logs, labels, batch, pd.DataFrame(groups, batch.index), order, is_qc)


def _precision_of_part(
    adata: AnnData, span: slice, design: StudyDesign, run: RunChecks, correction: Correction | None
) -> pd.DataFrame:
    """Return some variables' precision as measured, and after the preparation and any correction."""
    matrix = read_matrix(adata)
    logs = without_infinities(variable_major(matrix.columns(span)))
    labels = Labels(columns=adata.var_names[span], sample_names=adata.obs_names)
    is_qc, depths = control_mask(design.qc_samples, adata.n_obs), stored_depths(adata)
    logs = logs * np.log2(base) if (base := prepared_base(adata)) else log_values(logs, None, 0.0)
    before = precision(logs if depths is None else logs + np.log2(depths), is_qc)
    is_absent = np.zeros(len(logs), bool)
    if correction is not None:
        try:
            logs, (run.notes, run.failed_qcs, is_absent) = _without_own_qcs(logs, labels, adata, design, correction)
            run.is_corrected = True
        except ValueError as error:
            run.notes = [f"The QCs' precision is without the correction, which fails if some are held out. {error}"]
    after = precision(logs, is_qc)
    figures = {"rsd": before.rsd, "d_ratio": before.d_ratio, "rsd_after": after.rsd, "d_ratio_after": after.d_ratio}
    is_imprecise = (after.rsd >= MAX_RSD) | (after.d_ratio >= MAX_D_RATIO)
    return pd.DataFrame(figures | {"imprecise": is_imprecise, "drift_without_qcs": is_absent})


def store_run(adata: AnnData, design: StudyDesign, run: RunChecks, correction: Correction | None = None) -> None:
    """Store the test for drift, and each variable's level in the blanks and its precision in the QCs."""
    columns = {}
    if run.blanks is not None:
        ratios = run.blanks.ratios
        is_aligned = ratios.index.equals(adata.var_names)
        ratios = ratios if is_aligned else ratios.groupby(level=0).max().reindex(adata.var_names)
        columns = {"blank_ratio": ratios.to_numpy(), "in_blanks": ratios.to_numpy() > MAX_BLANK_RATIO}
    if control_mask(design.qc_samples, adata.n_obs).sum() >= MIN_VALUES:
        parts = read_matrix(adata).column_spans(_PART_SIZE)
        table = pd.concat([_precision_of_part(adata, span, design, run, correction) for span in parts])
        columns |= {str(name): values.to_numpy() for name, values in table.items()}
    if columns or run.drift is not None:
        check_free_key(adata, _KEY, _KEY)
        params = {"method": _KEY, "order": design.order or None, "qc": design.qc or None}
        entry = record(params, **({} if run.drift is None else {"drift": run.drift._asdict()}))
        entry |= {} if run.blanks is None else {"blanks": np.array(run.blanks.names, dtype=object)}
        write(adata, False, var={f"{_KEY}_{name}": values for name, values in columns.items()}, uns={_KEY: entry})


def feature_table(adata: AnnData, run: RunChecks) -> pd.DataFrame:
    """Return what `store_run` stored on each variable, and below it the blanks' share of those that were filtered out.

    It has no columns if the study has neither blanks nor QCs.
    """
    table = adata.var[written_columns(adata, _KEY, "var")].rename(columns=lambda name: name.removeprefix(f"{_KEY}_"))
    if run.blanks is None or (dropped := run.blanks.ratios.drop(adata.var_names)).empty:
        return table
    table = table.astype({name: "boolean" for name in ("imprecise", "drift_without_qcs") if name in table})
    return pd.concat([table, pd.DataFrame({"blank_ratio": dropped, "in_blanks": dropped > MAX_BLANK_RATIO})])
