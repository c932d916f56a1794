"""Resolve the layout of a table of no known format: by the options, else by the sample sheet, else by the table."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import chain

import numpy as np

from ..._runtime.messages import listed
from .._common.errors import FileContentError
from .._common.frames import unescape_formula
from .._common.options import ReadOptions
from .._grid import Grid
from .._sheet import SampleSheet
from .columns import Body, Columns, Layout, read_columns
from .header import find_table, readings_without_header
from .long import long_layout, named_pivot
from .quantities import quantity_sentence, take_one_quantity
from .side import Clue, Sides, side_of_samples
from .table import Table, pivoted, row_as_annotation
from .words import (
    COVARIATE_HEADER,
    DESIGN_HEADER,
    FEATURE_HEADER,
    IDENTIFIER_HEADER,
    PLACE_HEADER,
    SAMPLE_HEADER,
    SUBJECT_HEADER,
    TECHNICAL_REPEAT_HEADER,
    TRAIT_HEADER,
    VARIABLE_HEADER,
    describes_variables,
    statistic_in,
)

_EDGE_COLUMNS = 100  # at either end of a table, where its annotation stands
_LEADING_COLUMNS = 12  # among which a column of numbers may name the rows
_SAMPLED_LINES = 120  # rows, and columns, whose levels are compared; not tuned
_MIN_VARIABLES_WITH_COVARIATES = 20  # in a narrower table, weight and height may be what was measured
_MOSTLY = 0.9  # not tuned
_COUNTER_HEADER = re.compile(r"|x|x1|1|idx|index|no|nr|row|row ?names?|unnamed 0")
_SAMPLES_HEADER = re.compile(rf"samples?|{SAMPLE_HEADER.pattern}|{SUBJECT_HEADER.pattern}")
_NAME_HEADER = re.compile(rf"{IDENTIFIER_HEADER.pattern}|m ?z|mass")


def _edges(columns: list[int]) -> list[int]:
    return sorted({*columns[:_EDGE_COLUMNS], *columns[-_EDGE_COLUMNS:]})


def _column_of_sheet(columns: Columns, sheet: SampleSheet) -> int | None:
    """Return the column that has the sheet's samples. Names count for more than row numbers that match as well."""
    numbers = [at for at in columns.of_numbers[:_LEADING_COLUMNS] if columns.is_whole(at)]
    found = {}
    for at in [*_edges(columns.of_text), *numbers]:
        names = list(dict.fromkeys(columns.texts(at)))
        count = sheet.matches(names)
        is_distinct = len(names) >= _MOSTLY * len(columns)
        if 2 * count > len(names) and (is_distinct or 2 * count > len(sheet.texts[0])):
            found[at] = (count, at in columns.of_text, not _COUNTER_HEADER.fullmatch(columns.headers[at]))
    return max(found, key=found.__getitem__, default=None)


def _is_counter(columns: Columns, at: int) -> bool:
    """Whether a column holds the numbers of the rows, perhaps of a table that was sorted or filtered since."""
    is_headed = _COUNTER_HEADER.fullmatch(columns.headers[at]) and at in columns.of_numbers
    return bool(is_headed and columns.is_whole(at) and columns.levels(at) == len(columns))


def _counts_rows(columns: Columns, at: int) -> bool:
    return _is_counter(columns, at) and bool((np.diff(columns.parsed(at)[0]) == 1).all())


def _naming_candidates(columns: Columns) -> list[int]:
    """Return the columns of text, those of numbers under a header such as "ID", and a first one of rising numbers."""
    headers = columns.headers
    leading = [at for at in columns.of_numbers[:_LEADING_COLUMNS] if columns.is_used(at)]
    first = min([*columns.of_text[:1], *leading[:1]], default=0)
    found = [at for at in leading if _NAME_HEADER.fullmatch(headers[at]) and (at == first or columns.is_whole(at))]
    # Numbers under a header such as "Protein" were measured, unless they are whole and come first.
    measured = [
        at for at in found if VARIABLE_HEADER.fullmatch(headers[at]) and not re.search("id|entrez", headers[at])
    ]
    found = [at for at in found if at not in measured or (at == first and columns.is_whole(at))]
    if first in leading and len(columns) > _LEADING_COLUMNS and columns.is_whole(first):
        stems = [re.sub(r"\d", "", header) for header in headers[first:][:_LEADING_COLUMNS]]
        found += [first] * bool((np.diff(columns.parsed(first)[0]) > 0).all() and stems.count(stems[0]) == 1)
    return sorted({*_edges(columns.of_text), *found})


