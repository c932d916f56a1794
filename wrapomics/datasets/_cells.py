"""Real single cells for the tutorials, downloaded as the paper's examples are."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..io._formats.r_objects import RObject
from ._remote import r_object


def _names(values: Any) -> pd.Index:
    return pd.Index([str(value) for value in values], dtype=object)


def _labels(column: RObject) -> pd.Categorical:
    return pd.Categorical(_names(column.column()))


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
    source = r_object("pbmc_facs.RData").items()
    cells, genes = source["samples"].items(), source["genes"].items()
    obs = {"cell_type": _labels(cells["celltype"]), "lineage": _labels(cells["subpop"])}
    symbols = make_index_unique(_names(genes["symbol"].column()))
    var = pd.DataFrame({"ensembl": genes["ensembl"].column()}, symbols)
    counts = source["counts"].matrix().tocsr().astype(np.float32)
    return AnnData(counts, obs=pd.DataFrame(obs, _names(range(counts.shape[0]))), var=var)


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
    source = r_object("example_sce.rda")
    cells, counts = (source @ "colData").columns().items(), (source @ "assays" @ "data" @ "listData").items()["counts"]
    obs = {
        "donor": _labels(cells["indiv"]),
        "cell_type": _labels(cells["cell_type"]),
        "sex": pd.Categorical(_names(cells["sex"].numbers().astype(int))),
        "age": cells["age"].numbers(),
    }
    genes = pd.DataFrame(index=_names(counts.dimnames()[0]))
    values = counts.matrix().T.astype(np.float32)
    return AnnData(values, obs=pd.DataFrame(obs, _names(range(values.shape[0]))), var=genes)
