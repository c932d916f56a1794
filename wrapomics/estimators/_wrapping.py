"""Estimators on wrapped data: the transform, covariances and principal components."""

from __future__ import annotations

from typing import Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._docs import fill_docstring
from .._runtime.checks import between
from .._runtime.messages import warn_once
from .._runtime.pickling import PrivateField
from .._types import (
    FloatArray,
    MatrixLike,
    ScaleMethod,
    Seed,
    SparseMatrix,
    ZeroPolicy,
)
from ..core._components.fitting import PCAFit, fit_pca, fit_pca_to_share
from ..core._correlation.matrices import check_corr_memory, covariance
from ..core._correlation.precision import PrecisionFit
from ..core._scaling.drift import scale_notes
from ..core._scaling.options import FIT_ROWS
from ..core._scaling.standardize import Standardizer
from ..core._scaling.status import STATUS_NAMES, Status
from ..core._scaling.transformed import fit_transform
from ..transforms import TransformLike, _Ranks
from ._base import TransformingEstimator


@fill_docstring
class WrapTransformer(OneToOneFeatureMixin, TransformerMixin, TransformingEstimator):
    """Wrap any rows with the location and scale of the training rows.

    Parameters
    ----------
    {transformation, b, c, scale, zeros, fit_rows, rng, n_jobs}

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        Each feature's robust location.
    scale_ : ndarray of shape (n_features,)
        Each feature's robust scale.
    status_ : ndarray of shape (n_features,)
        ``"ok"``, or the reason that a feature is not wrapped as usual.

    See Also
    --------
    wrapomics.wrap : The same as a function.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> train = np.random.default_rng(0).normal(size=(200, 1))
    >>> wo.estimators.WrapTransformer().fit(train).transform([[1.0], [99.0]]).round(1)
    array([[1.],
           [0.]])
    """

    _PRIVATE_FIELDS = (PrivateField("fit", "_fit", Standardizer.from_state),)

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Estimate each feature's location and scale.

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
        matrix = self._read(X, fitting=True)
        with self._running():
            scaling = self._scaling()
            if isinstance(scaling.transform, _Ranks):
                raise ValueError(
                    "Ranks do not carry over to new rows. Use wrapomics.wrap, or scikit-learn's QuantileTransformer."
                )
            self._fit = fit_transform(matrix, scaling).fit
        warn_once(self._fit.notes(matrix.labels))
        self.location_ = self._fit.loc
        self.scale_ = self._fit.scale
        self.status_ = STATUS_NAMES[self._fit.status]
        return self

    def transform(self, X: MatrixLike) -> FloatArray | SparseMatrix:
        """Wrap the rows.

        Parameters
        ----------
        X
            Rows of the fitted features, dense or sparse.

        Returns
        -------
        The wrapped rows, with each feature's location in its gaps.
        """
        matrix = self._read(X)
        with self._running():
            fit = self._fit
            usable = np.flatnonzero(fit.status == Status.ok)
            warn_once(scale_notes(matrix, usable, fit.loc, fit.scale, fit.scaling.zeros))
            return matrix.as_input_type(matrix.map_cells(fit.elementwise_map(keep_missing=False)))


