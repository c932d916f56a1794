"""`tl.sample_qc`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._docs import fill_docstring
from .._matrix import as_matrix
from .._runtime.checks import condition_or, name_list, one_name
from .._runtime.memory import check_memory
from .._runtime.messages import counted, held_warnings, listed, option_text, warn_once
from .._runtime.parallel import running
from .._slots.controls import pooled_qcs
from .._slots.donors import check_samples_only
from .._slots.original import prepared_base, prepared_kind
from .._slots.ownership import sheet_columns, written_columns
from .._slots.preparing import prepare_values
from .._slots.reading import check_anndata, column, read_matrix
from .._slots.samples import findings_by_sample, stand_ins
from .._slots.writing import check_copyable, check_free_key, prefixed, record, write
from .._types import DataKind
from ..core._linear.columns import as_strata, decided, has_ranges
from ..core._linear.roles import may_explain_labels
from ..core._outliers.training import variable_major
from ..core._sample_qc.accusations import Sheet
from ..core._sample_qc.checking import SampleChecks, check_samples
from ..core._sample_qc.quality import MIN_GROUP_SIZE

_BYTES_PER_CELL = 64  # eight copies in float64; a generous guess
_PROBLEMS = ("sparse", "outlier", "mislabelled", "mixture", "duplicate")
_SEVERITIES = ("clear", "borderline")


def _logs_and_counts(adata: AnnData, layer: str | None, asked: DataKind) -> tuple[np.ndarray, np.ndarray | None, str]:
    """Return the log values, the raw counts if there are any, and the kind of values, preparing them if need be."""
    matrix = read_matrix(adata, layer)
    n, d = matrix.shape
    check_memory(
        _BYTES_PER_CELL * n * (d + n), f"Checking {n:,} x {d:,} values", "Sum single cells to pseudobulk first."
    )
    if layer is None and (kind := prepared_kind(adata)) is not None and asked in {"auto", kind}:
        logs, original, base = matrix, adata.layers.get("original"), prepared_base(adata)
    else:
        with held_warnings():  # an empty library becomes a finding
            prepared = prepare_values(adata, asked, layer, as_bulk=True)
        kind, logs, original = prepared.entry["params"]["kind"], as_matrix(prepared.values), prepared.original
        base = prepared.entry["log_base"]
    has_counts = kind == "counts" and original is not None
    in_log2 = variable_major(logs) * np.log2(base or 2)  # as mixtures and least changes are reckoned
    return in_log2, variable_major(as_matrix(original)) if has_counts else None, kind


def _categories(values: Sequence[str | None], categories: Sequence[str]) -> pd.Categorical:
    return pd.Categorical(values, pd.Index(categories, dtype=object))


def _sheet(
    adata: AnnData, groupby: list[str], labels: list[str], covariates: list[str] | None, within: list[str]
) -> Sheet:
    """Return the columns as text. A quantity has no labels to check, so its ranges only explain differences."""
    if covariates is None:
        columns = {name: column(adata, "obs", name) for name in sheet_columns(adata) if isinstance(name, str)}
        covariates = [name for name, own in columns.items() if may_explain_labels(own) and name not in groupby]
    columns = {name: column(adata, "obs", name) for name in groupby + labels + covariates + within}
    if unfit := [name for name in labels if has_ranges(columns[name])]:
        raise ValueError(
            f"{listed(unfit)} is a quantity, so it has no labels to check. Leave it out of {option_text('labels')}, "
            "or make it categorical if it names groups."
        )
    quantities = [name for name in groupby if has_ranges(columns[name])]
    groupby = [name for name in groupby if name not in quantities]
    table = decided(pd.DataFrame({name: as_strata(own).array for name, own in columns.items()}, range(adata.n_obs)))
    text = {name: own.astype(object).map(str, na_action="ignore").to_numpy() for name, own in table.items()}
    return Sheet(pd.DataFrame(text, table.index, dtype=object), groupby, labels, covariates + quantities, within)


def _numbers_of_cells(adata: AnnData, name: str) -> np.ndarray:
    sizes = pd.to_numeric(column(adata, "obs", name).astype(object), errors="coerce").to_numpy(np.float64)
    if not (sizes > 0).all():
        raise ValueError(f"{name!r} must hold each sum's number of cells, above 0. Leave out the empty sums.")
    return np.asarray(sizes)


def _label_records(checks: SampleChecks, sheet: Sheet, names: list[str]) -> dict[str, Any]:
    """Return what is stored on the labels. Lists of text are left out where empty, as h5ad cannot store those."""
    alike = []
    for key, check in checks.labels.items():
        # Other columns than the condition may name donors, so a sample stands for each of their groups.
        members = {} if key in sheet.groupby else dict(zip(sheet.table[key], names, strict=True))
        alike += [(key, *(members.get(each, each) for each in pair)) for pair in check.alike if check.is_checked]
    texts = {"alike": alike, "explained": checks.explained}
    return {
        "labels": {key: "checked" if check.is_checked else "cannot tell" for key, check in checks.labels.items()},
        **{name: np.array(rows, dtype=object) for name, rows in texts.items() if rows},
    }


def _notes(checks: SampleChecks, groupby: list[str]) -> list[str]:
    """Return sentences on what could not be checked."""
    notes = []
    if unchecked := [name for name in groupby if not checks.labels[name].is_checked]:
        notes.append(
            f"Cannot tell whether the labels in {listed(unchecked)} are right: their groups differ too little."
        )
    is_found = np.isin(np.arange(len(checks.distance)), [finding.sample for finding in checks.findings])
    if alone := int((np.isnan(checks.distance) & ~is_found).sum()):
        notes.append(f"No distance for {counted(alone, 'sample')} without a group of at least {MIN_GROUP_SIZE}.")
    return notes


@fill_docstring
def sample_qc(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    condition: str | Sequence[str] | None = None,
    labels: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    within: str | Sequence[str] | None = None,
    qc: str | None = None,
    n_cells: str | None = None,
    kind: DataKind = "auto",
    layer: str | None = None,
    key_added: str = "qc",
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find samples that are nearly empty, far from their group, mislabelled, duplicated or mixed.

    It takes raw counts, intensities or logs, prepared or not.

    Parameters
    ----------
    {adata}
    groupby, condition
        One or more columns of ``obs`` that name biological groups, by position or as ``condition``. Each column's
        labels are checked, and a sample's distance is from those that share all its labels. A warning names any column
        that cannot be checked. A quantity such as age has no labels, and joins the ``covariates``.
    labels
        More columns whose labels are checked, such as the sex or the donor. They do not define the groups.
    covariates
        Columns that make rightly labelled samples differ. A sample is not accused of what they explain. By default,
        those whose names or values mark them as the sex, a donor or a batch; ``uns["qc"]["params"]`` names them.
    within
        Columns that divide the groups further, such as large batches. A distance is then from the same batch too.
    qc
        The pooled QC samples, which are a group of their own and no duplicates: a Boolean column, a label, or a word in
        their names. The default is those that are called "QC" or "pool", and ``""`` is none.
    n_cells
        For sums of single cells, the column with their numbers. A sum of few cells is then noisy, and no outlier. The
        default is the column that :func:`wrapomics.get.pseudobulk` wrote.
    {kind, layer}
    key_added
        The prefix of all that is written.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes to ``obs`` ``qc_missing``, ``qc_reads`` for counts, ``qc_distance``, ``qc_problem``,
    ``qc_severity``, and a ``qc_swap_score_`` for each column; ``obsm["qc_percentiles"]`` and
    ``obsp["qc_correlations"]``, which the plots draw; ``obsm["qc_findings"]`` and ``_row``, by which a sample keeps its
    findings, and no other's; and ``uns["qc"]``, with ``labels``, which says if each column could be checked.

    See Also
    --------
    wrapomics.get.sample_problems : List the findings with their evidence.

    Examples
    --------
    >>> adata = wo.datasets.simulate(20, 500, loading=0, outliers=0)
    >>> adata.X[:10, :20] -= 8
    >>> adata.obs["strain"] = ["b"] + ["a"] * 9 + ["b"] * 10
    >>> wo.tl.sample_qc(adata, "strain")
    >>> list(adata.obs["qc_problem"].dropna().items())
    [('s0', 'mislabelled')]
    """
    groupby = condition_or(condition, "groupby", groupby)
    check_anndata(adata)
    check_free_key(adata, key_added, "sample_qc")
    check_copyable(adata, copy)
    if n_cells is None:
        check_samples_only(adata, layer, kind, "wrapomics.tl.fastddc")
    covariates = None if covariates is None else name_list(covariates)
    sheet = _sheet(adata, name_list(groupby), name_list(labels), covariates, name_list(within))
    names = stand_ins(adata.n_obs)
    one_name("qc", qc)
    qcs = pooled_qcs(adata, qc)
    n_cells = n_cells or next(iter(written_columns(adata, "pseudobulk", "obs")), None)
    sizes = None if n_cells is None else _numbers_of_cells(adata, n_cells)
    with running(n_jobs, progress):
        logs, counts, found_kind = _logs_and_counts(adata, layer, kind)
        checks = check_samples(
            logs, counts, sheet, names, np.zeros(adata.n_obs, bool) if qcs is None else qcs.is_control, sizes
        )
    warn_once(_notes(checks, sheet.groupby))

    worst = {finding.sample: finding for finding in reversed(checks.findings)}
    findings = [worst.get(sample) for sample in range(adata.n_obs)]
    obs = {
        "missing": checks.missing,
        "reads": None if counts is None else np.nansum(counts, axis=0),
        "distance": checks.distance,
        "problem": _categories([each and each.problem for each in findings], _PROBLEMS),
        "severity": _categories([each and _SEVERITIES[not each.is_clear] for each in findings], _SEVERITIES),
        **{f"swap_score_{key}": check.scores for key, check in checks.labels.items()},
    }
    columns = {role: getattr(sheet, role) for role in ("groupby", "labels", "covariates", "within")}
    entry = record(
        {
            "method": "sample_qc",
            **{role: own or None for role, own in columns.items()},
            "qc": qcs and qcs.name,
            "n_cells": n_cells,
            "layer": layer,
        },
        kind=found_kind,
        **_label_records(checks, sheet, names),
    )
    obsm = {"percentiles": checks.percentiles, "row": np.arange(adata.n_obs)[:, None]}
    obsm["findings"] = findings_by_sample(checks.findings, adata.n_obs)
    slots = {"obs": obs, "obsm": obsm, "obsp": {"correlations": checks.correlations}}
    return write(adata, copy, **prefixed(key_added, slots), uns={key_added: entry})
