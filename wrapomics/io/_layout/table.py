"""A file's table with its rows and columns as they stand, and the pivoting of a long one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.memory import check_memory
from ..._runtime.messages import option_text
from .._common.errors import FileContentError
from .._common.frames import infer_column, narrowest
from .._common.options import ReadOptions
from .._grid import Grid, Row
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


def _codes(texts: Sequence[Any] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    codes, levels = pd.factorize(np.asarray(texts, dtype=object), use_na_sentinel=False)
    return codes, levels


def _depends_only_on(key: np.ndarray, texts: Sequence[str]) -> bool:
    """Whether all the rows with one code of ``key`` have the same text."""
    codes = _codes(texts)[0]
    first = np.zeros(key.max() + 1, codes.dtype)
    first[key] = codes
    return bool((first[key] == codes).all())


def _annotation_by(key: np.ndarray, columns: list[tuple[str, list[str]]], decimal: str) -> list[tuple[str, Any]]:
    """Return the columns that have one entry for each code of ``key``."""
    first_rows = np.unique(key, return_index=True)[1]
    constant = [(name, texts) for name, texts in columns if _depends_only_on(key, texts)]
    return [(name, infer_column([texts[row] for row in first_rows], decimal)) for name, texts in constant]


def _placed(samples: np.ndarray, variables: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix of variables x samples, and the rows whose value another row of the same pair contradicts."""
    shape = (variables.max() + 1, samples.max() + 1)
    check_memory(8 * int(shape[0]) * int(shape[1]), "The pivoted table", "Are the right columns named?")
    matrix = np.full(shape, np.nan, order="F")
    seen = np.flatnonzero(~np.isnan(values))
    matrix[variables[seen], samples[seen]] = values[seen]
    return matrix, seen[matrix[variables[seen], samples[seen]] != values[seen]]


def _means(samples: np.ndarray, variables: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the matrix of each pair's mean, and how many values a pair has at most."""
    shape = (variables.max() + 1, samples.max() + 1)
    pairs = np.ravel_multi_index((variables, samples), shape)
    sums, counts = (np.bincount(pairs, np.nansum(each, axis=1), np.prod(shape)) for each in (values, ~np.isnan(values)))
    return (sums / np.where(counts, counts, np.nan)).reshape(shape), int(counts.max())


def pivoted(
    body: Body,
    sample: str,
    variables: list[str],
    value: str,
    options: ReadOptions,
    *,
    zero_is_gap: bool,
    samples_may_repeat: bool = False,
    averages_repeats: bool = False,
) -> Table:
    """Pivot a body, given the headers of its columns.

    Of the columns ``variables``, the first that tells the values apart names the variables. Rows of one pair may repeat
    if they agree, or else with ``averages_repeats``, which also averages several columns of values. Columns that
    describe a sample or a variable become annotation.
    """
    texts = dict(body.annotation)
    values = body.values[:, 0]
    if zero_is_gap:
        values[values == 0] = np.nan
    if averages_repeats:  # empty wells are no repeats of one another
        is_named = [bool(own and other) for own, other in zip(texts[sample], texts[variables[0]], strict=True)]
        body.values[np.logical_not(is_named)] = np.nan
    samples, sample_names = _codes(texts[sample])
    for variable in variables:
        rows, row_names = _codes(texts[variable])
        matrix, conflicts = _placed(samples, rows, values)
        if not len(conflicts):
            break
    sentences = [f"Pivoted {value!r} by {sample!r} and {variable!r}."]
    if averages_repeats and (len(conflicts) or body.values.shape[1] > 1):
        matrix, most = _means(samples, rows, body.values)
        conflicts = conflicts[:0]
        sentences.append(f"Took the mean of up to {most} technical repeats of each value, without the missing ones.")
    if len(conflicts) and samples_may_repeat:
        occurrence = pd.DataFrame({"sample": samples, "row": rows}).groupby(["sample", "row"]).cumcount().to_numpy()
        samples, pairs = _codes(occurrence * len(sample_names) + samples)
        sample_names = sample_names[pairs.astype(int) % len(sample_names)]
        matrix, conflicts = _placed(samples, rows, values)
    if len(conflicts):
        row = conflicts[0]
        raise FileContentError(
            f"The sample {sample_names[samples[row]]!r} has several values of {value!r} for "
            f"{row_names[rows[row]]!r}, one on line {body.lines[row]}. Name a column of variables that tells them "
            f"apart, with {option_text('id_column')}, or average them with {option_text('pivot')}."
        )
    others = [(name, column) for name, column in body.annotation if name not in {"", sample, variable}]
    of_samples = _annotation_by(samples, others, body.decimal)
    of_variables = _annotation_by(rows, [item for item in others if item[0] not in dict(of_samples)], body.decimal)
    table = Table("long table", list(row_names), list(sample_names), matrix, of_variables, of_samples)
    is_named = (row_names != "")[rows] & (sample_names != "")[samples]
    if not is_named.any():
        raise FileContentError(f"Its column {(sample if any(row_names) else variable)!r} is empty.")
    if not is_named.all():
        table.warnings.append(f"Left out the rows without an entry in {sample!r} or {variable!r}.")
        table.keep_rows(np.unique(rows[is_named]))
        table.keep_columns(np.unique(samples[is_named]).tolist())
    table.id_heading, table.samples_in = variable, "columns"
    table.choices += sentences
    return table
