"""Read the export of a known tool, by its description in `exports`."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import counted, listed, option_text
from .._common.errors import FileContentError
from .._common.frames import normal_name
from .._common.numbers import MISSING, is_text, looks_numeric
from .._common.options import ReadOptions
from .._decode.grid import Grid, trimmed
from .._layout.body import column_of, read_body
from .._layout.columns import Body, Layout
from .._layout.long import read_long
from .._layout.quantities import choose_quantity, quantity_sentence
from .._layout.table import Table, table_of
from .exports import EXPORTS, Export, Quantity

_HEADER_SEARCH_ROWS = 30  # arbitrary
_MAX_COLUMNS = 100_000  # no export is wider, and searching takes time
_MOSTLY = 0.9  # arbitrary
_TOTAL_BY_SITES = re.compile(r"Intensity___\d")  # MaxQuant's sum over the samples, by the number of modifications
_PUNCTUATION = r"[\W_]+"
_SUMMARY_COLUMNS = {"Average", "Stdev"}  # MS-DIAL writes these above each class's mean and standard deviation


class _Header(NamedTuple):
    """A header that an export's signs match."""

    export: Export
    at: int  # its position in the grid's head
    names: list[str]
    normal: list[str]

    def matching(self, pattern: str) -> list[int]:
        return [column for column, name in enumerate(self.normal) if re.fullmatch(pattern, name)]

    def identifiers(self, options: ReadOptions) -> list[list[int]]:
        """Return the columns that can name the rows, best first. Each choice may join several."""
        if options.id_column:
            if options.id_column not in self.names:
                raise FileContentError(
                    f"{option_text('id_column', options.id_column)} is not among its columns: {listed(self.names, 10)}."
                )
            return [[self.names.index(options.id_column)]]
        choices = [choice.split("+") for choice in self.export.identifiers]
        return [[self.normal.index(name) for name in names] for names in choices if set(names) <= set(self.normal)]


def _find_header(grid: Grid, options: ReadOptions) -> _Header | None:
    """Find the first row that has all the signs of an export, and a column to name the rows."""
    for at, row in enumerate(grid.head[:_HEADER_SEARCH_ROWS]):
        if options.header_line not in {None, row.line} or len(row.fields) > _MAX_COLUMNS:
            continue
        names = trimmed(row.fields)
        below = grid.head[at + 1 : at + 4]
        if below and all(len(each.fields) == len(row.fields) + 1 and each.fields[0].isdigit() for each in below):
            names.insert(0, "")  # R gives the rows' numbers no header
        lines = "\n".join(dict.fromkeys(normal_name(name) for name in names if not looks_numeric(name)))
        for export in EXPORTS:
            if all(re.search(f"^(?:{sign})$", lines, re.MULTILINE) for sign in export.signs):
                header = _Header(export, at, names, [normal_name(name) for name in names])
                if header.identifiers(replace(options, id_column=None)):
                    return header
    return None


def _samples_of(quantity: Quantity, names: list[str]) -> dict[int, str]:
    """Return the sample's name for each column of this quantity."""
    pattern = quantity.pattern.replace("[ ]", r"\s").replace(" ", _PUNCTUATION).replace("*", "(?P<sample>.+?)")
    matches = (re.fullmatch(pattern, name, re.IGNORECASE) for name in names)
    return {
        column: match["sample"]
        for column, match in enumerate(matches)
        if match and not _TOTAL_BY_SITES.fullmatch(names[column])
    }


def _without_totals(samples: dict[int, str], body: Body) -> list[int]:
    """Return the positions among MaxQuant's ``samples`` of those that are no sum of others.

    With labels, it adds a total for each label over the experiments, and for each experiment over the labels. With
    sites, it splits each sample by the number of modifications, as ``___1``.
    """
    names = [normal_name(name) for name in samples.values()]
    kept = []
    for position, (name, given) in enumerate(zip(names, samples.values(), strict=True)):
        if re.search(r"___\d$", given) and given[:-4] in samples.values():
            continue
        is_total = False
        for pattern in (f"{name} .+", f"[lmh] {name}"):
            parts = [at for at, other in enumerate(names) if re.fullmatch(pattern, other)]
            parts = [at for at in parts if not re.search(r"___\d$", list(samples.values())[at])]
            total = np.nan_to_num(body.values[:, position])
            is_label = re.fullmatch(r"[lmh]|\d+", name) is not None or pattern.startswith("[")
            if parts and (is_label or np.allclose(np.nansum(body.values[:, parts], axis=1), total, rtol=0.01)):
                is_total = True
        if not is_total:
            kept.append(position)
    return kept


