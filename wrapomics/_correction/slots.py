"""Read a correction's columns from an AnnData, store its result, and apply a stored one to new samples.

The drift is stored in ``obsm``, with the samples at which it was estimated: in a short run it would reveal their
values, which ``uns`` must not. docs/slots.md lists the slots.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._columns import holds_numbers, is_quantity, label_codes, run_order
from .._design.matrix import without_gaps
from .._design.regression import Trait
from .._design.study import StudyDesign, control_mask
from .._hidden.fitting import covariate_basis
from .._matrix import Labels, Matrix, as_matrix
from .._new_data import check_numeric, shared_variables
from .._outliers.fitting import variable_major
from .._runtime.messages import listed, option_text, worded
from .._store.reading import column, loaded_state, loaded_table, read_record, stored_method
from .._store.result import StoredResult, slots_of
from .._store.writing import fit_rows, of_rows, on_rows, present_rows, storable_state
from .applying import apply_correction
from .drift import Run
from .model import Corrected, CorrectionModel, Outcome, Samples, outcome_notes

if TYPE_CHECKING:
    from anndata import AnnData

_MIN_POINTS = 0.75  # the share of a batch's points from which its curve is still interpolated; not tuned
_MISSPELT = 0.8  # difflib's ratio for two letters of five that changed places


def _move_drift_to_samples(adata: AnnData, state: Mapping[str, Any], order: str | None) -> dict[str, Any]:
    """Take the values of the curves out of a correction's ``state``, and return them for ``obsm``."""
    if order is None or not len((step := state["batches_0"])["curves"]["place"]):
        return {"drift": None, "drift_point": None}
    curves, places = step["curves"], run_order(column(adata, "obs", order))
    is_one_run = len(step["batches"]) == 1 and step["column"] not in adata.obs
    batch = 0 if is_one_run else label_codes(step["batches"], column(adata, "obs", step["column"]))
    samples = pd.DataFrame({"batch": batch, "place": places}).drop_duplicates().reset_index()
    rows = pd.DataFrame({name: curves[name] for name in ("batch", "place")}).merge(samples)["index"].to_numpy()
    return {"drift": on_rows(curves.pop("values").T, rows, adata.n_obs), "drift_point": fit_rows(rows, adata.n_obs)}


def _with_drift(adata: AnnData, key: str, state: dict[str, Any]) -> dict[str, Any]:
    """Put the curves back into a stored ``state``, through the samples that are still there."""
    curves = state.get("batches_0", {}).get("curves")
    if curves is None or "values" in curves:  # none were moved to obsm
        return state
    rows, points = present_rows(adata.obsm.get(f"{key}_drift_point", np.empty(0)))
    points, first = np.unique(points, return_index=True)
    fitted = np.bincount(curves["batch"])
    if (np.bincount(curves["batch"][points], minlength=len(fitted)) < _MIN_POINTS * fitted).any():
        raise ValueError(
            "The reference has lost too many of the samples that its drift was estimated at. Pass the whole cohort as "
            "the reference, or correct the rest again."
        )
    values = of_rows(adata.obsm[f"{key}_drift"], rows[first]).T
    curves.update(batch=curves["batch"][points], place=curves["place"][points], values=values)
    return state


def design_params(design: StudyDesign) -> dict[str, Any]:
    """Return the design as ``uns`` records it."""
    batch_key = design.batch if len(design.batches) == 1 else list(design.batches) or None
    lists = {"keep": list(design.conditions) or None, "remove": list(design.remove) or None}
    return {"batch_key": batch_key, **lists, "order": design.order, "qc": design.qc}


def _with_controls(
    adata: AnnData, columns: dict[str, pd.Series], is_control: np.ndarray, quantities: Collection[str]
) -> pd.DataFrame:
    """Return the columns as a frame. Controls often have no condition, so their gaps are a group or the median."""
    table = pd.DataFrame({str(name): own.array for name, own in columns.items()}, range(adata.n_obs))
    for name, own in table.items():
        if (is_gap := own.isna().to_numpy() & is_control).any():
            has_median = name in map(str, quantities) and holds_numbers(own)
            table[name] = own.mask(is_gap, own.median()) if has_median else own.astype(object).mask(is_gap, "control")
    return table