def _identifier(columns: Columns) -> int | None:
    """Return the column that names the rows: the first if its entries mostly differ, unless a header shows a better."""
    n, headers, candidates = len(columns), columns.headers, _naming_candidates(columns)
    first = next(at for at in range(len(headers)) if columns.is_used(at))
    levels = {at: columns.levels(at) for at in candidates if columns.levels(at) > 1 or n == 1}
    distinct = [at for at, count in levels.items() if count >= (_MOSTLY * n if at != first else (n + 1) / 2)]
    named = [at for at in distinct if not (_is_counter(columns, at) or PLACE_HEADER.fullmatch(headers[at]))]
    of_samples = [at for at in levels if _SAMPLES_HEADER.fullmatch(headers[at])]
    if first in distinct and _is_counter(columns, first) and not _counts_rows(columns, first):
        # Sorting and filtering leave such numbers in a data frame, but in a text they may be Entrez identifiers.
        named = named if columns.grid.frame is not None else [at for at in named if at in of_samples]
    named = [at for at in named if not headers[at].endswith("description")] or named
    choices = (
        [at for at in named if at == first and (at in columns.of_text or VARIABLE_HEADER.fullmatch(headers[at]))],
        [at for at in of_samples if at in named],
        [at for at in named if IDENTIFIER_HEADER.fullmatch(headers[at])],
        named,
        [at for at in levels if at in of_samples or headers[at] == "id"],
        [at for at in levels if at == first and VARIABLE_HEADER.fullmatch(headers[at])],
        distinct,
    )
    return next(chain(*choices), None)


def _with_occasions(columns: Columns, identifier: int) -> list[int]:
    """If the subjects repeat, return their column with those of the design that tell their samples apart."""
    chosen = [identifier]
    for at, header in enumerate(columns.headers[:_EDGE_COLUMNS]):
        is_design = DESIGN_HEADER.fullmatch(header) or TECHNICAL_REPEAT_HEADER.fullmatch(header)
        if is_design and columns.levels(*chosen, at) > columns.levels(*chosen):
            chosen.append(at)
    return chosen if len(chosen) > 1 and columns.levels(*chosen) == len(columns) else []


def _describing_samples(columns: Columns, numbers: list[int]) -> list[int]:
    """Return the columns of numbers that describe samples in rows, and are no variables."""
    patterns = [DESIGN_HEADER, TRAIT_HEADER, PLACE_HEADER, TECHNICAL_REPEAT_HEADER]
    patterns += [COVARIATE_HEADER] * (len(numbers) >= _MIN_VARIABLES_WITH_COVARIATES)
    found = []
    for at in _edges(numbers):
        header = columns.headers[at]
        is_number = header not in {"x", "x1", "1"} and IDENTIFIER_HEADER.fullmatch(header) and columns.is_whole(at)
        is_number = not columns.is_used(at) if VARIABLE_HEADER.fullmatch(header) else is_number
        if is_number or any(each.fullmatch(header) for each in patterns):
            found.append(at)
    return found if len(found) < len(numbers) else []


