"""The layout of a table, the parsing of its columns by pandas, and the question that is asked if it is unclear."""

from __future__ import annotations

import csv
import io
import math
import shlex
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._runtime.memory import check_memory
from ..._runtime.messages import counted, listed, option_text, worded
from ..._runtime.parallel import parallel_map, signals_deferred
from .._common.errors import FileContentError
from .._common.frames import distinct_names, infer_column, narrowest, normal_name
from .._common.numbers import (
    MISSING,
    OUT_OF_RANGE,
    find_decimal,
    is_text,
    looks_numeric,
    numbers_and_words,
    parse_number,
)
from .._common.options import ReadOptions
from .._grid import Grid, Row, join, split, trimmed
from .._workbook import texts_of

_CORNER = (5, 7, 14)  # the rows, columns and characters of each field that a question shows
_SAMPLED_ROWS = 200  # that tell text from numbers; not tuned
_MAX_WORDS_TO_LIST = 30  # not tuned
_MAX_WORDS_FOR_GAPS = 5  # in one column, such as "failed"; more are likelier to be notes. Not tuned
_Parsed: TypeAlias = tuple[np.ndarray, np.ndarray, list[tuple[int, int, str]]]  # words are (column, line, text)

_CHUNK_CHARACTERS = 2**23  # a block size, which changes no result
# Before pandas 3.1 the default parser can be 1 ulp off, and the exact one is three times as slow.
_EXACT_BELOW = 2**21 if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else 0


@dataclass(frozen=True)
class Layout:
    """Where a table's body starts, and the role of each column. Columns in none of the lists are ignored."""

    names: list[str]
    identifier: int | None  # the column that names the rows
    values: list[int]
    annotation: list[int]
    first: int  # the position in the grid's head of the first row of the body
    described_by: Sequence[Row] = ()  # rows that say something of each column of values, such as its group
    samples_in: str | None = None  # "rows" or "columns"
    samples: Sequence[int] = ()  # the columns that together name a row's sample, if one does not
    variables: Sequence[int] = ()  # likewise its variable. These make it a long table
    evidence: str = ""  # for ``samples_in``, in words
    has_titles: bool = False  # whether the names join two rows, such as an analyte's and a quantity's


class Body(NamedTuple):
    """The rows of a table, in the file's orientation. Annotation is still text."""

    identifiers: list[str]
    values: np.ndarray
    annotation: list[tuple[str, list[str]]]
    lines: np.ndarray  # of each row
    decimal: str


def _as_options(options: Mapping[str, Any]) -> str:
    """Spell options as they are pasted into a call, or into a shell."""
    words = []
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, tuple):
            words += [flag, *value]
        else:
            words += [word for each in (value if isinstance(value, list) else [value]) for word in (flag, str(each))]
    python = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return worded(python=python, command_line=shlex.join(words))


def question(problem: str, rows: Sequence[Row], readings: Mapping[str, Mapping[str, Any]]) -> FileContentError:
    """Return a refusal that shows the corner of these rows, and the options for each way to read them."""
    height, width, size = _CORNER
    corner = [
        [f"{row.line}:", *(" ".join(text.split())[:size] for text in row.fields[:width])] for row in rows[:height]
    ]
    sizes = [max(len(texts[at]) for texts in corner if at < len(texts)) for at in range(max(map(len, corner)))]
    lines = ["  ".join(map(str.ljust, texts, sizes)).rstrip() for texts in corner]
    shown = [f"    {line}{'  ...' * (len(row.fields) > width)}" for line, row in zip(lines, rows, strict=False)]
    advice = [f"If {case}, pass\n    {_as_options(options)}" for case, options in readings.items()]
    return FileContentError("\n".join([problem, *shown, *advice]))


def parse_column(texts: Sequence[str], decimal: str, missing: Collection[str]) -> tuple[np.ndarray, dict[int, str]]:
    """Return the numbers, with gaps for words, and those words by their rows. Bio-Plex stars extrapolated numbers."""
    known = {text: np.nan if text in missing else parse_number(text.removeprefix("*"), decimal) for text in set(texts)}
    words = {row: text for row, text in enumerate(texts) if known[text] is None}
    return np.array([known[text] for text in texts], np.float64), words


