"""`pp.impute`."""

from __future__ import annotations

from typing import Any

from anndata import AnnData

from .._docs import shared_options
from .._runtime.parallel import running
from .._slots.cells import imputed
from .._slots.writing import check_key, check_writable, record, write_matrix
from ..tl._reuse import new_fit, stored_fit


@shared_options
def impute(
    adata: AnnData,
    *,
    layer: str | None = None,
    key: str = "ddc",
    key_added: str | None = "imputed",
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    **options: Any,
) -> AnnData | None:
    """Replace flagged and missing cells by their predictions, into a new layer.

    It uses the fit stored under ``key``. If there is none, or it is of another layer, or you give
    ``options``, it runs FastDDC and keeps only the imputed values. Variables that DDC sets aside
    stay as they are, gaps included.

    Parameters
    ----------
    layer
        The layer to impute. The default is the matrix of the stored fit, or else ``.X``.
    key
        The ``key_added`` of the fit.
    key_added
        The layer to write. ``None`` replaces the matrix that was read.
    {options}
    **options
        Passed to :func:`wrapomics.tl.fastddc`.

    Returns
    -------
    ``None``, or the copy. Writes ``layers["imputed"]`` and ``uns["imputed"]``.

    Examples
    --------
    >>> adata = wo.datasets.simulate(missing=0.05)
    >>> wo.pp.impute(adata)
    >>> bool(np.isnan(adata.X).any()), bool(np.isnan(adata.layers["imputed"]).any())
    (True, False)
    """
    name = "imputed" if key_added is None else check_key(key_added)
    fit = stored_fit(adata, key, layer, options)
    target = key_added or (fit.params.get("layer") if fit else layer)
    check_writable(adata, copy, target)
    with running(n_jobs, progress):
        fit = fit or new_fit(adata, key, layer, options)
        values = imputed(fit)
    return write_matrix(adata, copy, target, values, uns={name: record(fit.params | {"method": "impute"})})
