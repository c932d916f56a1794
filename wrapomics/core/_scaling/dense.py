"""Load a table for the methods that need all of it at once."""

from __future__ import annotations

import numpy as np

from ..._matrix import Matrix
from ..._types import LabelledValues

_BYTES_PER_CELL = 64  # of all the working copies


def loaded_values(matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """Return these columns as a new float64 array, with NaN for all that is not finite."""
    chosen = matrix.columns(columns)
    chosen.check_dense_memory(_BYTES_PER_CELL)
    values = chosen.dense().astype(np.float64)
    values[np.isinf(values)] = np.nan
    return values


def most_frequent(X: np.ndarray) -> np.ndarray:
    """Return each column's most frequent value, as a guess at a code, or 0 if it has none."""
    tallies = (np.unique(column[np.isfinite(column)], return_counts=True) for column in X.T)
    return np.array([levels[counts.argmax()] if len(levels) else 0.0 for levels, counts in tallies])


def widened(values: np.ndarray, used: np.ndarray, d: int, fill: float) -> np.ndarray:
    """Place the last axis of ``values`` at the ``used`` positions among d."""
    out = np.full((*values.shape[:-1], d), fill, values.dtype)
    out[..., used] = values
    return out


def with_values(matrix: Matrix, values: np.ndarray, used: np.ndarray) -> LabelledValues:
    """Return the data with new values in the ``used`` columns, labelled as it was. The others stay as they are."""
    out = matrix.dense().copy()
    out[:, used] = values
    return matrix.labels.data(out, ~np.isin(np.arange(matrix.shape[1]), used))
