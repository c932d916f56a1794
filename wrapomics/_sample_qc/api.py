"""Check whole samples, and store the findings with them: `tl.sample_qc`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._columns import as_strata, column_kind, decided, has_ranges, holds_numbers, run_order
from .._design.regression import Trait
from .._design.study import StudyDesign, as_text, distinct_names
from .._docs import fill_docstring
from .._matrix import Matrix, as_matrix
from .._migration import findings_in_uns
from .._prepare.api import prepare_values
from .._prepare.donors import check_samples_only
from .._prepare.slots import prepared_base, prepared_kind, stored_depths
from .._runtime.memory import available_bytes
from .._runtime.messages import counted, held_warnings, listed, option_text, warn_once
from .._runtime.parallel import running
from .._store.reading import column, read_matrix, sheet_columns, written_columns
from .._store.result import StoredResult, slots_of
from .._store.writing import check_free_key, decoded, encoded, write
from .._types import DataKind
from .checking import SampleChecks, Sheet, check_samples
from .quality import MIN_GROUP_SIZE, PROBLEM_COLUMNS, Finding, stand_in

if TYPE_CHECKING:
    from anndata import AnnData

_COPIES = 8  # of the values; twice what the checks hold at once
_SAMPLED_VALUES, _LEAST_VARIABLES = 2**24, 128  # of a table that is too large for so many copies
_MAX_COLUMNS = 100  # of the sheet, besides those with a role, to bound the time
_COLUMNS = [*PROBLEM_COLUMNS, "column", "is_either", "suggested"]
_PROBLEMS = ("sparse", "outlier", "mislabelled", "mixture", "duplicate")
_SEVERITIES = ("clear", "borderline")


def _findings_by_sample(findings: Sequence[Finding], n: int) -> np.ndarray:
    """Return each sample's findings for ``obsm``. ``rank`` is their order among those of all samples."""
    own: list[list[dict[str, object]]] = [[] for _ in range(n)]
    for rank, each in enumerate(findings):
        fields = (
            each.problem,
            _SEVERITIES[not each.is_clear],
            each.evidence,
            each.column,
            each.is_either,
            each.suggested,
        )
        own[each.sample].append(dict(zip(_COLUMNS[1:], fields, strict=True), rank=rank))
    return encoded(own)


