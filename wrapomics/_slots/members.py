"""Recognise new samples that are in the reference itself, and give them the results that they have there."""

from __future__ import annotations

import hashlib

import numpy as np
import pandas as pd
from scipy import sparse

from .._matrix import Matrix
from ..core._linear.columns import label_codes
from ..core._new_data.matching import match_names
from .outliers import OUTLIER_LAYERS, StoredOutliers

_MIN_DISTINCT = 10  # values in a sample, so that two samples are not equal by chance
_MAX_ROWS = 20_000  # more are not compared, as that would read all of a store on disk


def _keys_of_part(part: Matrix, _: slice) -> list[bytes | None]:
    values = np.ascontiguousarray(np.nan_to_num(part.dense(), nan=-1e30), np.float32) + np.float32(0)
    return [hashlib.sha256(row).digest() if len(pd.unique(row)) >= _MIN_DISTINCT else None for row in values]


def _keys(matrix: Matrix, columns: np.ndarray) -> list[bytes | None]:
    return [key for keys in matrix.take(columns).by_rows(_keys_of_part) for key in keys]


def _has_values(cohort: StoredOutliers) -> bool:
    old, layer = cohort.adata, cohort.params.get("layer")
    has_data = old.X is not None if layer is None else layer in old.layers
    return has_data and all(map(cohort.has_layer, OUTLIER_LAYERS.values())) and not (old.isbacked and old.is_view)


def rows_in_reference(new: StoredOutliers, cohort: StoredOutliers, covariates: pd.DataFrame) -> np.ndarray:
    """Return each sample's row in the reference, if every tested value and covariate is the same there, and else -1."""
    adata, old, none = new.adata, cohort.adata, np.full(new.adata.n_obs, -1)
    is_comparable = old.var_names.equals(adata.var_names) or (old.var_names.is_unique and adata.var_names.is_unique)
    is_dense = isinstance(adata.layers[f"{new.key}_residuals"], np.ndarray)
    if not (is_comparable and is_dense and _has_values(cohort)) or max(old.n_obs, adata.n_obs) > _MAX_ROWS:
        return none
    tested = np.flatnonzero(new.var("status") == "ok")
    places = match_names(old.var_names, adata.var_names)[tested]
    if len(tested) < _MIN_DISTINCT or (places < 0).any():
        return none
    known = {key: at for at, key in enumerate(_keys(cohort.data(), places)) if key}
    rows = np.array([known.get(key or b"", -1) for key in _keys(new.data(), tested)], int)
    if (rows < 0).all() or cohort.values_changed():
        return none
    for name, theirs in cohort.covariates().items():
        codes, labels = pd.factorize(theirs)
        ours = covariates[name] if name in covariates else covariates.iloc[:, 0]
        rows[label_codes(labels, ours) != codes[rows]] = -1
    return rows


def take_stored_results(new: StoredOutliers, cohort: StoredOutliers, rows: np.ndarray) -> None:
    """Give the samples that are in the reference, at these ``rows``, the results that they have there."""
    adata, key, members = new.adata, new.key, np.flatnonzero(rows >= 0)
    if not len(members):
        return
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
    adata.obs[f"{key}_in_reference"] = rows >= 0
