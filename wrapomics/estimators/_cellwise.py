"""Estimators for robust power transforms, cellMCD and MacroPCA. They take dense input."""

from __future__ import annotations

from typing import Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._cellmcd import CellMCDModel, cellmcd, fit_cellmcd, result_of
from .._ddc.fitting import NoUsableVariableError
from .._docs import fill_docstring, fill_docstring_like
from .._macropca.api import Standardizing, apply_macropca, fit_macropca, macropca
from .._macropca.fitting import MacroModel
from .._matrix import as_matrix
from .._new_data import check_width
from .._power_transform import PowerModel, apply_power, fit_power
from .._runtime.messages import warn
from .._runtime.pickling import PrivateField
from .._scaling.transformed import loaded_values, most_frequent, widened
from .._stats import row_quantiles
from .._types import DataKind, FloatArray, MatrixLike, PowerFamily, Seed
from .._values.skew import are_codes
from ._base import Estimator

_AS_PUBLISHED = (("calibrated", False), ("kind", "none"))


@fill_docstring
class RobustPowerTransformer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Make the bulk of each feature normal, as :func:`wrapomics.power_transform` does. Gaps stay gaps.

    Parameters
    ----------
    {family, n_jobs}

    Attributes
    ----------
    lambdas_
        Each feature's power, or NaN for one that stays as it is.

    Examples
    --------
    >>> skewed = np.random.default_rng(0).lognormal(size=(300, 2))
    >>> bool(abs(wo.estimators.RobustPowerTransformer("box-cox").fit(skewed).lambdas_).max() < 0.2)
    True
    """

    _TAKES_SPARSE = False
    _PRIVATE_FIELDS = (PrivateField("model", "_model", PowerModel.from_state),)

    def __init__(self, family: PowerFamily = "yeo-johnson", *, n_jobs: int | None = None) -> None:
        self.family = family
        self.n_jobs = n_jobs

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Estimate each feature's power.

        Parameters
        ----------
        X
            The training rows.
        y
            Not used.

        Returns
        -------
        The estimator.
        """
        matrix = self._read(X, fitting=True)
        with self._running():
            self._model = fit_power(matrix, self.family)
        self.lambdas_ = widened(self._model.lambdas, self._model.used, matrix.shape[1], np.nan)
        return self

    def transform(self, X: MatrixLike) -> FloatArray:
        """Transform and standardise the rows.

        Parameters
        ----------
        X
            Rows of the fitted features.

        Returns
        -------
        The transformed rows.
        """
        matrix = self._read(X)
        return np.asarray(apply_power(self._model, matrix, inverse=False))

    def inverse_transform(self, X: MatrixLike) -> FloatArray:
        """Return transformed rows to the features' units.

        Parameters
        ----------
        X
            Transformed rows.

        Returns
        -------
        The rows in their own units.
        """
        check_is_fitted(self)
        matrix = as_matrix(check_array(X, ensure_all_finite=False))
        check_width(matrix, self.n_features_in_)
        return np.asarray(apply_power(self._model, matrix, inverse=True))


