"""Choose the scan that suits the data, and give its conclusions and its files, whichever it is."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pl, pp, tl
from .._matrix import Matrix
from .._prepare.slots import unprepared_source
from .._runtime.messages import listed, option_text
from .._store.reading import column, read_matrix, users_columns
from ..io._common.frames import without_paths
from ..io._sheet import Unmatched
from ..io._write.atomic import ResultFiles, holds_result, starts_with
from ..io._write.stores import write_store
from ..io._write.tables import write_table
from .analysis import MIN_SCANNED_SAMPLES, analyse
from .atlas import Atlas, analyse_types, sums_as_samples
from .atlas_page import render_atlas
from .atlas_summary import atlas_conclusions, atlas_numbers
from .covariates import with_sex
from .new_samples import analyse_new_samples
from .options import ScanOptions
from .report.page import MULTIQC_FILE, Provenance, multiqc_content, render
from .results import Scan
from .storage import narrowed
from .summary import Conclusions, numbers, scan_conclusions
from .sums import refuse_cells, sums_of

Study: TypeAlias = Scan | Atlas

FILE_NAMES = ("flagged_cells.tsv", "samples.tsv", "result.h5ad", "summary.json", MULTIQC_FILE, "report.html")
DEMO_PICTURE = "cellmap.png"
_FEATURES = "features.tsv"  # only of a study with blanks or pooled QCs
SCAN_FILES = ResultFiles(
    {
        "flagged_cells.tsv": starts_with("sample\t(cell_type\t)?variable\t.*residual"),
        "samples.tsv": starts_with("sample.*\t(outliers|ddc)_n_flagged|sample\tcell_type\t.*(n_cells|total_counts)"),
        "result.h5ad": holds_result("prepare outliers", "prepare ddc", "scan"),
        "summary.json": starts_with(r"{\s+format: .*\s+samples_in: "),
        MULTIQC_FILE: starts_with(r"{\s+id: wrapomics_"),
        "report.html": starts_with("(?s)<!doctype html>.*: wrapomics scan</title>"),
        _FEATURES: starts_with("variable\t(blank_ratio|rsd)\t"),
        DEMO_PICTURE: lambda path: holds_a_demo(path.parent) and starts_with("(?s).{0,200}Matplotlib")(path),
    }
)
_MAX_EMPTY = 0.25  # of the rows; more would pass for typical, so they are left out before the checks


def _measured(data: AnnData, options: ScanOptions) -> Matrix:
    return read_matrix(data, unprepared_source(data, options.layer, options.kind).layer)


def _without_empty_rows(data: AnnData, options: ScanOptions) -> tuple[AnnData, list[str]]:
    """Leave out the rows of zeros if they are many, as among sums for all pairs of donors and groups."""
    matrix = _measured(data, options)
    is_empty = np.concatenate(list(matrix.by_rows(lambda part, _: ~part.dense().any(axis=1))))
    if is_empty.mean() <= _MAX_EMPTY or (~is_empty).sum() < MIN_SCANNED_SAMPLES:
        return data, []
    return data[~is_empty].copy(), [str(name) for name in data.obs_names[is_empty]]


def _with_record(scan: Scan) -> Scan:
    """Store the columns' roles with the results."""
    scan.adata.uns["scan"] = {"written": {}, **scan.adata.uns.get("scan", {})}
    scan.adata.uns["scan"] |= scan.options.record(scan.subject, drifts=scan.run.drifts)
    return scan


