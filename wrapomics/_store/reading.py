"""Read matrices, columns and stored results from an AnnData."""

from __future__ import annotations

import re
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._columns import cleaned
from .._matrix import Matrix, as_matrix
from .._migration import listed_columns, upgraded
from .._runtime.checks import one_name
from .._runtime.messages import counted, listed, option_text, worded
from .._types import Covariates, VariableMask

if TYPE_CHECKING:
    from anndata import AnnData


def check_anndata(adata: object, name: str = "adata") -> None:
    """Raise unless this is an AnnData, and point to the functions that take matrices."""
    from anndata import AnnData  # it takes a second, which functions on matrices should not wait for

    if name == "reference" and not isinstance(adata, AnnData):
        raise TypeError(
            f"reference must be an AnnData; got {type(adata).__name__}. Read a file with wrapomics.read first, and of "
            "a scan's result pass its .adata."
        )
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"{name} must be an AnnData; got {type(adata).__name__}. For arrays and frames, use the "
            "top-level functions, such as wrapomics.wrap and wrapomics.fastddc."
        )


def verbatim_column(adata: AnnData, axis: str, key: str) -> pd.Series:
    """Return a column of ``obs`` or ``var`` as it is, in memory even if the table is lazy."""
    table = getattr(adata, axis)
    one_name("This option", key)
    if key not in table.columns:
        holder = worded(python=f"adata.{axis}", command_line="The samples' annotation, which --samples adds to,")
        raise ValueError(f"{holder} has no column {key!r}. It has: {listed(table.columns, 20) or 'none'}.")
    return table[key] if isinstance(table, pd.DataFrame) else table[[key]].to_memory()[key]


def column(adata: AnnData, axis: str, key: str) -> pd.Series:
    """Return a column of the user's. One of the sample sheet is `cleaned` of the slips of typing."""
    values = verbatim_column(adata, axis, key)
    return cleaned(values) if axis == "obs" else values


def _masked(adata: AnnData, mask_var: VariableMask | None) -> np.ndarray | None:
    """Check ``mask_var``, and return which variables it leaves out."""
    if mask_var is None:
        return None
    mask = column(adata, "var", mask_var) if isinstance(mask_var, str) else mask_var
    if isinstance(mask, pd.Series):
        if not isinstance(mask.index, pd.RangeIndex) and not mask.index.equals(adata.var_names):
            raise ValueError("The index of mask_var differs from adata.var_names; reindex it first.")
        mask = mask.tolist()
    mask = np.asarray(mask)
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        raise ValueError(
            f"mask_var must hold True or False for each of the {counted(adata.n_vars, 'variable')}; "
            f"got {mask.dtype} values of shape {mask.shape}."
        )
    if not mask.any():
        raise ValueError("mask_var selects no variable.")
    return ~mask


def loaded_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table such as ``obs`` as a frame, though anndata's ``read_lazy`` left it on disk."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def loaded_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored model with its arrays in memory, and with text as Python's, whichever store it came from."""
    loaded: dict[str, Any] = {}
    for name, value in state.items():
        if isinstance(value, Mapping):
            loaded[name] = loaded_state(value)
        else:
            array = np.asarray(value)
            loaded[name] = (
                array.item() if array.ndim == 0 else array.astype(object) if array.dtype.kind in "UT" else array
            )
    return loaded


def read_matrix(adata: AnnData, layer: str | None = None, mask_var: VariableMask | None = None) -> Matrix:
    """Return ``.X`` or a layer, labelled with the variables' names and with those that ``mask_var`` leaves out."""
    check_anndata(adata)
    if layer is not None and layer not in adata.layers:
        names = listed((name for name in adata.layers if name is not None), 20)
        holder = worded(python="adata", command_line="The file")
        raise ValueError(f"{holder} has no layer {layer!r}. It has: {names or 'none'}.")
    if adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot hold results. Use adata.to_memory() first.")
    values = adata.X if layer is None else adata.layers[layer]
    if values is None:
        raise ValueError(f"adata.X is empty; name the matrix to use with {option_text('layer')}.")
    matrix = as_matrix(values)
    matrix.labels = replace(
        matrix.labels, columns=adata.var_names, sample_names=adata.obs_names, masked=_masked(adata, mask_var)
    )
    return matrix


