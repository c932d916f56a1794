"""The text formats that have a structure of their own: first those of instruments and service laboratories.

Each reader gives a `Table`, or None for other content.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise, takewhile
from typing import Any

import numpy as np

from ..._runtime.messages import counted, listed
from .._common import limits
from .._common.errors import FileContentError
from .._common.frames import infer_column, is_path, normal_name
from .._common.numbers import MISSING, is_text
from .._common.options import ReadOptions
from .._grid import Grid, Row, column_of, join, split, trimmed
from .._layout.columns import Layout, read_body
from .._layout.quantities import choose_quantity
from .._layout.table import Table, row_as_annotation, table_of
from .._layout.words import SAMPLE_HEADER
from .._text import NumberedLines
from .described import mark_variables, named_column, read_export
from .exports import MAXQUANT_MARKS, SOMASCAN_MARKS

_STAIR_SEARCH_ROWS = 60  # not tuned
_MAX_ADAT_HEADER_ROWS = 1000  # it has a few for each plate
_ADAT_TABLE = "^TABLE_BEGIN"
_BIOCRATES_GAPS = ("< LOD", "<LOD", "< LLOQ", "<LLOQ", "> ULOQ", ">ULOQ", "∞", "NF")
_BAR_CODE = re.compile(r"sample bar ?code")
_BLOCK_LABEL = re.compile(r"(normali[sz]ed|raw) abundance")
_R_FILLER = re.compile(r"X(\.\d+)?|Unnamed: \d+|\.\.\.\d+")  # what R and pandas write for an empty header
_NAME_HEADERS = ("biochemical( name)?", "(chemical|compound|metabolite)( ?(name|id))?", "accession", "name", ".+ id")


def _first_filled(row: Row) -> int:
    return next((at for at, field in enumerate(row.fields) if field), 0)


def _read_columns(name: str, grid: Grid, layout: Layout, options: ReadOptions, **facts: Any) -> Table:
    """Read a table of a known format by its layout. ``facts`` are the fields of the `Table` that the format settles."""
    return replace(table_of(name, grid, layout, read_body(grid, layout, options)), **facts)


def _layout_around(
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


def _read_adat(lines: NumberedLines, sep: str, options: ReadOptions) -> Table:
    """Read SomaScan's ADAT: rows that describe the reagents, then the samples' header, then a row for each sample."""
    for _, line in lines:
        if line.lstrip('" ').startswith(_ADAT_TABLE):
            break
    described: list[Row] = []
    for number, line in islice(lines, _MAX_ADAT_HEADER_ROWS):
        header = Row(number, split(line, sep))
        if header.fields[0]:
            break
        if any(header.fields):
            described.append(header)
    else:
        raise FileContentError(f"It starts as an ADAT file, but has no table after {_ADAT_TABLE}. Is it cut short?")
    corner = len(trimmed(header.fields))
    reagents = next((trimmed(row.fields) for row in described if row.entries([corner]) == ["SeqId"]), None)
    if reagents is None:
        raise FileContentError(f"It is an ADAT file without a row SeqId above the header on line {header.line}.")
    names = [*header.fields[:corner], "", *reagents[corner + 1 :]]
    identifier = named_column(names, options, names.index("SampleId") if "SampleId" in names else 0)
    others = [row for row in described if row.entries([corner]) != ["SeqId"]]
    layout = _layout_around(names, identifier, list(range(corner + 1, len(names))), 0, others)
    table = _read_columns("SomaScan", Grid(sep, [], lines), layout, options, samples_in="rows", kind="intensities")
    mark_variables(table, SOMASCAN_MARKS)
    return table


def _read_biocrates(grid: Grid, options: ReadOptions) -> Table | None:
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
    layout = _layout_around(names, identifier, values, first, [row for row in described if any(row.entries(values))])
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


def _read_stairs(grid: Grid, options: ReadOptions) -> Table | None:
    """Read a table as Metabolon writes it: labelled rows describe the samples, and the row below the variables."""
    head = grid.head[:_STAIR_SEARCH_ROWS]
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
    layout = _layout_around(names, identifier, values, first, described)
    is_metabolon = any(normal_name(title).startswith(("biochemical", "comp id")) for title in titles)
    name, kind = ("Metabolon", "intensities") if is_metabolon else ("table", None)
    return _read_columns(name, grid, layout, options, samples_in="columns", kind=kind)


def _labels(row: Row) -> dict[int, str]:
    return {at: field for at, field in enumerate(row.fields) if field and not _R_FILLER.fullmatch(field)}


def _read_progenesis(grid: Grid, options: ReadOptions) -> Table | None:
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
    table = _read_columns("Progenesis", grid, layout, options, samples_in="columns", kind=kind, quantity=quantity)
    if at == top + 2:
        above = _labels(grid.head[top + 1])
        conditions = [
            above.get(max((left for left in above if values[0] <= left <= j), default=-1), "") for j in values
        ]
        table.column_annotation.append(("condition", infer_column(conditions)))
    if kind == "intensities":
        table.values[table.values == 0] = np.nan
    table.choices.append(sentence)
    return table


_HEADER_SEARCH_ROWS = 30  # rows, for a format's header
_GEO_BEGIN = "!series_matrix_table_begin"
_GEO_END = "!series_matrix_table_end"
_MWTAB_BEGIN = re.compile(r"(MS_METABOLITE|NMR_METABOLITE|NMR_BINNED)_DATA_START")
_PERSEUS_ROW = re.compile(r"#!\{(?:[CN]:)?(.*?)\}(.*)", re.DOTALL)
_PERSEUS_PREFIX = re.compile(r"^([NCTM]): ")
_OLINK_FOOTER = re.compile(
    r'"?(LOD|Missing Data freq|Normali[sz]ation|Assay warning|[LU]LOQ|Plate LOD|Max LOD|Lowest q)'
)
_GCT_MISSING = "-666"  # in annotation; among the values it is a number


def _without_gct_gaps(entries: list[str]) -> list[str]:
    return ["" if entry.removesuffix(".0") == _GCT_MISSING else entry for entry in entries]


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
    names = trimmed(grid.head[2].fields)
    values = list(range(1 + left, len(names)))
    layout = Layout(names, 0, values, list(range(1, min(1 + left, len(names)))), 3 + top)
    while len(grid.head) < layout.first and (more := next(grid.rest, None)):
        grid.head.append(Row(more[0], split(more[1], grid.sep)))
    body = read_body(grid, layout, options)
    if version == "#1.3":
        body = body._replace(annotation=[(name, _without_gct_gaps(column)) for name, column in body.annotation])
    table = table_of("GCT", grid, layout, body)
    if table.values.shape != (rows, columns):
        raise FileContentError(
            f"Its second line declares {rows} x {columns} values, but its body has {len(table.rows)} x {len(values)}."
        )
    for _, fields in grid.head[3 : layout.first]:
        entries = (fields + [""] * len(names))[1 + left : len(names)]
        table.column_annotation.append((fields[0], infer_column(_without_gct_gaps(entries))))
    return table


def _feature_counts(grid: Grid, options: ReadOptions) -> Table | None:
    """Read the output of featureCounts."""
    signs = ["geneid", "chr", "start", "end", "strand", "length"]
    rows = enumerate(grid.head[:_HEADER_SEARCH_ROWS])
    at = next((at for at, row in rows if list(map(normal_name, row.fields[:6])) == signs), None)
    if at is None:
        return None
    names = trimmed(grid.head[at].fields)
    body = [row.fields for row in grid.head[at + 1 :] if len(row.fields) >= len(names)]
    command = " ".join(field for row in grid.head[:at] for field in row.fields)
    asked = re.search(r"--extraAttributes\W+([\w,]+)", command)
    first_file = next((j for j in range(6, len(names)) if is_path(names[j])), 6)

    def is_attribute(j: int) -> bool:
        if asked is not None:
            return names[j] in asked[1].split(",")
        is_before_files = j < first_file and all(map(is_path, names[first_file:]))
        return is_before_files or is_text([fields[j] for fields in body], {"", "NA"})

    extra = takewhile(is_attribute, range(6, len(names)))
    annotation = [*range(1, 6), *extra, *(j for j in range(6, len(names)) if names[j] in options.annotation)]
    layout = Layout(names, 0, [j for j in range(6, len(names)) if j not in annotation], annotation, at + 1)
    return _read_columns("featureCounts", grid, layout, options, kind="counts")


def _perseus(grid: Grid, options: ReadOptions) -> Table | None:
    """Read a matrix of Perseus, whose row of types has an E under each sample."""
    described = {}
    for line, fields in takewhile(lambda row: row.fields[0].startswith("#!{"), grid.head[1:]):
        if match := _PERSEUS_ROW.fullmatch(fields[0]):
            described[match[1]] = Row(line, [match[2], *fields[1:]])
    if "Type" not in described:
        return None
    names = trimmed(grid.head[0].fields)
    first = len(described) + 1
    types = described.pop("Type").fields[: len(names)]
    values = [at for at, kind in enumerate(types) if kind == "E" and names[at] not in options.annotation]
    texts = [at for at, kind in enumerate(types) if kind == "T" and options.id_column in {None, names[at]}]
    identifier = max(texts, key=lambda at: len(set(column_of(grid.head[first:], at))), default=None)
    table = _read_columns("Perseus", grid, _layout_around(names, identifier, values, first), options)
    table.column_annotation = [(name, row_as_annotation(row, values)[1]) for name, row in described.items()]
    return table


def _prefixed_perseus(grid: Grid, options: ReadOptions) -> Table | None:
    """Read a matrix that was copied out of Perseus, where a prefix such as "N: " marks each column but the samples'."""
    names = grid.head[0].fields
    types = {name: match[1] for name in names if (match := _PERSEUS_PREFIX.match(name))}
    if "T" not in types.values():
        return None
    texts = [at for at, name in enumerate(names) if types.get(name) == "T"]
    texts.sort(key=lambda at: "ids" not in normal_name(names[at]).split())
    bare = [_PERSEUS_PREFIX.sub("", name) for name in trimmed(names)]
    named = [at for at, name in enumerate(bare) if options.id_column in {name, names[at]}]
    identifier = max(named or texts, key=lambda at: len(set(column_of(grid.head[1:], at))))
    values = [at for at, name in enumerate(bare) if name and names[at] not in {*types, *options.annotation}]
    table = _read_columns("Perseus", grid, _layout_around(bare, identifier, values, 1), options)
    mark_variables(table, MAXQUANT_MARKS)
    return table


