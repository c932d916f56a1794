"""``wrapomics scan``, ``demo`` and ``modules``: a table in, and a folder of results out."""

import re
import shlex
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import pl, tl
from .._batches.slots import SIGNIFICANCE_LEVEL
from .._design.study import distinct_names
from .._kernels.compiling import compiling_ahead
from .._modules.finding import ModuleOptions
from .._modules.slots import StoredModules
from .._prepare.api import prepared
from .._runtime.messages import counted, held_warnings, listed, warn, warn_once
from .._scan.api import LAZY_ABOVE
from .._scan.options import ScanOptions, scan_design
from .._scan.report.page import Provenance, without_folders
from .._scan.results import Scan
from .._scan.study import (
    DEMO_PICTURE,
    FILE_NAMES,
    SCAN_FILES,
    add_demo,
    conclusions_of,
    holds_a_demo,
    plain_summary,
    scan_study,
    write_files,
)
from .._scan.sums import with_sheet_of_cells
from .._store.reading import column, gene_names, sheet_columns, stored_method
from ..datasets._local import bundled
from ..io._write.stores import check_storable, write_store
from ..io._write.tables import COMMAND_FILES, MODULE_FILES, write_module_files, write_table
from ._commands import DemoCommand, ModulesCommand, ScanCommand
from ._console import Console, printable
from ._inputs import (
    checked_kind,
    count_keywords,
    input_files,
    is_left_unprepared,
    on_cluster,
    read_any_reference,
    read_table,
)

_EXIT_FINDING = 3
# Most scans flag values first, and score the samples later. This calls the kernels of that later step, on noise.
_REHEARSAL = """
import numpy, wrapomics
wrapomics.fastddc(numpy.random.default_rng(0).normal(size=(20, 1500)), calibrated=True)
"""
_TRAIT_FILES = ("module_traits.tsv", "module_traits.png")
_PRESERVATION_FILES = ("module_preservation.tsv", "module_preservation.png")
_LISTED_MODULES, _LISTED_HUBS = 20, 3  # what fits on a screen


def _scan_options(command: ScanCommand) -> ScanOptions:
    blank, covariates = command.blank or None, command.covariates or None
    return ScanOptions(
        design=scan_design(
            command.batch, command.condition, command.subject, command.order, command.qc, blank, covariates
        ),
        report_columns=distinct_names("report_column", command.report_column),
        kind=checked_kind(command.prepare),
        **command.options_in(ScanOptions),
    )


def _typed(word: str) -> str:
    """Return a word of the command line without the folders of a path, which may be joined to its option."""
    option, value = re.fullmatch(r"(--[\w-]+=|-\w|)(.*)", word, re.DOTALL).groups()  # type: ignore[union-attr]
    return str(option + without_folders(value))


def run_scan(command: ScanCommand, console: Console, *, is_demo: bool = False) -> None:
    """Read, analyse, write the files, and print the findings."""
    names = [*FILE_NAMES, *[DEMO_PICTURE] * is_demo]
    options = _scan_options(command)
    with (
        SCAN_FILES.staged(command.output, names, input_files(command), overwrite=command.force) as stage,
        on_cluster(command.scheduler),
    ):
        # A sheet of donors does not match the rows of a table of cells, so it is added afterwards.
        reading = replace(command, samples=None, sample_column=None) if options.pseudobulk else command
        adata, unmatched = read_table(reading, console, True if command.scheduler else LAZY_ABOVE, keep_unlisted=True)
        if options.pseudobulk:
            notes, unmatched = with_sheet_of_cells(adata, command.samples, options.pseudobulk, command.sample_column)
            warn_once(notes + unmatched.notes())
        check_storable(adata, stage)
        if is_demo:
            adata.X = adata.X.astype("float32")  # the file has five digits
        with compiling_ahead(_REHEARSAL):
            scan = scan_study(adata, options, unmatched, read_any_reference(command))
        for step in scan.steps:
            console.say(step)
        if is_demo and isinstance(scan, Scan):
            add_demo(scan, stage)
        typed = shlex.join(["wrapomics", *map(_typed, sys.argv[1:])])
        conclusions = conclusions_of(scan)
        write_files(scan, conclusions, stage, Provenance(command.table.name, typed, console.warnings))
    if command.json:
        console.print_json(plain_summary(scan, conclusions) | {"outputs": SCAN_FILES.written(command.output)})
    else:
        print(*map(printable, conclusions.lines()), f"Open {command.output / 'report.html'} for the report.", sep="\n")
    if command.fail_on and any(each.level in {"act", command.fail_on.value} for each in conclusions.findings):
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
    names, subject = command.trait or None, command.subject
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
    reference = read_any_reference(command)
    if reference is not None and stored_method(reference, "modules") != "modules":
        raise ValueError(f"{str(command.reference)!r} holds no modules. Pass the folder that wrapomics modules wrote.")
    names = [*MODULE_FILES, "result.h5ad"]
    if reference is not None:
        names = [*_PRESERVATION_FILES, *(name for name in names if name != "edges.tsv")]
    with COMMAND_FILES.staged(command.output, names, input_files(command), overwrite=command.force) as stage:
        adata = read_table(command, console, LAZY_ABOVE)[0]
        of_reference = reference is not None and StoredModules.of(reference, "modules").of_counts
        are_cells = of_reference or (reference is None and is_left_unprepared(command, kind, adata))
        check_storable(adata, stage)
        for name in filter(None, [*(command.trait or ()), command.subject]):  # refuse a wrong one before the work
            column(adata, "obs", name)
        is_prepared = not are_cells and (reference is None or "prepare" in reference.uns)
        if is_prepared:
            adata, steps = prepared(adata, kind, command.layer, reference)
            console.say(" ".join(steps))
        if stored_method(adata, "modules") is None:
            adata.var = adata.var.rename(columns={"modules": "modules_as_read"})
        given = command.options_in(ModuleOptions)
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
