"""``wrapomics scan`` and ``wrapomics demo``."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .. import pl, pp
from .._matrix.dask_graph import require_dask
from .._runtime.checks import one_of
from .._scan.analysis import Scan, ScanOptions, analyse
from .._scan.findings import numbers, sentences
from ..core._scaling.prepare import KINDS
from ..datasets._bundled import bundled
from ..io._atomic import check_not_existing, staged
from ..io._frames import column_name
from ..io._tables import write_table
from ..io._write import write_store
from ..report._page import render
from . import _options as o
from ._running import Run, command, printable, reads_tables

_OUTPUTS = ("flagged_cells.tsv", "samples.tsv", "result.h5ad", "report.html")
_LAZY_ABOVE = 2**28  # bytes in a store


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    require_dask()
    from distributed import Client

    with Client(address, timeout=15):
        yield


def _write(result: Scan, run: Run, stage: Path) -> None:
    write_table(result.cells, stage / "flagged_cells.tsv", None)
    samples = result.adata.obs.drop(columns="ddc_checksum")
    write_table(samples, stage / "samples.tsv", "sample" if "sample" not in samples else "sample_name")
    write_store(result.adata, stage / "result.h5ad")
    page = render(result, run.given["table"].name, shlex.join(["wrapomics", *sys.argv[1:]]), run.warnings)
    (stage / "report.html").write_text(page, encoding="utf-8", errors="replace")


def _scan(run: Run, *, as_demo: bool = False) -> None:
    import matplotlib

    matplotlib.use("Agg")
    given = run.given
    options = run.ddc_options()
    output = given["output"]
    names = [*_OUTPUTS, *["cellmap.png"] * as_demo]
    one_of("--prepare", given["prepare"], KINDS)
    if given["strata"] is not None and given["batch"] is None:
        raise ValueError("--strata groups the samples for the batch test, so it needs --batch.")
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"The output must be a folder, and {str(output)!r} is a file.")
    inputs = {path.resolve() for path in (given["table"], given["samples"]) if path is not None}
    if own := [name for name in names if (output / name).resolve() in inputs]:
        raise FileExistsError(f"The result {own[0]!r} would replace an input. Choose another folder with -o.")
    if not given["force"]:
        check_not_existing([output / name for name in names], "Choose another folder with -o, or pass --force.")
    with _cluster(given["scheduler"]):
        adata = run.read(True if given["scheduler"] else _LAZY_ABOVE)
        batch, strata = (given[name] and column_name(given[name]) for name in ("batch", "strata"))
        result = analyse(
            adata,
            ScanOptions(ddc=options, kind=given["prepare"], layer=given["layer"], batch_key=batch, strata_key=strata),
        )
        for step in result.steps:
            run.say(step)
        with staged(output.absolute(), names) as stage:
            if as_demo:
                pp.wrap(result.adata)
                picture: Any = pl.cellmap(result.adata, groupby=batch, show=False)
                picture.figure.savefig(stage / "cellmap.png")
            _write(result, run, stage)
    if given["json"]:
        run.print_json(numbers(result) | {"outputs": [str(output / name) for name in names]})
    else:
        print(*map(printable, sentences(result)), f"Open {output / 'report.html'} for the report.", sep="\n")


@reads_tables
def scan(
    table: o.Table,
    output: Annotated[Path, Option("--output", "-o", help="The folder for the results.")] = Path("wrapomics-results"),
    samples: o.Samples = None,
    batch: Annotated[str | None, Option(help="Test the batches in this column of the sheet.", metavar="NAME")] = None,
    strata: Annotated[str | None, Option(help="The column of biological groups.", metavar="NAME")] = None,
    prepare: o.Prepare = "auto",
    published: o.Published = False,
    quantile: o.Quantile = 0.99,
    fdr: o.Fdr = None,
    scheduler: Annotated[str | None, Option(help="Run on this Dask cluster.", metavar="ADDRESS")] = None,
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Check a table for deviating values, samples and batches, and write a report.

    It writes report.html, flagged_cells.tsv, samples.tsv and result.h5ad.

    \b
    Examples:
      wrapomics scan counts.tsv --samples sheet.xlsx --batch run --strata condition -o results
      wrapomics scan proteinGroups.txt --fdr 0.05
      wrapomics scan atlas.zarr --batch donor --scheduler tcp://127.0.0.1:8786
    """
    with command(locals() | shared) as run:
        _scan(run)


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder for the results.")] = Path("wrapomics-demo"),
    force: o.Force = False,
    json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Scan the bladder cancer data that ships with wrapomics. It needs no network.

    It writes what scan writes, and cellmap.png. It replaces the results of an earlier demo.

    \b
    Example:
      wrapomics demo -o demo
    """
    given: dict[str, Any] = dict.fromkeys(("fdr", "scheduler", "layer")) | {"json": json, "quiet": quiet}
    given |= {"table": bundled("bladder.tsv.gz"), "samples": bundled("bladder_samples.tsv"), "output": output}
    given |= {"batch": "batch", "strata": "cancer", "prepare": "auto", "published": False, "quantile": 0.99, "seed": 0}
    with command(given | {"force": force or (output / "cellmap.png").is_file()}) as run:
        _scan(run, as_demo=True)