def _complete(
    adata: AnnData, columns: dict[str, pd.Series], is_control: np.ndarray, quantities: Collection[str]
) -> pd.DataFrame:
    """Return the columns as a frame, and raise if a sample that is no control has a gap."""
    return without_gaps(_with_controls(adata, columns, is_control, quantities), Labels(index=adata.obs_names))


def _check_spelling(adata: AnnData, design: StudyDesign) -> None:
    """Raise if new samples lack a kept column, and have one of nearly its name."""
    taken = {*design.batches, *design.conditions, *design.remove, design.order}
    others = {str(name).casefold(): name for name in adata.obs.columns if name not in taken}
    for name in design.conditions:
        if name not in adata.obs.columns and (near := get_close_matches(name.casefold(), others, 1, _MISSPELT)):
            raise ValueError(
                f"The reference's correction keeps {name!r}, and the new samples have {others[near[0]]!r} instead. "
                f"Rename that, or if their {name!r} is unknown, add it as an empty column."
            )


def _sparing_covariates(adata: AnnData, key: str, factors: pd.DataFrame, keep: Sequence[str]) -> pd.DataFrame:
    """Make hidden factors orthogonal to those of their covariates that are not among the correction's conditions.

    Otherwise the regression, which lacks such a covariate, would remove a part of its effect with the factors.
    """
    names = [name for name in np.asarray(adata.uns[key].get("covariates", ())) if name in adata.obs.columns]
    if set(names) <= set(keep):
        return factors
    traits = {name: Trait.of(column(adata, "obs", name)) for name in names}
    known, kept = (
        covariate_basis(own, adata.n_obs)
        for own in ([*traits.values()], [traits[each] for each in keep if each in traits])
    )
    values = factors.to_numpy(np.float64)
    return factors - known @ (known.T @ values) + kept @ (kept.T @ values)


def _quantities(adata: AnnData, design: StudyDesign) -> dict[str, pd.Series]:
    """Return what is to be removed: columns of ``obs``, and all the columns of entries of ``obsm``."""
    columns = {}
    for name in design.remove:
        if name in adata.obs.columns or name not in adata.obsm:
            columns[name] = column(adata, "obs", name)
        else:
            values = adata.obsm[name]
            table = loaded_table(values) if hasattr(values, "columns") else pd.DataFrame(as_matrix(values).dense())
            if are_hidden_factors(adata, [name]):
                table = _sparing_covariates(adata, name, table, design.conditions)
            columns |= {f"{name}: {heading}": own for heading, own in table.items()}
    return columns


def are_hidden_factors(adata: AnnData, names: Sequence[str]) -> bool:
    """Whether any of the quantities were estimated from the values, so that new samples cannot bring their own."""
    return any(name not in adata.obs.columns and stored_method(adata, name) == "hidden_factors" for name in names)


def read_samples(
    adata: AnnData, matrix: Matrix, design: StudyDesign, fit: CorrectionModel | None = None
) -> tuple[Samples, StudyDesign]:
    """Return the samples' batches, covariates and run, and the design with the QCs that were found.

    Samples that are new to a ``fit`` may lack the kept columns, and need have no QCs among them.
    """
    n, are_new = adata.n_obs, fit is not None
    if are_new:
        _check_spelling(adata, design)
    found = design.with_blanks(adata, matrix)[0]
    with suppress(*[ValueError] * are_new):
        found = found.with_qcs(adata)
    is_qc, is_blank = control_mask(found.qc_samples, n), control_mask(found.blank_samples, n)
    batches = {name: column(adata, "obs", name) for name in design.batches}
    if design.order is not None and not batches:
        batches = {"the run" if "run" in [*design.conditions, *design.remove] else "run": pd.Series(["run"] * n)}
    present = [name for name in design.conditions if not are_new or name in adata.obs.columns]
    kept = {name: column(adata, "obs", name) for name in present}
    linear = [name for name, own in kept.items() if is_quantity(own)] if fit is None else fit.kept_quantities
    keep = (_with_controls if are_new else _complete)(adata, kept, is_qc | is_blank, linear)
    keep = keep.reindex(columns=[str(name) for name in design.conditions])
    qc = design.qc if are_new else None if design.order is None else found.qc or None
    run = None
    if design.order is not None:
        order = {design.order: pd.Series(run_order(column(adata, "obs", design.order)))}
        run = Run(_complete(adata, order, is_blank, order).iloc[:, 0].to_numpy(), None if qc is None else is_qc)
        keep = keep if qc is None else keep.assign(**{f"{qc} (QC)": is_qc})
    removed = _quantities(adata, design)
    quantities = _complete(adata, removed, is_qc | is_blank, removed)
    return Samples(_complete(adata, batches, is_blank, ()), keep, quantities, run, is_blank), replace(design, qc=qc)


