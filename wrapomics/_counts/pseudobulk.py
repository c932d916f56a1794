"""Sum the counts of single cells by sample and cell type, and carry their annotation over."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._matrix import Matrix, as_matrix
from .._runtime.messages import counted, listed, option_text
from .._runtime.parallel import running
from .._stats import renumbered
from .._store.reading import column, loaded_table, read_matrix, sheet_columns, users_columns
from .._store.writing import record
from .census import fault_of_first_rows, group_sums
from .slots import counts_of

if TYPE_CHECKING:
    from anndata import AnnData

N_CELLS = "n_cells"
MIN_CELLS = 10  # of a sum; muscat and decoupler have this default too
_USUAL_LAYERS = ("counts", "raw_counts", "raw", "original", "umi", "sum")
_REMEDY = (
    "Sums need the raw counts. Keep them before you normalise, as with adata.layers['counts'] = adata.X.copy(), and "
    "round counts that were corrected for ambient RNA."
)


class Counts(NamedTuple):
    """The raw counts of cells, their genes, and where they are, in words."""

    matrix: Matrix
    var: pd.DataFrame
    source: str


class Pseudobulk(NamedTuple):
    """The sums that have enough cells, the labels and ``n_cells`` of all, and sentences on what was left out."""

    sums: AnnData
    all_sizes: pd.DataFrame
    notes: list[str]
    left_out: list[str]  # those of the notes that are on cells and sums
    of_cell: np.ndarray  # each cell's sum, or -1


def _candidates(adata: AnnData, layer: str | None) -> Iterator[Counts]:
    """Yield the layer that was named, or else the matrices in the order in which they are likely to hold counts."""
    var = loaded_table(adata.var)[users_columns(adata, "var")]
    if layer is None and adata.X is not None:
        yield Counts(read_matrix(adata), var, ".X")
    others = sorted((name for name in adata.layers if name is not None), key=lambda name: name not in _USUAL_LAYERS)
    likely = [name for name in others if name in _USUAL_LAYERS or "count" in name.lower()]
    for name in likely if layer is None else [layer]:
        yield Counts(read_matrix(adata, name), var, f"layers[{name!r}]")
    if layer is None and adata.raw is not None:
        yield Counts(as_matrix(adata.raw.X), loaded_table(adata.raw.var), ".raw")


def find_counts(adata: AnnData, layer: str | None) -> Counts:
    """Return the first matrix that starts with raw counts, or else those behind normalised cells, or raise."""
    faults = []
    for counts in _candidates(adata, layer):
        if (fault := fault_of_first_rows(counts.matrix)) is None:
            return counts
        faults.append(f"{counts.source} holds {fault}")
    with suppress(ValueError), running(None, False):
        if found := counts_of(adata, layer, needs_depth=False):
            var = loaded_table(adata.var)[users_columns(adata, "var")]
            return Counts(found.counts.matrix, var, f"the normalised values in {found.params['counts_in']}")
    advice = (
        f" If another layer has them, name it with {option_text('layer')}." if layer is None and adata.layers else ""
    )
    raise ValueError(f"Found no raw counts: {'; '.join(faults) or '.X is empty'}. {_REMEDY}{advice}")


def label_codes(adata: AnnData, keys: list[str]) -> np.ndarray:
    """Number the combinations of some columns in their sorted order. A cell that lacks a label gets -1."""
    codes = np.zeros(adata.n_obs, np.int64)
    for key in keys:
        labels = pd.Categorical(column(adata, "obs", key))
        is_blank = np.append(labels.categories.astype(str).str.strip() == "", True)[labels.codes]
        codes = np.where(is_blank | (codes < 0), -1, codes * len(labels.categories) + labels.codes)
        codes[codes >= 0] = pd.factorize(codes[codes >= 0], sort=True)[0]
    return codes


def label_texts(labels: pd.Series) -> np.ndarray:
    """Return labels as text. Whole numbers that a gap has turned into floats lose their ".0"."""
    labels = labels.astype(object).infer_objects()
    if pd.api.types.is_float_dtype(labels) and (labels.dropna() % 1 == 0).all():
        labels = labels.astype("Int64")
    return np.asarray(labels.astype(object).map(str).to_numpy(object))


def _representatives(values: pd.Series, codes: np.ndarray) -> np.ndarray | None:
    """Return one cell of each group to take its value from, or None if a group has two values. Gaps are ignored."""
    own, rows = pd.factorize(values)[0], np.flatnonzero(codes >= 0)
    known = rows[own[rows] >= 0]
    cells = np.zeros(codes.max(initial=0) + 1, np.intp)
    cells[codes[rows]] = rows
    cells[codes[known]] = known
    return cells if (own[cells[codes[known]]] == own[known]).all() else None


def is_constant(values: pd.Series, codes: np.ndarray) -> bool:
    """Whether a column has one value within each group, apart from gaps."""
    return _representatives(values, codes) is not None


def _annotation(adata: AnnData, keys: list[str], codes: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each sum, with the columns that are constant within all, and the names of the others."""
    columns = {name: column(adata, "obs", name) for name in dict.fromkeys(keys + sheet_columns(adata))}
    kept = {
        f"{name}_of_cells" if name == N_CELLS else name: own.iloc[rows].array
        for name, own in columns.items()
        if (rows := _representatives(own, codes)) is not None
    }
    dropped = [name for name in columns if name not in kept and f"{name}_of_cells" not in kept]
    texts = [label_texts(pd.Series(kept[key])) for key in keys]
    names = pd.Index(["_".join(labels) for labels in zip(*texts, strict=True)], object)
    if names.has_duplicates:  # as of "a_b" with "c", and "a" with "b_c"
        names = pd.Index([f"{name}_{at}" for at, name in enumerate(names)], object)
    obs = pd.DataFrame(kept, names).assign(**{N_CELLS: np.bincount(codes[codes >= 0])})
    return obs, dropped


