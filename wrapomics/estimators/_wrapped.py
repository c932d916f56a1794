"""Estimators of wrapped data: the wrapping itself, principal components, the covariance and its sparse inverse."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._components.fitting import PCAFit, PCAOptions, fit_pca, fit_pca_to_share
from .._correlation.matrices import check_corr_memory, covariance
from .._correlation.precision import PrecisionFit
from .._counts.finding import Units, cell_counts
from .._ddc.count_assessing import cell_wrap, kind_for_wrapping, wrap_by_model
from .._ddc.count_model import CountModel, fit_count_model
from .._ddc.options import DDCOptions
from .._docs import fill_docstring
from .._matrix import Matrix
from .._new_data import scale_notes
from .._runtime.checks import between
from .._runtime.messages import warn_once
from .._scaling.standardize import STATUS_NAMES, Standardizer, Status
from .._scaling.transformed import fit_bounded, fit_transform
from .._schema import stored
from .._types import MatrixLike, Values
from .._values.normalizing import restored
from ..transforms import _Ranks
from ._base import ScalingEstimator, Transformer


@fill_docstring
class WrapTransformer(OneToOneFeatureMixin, Transformer, ScalingEstimator):
    """Wrap any rows with the location and scale of the training rows.

    Gaps get the feature's location. Single cells are wrapped by their counts, as in :func:`wrapomics.pp.wrap`.

    Parameters
    ----------
    {analysed_kind, transformation, b, c, scale, zeros, fit_rows, rng, n_jobs}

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

    _fit = stored(part=Standardizer)
    _of_cells = stored(part=CountModel, default=None)

    def _learn(self, matrix: Matrix) -> None:
        scaling = self._scaling()
        if isinstance(scaling.transform, _Ranks):
            raise ValueError(
                "Ranks do not carry over to new rows. Use wrapomics.wrap, or scikit-learn's QuantileTransformer."
            )
        self._of_cells = None
        fit: CountModel | Standardizer
        if counts := cell_counts(matrix, kind_for_wrapping(self.kind, scaling, self.b, self.c)):
            fit = self._of_cells = fit_count_model(counts.matrix, counts.depth, DDCOptions(scaling=scaling))[0]
        else:
            fit = self._fit = fit_transform(self._analysed(matrix, fitting=True), scaling).fit
            warn_once(self._fit.notes(matrix.labels))
        self.location_ = fit.loc
        self.scale_ = fit.scale
        self.status_ = STATUS_NAMES[fit.status]

    def _apply(self, matrix: Matrix) -> Values:
        if self._of_cells and (counts := cell_counts(matrix, "counts")):
            wrap = cell_wrap(self.b, self.c)
            return matrix.as_input_type(wrap_by_model(matrix, counts, Units.of(matrix), wrap, self._of_cells).values)
        fit = self._fit
        usable = np.flatnonzero(fit.status == Status.ok)
        logs = self._analysed(matrix)
        warn_once(scale_notes(logs, usable, fit.loc, fit.scale, fit.scaling.zeros))
        wrapped = logs.map_values(fit.elementwise_map(keep_missing=False))
        return matrix.as_input_type(restored(matrix, wrapped, self._preparation))


@fill_docstring
@dataclass(eq=False, repr=False)
class WrappedPCA(ClassNamePrefixFeaturesOutMixin, Transformer, ScalingEstimator):
    """Robust PCA, with components from the wrapped data and scores from the original.

    ``transform`` gives the scores, for which gaps count as the mean. For scores of the wrapped data, put a
    :class:`WrapTransformer` before scikit-learn's PCA.

    Parameters
    ----------
    n_components
        The number of components; by default 50, or fewer if the data is small. A number between 0 and 1 asks for the
        fewest that explain more than this share of the wrapped data's variance.
    {analysed_kind, transformation, b, c, scale, zeros, fit_rows, rng, n_jobs}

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

    n_components: int | float | None = PCAOptions.n_comps

    _fit = stored(part=PCAFit)
    _n_features_out = stored()

    def _learn(self, matrix: Matrix) -> None:
        matrix = self._analysed(matrix, fitting=True)
        if isinstance(self.n_components, float | np.floating):
            fit = fit_pca_to_share(matrix, self._scaling(), between("n_components", self.n_components, 0, 1))
        else:
            fit, _ = fit_pca(matrix, PCAOptions(scaling=self._scaling(), n_comps=self.n_components))
        self._fit = fit
        self.components_ = fit.loadings.T
        self.mean_ = fit.mean
        self.explained_variance_ = fit.variance
        self.explained_variance_ratio_ = fit.variance_ratio
        self.n_components_ = self._n_features_out = len(fit.variance)

    def _apply(self, matrix: Matrix) -> Values:
        matrix = self._analysed(matrix)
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


@fill_docstring
class WrappedCovariance(ScalingEstimator):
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

    _n_samples = stored()

    def _learn(self, matrix: Matrix) -> None:
        matrix = self._analysed(matrix, fitting=True)
        check_corr_memory(matrix, None, 2)
        transformed = fit_bounded(matrix, self._scaling())
        self.location_ = transformed.centre
        self.covariance_ = covariance(transformed)
        self._n_samples = matrix.shape[0]
        warn_once(transformed.fit.notes(matrix.labels))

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
@dataclass(eq=False, repr=False)
class WrappedGraphicalLasso(WrappedCovariance):
    """Robust sparse inverse covariance: the graphical lasso on the wrapped covariance.

    Parameters
    ----------
    alpha
        The L1 penalty on the off-diagonal entries. Larger values give a sparser precision matrix.
    {analysed_kind, transformation, b, c, scale, zeros, fit_rows, rng, n_jobs, standardize}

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

    alpha: float = 0.01  # as in scikit-learn
    _: KW_ONLY
    standardize: bool = False

    _fit = stored(part=PrecisionFit)

    def _learn(self, matrix: Matrix) -> None:
        matrix = self._analysed(matrix, fitting=True)
        self._fit = PrecisionFit.fit(matrix, self._scaling(), self.alpha, self.standardize)
        self.location_ = self._fit.centre
        self.covariance_ = np.linalg.inv(self._fit.precision)

    def _precision_fit(self) -> PrecisionFit:
        check_is_fitted(self)
        return self._fit