def _value_columns(header: _Header, grid: Grid, options: ReadOptions, named: Collection[int]) -> list[int]:
    """Return the columns of numbers that are no annotation, in an export that has one quantity."""
    export = header.export
    body = [row for row in grid.head[header.at + 1 :] if not row.is_comment][:200]
    missing = MISSING | set(options.missing)
    first = max(header.matching(export.last_annotation), default=-1) + 1
    described = {*named, *header.matching(export.annotation)}
    above = grid.head[: header.at]
    values = []
    for at, name in enumerate(header.names):
        if at < first or at in described or not name or name in options.annotation:
            continue
        column = column_of(body, at)
        if _SUMMARY_COLUMNS.isdisjoint(column_of(above, at)) and not is_text(column, missing):
            values.append(at)
    return values


def _is_per_sample(name: str, samples: Collection[str]) -> bool:
    """Whether a normalised header starts or ends with the name of a sample."""
    words = name.split()
    ends = (" ".join(part) for cut in range(1, len(words)) for part in (words[:cut], words[cut:]))
    return any(end in samples for end in ends)


def _row_names(choices: list[list[int]], body: Body, layout: Layout) -> tuple[list[str], str]:
    """Return the rows' names and their heading, from the first choice of columns that is mostly distinct."""
    named = (column for title, column in body.annotation if title)
    texts = dict(zip(sorted(layout.annotation), named, strict=True))
    texts[choices[0][0]] = body.identifiers
    candidates = [
        ["_".join(filter(None, parts)) for parts in zip(*(texts[at] for at in choice), strict=True)]
        for choice in choices
    ]
    distinct = [min(len(set(names)), _MOSTLY * len(names)) for names in candidates]
    best = distinct.index(max(distinct)) if max(distinct) > len(candidates[0]) / 2 else 0
    return candidates[best], layout.names[choices[best][0]] if len(choices[best]) == 1 else "id"


def mark_rows(table: Table, rules: Sequence[tuple[str, str, str]], columns: list[tuple[str, list[str]]]) -> None:
    """Add a Boolean column for each of an export's marks, and ``marked`` for any."""
    marks = {}
    for mark, heading, entries in rules:
        marks[mark] = np.zeros(len(table.rows), bool)
        for name, column in columns:
            if re.fullmatch(heading, normal_name(name)):
                marked = {text for text in set(column) if re.fullmatch(entries, text)}
                marks[mark] |= np.array([text in marked for text in column], bool)
    table.added += [mark for mark, heading, _ in rules if re.fullmatch(heading, normal_name(table.id_heading))]
    # Names that differ only in case cannot share a zarr folder on every system.
    table.row_annotation = [item for item in table.row_annotation if item[0].lower() not in marks]
    table.row_annotation += [*marks.items(), ("marked", np.any(list(marks.values()), axis=0))]


def _read_with_sums(grid: Grid, layout: Layout, summed: list[int], options: ReadOptions) -> tuple[Body, int]:
    """Read the body, and count the rows that have no value, but one in the columns ``summed``.

    MaxLFQ needs ions that several runs share, so it leaves out proteins that have a plain intensity.
    """
    if not summed:
        return read_body(grid, layout, options), 0
    columns = sorted([*layout.values, *summed])
    body, is_value = read_body(grid, replace(layout, values=columns), options), np.isin(columns, layout.values)
    is_measured = body.values > 0
    lacking = ~is_measured[:, is_value].any(axis=1) & is_measured[:, ~is_value].any(axis=1)
    return body._replace(values=body.values[:, is_value]), int(lacking.sum())


