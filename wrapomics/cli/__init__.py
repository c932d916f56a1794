"""The ``wrapomics`` command."""

from __future__ import annotations

import signal
import sys
from typing import Annotated

import typer

from .._version import __version__
from . import _filters, _scan

__all__ = ["main"]

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command in (_scan.scan, _filters.wrap, _filters.impute, _filters.corr, _scan.demo):
    _app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"wrapomics {__version__}")
        raise typer.Exit


@_app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find deviating values, deviating samples and batch effects in an expression table.

    \b
    Examples:
      wrapomics demo
      wrapomics scan counts.tsv --samples sheet.xlsx --batch run --strata condition -o results
      wrapomics impute proteins.tsv -o imputed.tsv
    """


def main() -> None:
    """Run the command line."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that half-written files are cleared away
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    _app(prog_name="wrapomics")
