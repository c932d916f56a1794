"""`pp.impute`."""

from __future__ import annotations

from typing import Any, Unpack

from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.messages import listed
from .._runtime.parallel import running
from .._slots.cells import imputed
from .._slots.detecting import DDCRequest, detect_in
from .._slots.reading import check_anndata, read_matrix, stored_method
from .._slots.selection import select_fit
from .._slots.writing import check_key, check_writable, record, write_matrix
from .._types import VariableMask
from ..core._fastddc.api import FastDDCFitKeywords
from ..core._fastddc.options import DDCOptions


class ImputeKeywords(FastDDCFitKeywords, total=False):
    """The options of `tl.fastddc` that `pp.impute` passes on."""

    mask_var: VariableMask | None
    reference: AnnData | None
    reference_key: str | None


def _impute_by_new_fit(
    adata: AnnData, key: str, layer: str | None, options: ImputeKeywords
) -> tuple[Any, dict[str, Any]]:
    """Run FastDDC without storing it. Returns the imputed values and the options of the fit."""
    if unknown := options.keys() - ImputeKeywords.__annotations__.keys():
        raise TypeError(f"impute() got an unexpected keyword argument {listed(unknown)}.")
    given = {name: options.get(name) for name in ("depth", "mask_var", "reference", "reference_key")}
    request = DDCRequest(layer=layer, key=key, options=DDCOptions.among(options), **given)  # type: ignore[arg-type]
    detection, source = detect_in(adata, request, ["imputed"])
    values = read_matrix(adata, source["layer"]).as_input_type(detection.cells["imputed"])
    return values, detection.model.params | source


@fill_docstring
def impute(
    adata: AnnData,
    *,
    layer: str | None = None,
    key: str = "ddc",
    key_added: str | None = "imputed",
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    **options: Unpack[ImputeKeywords],
) -> AnnData | None:
    """Replace flagged and missing cells by their predictions, into a new layer.

    It uses the fit stored under ``key``. If there is none, or it is of another layer, or you give
    ``options``, it runs FastDDC and keeps only the imputed values. Variables that DDC sets aside,
    such as codes, stay as they are, gaps included.

    Parameters
    ----------
    {adata}
    layer
        The layer to impute. The default is the matrix of the stored fit, or else ``.X``.
    key
        The ``key_added`` of the fit.
    key_added
        The layer to write. ``None`` replaces the matrix that was read.
    {n_jobs, progress, copy}
    **options
        Passed to :func:`wrapomics.tl.fastddc`.

    Returns
    -------
    ``None``, or the copy. Writes ``layers["imputed"]`` and ``uns["imputed"]``. If another result has that name in
    ``uns``, it stays, and ``_imputed`` is added to the name of this one.

    See Also
    --------
    wrapomics.tl.fastddc : Make and store the fit.

    References
    ----------
    {ddc_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate(missing=0.05)
    >>> wo.pp.impute(adata)
    >>> bool(np.isnan(adata.X).any()), bool(np.isnan(adata.layers["imputed"]).any())
    (True, False)
    """
    name = "imputed" if key_added is None else check_key(key_added)
    check_anndata(adata)
    if stored_method(adata, name) not in {None, "impute"}:
        name += "_imputed"
    with running(n_jobs, progress):
        fit, layer, _ = select_fit(adata, key, layer=layer, if_stale="use" if options else "raise", can_fit=True)
        check_writable(adata, copy, key_added or layer)
        if fit is None or options:
            values, params = _impute_by_new_fit(adata, key, layer, options)
        else:
            values = imputed(fit)
            params = fit.params
    return write_matrix(
        adata, copy, key_added or params.get("layer"), values, uns={name: record(params | {"method": "impute"})}
    )