def columns_named(adata: AnnData, covariates: Covariates | str | None) -> Covariates | None:
    """Return these columns of ``obs`` for a name or a list of names, and anything else as it is."""
    given: Any = [covariates] if isinstance(covariates, str) else covariates
    is_flat = isinstance(given, list | tuple | Set | pd.Index) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if is_flat and all(isinstance(name, str) for name in given):
        are_labels = len(given) == adata.n_obs > 1 and not set(given) <= set(adata.obs.columns)
        if not are_labels:
            given = pd.DataFrame({name: column(adata, "obs", name) for name in given}, index=adata.obs_names)
    return given


def stored_method(adata: AnnData, key: str) -> str | None:
    """Return the name of our function that wrote ``uns[key]``, or None if none did."""
    entry = adata.uns.get(key)
    params = entry.get("params") if isinstance(entry, Mapping) and "format" in entry else None
    return params.get("method") if isinstance(params, Mapping) else None


def read_record(adata: AnnData, key: str, maker: str) -> dict[str, Any]:
    """Return ``uns[key]``, and raise unless one of our functions wrote it in a known format."""
    check_anndata(adata)
    record = adata.uns.get(key)
    if not hasattr(record, "get") or "format" not in record or "params" not in record:
        raise ValueError(
            f"adata.uns has no result under {key!r}. Run {maker} first, or give the key that it was run with."
        )
    return upgraded(adata, key)


def matrix_name(layer: str | None) -> str:
    """Return the name by which ``uns`` and messages refer to a matrix."""
    return "X" if layer is None else f"layers[{layer!r}]"


def written_columns(adata: AnnData, key: str, axis: str) -> list[str]:
    """Return the columns of ``obs`` or ``var`` that the result in ``uns[key]`` wrote, and that are still there."""
    if stored_method(adata, key) is None:
        return []
    names = np.asarray(listed_columns(adata, key).get(axis, ()))  # it is lazy after anndata's read_lazy
    return [str(name) for name in names if name in getattr(adata, axis).columns]


def users_columns(adata: AnnData, axis: str) -> list[str]:
    """Return the columns of ``obs`` or ``var`` that belong to none of our stored results."""
    ours = {name for key in adata.uns for name in written_columns(adata, key, axis)}
    return [name for name in getattr(adata, axis).columns if name not in ours]


def sheet_columns(adata: AnnData) -> list[str]:
    """Return the columns that describe the samples: the user's own, without the names as `read` found them."""
    was_read = stored_method(adata, "read") == "read"
    return [name for name in users_columns(adata, "obs") if not (was_read and name == "original_name")]


# Headers in the order of preference, in lower case and without anything but letters.
_NAME_HEADERS = (
    *("genesymbol", "genesymbols", "symbol", "hgncsymbol", "mgisymbol", "prgenesymbol"),
    *("genename", "genenames", "externalgenename", "featurename", "genes", "pggenes", "gene"),
    *("metabolitename", "metaboliteidentification", "compoundname", "assay", "name", "description"),
)
_LONGEST_NAME = 25  # a column whose typical entry is longer holds descriptions
_NO_NAME = {"", "na", "nan", "none", "-", "---", "unknown"}


def gene_names(adata: AnnData) -> np.ndarray | None:
    """Return each variable's name, or its identifier if it has none. Returns None if ``var`` has no column of names."""
    headers = {re.sub(r"[^a-z]", "", str(header).lower()): header for header in reversed(adata.var.columns)}
    identifiers = adata.var_names.to_numpy(object)
    for header in (headers[each] for each in _NAME_HEADERS if each in headers):
        texts = [value.strip() if isinstance(value, str) else "" for value in column(adata, "var", header)]
        is_named = np.array([text.lower() not in _NO_NAME for text in texts])
        names = np.where(is_named, np.array(texts, object), identifiers)
        if (names != identifiers).any() and np.median([len(name) for name in names[is_named]]) <= _LONGEST_NAME:
            return names
    return None
