"""Parse the body of a table with pandas, in chunks whose every record has the right number of fields."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime.memory import require_memory
from .._runtime.parallel import parallel_map
from ._grid import Grid, Options
from ._numbers import MISSING, find_decimal, parse
from ._records import Row, join, split

_CHUNK_CHARACTERS, _CHUNKS_AT_ONCE = 2**23, 4
# Before pandas 3.1 the default parser can be 1 ulp off, and the exact one is three times as slow.
_EXACT_BELOW = 2**22 if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else 0


@dataclass(frozen=True)
class Layout:
    """Which column is which. Those in none of the lists are ignored, or if unnamed must be empty."""

    names: list[str]
    identifier: int | None
    values: list[int]
    annotation: list[int]
    first: int  # the position in the grid's head of the first row of the body


class Body(NamedTuple):
    """As it stands in the file. Annotation is text."""

    identifiers: list[str]
    values: np.ndarray
    annotation: list[tuple[str, list[str]]]
    lines: np.ndarray  # of each row
    decimal: str


def _count_fields(record: str, sep: str) -> int:
    """Quick, and right for any record whose quotes are in their place."""
    if '"' not in record:
        return record.count(sep) + 1
    pieces = record.split('"')
    outside = "\0".join(pieces[::2])
    tidy = len(pieces) % 2 and outside.count(sep + "\0") + outside.startswith("\0") == len(pieces) // 2
    return outside.count(sep) + 1 if tidy else 0


def _regular_records(grid: Grid, layout: Layout, sep: str) -> Iterator[tuple[int, str]]:
    """pandas would pad a short record with gaps, and so hide that a file was cut."""
    width, needed, blank = len(layout.names), max(layout.values) + 1, grid.sep + ' "'
    lone: list[Row] = []  # lines of text, which are a footer if no row follows
    item: Any
    for item in chain(grid.head[layout.first :], grid.rest):
        if not isinstance(item, Row):
            if item[1][:1] not in blank + "#" and sep == grid.sep and _count_fields(item[1], sep) == width and not lone:
                yield item
                continue
            item = Row(item[0], split(item[1], grid.sep))
        fields, filled = item.fields, sum(map(bool, item.fields))
        if filled == 0 or (
            item.is_comment and (len(fields) < needed or not any(fields[at] for at in layout.values[-1:]))
        ):
            continue
        if filled == 1 and len(fields) < needed and " " in fields[0]:
            lone.append(item)
        elif lone or len(fields) < needed or any(fields[width:]):
            line, fields = lone[0] if lone else item
            raise ValueError(
                f"Line {line} has {len(fields)} fields where the table has {width}. The file may be cut short, or a "
                "field may hold the separator without quotes. If the separator was mistaken, name it with sep=."
            )
        else:
            yield item.line, join((fields + [""] * width)[:width], sep)
    if lone:
        grid.warnings.append(f"Skipped the text after the table, from line {lone[0].line}: {lone[0].fields[0][:60]!r}.")


def _chunks(records: Iterator[tuple[int, str]]) -> Iterator[list[tuple[int, str]]]:
    chunk, size = [], 0
    for item in records:
        chunk.append(item)
        size += len(item[1])
        if size >= _CHUNK_CHARACTERS:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _parse_slowly(
    chunk: list[tuple[int, str]], layout: Layout, sep: str, decimal: str, missing: frozenset[str], texts: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """For what pandas refuses: thousands separators, odd spaces, and words that must be found."""
    values, words = np.empty((len(chunk), len(layout.values))), np.empty((len(chunk), len(texts)), object)
    known: dict[str, float | None] = dict.fromkeys(missing, np.nan)
    for i, (line, record) in enumerate(chunk):
        fields = split(record, sep)
        for at in layout.values:
            if fields[at] not in known:
                known[fields[at]] = parse(fields[at], decimal)
            if known[fields[at]] is None:
                raise ValueError(
                    f"Line {line}, column {at + 1} ({layout.names[at]!r}) has {fields[at][:60]!r} where a number "
                    f"should be, with {decimal!r} as the decimal mark. Correct it, or list it in missing= if it "
                    "means a gap. If the column is not data, list it in annotation=."
                )
        values[i], words[i] = [known[fields[at]] for at in layout.values], [fields[at] for at in texts]
    return values, words


def _parse_chunk(
    chunk: list[tuple[int, str]], layout: Layout, sep: str, decimal: str, missing: frozenset[str], texts: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    text = "\n".join(record for _, record in chunk).encode("utf-8", "replace")
    try:
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=sep,
            header=None,
            usecols=sorted({*texts, *layout.values}),
            dtype=dict.fromkeys(layout.values, np.dtype(np.float64)) | dict.fromkeys(texts, np.dtype(object)),
            na_values=dict.fromkeys(layout.values, missing),
            keep_default_na=False,
            decimal=decimal,
            skipinitialspace=True,
            low_memory=False,
            **({"float_precision": "round_trip"} if len(text) < _EXACT_BELOW else {}),
        )
        if len(frame) == len(chunk):
            return frame[layout.values].to_numpy(np.float64), frame[texts].to_numpy(object)
    except (ValueError, TypeError, OverflowError):
        pass
    return _parse_slowly(chunk, layout, sep, decimal, missing, texts)


def read_body(grid: Grid, layout: Layout, options: Options) -> Body:
    """Read the rest of the grid."""
    if not layout.values:
        raise ValueError("It has no column of numbers. If the separator was mistaken, name it with sep=.")
    sep = "\t" if grid.sep == " " else grid.sep
    chunks = _chunks(_regular_records(grid, layout, sep))
    first = next(chunks, None)
    if first is None:
        raise ValueError("It has a header, but no rows of values.")
    rows = ((line, split(record, sep)) for line, record in first if "." in record or "," in record or len(first) < 2000)
    cells = ((line, fields[at]) for line, fields in rows for at in layout.values)
    decimal = options.decimal or find_decimal(islice(cells, 200_000), grid.sep)
    unnamed = [at for at, name in enumerate(layout.names) if not name and at not in {layout.identifier, *layout.values}]
    texts = [*([] if layout.identifier is None else [layout.identifier]), *sorted({*layout.annotation, *unnamed})]
    parse_chunk = partial(
        _parse_chunk, layout=layout, sep=sep, decimal=decimal, missing=MISSING | set(options.missing), texts=texts
    )
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    lines: list[int] = []
    chunks = chain([first], chunks)
    while wave := list(islice(chunks, _CHUNKS_AT_ONCE)):
        parts += parallel_map(parse_chunk, wave)
        lines += [line for chunk in wave for line, _ in chunk]
        require_memory(
            len(lines) * len(layout.values) * 8, "The table", "Convert it to h5ad or zarr, and read it lazily."
        )
    values, words = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    columns = {at: [word.strip() for word in column] for at, column in zip(texts, words.T.tolist(), strict=True)}
    identifiers = (
        [str(i + 1) for i in range(len(lines))] if layout.identifier is None else columns.pop(layout.identifier)
    )
    annotation = [(layout.names[at], column) for at, column in columns.items() if layout.names[at] or any(column)]
    return Body(identifiers, values, annotation, np.array(lines), decimal)


def column_of(rows: Sequence[Row], at: int) -> list[str]:
    """One field of each row, empty where the row is too short."""
    return [row.fields[at] if at < len(row.fields) else "" for row in rows]
