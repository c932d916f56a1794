"""Store how a study was prepared, and relate the prepared values to the original ones."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple, cast, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Matrix
from .._new_data import check_numeric, match_names, shared_variables
from .._runtime.checks import one_of
from .._runtime.messages import counted, option_text, warn_once, worded
from .._stats import row_quantiles
from .._store.reading import (
    check_anndata,
    column,
    loaded_state,
    read_matrix,
    read_record,
    stored_method,
    written_columns,
)
from .._store.staleness import check_not_wrapped, is_wrapped
from .._types import DataKind, PreparedKind
from .._values.kinds import (
    LOG_BASES,
    OTHER_MAGNITUDE,
    Decision,
    ValueSample,
    base_name,
    decide,
    detect_kind,
    plainly_need_nothing,
)
from .._values.normalizing import Analysed, DepthModel, Prepared, analysed, log_values, prepare_like

# Store how a cohort was prepared, and prepare new samples in the same way.

_COMPARED_ROWS = 20  # a sample; arbitrary
_SAMPLED_ROWS = 200  # a sample; arbitrary
_MIN_COMPARED_VALUES = 50  # fewer do not show their kind
_KINDS = {"counts": "raw counts", "intensities": "linear intensities", "none": "logs"}


def stored_depths(adata: AnnData) -> np.ndarray | None:
    """Return the depths that `pp.prepare` divided the samples by, or None if it did not."""
    has_depths = "prepare_depth" in written_columns(adata, "prepare", "obs")
    return column(adata, "obs", "prepare_depth").to_numpy() if has_depths else None


def stored_model(result: Prepared, names: pd.Index) -> dict[str, Any]:
    """Return what later samples need of a preparation of the variables ``names``. Without depths, nothing."""
    if result.depth_model is None:
        return {}
    is_kept = np.isin(np.arange(len(names)), result.kept)
    return {**result.depth_model.to_state(), "is_kept": is_kept, "variables": names.to_numpy(object)}


def have_one_scale(adata: AnnData, reference: AnnData) -> bool:
    """Return whether both were brought to the depth of the same cohort."""
    models = [each.uns["prepare"].get("model") for each in (adata, reference)]
    if models[1] is None:
        return bool(adata.uns["prepare"]["params"].get("reference"))
    return models[0] is not None and np.array_equal(
        np.asarray(models[0]["typical"]), np.asarray(models[1]["typical"]), equal_nan=True
    )


def _model_of(reference: AnnData, entry: dict[str, Any]) -> dict[str, Any]:
    """Return the reference's `stored_model`. If it has depths but no model, its original values give one."""
    if "model" in entry:
        return loaded_state(entry["model"])
    depths = stored_depths(reference)
    if depths is None:
        return {}
    part, rows = read_matrix(reference, "original").sample(_SAMPLED_ROWS, 0)
    values = part.dense() / depths[rows, None]
    typical = np.nan_to_num(row_quantiles(values.T, 0.5))
    is_counts = entry["params"]["kind"] == "counts"
    total = float(np.median(np.nansum(values, axis=1))) * is_counts
    is_reference = (typical > np.median(typical)) & (np.median(typical) > 0)
    if is_reference.any():
        ratios = row_quantiles(values[:, is_reference] / typical[is_reference], 0.5)
        typical *= np.median(ratios[ratios > 0])
    else:
        typical = np.nan_to_num(values).mean(axis=0)
    model = DepthModel(typical=typical, is_reference=is_reference, total=total)
    return {
        **model.to_state(),
        "is_kept": np.ones(len(typical), bool),
        "variables": reference.var_names.to_numpy(object),
    }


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


# Relate prepared data to its original values.

_LOG_TOLERANCE = 1e-4  # it allows for a change between float32 and float64
_CHECKED_ROWS = 200  # of data on disk; arbitrary


class Source(NamedTuple):
    """The layer that a call is to read, the kind of its values, and what the user should be told of that choice."""

    layer: str | None
    kind: PreparedKind
    notes: list[str]


def prepared_kind(adata: AnnData) -> PreparedKind | None:
    """Return what `pp.prepare` took the values for, or None if it has not run."""
    return adata.uns["prepare"]["params"]["kind"] if stored_method(adata, "prepare") == "prepare" else None


