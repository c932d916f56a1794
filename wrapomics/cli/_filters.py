"""``wrapomics wrap``, ``fillna``, ``correct``, ``impute`` and ``corr``: a table in, and a table out."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pp
from .._correlation.api import corr
from .._counts.census import tally
from .._counts.options import CellChoice
from .._counts.slots import cells_of
from .._ddc.options import DDCOptions
from .._ddc.slots import DEFAULT_KEY, detect_in
from .._design.given import given_in_obs
from .._matrix import Labels, as_matrix
from .._neighbors import neighbors
from .._prepare.api import prepared
from .._runtime.messages import counted, listed, warn
from .._scaling.standardize import StandardizeOptions
from .._scan.api import LAZY_ABOVE
from .._store.reading import read_matrix, stored_method
from .._types import DataKind, GapKind, SearchMethod, TransformName, Values
from .._wrapping import wrap
from ..io._write.atomic import check_not_existing, check_not_input, staged
from ..io._write.stores import write
from ..io._write.tables import write_table
from ._commands import (
    CoexpressionCommand,
    CorrCommand,
    CorrectCommand,
    FillnaCommand,
    FilterCommand,
    ImputeCommand,
    WrapCommand,
)
from ._console import Console
from ._inputs import (
    checked_kind,
    count_keywords,
    input_files,
    is_left_unprepared,
    read_any_reference,
    read_table,
)

_NOT_TEXT = {
    ".rds",
    ".rda",
    ".rdata",
    ".parquet",
    ".feather",
    ".loom",
    ".biom",
    ".xlsx",
    ".xls",
    ".h5ad",
    ".zarr",
    ".gct",
}


class OutputTable(NamedTuple):
    """A table to be written."""

    table: pd.DataFrame
    index_heading: str | None  # None leaves the index out


class _Job(NamedTuple):
    """What a command works on, with the prepared values in ``.X``, and the function that writes its table."""

    adata: AnnData
    reference: AnnData | None
    write: Callable[[OutputTable], None]
    summary: dict[str, Any]  # what --json prints, to which the command may add


def _laid_out_as_input(adata: AnnData, values: Values) -> OutputTable:
    """Label new values for ``adata``, with the samples where the file had them, and the annotation that it had."""
    matrix = as_matrix(values)
    matrix.check_dense_memory(2 * matrix.dtype.itemsize)
    table = pd.DataFrame(matrix.dense(), index=adata.obs_names, columns=adata.var_names)
    entry = adata.uns["read"]
    table, annotation, heading = (
        (table, adata.obs, "sample") if entry["samples_in"] == "rows" else (table.T, adata.var, "id")
    )
    before, after = (annotation[list(entry.get(f"annotation_{side}", ()))] for side in ("before", "after"))
    parts = [part.reset_index(drop=True) for part in (before, table, after)]
    return OutputTable(pd.concat(parts, axis=1).set_axis(table.index), entry.get("id_column", heading))


def _check_free(command: FilterCommand, output: Path) -> None:
    """Raise if a file is an input, or exists and may not be replaced."""
    check_not_input([output], input_files(command))
    if not command.force:
        check_not_existing([output], "Choose another name, or pass --force.")


def _checked_output(command: FilterCommand) -> Path | None:
    """Return the file to write, or None for standard output. Raise if it cannot or may not be written."""
    output = command.output
    if output is None or str(output) == "-":
        if command.json:
            raise ValueError("--json and the table cannot share standard output. Name a file for the table with -o.")
        return None
    if output.is_dir() or output.suffix.lower() in _NOT_TEXT:
        raise ValueError(f"The output is a text table, so name a .tsv or .csv file; got {str(output)!r}.")
    if output.exists() and not output.is_file():
        raise ValueError(f"{str(output)!r} is a pipe or a device. Leave out -o to write to standard output.")
    _check_free(command, output)
    return output


def _read_prepared(command: FilterCommand, kind: DataKind, reference: AnnData | None, console: Console) -> AnnData:
    """Read the table, and put the values to work on in ``.X``."""
    adata = read_table(command, console, LAZY_ABOVE if isinstance(command, CoexpressionCommand) else False)[0]
    of_cells = isinstance(command, CoexpressionCommand) and is_left_unprepared(command, kind, adata)
    if (kind != "none" and not of_cells) if reference is None else "prepare" in reference.uns:
        is_default = kind == type(command).prepare
        adata, steps = prepared(
            adata, "auto" if reference is not None and is_default else kind, command.layer, reference
        )
        console.say(" ".join(steps))
    elif command.layer is not None:
        adata.X = read_matrix(adata, command.layer).values
    return adata


@contextmanager
def table_job(command: FilterCommand, console: Console) -> Iterator[_Job]:
    """Check the output, and read and prepare the table. A file gets its name only if the block succeeds."""
    kind, output = checked_kind(command.prepare), _checked_output(command)
    with nullcontext() if output is None else staged(output.parent, [output.name], overwrite=command.force) as stage:

        def write(result: OutputTable) -> None:
            write_table(result.table, stage / output.name if stage and output else sys.stdout, result.index_heading)
            sys.stdout.flush()

        reference = read_any_reference(command)
        adata = _read_prepared(command, kind, reference, console)
        summary = {"n_samples": adata.n_obs, "n_variables": adata.n_vars, "samples_in": adata.uns["read"]["samples_in"]}
        yield _Job(adata, reference, write, summary)
    if output is not None:
        console.say(f"Wrote {output}.")
    if command.json:
        console.print_json(summary | {"outputs": [str(output)]})


def run_wrap(command: WrapCommand, console: Console) -> None:
    """Wrap the values."""
    with table_job(command, console) as job:
        matrix: Any = read_matrix(job.adata)
        transform = cast(TransformName, command.transform)
        wrapped = wrap(matrix, transform=transform, keep_missing=command.keep_missing, rng=command.seed)
        job.write(_laid_out_as_input(job.adata, wrapped))


def run_correct(command: CorrectCommand, console: Console) -> None:
    """Correct the values, and save the fit if asked."""
    if command.save_fit is not None:
        if command.reference is not None:
            raise ValueError("With --reference nothing is fitted, so leave out --save-fit.")
        if command.save_fit.suffix != ".h5ad":
            raise ValueError(f"--save-fit takes the name of an .h5ad file; got {command.save_fit.name!r}.")
        _check_free(command, command.save_fit)
    with table_job(command, console) as job:
        job.write(_corrected(command, job.adata, job.reference, console))
        if command.save_fit is not None:  # after the table, so that a failure leaves no new fit beside an old table
            write(job.adata, command.save_fit, overwrite=command.force)


def _corrected(command: CorrectCommand, adata: AnnData, reference: AnnData | None, console: Console) -> OutputTable:
    in_place = reference is not None and "in_place" in reference.uns.get("corrected", {}).get("params", ())
    pp.correct_batches(
        adata,
        command.batch,
        command.condition,
        command.order,
        qc=command.qc,
        remove=command.remove,
        reference_batch=command.reference_batch or None,
        reference=reference,
        key_added=None if in_place else "corrected",
    )
    entry = adata.uns["corrected"]
    fitted_to = repr(entry["params"]["qc"]) if "qc" in entry["params"] else "all samples"
    drift = f", and drift as seen in {fitted_to}" if "order" in entry["params"] else ""
    effects = [counted(len(entry["batches"]), "batch", "batches")] * bool(len(entry["batches"]))
    effects += [listed(entry["quantities"])] if "quantities" in entry else []
    n_corrected = adata.n_obs - int(np.sum(adata.obs.get("corrected_left", 0)))
    if reference is None:
        console.say(f"Removed the effects of {' and of '.join(effects)}{drift}.")
    else:
        console.say(f"Applied the reference's correction to {n_corrected:,} of {counted(adata.n_obs, 'sample')}.")
    return _laid_out_as_input(adata, adata.X if in_place else adata.layers["corrected"])


def run_fillna(command: FillnaCommand, console: Console) -> None:
    """Fill the gaps."""
    with table_job(command, console) as job:
        job.write(_filled(command, job.adata, console))


def _filled(command: FillnaCommand, adata: AnnData, console: Console) -> OutputTable:
    kind = cast(DataKind, command.kind) if command.prepare == "none" else "auto"
    pp.fillna(adata, covariates=command.covariates or [], gaps=cast(GapKind, command.gaps), kind=kind, rng=command.seed)
    entry = adata.uns["filled"]
    values = "as they are" if entry["values"] == "none" else f"for {entry['values']}"
    gaps = "random" if entry["gaps"] == "random" else "below a detection limit"
    console.say(
        f"Took the values {values}, and the gaps as {gaps}. Filled {counted(entry['n_filled'], 'gap')}; "
        f"{entry['n_left']:,} left."
    )
    return _laid_out_as_input(adata, adata.layers["filled"])


def run_impute(command: ImputeCommand, console: Console) -> None:
    """Impute the values."""
    scaling, calibrated = StandardizeOptions.checked(rng=command.seed), not command.published and DDCOptions.calibrated
    options = DDCOptions(scaling=scaling, calibrated=calibrated, **command.options_in(DDCOptions))
    with table_job(command, console) as job:
        if job.reference is not None and stored_method(job.reference, "ddc") is None:
            raise ValueError(f"{str(command.reference)!r} holds no fit of FastDDC. Pass the folder of a scan.")
        job.write(_imputed(options, job.adata, job.reference, console))


def _imputed(options: DDCOptions, adata: AnnData, reference: AnnData | None, console: Console) -> OutputTable:
    detection = detect_in(adata, options, ["imputed"], DEFAULT_KEY, None, reference=reference)[0]
    imputed = _laid_out_as_input(adata, detection.matrices["imputed"])
    is_empty = adata.obs_names.isin(detection.zero_rows) & (detection.row_observed == 0)
    n_filled = int((len(detection.model.usable) - detection.row_observed)[~is_empty].sum())
    n_left = int(np.isnan(as_matrix(detection.matrices["imputed"]).dense()).sum())
    params = detection.model.params
    n_filled *= params.get("kind") != "cells"  # their zeros are not tested, and are no gaps
    values = "as they are" if params.get("kind", "none") == "none" else f"for {params['kind']}"
    method = "calibrated" if params["calibrated"] else "as published"
    method = f"{method}, and took the values {values}" if reference is None else "with the reference's fit"
    console.say(
        f"Replaced {counted(int(detection.row_flagged.sum()), 'flagged value')} and filled "
        f"{counted(n_filled, 'gap')}; {counted(n_left, 'gap')} left. FastDDC ran {method}."
    )
    if len(deviating := adata.obs_names[detection.row_flags]):
        warn(f"Imputing single values does not correct the samples that deviate as a whole: {listed(deviating)}.")
    return imputed


def run_corr(command: CorrCommand, console: Console) -> None:
    """Correlate all pairs of genes, or list each gene's strongest correlations."""
    keywords = count_keywords(command, checked_kind(command.prepare))
    with table_job(command, console) as job:
        job.write(_correlations(command, job.adata, keywords | {"transform": command.transform, "rng": command.seed}))