@fill_docstring_like(cellmcd)
class CellMCD(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """The cellwise robust covariance of :func:`wrapomics.cellmcd`. As a transformer, it imputes rows.

    With under five rows for each feature, as in a small fold, it warns and uses the wrapped covariance.

    Parameters
    ----------
    {support, quantile, calibrated, ddc_kind, n_jobs}

    Attributes
    ----------
    location_, covariance_
        The estimates; NaN for features that were set aside.
    flags_
        1 or -1 in the training cells that were too high or too low.

    Examples
    --------
    >>> X = wo.datasets.simulate(100, 4, missing=0.05).X
    >>> bool(np.isnan(wo.estimators.CellMCD().fit_transform(X)).any())
    False
    """

    _TAKES_SPARSE = False
    _ADDED_FIELDS = _AS_PUBLISHED
    _PRIVATE_FIELDS = (PrivateField("model", "_model", CellMCDModel.from_state), PrivateField("medians", "_medians"))

    def __init__(
        self,
        *,
        support: float = 0.75,
        quantile: float = 0.99,
        calibrated: bool = True,
        kind: DataKind = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.support = support
        self.quantile = quantile
        self.calibrated = calibrated
        self.kind = kind
        self.n_jobs = n_jobs

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Estimate the location and the covariance.

        Parameters
        ----------
        X
            The training rows.
        y
            Not used.

        Returns
        -------
        The estimator.
        """
        matrix = self._read(X, fitting=True)
        d = matrix.shape[1]
        values = loaded_values(matrix, np.arange(d))
        self._medians = np.nan_to_num(row_quantiles(values.T, 0.5))
        codes = are_codes(values.T)
        self._medians[codes] = most_frequent(values[:, codes])
        self._model: CellMCDModel | None = None
        self.location_, self.covariance_ = np.full(d, np.nan), np.full((d, d), np.nan)
        self.flags_ = np.zeros(matrix.shape, np.int8)
        try:
            with self._running():
                result = fit_cellmcd(
                    matrix,
                    self.support,
                    self.quantile,
                    calibrated=self.calibrated,
                    kind=self.kind,
                    refuse_few_rows=False,
                )
        except NoUsableVariableError:
            warn("cellMCD can analyse none of the features, so only gaps are filled, with each feature's median.")
        else:
            self._model = result._model
            self.location_, self.covariance_, self.flags_ = result.location, result.covariance, result.flags
        return self

    def transform(self, X: MatrixLike) -> FloatArray:
        """Replace deviating and missing cells by their expectations.

        Gaps in a feature that was set aside get its median, or if it is a code its most frequent value.

        Parameters
        ----------
        X
            Rows of the fitted features.

        Returns
        -------
        The rows, without gaps.
        """
        matrix = self._read(X)
        with self._running():
            imputed = matrix.dense() if self._model is None else result_of(self._model, matrix, None, []).imputed
        return np.where(np.isfinite(imputed), imputed, self._medians.astype(matrix.dtype))


@fill_docstring_like(macropca)
class MacroPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """The principal components of :func:`wrapomics.macropca`, which withstand gaps, deviating cells and rows.

    Parameters
    ----------
    n_components
        The number of components; by default 10, but at most a fifth of the rows and half of the features.
    {standardize, support, quantile, calibrated, ddc_kind, rng, n_jobs}

    Attributes
    ----------
    components_, mean_, explained_variance_, explained_variance_ratio_, n_components_
        As in scikit-learn's PCA.
    orthogonal_distances_, score_distances_, row_flags_
        Those of the training rows.

    Examples
    --------
    >>> X = wo.datasets.simulate(60, 20, n_modules=2, missing=0.05).X
    >>> wo.estimators.MacroPCA(2).fit_transform(X).shape
    (60, 2)
    """

    _TAKES_SPARSE = False
    _ADDED_FIELDS = _AS_PUBLISHED
    _PRIVATE_FIELDS = (
        PrivateField("model", "_model", MacroModel.from_state),
        PrivateField("n_features_out", "_n_features_out"),
    )

    def __init__(
        self,
        n_components: int | None = None,
        *,
        standardize: Standardizing = "auto",
        support: float = 0.5,
        quantile: float = 0.99,
        calibrated: bool = True,
        kind: DataKind = "auto",
        rng: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.standardize = standardize
        self.support = support
        self.quantile = quantile
        self.calibrated = calibrated
        self.kind = kind
        self.rng = rng
        self.n_jobs = n_jobs

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X
            The training rows.
        y
            Not used.

        Returns
        -------
        The estimator.
        """
        matrix = self._read(X, fitting=True)
        with self._running():
            result = fit_macropca(
                matrix,
                self.n_components,
                standardize=self.standardize,
                support=self.support,
                quantile=self.quantile,
                calibrated=self.calibrated,
                kind=self.kind,
                rng=self.rng,
            )
        self._model = result._model
        self.components_ = result.loadings.T
        self.mean_ = result.mean
        self.explained_variance_ = result.explained_variance
        self.explained_variance_ratio_ = result.explained_variance_ratio
        self.n_components_ = self._n_features_out = len(result.explained_variance)
        self.orthogonal_distances_ = result.orthogonal_distances
        self.score_distances_ = result.score_distances
        self.row_flags_ = result.row_flags
        return self

    def transform(self, X: MatrixLike) -> FloatArray:
        """Project rows on the components, by their cells that do not deviate.

        Parameters
        ----------
        X
            Rows of the fitted features.

        Returns
        -------
        The scores.
        """
        matrix = self._read(X)
        with self._running():
            return np.asarray(apply_macropca(self._model, matrix).scores)

    def inverse_transform(self, X: MatrixLike) -> FloatArray:
        """Map scores back to the features.

        Parameters
        ----------
        X
            Scores.

        Returns
        -------
        The rows that the components give; NaN for features that were left out.
        """
        check_is_fitted(self)
        model = self._model
        fitted = (check_array(X) @ model.loadings.T + model.mean) * model.unit
        if model.rescaling is not None:
            fitted = model.rescaling.backward(fitted.T).T
        return widened(fitted, model.used, self.n_features_in_, np.nan)
