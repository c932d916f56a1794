"""Results stored in an AnnData, as tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from ._slots.cells import collect_flagged, flagged_qvalues
from ._slots.selection import stored_fit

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
    fit = stored_fit(adata, key, if_stale="raise")
    layers = {"predicted": "replacements", "residual": "residuals"}
    if fit.params["calibrated"]:
        layers["p"] = "pvalues"
    cells = collect_flagged(fit, layers)
    if fit.params["calibrated"]:
        cells["q"] = flagged_qvalues(fit, cells["p"])
    order = np.lexsort((cells["column"], cells["row"], -abs(cells["residual"])))
    cells = {name: values[order] for name, values in cells.items()}
    names = {"sample": adata.obs_names[cells.pop("row")], "variable": adata.var_names[cells.pop("column")]}
    return pd.DataFrame(names | cells)
