"""`corr` and `cov`."""

from __future__ import annotations

from dataclasses import replace
from typing import Generic, Literal, NamedTuple, Unpack, overload

import numpy as np
import pandas as pd

from ..._docs import fill_docstring
from ..._keywords import CountKeywords, StandardizeKeywords
from ..._matrix import Matrix, as_matrix, paired
from ..._runtime.messages import warn_once
from ..._runtime.parallel import running
from ..._types import (
    CountsKind,
    Covariates,
    FloatArray,
    Labelled,
    MatrixLike,
    ScaleMethod,
    Seed,
    StatisticResult,
    TableT,
    UnlabelledMatrix,
    ZeroPolicy,
)
from ...theory import xi_inverse
from ...transforms import TransformLike
from .._counts.correlation import correlate_counts
from .._counts.options import CountOptions
from .._scaling.options import FIT_ROWS, MIN_VALUES, StandardizeOptions
from .._scaling.status import Status
from .._scaling.transformed import TransformedData, fit_transform
from .matrices import check_corr_memory, clip_and_blank, correlation, covariance, labelled_pairs, summed_products
from .products import cross_products, shared_correlation, shared_sums
from .significance import correlation_pvalues


class CorrKeywords(CountKeywords, total=False):
    """The options of `corr`, except ``pvalues``, which changes what is returned."""

    pairwise: bool
    consistent: bool


class CorrResult(NamedTuple, Generic[TableT]):
    """What :func:`corr` returns with ``pvalues=True``.

    Attributes
    ----------
    statistic
        The correlations.
    pvalue
        Their two-sided p-values, not adjusted for multiple testing.
    """

    statistic: TableT
    pvalue: TableT


CorrResult.__module__ = "wrapomics"  # so that pickles hold the public name


def _shared_counts(A: np.ndarray, B: np.ndarray | None = None) -> np.ndarray:
    """Count, for each pair of columns, the rows where neither is NaN."""
    return cross_products(*((block == block).astype(np.float64) for block in (A, B) if block is not None))


