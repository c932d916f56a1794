"""Turn the columns of ``obs`` and ``var`` into types that h5ad and zarr can hold."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

_PLAIN_KINDS = {"string", "integer", "floating", "boolean", "empty"}  # of categories, as pandas infers them
_PLAIN_ARRAYS = (pd.arrays.IntegerArray, pd.arrays.BooleanArray)


def _is_plain_numpy(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _storable_column(column: pd.Series) -> pd.Series:
    """Return the column itself if it can be stored, and else its values as floats or as categories of text."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if types.infer_dtype(dtype.categories) in _PLAIN_KINDS:
            return column
        if (names := dtype.categories.map(str)).is_unique:
            return column.cat.rename_categories(pd.Index(list(names), dtype=object))
    elif isinstance(dtype, pd.SparseDtype):
        return _storable_column(column.sparse.to_dense())
    elif isinstance(column.array, _PLAIN_ARRAYS) or isinstance(dtype, pd.StringDtype) or _is_plain_numpy(dtype):
        return column
    elif types.is_numeric_dtype(dtype) or types.infer_dtype(column) in {"integer", "floating", "mixed-integer-float"}:
        return pd.Series(column.astype("Float64").to_numpy(np.float64, na_value=np.nan), column.index)
    elif types.is_object_dtype(dtype) and types.infer_dtype(column, skipna=False) == "string":
        return column
    texts = column.astype(object).map(str, na_action="ignore")
    return pd.Series(pd.Categorical(texts, pd.Index(sorted(texts.dropna().unique()), dtype=object)), column.index)


def storable(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return a copy of the table that can be stored, and the names of the columns whose values became text."""
    out = table.rename(columns=str)
    now_text = []
    for at, (name, column) in enumerate(table.items()):
        if (converted := _storable_column(column)) is not column:
            out.isetitem(at, converted.array)
            was_text = types.infer_dtype(column) in {"string", "empty"}
            now_text += [str(name)] * (isinstance(converted.dtype, pd.CategoricalDtype) and not was_text)
    return out, now_text
