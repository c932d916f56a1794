"""`scan`: check a whole study, and write its report."""

from __future__ import annotations

import json
import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from .._docs import fill_docstring
from .._matrix import as_matrix, is_lazy
from .._runtime.checks import as_seed, name_list, one_of
from .._runtime.messages import held_warnings, listed, warn, warn_once
from .._runtime.parallel import running
from .._types import MatrixLike, PreparedKind, SearchMethod, Seed
from ..io._5_writing.atomic import check_not_existing, check_not_input, staged
from ..io._5_writing.compress import compress_h5ad
from ..io._5_writing.stores import write_store
from ..io._5_writing.tables import write_table
from ..io._common.frames import column_name
from ..io._common.options import ReadOptions
from ..io._read import read_with, unmatched_in, with_sheet
from .analysis import analyse
from .findings.summary import findings, next_steps, numbers, verdict
from .options import ScanOptions
from .report.page import Provenance, render
from .results import Scan

FILE_NAMES = ("flagged_cells.tsv", "samples.tsv", "result.h5ad", "summary.json", "report.html")
_FEATURES = "features.tsv"  # only of a study with blanks or pooled QCs
_ROLES = ("batch", "subject", "order", "qc")
LAZY_ABOVE = 2**28  # bytes; a larger h5ad file or zarr store stays on disk
_UNITLESS = ("_residuals", "_pvalues", "_qvalues", "_log2_fold_changes")
_LARGEST_RESIDUAL = 1e37  # within float32
_TEXT_WIDTH = 110  # arbitrary


def summary_lines(study: Scan) -> list[str]:
    """Return the verdict, the findings and the next steps, a line for each."""
    found = findings(study)
    steps = [f"{number}. {step}" for number, step in enumerate(next_steps(found), 1)]
    return [verdict(study, found), *(f"- {finding.text}" for finding in found), *["Next:"] * bool(steps), *steps]


def _narrowed(adata: AnnData) -> AnnData:
    """Return the results with float32 for all that has no unit, and for counts. Other values keep their precision."""
    layers = {name: adata.layers[name] for name in adata.layers if name is not None}
    for name, values in layers.items():
        if name.endswith(_UNITLESS) and isinstance(values, np.ndarray):
            least = np.finfo(np.float32).tiny if name.endswith(("_pvalues", "_qvalues")) else -_LARGEST_RESIDUAL
            layers[name] = np.clip(values, least, _LARGEST_RESIDUAL).astype(np.float32)
    counts = layers.get("original") if adata.uns["prepare"]["params"]["kind"] == "counts" else None
    if isinstance(counts, np.ndarray) and np.array_equal(counts, counts.astype(np.float32), equal_nan=True):
        layers |= {
            name: layers[name].astype(np.float32) for name in ("original", "outliers_predicted") if name in layers
        }
    varp = {name: graph.astype(np.float32) for name, graph in adata.varp.items()}
    others = {slot: dict(getattr(adata, slot)) for slot in ("uns", "obsm", "varm", "obsp")}
    return AnnData(adata.X, obs=adata.obs, var=adata.var, layers=layers, varp=varp, **others)


def file_names(study: Scan) -> list[str]:
    """Return the names of the files that `write_files` writes for this study."""
    return [*FILE_NAMES, *[_FEATURES] * bool(len(study.features.columns))]


