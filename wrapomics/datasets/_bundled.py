"""The data that ships with the package."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData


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