def _olink(grid: Grid, options: ReadOptions) -> Table | None:
    """Read Olink's wide export, with a row for each sample between rows that describe the assays."""
    places = {normal_name(row.fields[0]): at for at, row in reversed(list(enumerate(grid.head[:_HEADER_SEARCH_ROWS])))}
    if not {"assay", "olinkid"} <= places.keys():
        return None
    names = trimmed(grid.head[places["assay"]].fields)
    values = [at for at, code in enumerate(grid.head[places["olinkid"]].fields[: len(names)]) if at and code]
    first = max(places["assay"], places["olinkid"], places.get("unit", 0)) + 1
    described = [row for row in grid.head[:first] if any(row.fields[2:]) and row is not grid.head[places["assay"]]]

    def samples_only(rows: NumberedLines) -> NumberedLines:
        for line, record in rows:
            if _OLINK_FOOTER.match(record):
                described.append(Row(line, split(record, grid.sep)))
            else:
                yield line, record

    head = ((row.line, join(row.fields, grid.sep)) for row in grid.head[first:])
    grid.head, grid.rest = [], samples_only(chain(head, grid.rest))
    layout = _layout_around(names, 0, values, 0, described)
    return _read_columns("Olink", grid, layout, options, samples_in="rows", id_heading="SampleID")


