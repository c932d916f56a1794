"""Write to an AnnData: all of a result, or none of it.

``uns`` and ``varm`` survive any choice of samples, so they hold neither a sample's values nor its name.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._matrix import as_matrix
from .._migration import FORMAT
from .._runtime.messages import warn_once
from .._types import LabelledValues, Values, VariableMask
from .reading import check_anndata, stored_method, verbatim_column, written_columns

if TYPE_CHECKING:
    from anndata import AnnData

# For each method, the stored names of the layers that its fit needs. Each `StoredResult` enters its own.
FIT_LAYERS: dict[str, list[str]] = {}
_ABSENT = object()


def check_key(key: object) -> str:
    """Return ``key``, and raise if h5ad or zarr could not store it as a name."""
    if not isinstance(key, str):
        raise TypeError(f"key_added must be a string; got {key!r}.")
    if not key.strip(".") or "/" in key or "\\" in key:
        raise ValueError(f"key_added must be a name without slashes, so that it can be saved; got {key!r}.")
    return key


def check_free_key(adata: AnnData, key: str, method: str, copy: bool = False, layer: str | None = None) -> str:
    """Return ``key``, and raise before the work unless ``method`` may store its result there.

    It may replace one of its own kind, but not the ``layer`` that it reads.
    """
    check_anndata(adata)
    earlier = stored_method(adata, check_key(key))
    if earlier not in {None, "impute", method} and {earlier, method} != {"ddc", "fastddc"}:
        raise ValueError(
            f"adata.uns[{key!r}] holds a result of {earlier}, which {method} would destroy. Choose another key_added, "
            "or delete that entry first."
        )
    if layer in [f"{key}_{suffix}" for suffix in FIT_LAYERS.get(method, ())]:
        raise ValueError(f"The result would replace its own input, {layer!r}. Choose another key_added.")
    check_copyable(adata, copy)
    return key


def check_not_fit_layer(adata: AnnData, layer: str | None) -> None:
    """Raise if writing this layer would destroy a part of a stored fit."""
    for key in adata.uns:
        if layer in [f"{key}_{suffix}" for suffix in FIT_LAYERS.get(stored_method(adata, key) or "", ())]:
            raise ValueError(f"adata.layers[{layer!r}] belongs to the fit in uns[{key!r}]. Choose another key_added.")


def record(params: Mapping[str, Any], **more: object) -> dict[str, Any]:
    """Build an entry for ``uns``. Options that are None are left out, as older versions of anndata cannot read them."""
    return {"format": FORMAT, "params": {name: value for name, value in params.items() if value is not None}, **more}


def storable_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a state with floats for its empty arrays of text, whose type h5ad cannot tell."""
    stored = {name: storable_state(value) if isinstance(value, Mapping) else value for name, value in state.items()}
    empty = [name for name, value in state.items() if isinstance(value, np.ndarray) and value.size == 0]
    return stored | {name: np.empty(0) for name in empty if state[name].dtype.kind == "O"}


def source_params(layer: str | None, mask_var: VariableMask | None) -> dict[str, Any]:
    """Return the options that say which values were read."""
    return {"layer": layer, "mask_var": mask_var if isinstance(mask_var, str) else None}


def check_copyable(adata: AnnData, copy: bool) -> None:
    """Raise before the work if ``copy=True`` would fail after it."""
    if copy and adata.isbacked:
        raise ValueError("A backed AnnData cannot be copied. Leave out copy=True: results never alter its file.")


def check_writable(adata: AnnData, copy: bool, layer: str | None) -> None:
    """Raise before the work if the result could not be written to this layer, or with None to ``.X``."""
    check_copyable(adata, copy)
    check_not_fit_layer(adata, layer)
    if layer is None and adata.isbacked:
        raise ValueError("key_added=None would overwrite the file behind a backed AnnData. Write to a layer instead.")


def _assign(adata: AnnData, slot: str, key: str, value: object) -> None:
    if slot == "X":
        adata.X = value
    elif value is not _ABSENT:
        getattr(adata, slot)[key] = value
    elif key in getattr(adata, slot):
        del getattr(adata, slot)[key]


def _current_value(adata: AnnData, slot: str, key: str) -> object:
    """Return what `_assign` would replace."""
    if slot == "X":
        return adata.X
    holder = getattr(adata, slot)
    return holder[key] if key in holder else _ABSENT  # noqa: SIM401  # a lazy table has no get()


