"""The package's warning class, and the wording of counts in messages."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

_OWN_FILES = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)


class WrapomicsWarning(UserWarning):
    """The result is valid, but something about the data or the run deserves a look."""

    __module__ = "wrapomics"


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package we are."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, WrapomicsWarning, stacklevel=level)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Give ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listed(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names, and count the rest."""
    texts = [str(name) for name in names]
    shown = ", ".join(repr(text if len(text) <= 60 else text[:57] + "...") for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"
