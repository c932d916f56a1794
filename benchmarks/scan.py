"""Where the seconds of a scan go, from a file of counts to the report."""

from __future__ import annotations

import cProfile
import inspect
import tempfile
from pathlib import Path

import wrapomics as wo
from wrapomics._scan.analysis import correct, prepared
from wrapomics._scan.api import read_with
from wrapomics._scan.study import render, write_store

from . import planting
from .harness import duration, peak_memory, seconds, table

_STEPS = {
    "reading": read_with,
    "preparing": prepared,
    "calibrated `tl.fastddc`": wo.tl.fastddc,
    "`tl.outliers`": wo.tl.outliers,
    "`tl.batch_effects`": wo.tl.batch_effects,
    "correcting, with the shares of the variance": correct,
    "`tl.sample_qc`": wo.tl.sample_qc,
    "`tl.hidden_factors`": wo.tl.hidden_factors,
    "`tl.pca`": wo.tl.pca,
    "`tl.associations`": wo.tl.associations,
    "writing the h5ad file": write_store,
    "the report": render,
}
_SIZES = ((12, 20_000), (100, 20_000), (2000, 15_000))


def _measure(n: int, d: int) -> list[str]:
    """Return the time of each step and of all, the peak memory, and the sizes of the files."""
    with tempfile.TemporaryDirectory() as name:
        folder, study = Path(name), planting.study_of_counts(n, d)
        study.to_df().T.astype(int).to_csv(folder / "counts.tsv", sep="\t")
        sheet, profile, total = study.obs, cProfile.Profile(), []
        del study

        def scan() -> None:
            wo.scan(folder / "counts.tsv", sheet, "run", "group").write(folder, overwrite=True)

        if n <= 100:  # so that kernels and modules are loaded
            scan()
        peak = peak_memory(lambda: total.append(seconds(lambda: profile.runcall(scan))))[0]
        sizes = [f"{(folder / file).stat().st_size / 1e6:,.1f} MB" for file in ("report.html", "result.h5ad")]
    spent = {entry.code: entry.totaltime for entry in profile.getstats()}
    steps = [spent.get(inspect.unwrap(function).__code__, 0.0) for function in _STEPS.values()]
    return [*map(duration, steps + total), f"{peak / 1e3:.1f} GB", *sizes]


def run(only: str) -> None:
    """Profile a scan of each size."""
    names = [*_STEPS, "all", "peak memory", "`report.html`", "`result.h5ad`"]
    columns = [_measure(n, d) for n, d in _SIZES]
    table("A scan", ["step", *(f"{n:,} × {d:,}" for n, d in _SIZES)], zip(names, *columns, strict=True))
