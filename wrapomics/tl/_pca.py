"""`tl.pca`."""

from __future__ import annotations

from dataclasses import replace
from types import EllipsisType
from typing import Any

from anndata import AnnData

from .._docs import fill_docstring
from .._matrix import Matrix
from .._runtime.parallel import running, tell
from .._slots.counts import are_corrected_cells, counts_of
from .._slots.reading import check_anndata, read_matrix
from .._slots.writing import check_copyable, check_free_key, record, source_params, write
from .._types import Covariates, DataKind, ProjectedRows, ScaleMethod, Seed, VariableMask, ZeroPolicy
from ..core._components.fitting import fit_pca
from ..core._components.of_cells import capped_rates
from ..core._counts.options import CellChoice
from ..core._normalize.analysed import analysed
from ..core._scaling.options import FIT_ROWS, StandardizeOptions
from ..transforms import Pearson, TransformLike


def _of_cells(
    adata: AnnData, layer: str | None, mask_var: VariableMask | None, choice: CellChoice, scaling: StandardizeOptions
) -> tuple[Matrix, dict[str, Any]] | None:
    """Return the values whose plain components are those of single cells, and their record, unless these are none."""
    matrix, depth = read_matrix(adata, layer, mask_var), choice.options.depth
    if choice.kind not in {"auto", "counts"} or choice.is_overruled(matrix):
        return None
    if choice.kind == "auto" and are_corrected_cells(adata, layer):
        tell("The rows are single cells, whose values have been corrected. Took them as they are, without wrapping.")
        return matrix, {"kind": "none"}
    found = counts_of(adata, layer, mask_var, "auto", depth)  # "counts" may be those of bulk samples
    return found and (capped_rates(found.counts, scaling), found.params)


@fill_docstring
def pca(
    adata: AnnData,
    n_comps: int | None = None,
    *,
    scores: ProjectedRows = "original",
    layer: str | None = None,
    mask_var: VariableMask | EllipsisType | None = ...,
    key_added: str | None = None,
    kind: DataKind = "auto",
    depth: Covariates | None = None,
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
    """Store the principal components of the wrapped data in scanpy's own slots.

    Single cells are analysed by their counts, which are divided by the depth and capped instead of wrapped, so that
    depth is no component and markers stay. Their scores are those of the capped values. Cells whose values have been
    corrected, as by ``regress_out`` or ``combat``, get the plain components of those.

    Parameters
    ----------
    {adata, n_comps, scores, layer}
    mask_var
        Use only these variables: a Boolean array, or the name of such a column of ``.var``. As in
        scanpy, the default is ``"highly_variable"`` if that exists, and ``None`` means all.
    key_added
        Use this name in ``obsm``, ``varm`` and ``uns``, instead of scanpy's three.
    {analysed_kind, depth, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``obsm["X_pca"]``, ``varm["PCs"]`` and ``uns["pca"]``, so that
    ``scanpy.pp.neighbors`` and ``scanpy.pl.pca`` follow.

    See Also
    --------
    wrapomics.pca : The same for a matrix.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate()
    >>> wo.tl.pca(adata, n_comps=20, scores="wrapped")
    >>> adata.obsm["X_pca"].shape
    (100, 20)
    """
    check_anndata(adata)
    if mask_var is ...:
        mask_var = "highly_variable" if "highly_variable" in adata.var.columns else None
    scaling, choice = StandardizeOptions.among(locals()), CellChoice.among(locals(), DataKind)
    matrix = read_matrix(adata, layer, mask_var)
    in_obsm, in_varm, in_uns = ("X_pca", "PCs", "pca") if key_added is None else (key_added,) * 3
    check_free_key(adata, in_uns, "pca")
    check_copyable(adata, copy)
    with running(n_jobs, progress):
        of_cells = _of_cells(adata, layer, mask_var, choice, scaling)
        if of_cells is None:
            values = analysed(matrix, kind)
            data, taken = values.matrix, {"kind": values.kind}
        else:
            (data, taken), scaling = of_cells, replace(scaling, transform=Pearson())
        fit, projected = fit_pca(data, scaling, n_comps, scores)
    params = {
        "method": "pca",
        "scores": scores,
        "zero_center": True,
        "use_highly_variable": isinstance(mask_var, str) and mask_var == "highly_variable",
    }
    params |= scaling.params() | source_params(layer, mask_var) | taken
    return write(
        adata,
        copy,
        obsm={in_obsm: projected.astype(matrix.dtype, copy=False)},
        varm={in_varm: fit.expand(fit.loadings, adata.n_vars, 0).astype(matrix.dtype, copy=False)},
        uns={in_uns: record(params, variance=fit.variance, variance_ratio=fit.variance / fit.total_variance)},
    )
