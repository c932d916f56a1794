"""`cellmcd`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, Unpack, get_args, overload

import numpy as np
import pandas as pd

from ..._docs import fill_docstring
from ..._keywords import RunKeywords
from ..._matrix import Labels, Matrix, as_matrix
from ..._runtime.checks import between, one_of
from ..._runtime.messages import counted, warn_once
from ..._runtime.parallel import running, serial_blas
from ..._runtime.pickling import PlainPickle, PrivateField
from ..._types import DataKind, FloatArray, Labelled, MatrixLike, TableT, UnlabelledMatrix, VectorT
from .._counts.finding import check_not_cells
from .._fastddc.fitting import select_training
from .._fastddc.rescaling import rescaled_values
from .._new_data.matching import new_rows
from .._scaling.dense import loaded_values, widened, with_values
from .._scaling.options import StandardizeOptions
from .._scaling.status import Status, gap_notes
from .._stats.pvalues import normal_cutoff
from .fitting import (
    CellMCDModel,
    Normal,
    concentrate,
    cutoff_for_new_rows,
    penalties_of,
    reweighted,
    start_from_ddc,
    wrapped_normal,
    z_scores,
)

_MIN_ROWS_PER_VARIABLE = 5  # the paper's advice; with fewer, the covariance tends to collapse


class CellMCDKeywords(RunKeywords, total=False):
    """The options of `cellmcd`."""

    support: float
    quantile: float
    calibrated: bool
    kind: DataKind


@dataclass(frozen=True, eq=False, repr=False)
class CellMCDResult(PlainPickle, Generic[TableT, VectorT]):
    """The result of :func:`cellmcd`. Variables that were set aside have NaN, and no flags.

    Attributes
    ----------
    location
        Each variable's mean. For a skewed variable, this and the covariance are those with its long tail pulled in.
    covariance
        The covariance matrix, which is positive definite.
    flags
        1 where a cell is too high for the other cells of its row, -1 where it is too low, and else 0.
    residuals
        Each cell less its prediction, in conditional standard deviations; NaN in the gaps.
    predicted
        Each cell's expectation, given the other unflagged cells of its row.
    imputed
        The data, with predictions in place of flagged and missing cells.
    objective
        The penalised deviance of the standardised data after each round of the published fit. It never rises.
    """

    location: VectorT
    covariance: TableT
    flags: TableT
    residuals: TableT
    predicted: TableT
    imputed: TableT
    objective: FloatArray
    _model: CellMCDModel
    _columns: pd.Index | None

    __module__ = "wrapomics"
    _PRIVATE_FIELDS = (PrivateField("model", "_model", CellMCDModel.from_state), PrivateField("columns", "_columns"))

    def __repr__(self) -> str:
        flags = np.asarray(self.flags)
        shape = " x ".join(f"{size:,}" for size in flags.shape)
        return f"CellMCDResult({shape}: {counted(int(np.count_nonzero(flags)), 'cell')} flagged)"

    def apply(self, X_new: MatrixLike) -> CellMCDResult[Any, Any]:
        """Flag and impute new rows, with the location and the covariance held fixed.

        Parameters
        ----------
        X_new
            Rows of the fitted variables; a vector is one row.

        Returns
        -------
        The result for those rows.
        """
        matrix = new_rows(X_new, self._columns, len(np.asarray(self.covariance)), self._model.used)
        return result_of(self._model, matrix, None, list(self.objective))


def result_of(model: CellMCDModel, matrix: Matrix, is_used: np.ndarray | None, objective: list[float]) -> CellMCDResult:
    """Judge the rows of a matrix, given the cells in use or else choosing them."""
    used, d, labels = model.used, matrix.shape[1], matrix.labels
    values, depths = rescaled_values(matrix, used, model.rescaling, model.zeros)
    Z = z_scores(values, model.loc, model.scale)
    with serial_blas:
        is_used = model.cells_to_use(Z) if is_used is None else is_used
        mean, variance = Normal.of(model.mean, model.covariance).conditionals(Z, is_used)
    predicted = model.loc + model.scale * mean
    if model.rescaling is not None:
        predicted = model.rescaling.restored(predicted.T, depths).T
    residuals = (Z - mean) / np.sqrt(variance)
    flags = np.where(is_used | np.isnan(Z), 0, np.where(residuals < 0, -1, 1)).astype(np.int8)
    covariance = np.full((d, d), np.nan, matrix.dtype)
    covariance[np.ix_(used, used)] = (model.covariance + model.covariance.T) / 2 * np.outer(model.scale, model.scale)
    location = widened(model.loc + model.scale * model.mean, used, d, np.nan).astype(matrix.dtype)
    return CellMCDResult(
        location=Labels(columns=labels.columns).per_variable(location, "location"),
        covariance=labels.table(covariance, labels.columns, labels.columns),
        flags=labels.cells(widened(flags, used, d, 0)),
        residuals=labels.cells(widened(residuals, used, d, np.nan).astype(matrix.dtype)),
        predicted=labels.cells(widened(predicted, used, d, np.nan).astype(matrix.dtype)),
        imputed=with_values(matrix, np.where(is_used, loaded_values(matrix, used), predicted), used),
        objective=np.array(objective),
        _model=model,
        _columns=labels.columns,
    )


def fit_cellmcd(
    matrix: Matrix, support: float, quantile: float, *, calibrated: bool, kind: DataKind, refuse_few_rows: bool
) -> CellMCDResult:
    """Fit the estimator. With too few rows, raise, or else warn and judge the cells by the wrapped covariance."""
    check_not_cells(matrix, kind if calibrated else "none", "wrapomics.fastddc")
    support, quantile = between("support", support, 0.5, 1, ends=True), between("quantile", quantile, 0, 1)
    kind = "none" if one_of("kind", kind, get_args(DataKind)) == "auto" and not calibrated else kind
    training = select_training(matrix, StandardizeOptions(fit_rows=None), kind)
    rescaling, zeros = training.rescaling, training.reading.zeros
    used = np.flatnonzero(training.fit.status == Status.ok)
    n, d = len(training.rows), len(used)
    notes = training.notes + gap_notes(training.fit.infinite, 0)
    too_few = f"cellMCD needs {_MIN_ROWS_PER_VARIABLE} rows for each variable; got {n:,} for {counted(d, 'variable')}."
    has_enough = n >= _MIN_ROWS_PER_VARIABLE * d
    if refuse_few_rows and not has_enough:
        raise ValueError(f"{too_few} Use wrapomics.cov, which takes any shape, and wrapomics.ddc to flag cells.")
    loc, scale = training.fit.loc[used], training.fit.scale[used]
    Z = z_scores(rescaled_values(matrix, used, rescaling, zeros)[0], loc, scale)
    with serial_blas:
        fitted = Z[training.rows]
        normal = start_from_ddc(fitted) if has_enough else wrapped_normal(fitted)
        penalties = penalties_of(normal, normal_cutoff(quantile))
        objective: list[float] = []
        if has_enough:
            normal, is_fitted, objective = concentrate(fitted, normal, penalties, support)
        if has_enough and calibrated:
            normal, is_fitted = reweighted(fitted, normal, support, quantile)
        if calibrated:
            penalties = penalties_of(normal, cutoff_for_new_rows(fitted, quantile))
    model = CellMCDModel(
        used=used,
        loc=loc,
        scale=scale,
        mean=normal.mean,
        covariance=normal.covariance,
        penalties=penalties,
        rescaling=rescaling,
        zeros=zeros,
    )
    is_used = model.cells_to_use(Z)
    if has_enough:
        is_used[training.rows] = is_fitted
    warn_once(notes if has_enough else [f"{too_few} Used the covariance of wrapomics.cov instead.", *notes])
    return result_of(model, matrix, is_used, objective)


@overload
def cellmcd(X: Labelled, **options: Unpack[CellMCDKeywords]) -> CellMCDResult[pd.DataFrame, pd.Series]: ...
@overload
def cellmcd(X: UnlabelledMatrix, **options: Unpack[CellMCDKeywords]) -> CellMCDResult[FloatArray, FloatArray]: ...


@fill_docstring
def cellmcd(
    X: MatrixLike,
    *,
    support: float = 0.75,
    quantile: float = 0.99,
    calibrated: bool = True,
    kind: DataKind = "auto",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CellMCDResult:
    """Estimate a covariance that withstands deviating cells, also those that are odd only given the rest of their row.

    It is the cellwise minimum covariance determinant, for tables with at least five rows for each variable. It is
    more accurate there than :func:`cov`, which sees one variable at a time. The data is loaded into memory.

    Parameters
    ----------
    {X, support, quantile}
    calibrated
        Refit with the tails that the published method cuts off, so that the variances are right and the flags keep
        their rate. ``False`` is the method as published, on the values as they are.
    {ddc_kind, n_jobs, progress}

    Returns
    -------
    The location and the covariance, with the flags, residuals and imputed values, as a :class:`CellMCDResult`.

    See Also
    --------
    cov : A robust covariance for any shape.

    References
    ----------
    Raymaekers, J. and Rousseeuw, P. J. (2024). The cellwise minimum covariance determinant estimator. Journal of the
    American Statistical Association 119, 2610-2621.

    Examples
    --------
    >>> X = wo.datasets.simulate(200, 5, loading=0.97, outliers=0).X
    >>> X[0] = [1, 1, -1, 1, 1]  # no value is unusual by itself
    >>> wo.cellmcd(X).flags[0].tolist()
    [0, 0, -1, 0, 0]
    """
    with running(n_jobs, progress):
        return fit_cellmcd(as_matrix(X), support, quantile, calibrated=calibrated, kind=kind, refuse_few_rows=True)
