"""Turn values that are in memory into a `Matrix`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import LabelledValues, Values
from .base import Matrix, working_dtype
from .dense import Dense
from .labels import Labels
from .sparse import Sparse


def as_array(data: LabelledValues) -> np.ndarray:
    """Convert to a NumPy array, with NaN for masked values and for pandas' NA."""
    if isinstance(data, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(data.astype(working_dtype(data.dtype)), np.nan))
    try:
        values = np.asarray(data)
        if values.dtype.kind == "O" and values.ndim:
            values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The data must be a rectangular table of numbers ({error}).") from None
    return values


def labels_of(values: Values, given: LabelledValues) -> Labels:
    """Return the labels of unlabelled values, and raise unless they are a vector or a matrix."""
    if values.ndim not in {1, 2}:
        kind = f"{values.ndim} dimensions" if values.ndim else type(given).__name__
        raise (ValueError if values.ndim else TypeError)(
            f"The data must be a vector, or a matrix with samples in rows; got {kind}."
        )
    return Labels(vector=values.ndim == 1)


def in_memory(data: LabelledValues) -> Matrix:
    """Return a `Matrix` for an array, a sparse matrix, or whatever NumPy can make an array of."""
    values: Values = data if sparse.issparse(data) else as_array(data)
    labels = labels_of(values, data)
    if sparse.issparse(values):
        return Sparse.of(values.tocoo() if labels.vector else values, labels)
    return Dense(values[:, None] if labels.vector else values, labels)
