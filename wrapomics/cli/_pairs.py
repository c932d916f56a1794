"""``wrapomics pairs``: one table or two in, and the significant pairs out."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._pairs.api import get_pairs
from .._runtime.messages import counted, warn_once
from .._scan.api import LAZY_ABOVE
from .._store.reading import gene_names
from .._values.evidence import MANY_VARIABLES
from ..io._common.options import ReadOptions
from ..io._read import read_with
from ._commands import PairsCommand
from ._console import Console
from ._filters import OutputTable, table_job
from ._inputs import checked_kind, count_keywords, on_cluster


def _read_other(path: Path, samples: pd.Index, console: Console) -> AnnData:
    """Read the second table, the way round in which it names some of these samples."""
    for samples_in in ("columns", "rows"):
        with suppress(ValueError):
            other, notes, _ = read_with(path, None, ReadOptions(samples_in=samples_in).checked(), LAZY_ABOVE)
            if other.obs_names.isin(samples).any():
                break
    else:  # for the error, which the reader or the join gives
        other, notes, _ = read_with(path, None, ReadOptions().checked(), LAZY_ABOVE)
    console.say(other.uns["read"]["summary"])
    warn_once(notes)
    return other


def _second_table(command: PairsCommand, adata: AnnData, console: Console) -> tuple[Any, AnnData | None]:
    """Return what `get_pairs` takes as ``other``, and the second file's content."""
    if command.other is None:
        return command.trait or None, None
    if command.trait:
        raise ValueError("Pass either a second table or --trait.")
    other = _read_other(command.other, adata.obs_names, console)
    traits = other.obs.select_dtypes(["number", "bool"])
    if other.uns["read"]["source"] in {"h5ad", "zarr"} or other.n_vars >= MANY_VARIABLES or traits.empty:
        return other, other
    console.say(f"Its numeric annotation is tested too: {', '.join(traits)}.")  # such as the age among other traits
    return pd.concat([traits, other.to_df()], axis=1), None


def _node_names(adata: AnnData | None, labels: pd.Series) -> pd.Series:
    """Return the genes' names in place of their identifiers, which are added where a name is not unique."""
    if adata is None or (found := gene_names(adata)) is None:
        return labels.astype(str)
    names = pd.Series(found, adata.var_names)[~adata.var_names.duplicated()]
    return labels.map(names.mask(names.duplicated(keep=False), names + " (" + names.index + ")"))


def _with_nodes(table: pd.DataFrame, first: AnnData, second: AnnData | None, is_one_table: bool) -> pd.DataFrame:
    """Add the columns that Cytoscape takes for the nodes, unless ``a`` and ``b`` serve as well."""
    source, target = _node_names(first, table["a"]), _node_names(first if is_one_table else second, table["b"])
    if not is_one_table:  # a gene and its protein may have one name, and would be one node
        target = target.mask(target.isin(source), target + " (second table)")
    is_same = np.array_equal(source, table["a"]) and np.array_equal(target, table["b"])
    return table if is_same else table.assign(source=source, target=target)


def run_pairs(command: PairsCommand, console: Console) -> None:
    """Test all pairs, and write those that pass."""
    keywords = count_keywords(command, checked_kind(command.prepare))
    keywords |= {"kind": keywords["kind"] or "auto", "transform": command.transform, "rng": command.seed}
    with on_cluster(command.scheduler), table_job(command, console) as job:
        other, second = _second_table(command, job.adata, console)
        if other is None and command.prepare not in {"auto", "none"}:
            keywords["kind"] = "none"  # --prepare has decided
        keywords["between"] = command.between
        table = get_pairs(job.adata, other, mask_var=command.mask_var, top=command.top, fdr=command.fdr, **keywords)
        job.summary.update(table.attrs, listed=len(table))
        if len(table) == table.attrs["passed"]:
            tested = counted(table.attrs["tested"], "pair")
            console.say(f"{len(table):,} of {tested} pass a false discovery rate of {command.fdr:g}.")
        job.write(OutputTable(_with_nodes(table, job.adata, second, other is None), None))
