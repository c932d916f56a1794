"""Find each variable's most correlated variables: `neighbors` and `tl.coexpression`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._correlation.estimating import PairOptions, correlate
from ._correlation.sides import Side, fit_side
from ._counts.options import CellChoice
from ._counts.slots import cells_of
from ._ddc.model import NeighborGraph
from ._defaults import ScalingDefaults
from ._design.given import Given, given_in_obs
from ._docs import fill_docstring
from ._matrix import Matrix, as_matrix
from ._runtime.checks import between, one_of, whole_number
from ._runtime.messages import warn_once
from ._runtime.parallel import running
from ._scaling.standardize import STATUS_NAMES, StandardizeOptions, check_shape
from ._scaling.transformed import TransformedData, fit_bounded, unit_free
from ._schema import Part, Pickled, labelled, returned, stored
from ._search.choosing import KNNResult, count_neighbors, find_neighbors
from ._search.exact import varying_correlation
from ._store.reading import read_matrix, stored_method
from ._store.result import slots_of
from ._store.writing import check_free_key, source_params, write
from ._types import (
    CountsKind,
    Covariates,
    Data,
    FrameOrArray,
    ScaleMethod,
    SearchMethod,
    Seed,
    SeriesOrArray,
    TableT,
    Values,
    VariableMask,
    ZeroPolicy,
)
from ._values.evidence import MANY_VARIABLES
from .transforms import TransformLike

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(frozen=True)
class _SearchOptions:
    """The checked options of a search."""

    k: int = 100
    search: SearchMethod = "auto"
    min_corr: float = 0.0

    def __post_init__(self) -> None:
        whole_number("k", self.k, 1)
        one_of("search", self.search, get_args(SearchMethod))
        between("min_corr", self.min_corr, 0, 1, ends=True)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Neighbors(Pickled, Generic[TableT]):
    """The result of :func:`neighbors`. For a frame, the tables have its columns as their index.

    Attributes
    ----------
    indices
        The positions of each variable's neighbours, strongest first, of shape ``(n_vars, k)``; -1 where there is none.
    correlations
        The signed correlations with them; NaN where there is no neighbour.
    recall
        The share of true neighbours found, measured on a sample of variables; 1 if exact.
    search
        The search that gave the result, ``"annoy"`` or ``"exact"``.
    pvalues
        For counts of cells, the correlations' p-values. They are not adjusted for the search among all pairs.
    status
        For counts of cells, ``"ok"`` for each gene, or why it has no neighbours, such as ``"rare"``.
    """

    indices: TableT = returned("varm")
    correlations: TableT = returned("varm")
    recall: float
    search: SearchMethod
    pvalues: TableT | None = returned("varm", default=None)
    status: pd.Series | NDArray[Any] | None = returned("var", default=None)

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        d, k = np.shape(cast(Any, self.indices))
        return f"Neighbors({d:,} variables x {k}, search={self.search!r}, recall={self.recall:.3f})"


@dataclass(frozen=True, kw_only=True)
class _Tests(Part):
    """What `coexpression` stores only for single cells."""

    pvalues: Values = stored("varp", default=None)
    status: np.ndarray | None = stored("var", categories=STATUS_NAMES, default=None)


def search_transformed(transformed: TransformedData, k: int, min_corr: float, search: SearchMethod) -> KNNResult:
    """Search among the variables that vary. The result has a row for every variable."""
    d = transformed.matrix.shape[1]
    usable = np.flatnonzero(transformed.varies)
    if len(usable) == 0:
        raise ValueError("Every variable is constant or empty, so none has correlations.")
    knn = find_neighbors(varying_correlation(transformed, search), k, min_corr, search, transformed.fit.scaling.seed)
    if len(usable) == d:
        return knn
    shape = (d, min(k, d - 1))
    positions = np.full(shape, -1, np.int32)
    r = np.full(shape, np.nan)
    width = knn.neighbors.shape[1]
    positions[usable, :width] = np.where(knn.neighbors >= 0, usable[knn.neighbors], -1)
    r[usable, :width] = knn.correlations
    return knn._replace(neighbors=positions, correlations=r)


def sparse_graph(knn: KNNResult, dtype: np.dtype) -> Values:
    """Return each variable's correlations with its neighbours, as the rows of a sparse matrix."""
    graph = NeighborGraph.of(knn, dtype)
    return graph.to_sparse(graph.correlations)