def _correlations(command: CorrCommand, adata: AnnData, keywords: dict[str, Any]) -> OutputTable:
    matrix: Any = read_matrix(adata, mask_var=command.mask_var)
    if command.prepare not in {"auto", "none"}:
        keywords["kind"] = "none"  # --prepare has decided
    scaling = StandardizeOptions.checked(keywords["transform"], rng=command.seed)
    choice = CellChoice.checked(keywords["kind"], keywords["depth"], None, scaling)
    keywords |= given_in_obs(adata, keywords["covariates"], keywords["within"])[0]
    if not choice.overruling and (cells := cells_of(adata, None, command.mask_var, choice)):
        matrix, options, _ = cells
        keywords |= {"kind": "counts", "depth": options.depth}
    names = adata.var_names
    if command.top is None:
        if (masked := matrix.labels.masked) is not None:  # the output leaves them out, so no room is taken for them
            if keywords["kind"] == "counts" and keywords["depth"] is None:
                keywords["depth"] = tally(matrix, np.ones(adata.n_obs, bool))[0]
            names, matrix = names[~masked], matrix.columns(np.flatnonzero(~masked))
            matrix.labels = Labels(columns=names, sample_names=adata.obs_names)
        return OutputTable(pd.DataFrame(corr(matrix, **keywords), index=names, columns=names, copy=False), "id")
    strongest = neighbors(matrix, k=command.top, search=cast(SearchMethod, command.search), **keywords)
    rows, ranks = np.nonzero(strongest.indices >= 0)
    pairs = {
        "variable": names[rows],
        "neighbor": names[strongest.indices[rows, ranks]],
        "correlation": strongest.correlations[rows, ranks],
    }
    if strongest.pvalues is not None:
        pairs["pvalue"] = strongest.pvalues[rows, ranks]
    return OutputTable(pd.DataFrame(pairs), None)
