"""List the most significant pairs of variables: `pairs` and `get.pairs`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._correlation.estimating import PairOptions
from .._correlation.sides import fit_sides
from .._counts.options import CellChoice
from .._counts.slots import cells_of
from .._defaults import PairDefaults, ScalingDefaults
from .._design.given import is_empty, per_sample
from .._docs import exported_as, fill_docstring, fill_docstring_like
from .._matrix import Matrix, as_matrix
from .._matrix.convert import booleans_as_numbers, check_same_length, shared_rows
from .._runtime import checks
from .._runtime.messages import counted, listed, option_text, warn_once
from .._runtime.parallel import running, tell
from .._scaling.standardize import StandardizeOptions, check_shape
from .._scaling.transformed import unit_free
from .._store.reading import columns_named, read_matrix
from .._types import CountsKind, Covariates, MatrixLike, ScaleMethod, Seed, VariableMask, ZeroPolicy
from .._values.single_cells import form_of_cells
from ..transforms import TransformLike
from .between import DifferenceTests
from .between_scores import Scores, read_groups
from .blocks import MOST_ROUNDED_ROWS, SampleTests
from .cells import GeneTests, TableTests
from .selecting import Selection, select

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(frozen=True, kw_only=True)
class _Options:
    """The checked options. Those with a value for each row are matched to the rows later."""

    top: int | None
    fdr: float
    scaling: StandardizeOptions
    choice: CellChoice
    of_pairs: PairOptions
    between: Covariates | None

    def __post_init__(self) -> None:
        if self.top is not None:
            checks.whole_number("top", self.top, 1)
        if checks.between("fdr", self.fdr, 0, 1, ends=True) == 0:
            raise ValueError(f"No pair passes {option_text('fdr', 0)}. The usual rate is 0.05.")
        if self.between is not None and (unused := [name for name in self.choice.overruling if name != "zeros"]):
            raise ValueError(f"{option_text('between')} compares scores of its own, so leave out {listed(unused)}.")


def _sample_names(matrix: Matrix) -> pd.Index | None:
    return matrix.labels.sample_names if matrix.labels.index is None else matrix.labels.index


def in_rows(matrix: Matrix, rows: np.ndarray, names: pd.Index) -> Matrix:
    """Select rows in any order, and give them these names."""
    ascending, order = np.unique(rows, return_inverse=True)
    part = matrix.for_rows().rows(ascending)
    part = part if np.array_equal(ascending, rows) else part.like(part.values[order])
    return part.with_labels(replace(matrix.labels, index=names, sample_names=names, frame=None))


class _Tables(NamedTuple):
    """One table, or two with the same rows, and how many rows only the first and only the second had."""

    first: Matrix
    second: Matrix | None
    unmatched: tuple[int, int] = (0, 0)


def _joined(first: Matrix, second: Matrix | None, options: _Options) -> tuple[_Tables, _Options]:
    """Keep the samples that both tables name, also in the options that follow the first's rows by position."""
    if second is None:
        return _Tables(first, None), options
    names, others = _sample_names(first), _sample_names(second)
    if names is None or others is None or names.equals(others):
        check_same_length(first, second)
        return _Tables(first, second), options
    rows, other_rows = shared_rows(names, others)

    def kept(option: str, given: Covariates | None) -> Covariates | None:
        is_named = isinstance(given, pd.Series | pd.DataFrame) and not given.index.equals(pd.RangeIndex(len(names)))
        if given is None or is_named:
            return given
        return per_sample(option, given, first.labels, len(names)).iloc[rows].set_axis(names[rows])

    of_rows = options.choice.options
    changed: dict[str, Any] = {name: kept(name, getattr(of_rows, name)) for name in ("covariates", "within", "depth")}
    both = in_rows(first, rows, names[rows]), in_rows(second, other_rows, names[rows])
    unmatched = len(names) - len(rows), len(others) - len(rows)
    choice = replace(options.choice, options=replace(of_rows, **changed))
    return _Tables(*both, unmatched), replace(options, choice=choice, between=kept("between", options.between))


