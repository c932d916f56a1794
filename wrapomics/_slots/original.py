"""Relate prepared data to its original values, and to other data that was prepared on its own."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._matrix import Matrix
from .._runtime.messages import option_text
from .._types import DataKind
from ..core._new_data.matching import match_names
from ..core._normalize.prepare import MIN_REFERENCE_VARIABLES, log_values
from ..core._stats.quantiles import row_quantiles
from .preparing import stored_depths
from .reading import read_matrix, stored_method
from .wrapped import is_wrapped

_LOG_TOLERANCE = 1e-4  # it allows for a change between float32 and float64
_CHECKED_ROWS = 200  # of data on disk, and for a typical depth
_CHECKED_VARIABLES = 2000
_MIN_SHIFT = 0.05  # in log2; parts of one study differ by less, and an ordinary gene's noise is four times this


class Source(NamedTuple):
    """The layer that a call is to read, the kind of its values, and what the user should be told of that choice."""

    layer: str | None
    kind: DataKind
    notes: list[str]


def prepared_kind(adata: AnnData) -> DataKind | None:
    """Return what `pp.prepare` took the values for, or None if it has not run."""
    return adata.uns["prepare"]["params"]["kind"] if stored_method(adata, "prepare") == "prepare" else None


def _are_logs_of(
    logs: Matrix, span: slice, original: Matrix, *, depths: np.ndarray | None, pseudo_count: float
) -> bool:
    expected = log_values(original.dense(), None if depths is None else depths[span], pseudo_count)
    return np.allclose(logs.dense(), expected, rtol=0, atol=_LOG_TOLERANCE, equal_nan=True)


def _has_changed(adata: AnnData) -> bool:
    """Return whether ``.X`` is no longer what `pp.prepare` made of the original values."""
    logs, original = read_matrix(adata), read_matrix(adata, "original")
    if not (logs.in_memory and original.in_memory):
        logs, original = (each.rows(slice(0, min(adata.n_obs, _CHECKED_ROWS))).loaded() for each in (logs, original))
    agree = partial(_are_logs_of, depths=stored_depths(adata), pseudo_count=float(adata.uns["prepare"]["pseudo_count"]))
    return not all(logs.by_rows(agree, beside=[original]))


def unprepared_source(adata: AnnData, layer: str | None, kind: DataKind) -> Source:
    """Choose the matrix for a method that works best on values as they were measured.

    After `pp.prepare` those are in ``layers["original"]``. But if ``.X`` has been changed since, as by a correction,
    that change is what the user wants analysed.
    """
    prepared_as = prepared_kind(adata)
    if layer is not None or prepared_as is None or kind == "none":
        return Source(layer, kind, [])
    if prepared_as == "none":
        return Source(None, "none" if kind == "auto" else kind, [])
    if "original" not in adata.layers:
        if kind != "auto":
            raise ValueError(
                f"adata.X holds the logs that pp.prepare took, and layers['original'] is gone, so there are no {kind} "
                f"to analyse. Leave out {option_text('kind')} to use the logs."
            )
        return Source(None, "none", [])
    if kind != "auto":
        return Source("original", kind, [])
    if adata.X is None or not _has_changed(adata) or is_wrapped(adata, read_matrix(adata), None):
        return Source("original", prepared_as, [])
    note = (
        "adata.X has changed since pp.prepare, so it was analysed as it is now. For the values as they were measured, "
        f"pass {option_text('layer', 'original')}."
    )
    return Source(None, "none", [note])


def _typical_values(adata: AnnData, columns: np.ndarray) -> np.ndarray:
    ascending, places = np.unique(columns, return_inverse=True)
    values = read_matrix(adata).columns(ascending).sample(_CHECKED_ROWS, 0)[0].dense()
    return row_quantiles(values.T, 0.5)[places]


def depth_shift(adata: AnnData, reference: AnnData, layer: str | None) -> tuple[float, list[str]]:
    """Return how far the logs of ``adata`` lie above the reference's because of their depth, and a sentence on that.

    `pp.prepare` leaves each table at its own typical depth. The shift is 0 unless it prepared both alike.
    """
    kind = prepared_kind(adata)
    if layer is not None or kind in {None, "none"} or kind != prepared_kind(reference) or reference.X is None:
        return 0.0, []
    theirs = match_names(reference.var_names, adata.var_names)
    ours = np.flatnonzero(theirs >= 0)
    ours = ours[:: len(ours) // _CHECKED_VARIABLES + 1]
    if len(ours) < MIN_REFERENCE_VARIABLES or ("original" in reference.layers and _has_changed(reference)):
        return 0.0, []
    new, old = _typical_values(adata, ours), _typical_values(reference, theirs[ours])
    is_high = new + old >= row_quantiles((new + old)[None], 0.5)  # where the pseudo-count does not matter
    shift = float(np.median((new - old)[is_high])) if is_high.any() else 0.0
    if not abs(shift) >= _MIN_SHIFT:
        return 0.0, []
    return shift, [
        f"The new samples were prepared at {2**shift:.2g} times the reference's depth, which was allowed for."
    ]
