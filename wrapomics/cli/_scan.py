"""``wrapomics scan`` and ``wrapomics demo``."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, cast

import anndata
from typer import Option

from .. import pl, pp
from .._matrix.dask_graph import require_dask
from .._scan.analysis import add_correction, analyse
from .._scan.findings import numbers
from .._scan.options import ScanOptions
from .._scan.results import Scan
from .._study import FILE_NAMES, LAZY_ABOVE, summary_lines, write_files
from .._types import SearchMethod
from ..datasets._bundled import bundled
from ..io._atomic import staged
from ..io._frames import column_name
from ..io._write import check_storable
from ..report._page import Provenance
from . import _options as options
from ._command import Command, FlaggingCommand, check_output_folder, checked_kind
from ._console import Console, printable

_CONNECT_SECONDS = 15


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    """Run the block on the Dask cluster at this address, if one is given."""
    if address is None:
        yield
        return
    require_dask()
    from distributed import Client

    with Client(address, timeout=_CONNECT_SECONDS):
        yield


@dataclass(frozen=True, kw_only=True)
class ScanCommand(FlaggingCommand):
    """Check a table for deviating values, samples and batches, and write a report.

    It writes report.html, flagged_cells.tsv, samples.tsv and result.h5ad.

    \b
    Examples:
      wrapomics scan counts.tsv --samples sheet.xlsx --batch run --condition treatment -o results
      wrapomics scan proteinGroups.txt --fdr 0.1
      wrapomics scan atlas.zarr --batch donor --scheduler tcp://127.0.0.1:8786
    """

    output: options.OutputFolder = Path("wrapomics-results")
    samples: options.Samples = None
    sample_column: options.SampleColumn = None
    batch: Annotated[str | None, Option(help="Test the batches in this column of the sheet.", metavar="NAME")] = None
    strata: Annotated[
        str | None, Option("--condition", "--strata", help="The column of biological groups.", metavar="NAME")
    ] = None
    subject: Annotated[
        str | None, Option(help="The column of donors, if some have several samples.", metavar="NAME")
    ] = None
    prepare: options.Prepare = "auto"
    fdr: Annotated[
        float | None, Option(help="The false discovery rate within each sample; by default 0.05.", metavar="RATE")
    ] = None
    quantile: Annotated[
        float | None, Option(help="Instead, leave this share of clean values unflagged.", metavar="Q")
    ] = None
    scheduler: Annotated[str | None, Option(help="Run on this Dask cluster.", metavar="ADDRESS")] = None

    def file_names(self) -> list[str]:
        """Return the names of the files that `write_files` writes."""
        return list(FILE_NAMES)

    def write_files(self, scan: Scan, folder: Path, console: Console) -> None:
        """Write the results to an empty folder."""
        command = shlex.join(["wrapomics", *sys.argv[1:]])
        write_files(scan, folder, Provenance(self.table.name, command, console.warnings))

    def _scan_options(self) -> ScanOptions:
        return ScanOptions(
            batch=self.batch and column_name(self.batch),
            condition=self.strata and column_name(self.strata),
            subject=self.subject and column_name(self.subject),
            kind=checked_kind(self.prepare),
            layer=self.layer,
            fdr=self.fdr,
            quantile=self.quantile,
            published=self.published,
            search=cast(SearchMethod, self.search),
            seed=self.seed,
        )

    def run(self, console: Console) -> None:
        """Read, analyse, write the files, and print the findings."""
        scan_options = self._scan_options()
        check_output_folder(self.output, self.file_names(), [self.table, self.samples], self.force)
        with staged(self.output, self.file_names(), overwrite=self.force) as stage, _cluster(self.scheduler):
            lazy = True if self.scheduler else LAZY_ABOVE
            adata = self.read(console, samples=self.samples, sample_column=self.sample_column, lazy=lazy)
            check_storable(adata, stage)
            scan = analyse(adata, scan_options)
            for step in scan.steps:
                console.say(step)
            self.write_files(scan, stage, console)
        if self.json:
            console.print_json(numbers(scan) | {"outputs": [str(self.output / name) for name in self.file_names()]})
        else:
            print(*map(printable, summary_lines(scan)), f"Open {self.output / 'report.html'} for the report.", sep="\n")


class _DemoScan(ScanCommand):
    """A scan that also corrects the batches, wraps the data, and saves its cellmap as a picture."""

    def file_names(self) -> list[str]:
        return [*super().file_names(), "cellmap.png"]

    def write_files(self, scan: Scan, folder: Path, console: Console) -> None:
        import matplotlib

        matplotlib.use("Agg")
        add_correction(scan)
        pp.wrap(scan.adata)
        ax: Any = pl.cellmap(scan.adata, groupby=self.batch, show=False)
        ax.figure.savefig(folder / "cellmap.png")
        super().write_files(scan, folder, console)


def _holds_a_demo(folder: Path) -> bool:
    """Return whether the results in this folder are a demo's: of the bundled file, and with its wrapped layer."""
    import h5py

    try:
        with h5py.File(folder / "result.h5ad", "r") as file:
            summary = anndata.io.read_elem(file["uns/read/summary"])
            return summary.startswith("Read bladder.tsv.gz ") and "layers/wrapped" in file
    except (OSError, KeyError):
        return False


@dataclass(frozen=True, kw_only=True)
class DemoCommand(Command):
    """Scan the bladder cancer data that ships with wrapomics, and correct its batches. It needs no network.

    It writes what scan writes, and cellmap.png. It replaces the results of an earlier demo.

    \b
    Example:
      wrapomics demo -o demo
    """

    output: options.OutputFolder = Path("wrapomics-demo")
    search: options.Search = "auto"

    def run(self, console: Console) -> None:
        """Run the scan."""
        scan = _DemoScan(
            table=bundled("bladder.tsv.gz"),
            samples=bundled("bladder_samples.tsv"),
            batch="batch",
            strata="cancer",
            output=self.output,
            force=self.force or _holds_a_demo(self.output),
            json=self.json,
            search=self.search,
        )
        scan.run(console)