def _cell_tests(tables: _Tables, choice: CellChoice, tried: Sequence[int]) -> GeneTests | TableTests | None:
    """Return the tests, if one of the tables at these positions holds cells."""
    first, second, _ = tables
    for at in tried:
        genes, other = (first, second)[:: -1 if at else 1]
        if genes is not None and (found := choice.of_matrix(genes)):
            return GeneTests(*found) if other is None else TableTests(*found, other, is_table_first=at == 1)
    return None


def _sample_tests(tables: _Tables, options: _Options) -> tuple[SampleTests, list[str], str]:
    """Fit tables of samples. Also returns notes for the user, and what the first's values were taken for."""
    first, second, _ = tables
    is_on_cluster = first.is_on_cluster or (second is not None and second.is_on_cluster)
    if not is_on_cluster and first.shape[0] <= MOST_ROUNDED_ROWS:  # all columns will be held anyway
        first, second = first.loaded(), second and second.loaded()
    of_rows = options.choice.options
    x, y, notes, kind = fit_sides(
        first, second, options.choice.kind, options.scaling, of_rows.covariates, of_rows.within
    )
    return SampleTests(x, y, options.of_pairs, options.top, options.fdr, is_on_cluster), notes, kind


def _difference_tests(tables: _Tables, options: _Options) -> tuple[DifferenceTests, list[str], str]:
    """Do as `_sample_tests` for the differences between two groups."""
    both, choice, scaling = [each for each in tables[:2] if each is not None], options.choice, options.scaling
    if choice.kind == "counts" or (choice.kind == "auto" and any(map(form_of_cells, both))):
        raise ValueError(
            f"{option_text('between')} cannot compare single cells: their counts correlate more where a gene or the "
            "depth is higher, and cells of one donor are no replicates. Sum each donor's counts, as with "
            f"scanpy.get.aggregate, or pass {option_text('kind', 'none')} if the values are free of both."
        )
    named = next((each for each in both if each.labels.index is not None), tables.first)
    of_rows = choice.options
    groups, notes = read_groups(options.between, of_rows.covariates, of_rows.within, named.labels, named.shape[0])
    values, sides = [unit_free(each, choice.kind, scaling) for each in both], []
    for own, own_scaling, where in zip(values, (scaling, replace(scaling, zeros="auto")), ("", "In Y: "), strict=False):
        scores, left_out = Scores.of(own.matrix, own_scaling, groups)
        sides.append(scores)
        notes += [where + note for note in left_out]
    tests = DifferenceTests(
        sides,
        groups,
        top=options.top,
        fdr=options.fdr,
        min_periods=options.of_pairs.min_periods,
        seed=scaling.seed,
        is_on_cluster=any(each.is_on_cluster for each in both),
    )
    return tests, notes, values[0].description


def _table(found: Selection, tables: _Tables, groups: list[Any]) -> pd.DataFrame:
    """Label the selected pairs, with a column for each of the ``groups``."""
    both = tables.first, tables.second or tables.first
    places, p, _, values = found.pairs or (np.empty((2, 0), np.int32), np.empty(0), None, np.empty((4, 0)))
    a, b = (each.axis_labels()[1].to_flat_index().take(own) for each, own in zip(both, places, strict=True))
    dtype = np.result_type(*(each.dtype for each in both))
    columns = {"a": a, "b": b, "r": values[0].astype(dtype), "n": values[1].astype(np.int64), "p": p, "q": found.q}
    columns |= {f"r_{group}": r.astype(dtype) for group, r in zip(groups, values[2:], strict=False)}
    return pd.DataFrame(columns, copy=False)


def _column_names(options: _Options, matrix: Matrix) -> dict[str, list[str]]:
    """Return the names of the columns that the options held, by which `wrapomics.pl.scatter` finds them again."""
    given = {name: getattr(options.choice.options, name) for name in ("covariates", "within")}
    given["between"] = options.between
    n = matrix.shape[0]
    given = {name: each for name, each in given.items() if each is not None and not is_empty(each)}
    return {name: list(per_sample(name, each, matrix.labels, n)) for name, each in given.items()}


