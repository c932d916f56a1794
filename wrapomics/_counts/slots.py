"""Find the counts and the depths of single cells in an AnnData, at any stage of scanpy's pipeline."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .._design.given import given_in_obs
from .._matrix import Matrix, as_matrix
from .._runtime.messages import counted
from .._store.reading import column, columns_named, loaded_table, matrix_name, read_matrix, stored_method
from .._types import Covariates, VariableMask
from .._values.single_cells import (
    BASES,
    MANY_GENES,
    Normalisation,
    are_taxa,
    first_rows,
    form_of_cells,
    has_barcodes,
    has_floor,
    normalisation_of,
    sampled_genes,
)
from .census import tally
from .finding import (
    FEW_GENES,
    CellCounts,
    Units,
    are_named,
    changed_values,
    form_by_depth,
    form_text,
    given_depths,
    named_form,
    no_counts,
    no_depth,
    recovered,
)
from .options import CellChoice, CountOptions

if TYPE_CHECKING:
    from anndata import AnnData

_DEPTH_NAME = re.compile(
    r"(?i)(total|n|num)[_. ]?(counts?|umis?)([_. ]?(rna|all|spatial|originalexp))?|umi[_. ]?counts?|umis?|sum|total"
    r"|lib(rary)?[_. ]?size|transcript_counts|raw_sum"
)
_LEADING = {"counts", *BASES}  # the forms that lead to counts
_CELL_DEPTHS = {"total_counts", "n_counts", "nCount_RNA", "nUMI"}  # as scanpy and Seurat name them
_MAX_DEPTH = 100_000  # of the typical cell; bulk libraries have millions of reads
_MIN_DEPTH_CORR = 0.1  # of a column's logs with those of the totals; not tuned
_MAX_OTHER_ZEROS = 0.02  # by which logs may differ from their counts, as a share of the counts above 0; not tuned
_MIN_AGREEMENT = 0.5  # the typical gene's correlation with its logged counts, in values that were made from them


class _Source(NamedTuple):
    """A matrix that may lead to the counts. The name is stored."""

    name: str  # "X", "layers/<name>" or "raw"
    matrix: Matrix
    genes: np.ndarray | None = None  # where it has the genes of the AnnData, if it has others too
    form: str | None = None
    normalisation: Normalisation | None = None  # if it is scaled

    @property
    def place(self) -> str:
        return f"layers[{self.name[7:]!r}]" if self.name.startswith("layers/") else f".{self.name}"

    def first_values(self, genes: np.ndarray) -> np.ndarray:
        """Return the first rows, in some of the genes of the AnnData."""
        return first_rows(self.matrix).take(genes if self.genes is None else self.genes[genes]).dense()


class FoundCounts(NamedTuple):
    """The counts of an AnnData's cells and genes, and their origin as ``uns`` records it."""

    counts: CellCounts
    params: dict[str, Any]
    is_corrected: bool = False  # whether the matrix that was named has had more done to it than scaling


def _source(adata: AnnData, name: str) -> _Source | None:
    """Return one of the matrices, or None if it is gone or lacks genes."""
    if name != "raw":
        layer = None if name == "X" else name.removeprefix("layers/")
        is_there = adata.X is not None if layer is None else layer in adata.layers
        return _Source(name, read_matrix(adata, layer)) if is_there else None
    if adata.raw is None:
        return None
    names, matrix = adata.raw.var_names, as_matrix(adata.raw.X)
    matrix.labels = replace(matrix.labels, columns=names, sample_names=adata.obs_names)
    if names.equals(adata.var_names):
        return _Source(name, matrix)
    once = np.flatnonzero(~names.duplicated(keep=False))
    places = names[once].get_indexer(adata.var_names)
    return _Source(name, matrix, once[places]) if (places >= 0).all() and adata.var_names.is_unique else None


