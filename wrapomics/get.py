"""Results stored in an AnnData, as tables."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData

from ._slots.cells import flagged_table
from ._slots.samples import StoredSampleChecks
from ._slots.selection import stored_flags

__all__ = ["flagged_cells", "sample_problems"]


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


def sample_problems(adata: AnnData, *, key: str = "qc") -> pd.DataFrame:
    """List what is wrong with whole samples, the clear findings first.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.sample_qc` has run on. Samples that were removed since are not listed.
    key
        The ``key_added`` of that run.

    Returns
    -------
    A frame with a row for each finding: ``sample``; ``problem``, one of ``outlier``, ``mislabelled``, ``duplicate``,
    ``mixture`` and ``sparse``; ``severity``, ``clear`` or ``borderline``; and ``evidence``, a sentence.

    Examples
    --------
    >>> adata = wo.datasets.simulate(12, 500, outliers=0)
    >>> adata.X[4, 20:] = np.nan
    >>> wo.tl.sample_qc(adata)
    >>> wo.get.sample_problems(adata).iloc[0].tolist()
    ['s4', 'sparse', 'clear', '96% of its values are missing, against 0% in a typical sample.']
    """
    return StoredSampleChecks.of(adata, key).problems()
