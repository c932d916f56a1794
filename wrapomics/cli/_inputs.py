"""What the commands share in reading their table and checking their options."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast, get_args

from anndata import AnnData

from .._counts.options import CellChoice
from .._counts.slots import are_cells
from .._matrix.lazy import require_dask
from .._runtime.checks import one_of
from .._runtime.messages import warn
from .._scaling.standardize import StandardizeOptions
from .._scan.api import read_reference, reference_path
from .._types import DataKind
from ..io._common.options import ReadOptions
from ..io._read import read_with
from ..io._sheet import Unmatched
from ._commands import CoexpressionCommand, TableCommand
from ._console import Console

_CONNECT_SECONDS = 15  # to wait for a cluster that does not answer


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Run the block on the Dask cluster at this address, if one is given."""
    if address is None:
        yield
        return
    require_dask()
    from distributed import Client

    with Client(address, timeout=_CONNECT_SECONDS):
        yield


def read_table(
    command: TableCommand, console: Console, lazy: bool | int = False, *, keep_unlisted: bool = False
) -> tuple[AnnData, Unmatched]:
    """Read the table with any sample sheet, and say how it was read. Also returns the samples that did not match."""
    options = ReadOptions(**command.options_in(ReadOptions), keep_unlisted=keep_unlisted).checked()
    adata, notes, unmatched = read_with(command.table, getattr(command, "samples", None), options, lazy)
    console.say(adata.uns["read"]["summary"])
    for note in notes + (unmatched.notes() if _reference_of(command) is None else []):
        warn(note)
    return adata, unmatched


def _reference_of(command: TableCommand) -> Path | None:
    """Return the store that ``--reference`` names, if the command has that option."""
    path = getattr(command, "reference", None)
    return None if path is None else reference_path(path)


def input_files(command: TableCommand) -> list[Path | None]:
    """Return the files that a command reads, and so may never replace."""
    return [command.table, *(getattr(command, name, None) for name in ("other", "samples")), _reference_of(command)]


def read_any_reference(command: TableCommand) -> AnnData | None:
    """Read the earlier result that ``--reference`` names, if it was given."""
    return None if (path := _reference_of(command)) is None else read_reference(path)


def checked_kind(prepare: str) -> DataKind:
    """Return the value of ``--prepare`` if it is a known kind of data."""
    return cast(DataKind, one_of("--prepare", prepare, get_args(DataKind)))


def is_left_unprepared(command: CoexpressionCommand, prepare: str, adata: AnnData) -> bool:
    """Whether the options or the values say that the rows are single cells, or are to be taken as they are."""
    is_open = prepare == "auto" and command.kind is None
    return bool(command.kind or command.depth or (is_open and are_cells(adata, command.layer)))


def count_keywords(command: CoexpressionCommand, prepare: DataKind) -> dict[str, Any]:
    """Return ``kind``, ``depth`` and the design as the functions on an AnnData take them, and raise if they clash."""
    if (command.kind or command.depth) and prepare not in {"auto", "none"}:
        raise ValueError("--kind and --depth take the counts as they are, so leave out --prepare.")
    CellChoice.checked(command.kind or "auto", command.depth, None, StandardizeOptions())
    design = {"within": command.within or None, "covariates": command.covariates or None}
    return {"kind": command.kind, "depth": command.depth, **design}
