"""Parse the body of a table with pandas, in chunks whose every record has the right number of fields."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._runtime.memory import check_memory
from ..._runtime.messages import option_text
from ..._runtime.parallel import parallel_map, signals_deferred
from .._common.errors import FileContentError
from .._common.numbers import MISSING, find_decimal, looks_numeric, numbers_and_words
from .._common.options import ReadOptions
from .._decode.frames import texts_of
from .._decode.grid import Grid, trimmed
from .._decode.records import Row, join, split
from .columns import Body, Columns, Layout, parse_column

_Parsed: TypeAlias = tuple[np.ndarray, np.ndarray, list[tuple[int, int, str]]]  # words are (column, line, text)

_CHUNK_CHARACTERS = 2**23  # a block; arbitrary, and it changes no result
# Before pandas 3.1 the default parser can be 1 ulp off, and the exact one is three times as slow.
_EXACT_BELOW = 2**21 if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else 0


def _count_fields(record: str, sep: str) -> int:
    """Count a record's fields without splitting it. Returns 0 if a quote stands anywhere but at a field's start."""
    if '"' not in record:
        return record.count(sep) + 1
    pieces = record.split('"')
    outside = "\0".join(pieces[::2])
    tidy = len(pieces) % 2 and outside.count(sep + "\0") + outside.startswith("\0") == len(pieces) // 2
    return outside.count(sep) + 1 if tidy else 0


def _is_header(row: Row, layout: Layout) -> bool:
    """Whether a row has names where the table has numbers, or has names and another width."""
    numbers, words = numbers_and_words(row.entries(layout.values), MISSING)
    is_narrower = 1 < len(row.fields) <= layout.values[-1] and not any(map(looks_numeric, row.fields))
    return is_narrower or (len(set(words)) > numbers and len(set(words)) >= min(2, len(layout.values)))


def _fitted(row: Row, layout: Layout, sep: str) -> tuple[int, str]:
    """Return a row as a record of the table's width. A short one raises, as padding would hide that a file was cut."""
    width = len(layout.names)
    if len(row.fields) <= layout.values[-1] or any(row.fields[width:]):
        raise FileContentError(
            f"Line {row.line} has {len(row.fields)} fields where the table has {width}. The file may be cut short, or "
            f"a field may hold the separator without quotes. If the separator was mistaken, name it with "
            f"{option_text('sep')}."
        )
    return row.line, join((row.fields + [""] * width)[:width], sep)


def _regular_records(grid: Grid, layout: Layout, sep: str) -> Iterator[tuple[int, str]]:
    """Yield the body's records with their line numbers, each with the table's number of fields.

    After a blank line or a line of one field, rows without values are held back. They belong to the table if more of
    its rows follow. If another header or nothing follows, the table has ended.
    """
    width, header = len(layout.names), trimmed(layout.names)
    starts = (grid.sep, " ", "#", "`", layout.names[0] + grid.sep)  # of blank lines, comments and repeated headers
    special = (*starts, '""', '" ', '"#', f'"{layout.names[0]}"')
    padding = grid.sep * (width - 1)
    held: list[Row] = []
    is_apart = False  # whether the held rows came after a blank line
    previous, spacing, opening = 0, math.inf, None  # some files have a blank line after each row
    item: Any
    for item in chain(grid.head[layout.first :], grid.rest):
        if not isinstance(item, Row):
            line, record = item
            is_usual = line == previous + 1 and sep == grid.sep and not (held or record.startswith(special))
            if is_usual and _count_fields(record, sep) == width and not record.endswith(padding):
                previous = line
                yield item
                continue
            item = Row(line, split(record, grid.sep))
        if not any(item.fields):
            continue
        step, previous = item.line - previous, item.line
        follows_blank, spacing = step > spacing, min(spacing, step) if opening is not None else math.inf
        has_values = len(item.fields) > layout.values[-1] and any(looks_numeric(item.fields[j]) for j in layout.values)
        if has_values and any(item.fields[width:]) and (held or follows_blank):
            has_values = False
        if item.is_comment and not has_values:
            continue
        is_repeated_header = trimmed(item.fields) == header and opening is not None
        if is_repeated_header or (not has_values and (held or follows_blank or not any(item.fields[1:]))):
            is_apart = is_apart if held else follows_blank
            held.append(item)
            if is_repeated_header and len(held) == 1:
                continue
            if _is_header(item, layout) and opening is not None:
                break
            continue
        if held and trimmed(held[0].fields) == header:  # the table goes on, unless it starts over
            if is_apart and item.fields[0] == opening:
                break
            del held[0]
        yield from (_fitted(row, layout, sep) for row in (*held, item))
        held, opening = [], item.fields[0] if opening is None else opening
    else:
        is_note = held and len(held[0].fields) <= layout.values[-1] and (len(held) > 1 or " " in held[0].fields[0])
        if not (is_apart or is_note):
            yield from (_fitted(row, layout, sep) for row in held)
            held = []
    if held:
        start = next(filter(None, held[0].fields))
        grid.warnings.append(f"Skipped what follows the table, from line {held[0].line}: {start[:60]!r}.")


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
) -> _Parsed:
    """Parse a chunk field by field. This reads thousands separators, and keeps the words that pandas only refuses."""
    rows = [split(record, sep) for _, record in chunk]
    values = np.empty((len(chunk), len(layout.values)))
    words = []
    for j, at in enumerate(layout.values):
        values[:, j], own = parse_column([fields[at] for fields in rows], decimal, missing)
        words += [(at, chunk[i][0], word) for i, word in own.items()]
    return values, np.array([[fields[at] for at in texts] for fields in rows], object).reshape(len(rows), -1), words


