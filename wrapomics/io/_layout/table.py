"""A file's table, with its rows and columns as they stand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._common.frames import infer_column, narrowest
from .._decode.grid import Grid
from .._decode.records import Row
from .columns import Body, Layout


@dataclass
class Table:
    """The values and all that the file says about them."""

    format: str
    rows: list[str]
    columns: list[str]
    values: np.ndarray
    row_annotation: list[tuple[str, Any]]
    column_annotation: list[tuple[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    choices: list[str] = field(default_factory=list)  # sentences for the summary
    id_heading: str = ""
    trailing: list[str] = field(default_factory=list)  # the annotation that stood to the right of the values
    samples_in: str | None = None  # if the format says so
    kind: str | None = None  # likewise
    quantity: str | None = None
    added: list[str] = field(default_factory=lambda: ["marked"])  # the annotation that is no column of the file
    by_name: list[str] = field(default_factory=list)  # the numbers that only their headers made annotation
    places: dict[str, int] = field(default_factory=dict)  # of the columns in the file, by name, if known

    def keep_columns(self, kept: Sequence[int], annotation: Sequence[int] = ()) -> None:
        """Keep some columns as values, and turn others into annotation."""
        self.row_annotation += [(self.columns[at], narrowest(self.values[:, at])) for at in annotation]
        first = min(kept)
        self.trailing += [self.columns[at] for at in annotation if at > first]
        if (start := self.places.get(self.columns[first])) is not None:
            self.row_annotation.sort(key=lambda item: self.places.get(item[0], 0))
            self.trailing = [name for name, _ in self.row_annotation if self.places.get(name, 0) > start]
        self.columns = [self.columns[at] for at in kept]
        self.values = self.values[:, kept]
        self.column_annotation = [(name, values[np.array(kept, np.intp)]) for name, values in self.column_annotation]

    def keep_rows(self, kept: np.ndarray) -> None:
        """Keep the rows at these positions."""
        self.rows = [self.rows[at] for at in kept]
        self.values = self.values[kept]
        self.row_annotation = [(name, values[kept]) for name, values in self.row_annotation]


def row_as_annotation(row: Row, values: Sequence[int], decimal: str = ".") -> tuple[str, Any]:
    """Turn a row that describes the value columns into annotation, named by the last field before them."""
    title = next(filter(None, reversed(row.fields[: values[0]])), f"line {row.line}")
    return title, infer_column([row.fields[at] if at < len(row.fields) else "" for at in values], decimal)


def table_of(name: str, grid: Grid, layout: Layout, body: Body) -> Table:
    """Put a parsed body together with its layout."""
    return Table(
        name,
        body.identifiers,
        [layout.names[at] for at in layout.values],
        body.values,
        [(title, infer_column(column, body.decimal)) for title, column in body.annotation],
        [row_as_annotation(row, layout.values, body.decimal) for row in layout.described_by],
        warnings=grid.warnings,
        id_heading="" if layout.identifier is None else layout.names[layout.identifier],
        trailing=[layout.names[at] for at in layout.annotation if at > layout.values[0]],
    )