def _scaled(adata: AnnData, source: _Source) -> _Source | None:
    """Return a matrix with the way back from `scanpy.pp.scale`, which leaves its means and deviations in ``var``."""
    if not {"mean", "std"} <= set(adata.var.columns) or source.name == "raw":
        return None
    first, var = first_rows(source.matrix), loaded_table(adata.var)
    genes = sampled_genes(first)
    block = first.columns(genes).dense()
    mean, spread = (pd.to_numeric(var[name], errors="coerce").to_numpy(np.float64) for name in ("mean", "std"))
    ceiling = float(block.max()) if (block.max(axis=0) == block.max()).sum() > 1 or block.max() % 1 == 0 else np.inf
    centre = mean * (block < 0).any()
    found = normalisation_of(as_matrix(block), centre=centre[genes], spread=spread[genes], ceiling=ceiling)
    if found is None:
        return None
    return source._replace(form=found.name, normalisation=replace(found, centre=centre, spread=spread))


def _is_made_from(values: np.ndarray, other: np.ndarray, *, has_zeros: bool) -> bool:
    """Whether values may have been made from the counts, or the logs, ``other``."""
    varies = (np.ptp(values, axis=0) > 0) & np.isfinite(values + other).all(axis=0) & (other >= 0).all(axis=0)
    if not varies.any():
        return False
    values, other = values[:, varies], other[:, varies]
    if has_zeros:
        return bool(((values > 0) != (other > 0)).sum() <= _MAX_OTHER_ZEROS * (other > 0).sum())
    x, y = (each - each.mean(axis=0) for each in (values, np.log1p(other)))
    lengths = np.sqrt((x * x).sum(axis=0) * (y * y).sum(axis=0))
    is_counted = lengths > 0
    return bool(is_counted.any() and np.median((x * y).sum(axis=0)[is_counted] / lengths[is_counted]) > _MIN_AGREEMENT)


def _depth_columns(adata: AnnData) -> dict[str, np.ndarray]:
    """Return the columns of ``obs`` that are named like total counts, and hold such."""
    names = [name for name in adata.obs.columns if isinstance(name, str) and _DEPTH_NAME.fullmatch(name)]
    columns = (column(adata, "obs", name) for name in names)
    numbers = {str(each.name): each.to_numpy(np.float64, na_value=np.nan) for each in columns if is_numeric_dtype(each)}
    return {name: each for name, each in numbers.items() if ((each == np.rint(each)) & (each >= 0)).all()}


def _is_ours(adata: AnnData, name: str) -> bool:
    """Whether one of our functions wrote a matrix, which then lacks the outliers, or holds no counts at all."""
    layer = None if name == "X" else name.removeprefix("layers/")
    keys = [key for key in adata.uns if stored_method(adata, key)]
    return layer == "imputed" or any(
        f"{layer}_".startswith(f"{key}_") or matrix_name(layer) in list(adata.uns[key].get("matrices", ()))
        for key in keys
    )


def _sources(adata: AnnData, layer: str | None, matrix: Matrix, *, is_named: bool) -> Iterator[_Source]:
    """Yield ``matrix``, and the matrices of cells that lead to its counts: layers, ``raw``, and itself unscaled."""
    depths = _depth_columns(adata)
    is_of_cells = any(np.median(depths[name]) < _MAX_DEPTH for name in _CELL_DEPTHS & set(depths))
    is_of_cells = is_of_cells and adata.n_obs >= MANY_GENES and not are_taxa(matrix)
    is_hinted = is_of_cells and adata.n_vars < FEW_GENES

    def with_form(source: _Source) -> _Source:
        form = named_form(source.matrix) if is_named else form_of_cells(source.matrix, is_hinted=is_hinted)
        return source._replace(form=form)

    own = with_form(_Source("X" if layer is None else f"layers/{layer}", matrix))
    if own.form != "counts" and (is_named or is_of_cells):
        forms = (form_by_depth(own.matrix, each) for each in depths.values())
        own = own._replace(form=next(filter(None, forms), own.form))
    if own.form is None and is_of_cells and (own.first_values(sampled_genes(own.matrix)) < 0).any():
        own = own._replace(form="corrected")
    yield own
    if own.form in _LEADING and _is_ours(adata, own.name):
        return
    layers = sorted((name for name in adata.layers if name is not None), key=lambda name: "count" not in name.lower())
    genes, values = sampled_genes(own.matrix), None
    for name in (*(f"layers/{name}" for name in layers), "X", "raw"):
        other = None if name == own.name or _is_ours(adata, name) else _source(adata, name)
        if other and (other := with_form(other)).form in _LEADING:
            values = own.first_values(genes) if values is None else values
            if _is_made_from(values, other.first_values(genes), has_zeros=own.form in _LEADING):
                yield other
    if own.form not in _LEADING and (own.form or is_hinted) and (scaled := _scaled(adata, own)):
        yield scaled


