"""Are the correlations of single cells' counts right, also with bad cells, and how long do they take?"""

from __future__ import annotations

import anndata
import numpy as np
from scipy import sparse
from scipy.stats import false_discovery_control
from sklearn.metrics import average_precision_score

import wrapomics as wo

from .harness import duration, interleaved, run_parts, table
from .planting import data_file

_GENES, _MODULE = 400, 40
_PAIRS = np.triu_indices(_GENES, 1)


def _cells(name: str) -> anndata.AnnData:
    return anndata.read_h5ad(data_file(f"cells/{name}.h5ad"))


def _most_counted(adata: anndata.AnnData, count: int, step: int = 1) -> tuple[sparse.csr_array, np.ndarray]:
    """Return so many of the most counted genes, and each cell's total over all."""
    X = sparse.csr_array(adata.X)
    return X[:, np.argsort(-X.sum(axis=0), kind="stable")[: count * step : step]], X.sum(axis=1).astype(float)


def _recounted(X: np.ndarray, depth: np.ndarray, module: int, rng: np.random.Generator) -> np.ndarray:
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


def pairs() -> None:
    """False pairs among independent genes, and the average precision for the pairs of a module. Means of five draws."""
    blood, kang = _cells("pbmc_facs"), _cells("kang_muscat")
    sets = {
        "pbmc_facs, B cells": blood[blood.obs["celltype"].str.contains("B")],
        "pbmc_facs": blood,
        "kang_muscat, controls": kang[kang.obs["group_id"] == "ctrl"],
        "onek1k_cells": _cells("onek1k_cells"),
    }

    def figures(X: np.ndarray, depth: np.ndarray, is_contaminated: bool, seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        null, planted = (_recounted(X[:, rng.permutation(_GENES)], depth, size, rng) for size in (0, _MODULE))
        if is_contaminated:
            null, planted = (_contaminated(each, depth, rng) for each in (null, planted))
        logs = np.log1p(1e4 * null / depth[:, None])
        ours = np.nan_to_num(wo.corr(null, kind="counts", depth=depth, pvalues=True).pvalue[_PAIRS], nan=1)
        plain = np.nan_to_num(wo.corr(logs, transform="pearson", pvalues=True).pvalue[_PAIRS], nan=1)
        r = np.nan_to_num(wo.corr(planted, kind="counts", depth=depth)[_PAIRS])
        false_pairs = [(false_discovery_control(p) < 0.05).sum() for p in (plain, ours)]
        return [*false_pairs, (ours < 0.01).mean(), average_precision_score(_PAIRS[1] < _MODULE, r)]

    rows = []
    for name, adata in sets.items():
        X, depth = _most_counted(adata, _GENES, 2)
        for label, is_contaminated in (("clean", False), ("contaminated", True)):
            means = np.mean([figures(X.toarray(), depth, is_contaminated, seed) for seed in range(5)], axis=0)
            rows.append([f"{name}, {len(depth):,}", label, *map(format, means, (",.0f", ".1f", ".2%", ".2f"))])
    table("Pairs", ["cells", "", "false pairs, Pearson", "false pairs", "p < 0.01", "precision"], rows)


def markers() -> None:
    """The correlations of known markers in pbmc_facs."""
    blood = _cells("pbmc_facs")
    known = [("GNLY", "NKG7"), ("S100A8", "S100A9"), ("CD74", "HLA-DRA"), ("CD79A", "MS4A1")]
    r = wo.corr(blood[:, list(np.ravel(known))].X, kind="counts", depth=np.ravel(blood.X.sum(axis=1)))
    table("Markers", map(" and ".join, known), [[f"{value:.2f}" for value in r.diagonal(1)[::2]]])


def speed() -> None:
    """Five copies of pbmc_facs, in its 2,000 most counted genes."""
    X, depth = _most_counted(_cells("pbmc_facs"), 2000)
    X, depth = sparse.vstack([X] * 5, "csr"), np.tile(depth, 5)
    dense = X.toarray().astype(np.float64)
    ours, baseline = interleaved(
        lambda: wo.corr(X, kind="counts", depth=depth, pvalues=True), lambda: np.corrcoef(dense, rowvar=False)
    )
    row = [duration(ours), duration(baseline), f"{ours / baseline:.2f}"]
    table(f"{X.shape[0]:,} x {X.shape[1]:,}, with p-values", ["time", "`np.corrcoef`", "ratio"], [row])


def run(only: str) -> None:
    """All the parts."""
    run_parts([pairs, markers, speed], only)
