"""Store the result of the cohort model in an AnnData, and read it back. docs/slots.md lists the slots."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._columns import label_codes, quantity_values
from .._design.matrix import covariate_table
from .._matrix import Labels, Matrix
from .._new_data import match_names
from .._scaling.standardize import Status
from .._schema import stored_names
from .._store.reading import column, columns_named, loaded_state
from .._store.result import Evidence, StoredResult, slots_of
from .._store.writing import decoded, encoded, fit_rows, of_rows, on_rows, present_rows, storable_state
from .._types import Covariates
from .._values.value_scale import ValueScale
from .model import CohortModel
from .result import FlagRule, OutlierResult

if TYPE_CHECKING:
    from anndata import AnnData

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
    adata: AnnData, found: OutlierResult, key: str, params: dict[str, Any], covariates: pd.DataFrame
) -> dict[str, Any]:
    """Return the slots for `write` to store. The model of a reference is not among them."""
    model, scale = found.model._model, found.model._model.values
    uns = {"values": scale.what, "log_base": scale.log_base, "pseudo_count": scale.pseudo_count, "n_obs": adata.n_obs}
    obsm: dict[str, Any] = dict.fromkeys(("values", "axes", "row", "covariates"))
    if not params.get("reference"):
        state, obsm = _fitted_samples(model, covariates)
        uns["model"] = storable_state(state) | {"variables": adata.var_names.to_numpy(object)}
    return slots_of(key, {"method": "outliers", **params}, found, uns=uns, obsm=obsm)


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
class StoredOutliers(StoredResult, protects=OutlierResult):
    """A result of `tl.outliers` in an AnnData."""

    MAKERS = ("tl.outliers",)

    @property
    def covariate_names(self) -> list[str]:
        """The names of the condition and the covariates of the fit."""
        return [str(name) for name in loaded_state(self.entry["params"]).get("covariates", ())]

    def covariates(self) -> pd.DataFrame:
        """Return the samples' covariates as the fit saw them."""
        if self.covariate_names and not self.entry["covariates_in_obs"]:
            return pd.DataFrame(decoded(self.slot("obsm", "covariates")), columns=self.covariate_names)
        names = [name for name in self.covariate_names if name in self.adata.obs.columns]
        columns = {name: column(self.adata, "obs", name).array for name in names}
        return pd.DataFrame(columns, pd.RangeIndex(self.adata.n_obs))

    def _state(self) -> dict[str, Any]:
        if "model" not in self.entry:
            raise ValueError(f"The result in uns[{self.key!r}] came from a reference, so use that reference instead.")
        return loaded_state(self.entry["model"])

    def has_its_samples(self) -> bool:
        """Return whether every sample that the model needs is still there, and only once."""
        state = self._state()
        if self.entry["model_is_whole"]:
            return True
        if not self.has("obsm", "row"):
            return False
        return np.array_equal(present_rows(self.slot("obsm", "row"))[1], np.arange(state["n_samples"]))

    def model(self) -> tuple[CohortModel, pd.Index]:
        """Return the model, which `has_its_samples`, and the names of the variables that it was fitted on."""
        state = self._state()
        if self.entry["model_is_whole"]:
            return CohortModel.from_state(state), pd.Index(state["variables"])
        rows = present_rows(self.slot("obsm", "row"))[0]
        values, axes = (of_rows(self.slot("obsm", name), rows) for name in ("values", "axes"))
        return CohortModel.with_samples(state, values, axes, self.covariates().iloc[rows]), pd.Index(state["variables"])

    @property
    def scale(self) -> ValueScale:
        """How the values relate to their fold changes."""
        base = float(self.entry["log_base"])
        return ValueScale.bare(str(self.entry["kind"]), float(self.entry["pseudo_count"]), log_base=base)

    def evidence(self) -> Evidence:
        """Return the predictions and the fold changes, which together give the values that were tested."""
        agree = partial(_fold_changes_agree, tested=np.flatnonzero(self.var("status") == "ok"), scale=self.scale)
        return Evidence(("predicted", "log2_fold_changes"), agree)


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
    has_results = all(cohort.has("layers", name) for name in stored_names(OutlierResult, "layers"))
    return has_data and has_results and not (old.isbacked and old.is_view)


def _rows_in_reference(
    matrix: Matrix, found: OutlierResult, cohort: StoredOutliers, covariates: pd.DataFrame
) -> np.ndarray:
    """Return each sample's row in the reference, if every tested value and covariate is the same there, and else -1."""
    names, old, none = pd.Index(matrix.labels.columns), cohort.adata, np.full(matrix.shape[0], -1)
    is_comparable = old.var_names.equals(names) or (old.var_names.is_unique and names.is_unique)
    is_dense = isinstance(found.residuals, np.ndarray)
    if not (is_comparable and is_dense and _has_values(cohort)) or max(old.n_obs, len(none)) > _MAX_ROWS:
        return none
    tested = np.flatnonzero(found.status == Status.ok)
    places = match_names(old.var_names, names)[tested]
    if len(tested) < _MIN_DISTINCT or (places < 0).any():
        return none
    known = {key: at for at, key in enumerate(_keys(cohort.data(), places)) if key}
    rows = np.array([known.get(key or b"", -1) for key in _keys(matrix, tested)], int)
    if (rows < 0).all() or cohort.values_changed():
        return none
    for name, theirs in cohort.covariates().items():
        codes, labels = pd.factorize(theirs)
        ours = covariates[name] if name in covariates else covariates.iloc[:, 0]
        rows[label_codes(labels, ours) != codes[rows]] = -1
    return rows


def with_stored_results(
    matrix: Matrix, found: OutlierResult, cohort: StoredOutliers, covariates: pd.DataFrame, rule: FlagRule
) -> OutlierResult:
    """Give the new samples that are in the reference itself the results that they have there."""
    rows = _rows_in_reference(matrix, found, cohort, covariates)
    members = np.flatnonzero(rows >= 0)
    if not len(members):
        return replace(found, _in_reference=rows >= 0)
    columns = match_names(cohort.adata.var_names, pd.Index(matrix.labels.columns))
    distinct, places = np.unique(rows[members], return_inverse=True)
    for name in set(stored_names(OutlierResult, "layers")) - {"flags"}:
        getattr(found, name)[members] = cohort.layer(name).rows(distinct).take(columns).dense()[places]
    flags = rule.flags(found.residuals, found.pvalues, found.qvalues)
    return replace(
        found,
        flags=sparse.csr_matrix(flags),
        noise=np.where(rows >= 0, cohort.obs("noise")[rows], found.noise),
        _row_flagged=np.count_nonzero(flags, axis=1),
        _variable_flagged=np.count_nonzero(flags, axis=0),
        _in_reference=rows >= 0,
    )
