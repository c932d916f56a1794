"""Carry a reference's modules to new samples or cells, and test whether they hold there."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Matrix
from .._runtime.messages import listed, option_text, warn_once
from .._runtime.parallel import serial_blas
from ..core._counts.options import CellChoice, CountOptions
from ..core._modules.count_model import CountModuleModel
from ..core._modules.model import ModuleModel, module_names
from ..core._modules.new_genes import new_genes
from ..core._modules.preservation import module_preservation
from ..core._modules.results import prepared_like
from ..core._new_data.matching import match_names
from ..core._scaling.options import StandardizeOptions
from .counts import cells_of
from .modules import StoredModules, score_columns
from .original import prepared_kind
from .reading import read_matrix
from .reference import new_values
from .writing import record, storable_state


class _Projection(NamedTuple):
    """The new data, how it is standardised, its eigengenes, the model that gave them, and what to record and say."""

    matrix: Matrix
    options: StandardizeOptions | CountOptions
    eigengenes: np.ndarray
    model: ModuleModel | CountModuleModel
    params: dict[str, Any]
    notes: list[str]
    caveat: str = ""  # on the test of preservation, which is told when that is read


def _of_samples(adata: AnnData, stored: StoredModules, model: ModuleModel, layer: str | None) -> _Projection:
    layer, shift, notes = new_values(adata, stored, layer)
    preparation, fitted = stored.preparation()
    if preparation is not None and layer is None and prepared_kind(adata) and "original" in adata.layers:
        layer = "original"
    matrix = prepared_like(read_matrix(adata, layer), preparation, fitted)
    model = replace(model, loc=model.loc + shift, centre=model.centre + shift)
    eigengenes, more_notes = model.project(matrix, stored.model()[1])
    options = StandardizeOptions.among({"fit_rows": None} | stored.params)
    return _Projection(matrix, options, eigengenes, model, {"layer": layer}, notes + more_notes)


def _unjudged_in_reference(adata: AnnData, stored: StoredModules) -> np.ndarray | None:
    """Return which genes the reference did not judge, so that random genes are like the modules' and cost no more."""
    if f"{stored.key}_status" not in stored.adata.var.columns:
        return None
    judged = stored.adata.var_names[stored.var("status") == "ok"].union(stored.model()[1].unique(), sort=False)
    return ~adata.var_names.isin(judged)


def _of_cells(
    adata: AnnData, stored: StoredModules, model: CountModuleModel, layer: str | None, given: CountOptions
) -> _Projection:
    layer = stored.params.get("layer") if layer is None and stored.params.get("layer") in adata.layers else layer
    depth, within, caveat = given.depth, given.within, ""
    if depth is None:
        depth = [name for name in stored.obs_names("depth") if name in adata.obs.columns] or None
    if within is None:
        within = [name for name in stored.obs_names("within") if name in adata.obs.columns] or None
        if absent := [name for name in stored.obs_names("within") if name not in adata.obs.columns]:
            caveat = (
                f"The reference's modules were found within {listed(absent)}, which this data lacks, so differences "
                f"between such groups count towards preservation. Name this data's groups with {option_text('within')}."
            )
    seed, fit_rows = stored.params.get("rng", 0), stored.params.get("fit_rows")
    options = CountOptions(depth=depth, within=within, fit_rows=fit_rows, seed=seed)
    cells = cells_of(adata, layer, None, CellChoice(kind="counts", options=options))
    assert cells is not None
    matrix, options, params = cells
    eigengenes, notes = model.project(matrix, stored.model()[1], options.depth, stored.adata.n_vars)
    matrix.labels = replace(matrix.labels, masked=_unjudged_in_reference(adata, stored))
    params = {"depth": None, "depth_in": None, "within": None, "layer": layer} | params
    return _Projection(matrix, options, eigengenes, model, params, notes, caveat)


def projected_slots(
    adata: AnnData, stored: StoredModules, layer: str | None, key: str, choice: CellChoice
) -> dict[str, Any]:
    """Return the slots of new data: its eigengenes and memberships, the reference's modules, and their preservation."""
    model, genes = stored.model()
    if isinstance(model, CountModuleModel):
        new = _of_cells(adata, stored, model, layer, choice.options)
    elif choice.kind != "counts":
        new = _of_samples(adata, stored, model, layer)
    else:
        raise ValueError("The reference's modules were not found with kind='counts', so leave that out here too.")
    places, fitted = match_names(adata.var_names, genes), stored.fitted_membership()
    with serial_blas:
        judged = new_genes(new.matrix, new.options) if model.count else "there is no module"
        tested = module_preservation(judged, model.module, fitted, places, adata.var_names, new.options.seed)
    warn_once(new.notes)

    names, is_present = module_names(model.count), places >= 0
    labels, membership = np.full(adata.n_vars, -1), np.full(adata.n_vars, np.nan)
    labels[places[is_present]], membership[places[is_present]] = model.module[is_present], tested.membership[is_present]
    table = pd.DataFrame(new.eigengenes.astype(new.matrix.dtype), adata.obs_names, names)
    entry = record(
        stored.params | {"reference": True} | new.params,
        n_modules=model.count,
        caveat=new.caveat,
        model=dict(stored.entry["model"]) | dict(new.model.to_state()) | {"membership": fitted},
        preservation=storable_state({str(name): column.to_numpy() for name, column in tested.table.items()}),
        **({"stability": stored.entry["stability"]} if "stability" in stored.entry else {}),
    )
    return {
        "var": {key: pd.Categorical.from_codes(labels, names), f"{key}_membership": membership},
        "obs": score_columns(table, key) if stored.of_counts else {},
        "obsm": {key: table},
        "varp": {key: None},
        "uns": {key: entry},
    }
