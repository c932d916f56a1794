"""The text formats. Each reader gives a `Table`, or None if the content is not of its format."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile
from typing import Any

import numpy as np

from . import _limits as limits
from ._body import Body, Layout, read_body
from ._errors import FileContentError
from ._frames import infer_column
from ._grid import Grid
from ._options import ReadOptions
from ._plain import check_annotation, is_text, normal_name, plain_layout
from ._records import Row, split
from ._text import NumberedLines

_HEADER_SEARCH_ROWS = 30  # rows, for a format's header
_GEO_BEGIN = "!series_matrix_table_begin"
_GEO_END = "!series_matrix_table_end"
_MAXQUANT_VALUES = ("lfq intensity", "reporter intensity corrected", "intensity")
_MAXQUANT_MARKS = {
    "reverse": ("reverse", "decoy"),
    "contaminant": ("potential contaminant", "contaminant"),
    "only_by_site": ("only identified by site",),
}
_DIANN_ANNOTATION = re.compile(
    r"protein (group|ids|names)|genes|first protein description|n (proteotypic )?sequences|proteotypic|"
    r"(stripped|modified) sequence|precursor (charge|id)"
)


@dataclass
class Table:
    """A file's table, with its rows and columns as they stand."""

    format: str
    rows: list[str]
    columns: list[str]
    values: np.ndarray
    row_annotation: list[tuple[str, Any]]
    column_annotation: list[tuple[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _table(name: str, grid: Grid, layout: Layout, body: Body) -> Table:
    annotation = [(title, infer_column(column, body.decimal)) for title, column in body.annotation]
    columns = [layout.names[at] for at in layout.values]
    return Table(name, body.identifiers, columns, body.values, annotation, warnings=grid.warnings)


def _trimmed(fields: list[str]) -> list[str]:
    """Drop the empty fields at the end."""
    return fields[: max((at + 1 for at, text in enumerate(fields) if text), default=0)]


def _find_header(grid: Grid, matches: Callable[[list[str]], bool]) -> tuple[int, list[str], list[str]] | None:
    """Find the first row whose normalised names match. Returns its position, its names and their normal forms."""
    for at, row in enumerate(grid.head[:_HEADER_SEARCH_ROWS]):
        if row.fields[0].lower().startswith(("gene", "protein", "majority")):
            names = _trimmed(row.fields)
            if matches(normal := [normal_name(name) for name in names]):
                return at, names, normal
    return None


def _gct(grid: Grid, options: ReadOptions) -> Table | None:
    """Read GCT 1.2 or 1.3."""
    version = grid.head[0].fields[0]
    if version not in {"#1.2", "#1.3"}:
        return None
    sizes = " ".join(grid.head[1].fields).split() if len(grid.head) > 2 else []
    if len(sizes) not in {2, 4} or not all(re.fullmatch("[0-9]{1,30}", size) for size in sizes):
        raise FileContentError(
            "It starts as a GCT file, but lacks the second line with its shape, or the header after that."
        )
    rows, columns, left, top = [*map(int, sizes), int(version == "#1.2"), 0][:4]
    limits.check_declared(rows, columns, rows * columns)
    names = _trimmed(grid.head[2].fields)
    values = list(range(1 + left, len(names)))
    layout = Layout(names, 0, values, list(range(1, min(1 + left, len(names)))), 3 + top)
    while len(grid.head) < layout.first and (more := next(grid.rest, None)):
        grid.head.append(Row(more[0], split(more[1], grid.sep)))
    table = _table("GCT", grid, layout, read_body(grid, layout, options))
    if table.values.shape != (rows, columns):
        raise FileContentError(
            f"Its second line declares {rows} x {columns} values, but its body has {len(table.rows)} x {len(values)}."
        )
    for _, fields in grid.head[3 : layout.first]:
        table.column_annotation.append((fields[0], infer_column((fields + [""] * len(names))[1 + left : len(names)])))
    return table


def _feature_counts(grid: Grid, options: ReadOptions) -> Table | None:
    """Read the output of featureCounts."""
    header = _find_header(grid, lambda normal: normal[:6] == ["geneid", "chr", "start", "end", "strand", "length"])
    if header is None:
        return None
    at, names, _ = header
    body = [row.fields for row in grid.head[at + 1 :] if len(row.fields) >= len(names)]
    extra = takewhile(lambda j: is_text([fields[j] for fields in body], {"", "NA"}), range(6, len(names)))
    annotation = [*range(1, 6), *extra, *(j for j in range(6, len(names)) if names[j] in options.annotation)]
    layout = Layout(names, 0, [j for j in range(6, len(names)) if j not in annotation], annotation, at + 1)
    return _table("featureCounts", grid, layout, read_body(grid, layout, options))


def _maxquant(grid: Grid, options: ReadOptions) -> Table | None:
    """Read MaxQuant's proteinGroups.txt."""

    def is_header(normal: list[str]) -> bool:
        return bool({"protein ids", "majority protein ids"} & set(normal[:3])) and any(
            name.startswith(_MAXQUANT_VALUES) for name in normal
        )

    if (header := _find_header(grid, is_header)) is None:
        return None
    at, names, normal = header
    for prefix in _MAXQUANT_VALUES:
        if values := [j for j, name in enumerate(normal) if name.startswith(prefix + " ")]:
            break
    else:
        raise FileContentError("It is a MaxQuant table without a column of LFQ intensity or Intensity for each sample.")
    samples = [names[j][len(prefix) + 1 :] for j in values]
    endings = tuple(" " + normal_name(sample) for sample in samples)
    identifier = normal.index("protein ids" if "protein ids" in normal else "majority protein ids")
    annotation = [j for j, name in enumerate(normal) if j != identifier and not name.endswith(endings)]
    annotation = [j for j in annotation if not normal[j].endswith(" ids") or "protein" in normal[j]]
    layout = Layout(names, identifier, values, annotation, at + 1)
    body = read_body(grid, layout, options)
    body.values[body.values == 0] = np.nan
    table = replace(_table("MaxQuant", grid, layout, body), columns=samples)
    marks = {mark: np.zeros(len(table.rows), bool) for mark in _MAXQUANT_MARKS}
    for name, column in body.annotation:
        for mark, spellings in _MAXQUANT_MARKS.items():
            if normal_name(name) in spellings:
                marks[mark] |= np.isin(column, ["+", "'+"])
    # Names that differ only in case cannot share a zarr folder on every system.
    table.row_annotation = [item for item in table.row_annotation if item[0].lower() not in marks]
    table.row_annotation += [*marks.items(), ("marked", np.any(list(marks.values()), axis=0))]
    return table


def _diann(grid: Grid, options: ReadOptions) -> Table | None:
    """Read a matrix of DIA-NN."""

    def is_header(normal: list[str]) -> bool:
        return (normal[:1] == ["protein group"] and "genes" in normal) or normal[:2] == ["genes", "n sequences"]

    if (header := _find_header(grid, is_header)) is None:
        return None
    at, names, normal = header
    identifier = normal.index("precursor id") if "precursor id" in normal else 0
    described = [
        j for j, name in enumerate(normal) if _DIANN_ANNOTATION.fullmatch(name) or names[j] in options.annotation
    ]
    values = [j for j in range(len(names)) if j not in described]
    layout = Layout(names, identifier, values, [j for j in described if j != identifier], at + 1)
    return _table("DIA-NN", grid, layout, read_body(grid, layout, options))


def _geo_annotation(preamble: list[list[str]], n: int) -> list[tuple[str, Any]]:
    """Turn the ``!Sample_`` lines of a GEO series matrix into columns for its n samples.

    Characteristics are ``name: value``. They are matched by name, since a sample that lacks one has the others moved
    up.
    """
    traits: dict[str, list[str]] = {}
    others = []
    for key, *cells in preamble:
        name = key.removeprefix("!Sample_")
        cells = (cells + [""] * n)[:n]
        if not name.startswith("characteristics") or not any(":" in cell for cell in cells):
            others.append((name, infer_column(cells)))
            continue
        for i, (trait, colon, value) in enumerate(cell.partition(":") for cell in cells):
            if trait:
                column = traits.setdefault(trait.strip() + "_ch2" * name.endswith("ch2") if colon else name, [""] * n)
                column[i] = "; ".join(filter(None, [column[i], value.strip() if colon else trait]))
    return [(name, infer_column(cells)) for name, cells in traits.items()] + others


def _geo(lines: NumberedLines, sep: str | None, options: ReadOptions) -> Table:
    """Read a GEO series matrix."""
    preamble = []
    for _, line in lines:
        if line.lstrip('" ').startswith(_GEO_BEGIN):
            break
        if line.lstrip('" ').startswith("!Sample_"):
            sep = sep or next((mark for mark in "\t;," if mark in line), None)
            preamble.append(split(line, sep or "\t"))
    else:
        raise FileContentError(f"It starts as a GEO series matrix, but has no line {_GEO_BEGIN}. Is it cut short?")

    def until_the_end() -> NumberedLines:
        for item in lines:
            if item[1].lstrip('" ').startswith(_GEO_END):
                return
            yield item
        raise FileContentError(f"It lacks the line {_GEO_END}, so it is cut short. Download it again.")

    grid = Grid.of(until_the_end(), sep)
    if len(grid.head) < 2:
        raise FileContentError(
            "Its table is empty. For sequencing studies, GEO keeps the values in a supplementary file."
        )
    names = _trimmed(grid.head[0].fields)
    layout = Layout(names, 0, list(range(1, len(names))), [], 1)
    table = _table("GEO series matrix", grid, layout, read_body(grid, layout, options))
    table.column_annotation = _geo_annotation(preamble, len(table.columns))
    return table


def read_table(
    lines: Callable[..., NumberedLines], sep: str | None, options: ReadOptions, samples: Collection[str]
) -> Table:
    """Recognise the format, and read it."""
    start = [line.lstrip('" ') for _, line in islice(lines(), _HEADER_SEARCH_ROWS)]
    if any(line.startswith(("!Series_", "!Sample_", _GEO_BEGIN)) for line in start):
        return _geo(lines(stray_returns=len(list(islice(lines(stray_returns=True), 3))) > 2), sep, options)
    grid = Grid.of(lines(), sep)
    for reader in (_gct, _feature_counts, _maxquant, _diann):
        if (table := reader(grid, options)) is not None:
            return table
    layout = plain_layout(grid, options, samples)
    body = read_body(grid, layout, options)
    check_annotation(body, options)
    return _table("table", grid, layout, body)
