"""Recognise new samples that are in the reference itself. Its model has seen their noise, and would misjudge them."""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._matrix import Matrix
from .._runtime.messages import counted, listed
from ..core._new_data.matching import match_names
from .outliers import OUTLIER_LAYERS, StoredOutliers
from .reading import read_matrix

_COMPARED = 200  # variables, spread over the table; arbitrary
_MIN_DISTINCT = 10  # values in a sample, so that two samples are not equal by chance
_MAX_ROWS = 20_000  # more are not compared, as that would read all of a store on disk


def _keys(matrix: Matrix, columns: np.ndarray) -> list[bytes | None]:
    values = np.nan_to_num(matrix.take(columns).dense().astype(np.float32), nan=-1e30) + np.float32(0)
    return [row.tobytes() if len(np.unique(row)) >= _MIN_DISTINCT else None for row in values]


def rows_in_reference(adata: AnnData, layer: str | None, cohort: StoredOutliers) -> np.ndarray:
    """Return each sample's row in the reference, if it has the same values there, and else -1."""
    old, fitted_layer = cohort.adata, cohort.params.get("layer")
    has_values = old.X is not None if fitted_layer is None else fitted_layer in old.layers
    is_comparable = old.var_names.equals(adata.var_names) or (old.var_names.is_unique and adata.var_names.is_unique)
    if not has_values or not is_comparable or max(old.n_obs, adata.n_obs) > _MAX_ROWS or (old.isbacked and old.is_view):
        return np.full(adata.n_obs, -1)
    places = match_names(old.var_names, adata.var_names)
    ours = np.flatnonzero(places >= 0)
    ours = ours[:: len(ours) // _COMPARED + 1]
    if len(ours) < _MIN_DISTINCT:
        return np.full(adata.n_obs, -1)
    rows = {key: at for at, key in enumerate(_keys(read_matrix(old, fitted_layer), places[ours])) if key}
    return np.array([rows.get(key or b"", -1) for key in _keys(read_matrix(adata, layer), ours)], int)


def member_notes(adata: AnnData, rows: np.ndarray) -> list[str]:
    """Return a sentence on the samples that are in the reference."""
    if not len(names := adata.obs_names[rows >= 0]):
        return []
    return [
        f"The reference holds the same values as {counted(len(names), 'sample')}: {listed(names)}. Its model has seen "
        "them, so they get too many flags here. Use their results in the reference."
    ]


def take_stored_results(new: StoredOutliers, cohort: StoredOutliers, rows: np.ndarray) -> None:
    """Give the samples that are in the reference, at these ``rows``, the results that they have there."""
    adata, key, members = new.adata, new.key, np.flatnonzero(rows >= 0)
    columns = match_names(cohort.adata.var_names, adata.var_names)
    distinct, places = np.unique(rows[members], return_inverse=True)
    for suffix in set(OUTLIER_LAYERS.values()) - {"flags"}:
        values = np.array(new.layer(suffix).dense())
        values[members] = cohort.layer(suffix).rows(distinct).take(columns).dense()[places]
        adata.layers[f"{key}_{suffix}"] = values
    flags = new.layer("flags").dense().astype(np.int8)
    evidence, limit = (
        ("qvalues", new.params["fdr"]) if new.params.get("fdr") else ("pvalues", 1 - new.params["quantile"])
    )
    found, residuals = (adata.layers[f"{key}_{suffix}"][members] for suffix in (evidence, "residuals"))
    flags[members] = np.where(found <= limit, np.sign(np.nan_to_num(residuals)), 0)
    adata.layers[f"{key}_flags"] = sparse.csr_matrix(flags)
    adata.obs[f"{key}_n_flagged"], adata.var[f"{key}_n_flagged"] = (np.count_nonzero(flags, axis) for axis in (1, 0))
    adata.obs[f"{key}_noise"] = np.where(rows >= 0, cohort.obs("noise")[rows], new.obs("noise"))
