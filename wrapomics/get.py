"""Results stored in an AnnData, as tables."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData

from ._slots.cells import flagged_table
from ._slots.selection import stored_flags

__all__ = ["flagged_cells"]


def flagged_cells(adata: AnnData, *, key: str = "ddc") -> pd.DataFrame:
    """List the flagged cells, from the largest residual down.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.outliers`, :func:`wrapomics.tl.fastddc` or :func:`wrapomics.tl.ddc` has run on.
    key
        The ``key_added`` of that run. If there is nothing under the default, ``"outliers"`` is tried.

    Returns
    -------
    A frame with the columns ``sample``, ``variable``, ``value``, ``predicted`` and ``residual``.
    After a calibrated fit it also has ``p``, and ``q``, which is Benjamini and Hochberg's over all cells. After
    ``tl.outliers`` it has ``p``, ``q`` within the sample, and ``log2_fold_change``.

    See Also
    --------
    wrapomics.pl.cellmap : Draw the same cells.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=200)
    >>> adata.X[3, 5] = 40
    >>> wo.tl.fastddc(adata)
    >>> wo.get.flagged_cells(adata).iloc[0, :3].tolist()[:2]
    ['s3', 'g5']
    """
    return flagged_table(stored_flags(adata, key, if_stale="raise"))[0]