def _pairs(first: Matrix, second: Matrix | None, options: _Options, of_cells: Sequence[int]) -> pd.DataFrame:
    """Do the work of `pairs`. ``of_cells`` has the positions of the tables that may hold cells, in the order to try."""
    tables, options = _joined(first, second, options)
    check_shape(tables.first)
    if second is None and first.shape[1] < 2:
        raise ValueError("Pairs need at least 2 variables (columns), or a second table; got 1.")
    compared: dict[str, Any] = {}
    if options.between is not None:
        differences, notes, kind = _difference_tests(tables, options)
        found = select(differences, options.top, options.fdr)
        compared = {"groups": differences.labels, "inflation": differences.inflation}
    elif of_counts := _cell_tests(tables, options.choice, of_cells):
        found = select(of_counts, options.top, options.fdr)
        notes, kind = of_counts.notes(), "counts of cells"
    else:
        tests, notes, kind = _sample_tests(tables, options)
        found = select(tests, options.top, options.fdr)
    warn_once(notes)
    table = _table(found, tables, compared.get("groups", []))
    table.attrs = {"tested": found.tested, "passed": found.passed, "fdr": float(options.fdr), **compared}
    table.attrs |= {"kind": kind} if kind else {}
    table.attrs |= {} if second is None else {"unmatched": list(tables.unmatched)}
    table.attrs |= {"columns": names} if (names := _column_names(options, tables.first)) else {}
    if found.passed > len(table):
        tell(
            f"{found.passed:,} of {counted(found.tested, 'pair')} pass a false discovery rate of {options.fdr:g}. The "
            f"table has the {len(table):,} most significant; {option_text('top')} sets that number."
        )
    return table


