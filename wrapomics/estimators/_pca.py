"""The estimator of principal components of wrapped data."""

from __future__ import annotations

from typing import Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._components.fitting import PCAFit, fit_pca, fit_pca_to_share
from .._docs import fill_docstring
from .._runtime.checks import between
from .._runtime.pickling import PrivateField
from .._scaling.standardize import FIT_ROWS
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
class WrappedPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TransformingEstimator):
    """Robust PCA, with components from the wrapped data and scores from the original.

    For scores of the wrapped data, put a :class:`WrapTransformer` before scikit-learn's PCA.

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

    _PRIVATE_FIELDS = (
        *TransformingEstimator._PRIVATE_FIELDS,
        PrivateField("fit", "_fit", PCAFit.from_state),
        PrivateField("n_features_out", "_n_features_out"),
    )

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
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
        matrix = self._analysed(self._read(X, fitting=True), fitting=True)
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
        matrix = self._analysed(self._read(X))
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
