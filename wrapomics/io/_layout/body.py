"""Parse the body of a table with pandas, in chunks whose every record has the right number of fields."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.memory import check_memory
from ..._runtime.messages import option_text
from ..._runtime.parallel import parallel_drain, parallel_map
from ..._runtime.signals import signals_deferred
from .._common.errors import FileContentError
from .._common.numbers import MISSING, find_decimal, looks_numeric, parse_number
from .._common.options import ReadOptions
from .._decode.frames import texts_of
from .._decode.grid import Grid
from .._decode.records import Row, join, split

_CHUNK_CHARACTERS = 2**23  # a block; arbitrary, and it changes no result
# Before pandas 3.1 the default parser can be 1 ulp off, and the exact one is three times as slow.
_EXACT_BELOW = 2**21 if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else 0


@dataclass(frozen=True)
class Layout:
    """The role of each column of a table. Columns in none of the lists are ignored, or if unnamed must be empty."""

    names: list[str]
    identifier: int | None
    values: list[int]
    annotation: list[int]
    first: int  # the position in the grid's head of the first row of the body
    described_by: Sequence[Row] = ()  # rows that say something of each column of values, such as its group
    by_name: Sequence[str] = ()  # the columns of numbers that only their headers made annotation


class Body(NamedTuple):
    """The rows of a table, in the file's orientation. Annotation is still text."""

    identifiers: list[str]
    values: np.ndarray
    annotation: list[tuple[str, list[str]]]
    lines: np.ndarray  # of each row
    decimal: str


def _count_fields(record: str, sep: str) -> int:
    """Count a record's fields without splitting it. Returns 0 if a quote stands anywhere but at a field's start."""
    if '"' not in record:
        return record.count(sep) + 1
    pieces = record.split('"')
    outside = "\0".join(pieces[::2])
    tidy = len(pieces) % 2 and outside.count(sep + "\0") + outside.startswith("\0") == len(pieces) // 2
    return outside.count(sep) + 1 if tidy else 0


def _holds_values(fields: list[str], layout: Layout) -> bool:
    """Return whether a row has numbers in its value columns, and so is data although it starts as a comment does."""
    return len(fields) > layout.values[-1] and any(looks_numeric(fields[at]) for at in layout.values)


def _regular_records(grid: Grid, layout: Layout, sep: str) -> Iterator[tuple[int, str]]:
    """Yield the body's records with their line numbers, each with the table's number of fields.

    Blank lines, comments and a footer are skipped. A short record raises: pandas would pad it with gaps, and so hide
    that the file was cut.
    """
    width = len(layout.names)
    needed = max(layout.values) + 1
    blank = grid.sep + ' "'
    lone: list[Row] = []  # lines of text, which are a footer if no row follows
    item: Any
    for item in chain(grid.head[layout.first :], grid.rest):
        if not isinstance(item, Row):
            if item[1][:1] not in blank + "#" and sep == grid.sep and _count_fields(item[1], sep) == width and not lone:
                yield item
                continue
            item = Row(item[0], split(item[1], grid.sep))
        fields = item.fields
        filled = sum(map(bool, item.fields))
        if filled == 0 or (item.is_comment and not _holds_values(fields, layout)):
            continue
        if filled == 1 and len(fields) < needed and " " in fields[0]:
            lone.append(item)
        elif lone or len(fields) < needed or any(fields[width:]):
            line, fields = lone[0] if lone else item
            raise FileContentError(
                f"Line {line} has {len(fields)} fields where the table has {width}. The file may be cut short, or a "
                f"field may hold the separator without quotes. If the separator was mistaken, name it with "
                f"{option_text('sep')}."
            )
        else:
            yield item.line, join((fields + [""] * width)[:width], sep)
    if lone:
        grid.warnings.append(f"Skipped the text after the table, from line {lone[0].line}: {lone[0].fields[0][:60]!r}.")


def _chunks(records: Iterator[tuple[int, str]]) -> Iterator[list[tuple[int, str]]]:
    """Group records into lists of about `_CHUNK_CHARACTERS` characters."""
    chunk = []
    size = 0
    for item in records:
        chunk.append(item)
        size += len(item[1])
        if size >= _CHUNK_CHARACTERS:
            yield chunk
            chunk = []
            size = 0
    if chunk:
        yield chunk


