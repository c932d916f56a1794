"""Estimators for robust power transforms, cellMCD and MacroPCA. They take dense input."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._cellmcd import CellMCDModel, CellMCDOptions, cellmcd, fit_cellmcd, result_of
from .._ddc.fitting import NoUsableVariableError
from .._docs import fill_docstring, fill_docstring_like
from .._macropca.api import MacroPCAOptions, Standardizing, apply_macropca, fit_macropca, macropca
from .._macropca.fitting import MacroModel
from .._matrix import Matrix, as_matrix
from .._new_data import check_width
from .._power_transform import DEFAULT_FAMILY, PowerModel, apply_power, fit_power
from .._runtime.messages import warn
from .._scaling.transformed import loaded_values, most_frequent, widened
from .._schema import stored
from .._stats import row_quantiles
from .._types import DataKind, FloatArray, MatrixLike, PowerFamily, Seed, Values
from .._values.skew import are_codes
from ._base import Transformer


@fill_docstring
@dataclass(eq=False, repr=False)
class RobustPowerTransformer(OneToOneFeatureMixin, Transformer):
    """Make the bulk of each feature normal, as :func:`wrapomics.power_transform` does, and standardise it.

    Gaps stay gaps.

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

    family: PowerFamily = DEFAULT_FAMILY
    _: KW_ONLY
    n_jobs: int | None = None

    _TAKES_SPARSE = False
    _model = stored(part=PowerModel)

    def _learn(self, matrix: Matrix) -> None:
        self._model = fit_power(matrix, self.family)
        self.lambdas_ = widened(self._model.lambdas, self._model.used, matrix.shape[1], np.nan)

    def _apply(self, matrix: Matrix) -> Values:
        return apply_power(self._model, matrix, inverse=False)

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


def _typical_values(matrix: Matrix) -> np.ndarray:
    """Return each feature's median, or for a code its most frequent value, or 0 if it has no value."""
    values = loaded_values(matrix, np.arange(matrix.shape[1]))
    typical = np.nan_to_num(row_quantiles(values.T, 0.5))
    codes = are_codes(values.T)
    typical[codes] = most_frequent(values[:, codes])
    return np.asarray(typical)


@fill_docstring_like(cellmcd)
@dataclass(eq=False, repr=False, kw_only=True)
class CellMCD(OneToOneFeatureMixin, Transformer):
    """The cellwise robust covariance of :func:`wrapomics.cellmcd`.

    ``transform`` replaces deviating and missing values by their expectations. Gaps in a feature that was set aside get
    its median, or if it is a code its most frequent value.

    With under five rows for each feature, as in a small fold, it warns and uses the wrapped covariance.

    Parameters
    ----------
    {support, quantile, calibrated, ddc_kind, n_jobs}

    Attributes
    ----------
    location_
        Each feature's mean; NaN for features that were set aside.
    covariance_
        The covariance matrix, with NaN for the same features.
    flags_
        1 or -1 for the training values that were too high or too low.

    Examples
    --------
    >>> X = wo.datasets.simulate(100, 4, missing=0.05).X
    >>> bool(np.isnan(wo.estimators.CellMCD().fit_transform(X)).any())
    False
    """

    support: float = CellMCDOptions.support
    quantile: float = CellMCDOptions.quantile
    calibrated: bool = CellMCDOptions.calibrated
    kind: DataKind = CellMCDOptions.kind
    n_jobs: int | None = None

    _TAKES_SPARSE = False
    _model = stored(part=CellMCDModel)
    _medians = stored()

    def _learn(self, matrix: Matrix) -> None:
        options = CellMCDOptions(
            support=self.support, quantile=self.quantile, calibrated=self.calibrated, kind=self.kind
        )
        self._medians = _typical_values(matrix)
        try:
            result = fit_cellmcd(matrix, options, refuse_few_rows=False)
        except NoUsableVariableError:
            warn("cellMCD can analyse none of the features, so only gaps are filled, with each feature's median.")
            d = matrix.shape[1]
            self._model = None
            self.location_, self.covariance_ = np.full(d, np.nan), np.full((d, d), np.nan)
            self.flags_ = np.zeros(matrix.shape, np.int8)
        else:
            self._model = result._model
            self.location_, self.covariance_, self.flags_ = result.location, result.covariance, result.flags

    def _apply(self, matrix: Matrix) -> Values:
        imputed = matrix.dense() if self._model is None else result_of(self._model, matrix, None, []).imputed
        return np.where(np.isfinite(imputed), imputed, self._medians.astype(matrix.dtype))


@fill_docstring_like(macropca)
@dataclass(eq=False, repr=False)
class MacroPCA(ClassNamePrefixFeaturesOutMixin, Transformer):
    """The principal components of :func:`wrapomics.macropca`, which withstand gaps, deviating values and rows.

    ``transform`` gives each row's scores, from its values that do not deviate.

    Parameters
    ----------
    n_components
        The number of components; by default 10, but at most a fifth of the rows and half of the features.
    {standardize, support, quantile, calibrated, ddc_kind, rng, n_jobs}

    Attributes
    ----------
    components_
        As in scikit-learn's PCA, like ``mean_``, ``explained_variance_``, ``explained_variance_ratio_`` and
        ``n_components_``.
    row_flags_
        Which training rows are outliers. ``orthogonal_distances_`` and ``score_distances_`` have their distances.

    Examples
    --------
    >>> X = wo.datasets.simulate(60, 20, n_modules=2, missing=0.05).X
    >>> wo.estimators.MacroPCA(2).fit_transform(X).shape
    (60, 2)
    """

    n_components: int | None = MacroPCAOptions.n_comps
    _: KW_ONLY
    standardize: Standardizing = MacroPCAOptions.standardize
    support: float = MacroPCAOptions.support
    quantile: float = MacroPCAOptions.quantile
    calibrated: bool = MacroPCAOptions.calibrated
    kind: DataKind = MacroPCAOptions.kind
    rng: Seed = MacroPCAOptions.rng
    n_jobs: int | None = None

    _TAKES_SPARSE = False
    _model = stored(part=MacroModel)
    _n_features_out = stored()

    def _learn(self, matrix: Matrix) -> None:
        options = MacroPCAOptions(
            n_comps=self.n_components,
            standardize=self.standardize,
            support=self.support,
            quantile=self.quantile,
            calibrated=self.calibrated,
            kind=self.kind,
            rng=self.rng,
        )
        result = fit_macropca(matrix, options)
        self._model = result._model
        self.components_ = result.loadings.T
        self.mean_ = result.mean
        self.explained_variance_ = result.explained_variance
        self.explained_variance_ratio_ = result.explained_variance_ratio
        self.n_components_ = self._n_features_out = len(result.explained_variance)
        self.orthogonal_distances_ = result.orthogonal_distances
        self.score_distances_ = result.score_distances
        self.row_flags_ = result.row_flags

    def _apply(self, matrix: Matrix) -> Values:
        return apply_macropca(self._model, matrix).scores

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
