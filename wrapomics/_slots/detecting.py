"""Run DDC on a matrix of an AnnData, by a new fit or by the model that a reference holds."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from anndata import AnnData

from .._types import VariableMask
from ..core._fastddc.assessing import Detection, apply_model
from ..core._fastddc.detecting import detect
from ..core._fastddc.options import DDCOptions
from ..core._new_data.aligning import align_by_name
from .reading import check_anndata, read_matrix
from .reference import key_in_reference, new_values
from .selection import stored_fit
from .wrapped import check_not_wrapped
from .writing import source_params


@dataclass(frozen=True, kw_only=True)
class DDCRequest:
    """Which values of an AnnData to analyse, and how."""

    options: DDCOptions
    layer: str | None = None
    mask_var: VariableMask | None = None
    key: str = "ddc"  # of the result, and by default of the reference's fit
    reference: AnnData | None = None
    reference_key: str | None = None


def detect_in(adata: AnnData, request: DDCRequest, wanted: Collection[str]) -> tuple[Detection, dict[str, Any]]:
    """Flag the cells of ``adata``, which is left as it is.

    Returns the detection with its ``wanted`` matrices, and the options that say which values were read.
    """
    check_anndata(adata)
    fit, layer, shift, notes = None, request.layer, 0.0, list[str]()
    if request.reference is not None:
        keys = request.reference_key, request.key, "ddc"
        changed = request.options.changed_from_defaults()
        changed = [name for name in changed if name != "calibrated" or request.options.calibrated]
        key = key_in_reference(request.reference, keys, changed, request.mask_var)
        fit = stored_fit(request.reference, key, if_stale="use")
        layer, shift, notes = new_values(adata, fit, layer)
    matrix = read_matrix(adata, layer, request.mask_var)
    check_not_wrapped(adata, matrix, layer)
    source = source_params(layer, request.mask_var)
    if fit is None:
        return detect(matrix, request.options, wanted), source
    model, unmatched = align_by_name(fit.model(), fit.adata.var_names, adata.var_names, fit.lost)
    model = replace(model.shifted(shift), params=model.params | {"reference": True})
    return apply_model(matrix, model, wanted, notes + unmatched), source