def _between(lines: NumberedLines, end: str) -> NumberedLines:
    """Yield the lines before the one that starts with ``end``, and raise if there is none."""
    for item in lines:
        if item[1].lstrip('" ').startswith(end):
            return
        yield item
    raise FileContentError(f"It lacks the line {end}, so it is cut short. Download it again.")


def _mwtab(lines: NumberedLines, options: ReadOptions) -> Table:
    """Read the first table of a Metabolomics Workbench file. Its factors are written as ``a:x | b:y``."""
    begin = next(filter(None, (_MWTAB_BEGIN.match(line) for _, line in lines)), None)
    if begin is None:
        raise FileContentError("It is an mwTab file without a table of values. Such studies keep it in a results file.")
    grid = Grid.of(_between(lines, begin[0].replace("START", "END")), "\t")
    names = trimmed(grid.head[0].fields)
    factors = [row.fields[1:] for row in grid.head[1:2] if row.fields[0] == "Factors"]
    layout = Layout(names, 0, list(range(1, len(names))), [], 1 + len(factors))
    table = _read_columns("mwTab", grid, layout, options, id_heading="", kind="intensities")
    for entries in factors:
        pairs = [[part.partition(":") for part in entry.split("|")] for entry in entries]
        by_sample = [{name.strip(): value.strip() for name, _, value in each} for each in pairs]
        by_sample = (by_sample + [{}] * len(names))[: len(table.columns)]
        for name in filter(None, dict.fromkeys(chain(*by_sample))):
            table.column_annotation.append((name, infer_column([each.get(name, "") for each in by_sample])))
    return table


