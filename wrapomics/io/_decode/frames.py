"""A data frame as lines of text, in which its layout is found as in any table."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd

from .records import join
from .text import NumberedLines

_CELLS_AT_ONCE = 20_000  # most of the lines are never asked for


def with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with any names of its rows as a first column without a header, as R and pandas write them."""
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return pd.concat([pd.DataFrame({"": frame.index}), frame.reset_index(drop=True)], axis=1)


def cell_text(cell: object) -> str:
    """Return a cell as a text file would have it: a whole number without a point, and a gap empty."""
    if isinstance(cell, float):
        return "" if cell != cell else str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, datetime.datetime) and cell is not pd.NaT and cell.time() == datetime.time():
        return str(cell.date())
    return "" if cell is None or cell is pd.NA or cell is pd.NaT else str(cell).strip()


def texts_of(cells: pd.Series | np.ndarray) -> list[str]:
    """Return the `cell_text` of each cell."""
    return list(map(cell_text, cells.tolist()))


def frame_lines(frame: pd.DataFrame) -> NumberedLines:
    """Yield the header and the rows, with tabs between their fields."""
    yield 1, join(map(str, frame.columns), "\t")
    step = max(_CELLS_AT_ONCE // max(frame.shape[1], 1), 1)
    for top in range(0, len(frame), step):
        for number, row in enumerate(frame.iloc[top : top + step].to_numpy(object), top + 2):
            yield number, join(texts_of(row), "\t")
