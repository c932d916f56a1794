"""Take a pandas object's labels off, and put them back on results."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._types import LabelledValues, Values

_NUMBERS_IN_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal"}


@dataclass(frozen=True)
class Labels:
    """The labels and properties of the input, apart from its numbers. The defaults describe a bare matrix."""

    index: pd.Index | None = None
    columns: pd.Index | None = None
    vector: bool = False  # the input had one dimension
    name: Hashable = None  # of a Series
    non_numeric: np.ndarray | None = None
    masked: np.ndarray | None = None  # variables that the caller left out
    frame: pd.DataFrame | None = None
    sample_names: pd.Index | None = None  # for messages about data whose results get no index

    def names(self, positions: np.ndarray) -> list[Any]:
        """Return the names of these variables, or their positions if they have none."""
        return list(positions if self.columns is None else self.columns[positions])

    def row_names(self, positions: np.ndarray) -> list[Any]:
        """Return the names of these samples, or their positions if they have none."""
        names = self.sample_names if self.index is None else self.index
        return list(positions if names is None else names[positions])

    def of_columns(self, positions: np.ndarray) -> Labels:
        """Return labels that hold only the names of some variables, for messages."""
        return Labels(columns=None if self.columns is None else self.columns[positions])

    def per_variable(self, values: np.ndarray, name: Hashable = None) -> LabelledValues:
        """Label one value for each variable."""
        if self.vector:
            return values[0]
        return values if self.columns is None else pd.Series(values, index=self.columns, name=name)

    def per_row(self, values: np.ndarray, name: str | None = None) -> LabelledValues:
        """Label one value for each sample."""
        return values if self.index is None else pd.Series(values, index=self.index, name=name)

    def table(self, values: Values, index: pd.Index | None, columns: pd.Index | None) -> LabelledValues:
        """Return a frame with these labels if the input had labels, and else the bare values."""
        return values if self.index is None else pd.DataFrame(values, index=index, columns=columns, copy=False)

    def like_input(self, values: Values) -> LabelledValues:
        """Label a result of the input's shape."""
        if not self.vector:
            return self.table(values, self.index, self.columns)
        flat = values.reshape((values.shape[0],))
        return flat if self.index is None else pd.Series(flat, index=self.index, name=self.name)

    def data(self, values: Values, untouched: np.ndarray) -> LabelledValues:
        """Label a new version of the data. In a frame, ``untouched`` columns keep their dtype."""
        if self.frame is None:
            return self.like_input(values)
        result = pd.DataFrame(values, index=self.index, copy=False)
        dtypes = self.frame.dtypes.to_numpy()
        other = np.flatnonzero(dtypes != values.dtype)
        kept = np.array([j for j in other if untouched[j] and dtypes[j].kind != "f"], dtype=np.intp)
        narrow = np.array([j for j in other if _is_float32(dtypes[j]) and values.dtype != np.float32], dtype=np.intp)
        if len(kept) or len(narrow):
            pieces = [
                result.drop(columns=np.concatenate([kept, narrow])),
                result[narrow].astype(np.float32),
                self.frame.iloc[:, kept].set_axis(kept, axis=1),
            ]
            result = pd.concat([piece.reset_index(drop=True) for piece in pieces], axis=1).sort_index(axis=1)
        result.index = self.frame.index
        result.columns = self.frame.columns
        return result.iloc[:, 0].rename(self.name) if self.vector else result


def _is_float32(dtype: np.dtype) -> bool:
    return bool(getattr(dtype, "numpy_dtype", dtype) == np.float32)


def _is_numeric(dtype: np.dtype) -> bool:
    if types.is_complex_dtype(dtype):
        raise TypeError("The data has complex numbers; only real ones can be analysed.")
    return bool(types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype))


def split_labels(data: pd.DataFrame | pd.Series) -> tuple[np.ndarray, Labels]:
    """Split a pandas object into an array and labels. Columns that are not numeric become NaN."""
    vector = isinstance(data, pd.Series)
    frame = data.to_frame() if vector else data
    dtypes = frame.dtypes.to_numpy()
    is_numeric_dtype = {dtype: _is_numeric(dtype) for dtype in set(dtypes)}
    if all(is_numeric_dtype.values()):
        numeric = np.ones(len(dtypes), bool)
    else:
        numeric = np.array([is_numeric_dtype[dtype] for dtype in dtypes], dtype=bool)
        for j in np.flatnonzero([types.is_object_dtype(dtype) for dtype in dtypes]):
            numeric[j] = types.infer_dtype(frame.iloc[:, j], skipna=True) in _NUMBERS_IN_OBJECTS
    if len(numeric) and not numeric.any():  # Booleans are annotation beside numbers, and data on their own
        numeric = np.array([types.is_bool_dtype(dtype) for dtype in dtypes])
    if len(numeric) and not numeric.any():
        raise ValueError(
            f"The data has no numeric column; its dtypes are {', '.join(sorted(set(map(str, is_numeric_dtype))))}. "
            "If numbers were read as text, convert them with pandas.to_numeric."
        )
    numbers = frame if numeric.all() else frame.iloc[:, numeric]
    kinds = set(dtypes[numeric])
    dtype = np.float32 if all(map(_is_float32, kinds)) else np.float64
    if all(isinstance(kind, np.dtype) and kind.kind != "O" for kind in kinds):
        values = numbers.to_numpy(dtype)
    else:
        values = np.array([column.to_numpy(dtype, na_value=np.nan) for _, column in numbers.items()]).T
    if not numeric.all():
        numeric_values = values
        values = np.full(frame.shape, np.nan, dtype, order="F")
        values[:, numeric] = numeric_values
    name = data.name if vector else None
    return values, Labels(frame.index, frame.columns, vector, name, non_numeric=~numeric, frame=frame)
