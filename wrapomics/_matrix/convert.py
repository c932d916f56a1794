"""Turn what the user passed into a `Matrix`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._runtime.messages import counted, listed, warn
from .._types import LabelledValues, MatrixLike, Values
from .base import Matrix
from .in_memory import Dense, as_array, in_memory, labels_of
from .labels import split_labels
from .lazy import Lazy
from .on_disk import check_zarr_stores, is_on_disk, lazily


def is_lazy(data: LabelledValues) -> bool:
    """Whether these are values in a Dask array or on disk."""
    return is_on_disk(data) or (hasattr(data, "__dask_graph__") and hasattr(data, "numblocks"))


def _lazy(values: Values) -> Matrix:
    labels = labels_of(values, values)
    if np.isnan(values.shape).any():
        raise ValueError("The Dask array has chunks of unknown size. Call its compute_chunk_sizes() first.")
    check_zarr_stores(values)
    return Lazy(values[:, None] if labels.vector else values, labels)


def as_matrix(data: LabelledValues) -> Matrix:
    """View an array, frame, series, sparse matrix or lazy matrix as a `Matrix`. A vector is one variable."""
    if isinstance(data, Matrix):
        return data
    if isinstance(data, pd.DataFrame | pd.Series):
        return Dense(*split_labels(data))
    if hasattr(data, "obs") and hasattr(data, "var_names"):
        raise TypeError(
            "This function takes a matrix. For an AnnData use wrapomics.pp and wrapomics.tl, or pass adata.X."
        )
    values = lazily(data) if is_on_disk(data) else data
    return _lazy(values) if is_lazy(values) else in_memory(values)


def as_rows(data: LabelledValues) -> LabelledValues:
    """Reshape a vector to one row, as new data for a fitted model. Anything else is returned as it is."""
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, list | tuple):
        data = as_array(data)
    return data.reshape((1, -1)) if getattr(data, "ndim", 2) == 1 else data


def booleans_as_numbers(data: LabelledValues) -> LabelledValues:
    """Convert the Boolean columns of a pandas object to 0 and 1. Anything else is returned as it is."""
    if isinstance(data, pd.Series):
        return data.astype("Float64") if pd.api.types.is_bool_dtype(data.dtype) else data
    if isinstance(data, pd.DataFrame) and any(map(pd.api.types.is_bool_dtype, set(data.dtypes))):
        return pd.concat([booleans_as_numbers(column) for _, column in data.items()], axis=1).set_axis(
            data.columns, axis=1
        )
    return data


def shared_rows(first: pd.Index, second: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions, in each of two inputs, of the row labels that both have, and warn of the others."""
    if not (first.is_unique and second.is_unique):
        raise ValueError(
            "The two inputs have different row labels, some repeated, so they cannot be matched. "
            "Make the labels unique, or pass arrays to match by position."
        )
    places = second.get_indexer(first)
    rows = np.flatnonzero(places >= 0)
    if len(rows) == 0:
        raise ValueError(
            f"The two inputs share no row label: one has {listed(first, 3)}, and the other {listed(second, 3)}. Give "
            "them the same index, or pass arrays to match by position."
        )
    if unmatched := [*first[places < 0], *second.delete(places[rows])]:
        warn(
            f"Left out {counted(len(unmatched), 'row')} with a label in only one of the two inputs: "
            f"{listed(unmatched, 3)}."
        )
    return rows, places[rows]


def check_same_length(x: Matrix, y: Matrix) -> None:
    """Raise unless two inputs have as many rows."""
    if x.shape[0] != y.shape[0]:
        raise ValueError(
            f"The two inputs must have the same length, one row for each sample; got {x.shape[0]:,} and "
            f"{y.shape[0]:,} rows. Subset them to the same samples, or transpose one that has samples in columns."
        )


def paired(X: MatrixLike, Y: LabelledValues) -> tuple[Matrix, Matrix]:
    """Return two matrices on the same samples. Two pandas objects are matched by their row labels."""
    if (
        isinstance(X, pd.DataFrame | pd.Series)
        and isinstance(Y, pd.DataFrame | pd.Series)
        and not X.index.equals(Y.index)
    ):
        rows, others = shared_rows(X.index, Y.index)
        X, Y = X.iloc[rows], Y.iloc[others]
    x, y = as_matrix(X), as_matrix(booleans_as_numbers(Y))
    check_same_length(x, y)
    return x, y