@fill_docstring
class WrappedCovariance(TransformingEstimator):
    """Robust covariance: the correlations of the wrapped features, times their robust scales.

    Parameters
    ----------
    {transformation, b, c, scale, zeros, fit_rows, rng, n_jobs}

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

    _PRIVATE_FIELDS = (PrivateField("n_samples", "_n_samples"),)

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
        matrix = self._read(X, fitting=True)
        check_corr_memory(matrix, None, 2)
        with self._running():
            transformed = fit_transform(matrix, self._scaling())
            self.location_ = transformed.centre
            self.covariance_ = covariance(transformed)
            warn_once(transformed.correlation_notes(matrix.labels))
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
            return self._precision_fit().distances(self._read(X)) ** 2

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
            return self._precision_fit().log_likelihood(self._read(X))


@fill_docstring
class WrappedGraphicalLasso(WrappedCovariance):
    """Robust sparse inverse covariance: the graphical lasso on the wrapped covariance.

    Parameters
    ----------
    alpha
        The L1 penalty on the off-diagonal entries. Larger values give a sparser precision matrix.
    {standardize, transformation, b, c, scale, zeros, fit_rows, rng, n_jobs}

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

    _PRIVATE_FIELDS = (PrivateField("fit", "_fit", PrecisionFit.from_state),)

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        standardize: bool = False,
        transformation: TransformLike = "wrap",
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = "mcd",
        zeros: ZeroPolicy = "auto",
        fit_rows: int | None = FIT_ROWS,
        rng: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            transformation=transformation, b=b, c=c, scale=scale, zeros=zeros, fit_rows=fit_rows, rng=rng, n_jobs=n_jobs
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
            self._fit = PrecisionFit.fit(self._read(X, fitting=True), self._scaling(), self.alpha, self.standardize)
        self.location_ = self._fit.centre
        self.covariance_ = np.linalg.inv(self._fit.precision)
        return self

    def _precision_fit(self) -> PrecisionFit:
        check_is_fitted(self)
        return self._fit


@fill_docstring
class WrappedPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TransformingEstimator):
    """Robust PCA, with components from the wrapped data and scores from the original.

    For scores of the wrapped data, put a :class:`WrapTransformer` before scikit-learn's PCA.

    Parameters
    ----------
    n_components
        The number of components; by default 50, or fewer if the data is small. A number between 0 and 1 asks for the
        fewest that explain more than this share of the wrapped data's variance.
    {transformation, b, c, scale, zeros, fit_rows, rng, n_jobs}

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The components, as orthonormal rows.
    mean_ : ndarray of shape (n_features,)
        The mean of the wrapped data.
    explained_variance_ : ndarray of shape (n_components,)
        The wrapped data's variance along each component.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        The same, as a share of its total variance.
    n_components_ : int
        The number of components.

    See Also
    --------
    wrapomics.pca : The same as a function.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.estimators.WrappedPCA(3).fit_transform(wo.datasets.simulate().X).shape
    (100, 3)
    """

    _PRIVATE_FIELDS = (
        PrivateField("fit", "_fit", PCAFit.from_state),
        PrivateField("n_features_out", "_n_features_out"),
    )

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        transformation: TransformLike = "wrap",
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = "mcd",
        zeros: ZeroPolicy = "auto",
        fit_rows: int | None = FIT_ROWS,
        rng: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            transformation=transformation, b=b, c=c, scale=scale, zeros=zeros, fit_rows=fit_rows, rng=rng, n_jobs=n_jobs
        )
        self.n_components = n_components

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the components.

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
        matrix = self._read(X, fitting=True)
        with self._running():
            if isinstance(self.n_components, float | np.floating):
                fit = fit_pca_to_share(matrix, self._scaling(), between("n_components", self.n_components, 0, 1))
            else:
                fit, _ = fit_pca(matrix, self._scaling(), self.n_components, "original")
        self._fit = fit
        self.components_ = fit.loadings.T
        self.mean_ = fit.mean
        self.explained_variance_ = fit.variance
        self.explained_variance_ratio_ = fit.variance / fit.total_variance
        self.n_components_ = self._n_features_out = len(fit.variance)
        return self

    def transform(self, X: MatrixLike) -> np.ndarray:
        """Project rows on the components.

        Parameters
        ----------
        X
            Rows of the fitted features. Gaps count as the mean.

        Returns
        -------
        The scores, of shape ``(n_samples, n_components)``.
        """
        matrix = self._read(X)
        with self._running():
            return self._fit.project(matrix).astype(matrix.dtype, copy=False)

    def inverse_transform(self, X: MatrixLike) -> np.ndarray:
        """Map scores back to the features.

        Parameters
        ----------
        X
            Scores, of shape ``(n_samples, n_components)``.

        Returns
        -------
        The rows that have these scores and no residual.
        """
        check_is_fitted(self)
        return np.asarray(check_array(X) @ self.components_ + self.mean_)
