"""scikit-learn estimators.

They take the options of the functions that they are named after, except that ``transform`` is
called ``transformation``, since scikit-learn has a method of that name. NaN and ±inf are missing.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ._docs import fill_docstring
from ._format1 import Format1CellMap
from ._matrix import Labels, Matrix, as_matrix
from ._runtime.checks import between
from ._runtime.messages import renamed_parameters, warn, warn_once
from ._runtime.parallel import running
from ._runtime.pickling import PlainPickle, PrivateField, State
from ._types import (
    Covariates,
    DataKind,
    FloatArray,
    GapKind,
    MatrixLike,
    ScaleMethod,
    SearchMethod,
    Seed,
    SparseMatrix,
    ZeroPolicy,
)
from .core._cells.assessing import apply_model
from .core._cells.calibrated import model_from_state
from .core._cells.detecting import detect
from .core._cells.fitting import NoUsableVariableError
from .core._cells.model import Model
from .core._cells.options import DDCOptions
from .core._cohort.design import MIN_RESIDUAL_DF, covariate_table
from .core._cohort.filling import Filler, fill_gaps, fit_filler
from .core._cohort.training import COHORT_ROWS, CohortOptions
from .core._components.fitting import PCAFit, fit_pca, fit_pca_to_share
from .core._correlation.matrices import check_corr_memory, covariance
from .core._correlation.precision import PrecisionFit
from .core._scaling.drift import scale_notes
from .core._scaling.options import FIT_ROWS, MIN_VALUES, StandardizeOptions
from .core._scaling.standardize import Standardizer, identity_standardizer
from .core._scaling.status import STATUS_NAMES, Status
from .core._scaling.transformed import fit_transform
from .transforms import TransformLike, _Ranks

__all__ = ["CohortImputer", "DDCImputer", "WrapTransformer", "WrappedCovariance", "WrappedGraphicalLasso", "WrappedPCA"]


class _Estimator(PlainPickle, BaseEstimator):
    """What all estimators share: the input that they accept, and how they run."""

    _MIN_SAMPLES = MIN_VALUES
    n_jobs: int | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _read(self, X: MatrixLike, *, fitting: bool = False) -> Matrix:
        if not fitting:
            check_is_fitted(self)
        options = {"accept_sparse": ("csr", "csc"), "ensure_all_finite": False}
        return as_matrix(
            validate_data(self, X, reset=fitting, ensure_min_samples=self._MIN_SAMPLES if fitting else 1, **options)
        )

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Apply ``n_jobs``, and make messages use the names of the estimators' parameters."""
        with renamed_parameters(transform="transformation", n_comps="n_components"), running(self.n_jobs, None):
            yield


class _Base(_Estimator):
    """An estimator that standardises and transforms its input."""

    def __init__(
        self,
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
        self.transformation = transformation
        self.b = b
        self.c = c
        self.scale = scale
        self.zeros = zeros
        self.fit_rows = fit_rows
        self.rng = rng
        self.n_jobs = n_jobs

    def _scaling(self) -> StandardizeOptions:
        """Return the checked options that all estimators share."""
        return StandardizeOptions.checked(
            transform=self.transformation,
            b=self.b,
            c=self.c,
            scale=self.scale,
            zeros=self.zeros,
            fit_rows=self.fit_rows,
            rng=self.rng,
        )


@fill_docstring
class WrapTransformer(OneToOneFeatureMixin, TransformerMixin, _Base):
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
class WrappedCovariance(_Base):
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
class WrappedPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Base):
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


