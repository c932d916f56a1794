"""Scan each cell type, and keep only what the findings and the report need, so that one type is in memory at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._design.study import StudyDesign
from .._export.design import suggested_labels
from .._runtime.messages import counted, held_warnings, listed
from .._store.reading import column, users_columns
from ..io._sheet import Unmatched
from .analysis import MIN_SCANNED_SAMPLES, analyse
from .findings import Finding
from .options import ScanOptions
from .report.page import render_sections
from .report.selection import Selection
from .results import Scan
from .summary import findings
from .sums import Sums

_POSITION = "position among all genes"  # a column of var, which the filter of a type carries along
# The columns that the stacked tables have even if no type was scanned.
_ALWAYS = {"problems": ["problem", "severity", "evidence"], "flagged": ["variable", "residual"], "samples": []}


class TypeScan(NamedTuple):
    """What is kept of one type's scan. ``samples`` has the columns that it wrote to ``obs``."""

    name: str
    found: list[Finding]
    problems: pd.DataFrame
    samples: pd.DataFrame
    flagged: pd.DataFrame
    flags: sparse.coo_array  # in all the sums' rows and genes
    batch_pvalue: float
    column_qvalues: dict[str, float]
    n_tested: int
    subject: str | None
    html: str
    plotted: np.ndarray  # the rows of ``flagged`` that it can plot


@dataclass(frozen=True)
class Atlas:
    """The scans of all cell types, and the reason for each that could not be scanned."""

    sums: Sums
    types: list[TypeScan]
    skipped: dict[str, str]
    unmatched: Unmatched
    read: dict[str, str]  # what the reader said of the file

    @property
    def options(self) -> ScanOptions:
        """The options, as the sums needed them."""
        return self.sums.options

    @property
    def design(self) -> StudyDesign:
        """The roles of the sheet's columns."""
        return self.options.design

    @property
    def subject(self) -> str | None:
        """The column of donors that the tests went by, whether it was named or recognised."""
        return self.design.subject or next((each.subject for each in self.types if each.subject), None)

    @property
    def steps(self) -> list[str]:
        """How the sums were made."""
        return self.sums.steps

    def stacked(self, field: str) -> pd.DataFrame:
        """Return a table of all types, with ``cell_type`` after its first column, which is ``sample``."""
        tables = [getattr(each, field).assign(cell_type=each.name) for each in self.types]
        table = pd.concat([each for each in tables if len(each)] or tables[:1] or [pd.DataFrame()], ignore_index=True)
        return table.reindex(columns=list(dict.fromkeys(["sample", "cell_type", *table.columns, *_ALWAYS[field]])))

    @cached_property
    def problems(self) -> pd.DataFrame:
        """The findings of the sample checks."""
        return self.stacked("problems")

    @cached_property
    def problem_findings(self) -> dict[tuple[str, str, str], Finding]:
        """The finding of its own type that names each problem, by its cell type, sample and kind."""
        return {
            (own.name, name, each.kind): each for own in self.types for each in own.found[::-1] for name in each.samples
        }

    @cached_property
    def flagged(self) -> pd.DataFrame:
        """The flagged values, from the largest residual down."""
        return self.stacked("flagged").sort_values("residual", key=lambda z: -z.abs(), kind="stable", ignore_index=True)

    @cached_property
    def samples(self) -> pd.DataFrame:
        """A row for each sum, with its sheet and its results."""
        obs = self.sums.adata.obs
        names = pd.DataFrame({"sample": self.sums.samples, "cell_type": self.sums.types}, obs.index)
        results = names.merge(self.stacked("samples"), how="left").set_axis(obs.index)
        sheet = obs.rename(columns={name: f"{name}_in_sheet" for name in names if name != self.options.cell_type})
        sheet = sheet.drop(columns=[name for name in sheet if name in results or name == self.options.cell_type])
        return pd.concat([names, sheet, results.drop(columns=list(names))], axis=1)

    @cached_property
    def adata(self) -> AnnData:
        """The sums of raw counts, with each one's results in ``obs`` and the flagged values as a sparse layer."""
        sums, results = self.sums.adata, self.samples[self.stacked("samples").columns[2:]]
        flags = sum((each.flags for each in self.types), sparse.csr_array(sums.shape, dtype=np.int8))
        obs = sums.obs.assign(**{name: _storable(values) for name, values in results.items()})
        written = {"obs": np.array(results.columns, object)} if len(results.columns) else {}
        uns = {"scan": self.options.record(self.subject) | {"written": written}}
        return AnnData(
            sums.X, obs=obs, var=sums.var, uns=dict(sums.uns) | uns, layers={"flags": sparse.csr_matrix(flags)}
        )