def design_for_new_samples(given: StudyDesign, fitted: StudyDesign) -> StudyDesign:
    """Return the fitted design, with the new data's names for the batches and the order, and refuse other changes."""
    changed = {
        "condition": given.conditions and set(given.conditions) != set(fitted.conditions),
        "remove": given.remove and set(given.remove) != set(fitted.remove),
        "order": given.order is not None and fitted.order is None,
        "qc": given.qc not in {None, fitted.qc},
    }
    if names := [name for name, is_changed in changed.items() if is_changed]:
        raise ValueError(
            f"With {option_text('reference')}, the stored fit decides {', '.join(names)}. Leave that out here, or set "
            "it when you correct the reference."
        )
    if given.batches and len(given.batches) != len(fitted.batches):
        raise ValueError(
            f"The reference was corrected for {listed(fitted.batches) or 'no batches'}, so name the same number of "
            f"columns of batches, or none; got {listed(given.batches)}."
        )
    # A name that the fit has keeps its own effects, in any position. The other names take the remaining positions.
    renamed = (name for name in given.batches if name not in fitted.batches)
    batches = [name if name in given.batches else next(renamed, name) for name in fitted.batches]
    return replace(fitted, batches=tuple(batches), order=given.order or fitted.order)


def correction_slots(
    adata: AnnData, result: Corrected, key: str, params: dict[str, Any], places: np.ndarray | None = None
) -> dict[str, Any]:
    """Return the slots besides the values. A reference's model has only the variables at ``places``."""
    model, d = result.model, adata.n_vars
    state, is_fit = dict(model.to_state()), places is None
    obsm = _move_drift_to_samples(adata, state, params.get("order") if is_fit else None)
    uns: dict[str, Any] = {"batches": np.array(model.batch_names, dtype=object)}
    if is_fit:
        uns["model"] = state | {"variables": adata.var_names.to_numpy(object)}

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
        uns["quantities"] = np.array(model.quantities.names, dtype=object)
    status = pd.Categorical.from_codes(for_all(model.outcomes, Outcome.unmatched), [each.name for each in Outcome])
    obs = {"left": None if is_fit else adata.obs_names.isin(result.uncorrected)}
    var = {"status": status.remove_unused_categories()}
    params = {"method": "correct_batches", **params}
    return slots_of(key, params, obs=obs, obsm=obsm, var=var, varm=varm, uns=storable_state(uns))


@dataclass(frozen=True)
class StoredCorrection(StoredResult):
    """What `pp.correct_batches` wrote."""

    @classmethod
    def of(cls, adata: AnnData, key: str) -> StoredCorrection:
        """Find the result, and raise with advice unless it holds a fit."""
        if stored_method(adata, key) != "correct_batches":
            others = [name for name in adata.uns if stored_method(adata, name) == "correct_batches"]
            command = "Pass what wrapomics correct wrote with --save-fit, or the folder of a scan with --batch."
            advice = worded(python="Correct it first.", command_line=command)
            advice = f"Pass reference_key={others[0]!r}." if others else advice
            raise ValueError(f"The reference holds no correction under {key!r}. {advice}")
        entry = read_record(adata, key, "wrapomics.pp.correct_batches")
        if entry["params"].get("reference"):
            raise ValueError(f"The correction in uns[{key!r}] came from a reference, so use that reference instead.")
        if "model" not in entry:
            raise ValueError(f"The correction in uns[{key!r}] was stored without its fit. Correct the reference again.")
        return cls(adata, key, entry | {"params": loaded_state(entry["params"])})

    @property
    def design(self) -> StudyDesign:
        """The columns that had a role in the fit."""
        return StudyDesign.from_params(self.params)

    @cached_property
    def model(self) -> CorrectionModel:
        """The fit, on all of its variables."""
        return CorrectionModel.from_state(_with_drift(self.adata, self.key, loaded_state(self.entry["model"])))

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