def _claim_columns(adata: AnnData, key: str, axis: str, new: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the changes to ``obs`` or ``var`` that store the ``new`` columns of a result, and notes for the user.

    The columns of the result that it replaces are removed. A column of the user's with one of the names is renamed.
    """
    ours, present = written_columns(adata, key, axis), getattr(adata, axis).columns
    changes: dict[str, Any] = dict.fromkeys(ours)
    notes = []
    for name, values in new.items():
        if values is None:
            continue
        if name in present and name not in ours:
            theirs = verbatim_column(adata, axis, name)
            if not theirs.astype(str).reset_index(drop=True).equals(pd.Series(values).astype(str)):
                aside = f"{name}_own"
                while aside in present:
                    aside += "_own"
                changes[aside] = theirs.array
                notes.append(f"The column {name!r} of {axis} is now called {aside!r}, as a result needs its name.")
        changes[name] = values
    return changes, notes


def write(adata: AnnData, copy: bool, **slots: Mapping[str, Any]) -> AnnData | None:
    """Set ``adata.<slot>[key]`` for every item of ``slots``, or remove it where the value is None.

    ``uns`` has the one entry of the result, which gets a list of the columns written. No column of the user's is lost.
    If any step fails, all are undone. As in scanpy, it returns a changed copy with ``copy``, and else None.
    """
    ((result_key, entry),) = slots["uns"].items()
    written, notes = {}, []
    for axis in ("obs", "var"):
        new = slots.get(axis, {})
        slots[axis], own_notes = _claim_columns(adata, result_key, axis, new)
        notes += own_notes
        if names := [name for name, values in new.items() if values is not None]:
            written[axis] = np.array(names, dtype=object)
    slots["uns"] = {result_key: {**entry, "written": written}}
    warn_once(notes)
    if copy:
        adata = adata.copy()
    elif adata.is_view:
        adata.uns = dict(adata.uns)  # setting any attribute turns a view into an object of its own
    undo: list[tuple[str, str, Any]] = []
    try:
        for slot, items in slots.items():
            for key, value in items.items():
                undo.append((slot, key, _current_value(adata, slot, key)))
                _assign(adata, slot, key, _ABSENT if value is None else value)
    except BaseException:
        for change in reversed(undo):
            _assign(adata, *change)
        raise
    return adata if copy else None


def write_matrix(
    adata: AnnData, copy: bool, layer: str | None, values: Values, **slots: Mapping[str, Any]
) -> AnnData | None:
    """Call `write`, and also set a layer, or with None ``.X``."""
    return write(adata, copy, **slots, **({"X": {"": values}} if layer is None else {"layers": {layer: values}}))


def on_rows(values: np.ndarray, rows: np.ndarray, n: int) -> Values:
    """Return a matrix for n samples, with the ``values`` at these ``rows`` and else 0. It is sparse if they are few."""
    places = sparse.csr_matrix((np.ones(len(rows), values.dtype), (rows, np.arange(len(rows)))), shape=(n, len(rows)))
    return places @ (values if 2 * len(rows) >= n else sparse.csr_matrix(values))


def of_rows(stored: LabelledValues, rows: np.ndarray) -> np.ndarray:
    """Read some rows of `on_rows` in the given order, from memory or from disk."""
    ascending, places = np.unique(rows, return_inverse=True)
    return np.asarray(as_matrix(stored).rows(ascending).loaded().dense()[places])


def encoded(records: Iterable[object]) -> np.ndarray:
    """Return a row of bytes for each sample, with its record as JSON.

    Text in ``obsm`` cannot be saved once `anndata.concat` has left gaps in it, and categories would survive a subset.
    """
    return np.array([json.dumps(each, default=bool).encode() for each in records])[:, None].view(np.uint8)


def decoded(stored: LabelledValues) -> list[Any]:
    """Return the records of `encoded`, and an empty one for a sample that was added since."""
    rows = np.nan_to_num(np.asarray(stored)).astype(np.uint8)
    return [json.loads(row.tobytes().rstrip(b"\0") or b"[]") for row in rows]


def fit_rows(rows: np.ndarray, n: int) -> np.ndarray:
    """Return a column with each of n samples' position among these ``rows``, or -1."""
    numbers = np.full((n, 1), -1)
    numbers[rows, 0] = np.arange(len(rows))
    return numbers


def present_rows(stored: LabelledValues) -> tuple[np.ndarray, np.ndarray]:
    """Return where the samples of `fit_rows` are now, in their old order, and their old positions."""
    numbers = np.ravel(np.asarray(stored))
    rows = np.flatnonzero(numbers >= 0)
    rows = rows[np.argsort(numbers[rows], kind="stable")]
    return rows, numbers[rows].astype(int)
