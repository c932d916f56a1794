"""Robust correlation and covariance matrices: `corr` and `cov`."""

from __future__ import annotations

from functools import partial
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from .._counts.correlation import correlate_counts, correlate_with
from .._counts.finding import check_not_cells
from .._counts.options import CellChoice
from .._defaults import ScalingDefaults
from .._docs import fill_docstring
from .._matrix import Matrix, as_matrix, paired
from .._matrix.convert import booleans_as_numbers
from .._runtime.messages import warn_once
from .._runtime.parallel import running
from .._scaling.standardize import StandardizeOptions
from .._scaling.transformed import fit_bounded
from .._types import (
    Correlations,
    CountsKind,
    Covariates,
    Data,
    DataKind,
    FrameOrArray,
    LabelledValues,
    MatrixLike,
    Pairwise,
    ScaleMethod,
    Seed,
    SeriesOrArray,
    TableT,
    ZeroPolicy,
)
from .._values.normalizing import analysed
from ..transforms import TransformLike
from .estimating import PairOptions, correlate, correlate_matched
from .matrices import check_corr_memory, covariance, labelled_pairs
from .sides import fit_sides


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


class MatchedColumns(NamedTuple):
    """A ``Y`` of which each column is correlated only with the one in its place in ``X``, for ``corrwith``."""

    frame: pd.DataFrame


def _with_kind(table: LabelledValues, kind: str) -> LabelledValues:
    """Record in a pandas object what the values were taken for, if they were changed."""
    if kind and isinstance(table, pd.DataFrame | pd.Series):
        table.attrs["kind"] = kind
    return table


def _of_cells(first: Matrix, second: Matrix | None, choice: CellChoice, pvalues: bool) -> list[np.ndarray] | None:
    """Return the correlations and any p-values, if a table holds cells. The wider is tried first."""
    is_swapped = second is not None and second.shape[1] > first.shape[1]
    for genes, other in [(first, second), (second, first)][:: -1 if is_swapped else 1]:
        if genes is not None and (found := choice.of_matrix(genes)):
            cells, options = found
            r, p, notes = (
                correlate_counts(cells.matrix, options, test=pvalues)
                if other is None
                else correlate_with(cells, other, options)
            )
            warn_once(notes)
            return [each if genes is first else each.T for each in (r, p)[: 1 + pvalues] if each is not None]
    return None


@fill_docstring
def corr(
    X: MatrixLike,
    Y: MatrixLike | None = None,
    *,
    kind: CountsKind = "auto",
    depth: Covariates | None = None,
    within: Covariates | None = None,
    covariates: Covariates | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    pairwise: Pairwise = PairOptions.pairwise,
    min_periods: int | None = None,
    consistent: bool = PairOptions.consistent,
    pvalues: bool = PairOptions.pvalues,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Correlations:
    """Compute robust correlations: Pearson's correlations of the wrapped variables.

    With gaps, each pair uses the rows that it shares. A pair with a variable that cannot be wrapped, such as a 0/1
    label or a column of mostly zeros, gets Spearman's correlation. In a table of under 100 variables, long tails get
    logs first. A constant or non-numeric variable has NaN correlations, and Booleans count as 0 and 1. The method as
    published is ``kind="none", scale="mcd", pairwise=False``.

    Parameters
    ----------
    {X}
    Y
        Other variables of the same samples, such as traits, to correlate with those of ``X``. Two
        pandas objects are matched by their row labels. ``zeros="missing"`` does not apply here. Beside single
        cells, a column of counts or their logs is taken for one more gene, and any other is ranked.
    {counts_kind, depth, within, given_covariates}
    {transform, b, c, scale, zeros}
    pairwise
        ``False`` gives the paper's matrix, which is always positive semidefinite: gaps count as their variable's
        centre, which shrinks correlations, and no pair is ranked. ``"auto"`` and ``True`` choose for each pair.
    min_periods
        A pair that shares fewer rows than this gets NaN. The default is 4, or all the rows if they are fewer.
    consistent
        Apply :func:`wrapomics.theory.xi_inverse`, which removes the transform's slight bias
        towards 0 on normal data. This gives up positive semidefiniteness.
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

    Notes
    -----
    A variable has a long tail if it is never negative, loses over 1% of its values to wrapping, and has far more values
    between 1.5 and 4 robust standard deviations on one side than on the other. Seeing that takes about 30 rows.

    Spearman's correlation with a label cannot reach 1: a perfect marker of a tenth of the rows has 0.52. Two variables
    that are both mostly zero keep their zeros, and their other values are wrapped.

    With covariates, groups of 6 or more rows that clearly differ in spread are brought to one spread. A variable that
    the covariates explain completely gets NaN. If a subject has two rows and one is an outlier, the subject is lost for
    that variable. Sparse and Dask input is then held densely, at 12 bytes for each value.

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
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    options = PairOptions(pairwise=pairwise, min_periods=min_periods, consistent=consistent, pvalues=pvalues)
    choice = CellChoice.checked(kind, depth, within, scaling, covariates=covariates, consistent=consistent)
    is_matched = isinstance(Y, MatchedColumns)
    X, Y = booleans_as_numbers(X), Y.frame if isinstance(Y, MatchedColumns) else Y
    first, second = (as_matrix(X), None) if Y is None else paired(X, Y)
    with running(n_jobs, progress):
        if not is_matched:
            check_corr_memory(first, second, copies=5 if pvalues or consistent else 1)
        if of_cells := _of_cells(first, second, choice, pvalues):
            (r, *p), description = [each.diagonal() if is_matched else each for each in of_cells], "counts of cells"
        else:
            x, y, notes, description = fit_sides(first, second, choice.kind, scaling, covariates, within)
            r, *p = correlate_matched(x, y, options) if is_matched and y else correlate(x, y, options)
            warn_once(notes)
    r = r.astype(np.result_type(first.dtype, (second or first).dtype), copy=False)
    of_pairs = partial(labelled_pairs, x=first.labels, y=None if second is None else second.labels)
    labelled = first.labels.per_variable if is_matched else of_pairs
    tables = [_with_kind(labelled(each), description) for each in (r, *p)]
    return CorrResult(*tables) if p else tables[0]


@fill_docstring
def cov(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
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
) -> FrameOrArray:
    """Compute the robust covariance matrix: :func:`corr` times the robust scales of both variables.

    It is positive semidefinite, since gaps count as their variable's centre, as with ``pairwise=False``. A variable
    without a robust scale enters with the standard deviation of its bounded values, so a constant one has covariances
    of 0.

    Parameters
    ----------
    {X, analysed_kind, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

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
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    matrix = as_matrix(booleans_as_numbers(X))
    check_not_cells(matrix, kind, "wrapomics.corr")
    check_corr_memory(matrix, None)
    with running(n_jobs, progress):
        values = analysed(matrix, kind)
        transformed = fit_bounded(values.matrix, scaling)
        table = covariance(transformed)
    warn_once(transformed.fit.notes(matrix.labels))
    return _with_kind(labelled_pairs(table.astype(matrix.dtype, copy=False), matrix.labels, None), values.description)