def sum_cells(adata: AnnData, keys: list[str], min_cells: int, layer: str | Counts | None) -> Pseudobulk:
    """Sum the cells that share their labels in all ``keys``. ``layer`` may be the counts themselves."""
    from anndata import AnnData

    counts, codes = layer if isinstance(layer, Counts) else find_counts(adata, layer), label_codes(adata, keys)
    if (codes < 0).all():
        raise ValueError(f"No cell has a label in {' and in '.join(map(repr, keys))}.")
    obs, dropped = _annotation(adata, keys, codes)
    is_kept = (obs[N_CELLS] >= min_cells).to_numpy()
    if not is_kept.any():
        raise ValueError(
            f"No combination of {listed(keys)} has {min_cells} cells; the largest has {obs[N_CELLS].max()}. Check that "
            "these columns name samples and cell types, and that the rows are cells."
        )
    of_cell = renumbered(codes, is_kept)
    sums, fault = group_sums(counts.matrix, of_cell, int(is_kept.sum()))
    if fault:
        raise ValueError(f"{counts.source} holds {fault}. {_REMEDY}")

    n_unlabelled, too_small = int((codes < 0).sum()), list(obs.index[~is_kept])
    notes = [f"Took the raw counts from {counts.source}."] if layer is None and counts.source != ".X" else []
    left_out = [f"Left out {counted(n_unlabelled, 'cell')} without a label."] * bool(n_unlabelled)
    if too_small:
        left_out.append(f"Left out {counted(len(too_small), 'sum')} of under {min_cells} cells: {listed(too_small)}.")
    notes += left_out
    notes += [f"Dropped the columns that vary within a sum: {listed(dropped, 10)}."] * bool(dropped)
    entry = record(
        {"method": "pseudobulk", "keys": keys, "min_cells": min_cells},
        source=counts.source,
        n_unlabelled=n_unlabelled,
        n_too_small=len(too_small),
        **({"dropped_columns": np.array(list(map(str, dropped)), object)} if dropped else {}),
    )
    entry["written"] = {"obs": np.array([N_CELLS], object)}
    summed = AnnData(sums, obs=obs[is_kept].copy(), var=counts.var.copy(), uns={"pseudobulk": entry})
    for name in summed.obs.select_dtypes("category"):
        summed.obs[name] = summed.obs[name].cat.remove_unused_categories()
    return Pseudobulk(summed, obs, notes, left_out, of_cell)


def note_numbers_of_cells(sums: AnnData, sizes: np.ndarray, name: str) -> None:
    """Store the numbers of cells as ours, so that the checks allow for them and do not take them for a trait."""
    sums.obs[name] = sizes
    sums.uns["pseudobulk"] = record({"method": "pseudobulk"}) | {"written": {"obs": np.array([name], object)}}
