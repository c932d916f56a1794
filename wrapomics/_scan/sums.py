"""Get the sums of a single-cell study: recognise cells, add their sheet, and sum them or take another tool's sums."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._columns import is_quantity
from .._counts.pseudobulk import MIN_CELLS, N_CELLS, find_counts, is_constant, label_codes, label_texts, sum_cells
from .._counts.slots import are_cells
from .._design.study import StudyDesign
from .._prepare.donors import SIZE_WORDS, columns_like, donor_columns
from .._runtime.messages import counted, listed, option_text
from .._store.reading import column, sheet_columns
from .._types import SampleSheetLike
from ..io._read import with_sheet
from ..io._sheet import Unmatched
from .options import ScanOptions

TOTAL_COUNTS = "total_counts_of_sum"  # the column that stands in for unknown numbers of cells
_TYPE_WORDS = r"cell ?type|cluster|leiden|louvain|annotation|lineage|subpop|cell (ontology|state|class)"


def with_sheet_of_cells(
    cells: AnnData, samples: SampleSheetLike | None, donor_key: str, sample_column: str | None = None
) -> tuple[list[str], Unmatched]:
    """Add a sheet of the donors in ``obs[donor_key]``, or else of the cells. Returns warnings, and who is unmatched."""
    if samples is None or donor_key not in cells.obs.columns:
        return with_sheet(cells, samples, sample_column)
    codes, names = pd.factorize(column(cells, "obs", donor_key))
    donors = AnnData(obs=pd.DataFrame(index=pd.Index(label_texts(pd.Series(names)), object)))
    try:
        notes, unmatched = with_sheet(donors, samples, sample_column)
    except ValueError as of_donors:
        try:
            return with_sheet(cells, samples, sample_column)
        except ValueError:
            raise of_donors from None
    for name in donors.obs.columns.drop(donor_key, errors="ignore"):
        if name in cells.obs.columns:
            notes.append(f"The sheet's column {name!r} replaces that of the cells.")
        values = donors.obs[name]
        cells.obs[name] = (values.astype("category") if values.dtype == object else values).array.take(
            codes, allow_fill=True
        )
    return notes, unmatched


class Sums(NamedTuple):
    """The sums, and for each its sample and type.

    ``sizes`` has the cells of all samples × types if they are known, with gaps where another tool left a sum out.
    """

    adata: AnnData
    samples: np.ndarray
    types: np.ndarray
    n_cells: str  # the column
    sizes: pd.DataFrame | None
    sheet: pd.DataFrame  # the columns that have a role, for each sample
    options: ScanOptions
    steps: list[str]
    empty: list[str]

    @property
    def lost(self) -> list[str]:
        """The samples that have too few cells for any sum."""
        return list(self.sheet.index.difference(self.samples, sort=False))


def refuse_cells(adata: AnnData, options: ScanOptions) -> None:
    """Raise if the rows are single cells, and say which columns to pass."""
    if (adata.X is None and options.layer is None) or not are_cells(adata, options.layer):
        return
    donors, types = (map(str, names) for names in (donor_columns(adata), columns_like(adata, _TYPE_WORDS)))
    donor = options.design.subject or next(donors, "donor")
    cell_type = options.cell_type or next(types, "cell_type")
    groups = [name for name in sheet_columns(adata) if not is_quantity(column(adata, "obs", name))]
    raise ValueError(
        "The rows look like single cells, but the samples of such a study are its donors. Sum the cells by donor and "
        f"cell type, as with {option_text('pseudobulk', donor)} and {option_text('cell_type', cell_type)}. The columns "
        f"of labels are: {listed(groups, 12) or 'none, so add them'}. If each row is a sample after all, pass "
        f"{option_text('pseudobulk', '')}."
    )


def _joined(table: pd.DataFrame, keys: list[str]) -> np.ndarray:
    return np.array(
        [":".join(labels) for labels in zip(*(label_texts(table[key]) for key in keys), strict=True)], object
    )


def _roles(design: StudyDesign) -> list[str]:
    """Return the columns of the sheet that have a role."""
    return list(dict.fromkeys(filter(None, [*design.conditions, design.batch, design.subject])))


def _assemble(
    adata: AnnData,
    every: pd.DataFrame,
    keys: list[str],
    n_cells: str,
    options: ScanOptions,
    *,
    are_counted: bool = True,
) -> Sums:
    """Name the samples by the columns ``keys``, or else by their rows. ``every`` has the omitted sums too."""
    samples, all_samples = (
        _joined(obs, keys) if keys else label_texts(obs.index.to_series()) for obs in (adata.obs, every)
    )
    types, all_types = (
        label_texts(obs[options.cell_type]) if options.cell_type else np.full(len(obs), "", object)
        for obs in (adata.obs, every)
    )
    sheet = every[_roles(options.design)].set_axis(all_samples)
    sheet = sheet[~sheet.index.duplicated()]
    sizes = every[n_cells].groupby([all_samples, all_types]).sum().unstack().loc[sheet.index]
    options = replace(options, kind="counts", layer=None)
    options = options.with_roles(order=options.design.order or "", qc=options.design.qc or "")
    return Sums(adata, samples, types, n_cells, sizes if are_counted and keys else None, sheet, options, [], [])


def _of_cells(cells: AnnData, options: ScanOptions) -> Sums:
    """Sum the cells. A donor whose cells are in several conditions or batches gives a sample for each."""
    assert options.pseudobulk
    donors = label_codes(cells, [options.pseudobulk])
    varying = [name for name in _roles(options.design) if not is_constant(column(cells, "obs", name), donors)]
    keys = list(dict.fromkeys([options.pseudobulk, *varying]))
    result = sum_cells(cells, keys + ([options.cell_type] if options.cell_type else []), MIN_CELLS, options.layer)
    steps = [f"Summed {counted(cells.n_obs, 'cell')} by {listed(result.sums.uns['pseudobulk']['params']['keys'])}."]
    if varying:
        steps.append(f"{listed(varying)} varies within {options.pseudobulk!r}, so each combination is a sample.")
        options = options.with_roles(subject=options.design.subject or options.pseudobulk)
    sums = _assemble(result.sums, result.all_sizes, keys, N_CELLS, options)
    return sums._replace(steps=steps + result.notes, sizes=None if sums.sizes is None else sums.sizes.fillna(0))


def _of_sums(data: AnnData, options: ScanOptions) -> Sums:
    """Take sums as they are, but for the rows that are empty or of few cells."""
    assert options.cell_type
    counts = find_counts(data, options.layer)
    values = counts.matrix.loaded().dense()
    names = dict.fromkeys([*sheet_columns(data), *[N_CELLS] * (N_CELLS in data.obs)])
    obs = pd.DataFrame({name: column(data, "obs", name).array for name in names}, data.obs_names)
    column(data, "obs", options.cell_type)
    n_cells = next(iter(columns_like(data, SIZE_WORDS) + [N_CELLS] * (N_CELLS in obs)), None)
    reads = values.sum(axis=1, dtype=np.float64)
    steps = [f"Took the rows for sums of cells, and {n_cells!r} for their numbers of cells."]
    if n_cells is None:
        obs[TOTAL_COUNTS] = reads
        steps = ["Took the rows for sums of cells, whose noise goes by their counts."]
    size = n_cells or TOTAL_COUNTS
    obs[size] = obs[size].fillna(0)
    is_labelled, is_empty = obs[options.cell_type].notna().to_numpy(), (reads == 0) | (obs[size] == 0).to_numpy()
    is_small = ~is_empty & (obs[size] < MIN_CELLS).to_numpy()
    for is_so, reason in ((~is_labelled, "without a cell type"), (is_small, f"of under {MIN_CELLS} cells")):
        if is_so.any():
            steps.append(f"Left out {counted(int(is_so.sum()), 'sum')} {reason}: {listed(obs.index[is_so])}.")
    if not (is_kept := is_labelled & ~is_empty & ~is_small).any():
        raise ValueError(
            f"No row has a cell type and {MIN_CELLS} cells. To sum cells, pass {option_text('pseudobulk')}."
        )

    every, keys = obs[is_labelled], []
    for donor in filter(None, [options.pseudobulk, options.design.subject, *donor_columns(data)]):
        donors = pd.factorize(every[donor])[0]
        keys = list(
            dict.fromkeys([donor, *(name for name in _roles(options.design) if not is_constant(every[name], donors))])
        )
        if every[donor].notna().all() and not every.duplicated([*keys, options.cell_type]).any():
            options = options.with_roles(subject=options.design.subject or donor) if len(keys) > 1 else options
            break
        keys = []
    steps.append(f"Named the samples by {listed(keys) or 'their rows, as no column names the donors'}.")
    adata = AnnData(values[is_kept], obs=obs[is_kept].copy(), var=counts.var.copy())
    sums = _assemble(adata, every, keys, size, options, are_counted=n_cells is not None)
    return sums._replace(steps=steps, empty=[str(name) for name in obs.index[is_empty]])


def sums_of(data: AnnData, options: ScanOptions) -> Sums:
    """Sum the rows, unless they are sums already: one for each donor and type, or any with only ``cell_type``."""
    if options.kind not in {"auto", "counts"}:
        raise ValueError(f"Sums of cells are raw counts, so they cannot be taken for {options.kind!r}.")
    for name in _roles(options.design):
        column(data, "obs", name)
    if not options.pseudobulk:
        return _of_sums(data, options)
    if options.cell_type:
        codes = label_codes(data, [options.pseudobulk, options.cell_type, *_roles(options.design)])
        if np.bincount(codes[codes >= 0], minlength=1).max() == 1:
            return _of_sums(data, options)
    return _of_cells(data, options)