@dataclass(frozen=True)
class StoredSampleChecks(StoredResult):
    """What `tl.sample_qc` wrote."""

    MAKERS = ("tl.sample_qc",)

    def named(self, text: str) -> str:
        """Return a stored sentence with the present names in place of each `stand_in`."""
        return re.sub(r"'(sample #\d+)'", lambda found: self._quoted_names.get(found[1], "another sample"), text)

    @cached_property
    def _stand_ins(self) -> list[str]:
        return [stand_in(row) for row in np.nan_to_num(np.ravel(self.slot("obsm", "row")), nan=-1).astype(int)]

    @cached_property
    def _quoted_names(self) -> dict[str, str]:
        return dict(zip(self._stand_ins, map(repr, map(str, self.adata.obs_names)), strict=True))

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The `problems`, with each `Finding`'s other fields, and its sample's position ``at``."""
        if "problems" in self.entry:
            return findings_in_uns(self.adata, self.key, self.has_problem())
        rows = [each | {"at": at} for at, own in enumerate(decoded(self.slot("obsm", "findings"))) for each in own]
        table = pd.DataFrame(sorted(rows, key=lambda row: row["rank"]), columns=[*_COLUMNS, "at"])
        names = self.adata.obs_names.to_numpy(object)[table["at"].to_numpy(int)]
        return table.assign(sample=names, evidence=table["evidence"].map(self.named))

    def problems(self) -> pd.DataFrame:
        """Return the findings of the samples that are still there, under their present names."""
        return self.findings[list(PROBLEM_COLUMNS)].copy()

    def alike(self, name: str) -> list[tuple[str, str]]:
        """Return the pairs of a column's groups that cannot be told apart. A stand-in means its sample's group."""
        labels = dict(zip(self._stand_ins, map(str, column(self.adata, "obs", name)), strict=True))
        pairs = [pair for key, *pair in self.entry.get("alike", ()) if key == name]
        return [(labels.get(first, first), labels.get(second, second)) for first, second in pairs]

    def dividing_columns(self) -> list[str]:
        """Return the columns whose groups are distinct and explain much of the variance, if only in a few variables."""
        return [str(name) for name in self.entry.get("influential", ()) if self.entry["labels"].get(name) == "checked"]

    def has_problem(self) -> np.ndarray:
        """Return whether each sample has a finding."""
        return np.asarray(pd.notna(self.obs("problem")))

    def scored_labels(self) -> list[str]:
        """Return the columns in which labels could be checked, those with a finding first."""
        names = [str(name) for name in self.entry["labels"] if self.has("obs", f"swap_score_{name}")]
        scored = [name for name in names if np.isfinite(self.obs(f"swap_score_{name}")).any()]
        return sorted(scored, key=lambda name: not self.has_finding_in(name).any())

    def has_finding_in(self, label: str, problem: str | None = None) -> np.ndarray:
        """Return whether each sample has a finding, or this ``problem``, in a column of labels."""
        own = self.findings[self.findings["column"] == label]
        own = own if problem is None else own[own["problem"] == problem]
        return np.isin(np.arange(self.adata.n_obs), own["at"])

    def mixture_shares(self, label: str) -> np.ndarray:
        """Return the share of each sample that seems to come from another group, or NaN where that is not known."""
        name = f"mixture_share_{label}"
        return self.obs(name) if self.has("obs", name) else np.full(self.adata.n_obs, np.nan)

    def first_condition(self) -> str | None:
        """Return the first column whose labels were checked, if it is still there."""
        return next((name for name in StudyDesign.from_params(self.params).conditions if name in self.adata.obs), None)

    def measures(self) -> dict[str, np.ndarray]:
        """Return the samples' gaps, distances and, if there is one, depth, under their names for an axis."""
        measures = {"missing values, %": 100 * self.obs("missing"), "distance from its group": self.obs("distance")}
        if self.has("obs", "reads"):
            measures["reads, millions"] = self.obs("reads") / 1e6
        elif (depths := stored_depths(self.adata)) is not None:
            measures["relative depth"] = depths
        return measures

    def percentiles(self) -> np.ndarray:
        """Return five percentiles of each sample's log values."""
        return np.asarray(self.slot("obsm", "percentiles"))

    def are_correlated(self) -> np.ndarray:
        """Return whether each sample has `correlations`. Of several thousand samples, only some do."""
        return np.asarray(as_matrix(self.slot("obsp", "correlations")).loaded().values.diagonal() != 0)

    def correlations(self) -> np.ndarray:
        """Return the correlations between the samples."""
        return as_matrix(self.slot("obsp", "correlations")).dense()


def _logs_and_counts(adata: AnnData, layer: str | None, asked: DataKind) -> tuple[Matrix, float, Matrix | None, str]:
    """Return the logs and their base, any raw counts, and the kind of values, preparing them if need be."""
    matrix = read_matrix(adata, layer)
    if layer is None and (kind := prepared_kind(adata)) is not None and asked in {"auto", kind}:
        logs, original, base = matrix, adata.layers.get("original"), prepared_base(adata)
    else:
        with held_warnings():  # an empty library becomes a finding
            prepared = prepare_values(adata, asked, layer, as_bulk=True)
        kind, logs, original = prepared.entry["params"]["kind"], as_matrix(prepared.values), prepared.original
        base = prepared.entry["log_base"]
    has_counts = kind == "counts" and original is not None
    return logs, base or 2, as_matrix(original) if has_counts else None, kind


