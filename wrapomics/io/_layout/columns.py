"""The layout of a table, its parsed columns, and the question that is asked when they can be read in several ways."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import counted, listed, option_text, worded
from .._common.errors import FileContentError
from .._common.frames import distinct_names, infer_column, narrowest, normal_name
from .._common.numbers import OUT_OF_RANGE, is_text, looks_numeric, parse_number
from .._decode.frames import texts_of
from .._decode.grid import Grid
from .._decode.records import Row

_CORNER = (5, 7, 14)  # the rows, columns and characters of each field that a question shows
_SAMPLED_ROWS = 200  # that tell text from numbers; arbitrary
_MAX_WORDS_TO_LIST = 30  # arbitrary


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
            return at in self._words or not np.isnan(self.parsed(at)[0]).all()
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
