"""Find the table among what lies around it: its header, the rows that describe its columns, and its body."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

from ..._runtime.messages import option_text
from .._common.errors import FileContentError
from .._common.frames import is_code, normal_name
from .._common.numbers import MISSING, is_text, looks_numeric, numbers_and_words
from .._common.options import ReadOptions
from .._grid import Grid, Row, column_of, common_width, trimmed
from .._sheet import SampleSheet
from .columns import Layout, question
from .words import DESIGN_HEADER, IDENTIFIER_HEADER, PLACE_HEADER

_SAMPLED_ROWS = 20  # that show which columns hold numbers; not tuned
_SAMPLED_COLUMNS = 100  # that show what a row is; not tuned
_MAX_HEADER_ROWS = 60  # of a table, above its values; not tuned
_MAX_DESCRIBING_ROWS = 30  # not tuned
_NAMES_HEADER = re.compile(r"((gene|protein|compound|metabolite|feature) )?(id|name|symbol)|description|m ?z|mass")


class NoHeaderError(FileContentError):
    """The first line of a table looks like values."""


def _count_filled(fields: Sequence[str]) -> int:
    return len(fields) - fields.count("")


def _label(row: Row) -> str:
    return normal_name(next(filter(None, row.fields), ""))


def _describes_samples(row: Row) -> bool:
    """Whether a row starts with a label such as "Group" or "Run order"."""
    label = _label(row)
    return bool(DESIGN_HEADER.fullmatch(label) or PLACE_HEADER.fullmatch(label) or label == "label")


def _main_table(head: list[Row]) -> tuple[int, int]:
    """Return the span of the first table in the head that has at least half as many numbers as the largest.

    A table starts with a row of words after a blank line or a title.
    """
    spacing = min((below.line - above.line for above, below in pairwise(head)), default=1)
    starts = [
        at
        for at, (above, row) in enumerate(pairwise(head), 1)
        if (row.line - above.line > spacing or _count_filled(above.fields) == 1)
        and len(set(row.fields) - MISSING) > 1
        and not any(map(looks_numeric, row.fields))
    ]
    spans: list[tuple[int, int, float]] = []
    start = 0
    for stop in [*starts, len(head)] if starts else []:
        rows = [row for row in head[start:stop] if not row.is_comment]
        sampled = rows[:: max(len(rows) // _SAMPLED_ROWS, 1)]
        if count := sum(sum(map(looks_numeric, row.fields)) for row in sampled):
            spans.append((start, stop, count * len(rows) / len(sampled)))
            start = stop
    most = max((size for *_, size in spans), default=0)
    return next(((start, stop) for start, stop, size in spans if 2 * size >= most), (0, len(head)))


def _later_rows(rows: list[Row]) -> tuple[list[Row], int]:
    """Return rows from the middle of a table, which are neither its header nor its footer, and their width."""
    plain = [row for row in rows if not row.is_comment and _count_filled(row.fields) > 1] or rows
    fullest = sorted(_count_filled(row.fields) for row in plain)[-2:][0]  # notes around a table are narrower
    plain = [row for row in plain if 4 * _count_filled(row.fields) > fullest]
    width = common_width(plain)
    plain = [row for row in plain if len(row.fields) == width]
    return plain[len(plain) // 2 :][:_SAMPLED_ROWS], width


def _columns_of_numbers(later: list[Row], width: int, missing: Collection[str]) -> list[int]:
    """Return a sample of the columns that are mostly numbers, without a first one, which may hold identifiers."""
    sampled = sorted({*range(min(width, _SAMPLED_COLUMNS)), *range(width - 1, 0, -width // _SAMPLED_COLUMNS)})
    kinds = (numbers_and_words(column_of(later, at), missing) for at in sampled)
    numeric = [at for at, (numbers, words) in zip(sampled, kinds, strict=True) if numbers > len(words)]
    first = next(at for at in range(width) if any(column_of(later, at)))
    return [at for at in numeric if at != first] or numeric


def _find_header(rows: list[Row], later: list[Row], numeric: list[int], sheet: SampleSheet | None) -> Row:
    """Return the row that best names the columns: with words, different ones, and one for each column."""
    width = len(later[0].fields)
    used = [at for at in range(min(width, _SAMPLED_COLUMNS)) if any(column_of(later, at))]
    candidates: list[tuple[tuple[bool, ...], Row]] = []
    has_data = False
    stop = min(rows.index(later[-1]), _MAX_HEADER_ROWS + sum(row.is_comment for row in rows)) + 1
    for row, then in zip(rows[:stop], [*rows[1:], rows[-1]], strict=False):
        is_short = len(row.fields) == width - 1  # R gives the rows' names no header
        shifted = Row(row.line, [""] * is_short + row.fields)
        names = shifted.entries(numeric)
        numbers, words = numbers_and_words(names, {""})
        if len(names) < len(numeric) or 2 * _count_filled(names) <= len(numeric):
            continue
        is_header = len(words) > numbers and not (has_data and _is_among_rows(shifted, numeric, later, rows))
        if numbers >= len(set(words) - MISSING) and not (row.is_comment or _describes_samples(row)):
            if any(all(merits[:3]) for merits, _ in candidates):
                break
            # Samples may be numbered, above their groups.
            is_above_groups = _describes_samples(then) and is_text(then.entries(numeric), MISSING)
            is_header = not has_data and is_above_groups and len(set(then.entries(numeric))) < len(numeric)
            has_data = not is_header
        if is_header:
            is_distinct = len(set(names)) == len(names)
            is_listed = sheet is not None and is_distinct and 2 * sheet.matches(names) > len(names)
            is_full = all(shifted.entries(used[1:]))
            merits = (not row.is_comment, is_full, 2 * len(set(names)) > len(names), is_listed, is_distinct)
            is_label = _describes_samples(row) and len(used) == len(numeric) + 1
            candidates.append(((*merits, not is_label, not is_short, _names_a_column(row)), row))
    if candidates:
        best = max(merits for merits, _ in candidates)
        return [row for merits, row in candidates if merits == best][0 if best[0] else -1]
    return _numbered_header(rows, numeric)


def _is_among_rows(row: Row, numeric: list[int], later: list[Row], rows: list[Row]) -> bool:
    """Whether a row of words below numbers is a row of the table that lacks values, and no header below scratch."""
    names = row.entries(numeric)
    shares_an_entry = any(field and field in column_of(later, at) for at, field in enumerate(row.fields))
    return shares_an_entry or len(set(names)) < 2 or not any(other.line > row.line for other in rows)


def _names_a_column(row: Row) -> bool:
    return bool(row.fields[0] and IDENTIFIER_HEADER.fullmatch(normal_name(row.fields[0])))


def readings_without_header(*, is_named: bool) -> dict[str, dict[str, Any]]:
    """Return the options for each side of the samples. ``is_named`` says that the first column may name the rows."""
    options = {"header_line": 0} | ({} if is_named else {"id_column": ""})
    return {
        f"it has no header, and each {side} is a sample": options | {"samples_in": f"{side}s"}
        for side in ("column", "row")
    }


def _numbered_header(rows: list[Row], numeric: list[int]) -> Row:
    """Return the first full row if its numbers are evidently names, and else raise."""
    full = [row for row in rows if not row.is_comment and len(row.fields) >= numeric[-1]] or rows
    row = next((row for row in full if 2 * _count_filled(row.entries(numeric)) > len(numeric)), full[0])
    below = rows[rows.index(row) + 1 :] or [row]
    corner = row.fields[next(at for at, field in enumerate(below[0].fields) if field) :][:1] or [""]
    labels = row.entries(numeric[:_SAMPLED_ROWS])
    counts_up = len(labels) > 2 and labels in ([str(i + start) for i in range(len(labels))] for start in (0, 1))
    is_named = IDENTIFIER_HEADER.fullmatch(normal_name(corner[0])) and not looks_numeric(corner[0])
    has_text_header = any(_NAMES_HEADER.fullmatch(normal_name(field)) for field in row.fields[:_SAMPLED_COLUMNS])
    if is_named or has_text_header or counts_up or len(row.fields) == len(below[0].fields) - 1:
        return row
    readings = readings_without_header(is_named=not looks_numeric(corner[0]) or corner[0].isdecimal())
    readings[f"line {row.line} is its header"] = {"header_line": row.line}
    raise NoHeaderError(*question("It seems to have no header. It starts:", [row, *below], readings).args)


def _describing_rows(rows: list[Row], numeric: list[int], missing: Collection[str]) -> list[Row]:
    """Return the first of the rows below the header, if they give each column a group, a unit or a place in the run."""
    found: list[Row] = []
    for at, row in enumerate(rows[:-1][:_MAX_DESCRIBING_ROWS] if len(numeric) > 1 else []):
        numbers, words = numbers_and_words(row.entries(numeric), missing)
        is_labelled = _describes_samples(row) and _label(row) not in map(_label, rows[at + 1 :][:200])
        is_filled = not row.is_comment and 2 * _count_filled(row.entries(numeric)) >= len(numeric)
        if not is_filled or not (is_labelled or (words and numbers <= len(numeric) / 4)):
            break
        if len(set(words)) == 1 and row.fields[0] and not (is_labelled or re.search("unit|type", _label(row))):
            break  # a variable that no sample has
        # A word that also stands among the numbers further down, such as "n.d.", is a gap and not a group.
        later = (other.entries(numeric) for other in rows[at + 1 :][:200] if words)
        if any(not set(words).isdisjoint(entries) and numbers_and_words(entries, missing)[0] for entries in later):
            break
        found.append(row)
    return found


def _padded_names(header: Row, body: list[Row], width: int) -> list[str]:
    """Return a name for each column, and an empty one before a header that is one short, as R writes it."""
    names = list(header.fields)
    ends_early = not any(any(row.fields[width - 1 :]) for row in body[:_SAMPLED_ROWS])
    runs_over = any(any(row.fields[width:]) for row in body[:_SAMPLED_ROWS])
    if len(names) == width - 1 and not (
        (ends_early or runs_over) and (IDENTIFIER_HEADER.fullmatch(normal_name(names[0])) or not all(names))
    ):
        names.insert(0, "")
    return (names + [""] * width)[: max(width, len(trimmed(names)))]


def _with_titles(names: list[str], titles: Row) -> list[str]:
    """If a title spans each group of repeated headers, as an analyte does its area and time, put it before them."""
    counts = Counter(filter(None, names))
    repeated = [at for at, name in enumerate(names) if counts[name] > 1]
    spanning = titles.fields + [""] * len(names)
    for at in range(1, len(names)):
        spanning[at] = spanning[at] or spanning[at - 1]
    joined = [f"{spanning[at]} {name}" if counts[name] > 1 else name for at, name in enumerate(names)]
    are_spans = 0 < _count_filled(titles.entries(repeated)) < len(repeated) and all(spanning[at] for at in repeated)
    return joined if are_spans and len({joined[at] for at in repeated}) == len(repeated) else names


def find_table(grid: Grid, options: ReadOptions, sheet: SampleSheet | None) -> Layout:
    """Return a layout by which the table can be parsed, with its columns of numbers as values and no other roles."""
    head, missing = grid.head, MISSING | set(options.missing)
    if grid.frame is not None:
        is_number = [dtype.kind in "iuf" for dtype in grid.frame.dtypes]
        texts = [at for at, each in enumerate(is_number) if not each and is_text(column_of(head[1:], at), missing)]
        return Layout(head[0].fields, None, sorted(set(range(len(is_number))) - set(texts)), texts, 1)
    header = next((row for row in head if row.line == options.header_line), None)
    if options.header_line and header is None:
        raise FileContentError(f"{option_text('header_line', options.header_line)} names an empty or distant line.")
    top = 0 if header is None else head.index(header)
    start, stop = (top + end for end in _main_table(head[top:]))
    rows = head[start:stop]
    later, width = _later_rows(rows)
    numeric = _columns_of_numbers(later, width, missing)
    if header is None and options.header_line != 0:
        header = _find_header(rows, later, numeric, sheet) if numeric else rows[0]
    first = start if header is None else head.index(header) + 1
    below = [] if header is None else _describing_rows(head[first:stop], numeric, missing)
    body = [row for row in head[first + len(below) : stop] if not row.is_comment and len(row.fields) > 1]
    if not body:
        raise FileContentError(
            f"It has no rows of values. If the separator was mistaken, name it with {option_text('sep')}."
        )
    if start and not options.header_line:
        grid.warnings.append(f"Skipped what stands above the table, up to line {head[start - 1].line}.")
    names = ["id", *map(str, range(1, width))] if header is None else _padded_names(header, body, width)
    has_row_above = header is not None and first > 1 and len(names) == len(header.fields)
    titled = _with_titles(names, head[first - 2]) if has_row_above else names
    has_titles, names = titled != names, titled
    above = [
        row
        for row in head[start : max(first - 1, 0)]
        if len(row.fields) == len(names) and grid.sep != " " and not row.is_comment
        if not has_titles and len(numeric) > 1 and 2 * _count_filled(row.entries(numeric)) > len(numeric)
    ]
    sampled = body[:: max(len(body) // _SAMPLED_ROWS, 1)]
    columns = [column_of(sampled, at) for at in range(len(names))]
    as_text = {at for at, column in enumerate(columns) if is_text(column, missing)}
    # Identifiers keep their spelling, as 007 must.
    leading = next((at for at, column in enumerate(columns) if any(column)), 0)
    as_text |= {at for at, column in enumerate(columns[:_SAMPLED_COLUMNS]) if _are_codes(column)}
    as_text |= {leading} if any(at > leading and at not in as_text for at in numeric) else set()
    values = [at for at, name in enumerate(names) if at not in as_text and (name or any(columns[at]))]
    others = sorted(set(range(len(names))) - set(values))
    return Layout(names, None, values, others, first + len(below), [*above, *below], has_titles=has_titles)


def _are_codes(column: list[str]) -> bool:
    return all(entry.isdigit() for entry in column if entry) and any(map(is_code, column))
