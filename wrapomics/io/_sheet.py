"""A sample sheet, matched to the samples by name."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns import cleaned, holds_numbers
from .._runtime.messages import counted, held_warnings, listed, option_text
from ._common import limits
from ._common.errors import FileContentError, SheetMismatchError
from ._common.frames import infer_column, normal_name, r_name, short_names, unescape_formula, without_suffix
from ._common.numbers import MISSING_LABELS, find_decimal, looks_numeric
from ._common.options import ReadOptions
from ._grid import Grid, Row, column_of, common_width, open_lines, split
from ._workbook import is_workbook

_SAMPLE_HEADER = re.compile(r"(sample|library|lib|specimen|array|assay)s? ?(id|name|no|nr|number|label)?s?|id|name")

_PER_FILE_HEADER = re.compile(r"lane|fastq|file|path|read|flow ?cell|unit|fraction|^run")
_CHANGES: dict[str, Callable[[str], str]] = {
    "as R changes names": r_name,
    "without the suffixes of their files": without_suffix,
    "without the suffixes of their files, and as R changes names": lambda name: r_name(without_suffix(name)),
}


def _hint(ours: Sequence[str], theirs: Sequence[str]) -> str:
    """Return a sentence on a prefix or suffix by which two lists of names differ, or an empty string."""
    for longer, shorter, whose in ((theirs, ours, "sheet's"), (ours, theirs, "data's")):
        for where, step in (("end in", -1), ("start with", 1)):
            shared = longer[0][::step] if longer else ""
            for size in range(len(shared), 0, -1):
                rest = {name[::step].removeprefix(shared[:size])[::step] for name in longer}
                if rest == set(shorter):
                    return f" The {whose} names {where} an extra {shared[:size][::step]!r}."
    return ""


def _typed(texts: list[str], sep: str, decimal: str | None) -> pd.Categorical | np.ndarray:
    """Convert a column of the sheet to numbers or categories. Numbers with an ambiguous decimal mark stay text."""
    try:
        return infer_column(texts, decimal or find_decimal(enumerate(texts), sep))
    except FileContentError:
        return infer_column(texts, None)


class _Match(NamedTuple):
    """How one column of a sheet matches the samples' names, as both stand or as shortened paths."""

    column: int
    ours: list[str]
    theirs: list[str]
    how: str = ""  # in words, if the names had to be changed further

    @property
    def n_matched(self) -> int:
        return len(set(self.ours) & set(self.theirs))

    def rows(self) -> list[int]:
        """Return each sample's row in the sheet, or -1."""
        place = {name: row for row, name in enumerate(self.theirs)}
        return [place.get(name, -1) for name in self.ours]


class Unmatched(NamedTuple):
    """The names of the samples that only the table has, and of those that only the sheet has."""

    only_in_table: Sequence[str] = ()
    only_in_sheet: Sequence[str] = ()

    def notes(self) -> list[str]:
        """Return a sentence on the sheet's spare rows. With a reference none is due: one sheet serves many patients."""
        spare = self.only_in_sheet
        return [f"The sample sheet also lists {listed(spare)}, which the data lacks."] if spare else []


class Annotation(NamedTuple):
    """A sheet's columns in the order of the samples, the header of the column that named them, and warnings."""

    columns: list[tuple[str, Any]]
    matched_by: str
    how: str
    warnings: list[str]
    unmatched: Unmatched
    respelt: list[str]  # a sentence for each column in which spellings of a label were joined


