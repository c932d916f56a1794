"""Write tables as text that spreadsheets open safely."""

from __future__ import annotations

import csv
from itertools import chain
from pathlib import Path
from typing import IO

import pandas as pd

from .._common.frames import escape_formula


def _safe(values: pd.Series | pd.Index) -> pd.Index:
    codes, levels = pd.factorize(values)
    return pd.Index([*(escape_formula(str(level)) for level in levels), None], dtype=object)[codes]


def write_table(table: pd.DataFrame, target: Path | IO[str], corner: str | None, missing: str = "NA") -> None:
    """Write a table with tabs, or with commas if the name says so. With ``corner``, the index is the first column.

    A spreadsheet that opens it takes none of its text for a formula.
    """
    out = table.copy(deep=False)
    for at, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            out.isetitem(at, _safe(table.iloc[:, at]).to_numpy())
    out.columns = _safe(table.columns)
    if corner is not None:
        out.index = _safe(table.index)
    sep = "," if isinstance(target, Path) and ".csv" in target.suffixes[-2:] else "\t"
    texts = [out.index, out.columns, *(column.unique() for _, column in out.select_dtypes(exclude="number").items())]
    # Python's writer quotes a line feed, but a carriage return only from version 3.13.
    has_return = any(isinstance(text, str) and "\r" in text for text in chain(*texts))
    out.to_csv(
        target,
        sep=sep,
        na_rep=missing,
        index=corner is not None,
        index_label=corner,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL,
    )
