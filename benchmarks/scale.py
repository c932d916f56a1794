"""A million rows, half a million columns, and a store larger than the workers' memory. It needs 40 GB of disk."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path

import anndata
import numpy as np
from scipy import sparse

import wrapomics as wo

from .harness import duration, in_new_process, interleaved, peak_memory, run_parts, seconds, table

_WIDE = """
    import wrapomics as wo
    from benchmarks.harness import peak_memory, seconds
    wo.fastddc(wo.datasets.simulate(100, 3000).X, calibrated=False)
    X, found = wo.datasets.simulate(100, {d}, n_modules={d} // 200).X.copy(), []
    peak = peak_memory(lambda: found.append(seconds(lambda: found.append(wo.fastddc(X, calibrated=False).model))))[0]
    print(found[1], peak, found[0].recall, int(found[0].search == "annoy"))
"""


def _atlas(n: int, d: int = 2000) -> anndata.AnnData:
    rng = np.random.default_rng(0)
    pattern = sparse.csr_matrix(rng.random((10_000, d)) < 0.05, dtype=np.float32)
    X = sparse.vstack([pattern] * (n // 10_000), format="csr")
    X.data = np.exp(rng.standard_normal(X.nnz, np.float32) / 2)
    return anndata.AnnData(X)


def _block(block: np.ndarray, block_id: tuple[int, int]) -> np.ndarray:
    return wo.datasets.simulate(*block.shape, rng=block_id[0]).X.astype(np.float32)


def sparse_atlas() -> None:
    """Against scanpy's scaling. Both keep their input, and return a new matrix."""
    import scanpy as sc

    adata = _atlas(1_000_000)
    size = (adata.X.data.nbytes + adata.X.indices.nbytes) / 1e6
    wo.pp.wrap(_atlas(30_000))
    peak, before = peak_memory(partial(wo.pp.wrap, adata))
    in_place = anndata.AnnData(adata.X.copy())
    ours, theirs = interleaved(partial(wo.pp.wrap, adata), partial(sc.pp.scale, in_place, zero_center=False))
    row = [duration(ours), duration(theirs), f"{ours / theirs:.2f}", f"{(peak - before) / size:.2f}"]
    header = ["`pp.wrap`", "`sc.pp.scale`, in place", "ratio", "extra memory over the matrix's"]
    table("1,000,000 × 2,000, 5% non-zero, in memory", header, [row])


def dense_store() -> None:
    """From zarr to zarr."""
    import dask.array as da
    from distributed import Client

    def row(n: int, client: Client) -> list[object]:
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "in.zarr"), Path(folder, "out.zarr")
            X = da.empty((n, 2000), chunks=(2000, -1), dtype=np.float32).map_blocks(_block, meta=np.empty((0, 0), "f4"))
            wo.write(anndata.AnnData(X), source)
            workers, adata = set(client.nthreads()), wo.read(source, lazy=True, verbose=False)
            steps = [
                seconds(partial(step, adata)) for step in (wo.pp.wrap, wo.tl.fastddc, partial(wo.write, path=target))
            ]
            restarted = len(workers - set(client.nthreads()))
            return [f"{n:,}", f"{X.nbytes / 1e9:.1f} GB", *map(duration, [*steps, sum(steps)]), restarted]

    with Client(n_workers=2, threads_per_worker=1, memory_limit="1.5GB", dashboard_address=None) as client:
        row(10_000, client)
        header = ["rows", "size", "`pp.wrap`", "`tl.fastddc`", "`write`", "in all", "workers lost"]
        table("2,000 columns, on two workers of 1.5 GB", header, (row(n, client) for n in (100_000, 1_000_000)))


def wide() -> None:
    """On modules of 200 variables."""

    def row(d: int) -> list[object]:
        taken, peak, recall, by_annoy = in_new_process(_WIDE.format(d=d))
        return [f"{d:,}", duration(taken), f"{peak / 1000:.1f} GB", f"{recall:.3f}" if by_annoy else "searched exactly"]

    table(
        "`fastddc` on 100 samples", ["variables", "time", "the process's peak", "recall"], map(row, (50_000, 500_000))
    )


def run(only: str) -> None:
    """All the parts."""
    run_parts([sparse_atlas, dense_store, wide], only)
