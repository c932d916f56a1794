"""The power of distance correlation, the stars, and the prostate data."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import wrapomics as wo

from ..harness import table

_LEVEL = 0.1


def _power(n: int, d: int, replications: int) -> np.ndarray:
    """Of the classical and the robust test, for Cauchy vectors that share only their first component."""
    rng, rejected = np.random.default_rng([n, d]), np.zeros(2)
    for seed in range(replications):
        x, y = rng.standard_cauchy((2, n, d))
        y[:, 0] = x[:, 0]
        tests = (wo.dcor_test(x, y, transform=name, n_permutations=99, rng=seed) for name in ("pearson", "sigmoid"))
        rejected += [test.pvalue <= _LEVEL for test in tests]
    return rejected / replications


def _power_study(folder: Path, replications: int) -> dict[str, bool]:
    import matplotlib.pyplot as plt

    by_n = {n: _power(n, 2, replications) for n in (20, 35, 50, 100, 150, 200)}
    by_d = {d: _power(100, d, replications) for d in (1, 2, 4, 8, 12, 17, 23, 30)}
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
    for ax, found, label in zip(axes, (by_n, by_d), ("n, with d = 2", "d, with n = 100"), strict=True):
        classical, robust = np.array(list(found.values())).T
        ax.plot(list(found), classical, "k--o", list(found), robust, "C0-o", markersize=4)
        ax.set(xlabel=label, ylim=(0, 1.03))
    axes[0].set_ylabel("power")
    axes[0].legend(["classical", "robust"], frameon=False)
    figure.savefig(folder / "power.png", dpi=90)
    cases = (
        ("20, 2", by_n[20], "about 0.6", "near 1"),
        ("200, 2", by_n[200], "near 1", "near 1"),
        ("100, 2", by_d[2], "0.9", "1"),
        ("100, 8", by_d[8], "about 0.3", "near 1"),
        ("100, 30", by_d[30], "", "still fair"),
    )
    rows = ([name, f"{ours[0]:.2f}", classical, f"{ours[1]:.2f}", robust] for name, ours, classical, robust in cases)
    table("Power of distance correlation", ["n, d", "classical", "paper", "robust", "paper"], rows)
    return {"the robust test keeps its power in 8 dimensions": by_d[8][1] > 0.95 > 0.6 > by_d[8][0]}


def run(folder: Path, replications: int) -> dict[str, bool]:
    """Returns the paper's conclusions, and whether each holds."""
    claims, stars = _power_study(folder, replications), wo.datasets.stars()
    pearson, wrapped = (wo.corr(stars, transform=name).iloc[0, 1] for name in ("pearson", "wrap"))
    rows = [["stars, Pearson's correlation", f"{pearson:.4f}", "−0.21"], ["stars, wrapped", f"{wrapped:.4f}", "0.57"]]
    claims["the stars correlate positively"] = round(wrapped, 2) == 0.57
    wo.pl.scatter(stars, *stars.columns, show=False).figure.savefig(folder / "stars.png", dpi=80)
    try:
        adata = wo.datasets.prostate()
    except OSError as error:
        rows.append(["prostate", f"skipped: {error}", ""])
    else:
        wo.tl.fastddc(adata)
        flagged = adata.obs.groupby("split", observed=True)["ddc_outlier"].sum()
        rows.append(["prostate, test samples flagged, of 34", flagged["test"], 33])
        rows.append(["prostate, training samples flagged, of 102", flagged["train"], 0])
        claims["the test set is flagged"] = flagged["test"] >= 33 and flagged["train"] == 0
        wo.pl.cellmap(adata, groupby="split", show=False).figure.savefig(folder / "prostate.png", dpi=90)
    table("Real data", ["", "ours", "paper"], rows)
    return claims
