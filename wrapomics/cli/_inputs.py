"""What the commands share in reading their table and checking their output."""

from pathlib import Path
from typing import Any, cast, get_args

from anndata import AnnData

from .._counts.options import CellChoice
from .._counts.slots import are_cells
from .._runtime.checks import one_of
from .._runtime.messages import warn
from .._scaling.standardize import StandardizeOptions
from .._scan.api import reference_path
from .._types import PreparedKind
from ..io._common.frames import column_name
from ..io._common.options import ReadOptions
from ..io._read import read_with
from ..io._sheet import Unmatched
from ._commands import CoexpressionCommand, TableCommand
from ._console import Console


def read_matched(
    command: TableCommand,
    console: Console,
    *,
    samples: Path | None = None,
    sample_column: str | None = None,
    lazy: bool | int = False,
    keep_unlisted: bool = False,
) -> tuple[AnnData, Unmatched]:
    """Read the table with its sample sheet, and say how it was read. Also returns the samples that did not match."""
    read_options = ReadOptions(
        sample_column=sample_column,
        keep_unlisted=keep_unlisted,
        samples_in=command.samples_in,
        sep=command.sep,
        decimal=command.decimal,
        encoding=command.encoding,
        sheet=command.sheet,
        header_line=command.header_line,
        id_column=command.id_column,
        annotation=command.annotation or (),
        missing=command.missing or (),
        quantity=command.quantity,
        pivot=command.pivot if command.pivot and all(command.pivot) else None,
    )
    adata, notes, unmatched = read_with(command.table, samples, read_options.checked(), lazy)
    console.say(adata.uns["read"]["summary"])
    for note in notes + (unmatched.notes() if reference_of(command) is None else []):
        warn(note)
    return adata, unmatched


def read_table(command: TableCommand, console: Console, **options: Any) -> AnnData:
    """Return the data of `read_matched`."""
    return read_matched(command, console, **options)[0]


def reference_of(command: TableCommand) -> Path | None:
    """Return the store that ``--reference`` names, if the command has that option."""
    path = getattr(command, "reference", None)
    return None if path is None else reference_path(path)


def checked_kind(prepare: str) -> PreparedKind:
    """Return the value of ``--prepare`` if it is a known kind of data."""
    return cast(PreparedKind, one_of("--prepare", prepare, get_args(PreparedKind)))


def is_left_unprepared(command: CoexpressionCommand, prepare: str, adata: AnnData) -> bool:
    """Whether the options or the values say that the rows are single cells, or are to be taken as they are."""
    is_open = prepare == "auto" and command.kind is None
    return bool(command.kind or command.depth or command.within or (is_open and are_cells(adata, command.layer)))


def count_keywords(command: CoexpressionCommand, prepare: PreparedKind) -> dict[str, Any]:
    """Return ``kind``, ``depth`` and ``within`` as the functions on an AnnData take them, and raise if they clash."""
    if (command.kind or command.depth or command.within) and prepare not in {"auto", "none"}:
        raise ValueError("--kind, --depth and --within take the counts as they are, so leave out --prepare.")
    depth = command.depth and column_name(command.depth)
    within = [column_name(name) for name in command.within] if command.within else None
    CellChoice.checked(command.kind or "auto", depth, within, StandardizeOptions())
    return {"kind": command.kind, "depth": depth, "within": within}
