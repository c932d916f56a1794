"""Do flags and p-values keep their promises, and do they find what was planted?"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from scipy import stats
from sklearn.metrics import average_precision_score

import wrapomics as wo

from .harness import run_parts, table

CLEAN = {"independent": (0, 0), "independent, gaps": (0, 0.1), "modules": (0.85, 0), "modules, gaps": (0.85, 0.1)}


def _fit(X: np.ndarray, **options: Any) -> wo.DDCResult:
    return wo.fastddc(X, search="exact", progress=False, kind="none", **options)


def _clean(n: int, d: int, kind: str, seed: int) -> np.ndarray:
    loading, missing = CLEAN[kind]
    return wo.datasets.simulate(n, d, loading=loading, missing=missing, outliers=0, rng=seed).X


def _share(results: list[wo.DDCResult]) -> str:
    flagged = sum(np.count_nonzero(result.flags) for result in results)
    return f"{flagged / sum(np.isfinite(result.residuals).sum() for result in results):.2%}"


def _default_table(n: int, d: int, is_lognormal: bool, is_messy: bool, seed: int) -> np.ndarray:
    """Independent variables; or if messy, groups of 25 with a correlation of 0.7, unlike units and 10% of gaps."""
    rng = np.random.default_rng([1, n, d, seed])
    factors = rng.normal(size=(n, max(d // 25, 1)))
    X = np.sqrt(0.7 * is_messy) * factors[:, np.arange(d) % factors.shape[1]]
    X += np.sqrt(1 - 0.7 * is_messy) * rng.normal(size=(n, d))
    X = np.exp(X) if is_lognormal else X
    return np.where(rng.random(X.shape) < 0.1, np.nan, X * np.exp(3 * rng.normal(size=d))) if is_messy else X


def defaults() -> None:
    """The share of clean values that a call without options flags, from about 10,000 values or more for each figure."""

    def row(method: Callable[..., wo.DDCResult], n: int, d: int) -> list[object]:
        shares = []
        for kind in product((False, True), repeat=2):
            results = []
            for seed in range(max(10_000 // (n * d), 1)):
                with suppress(ValueError):  # gaps can leave a tiny table too few rows
                    results.append(method(_default_table(n, d, *kind, seed), progress=False))
            shares.append(_share(results))
        return [method.__name__, n, f"{d:,}", *shares]

    sizes = [
        (6, 5),
        (6, 20),
        (6, 500),
        (10, 10),
        (10, 500),
        (30, 2),
        (30, 200),
        (100, 10),
        (130, 1500),
        (500, 2),
        (500, 100),
    ]
    cases = [(wo.fastddc, *size) for size in sizes] + [
        (wo.ddc, *size) for size in [(6, 100), (15, 100), (30, 20), (500, 5)]
    ]
    header = ["method", "n", "d", "normal", "normal, messy", "lognormal", "lognormal, messy"]
    with warnings.catch_warnings(action="ignore"):
        table("Clean values flagged by default", header, (row(*case) for case in cases))


def planted_defaults() -> None:
    """The share of planted values that are found: 5% of a table of 10 variables, raised by 6 standard deviations."""

    def found(n: int, is_lognormal: bool, **options: Any) -> str:
        hits = []
        for seed in range(max(600 // n, 3)):
            rng = np.random.default_rng(seed)
            is_planted = rng.random((n, 10)) < 0.05
            X = rng.normal(size=(n, 10)) + 6 * is_planted
            hits += list(wo.fastddc(np.exp(X) if is_lognormal else X, **options).flags[is_planted] == 1)
        return f"{np.mean(hits):.0%}"

    rows = ([n, found(n, False), found(n, True), found(n, False, calibrated=False)] for n in (10, 20, 50, 500))
    with warnings.catch_warnings(action="ignore"):
        table("Planted values found by default", ["n", "normal", "lognormal", "normal, as published"], rows)


def shared_faults() -> None:
    """The share of values that are found if a fault raises a part of some modules, in 3% of the samples."""

    def found(n: int, shift: float, share: float, **options: Any) -> str:
        hits, rows, is_hit = [], max(n // 30, 2), np.arange(200) % 20 < 20 * share
        for rng in map(np.random.default_rng, range(200, 210)):
            X = rng.normal(size=(n, 20)).repeat(20, axis=1) + 0.6 * rng.normal(size=(n, 400))
            X[:rows, :200] += shift * X.std() * is_hit
            hits.append(wo.fastddc(X, progress=False, **options).flags[:rows, :200][:, is_hit] == 1)
        return f"{np.mean(hits):.0%}"

    cases = product((12, 30, 100, 1000), (3.5, 7), (0.25, 0.5, 0.75))
    rows = ([*case, found(*case), found(*case, calibrated=False)] for case in cases)
    with warnings.catch_warnings(action="ignore"):
        table(
            "Values of one fault found", ["n", "standard deviations", "share of a module", "default", "published"], rows
        )


def false_flags() -> None:
    """The share of clean cells that are flagged at the default quantile."""

    def row(n: int, d: int) -> list[object]:
        seeds = range(max(3, 100_000 // (n * d)))
        shares = [_share([_fit(_clean(n, d, kind, seed), calibrated=True) for seed in seeds]) for kind in CLEAN]
        return [
            n,
            f"{d:,}",
            _share([_fit(_clean(n, d, "independent", seed), calibrated=False) for seed in seeds]),
            *shares,
        ]

    rows = (row(n, d) for n, d in product((6, 8, 12, 20, 50, 200), (200, 2000, 10_000)))
    table("Clean cells flagged", ["n", "d", "published, independent", *CLEAN], rows)


def false_discoveries() -> None:
    """How many clean data sets have any flag at ``fdr=0.05``."""

    def row(n: int, d: int, sets: int) -> list[object]:
        found = [
            sum(_fit(_clean(n, d, kind, seed), calibrated=True, fdr=0.05).flags.any() for seed in range(sets))
            for kind in CLEAN
        ]
        return [n, f"{d:,}", sets, *found]

    sizes = [*product((12, 20, 50, 200), (200,), (100,)), *product((12, 20, 50, 200), (2000,), (50,)), (12, 10_000, 20)]
    table("Clean data sets with any flag at fdr=0.05", ["n", "d", "data sets", *CLEAN], (row(*size) for size in sizes))


def planted_tables(name: str, n: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield five tables of n samples with 2% of their cells moved, and which cells those are."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        if name == "bladder":
            X = wo.datasets.bladder().X[rng.choice(57, n, replace=False)]
            planted = rng.random(X.shape) < 0.02
            yield X + planted * rng.choice([-3, 3], X.shape) * stats.median_abs_deviation(X, scale="normal"), planted
        else:
            data = wo.datasets.simulate(n, 2000, rng=seed)
            units = 1 if name == "modules" else np.exp(3 * rng.standard_normal(2000))
            yield data.X * units, data.layers["planted"] != 0


def precision() -> None:
    """Average precision for cells moved by 3 deviations, and the share of them that calibrated flags find."""

    def measure(X: np.ndarray, planted: np.ndarray) -> list[float]:
        z, ours = (X - np.median(X, axis=0)) / stats.median_abs_deviation(X), _fit(X, calibrated=True)
        rankings = (z, _fit(X, calibrated=False).residuals, ours.residuals)
        found = [average_precision_score(planted.ravel(), np.nan_to_num(abs(each)).ravel()) for each in rankings]
        return [*found, (ours.flags[planted] != 0).mean()]

    cases = [*product(["modules"], (8, 12, 20, 30, 50)), *product(["modules, unlike units"], (12, 20, 30))]
    rows = (
        [name, n, *(f"{mean:.2f}" for mean in np.mean([measure(*data) for data in planted_tables(name, n)], axis=0))]
        for name, n in [*cases, ("bladder", 20)]
    )
    table("Average precision", ["data", "n", "robust z-score", "published", "calibrated", "share found"], rows)


def sample_pvalues() -> None:
    """The share of clean samples with p below 0.05."""

    def row(n: int) -> list[object]:
        sets = [[_fit(_clean(n, 500, kind, seed), calibrated=True) for seed in range(2000 // n)] for kind in CLEAN]
        return [n, *(f"{np.mean([result.row_pvalues < 0.05 for result in results]):.1%}" for results in sets)]

    table("Clean samples with p < 0.05", ["n", *CLEAN], map(row, (8, 20, 100)))


def batch_level() -> None:
    """How often the batch test rejects when there is no batch effect."""
    designs = {
        "2 batches of 30": (np.arange(60) // 30, None),
        "a batch of 6 in 60": (np.arange(60) < 6, None),
        "20 batches of 3": (np.arange(60) // 3, None),
        "3 batches, 2 very different strata, unevenly spread": (np.repeat([0, 1, 2] * 2, [22, 6, 2, 2, 8, 20]), 30),
    }

    def rejects(batch: np.ndarray, second_stratum: int | None, seed: int) -> bool:
        adata = wo.datasets.simulate(60, 200, rng=seed)
        adata.obs["batch"], adata.obs["stratum"] = batch, np.arange(60) >= (second_stratum or 60)
        adata.X[adata.obs["stratum"]] = 2 * adata.X[adata.obs["stratum"]] + np.linspace(-8, 8, 200)
        wo.tl.batch_effects(adata, "batch", "stratum", rng=seed, progress=False)
        return bool(adata.uns["batch_effects"]["pvalue"] < 0.05)

    rows = (
        [name, f"{np.mean([rejects(*design, seed) for seed in range(1000)]):.1%}"] for name, design in designs.items()
    )
    table("No batch effect, 1,000 data sets each", ["design", "p < 0.05"], rows)


def run(only: str) -> None:
    """All the parts."""
    parts = [defaults, planted_defaults, shared_faults, false_flags, false_discoveries, precision, sample_pvalues]
    run_parts([*parts, batch_level], only)
