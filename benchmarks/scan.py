"""Where the seconds of a scan go, up to its written files, and how they grow with the table."""

from __future__ import annotations

import cProfile
import inspect
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from anndata import AnnData

import wrapomics as wo
from wrapomics._scan import analysis
from wrapomics._scan.api import read_with
from wrapomics._scan.study import write_files

from . import planting
from .harness import duration, peak_memory, run_parts, seconds, table

_STEPS = {
    "reading and preparing": (read_with, analysis.prepared, analysis.compact_if_large),
    "scoring the samples": (analysis._score_samples,),
    "`tl.outliers`": (wo.tl.outliers,),
    "`tl.sample_qc`": (wo.tl.sample_qc,),
    "`tl.hidden_factors`": (wo.tl.hidden_factors,),
    "batches, correction, PCA and the sheet": (
        wo.tl.batch_effects,
        analysis.correct,
        analysis.add_pca,
        wo.tl.associations,
    ),
    "writing, with the report": (write_files,),
}
_FAULTS = {("s3", "sparse"), ("s4", "duplicate"), ("s12", "duplicate"), ("s1", "mislabelled"), ("s6", "mislabelled")}

Source = Callable[[int, int, Path], tuple[object, ...]]  # gives the table and the sheet, and may write to the folder


def _file_of_counts(n: int, d: int, folder: Path) -> tuple[object, ...]:
    study = planting.study_of_counts(n, d)
    study.to_df().T.astype(int).to_csv(folder / "counts.tsv", sep="\t")
    return folder / "counts.tsv", study.obs


def _faulty_betas(n: int, d: int, _: Path) -> tuple[AnnData, None]:
    """Return betas with the `_FAULTS`: a failed array, a duplicate, and two swapped labels."""
    study = planting.methylation(n, d)
    study.X[:] = 1 / (1 + 2**-study.X)
    study.X[3, d // 20 :], study.X[12] = np.nan, study.X[4]
    study.obs.loc[["s1", "s6"], "group"] = study.obs.loc[["s6", "s1"], "group"].to_numpy()
    return study, None


def _measure(source: Source, n: int, d: int) -> tuple[float, list[str]]:
    """Return the time of a scan, and its column of the table."""
    with tempfile.TemporaryDirectory() as name:
        folder, profile, total, results = Path(name), cProfile.Profile(), [], []
        data = source(n, d, folder)

        def scan() -> None:
            results.append(wo.scan(*data, "run", "group"))
            results[0].write(folder)

        peak = peak_memory(lambda: total.append(seconds(lambda: profile.runcall(scan))))[0]
        sizes = [f"{(folder / file).stat().st_size / 1e6:,.0f} MB" for file in ("report.html", "result.h5ad")]
    spent = {entry.code: entry.totaltime for entry in profile.getstats()}
    steps = [sum(spent.get(inspect.unwrap(each).__code__, 0.0) for each in own) for own in _STEPS.values()]
    problems = wo.get.sample_problems(results[0].adata).query("severity == 'clear'")
    named = set(zip(problems["sample"], problems["problem"], strict=True))
    faults = f"{len(named & _FAULTS)}; {len(named - _FAULTS)}"
    return total[0], [*map(duration, steps + total), f"{peak / 1e3:.1f} GB", *sizes, faults]


def _rows(source: Source, sizes: Sequence[tuple[int, int]]) -> Iterator[list[str]]:
    _measure(source, 16, 2500)  # so that kernels and modules are loaded
    times = []
    for n, d in sizes:
        time, column = _measure(source, n, d)
        times.append(time)
        yield [f"{n:,} × {d:,}", *column, f"{time / times[0]:.1f}"]


def _profile(title: str, source: Source, *sizes: tuple[int, int]) -> None:
    header = ["size", *_STEPS, "all", "peak memory", "`report.html`", "`result.h5ad`"]
    table(title, [*header, "planted faults named; others", "times the first"], _rows(source, sizes))


def counts() -> None:
    """Ordinary studies."""
    _profile("A scan of a file of clean counts", _file_of_counts, (12, 20_000), (100, 20_000))


def wide() -> None:
    """A methylation array."""
    _profile("A scan of a wide table of betas", _faulty_betas, (96, 45_000), (96, 450_000))


def tall() -> None:
    """A biobank."""
    _profile("A scan of a tall table of betas", _faulty_betas, (2000, 15_000), (10_000, 15_000))


def run(only: str) -> None:
    """Profile a scan of each size."""
    run_parts([counts, wide, tall], only)
