"""From lines to records and fields, with quotes as spreadsheets write them."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from .._common.errors import FileContentError
from .._common.numbers import looks_numeric
from .text import NumberedLines

SEPARATORS = ("\t", ";", ",", "|", " ")
_MAX_LINES_IN_FIELD = 100  # arbitrary
_SNIFFED_LINES = 300  # a sample; arbitrary
_SNIFFED_FIELDS = 40  # a sample; arbitrary
_EVEN_ENOUGH = 0.6  # separators that split this share of the lines evenly tie, and their order decides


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
