"""FastDDC and wrapping of single cells: what they find, their error rates, and their time and memory."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse, stats
from sklearn.metrics import average_precision_score, roc_auc_score

import wrapomics as wo

from .cells import ATLAS_SIZES, most_counted, read_cells, recounted, write_copies
from .harness import duration, in_new_process, interleaved, run_parts, table
from .planting import data_file

_GENES = 600


def _cell_lines(protocol: str) -> anndata.AnnData:
    counts, sheet = (
        pd.read_csv(data_file(f"files/sc_{protocol}.{part}.csv.gz"), index_col=0) for part in ("count", "metadata")
    )
    return anndata.AnnData(sparse.csr_matrix(counts.T.to_numpy(np.float32)), obs=sheet.loc[counts.columns])


def _sets() -> Iterator[tuple[str, anndata.AnnData, pd.Series]]:
    """Yield each set of cells with their types. The first chose the constants."""
    for name, types in (("pbmc_facs", "celltype"), ("kang_muscat", "cluster_id"), ("onek1k_cells", "cell_type")):
        yield name, (cells := read_cells(name)), cells.obs[types]
    for protocol in ("celseq2", "dropseq"):
        yield protocol, (cells := _cell_lines(protocol)), cells.obs["cell_line_demuxlet"]


def _with_foreign(X: np.ndarray, depth: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what five genes gain in one cell of 100, which is 0.4% of its depth and at least 6, and where."""
    rng, is_foreign = np.random.default_rng(seed), np.zeros(X.shape, bool)
    for cell in rng.choice(len(X), len(X) // 100, replace=False):
        is_foreign[cell, rng.choice(X.shape[1], 5, replace=False)] = True
    return is_foreign * rng.poisson(np.maximum(depth / 250, 6)[:, None], X.shape), is_foreign


def foreign() -> None:
    """Foreign counts among every second of the most counted genes, as the mean of three draws."""

    def row(name: str, cells: anndata.AnnData) -> list[str]:
        X, depth = most_counted(cells, _GENES, 2)
        figures = []
        for seed in range(3):
            added, is_foreign = _with_foreign(X.toarray(), depth, seed)
            found = wo.fastddc(X.toarray() + added, depth=depth + added.sum(axis=1))
            is_bad = is_foreign.any(axis=1)
            precision = average_precision_score(is_foreign.ravel(), found.residuals.ravel())
            figures.append(
                [roc_auc_score(is_bad, np.nan_to_num(found.row_scores)), found.row_flags[is_bad].mean(), precision]
            )
        return [name, *(f"{figure:.3f}" for figure in np.mean(figures, axis=0))]

    header = ["cells", "AUC of cells", "share flagged", "average precision of values"]
    table("Foreign counts", header, (row(name, cells) for name, cells, _ in _sets()))


def untouched() -> None:
    """Real cells in all their genes, and counts whose rates were shuffled. Shares are of the counts above 0."""

    def row(name: str, cells: anndata.AnnData, types: pd.Series) -> list[str]:
        found, (X, depth) = wo.fastddc(sparse.csr_array(cells.X)), most_counted(cells, _GENES, 2)
        by_type = pd.Series(found.row_flags, types.index).groupby(types, observed=True).agg(["mean", "size"])
        shuffled = sparse.csr_array(recounted(X.toarray(), depth, 0, np.random.default_rng(0)))
        return [
            name,
            f"{stats.spearmanr(found.row_scores, depth).statistic:.2f}",
            f"{found.row_flags.mean():.1%}",
            f"{by_type.loc[by_type['size'] > len(types) / 20, 'mean'].max():.1%}",
            f"{(found.pvalues.data < 0.01).mean():.2%}",
            f"{(wo.fastddc(shuffled, depth=depth).pvalues.data < 1e-4).mean():.3%}",
        ]

    header = ["cells", "score with depth", "flagged", "of the worst type", "p < 0.01", "independent, p < 0.0001"]
    table("Untouched cells", header, (row(*each) for each in _sets()))


def markers() -> None:
    """How many of each type's first ten markers are so after `pp.wrap`, at worst."""

    def row(name: str, cells: anndata.AnnData, types: pd.Series) -> list[object]:
        cells.obs["type"] = pd.Categorical(types)
        sc.pp.normalize_total(cells, target_sum=1e4)
        sc.pp.log1p(cells)
        wo.pp.wrap(cells)
        wo.pp.wrap(cells, kind="none", key_added="published")
        first = []
        for layer in (None, "wrapped", "published"):
            sc.tl.rank_genes_groups(cells, "type", layer=layer, n_genes=10, use_raw=False)
            first.append([set(genes) for genes in zip(*cells.uns["rank_genes_groups"]["names"], strict=True)])
        return [name, *(min(len(a & b) for a, b in zip(first[0], other, strict=True)) for other in first[1:])]

    table("Markers that stay, of 10", ["cells", "default", "published"], (row(*each) for each in _sets()))


def speed() -> None:
    """Five copies of pbmc_facs, in its 2,000 most counted genes."""
    X, depth = most_counted(read_cells("pbmc_facs"), 2000)
    cells = anndata.AnnData(sparse.vstack([sparse.csr_matrix(X)] * 5, "csr").sorted_indices())
    cells.obs["total_counts"], dense = np.tile(depth, 5), cells.X.toarray().astype(np.float64)
    jobs = {
        "`np.corrcoef` of the dense copy": lambda: np.corrcoef(dense, rowvar=False),
        "`tl.fastddc`": lambda: wo.tl.fastddc(cells, progress=False),
        "`pp.wrap`": lambda: wo.pp.wrap(cells, progress=False),
    }
    times = interleaved(*jobs.values(), repeats=3, settle=0.2)
    rows = [[name, duration(time), f"{time / times[0]:.2f}"] for name, time in zip(jobs, times, strict=True)]
    table(f"{cells.n_obs:,} x {cells.n_vars:,}", ["", "time", "ratio"], rows)


def atlas() -> None:
    """Up to a million cells x 2,000 genes from a store on disk, each in a new process."""
    code = """
        import wrapomics as wo
        from benchmarks.harness import peak_memory, seconds
        adata, times = wo.read({path!r}, lazy=True, verbose=False), []
        wo.fastddc(adata.X[:2000].compute())
        print(peak_memory(lambda: times.append(seconds(lambda: wo.tl.fastddc(adata))))[0], *times)
    """
    X, _ = most_counted(read_cells("pbmc_facs"), 2000)

    def row(n: int) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            write_copies(path := Path(folder) / "cells.zarr", X, n)
            memory, time = in_new_process(code.format(path=str(path)))
        return [f"{n:,}", duration(time), f"{memory:,.0f} MB"]

    table("`tl.fastddc` from disk", ["cells", "time", "peak memory"], map(row, ATLAS_SIZES))


def run(only: str) -> None:
    """All the parts."""
    run_parts([foreign, untouched, markers, speed, atlas], only)
