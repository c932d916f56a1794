"""Estimators that replace missing or deviating values."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from .._ddc.fitting import NoUsableVariableError
from .._ddc.options import Calibration, DDCOptions
from .._ddc.result import any_model_from_state, apply_any, detect_any
from .._design.matrix import MIN_RESIDUAL_DF, covariate_table
from .._docs import fill_docstring
from .._matrix import Labels, Matrix, as_matrix
from .._outliers.filling import DEFAULT_GAPS, Filler, fill_gaps, fit_filler
from .._outliers.fitting import CohortOptions
from .._runtime.checks import as_seed
from .._runtime.messages import warn, warn_once
from .._scaling.standardize import STATUS_NAMES, Status, identity_standardizer
from .._scaling.transformed import most_frequent
from .._schema import stored
from .._types import Covariates, DataKind, FloatArray, GapKind, MatrixLike, SearchMethod, Seed, SparseMatrix, Values
from ._base import Estimator, ScalingEstimator, Transformer


@fill_docstring
@dataclass(eq=False, repr=False, kw_only=True)
class DDCImputer(OneToOneFeatureMixin, Transformer, ScalingEstimator):
    """Replace deviating and missing values by FastDDC's predictions.

    So that the next step meets no gap, those in features that DDC sets aside get the feature's
    location, or 0 if it has none. A code gets its most frequent value.

    Parameters
    ----------
    {ddc_kind, transformation, b, c, scale, zeros, fit_rows, rng, n_jobs, k, min_corr, quantile, calibrated, search}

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

    k: int = DDCOptions.k
    min_corr: float = DDCOptions.min_corr
    quantile: float = DDCOptions.quantile
    calibrated: Calibration = DDCOptions.calibrated
    search: SearchMethod = DDCOptions.search

    _model = stored(part=any_model_from_state)
    _fill_values = stored(name="fill")

    def _learn(self, matrix: Matrix, wanted: Collection[str] = ()) -> Values:
        """Fit. Returns the ``wanted`` matrices of the training rows, or none if no feature can be analysed."""
        options = DDCOptions(
            scaling=self._scaling(),
            k=self.k,
            min_corr=self.min_corr,
            quantile=self.quantile,
            search=self.search,
            calibrated=self.calibrated,
            kind=self.kind,
        )
        fit: Any
        try:
            detection = detect_any(matrix, options, wanted, None)
        except NoUsableVariableError as error:
            warn("DDC can analyse none of the features, so only gaps are filled, with each feature's location.")
            fit, self._model, matrices = error.fit, None, {}
        else:
            fit, self._model, matrices = detection.model, detection.model, detection.matrices
        self.status_ = STATUS_NAMES[fit.status]
        self._fill_values = np.nan_to_num(fit.loc)
        codes = np.flatnonzero(fit.status == Status.discrete)
        self._fill_values[codes] = most_frequent(matrix.columns(codes).sample(self.fit_rows, 0)[0].dense())
        return matrices

    def _without_gaps(self, matrix: Matrix, matrices: dict[str, Values]) -> Values:
        """Return the imputed matrix, or if there is none the input, with the features' locations in its gaps."""
        imputed = as_matrix(matrices["imputed"]) if matrices else matrix
        mark_gaps = identity_standardizer(matrix, self._scaling()).elementwise_map(keep_missing=True)
        return matrix.as_input_type(imputed.map_values(mark_gaps.filled(self._fill_values)))

    def _apply(self, matrix: Matrix) -> Values:
        matrices = {} if self._model is None else apply_any(matrix, self._model, ["imputed"], None, []).matrices
        return self._without_gaps(matrix, matrices)

    def fit_transform(self, X: MatrixLike, y: object = None) -> FloatArray | SparseMatrix:
        """Fit FastDDC, and impute the training rows.

        If calibrated, each row is judged by a fit that left it out. So this differs from ``fit(X).transform(X)``,
        which takes the rows for new ones and misses more of their outliers.

        Parameters
        ----------
        X
            The training rows, dense or sparse.
        y
            Ignored.

        Returns
        -------
        The rows, with predictions in place of flagged and missing values.
        """
        matrix = self._read(X, fitting=True)
        with self._running():
            return self._without_gaps(matrix, self._learn(matrix, ["imputed"]))


def _covariates_of(X: MatrixLike, matrix: Matrix, covariates: Covariates | None) -> pd.DataFrame:
    """Match covariates to the rows of X, by name if it is a frame."""
    return covariate_table(covariates, Labels(index=X.index if isinstance(X, pd.DataFrame) else None), matrix.shape[0])


@fill_docstring
@dataclass(eq=False, repr=False, kw_only=True)
class CohortImputer(OneToOneFeatureMixin, TransformerMixin, Estimator):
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

    gaps: GapKind = DEFAULT_GAPS
    kind: DataKind = CohortOptions.kind
    fit_rows: int | None = CohortOptions.fit_rows
    rng: Seed = CohortOptions.seed
    n_jobs: int | None = None

    _MIN_SAMPLES = MIN_RESIDUAL_DF + 1
    _filler = stored(part=Filler)

    def _fit(self, matrix: Matrix, covariates: pd.DataFrame) -> tuple[Filler, list[str]]:
        options = CohortOptions(self.kind, self.fit_rows, as_seed(self.rng))
        filler, notes = fit_filler(matrix, covariates, self.gaps, options, for_new_rows=True)
        self._filler = Filler.from_state(filler.to_state())  # without the training rows
        self.kind_ = filler.model.values.kind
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
        table = self._filler.model.design.matched(_covariates_of(X, matrix, covariates))
        with self._running():
            return fill_gaps(matrix, self._filler, table).values
