"""Turn data as it was read into the values that are analysed."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .._runtime.messages import counted
from .._slots.reading import read_matrix
from .._slots.wrapped import check_not_wrapped
from .._slots.writing import record
from .._types import DataKind
from ..core._scaling.prepare import prepare
from ..core._scaling.standardize import check_shape

_UNASSIGNED_READS = r"__[a-z_A-Z]+|N_(unmapped|multimapping|noFeature|ambiguous)"  # HTSeq's rows, and STAR's
_BINARY_FORMATS = {"h5ad", "zarr", "10x"}
_MARKS = {"MaxQuant": "marked as reverse, contaminant or only by site", "NanoString": "of controls"}


def _excluded_variables(adata: AnnData, source: str) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the variables that are no measurements in this file format, and a sentence on them."""
    if source in _BINARY_FORMATS:
        return np.zeros(adata.n_vars, bool), []
    if source in _MARKS:
        excluded = adata.var["marked"].to_numpy()
        return excluded, [f"Left out {counted(int(excluded.sum()), 'row')} {_MARKS[source]}."]
    excluded = np.asarray(adata.var_names.str.fullmatch(_UNASSIGNED_READS))
    steps = [f"Left out {counted(int(excluded.sum()), 'row')} of unassigned reads."] if excluded.any() else []
    return excluded, steps


def prepared(adata: AnnData, kind: DataKind, layer: str | None) -> tuple[AnnData, list[str]]:
    """Return a new AnnData with the values to analyse in ``.X``, and a sentence for each step taken.

    If the values changed, ``layers["original"]`` keeps them as they were.
    """
    matrix = read_matrix(adata, layer)
    check_shape(matrix)
    check_not_wrapped(adata, matrix, layer)
    source = adata.uns["read"]["source"]
    excluded, steps = _excluded_variables(adata, source)
    included = np.flatnonzero(~excluded)
    matrix = matrix.columns(included)
    check_shape(matrix)

    result = prepare(matrix, kind, said=adata.uns["read"].get("kind"), zeros_are_gaps=source == "DIA-NN")
    steps += result.steps
    out = AnnData(
        result.values,
        obs=adata.obs.copy(),
        var=adata.var.iloc[included[result.kept]].copy(),
        uns={
            "read": adata.uns["read"],
            "prepare": record(
                {"method": "prepare", "kind": result.kind}, steps=steps, pseudo_count=result.pseudo_count
            ),
        },
        layers={} if result.kind == "none" else {"original": matrix.columns(result.kept).values},
    )
    if result.depth is not None:
        out.obs["prepare_depth"] = result.depth
    return out, steps
