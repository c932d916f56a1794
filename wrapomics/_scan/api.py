"""`scan`: check a whole study, and write its report."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .._design.study import distinct_names
from .._docs import fill_docstring
from .._matrix import as_matrix
from .._runtime.checks import as_seed
from .._runtime.messages import counted, held_warnings, listed, option_text, warn, warn_once
from .._runtime.parallel import running
from .._store.reading import loaded_table
from .._types import DataKind, MatrixLike, SearchMethod, Seed
from ..io._common.frames import column_name
from ..io._common.options import ReadOptions
from ..io._read import read_with, with_sheet
from .options import ScanOptions, scan_design
from .report.page import Provenance, without_folders
from .storage import users_copy
from .study import FILE_NAMES, SCAN_FILES, Study, conclusions_of, scan_study, write_files
from .sums import with_sheet_of_cells

LAZY_ABOVE = 2**28  # bytes; a larger h5ad file or zarr store stays on disk
_TEXT_WIDTH = 110  # as in the commands' help


class ScanResult:
    """What :func:`scan` found. Printing it gives the verdict, the findings and the next steps.

    Attributes
    ----------
    verdict
        One sentence on whether the study is ready to be analysed.
    findings
        A sentence or two for each finding, the most urgent first.
    next_steps
        What to do about them.
    """

    __module__ = "wrapomics"

    def __init__(self, study: Study, provenance: Provenance, inputs: list[Path]) -> None:
        self._conclusions = conclusions_of(study)
        self.verdict: str = self._conclusions.verdict
        self.findings: list[str] = [finding.text for finding in self._conclusions.findings]
        self.next_steps: list[str] = self._conclusions.next_steps
        self._study = study
        self._provenance = provenance
        self._inputs = inputs

    @cached_property
    def adata(self) -> AnnData:
        """The prepared values, with every result in its usual slots. It is a copy, to go on working with.

        If batches or drift could be removed, ``layers["corrected"]`` is without them. For cell types, it holds the sums
        of counts, with each one's results in ``obs`` and its flagged genes in ``layers["flags"]``.
        """
        return users_copy(self._study.adata)

    def __repr__(self) -> str:
        lines = self._conclusions.lines()
        return "\n".join(textwrap.fill(line, _TEXT_WIDTH, subsequent_indent="  ") for line in lines)

    def __reduce__(self) -> str:
        raise TypeError("A ScanResult cannot be pickled. Save it with .write(folder), or keep its .adata.")

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``report.html``, ``summary.json``, ``flagged_cells.tsv``, ``samples.tsv`` and ``result.h5ad``.

        ``wrapomics_mqc.json`` is for MultiQC, and a study with blanks or pooled QCs also gets ``features.tsv``.
        All are written, or none. They hold the results as the scan left them, without later changes to ``adata``.

        Parameters
        ----------
        folder
            Where to write. It is created if need be.
        overwrite
            Replace the files of an earlier scan. An input, or another file of such a name, is never replaced.

        Returns
        -------
        The path of the report.
        """
        folder = Path(folder).expanduser()
        with SCAN_FILES.staged(folder, FILE_NAMES, self._inputs, overwrite=overwrite) as stage:
            write_files(self._study, self._conclusions, stage, self._provenance)
        return folder / "report.html"


def _as_anndata(data: AnnData | MatrixLike, *, with_raw: bool) -> AnnData:
    """Return an AnnData of the same values, whose annotation we may add to."""
    if isinstance(data, AnnData):
        obs, var = loaded_table(data.obs), loaded_table(data.var)
        values = None if data.X is None else as_matrix(data.X).values
        layers = {name: as_matrix(data.layers[name]).values for name in data.layers if name is not None}
        raw = None if data.raw is None or not with_raw else {"X": as_matrix(data.raw.X).values, "var": data.raw.var}
        return AnnData(values, obs=obs.copy(), var=var.copy(), layers=layers, uns=dict(data.uns), raw=raw)
    if isinstance(data, pd.DataFrame) and len(text := data.select_dtypes(exclude="number").columns):
        raise TypeError(f"The columns {listed(text)} hold no numbers. Pass them in samples=, as a frame of their own.")
    matrix = as_matrix(data)
    obs, var = (pd.DataFrame(index=[str(name) for name in names]) for names in matrix.axis_labels())
    return AnnData(matrix.values, obs=obs, var=var)


