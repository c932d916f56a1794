"""Store the result of the cohort model in an AnnData, and read it back. docs/slots.md lists the slots."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._design.columns import label_codes, quantity_values
from .._design.matrix import covariate_table
from .._matrix import Labels, Matrix
from .._new_data import match_names
from .._runtime.messages import listed
from .._store.reading import columns_named, loaded_state, loaded_table, read_record, stored_method
from .._store.result import StoredResult
from .._store.writing import (
    decoded,
    encoded,
    fit_rows,
    of_rows,
    on_rows,
    prefixed,
    present_rows,
    record,
    status_column,
    storable_state,
)
from .._types import Covariates
from .._values.value_scale import ValueScale
from .model import CohortModel
from .result import Outliers

# Our name for each matrix, and the end of its layer's name.
OUTLIER_LAYERS = {name: name for name in ("pvalues", "qvalues", "residuals", "predicted", "log2_fold_changes")}
OUTLIER_LAYERS["sparse_flags"] = "flags"
_TOLERANCE = 1e-5  # relative; it allows for a change between float32 and float64


def read_covariates(
    adata: AnnData, covariates: Covariates | str | None, condition: Covariates | str | None = None
) -> pd.DataFrame:
    """Return the condition and the covariates as a table. A name, or a list of names, stands for columns of ``obs``."""
    labels = Labels(index=adata.obs_names)
    return covariate_table(columns_named(adata, covariates), labels, adata.n_obs, columns_named(adata, condition))


def _fitted_samples(model: CohortModel, covariates: pd.DataFrame) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what ``uns`` holds of a new model, and what ``obsm`` does, so that a subset loses the other samples."""
    assert model.rows is not None
    assert model.axes is not None
    state, values = model.apart_from_samples(model.design.matrix(covariates.iloc[model.rows]))
    n, quantities = len(covariates), model.design.quantities
    plain = [
        (quantity_values(own) if name in quantities else own.astype(str)).tolist() for name, own in covariates.items()
    ]
    obsm = {"values": on_rows(values, model.rows, n), "axes": on_rows(model.axes, model.rows, n)}
    obsm |= {"row": fit_rows(model.rows, n), "covariates": encoded(zip(*plain, strict=True)) if plain else None}
    return state, obsm


def outlier_slots(
    adata: AnnData, found: Outliers, key: str, params: dict[str, Any], covariates: pd.DataFrame
) -> dict[str, Any]:
    """Return the slots for `write` to store. The model of a reference is not among them."""
    model = found.model
    entry = record(
        {"method": "outliers", **params, **found.rule.params()},
        kind=model.values.kind,
        values=model.values.what,
        log_base=model.values.log_base,
        pseudo_count=model.values.pseudo_count,
        n_obs=len(found.row_tested),
    )
    obsm: dict[str, Any] = dict.fromkeys(("values", "axes", "row", "covariates"))
    if not params.get("reference"):
        state, obsm = _fitted_samples(model, covariates)
        entry["model"] = storable_state(state) | {"variables": adata.var_names.to_numpy(object)}
    slots = {
        "obsm": obsm,
        "layers": {suffix: found.cells[name] for name, suffix in OUTLIER_LAYERS.items()},
        "obs": {"n_flagged": found.row_flagged, "n_observed": found.row_tested, "noise": found.noise}
        | {"in_reference": np.zeros(adata.n_obs, bool) if params.get("reference") else None},
        "var": {"n_flagged": found.variable_flagged, "status": status_column(model.status)},
    }
    return prefixed(key, slots) | {"uns": {key: entry}}


def _fold_changes_agree(
    data: Matrix, _: slice, predicted: Matrix, changes: Matrix, *, tested: np.ndarray, scale: ValueScale
) -> bool:
    """Return whether each value in these rows still has its stored fold change from its prediction."""
    X, expected, stored = (part.columns(tested).dense().astype(np.float64) for part in (data, predicted, changes))
    with np.errstate(all="ignore"):
        now = scale.log_fold_changes(X, expected)
        size = 1 + abs(now) if scale.kind != "none" else abs(X) + abs(expected)
        return bool(((abs(now - stored) <= _TOLERANCE * size) | ~(np.isfinite(now) | np.isfinite(stored))).all())


@dataclass(frozen=True)
class StoredOutliers(StoredResult):
    """A result of `tl.outliers` in an AnnData, which may have been subset, reordered or saved since."""

    @classmethod
    def of(cls, adata: AnnData, key: str) -> StoredOutliers:
        """Find the result, and raise with advice if there is none."""
        entry = read_record(adata, key, "wrapomics.tl.outliers")
        if stored_method(adata, key) != "outliers":
            others = [name for name in adata.uns if stored_method(adata, name) == "outliers"]
            advice = f"Use the key {listed(others)}." if others else "Run that first."
            raise ValueError(f"adata.uns[{key!r}] is not a result of tl.outliers. {advice}")
        return cls(adata, key, entry)

    @property
    def covariate_names(self) -> list[str]:
        """The names of the condition and the covariates of the fit."""
        return [str(name) for name in loaded_state(self.entry["params"]).get("covariates", ())]

    def covariates(self) -> pd.DataFrame:
        """Return the samples' covariates as the fit saw them. Format 1 has only the columns of ``obs``."""
        if self.covariate_names and int(self.entry["format"]) > 1:
            return pd.DataFrame(decoded(self._slot("obsm", "covariates")), columns=self.covariate_names)
        return loaded_table(self.adata.obs).filter(self.covariate_names).reset_index(drop=True)

    def _state(self) -> dict[str, Any]:
        if "model" not in self.entry:
            raise ValueError(f"The result in uns[{self.key!r}] came from a reference, so use that reference instead.")
        return loaded_state(self.entry["model"])

    def has_its_samples(self) -> bool:
        """Return whether every sample that the model needs is still there, and only once."""
        state = self._state()
        if "scores" in state["covariance"]:  # format 1 holds them itself
            return True
        if f"{self.key}_row" not in self.adata.obsm:
            return False
        return np.array_equal(present_rows(self._slot("obsm", "row"))[1], np.arange(state["n_samples"]))

    def model(self) -> tuple[CohortModel, pd.Index]:
        """Return the model, which `has_its_samples`, and the names of the variables that it was fitted on."""
        state = self._state()
        if "scores" in state["covariance"]:
            return CohortModel.from_state(state), pd.Index(state["variables"])
        rows = present_rows(self._slot("obsm", "row"))[0]
        values, axes = (of_rows(self._slot("obsm", name), rows) for name in ("values", "axes"))
        return CohortModel.with_samples(state, values, axes, self.covariates().iloc[rows]), pd.Index(state["variables"])

    @property
    def scale(self) -> ValueScale:
        """How the values relate to their fold changes."""
        base = float(self.entry.get("log_base", 2))
        return ValueScale.bare(str(self.entry["kind"]), float(self.entry["pseudo_count"]), log_base=base)

    def values_changed(self) -> bool:
        """Return whether the analysed values differ from those that were tested. Their fold changes show it."""
        agree = partial(_fold_changes_agree, tested=np.flatnonzero(self.var("status") == "ok"), scale=self.scale)
        return not all(self.data().by_rows(agree, beside=[self.layer("predicted"), self.layer("log2_fold_changes")]))


# Recognise new samples that are in the reference itself, and give them the results that they have there.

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