@fill_docstring
class DDCImputer(OneToOneFeatureMixin, TransformerMixin, _Base):
    """Replace deviating and missing cells by FastDDC's predictions.

    So that the next step meets no gap, those in features that DDC sets aside get the feature's
    location, or 0 if it has none.

    Parameters
    ----------
    {k, min_corr, quantile, calibrated, search, transformation, b, c, scale, zeros, fit_rows, rng}
    {n_jobs}

    Attributes
    ----------
    status_ : ndarray of shape (n_features,)
        For each feature, ``"ok"`` or the reason that it was set aside.

    See Also
    --------
    wrapomics.fastddc : The function, which also gives flags and residuals.

    References
    ----------
    {wrapping_paper, ddc_paper}

    Examples
    --------
    >>> genes = wo.datasets.simulate(n_vars=100, missing=0.05).X
    >>> bool(np.isnan(wo.estimators.DDCImputer().fit_transform(genes)).any())
    False
    """

    _PRIVATE_FIELDS = (PrivateField("model", "_model", model_from_state), PrivateField("fill", "_fill_values"))

    def __init__(
        self,
        *,
        k: int = 100,
        min_corr: float = 0.5,
        quantile: float = 0.99,
        calibrated: bool = False,
        search: SearchMethod = "auto",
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
        self.k = k
        self.min_corr = min_corr
        self.quantile = quantile
        self.calibrated = calibrated
        self.search = search

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Fit FastDDC.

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
        self._fit_and_impute(self._read(X, fitting=True), wanted=())
        return self

    def _fit_and_impute(self, matrix: Matrix, wanted: Collection[str]) -> dict[str, Any]:
        """Fit, and return the ``wanted`` matrices of the training rows, or none if no feature can be analysed."""
        fit: Any
        self._model: Model | None
        with self._running():
            options = DDCOptions(
                scaling=self._scaling(),
                k=self.k,
                min_corr=self.min_corr,
                quantile=self.quantile,
                search=self.search,
                calibrated=self.calibrated,
            )
            try:
                detection = detect(matrix, options, wanted)
                fit = self._model = detection.model
                cells = detection.cells
            except NoUsableVariableError as error:
                fit = error.fit
                self._model = None
                cells = {}
                warn("DDC can analyse none of the features, so only gaps are filled, with each feature's location.")
        self.status_ = STATUS_NAMES[fit.status]
        self._fill_values = np.nan_to_num(fit.loc)
        return cells

    def _without_gaps(self, matrix: Matrix, cells: dict[str, Any]) -> FloatArray | SparseMatrix:
        """Return the imputed ``cells``, or else the matrix, with the features' locations in the remaining gaps."""
        imputed = as_matrix(cells["imputed"]) if cells else matrix
        mark_gaps = identity_standardizer(matrix, self._scaling()).elementwise_map(keep_missing=True)
        with self._running():
            return matrix.as_input_type(imputed.map_cells(mark_gaps.filled(self._fill_values)))

    def fit_transform(self, X: MatrixLike, y: object = None) -> FloatArray | SparseMatrix:
        """Fit FastDDC, and impute the training rows.

        With ``calibrated``, each row is judged by a fit that left it out. So this differs from ``fit(X).transform(X)``,
        which takes the rows for new ones and misses more of their outliers.

        Parameters
        ----------
        X
            The training rows, dense or sparse.
        y
            Ignored.

        Returns
        -------
        The rows, with predictions in place of flagged and missing cells.
        """
        matrix = self._read(X, fitting=True)
        return self._without_gaps(matrix, self._fit_and_impute(matrix, wanted=["imputed"]))

    def transform(self, X: MatrixLike) -> FloatArray | SparseMatrix:
        """Impute new rows by the fitted model.

        Parameters
        ----------
        X
            Rows of the fitted features, dense or sparse.

        Returns
        -------
        The rows, with predictions in place of flagged and missing cells.
        """
        matrix = self._read(X)
        with self._running():
            cells = {} if self._model is None else apply_model(matrix, self._model, ["imputed"], notes=[]).cells
        return self._without_gaps(matrix, cells)

    def __setstate__(self, state: State) -> None:
        if isinstance(state.get("_fill"), Format1CellMap):
            state = {**state, "_fill": state["_fill"].fill_values}
        super().__setstate__(state)


def _covariates_of(X: MatrixLike, matrix: Matrix, covariates: Covariates | None) -> pd.DataFrame:
    """Match covariates to the rows of X, by name if it is a frame."""
    return covariate_table(covariates, Labels(index=X.index if isinstance(X, pd.DataFrame) else None), matrix.shape[0])


@fill_docstring
class CohortImputer(OneToOneFeatureMixin, TransformerMixin, _Estimator):
    """Fill the gaps of any rows by the cohort model of the training rows, and change nothing else.

    A feature without any value in the training rows keeps its gaps, and so does a row without any value.

    Parameters
    ----------
    {gaps, kind, fit_rows, rng, n_jobs}

    Attributes
    ----------
    kind_ : str
        What the values were taken for.
    gaps_ : str
        How gaps are filled: ``"random"`` or ``"low"``.

    See Also
    --------
    wrapomics.fillna : The same as a function.
    DDCImputer : Replace outlying values too.

    Examples
    --------
    >>> genes = wo.datasets.simulate(n_obs=60, n_vars=100, missing=0.05).X
    >>> filled = wo.estimators.CohortImputer().fit(genes[:50]).transform(genes[50:])
    >>> bool(np.isnan(filled).any())
    False
    """

    _MIN_SAMPLES = MIN_RESIDUAL_DF + 1
    _PRIVATE_FIELDS = (PrivateField("filler", "_filler", Filler.from_state),)

    def __init__(
        self,
        *,
        gaps: GapKind = "auto",
        kind: DataKind = "auto",
        fit_rows: int | None = COHORT_ROWS,
        rng: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.gaps = gaps
        self.kind = kind
        self.fit_rows = fit_rows
        self.rng = rng
        self.n_jobs = n_jobs

    def _fit(self, matrix: Matrix, covariates: pd.DataFrame) -> tuple[Filler, list[str]]:
        options = CohortOptions.checked(kind=self.kind, fit_rows=self.fit_rows, rng=self.rng)
        filler, notes = fit_filler(matrix, covariates, self.gaps, options, for_new_rows=True)
        self._filler = Filler.from_state(filler.to_state())
        self.kind_ = filler.fit.model.values.kind
        self.gaps_ = "random" if filler.limit is None else "low"
        return filler, notes

    @fill_docstring
    def fit(self, X: MatrixLike, y: object = None, *, covariates: Covariates | None = None) -> Self:
        """Fit the model to the training rows.

        Parameters
        ----------
        X
            The training rows.
        y
            Ignored.
        {covariates}

        Returns
        -------
        The fitted estimator.
        """
        matrix = self._read(X, fitting=True)
        with self._running():
            warn_once(self._fit(matrix, _covariates_of(X, matrix, covariates))[1])
        return self

    @fill_docstring
    def fit_transform(
        self, X: MatrixLike, y: object = None, *, covariates: Covariates | None = None
    ) -> FloatArray | SparseMatrix:
        """Fit the model, and fill the training rows as :func:`wrapomics.fillna` does.

        Parameters
        ----------
        X
            The training rows.
        y
            Ignored.
        {covariates}

        Returns
        -------
        The rows with their gaps filled. Each is predicted from the others, whereas `transform` would take it for new.
        """
        matrix = self._read(X, fitting=True)
        table = _covariates_of(X, matrix, covariates)
        with self._running():
            filler, notes = self._fit(matrix, table)
            return fill_gaps(matrix, filler, table, notes).values

    def transform(self, X: MatrixLike, *, covariates: Covariates | None = None) -> FloatArray | SparseMatrix:
        """Fill the gaps of new rows.

        Parameters
        ----------
        X
            Rows with the features of the training rows.
        covariates
            Their values of the covariates that the fit had.

        Returns
        -------
        The rows with their gaps filled.
        """
        matrix = self._read(X)
        table = self._filler.fit.model.design.matched(_covariates_of(X, matrix, covariates))
        with self._running():
            return fill_gaps(matrix, self._filler, table).values