def _sample(matrix: Matrix, scaling: StandardizeOptions) -> Matrix:
    """Load the sample of ``fit_rows`` rows."""
    check_shape(matrix)
    if matrix.shape[1] < 2:
        raise ValueError("Neighbours need at least 2 variables (columns); got 1.")
    return matrix.sample(scaling.fit_rows, scaling.seed)[0].loaded().with_labels(matrix.labels)


def transformed_sample(matrix: Matrix, scaling: StandardizeOptions) -> TransformedData:
    """Load the sample of ``fit_rows`` rows, and fit the transform on it."""
    return fit_bounded(_sample(matrix, scaling), replace(scaling, fit_rows=None))


def final_values(side: Side) -> tuple[Matrix, StandardizeOptions]:
    """Return the values of variables given a design, with the options under which they are taken as they are."""
    return side.data.matrix, replace(side.data.fit.scaling, fit_rows=side.scaling.fit_rows, seed=side.scaling.seed)


def _from_all_pairs(side: Side, k: int, min_corr: float) -> KNNResult:
    """Read the neighbours off the whole matrix of `wrapomics.corr`."""
    r = correlate(side, None, PairOptions())[0]
    np.fill_diagonal(r, np.nan)
    order = np.argsort(-abs(r), axis=1, kind="stable")[:, : min(k, len(r) - 1)]
    strongest = np.take_along_axis(r, order, axis=1)
    is_found = abs(strongest) >= min_corr
    return KNNResult(
        np.where(is_found, order, -1).astype(np.int32), np.where(is_found, strongest, np.nan), "exact", 1.0
    )


def _fit_and_search(
    matrix: Matrix, kind: str, scaling: StandardizeOptions, given: Given | None, options: _SearchOptions
) -> tuple[KNNResult, str]:
    """Search the sample of ``fit_rows`` rows. Also returns what the values were taken for."""
    if given is None:
        values = unit_free(matrix, kind, scaling)
        side = Side.fit(values._replace(matrix=_sample(values.matrix, scaling)), replace(scaling, fit_rows=None))
        notes, description = side.data.fit.notes(values.matrix.labels), values.description
    else:  # the regression takes all the rows, since a sample would part a subject's visits
        side, notes, description = fit_side(matrix, kind, scaling, given)
        notes = [*given.notes, *notes]
    if options.search != "annoy" and side.data.varies.any() and 1 < matrix.shape[1] < MANY_VARIABLES:
        knn = _from_all_pairs(side, options.k, options.min_corr)
    else:
        data = side.data if given is None else transformed_sample(*final_values(side))
        knn = search_transformed(data, options.k, options.min_corr, options.search)
    warn_once(notes)
    return knn, description


