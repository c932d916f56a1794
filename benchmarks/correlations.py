"""What `corr` gives without options: in small samples, with gaps, and in real tables of measures."""

from __future__ import annotations

import os
import random
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import wrapomics as wo

from .harness import run_parts, table

_RHO = 0.8
_PUBLISHED = {"kind": "none", "scale": "mcd", "pairwise": False}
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


def run(only: str) -> None:
    """Print the tables."""
    run_parts([small_samples, gaps, real_tables], only)
