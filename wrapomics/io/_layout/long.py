"""Long tables, which have a row for each value: recognise them, and pivot them."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.memory import check_memory
from ..._runtime.messages import listed, option_text, worded
from .._common.errors import FileContentError
from .._common.frames import infer_column
from .._common.options import ReadOptions
from .._decode.grid import Grid, trimmed
from .body import Body, Layout, column_of, read_body
from .plain import normal_name
from .table import Table

_MAX_VALUE_COLUMNS = 12  # a table with more columns of numbers is taken for a matrix, whatever repeats in it
_MIN_REPEATED_ROWS = 1000  # arbitrary
_MAX_ROWS_PER_NAME = 100  # a protein has fewer peptides, on average
_MIN_FILLED = 0.3  # of the pairs of a sample and a variable, the share that a long table has
_SAMPLE_WORDS = re.compile(r"sample|patient|subject|specimen|donor|run|file|library|replicate|cell|animal|well")
_VALUE_WORDS = re.compile(
    r"value|count|intensity|abundance|area|expression|quantity|conc|tpm|fpkm|level|signal|\bc[tq]\b"
)


def _codes(texts: Sequence[Any] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    codes, levels = pd.factorize(np.asarray(texts, dtype=object), use_na_sentinel=False)
    return codes, levels


def check_not_long(table: Table) -> None:
    """Raise if the rows of a plain table are all the pairs of two columns' entries, and name the option that pivots."""
    n = len(table.rows)
    if len(table.columns) > _MAX_VALUE_COLUMNS or 2 * len(set(table.rows)) > n:
        return
    numbered = [
        (name, table.values[:, at]) for at, name in enumerate(table.columns) if _SAMPLE_WORDS.search(name.lower())
    ]
    first, first_levels = _codes(table.rows)
    for name, column in [*table.row_annotation, *(numbered if len(numbered) == 1 else [])]:
        second, levels = _codes(column)
        is_crossed = 1 < len(levels) <= n / 2 and n >= _MIN_FILLED * len(first_levels) * len(levels)
        if is_crossed and len(np.unique(first * len(levels) + second)) > 0.9 * n:
            pair = [table.id_heading, name]
            names_samples = [bool(_SAMPLE_WORDS.search(each.lower())) for each in pair]
            if names_samples == [False, True] or (
                names_samples[0] == names_samples[1] and len(levels) < len(first_levels)
            ):
                pair.reverse()
            values = [each for each in table.columns if each != name]
            pair.append(next((each for each in values if _VALUE_WORDS.search(normal_name(each))), table.columns[-1]))
            remedy = worded(python=f"pivot={tuple(pair)!r}", command_line=shlex.join(["--pivot", *pair]))
            raise FileContentError(
                f"It is in long format, with a row for each pair of {pair[0]!r} and {pair[1]!r}. Name the columns of "
                f"the samples, the variables and the values, as in {remedy}. If it is a matrix after all, pass "
                f"{option_text('id_column', table.id_heading)}."
            )
    if n >= _MIN_REPEATED_ROWS and _MAX_ROWS_PER_NAME * len(first_levels) < n and table.id_heading:
        raise FileContentError(
            f"It seems to be in long format, as {table.id_heading!r} has only {len(first_levels):,} different entries "
            f"in {n:,} rows. Name the columns of the samples, the variables and the values with "
            f"{option_text('pivot')}. If it is a matrix after all, pass {option_text('id_column', table.id_heading)}."
        )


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


def _read_columns(grid: Grid, at: int, keys: list[int], value: int, options: ReadOptions) -> tuple[list[str], Body]:
    """Read the values, the ``keys``, and the columns that in the first rows depend on one key alone."""
    names = trimmed(grid.head[at].fields)
    head = grid.head[at + 1 :]
    codes = [_codes(column_of(head, key))[0] for key in keys] if head else []
    others = [
        column
        for column, name in enumerate(names)
        if name and column != value and any(_depends_only_on(key, column_of(head, column)) for key in codes)
    ]
    return names, read_body(grid, Layout(names, None, [value], sorted({*keys, *others}), at + 1), options)


def read_long(
    grid: Grid,
    at: int,
    sample: int,
    variables: list[int],
    value: int,
    options: ReadOptions,
    *,
    zero_is_gap: bool = False,
    samples_may_repeat: bool = False,
) -> Table:
    """Pivot the table whose header is at this position in the head. See `pivoted`."""
    names, body = _read_columns(grid, at, [sample, *variables], value, options)
    rules = {"zero_is_gap": zero_is_gap, "samples_may_repeat": samples_may_repeat}
    table = pivoted(body, names[sample], [names[each] for each in variables], names[value], options, **rules)
    table.warnings = grid.warnings + table.warnings
    return table


def pivoted(
    body: Body,
    sample: str,
    variables: list[str],
    value: str,
    options: ReadOptions,
    *,
    zero_is_gap: bool,
    samples_may_repeat: bool = False,
) -> Table:
    """Pivot a body with one column of values, given the headers of its columns.

    Of the columns ``variables``, the first that tells the values apart names the variables. Rows of one pair may repeat
    if they agree. Columns that describe a sample or a variable become annotation.
    """
    texts = dict(body.annotation)
    values = body.values[:, 0]
    if zero_is_gap:
        values[values == 0] = np.nan
    samples, sample_names = _codes(texts[sample])
    for variable in variables:
        rows, row_names = _codes(texts[variable])
        matrix, conflicts = _placed(samples, rows, values)
        if not len(conflicts):
            break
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
            f"apart, with {option_text('id_column' if options.pivot is None else 'pivot')}, or combine them first."
        )
    others = [(name, column) for name, column in body.annotation if name not in {"", sample, variable}]
    of_samples = _annotation_by(samples, others, body.decimal)
    of_variables = _annotation_by(rows, [item for item in others if item[0] not in dict(of_samples)], body.decimal)
    table = Table("long table", list(row_names), list(sample_names), matrix, of_variables, of_samples)
    is_row, is_column = np.array(table.rows, object) != "", np.array(table.columns, object) != ""
    if not (is_row.any() and is_column.any()):
        raise FileContentError(f"Its column {(sample if is_row.any() else variable)!r} is empty.")
    if not (is_row.all() and is_column.all()):
        table.warnings.append(f"Left out the rows without an entry in {sample!r} or {variable!r}.")
        table.keep_rows(np.flatnonzero(is_row))
        has_values = ~np.isnan(table.values).all(axis=0) | np.isnan(matrix).all(axis=0)
        table.keep_columns(np.flatnonzero(is_column & has_values).tolist())
    table.id_heading, table.samples_in = variable, "columns"
    table.choices.append(f"Pivoted {value!r} by {sample!r} and {variable!r}.")
    return table


def read_pivoted(grid: Grid, pivot: Sequence[str], options: ReadOptions) -> Table:
    """Read a long table by the columns that the user named."""
    at = next((at for at, row in enumerate(grid.head) if set(pivot) <= set(row.fields)), None)
    if at is None:
        header = max(grid.head[:30], key=lambda row: len(set(pivot) & set(row.fields))).fields
        absent = [name for name in pivot if name not in header]
        raise FileContentError(
            f"{option_text('pivot')} names {listed(absent)}, but its columns are {listed(header, 20)}."
        )
    sample, variable, value = map(grid.head[at].fields.index, pivot)
    return read_long(grid, at, sample, [variable], value, options)
