"""`tl.coexpression`."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.checks import between
from .._runtime.parallel import running
from .._slots.counts import cells_of
from .._slots.reading import read_matrix, stored_method
from .._slots.writing import check_copyable, check_free_key, record, source_params, status_column, write
from .._types import CountsKind, Covariates, ScaleMethod, SearchMethod, Seed, Values, VariableMask, ZeroPolicy
from ..core._counts.options import CellChoice
from ..core._fastddc.graph import NeighborGraph
from ..core._neighbors.api import checked_search, fit_and_search
from ..core._neighbors.counts import count_neighbors
from ..core._scaling.long_tails import unit_free
from ..core._scaling.options import FIT_ROWS, StandardizeOptions
from ..transforms import TransformLike


@fill_docstring
def coexpression(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = "coexpression",
    k: int = 100,
    min_corr: float = 0.0,
    search: SearchMethod = "auto",
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    within: Covariates | None = None,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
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
    {k, min_corr, search, counts_kind, depth, within}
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
    scaling, choice = StandardizeOptions.among(locals()), CellChoice.among(locals())
    matrix = read_matrix(adata, layer, mask_var)
    key = check_free_key(adata, key_added, "coexpression")
    k, search = checked_search(k, search)
    min_corr = between("min_corr", min_corr, 0, 1, ends=True)
    check_copyable(adata, copy)
    varp: dict[str, Values] = {}
    var = {}
    with running(n_jobs, progress):
        if (cells := cells_of(adata, layer, mask_var, choice)) is None:
            values = unit_free(matrix, kind or "auto", scaling)
            knn = fit_and_search(values, scaling, k, min_corr, search)
            params = scaling.params() | {"values": values.description or "as they are"}
            if stored_method(adata, key) == "coexpression" and "kind" in adata.uns[key]["params"]:
                varp[f"{key}_pvalues"] = None  # those of the result that this replaces
        else:
            counts, options, params = cells
            knn, pvalues, status = count_neighbors(counts, options, k, min_corr, search)
            # A sparse matrix may drop a p-value of 0.
            tests = NeighborGraph.of(knn._replace(correlations=np.maximum(pvalues, 1e-300)), pvalues.dtype)
            varp[f"{key}_pvalues"], var[f"{key}_status"] = tests.to_sparse(tests.correlations), status_column(status)
    graph = NeighborGraph.of(knn, matrix.dtype)
    varp[key] = graph.to_sparse(graph.correlations)
    params = {"method": "coexpression", "k": k, "min_corr": min_corr, "search": search} | params
    entry = record(params | source_params(layer, mask_var), search=knn.search, recall=knn.recall)
    return write(adata, copy, var=var, varp=varp, uns={key: entry})