def scan_study(data: AnnData, options: ScanOptions, unmatched: Unmatched, reference: AnnData | None = None) -> Study:
    """Scan samples as they are or against a reference, the sums of single cells, or those of each cell type."""
    needed = [*options.report_columns, *options.design.named_covariates]
    for name in needed:
        column(data, "obs", name)
    if reference is not None:
        return _with_record(analyse_new_samples(data, reference, options, unmatched))
    if options.pseudobulk is None and not options.published:
        refuse_cells(data, options)
    if not options.pseudobulk and not options.cell_type:
        data, empty = _without_empty_rows(data, options)
        design, steps = with_sex(data, options.design).without_false_qcs(data, _measured(data, options))
        scan = analyse(data, replace(options, design=design), unmatched)
        return _with_record(replace(scan, steps=steps + scan.steps, empty=empty))
    sums = sums_of(data, options)
    if lost := [name for name in needed if name not in sums.adata.obs]:
        raise ValueError(
            f"The scan cannot use {listed(lost)}, which varies among the cells of a sum. Give it one value for each "
            f"sample, or if it tells a donor's samples apart, pass it as {option_text('condition')} too."
        )
    sums = sums._replace(options=replace(sums.options, design=with_sex(sums.adata, sums.options.design)))
    if options.cell_type:
        return analyse_types(sums, unmatched, dict(data.uns.get("read", {})))
    scan = analyse(sums_as_samples(sums, np.arange(sums.adata.n_obs)), sums.options, unmatched, sums.n_cells)
    return _with_record(replace(scan, steps=sums.steps + scan.steps, lost=sums.lost))


def conclusions_of(study: Study) -> Conclusions:
    """Return the verdict and the findings."""
    return atlas_conclusions(study) if isinstance(study, Atlas) else scan_conclusions(study)


def plain_summary(study: Study, conclusions: Conclusions) -> dict[str, Any]:
    """Return what ``--json`` prints and summary.json holds."""
    return (atlas_numbers(study) if isinstance(study, Atlas) else numbers(study)) | conclusions.plain()


def _row_for_each_sample(study: Study) -> pd.DataFrame:
    """Return the samples' results. A donor has the totals of its cell types, and a blank has none."""
    if isinstance(study, Atlas):
        totals = [name for name in ("outliers_n_flagged", "qc_reads") if name in study.samples]
        return study.samples.groupby("sample", sort=False, observed=True)[totals].sum(min_count=1)
    blanks = [] if study.run.blanks is None else study.run.blanks.names
    results = study.adata.obs.drop(columns=users_columns(study.adata, "obs")).select_dtypes("number").astype(float)
    others = pd.DataFrame(np.nan, [*blanks, *study.empty], results.columns)
    return pd.concat([results, others]) if len(others) else results


def write_files(study: Study, conclusions: Conclusions, folder: Path, provenance: Provenance) -> None:
    """Write the study's files to an empty folder."""
    provenance = provenance._replace(warnings=list(map(without_paths, provenance.warnings)))
    write_table(study.flagged, folder / "flagged_cells.tsv", None)
    if isinstance(study, Atlas):
        write_table(study.samples, folder / "samples.tsv", None)
        stored, page = study.adata, render_atlas(study, conclusions, provenance)
    else:
        samples = study.adata.obs.drop(columns=["ddc_checksum"] if study.fit else [])
        write_table(samples, folder / "samples.tsv", "sample_name" if "sample" in samples else "sample")
        if len(study.features.columns):
            write_table(study.features, folder / _FEATURES, "variable")
        stored, page = narrowed(study.adata), render(study, conclusions, provenance)
    write_store(stored, folder / "result.h5ad", compressed=True)
    summary = plain_summary(study, conclusions) | {"warnings": provenance.warnings}
    (folder / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    content = multiqc_content(_row_for_each_sample(study), conclusions, provenance)
    (folder / MULTIQC_FILE).write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


def add_demo(scan: Scan, folder: Path) -> None:
    """Test the corrected values, wrap the data, and save its cellmap as a picture."""
    import matplotlib

    matplotlib.use("Agg")
    batch, condition = scan.design.batch or "", scan.design.condition
    tl.batch_effects(scan.adata, batch, condition, layer="corrected", key_added="corrected_batch_effects")
    pp.wrap(scan.adata)
    ax: Any = pl.cellmap(scan.adata, key="ddc", groupby=scan.design.batch, show=False)
    ax.figure.savefig(folder / DEMO_PICTURE)


def holds_a_demo(folder: Path) -> bool:
    """Return whether the results in this folder are a demo's: of the bundled file, and with its wrapped layer."""
    import h5py

    try:
        with h5py.File(folder / "result.h5ad", "r") as file:
            summary = anndata.io.read_elem(file["uns/read/summary"])
            return summary.startswith("Read bladder.tsv.gz ") and "layers/wrapped" in file
    except (OSError, KeyError):
        return False