def _compared_variables(logs: Matrix) -> np.ndarray:
    """Return the positions of all variables, or of a sample of them if they would not fit in memory."""
    n, d = logs.shape
    if n * d <= _SAMPLED_VALUES or _COPIES * logs.dtype.itemsize * n * d < available_bytes():
        return np.arange(d)
    return logs.sample_columns(max(_SAMPLED_VALUES // n, _LEAST_VARIABLES))


def _categories(values: Sequence[str | None], categories: Sequence[str]) -> pd.Categorical:
    return pd.Categorical(values, pd.Index(categories, dtype=object))


def _sheet(adata: AnnData, design: StudyDesign, labels: tuple[str, ...], within: tuple[str, ...]) -> Sheet:
    """Read the sheet's columns. A condition that is a quantity has no labels, so its ranges become a covariate."""
    covariates = design.covariates or ()
    columns = {name: column(adata, "obs", name) for name in design.conditions + labels + covariates + within}
    if unfit := [name for name in labels if has_ranges(columns[name])]:
        raise ValueError(
            f"{listed(unfit)} is a quantity, so it has no labels to check. Leave it out of {option_text('labels')}, "
            "or make it categorical if it names groups."
        )
    quantities = tuple(name for name in design.conditions if has_ranges(columns[name]))
    groups = tuple(name for name in design.conditions if name not in quantities)
    others = [name for name in sheet_columns(adata) if isinstance(name, str) and name not in columns][:_MAX_COLUMNS]
    every = columns | {name: column(adata, "obs", name) for name in others}
    columns |= {name: every[name] for name in others if not Trait.of(every[name]).fault()}
    numbers: dict[str, np.ndarray] = {}
    for name, own in every.items():
        with suppress(TypeError):  # text, unless it gives times
            numbers |= {} if holds_numbers(own) and column_kind(own) == "groups" else {name: run_order(own)}
    columns |= {name: every[name] for name in numbers}
    table = decided(pd.DataFrame({name: as_strata(own).array for name, own in columns.items()}, range(adata.n_obs)))
    text = pd.DataFrame({name: as_text(own) for name, own in table.items()}, table.index, dtype=object)
    return Sheet(text, numbers, replace(design, conditions=groups, covariates=covariates + quantities), labels, within)


def _numbers_of_cells(adata: AnnData, name: str) -> np.ndarray:
    sizes = pd.to_numeric(column(adata, "obs", name).astype(object), errors="coerce").to_numpy(np.float64)
    if not (sizes > 0).all():
        raise ValueError(f"{name!r} must hold each sum's number of cells, above 0. Leave out the empty sums.")
    return np.asarray(sizes)


def _label_records(checks: SampleChecks, sheet: Sheet) -> dict[str, Any]:
    """Return what is stored on the labels. Lists of text are left out where empty, as h5ad cannot store those."""
    alike, conditions = [], sheet.design.conditions
    for key, check in checks.labels.items():
        # Other columns than the condition may name donors, whom uns must not name. So a sample stands for each group.
        members = {label: stand_in(row) for row, label in enumerate(sheet.table[key]) if key not in conditions}
        alike += [(key, *(members.get(each, each) for each in pair)) for pair in check.alike if check.is_checked]
    texts = {"alike": alike, "explained": checks.explained, "influential": checks.influential}
    return {
        "labels": {key: "checked" if check.is_checked else "cannot tell" for key, check in checks.labels.items()},
        **{name: np.array(rows, dtype=object) for name, rows in texts.items() if rows},
    }


def _notes(checks: SampleChecks, conditions: Sequence[str]) -> list[str]:
    """Return sentences on what could not be checked."""
    notes = []
    if unchecked := [name for name in conditions if not checks.labels[name].is_checked]:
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
    condition: str | Sequence[str] | None = None,
    *,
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
    condition
        One or more columns of ``obs`` that name biological groups. Each column's labels are checked, and a sample's
        distance is from those that share all its labels. A warning names any column that cannot be checked. A quantity
        such as age has no labels, and joins the ``covariates``.
    labels
        More columns whose labels are checked, such as the sex or the donor. They do not define the groups.
    covariates
        Columns that make rightly labelled samples differ. By default, those whose names or values mark them as the sex,
        a donor or a batch; ``params`` lists them. Any other column of ``obs`` is allowed for if the data varies with
        it, and clears the suspects if it divides the samples as their relabelling would.
    within
        Columns that divide the groups further, such as large batches. A distance is then from the same batch too.
    qc
        The pooled QC samples, which are a group of their own and no duplicates: a Boolean column, a label, or a word in
        their names. The default is those that are called "QC" or "pool", and ``""`` is none.
    n_cells
        For sums of single cells, the column with their numbers. A sum of few cells is then expected to be noisy. The
        default is the column that :func:`wrapomics.get.pseudobulk` wrote.
    {kind, layer}
    key_added
        The prefix of all that is written.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes to ``obs`` ``qc_missing``, ``qc_reads`` for counts, ``qc_distance``, ``qc_problem``,
    ``qc_severity``, a ``qc_swap_score_`` for each column, and for each condition a ``qc_mixture_share_``, which is the
    share that seems to come from another group; ``obsm["qc_percentiles"]`` and ``obsp["qc_correlations"]``, which the
    plots draw; ``obsm["qc_findings"]`` and ``_row``, so that findings follow a subset; and ``uns["qc"]``, with
    ``labels``, which says if each column could be checked.

    See Also
    --------
    wrapomics.get.sample_problems : List the findings with their evidence.

    Notes
    -----
    Suspects that another column explains are listed in ``uns["qc"]["explained"]``. A column gets "cannot tell" if its
    groups differ too little, or if more than two labels in every eight samples would be wrong. Many small groups, such
    as donors, count as checked if 16 of 20 planted swaps are found. Where all replicates differ only by counting noise,
    only exact copies count as duplicates.

    Examples
    --------
    >>> adata = wo.datasets.simulate(20, 500, loading=0, outliers=0)
    >>> adata.X[:10, :20] -= 8
    >>> adata.obs["strain"] = ["b"] + ["a"] * 9 + ["b"] * 10
    >>> wo.tl.sample_qc(adata, "strain")
    >>> list(adata.obs["qc_problem"].dropna().items())
    [('s0', 'mislabelled')]
    """
    check_free_key(adata, key_added, "sample_qc", copy)
    if n_cells is None:
        check_samples_only(adata, layer, kind, "wrapomics.tl.fastddc")
    design = StudyDesign(
        conditions=distinct_names("condition", condition),
        covariates=None if covariates is None else distinct_names("covariates", covariates),
        qc=qc,
    )
    design = design.with_covariates(adata).with_qcs(adata)
    sheet = _sheet(adata, design, distinct_names("labels", labels), distinct_names("within", within))
    n_cells = n_cells or next(iter(written_columns(adata, "pseudobulk", "obs")), None)
    sizes = None if n_cells is None else _numbers_of_cells(adata, n_cells)
    with running(n_jobs, progress):
        logs, base, counts, found_kind = _logs_and_counts(adata, layer, kind)
        compared = _compared_variables(logs)
        checks = check_samples(logs, base, counts, compared, sheet, sizes)
    sampled = f"Compared the samples on {len(compared):,} of the variables, as all would not fit in memory."
    warn_once(_notes(checks, sheet.design.conditions) + [sampled] * (len(compared) < logs.shape[1]))

    worst = {finding.sample: finding for finding in reversed(checks.findings)}
    findings = [worst.get(sample) for sample in range(adata.n_obs)]
    obs = {
        "problem": _categories([each and each.problem for each in findings], _PROBLEMS),
        "severity": _categories([each and _SEVERITIES[not each.is_clear] for each in findings], _SEVERITIES),
        **{f"swap_score_{key}": check.scores for key, check in checks.labels.items()},
        **{f"mixture_share_{key}": checks.labels[key].shares for key in sheet.design.conditions},
    }
    columns = {
        "groupby": sheet.design.conditions,
        "labels": sheet.labels,
        "covariates": sheet.covariates,
        "within": sheet.within,
    }
    params = {"method": "sample_qc", **{role: list(names) or None for role, names in columns.items()}}
    params |= {"qc": design.qc or None, "n_cells": n_cells, "layer": layer}
    obsm = {"row": np.arange(adata.n_obs)[:, None], "findings": _findings_by_sample(checks.findings, adata.n_obs)}
    uns = {"kind": found_kind, **_label_records(checks, sheet)}
    return write(adata, copy, **slots_of(key_added, params, checks, obs=obs, obsm=obsm, uns=uns))
