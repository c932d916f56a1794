"""Read the export of a known tool, by its description in `exports`."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import counted, listed, option_text
from .._common.errors import FileContentError
from .._common.frames import normal_name
from .._common.numbers import MISSING, is_text, looks_numeric
from .._common.options import ReadOptions
from .._grid import Grid, column_of, trimmed
from .._layout.columns import Body, Layout, read_body
from .._layout.quantities import choose_quantity
from .._layout.table import Table, pivoted, table_of
from .exports import EXPORTS, Export, Mark, Quantity

_HEADER_SEARCH_ROWS = 30  # not tuned
_MAX_COLUMNS = 100_000  # no export is wider, and searching takes time
_MOSTLY = 0.9  # not tuned
_TOTAL_BY_SITES = re.compile(r"Intensity___\d")  # MaxQuant's sum over the samples, by the number of modifications
_PUNCTUATION = r"[\W_]+"
_SUMMARY_COLUMNS = {"Average", "Stdev"}  # MS-DIAL writes these above each class's mean and standard deviation


def named_column(names: list[str], options: ReadOptions, default: int) -> int:
    """Return the column that the user says names the rows, or else the default."""
    if options.id_column and options.id_column not in names:
        raise FileContentError(
            f"{option_text('id_column', options.id_column)} is not among its columns: {listed(names, 10)}."
        )
    return names.index(options.id_column) if options.id_column else default


class _Header(NamedTuple):
    """A header that an export's signs match."""

    export: Export
    at: int  # its position in the grid's head
    names: list[str]
    normal: list[str]

    def matching(self, *patterns: str) -> list[int]:
        """Return the columns that match, in the order of the patterns."""
        return [at for pattern in patterns for at, name in enumerate(self.normal) if re.fullmatch(pattern, name)]

    def identifiers(self, options: ReadOptions) -> list[list[int]]:
        """Return the columns that can name the rows, best first. Each choice may join several."""
        if options.id_column:
            return [[named_column(self.names, options, 0)]]
        choices = [[self.matching(part) for part in choice.split("+")] for choice in self.export.identifiers]
        return [[columns[0] for columns in parts] for parts in choices if all(parts)]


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


def mark_variables(table: Table, rules: Sequence[Mark]) -> None:
    """Add a Boolean column for each kind of variable that is no measurement, and ``marked`` for any."""
    are_rows = table.samples_in != "rows"
    annotation = table.row_annotation if are_rows else table.column_annotation
    columns: list[tuple[str, Any]] = [(table.id_heading, table.rows) if are_rows else ("", table.columns), *annotation]
    marks = {rule.name: np.zeros(len(columns[0][1]), bool) for rule in rules}
    for rule, (header, column) in product(rules, columns):
        if re.fullmatch(rule.header, normal_name(header)):
            codes, entries = pd.factorize(np.asarray(column, object))
            marks[rule.name] |= np.array([*(bool(re.fullmatch(rule.entries, str(each))) for each in entries), False])[
                codes
            ]
    if not any(rule.is_standard or marks[rule.name].any() for rule in rules):
        return
    is_own = [re.fullmatch(rule.header, normal_name(table.id_heading)) or not rule.is_standard for rule in rules]
    headers = {header.lower() for header, _ in annotation}
    table.added += [rule.name for rule in compress(rules, is_own) if rule.name not in headers]
    marks["marked"] = np.any(list(marks.values()), axis=0)
    # Names that differ only in case cannot share a zarr folder on every system.
    annotation[:] = [*(item for item in annotation if item[0].lower() not in marks), *marks.items()]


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
    _, quantity, sentence = (
        choose_quantity({each.name: each for each in found}, options.quantity) if found else ("", None, "")
    )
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
        table.choices.append(sentence)
    if lacking:
        table.choices.append(f"{counted(lacking, 'row')} without any of these values have an 'Intensity'.")
    if export.name == "MaxQuant" and len(kept := _without_totals(samples, body)) < len(samples):
        table.choices.append(f"Left out {len(samples) - len(kept)} columns that are totals or parts of others.")
        table.keep_columns(kept)
    if export.zero_is_gap and table.kind == "intensities":
        table.values[table.values == 0] = np.nan
    return table


def _depends_on(key: list[str], column: list[str]) -> bool:
    """Whether all the rows with one entry in ``key`` have the same in the column."""
    return len(set(zip(key, column, strict=True))) == len(set(key))


