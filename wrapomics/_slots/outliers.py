"""Store the result of the cohort model in an AnnData, and read it back. docs/slots.md lists the slots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Labels, Matrix
from .._runtime.messages import listed
from .._types import Covariates
from ..core._linear.design import covariate_table
from ..core._normalize.value_scale import ValueScale
from ..core._outliers.flagging import Outliers
from ..core._outliers.model import CohortModel
from .reading import columns_named, read_record, stored_method
from .result import StoredResult
from .writing import prefixed, record, status_column, storable_state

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


def outlier_slots(found: Outliers, key: str, params: dict[str, Any], variables: pd.Index | None) -> dict[str, Any]:
    """Return the slots for `write` to store. The model is stored only with the names of its ``variables``."""
    model = found.model
    entry = record(
        {"method": "outliers", **params, **found.rule.params()},
        kind=model.values.kind,
        pseudo_count=model.values.pseudo_count,
        n_obs=len(found.row_tested),
    )
    if variables is not None:
        entry["model"] = storable_state(model.to_state()) | {"variables": variables.to_numpy(object)}
    slots = {
        "layers": {suffix: found.cells[name] for name, suffix in OUTLIER_LAYERS.items()},
        "obs": {"n_flagged": found.row_flagged, "n_observed": found.row_tested, "noise": found.noise},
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

    def model(self) -> tuple[CohortModel, pd.Index]:
        """Return the model, and the names of the variables that it was fitted on."""
        if "model" not in self.entry:
            raise ValueError(f"The result in uns[{self.key!r}] came from a reference, so use that reference instead.")
        return CohortModel.from_state(self.entry["model"]), pd.Index(self.entry["model"]["variables"])

    @property
    def scale(self) -> ValueScale:
        """How the values relate to their fold changes."""
        return ValueScale.bare(str(self.entry["kind"]), float(self.entry["pseudo_count"]))

    def values_changed(self) -> bool:
        """Return whether the analysed values differ from those that were tested. Their fold changes show it."""
        agree = partial(_fold_changes_agree, tested=np.flatnonzero(self.var("status") == "ok"), scale=self.scale)
        return not all(self.data().by_rows(agree, beside=[self.layer("predicted"), self.layer("log2_fold_changes")]))
