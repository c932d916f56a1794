"""Store a correction in an AnnData, and apply a stored one to new samples. docs/slots.md lists the slots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Labels, Matrix
from .._runtime.messages import listed, option_text, worded
from ..core._batches.outcomes import Outcome, outcome_notes
from ..core._batches.steps import Corrected, CorrectionModel, Samples, apply_correction
from ..core._new_data.matching import check_numeric, shared_variables
from ..core._outliers.training import variable_major
from .correction_sheet import Roles
from .drift import move_drift_to_samples, with_drift
from .reading import loaded_state, read_record, stored_method
from .result import StoredResult
from .writing import record, storable_state

_COMMAND = "Pass what wrapomics correct wrote with --save-fit, or the folder of a scan with --batch."


def correction_slots(
    adata: AnnData, result: Corrected, key: str, params: dict[str, Any], places: np.ndarray | None = None
) -> dict[str, Any]:
    """Return the slots besides the values. A reference's model has only the variables at ``places``."""
    model, d = result.model, adata.n_vars
    entry = record({"method": "correct_batches", **params}, batches=np.array(model.batch_names, dtype=object))
    state, is_fit = dict(model.to_state()), places is None
    obsm = move_drift_to_samples(adata, state, params.get("order") if is_fit else None)
    if is_fit:
        entry["model"] = storable_state(state) | {"variables": adata.var_names.to_numpy(object)}

    def for_all(values: np.ndarray, fill: float) -> np.ndarray:
        out = np.full((d, *values.shape[1:]), fill, values.dtype)
        out[slice(None) if places is None else places] = values
        return out

    varm: dict[str, Any] = dict.fromkeys(("shifts", "scales", "slopes"))
    if model.batches:
        varm["shifts"] = for_all(np.hstack([step.shifts for step in model.batches]), 0)
        varm["scales"] = for_all(np.hstack([step.scales for step in model.batches]), 1)
    if model.quantities is not None:
        varm["slopes"] = for_all(model.quantities.slopes, 0)
        entry["quantities"] = np.array(model.quantities.names, dtype=object)
    status = pd.Categorical.from_codes(for_all(model.outcomes, Outcome.unmatched), [each.name for each in Outcome])
    return {
        "uns": {key: storable_state(entry)},
        "obs": {f"{key}_left": None if is_fit else adata.obs_names.isin(result.uncorrected)},
        "obsm": {f"{key}_{name}": values for name, values in obsm.items()},
        "varm": {f"{key}_{name}": values for name, values in varm.items()},
        "var": {f"{key}_status": status.remove_unused_categories()},
    }


def fitted_roles(params: dict[str, Any]) -> Roles:
    """Return the names that had a role in a stored correction."""
    params = loaded_state(params)
    batches, keep, remove = (
        [str(name) for name in np.atleast_1d(params.get(option, ()))] for option in ("batch_key", "keep", "remove")
    )
    return Roles(batches, keep, remove, params.get("order"), params.get("qc"))


@dataclass(frozen=True)
class StoredCorrection(StoredResult):
    """A result of `pp.correct_batches` in an AnnData, which may have been subset, reordered or saved since."""

    @classmethod
    def of(cls, adata: AnnData, key: str) -> StoredCorrection:
        """Find the result, and raise with advice unless it holds a fit."""
        if stored_method(adata, key) != "correct_batches":
            others = [name for name in adata.uns if stored_method(adata, name) == "correct_batches"]
            advice = (
                f"Pass reference_key={others[0]!r}."
                if others
                else worded(python="Correct it first.", command_line=_COMMAND)
            )
            raise ValueError(f"The reference holds no correction under {key!r}. {advice}")
        entry = read_record(adata, key, "wrapomics.pp.correct_batches")
        if entry["params"].get("reference"):
            raise ValueError(f"The correction in uns[{key!r}] came from a reference, so use that reference instead.")
        if "model" not in entry:
            raise ValueError(f"The correction in uns[{key!r}] was stored without its fit. Correct the reference again.")
        return cls(adata, key, entry | {"params": loaded_state(entry["params"])})

    @property
    def roles(self) -> Roles:
        """The names that had a role in the fit."""
        return fitted_roles(self.params)

    @cached_property
    def model(self) -> CorrectionModel:
        """The fit, on all of its variables."""
        return CorrectionModel.from_state(with_drift(self.adata, self.key, loaded_state(self.entry["model"])))

    def apply(self, matrix: Matrix, samples: Samples) -> tuple[Corrected, np.ndarray]:
        """Correct new samples. Returns all their values, with the model of the variables that it has, and those."""
        names = matrix.axis_labels()[1]
        places, notes = shared_variables(pd.Index(np.asarray(self.entry["model"]["variables"]).astype(object)), names)
        model, places = self.model.variables(np.flatnonzero(places >= 0)), places[places >= 0]
        check_numeric(matrix.labels, places)
        are_hidden = bool(self.params.get("hidden"))
        if model.quantities is not None and not are_hidden and set(samples.quantities) != set(model.quantities.names):
            raise ValueError(
                f"The fit removes {listed(model.quantities.names)}, but the new data has {listed(samples.quantities)}."
            )
        samples = samples._replace(batches=samples.batches.set_axis([step.column for step in model.batches], axis=1))
        Y, labels = variable_major(matrix), Labels(columns=names[places], sample_names=matrix.labels.sample_names)
        result = apply_correction(Y[places], labels, samples, model, are_hidden=are_hidden)
        Y = Y.copy()
        Y[places] = result.values
        is_fitted = np.isin(np.arange(len(names)), places)
        notes += result.notes + outcome_notes(np.where(is_fitted, Outcome.corrected, Outcome.unmatched), matrix.labels)
        return result._replace(values=Y, notes=notes), places

    def place_notes(self, key_added: str | None) -> list[str]:
        """Return a sentence if the reference's correction replaced its values and this one will not, or the reverse."""
        if bool(self.params.get("in_place")) == (key_added is None):
            return []
        theirs = None if self.params.get("in_place") else self.key
        return [
            f"The reference was corrected with {option_text('key_added')}{theirs!r}. Pass that too, so that its other "
            "fits find these values where they expect them."
        ]