def _report_body(
    header: _Header, grid: Grid, options: ReadOptions, keys: list[int], value: int
) -> tuple[Body, np.ndarray]:
    """Read a report's values, its ``keys``, and the columns that in the first rows describe one of those.

    Also returns which rows are decoys or fail a limit on their q-values.
    """
    export, head = header.export, grid.head[header.at + 1 :]
    limits = {at: most for name, most in export.q_values for at in header.matching(name) if at != value}
    decoys, numbers = header.matching(export.decoys), sorted({value, *limits})
    described = [
        at
        for at, name in enumerate(header.names)
        if name and (export.has_parts or any(_depends_on(column_of(head, key), column_of(head, at)) for key in keys))
    ]
    texts = sorted({*keys, *decoys, *described} - {*numbers})
    body = read_body(grid, Layout(header.names, None, numbers, texts, header.at + 1), options)
    fails = np.asarray((body.values > [limits.get(at, np.inf) for at in numbers]).any(axis=1))
    for at in decoys:
        fails |= pd.Index(dict(body.annotation)[header.names[at]]).isin(["1", "True", "TRUE", "true"])
    return body._replace(values=body.values[:, [numbers.index(value)]]), fails


def _add_up_parts(body: Body, header: _Header, sample: str, variable: str, *, are_totals: bool) -> list[str]:
    """Give each row the sum over its sample and variable, with each isotope label apart. Returns a sentence on that."""
    texts = dict(body.annotation)
    for labels in (texts[header.names[at]] for at in header.matching(header.export.label)):
        if len(set(labels)) > 1:
            pairs = zip(texts[variable], labels, strict=True)
            texts[variable][:] = [name if label == "light" else f"{name} ({label})" for name, label in pairs]
    rows = pd.DataFrame({"sample": texts[sample], "variable": texts[variable], "value": body.values[:, 0]})
    if are_totals:  # a precursor's total is repeated for each of its transitions
        rows.loc[rows.duplicated(), "value"] = np.nan
    groups = rows.groupby(["sample", "variable"], sort=False)["value"]
    body.values[:, 0] = groups.transform("sum", min_count=1)
    several = rows.loc[groups.transform("count") > 1, "variable"].nunique()
    return [f"Added up the transitions and precursors of {counted(several, 'variable')}."] if several else []


def _read_report(header: _Header, grid: Grid, options: ReadOptions) -> Table:
    """Read an export with a row for each value."""
    export, names = header.export, header.names
    kinds = {names[at]: each.kind for each in export.quantities for at in header.matching(each.pattern)}
    if options.quantity in names:
        kinds.setdefault(options.quantity, next(iter(kinds.values())))
    quantity, kind, *sentences = choose_quantity(kinds, options.quantity)
    sample = header.matching(*export.sample_columns)[0]
    variables = [choice[0] for choice in header.identifiers(options)][: 1 if export.has_parts else None]
    body, fails = _report_body(header, grid, options, [sample, *variables], names.index(quantity))
    if fails.all():
        raise FileContentError("All of its rows are decoys, or fail the recommended limits on their q-values.")
    body.values[fails] = np.nan
    if export.has_parts:
        are_totals = normal_name(quantity) != "area"
        sentences += _add_up_parts(body, header, names[sample], names[variables[0]], are_totals=are_totals)
    table = pivoted(
        body,
        names[sample],
        [names[at] for at in variables],
        quantity,
        options,
        zero_is_gap=export.zero_is_gap,
        samples_may_repeat=export.samples_may_repeat,
    )
    if fails.any():
        passed = set(compress(dict(body.annotation)[table.id_heading], ~fails))
        table.keep_rows(np.flatnonzero([name in passed for name in table.rows]))
        rules = [f"{names[at]} > {most}" for name, most in export.q_values for at in header.matching(name)]
        rules += ["decoys"] * bool(header.matching(export.decoys))
        sentences.append(f"Filtered out {fails.sum():,} of its {len(fails):,} rows: {', '.join(rules)}.")
    table.warnings, table.choices = grid.warnings + table.warnings, table.choices + sentences
    return replace(table, format=export.name, kind=kind, quantity=quantity)


def read_export(grid: Grid, options: ReadOptions) -> Table | None:
    """Read the table if it is the export of a known tool."""
    if (header := _find_header(grid, options)) is None:
        return None
    table = (_read_report if header.export.sample_columns else _read_wide)(header, grid, options)
    if table is not None:
        mark_variables(table, header.export.marks)
    return table