@dataclass
class Columns:
    """A table's body. Each column was parsed as text or as numbers, and can be had as either."""

    grid: Grid
    layout: Layout  # by which it was parsed
    _texts: dict[int, list[str]]
    _numeric: list[int]  # the columns that ``_values`` holds
    _values: np.ndarray
    _words: dict[int, dict[int, str]]  # that stand among the numbers, by column and row
    lines: np.ndarray
    decimal: str
    missing: frozenset[str]
    _parsed: dict[int, tuple[np.ndarray, dict[int, str]]] = field(default_factory=dict)
    _codes: dict[int, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def _places(self) -> dict[int, int]:
        return {at: place for place, at in enumerate(self._numeric)}

    @cached_property
    def labels(self) -> list[str]:
        """The names by which options call the columns, which differ even if their headers do not."""
        return distinct_names(name or f"column {at + 1}" for at, name in enumerate(self.layout.names))

    @cached_property
    def headers(self) -> list[str]:
        """The `normal_name` of each column."""
        return list(map(normal_name, self.layout.names))

    @cached_property
    def of_text(self) -> list[int]:
        """The columns that hold text."""
        step = max(len(self) // _SAMPLED_ROWS, 1)
        found = [at for at, texts in self._texts.items() if is_text(texts[::step], self.missing)]
        unsure = [at for at in (*self._texts, *self._words) if at not in found]
        return sorted(found + [at for at in unsure if is_text(self.texts(at), self.missing)])

    @cached_property
    def of_numbers(self) -> list[int]:
        """The other columns, which hold numbers, or nothing."""
        return sorted({*self._texts, *self._numeric} - set(self.of_text))

    def position(self, label: str, option: str) -> int:
        """Return the column that an option names."""
        if label not in self.labels:
            raise FileContentError(
                f"{option_text(option)} names {label!r}, which is not among its columns: {listed(self.labels, 20)}."
            )
        return self.labels.index(label)

    def texts(self, at: int) -> list[str]:
        """Return a column as text."""
        if at in self._texts:
            return self._texts[at]
        words, texts = self._words.get(at, {}), texts_of(self._values[:, self._places[at]])
        return [words.get(row) or text.replace(".", self.decimal) for row, text in enumerate(texts)]

    def parsed(self, at: int) -> tuple[np.ndarray, dict[int, str]]:
        """Return a column as numbers, and the words among them by their rows."""
        if at in self._places:
            return self._values[:, self._places[at]], self._words.get(at, {})
        if at not in self._parsed:
            self._parsed[at] = parse_column(self._texts[at], self.decimal, self.missing)
        return self._parsed[at]

    def typed(self, at: int) -> pd.Categorical | np.ndarray:
        """Return a column as annotation."""
        is_plain = at in self._places and at not in self._words
        return narrowest(self.parsed(at)[0]) if is_plain else infer_column(self.texts(at), self.decimal)

    def codes(self, *columns: int) -> np.ndarray:
        """Number the distinct entries of these columns, taken together, in the order in which they appear."""
        joined = np.zeros(len(self), np.int64)
        for at in columns:
            if at not in self._codes:
                is_plain = at in self._places and at not in self._words
                entries = self.parsed(at)[0] if is_plain else np.array(self.texts(at), object)
                self._codes[at] = pd.factorize(entries, use_na_sentinel=False)[0]
            joined = self._codes[at] if len(columns) == 1 else pd.factorize(joined * len(self) + self._codes[at])[0]
        return joined

    def levels(self, *columns: int) -> int:
        """Count the distinct entries of these columns, taken together."""
        return int(self.codes(*columns).max()) + 1

    def is_used(self, at: int) -> bool:
        """Whether a column has any entry."""
        if at in self._places:
            values = self.parsed(at)[0]
            return at in self._words or not (np.isnan(values[0]) and np.isnan(values).all())
        return any(self.texts(at))

    def is_whole(self, at: int) -> bool:
        """Whether a column has numbers, and all are whole."""
        values = self.parsed(at)[0]
        values = values[~np.isnan(values)]
        return bool(len(values) and (values == values.round()).all())

    def row_names(self, columns: Sequence[int]) -> list[str]:
        """Return the entries of these columns, joined by underscores. Without any, the rows are numbered."""
        if len(columns) == 1:
            return self.texts(columns[0])
        joined = ["_".join(filter(None, parts)) for parts in zip(*map(self.texts, columns), strict=True)]
        return joined or [str(row + 1) for row in range(len(self))]

    def sampled(self, columns: Sequence[int], size: int) -> np.ndarray:
        """Return the numbers of up to ``size`` rows and ``size`` of these columns, evenly spread."""
        chosen = columns[:: -(-len(columns) // size)]
        return np.column_stack([self.parsed(at)[0][:: -(-len(self) // size)] for at in chosen])

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return these columns as values. Those beyond an instrument's range are gaps, and any other word raises."""
        late = {at: self.parsed(at) for at in columns if at not in self._places or at in self._words}
        found = sorted((row, at, word) for at, (_, words) in late.items() for row, word in words.items())
        if stray := [each for each in found if not OUT_OF_RANGE.fullmatch(each[2])]:
            raise self._words_question(stray)
        if found:
            words = listed(dict.fromkeys(word for *_, word in found), 3)
            self.grid.warnings.append(f"Read {counted(len(found), 'value')} such as {words} as missing.")
        if list(columns) == self._numeric:
            return self._values
        return np.array([(late.get(at) or self.parsed(at))[0] for at in columns]).T

    def _words_question(self, stray: list[tuple[int, int, str]]) -> FileContentError:
        row, at, word = stray[0]
        words, labels = list(dict.fromkeys(each[2] for each in stray)), {self.labels[each[1]] for each in stray}
        readings: dict[str, Any] = {}
        if all(map(looks_numeric, words[:_SAMPLED_ROWS])):
            mark = "," if self.decimal == "." else "."
            readings[f"the decimal mark is {mark!r}"] = {"decimal": mark}
        elif len(words) <= _MAX_WORDS_TO_LIST:
            readings["such words stand for missing values"] = {"missing": words}
        else:
            by_column = defaultdict(set)
            for _, column, text in stray:
                by_column[column].add(text)
            notes = sorted(at for at, own in by_column.items() if len(own) > _MAX_WORDS_FOR_GAPS)
            gaps = sorted({word for at, own in by_column.items() if at not in notes for word in own})
            if 0 < len(gaps) <= 2 * _MAX_WORDS_TO_LIST and 0 < len(notes) <= _MAX_WORDS_TO_LIST:
                case = "a column's few words stand for missing values, and columns with many are not data"
                readings[case] = {"missing": gaps, "annotation": [self.labels[at] for at in notes]}
        if len(labels) <= _MAX_WORDS_TO_LIST and len(labels) < len(self.of_numbers):
            readings["the columns with such words are not data"] = {"annotation": sorted(labels, key=self.labels.index)}
        share = "most" if 2 * len(self.parsed(at)[1]) < len(self) else "some"
        problem = (
            f"Line {self.lines[row]}, column {at + 1} ({self.layout.names[at]!r}) has {word[:60]!r}, but {share} of "
            f"that column is numbers, with {self.decimal!r} as the decimal mark. If it is a slip, correct it."
        )
        return self.question(problem, readings)

    def question(self, problem: str, readings: Mapping[str, Mapping[str, Any]]) -> FileContentError:
        """Return a refusal that shows the table's corner, and the options for each way to read it."""
        first, head = self.layout.first, self.grid.head
        above = [row for row in head[:first] if row not in self.layout.described_by][-1:]
        return question(problem, [*(Row(row.line, self.layout.names) for row in above), *head[first:]], readings)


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
    initials, padding = {start[0] for start in special}, grid.sep * (width - 1)
    held: list[Row] = []
    is_apart = False  # whether the held rows came after a blank line
    previous, spacing, opening = 0, math.inf, None  # some files have a blank line after each row
    item: Any
    for item in chain(grid.head[layout.first :], grid.rest):
        if not isinstance(item, Row):
            line, record = item
            is_usual = line == previous + 1 and sep == grid.sep and not held
            is_usual = is_usual and not (record[:1] in initials and record.startswith(special))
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
    words = []  # flat: a list for each record would set off the garbage collector, which takes a third of the time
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
        words += [fields[at] for at in texts]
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
