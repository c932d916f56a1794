"""Are the correlations and modules of single cells' counts right, also with bad cells, and how long do they take?"""

from __future__ import annotations

import tempfile
from pathlib import Path

import anndata
import numpy as np
from scipy import sparse
from scipy.stats import false_discovery_control
from sklearn.metrics import average_precision_score

import wrapomics as wo

from .harness import duration, in_new_process, interleaved, run_parts, table
from .planting import data_file

_GENES, _MODULE = 400, 40
ATLAS_SIZES = (100_000, 1_000_000)
_PAIRS = np.triu_indices(_GENES, 1)


def read_cells(name: str) -> anndata.AnnData:
    """Read a set of real cells."""
    return anndata.read_h5ad(data_file(f"cells/{name}.h5ad"))


def most_counted(adata: anndata.AnnData, count: int, step: int = 1) -> tuple[sparse.csr_array, np.ndarray]:
    """Return so many of the most counted genes, and each cell's total over all."""
    X = sparse.csr_array(adata.X)
    return X[:, np.argsort(-X.sum(axis=0), kind="stable")[: count * step : step]], X.sum(axis=1).astype(float)


def recounted(X: np.ndarray, depth: np.ndarray, module: int, rng: np.random.Generator) -> np.ndarray:
    """Draw each gene's rates from their posterior, shuffle them, and count anew. Some random genes share a factor."""
    expected = np.outer(depth, X.sum(axis=0) / depth.sum())
    shape = 1 / np.clip(((X - expected) ** 2 - expected).sum(axis=0) / (expected**2).sum(axis=0), 0.01, 3)
    relative = rng.permuted(rng.gamma(shape + X) / (shape + expected), axis=0)
    factor = rng.lognormal(0, 0.5, (len(X), 1))
    relative[:, :module] *= factor / factor.mean()
    return rng.poisson(relative * expected).astype(float)