def _depth_column(adata: AnnData, counts: np.ndarray) -> tuple[str, np.ndarray] | None:
    """Return the column of ``obs`` that can be a total over more genes than the first rows' ``counts`` sum up."""
    fitting = {}
    for name, depths in _depth_columns(adata).items():
        first = depths[: len(counts)]
        is_total = (first >= counts).all() and np.ptp(first)
        must_correlate = np.ptp(counts) and adata.n_vars >= FEW_GENES  # a few markers need not follow the depth
        if is_total and (not must_correlate or np.corrcoef(np.log1p([first, counts]))[0, 1] > _MIN_DEPTH_CORR):
            fitting[name] = depths
    return max(fitting.items(), key=lambda each: each[1].sum(), default=None)


def _counts_in(source: _Source, depth: np.ndarray | None) -> tuple[Matrix, np.ndarray | None]:
    """Return the counts in the genes of the AnnData, and the depths that the source tells, beyond their totals."""
    if source.form != "counts":
        normalisation = source.normalisation or Normalisation(str(source.form))
        return recovered(source.matrix, normalisation, depth, source.genes)[:2]
    if source.genes is None:
        return source.matrix, None
    totals = tally(source.matrix).totals if depth is None else None
    return source.matrix.take(source.genes), totals


def _first_totals(source: _Source) -> np.ndarray:
    """Return the total counts of the first rows, or the least that they can be."""
    first = first_rows(source.matrix)
    if source.form == "counts":
        return np.asarray(np.nan_to_num(first.values.sum(axis=1, dtype=np.float64))).ravel()
    steps = (source.normalisation or Normalisation(str(source.form))).steps(first)
    return np.asarray(np.floor(np.nan_to_num(steps.total / steps.step) * 0.99))


def _is_cut(adata: AnnData) -> bool:
    """Whether only the highly variable genes are left."""
    return "highly_variable" in adata.var.columns and bool(column(adata, "var", "highly_variable").all())


def _depths(adata: AnnData, sources: list[_Source]) -> tuple[np.ndarray | None, str | None, dict[str, Any]]:
    """Find the depths in ``obs``, or else name the source that is to give them. Also returns what ``uns`` records."""
    totals = _first_totals(sources[0])
    found = _depth_column(adata, totals)
    is_more = found is not None and found[1][: len(totals)].sum() > 1.02 * totals.sum()
    with_depths = [each for each in sources if each.genes is not None]
    with_depths += [each for each in sources if each.form != "counts" and (each is sources[0] or _is_cut(adata))]
    if found and (is_more or not (with_depths or _is_cut(adata))):
        return found[1], None, {"depth": np.array([found[0]], object)}
    return None, with_depths[0].name if with_depths else None, {}


def _names(option: str, given: object, read: object) -> dict[str, Any]:
    """Return what ``uns`` records of an option, which is the columns of ``obs`` that it named."""
    return {option: np.array(read.columns, object)} if read is not given and isinstance(read, pd.DataFrame) else {}


