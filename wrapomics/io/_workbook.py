"""A sheet of an Excel workbook, as lines of tab-separated text."""

from __future__ import annotations

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

from .._runtime.messages import listed, option_text
from . import _limits as limits
from ._errors import FileContentError
from ._records import join

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_REFERENCE = re.compile(rb"""\br=["']([A-Za-z]+)([0-9]+)["']""")
# A sheet that spans more cells than the first number may span the second number for each cell that is in use.
_ANY_SPAN_BELOW = 10**7
_MAX_SPAN_PER_CELL = 100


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
                    tail = block[-32:]
                    for letters in {letters.upper() for letters, _ in references}:
                        columns = max(columns, sum((code - 64) * 26**at for at, code in enumerate(letters[::-1])))
                    rows = max([rows, *(int(row) for row in {row for _, row in references})])
                    stored = stored + len(references)
            if rows * columns > min(limits.MAX_WORKBOOK_CELLS, max(_MAX_SPAN_PER_CELL * stored, _ANY_SPAN_BELOW)):
                raise FileContentError(
                    f"A sheet spans {rows:,} x {columns:,} cells, of which {stored:,} are in use, and that is past "
                    "the limit. Delete stray cells far from the table, or save it as text."
                )


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return str(cell)


def sheet_lines(path: Path, sheet: str | None) -> tuple[list[tuple[int, str]], list[str]]:
    """Return the rows of the named sheet, or of the one with the most cells, and a note if there was a choice."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        _check_size(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if sheet is not None and sheet not in book.sheet_names:
        raise FileContentError(f"It has no sheet {sheet!r}. It has: {listed(book.sheet_names, 20)}.")
    sheets = [book.get_sheet_by_name(name) for name in (book.sheet_names if sheet is None else [sheet])]
    sheets = [each for each in sheets if each.height * each.width]
    if not sheets:
        raise FileContentError("It is empty.")
    chosen = max(sheets, key=lambda each: each.height * each.width)
    others = [each.name for each in sheets if each is not chosen]
    notes = (
        [f"Read the largest sheet, {chosen.name!r}, and not {listed(others)}. Choose with {option_text('sheet')}."]
        if others
        else []
    )
    rows = chosen.to_python(skip_empty_area=False)
    return [(number, join(map(_text, row), "\t")) for number, row in enumerate(rows, 1)], notes
