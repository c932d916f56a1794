"""Single-cell studies by donor and cell type: what a scan finds, what it does not accuse, and a million cells."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics import average_precision_score

import wrapomics as wo

from . import planting
from .harness import duration, in_new_process, run_parts, table

_BY_TYPE = {"pseudobulk": "indiv", "cell_type": "cell_type"}
_DRAWS = 20


def _cells(name: str) -> anndata.AnnData:
    return anndata.read_h5ad(planting.data_file(f"cells/{name}.h5ad"))


def _scan(adata: anndata.AnnData, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the findings and the flagged values, as a program would read them."""
    with tempfile.TemporaryDirectory() as folder:
        wo.scan(adata, **options).write(folder)
        details = json.loads((Path(folder) / "summary.json").read_text(encoding="utf-8"))["details"]
        return pd.DataFrame(details), pd.read_csv(Path(folder) / "flagged_cells.tsv", sep="\t")


def batches() -> None:
    """Random halves of the donors as runs: untouched, with fewer cells in one, or with 60 genes halved in one type."""
    cells = _cells("onek1k_cells")
    counts, types = cells.X.toarray().astype(int), cells.obs["cell_type"].to_numpy()
    common = np.argsort(-counts.sum(axis=0))[:300]

    def named_types(seed: int, changed: str | None, kept: float) -> set[str | None]:
        rng, X = np.random.default_rng(seed), counts.copy()
        run = (rng.permutation(40) % 2)[pd.factorize(cells.obs["indiv"])[0]]
        spoiled = np.ix_((run == 1) & (types == changed), rng.choice(common, 60, replace=False))
        X[spoiled] = rng.binomial(X[spoiled], 0.5)
        adata = anndata.AnnData(sparse.csr_matrix(X), obs=cells.obs.assign(run=run.astype(str)))
        found = _scan(adata[(run == 0) | (rng.random(len(run)) < kept)].copy(), **_BY_TYPE, batch="run")[0]
        return set(found.loc[(found["kind"] == "batch") & (found["level"] != "note"), "cell_type"])

    def row(title: str, changed: str | None = None, kept: float = 1) -> list[object]:
        draws = [named_types(seed, changed, kept) for seed in range(_DRAWS)]
        in_type = sum(changed in each for each in draws) if changed else ""
        return [title, in_type, sum(bool(each - {changed} if changed else each) for each in draws)]

    cases = [("nothing",), ("one run has half the cells", None, 0.5)]
    cases += [(f"60 genes halved in {name}", name) for name in ("cd4nc", "bmem")]
    table("Batch findings in 20 draws", ["change", "in that type", "elsewhere"], (row(*each) for each in cases))


def aberrant_genes() -> None:
    """Average precision for 0.2% of the well-counted values moved by 3 deviations, and a gene lost in one donor."""
    cells = _cells("onek1k_cells")
    sums, precisions = wo.get.pseudobulk(cells, "indiv", "cell_type"), []
    for seed in range(5):
        planted, is_moved, is_counted = sums.copy(), np.zeros(sums.shape, bool), np.zeros(sums.shape, bool)
        for rows in sums.obs.groupby("cell_type", observed=True).indices.values():
            block = np.ix_(rows, np.flatnonzero(sums.X[rows].mean(axis=0) >= 10))
            shifts = planting.scattered(sums.X[block].T.shape, seed=seed)
            planted.X[block] = planting.moved_counts(sums.X[block].T, shifts).T
            is_moved[block], is_counted[block] = shifts.T != 0, True
        flagged = _scan(planted, cell_type="cell_type", quantile=0.8)[1]
        scores = np.zeros(sums.shape)
        rows = sums.obs_names.get_indexer(flagged["sample"] + "_" + flagged["cell_type"])
        scores[rows, sums.var_names.get_indexer(flagged["variable"])] = flagged["residual"].abs()
        precisions.append(average_precision_score(is_moved[is_counted], scores[is_counted]))

    def is_flagged(seed: int) -> bool:
        rng, X = np.random.default_rng(seed), cells.X.toarray()
        donor, is_t = rng.choice(cells.obs["indiv"].unique()), (cells.obs["cell_type"] == "cd4nc").to_numpy()
        gene = rng.choice(np.argsort(-X[is_t].sum(axis=0))[:200])
        X[is_t & (cells.obs["indiv"] == donor).to_numpy(), gene] = 0
        flagged = _scan(anndata.AnnData(X, obs=cells.obs, var=cells.var), **_BY_TYPE)[1]
        return (donor, "cd4nc", cells.var_names[gene]) in set(flagged.iloc[:, :3].itertuples(index=False))

    figures = [f"{np.mean(precisions):.2f}", f"{sum(map(is_flagged, range(10)))} of 10"]
    table("Aberrant genes", ["average precision", "a lost gene is flagged"], [figures])


def untouched() -> None:
    """The kinds of urgent finding in studies as they are."""
    studies = {"onek1k_cells": _BY_TYPE, "heart_pb": {"cell_type": "cell_type"}}
    found = {name: _scan(_cells(name), **options)[0] for name, options in studies.items()}
    rows = ([name, ", ".join(own.loc[own["level"] == "act", "kind"]) or "none"] for name, own in found.items())
    table("Studies as they are", ["study", "urgent findings"], rows)


def million() -> None:
    """A million cells x 16,791 genes of 200 donors and 5 types, from a store on disk, each in a new process."""
    import dask.array

    source, n = _cells("pbmc_facs"), 1_000_000
    rng, X = np.random.default_rng(0), sparse.csr_matrix(source.X)
    drawn = rng.integers(X.shape[0], size=n)
    chosen = dask.array.from_array(drawn[:, None], (20_000, 1))
    lazy = chosen.map_blocks(lambda rows: X[rows[:, 0]], chunks=(chosen.chunks[0], X.shape[1]), meta=X[:0])
    obs = pd.DataFrame(
        {"donor": pd.Categorical(rng.integers(200, size=n)), "type": source.obs["celltype"].array[drawn]}
    )
    calls = {
        "reading it": "adata.X.map_blocks(lambda part: np.ones((1, 1)), chunks=(1, 1), meta=np.ones((0, 0))).compute()",
        "`get.pseudobulk`": "wo.get.pseudobulk(adata, 'donor', 'type')",
        "`scan`, to the report": "wo.scan(path, pseudobulk='donor', cell_type='type').write(path + '.scan')",
    }
    code = """
        import warnings, numpy as np, wrapomics as wo
        from benchmarks.harness import peak_memory, seconds
        warnings.simplefilter("ignore")
        path, times = {path!r}, []
        adata = wo.read(path, lazy=True, verbose=False)
        print(peak_memory(lambda: times.append(seconds(lambda: {call})))[0], *times)
    """
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "cells.zarr")
        wo.write(anndata.AnnData(lazy, obs=obs.rename(index=str)), path)
        runs = {name: in_new_process(code.format(path=path, call=call)) for name, call in calls.items()}
    reading = runs["reading it"][1]
    rows = (
        [name, duration(time), f"{time / reading:.1f}", f"{memory:,.0f} MB"] for name, (memory, time) in runs.items()
    )
    table("A million cells from disk", ["", "time", "ratio", "peak memory"], rows)


def run(only: str) -> None:
    """All the parts."""
    run_parts([batches, aberrant_genes, untouched, million], only)
