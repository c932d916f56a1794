"""Read what `pp.prepare` stored, and choose between the prepared values and the original ones."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast, get_args

import numpy as np

from .._matrix import Matrix
from .._runtime.checks import one_of
from .._runtime.messages import option_text, worded
from .._store.reading import column, read_matrix, read_record, stored_method, written_columns
from .._store.staleness import check_not_wrapped, is_wrapped
from .._types import DataKind
from .._values.evidence import ValueSample
from .._values.kinds import base_name, decide, plainly_need_nothing
from .._values.normalizing import Analysed, analysed, log_values

if TYPE_CHECKING:
    from anndata import AnnData

_LOG_TOLERANCE = 1e-4  # it allows for a change between float32 and float64
_CHECKED_ROWS = 200  # of data on disk, to bound the time


def stored_depths(adata: AnnData) -> np.ndarray | None:
    """Return the depths that `pp.prepare` divided the samples by, or None if it did not."""
    has_depths = "prepare_depth" in written_columns(adata, "prepare", "obs")
    return column(adata, "obs", "prepare_depth").to_numpy() if has_depths else None


class Source(NamedTuple):
    """The layer that a call is to read, the kind of its values, and what the user should be told of that choice."""

    layer: str | None
    kind: DataKind
    notes: list[str]


def prepared_kind(adata: AnnData) -> DataKind | None:
    """Return what `pp.prepare` took the values for, or None if it has not run."""
    return adata.uns["prepare"]["params"]["kind"] if stored_method(adata, "prepare") == "prepare" else None


def kind_of_prepared(adata: AnnData) -> DataKind:
    """Return the ``kind`` that describes ``.X`` after `pp.prepare`, so that nothing is decided twice."""
    if (kind := prepared_kind(adata)) != "none":
        return "auto" if kind is None else "none"
    entry = adata.uns["prepare"]
    return cast(DataKind, base_name(entry["log_base"]) if entry.get("base_reason") else entry.get("values", "none"))


def prepared_base(adata: AnnData) -> float:
    """Return the base of the logs in ``.X`` after `pp.prepare`, or 0 if it holds plain measures."""
    return float(read_record(adata, "prepare", "wrapomics.pp.prepare")["log_base"])


def _are_logs_of(
    logs: Matrix, span: slice, original: Matrix, *, depths: np.ndarray | None, pseudo_count: float
) -> bool:
    expected = log_values(original.dense(), None if depths is None else depths[span], pseudo_count)
    return np.allclose(logs.dense(), expected, rtol=0, atol=_LOG_TOLERANCE, equal_nan=True)


def has_changed(adata: AnnData) -> bool:
    """Return whether ``.X`` is no longer what `pp.prepare` made of the original values."""
    logs, original = read_matrix(adata), read_matrix(adata, "original")
    if not (logs.in_memory and original.in_memory):
        logs, original = (each.rows(slice(0, _CHECKED_ROWS)).loaded() for each in (logs, original))
    agree = partial(_are_logs_of, depths=stored_depths(adata), pseudo_count=float(adata.uns["prepare"]["pseudo_count"]))
    return not all(logs.by_rows(agree, beside=[original]))


def unprepared_source(adata: AnnData, layer: str | None, kind: DataKind) -> Source:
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


def kind_to_assume(adata: AnnData, layer: str | None, kind: DataKind) -> str:
    """Return the checked ``kind``, or ``"none"`` for values that `pp.prepare` has decided on already."""
    is_prepared = layer is None and prepared_kind(adata) is not None
    return "none" if one_of("kind", kind, get_args(DataKind)) == "auto" and is_prepared else kind


def as_logs(adata: AnnData, matrix: Matrix, layer: str | None, kind: DataKind) -> Analysed:
    """Return counts and intensities as logs, so that depth is not taken for biology. Raises for wrapped values."""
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
