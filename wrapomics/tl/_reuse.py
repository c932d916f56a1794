"""A DDC fit for the functions that build on one."""

from __future__ import annotations

from typing import Any

from anndata import AnnData

from .._slots.ddc import StoredFit
from .._slots.reading import check_anndata, read_matrix, table_in_memory
from ._ddc import fastddc


def stored_fit(adata: AnnData, key: str, layer: str | None, options: dict[str, Any]) -> StoredFit | None:
    """The fit under ``key``, unless the caller asks for another layer or for options of their own."""
    check_anndata(adata)
    if options or (key == "ddc" and key not in adata.uns):
        return None
    fit = StoredFit.of(adata, key)
    return fit if layer is None or layer == fit.params.get("layer") else None


def new_fit(adata: AnnData, key: str, layer: str | None, options: dict[str, Any]) -> StoredFit:
    """Run FastDDC in an AnnData of its own, which shares the values, so that ``adata`` stays as it is."""
    values = read_matrix(adata, layer).values
    scratch = AnnData(shape=adata.shape, uns=dict(adata.uns))
    scratch.var = table_in_memory(adata.var).copy()
    if layer is None:
        scratch.X = values
    else:
        scratch.layers[layer] = values
    fastddc(scratch, layer=layer, key_added=key, **options)
    return StoredFit.of(scratch, key)
