"""What `corr` gives without options: in small samples, with gaps and in real tables; and given covariates."""

from __future__ import annotations

import os
import random
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import wrapomics as wo

from . import planting
from .harness import run_parts, table

_RHO = 0.8
_PUBLISHED = {"kind": "none", "scale": "mcd", "pairwise": False}
_COHORTS = ("liver", "pickrell", "yeast", "tb", "mtbls79", "man_qc", "liver_meth", "digester", "oral")
_DRAWS = 10
_TUNED_ON = 800  # of the shuffled files, the first so many chose the constants


def _pairs(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    x, noise = np.random.default_rng([n, 7]).normal(size=(2, n, d))
    return x, _RHO * x + np.sqrt(1 - _RHO**2) * noise


def small_samples() -> None:
    """Mean correlations, clean and with one outlier, and the level of the test."""

    def rows() -> Iterator[list[object]]:
        for n in (6, 9, 14, 29):
            x, y = _pairs(n, 4000)
            means = []
            for options in ({}, _PUBLISHED, {"transform": "spearman"}):
                spoiled = [
                    (np.vstack([x[1:], 0 * x[:1] + far]), np.vstack([y[1:], 0 * y[:1] - far])) for far in (5, 10)
                ]
                means.append(
                    " / ".join(f"{np.diag(wo.corr(*each, **options)).mean():.2f}" for each in [(x, y), *spoiled])
                )
            pvalues = wo.corr(x, pvalues=True).pvalue[np.triu_indices(4000, 1)]
            yield [n, *means, f"{(pvalues < 0.01).mean():.2%}"]

    header = ["rows", "default", "published", "Spearman", "null p < 0.01"]
    table(f"Mean r for ρ = {_RHO}: clean / one row at (5, −5) / at (10, −10)", header, rows())


def gaps() -> None:
    """One variable is known for the last quarter of the rows, in which both may be shifted or more spread out."""

    def rows() -> Iterator[list[object]]:
        for name, shift, spread in (("like the others", 0, 1), ("shifted by 5", 5, 1), ("4 times as spread", 0, 4)):
            x, y = _pairs(1000, 200)
            x[750:], y[750:], y[:750] = shift + spread * x[750:], shift + spread * y[750:], np.nan
            yield [name, *(f"{np.diag(wo.corr(x, y, **options)).mean():.2f}" for options in ({}, _PUBLISHED))]

    table(
        f"Mean r for ρ = {_RHO}, with three quarters missing", ["the shared rows are", "default", "published"], rows()
    )


def real_tables() -> None:
    """How often a strong correlation falls far short of Spearman's, in the folder `csv` of Rdatasets."""
    if "RDATASETS" not in os.environ:
        raise OSError("set RDATASETS to a clone of vincentarelbundock/Rdatasets")
    files = sorted(path for path in Path(os.environ["RDATASETS"]).glob("csv/*/*.csv") if path.stat().st_size < 2e5)
    random.Random(0).shuffle(files)
    shortfalls = []
    for path in files[_TUNED_ON : _TUNED_ON + 600]:
        frame = pd.read_csv(path, index_col=0, encoding_errors="replace").select_dtypes("number")
        if len(frame) >= 30 and 2 <= frame.shape[1] <= 40:
            ranks = frame.corr("spearman", min_periods=4).to_numpy()
            is_strong = np.triu(abs(ranks) > 0.5, 1)
            found = np.array([frame.wrap.corr(**options) for options in ({}, _PUBLISHED)])
            shortfalls.append(((ranks - found) * np.sign(ranks))[:, is_strong])
    shares = (np.hstack(shortfalls) > 0.25).mean(axis=1)
    row = [len(shortfalls), np.hstack(shortfalls).shape[1], *(f"{share:.1%}" for share in shares)]
    table("Pairs beyond ±0.5 that fall 0.25 short of Spearman's", ["tables", "pairs", "default", "published"], [row])


def _real_table(name: str) -> np.ndarray:
    """Return 500 variables of a cohort, in columns, as logs if they are counts or intensities."""
    values = planting.cohort(name).to_numpy()
    if name in {"pickrell", "yeast", "tb"}:
        values = planting.log_counts(planting.expressed_counts(name, None))
    elif name in {"mtbls79", "man_qc"}:
        values = np.log2(np.where(values > 0, values, np.nan))
    elif name in {"oral", "digester"}:  # mostly zeros
        values = np.log2(1 + values[(values > 0).sum(axis=1) >= 10])
    return values[np.random.default_rng(0).permutation(len(values))[:500]].T


def _null_study(values: np.ndarray, design: pd.DataFrame, spreads: np.ndarray | float, seed: int) -> np.ndarray:
    """Shuffle each variable, add effects of one standard deviation for each covariate, and move 1% of values by 8."""
    rng = np.random.default_rng(seed)
    columns = pd.get_dummies(design, dtype=float).to_numpy()
    effects = columns @ rng.normal(size=(columns.shape[1], values.shape[1]))
    shuffled = (rng.permuted(values, axis=0) - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    return (shuffled + planting.scattered(values.shape, 0.01, 8, seed + _DRAWS)) * spreads + effects


def _errors(values: np.ndarray, design: pd.DataFrame, spreads: np.ndarray | float = 1.0, **options: object) -> str:
    """Return the mean number of false pairs at a rate of 5%, and the share of p-values under 0.01."""
    found = []
    for seed in range(_DRAWS):
        with warnings.catch_warnings(action="ignore", category=wo.WrapomicsWarning):
            tests = wo.corr(
                _null_study(values, design, spreads, seed), pvalues=True, **{"covariates": design} | options
            )
        p = tests.pvalue[np.triu_indices(values.shape[1], 1)]
        p = p[~np.isnan(p)]
        found.append([(false_discovery_control(p) <= 0.05).sum(), (p < 0.01).mean()])
    return "{:,.1f} / {:.2%}".format(*np.mean(found, axis=0))


def given_batches() -> None:
    """False pairs in shuffled real tables that were given three batches and 1% of outliers."""

    def rows() -> Iterator[list[object]]:
        for name in _COHORTS:
            values = _real_table(name)
            batches = pd.DataFrame({"batch": np.resize(list("abc"), len(values))})
            ways = ({"covariates": None}, {"transform": "pearson"}, {})
            size = f"{len(values)} × {values.shape[1]}, {np.isnan(values).mean():.0%} gaps"
            yield [name, size, *(_errors(values, batches, **options) for options in ways)]

    header = ["table", "size", "without covariates", "Pearson's, given the batches", "given the batches"]
    table("False pairs at an FDR of 5% / p-values under 0.01", header, rows())


def given_designs() -> None:
    """The same for harder designs."""

    def rows() -> Iterator[list[object]]:
        for name in _COHORTS:
            values, rng = _real_table(name), np.random.default_rng(0)
            at = np.arange(len(values))
            batches = pd.DataFrame({"batch": (at % 3).astype(str), "age": rng.normal(size=len(at))})
            visits = [pd.DataFrame({"subject": (at // count).astype(str)}) for count in (2, 3)]
            with_gaps = np.where(rng.random(values.shape) < 0.2, np.nan, values)
            yield [
                name,
                _errors(values, batches, 2.0 ** (at[:, None] % 3)),
                *(_errors(values, each) for each in visits),
                _errors(with_gaps, visits[1]),
            ]

    header = ["table", "age, and spreads of 1, 2 and 4", "2 visits", "3 visits", "3 visits, a fifth missing"]
    table("False pairs at an FDR of 5% / p-values under 0.01", header, rows())


def run(only: str) -> None:
    """Print the tables."""
    run_parts([small_samples, gaps, real_tables, given_batches, given_designs], only)
