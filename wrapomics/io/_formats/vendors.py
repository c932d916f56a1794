"""The sheets of instruments and service laboratories, whose headers take several rows.

Each reader gives a `Table`, or None for other content.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, chain, islice, pairwise, takewhile
from typing import Any

import numpy as np

from ..._runtime.messages import counted, listed
from .._common.errors import FileContentError
from .._common.frames import infer_column, normal_name
from .._common.numbers import MISSING, is_text
from .._common.options import ReadOptions
from .._decode.grid import Grid, trimmed
from .._decode.records import Row, split
from .._decode.text import NumberedLines
from .._layout.body import column_of, read_body
from .._layout.columns import Layout
from .._layout.quantities import choose_quantity
from .._layout.table import Table, table_of
from .._layout.words import SAMPLE_HEADER
from .described import mark_variables, named_column
from .exports import SOMASCAN_MARKS

_HEADER_SEARCH_ROWS = 60  # arbitrary
_MAX_ADAT_HEADER_ROWS = 1000  # it has a few for each plate
ADAT_TABLE = "^TABLE_BEGIN"
_BIOCRATES_GAPS = ("< LOD", "<LOD", "< LLOQ", "<LLOQ", "> ULOQ", ">ULOQ", "∞", "NF")
_BAR_CODE = re.compile(r"sample bar ?code")
_BLOCK_LABEL = re.compile(r"(normali[sz]ed|raw) abundance")
_R_FILLER = re.compile(r"X(\.\d+)?|Unnamed: \d+|\.\.\.\d+")  # what R and pandas write for an empty header
_NAME_HEADERS = ("biochemical( name)?", "(chemical|compound|metabolite)( ?(name|id))?", "accession", "name", ".+ id")


def _first_filled(row: Row) -> int:
    return next((at for at, field in enumerate(row.fields) if field), 0)


def read_columns(name: str, grid: Grid, layout: Layout, options: ReadOptions, **facts: Any) -> Table:
    """Read a table of a known format by its layout. ``facts`` are the fields of the `Table` that the format settles."""
    return replace(table_of(name, grid, layout, read_body(grid, layout, options)), **facts)


def layout_around(
    names: list[str], identifier: int | None, values: list[int], first: int, described_by: Sequence[Row] = ()
) -> Layout:
    """Return the layout in which every other column with a header is annotation."""
    others = sorted({at for at, name in enumerate(names) if name} - {identifier, *values})
    return Layout(names, identifier, values, others, first, described_by)


def _naming_column(names: list[str], body: list[Row], count: int) -> int:
    """Return the one among the first ``count`` columns that best names the rows: by its header, if it is distinct."""
    distinct = [at for at in range(count) if len(set(column_of(body, at))) >= 0.9 * len(body)]
    named = [at for header in _NAME_HEADERS for at in distinct if re.fullmatch(header, normal_name(names[at]))]
    texts = [at for at in distinct if is_text(column_of(body, at), MISSING)]
    return next(iter(named or texts or distinct), 0)


def _of_numbers(columns: Iterable[int], names: list[str], body: list[Row], options: ReadOptions) -> list[int]:
    """Return the named columns, without any remarks at the end, and without those that the user set aside."""
    kept = [at for at in columns if names[at] and names[at] not in options.annotation]
    while kept and is_text(column_of(body, kept[-1]), MISSING | set(options.missing)):
        kept.pop()
    return kept


def read_adat(lines: NumberedLines, sep: str, options: ReadOptions) -> Table:
    """Read SomaScan's ADAT: rows that describe the reagents, then the samples' header, then a row for each sample."""
    for _, line in lines:
        if line.lstrip('" ').startswith(ADAT_TABLE):
            break
    described: list[Row] = []
    for number, line in islice(lines, _MAX_ADAT_HEADER_ROWS):
        header = Row(number, split(line, sep))
        if header.fields[0]:
            break
        if any(header.fields):
            described.append(header)
    else:
        raise FileContentError(f"It starts as an ADAT file, but has no table after {ADAT_TABLE}. Is it cut short?")
    corner = len(trimmed(header.fields))
    reagents = next((trimmed(row.fields) for row in described if row.entries([corner]) == ["SeqId"]), None)
    if reagents is None:
        raise FileContentError(f"It is an ADAT file without a row SeqId above the header on line {header.line}.")
    names = [*header.fields[:corner], "", *reagents[corner + 1 :]]
    identifier = named_column(names, options, names.index("SampleId") if "SampleId" in names else 0)
    others = [row for row in described if row.entries([corner]) != ["SeqId"]]
    layout = layout_around(names, identifier, list(range(corner + 1, len(names))), 0, others)
    table = read_columns("SomaScan", Grid(sep, [], lines), layout, options, samples_in="rows", kind="intensities")
    mark_variables(table, SOMASCAN_MARKS)
    return table


def read_biocrates(grid: Grid, options: ReadOptions) -> Table | None:
    """Read an export of Biocrates' MetIDQ or WebIDQ, where a status may stand beside each concentration."""
    rows = ((at, list(map(normal_name, row.fields[:40]))) for at, row in enumerate(grid.head[:5]))
    at, normal = next(((at, own) for at, own in rows if any(map(_BAR_CODE.fullmatch, own))), (0, []))
    if not {"sample type", "sample identification"} & set(normal):
        return None
    names = trimmed(grid.head[at].fields)
    bar_code = next(j for j, name in enumerate(normal) if _BAR_CODE.fullmatch(name))
    named_by = normal.index("sample identification") if "sample identification" in normal else bar_code
    # A key to the colours may stand to the left of the rows that describe the metabolites.
    described = list(takewhile(lambda row: not any(row.entries([bar_code])), grid.head[at + 1 :]))
    statuses = {j for j in range(1, len(names)) if normal_name(names[j]) == normal_name(f"{names[j - 1]} Status")}
    ends = [_first_filled(row) for row in described[:1] if _first_filled(row) > bar_code] or [j - 2 for j in statuses]
    ends = ends or [j for j, name in enumerate(normal) if name == "measurement time"]
    if not ends:
        return None
    first, options = at + 1 + len(described), replace(options, missing=[*options.missing, *_BIOCRATES_GAPS])
    values = _of_numbers(
        (j for j in range(min(ends) + 1, len(names)) if j not in statuses), names, grid.head[first:], options
    )
    identifier = named_column(names, options, named_by)
    layout = layout_around(names, identifier, values, first, [row for row in described if any(row.entries(values))])
    body = read_body(grid, layout, options)
    status_names = {names[j] for j in statuses}
    states = list(chain.from_iterable(column for name, column in body.annotation if name in status_names))
    body = body._replace(annotation=[item for item in body.annotation if item[0] not in status_names])
    table = table_of("Biocrates", grid, layout, body)
    if doubtful := [state for state in states if state not in {"", "Valid", "Semi Quant."}]:
        table.choices.append(
            f"Kept {counted(len(doubtful), 'value')} of a status such as {listed(dict.fromkeys(doubtful), 3)}, and "
            "left out the columns of statuses."
        )
    return replace(table, samples_in="rows", kind="intensities")


