"""A text file, a workbook or a data frame as rows of fields, of which the first show the layout."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .._runtime.messages import option_text
from ._common import limits
from ._common.errors import FileContentError
from ._common.numbers import looks_numeric
from ._common.options import ReadOptions
from ._text import NumberedLines, TextFile
from ._workbook import is_workbook, sheet_rows, texts_of

SEPARATORS = ("\t", ";", ",", "|", " ")
_MAX_LINES_IN_FIELD = 100  # not tuned
_SNIFFED_LINES = 300  # a sample, for speed
_SNIFFED_FIELDS = 40  # a sample, for speed
_EVEN_ENOUGH = 0.6  # separators that split this share of the lines evenly tie, and their order decides
_HEAD_LINES = 1000  # that show the layout; not tuned
_HEAD_CHARACTERS = 400_000  # that show the layout; not tuned
_HEAD_ENTRIES = 10_000  # of a data frame; not tuned
_MIN_HEAD_LINES = 12  # that show the layout; not tuned


class Row(NamedTuple):
    """A record, split and stripped."""

    line: int
    fields: list[str]

    def entries(self, columns: Iterable[int]) -> list[str]:
        """Return those of these fields that the row has."""
        return [self.fields[at] for at in columns if at < len(self.fields)]

    @property
    def is_comment(self) -> bool:
        """Whether it starts as a comment does."""
        return next(filter(None, self.fields), "").startswith(("#", "//", "```"))


def split(record: str, sep: str) -> list[str]:
    """Split a record into fields, without their quotes or the spaces around them."""
    if '"' not in record:
        return record.split() if sep == " " else [field.strip() for field in record.split(sep)]
    reader = csv.reader([record.strip(" ")], delimiter=sep, skipinitialspace=True)
    try:
        return [field.strip() for field in next(reader)]
    except csv.Error:  # a line end outside quotes, which the wrong separator or a comment can leave
        return [record]


def join(fields: Sequence[str], sep: str) -> str:
    """Join fields into a record, quoted so that `split` gives them back."""
    record = sep.join(fields)
    if record.count(sep) == len(fields) - 1 and '"' not in record and "\n" not in record:
        return record
    return sep.join(
        '"' + field.replace('"', '""') + '"' if sep in field or '"' in field or "\n" in field else field
        for field in fields
    )


def records(lines: NumberedLines, sep: str) -> NumberedLines:
    """Join the lines of a quoted field that holds line ends, as far as `csv.reader` reads for one record.

    Only a line with an odd number of quotes can open one. The others are left whole for pandas to parse.
    """

    def feed(number: int, taken: list[str]) -> Iterator[str]:
        yield taken[0]
        for _, more in islice(lines, _MAX_LINES_IN_FIELD):
            taken.append(more)
            yield more
        raise FileContentError(f"Line {number} opens a quote that is never closed. Is the file cut short?")

    for number, line in lines:
        if '"' in line and line.count('"') % 2 and not line.startswith("#"):
            next(csv.reader(feed(number, taken := [line]), delimiter=sep, skipinitialspace=True))
            line = "\n".join(taken)
        yield number, line


def column_of(rows: Sequence[Row], at: int) -> list[str]:
    """Return one field of each row, empty where the row is too short."""
    return [row.fields[at] if at < len(row.fields) else "" for row in rows]


def common_width(rows: Sequence[Row]) -> int:
    """Return the most common number of fields. A tie goes to the later row, as titles come first."""
    return Counter(len(row.fields) for row in reversed(rows)).most_common(1)[0][0]


def _sniffed_records(head: Sequence[tuple[int, str]], sep: str) -> list[str]:
    """Return the later of the first records, as this separator divides them. Titles and comments come early."""
    try:
        lines = [line for _, line in records(iter(head), sep) if line.strip()]
    except FileContentError:  # the head may end inside a quoted field
        lines = [line for _, line in head if line.strip()]
    lines = ([line for line in lines if not line.startswith("#")] or lines)[:_SNIFFED_LINES]
    return lines[len(lines) // 3 :]


def _has_columns_between_spaces(head: Sequence[tuple[int, str]]) -> bool:
    """Whether spaces split a sheet's lines evenly. R leaves the row names without a header."""
    header, *rows = [split(line, " ") for _, line in head if line.strip() and not line.startswith("#")] or [[]]
    widths = set(map(len, rows))
    is_one_header = len(header) == 2 and header[1].lower() in {"id", "name", "names"}
    return (
        len(widths) == 1
        and min(widths) > 1
        and min(widths) - len(header) in {0, 1}
        and not is_one_header
        and (len(header) > 1 or '"' in head[0][1])
    )


def find_separator(head: Sequence[tuple[int, str]], *, numeric: bool) -> str:
    """Return the first of `SEPARATORS` that splits the lines evenly, and, if ``numeric``, into some numbers."""
    first = next((line for _, line in head if line.strip()), "")
    if declared := re.fullmatch(r'"?sep=(.)"?', first.strip("\n ")):
        return declared[1]
    is_plausible: dict[str, bool] = {}
    evenness: dict[str, float] = {}  # the share of the lines that have the most common number of fields
    for sep in SEPARATORS[: None if numeric else -1]:
        lines = _sniffed_records(head, sep)
        rows = [Row(0, split(line, sep)) for line in lines if sep in line]
        width = common_width(rows) if rows else 0
        even = [row.fields for row in rows if len(row.fields) == width > 1]
        ends = (field for fields in even for field in fields[1:_SNIFFED_FIELDS] + fields[-_SNIFFED_FIELDS:][1:])
        is_plausible[sep] = 2 * len(rows) >= len(lines) and (not numeric or any(map(looks_numeric, ends)))
        evenness[sep] = min(len(even) / max(len(lines), 1), _EVEN_ENOUGH)
        if is_plausible[sep] and sep == "\t":
            break
    candidates = [sep for sep in evenness if is_plausible[sep]]
    if candidates and numeric:
        # Lists such as "1;2;3" in a table with commas are uneven, or at least are not in its first line.
        regular = [sep for sep in candidates if evenness[sep] == _EVEN_ENOUGH and sep != " "]
        in_first_line = [sep for sep in regular if sep in head[0][1]]
        return candidates[0] if candidates[0] == "\t" else (in_first_line or regular or candidates)[0]
    if numeric:
        return max(evenness, key=evenness.__getitem__)
    if not candidates and _has_columns_between_spaces(head):
        return " "
    # A mark that stands in every row's text, as in "aa/+; bb/+", does not stand in the header.
    header = next((line for _, line in head if line.strip() and not line.startswith("#")), "")
    return max(candidates or evenness, key=lambda sep: (evenness[sep], sep in header))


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
        rows, notes = sheet_rows(path, options.sheet, options.decimal, of_values=of_values)
        lines = [join(fields, "\t") for fields in rows]
        return (lambda **_: enumerate(lines, 1)), "\t", notes
    text = TextFile.of(path, options.encoding)
    guess = (
        f"{path.name} is not valid UTF-8, and was read as {text.encoding}. "
        f"If names look wrong, set {option_text('encoding')}."
    )
    return text.lines, options.sep, [guess] if text.guessed else []
