"""Principal components of the wrapped data: `pca` and `tl.pca`."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass, replace
from functools import partial
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Generic, cast

import numpy as np
import pandas as pd

from .._counts.finding import check_not_cells
from .._counts.options import CellChoice
from .._counts.slots import are_corrected_cells, counts_of
from .._defaults import DEFAULT_QUANTILE, ScalingDefaults
from .._docs import exported_as, fill_docstring
from .._matrix import Matrix, as_matrix
from .._new_data import new_rows
from .._runtime.checks import between
from .._runtime.parallel import running, serial_blas, tell
from .._scaling.standardize import StandardizeOptions
from .._scaling.transformed import widened
from .._schema import Pickled, labelled, stored
from .._stats import normal_cutoff
from .._store.reading import check_anndata, read_matrix
from .._store.writing import check_free_key, record, source_params, write
from .._types import (
    Covariates,
    Data,
    DataKind,
    FloatArray,
    FrameOrArray,
    LabelledValues,
    MatrixLike,
    ProjectedRows,
    ScaleMethod,
    Seed,
    SeriesOrArray,
    TableT,
    VariableMask,
    VectorT,
    ZeroPolicy,
)
from .._values.normalizing import Preparation, analysed
from ..transforms import Pearson, TransformLike
from .fitting import PCAFit, PCAOptions, capped_rates, component_names, fit_pca, raw_residuals, residual_scale

if TYPE_CHECKING:
    from anndata import AnnData


def _residual_part(part: Matrix, _: slice, pca_fit: PCAFit, scale: np.ndarray, cutoff: float | None) -> np.ndarray:
    """Return the standardised residuals of a part of the rows, or with a ``cutoff`` whether they exceed it."""
    data = part.columns(pca_fit.used)
    centring_map = pca_fit.centring_map(data)
    scores = pca_fit.project(data)
    out = np.empty(data.shape, data.dtype if cutoff is None else bool)

    def fill(piece: Matrix, span: slice) -> None:
        block = raw_residuals(piece, span, centring_map, scores, pca_fit.loadings) / scale[span]
        out[:, span] = block if cutoff is None else abs(block) > cutoff

    data.by_columns(fill)
    if data.shape != part.shape:
        out = widened(out, pca_fit.used, part.shape[1], np.nan if cutoff is None else False)
    return out


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PCAResult(Pickled, Generic[TableT, VectorT]):
    """The result of :func:`pca`. Its methods take any rows of the same variables.

    A vector is one row, unless the fitted data was a vector.

    Attributes
    ----------
    scores
        The samples' coordinates, of shape ``(n_obs, n_comps)``.
    loadings
        The components, as the orthonormal columns of a matrix of shape ``(n_vars, n_comps)``.
    mean
        The mean of each wrapped variable.
    explained_variance
        The wrapped data's variance along each component.
    explained_variance_ratio
        The same, as a share of its total variance.
    """

    scores: TableT = stored("obsm")
    loadings: TableT = stored("varm")
    mean: VectorT  # a number if the data was a vector
    explained_variance: FloatArray
    explained_variance_ratio: FloatArray
    _fit: PCAFit = stored(name="subspace", part=PCAFit)
    _residual_scale: np.ndarray = stored()
    _columns: pd.Index | None = stored()
    _preparation: Preparation | None = stored(part=Preparation, default=None)

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        shape = f"{len(cast(Sized, self.scores)):,} samples x {self._n_vars:,} variables"
        return f"PCAResult({shape}, {len(self.explained_variance)} components)"

    @property
    def _n_vars(self) -> int:
        return len(cast(Sized, self.loadings))

    def _rows(self, X: MatrixLike) -> Matrix:
        matrix = new_rows(X, self._columns, self._n_vars, self._fit.used, of_vector=np.ndim(cast(Any, self.mean)) == 0)
        return matrix if self._preparation is None else self._preparation.apply(matrix)

    def _residuals(self, X: MatrixLike, cutoff: float | None, n_jobs: int | None) -> LabelledValues:
        if np.isnan(self._residual_scale).all():
            raise ValueError("The components fit the data exactly, so residuals have no scale. Use fewer components.")
        matrix = self._rows(X)
        if matrix.in_memory:
            matrix.check_dense_memory(1 if cutoff else matrix.dtype.itemsize)
        residuals_of = partial(_residual_part, pca_fit=self._fit, scale=self._residual_scale, cutoff=cutoff)
        with running(n_jobs, None), serial_blas:
            return matrix.labels.like_input(matrix.map_parts(residuals_of, "Residuals"))

    @fill_docstring
    def apply(self, X: Data[FrameOrArray, SeriesOrArray], *, n_jobs: int | None = None) -> FrameOrArray:
        """Project rows on the components, with their values as they are. Gaps count as the mean.

        Parameters
        ----------
        X
            Rows of the fitted variables.
        {n_jobs}

        Returns
        -------
        The scores, of shape ``(n_obs, n_comps)``.
        """
        matrix = self._rows(X)
        with running(n_jobs, None):
            scores = self._fit.project(matrix.columns(self._fit.used)).astype(matrix.dtype, copy=False)
        return matrix.labels.table(scores, matrix.labels.index, component_names(scores.shape[1]))

    @fill_docstring
    def residuals(self, X: Data[FrameOrArray, SeriesOrArray], *, n_jobs: int | None = None) -> FrameOrArray:
        """Compute what the components leave of each value, divided by the MAD of its variable's residuals in the fit.

        Parameters
        ----------
        X
            Rows of the fitted variables.
        {n_jobs}

        Returns
        -------
        Dense residuals of the shape of ``X``, with NaN in its gaps. They are lazy if ``X`` is lazy or on disk.
        """
        return self._residuals(X, None, n_jobs)

    @fill_docstring
    def mask(
        self,
        X: Data[FrameOrArray, SeriesOrArray],
        *,
        quantile: float = DEFAULT_QUANTILE,
        cutoff: float | None = None,
        n_jobs: int | None = None,
    ) -> FrameOrArray:
        """Mark the values whose :meth:`residuals` are large.

        Parameters
        ----------
        X
            Rows of the fitted variables.
        quantile
            The share of normal residuals that should go unmarked.
        cutoff
            Mark residuals beyond this instead. About 6 suits the heavy tails of real video.
        {n_jobs}

        Returns
        -------
        Booleans of the shape of ``X``.
        """
        if cutoff is None:
            return self._residuals(X, normal_cutoff(between("quantile", quantile, 0, 1)), n_jobs)
        return self._residuals(X, between("cutoff", cutoff, 0, np.inf), n_jobs)


@fill_docstring
def pca(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    n_comps: int | None = PCAOptions.n_comps,
    scores: ProjectedRows = PCAOptions.scores,
    kind: DataKind = "auto",
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> PCAResult[FrameOrArray, SeriesOrArray]:
    """Find principal components whose directions come from the wrapped data.

    Variables are centred and not scaled. The work goes by blocks: wide data needs no d x d matrix,
    integers are never copied to floats as a whole, and sparse data stays sparse. Rank transforms
    are the exception, as they hold the ranks in float64.

    Parameters
    ----------
    {X, n_comps, scores, analysed_kind, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    Scores, loadings and variances, as a :class:`PCAResult`.

    See Also
    --------
    wrapomics.tl.pca : The same for an AnnData, in scanpy's slots.
    wrapomics.estimators.WrappedPCA : The same as a scikit-learn estimator.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> data = wo.datasets.simulate(n_vars=300, n_modules=3, shift=8)
    >>> fit = wo.pca(data.X, n_comps=3)
    >>> bool(fit.mask(data.X)[data.layers["planted"] != 0].all())
    True
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    matrix = as_matrix(X)
    check_not_cells(matrix, kind, "wrapomics.tl.pca, on an AnnData")
    with running(n_jobs, progress):
        matrix, preparation = analysed(matrix, kind)
        fit, projected = fit_pca(matrix, PCAOptions(scaling=scaling, n_comps=n_comps, scores=scores))
        data = matrix.columns(fit.used)
        scale_of_residuals = residual_scale(fit, data, projected if scores == "original" else fit.project(data))
    d, dtype = matrix.shape[1], matrix.dtype
    result: PCAResult = PCAResult(
        scores=projected.astype(dtype),
        loadings=fit.all_loadings(d).astype(dtype),
        mean=matrix.labels.per_variable(widened(fit.mean, fit.used, d, np.nan).astype(dtype), "mean"),
        explained_variance=fit.variance.astype(dtype),
        explained_variance_ratio=fit.variance_ratio.astype(dtype),
        _fit=fit,
        _residual_scale=scale_of_residuals,
        _columns=matrix.labels.columns,
        _preparation=preparation,
    )
    return labelled(result, matrix, component_names(len(fit.variance)))


def _of_cells(
    adata: AnnData, layer: str | None, mask_var: VariableMask | None, choice: CellChoice, scaling: StandardizeOptions
) -> tuple[Matrix, dict[str, Any]] | None:
    """For single cells, return the values to take plain components of, and the parameters to record. Else None."""
    matrix, depth = read_matrix(adata, layer, mask_var), choice.options.depth
    if choice.kind not in {"auto", "counts"} or choice.is_overruled(matrix):
        return None
    if choice.kind == "auto" and are_corrected_cells(adata, layer):
        tell("The rows are single cells, whose values have been corrected. Took them as they are, without wrapping.")
        return matrix, {"kind": "none"}
    found = counts_of(adata, layer, mask_var, "auto", depth)  # "counts" may be those of bulk samples
    return found and (capped_rates(found.counts, scaling), found.params)


@exported_as("tl")
@fill_docstring
def tl_pca(
    adata: AnnData,
    n_comps: int | None = PCAOptions.n_comps,
    *,
    scores: ProjectedRows = PCAOptions.scores,
    layer: str | None = None,
    mask_var: VariableMask | EllipsisType | None = ...,
    key_added: str | None = None,
    kind: DataKind = "auto",
    depth: Covariates | None = None,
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
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    choice = CellChoice.checked(kind, depth, None, scaling, DataKind)
    matrix = read_matrix(adata, layer, mask_var)
    in_obsm, in_varm, in_uns = ("X_pca", "PCs", "pca") if key_added is None else (key_added,) * 3
    check_free_key(adata, in_uns, "pca", copy)
    with running(n_jobs, progress):
        of_cells = _of_cells(adata, layer, mask_var, choice, scaling)
        if of_cells is None:
            values = analysed(matrix, kind)
            data, taken = values.matrix, {"kind": values.kind}
        else:
            (data, taken), scaling = of_cells, replace(scaling, transform=Pearson())
        fit, projected = fit_pca(data, PCAOptions(scaling=scaling, n_comps=n_comps, scores=scores))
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
        varm={in_varm: fit.all_loadings(adata.n_vars).astype(matrix.dtype, copy=False)},
        uns={in_uns: record(params, variance=fit.variance, variance_ratio=fit.variance_ratio)},
    )