def _parse_slowly(
    chunk: list[tuple[int, str]], layout: Layout, sep: str, decimal: str, missing: frozenset[str], texts: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Parse a chunk field by field. This reads thousands separators, and locates a word that pandas only refuses."""
    values = np.empty((len(chunk), len(layout.values)))
    words = np.empty((len(chunk), len(texts)), object)
    known: dict[str, float | None] = dict.fromkeys(missing, np.nan)
    for i, (line, record) in enumerate(chunk):
        fields = split(record, sep)
        for at in layout.values:
            if fields[at] not in known:
                known[fields[at]] = parse_number(fields[at], decimal)
            if known[fields[at]] is None:
                raise FileContentError(
                    f"Line {line}, column {at + 1} ({layout.names[at]!r}) has {fields[at][:60]!r} where a number "
                    f"should be, with {decimal!r} as the decimal mark. Correct it, or list it in "
                    f"{option_text('missing')} if it "
                    f"means a gap. If the column is not data, list it in {option_text('annotation')}."
                )
        values[i] = [known[fields[at]] for at in layout.values]
        words[i] = [fields[at] for at in texts]
    return values, words


def _parse_chunk(
    chunk: list[tuple[int, str]], layout: Layout, sep: str, decimal: str, missing: frozenset[str], texts: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a chunk's values, and its fields in the columns ``texts``.

    pandas gets the values as one long column, which spares it the work that it does for each column.
    """
    first = layout.values[0]
    last = len(layout.names) - 1
    at_the_end = layout.values == list(range(first, last + 1))
    words = []
    numbers = []
    for _, record in chunk:
        *fields, rest = record.split(sep, first)
        if at_the_end and '"' not in record:
            numbers.append(rest)
        elif at_the_end and '"' not in rest and not any(field.count('"') % 2 for field in fields):
            fields = split(sep.join(fields), sep)
            numbers.append(rest)
        else:
            fields = split(record, sep)
            numbers.append(sep.join([fields[at] for at in layout.values]))
        words.append([fields[at] for at in texts])
    text = sep.join(["0", *numbers, ""]).encode("utf-8", "replace")  # a gap at the start would be taken for no data
    whole = not text[:10_000].translate(None, b"0123456789" + sep.encode())  # counts parse faster as integers
    for dtype in (np.int64, np.float64) if whole else (np.float64,):
        with signals_deferred(), suppress(ValueError, TypeError, OverflowError):  # the parser would hide an interrupt
            column = pd.read_csv(
                io.BytesIO(text),
                sep="\x1f",
                lineterminator=sep,
                quoting=csv.QUOTE_NONE,
                header=None,
                dtype=dtype,
                na_values=missing,
                keep_default_na=False,
                skip_blank_lines=False,
                decimal=decimal,
                **({"float_precision": "round_trip"} if len(text) < _EXACT_BELOW else {}),
            )[0]
            values = column.to_numpy()[1:].reshape(len(chunk), len(layout.values))
            return values, np.array(words, object).reshape(len(chunk), len(texts))
    return _parse_slowly(chunk, layout, sep, decimal, missing, texts)


def _stacked(blocks: list[np.ndarray]) -> np.ndarray:
    """Stack blocks of rows into an array with contiguous columns, which are usually the samples."""
    tops = np.cumsum([0, *map(len, blocks)])
    out = np.empty((tops[-1], blocks[0].shape[1]), order="F")
    parallel_map(lambda at: np.copyto(out[tops[at] : tops[at + 1]], blocks[at]), range(len(blocks)))
    return out


def _are_numbers(frame: pd.DataFrame, columns: list[int]) -> bool:
    return columns[-1] < frame.shape[1] and all(dtype.kind in "iuf" for dtype in frame.dtypes.iloc[columns])


def _body_of_frame(frame: pd.DataFrame, first_line: int, layout: Layout) -> Body:
    """Take the body from the frame that a grid was made of, whose header is line 1."""
    frame = frame.iloc[max(first_line - 2, 0) :]
    lines = np.arange(len(frame)) + first_line
    names = (
        map(str, range(1, len(frame) + 1)) if layout.identifier is None else texts_of(frame.iloc[:, layout.identifier])
    )
    annotation = [(layout.names[at], texts_of(frame.iloc[:, at])) for at in sorted(layout.annotation)]
    values = np.array(frame.iloc[:, layout.values].to_numpy(np.float64, na_value=np.nan), order="F")
    return Body(list(names), values, annotation, lines, ".")


def read_body(grid: Grid, layout: Layout, options: ReadOptions) -> Body:
    """Parse the rows of the grid below its header."""
    if not layout.values:
        raise FileContentError(
            f"It has no column of numbers. If the separator was mistaken, name it with {option_text('sep')}."
        )
    if grid.frame is not None and layout.first < len(grid.head) and _are_numbers(grid.frame, layout.values):
        return _body_of_frame(grid.frame, grid.head[layout.first].line, layout)
    sep = "\t" if grid.sep == " " else grid.sep
    chunks = _chunks(_regular_records(grid, layout, sep))
    first = next(chunks, None)
    if first is None:
        raise FileContentError("It has a header, but no rows of values.")
    rows = ((line, split(record, sep)) for line, record in first if "." in record or "," in record or len(first) < 2000)
    cells = ((line, fields[at]) for line, fields in rows for at in layout.values)
    decimal = options.decimal or find_decimal(islice(cells, 50_000), grid.sep)
    taken = {*range((layout.identifier or 0) + 1), *layout.values}  # row numbers may stand before the identifiers
    unnamed = [at for at, name in enumerate(layout.names) if not name and at not in taken]
    texts = [*([] if layout.identifier is None else [layout.identifier]), *sorted({*layout.annotation, *unnamed})]

    def parse_chunk(chunk: list[tuple[int, str]]) -> tuple[np.ndarray, ...]:
        check_memory(chunk[-1][0] * len(layout.values) * 8, "The table", "Convert it to h5ad or zarr.")
        parsed = _parse_chunk(chunk, layout, sep, decimal, MISSING | set(options.missing), texts)
        return *parsed, np.array([line for line, _ in chunk])

    parts = parallel_drain(parse_chunk, chain([first], chunks))
    lines = np.concatenate([part[2] for part in parts])
    values = _stacked([part[0] for part in parts])
    words = np.concatenate([part[1] for part in parts])
    columns = {at: [word.strip() for word in column] for at, column in zip(texts, words.T.tolist(), strict=True)}
    identifiers = (
        [str(i + 1) for i in range(len(lines))] if layout.identifier is None else columns.pop(layout.identifier)
    )
    annotation = [(layout.names[at], column) for at, column in columns.items() if layout.names[at] or any(column)]
    return Body(identifiers, values, annotation, lines, decimal)


def column_of(rows: Sequence[Row], at: int) -> list[str]:
    """Return one field of each row, empty where the row is too short."""
    return [row.fields[at] if at < len(row.fields) else "" for row in rows]