def write_files(study: Scan, folder: Path, provenance: Provenance) -> None:
    """Write the files of `file_names` to an empty folder."""
    write_table(study.cells, folder / "flagged_cells.tsv", None)
    samples = study.adata.obs.drop(columns=["ddc_checksum"] if study.fit else [])
    write_table(samples, folder / "samples.tsv", "sample_name" if "sample" in samples else "sample")
    if _FEATURES in file_names(study):
        write_table(study.features, folder / _FEATURES, "variable")
    write_store(_narrowed(study.adata), folder / "result.h5ad")
    if not is_lazy(study.adata.X):  # a second copy of a study that exceeds the memory might fill the disk
        compress_h5ad(folder / "result.h5ad")
    summary = json.dumps(numbers(study) | {"warnings": provenance.warnings}, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(summary + "\n", encoding="utf-8")
    (folder / "report.html").write_text(render(study, provenance), encoding="utf-8", errors="replace")


class ScanResult:
    """What :func:`scan` found. Printing it gives the verdict, the findings and the next steps.

    Attributes
    ----------
    adata
        The prepared values, with every result in its usual slots. It is a copy, to go on working with.
    verdict
        One sentence on whether the study is ready to be analysed.
    findings
        A sentence or two for each finding, the most urgent first.
    next_steps
        What to do about them.
    """

    __module__ = "wrapomics"

    def __init__(self, study: Scan, provenance: Provenance, inputs: list[Path]) -> None:
        found = findings(study)
        self.adata: AnnData = study.adata.copy()
        self.verdict: str = verdict(study, found)
        self.findings: list[str] = [finding.text for finding in found]
        self.next_steps: list[str] = next_steps(found)
        self._study = study
        self._provenance = provenance
        self._inputs = inputs

    def __repr__(self) -> str:
        lines = summary_lines(self._study)
        return "\n".join(textwrap.fill(line, _TEXT_WIDTH, subsequent_indent="  ") for line in lines)

    def __reduce__(self) -> str:
        raise TypeError("A ScanResult cannot be pickled. Save it with .write(folder), or keep its .adata.")

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``report.html``, ``summary.json``, ``flagged_cells.tsv``, ``samples.tsv`` and ``result.h5ad``.

        A study with blanks or pooled QCs also gets ``features.tsv``.
        All are written, or none. They hold the results as the scan left them, without later changes to ``adata``.

        Parameters
        ----------
        folder
            Where to write. It is created if need be.
        overwrite
            Replace earlier results. An input is never replaced.

        Returns
        -------
        The path of the report.
        """
        folder = Path(folder).expanduser()
        names = file_names(self._study)
        targets = [folder / name for name in names]
        check_not_input(targets, self._inputs)
        if not overwrite:
            check_not_existing(targets, "Choose another folder, or pass overwrite=True.")
        with staged(folder, names, overwrite=overwrite) as stage:
            write_files(self._study, stage, self._provenance)
        return folder / "report.html"


def _as_anndata(data: AnnData | MatrixLike) -> AnnData:
    """Return an AnnData of the same values, whose annotation we may add to."""
    if isinstance(data, AnnData):
        obs, var = (table if isinstance(table, pd.DataFrame) else table.to_memory() for table in (data.obs, data.var))
        values = None if data.X is None else as_matrix(data.X).values
        layers = {name: as_matrix(data.layers[name]).values for name in data.layers if name is not None}
        return AnnData(values, obs=obs.copy(), var=var.copy(), layers=layers, uns=dict(data.uns))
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
    roles: dict[str, Any] = {role: renamed[name] for role in _ROLES if (name := getattr(options, role)) in renamed}
    conditions = tuple(renamed.get(name, name) for name in options.conditions)
    return replace(options, conditions=conditions, **roles)


def _typed(options: ScanOptions) -> list[str]:
    """Return the options that differ from their defaults, as they would be typed."""
    given = {name: value for name, value in vars(options).items() if value != getattr(ScanOptions, name)}
    given |= {name: own[0] if len(own) == 1 else list(own) for name, own in given.items() if isinstance(own, tuple)}
    keywords = {"seed": "rng", "conditions": "condition", "blanks": "blank"}
    return [f"{keywords.get(name, name)}={value!r}" for name, value in given.items()]


def _described(name: str, value: object) -> str:
    """Return an argument as it would be typed. An object stands as its parameter's name."""
    return repr(str(value)) if isinstance(value, str | os.PathLike) else name


@fill_docstring
def scan(
    data: str | os.PathLike[str] | AnnData | MatrixLike,
    samples: str | os.PathLike[str] | pd.DataFrame | None = None,
    batch: str | None = None,
    condition: str | Sequence[str] | None = None,
    subject: str | None = None,
    *,
    order: str | None = None,
    qc: str | None = None,
    blank: str | Sequence[str] | None = None,
    kind: PreparedKind = "auto",
    layer: str | None = None,
    fdr: float | None = None,
    quantile: float | None = None,
    published: bool = False,
    search: SearchMethod = "auto",
    rng: Seed = 0,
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
        ``condition`` may be several columns, whose combinations are then the groups.
    order
        The column with each sample's place or time in the run, along which drift is tested.
    qc, blank
        The pooled QC samples, and the blanks: a Boolean column, a label, or a word in their names. Blanks, which may
        have several labels, are compared with the samples and then set aside.
        By default these three are recognised by their usual words, which the scan then says; ``""`` is none.
    {prepared_kind, layer}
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
    'Deal with the batches before you analyse this study.'
    """
    one_of("kind", kind, get_args(PreparedKind))
    options = ScanOptions(
        batch=batch,
        conditions=tuple(dict.fromkeys(name_list(condition))),
        subject=subject,
        order=order,
        qc=qc,
        blanks=None if blank is None else tuple(filter(None, name_list(blank))),
        kind=kind,
        layer=layer,
        fdr=fdr,
        quantile=quantile,
        published=published,
        search=search,
        seed=as_seed(rng),
    )
    inputs = [Path(each).expanduser().absolute() for each in (data, samples) if isinstance(each, str | os.PathLike)]
    with running(n_jobs, progress), held_warnings() as later_notes:
        if isinstance(data, str | os.PathLike):
            adata, notes = read_with(inputs[0], samples, ReadOptions(keep_unlisted=True).checked(), LAZY_ABOVE)
            unmatched, title = unmatched_in(adata), inputs[0].name
        else:
            adata = _as_anndata(data)
            (notes, unmatched), title = with_sheet(adata, samples), f"{adata.n_obs:,} samples"
        study = analyse(adata, _with_storable_names(adata, options), unmatched)
    notes += later_notes
    warn_once(notes)
    arguments = [_described("data", data), *[_described("samples", samples)] * (samples is not None)]
    arguments += _typed(options)
    return ScanResult(study, Provenance(title, f"wrapomics.scan({', '.join(arguments)})", notes), inputs)
