"""Prepare new samples as a ``reference=`` was prepared, and find the result and the values that it applies to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._matrix import Matrix
from .._migration import rebuilt_depth_model
from .._new_data import check_numeric, match_names, shared_variables
from .._runtime.messages import counted, option_text, warn_once, worded
from .._stats import row_quantiles
from .._store.reading import check_anndata, loaded_state, read_matrix, read_record, stored_method
from .._store.result import StoredResult
from .._values.evidence import ValueSample
from .._values.kinds import LOG_BASES, OTHER_MAGNITUDE, Decision, detect_kind
from .._values.normalizing import MIN_REFERENCE_VARIABLES, DepthModel, Prepared, prepare_like
from .slots import has_changed, prepared_kind, stored_depths

if TYPE_CHECKING:
    from anndata import AnnData

_SAMPLED_ROWS, _SAMPLED_VARIABLES = 200, 2000  # enough for a typical depth
_MIN_SHIFT = 0.05  # in log2; parts of one study differ by less, and an ordinary gene's noise is four times this
_COMPARED_ROWS = 20  # enough to tell the kind of values
_MIN_COMPARED_VALUES = 50  # fewer do not show their kind
_KINDS = {"counts": "raw counts", "intensities": "linear intensities", "none": "logs"}


def stored_model(result: Prepared, names: pd.Index) -> dict[str, Any]:
    """Return what later samples need of a preparation of the variables ``names``. Without depths, nothing."""
    if result.depth_model is None:
        return {}
    is_kept = np.isin(np.arange(len(names)), result.kept)
    return {**result.depth_model.to_state(), "is_kept": is_kept, "variables": names.to_numpy(object)}


def _have_one_scale(adata: AnnData, reference: AnnData) -> bool:
    """Return whether both were brought to the depth of the same cohort."""
    models = [each.uns["prepare"].get("model") for each in (adata, reference)]
    if models[1] is None:
        return bool(adata.uns["prepare"]["params"].get("reference"))
    return models[0] is not None and np.array_equal(
        np.asarray(models[0]["typical"]), np.asarray(models[1]["typical"]), equal_nan=True
    )


def _model_of(reference: AnnData, entry: dict[str, Any]) -> dict[str, Any]:
    """Return the reference's `stored_model`, which is empty if it has no depths."""
    if "model" in entry:
        return loaded_state(entry["model"])
    depths = stored_depths(reference)
    if depths is None:
        return {}
    part, rows = read_matrix(reference, "original").sample(_SAMPLED_ROWS, 0)
    return rebuilt_depth_model(part.dense() / depths[rows, None], reference.var_names, entry["params"]["kind"])


def _kind_notes(new: Matrix, old: Matrix) -> list[str]:
    """Raise if only one of two matrices with the same variables holds logs, and note a lesser doubt."""
    rows = slice(0, min(new.shape[0], old.shape[0], _COMPARED_ROWS))
    samples = [ValueSample.of(each.rows(rows).loaded()) for each in (new, old)]
    if min(len(each.values) for each in samples) < _MIN_COMPARED_VALUES or not samples[0].values.any():
        return []
    ours, theirs = (detect_kind(each)[0] for each in samples)
    low, high = sorted(np.quantile(abs(each.values), 0.99) for each in samples)
    contrast = (
        f"The new values look like {_KINDS[ours]}, and those that the reference started from like {_KINDS[theirs]}."
    )
    if (ours == "none") != (theirs == "none") and high > OTHER_MAGNITUDE * low:
        option = option_text(worded(python="kind", command_line="prepare"))
        raise ValueError(
            f"{contrast} Pass the same kind of values. If they are, name the reference's kind with {option}."
        )
    return [f"{contrast} Check that both hold the same quantity."] if ours != theirs else []


def _kept_places(reference: AnnData, model: dict[str, Any], names: pd.Index) -> tuple[np.ndarray, list[str]]:
    """Return the column of the new data that has each of the reference's variables, or -1, and notes."""
    if model and names.equals(pd.Index(model["variables"])):  # so that repeated names are no obstacle
        kept = np.flatnonzero(model["is_kept"])
        if names[kept].equals(reference.var_names):
            return kept, []
    return shared_variables(reference.var_names, names)


