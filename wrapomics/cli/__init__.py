"""The ``wrapomics`` command."""

from __future__ import annotations

import signal
import sys
from dataclasses import fields
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from .._version import __version__
from . import _commands as commands
from ._console import open_console

__all__ = ["main"]

# Each command, and the module whose ``run_<name>`` does its work.
_COMMANDS: dict[type[commands.Command], tuple[str, str]] = {
    commands.ScanCommand: ("scan", "._reports"),
    commands.ExportCommand: ("export", "._export"),
    commands.ModulesCommand: ("modules", "._reports"),
    commands.WrapCommand: ("wrap", "._filters"),
    commands.FillnaCommand: ("fillna", "._filters"),
    commands.CorrectCommand: ("correct", "._filters"),
    commands.ImputeCommand: ("impute", "._filters"),
    commands.CorrCommand: ("corr", "._filters"),
    commands.PairsCommand: ("pairs", "._pairs"),
    commands.DemoCommand: ("demo", "._reports"),
    commands.WarmupCommand: ("warmup", "._warmup"),
}


class _OwnOptionsFirst(TyperCommand):
    """Lists a command's own options in its help before those that all commands share, and refuses a repeated one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = [word.partition("=")[0] for word in args[: args.index("--") if "--" in args else None]]
        for option in self.get_params(ctx):
            takes_one_value = not (option.multiple or getattr(option, "is_flag", True))
            if takes_one_value and sum(map(given.count, option.opts)) > 1:
                print(f"Error: {option.opts[0]} takes one value, but was given more than once.", file=sys.stderr)
                raise typer.Exit(1)
        return list(super().parse_args(ctx, args))

    def get_params(self, ctx: Any) -> list[Any]:
        shared = {field.name for field in fields(commands.TableCommand)} - {"table"} | {"help"}
        return sorted(super().get_params(ctx), key=lambda option: option.name in shared)


def _run(command: commands.Command, **_root_options: object) -> None:
    """Run the command that typer has built from the arguments."""
    name, module = _COMMANDS[type(command)]
    from .._runtime.parallel import running

    with open_console(command.quiet) as console, running(command.jobs, False if command.quiet else None):
        getattr(import_module(module, __name__), f"run_{name}")(command, console)


_app = typer.Typer(
    result_callback=_run,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command, (_name, _) in _COMMANDS.items():
    _app.command(_name, cls=_OwnOptionsFirst)(_command)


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
      wrapomics scan counts.tsv --samples sheet.xlsx --batch run --condition treatment -o results
      wrapomics export results -o test
      wrapomics fillna proteins.tsv -o filled.tsv
    """


def main() -> None:
    """Run the command line."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that half-written files are cleared away
    for stream, encoding in ((sys.stdout, "utf-8"), (sys.stderr, None)):  # a table is the same in a pipe as in a file
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    _app(prog_name="wrapomics")