def _with_storable_names(adata: AnnData, options: ScanOptions) -> ScanOptions:
    """Rename the columns whose names h5ad cannot hold, as `read` does, and return the options with the new names."""
    renamed = {name: column_name(str(name)) for name in adata.obs.columns if column_name(str(name)) != name}
    renamed = {old: new for old, new in renamed.items() if new not in adata.obs.columns}
    adata.obs = adata.obs.rename(columns=renamed)
    if changed := [new for old, new in renamed.items() if new != str(old)]:
        warn(f"A column's name cannot hold a slash in h5ad, so the results have {listed(changed)}.")

    def with_new_names(holder: object, *attributes: str) -> dict[str, Any]:
        old = {attribute: getattr(holder, attribute) for attribute in attributes}
        return {
            attribute: tuple(map(renamed.get, own, own)) if isinstance(own, tuple) else renamed.get(own, own)
            for attribute, own in old.items()
        }

    roles = "batches", "conditions", "covariates", "subject", "order", "qc"
    options = options.with_roles(**with_new_names(options.design, *roles))
    return replace(options, **with_new_names(options, "pseudobulk", "cell_type", "report_columns"))


def _typed(options: ScanOptions) -> list[str]:
    """Return the options that differ from their defaults, as they would be typed."""
    given = {
        name: value
        for holder in (options.design, options)
        for name, value in vars(holder).items()
        if name != "design" and value != getattr(type(holder), name)
    }
    given |= {name: own[0] if len(own) == 1 else list(own) for name, own in given.items() if isinstance(own, tuple)}
    keywords = {"seed": "rng", "batches": "batch", "conditions": "condition", "blanks": "blank"}
    return [f"{keywords.get(name, name)}={value!r}" for name, value in given.items()]


def reference_path(path: Path) -> Path:
    """Return the store of an earlier result, which may be named by the folder that a command wrote."""
    return path / "result.h5ad" if (path / "result.h5ad").is_file() else path


def read_reference(path: Path) -> AnnData:
    """Read an earlier result, and raise unless it is a store that can hold one."""
    if path.exists() and path.suffix.lower() not in {".h5ad", ".zarr"}:
        raise ValueError(
            f"{option_text('reference')} takes an earlier result: an .h5ad file, a .zarr store, or a folder with a "
            f"result.h5ad. Got {path.name!r}."
        )
    return read_with(path, None, ReadOptions().checked(), LAZY_ABOVE)[0]


def _described(name: str, value: object) -> str:
    """Return an argument as it would be typed. An object stands as its parameter's name."""
    return repr(without_folders(value)) if isinstance(value, str | os.PathLike) else name