def prepare_by_reference(
    matrix: Matrix, names: pd.Index, reference: AnnData, kind: str
) -> tuple[Prepared, dict[str, Any]]:
    """Prepare a matrix of the variables ``names`` as the reference was. Also returns the reference's `stored_model`."""
    check_anndata(reference, "reference")
    if "prepare" not in reference.uns:
        raise ValueError("The reference has not been prepared. Run wrapomics.pp.prepare on it, with the raw values.")
    entry = read_record(reference, "prepare", "wrapomics.pp.prepare")
    fitted_kind = str(entry["params"]["kind"])
    found = Decision.recorded(fitted_kind, entry)
    if kind not in {"auto", fitted_kind, found.what} and LOG_BASES.get(kind) != (found.kind == "none") * found.base:
        raise ValueError(f"The reference was prepared as {fitted_kind!r}, so the new samples cannot be as {kind!r}.")
    if 0 in matrix.shape:
        raise ValueError(f"The new data is empty: its shape is {matrix.shape}.")
    model = _model_of(reference, entry)
    places, notes = _kept_places(reference, model, names)
    kept = places[places >= 0]
    check_numeric(matrix.labels, kept)
    layer = None if fitted_kind == "none" else "original"
    if kind == "auto" and fitted_kind != "betas" and (layer in reference.layers or layer is None) and reference.n_obs:
        notes += _kind_notes(matrix.take(kept), read_matrix(reference, layer).columns(np.flatnonzero(places >= 0)))
    depth_model = DepthModel.from_state(model) if model else None
    of_model = match_names(names, pd.Index(model["variables"])) if model else places
    result = prepare_like(matrix, kept, found, float(entry["pseudo_count"]), depth_model, of_model)
    warn_once(notes)
    steps = [
        f"Kept {len(kept):,} of the reference's {counted(len(places), 'variable')}; {len(places) - len(kept):,} are "
        f"missing. Left out {counted(len(names) - len(kept), 'other')}.",
        *["Divided each sample by its depth, against the reference's typical sample."] * bool(model),
        "Left the values as they are, as in the reference."
        if fitted_kind == "none"
        else f"Took {'M-values' if fitted_kind == 'betas' else 'logs'}, as in the reference.",
    ]
    return result._replace(steps=steps), model


def key_in_reference(reference: AnnData, keys: Sequence[str | None], changed: list[str], mask_var: object) -> str:
    """Return the key of the reference's result, and refuse the ``changed`` options of a fit, which it would ignore.

    ``keys`` are the user's ``reference_key``, the ``key_added``, and the method's default.
    """
    check_anndata(reference, "reference")
    if changed := changed + ["mask_var"] * (mask_var is not None):
        raise ValueError(
            f"With reference=, the stored model decides {', '.join(changed)}. Set it when you fit the reference."
        )
    asked, own, default = keys
    return str(asked or (own if own in reference.uns else default))


def _typical_values(adata: AnnData, columns: np.ndarray) -> np.ndarray:
    return row_quantiles(read_matrix(adata).take(columns).sample(_SAMPLED_ROWS, 0)[0].dense().T, 0.5)


def _depth_shift(adata: AnnData, reference: AnnData) -> float:
    """Return how far ``.X`` lies above the reference's, if `pp.prepare` left each at its own typical depth."""
    kind = prepared_kind(adata)
    if kind not in {"counts", "intensities"} or kind != prepared_kind(reference) or reference.X is None:
        return 0.0
    if _have_one_scale(adata, reference):
        return 0.0
    theirs = match_names(reference.var_names, adata.var_names)
    ours = np.flatnonzero(theirs >= 0)
    ours = ours[:: len(ours) // _SAMPLED_VARIABLES + 1]
    if len(ours) < MIN_REFERENCE_VARIABLES or ("original" in reference.layers and has_changed(reference)):
        return 0.0
    new, old = _typical_values(adata, ours), _typical_values(reference, theirs[ours])
    is_high = new + old >= row_quantiles((new + old)[None], 0.5)  # where the pseudo-count does not matter
    shift = float(np.median((new - old)[is_high])) if is_high.any() else 0.0
    return shift if abs(shift) >= _MIN_SHIFT else 0.0


def new_values(adata: AnnData, reference: StoredResult, layer: str | None) -> tuple[str | None, float, list[str]]:
    """Return the layer that a reference's model is applied to, what to add to the model's levels, and notes.

    It is the ``layer`` that the user named, or else the one that the reference was fitted on.
    """
    fitted_layer = reference.params.get("layer")
    if layer is not None or (fitted_layer in adata.layers and fitted_layer is not None):
        return layer or fitted_layer, 0.0, []
    if fitted_layer == "original" and prepared_kind(adata) is None:  # so .X has not been prepared
        return None, 0.0, []
    if fitted_layer == "original" and prepared_kind(adata) != "none":
        raise ValueError(
            "The reference was fitted on values as they were measured, but this data was prepared and has lost "
            "layers['original']. Pass it as it was read."
        )
    if fitted_layer is not None and stored_method(reference.adata, fitted_layer) == "correct_batches":
        raise ValueError(
            f"The reference was fitted on its corrected values in layers[{fitted_layer!r}], which this data lacks. Run "
            "pp.correct_batches with the same reference first."
        )
    if fitted_layer is not None:
        note = f"The reference was fitted on its layer {fitted_layer!r}, which this data lacks, so .X was used."
        return None, 0.0, [note]
    shift = _depth_shift(adata, reference.adata)
    note = f"The new samples were prepared at {2**shift:.2g} times the reference's depth, which was allowed for."
    return None, shift, [note] if shift else []
