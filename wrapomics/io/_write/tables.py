"""Write text that spreadsheets open safely: any table, and modules for Cytoscape and for enrichment tools."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._modules.slots import StoredModules
from ..._runtime.checks import between
from ..._runtime.messages import warn
from ..._store.reading import gene_names, written_columns
from .._common.frames import escape_formula
from .atomic import ResultFiles, holds_result, starts_with

MODULE_FILES = ("nodes.tsv", "edges.tsv", "modules.gmt", "eigengenes.tsv")
_OF_TRAITS, _OF_PRESERVATION = starts_with("module\ttrait\t"), starts_with("module\t.*\tdensity_reference\t")
_EXPORTED = {
    "nodes.tsv": starts_with("id\tlabel\tmodule\tmembership\thub_rank"),
    "edges.tsv": starts_with("source\ttarget\tinteraction\tcorrelation\tmodule\n"),
    "modules.gmt": starts_with(r"M\d+\twrapomics |\Z"),
    "eigengenes.tsv": starts_with(r"sample(\tM\d+)*\n"),
}


def _safe(values: pd.Series | pd.Index) -> pd.Index:
    codes, levels = pd.factorize(values)
    return pd.Index([*(escape_formula(str(level)) for level in levels), None], dtype=object)[codes]


def write_table(table: pd.DataFrame, target: Path | IO[str], corner: str | None, missing: str = "NA") -> None:
    """Write a table with tabs, or with commas if the name says so. With ``corner``, the index is the first column.

    A spreadsheet that opens it takes none of its text for a formula.
    """
    out = table.copy(deep=False)
    for at, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            out.isetitem(at, _safe(table.iloc[:, at]).to_numpy())
    out.columns = _safe(table.columns)
    if corner is not None:
        out.index = _safe(table.index)
    sep = "," if isinstance(target, Path) and ".csv" in target.suffixes[-2:] else "\t"
    texts = [out.index, out.columns, *(column.unique() for _, column in out.select_dtypes(exclude="number").items())]
    # Python's writer quotes a line feed, but a carriage return only from version 3.13.
    has_return = any(isinstance(text, str) and "\r" in text for text in chain(*texts))
    out.to_csv(
        target,
        sep=sep,
        na_rep=missing,
        index=corner is not None,
        index_label=corner,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL,
    )


def _is_plot(table_test: Callable[[Path], bool]) -> Callable[[Path], bool]:
    """Return a test of whether a picture has our mark, or, as earlier releases set none, lies beside our table."""
    is_marked, is_drawn = (starts_with(f"(?s).{{0,200}}Software.{name}") for name in ("wrapomics", "Matplotlib"))
    return lambda path: is_marked(path) or (is_drawn(path) and table_test(path.with_suffix(".tsv")))


COMMAND_FILES = ResultFiles(
    {
        "module_preservation.tsv": _OF_PRESERVATION,
        "module_preservation.png": _is_plot(_OF_PRESERVATION),
        **_EXPORTED,
        "result.h5ad": holds_result("modules"),
        "module_traits.tsv": _OF_TRAITS,
        "module_traits.png": _is_plot(_OF_TRAITS),
    }
)


def _nodes(stored: StoredModules) -> pd.DataFrame:
    """Return a row for every gene. Cytoscape joins rows by ``id``, so repeated identifiers are numbered."""
    adata = stored.adata
    if not adata.var_names.is_unique:
        warn("Some identifiers of genes repeat, so the later ones end in -1, -2 and so on in the nodes and edges.")
    names = gene_names(adata)
    nodes = {
        "id": make_index_unique(adata.var_names),
        "label": adata.var_names if names is None else names,
        "module": stored.labels().array,
        "membership": stored.membership().to_numpy().round(6),
    }
    table = pd.DataFrame(nodes)
    strength = table["membership"].abs().groupby(table["module"], observed=True)
    table["hub_rank"] = strength.rank(method="first", ascending=False).astype("Int64")
    has_stability = f"{stored.key}_stability" in written_columns(adata, stored.key, "var")
    return table.assign(stability=stored.var("stability").round(2)) if has_stability else table


def _edges(stored: StoredModules, nodes: pd.DataFrame, min_corr: float) -> pd.DataFrame:
    """Return each pair of neighbours once, if both are in a module."""
    graph = stored.graph().tocoo()
    codes = nodes["module"].cat.codes.to_numpy()
    kept = (codes[graph.row] >= 0) & (codes[graph.col] >= 0) & (abs(graph.data) >= min_corr)
    pairs = np.sort(np.column_stack([graph.row, graph.col])[kept], axis=1).astype(np.int64)
    first = np.unique(pairs[:, 0] * len(nodes) + pairs[:, 1], return_index=True)[1]
    (source, target), r = pairs[first].T, graph.data[kept][first].astype(np.float64).round(4)
    ids = nodes["id"].to_numpy()
    edges = {
        "source": ids[source],
        "target": ids[target],
        "interaction": np.where(r > 0, "positive", "negative"),
        "correlation": r,
        "module": nodes["module"].iloc[source].where(codes[source] == codes[target]).array,
    }
    return pd.DataFrame(edges)


def _gmt(nodes: pd.DataFrame) -> str:
    """Return a line for each module: its name, a description, and its genes' names, from the hub down.

    A field is one gene, which tools look up as it stands. So a group such as "HBA1;HBA2" is named by its first.
    """
    lines = []
    for module, genes in nodes.sort_values("hub_rank").groupby("module", observed=True):
        firsts = (re.sub(r"\s+", " ", re.split(r";|///", str(name))[0]).strip() for name in genes["label"])
        names = dict.fromkeys(map(escape_formula, filter(None, firsts)))
        lines.append("\t".join([str(module), "wrapomics co-expression module", *names]) + "\n")
    return "".join(lines)


def write_module_files(stored: StoredModules, folder: Path, min_corr: float | None) -> None:
    """Write the files of `MODULE_FILES` to an empty folder, and without ``min_corr`` all but the edges."""
    nodes = _nodes(stored)
    # Cytoscape skips empty fields when it guesses a column's type. It would take "NA" for a module's name.
    write_table(nodes, folder / "nodes.tsv", None, missing="")
    if min_corr is not None:
        write_table(_edges(stored, nodes, min_corr), folder / "edges.tsv", None, missing="")
    (folder / "modules.gmt").write_text(_gmt(nodes), encoding="utf-8", errors="replace", newline="\n")
    write_table(stored.eigengenes(), folder / "eigengenes.tsv", "sample")


def write_modules(
    adata: AnnData,
    folder: str | os.PathLike[str],
    *,
    min_corr: float = 0.0,
    key: str = "modules",
    overwrite: bool = False,
) -> None:
    """Export modules: ``nodes.tsv`` and ``edges.tsv`` for Cytoscape, ``modules.gmt``, and ``eigengenes.tsv``.

    The GMT file lists genes by name if ``var`` has a column of names, and else by identifier. All files are written, or
    none.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.modules` has run on.
    folder
        Where to write. It is created if need be.
    min_corr
        Leave out the edges that are weaker than this, in absolute value.
    key
        The ``key_added`` of that run.
    overwrite
        Replace the files of an earlier export. Other files of these names are never replaced.

    Returns
    -------
    ``None``.

    Examples
    --------
    >>> import os, tempfile
    >>> adata = wo.datasets.simulate(60, 100)
    >>> wo.tl.modules(adata)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wo.write_modules(adata, folder)
    ...     sorted(os.listdir(folder))
    ['edges.tsv', 'eigengenes.tsv', 'modules.gmt', 'nodes.tsv']
    """
    stored = StoredModules.of(adata, key)
    min_corr = between("min_corr", min_corr, 0, 1, ends=True)
    with ResultFiles(_EXPORTED).staged(Path(folder).expanduser(), MODULE_FILES, [], overwrite=overwrite) as stage:
        write_module_files(stored, stage, min_corr)
