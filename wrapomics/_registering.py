"""Register the ``.wrap`` accessor with pandas, without importing it."""

from __future__ import annotations

import importlib
from typing import Any

import pandas as pd
from pandas.api.extensions import register_dataframe_accessor, register_series_accessor
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy


class _OnUse:
    """Imports the accessor when it is first used, and gives a new one each time.

    pandas 2 stores an accessor on its frame, and that cycle keeps the frame's memory in use.
    """

    def __init__(self, class_name: str) -> None:
        self._class_name = class_name

    def __get__(self, data: Any, owner: type | None = None) -> Any:
        accessor = getattr(importlib.import_module("wrapomics.accessor"), self._class_name)
        return accessor if data is None else accessor(data)


def register_accessors() -> None:
    """Add ``.wrap`` to frames, series and groups. pandas warns if the name is taken, and lists it for completion."""
    register_dataframe_accessor("wrap")(_OnUse)
    register_series_accessor("wrap")(_OnUse)
    pd.DataFrame.wrap = _OnUse("FrameAccessor")
    pd.Series.wrap = _OnUse("SeriesAccessor")
    DataFrameGroupBy.wrap = SeriesGroupBy.wrap = _OnUse("GroupByAccessor")
