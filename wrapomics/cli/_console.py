"""What a command prints: messages and warnings on standard error, and errors without a traceback."""

from __future__ import annotations

import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import typer

from .._runtime.messages import WrapomicsWarning, command_line_wording

_EXIT_BROKEN_PIPE = 141  # what a shell reports for a process that SIGPIPE ended
_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)


def printable(text: str) -> str:
    """Replace control characters, which could drive a terminal, by spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


@dataclass
class Console:
    """Prints for one command, and remembers its warnings for the report and for ``--json``."""

    quiet: bool
    warnings: list[str] = field(default_factory=list)

    def say(self, message: str) -> None:
        """Print a message on standard error, unless the user asked for quiet."""
        if not self.quiet:
            print(printable(message), file=sys.stderr)

    def show_warning(self, message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        """Print each of our warnings once. Those of other libraries are dropped, as users cannot act on them."""
        text = str(message)
        if issubclass(category, WrapomicsWarning) and text not in self.warnings:
            self.warnings.append(text)
            print(f"Warning: {printable(text)}", file=sys.stderr)

    def print_json(self, summary: dict[str, Any]) -> None:
        """Print the summary and the warnings as JSON, on standard output."""
        print(json.dumps(summary | {"warnings": self.warnings}, indent=2, allow_nan=False))


@contextmanager
def open_console(quiet: bool) -> Iterator[Console]:
    """Send warnings to a new console, and turn any error into its message and exit status 1."""
    console = Console(quiet)
    try:
        with command_line_wording(), warnings.catch_warnings():
            warnings.simplefilter("always", WrapomicsWarning)
            warnings.showwarning = console.show_warning
            yield console
    except BrokenPipeError:  # such as from `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(_EXIT_BROKEN_PIPE) from None
    except Exception as error:
        if os.environ.get("WRAPOMICS_TRACEBACK"):
            raise
        if isinstance(error, _USER_ERRORS):
            cause = str(error) or "Out of memory."
        else:
            cause = f"{type(error).__name__}: {error}. Set WRAPOMICS_TRACEBACK=1 to see where."
        print("Error:", "\n".join(map(printable, cause.split("\n"))), file=sys.stderr)
        raise typer.Exit(1) from None
