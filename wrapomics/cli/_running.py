"""What every command does around its work: reading, messages, and errors without a traceback."""

from __future__ import annotations

import dataclasses
import inspect
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer
from anndata import AnnData

from .._runtime.messages import WrapomicsWarning, command_line_wording, warn
from .._runtime.parallel import running
from ..core._cells.options import DDCOptions
from ..core._scaling.options import StandardizeOptions
from ..io._grid import ReadOptions
from ..io._read import checked_options, read_with
from . import _options as o

_READ_OPTIONS = [field.name for field in dataclasses.fields(ReadOptions)]


def reads_tables(function: Callable[..., None]) -> Callable[..., None]:
    """Show typer the options that such commands share, which arrive in ``**shared``."""
    reading = (o.SamplesIn, o.Sep, o.Decimal, o.Encoding, o.Sheet, o.HeaderLine, o.IdColumn, o.Annotation, o.Missing)
    switches = {"force": o.Force, "json": o.Json, "quiet": o.Quiet}
    shared = {**switches, "jobs": o.Jobs, "layer": o.Layer, **dict(zip(_READ_OPTIONS, reading, strict=True))}
    *own, _ = inspect.signature(function).parameters.values()
    more = [
        inspect.Parameter(name, own[0].kind, default=False if name in switches else None, annotation=kind)
        for name, kind in shared.items()
    ]
    function.__signature__ = inspect.Signature(own + more)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in own + more}
    return function


def printable(text: str) -> str:
    """Without the control characters that could drive a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


@dataclasses.dataclass
class Run:
    """``given`` holds the command's arguments by name."""

    given: dict[str, Any]
    warnings: list[str] = dataclasses.field(default_factory=list)

    def say(self, message: str) -> None:
        """On standard error."""
        if not self.given["quiet"]:
            print(printable(message), file=sys.stderr)

    def _show_warning(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, WrapomicsWarning) and (text := str(message)) not in self.warnings:
            self.warnings.append(text)
            print(f"Warning: {printable(text)}", file=sys.stderr)

    def read(self, lazy: bool | int = False) -> AnnData:
        """The table, with its sample sheet."""
        options = checked_options(**{name: self.given.get(name) for name in _READ_OPTIONS})
        adata, notes = read_with(self.given["table"], self.given.get("samples"), options, lazy)
        self.say(adata.uns["read"]["summary"])
        for note in notes:
            warn(note)
        return adata

    def ddc_options(self) -> DDCOptions:
        """The options of FastDDC."""
        scaling = StandardizeOptions.checked(rng=self.given["seed"])
        return DDCOptions(
            scaling=scaling,
            quantile=self.given["quantile"],
            calibrated=not self.given["published"],
            fdr=self.given["fdr"],
        )

    def print_json(self, summary: dict[str, Any]) -> None:
        """On standard output, with the warnings."""
        print(json.dumps(summary | {"warnings": self.warnings}, indent=2, allow_nan=False))


@contextmanager
def command(given: dict[str, Any]) -> Iterator[Run]:
    """Other libraries' warnings are not shown, as the user can do nothing about them."""
    run = Run(dict(given))
    try:
        with (
            command_line_wording(),
            warnings.catch_warnings(),
            running(given.get("jobs"), False if given["quiet"] else None),
        ):
            warnings.simplefilter("always", WrapomicsWarning)
            warnings.showwarning = run._show_warning
            yield run
    except BrokenPipeError:  # such as from `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(141) from None
    except Exception as error:
        if os.environ.get("WRAPOMICS_TRACEBACK"):
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError)
        cause = str(error) if expected else f"{type(error).__name__}: {error}. Set WRAPOMICS_TRACEBACK=1 to see where."
        print(f"Error: {printable(cause or 'Out of memory.')}", file=sys.stderr)
        raise typer.Exit(1) from None
