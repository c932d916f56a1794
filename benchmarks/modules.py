"""Are modules stable, do they relate to traits, does noise give none, and what do they cost?"""

from __future__ import annotations

import shutil
import subprocess

import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.metrics import adjusted_rand_score

import wrapomics as wo

from . import planting
from .harness import duration, in_new_process, interleaved, run_parts, table

_WGCNA = """
suppressMessages(library(WGCNA))
x <- t(read.delim(gzfile(commandArgs(TRUE)[1]), row.names = 1))
run <- function() blockwiseModules(x, power = 6, TOMType = "unsigned", minModuleSize = 30, mergeCutHeight = 0.25,
                                   corType = "bicor", nThreads = 2)
cat("\\n", system.time(run())[["elapsed"]])
"""
_WIDE = """
    import wrapomics as wo
    from anndata import AnnData
    from sklearn.metrics import adjusted_rand_score
    from benchmarks.harness import peak_memory, seconds
    wo.tl.modules(wo.datasets.simulate())
    adata = wo.datasets.simulate(100, 100_000)
    adata = AnnData(adata.X, var=adata.var)
    peak, _ = peak_memory(lambda: print(seconds(lambda: wo.tl.modules(adata))))
    print(peak, adjusted_rand_score(adata.var["module"], adata.var["modules"].cat.codes))
"""


def _labels(X: np.ndarray, signed: bool = False, seed: int = 0) -> np.ndarray:
    return pd.DataFrame(X).wrap.modules(signed=signed, rng=seed).labels.cat.codes.to_numpy()


def _logs(name: str) -> np.ndarray:
    adata = wo.datasets.bladder() if name == "bladder" else AnnData(planting.cohort(name).T.astype(float))
    wo.pp.prepare(adata)
    return adata.X


def stability() -> None:
    """The adjusted Rand index over all genes, after 2% of the values move by 8 deviations, and between halves."""

    def figures(X: np.ndarray, signed: bool) -> list[str]:
        spoiled = X + planting.scattered(X.T.shape, share=0.02, size=8).T * np.nanstd(X, axis=0, ddof=1)
        runs = [[_labels(values, signed, seed) for values in (X, spoiled, X[::2], X[1::2])] for seed in range(3)]
        labels = runs[0][0]
        shares = f"{np.mean(labels == 0):.0%}", f"{np.mean(labels < 0):.0%}"
        agreements = np.mean([[adjusted_rand_score(*run[:2]), adjusted_rand_score(*run[2:])] for run in runs], axis=0)
        return [str(labels.max() + 1), *shares, *(f"{each:.2f}" for each in agreements)]

    def row(name: str) -> list[object]:
        X = _logs(name)
        both = zip(figures(X, signed=False), figures(X, signed=True), strict=True)
        return [name, f"{X.shape[0]} × {X.shape[1]:,}", *map(" / ".join, both)]

    header = ["cohort", "shape", "modules", "largest", "in none", "agreement, spoiled", "even and odd samples"]
    table("Unsigned / signed modules", header, map(row, ("liver", "pickrell", "yeast", "tb", "mtbls79", "bladder")))


def liver() -> None:
    """The strongest correlation with weight, and the time beside WGCNA's if R has it."""
    adata = AnnData(planting.cohort("liver").T, obs=planting.sheet("liver"))
    (ours,) = interleaved(lambda: wo.tl.modules(adata))
    r = wo.get.module_traits(adata, "weight_g")["r"].abs().max()
    plain = adata.obsm["modules"].corrwith(adata.obs["weight_g"]).abs().max()
    theirs = ["not installed", ""]
    if shutil.which("Rscript"):
        command = ["Rscript", "-", planting.data_file("cohorts/liver.tsv.gz")]
        done = subprocess.run(command, input=_WGCNA, capture_output=True, text=True, check=False)
        if done.returncode == 0:
            taken = float(done.stdout.split()[-1])
            theirs = [duration(taken), f"{ours / taken:.3f}"]
    header = ["r with weight, wrapped", "Pearson's", "time", "WGCNA's", "ratio"]
    table("liver", header, [[f"{r:.2f}", f"{plain:.2f}", duration(ours), *theirs]])


def simulated() -> None:
    """Of five draws of noise, how many have a module; and the agreement with simulated modules."""

    def row(n: int, d: int) -> list[object]:
        noise = sum(_labels(np.random.default_rng(seed).normal(size=(n, d))).max() >= 0 for seed in range(5))
        adata = wo.datasets.simulate(n, d)
        return [n, f"{d:,}", noise, f"{adjusted_rand_score(adata.var['module'], _labels(adata.X)):.2f}"]

    shapes = ((6, 3600), (12, 3600), (30, 3600), (100, 1000), (134, 3600), (1000, 500))
    table("Simulated data", ["n", "d", "noise with a module, of 5", "agreement"], (row(*shape) for shape in shapes))


def size() -> None:
    """Time against the plain correlation matrix, and the memory of a wide table."""
    adata = wo.datasets.simulate(100, 15_000)
    ours, theirs = interleaved(lambda: wo.tl.modules(adata), lambda: np.corrcoef(adata.X.T), settle=0.15)
    table(
        "100 × 15,000", ["time", "`np.corrcoef`", "ratio"], [[duration(ours), duration(theirs), f"{ours / theirs:.2f}"]]
    )
    taken, peak, agreement = in_new_process(_WIDE)
    table(
        "100 × 100,000",
        ["time", "peak memory", "agreement"],
        [[duration(taken), f"{peak:,.0f} MB", f"{agreement:.2f}"]],
    )


def run(only: str) -> None:
    """All the parts."""
    run_parts([stability, liver, simulated, size], only)