def _has_label(row: Row, header: Row) -> bool:
    """Whether a full row starts with a label of its own, and not with the first of its entries."""
    label, *entries = trimmed(row.fields)[_first_filled(row) :]
    stem = re.sub(r"\d", "", label)
    is_full = all(entries) and len(trimmed(row.fields)) == len(trimmed(header.fields))
    return is_full and len(set(entries)) > 1 and stem not in {re.sub(r"\d", "", entry) for entry in entries}


def read_stairs(grid: Grid, options: ReadOptions) -> Table | None:
    """Read a table as Metabolon writes it: labelled rows describe the samples, and the row below the variables."""
    head = grid.head[:_HEADER_SEARCH_ROWS]
    labels = (normal_name(row.fields[_first_filled(row)]) for row in head)
    named = next((row for row, label in zip(head, labels, strict=True) if SAMPLE_HEADER.fullmatch(label)), None)
    top = named or next(
        (row for row, then in pairwise(head[:10]) if _first_filled(row) == _first_filled(then) > 1), None
    )
    if top is None or (corner := _first_filled(top)) < 1:
        return None
    header = next((row for row in head[head.index(top) :] if _first_filled(row) != corner), None)
    if header is None or _first_filled(header) > corner or len(header.fields) <= corner:
        return None
    if named is None and not (
        header.fields[corner] and is_text(header.fields[: corner + 1], ()) and _has_label(top, header)
    ):
        return None
    samples = trimmed((named or header).fields)[corner + 1 :]
    titles = [field for field in header.fields[:corner] if field]
    first = grid.head.index(header) + 1
    has_header = not any(re.fullmatch(r"[\d.,]+", title) for title in titles) and len(titles) >= corner / 2
    if not has_header or len(set(samples)) < max(len(samples) / 2, 2) or not grid.head[first:]:
        return None
    # One field may name both the row and the column, as "Group     HMDB" does.
    of_row, *of_column = re.split(r"\s{2,}|\n|\s(?=HMDB)", header.fields[corner])
    described = [row for row in head[: first - 1] if row is not named and _first_filled(row) == corner]
    if header.entries(range(corner + 1, corner + 1 + len(samples))) != samples:
        described.append(Row(header.line, [*[""] * corner, of_row, *header.fields[corner + 1 :]]))
    else:
        of_column = of_column or [of_row]
    names = [
        *header.fields[:corner],
        of_column[-1] if of_column else "" if not of_row else f"{of_row} column",
        *samples,
    ]
    names = [name or (f"column {at + 1}" if at <= corner else "") for at, name in enumerate(names)]
    identifier = named_column(names, options, _naming_column(names, grid.head[first:], corner + 1))
    values = _of_numbers(range(corner + 1, len(names)), names, grid.head[first:], options)
    layout = layout_around(names, identifier, values, first, described)
    is_metabolon = any(normal_name(title).startswith(("biochemical", "comp id")) for title in titles)
    name, kind = ("Metabolon", "intensities") if is_metabolon else ("table", None)
    return read_columns(name, grid, layout, options, samples_in="columns", kind=kind)


