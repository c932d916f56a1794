"""Names and annotation as an AnnData can hold and save them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.messages import counted, listed
from .numbers import MISSING_LABELS, SPREADSHEET_ERRORS, parse_number

_FILE_ENDING = re.compile(
    r"([._]?Aligned(\.sortedByCoord)?\.out|[._](sorted|dedup|markdup))*\.(bam|sam|cram|raw|d|dia|mzml|wiff)$",
    re.IGNORECASE,
)
_TOOL_SUFFIX = re.compile(
    r"(_S\d+)?(_L00\d)?(_R?[12])?(_001)?\.f(ast)?q(\.gz)?$|_S\d+(_L00\d)?(_R[12])?(_001)?$|"
    r"\.(CEL|RCC|idat|mzXML|htrms|genes\.results|rna_seq\.augmented_star_gene_counts\.tsv)(\.gz)?$|"
    r"[._](counts?|htseq|quant)(\.txt)?$",
    re.IGNORECASE,
)
_MONTH = "(Jan|Feb|M[aä]r|Mrz|Apr|Ma[iy]|Jun|Jul|Aug|Sept?|O[ck]t|Nov|De[cz])"
_DATE = re.compile(
    rf"\d\d?[-. ]+{_MONTH}([-. ]\d+)?|{_MONTH}-\d\d|\d{{4}}-\d\d-\d\d( .*)?|\d\d?[/.]\d\d?[/.](\d\d|\d{{4}})",
    re.IGNORECASE,
)
_FORMULA = re.compile(r"[' ]*[=+\-@\t\r].")
_PUNCTUATION = re.compile(r"[\W_]+")
_CODE = re.compile(r"0\d|.*\d[eE]\d|\d{16}")


def normal_name(name: str) -> str:
    """Return a name in lower case, with a space for each run of other characters, so that R's dots do not matter."""
    return _PUNCTUATION.sub(" ", name.lower()).strip()


def is_code(text: str) -> bool:
    """Whether a text such as 007 or the well 1E5 would be lost by reading it as a number."""
    return bool(_CODE.match(text))


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text.replace("\n", " ")) and parse_number(text, ".") is None else text


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`, and join accents to their letters, which macOS keeps apart."""
    if text.isascii() and text[:1] != "'":
        return text
    text = unicodedata.normalize("NFC", text)
    return text[1:] if text.startswith("'") and escape_formula(text[1:]) == text else text


def column_name(name: str) -> str:
    """Return a name that h5ad and zarr can store. They take slashes for groups, and reserve some names."""
    name = re.sub(r"[/\\]", "_", name)
    return name if name.strip(".") and name != "_index" else f"column{name}"


def infer_column(texts: Sequence[str], decimal: str | None = ".") -> pd.Categorical | np.ndarray:
    """Convert texts to numbers if all are numbers, and else to categories in the order of first appearance.

    With None for the ``decimal`` mark, they always become categories.
    """
    levels = [text for text in dict.fromkeys(texts) if text not in MISSING_LABELS and text not in SPREADSHEET_ERRORS]
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(texts, dtype=object))
    numbers = []
    for text in levels:
        if decimal is None or (number := parse_number(text, decimal)) is None or is_code(text):
            break
        numbers.append(number)
    if len(set(numbers)) < len(levels):
        return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
    return narrowest(np.append(numbers, np.nan)[codes])


def narrowest(values: np.ndarray) -> np.ndarray:
    """Return a copy of a column of numbers, as integers if all are."""
    return values.astype(np.int64) if ((abs(values) < 2**53) & (values == values.round())).all() else values.copy()


def distinct_names(names: Iterable[str]) -> list[str]:
    """Number the names that repeat, as pandas does: Name, Name.1, Name.2."""
    taken: dict[str, int] = {}
    for given in names:
        name = given
        while name in taken:
            taken[given] += 1
            name = f"{given}.{taken[given]}"
        taken[name] = 0
    return list(taken)


def annotation_frame(index: Sequence[str], columns: Iterable[tuple[str, Any]]) -> pd.DataFrame:
    """Build ``obs`` or ``var`` from named columns. A name that repeats gets a number."""
    named = list(columns)
    names = distinct_names(column_name(name) for name, _ in named)
    table = {name: values for name, (_, values) in zip(names, named, strict=True)}
    return pd.DataFrame(table, index=pd.Index(index, dtype=object))


def is_path(name: str) -> bool:
    """Return whether a sample's name is a file's path.

    A slash alone is not enough: a sample may be called ``WT/KO``.
    """
    return bool(
        _FILE_ENDING.search(name) or re.match(r"[A-Za-z]:\\|\\\\|\.{0,2}/.*/|.*[/\\].*\.[A-Za-z]\w{1,5}$", name)
    )


def short_names(names: Sequence[str]) -> list[str]:
    """Strip folders and endings from the names that are paths, as far as that keeps them distinct."""
    parts = [[part for part in re.split(r"[/\\]", name) if part] if is_path(name) else [name] for name in names]
    stems = [[*each[:-1], _FILE_ENDING.sub("", each[-1])] for each in parts]
    for depth in range(1, max(map(len, stems), default=0) + 1):
        for choice in (slice(-depth, 1 - depth or None), slice(-depth, None)):
            short = ["_".join(filter(None, stem[choice] or stem)) for stem in stems]
            if all(short) and len(set(short)) == len(set(names)):
                return short
    return list(names)


def without_paths(message: str) -> str:
    """Cut each absolute path that a message quotes down to its name, or to nothing if that was cut off."""

    def name(found: re.Match[str]) -> str:
        return "'...'" if found[1].endswith("...") else f"'{found[1]}'"

    return re.sub(r"(?<![\w'])'(?:[A-Za-z]:)?[/\\](?:[^']*[/\\])?([^'/\\]+)'", name, message)


def r_name(name: str) -> str:
    """Return the name that R's ``make.names`` makes of this one."""
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def without_suffix(name: str) -> str:
    """Return a sample's name without what sequencers and counting tools add to it."""
    return _TOOL_SUFFIX.sub("", name)


def _has_date_mark(name: str) -> bool:
    """Rule out most names quickly: a date starts with a digit, or with a month and a dash."""
    return len(name) < 25 and (name[:1].isdigit() or "-" in name)


def name_warnings(samples: Sequence[str], variables: Sequence[str]) -> list[str]:
    """Return warnings on names that a spreadsheet changed, that repeat, or that are empty."""
    notes = []
    if dates := [name for name in variables if _has_date_mark(name) and _DATE.fullmatch(name)]:
        notes.append(
            f"{counted(len(dates), 'identifier')} look like dates, such as {listed(dates, 3)}: a spreadsheet may "
            "have made them of names like MARCH1 or SEPT2. They are kept as they are."
        )
    for noun, names in (("sample", samples), ("variable", variables)):
        if len(set(names)) < len(names):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            notes.append(f"Some {noun} names repeat, and are kept as they are: {listed(repeated, 3)}.")
        if "" in names:
            notes.append(f"{counted(list(names).count(''), noun)} without a name.")
    return notes
