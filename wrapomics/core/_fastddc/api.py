"""`fastddc` and `ddc` on matrices."""

from __future__ import annotations

from typing import Any, Unpack, overload

import pandas as pd
from numpy.typing import NDArray

from ..._docs import fill_docstring
from ..._keywords import RunKeywords, ScaleKeywords, TransformKeywords
from ..._matrix import as_matrix
from ..._runtime.parallel import running
from ..._types import (
    Covariates,
    DataKind,
    DenseInput,
    FrameOrSeries,
    LazyMatrix,
    MatrixLike,
    OnDiskMatrix,
    ScaleMethod,
    SearchMethod,
    Seed,
    SparseOrLazy,
    ZeroPolicy,
)
from ...transforms import TransformLike
from .._scaling.options import FIT_ROWS
from .detecting import detect_any
from .options import Calibration, DDCOptions
from .results import CELLS, DDCResult, result_of


class _DDCFitKeywords(ScaleKeywords, total=False):
    k: int
    min_corr: float
    quantile: float
    calibrated: Calibration
    kind: DataKind
    depth: Covariates | None


class DDCKeywords(_DDCFitKeywords, RunKeywords, total=False):
    """The options of `ddc`."""


class FastDDCFitKeywords(_DDCFitKeywords, TransformKeywords, total=False):
    """The options of a fit by FastDDC."""

    fdr: float | None
    search: SearchMethod


class FastDDCKeywords(FastDDCFitKeywords, RunKeywords, total=False):
    """The options of `fastddc`."""


def _run(
    X: MatrixLike, options: DDCOptions, depth: Covariates | None, n_jobs: int | None, progress: bool | None
) -> DDCResult:
    matrix = as_matrix(X)
    with running(n_jobs, progress):
        return result_of(detect_any(matrix, options, CELLS, depth), matrix)


@overload
def fastddc(X: FrameOrSeries, **options: Unpack[FastDDCKeywords]) -> DDCResult[FrameOrSeries, pd.Series]: ...
@overload
def fastddc(X: DenseInput, **options: Unpack[FastDDCKeywords]) -> DDCResult[NDArray[Any], NDArray[Any]]: ...
@overload
def fastddc(X: SparseOrLazy, **options: Unpack[FastDDCKeywords]) -> DDCResult[SparseOrLazy, NDArray[Any]]: ...
@overload
def fastddc(X: OnDiskMatrix, **options: Unpack[FastDDCKeywords]) -> DDCResult[LazyMatrix, NDArray[Any]]: ...


@fill_docstring
def fastddc(
    X: MatrixLike,
    *,
    k: int = 100,
    min_corr: float = 0.5,
    quantile: float = 0.99,
    calibrated: Calibration = "auto",
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    fdr: float | None = None,
    search: SearchMethod = "auto",
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DDCResult:
    """Flag the cells and the rows that deviate from what correlated variables predict.

    A cell is one entry of the matrix. Pass the original values, not wrapped ones.

    Parameters
    ----------
    {X, k, min_corr, quantile, calibrated, ddc_kind, depth, fdr, search, transform, b, c, scale, zeros, fit_rows}
    {rng, n_jobs, progress}

    Returns
    -------
    Residuals, flags, predictions, row scores and the model, as a :class:`DDCResult`.

    See Also
    --------
    ddc : The classic method, for up to a few thousand variables.
    wrapomics.tl.fastddc : The same for an AnnData.
    wrapomics.pl.cellmap : Draw the result.

    References
    ----------
    {wrapping_paper, ddc_paper}

    Examples
    --------
    >>> data = wo.datasets.simulate(n_obs=100, n_vars=200, shift=6)
    >>> result = wo.fastddc(data.X)
    >>> planted = data.layers["planted"]
    >>> bool((result.flags == planted)[planted != 0].mean() > 0.99)
    True
    """
    options = DDCOptions.among(locals())
    return _run(X, options, depth, n_jobs, progress)


@overload
def ddc(X: FrameOrSeries, **options: Unpack[DDCKeywords]) -> DDCResult[FrameOrSeries, pd.Series]: ...
@overload
def ddc(X: DenseInput, **options: Unpack[DDCKeywords]) -> DDCResult[NDArray[Any], NDArray[Any]]: ...
@overload
def ddc(X: SparseOrLazy, **options: Unpack[DDCKeywords]) -> DDCResult[SparseOrLazy, NDArray[Any]]: ...
@overload
def ddc(X: OnDiskMatrix, **options: Unpack[DDCKeywords]) -> DDCResult[LazyMatrix, NDArray[Any]]: ...


@fill_docstring
def ddc(
    X: MatrixLike,
    *,
    k: int = 100,
    min_corr: float = 0.5,
    quantile: float = 0.99,
    calibrated: Calibration = "auto",
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    scale: ScaleMethod = "biweight",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DDCResult:
    """Flag deviating cells and rows by classic DetectDeviatingCells.

    It sorts twice for every pair of variables, so beyond a few thousand use :func:`fastddc`.

    Parameters
    ----------
    {X, k, min_corr, quantile, calibrated, ddc_kind, depth, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    Residuals, flags, predictions, row scores and the model, as a :class:`DDCResult`.

    See Also
    --------
    fastddc : The same with wrapped correlations, for wide data.

    References
    ----------
    {ddc_paper}

    Examples
    --------
    >>> result = wo.ddc(wo.datasets.stars())
    >>> result.flags.loc[[10, 19, 29, 33], "log.Te"].tolist()  # the four giants are too cool
    [-1, -1, -1, -1]
    """
    options = DDCOptions.among(locals(), "ddc")
    return _run(X, options, depth, n_jobs, progress)