def counts_of(
    adata: AnnData,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    kind: str | None = "auto",
    depth: Covariates | str | None = None,
    *,
    needs_depth: bool = True,
) -> FoundCounts | None:
    """Do what `cell_counts` does for ``.X`` or a layer, with the help of the other layers, ``raw`` and ``obs``."""
    matrix = read_matrix(adata, layer, mask_var)
    is_named = are_named(kind, depth)
    if not is_named and (kind not in {None, "auto"} or stored_method(adata, "pseudobulk") or 0 in matrix.shape):
        return None
    own, *others = _sources(adata, layer, matrix, is_named=is_named)
    sources = sorted((each for each in (own, *others) if each.form in _LEADING), key=lambda each: each.form != "counts")
    if not sources:
        if own.form is None:
            return None
        raise no_counts(f"{own.place} is {changed_values(matrix)}, and neither a layer nor .raw leads to its counts")
    source, given = sources[0], columns_named(adata, depth)
    params: dict[str, Any] = {"kind": "counts", "counts_in": source.name, "counts_form": source.form}
    if given is None:
        depths, depth_in, named = _depths(adata, sources)
    else:
        depths, depth_in = given_depths(matrix, given), None
        named = _names("depth", depth, given)
    counts, own_depths = _counts_in(source, depths)
    of_depth = f"obs[{named['depth'][0]!r}] for the depths" if named else "the given depths"
    if depths is None:
        origin = next((each for each in sources if each.name == depth_in), source)
        depths = own_depths if origin is source else _counts_in(origin, None)[1]
        of_depth = "their totals for the depths" if depths is None else f"the depths from {origin.place}"
        named = {} if depths is None else {"depth_in": origin.name}
    if depths is None and needs_depth and not is_named and (_is_cut(adata) or adata.n_vars < FEW_GENES):
        raise no_depth(f"genes were removed, and the total of the {counted(adata.n_vars, 'gene')} left is no depth")
    description = f"{form_text(str(source.form), source.place)}, and {of_depth}"
    found = CellCounts(counts.with_labels(matrix.labels), depths, description)
    if not is_named or source is not own or own.form != "counts" or (depth is None and depths is not None):
        found.announce()
    is_corrected = own.form in {None, "corrected"} and not any(each.normalisation for each in sources)
    return FoundCounts(found, params | named, is_corrected)


def are_cells(adata: AnnData, layer: str | None) -> bool:
    """Whether the rows are single cells, by a matrix or by those that it was made from."""
    matrix = read_matrix(adata, layer)
    return 0 not in matrix.shape and any(each.form for each in _sources(adata, layer, matrix, is_named=False))


def are_corrected_cells(adata: AnnData, layer: str | None) -> bool:
    """Whether the rows are single cells whose zeros have been moved apart, as by a regression or a batch correction."""
    matrix = read_matrix(adata, layer)
    if 0 in matrix.shape or has_floor(matrix):
        return False
    own, *others = _sources(adata, layer, matrix, is_named=False)
    return bool(others or own.form) or (has_barcodes(matrix) and min(matrix.shape) >= MANY_GENES)


def counts_again(adata: AnnData, params: Mapping[str, Any]) -> Matrix:
    """Read the counts that `counts_of` found, from its ``params``, in the cells and genes that are left."""
    source = _source(adata, name := str(params["counts_in"]))
    if source is not None:
        source = source._replace(form=named_form(source.matrix))
        source = source if source.form in _LEADING else _scaled(adata, source)
    if source is None:
        raise ValueError(f"The counts came from {name!r}, which is gone or leads to them no more. Run the fit again.")
    names = [name for name in params.get("depth", ()) if name in adata.obs.columns]
    depths = column(adata, "obs", names[0]).to_numpy(np.float64) if names else None
    if source.form == "counts":
        counts = source.matrix if source.genes is None else source.matrix.take(source.genes)
    else:
        counts = _counts_in(source, depths)[0]
    return counts.with_labels(replace(counts.labels, columns=adata.var_names, sample_names=adata.obs_names))


def units_of(adata: AnnData, matrix: Matrix, is_corrected: bool = False) -> Units:
    """Return how a matrix of an AnnData was made of the counts."""
    is_scaled = not is_corrected and {"mean", "std"} <= set(adata.var.columns)
    return Units.of(matrix, *(column(adata, "var", name).to_numpy(np.float64) for name in ("mean", "std") if is_scaled))


def cells_of(
    adata: AnnData, layer: str | None, mask_var: VariableMask | None, choice: CellChoice
) -> tuple[Matrix, CountOptions, dict[str, Any]] | None:
    """Return the counts, the options with columns in place of names, and their record, unless these are no cells."""
    if choice.is_overruled(matrix := read_matrix(adata, layer)):
        return None
    tables, of_design = given_in_obs(adata, choice.options.covariates, choice.options.within)
    kind = choice.kind_for(matrix, tables["within"])
    if (found := counts_of(adata, layer, mask_var, kind, choice.options.depth)) is None:
        return None
    options = replace(
        choice.options, depth=found.counts.depth, covariates=tables["covariates"], within=tables["within"]
    )
    return found.counts.matrix, options, choice.options.params() | found.params | of_design