def _geo_annotation(preamble: list[list[str]], n: int) -> list[tuple[str, Any]]:
    """Turn the ``!Sample_`` lines of a GEO series matrix into columns for its n samples.

    Characteristics are ``name: value``. They are matched by name, since a sample that lacks one has the others moved
    up.
    """
    traits: dict[str, list[str]] = {}
    others = []
    for key, *fields in preamble:
        name = key.removeprefix("!Sample_")
        fields = (fields + [""] * n)[:n]
        if not name.startswith("characteristics") or not any(":" in field for field in fields):
            others.append((name, infer_column(fields)))
            continue
        for i, (trait, colon, value) in enumerate(field.partition(":") for field in fields):
            if trait:
                column = traits.setdefault(trait.strip() + "_ch2" * name.endswith("ch2") if colon else name, [""] * n)
                column[i] = "; ".join(filter(None, [column[i], value.strip() if colon else trait]))
    return [(name, infer_column(fields)) for name, fields in traits.items()] + others


def _geo(lines: NumberedLines, sep: str | None, options: ReadOptions) -> Table:
    """Read a GEO series matrix."""
    preamble = []
    while (item := next(lines, None)) is not None:
        line = item[1]
        if line.lstrip('" ').startswith(_GEO_BEGIN):
            break
        if line.lstrip('" ').startswith("!Sample_"):
            sep = sep or next((mark for mark in "\t;," if mark in line), None)
            while line.count('"') % 2 and (more := next(lines, None)):  # a field holds a line feed
                if more[1].startswith("!"):
                    lines = chain([more], lines)
                    break
                line += "\n" + more[1]
            preamble.append(split(line, sep or "\t"))
    else:
        raise FileContentError(f"It starts as a GEO series matrix, but has no line {_GEO_BEGIN}. Is it cut short?")
    grid = Grid.of(_between(lines, _GEO_END), sep)
    if len(grid.head) < 2:
        raise FileContentError(
            "Its table is empty. For sequencing studies, GEO keeps the values in a supplementary file."
        )
    names = trimmed(grid.head[0].fields)
    table = _read_columns("GEO series matrix", grid, _layout_around(names, 0, list(range(1, len(names))), 1), options)
    table.column_annotation = _geo_annotation(preamble, len(table.columns))
    return table


def read_marked_text(lines: Callable[..., NumberedLines], sep: str | None, options: ReadOptions) -> Table | None:
    """Read a file whose first lines name its format, and whose table starts at a marker further down."""
    start = [line.lstrip('" ') for _, line in islice(lines(), _HEADER_SEARCH_ROWS)]
    if any(line.startswith(("!Series_", "!Sample_", _GEO_BEGIN)) for line in start):
        return _geo(lines(stray_returns=len(list(islice(lines(stray_returns=True), 3))) > 2), sep, options)
    if any(line.startswith("#METABOLOMICS WORKBENCH") or _MWTAB_BEGIN.match(line) for line in start):
        return _mwtab(lines(), options)
    if start and start[0].lstrip("\ufeff").startswith(("^HEADER", "!Checksum")):
        declared = next((line for line in start if line.startswith("!")), "\t")
        return _read_adat(lines(), sep or next((mark for mark in "\t;," if mark in declared), "\t"), options)
    return None


def read_known_table(grid: Grid, options: ReadOptions) -> Table | None:
    """Read a table whose header shows its format, unless the user has said how to read it."""
    if options.pivot is not None or options.header_line == 0:
        return None
    of_text = (_olink,) if grid.frame is None else ()
    vendors = (_read_biocrates, _read_progenesis, _read_stairs) if options.header_line is None else ()
    readers = (_gct, _feature_counts, _perseus, _prefixed_perseus, *of_text, read_export, *vendors)
    return next((table for reader in readers if (table := reader(grid, options)) is not None), None)
