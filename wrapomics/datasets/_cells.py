"""Real single cells for the tutorials, downloaded as the paper's examples are."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from ._remote import fetch


def _r_object(name: str) -> Any:
    """Return the one object in an R data file. An object of an S4 class has its slots as attributes."""
    import rdata

    parsed = rdata.parser.parse_file(fetch(name), extension=".rda")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")
        return next(iter(rdata.conversion.convert(parsed).values()))


def _counts(matrix: Any) -> sparse.csc_matrix:
    """Return a dgCMatrix of R."""
    return sparse.csc_matrix((np.asarray(matrix.x, np.float32), matrix.i, matrix.p), shape=tuple(matrix.Dim))


def _names(values: Any) -> pd.Index:
    return pd.Index([str(value) for value in values], dtype=object)


def _labels(values: Any) -> pd.Categorical:
    return pd.Categorical(_names(values))


def blood_cells() -> AnnData:
    """Load the UMI counts of 3,774 blood cells of one donor, which were sorted into ten types.

    It is the example of the R package fastTopics, and downloads 3.7 MB as :func:`prostate` does.

    Returns
    -------
    The raw counts of 16,791 genes, as a sparse matrix. ``obs`` has ``cell_type``, and the coarser ``lineage``.

    References
    ----------
    Zheng, G. X. Y. et al. (2017). Nature Communications 8, 14049.

    Examples
    --------
    >>> adata = wo.datasets.blood_cells()  # doctest: +SKIP
    """
    source = _r_object("pbmc_facs.RData")
    cells, genes = source["samples"], source["genes"]
    obs = {"cell_type": _labels(cells["celltype"]), "lineage": _labels(cells["subpop"])}
    var = pd.DataFrame({"ensembl": _names(genes["ensembl"]).to_numpy()}, make_index_unique(_names(genes["symbol"])))
    return AnnData(_counts(source["counts"]).tocsr(), obs=pd.DataFrame(obs, _names(range(len(cells)))), var=var)


def blood_donors() -> AnnData:
    """Load the UMI counts of 7,811 blood cells of 40 donors, from the OneK1K cohort.

    It is the example of the R package scDesignPop, and downloads 2.0 MB as :func:`prostate` does.

    Returns
    -------
    The raw counts of 1,000 genes, as a sparse matrix. ``obs`` has ``donor``, ``cell_type``, ``age``, and ``sex`` as the
    source codes it.

    References
    ----------
    Yazar, S. et al. (2022). Science 376, eabf3041.

    Examples
    --------
    >>> adata = wo.datasets.blood_donors()  # doctest: +SKIP
    """
    source = _r_object("example_sce.rda")
    cells, counts = source.colData.listData, source.assays.data.listData["counts"]
    obs = {
        "donor": _labels(cells["indiv"]),
        "cell_type": _labels(cells["cell_type"]),
        "sex": _labels(cells["sex"]),
        "age": np.asarray(cells["age"], np.float64),
    }
    genes = pd.DataFrame(index=_names(counts.Dimnames[0]))
    return AnnData(_counts(counts).T, obs=pd.DataFrame(obs, _names(range(len(obs["age"])))), var=genes)
