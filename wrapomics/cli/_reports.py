"""``wrapomics scan``, ``demo`` and ``modules``: a table in, and a folder of results out."""

import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import pandas as pd
from anndata import AnnData

from .. import pl, tl
from .._batches.slots import SIGNIFICANCE_LEVEL
from .._matrix.lazy import require_dask
from .._modules.finding import ModuleOptions
from .._modules.slots import StoredModules
from .._prepare.api import prepared
from .._runtime.messages import counted, held_warnings, listed, warn, warn_once
from .._scan.api import LAZY_ABOVE, read_reference
from .._scan.options import ScanOptions
from .._scan.report.page import Provenance, without_folders
from .._scan.results import Scan
from .._scan.study import (
    DEMO_PICTURE,
    FILE_NAMES,
    SCAN_FILES,
    add_demo,
    conclusions,
    holds_a_demo,
    plain_summary,
    scan_study,
    summary_lines,
    write_files,
)
from .._scan.sums import with_sheet_of_cells
from .._store.reading import column, gene_names, sheet_columns, stored_method
from .._types import SearchMethod
from ..datasets._local import bundled
from ..io._common.frames import column_name
from ..io._write.stores import check_storable, write_store
from ..io._write.tables import COMMAND_FILES, MODULE_FILES, write_module_files, write_table
from ._commands import DemoCommand, ModulesCommand, ScanCommand
from ._console import Console, printable
from ._inputs import checked_kind, count_keywords, is_left_unprepared, read_matched, read_table, reference_of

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


_TRAIT_FILES = ("module_traits.tsv", "module_traits.png")
_PRESERVATION_FILES = ("module_preservation.tsv", "module_preservation.png")
_LISTED_MODULES = 20  # what is legible; arbitrary
_LISTED_HUBS = 3  # what is legible; arbitrary


def _summaries(stored: StoredModules, traits: pd.DataFrame | None) -> list[dict[str, Any]]:
    """Describe each module by its size, its hubs, and its strongest trait if that is significant."""
    names = gene_names(stored.adata)
    with held_warnings():  # they were given for the files
        table = stored.preservation()[["verdict", "reason"]] if "preservation" in stored.entry else stored.stability()
    verdicts: Any = table.drop(columns="n_genes", errors="ignore").to_dict("index")
    membership = stored.membership().abs().set_axis(stored.adata.var_names if names is None else names)
    summaries = []
    for module, genes in membership.groupby(stored.labels().array, observed=True):
        summary = {"module": module, "size": len(genes), "hubs": list(genes.dropna().nlargest(_LISTED_HUBS).index)}
        summary |= {name: None if pd.isna(value) else value for name, value in verdicts[module].items()}
        if traits is not None:
            found = traits[(traits["module"] == module) & (traits["q"] < SIGNIFICANCE_LEVEL)]
            summary |= next(iter(found[["trait", "r", "q"]].to_dict("records")), {})
        summaries.append(summary)
    return summaries


def _line(summary: dict[str, Any]) -> str:
    trait = f"; follows {summary['trait']!r}, r = {summary['r']:.2f}" if "trait" in summary else ""
    hubs = f", around {listed(summary['hubs'])}" if summary["hubs"] else ""
    if "verdict" in summary:
        verdict = f"; {summary['verdict']}" + (f", as {summary['reason']}" if summary["reason"] else "")
    else:
        verdict = (
            "" if summary["stable"] or summary["stability"] is None else f"; unstable ({summary['stability']:.2f})"
        )
    return printable(f"{summary['module']}: {summary['size']:,} genes{hubs}{trait}{verdict}")


