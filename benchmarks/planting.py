"""Real cohorts, and known answers planted in them. Tables have variables in rows, as their files do.

The recipes, down to the order of their random draws, are those under which the peers in docs/accuracy.md were measured.
"""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

_LARGEST_COUNT = 2**30


def data_file(name: str) -> Path:
    """Return the path of a file in the folder that ``WRAPOMICS_DATA`` names."""
    path = Path(os.environ.get("WRAPOMICS_DATA", "")) / name
    if not path.is_file():
        raise FileNotFoundError(f"set WRAPOMICS_DATA to a folder that holds {name}")
    return path


def cohort(name: str) -> pd.DataFrame:
    """Read a cohort's table."""
    return pd.read_csv(data_file(f"cohorts/{name}.tsv.gz"), sep="\t", index_col=0).rename(index=str)


def sheet(name: str) -> pd.DataFrame:
    """Read a cohort's sample sheet."""
    return pd.read_csv(data_file(f"cohorts/{name}_samples.tsv"), sep="\t", index_col=0)


def log_counts(counts: np.ndarray) -> np.ndarray:
    """Return log2(1 + count / depth), with DESeq's depths."""
    logs = np.log(counts[counts.min(axis=1) > 0])
    depths = np.exp(np.median(logs - logs.mean(axis=1, keepdims=True), axis=0))
    return np.log2(1 + counts / depths)


def expressed_counts(name: str, n: int | None, seed: int = 0) -> np.ndarray:
    """Draw n samples, or with None all, and 3,000 genes that have a mean count of 10 and are seen in half of them."""
    rng = np.random.default_rng(seed)
    counts = cohort(name).to_numpy()
    if n is not None:
        counts = counts[:, np.sort(rng.choice(counts.shape[1], n, replace=False))]
    counts = counts[(counts.mean(axis=1) >= 10) & (2 * np.count_nonzero(counts, axis=1) >= counts.shape[1])]
    return counts[np.sort(rng.permutation(len(counts))[:3000])]


def moved_counts(counts: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each count by so many of its gene's standard deviations in log2."""
    deviations = log_counts(counts).std(axis=1, ddof=1, keepdims=True)
    return np.rint(np.clip((counts + 1) * np.exp2(shifts * deviations) - 1, 0, _LARGEST_COUNT)).astype(int)


def scattered(shape: tuple[int, ...], share: float = 0.002, size: float = 3, seed: int = 0) -> np.ndarray:
    """Return shifts of ±``size`` in a random share of the cells, and 0 elsewhere."""
    rng = np.random.default_rng(seed)
    is_moved = rng.random(shape) < share
    return size * is_moved * rng.choice([-1, 1], shape)


def recurrent(shape: tuple[int, ...]) -> np.ndarray:
    """Return shifts of 3 for 60 genes, each in three samples and in one direction."""
    rng = np.random.default_rng(0)
    shifts = np.zeros(shape)
    for gene in rng.choice(shape[0], 60, replace=False):
        shifts[gene, rng.choice(shape[1], 3, replace=False)] = rng.choice([-3, 3])
    return shifts


def pathways(counts: np.ndarray) -> np.ndarray:
    """Return shifts of 3 in three samples, each for a random gene and the 29 most correlated with it."""
    rng = np.random.default_rng(0)
    correlations = np.corrcoef(log_counts(counts))
    shifts = np.zeros(counts.shape)
    for sample in rng.choice(counts.shape[1], 3, replace=False):
        shifts[np.argsort(-correlations[rng.integers(len(counts))])[:30], sample] = rng.choice([-3, 3])
    return shifts


def random_gaps(values: np.ndarray) -> np.ndarray:
    """Choose a tenth of the observed cells."""
    return (np.random.default_rng(0).random(values.shape) < 0.1) & ~np.isnan(values)


def negative_binomial(n: int, d: int, seed: int, factors: int = 0) -> np.ndarray:
    """Simulate clean counts with samples in rows. Depths and dispersions differ, and ``factors`` touch all genes."""
    rng = np.random.default_rng(seed)
    means = np.exp(rng.normal(5, 1.5, d))
    dispersions = (0.05 + 2 / means) * np.exp(rng.normal(0, 0.5, d))
    shared = 0.15 * rng.standard_normal((n, factors)) @ rng.standard_normal((factors, d))
    expected = means * np.exp(shared + rng.normal(0, 0.3, (n, 1)))
    return rng.negative_binomial(1 / dispersions, 1 / (1 + dispersions * expected))


def study_of_counts(n: int, d: int) -> AnnData:
    """Simulate clean counts, with two groups and two runs in the sheet that mean nothing."""
    sheet = {"run": np.where(np.arange(n) < n // 2, "a", "b"), "group": np.resize(["x", "y"], n)}
    obs, var = pd.DataFrame(sheet, [f"s{i}" for i in range(n)]), pd.DataFrame(index=[f"g{j}" for j in range(d)])
    return AnnData(negative_binomial(n, d, 0, factors=5).astype(float), obs=obs, var=var)


def methylation(n: int, d: int, seed: int = 0) -> AnnData:
    """Simulate the M-values of a methylation array in float32, with four runs and two groups in the sheet.

    Two fifths of the probes belong to one of 400 modules, in which r is about 0.5. The others share only five weak
    factors and the runs, so most probes have no true neighbour. A twentieth differ by 1 between the groups.
    ``1 / (1 + 2**-X)`` gives betas.
    """
    rng = np.random.default_rng(seed)
    run, group = np.arange(n) % 4, np.arange(n) // 4 % 2
    X = 0.35 * rng.standard_normal((n, d), np.float32)
    members = np.flatnonzero(rng.random(d) < 0.4)
    X[:, members] += 0.4 * rng.standard_normal((n, 400), np.float32)[:, rng.integers(400, size=len(members))]
    causes = np.hstack([0.08 * rng.standard_normal((n, 5)), 0.15 * np.eye(4)[run]]).astype(np.float32)
    X += causes @ rng.standard_normal((causes.shape[1], d), np.float32)
    X[group == 1, : d // 20] += 1
    X += rng.choice(np.float32([-3.5, -3.5, 0, 3.5, 3.5]), d)  # most probes are nearly off or nearly on
    obs = pd.DataFrame({"run": [f"r{each}" for each in run], "group": np.array(["x", "y"])[group]})
    return AnnData(X, obs=obs.rename(index="s{}".format), var=pd.DataFrame(index=[f"cg{j:08}" for j in range(d)]))