def _parse_chunk(
    chunk: list[tuple[int, str]], layout: Layout, sep: str, decimal: str, missing: frozenset[str], texts: list[int]
) -> _Parsed:
    """Return a chunk's values, its fields in the columns ``texts``, and any words among the values.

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
            return values, np.array(words, object).reshape(len(chunk), len(texts)), []
    return _parse_slowly(chunk, layout, sep, decimal, missing, texts)


def _stacked(blocks: list[np.ndarray]) -> np.ndarray:
    """Stack blocks of rows into an array with contiguous columns, which are usually the samples."""
    tops = np.cumsum([0, *map(len, blocks)])
    out = np.empty((tops[-1], blocks[0].shape[1]), order="F")
    parallel_map(lambda at: np.copyto(out[tops[at] : tops[at + 1]], blocks[at]), range(len(blocks)))
    return out


def _columns_of_frame(grid: Grid, frame: pd.DataFrame, layout: Layout, missing: frozenset[str]) -> Columns:
    """Take the columns from the frame that a grid was made of, whose header is line 1."""
    top = max(grid.head[layout.first].line - 2, 0) if layout.first < len(grid.head) else len(frame)
    frame, is_number = frame.iloc[top:], [dtype.kind in "iuf" for dtype in frame.dtypes]
    numeric = [at for at in layout.values if is_number[at]]
    others = {*layout.annotation, *layout.values, layout.identifier or 0} - set(numeric)
    values = np.array(frame.iloc[:, numeric].to_numpy(np.float64, na_value=np.nan), order="F")
    texts = {at: texts_of(frame.iloc[:, at]) for at in sorted(others)}
    return Columns(grid, layout, texts, numeric, values, {}, np.arange(len(frame)) + top + 2, ".", missing)


def read_columns(grid: Grid, layout: Layout, options: ReadOptions) -> Columns:
    """Parse the rows of the grid below its header: the layout's values as numbers, and its other columns as text."""
    if not layout.values:
        raise FileContentError(
            f"It has no column of numbers. If the separator was mistaken, name it with {option_text('sep')}."
        )
    missing = MISSING | set(options.missing)
    if grid.frame is not None:
        return _columns_of_frame(grid, grid.frame, layout, missing)
    sep = "\t" if grid.sep == " " else grid.sep
    chunks = _chunks(_regular_records(grid, layout, sep))
    first = next(chunks, None)
    if first is None:
        raise FileContentError("It has a header, but no rows of values.")
    rows = ((line, split(record, sep)) for line, record in first if "." in record or "," in record or len(first) < 2000)
    fields = ((line, row[at]) for line, row in rows for at in layout.values)
    decimal = options.decimal or find_decimal(islice(fields, 50_000), grid.sep)
    texts = sorted({*layout.annotation, *([] if layout.identifier is None else [layout.identifier])})

    def parse_chunk(chunk: list[tuple[int, str]]) -> tuple[Any, ...]:
        check_memory(chunk[-1][0] * len(layout.values) * 8, "The table", "Convert it to h5ad or zarr.")
        return *_parse_chunk(chunk, layout, sep, decimal, missing, texts), np.array([line for line, _ in chunk])

    blocks, entries, found, numbers = zip(*parallel_map(parse_chunk, chain([first], chunks)), strict=True)
    lines = np.concatenate(numbers)
    words: dict[int, dict[int, str]] = {}
    for at, line, word in chain(*found):
        words.setdefault(at, {})[int(lines.searchsorted(line))] = word
    columns = np.concatenate(entries).T.tolist()
    stripped = {at: [entry.strip() for entry in column] for at, column in zip(texts, columns, strict=True)}
    return Columns(grid, layout, stripped, layout.values, _stacked(list(blocks)), words, lines, decimal, missing)


def read_body(grid: Grid, layout: Layout, options: ReadOptions) -> Body:
    """Parse the rows of a table whose layout is known."""
    taken = {*range((layout.identifier or 0) + 1), *layout.values}  # row numbers may stand before the identifiers
    unnamed = [at for at, name in enumerate(layout.names) if not name and at not in taken]
    columns = read_columns(grid, replace(layout, annotation=sorted({*layout.annotation, *unnamed})), options)
    annotation = [(layout.names[at], columns.texts(at)) for at in columns.layout.annotation]
    annotation = [(name, texts) for name, texts in annotation if name or any(texts)]
    names = columns.row_names([] if layout.identifier is None else [layout.identifier])
    return Body(names, columns.numbers(layout.values), annotation, columns.lines, columns.decimal)


def column_of(rows: Sequence[Row], at: int) -> list[str]:
    """Return one field of each row, empty where the row is too short."""
    return [row.fields[at] if at < len(row.fields) else "" for row in rows]
