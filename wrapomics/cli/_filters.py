"""``wrapomics wrap``, ``fillna``, ``correct``, ``impute`` and ``corr``: a table in, and a table out."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pp
from .._correlation.api import corr
from .._counts.finding import tally
from .._counts.options import CellChoice
from .._counts.slots import cells_of
from .._ddc.options import DDCOptions
from .._ddc.slots import DEFAULT_KEY, detect_in
from .._matrix import Labels, as_matrix
from .._neighbors import neighbors
from .._prepare.api import prepared
from .._runtime.messages import counted, listed, warn
from .._scaling.standardize import StandardizeOptions
from .._scan.api import LAZY_ABOVE, read_reference
from .._store.reading import read_matrix, stored_method
from .._types import DataKind, GapKind, PreparedKind, SearchMethod, TransformName, Values
from .._wrapping import wrap
from ..io._common.frames import column_name
from ..io._write.atomic import check_not_existing, check_not_input, staged
from ..io._write.stores import write
from ..io._write.tables import write_table
from ._commands import (
    CorrCommand,
    CorrectCommand,
    FillnaCommand,
    FilterCommand,
    ImputeCommand,
    SheetFilterCommand,
    WrapCommand,
)
from ._console import Console
from ._inputs import checked_kind, count_keywords, is_left_unprepared, read_table, reference_of

_Command = TypeVar("_Command", bound=FilterCommand)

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


class _Inputs(NamedTuple):
    adata: AnnData
    reference: AnnData | None


class _OutputTable(NamedTuple):
    table: pd.DataFrame
    index_heading: str | None  # None leaves the index out


def _laid_out_as_input(adata: AnnData, values: Values) -> _OutputTable:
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
    return _OutputTable(pd.concat(parts, axis=1).set_axis(table.index), entry.get("id_column", heading))


def _sheet(command: FilterCommand) -> tuple[Path | None, str | None]:
    """Return the sample sheet and its column of names, if the command takes one."""
    return (command.samples, command.sample_column) if isinstance(command, SheetFilterCommand) else (None, None)


def _check_free(command: FilterCommand, output: Path) -> None:
    """Raise if a file is an input, or exists and may not be replaced."""
    check_not_input([output], [command.table, _sheet(command)[0], reference_of(command)])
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


def _read_prepared(command: FilterCommand, kind: PreparedKind, console: Console) -> _Inputs:
    """Read the table and any reference, and put the values to work on in ``.X``."""
    path = reference_of(command)
    reference = None if path is None else read_reference(path)
    samples, sample_column = _sheet(command)
    lazy = LAZY_ABOVE if isinstance(command, CorrCommand) else False
    adata = read_table(command, console, samples=samples, sample_column=sample_column, lazy=lazy)
    of_cells = isinstance(command, CorrCommand) and is_left_unprepared(command, kind, adata)
    if (kind != "none" and not of_cells) if reference is None else "prepare" in reference.uns:
        is_default = kind == type(command).prepare
        adata, steps = prepared(
            adata, "auto" if reference is not None and is_default else kind, command.layer, reference
        )
        console.say(" ".join(steps))
    elif command.layer is not None:
        adata.X = read_matrix(adata, command.layer).values
    return _Inputs(adata, reference)


def _save_fit(command: FilterCommand, adata: AnnData) -> None:
    """Save a correction if asked. It follows the table, so that a failure leaves no new fit beside an old table."""
    if isinstance(command, CorrectCommand) and command.save_fit is not None:
        write(adata, command.save_fit, overwrite=command.force)


def _run_filter(
    command: _Command, compute: Callable[[_Command, _Inputs, Console], _OutputTable], console: Console
) -> None:
    """Read, prepare, compute and write."""
    kind = checked_kind(command.prepare)
    output = _checked_output(command)
    if isinstance(command, CorrectCommand) and command.save_fit is not None:
        if command.reference is not None:
            raise ValueError("With --reference nothing is fitted, so leave out --save-fit.")
        if command.save_fit.suffix != ".h5ad":
            raise ValueError(f"--save-fit takes the name of an .h5ad file; got {command.save_fit.name!r}.")
        _check_free(command, command.save_fit)
    if isinstance(command, ImputeCommand):
        _ddc_options(command)  # refuse wrong ones before the table is read
    if isinstance(command, CorrCommand):
        count_keywords(command, kind)
    if output is None:
        inputs = _read_prepared(command, kind, console)
        table, index_heading = compute(command, inputs, console)
        write_table(table, sys.stdout, index_heading)
        sys.stdout.flush()
        _save_fit(command, inputs.adata)
        return
    with staged(output.parent, [output.name], overwrite=command.force) as stage:
        inputs = _read_prepared(command, kind, console)
        table, index_heading = compute(command, inputs, console)
        write_table(table, stage / output.name, index_heading)
        _save_fit(command, inputs.adata)
    console.say(f"Wrote {output}.")
    if command.json:
        adata = inputs.adata
        sizes = {"n_samples": adata.n_obs, "n_variables": adata.n_vars}
        console.print_json(sizes | {"samples_in": adata.uns["read"]["samples_in"], "outputs": [str(output)]})


def _filter(compute: Callable[[_Command, _Inputs, Console], _OutputTable]) -> Callable[[_Command, Console], None]:
    """Make a command of a function that computes its table."""
    return lambda command, console: _run_filter(command, compute, console)


def _ddc_options(command: ImputeCommand) -> DDCOptions:
    """Return the checked options of FastDDC."""
    scaling = StandardizeOptions.checked(rng=command.seed)
    return DDCOptions(
        scaling=scaling,
        quantile=DDCOptions.quantile if command.quantile is None else command.quantile,
        calibrated=False if command.published else "auto",
        kind=cast(DataKind, command.kind),
        fdr=command.fdr,
        search=cast(SearchMethod, command.search),
    )


@_filter
def run_wrap(command: WrapCommand, inputs: _Inputs, console: Console) -> _OutputTable:
    """Wrap the values."""
    adata = inputs.adata
    matrix: Any = read_matrix(adata)
    transform = cast(TransformName, command.transform)
    return _laid_out_as_input(
        adata, wrap(matrix, transform=transform, keep_missing=command.keep_missing, rng=command.seed)
    )


@_filter
def run_correct(command: CorrectCommand, inputs: _Inputs, console: Console) -> _OutputTable:
    """Correct the values."""
    adata, reference = inputs
    batch, condition, remove = (
        list(map(column_name, names or ())) for names in (command.batch, command.condition, command.remove)
    )
    in_place = reference is not None and "in_place" in reference.uns.get("corrected", {}).get("params", ())
    pp.correct_batches(
        adata,
        batch,
        condition,
        command.order and column_name(command.order),
        qc=command.qc,
        remove=remove,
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


@_filter
def run_fillna(command: FillnaCommand, inputs: _Inputs, console: Console) -> _OutputTable:
    """Fill the gaps."""
    adata = inputs.adata
    pp.fillna(
        adata,
        covariates=[column_name(name) for name in command.covariates or ()],
        gaps=cast(GapKind, command.gaps),
        kind=cast(DataKind, command.kind) if command.prepare == "none" else "auto",
        rng=command.seed,
    )
    entry = adata.uns["filled"]
    values = "as they are" if entry["values"] == "none" else f"for {entry['values']}"
    gaps = "random" if entry["gaps"] == "random" else "below a detection limit"
    console.say(
        f"Took the values {values}, and the gaps as {gaps}. Filled {counted(entry['n_filled'], 'gap')}; "
        f"{entry['n_left']:,} left."
    )
    return _laid_out_as_input(adata, adata.layers["filled"])


@_filter
def run_impute(command: ImputeCommand, inputs: _Inputs, console: Console) -> _OutputTable:
    """Impute the values."""
    adata, reference = inputs
    options = _ddc_options(command)
    if reference is not None and stored_method(reference, "ddc") is None:
        raise ValueError(f"{str(command.reference)!r} holds no fit of FastDDC. Pass the folder of a scan.")
    detection = detect_in(adata, options, ["imputed"], DEFAULT_KEY, None, reference=reference)[0]
    imputed = _laid_out_as_input(adata, detection.matrices["imputed"])
    is_spared = adata.obs_names.isin(detection.zero_rows) & (detection.row_observed == 0)
    n_filled = int((len(detection.model.usable) - detection.row_observed)[~is_spared].sum())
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


@_filter
def run_corr(command: CorrCommand, inputs: _Inputs, console: Console) -> _OutputTable:
    """Correlate all pairs of genes, or list each gene's strongest correlations."""
    adata = inputs.adata
    keywords: dict[str, Any] = count_keywords(command, "none") | {"transform": command.transform, "rng": command.seed}
    matrix: Any = read_matrix(adata, mask_var=command.mask_var)
    if command.prepare not in {"auto", "none"}:
        keywords["kind"] = "none"  # --prepare has decided
    scaling = StandardizeOptions.checked(command.transform, rng=command.seed)
    choice = CellChoice.checked(keywords["kind"], keywords["depth"], keywords["within"], scaling)
    if not choice.overruling and (cells := cells_of(adata, None, command.mask_var, choice)):
        matrix, options, _ = cells
        keywords |= {"kind": "counts", "depth": options.depth, "within": options.within}
    names = adata.var_names
    if command.top is None:
        if (masked := matrix.labels.masked) is not None:  # the output leaves them out, so no room is taken for them
            if keywords["kind"] == "counts" and keywords["depth"] is None:
                keywords["depth"] = tally(matrix, np.ones(adata.n_obs, bool))[0]
            names, matrix = names[~masked], matrix.columns(np.flatnonzero(~masked))
            matrix.labels = Labels(columns=names, sample_names=adata.obs_names)
        return _OutputTable(pd.DataFrame(corr(matrix, **keywords), index=names, columns=names, copy=False), "id")
    strongest = neighbors(matrix, k=command.top, search=cast(SearchMethod, command.search), **keywords)
    rows, ranks = np.nonzero(strongest.indices >= 0)
    pairs = {
        "variable": names[rows],
        "neighbor": names[strongest.indices[rows, ranks]],
        "correlation": strongest.correlations[rows, ranks],
    }
    if strongest.pvalues is not None:
        pairs["pvalue"] = strongest.pvalues[rows, ranks]
    return _OutputTable(pd.DataFrame(pairs), None)
