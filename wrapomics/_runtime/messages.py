"""The package's warning class, and the wording of counts, names and options in messages."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from types import FrameType, MappingProxyType

_OWN_FILES = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)


_on_command_line: ContextVar[bool] = ContextVar("wrapomics command line", default=False)
_held: ContextVar[list[str] | None] = ContextVar("wrapomics held warnings", default=None)
_renamed: ContextVar[Mapping[str, str]] = ContextVar("wrapomics parameter names", default=MappingProxyType({}))


class WrapomicsWarning(UserWarning):
    """The result is valid, but something about the data or the run deserves a look."""

    __module__ = "wrapomics"


def warn(message: str) -> None:
    """Issue a `WrapomicsWarning` that points at the user's own line, however deep in the package it arises."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, WrapomicsWarning, stacklevel=level)


def warn_once(notes: list[str]) -> None:
    """Join all the notes of one call into a single warning, or do nothing if there are none."""
    if notes:
        warn(" ".join(notes))


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Within this block, our warnings are added to the yielded list instead of being issued."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


@contextlib.contextmanager
def command_line_wording() -> Iterator[None]:
    """Within this block, messages name the command's flags instead of Python's keywords."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


@contextlib.contextmanager
def renamed_parameters(**names: str) -> Iterator[None]:
    """Within this block, messages call these options by other names, as an estimator does."""
    token = _renamed.set(names)
    try:
        yield
    finally:
        _renamed.reset(token)


def parameter_name(name: str) -> str:
    """Return the name that an option has in the interface in use."""
    return _renamed.get().get(name, name)


def worded(*, python: str, command_line: str) -> str:
    """Return the text that suits the interface in use."""
    return command_line if _on_command_line.get() else python


def option_text(name: str, value: object = None) -> str:
    """Spell an option as the user would: ``header_line=3`` in Python, and ``--header-line 3`` in a command."""
    flag = "--" + name.replace("_", "-")
    name = parameter_name(name)
    if value is None:
        return worded(python=f"{name}=", command_line=flag)
    return worded(python=f"{name}={value!r}", command_line=f"{flag} {value!r}")


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listed(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names, and count the rest."""
    texts = [str(name) for name in names]
    shown = ", ".join(repr(text if len(text) <= 60 else text[:57] + "...") for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"