def _side(
    columns: Columns, identifier: int | None, numbers: list[int], hint: Clue | None, *, may_lack_names: bool
) -> tuple[str, str]:
    """Return the side that the table shows to have the samples, and why. Ask if it shows neither."""
    names = columns.layout.names
    aside = {at for at in _edges(numbers) if describes_variables(names[at]) or statistic_in(names[at])}
    aside |= set(_describing_samples(columns, numbers))
    plain = [at for at in numbers if at not in aside] or numbers
    sides = Sides(
        rows=columns.row_names([] if identifier is None else [identifier]),
        columns=[names[at] for at in plain],
        values=columns.sampled(plain, _SAMPLED_LINES),
        heading="" if identifier is None else names[identifier],
        other_headers=[names[at] for at in _edges(sorted({*columns.of_text, *aside})) if at != identifier],
        has_counter=bool(identifier) and _counts_rows(columns, 0),
        describing_rows=[row.fields for row in columns.layout.described_by],
    )
    side, reason = side_of_samples(sides, hint)
    lacks_names = identifier is None and not may_lack_names
    if side == "rows" or (side == "columns" and not lacks_names):
        return side, reason
    readings = {f"each of its {len(columns):,} rows is a sample": {"samples_in": "rows"}}
    case, first = f"the columns {listed(sides.columns, 3)} are samples", columns.labels[min(numbers + columns.of_text)]
    if lacks_names:
        readings[f"{case}, and {first!r} names the variables"] = {"samples_in": "columns", "id_column": first}
        readings[f"{case}, and nothing names the variables"] = {"samples_in": "columns", "id_column": ""}
    else:
        readings[case] = {"samples_in": "columns"}
    problem = "No column plainly names its rows" if side else "Nothing shows whether its samples are rows or columns"
    raise columns.question(f"{problem}. It starts:", readings)


def _by_sheet(columns: Columns, sheet: SampleSheet | None, side: str | None) -> tuple[str | None, int | None]:
    """Return the side that has the sheet's samples, if any does, and for the rows, the column of their names."""
    if sheet is None:
        return None, None
    headers = list(filter(None, (unescape_formula(columns.layout.names[at]) for at in columns.of_numbers)))
    across = sheet.matches(headers) if headers and side != "rows" else 0
    if side != "columns" and (not headers or across < min(len(set(headers)), len(sheet.texts[0]))):
        at = _column_of_sheet(columns, sheet)
        if at is not None and sheet.matches(list(dict.fromkeys(columns.texts(at)))) > across:
            return "rows", at
    return "columns" if across > 1 else None, None


def _candidates(columns: Columns, identifier: int | None, options: ReadOptions) -> tuple[list[int], list[int]]:
    """Return the columns of numbers that may be values, and the others that are kept as annotation."""
    names = columns.layout.names
    set_aside = {identifier, *(columns.position(label, "annotation") for label in options.annotation)}
    before = [at for at in columns.of_numbers[:_LEADING_COLUMNS] if at < (identifier or 0)]
    set_aside |= {at for at in before if _is_counter(columns, at) or not columns.is_used(at)}
    numbers = [at for at in columns.of_numbers if at not in set_aside]
    if full := [at for at in numbers if not names[at] and np.isfinite(columns.parsed(at)[0]).mean() > 0.5]:
        problem = f"Column {full[0] + 1} holds numbers, but has no name in the header. If it is data, give it one."
        raise columns.question(problem, {"it is not": {"annotation": [columns.labels[at] for at in full]}})
    if not (numbers := [at for at in numbers if names[at]]):
        raise FileContentError("It has no column of numbers, besides any that names its rows.")
    others = sorted(set(range(len(names))) - {identifier, *numbers})
    return numbers, [at for at in others if names[at] or (columns.is_used(at) and not _counts_rows(columns, at))]


def resolve(columns: Columns, options: ReadOptions, sheet: SampleSheet | None, hint: Clue | None) -> Layout:
    """Give each column its role, and find the side that has the samples."""
    if options.header_line == 0 and options.id_column is None:
        if options.samples_in is None and sheet is None and 0 in columns.of_numbers:
            problem = "Without a header or names, nothing shows whether its samples are rows or columns. It starts:"
            raise columns.question(problem, readings_without_header(is_named=columns.is_whole(0)))
        options = replace(options, id_column="id", samples_in=options.samples_in or (None if sheet else "columns"))
    if options.pivot is not None:
        return named_pivot(columns, options.pivot)
    listed_side, by_sheet = _by_sheet(columns, sheet, options.samples_in)
    may_be_long = options.samples_in is None and options.id_column is None and listed_side != "columns"
    if may_be_long and (long := long_layout(columns, options, by_sheet)) is not None:
        return long
    if options.id_column is not None:
        identifier = columns.position(options.id_column, "id_column") if options.id_column else None
    else:
        identifier = _identifier(columns) if by_sheet is None else by_sheet
    numbers, annotation = _candidates(columns, identifier, options)
    side, reason = (options.samples_in, "") if options.samples_in else (listed_side, "the sample sheet lists them")
    if side is None:
        may_lack_names = options.id_column is not None or columns.grid.frame is not None
        side, reason = _side(columns, identifier, numbers, hint, may_lack_names=may_lack_names)
    samples = []
    if side == "columns":  # the other columns that are no samples are told by their values too
        known = [at for at in _edges(numbers) if FEATURE_HEADER.fullmatch(columns.headers[at])]
        described = [at for at in known if columns.parsed(at)[1]][: len(numbers) - 1]  # such as chromosomes 1 to X
    else:
        described = _describing_samples(columns, numbers)
        if described:
            columns.grid.warnings.append(f"Took {listed((columns.labels[at] for at in described), 10)} for annotation.")
        if identifier is not None and options.id_column is None:
            samples = _with_occasions(columns, identifier)
    return replace(
        columns.layout,
        identifier=identifier,
        values=sorted(set(numbers) - set(described)),
        annotation=sorted({*annotation, *described, *samples}),
        samples_in=side,
        samples=samples,
        evidence=reason,
    )