@fill_docstring
def scan(
    data: str | os.PathLike[str] | AnnData | MatrixLike,
    samples: str | os.PathLike[str] | pd.DataFrame | None = None,
    batch: str | None = None,
    condition: str | Sequence[str] | None = None,
    subject: str | None = None,
    *,
    covariates: str | Sequence[str] | None = None,
    pseudobulk: str | None = None,
    cell_type: str | None = None,
    order: str | None = None,
    qc: str | None = None,
    blank: str | Sequence[str] | None = None,
    reference: ScanResult | AnnData | str | os.PathLike[str] | None = None,
    report_columns: str | Sequence[str] | None = None,
    kind: DataKind = ScanOptions.kind,
    layer: str | None = None,
    fdr: float | None = None,
    quantile: float | None = None,
    published: bool = ScanOptions.published,
    search: SearchMethod = ScanOptions.search,
    rng: Seed = ScanOptions.seed,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ScanResult:
    """Check a study for bad samples, outlying values and batch effects, as the command ``wrapomics scan`` does.

    Parameters
    ----------
    data
        A file or folder that :func:`read` takes; an AnnData; or a frame or matrix with samples in rows. It is left as
        it is. For a file that needs options, pass what :func:`read` returns.
    samples
        A sample sheet, as a file or a frame.
    batch, condition, subject
        The columns that name the batches, the biological groups, and the donors if some have several samples.
        ``condition`` may be a quantity such as age, or several columns, whose combinations are then the groups.
        ``subject=""`` says that the samples are independent, whatever a column is called.
    covariates
        More columns, of groups or quantities, whose effects do not count: what they explain is no outlying value and
        no batch effect, and they go into :func:`get.design`. A column of the sex is added unasked; ``""`` is none.
    pseudobulk
        For single cells, the column of donors or samples, whose raw counts are summed as :func:`get.pseudobulk` does.
        A sheet may then have a row for each donor. Cells are refused without it; ``""`` says that rows are samples.
    cell_type
        The column of cell types, each of which is scanned as a study of its own. Alone, it takes the rows for sums.
    order
        The column with each sample's place or time in the run, along which drift is tested.
    qc, blank
        The pooled QC samples, and the blanks: a Boolean column, a label, or a word in their names. Blanks, which may
        have several labels, are compared with the samples and then set aside.
        By default these three are recognised by their usual words, which the scan then says; ``""`` is none.
    reference
        An earlier scan: its result or ``adata``, its ``result.h5ad`` or its folder. Nothing is fitted then. Each
        sample, or a single one, is prepared, corrected and judged by the cohort's fits, whose columns it needs.
    report_columns
        More columns of the sheet to show in the report. By default it has only those with a role or a finding.
    {kind, layer}
    fdr
        Flag values at this false discovery rate within each sample. The default is 0.05.
    quantile
        Without ``fdr``, flag by p-value instead, and leave this share of clean values unflagged.
    published
        Flag values by FastDDC as published, and not by the cohort model.
    {search, rng, n_jobs, progress}

    Returns
    -------
    The findings and the analysed data. Its ``write`` method makes the report.

    Examples
    --------
    >>> adata = wo.datasets.simulate(24, 300, outliers=0)
    >>> adata.obs["run"] = ["old"] * 16 + ["new"] * 8
    >>> adata.X[16:, :100] += 2
    >>> wo.scan(adata, batch="run").verdict
    'Nothing is clearly wrong, but a test must allow for the batches.'
    """
    options = ScanOptions(
        design=scan_design(batch, condition, subject, order, qc, blank, covariates),
        pseudobulk=pseudobulk,
        cell_type=cell_type,
        report_columns=distinct_names("report_columns", report_columns),
        kind=kind,
        layer=layer,
        fdr=fdr,
        quantile=quantile,
        published=published,
        search=search,
        seed=as_seed(rng),
    )
    inputs = [Path(each).expanduser().absolute() for each in (data, samples) if isinstance(each, str | os.PathLike)]
    arguments = [_described("data", data), *[_described("samples", samples)] * (samples is not None)]
    arguments += _typed(options) + [f"reference={_described('reference', reference)}"] * (reference is not None)
    if isinstance(reference, ScanResult):
        reference = reference.adata
    elif isinstance(reference, str | os.PathLike):
        inputs.append(reference_path(Path(reference).expanduser().absolute()))
        reference = read_reference(inputs[-1])
    with running(n_jobs, progress), held_warnings() as later_notes:
        if isinstance(data, str | os.PathLike):
            sheet = None if pseudobulk else samples
            read_options, title = ReadOptions(keep_unlisted=True).checked(), inputs[0].name
            adata, notes, unmatched = read_with(inputs[0], sheet, read_options, LAZY_ABOVE)
        else:
            adata = _as_anndata(data, with_raw=bool(pseudobulk))
            inputs += [Path(data.filename).absolute()] if isinstance(data, AnnData) and data.isbacked else []
            notes, unmatched = with_sheet(adata, None if pseudobulk else samples)
            title = counted(adata.n_obs, "cell" if pseudobulk else "sum" if cell_type else "sample")
        if pseudobulk:
            sheet_notes, unmatched = with_sheet_of_cells(adata, samples, pseudobulk)
            notes += sheet_notes
        study = scan_study(adata, _with_storable_names(adata, options), unmatched, reference)
    notes += (unmatched.notes() if samples is not None and reference is None else []) + later_notes
    warn_once(notes)
    return ScanResult(study, Provenance(title, f"wrapomics.scan({', '.join(arguments)})", notes), inputs)