def _save_picture(draw: Callable[[], Any], path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    with held_warnings(), warnings.catch_warnings():  # ours were given for the table, which has all names in full
        warnings.filterwarnings("ignore", "Glyph")
        draw().figure.savefig(path, dpi=150, metadata={"Software": "wrapomics"})


def _write_preservation(stored: StoredModules, folder: Path) -> None:
    if not stored.entry["n_modules"]:
        raise ValueError("The reference has no module to test.")
    write_table(stored.preservation(), folder / _PRESERVATION_FILES[0], "module")
    _save_picture(lambda: pl.module_preservation(stored.adata, show=False), folder / _PRESERVATION_FILES[1])


def _write_traits(command: ModulesCommand, adata: AnnData, folder: Path, console: Console) -> pd.DataFrame | None:
    """Write the table and the picture of the traits, and return the table. Without usable traits, return None."""
    names = [column_name(name) for name in command.trait] if command.trait else None
    subject = command.subject and column_name(command.subject)
    if not names and not subject and not sheet_columns(adata):
        console.say("Related no traits, as there is no sheet. Give one with --samples.")
        return None
    try:
        traits = StoredModules.of(adata, "modules").traits(names, subject)
    except ValueError as error:
        (warn if names or subject else console.say)(f"Related no traits. {error}")
        return None
    write_table(traits, folder / _TRAIT_FILES[0], None)
    _save_picture(lambda: pl.module_traits(adata, names, subject_key=subject, show=False), folder / _TRAIT_FILES[1])
    return traits


def run_modules(command: ModulesCommand, console: Console) -> None:
    """Read, prepare, find the modules, write the files, and list the modules."""
    kind = checked_kind(command.prepare)
    counts = count_keywords(command, kind)
    path = reference_of(command)
    reference = None if path is None else read_reference(path)
    if reference is not None and stored_method(reference, "modules") != "modules":
        raise ValueError(f"{str(command.reference)!r} holds no modules. Pass the folder that wrapomics modules wrote.")
    own = (
        MODULE_FILES
        if reference is None
        else [*_PRESERVATION_FILES, *(name for name in MODULE_FILES if name != "edges.tsv")]
    )
    inputs = [command.table, command.samples, path]
    with COMMAND_FILES.staged(command.output, [*own, "result.h5ad"], inputs, overwrite=command.force) as stage:
        adata = read_table(
            command, console, samples=command.samples, sample_column=command.sample_column, lazy=LAZY_ABOVE
        )
        of_reference = reference is not None and StoredModules.of(reference, "modules").of_counts
        are_cells = of_reference or (reference is None and is_left_unprepared(command, kind, adata))
        check_storable(adata, stage)
        for name in filter(None, [*(command.trait or ()), command.subject]):  # refuse a wrong one before the work
            column(adata, "obs", column_name(name))
        is_prepared = not are_cells and (reference is None or "prepare" in reference.uns)
        if is_prepared:
            adata, steps = prepared(adata, kind, command.layer, reference)
            console.say(" ".join(steps))
        if stored_method(adata, "modules") is None:
            adata.var = adata.var.rename(columns={"modules": "modules_as_read"})
        shared = vars(command).keys() & {field.name for field in fields(ModuleOptions)}
        given = {name: value for name in shared if (value := getattr(command, name)) != getattr(ModulesCommand, name)}
        layer = None if is_prepared else command.layer
        counts["kind"] = command.kind if are_cells else "none"  # --prepare has decided
        tl.modules(
            adata, **given, **counts, layer=layer, mask_var=command.mask_var, rng=command.seed, reference=reference
        )
        stored = StoredModules.of(adata, "modules")
        write_module_files(stored, stage, command.min_corr if reference is None else None)
        if reference is not None:
            _write_preservation(stored, stage)
        write_store(adata, stage / "result.h5ad")
        traits = _write_traits(command, adata, stage, console)
    summaries = _summaries(stored, traits)
    if command.json:
        sizes = {"n_samples": adata.n_obs, "n_variables": adata.n_vars}
        console.print_json(sizes | {"modules": summaries, "outputs": COMMAND_FILES.written(command.output)})
        return
    verb = "Found" if reference is None else "Tested"
    print(f"{verb} {counted(len(summaries), 'module')}, with {stored.labels().count():,} of {adata.n_vars:,} genes.")
    print(*map(_line, summaries[:_LISTED_MODULES]), f"The files are in {command.output}.", sep="\n")
