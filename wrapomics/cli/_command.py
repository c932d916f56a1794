"""The base classes of the commands.

A command is a dataclass whose fields are its options, and whose docstring is its help. typer builds it by keyword
from the command line, and `run` then does the work. Options that commands share are inherited.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import cast, get_args

from anndata import AnnData

from .._runtime.checks import one_of
from .._runtime.messages import warn
from .._types import DataKind, SearchMethod
from ..core._cells.options import DDCOptions
from ..core._scaling.options import StandardizeOptions
from ..io._atomic import check_not_existing, check_not_input
from ..io._options import ReadOptions
from ..io._read import read_with
from . import _options as options
from ._console import Console


@dataclass(frozen=True, kw_only=True)
class Command(ABC):
    """The options of every command."""

    force: options.Force = False
    json: options.Json = False
    quiet: options.Quiet = False
    jobs: options.Jobs = None

    @abstractmethod
    def run(self, console: Console) -> None:
        """Do the command's work."""


@dataclass(frozen=True, kw_only=True)
class TableCommand(Command):
    """The options of a command that reads a table."""

    table: options.Table
    seed: options.Seed = 0
    layer: options.Layer = None
    samples_in: options.SamplesIn = None
    sep: options.Sep = None
    decimal: options.Decimal = None
    encoding: options.Encoding = None
    sheet: options.Sheet = None
    header_line: options.HeaderLine = None
    id_column: options.IdColumn = None
    annotation: options.Annotation = None
    missing: options.Missing = None
    quantity: options.Quantity = None
    pivot: options.Pivot = None

    def read(
        self,
        console: Console,
        *,
        samples: Path | None = None,
        sample_column: str | None = None,
        lazy: bool | int = False,
    ) -> AnnData:
        """Read the table with its sample sheet, and say how it was read."""
        read_options = ReadOptions(
            sample_column=sample_column,
            samples_in=self.samples_in,
            sep=self.sep,
            decimal=self.decimal,
            encoding=self.encoding,
            sheet=self.sheet,
            header_line=self.header_line,
            id_column=self.id_column,
            annotation=self.annotation or (),
            missing=self.missing or (),
            quantity=self.quantity,
            pivot=self.pivot if self.pivot and all(self.pivot) else None,
        )
        adata, notes = read_with(self.table, samples, read_options.checked(), lazy)
        console.say(adata.uns["read"]["summary"])
        for note in notes:
            warn(note)
        return adata


@dataclass(frozen=True, kw_only=True)
class FlaggingCommand(TableCommand):
    """The options of a command that runs FastDDC."""

    published: options.Published = False
    quantile: options.Quantile = 0.99
    fdr: options.Fdr = None
    search: options.Search = "auto"

    def ddc_options(self) -> DDCOptions:
        """Return the checked options of FastDDC."""
        scaling = StandardizeOptions.checked(rng=self.seed)
        return DDCOptions(
            scaling=scaling,
            quantile=DDCOptions.quantile if self.quantile is None else self.quantile,
            calibrated=not self.published,
            fdr=self.fdr,
            search=cast(SearchMethod, self.search),
        )


def checked_kind(prepare: str) -> DataKind:
    """Return the value of ``--prepare`` if it is a known kind of data."""
    return cast(DataKind, one_of("--prepare", prepare, get_args(DataKind)))


def check_output_folder(folder: Path, names: list[str], inputs: list[Path | None], force: bool) -> None:
    """Raise if files of these names cannot be written to the folder, or would replace something that they may not."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"The output must be a folder, and {str(folder)!r} is a file.")
    targets = [folder / name for name in names]
    check_not_input(targets, inputs)
    if not force:
        check_not_existing(targets, "Choose another folder with -o, or pass --force.")