def _labels(row: Row) -> dict[int, str]:
    return {at: field for at, field in enumerate(row.fields) if field and not _R_FILLER.fullmatch(field)}


def read_progenesis(grid: Grid, options: ReadOptions) -> Table | None:
    """Read Progenesis' blocks of the same samples, each with its quantity and its conditions written once above."""
    rows = enumerate(grid.head[:3])
    top = next((at for at, row in rows if any(map(_BLOCK_LABEL.fullmatch, map(normal_name, row.fields[:200])))), None)
    if top is None or len(grid.head) < top + 3 or min(labels := _labels(grid.head[top])) == 0:
        return None
    at = top + 1 if grid.head[top + 1].fields[0] else top + 2
    names, start = trimmed(grid.head[at].fields), min(labels)
    spans = {labels[left]: range(left, right) for left, right in pairwise([*labels, len(names)])}
    samples = [names[j] for j in spans[labels[start]] if j < len(names)]
    samples = samples[: len(_of_numbers(range(start, start + len(samples)), names, grid.head[at + 1 :], ReadOptions()))]
    blocks = {
        label: span[: len(samples)] for label, span in spans.items() if names[span.start :][: len(samples)] == samples
    }
    if len(samples) < 2 or any(_BLOCK_LABEL.fullmatch(normal_name(label)) for label in spans.keys() - blocks.keys()):
        return None
    found = {label.replace(".", " "): span for label, span in blocks.items()}
    quantity, span, sentence = choose_quantity(found, options.quantity)
    values, in_blocks = list(span), set(chain(*blocks.values()))
    kind = "counts" if "count" in quantity.lower() else "intensities"
    identifier = named_column(names, options, _naming_column(names, grid.head[at + 1 :], start))
    annotation = [j for j, name in enumerate(names) if name and j != identifier and j not in in_blocks]
    layout = Layout(names, identifier, values, annotation, at + 1)
    table = read_columns("Progenesis", grid, layout, options, samples_in="columns", kind=kind, quantity=quantity)
    if at == top + 2:
        above = _labels(grid.head[top + 1])
        conditions = accumulate((above.get(j, "") for j in values), lambda last, label: label or last)
        table.column_annotation.append(("condition", infer_column(list(conditions))))
    if kind == "intensities":
        table.values[table.values == 0] = np.nan
    table.choices.append(sentence)
    return table
