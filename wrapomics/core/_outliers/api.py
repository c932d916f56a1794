"""`outliers` and `fillna` on matrices."""

from __future__ import annotations

from typing import Any, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._docs import fill_docstring
from ..._keywords import RunKeywords
from ..._matrix import as_matrix
from ..._runtime.parallel import running
from ..._types import (
    Covariates,
    DataKind,
    DenseInput,
    FloatArray,
    FrameOrSeries,
    GapKind,
    LazyMatrix,
    MatrixLike,
    MatrixResult,
    OnDiskMatrix,
    Seed,
    SparseOrLazy,
)
from .._counts.finding import samples_only
from .._linear.design import covariate_table
from .._normalize.single_cells import form_of_cells
from .detecting import detect_outliers
from .filling import fit_and_fill
from .flagging import RESULTS, FlagRule
from .results import OutlierResult, result_of
from .training import COHORT_ROWS, CohortOptions


class _CohortKeywords(RunKeywords, total=False):
    kind: DataKind
    condition: Covariates | None
    covariates: Covariates | None
    fit_rows: int | None
    rng: Seed


class OutliersKeywords(_CohortKeywords, total=False):
    """The options of `outliers`."""

    fdr: float


class FillnaKeywords(_CohortKeywords, total=False):
    """The options of `fillna`."""

    gaps: GapKind


@overload
def outliers(X: FrameOrSeries, **options: Unpack[OutliersKeywords]) -> OutlierResult[FrameOrSeries, pd.Series]: ...
@overload
def outliers(X: DenseInput, **options: Unpack[OutliersKeywords]) -> OutlierResult[NDArray[Any], NDArray[Any]]: ...
@overload
def outliers(X: SparseOrLazy, **options: Unpack[OutliersKeywords]) -> OutlierResult[SparseOrLazy, NDArray[Any]]: ...
@overload
def outliers(X: OnDiskMatrix, **options: Unpack[OutliersKeywords]) -> OutlierResult[LazyMatrix, NDArray[Any]]: ...


@fill_docstring
def outliers(
    X: MatrixLike,
    *,
    kind: DataKind = "auto",
    condition: Covariates | None = None,
    covariates: Covariates | None = None,
    fdr: float = 0.05,
    fit_rows: int | None = COHORT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> OutlierResult:
    """Test every value of a cohort against what the other samples and the correlated variables predict.

    Pass raw counts, intensities, betas, logs or plain measures, with their gaps. Variation that many variables share,
    such as depth, batch or cell mix, is learnt from the data and expected. Codes such as a trial's arm are not tested.

    Parameters
    ----------
    {X, kind, condition, covariates}
    fdr
        Flag the values whose q-value within their sample is at most this.
    {fit_rows, rng, n_jobs, progress}

    Returns
    -------
    P-values, q-values, flags, predictions, fold changes and the model, as an :class:`OutlierResult`.

    See Also
    --------
    wrapomics.tl.outliers : The same for an AnnData.
    fastddc : The paper's method, which also scores whole samples.
    fillna : Fill gaps by the same model.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> counts = np.random.default_rng(0).negative_binomial(30, 0.1, size=(20, 1000))
    >>> counts[3, 5] //= 6
    >>> result = wo.outliers(counts)
    >>> result.kind, int(result.flags[3, 5]), round(float(result.log2_fold_changes[3, 5]))
    ('counts', -1, -3)
    """
    options = CohortOptions.checked(kind=kind, fit_rows=fit_rows, rng=rng)
    rule = FlagRule(fdr)
    matrix = as_matrix(X)
    table = covariate_table(covariates, matrix.labels, matrix.shape[0], condition)
    if kind == "auto" and form_of_cells(matrix):
        raise samples_only("wrapomics.fastddc")
    with running(n_jobs, progress):
        return result_of(detect_outliers(matrix, table, options, rule, RESULTS), matrix)


@overload
def fillna(X: FrameOrSeries, **options: Unpack[FillnaKeywords]) -> FrameOrSeries: ...
@overload
def fillna(X: DenseInput, **options: Unpack[FillnaKeywords]) -> FloatArray: ...
@overload
def fillna(X: SparseOrLazy, **options: Unpack[FillnaKeywords]) -> SparseOrLazy: ...
@overload
def fillna(X: OnDiskMatrix, **options: Unpack[FillnaKeywords]) -> LazyMatrix: ...


@fill_docstring
def fillna(
    X: MatrixLike,
    *,
    condition: Covariates | None = None,
    covariates: Covariates | None = None,
    gaps: GapKind = "auto",
    kind: DataKind = "auto",
    fit_rows: int | None = COHORT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> MatrixResult:
    """Fill each gap by what the other samples and the correlated variables predict, and change nothing else.

    A gap is a NaN, or a zero that lies far below other intensities or logs. Gaps that no value supports stay, as do
    those of codes such as a trial's arm, and a warning counts them. Filled counts are whole numbers.

    Parameters
    ----------
    {X, condition, covariates, gaps, kind, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The values in the input's units, container and labels.

    See Also
    --------
    wrapomics.pp.fillna : The same for an AnnData.
    wrapomics.estimators.CohortImputer : The same for a scikit-learn pipeline.
    outliers : Test the observed values by the same model.

    Examples
    --------
    >>> data = wo.datasets.simulate(n_obs=50, n_vars=300, outliers=0, missing=0.1)
    >>> errors = (wo.fillna(data.X) - data.layers["clean"])[np.isnan(data.X)]
    >>> round(float(errors.std()), 1)  # a gene's mean would give 1.0
    0.6
    """
    options = CohortOptions.checked(kind=kind, fit_rows=fit_rows, rng=rng)
    matrix = as_matrix(X)
    table = covariate_table(covariates, matrix.labels, matrix.shape[0], condition)
    with running(n_jobs, progress):
        n_conditions = covariate_table(condition, matrix.labels, matrix.shape[0]).shape[1]
        filled = fit_and_fill(matrix, table, gaps, options, table.columns[:n_conditions])
    return matrix.labels.data(filled.values, np.asarray(filled.variable_filled == 0))
