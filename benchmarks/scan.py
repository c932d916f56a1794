"""Where the seconds of a scan go, from a file of counts to the report."""

from __future__ import annotations

import cProfile
import pstats
import tempfile
from pathlib import Path

import wrapomics as wo

from . import planting
from .harness import duration, peak_memory, seconds, table

# Each step, by the end of its file's path and its function.
_STEPS = {
    "reading": ("io/_read.py", "read_with"),
    "preparing": ("_slots/preparing.py", "prepared"),
    "calibrated `tl.fastddc`": ("tl/_ddc.py", "fastddc"),
    "`tl.outliers`": ("tl/_outliers.py", "outliers"),
    "`tl.batch_effects`": ("tl/_batch.py", "batch_effects"),
    "correcting, with the shares of the variance": ("_scan/correction.py", "correct"),
    "`tl.sample_qc`": ("tl/_sample_qc.py", "sample_qc"),
    "`tl.hidden_factors`": ("tl/_hidden_factors.py", "hidden_factors"),
    "`tl.pca`": ("tl/_pca.py", "pca"),
    "`tl.associations`": ("tl/_associations.py", "associations"),
    "writing the h5ad file": ("io/_write/stores.py", "write_store"),
    "the report": ("report/page.py", "render"),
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
    spent = pstats.Stats(profile).stats.items()
    steps = [
        sum(times[3] for (file, _, name), times in spent if name == function and file.endswith(path))
        for path, function in _STEPS.values()
    ]
    return [*map(duration, steps + total), f"{peak / 1e3:.1f} GB", *sizes]


def run(only: str) -> None:
    """Profile a scan of each size."""
    names = [*_STEPS, "all", "peak memory", "`report.html`", "`result.h5ad`"]
    columns = [_measure(n, d) for n, d in _SIZES]
    table("A scan", ["step", *(f"{n:,} × {d:,}" for n, d in _SIZES)], zip(names, *columns, strict=True))
