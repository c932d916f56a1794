"""``wrapomics scan`` and ``wrapomics demo``."""

import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from .._matrix.dask_graph import require_dask
from .._runtime.messages import warn_once
from .._scan.api import LAZY_ABOVE, read_reference
from .._scan.atlas.sheet import with_sheet_of_cells
from .._scan.demo import DEMO_PICTURE, add_demo, holds_a_demo
from .._scan.options import ScanOptions
from .._scan.report.page import Provenance, without_folders
from .._scan.results import Scan
from .._scan.study import FILE_NAMES, SCAN_FILES, conclusions, plain_summary, scan_study, summary_lines, write_files
from .._types import SearchMethod
from ..datasets._bundled import bundled
from ..io._common.frames import column_name
from ..io._write.stores import check_storable
from ._commands import DemoCommand, ScanCommand
from ._console import Console, printable
from ._inputs import checked_kind, read_matched, reference_of

_EXIT_FINDING = 3
_CONNECT_SECONDS = 15  # arbitrary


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


def _scan_options(command: ScanCommand) -> ScanOptions:
    return ScanOptions(
        batch=command.batch and column_name(command.batch),
        conditions=tuple(dict.fromkeys(map(column_name, command.condition or ()))),
        subject=command.subject and column_name(command.subject),
        pseudobulk=command.pseudobulk and column_name(command.pseudobulk),
        cell_type=command.cell_type and column_name(command.cell_type),
        order=command.order and column_name(command.order),
        qc=command.qc,
        blanks=tuple(filter(None, command.blank)) if command.blank else None,
        report_columns=tuple(dict.fromkeys(map(column_name, command.report_column or ()))),
        kind=checked_kind(command.prepare),
        layer=command.layer,
        fdr=command.fdr,
        quantile=command.quantile,
        published=command.published,
        search=cast(SearchMethod, command.search),
        seed=command.seed,
    )


def _typed(word: str) -> str:
    """Return a word of the command line without the folders of a path, which may be joined to its option."""
    option, value = re.fullmatch(r"(--[\w-]+=|-\w|)(.*)", word, re.DOTALL).groups()  # type: ignore[union-attr]
    return str(option + without_folders(value))


def run_scan(command: ScanCommand, console: Console, *, is_demo: bool = False) -> None:
    """Read, analyse, write the files, and print the findings."""
    names = [*FILE_NAMES, *[DEMO_PICTURE] * is_demo]
    scan_options, reference = _scan_options(command), reference_of(command)
    inputs = [command.table, command.samples, reference]
    with (
        SCAN_FILES.staged(command.output, names, inputs, overwrite=command.force) as stage,
        _cluster(command.scheduler),
    ):
        lazy = True if command.scheduler else LAZY_ABOVE
        adata, unmatched = read_matched(
            command,
            console,
            samples=None if command.pseudobulk else command.samples,
            sample_column=None if command.pseudobulk else command.sample_column,
            lazy=lazy,
            keep_unlisted=True,
        )
        if scan_options.pseudobulk:
            notes, unmatched = with_sheet_of_cells(
                adata, command.samples, scan_options.pseudobulk, command.sample_column
            )
            warn_once(notes + unmatched.notes())
        check_storable(adata, stage)
        if is_demo:
            adata.X = adata.X.astype("float32")  # the file has five digits
        scan = scan_study(adata, scan_options, unmatched, None if reference is None else read_reference(reference))
        for step in scan.steps:
            console.say(step)
        if is_demo and isinstance(scan, Scan):
            add_demo(scan, stage)
        typed = shlex.join(["wrapomics", *map(_typed, sys.argv[1:])])
        write_files(scan, stage, Provenance(command.table.name, typed, console.warnings))
    if command.json:
        console.print_json(plain_summary(scan) | {"outputs": SCAN_FILES.written(command.output)})
    else:
        print(*map(printable, summary_lines(scan)), f"Open {command.output / 'report.html'} for the report.", sep="\n")
    if command.fail_on is not None and any(
        each.level in {"act", command.fail_on.value} for each in conclusions(scan)[1]
    ):
        sys.stdout.flush()
        sys.exit(_EXIT_FINDING)


def run_demo(command: DemoCommand, console: Console) -> None:
    """Scan and correct the bladder data."""
    scan = ScanCommand(
        table=bundled("bladder.tsv.gz"),
        samples=bundled("bladder_samples.tsv"),
        batch="batch",
        condition=["cancer"],
        output=command.output,
        force=command.force or holds_a_demo(command.output),
        json=command.json,
        search=command.search,
    )
    run_scan(scan, console, is_demo=True)
