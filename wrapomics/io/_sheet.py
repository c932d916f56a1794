"""A sample sheet, matched to the samples by name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._runtime.messages import counted, listed
from ._body import column_of
from ._errors import FileContentError
from ._frames import infer_column, short_names, unescape_formula
from ._grid import Grid, open_lines
from ._numbers import find_decimal
from ._options import ReadOptions
from ._records import Row, common_width, split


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


def _typed(texts: list[str], sep: str) -> Any:
    """Convert a column of the sheet to numbers or categories. Numbers with an ambiguous decimal mark stay text."""
    try:
        return infer_column(texts, find_decimal(enumerate(texts), sep))
    except FileContentError:
        return infer_column(texts, None)


@dataclass(frozen=True)
class SampleSheet:
    """A sample sheet's columns, both as text for matching and as the values to keep."""

    texts: list[list[str]]
    columns: list[tuple[str, Any]]
    warnings: list[str]

    @classmethod
    def of_frame(cls, table: pd.DataFrame) -> SampleSheet:
        """Build a sheet from a frame, whose index or any column may hold the names."""
        columns = [("", table.index.array), *((str(name), column.array) for name, column in table.items())]
        return cls([[str(value).strip() for value in values] for _, values in columns], columns, [])

    @classmethod
    def of_file(cls, path: Path, encoding: str | None) -> SampleSheet:
        """Read a sheet from text or a workbook, skipping titles and comments above its header."""
        lines, sep, warnings = open_lines(path, ReadOptions(encoding=encoding))
        grid = Grid.of(lines(), sep, numeric=False)
        rows = [*grid.head, *(Row(number, split(record, grid.sep)) for number, record in grid.rest)]
        rows = [row for row in rows if any(row.fields)]
        plain = [row for row in rows if not row.is_comment] or rows
        width = common_width(plain)
        later = plain[len(plain) // 2 :]
        used = sum(any(column_of(later, at)) for at in range(width))
        full = [row for row in plain if sum(map(bool, row.fields)) >= min(max(used - 1, 2), used)]
        header = (full or plain)[0]
        above = [row for row in rows if row.line < header.line and row.is_comment and len(row.fields) == width > 1]
        if above and all(above[-1].fields) and not above[-1].fields[0].startswith("# "):
            header = above[-1]  # as QIIME writes it: #SampleID
        names = [""] * (len(header.fields) == width - 1) + header.fields
        body = [row for row in plain if row.line > header.line]
        if long := next((row for row in body if any(row.fields[len(names) :])), None):
            raise FileContentError(f"Line {long.line} has {len(long.fields)} fields, but its header has {len(names)}.")
        named = [(name, list(map(unescape_formula, column_of(body, at)))) for at, name in enumerate(names)]
        named = [(name, texts) for name, texts in named if name or any(texts)]
        if not body:
            raise FileContentError("It has a header, but lists no samples.")
        return cls([texts for _, texts in named], [(name, _typed(texts, grid.sep)) for name, texts in named], warnings)

    def all_names(self) -> set[str]:
        """Return the entries of the first column in which no entry repeats."""
        return set(next((texts for texts in self.texts if len(set(texts)) == len(texts)), []))

    def _best(self, names: Sequence[str]) -> tuple[int, int, list[str], list[str]]:
        """How many names match, in which column, and the forms of both that do: as they stand, or as short paths."""
        candidates = (
            (len(set(ours) & set(theirs)), at, ours, theirs)
            for ours in (list(names), short_names(names))
            for at, texts in enumerate(self.texts)
            for theirs in (texts, short_names(texts))
        )
        return max(candidates, key=lambda candidate: candidate[0])

    def matches(self, names: Sequence[str]) -> int:
        """Return how many of these names the sheet lists."""
        return self._best(names)[0]

    def annotate(self, names: Sequence[str]) -> tuple[list[tuple[str, Any]], list[str]]:
        """Return the sheet's other columns in the order of these samples, and warnings."""
        _, at, ours, theirs = self._best(names)
        counts = Counter(theirs)
        wanted = set(ours)
        extra = [name for name in theirs if name not in wanted]
        if absent := [name for name in ours if name not in counts]:
            raise ValueError(
                f"The sample sheet has no row for {len(absent):,} of {counted(len(ours), 'sample')}: "
                f"{listed(absent, 10)}. Its own unmatched names are: {listed(extra, 10) or 'none'}."
                f"{_hint(absent, extra)} Use the same names in both."
            )
        if repeated := [name for name in wanted if counts[name] > 1]:
            raise ValueError(f"The sample sheet has more than one row for {listed(sorted(repeated))}.")
        place = {name: row for row, name in enumerate(theirs)}
        order = np.array([place[name] for name in ours])
        columns = [(name, values[order]) for j, (name, values) in enumerate(self.columns) if j != at and name]
        notes = [f"The sample sheet also lists {listed(extra)}, which the data lacks."] if extra else []
        return columns, self.warnings + notes
