"""Results stored in an AnnData, as tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from ._slots.cells import collect_flagged, flagged_qvalues
from ._slots.ddc import StoredFit

__all__ = ["flagged_cells"]


def flagged_cells(adata: AnnData, *, key: str = "ddc") -> pd.DataFrame:
    """List the flagged cells, from the largest residual down.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.fastddc` or :func:`wrapomics.tl.ddc` has run on.
    key
        The ``key_added`` of that run.

    Returns
    -------
    A frame with the columns ``sample``, ``variable``, ``value``, ``predicted`` and ``residual``.
    After a calibrated fit it also has ``p``, and ``q``, which is Benjamini and Hochberg's over all cells.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=200)
    >>> adata.X[3, 5] = 40
    >>> wo.tl.fastddc(adata)
    >>> wo.get.flagged_cells(adata).iloc[0, :3].tolist()[:2]
    ['s3', 'g5']
    """
    fit = StoredFit.of(adata, key)
    layers = ["residuals", "pvalues"] if fit.params["calibrated"] else ["residuals"]
    rows, columns, _, values, predicted, residuals, *pvalues = collect_flagged(fit, *layers)
    table = {"value": values, "predicted": predicted, "residual": residuals}
    if pvalues:
        table |= {"p": pvalues[0], "q": flagged_qvalues(fit, pvalues[0])}
    order = np.lexsort((columns, rows, -abs(residuals)))
    names = {"sample": adata.obs_names[rows[order]], "variable": adata.var_names[columns[order]]}
    return pd.DataFrame(names | {name: column[order] for name, column in table.items()})