def _read_wide(header: _Header, grid: Grid, options: ReadOptions) -> Table | None:
    """Read an export with a column for each sample. Returns None if it has no such columns after all."""
    export = header.export
    choices = header.identifiers(options)
    named = {at for choice in choices for at in choice}
    found = {quantity: _samples_of(quantity, header.names) for quantity in export.quantities}
    found = {quantity: columns for quantity, columns in found.items() if columns}
    if export.quantities and not found:
        return None
    quantity = choose_quantity(list(found), options.quantity) if found else None
    samples = {} if quantity is None else found[quantity]
    samples = {at: name for at, name in samples.items() if header.names[at] not in options.annotation}
    values = list(samples) if found else _value_columns(header, grid, options, named)
    normal_samples = {normal_name(name) for columns in found.values() for name in columns.values()}
    taken = {choices[0][0], *values, *(at for columns in found.values() for at in columns)}
    annotation = [
        at
        for at, name in enumerate(header.normal)
        if at not in taken
        and header.names[at]
        and (at in named or header.names[at] in options.annotation or not _is_per_sample(name, normal_samples))
        and (export.name != "MaxQuant" or not name.endswith(" ids") or "protein" in name)
    ]
    above = [row for row in grid.head[: header.at] if 2 * sum(map(bool, row.entries(values))) > len(values)]
    layout = Layout(header.names, choices[0][0], values, annotation, header.at + 1, above)
    summed = next((list(own) for each, own in found.items() if each.name == "Intensity"), [])
    body, lacking = _read_with_sums(grid, layout, summed if quantity and "LFQ" in quantity.name else [], options)
    table = table_of(export.name, grid, layout, body)
    table.rows, table.id_heading = _row_names(choices, body, layout)
    if table.id_heading != header.names[choices[0][0]]:
        table.row_annotation.insert(0, (header.names[choices[0][0]], pd.Categorical(body.identifiers)))
    table.samples_in = "columns"
    table.kind = export.kind if quantity is None else quantity.kind
    if quantity is not None:
        table.columns = list(samples.values())
        table.quantity = quantity.name
        table.choices.append(quantity_sentence(quantity.name, [each.name for each in found]))
    if lacking:
        table.choices.append(f"{counted(lacking, 'row')} without any of these values have an 'Intensity'.")
    if export.name == "MaxQuant" and len(kept := _without_totals(samples, body)) < len(samples):
        table.choices.append(f"Left out {len(samples) - len(kept)} columns that are totals or parts of others.")
        table.keep_columns(kept)
    if export.zero_is_gap and table.kind == "intensities":
        table.values[table.values == 0] = np.nan
    if export.marks:
        mark_rows(table, export.marks, [(header.names[choices[0][0]], body.identifiers), *body.annotation])
    return table


def _read_report(header: _Header, grid: Grid, options: ReadOptions) -> Table:
    """Read an export with a row for each value."""
    export = header.export
    found = [quantity for quantity in export.quantities if quantity.pattern in header.normal]
    if options.quantity in header.names:
        found.append(Quantity(options.quantity, normal_name(options.quantity), found[0].kind))
    quantity = choose_quantity(found, options.quantity)
    sample = next(header.normal.index(name) for name in export.sample_columns if name in header.normal)
    variables = [choice[0] for choice in header.identifiers(options)]
    table = read_long(
        grid,
        header.at,
        sample,
        variables,
        header.normal.index(quantity.pattern),
        options,
        zero_is_gap=export.zero_is_gap,
        samples_may_repeat=export.name == "Olink report",  # its controls have one name on every plate
    )
    table.format, table.kind, table.quantity = export.name, quantity.kind, quantity.name
    table.choices.append(quantity_sentence(quantity.name, [each.name for each in found]))
    return table


def read_export(grid: Grid, options: ReadOptions) -> Table | None:
    """Read the table if it is the export of a known tool."""
    header = _find_header(grid, options)
    if header is None:
        return None
    return (_read_report if header.export.sample_columns else _read_wide)(header, grid, options)
