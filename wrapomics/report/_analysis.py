"""From data as it was read to everything that the report shows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, tl
from .._matrix import Matrix, as_matrix
from .._runtime.messages import counted
from .._slots.ddc import LAYERS, StoredFit, ddc_slots
from .._slots.reading import column, read_matrix
from .._slots.wrapped import check_not_wrapped
from .._slots.writing import record, write
from ..core._batches.design import BatchDesign
from ..core._cells.detecting import detect
from ..core._cells.options import DDCOptions
from ..core._scaling.prepare import prepare
from ..core._scaling.standardize import check_shape


@dataclass(frozen=True)
class Scan:
    """``adata`` holds the prepared values and all results."""

    adata: AnnData
    predicted: Matrix
    steps: list[str]

    @cached_property
    def fit(self) -> StoredFit:
        """The flags."""
        return StoredFit.of(self.adata, "ddc")

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The flagged cells."""
        return get.flagged_cells(self.adata)


def _some_variables(adata: AnnData, kept: np.ndarray, values: Any, layers: dict[str, Any]) -> AnnData:
    return AnnData(
        values, obs=adata.obs.copy(), var=adata.var.iloc[kept].copy(), uns={"read": adata.uns["read"]}, layers=layers
    )


def prepared(adata: AnnData, kind: str, layer: str | None) -> tuple[AnnData, list[str]]:
    """A new AnnData with the values to analyse, and what was done. It keeps the originals if they are in memory."""
    matrix = read_matrix(adata, layer)
    source = adata.uns["read"]["source"]
    check_shape(matrix)
    check_not_wrapped(adata, matrix, layer)
    marked = np.zeros(adata.n_vars, bool)
    steps = []
    if source == "MaxQuant":
        marked = adata.var["marked"].to_numpy()
        steps.append(f"Left out {counted(int(marked.sum()), 'row')} marked as reverse, contaminant or only by site.")
    elif source not in {"h5ad", "zarr", "10x"}:
        marked = np.asarray(
            adata.var_names.str.fullmatch(r"__[a-z_A-Z]+|N_(unmapped|multimapping|noFeature|ambiguous)")
        )
        steps += [f"Left out {counted(int(marked.sum()), 'row')} of unassigned reads."] if marked.any() else []
    unmarked = np.flatnonzero(~marked)
    check_shape(matrix := matrix.columns(unmarked))
    result = prepare(matrix, kind, proteomics=source in {"MaxQuant", "DIA-NN"})
    original = {"original": matrix.columns(result.kept).values} if matrix.in_memory and result.kind != "none" else {}
    out = _some_variables(adata, unmarked[result.kept], result.values, original)
    if result.depth is not None:
        out.obs["prepare_depth"] = result.depth
    out.uns["prepare"] = record({"method": "prepare", "kind": result.kind}, steps=steps + result.steps)
    return out, steps + result.steps


def analyse(
    adata: AnnData, kind: str, layer: str | None, options: DDCOptions, batch: str | None, strata: str | None
) -> Scan:
    """Prepare, flag, and with ``batch`` test."""
    if batch is not None:  # a wrong column is refused before the work
        BatchDesign.of(column(adata, "obs", batch), None if strata is None else column(adata, "obs", strata))
    adata, steps = prepared(adata, kind, layer)
    result = detect(read_matrix(adata), options, [*LAYERS, "predicted"])
    write(adata, False, **ddc_slots(result, "ddc", {}))
    if batch is not None:
        tl.batch_effects(adata, batch, strata, rng=options.scaling.seed)
    return Scan(adata, as_matrix(result.cells["predicted"]), steps)
