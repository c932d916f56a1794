"""Keep a scan's results in no more precision than they have."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

_UNITLESS = ("_residuals", "_pvalues", "_qvalues", "_log2_fold_changes")
_LARGEST_RESIDUAL = 1e37  # within float32


def narrow_unitless(adata: AnnData) -> None:
    """Turn the layers of residuals, p-values and fold changes into float32, one at a time."""
    for name in [name for name in adata.layers if name is not None and name.endswith(_UNITLESS)]:
        if isinstance(values := adata.layers[name], np.ndarray):
            least = np.finfo(np.float32).tiny if name.endswith(("_pvalues", "_qvalues")) else -_LARGEST_RESIDUAL
            if values.dtype != np.float32 or (values < least).any() or (values > _LARGEST_RESIDUAL).any():
                adata.layers[name] = np.clip(values, least, _LARGEST_RESIDUAL, out=np.empty_like(values, np.float32))


def narrowed(adata: AnnData) -> AnnData:
    """Return the results with float32 for all that has no unit, and for counts. Other values keep their precision."""
    layers = {name: adata.layers[name] for name in adata.layers if name is not None}
    counts = layers.get("original") if adata.uns["prepare"]["params"]["kind"] == "counts" else None
    if isinstance(counts, np.ndarray) and np.array_equal(counts, counts.astype(np.float32), equal_nan=True):
        layers |= {
            name: layers[name].astype(np.float32) for name in ("original", "outliers_predicted") if name in layers
        }
    varp = {name: graph.astype(np.float32) for name, graph in adata.varp.items()}
    others = {slot: dict(getattr(adata, slot)) for slot in ("uns", "obsm", "varm", "obsp")}
    result = AnnData(adata.X, obs=adata.obs, var=adata.var, layers=layers, varp=varp, **others)
    narrow_unitless(result)
    return result
