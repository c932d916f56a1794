"""How fast is `pairs`, in how much memory, and does a cluster that loses a worker give the same table?"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import wrapomics as wo

from .harness import duration, in_new_process, installed, interleaved, run_parts, seconds, table
from .planting import methylation

_KILL_AMONG = 200  # tasks that the client waits for, as it does only for the blocks of pairs
_TILE = 512  # BLAS is fastest when its output stays in the cache


def triangle(columns: np.ndarray) -> None:
    """Compute one triangle of the product of float32 rows, a tile at a time on all cores, and keep nothing."""

    def row(top: int) -> None:
        out = np.empty((_TILE, _TILE), np.float32)
        for left in range(top, len(columns), _TILE):
            a, b = columns[top : top + _TILE], columns[left : left + _TILE]
            np.matmul(a, b.T, out=out[: len(a), : len(b)])

    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(row, range(0, len(columns), _TILE)))


def _tables() -> Iterator[tuple[str, np.ndarray]]:
    yield "prostate", wo.datasets.prostate().X
    yield "simulated methylation", methylation(100, 60_000).X


def _speed_row(name: str, X: np.ndarray) -> list[object]:
    columns = np.ascontiguousarray(stats.zscore(X).T, np.float32)
    ours, baseline = interleaved(lambda: wo.pairs(X, progress=False), lambda: triangle(columns), repeats=3)
    passed = wo.pairs(X, progress=False).attrs["passed"]
    return [
        name,
        f"{len(X)} × {X.shape[1]:,}",
        f"{passed:,}",
        duration(baseline),
        duration(ours),
        f"{ours / baseline:.2f}",
    ]


def speed() -> None:
    """Against the time of the products alone."""
    header = ["data", "size", "pairs that pass", "float32 triangle", "`pairs`", "ratio"]
    table("The top 100,000 pairs", header, (_speed_row(*each) for each in _tables()))


def peer() -> None:
    """Against pyNetCor, with its default of Pearson's correlation."""
    if not installed("pynetcor"):
        raise ImportError("pynetcor is not installed")
    from pynetcor.cor import cor_topk

    X = wo.datasets.prostate().X
    (ours,) = interleaved(lambda: wo.pairs(X, progress=False), repeats=3)
    theirs = seconds(lambda: cor_topk(np.ascontiguousarray(X.T), k=100_000, threads=os.cpu_count()))
    table(
        "prostate", ["pyNetCor", "`pairs`", "times as fast"], [[duration(theirs), duration(ours), round(theirs / ours)]]
    )


def agreement() -> None:
    """Against the whole matrix of `corr` and SciPy's Benjamini-Hochberg."""
    X = wo.datasets.prostate().X[:, ::2]
    p = wo.corr(X, pvalues=True).pvalue
    q = np.sort(stats.false_discovery_control(p[np.triu(np.ones(p.shape, bool), 1)]))
    found = wo.pairs(X, progress=False)
    error = np.max(abs(found["q"] / q[: len(found)] - 1))
    row = [f"{(q <= 0.05).sum():,}", f"{found.attrs['passed']:,}", f"{error:.1g}"]
    table("Every second gene of prostate", ["pass by SciPy", "by `pairs`", "largest relative error of q"], [row])


def two_tables() -> tuple[np.ndarray, np.ndarray]:
    """Return 20,000 genes and 450,000 probes of 200 samples, which share their modules and batches."""
    values = methylation(200, 470_000).X
    return values[:, 450_000:], values[:, :450_000]


def memory() -> None:
    """The peak of a whole process, with its data."""
    code = """
        import time
        import wrapomics as wo
        from benchmarks.harness import peak_memory
        from benchmarks.pairs import methylation, two_tables
        tables = {}
        start = time.perf_counter()
        print(peak_memory(lambda: wo.pairs(*tables, progress=False))[0], time.perf_counter() - start)
    """
    cases = {"100 × 60,000": "[methylation(100, 60_000).X]", "200 × 20,000 against 450,000": "two_tables()"}
    figures = ((name, *in_new_process(code.format(tables))) for name, tables in cases.items())
    table("Memory", ["size", "peak", "time"], ([name, f"{mb:,.0f} MB", duration(taken)] for name, mb, taken in figures))


def cluster() -> None:
    """Two workers, of which one is killed while the pairs are tested."""
    import dask.array as da
    import distributed
    import zarr

    genes, probes = two_tables()
    expected, killed = wo.pairs(genes, probes, progress=False), []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}

    def kill_in_mid_run() -> None:
        while sum(key[0].startswith("task-") for key in client.futures) < _KILL_AMONG:
            time.sleep(0.2)
        time.sleep(3)
        killed.append(next(iter(client.run(os.getpid).values())))
        os.kill(killed[0], 9)

    with TemporaryDirectory() as folder, distributed.Client(**options) as client:
        for name, values in (("genes", genes), ("probes", probes)):
            zarr.save_array(f"{folder}/{name}", values)
        threading.Thread(target=kill_in_mid_run, daemon=True).start()
        found = wo.pairs(da.from_zarr(f"{folder}/genes"), da.from_zarr(f"{folder}/probes"), progress=False)
    pd.testing.assert_frame_equal(found, expected)
    row = [len(killed), f"{expected.attrs['passed']:,}", f"{found.attrs['passed']:,}"]
    table("The same table on a cluster", ["workers killed", "pass in memory", "on the cluster"], [row])


def run(only: str) -> None:
    """On the prostate data, and on simulated methylation."""
    run_parts([speed, peer, agreement, memory, cluster], only)
