"""The entries of data frames and workbooks as text."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd


def with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with any names of its rows as a first column without a header, as R and pandas write them."""
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return pd.concat([pd.DataFrame({"": frame.index}), frame.reset_index(drop=True)], axis=1)


def entry_text(entry: object) -> str:
    """Return an entry as a text file would have it: a whole number without a point, and a gap empty."""
    if isinstance(entry, float):
        return "" if entry != entry else str(int(entry)) if entry.is_integer() and abs(entry) < 1e16 else repr(entry)
    if isinstance(entry, datetime.datetime) and entry is not pd.NaT and entry.time() == datetime.time():
        return str(entry.date())
    return "" if entry is None or entry is pd.NA or entry is pd.NaT else str(entry).strip()


def texts_of(entries: pd.Series | np.ndarray) -> list[str]:
    """Return the `entry_text` of each entry."""
    return list(map(entry_text, entries.tolist()))
