"""A text file or a workbook as records, of which the first are split into fields to find the layout."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import pandas as pd

from ..._runtime.messages import option_text
from .._common import limits
from .._common.errors import FileContentError
from .._common.options import ReadOptions
from .frames import texts_of
from .records import Row, find_separator, records, split
from .text import NumberedLines, TextFile
from .workbook import is_workbook, sheet_lines

_HEAD_LINES = 1000  # that show the layout; arbitrary
_HEAD_CHARACTERS = 400_000  # that show the layout; arbitrary
_HEAD_ENTRIES = 10_000  # of a data frame; arbitrary
_MIN_HEAD_LINES = 12  # that show the layout; arbitrary


def trimmed(fields: list[str]) -> list[str]:
    """Drop the empty fields at the end."""
    return fields[: next((end for end in range(len(fields), 0, -1) if fields[end - 1]), 0)]


def take_head(lines: NumberedLines) -> list[tuple[int, str]]:
    """Take the first lines, enough of them to find the layout."""
    head: list[tuple[int, str]] = []
    size = 0
    count = 0
    for number, line in lines:
        if len(line) > limits.MAX_COLUMNS:
            limits.check_columns(max(map(line.count, "\t;,|")) or line.count(" "))
        if head or line.strip():  # a blank line may lie inside a quoted field
            head.append((number, line))
        if line.strip():
            size = size + len(line)
            count = count + (not line.startswith("#"))
        if (
            count >= _HEAD_LINES
            or len(head) > 100 * _HEAD_LINES
            or (size > _HEAD_CHARACTERS and count >= _MIN_HEAD_LINES)
        ):
            break
    return head


@dataclass
class Grid:
    """The records of a file. Those in ``head`` are split into fields, and the ``rest`` can be read once."""

    sep: str
    head: list[Row]
    rest: NumberedLines
    warnings: list[str] = field(default_factory=list)
    frame: pd.DataFrame | None = None  # that holds the rows, in place of ``rest``

    @classmethod
    def of(cls, lines: NumberedLines, sep: str | None, *, numeric: bool = True) -> Grid:
        """Split the first lines, finding the separator unless it is given."""
        first = take_head(lines)
        sep = sep or find_separator(first, numeric=numeric)
        rest = records(chain(first, lines), sep)
        rows = [Row(number, split(record, sep)) for number, record in take_head(rest)]
        head = [row for row in rows if any(row.fields) and row.fields[0].rstrip(sep) != "sep="]
        if not head:
            raise FileContentError("It is empty.")
        return cls(sep, head, rest)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> Grid:
        """Wrap a data frame. Its header is line 1, and its first rows are spelled out for formats to be recognised."""
        rows = frame.iloc[: max(_HEAD_ENTRIES // frame.shape[1], _MIN_HEAD_LINES)].to_numpy(object)
        head = [Row(line, texts_of(row)) for line, row in enumerate(rows, 2)]
        return cls("\t", [Row(1, list(map(str, frame.columns))), *head], iter(()), frame=frame)


def open_lines(
    path: Path, options: ReadOptions, *, of_values: bool = True
) -> tuple[Callable[..., NumberedLines], str | None, list[str]]:
    """Open a text file or a workbook.

    Returns a function that gives the lines from the start, their separator if it is known, and warnings.
    """
    with path.open("rb") as file:
        start = file.read(8)
    if is_workbook(path, start):
        rows, notes = sheet_lines(path, options.sheet, options.decimal, of_values=of_values)
        return (lambda **_: iter(rows)), "\t", notes
    text = TextFile.of(path, options.encoding)
    guess = (
        f"{path.name} is not valid UTF-8, and was read as {text.encoding}. "
        f"If names look wrong, set {option_text('encoding')}."
    )
    return text.lines, options.sep, [guess] if text.guessed else []
