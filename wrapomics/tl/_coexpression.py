"""`tl.coexpression`."""

from __future__ import annotations

from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.checks import between
from .._runtime.parallel import running
from .._slots.reading import read_matrix
from .._slots.writing import check_copyable, check_free_key, record, source_params, write
from .._types import ScaleMethod, SearchMethod, Seed, VariableMask, ZeroPolicy
from ..core._fastddc.graph import NeighborGraph
from ..core._neighbors.api import fit_and_search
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
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "mcd",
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
    {k, min_corr, search, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``uns["coexpression"]`` and ``varp["coexpression"]``, whose row j
    holds gene j's signed correlations with its neighbours. It is not symmetric.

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
    scaling = StandardizeOptions.among(locals())
    matrix = read_matrix(adata, layer, mask_var)
    key = check_free_key(adata, key_added, "coexpression")
    min_corr = between("min_corr", min_corr, 0, 1, ends=True)
    check_copyable(adata, copy)
    with running(n_jobs, progress):
        knn = fit_and_search(matrix, scaling, k, min_corr, search)
    graph = NeighborGraph.of(knn, matrix.dtype)
    params = {"method": "coexpression", "k": int(k), "min_corr": min_corr, "search": search}
    entry = record(params | scaling.params() | source_params(layer, mask_var), search=knn.search, recall=knn.recall)
    return write(adata, copy, varp={key: graph.to_sparse(graph.correlations)}, uns={key: entry})
