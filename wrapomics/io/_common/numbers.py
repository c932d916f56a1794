"""Numbers as people write them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from functools import cache

from ..._runtime.messages import option_text
from .errors import FileContentError

_SPELLINGS = ("NA", "N/A", "NaN", "#N/A", "#NA", "null", "<NA>")
MISSING_LABELS = frozenset(["", *_SPELLINGS, *map(str.lower, _SPELLINGS), *map(str.upper, _SPELLINGS)])
SPREADSHEET_ERRORS = frozenset(["#NUM!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NULL!", "#NV"])  # #NV is German
# The others could be a label's value, such as no dose, but in place of a measurement they are a gap.
MISSING = MISSING_LABELS | SPREADSHEET_ERRORS | {"None", "Null", "Na", "-nan", ".", "-", "–", "?", "Filtered"}
# What instruments and laboratories write for a value beyond the range that they can measure.
OUT_OF_RANGE = re.compile(
    r"(?i)undet(ermined|\.)?|no ?c[tq]|oor ?[<>]?|[<>≤≥]=? ?([\d.,]+ ?[↓↑]?|[lu]?lo[dq]|oor|min|max)|b[dl][lq]|[lu]loq|"
    r"(below|above) (lo[dq]|(fit )?curve( range)?|detection( limit| range)?)|\*{3}|-{2,}"
)

_SPACES = " \xa0\u202f\u2009'’"
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_ENOUGH_NUMBERS = 30  # so many numbers, all with three digits after the mark, are no accident


@cache
def _pattern(decimal: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    groups = ("," if decimal == "." else ".") + _SPACES
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+)"
    return re.compile(
        rf"[+\-−]?(?:(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+\-−]?[0-9]+)?|(?i:inf|infinity))"
    )


@cache
def _translation(decimal: str) -> dict[int, str | None]:
    return {ord(mark): None for mark in ".," + _SPACES} | {ord(decimal): ".", ord("−"): "-"}


def parse_number(text: str, decimal: str) -> float | None:
    """Return the number, or None if the text is not one."""
    return float(text.translate(_translation(decimal))) if _pattern(decimal).fullmatch(text) else None


_EITHER_MARK = re.compile(f"{_pattern('.').pattern}|{_pattern(',').pattern}")


def looks_numeric(text: str) -> bool:
    """Whether it is a number with either decimal mark."""
    return _EITHER_MARK.fullmatch(text) is not None


def numbers_and_words(fields: Iterable[str], missing: Collection[str]) -> tuple[int, list[str]]:
    """Count the numbers, and list the fields that are neither numbers nor gaps."""
    present = [field for field in fields if field not in missing]
    others = [field for field in present if not _EITHER_MARK.fullmatch(field.removeprefix("*"))]
    count = len(present) - len(others)
    words = [field for field in others if not OUT_OF_RANGE.fullmatch(field)]
    are_classes = not count and len(set(others)) > 1 and all(field[-1].isdigit() for field in others)  # <50, >50
    return count, others if are_classes else words


def is_text(fields: Iterable[str], missing: Collection[str]) -> bool:
    """Return whether a column is text: only words, or varied words with a few numbers among them."""
    numbers, words = numbers_and_words(fields, missing)
    return bool(words) and (numbers == 0 or (len(set(words)) >= 3 and len(words) >= 3 * numbers))


def find_decimal(fields: Iterable[tuple[int, str]], sep: str) -> str:
    """Infer the decimal mark from (line, text) pairs. Raise if all could be read either way, as ``1,234`` can."""
    votes = {".": 0, ",": 0}
    whole = 0
    ambiguous: list[tuple[int, str]] = []
    for line, text in fields:
        if "." not in text and "," not in text:
            whole += text.isdigit() and len(text) > 1
        elif _AMBIGUOUS_NUMBER.fullmatch(text):
            ambiguous.append((line, text))
        else:
            for mark in votes:
                votes[mark] += bool(_pattern(mark).fullmatch(text))
            if sum(votes.values()) >= _ENOUGH_NUMBERS:
                break
    if any(votes.values()) or not ambiguous:
        return max(votes, key=votes.__getitem__)
    line, text = ambiguous[0]
    if "." in text:
        if sep == "," or not whole or (sep != ";" and len(ambiguous) < 3):
            return "."
    elif sep == ";" and not whole:
        return ","
    elif whole >= 3 and (sep == "," or (sep != ";" and len(ambiguous) >= _ENOUGH_NUMBERS)):
        return "."
    raise FileContentError(
        f"Line {line} has {text!r}, where the mark could be a decimal mark or separate thousands, and no other "
        f"number settles it. Name the decimal mark with {option_text('decimal', '.')} or {option_text('decimal', ',')}."
    )
