"""A sheet of an Excel workbook as rows of text, and a data frame's entries as text."""

from __future__ import annotations

import datetime
import re
import zipfile
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from .._runtime.messages import counted, listed, option_text
from ._common import limits
from ._common.errors import FileContentError
from ._common.numbers import MISSING, find_decimal, looks_numeric, parse_number

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_REFERENCE = re.compile(rb"""\br=["']([A-Za-z]+)([0-9]+)["'][^<>/]*>(?!\s*</)""")  # of a cell that is not empty
# A cell that holds an error, or a formula whose result was not saved.
_NO_VALUE = re.compile(
    rb"""<c r="([A-Z]+[0-9]+)"(?:[^<>]*t="e"[^<>]*>|[^<>]*><f\b(?:[^<>]*/>|[^<>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>)"""
)
# A sheet that spans more cells than the first number may span the second number for each cell that is in use.
_ANY_SPAN_BELOW = 10**7
_MAX_SPAN_PER_CELL = 100


def with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with any names of its rows as a first column without a header, as R and pandas write them."""
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return pd.concat([pd.DataFrame({"": frame.index}), frame.reset_index(drop=True)], axis=1)


def entry_text(entry: object) -> str:
    """Return an entry as a text file would have it: a whole number without a point, and a gap empty."""
    if isinstance(entry, float):
        return "" if entry != entry else str(int(entry)) if entry.is_integer() and abs(entry) < 1e16 else repr(entry)
    if isinstance(entry, datetime.datetime) and entry is not pd.NaT and entry.time() == datetime.time():
        return str(entry.date())
    return "" if entry is None or entry is pd.NA or entry is pd.NaT else str(entry).strip()


def texts_of(entries: pd.Series | np.ndarray) -> list[str]:
    """Return the `entry_text` of each entry."""
    return list(map(entry_text, entries.tolist()))


def is_workbook(path: Path, start: bytes) -> bool:
    """Return whether the file is an Excel workbook, given its first bytes."""
    if not start.startswith(b"PK\x03\x04"):
        return start.startswith(_OLD_EXCEL)
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _check_size(path: Path) -> None:
    """Raise if a sheet's cells span too large a rectangle. calamine allocates all of it, and aborts if it cannot."""
    with zipfile.ZipFile(path) as archive:
        limits.check_expansion(sum(member.file_size for member in archive.infolist()), path.stat().st_size)
        for name in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
            rows = columns = stored = 0
            with archive.open(name) as sheet:
                tail = b""
                while block := sheet.read(2**20):
                    references = _REFERENCE.findall(tail + block)
                    tail = block[-128:]
                    for letters in {letters.upper() for letters, _ in references}:
                        columns = max(columns, sum((code - 64) * 26**at for at, code in enumerate(letters[::-1])))
                    rows = max([rows, *(int(row) for row in {row for _, row in references})])
                    stored = stored + len(references)
            if rows * columns > min(limits.MAX_WORKBOOK_CELLS, max(_MAX_SPAN_PER_CELL * stored, _ANY_SPAN_BELOW)):
                raise FileContentError(
                    f"A sheet spans {rows:,} x {columns:,} cells, of which {stored:,} are in use, and that is past "
                    "the limit. Delete stray cells far from the table, or save it as text."
                )


_SAMPLED_ROWS = 100  # a sample, for speed
_CURVES_SHEET = re.compile("Amplification Data|Multicomponent|Melt Curve")  # of Applied Biosystems' qPCR
_DERIVED_SHEET = re.compile(r"[Ii]mput|ScaledImp|Log Transformed")


