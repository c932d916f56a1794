"""Where the seconds of a scan go, from a file of 20,000 x 100 counts to the report."""

from __future__ import annotations

import cProfile
import pstats
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import wrapomics as wo

from . import planting
from .harness import duration, seconds, table

# Each step, by the end of its file's path and its function.
_STEPS = {
    "reading": ("io/_read.py", "read_with"),
    "preparing": ("_slots/preparing.py", "prepared"),
    "calibrated `tl.fastddc`": ("tl/_ddc.py", "fastddc"),
    "`tl.outliers`": ("tl/_outliers.py", "outliers"),
    "`tl.batch_effects`": ("tl/_batch.py", "batch_effects"),
    "correcting, with the shares of the variance": ("_scan/correction.py", "correct"),
    "`tl.sample_qc`": ("tl/_sample_qc.py", "sample_qc"),
    "`tl.pca`": ("tl/_pca.py", "pca"),
    "`tl.associations`": ("tl/_associations.py", "associations"),
    "writing the h5ad file": ("io/_5_writing/stores.py", "write_store"),
    "the report": ("report/page.py", "render"),
}


def run(only: str) -> None:
    """Profile a second scan, so that kernels and modules are loaded."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        counts = pd.DataFrame(planting.negative_binomial(100, 20_000, 0, factors=5).T).add_prefix("s")
        counts.add_prefix("g", axis=0).to_csv(folder / "counts.tsv", sep="\t")
        sheet = pd.DataFrame({"run": np.arange(100) // 25, "group": np.arange(100) % 2}, counts.columns)

        def scan() -> None:
            wo.scan(folder / "counts.tsv", sheet, "run", "group").write(folder, overwrite=True)

        scan()
        profile = cProfile.Profile()
        total = seconds(lambda: profile.runcall(scan))
        sizes = [f"{(folder / file).stat().st_size / 1e6:.1f} MB" for file in ("report.html", "result.h5ad")]
    spent = pstats.Stats(profile).stats

    def row(step: str) -> list[str]:
        path, function = _STEPS[step]
        taken = sum(times[3] for (file, _, name), times in spent.items() if name == function and file.endswith(path))
        return [step, duration(taken), f"{taken / total:.0%}"]

    table("A scan", ["step", "time", "share"], [*map(row, _STEPS), ["all", duration(total), ""]])
    table("Its files", ["report.html", "result.h5ad"], [sizes])
