"""Run DDC on a matrix of an AnnData, by a new fit or by the model that a reference holds."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from anndata import AnnData

from .._counts.slots import counts_of, units_of
from .._new_data import align_by_name
from .._prepare.reference import key_in_reference, new_values
from .._store.reading import check_anndata, read_matrix
from .._store.staleness import check_not_wrapped
from .._store.writing import source_params
from .._types import Covariates, VariableMask
from .assessing import Detection, apply_model
from .count_assessing import apply_count_model, detect_counts, with_imputed
from .model import Model
from .options import DDCOptions
from .result import check_no_depth, detect
from .selection import stored_fit


@dataclass(frozen=True, kw_only=True)
class DDCRequest:
    """Which values of an AnnData to analyse, and how."""

    options: DDCOptions
    depth: Covariates | None = None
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
        if not fit.of_cells:
            layer, shift, notes = new_values(adata, fit, layer)
    matrix = read_matrix(adata, layer, request.mask_var)
    check_not_wrapped(adata, matrix, layer)
    source = source_params(layer, request.mask_var)
    kind = request.options.kind_for_cells if fit is None else "counts" if fit.of_cells else "none"
    found = counts_of(adata, layer, request.mask_var, kind, request.depth)
    check_no_depth(None if found else request.depth)
    if fit is None:
        detection = (
            detect_counts(found.counts, request.options, wanted) if found else detect(matrix, request.options, wanted)
        )
    else:
        model, unmatched = align_by_name(fit.model(), fit.adata.var_names, adata.var_names, fit.lost)
        model = replace(model, params=model.params | {"reference": True})
        if isinstance(model, Model):
            return apply_model(matrix, model.shifted(shift), wanted, notes + unmatched), source
        assert found is not None
        detection = apply_count_model(found.counts, model, wanted, unmatched)
    if found and "imputed" in wanted:
        detection = with_imputed(detection, matrix, units_of(adata, matrix, found.is_corrected))
    return detection, source | ({"depth": None, "depth_in": None} | found.params | {"kind": "cells"} if found else {})
