"""The options that settle how a table is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

from ..._runtime.checks import one_of, whole_number
from ..._types import DecimalMark, SampleAxis

_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "space": " "}


def _as_list(texts: Sequence[str] | None) -> list[str]:
    return [texts] if isinstance(texts, str) else [str(text) for text in texts or ()]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user has said about a file. None leaves the choice to the reader. `read` describes each option."""

    sample_column: str | None = None
    samples_in: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    id_column: str | None = None
    annotation: Sequence[str] = ()
    missing: Sequence[str] = ()
    quantity: str | None = None
    pivot: Sequence[Any] | None = None  # each of the three is a name or, until checked, a list of names
    keep_unlisted: bool = False  # samples that the sheet lacks; only a scan does, which reports them

    def checked(self) -> ReadOptions:
        """Raise if an option is invalid. Returns the options with ``sep`` as a character, and the names as lists."""
        if self.samples_in is not None:
            one_of("samples_in", self.samples_in, get_args(SampleAxis))
        if self.decimal is not None:
            one_of("decimal", self.decimal, get_args(DecimalMark))
        if self.header_line is not None:
            whole_number("header_line", self.header_line, 0)
        parts = [self.pivot] if isinstance(self.pivot, str) else self.pivot or ()
        pivot = ["+".join(_as_list(part)) for part in parts] or None
        if pivot is not None and len(set(pivot)) != 3:
            raise ValueError(f"pivot must name three columns: of samples, variables and values; got {self.pivot!r}.")
        sep = None if self.sep is None else _SEPARATOR_NAMES.get(self.sep, self.sep)
        if sep is not None and (len(sep) != 1 or sep in '"\r\n' or not sep.isascii()):
            raise ValueError(f"sep must be one character, 'tab' or 'space'; got {sep!r}.")
        annotation, missing = _as_list(self.annotation), _as_list(self.missing)
        return replace(self, sep=sep, pivot=pivot, annotation=annotation, missing=missing)
