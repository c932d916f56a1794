"""Recognise what the user passed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._runtime.notices import counted, warn
from .base import Matrix, working_dtype
from .dense import Dense
from .labels import Labels, strip
from .sparse import Sparse


def _as_array(data: Any) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(data.astype(working_dtype(data.dtype)), np.nan))
    try:
        values = np.asarray(data)
        if values.dtype.kind == "O" and values.ndim:
            values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The data must be a rectangular table of numbers ({error}).") from None
    return values


def as_matrix(data: Any) -> Matrix:
    """View an array, frame, series or sparse matrix as a `Matrix`. A vector is one variable."""
    if isinstance(data, Matrix):
        return data
    if isinstance(data, pd.DataFrame | pd.Series):
        return Dense(*strip(data))
    if hasattr(data, "obs") and hasattr(data, "var_names"):
        raise TypeError(
            "This function takes a matrix. For an AnnData use wrapomics.pp and wrapomics.tl, or pass adata.X."
        )
    values: Any = data if sparse.issparse(data) else _as_array(data)
    if values.ndim not in {1, 2}:
        given = f"{values.ndim} dimensions" if values.ndim else type(data).__name__
        raise (ValueError if values.ndim else TypeError)(
            f"The data must be a vector, or a matrix with samples in rows; got {given}."
        )
    labels = Labels(vector=values.ndim == 1)
    if sparse.issparse(values):
        return Sparse.of(values.tocoo() if labels.vector else values, labels)
    return Dense(values[:, None] if labels.vector else values, labels)


def as_rows(data: Any) -> Any:
    """New data for a fitted model, to which a vector is one sample."""
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, list | tuple):
        data = _as_array(data)
    return data.reshape((1, -1)) if getattr(data, "ndim", 2) == 1 else data


def _booleans_as_numbers(data: Any) -> Any:
    if isinstance(data, pd.Series):
        return data.astype("Float64") if pd.api.types.is_bool_dtype(data.dtype) else data
    if isinstance(data, pd.DataFrame) and any(map(pd.api.types.is_bool_dtype, set(data.dtypes))):
        return pd.concat([_booleans_as_numbers(column) for _, column in data.items()], axis=1).set_axis(
            data.columns, axis=1
        )
    return data


def paired(X: Any, Y: Any) -> tuple[Matrix, Matrix]:
    """Two matrices on the same samples. Labelled ones are matched by label, as in pandas."""
    if (
        isinstance(X, pd.DataFrame | pd.Series)
        and isinstance(Y, pd.DataFrame | pd.Series)
        and not X.index.equals(Y.index)
    ):
        if not (X.index.is_unique and Y.index.is_unique):
            raise ValueError(
                "The two inputs have different row labels, some repeated, so they cannot be matched. "
                "Make the labels unique, or pass arrays to match by position."
            )
        places = Y.index.get_indexer(X.index)
        shared = places >= 0
        if not shared.any():
            raise ValueError(
                "The two inputs share no row label. Give them the same index, or pass arrays to match by position."
            )
        if unmatched := len(X) + len(Y) - 2 * int(shared.sum()):
            warn(f"Left out {counted(unmatched, 'row')} with a label in only one of the two inputs.")
        X, Y = X.iloc[shared], Y.iloc[places[shared]]
    x, y = as_matrix(X), as_matrix(_booleans_as_numbers(Y))
    if x.shape[0] != y.shape[0]:
        raise ValueError(
            f"The two inputs must have the same length, one row for each sample; got {x.shape[0]:,} and "
            f"{y.shape[0]:,} rows. Subset them to the same samples, or transpose one that has samples in columns."
        )
    return x, y