@dataclass(frozen=True, kw_only=True)
class SampleSheet:
    """A sample sheet's columns, both as text for matching and as the values to keep."""

    headers: list[str]
    texts: list[list[str]]
    columns: list[tuple[str, Any]]  # those without a name are not kept
    warnings: list[str]
    sample_column: str | None = None  # the header that the user named
    sep: str | None = None  # of the text that it was read from
    decimal: str | None = None  # of that text, if it is known

    @classmethod
    def of_frame(cls, table: pd.DataFrame, sample_column: str | None) -> SampleSheet:
        """Build a sheet from a frame, whose index or any column may hold the names."""
        columns = [("", table.index.array), *((str(name), column.array) for name, column in table.items())]
        return cls(
            headers=[str(table.index.name or ""), *map(str, table.columns)],
            texts=[[str(value).strip() for value in values] for _, values in columns],
            columns=columns,
            warnings=[],
            sample_column=sample_column,
        )

    @classmethod
    def of_file(
        cls, path: Path, encoding: str | None, sample_column: str | None, sheet: str | None = None
    ) -> SampleSheet:
        """Read a sheet from text or a workbook, skipping titles and comments above its header."""
        lines, sep, warnings = open_lines(path, ReadOptions(encoding=encoding, sheet=sheet), of_values=False)
        if next(islice(lines(), limits.MAX_SHEET_ROWS, None), None) is not None:
            raise FileContentError(
                f"It has over {limits.MAX_SHEET_ROWS:,} rows, which is the limit for a sample sheet. Keep the rows of "
                "your samples, or in Python pass it as a DataFrame."
            )
        with path.open("rb") as file:
            decimal = "." if is_workbook(path, file.read(8)) else None
        grid = Grid.of(lines(), sep, numeric=False)
        rows = [*grid.head, *(Row(number, split(record, grid.sep)) for number, record in grid.rest)]
        rows = [row for row in rows if any(row.fields)]
        plain = [row for row in rows if not row.is_comment] or rows
        width = common_width(plain)
        later = plain[len(plain) // 2 :]
        used = sum(any(column_of(later, at)) for at in range(width))
        full = [row for row in plain if sum(map(bool, row.fields)) >= min(max(used - 1, 2), used)]
        header = (full or plain)[0]
        if used == 2 and (short := _header_without_corner(plain, header)) is not None:
            header = short
        above = [row for row in rows if row.line < header.line and row.is_comment and len(row.fields) == width > 1]
        if len(above) == 1 and all(above[-1].fields) and not above[-1].fields[0].startswith("# "):
            header = above[-1]  # as QIIME writes it: #SampleID. cBioPortal has four such lines above its header
        names = [""] * (len(header.fields) == width - 1) + header.fields
        body = [row for row in plain if row.line > header.line]
        if long := next((row for row in body if any(row.fields[len(names) :])), None):
            raise FileContentError(f"Line {long.line} has {len(long.fields)} fields, but its header has {len(names)}.")
        named = [(name, list(map(unescape_formula, column_of(body, at)))) for at, name in enumerate(names)]
        named = [(name, texts) for name, texts in named if name or any(texts)]
        if not body:
            raise FileContentError("It has a header, but lists no samples.")
        return cls(
            headers=[name for name, _ in named],
            texts=[texts for _, texts in named],
            columns=[(name, _typed(texts, grid.sep, decimal)) for name, texts in named],
            warnings=warnings,
            sample_column=sample_column,
            sep=grid.sep,
            decimal=decimal,
        )

    def with_header_as_row(self, names: Sequence[str]) -> SampleSheet | None:
        """Return the sheet with numbered columns, if its first line is the row of one of these samples."""
        if self.sep is None or self.sample_column is not None or not names:
            return None
        before = self.matches(names)
        if not 0 < before < len(set(names)):
            return None
        texts = [[header, *own] for header, own in zip(self.headers, self.texts, strict=True)]
        headers = [f"column {at + 1}" for at in range(len(texts))]
        whole = replace(self, headers=headers, texts=texts)
        after = max(whole._matches(names), key=lambda match: match.n_matched)
        if after.n_matched <= before or self._is_headed_as_samples(after.column):
            return None
        return replace(
            whole,
            columns=[(name, _typed(own, self.sep, None)) for name, own in zip(headers, texts, strict=True)],
            warnings=[*self.warnings, f"The sample sheet has no header, so its columns are named {listed(headers)}."],
        )

    def _allowed_columns(self) -> list[int]:
        """Return the columns that may name the samples: all, or the one that the user named."""
        allowed = [at for at, header in enumerate(self.headers) if self.sample_column in {None, header}]
        if not allowed:
            raise SheetMismatchError(
                f"{option_text('sample_column', self.sample_column)} is not among the sample sheet's columns: "
                f"{listed(self.headers, 20)}."
            )
        return allowed

    def _is_headed_as_samples(self, column: int) -> bool:
        return bool(_SAMPLE_HEADER.fullmatch(normal_name(self.headers[column])))

    def _matches(self, names: Sequence[str]) -> list[_Match]:
        """Return each allowed column's best match with these names."""
        forms = (list(names), short_names(names))
        best = []
        for at in self._allowed_columns():
            candidates = product(forms, (self.texts[at], short_names(self.texts[at])))
            best.append(max((_Match(at, *pair) for pair in candidates), key=lambda match: match.n_matched))
        if max(match.n_matched for match in best) < len(set(names)):
            best = [
                max((match, *self._changed(match.column, names)), key=lambda each: each.n_matched) for match in best
            ]
        return best

    def _changed(self, column: int, names: Sequence[str]) -> Iterator[_Match]:
        """Yield the matches after each known change of the names, if it keeps those on both sides distinct."""
        texts = self.texts[column]
        for how, change in _CHANGES.items():
            for ours, theirs in ((names, texts), (short_names(names), short_names(texts))):
                match = _Match(column, list(map(change, ours)), list(map(change, theirs)), how)
                if len(set(match.ours)) == len(set(names)) and len(set(match.theirs)) == len(set(texts)):
                    yield match

    def lists(self, names: Sequence[str]) -> np.ndarray:
        """Return whether the sheet has a row for each of these names."""
        return np.array(self._choose(names).rows()) >= 0

    def has_unmatched(self, names: Sequence[str]) -> bool:
        """Return whether the sheet lists a sample that is not among these names."""
        match = self._choose(names)
        return not set(match.theirs) <= {"", *match.ours}

    def matches(self, names: Sequence[str]) -> int:
        """Return how many of these names the sheet lists."""
        return max(match.n_matched for match in self._matches(names))

    def _choose(self, names: Sequence[str]) -> _Match:
        """Choose the column that names the samples, and raise if columns that disagree are equally likely.

        Row numbers and other counters match samples that are numbered, so a header such as "sample" decides among
        the best columns. It also competes if it matches only most names, as it does with one typing error.
        """
        matches = self._matches(names)
        most = max(match.n_matched for match in matches)
        headed = [match for match in matches if self._is_headed_as_samples(match.column) and 2 * match.n_matched > most]
        best = [match for match in matches if match.n_matched == most]
        rivals = [match for match in best if match in headed] or best + headed
        if most == len(set(names)) and any(match.rows() != rivals[0].rows() for match in rivals):
            headers = [self.headers[match.column] for match in rivals]
            unnamed = ", where '' is the one without a header" if "" in headers else ""
            raise SheetMismatchError(
                f"The samples' names are found in the sample sheet's columns {listed(headers)}{unnamed}, and these "
                f"disagree. Name the right one with {option_text('sample_column')}."
            )
        return rivals[0]

    def _without_units(self) -> SampleSheet | None:
        """Return the sheet without its first row, if that alone keeps some column from being numbers."""
        columns, has_units = [], False
        for (name, values), (first, *rest) in zip(self.columns, self.texts, strict=True):
            typed = _typed(rest, self.sep or ",", self.decimal)
            is_unit = first not in MISSING_LABELS and not looks_numeric(first) and typed.dtype.kind != "O" and any(rest)
            columns.append((name, typed if is_unit or self.sep or not name else values[1:]))  # a frame keeps its types
            has_units |= is_unit
        return replace(self, texts=[own[1:] for own in self.texts], columns=columns) if has_units else None

    def annotate(self, names: Sequence[str], keep_unlisted: bool = False, shown: Sequence[str] = ()) -> Annotation:
        """Match the sheet's rows to these samples, and raise if any sample has no row or several.

        With ``keep_unlisted``, a minority of the samples may lack a row, and they get gaps. Those are called by the
        names that are ``shown``, if these differ.
        """
        match = self._choose(names)
        counts = Counter(match.theirs)
        wanted = set(match.ours)
        if len(match.theirs) > 2 and match.theirs[0] not in wanted and (sheet := self._without_units()):
            return sheet.annotate(names, keep_unlisted, shown)
        extra = [name for name in match.theirs if name and name not in wanted]
        absent = [name for name, ours in zip(names, match.ours, strict=True) if ours not in counts]
        if absent and not (keep_unlisted and 2 * len(absent) < len(names)):
            absent = [name for name in match.ours if name not in counts]
            raise SheetMismatchError(
                f"The sample sheet has no row for {len(absent):,} of {counted(len(names), 'sample')}: "
                f"{listed(absent, 10)}. Its own unmatched names are: {listed(extra, 10) or 'none'}."
                f"{_hint(absent, extra)} Use the same names in both."
            )
        order = np.array(match.rows())
        columns = [(name, values) for at, (name, values) in enumerate(self.columns) if at != match.column and name]
        with held_warnings() as notes:
            columns, respelt = _cleaned_columns(columns, match.theirs)
        if repeated := sorted(name for name in wanted if counts[name] > 1):
            differing = _differing_columns(columns, match)
            if (
                differing
                and not all(_PER_FILE_HEADER.search(normal_name(name)) for name in differing)
                and len(differing) == len(columns)
            ):
                raise SheetMismatchError(
                    f"The sample sheet has more than one row for {listed(repeated)}, and they differ in "
                    f"{listed(differing)}."
                )
            columns = [item for item in columns if item[0] not in differing]
            left_out = f", and left out {listed(differing)}, in which they differ" if differing else ""
            notes.append(f"Merged the sample sheet's rows for {listed(repeated, 3)}{left_out}.")
        columns = [
            (name, pd.Series(values).reindex(order).array if absent else values[order]) for name, values in columns
        ]
        hint, short = _hint(absent, extra) if absent else "", dict(zip(names, shown or names, strict=True))
        unmatched = Unmatched([short[name] for name in absent], short_names(list(dict.fromkeys(extra))))
        notes += [f"The sample sheet has no row for {listed(unmatched.only_in_table)}.{hint}"] if absent else []
        return Annotation(columns, self.headers[match.column], match.how, self.warnings + notes, unmatched, respelt)


def _cleaned_columns(columns: list[tuple[str, Any]], samples: list[str]) -> tuple[list[tuple[str, Any]], list[str]]:
    """Return the columns as they were meant, and a sentence on each in which labels were spelt in several ways."""
    meant, sentences = [], []
    for name, values in columns:
        column = cleaned(typed := pd.Series(values, samples, name=name))
        meant.append((name, values if column is typed else column.array))
        if column is not typed and not holds_numbers(column):
            others = typed.dropna()[~typed.dropna().isin(column)].unique()
            sentences.append(f"In {name!r}, gave {listed(others)} the usual spelling of the same label.")
    return meant, sentences


def _differing_columns(columns: list[tuple[str, Any]], match: _Match) -> list[str]:
    """Return the names of the columns in which two rows of one sample differ."""
    rows = np.flatnonzero(pd.Index(match.theirs).isin(match.ours))
    samples = np.array(match.theirs, dtype=object)[rows]
    return [
        name for name, values in columns if pd.Series(values[rows]).groupby(samples).nunique(dropna=False).max() > 1
    ]


def _header_without_corner(rows: Sequence[Row], first_full: Row) -> Row | None:
    """Return the header of a sheet of two columns if it names only one, as pandas and R write it.

    A title has one field too, but then the row below it is unlike the rest.
    """
    at = rows.index(first_full)
    if at == 0:
        return None
    above = rows[at - 1]
    filled = [column for column, field in enumerate(first_full.fields) if field]
    named = [column for column, field in enumerate(above.fields) if field]
    if len(filled) != 2 or len(named) != 1:
        return None
    if named == filled[1:]:
        return above
    column = filled[1] if len(above.fields) == len(first_full.fields) - 1 else named[0]
    entry, *later = column_of(rows[at:], column)
    return above if looks_numeric(entry) or entry in later else None