def kind_of_prepared(adata: AnnData) -> PreparedKind:
    """Return the ``kind`` that describes ``.X`` after `pp.prepare`, so that nothing is decided twice."""
    if (kind := prepared_kind(adata)) != "none":
        return "auto" if kind is None else "none"
    entry = adata.uns["prepare"]
    return cast(PreparedKind, base_name(entry["log_base"]) if entry.get("base_reason") else entry.get("values", "none"))


def prepared_base(adata: AnnData) -> float:
    """Return the base of the logs in ``.X`` after `pp.prepare`, or 0 if it holds plain measures."""
    return float(adata.uns["prepare"].get("log_base", 2))


def _are_logs_of(
    logs: Matrix, span: slice, original: Matrix, *, depths: np.ndarray | None, pseudo_count: float
) -> bool:
    expected = log_values(original.dense(), None if depths is None else depths[span], pseudo_count)
    return np.allclose(logs.dense(), expected, rtol=0, atol=_LOG_TOLERANCE, equal_nan=True)


def has_changed(adata: AnnData) -> bool:
    """Return whether ``.X`` is no longer what `pp.prepare` made of the original values."""
    logs, original = read_matrix(adata), read_matrix(adata, "original")
    if not (logs.in_memory and original.in_memory):
        logs, original = (each.rows(slice(0, min(adata.n_obs, _CHECKED_ROWS))).loaded() for each in (logs, original))
    agree = partial(_are_logs_of, depths=stored_depths(adata), pseudo_count=float(adata.uns["prepare"]["pseudo_count"]))
    return not all(logs.by_rows(agree, beside=[original]))


def unprepared_source(adata: AnnData, layer: str | None, kind: PreparedKind) -> Source:
    """Choose the matrix for a method that works best on values as they were measured.

    After `pp.prepare` those are in ``layers["original"]``. But if ``.X`` has been changed since, as by a correction,
    that change is what the user wants analysed.
    """
    prepared_as = prepared_kind(adata)
    if layer is not None or prepared_as is None or kind not in {"auto", "counts", "intensities", "betas"}:
        return Source(layer, kind, [])
    if prepared_as == "none" or (prepared_as == "betas" and kind == "auto"):  # M-values suit every method
        return Source(None, kind_of_prepared(adata) if kind == "auto" else kind, [])
    if "original" not in adata.layers:
        if kind != "auto":
            raise ValueError(
                f"adata.X holds the logs that pp.prepare took, and layers['original'] is gone, so there are no {kind} "
                f"to analyse. Leave out {option_text('kind')} to use the logs."
            )
        return Source(None, "none", [])
    if kind != "auto":
        return Source("original", kind, [])
    if adata.X is None or not has_changed(adata) or is_wrapped(adata, read_matrix(adata), None):
        return Source("original", prepared_as, [])
    note = (
        "adata.X has changed since pp.prepare, so it was analysed as it is now. For the values as they were measured, "
        f"pass {option_text('layer', 'original')}."
    )
    return Source(None, "none", [note])


# Give the methods that compare whole samples their logs, so that they do not take depth for biology.


def kind_to_assume(adata: AnnData, layer: str | None, kind: DataKind) -> str:
    """Return the checked ``kind``, or ``"none"`` for values that `pp.prepare` has decided on already."""
    is_prepared = layer is None and prepared_kind(adata) is not None
    return "none" if one_of("kind", kind, get_args(DataKind)) == "auto" and is_prepared else kind


def as_logs(adata: AnnData, matrix: Matrix, layer: str | None, kind: DataKind) -> Analysed:
    """Return a matrix of ``adata`` with counts and intensities as logs. Raises if it is wrapped."""
    check_not_wrapped(adata, matrix, layer)
    return analysed(matrix, kind_to_assume(adata, layer, kind))


def check_correctable(matrix: Matrix, kind: str) -> None:
    """Raise for counts and intensities. Their effects multiply, and a result in logs would pass for counts."""
    if one_of("kind", kind, get_args(DataKind)) == "auto" and (0 in matrix.shape or plainly_need_nothing(matrix)):
        return
    if kind != "none" and (found := decide(ValueSample.of(matrix), kind)).what in {"counts", "intensities"}:
        remedy = worded(
            python=f"Run wrapomics.pp.prepare first, or pass {option_text('kind', 'none')} to correct them as they are",
            command_line="Pass --prepare auto",
        )
        raise ValueError(f"Batches are corrected in logs, but the values are {found.what}: {found.reason}. {remedy}.")