def _cells_without_value(path: Path, position: int) -> list[str]:
    """Return the references of the cells with errors or unsaved results, in the sheet at this position."""
    with zipfile.ZipFile(path) as archive:
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        sheet = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")[position]
        link = next(value for name, value in sheet.attrib.items() if name.endswith("}id"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    has_any = b't="e"' in content or b"<f" in content
    return [reference.decode() for reference in _NO_VALUE.findall(content)] if has_any else []


def _with_points(rows: list[list[Any]], decimal: str | None) -> list[list[Any]]:
    """Turn text with a decimal comma into numbers, in the columns that are made of numbers."""
    cells = ((line, cell) for line, row in enumerate(rows[:1000], 1) for cell in row if isinstance(cell, str))
    texts = [(line, cell) for line, cell in cells if looks_numeric(cell)]
    if not any("," in cell for _, cell in texts):
        return rows
    columns = []
    for at in range(len(rows[0])):
        filled = [row[at] for row in rows[:1000] if str(row[at]) not in MISSING]
        if sum(looks_numeric(str(cell)) for cell in filled) > len(filled) / 2:
            columns.append(at)
    texts = [(line, row[at]) for line, row in enumerate(rows[:1000], 1) for at in columns if isinstance(row[at], str)]
    if (decimal or find_decimal(texts, "\t")) == ",":
        for row, at in product(rows, columns):
            if (
                isinstance(row[at], str)
                and re.search("[.,]", row[at])
                and (number := parse_number(row[at], ",")) is not None
            ):
                row[at] = number
    return rows


def sheet_names(path: Path) -> list[str]:
    """Return the names of a workbook's sheets."""
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        return list(CalamineWorkbook.from_filelike(file).sheet_names)


def _count_of_values(sheet: Any) -> float:
    """Estimate how many numbers a sheet has, by the last of its first rows. Derived values count for less."""
    rows = sheet.to_python(nrows=_SAMPLED_ROWS)
    cells = [str(cell) for row in rows[len(rows) // 2 :] for cell in row[:_SAMPLED_ROWS] if cell != ""]
    share = (sum(cell in MISSING or looks_numeric(cell) for cell in cells) + 0.01) / (len(cells) + 1)
    return float(sheet.height * sheet.width * share * (0.8 if _DERIVED_SHEET.search(sheet.name) else 1))


def sheet_rows(
    path: Path, sheet: str | None, decimal: str | None, *, of_values: bool
) -> tuple[list[list[str]], list[str]]:
    """Return the rows of the named sheet, or of the visible one with the most cells, and warnings.

    With ``of_values``, only its numbers count. Numbers are written with a point.
    ``decimal`` is the mark in those that the workbook stores as text.
    """
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if zipfile.is_zipfile(path):
        _check_size(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if sheet is not None and sheet not in book.sheet_names:
        raise FileContentError(f"It has no sheet {sheet!r}. It has: {listed(book.sheet_names, 20)}.")
    visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    wanted = (visible or book.sheet_names) if sheet is None else [sheet]
    sheets = [book.get_sheet_by_name(name, load_merged_cells=False) for name in wanted]
    sheets = [each for each in sheets if each.height * each.width]
    if not sheets:
        raise FileContentError("It is empty.")
    by_values = _count_of_values if of_values and len(sheets) > 1 else lambda each: each.height * each.width
    has_curves = of_values and any(_CURVES_SHEET.match(each.name) for each in sheets)
    chosen = max(sheets, key=lambda each: (has_curves and each.name == "Results", by_values(each)))
    others = [each.name for each in sheets if each is not chosen]
    notes = (
        [f"Read the sheet {chosen.name!r}, and not {listed(others)}. Choose with {option_text('sheet')}."]
        if others
        else []
    )
    if zipfile.is_zipfile(path) and (cells := _cells_without_value(path, book.sheet_names.index(chosen.name))):
        notes.append(
            f"{counted(len(cells), 'cell')} with an error such as #REF!, or a formula whose result was not saved, "
            f"read as missing: {listed(cells)}. Excel saves the results of formulas when it saves the file."
        )
    rows = _with_points(chosen.to_python(skip_empty_area=False), decimal)
    return [list(map(entry_text, row)) for row in rows], notes
