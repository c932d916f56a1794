"""Location, scale and the wrapped data."""

from __future__ import annotations

from typing import Unpack, overload

import numpy as np
import pandas as pd

from .._docs import fill_docstring
from .._keywords import StandardizeKeywords, ValueKeywords
from .._matrix import as_matrix
from .._runtime.messages import warn_once
from .._runtime.parallel import running
from .._types import (
    Covariates,
    DataKind,
    DenseInput,
    FloatArray,
    FrameOrSeries,
    LazyMatrix,
    MatrixLike,
    MatrixResult,
    OnDiskMatrix,
    ScaleMethod,
    Seed,
    SparseOrLazy,
    StatisticResult,
    UnlabelledMatrix,
    ZeroPolicy,
)
from ..core._counts.units import Units
from ..transforms import TransformLike
from ._counts.finding import cell_counts
from ._fastddc.count_wrapping import cell_wrap, wrap_cells
from ._normalize.analysed import analysed, restored
from ._scaling.options import FIT_ROWS, StandardizeOptions
from ._scaling.transformed import fit_transform


class WrapKeywords(ValueKeywords, total=False):
    """The options of `wrap`."""

    depth: Covariates | None
    keep_missing: bool


@overload
def loc_scale(X: pd.DataFrame, **options: Unpack[StandardizeKeywords]) -> tuple[pd.Series, pd.Series]: ...
@overload
def loc_scale(X: pd.Series, **options: Unpack[StandardizeKeywords]) -> tuple[float, float]: ...
@overload
def loc_scale(X: UnlabelledMatrix, **options: Unpack[StandardizeKeywords]) -> tuple[FloatArray, FloatArray]: ...


@fill_docstring
def loc_scale(
    X: MatrixLike,
    *,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[StatisticResult, StatisticResult]:
    """Estimate each variable's robust location and scale.

    Parameters
    ----------
    {X, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    ``(loc, scale)``, each of shape ``(n_vars,)``: arrays, series for a frame, or numbers for a vector. Both are NaN
    for a variable with under 3 values. Where the rule for zeros applies, they describe the non-zero values.

    See Also
    --------
    wrap : Apply the transform that these estimates standardise for.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> loc, scale = wo.loc_scale([9.8, 10.1, 10.0, 10.3, 9.6, 500.0])
    >>> print(f"{loc:.2f} ± {scale:.2f}")
    9.96 ± 0.40
    """
    scaling = StandardizeOptions.among(locals())
    matrix = as_matrix(X)
    with running(n_jobs, progress):
        transformed = fit_transform(matrix, scaling)
    warn_once(transformed.fit.notes(matrix.labels))
    locations = matrix.labels.per_variable(transformed.loc.astype(matrix.dtype), "loc")
    scales = matrix.labels.per_variable(transformed.fit.scale.astype(matrix.dtype), "scale")
    return locations, scales


@overload
def wrap(X: FrameOrSeries, **options: Unpack[WrapKeywords]) -> FrameOrSeries: ...
@overload
def wrap(X: DenseInput, **options: Unpack[WrapKeywords]) -> FloatArray: ...
@overload
def wrap(X: SparseOrLazy, **options: Unpack[WrapKeywords]) -> SparseOrLazy: ...
@overload
def wrap(X: OnDiskMatrix, **options: Unpack[WrapKeywords]) -> LazyMatrix: ...


@fill_docstring
def wrap(
    X: MatrixLike,
    *,
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    keep_missing: bool = False,
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> MatrixResult:
    """Pull each variable's outliers back towards its centre.

    A value x with the robust z-score z becomes ``loc + scale * ψ(z)``. If ``|z|`` is at most ``b``, it comes back bit
    for bit, which holds for 87% of normal values. Further out it is folded inwards, and beyond ``c`` it becomes the
    centre. Variables that cannot be standardised stay as they are, and one warning counts them. Raw counts and
    intensities are wrapped as logs corrected for depth, and come back in their own units. In single cells, only
    the counts that are foreign to a cell are pulled in, as in :func:`wrapomics.pp.wrap`.

    Parameters
    ----------
    {X, analysed_kind, depth, transform, b, c, scale, zeros, keep_missing, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The wrapped data, with the shape, labels and kind of container of ``X``.

    See Also
    --------
    corr : The correlations of the wrapped variables.
    wrapomics.pp.wrap : The same for an AnnData.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.wrap([9.8, 10.1, 10.0, 10.3, 9.6, 500.0]).round(2)
    array([ 9.8 , 10.1 , 10.  , 10.3 ,  9.6 ,  9.96])
    """
    scaling = StandardizeOptions.among(locals())
    matrix = as_matrix(X)
    with running(n_jobs, progress):
        of_cells = cell_wrap(scaling, b, c)
        if of_cells and (counts := cell_counts(matrix, "auto" if kind == "counts" else kind, depth)):
            values = wrap_cells(matrix, counts, Units.of(matrix), of_cells, scaling).values
            return matrix.labels.data(matrix.as_input_type(values), np.zeros(matrix.shape[1], bool))
        logs, preparation = analysed(matrix, kind)
        transformed = fit_transform(logs, scaling)
        values = restored(matrix, transformed.values(keep_missing=keep_missing), preparation)
    warn_once(transformed.fit.notes(matrix.labels))
    return matrix.labels.data(matrix.as_input_type(values), ~transformed.fit.treated)
