"""The cellwise minimum covariance determinant (Raymaekers and Rousseeuw 2024).

It minimises -2 times the normal log likelihood of the values in use, plus a penalty for each value that is not. ``Z``
holds robust z-scores of shape (n, d), with NaN in the gaps, and ``is_used`` is False there.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, stdtrit

from ._correlation.matrices import covariance as wrapped_covariance
from ._correlation.precision import distance_cutoff
from ._ddc.fitting import select_training
from ._ddc.options import CellwiseOptions, DDCOptions
from ._ddc.rescaling import Rescaling, rescaled_values
from ._ddc.result import detect_quietly
from ._docs import fill_docstring
from ._kernels.linear import condition_on_observed, new_scratch
from ._matrix import Matrix, as_matrix
from ._new_data import new_rows
from ._runtime.messages import counted, warn_once
from ._runtime.parallel import running, serial_blas
from ._scaling.standardize import StandardizeOptions, Status, gap_notes
from ._scaling.transformed import fit_transform, loaded_values, widened, with_values
from ._schema import Part, Pickled, labelled, stored
from ._stats import normal_cutoff
from ._types import Data, DataKind, FloatArray, FrameOrArray, SeriesOrArray, TableT, VectorT, ZeroPolicy

# The paper's constants.
_MIN_EIGENVALUE = 1e-4
_MARGINAL_CUTOFF = 3.0  # values beyond this start unused
_START_QUANTILE = 0.9  # of DDC, which should rather flag too much for a start
_MIN_ROWS_PER_VARIABLE = 5  # with fewer, the covariance tends to collapse

# Of the clean values, this share returns to the calibrated fit. It leaves the variances about 1% too low.
_REWEIGHTING_QUANTILE = 0.999
_REWEIGHTINGS = 2

_MAX_ROUNDS = 100  # a bound on the iterations, not tuned
_TOLERANCE = 1e-7  # of the objective, for each value
_LARGEST_Z = 1e6  # so that squares stay far from overflow


@dataclass(frozen=True, kw_only=True)
class CellMCDOptions(CellwiseOptions):
    """The checked options of a fit."""

    support: float = 0.75


class _Normal(NamedTuple):
    """A normal distribution, with the inverse of its covariance."""

    mean: np.ndarray
    covariance: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> _Normal:
        """Raise the eigenvalues to `_MIN_EIGENVALUE`, which gives the likeliest covariance under that bound."""
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, _MIN_EIGENVALUE)
        return cls(mean, vectors * values @ vectors.T, vectors / values @ vectors.T)

    def conditionals(self, Z: np.ndarray, is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's mean and variance, given the other values of its row that are in use."""
        n, d = Z.shape
        values = np.ascontiguousarray(np.where(is_used, Z - self.mean, 0))
        gradient = values @ self.precision
        diagonal = np.tile(np.diag(self.precision), (n, 1))
        scratch = new_scratch(d, int((~is_used).sum(axis=1).max(initial=0)))
        no_update = np.zeros(n), np.zeros((n, d)), np.zeros(n)
        condition_on_observed(self.precision[None], *no_update, ~is_used, *scratch, values, gradient, diagonal)
        return self.mean + values - gradient / diagonal, 1 / diagonal

    def costs(self, Z: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """Return what using each value adds to -2 times the log likelihood of the others; infinite for a gap."""
        mean, variance = self.conditionals(Z, is_used)
        return np.where(np.isnan(Z), np.inf, (Z - mean) ** 2 / variance + np.log(2 * np.pi * variance))


def _expectation(Z: np.ndarray, is_used: np.ndarray, normal: _Normal) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the rows with unused values imputed, the summed covariance of those, and the deviance of the others."""
    n, d = Z.shape
    values = np.where(is_used, Z - normal.mean, 0)
    gradient = values @ normal.precision
    uncertainty = np.zeros((d, d))
    log_determinants = n * np.linalg.slogdet(normal.covariance)[1]
    n_unused = d - is_used.sum(axis=1)
    for count in np.unique(n_unused[n_unused > 0]):
        rows = np.flatnonzero(n_unused == count)[:, None]
        unused = np.nonzero(~is_used[rows[:, 0]])[1].reshape(-1, count)
        pairs = unused[:, :, None], unused[:, None, :]
        covariances = np.linalg.inv(normal.precision[pairs])
        values[rows, unused] = -(covariances @ gradient[rows, unused][:, :, None])[:, :, 0]
        np.add.at(uncertainty, pairs, covariances)
        log_determinants -= np.linalg.slogdet(covariances)[1].sum()
    deviance = (values @ normal.precision * values).sum() + log_determinants + is_used.sum() * np.log(2 * np.pi)
    return values + normal.mean, uncertainty, float(deviance)


def _choose_values(
    Z: np.ndarray, is_used: np.ndarray, normal: _Normal, penalties: np.ndarray, least: np.ndarray
) -> None:
    """Column by column, use the values that cost less than their penalty, and at least the ``least`` cheapest."""
    costs = normal.costs(Z, is_used)
    for j in range(Z.shape[1]):
        chosen = costs[:, j] <= penalties[j]
        if chosen.sum() < least[j]:
            chosen[np.argsort(costs[:, j], kind="stable")[: least[j]]] = True
        changed = np.flatnonzero(chosen != is_used[:, j])
        is_used[:, j] = chosen
        costs[changed] = normal.costs(Z[changed], is_used[changed])


def _wrapped_normal(Z: np.ndarray) -> _Normal:
    """Return the wrapped location and covariance."""
    transformed = fit_transform(as_matrix(Z), StandardizeOptions(zeros="value"))
    return _Normal.of(transformed.centre, np.nan_to_num(wrapped_covariance(transformed)))


def _wrapped_on_axes(Z: np.ndarray) -> _Normal:
    """Return the wrapped estimates along the principal axes, where a row that breaks the correlations stands out."""
    axes = np.linalg.eigh(np.atleast_2d(np.cov(Z.T)))[1]
    rotated = _wrapped_normal(Z @ axes)
    return _Normal.of(axes @ rotated.mean, axes @ rotated.covariance @ axes.T)


def _start_from_ddc(Z: np.ndarray) -> _Normal:
    """Impute what DDC flags, leave out the rows that are still far off, and wrap the rest (the paper's DDCW)."""
    options = DDCOptions(
        method="ddc", calibrated=False, quantile=_START_QUANTILE, scaling=StandardizeOptions(zeros="value")
    )
    imputed = np.nan_to_num(detect_quietly(as_matrix(Z), options, wanted=["imputed"])[0].matrices["imputed"])
    first = _wrapped_on_axes(imputed)
    distances = np.sqrt(((imputed - first.mean) @ first.precision * (imputed - first.mean)).sum(axis=1))
    d = Z.shape[1]
    return _wrapped_on_axes(
        imputed[distances <= np.median(distances) * distance_cutoff(d, 0.99) / distance_cutoff(d, 0.5)]
    )


def _penalties_of(start: _Normal, cutoff: float) -> np.ndarray:
    """Return the cost of a value at the cutoff, under its conditional variance at the start."""
    return np.asarray(cutoff**2 + np.log(2 * np.pi / np.diag(start.precision)))


def _rows_and_df(Z: np.ndarray) -> tuple[float, float]:
    """Return the mean number of values in a column, and the degrees of freedom of its regression on the others."""
    n = (~np.isnan(Z)).sum(axis=0).mean()
    return n, max(n - Z.shape[1], 2)


def _cutoff_for_new_rows(Z: np.ndarray, quantile: float) -> float:
    """Return the limit of a residual that took no part in the fit to Z. It is from Student's t."""
    n, df = _rows_and_df(Z)
    return float(stdtrit(df, (1 + quantile) / 2) * n / df)


def _least_used(Z: np.ndarray, support: float) -> np.ndarray:
    return np.asarray(np.ceil(support * (~np.isnan(Z)).sum(axis=0)).astype(int))


def _reweighted(Z: np.ndarray, normal: _Normal, support: float, quantile: float) -> tuple[_Normal, np.ndarray]:
    """Refit with all the values that chance can explain, and choose the values in use at the rate of ``quantile``.

    The published fit cuts off the tails, and each cut shrinks the variances and so invites the next. A residual that
    took part in the fit has a square that follows a beta distribution.
    """
    for _ in range(_REWEIGHTINGS):
        lenient = _penalties_of(normal, _cutoff_for_new_rows(Z, max(quantile, _REWEIGHTING_QUANTILE)))
        normal, is_used, _ = _concentrate(Z, normal, lenient, support)
    df = _rows_and_df(Z)[1]
    cutoff = np.sqrt(df * betaincinv(0.5, (df - 1) / 2, quantile))
    _choose_values(Z, is_used, normal, _penalties_of(normal, cutoff), _least_used(Z, support))
    return normal, is_used


def _concentrate(
    Z: np.ndarray, normal: _Normal, penalties: np.ndarray, support: float
) -> tuple[_Normal, np.ndarray, list[float]]:
    """Alternate choosing values with EM steps. Returns the estimate, the values in use, and the objective by round."""
    least = _least_used(Z, support)
    is_used = abs(Z) <= _MARGINAL_CUTOFF
    objective: list[float] = []
    while True:
        _choose_values(Z, is_used, normal, penalties, least)
        imputed, uncertainty, deviance = _expectation(Z, is_used, normal)
        objective.append(deviance + float((~is_used & ~np.isnan(Z)).sum(axis=0) @ penalties))
        if len(objective) == _MAX_ROUNDS or (
            len(objective) > 1 and objective[-2] - objective[-1] < _TOLERANCE * Z.size
        ):
            return normal, is_used, objective
        centred = imputed - imputed.mean(axis=0)
        normal = _Normal.of(imputed.mean(axis=0), (centred.T @ centred + uncertainty) / len(Z))


@dataclass(frozen=True, kw_only=True)
class CellMCDModel(Part):
    """The estimate for the ``used`` variables, in their z-scores by ``loc`` and ``scale``."""

    used: np.ndarray
    loc: np.ndarray
    scale: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    penalties: np.ndarray
    rescaling: Rescaling | None = stored(part=Rescaling, default=None)  # it comes first, so all else is on its scale
    zeros: ZeroPolicy = "value"

    def values_to_use(self, Z: np.ndarray) -> np.ndarray:
        """Choose the values of new rows: in each, change the value that lowers the objective most, until none does."""
        normal = _Normal.of(self.mean, self.covariance)
        is_used = abs(Z) <= _MARGINAL_CUTOFF
        rows = np.arange(len(Z))
        for _ in range(4 * Z.shape[1]):
            gains = (normal.costs(Z[rows], is_used[rows]) - self.penalties) * np.where(is_used[rows], 1, -1)
            rows, best = rows[gains.max(axis=1) > 0], gains.argmax(axis=1)[gains.max(axis=1) > 0]
            if len(rows) == 0:
                break
            is_used[rows, best] ^= True
        return np.asarray(is_used)


def _z_scores(X: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Standardise columns. An absurd value stops where its square cannot overflow."""
    with np.errstate(over="ignore"):
        return np.asarray(np.clip((X - loc) / scale, -_LARGEST_Z, _LARGEST_Z))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellMCDResult(Pickled, Generic[TableT, VectorT]):
    """The result of :func:`cellmcd`. Variables that were set aside have NaN, and no flags.

    Attributes
    ----------
    location
        Each variable's mean. For a skewed variable, this and the covariance are those with its long tail pulled in.
    covariance
        The covariance matrix, which is positive definite.
    flags
        1 where a value is too high for the other values of its row, -1 where it is too low, and else 0.
    residuals
        Each value less its prediction, in conditional standard deviations; NaN in the gaps.
    predicted
        Each value's expectation, given the other unflagged values of its row.
    imputed
        The data, with predictions in place of flagged and missing values.
    objective
        The penalised deviance of the standardised data after each round of the published fit. It never rises.
    """

    location: VectorT = stored("var")
    covariance: TableT = stored("varp")
    flags: TableT = stored("layers")
    residuals: TableT = stored("layers")
    predicted: TableT = stored("layers")
    imputed: TableT
    objective: FloatArray
    _model: CellMCDModel = stored(part=CellMCDModel)
    _columns: pd.Index | None = stored()

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        flags = np.asarray(self.flags)
        shape = " x ".join(f"{size:,}" for size in flags.shape)
        return f"CellMCDResult({shape}: {counted(int(np.count_nonzero(flags)), 'value')} flagged)"

    def apply(self, X_new: Data[FrameOrArray, SeriesOrArray]) -> CellMCDResult[FrameOrArray, SeriesOrArray]:
        """Flag and impute new rows, with the location and the covariance held fixed.

        Parameters
        ----------
        X_new
            Rows of the fitted variables. A vector is one row, unless the fitted data was a vector.

        Returns
        -------
        The result for those rows.
        """
        d, of_vector = len(np.asarray(self.covariance)), np.asarray(self.flags).ndim == 1
        matrix = new_rows(X_new, self._columns, d, self._model.used, of_vector=of_vector)
        return result_of(self._model, matrix, None, list(self.objective))


def result_of(model: CellMCDModel, matrix: Matrix, is_used: np.ndarray | None, objective: list[float]) -> CellMCDResult:
    """Judge the rows of a matrix, given the values in use or else choosing them."""
    used, d = model.used, matrix.shape[1]
    values, depths = rescaled_values(matrix, used, model.rescaling, model.zeros)
    Z = _z_scores(values, model.loc, model.scale)
    with serial_blas:
        is_used = model.values_to_use(Z) if is_used is None else is_used
        mean, variance = _Normal.of(model.mean, model.covariance).conditionals(Z, is_used)
    predicted = model.loc + model.scale * mean
    if model.rescaling is not None:
        predicted = model.rescaling.restored(predicted.T, depths).T
    residuals = (Z - mean) / np.sqrt(variance)
    flags = np.where(is_used | np.isnan(Z), 0, np.where(residuals < 0, -1, 1)).astype(np.int8)
    covariance = np.full((d, d), np.nan, matrix.dtype)
    covariance[np.ix_(used, used)] = (model.covariance + model.covariance.T) / 2 * np.outer(model.scale, model.scale)
    result: CellMCDResult = CellMCDResult(
        location=widened(model.loc + model.scale * model.mean, used, d, np.nan).astype(matrix.dtype),
        covariance=covariance,
        flags=widened(flags, used, d, 0),
        residuals=widened(residuals, used, d, np.nan).astype(matrix.dtype),
        predicted=widened(predicted, used, d, np.nan).astype(matrix.dtype),
        imputed=with_values(matrix, np.where(is_used, loaded_values(matrix, used), predicted), used),
        objective=np.array(objective),
        _model=model,
        _columns=matrix.labels.columns,
    )
    return labelled(result, as_matrix(result.imputed))  # which has the input's labels, and is always dense


def fit_cellmcd(matrix: Matrix, options: CellMCDOptions, *, refuse_few_rows: bool) -> CellMCDResult:
    """Fit the estimator. With too few rows, raise, or else warn and judge the values by the wrapped covariance."""
    support, quantile, calibrated = float(options.support), float(options.quantile), options.calibrated
    kind = options.kind_for(matrix)
    training = select_training(matrix, StandardizeOptions(fit_rows=None), kind)
    rescaling, zeros = training.rescaling, training.reading.zeros
    used = np.flatnonzero(training.fit.status == Status.ok)
    n, d = len(training.rows), len(used)
    notes = training.notes + gap_notes(training.fit.infinite, 0)
    too_few = f"cellMCD needs {_MIN_ROWS_PER_VARIABLE} rows for each variable; got {n:,} for {counted(d, 'variable')}."
    has_enough = n >= _MIN_ROWS_PER_VARIABLE * d
    if refuse_few_rows and not has_enough:
        raise ValueError(f"{too_few} Use wrapomics.cov, which takes any shape, and wrapomics.ddc to flag values.")
    loc, scale = training.fit.loc[used], training.fit.scale[used]
    Z = _z_scores(rescaled_values(matrix, used, rescaling, zeros)[0], loc, scale)
    with serial_blas:
        fitted = Z[training.rows]
        normal = _start_from_ddc(fitted) if has_enough else _wrapped_normal(fitted)
        penalties = _penalties_of(normal, normal_cutoff(quantile))
        objective: list[float] = []
        if has_enough:
            normal, is_fitted, objective = _concentrate(fitted, normal, penalties, support)
            if calibrated:
                normal, is_fitted = _reweighted(fitted, normal, support, quantile)
        if calibrated:
            penalties = _penalties_of(normal, _cutoff_for_new_rows(fitted, quantile))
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
    is_used = model.values_to_use(Z)
    if has_enough:
        is_used[training.rows] = is_fitted
    warn_once(notes if has_enough else [f"{too_few} Used the covariance of wrapomics.cov instead.", *notes])
    return result_of(model, matrix, is_used, objective)


@fill_docstring
def cellmcd(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    support: float = CellMCDOptions.support,
    quantile: float = CellMCDOptions.quantile,
    calibrated: bool = CellMCDOptions.calibrated,
    kind: DataKind = CellMCDOptions.kind,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CellMCDResult[FrameOrArray, SeriesOrArray]:
    """Estimate a covariance that withstands deviating values, also those that are odd only given the rest of their row.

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
    options = CellMCDOptions(support=support, quantile=quantile, calibrated=calibrated, kind=kind)
    with running(n_jobs, progress):
        return fit_cellmcd(as_matrix(X), options, refuse_few_rows=True)
