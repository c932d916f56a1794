"""``wrapomics wrap``, ``impute`` and ``corr``: a table in, and a table out."""

import sys
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from typer import Option

from .._matrix import as_matrix
from .._runtime.checks import one_of
from .._scan.preparing import prepared
from .._slots.reading import read_matrix
from ..core._cells.detecting import detect
from ..core._correlation import api as _corr
from ..core._neighbors import api as _neighbors
from ..core._scaling import api as _wrap
from ..core._scaling.prepare import KINDS
from ..io._atomic import check_not_existing, staged
from ..io._tables import write_table
from . import _options as o
from ._running import Run, command, reads_tables


def _as_it_came(adata: AnnData, values: Any) -> tuple[pd.DataFrame, str]:
    """With the samples where the input had them."""
    matrix = as_matrix(values)
    matrix.check_dense_memory(2 * matrix.dtype.itemsize)
    table = pd.DataFrame(matrix.dense(), index=adata.obs_names, columns=adata.var_names)
    return (table, "sample") if adata.uns["read"]["samples_in"] == "rows" else (table.T, "id")


def _filter(run: Run, work: Callable[[AnnData], tuple[pd.DataFrame, str | None]]) -> None:
    given = run.given
    output = run.given["output"]
    one_of("--prepare", given["prepare"], KINDS)
    output = None if output is None or str(output) == "-" else output
    if output is None and given["json"]:
        raise ValueError("--json and the table cannot share standard output. Name a file for the table with -o.")
    if output is not None:
        if output.is_dir() or output.suffix.lower() in {".xlsx", ".xls", ".h5ad", ".zarr", ".gct"}:
            raise ValueError(f"The output is a text table, so name a .tsv or .csv file; got {str(output)!r}.")
        if output.exists() and not output.is_file():
            raise ValueError(f"{str(output)!r} is a pipe or a device. Leave out -o to write to standard output.")
        if not given["force"]:
            check_not_existing([output], "Choose another name, or pass --force.")
    adata = run.read()
    if given["prepare"] != "none":
        adata, steps = prepared(adata, given["prepare"], given["layer"])
        run.say(" ".join(steps))
    elif given["layer"] is not None:
        adata.X = read_matrix(adata, given["layer"]).values
    table, corner = work(adata)
    if output is None:
        write_table(table, sys.stdout, corner)
        sys.stdout.flush()
        return
    with staged(output.absolute().parent, [output.name]) as stage:
        write_table(table, stage / output.name, corner)
    run.say(f"Wrote {output}.")
    if given["json"]:
        sizes = {"n_samples": adata.n_obs, "n_variables": adata.n_vars}
        run.print_json(sizes | {"samples_in": adata.uns["read"]["samples_in"], "outputs": [str(output)]})


@reads_tables
def wrap(
    table: o.Table,
    output: o.OutputTable = None,
    transform: o.Transform = "wrap",
    keep_missing: Annotated[bool, Option("--keep-missing", help="Do not fill gaps with the centre.")] = False,
    prepare: o.Prepare = "none",
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Pull each gene's outliers back towards its centre.

    \b
    Examples:
      wrapomics wrap expression.tsv -o wrapped.tsv
      wrapomics wrap counts.tsv --prepare counts | gzip > wrapped.tsv.gz
    """
    with command(locals() | shared) as run:
        options: dict[str, Any] = {"transform": transform, "keep_missing": keep_missing, "rng": seed}
        _filter(run, lambda adata: _as_it_came(adata, _wrap.wrap(read_matrix(adata), **options)))


@reads_tables
def impute(
    table: o.Table,
    output: o.OutputTable = None,
    published: o.Published = False,
    quantile: o.Quantile = 0.99,
    fdr: o.Fdr = None,
    prepare: o.Prepare = "none",
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Replace flagged and missing values by FastDDC's predictions.

    \b
    Examples:
      wrapomics impute expression.tsv -o imputed.tsv
      wrapomics impute proteinGroups.txt --prepare intensities --fdr 0.05 -o imputed.tsv
    """
    with command(locals() | shared) as run:
        options = run.ddc_options()
        _filter(
            run, lambda adata: _as_it_came(adata, detect(read_matrix(adata), options, ["imputed"]).cells["imputed"])
        )


def _correlations(adata: AnnData, top: int | None, **options: Any) -> tuple[pd.DataFrame, str | None]:
    matrix = read_matrix(adata)
    names = adata.var_names
    if top is None:
        return pd.DataFrame(_corr.corr(matrix, **options), index=names, columns=names, copy=False), "id"
    neighbors = _neighbors.neighbors(matrix, k=top, **options)
    rows, places = np.nonzero(neighbors.indices >= 0)
    pairs = {"variable": names[rows], "neighbor": names[neighbors.indices[rows, places]]}
    return pd.DataFrame(pairs | {"correlation": neighbors.correlations[rows, places]}), None


@reads_tables
def corr(
    table: o.Table,
    output: o.OutputTable = None,
    transform: o.Transform = "wrap",
    top: Annotated[int | None, Option(help="List each gene's K strongest, not all.", metavar="K", min=1)] = None,
    prepare: o.Prepare = "none",
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Write the robust correlations between genes.

    \b
    Examples:
      wrapomics corr panel.tsv -o correlations.tsv
      wrapomics corr expression.tsv --top 20 -o network.tsv
    """
    with command(locals() | shared) as run:
        _filter(run, lambda adata: _correlations(adata, top, transform=transform, rng=seed))
