"""Estimators of the wrapped covariance and of its sparse inverse."""

from __future__ import annotations

from typing import Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._correlation.matrices import check_corr_memory, covariance
from .._correlation.precision import PrecisionFit
from .._docs import fill_docstring
from .._runtime.messages import warn_once
from .._runtime.pickling import PrivateField
from .._scaling.standardize import FIT_ROWS
from .._scaling.transformed import fit_bounded
from .._types import (
    DataKind,
    MatrixLike,
    ScaleMethod,
    Seed,
    ZeroPolicy,
)
from ..transforms import TransformLike
from ._base import TransformingEstimator


@fill_docstring
class WrappedCovariance(TransformingEstimator):
    """Robust covariance: the correlations of the wrapped features, times their robust scales.

    Parameters
    ----------
    {analysed_kind, transformation, b, c, scale, zeros, fit_rows, rng, n_jobs}

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The mean of the wrapped data.
    covariance_ : ndarray of shape (n_features, n_features)
        The robust covariance matrix.
    precision_ : ndarray of shape (n_features, n_features)
        Its inverse, which is computed on request and needs more samples than features.

    See Also
    --------
    wrapomics.cov : The same as a function.
    WrappedGraphicalLasso : A sparse inverse, also for more features than samples.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.estimators.WrappedCovariance().fit(wo.datasets.stars()).covariance_.round(3)
    array([[0.015, 0.044],
           [0.044, 0.407]])
    """

    _PRIVATE_FIELDS = (
        *TransformingEstimator._PRIVATE_FIELDS,
        PrivateField("n_samples", "_n_samples"),
    )

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Estimate the location and covariance.

        Parameters
        ----------
        X
            The training rows, dense or sparse.
        y
            Ignored.

        Returns
        -------
        The fitted estimator.
        """
        matrix = self._analysed(self._read(X, fitting=True), fitting=True)
        check_corr_memory(matrix, None, 2)
        with self._running():
            transformed = fit_bounded(matrix, self._scaling())
            self.location_ = transformed.centre
            self.covariance_ = covariance(transformed)
            warn_once(transformed.fit.notes(matrix.labels))
        self._n_samples = matrix.shape[0]
        return self

    def _precision_fit(self) -> PrecisionFit:
        check_is_fitted(self)
        return PrecisionFit.of_covariance(self.location_, self.covariance_, self._n_samples, self._scaling())

    def get_precision(self) -> np.ndarray:
        """Invert the covariance.

        Returns
        -------
        The precision matrix, of shape ``(n_features, n_features)``.
        """
        return self._precision_fit().precision

    precision_ = property(get_precision)

    def mahalanobis(self, X: MatrixLike) -> np.ndarray:
        """Compute the squared robust distances of rows, as scikit-learn's covariance estimators do.

        Parameters
        ----------
        X
            Rows of the fitted features.

        Returns
        -------
        The squared distances, of shape ``(n_samples,)``.
        """
        with self._running():
            return self._precision_fit().distances(self._analysed(self._read(X))) ** 2

    def score(self, X: MatrixLike, y: object = None) -> float:
        """Compute the mean normal log-likelihood of wrapped rows, for choosing parameters by cross-validation.

        The rows are wrapped with the fitted locations and scales, and widened so that normal data keeps its variance.
        Outliers among them then cannot decide the choice. With ``transformation="pearson"`` this is scikit-learn's
        score.

        Parameters
        ----------
        X
            Rows of the fitted features. Gaps count as the location.
        y
            Ignored.

        Returns
        -------
        The mean log-likelihood of a row. Higher is better.
        """
        with self._running():
            return self._precision_fit().log_likelihood(self._analysed(self._read(X)))


@fill_docstring
class WrappedGraphicalLasso(WrappedCovariance):
    """Robust sparse inverse covariance: the graphical lasso on the wrapped covariance.

    Parameters
    ----------
    alpha
        The L1 penalty on the off-diagonal entries. Larger values give a sparser precision matrix.
    {standardize, analysed_kind, transformation, b, c, scale, zeros, fit_rows, rng, n_jobs}

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The mean of the wrapped data.
    precision_ : ndarray of shape (n_features, n_features)
        The sparse precision matrix.
    covariance_ : ndarray of shape (n_features, n_features)
        The inverse of ``precision_``.

    See Also
    --------
    wrapomics.precision : The same as a function.

    References
    ----------
    {wrapping_paper, graphical_lasso_paper}

    Examples
    --------
    >>> genes = wo.datasets.simulate(n_obs=40, n_vars=60, n_modules=6).X
    >>> lasso = wo.estimators.WrappedGraphicalLasso(0.5, standardize=True).fit(genes)
    >>> bool((lasso.precision_ != 0).mean() < 0.2)
    True
    """

    _PRIVATE_FIELDS = (
        *TransformingEstimator._PRIVATE_FIELDS,
        PrivateField("fit", "_fit", PrecisionFit.from_state),
    )

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        standardize: bool = False,
        kind: DataKind = "auto",
        transformation: TransformLike = "wrap",
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = "auto",
        zeros: ZeroPolicy = "auto",
        fit_rows: int | None = FIT_ROWS,
        rng: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            kind=kind,
            transformation=transformation,
            b=b,
            c=c,
            scale=scale,
            zeros=zeros,
            fit_rows=fit_rows,
            rng=rng,
            n_jobs=n_jobs,
        )
        self.alpha = alpha
        self.standardize = standardize

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Run the graphical lasso on the wrapped covariance.

        Parameters
        ----------
        X
            The training rows, dense or sparse.
        y
            Ignored.

        Returns
        -------
        The fitted estimator.
        """
        with self._running():
            self._fit = PrecisionFit.fit(
                self._analysed(self._read(X, fitting=True), fitting=True), self._scaling(), self.alpha, self.standardize
            )
        self.location_ = self._fit.centre
        self.covariance_ = np.linalg.inv(self._fit.precision)
        return self

    def _precision_fit(self) -> PrecisionFit:
        check_is_fitted(self)
        return self._fit