def _long_table(columns: Columns, layout: Layout, options: ReadOptions) -> Table:
    """Pivot the columns, with the mean of technical repeats."""
    sample, variable, value = (
        "+".join(columns.labels[at] for at in role) for role in (layout.samples, layout.variables, layout.values)
    )
    texts = {columns.labels[at]: columns.texts(at) for at in layout.annotation}
    texts |= {sample: columns.row_names(layout.samples), variable: columns.row_names(layout.variables)}
    body = Body([], columns.numbers(layout.values), list(texts.items()), columns.lines, columns.decimal)
    table = pivoted(body, sample, [variable], value, options, zero_is_gap=False, averages_repeats=True)
    table.warnings = columns.grid.warnings + table.warnings
    used = {*layout.samples, *layout.variables, *layout.values}
    kept = {name for name, _ in (*table.row_annotation, *table.column_annotation)}
    others = [
        columns.labels[at] for at in columns.of_numbers if at and at not in used and columns.labels[at] not in kept
    ]
    others = [label for label in others if columns.is_used(columns.labels.index(label))]
    if options.pivot is None:
        table.quantity = value
        table.choices += [quantity_sentence(value, others)] if others else []
    return table


def read_plain(grid: Grid, options: ReadOptions, sheet: SampleSheet | None, hint: Clue | None = None) -> Table:
    """Read a table of no known format. ``hint`` is what the rest of its file shows of the side of the samples."""
    columns = read_columns(grid, find_table(grid, options, sheet), options)
    layout = resolve(columns, options, sheet, hint)
    if layout.variables:
        return _long_table(columns, layout, options)
    names, first = layout.names, layout.values[0]
    naming = layout.samples or ([] if layout.identifier is None else [layout.identifier])
    among = [at for at in columns.of_text if at > first and names[at] and layout.samples_in == "columns"]
    if doubtful := [names[at] for at in among if len(set(columns.texts(at)) - columns.missing) == 1]:
        grid.warnings.append(f"Took {listed(doubtful)} for annotation, as it holds one word and no number.")
    if layout.described_by:
        lines = ", ".join(str(row.line) for row in layout.described_by)
        grid.warnings.append(f"Took line {lines} for a description of the columns, and not for values.")
    table = Table(
        "table",
        columns.row_names(naming),
        [names[at] for at in layout.values],
        columns.numbers(layout.values),
        [(names[at] or ("column" if at else "row_names"), columns.typed(at)) for at in layout.annotation],
        [row_as_annotation(row, layout.values, columns.decimal) for row in layout.described_by],
        warnings=grid.warnings,
        choices=[f"The samples are its {layout.samples_in}, as {layout.evidence}."] if layout.evidence else [],
        id_heading="" if layout.identifier is None else names[layout.identifier],
        trailing=[names[at] for at in layout.annotation if at > first],
        samples_in=layout.samples_in,
        places={name: at for at, name in reversed(list(enumerate(names)))},
    )
    if layout.has_titles and layout.samples_in == "rows":
        take_one_quantity(table, options.quantity)
    return table
