"""How FastDDC's time grows with the variables, and at which size the approximate search overtakes the exact one."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
from anndata import AnnData

import wrapomics as wo
from wrapomics._kernels.tiles import aligned_empty, padded
from wrapomics._search.choosing import find_neighbors
from wrapomics._search.clustered import beyond_chance
from wrapomics._search.exact import DenseCorrelation

from . import planting
from .harness import Job, duration, run_parts, seconds, table

_CHECKED = 1000  # variables, drawn apart from those that the search checks itself by


def _cpu_seconds(job: Job) -> float:
    """The processor's time for one call, over all threads. Other work on the machine changes it little."""
    start = time.process_time()
    job()
    return time.process_time() - start


def _unit_rows(X: np.ndarray) -> np.ndarray:
    centred = (X - X.mean(axis=0)).T
    return np.ascontiguousarray(centred / np.linalg.norm(centred, axis=1, keepdims=True), np.float32)


def _recall(W: np.ndarray, neighbors: np.ndarray | list[np.ndarray], k: int, least: float) -> float:
    """Return the share of some variables' ``k`` strongest correlations, from ``least`` up, among their neighbours."""
    found = []
    for chosen in np.random.default_rng(1).permutation(len(W))[:_CHECKED].reshape(-1, 50):
        for j, r in zip(chosen, abs(W[chosen] @ W.T), strict=True):
            r[j] = 0
            strong = np.flatnonzero(r >= least)
            found.append(np.isin(strong[np.argsort(-r[strong])[:k]], neighbors[j]))
    return float(np.concatenate(found).mean())


def recall_of_fit(adata: AnnData) -> float:
    """Return the recall of the neighbours that `tl.fastddc` has stored, by brute force."""
    graph, params = adata.varp["ddc_correlations"], adata.uns["ddc"]["params"]
    W = _unit_rows(wo.wrap(adata.X, scale="mcd"))
    return _recall(W, np.split(graph.indices, graph.indptr[1:-1]), 30 if params["calibrated"] else 100, 0.5)


def methylation() -> None:
    """Ten times the probes."""
    small, large = (planting.methylation(100, d) for d in (45_000, 450_000))

    def row(name: str, **options: bool) -> list[object]:
        wo.fastddc(small.X[:, :6000], **options)
        short = float(np.median([seconds(partial(wo.tl.fastddc, small, **options)) for _ in range(3)]))
        long = seconds(partial(wo.tl.fastddc, large, **options))
        recalls = (f"{recall_of_fit(each):.3f}" for each in (small, large))
        return [name, duration(short), duration(long), f"{long / short:.1f}", *recalls]

    header = ["", "45,000", "450,000", "ratio", "recall at 45,000", "at 450,000"]
    cases = {"by default": {}, "as published": {"calibrated": False}}
    table("`tl.fastddc`, 100 samples", header, (row(name, **options) for name, options in cases.items()))


def annoy() -> None:
    """On modules of 200 variables."""

    def row(n: int, d: int) -> list[object]:
        X, found = wo.datasets.simulate(n, d, n_modules=d // 200).X, []
        exact = _cpu_seconds(lambda: wo.neighbors(X, search="exact"))
        approximate = _cpu_seconds(lambda: found.append(wo.neighbors(X, search="annoy")))
        ratio, recall = approximate / exact, found[0].recall
        return [f"{n:,}", f"{d:,}", duration(exact), duration(approximate), f"{ratio:.2f}", f"{recall:.2f}"]

    row(30, 6000)
    sizes = [(n, d) for n in (30, 100, 1000) for d in (10_000, 40_000, 160_000) if n * d <= 10**7]
    table("`neighbors`, CPU time", ["n", "d", "exact", "annoy", "ratio", "recall"], (row(*size) for size in sizes))


def folds() -> None:
    """The search of one fold, with its recall of the neighbours that are beyond chance."""

    def row(d: int) -> list[object]:
        W, found = _unit_rows(planting.methylation(64, d).X), {}
        vectors = aligned_empty((d, padded(64)), np.float32)
        vectors[:, :64] = W
        correlation = DenseCorrelation(vectors, 64)
        times = [
            _cpu_seconds(lambda search=search: found.update({search: find_neighbors(correlation, 30, 0.5, search, 0)}))
            for search in ("exact", "clustered")
        ]
        recall = _recall(W, found["clustered"].neighbors, 30, beyond_chance(correlation))
        return [f"{d:,}", *map(duration, times), f"{recall:.2f}"]

    row(6000)
    table(
        "A fold of 64 samples, CPU time",
        ["probes", "exact", "clustered", "recall"],
        map(row, (50_000, 100_000)),
    )


def run(only: str) -> None:
    """All the parts."""
    run_parts([methylation, annoy, folds], only)