@fill_docstring
def neighbors(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    k: int = _SearchOptions.k,
    search: SearchMethod = _SearchOptions.search,
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    within: Covariates | None = None,
    covariates: Covariates | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Neighbors[FrameOrArray]:
    """Find the ``k`` variables most correlated with each variable, positively or negatively.

    Among under 100 variables, the correlations are those of :func:`corr`. Among more, no d x d matrix is
    formed, and no pair is ranked or standardised anew: a correlation is that of the wrapped values in the rows that
    the pair shares, and is 0 if those are 3 or fewer. Above ``fit_rows`` rows, correlations are those of the sample. A
    large, mostly empty sparse matrix is searched exactly, in blocks, unless you ask for annoy, which needs the sample
    dense. For counts of cells, the search is exact, and uses all the cells.

    Parameters
    ----------
    {X, k, search, counts_kind, depth, within, given_covariates}
    {transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The neighbours' positions and correlations, as a :class:`Neighbors`.

    See Also
    --------
    corr : All the correlations.
    wrapomics.tl.coexpression : The same for an AnnData, as a sparse graph.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> genes = wo.datasets.simulate(n_obs=100, n_vars=60, n_modules=6).X
    >>> found = wo.neighbors(genes, k=3)
    >>> (found.indices[1] % 6).tolist()  # gene 1 is in module 1
    [1, 1, 1]
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    choice = CellChoice.checked(kind, depth, within, scaling, covariates=covariates)
    options = _SearchOptions(k, search)
    matrix = as_matrix(X)
    tests: dict[str, Any] = {}
    with running(n_jobs, progress):
        if (cells := choice.of_matrix(matrix)) is None:
            given = Given.read(covariates, within, matrix, scaling)
            knn, _ = _fit_and_search(matrix, choice.kind, scaling, given, options)
        else:
            knn, pvalues, status = count_neighbors(cells[0].matrix, cells[1], k, options.min_corr, search)
            tests = {"pvalues": pvalues, "status": STATUS_NAMES[status]}
    correlations = knn.correlations.astype(matrix.dtype, copy=False)
    found: Neighbors = Neighbors(
        indices=knn.neighbors, correlations=correlations, recall=knn.recall, search=knn.search, **tests
    )
    return labelled(found, matrix)


@fill_docstring
def coexpression(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = "coexpression",
    k: int = _SearchOptions.k,
    min_corr: float = _SearchOptions.min_corr,
    search: SearchMethod = _SearchOptions.search,
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    within: Covariates | None = None,
    covariates: Covariates | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Store each gene's most correlated genes as a sparse graph.

    Parameters
    ----------
    {adata, layer, mask_var}
    key_added
        The name in ``varp`` and ``uns``.
    {k, min_corr, search, counts_kind, depth, within, given_covariates}
    {transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``uns["coexpression"]`` and ``varp["coexpression"]``, whose row j
    holds gene j's signed correlations with its neighbours. It is not symmetric. For counts of cells,
    ``varp["coexpression_pvalues"]`` has their unadjusted p-values, and ``var["coexpression_status"]`` says which genes
    were too rare to judge.

    See Also
    --------
    wrapomics.neighbors : The same for a matrix.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=200)
    >>> wo.tl.coexpression(adata, k=5)
    >>> adata.varp["coexpression"].nnz
    1000
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    choice = CellChoice.checked(kind, depth, within, scaling, covariates=covariates)
    matrix = read_matrix(adata, layer, mask_var)
    key = check_free_key(adata, key_added, "coexpression", copy)
    options = _SearchOptions(k, search, min_corr)
    cell_slots = []
    with running(n_jobs, progress):
        if (cells := cells_of(adata, layer, mask_var, choice)) is None:
            tables, of_design = given_in_obs(adata, covariates, within)
            given = Given.read(tables["covariates"], tables["within"], matrix, scaling)
            knn, description = _fit_and_search(matrix, choice.kind, scaling, given, options)
            params = scaling.params() | {"values": description or "as they are"} | of_design
            if stored_method(adata, key) == "coexpression" and "kind" in adata.uns[key]["params"]:
                cell_slots = [_Tests()]  # removes those of the result that this replaces
        else:
            counts, count_options, params = cells
            knn, pvalues, status = count_neighbors(counts, count_options, k, min_corr, search)
            # A sparse matrix may drop a p-value of 0.
            tests = sparse_graph(knn._replace(correlations=np.maximum(pvalues, 1e-300)), pvalues.dtype)
            cell_slots = [_Tests(pvalues=tests, status=status)]
    varp, uns = {"": sparse_graph(knn, matrix.dtype)}, {"search": knn.search, "recall": knn.recall}
    params = {"method": "coexpression", "k": int(k), "min_corr": float(min_corr), "search": search} | params
    params |= source_params(layer, mask_var)
    return write(adata, copy, **slots_of(key, params, *cell_slots, varp=varp, uns=uns))
