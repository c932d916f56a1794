"""`pp.prepare`."""

from __future__ import annotations

from typing import get_args

import numpy as np
from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.checks import one_of
from .._runtime.messages import warn
from .._runtime.parallel import running
from .._slots.preparing import preparation_slots, prepare_values
from .._slots.reading import check_anndata, stored_method
from .._slots.writing import check_free_key, write
from .._types import PreparedKind


@fill_docstring
def prepare(
    adata: AnnData,
    *,
    kind: PreparedKind = "auto",
    layer: str | None = None,
    reference: AnnData | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Filter, normalise and take logs, as the kind of values requires.

    Counts lose their weakly expressed genes, or if they look like single cells, only those in under three cells. Counts
    and intensities are divided by each sample's depth, and become log2. Logs and plain measures stay as they are, but
    zeros far below other logs become NaN. Rows that the file's format marks as no measurements, such as contaminants,
    are dropped.

    Parameters
    ----------
    {adata, kind, layer}
    reference
        A cohort that was prepared before. The samples, or a single one, get its genes in its order, and are brought to
        its depth and scale. Each sample's values do not depend on the others. A warning counts the genes that are
        missing, and the ``steps`` also count those that were dropped.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Drops variables, and writes ``.X`` and ``uns["prepare"]``, whose ``steps`` say what was done,
    whose ``values`` says what they were, and whose ``log_base`` is that of ``.X``.
    If the values changed, ``layers["original"]`` keeps them as they were, and ``obs["prepare_depth"]`` has the depths.

    See Also
    --------
    wrapomics.tl.outliers : It finds the original values by itself.

    Examples
    --------
    >>> from anndata import AnnData
    >>> adata = AnnData(np.random.default_rng(0).poisson([[100] * 200 + [1] * 50] * 6).astype(float))
    >>> wo.pp.prepare(adata)
    >>> adata.shape, adata.uns["prepare"]["steps"][-1]
    ((6, 200), 'Took log2(1 + x).')
    """
    one_of("kind", kind, get_args(PreparedKind))
    check_anndata(adata)
    check_free_key(adata, "prepare", "prepare")
    if adata.isbacked:
        raise ValueError("A backed AnnData cannot be prepared in place. Read it with wrapomics.read(path, lazy=True).")
    if "original" in adata.layers and layer != "original":
        cause = "has been prepared already" if stored_method(adata, "prepare") else "has a layer 'original' already"
        raise ValueError(f"The data {cause}. Pass layer='original' to start from that layer, or rename it.")
    with running(n_jobs, progress):
        result = prepare_values(adata, kind, layer, reference=reference)
    if result.are_cells:
        warn(
            "The rows look like single cells, so weakly counted genes were kept. Depth still makes the logs of "
            "unrelated genes correlate, so for co-expression and modules pass kind='counts', layer='original'."
        )
    target = adata.copy() if copy else adata
    if not np.array_equal(result.kept, np.arange(target.n_vars)):
        target._inplace_subset_var(result.kept)  # as scanpy's filters do; anndata has no public way
    write(target, False, **preparation_slots(result), X={"": result.values})
    return target if copy else None