def _storable(values: pd.Series) -> pd.Series:
    """Return a column that has gaps for the types that were not scanned in a type that h5ad can hold."""
    if values.dtype != object:
        return values
    return values.astype("boolean" if values.dropna().isin([True, False]).all() else "category")


def sums_as_samples(sums: Sums, rows: np.ndarray) -> AnnData:
    """Return some sums under the names of their samples, without the column of types."""
    obs = sums.adata.obs.iloc[rows].set_axis(pd.Index(sums.samples[rows], dtype=object))
    obs = obs[list(dict.fromkeys([*users_columns(sums.adata, "obs"), sums.n_cells]))]
    if sums.options.cell_type not in (*sums.options.named_columns, *sums.options.report_columns):
        obs = obs.drop(columns=sums.options.cell_type or [])
    return AnnData(sums.adata.X[rows], obs=obs.copy(), var=sums.adata.var.copy())


def _type_scan(name: str, scan: Scan, rows: np.ndarray, sums: Sums, notes: list[str]) -> TypeScan:
    obs, found = scan.adata.obs, findings(scan)
    ours = [each for each in obs if each not in sums.adata.obs and each not in users_columns(scan.adata, "obs")]
    samples = obs[[each for each in ours if each != "ddc_checksum"]].rename_axis("sample").reset_index()
    samples = samples.assign(**suggested_labels(scan.adata))
    flagged_rows, genes = scan.flagged_positions
    places = rows[flagged_rows], scan.adata.var[_POSITION].to_numpy()[genes]
    flags = sparse.coo_array((np.sign(scan.flagged["residual"]).to_numpy(np.int8), places), shape=sums.adata.shape)
    shown = Selection.of(scan, found, len(pd.unique(sums.types)))
    return TypeScan(
        name,
        found,
        scan.problems,
        samples,
        scan.flagged,
        flags,
        np.nan if scan.batch_test is None else float(scan.batch_test.entry["pvalue"]),
        {} if scan.associations is None else scan.associations.strongest_first()["qvalue"].to_dict(),
        int(scan.flags.obs("n_observed").sum()),
        scan.subject,
        render_sections(scan, found, notes, shown),
        shown.values[shown.value_places(scan)[:, 1] >= 0],
    )


def _scan_type(name: str, sums: Sums, unmatched: Unmatched) -> TypeScan | str:
    """Return a type's scan, or the reason why there is none."""
    rows, options = np.flatnonzero(sums.types == name), sums.options.with_roles(blanks=())
    if len(rows) < MIN_SCANNED_SAMPLES:
        return f"it has enough cells in {counted(len(rows), 'sample')}, and a scan takes {MIN_SCANNED_SAMPLES}"
    data = sums_as_samples(sums, rows)
    data.var[_POSITION] = np.arange(data.n_vars)
    batches = None if options.design.batch is None else column(data, "obs", options.design.batch)
    if batches is not None and not 1 < batches.nunique() < batches.count():
        options = options.with_roles(batches=())
    try:
        with held_warnings() as notes:
            scan = analyse(data, options, unmatched, sums.n_cells)
    except ValueError as error:
        return str(error).rstrip(".")
    return _type_scan(name, scan, rows, sums, list(notes))


def analyse_types(sums: Sums, unmatched: Unmatched, read: dict[str, str]) -> Atlas:
    """Scan each cell type that has enough samples."""
    batch = sums.options.design.batch
    if batch is not None and sums.sheet[batch].nunique() < 2:
        raise ValueError(
            f"A batch test needs at least 2 batches, and {batch!r} has {listed(sums.sheet[batch].unique())}."
        )
    names = pd.unique(sums.types) if sums.sizes is None else sums.sizes.columns
    results = {name: _scan_type(name, sums, unmatched) for name in sorted(names)}
    types = [each for each in results.values() if isinstance(each, TypeScan)]
    return Atlas(sums, types, {name: each for name, each in results.items() if isinstance(each, str)}, unmatched, read)