def _pairwise(x: TransformedData, y: TransformedData | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlations over the rows that each pair shares, and the numbers of those rows."""
    sums = summed_products(x, y, shared_sums, keep_missing=True)
    r = shared_correlation(sums, min_rows=MIN_VALUES, flat=1e-12, otherwise=np.nan)
    return clip_and_blank((r + r.T) / 2 if y is None else r, x, y), sums[0]


def _effective_rows(x: TransformedData, y: TransformedData | None) -> np.ndarray:
    """Return the sample size at which complete data would give r the same null variance.

    Filled gaps shrink r: under independence its variance is about shared / (n_x n_y).
    """
    n = x.matrix.shape[0]
    observed = [each.observed for each in (x, y or x)]
    if all((counts == n).all() for counts in observed):
        return np.array(float(n))
    shared = summed_products(x, y, _shared_counts, keep_missing=True)
    return np.where(shared >= MIN_VALUES, np.outer(*observed) / np.maximum(shared, 1), np.nan)


def _of_counts(matrix: Matrix, options: CountOptions, pvalues: bool) -> StatisticResult | CorrResult[StatisticResult]:
    r, p, notes = correlate_counts(matrix, options, test=pvalues)
    warn_once(notes)
    statistic = labelled_pairs(r, matrix.labels, None)
    return statistic if p is None else CorrResult(statistic, labelled_pairs(p, matrix.labels, None))


@overload
def corr(
    X: pd.DataFrame, Y: pd.DataFrame | None = ..., *, pvalues: Literal[False] = ..., **options: Unpack[CorrKeywords]
) -> pd.DataFrame: ...
@overload
def corr(
    X: pd.DataFrame, Y: pd.DataFrame | None = ..., *, pvalues: Literal[True], **options: Unpack[CorrKeywords]
) -> CorrResult[pd.DataFrame]: ...
@overload
def corr(
    X: pd.DataFrame, Y: pd.Series, *, pvalues: Literal[False] = ..., **options: Unpack[CorrKeywords]
) -> pd.Series: ...
@overload
def corr(
    X: pd.DataFrame, Y: pd.Series, *, pvalues: Literal[True], **options: Unpack[CorrKeywords]
) -> CorrResult[pd.Series]: ...
@overload
def corr(X: pd.Series, Y: pd.Series, *, pvalues: Literal[False] = ..., **options: Unpack[CorrKeywords]) -> float: ...
@overload
def corr(
    X: pd.Series, Y: pd.Series, *, pvalues: Literal[True], **options: Unpack[CorrKeywords]
) -> CorrResult[float]: ...
@overload
def corr(
    X: UnlabelledMatrix,
    Y: UnlabelledMatrix | None = ...,
    *,
    pvalues: Literal[False] = ...,
    **options: Unpack[CorrKeywords],
) -> FloatArray: ...
@overload
def corr(
    X: UnlabelledMatrix, Y: UnlabelledMatrix | None = ..., *, pvalues: Literal[True], **options: Unpack[CorrKeywords]
) -> CorrResult[FloatArray]: ...
@overload
def corr(
    X: Labelled, Y: MatrixLike | None = ..., *, pvalues: bool = ..., **options: Unpack[CorrKeywords]
) -> StatisticResult | CorrResult[StatisticResult]: ...
@overload
def corr(
    X: UnlabelledMatrix, Y: Labelled, *, pvalues: bool = ..., **options: Unpack[CorrKeywords]
) -> StatisticResult | CorrResult[StatisticResult]: ...


@fill_docstring
def corr(
    X: MatrixLike,
    Y: MatrixLike | None = None,
    *,
    kind: CountsKind | None = None,
    depth: Covariates | None = None,
    within: Covariates | None = None,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    pairwise: bool = False,
    consistent: bool = False,
    pvalues: bool = False,
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> StatisticResult | CorrResult[StatisticResult]:
    """Compute robust correlations: Pearson's correlations of the wrapped variables.

    The matrix is positive semidefinite. Missing cells count as their variable's centre. A constant
    or non-numeric variable has NaN correlations, and a discrete one enters as it is.

    Parameters
    ----------
    {X}
    Y
        Other variables of the same samples, such as traits, to correlate with those of ``X``. Two
        pandas objects are matched by their row labels. Booleans count as 0 and 1 here, and
        ``zeros="missing"`` does not apply.
    {counts_kind, depth, within}
    {transform, b, c, scale, zeros}
    pairwise
        Use, for each pair, only the rows where both are observed. With many gaps this avoids
        shrinking towards 0, but gives up positive semidefiniteness. Ranks are not taken anew for each pair.
    consistent
        Apply :func:`wrapomics.theory.xi_inverse`, which removes the transform's slight bias
        towards 0 on normal data. This too gives up positive semidefiniteness.
    pvalues
        Also test each pair for independence, by the usual t approximation. For variables that are mostly one value,
        such as 0, the p-value allows for the skewed and heavy-tailed distribution of r under permutation.
    {fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The correlations, of shape ``(n_vars, n_vars)``, or ``(n_vars_X, n_vars_Y)`` if ``Y`` is given. Beside ``Y``, the
    axis of a one-dimensional input is dropped, so two vectors give a number. pandas input keeps its labels. With
    ``pvalues=True``, a :class:`CorrResult` ``(statistic, pvalue)``, both of that shape.

    See Also
    --------
    cov : The matching covariance matrix.
    neighbors : Only each variable's strongest correlations, for wide data.
    dcor : A measure of any dependence, linear or not.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> stars = wo.datasets.stars()
    >>> print(f"{wo.corr(stars['log.Te'], stars['log.light']):.4f}")
    0.5732
    >>> print(f"{wo.corr(stars['log.Te'], stars['log.light'], transform='pearson'):.4f}")
    -0.2104
    """
    scaling = StandardizeOptions.among(locals())
    if counts := CountOptions.among(locals(), Y=Y is not None, pairwise=pairwise, consistent=consistent):
        with running(n_jobs, progress):
            return _of_counts(as_matrix(X), counts, pvalues)
    first, second = (as_matrix(X), None) if Y is None else paired(X, Y)
    extra_steps = 5 if pvalues or consistent else 1
    check_corr_memory(first, second, copies=14 if pairwise else extra_steps)
    with running(n_jobs, progress):
        x = fit_transform(first, scaling)
        y_scaling = replace(scaling, zeros="auto") if zeros == "missing" else scaling
        y = None if second is None else fit_transform(second, y_scaling)
        r, n = _pairwise(x, y) if pairwise else (correlation(x, y), None)
        notes = x.coexpression_notes(first) if y is None else x.correlation_notes(first.labels)
        if y is not None:
            # A trait with a few levels is meant to stay as it is.
            expected = np.where((y.fit.status == Status.discrete) & y.varies, Status.ok, y.fit.status)
            y_notes = replace(y.fit, status=expected).notes(y.labels)
            if (y.varies & (expected == Status.no_spread)).any():
                y_notes = y.correlation_notes(y.labels)
            notes += [f"In Y: {note}" for note in y_notes]
        p = correlation_pvalues(r, _effective_rows(x, y) if n is None else n, x, y) if pvalues else None
    warn_once(notes)
    if consistent:
        r = np.asarray(xi_inverse(r, transform=scaling.transform))
    y_labels = second.labels if second else None
    dtype = np.result_type(first.dtype, (second or first).dtype)
    statistic = labelled_pairs(r.astype(dtype, copy=False), first.labels, y_labels)
    return statistic if p is None else CorrResult(statistic, labelled_pairs(p, first.labels, y_labels))


@overload
def cov(X: Labelled, **options: Unpack[StandardizeKeywords]) -> pd.DataFrame: ...
@overload
def cov(X: UnlabelledMatrix, **options: Unpack[StandardizeKeywords]) -> FloatArray: ...


@fill_docstring
def cov(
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
) -> pd.DataFrame | FloatArray:
    """Compute the robust covariance matrix: :func:`corr` times the robust scales of both variables.

    It is positive semidefinite. A variable without a robust scale enters with its plain standard
    deviation, so a constant one has covariances of 0.

    Parameters
    ----------
    {X, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The covariances, of shape ``(n_vars, n_vars)``; a frame for pandas input.

    See Also
    --------
    precision : Its inverse, or a sparse estimate of that.
    wrapomics.estimators.WrappedCovariance : The same as a scikit-learn estimator.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.cov(wo.datasets.stars()).round(3)
               log.Te  log.light
    log.Te      0.015      0.044
    log.light   0.044      0.407
    """
    scaling = StandardizeOptions.among(locals())
    matrix = as_matrix(X)
    check_corr_memory(matrix, None)
    with running(n_jobs, progress):
        transformed = fit_transform(matrix, scaling)
        values = covariance(transformed)
    warn_once(transformed.correlation_notes(matrix.labels))
    return labelled_pairs(values.astype(matrix.dtype, copy=False), matrix.labels, None)
