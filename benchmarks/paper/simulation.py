"""Bias and mean squared error for 100 samples: clean, and with 10% of outliers."""

from __future__ import annotations

import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from ..harness import table
from .comparators import OTHERS, TRANSFORMS, WRAP

_N, _D, _SHARE = 100, 10, 0.1
_SETTINGS = {
    "clean": (None, 0),
    "rowwise, k = 3": ("rows", 3),
    "rowwise, k = 5": ("rows", 5),
    "cellwise, k = 3": ("cells", 3),
    "cellwise, k = 5": ("cells", 5),
}


def _draw(setting: str, rho: float, replications: int) -> np.ndarray:
    """The clean data is the same in every setting. Only the first two variables get outliers."""
    rng, (kind, k) = np.random.default_rng(round(100 * rho)), _SETTINGS[setting]
    data = np.sqrt(1 - rho) * rng.standard_normal((replications, _N, _D))
    data += np.sqrt(rho) * rng.standard_normal((replications, _N, 1))
    outliers, count = rng.normal([k, -k], 0.01, (replications, _N, 2)), round(_SHARE * _N)
    if kind == "rows":
        data[:, :count, :2] = outliers[:, :count] * rng.choice([-1, 1], (replications, count, 1))
    elif kind == "cells":
        hit = rng.random(outliers.shape).argsort(axis=1) < count
        data[:, :, :2] = np.where(hit, outliers, data[:, :, :2])
    return data


def _errors(setting: str, rho: float, replications: int, mcd: int) -> list[tuple[str, float, str, float, float]]:
    data, rows = _draw(setting, rho, replications), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of tight clusters of outliers, which are the point here
        for name, estimate in (TRANSFORMS | OTHERS).items():
            errors = estimate(data[: mcd if name.startswith("MCD") else None]) - rho
            rows.append((setting, rho, name, errors.mean(), np.square(errors).mean()))
    return rows


def _plot(results: pd.DataFrame, names: list[str], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(12, 6.4), layout="constrained")
    for ax, (setting, measure) in zip(axes.flat, [("clean", "bias"), *product(_SETTINGS, ["MSE"])], strict=True):
        curves = results[results["setting"] == setting].pivot(index="rho", columns="method", values=measure)
        for at, name in enumerate(names):
            style = {"color": "black", "linewidth": 2.2, "zorder": 3} if name == WRAP else {"color": f"C{at - 1}"}
            ax.plot(curves[name], label=name, **style)
        ax.set(title=f"{measure}, {setting}", xlabel="ρ", yscale="log" if measure == "MSE" else "linear")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=85)


def run(folder: Path, replications: int, mcd: int, step: int) -> dict[str, bool]:
    """Takes every ``step``-th ρ from 0 to 0.95. Returns the paper's conclusions, and whether each holds."""
    cases = product(_SETTINGS, np.arange(0, 20, step) / 20)
    parts = Parallel(n_jobs=-1)(delayed(_errors)(*case, replications, mcd) for case in cases)
    results = pd.DataFrame([row for part in parts for row in part], columns=["setting", "rho", "method", "bias", "MSE"])
    _plot(results, list(TRANSFORMS), folder / "simulation-transforms.png")
    _plot(results, [WRAP, *OTHERS], folder / "simulation-others.png")
    means = results.groupby(["method", "setting"])[["bias", "MSE"]].mean().unstack()
    bias, mse = means["bias"]["clean"], means["MSE"][list(_SETTINGS)]
    rows = ([name, f"{bias[name]:.3f}", *(f"{value:.4f}" for value in mse.loc[name])] for name in TRANSFORMS | OTHERS)
    table("Simulation: means over ρ", ["method", "bias, clean", *(f"MSE, {name}" for name in _SETTINGS)], rows)
    ours = mse.loc[list(TRANSFORMS)].drop(columns="clean")
    return {
        "of the transforms, the quadrant has the largest bias": bias[list(TRANSFORMS)].idxmin() == "quadrant",
        "with outliers, wrapping is the best transform": ours.idxmin().str.startswith("wrap").all(),
        "with outliers, Pearson is the worst": (ours.idxmax() == "Pearson").all(),
        "the MCD beats wrapping at k = 3": mse.loc["MCD, d = 2", "rowwise, k = 3"] < mse.loc[WRAP, "rowwise, k = 3"],
    }
