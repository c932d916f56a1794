"""Data that needs no download: the sets that ship with the package, and a simulator."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.checks import as_seed, between, whole_number
from .._types import Seed


def bundled(name: str) -> Path:
    """Return the path of a file of the top-level ``datasets`` folder, which a wheel carries inside the package."""
    packaged = Path(__file__).with_name("_files")
    return (packaged if packaged.is_dir() else Path(__file__).parents[2] / "datasets") / name


def bladder() -> AnnData:
    """Load the log expression of 22,283 probes in 57 bladder samples, processed in 5 batches.

    The data comes by way of Bioconductor's bladderbatch (© Jeffrey T. Leek, Artistic-2.0).

    Returns
    -------
    The data, with ``batch``, ``cancer`` and ``outcome`` in ``obs``.

    References
    ----------
    Dyrskjøt, L. et al. (2004). Cancer Research 64, 4040.

    Examples
    --------
    >>> wo.datasets.bladder().shape
    (57, 22283)
    """
    table = pd.read_csv(bundled("bladder.tsv.gz"), sep="\t", index_col=0)
    obs = pd.read_csv(bundled("bladder_samples.tsv"), sep="\t", index_col=0, dtype=str).loc[table.columns]
    obs = pd.DataFrame(
        {name: pd.Categorical(values.tolist()) for name, values in obs.items()}, index=obs.index.tolist()
    )
    return AnnData(np.ascontiguousarray(table.to_numpy().T), obs=obs, var=pd.DataFrame(index=table.index.tolist()))


def stars() -> pd.DataFrame:
    """Load the log temperature and log light intensity of 47 stars of CYG OB1, four of them red giants.

    Returns
    -------
    A frame with the columns ``log.Te`` and ``log.light``.

    References
    ----------
    Rousseeuw, P. J. and Leroy, A. M. (1987). Robust Regression and Outlier Detection. Wiley.

    Examples
    --------
    >>> wo.datasets.stars().shape
    (47, 2)
    """
    return pd.read_csv(bundled("stars.csv"))


def simulate(
    n_obs: int = 100,
    n_vars: int = 1000,
    *,
    n_modules: int | None = None,
    loading: float = 0.85,
    outliers: float = 0.02,
    shift: float = 3.0,
    missing: float = 0.0,
    rng: Seed = 0,
) -> AnnData:
    """Simulate standard normal genes in correlated modules, with some values moved up or down.

    Parameters
    ----------
    n_obs, n_vars
        The numbers of samples and genes.
    n_modules
        Gene j follows the hidden factor j modulo this. The default is one for every 50 genes.
    loading
        A gene's correlation with its factor. With 0, genes are independent.
    outliers
        The share of values that are moved.
    shift
        How far they move, in standard deviations of the gene.
    missing
        The share of values that become NaN.
    rng
        The seed, or a NumPy generator.

    Returns
    -------
    The data, with ``layers["planted"]`` (1 where a value was moved up, -1 where down),
    ``layers["clean"]`` (the values before any damage) and ``var["module"]``.

    Examples
    --------
    >>> wo.datasets.simulate(20, 500).shape
    (20, 500)
    """
    shape = (whole_number("n_obs", n_obs, 1), whole_number("n_vars", n_vars, 1))
    modules = -(-n_vars // 50) if n_modules is None else whole_number("n_modules", n_modules, 1)
    for name, share in (("loading", loading), ("outliers", outliers), ("missing", missing)):
        between(name, share, 0, 1, ends=True)
    generator = np.random.default_rng(as_seed(rng))
    module = np.arange(n_vars) % modules
    clean = math.sqrt(1 - loading**2) * generator.standard_normal(shape)
    clean += loading * generator.standard_normal((n_obs, modules))[:, module]
    gaps = generator.random(shape) < missing
    planted = generator.choice(np.array([-1, 1], np.int8), shape) * ((generator.random(shape) < outliers) & ~gaps)
    return AnnData(
        np.where(gaps, np.nan, clean + between("shift", shift, 0, math.inf) * planted),
        obs=pd.DataFrame(index=[f"s{i}" for i in range(n_obs)]),
        var=pd.DataFrame({"module": module}, index=[f"g{j}" for j in range(n_vars)]),
        layers={"planted": planted, "clean": clean},
    )