@fill_docstring
def pairs(
    X: MatrixLike,
    Y: MatrixLike | None = None,
    *,
    top: int | None = PairDefaults.top,
    fdr: float = PairDefaults.fdr,
    covariates: Covariates | None = None,
    within: Covariates | None = None,
    between: Covariates | None = None,
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    min_periods: int | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test every pair of variables for a correlation, and list the most significant.

    The correlations and p-values are those of :func:`corr`, also for gaps, ties and single cells. The q-values are
    Benjamini and Hochberg's over all pairs that could be tested. No matrix of all pairs is formed. The blocks of a Dask
    array are spread over the cluster, if there is one.

    Parameters
    ----------
    {X}
    Y
        A second table of the same samples, or a few traits. Then only pairs with a variable from each are tested. Two
        pandas objects are joined by their row labels, and others by position.
    top
        List at most so many pairs. ``None`` lists all that pass.
    fdr
        List only pairs whose q-value is at most this. With 1, the ``top`` pairs are listed whatever their q-values.
    {given_covariates, within}
    between
        Each row's label, of two that have at least 10 rows each. Then the test is whether a pair's correlation
        :ref:`differs between the groups <between>`. Rows without a label are left out. For an AnnData, and in the
        accessor, it may name a column.
    {counts_kind, depth}
    min_periods
        Do not test a pair that shares fewer rows than this. The default is 4.
    {transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    A frame with a row for each pair, the most significant first. ``a`` and ``b`` are the variables' labels, or for an
    array their positions; with ``Y``, ``b`` is from there. ``r`` is the correlation over ``n`` rows, and ``p`` and
    ``q`` are its test. ``attrs`` has the numbers of pairs that were ``"tested"`` and that ``"passed"``, and with ``Y``
    those of the rows of each table that were ``"unmatched"``. It names any ``"columns"`` that were allowed for.

    With ``between``, each group has a column of correlations, such as ``r_case`` and ``r_control``, in the order of
    the labels' categories or else sorted. ``r`` is the second less the first. These are correlations of ranks without
    far outliers, and so near those of :func:`corr`, but not equal. ``attrs`` also has the ``"groups"``, and the
    ``"inflation"`` by which all tests were scaled down.

    See Also
    --------
    corr : The matrix of all pairs.
    neighbors : Each variable's strongest correlations, significant or not.
    wrapomics.get.pairs : The same for an AnnData.
    wrapomics.pl.scatter : Draw a pair.

    Notes
    -----
    With ``between``, a pair needs 7 shared rows in each group. In real tables, half of the groups' correlations lie
    within 0.04 of those of :func:`corr`, and 95% within 0.2. To test variables that were left out for a detection
    limit, fill their gaps with one low value. With ``fdr=1`` and over 4 million pairs, the q-values may be too high.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> found = wo.pairs(wo.datasets.stars())
    >>> found[["a", "b", "r", "n"]].round(2)
            a          b     r   n
    0  log.Te  log.light  0.57  47
    >>> found.attrs["tested"], found.attrs["passed"]
    (1, 1)
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    choice = CellChoice.checked(kind, depth, within, scaling, covariates=covariates)
    of_pairs = PairOptions(min_periods=min_periods)
    options = _Options(top=top, fdr=fdr, scaling=scaling, choice=choice, of_pairs=of_pairs, between=between)
    first, second = as_matrix(booleans_as_numbers(X)), None if Y is None else as_matrix(booleans_as_numbers(Y))
    with running(n_jobs, progress):
        return _pairs(first, second, options, (1, 0) if second and second.shape[1] > first.shape[1] else (0, 1))


def _other_table(adata: AnnData, other: Any, layer: str | None) -> Matrix | None:
    """Return the second table of `get_pairs`."""
    if hasattr(other, "var_names"):
        return read_matrix(other, layer)
    if layer is not None:
        raise ValueError(f"{option_text('other_layer')} names a layer of a second AnnData, and none was passed.")
    if isinstance(other, str) and other in adata.obsm and other not in adata.obs.columns:
        other = adata.obsm[other]
    return None if other is None else as_matrix(booleans_as_numbers(columns_named(adata, other)))


@exported_as("get")
@fill_docstring_like(pairs)
def get_pairs(
    adata: AnnData,
    other: AnnData | MatrixLike | str | list[str] | None = None,
    *,
    layer: str | None = None,
    other_layer: str | None = None,
    mask_var: VariableMask | None = None,
    top: int | None = PairDefaults.top,
    fdr: float = PairDefaults.fdr,
    covariates: Covariates | None = None,
    within: Covariates | None = None,
    between: Covariates | None = None,
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    min_periods: int | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test every pair of genes, or every gene with every variable of another table, and list the most significant.

    Nothing is stored in ``adata``.

    Parameters
    ----------
    {adata}
    other
        A second AnnData or a frame, which is joined by the names of its samples; the names of some columns of ``obs``;
        or a key of ``obsm``.
    {layer}
    other_layer
        Read this layer of a second AnnData instead of its ``.X``.
    mask_var
        Test only these variables of ``adata``: a Boolean array, or the name of such a column of ``.var``.
    {top, fdr, given_covariates, within, between, counts_kind, depth, min_periods}
    {transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The frame that :func:`wrapomics.pairs` gives.

    See Also
    --------
    wrapomics.pl.scatter : Draw a pair.

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 100)
    >>> found = wo.get.pairs(adata, fdr=0.01)
    >>> found.attrs["tested"], bool(found["q"].max() <= 0.01)
    (4950, True)
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    first, second = read_matrix(adata, layer, mask_var), _other_table(adata, other, other_layer)
    covariates, within, between = (columns_named(adata, each) for each in (covariates, within, between))
    choice = CellChoice.checked(kind, depth, within, scaling, covariates=covariates)
    of_pairs = PairOptions(min_periods=min_periods)
    options = _Options(top=top, fdr=fdr, scaling=scaling, choice=choice, of_pairs=of_pairs, between=between)
    alone = replace(choice, options=replace(choice.options, covariates=None, within=None))
    sources: list[Any] = [(adata, layer, mask_var), (other, other_layer, None)][: 1 + hasattr(other, "var_names")]
    with running(n_jobs, progress):
        for at, (source, own_layer, own_mask) in enumerate(sources):
            if cells := cells_of(source, own_layer, own_mask, alone):
                counts, found, _ = cells
                depths = None if found.depth is None else pd.Series(np.asarray(found.depth), source.obs_names)
                choice = replace(choice, kind="counts", options=replace(choice.options, depth=depths))
                first, second = (first, counts) if at else (counts, second)
                return _pairs(first, second, replace(options, choice=choice), [at])
        return _pairs(first, second, options, range(len(sources), 2))