def _contaminated(X: np.ndarray, depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add 1.5% of a typical depth to a fifth of the genes, in one cell of 200."""
    rows, columns = rng.permutation(len(X)) < len(X) // 200, rng.permutation(_GENES) < _GENES // 5
    return X + round(0.015 * depth.mean()) * np.outer(rows, columns)


def _discoveries(pvalues: np.ndarray) -> int:
    return int((false_discovery_control(np.nan_to_num(pvalues[_PAIRS], nan=1)) < 0.05).sum())


def _sets() -> dict[str, anndata.AnnData]:
    """Return the cells on which the constants were chosen, and then two other sets."""
    blood, kang = read_cells("pbmc_facs"), read_cells("kang_muscat")
    return {
        "pbmc_facs, B cells": blood[blood.obs["celltype"].str.contains("B")],
        "pbmc_facs": blood,
        "kang_muscat, controls": kang[kang.obs["group_id"] == "ctrl"],
        "onek1k_cells": read_cells("onek1k_cells"),
    }


def zeros() -> None:
    """The zeros that `pp.wrap` turns into expression."""

    def changed(X: sparse.csr_array | np.ndarray) -> int:
        adata = anndata.AnnData(X)
        wo.pp.wrap(adata)
        return int((sparse.csr_array(adata.layers["wrapped"] != 0) > sparse.csr_array(X != 0)).sum())

    rows = []
    for name in ("pbmc_facs", "kang_muscat", "onek1k_cells", "rnamix"):
        counts = sparse.csr_array(read_cells(name).X, dtype=np.float32)
        logs = (counts * (1e4 / counts.sum(axis=1))[:, None]).tocsr().log1p()
        rows.append([name, *(changed(each) for X in (counts, logs) for each in (X, X.toarray()))])
    table("Zeros that become expression", ["cells", "sparse counts", "dense counts", "sparse logs", "dense logs"], rows)


def pairs() -> None:
    """False pairs among independent genes, and the average precision for the pairs of a module. Means of five draws."""

    def figures(X: np.ndarray, depth: np.ndarray, is_contaminated: bool, seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        null, planted = (recounted(X[:, rng.permutation(_GENES)], depth, size, rng) for size in (0, _MODULE))
        if is_contaminated:
            null, planted = (_contaminated(each, depth, rng) for each in (null, planted))
        logs = np.log1p(1e4 * null / depth[:, None])
        ours = wo.corr(null, kind="counts", depth=depth, pvalues=True).pvalue
        plain = wo.corr(logs, kind="none", transform="pearson", pvalues=True).pvalue
        r = np.nan_to_num(wo.corr(planted, kind="counts", depth=depth)[_PAIRS])
        precision = average_precision_score(_PAIRS[1] < _MODULE, r)
        return [_discoveries(plain), _discoveries(ours), (ours[_PAIRS] < 0.01).mean(), precision]

    rows = []
    for name, adata in _sets().items():
        X, depth = most_counted(adata, _GENES, 2)
        for label, is_contaminated in (("clean", False), ("contaminated", True)):
            means = np.mean([figures(X.toarray(), depth, is_contaminated, seed) for seed in range(5)], axis=0)
            rows.append([f"{name}, {len(depth):,}", label, *map(format, means, (",.0f", ".1f", ".2%", ".2f"))])
    table("Pairs", ["cells", "", "false pairs, Pearson", "false pairs", "p < 0.01", "precision"], rows)


def markers() -> None:
    """The correlations of known markers in pbmc_facs."""
    blood = read_cells("pbmc_facs")
    known = [("GNLY", "NKG7"), ("S100A8", "S100A9"), ("CD74", "HLA-DRA"), ("CD79A", "MS4A1")]
    r = wo.corr(blood[:, list(np.ravel(known))].X, kind="counts", depth=np.ravel(blood.X.sum(axis=1)))
    table("Markers", map(" and ".join, known), [[f"{value:.2f}" for value in r.diagonal(1)[::2]]])


def components() -> None:
    """The purity of the cells' neighbours in 20 components, and how far one of the first 10 follows depth in a type."""
    import pandas as pd
    import scanpy as sc
    from sklearn.neighbors import kneighbors_graph

    rows = []
    for name, key in {"pbmc_facs": "subpop", "kang_muscat": "cluster_id", "onek1k_cells": "cell_type"}.items():
        adata = read_cells(name)
        types, depth = pd.factorize(adata.obs[key].astype(str))[0], np.log(np.ravel(adata.X.sum(axis=1)))
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
        sc.pp.highly_variable_genes(adata, n_top_genes=min(1000, adata.n_vars // 3), subset=True)
        rows.append([name])
        for scores in (pca(adata, 20, copy=True).obsm["X_pca"] for pca in (sc.tl.pca, wo.tl.pca)):
            cells, others = kneighbors_graph(scores, 15).nonzero()
            both = pd.DataFrame(np.column_stack([depth, scores[:, :10]]))
            r = (both - both.groupby(types).transform("mean")).corr().iloc[0, 1:]
            rows[-1] += [f"{(types[cells] == types[others]).mean():.2f}", f"{r.abs().max():.2f}"]
    table("Principal components", ["cells", "scanpy: purity", "depth", "wrapomics: purity", "depth"], rows)


def wells() -> None:
    """Wells of one mixture of RNA differ by technique alone, so every significant pair is false."""
    mixtures = read_cells("rnamix")
    X, depth = most_counted(mixtures, _GENES, 2)
    rows = []
    for mix, chosen in mixtures.obs.groupby("mix", observed=True).indices.items():
        counts, own = X[chosen].toarray(), depth[chosen]
        plain = wo.corr(np.log1p(1e4 * counts / own[:, None]), kind="none", transform="pearson", pvalues=True)
        ours = wo.corr(counts, kind="counts", depth=own, pvalues=True)
        rows.append([mix, len(chosen), *(_discoveries(each.pvalue) for each in (plain, ours))])
    table("Significant pairs within a mixture", ["mixture", "wells", "Pearson", "wrapomics"], rows)


def _overlap(found: wo.Modules, size: int) -> float:
    """Return Jaccard's index of the largest module and the first ``size`` genes."""
    is_member, is_planted = (found.labels == "M1").to_numpy(), np.arange(len(found.labels)) < size
    return float((is_member & is_planted).sum() / (is_member | is_planted).sum())


def modules() -> None:
    """The overlap with a planted module, and the modules among independent genes, in five draws."""

    def figures(X: np.ndarray, depth: np.ndarray, is_contaminated: bool, seed: int) -> tuple[float, int]:
        rng = np.random.default_rng(seed)
        draws = [recounted(X[:, rng.permutation(_GENES)], depth, size, rng) for size in (_MODULE, 0)]
        draws = [_contaminated(each, depth, rng) for each in draws] if is_contaminated else draws
        planted, null = (wo.modules(each, kind="counts", depth=depth) for each in draws)
        return _overlap(planted, _MODULE), null.labels.nunique()

    rows = []
    for name, adata in _sets().items():
        X, depth = most_counted(adata, _GENES, 2)
        for label, is_contaminated in (("clean", False), ("contaminated", True)):
            overlaps, false = np.array([figures(X.toarray(), depth, is_contaminated, seed) for seed in range(5)]).T
            rows.append([name, label, f"{overlaps.mean():.2f}", f"{overlaps.min():.2f}", f"{false.sum():.0f}"])
    table("Modules", ["cells", "", "overlap", "least overlap", "false modules"], rows)


def simulated() -> None:
    """Fifty genes that share a factor, where they drive the depth and where they are weakly counted."""
    rng = np.random.default_rng(0)
    cases = {
        "a panel of 200 genes": (2000, rng.uniform(0, 3, 200)),
        "the same, in 50,000 cells": (50_000, rng.uniform(0, 3, 200)),
        "a panel whose module has most counts": (2000, np.r_[rng.uniform(3, 5, 50), rng.uniform(0, 2, 150)]),
        "0.2 counts a cell, among 1,000 genes": (2000, np.r_[np.full(50, -2.0), rng.uniform(-1, 1, 950)]),
        "the same, in 500 cells": (500, np.r_[np.full(50, -2.0), rng.uniform(-1, 1, 950)]),
    }
    rows = []
    for name, (n, levels) in cases.items():
        logs = levels + rng.normal(0, 0.2, (n, len(levels))) + rng.normal(0, 0.3, (n, 1))
        logs[:, :50] += rng.normal(0, 0.8, (n, 1))
        found = wo.modules(rng.poisson(np.exp(logs)), kind="counts")
        rows.append([name, found.labels.nunique(), f"{_overlap(found, 50):.2f}"])
    table("Simulated modules", ["case", "modules", "overlap"], rows)


def speed() -> None:
    """Five copies of pbmc_facs, in its 2,000 most counted genes and in all."""
    blood = read_cells("pbmc_facs")
    X, depth = most_counted(blood, 2000)
    X, depth = sparse.vstack([X] * 5, "csr").sorted_indices(), np.tile(depth, 5)
    dense, everything = X.toarray().astype(np.float64), sparse.vstack([blood.X] * 5, "csr")
    jobs = {
        "`np.corrcoef` of the dense copy": lambda: np.corrcoef(dense, rowvar=False),
        "`corr`, with p-values": lambda: wo.corr(X, kind="counts", depth=depth, pvalues=True),
        "`modules`": lambda: wo.modules(X, kind="counts", depth=depth),
        f"`neighbors`, of all {blood.n_vars:,} genes": lambda: wo.neighbors(everything, kind="counts"),
    }
    times = interleaved(*jobs.values(), settle=0.2)
    rows = [[name, duration(time), f"{time / times[0]:.2f}"] for name, time in zip(jobs, times, strict=True)]
    table(f"{X.shape[0]:,} x {X.shape[1]:,}", ["", "time", "ratio"], rows)


def write_copies(path: Path, X: sparse.csr_array, n: int) -> None:
    """Write n cells that are drawn from X to a zarr store."""
    import dask.array

    rng = np.random.default_rng(0)
    draws = dask.array.from_array(rng.integers(X.shape[0], size=(n, 1)), (20_000, 1))
    rows = sparse.csr_matrix(X)
    lazy = draws.map_blocks(lambda chosen: rows[chosen[:, 0]], chunks=(draws.chunks[0], X.shape[1]), meta=rows[:0])
    wo.write(anndata.AnnData(lazy), path)


def atlas() -> None:
    """Up to a million cells x 2,000 genes from a store on disk, each in a new process. The memory is that process's."""
    X, _ = most_counted(read_cells("pbmc_facs"), 2000)
    calls = {
        "`corr`, with p-values": "wo.corr(adata.X, kind='counts', pvalues=True)",
        "the same, within 1,000 donors": "wo.corr(adata.X, kind='counts', pvalues=True, within=donors)",
        "`tl.modules`": "wo.tl.modules(adata, kind='counts')",
    }
    code = """
        import numpy as np, wrapomics as wo
        from benchmarks.harness import peak_memory, seconds
        adata = wo.read({path!r}, lazy=True, verbose=False)
        wo.modules(adata.X[:2000].compute(), kind="counts")
        donors, times = np.arange(adata.n_obs) % 1000, []
        print(peak_memory(lambda: times.append(seconds(lambda: {call})))[0], *times)
    """
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / f"{n}.zarr") for n in ATLAS_SIZES]
        for path, n in zip(paths, ATLAS_SIZES, strict=True):
            write_copies(Path(path), X, n)

        def row(name: str) -> list[str]:
            (_, small), (memory, large) = (in_new_process(code.format(path=path, call=calls[name])) for path in paths)
            return [name, duration(small), duration(large), f"{large / small:.1f}", f"{memory:,.0f} MB"]

        table("From disk", ["", *(f"{n:,} cells" for n in ATLAS_SIZES), "ratio", "peak memory"], map(row, calls))


def run(only: str) -> None:
    """All the parts."""
    run_parts([zeros, pairs, markers, components, wells, modules, simulated, speed, atlas], only)
