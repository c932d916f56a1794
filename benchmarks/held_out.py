"""The headline figures again, on cohorts that chose no constant."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy.stats import zscore
from sklearn.metrics import adjusted_rand_score, average_precision_score

import wrapomics as wo

from . import planting
from .harness import run_parts, table


def _logs(name: str) -> np.ndarray:
    adata = AnnData(planting.cohort(name).T.astype(float))
    wo.pp.prepare(adata)
    return adata.X


def _spoiled(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move 2% of the values by 8 standard deviations. Also returns which stayed."""
    shifts = planting.scattered(logs.shape, share=0.02, size=8)
    return logs + shifts * np.nanstd(logs, axis=0, ddof=1), shifts == 0


def outliers() -> None:
    """The mean average precision of five plantings."""

    def precisions(name: str, seed: int) -> list[float]:
        counts = planting.expressed_counts(name, None, seed)
        shifts = planting.scattered(counts.shape, seed=seed)
        moved = planting.moved_counts(counts, shifts)
        logs = planting.log_counts(moved).T
        scores = zscore(logs), wo.fastddc(logs, calibrated=True).residuals, wo.outliers(moved.T).residuals
        return [average_precision_score(shifts.T.ravel() != 0, np.nan_to_num(abs(each)).ravel()) for each in scores]

    rows = (
        [name, *(f"{mean:.2f}" for mean in np.mean([precisions(name, seed) for seed in range(5)], axis=0))]
        for name in ("fibroblasts", "mammary", "encode")
    )
    table("Planted counts", ["cohort", "z-scores", "calibrated FastDDC", "`outliers`"], rows)


def correction() -> None:
    """The median standard deviation of man_qc's pooled QC samples, over that of the others."""
    logs, sheet = _logs("man_qc"), planting.sheet("man_qc")
    is_qc = (sheet["type"] == "QC").to_numpy()

    def combat(X: np.ndarray) -> np.ndarray:
        obs = pd.DataFrame({"batch": sheet["batch"], "qc": is_qc.astype(float)})
        filled = AnnData(np.where(np.isnan(X), np.nanmean(X, axis=0), X), obs=obs)
        return np.where(np.isnan(X), np.nan, sc.pp.combat(filled, covariates=["qc"], inplace=False))

    def ours(X: np.ndarray, order: str | None = None) -> np.ndarray:
        return wo.pp.correct_batches(AnnData(X, obs=sheet), "batch", "type", order, copy=True).layers["corrected"]

    def noise(values: np.ndarray) -> str:
        return f"{np.median(np.nanstd(values[is_qc], axis=0) / np.nanstd(values[~is_qc], axis=0)):.2f}"

    spoiled, stayed = _spoiled(logs)
    methods = {"none": np.copy, "scanpy's ComBat": combat, "`correct_batches`": ours}
    methods["with `order`"] = lambda X: ours(X, "order")
    rows = ([name, noise(each(logs)), noise(np.where(stayed, each(spoiled), np.nan))] for name, each in methods.items())
    table("Correction of man_qc", ["method", "noise", "noise, spoiled"], rows)


def modules() -> None:
    """The adjusted Rand index of the modules before and after spoiling."""

    def agreement(logs: np.ndarray) -> str:
        labels = (wo.modules(each).labels.cat.codes for each in (logs, _spoiled(logs)[0]))
        return f"{adjusted_rand_score(*labels):.2f}"

    names = ("encode", "ratmix", "man_qc")
    table("Agreement of modules", names, [[agreement(_logs(name)) for name in names]])


def run(only: str) -> None:
    """All the parts."""
    run_parts([outliers, correction, modules], only)
