"""What the estimators share.

Each is a dataclass whose fields are its parameters. As scikit-learn asks, they are checked only in ``fit``.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._counts.finding import check_not_cells
from .._defaults import ScalingDefaults
from .._matrix import Matrix, as_matrix
from .._runtime.messages import renamed_parameters
from .._runtime.parallel import running
from .._scaling.standardize import MIN_VALUES, StandardizeOptions
from .._schema import Pickled, stored
from .._types import DataKind, FloatArray, MatrixLike, ScaleMethod, Seed, SparseMatrix, Values, ZeroPolicy
from .._values.normalizing import Preparation, analysed
from ..transforms import TransformLike


class Estimator(Pickled, BaseEstimator):
    """An estimator that checks its input and then calls `_learn`. One that takes more than X overrides `fit`."""

    _MIN_SAMPLES = MIN_VALUES
    _TAKES_SPARSE = True
    n_jobs: int | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = self._TAKES_SPARSE
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _read(self, X: MatrixLike, *, fitting: bool = False) -> Matrix:
        if not fitting:
            check_is_fitted(self)
        options = {"accept_sparse": self._TAKES_SPARSE and ("csr", "csc"), "ensure_all_finite": False}
        return as_matrix(
            validate_data(self, X, reset=fitting, ensure_min_samples=self._MIN_SAMPLES if fitting else 1, **options)
        )

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Apply ``n_jobs``, and make messages use the names of the estimators' parameters."""
        with renamed_parameters(transform="transformation", n_comps="n_components"), running(self.n_jobs, None):
            yield

    def _learn(self, matrix: Matrix) -> None:
        """Set the fitted attributes."""
        raise NotImplementedError

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Fit the estimator to the training rows.

        Parameters
        ----------
        X
            The training rows.
        y
            Ignored.

        Returns
        -------
        The fitted estimator.
        """
        matrix = self._read(X, fitting=True)
        with self._running():
            self._learn(matrix)
        return self


class Transformer(TransformerMixin, Estimator):
    """An estimator whose `transform` checks its input and then calls `_apply`."""

    def _apply(self, matrix: Matrix) -> Values:
        """Return the transformed rows."""
        raise NotImplementedError

    def transform(self, X: MatrixLike) -> FloatArray | SparseMatrix:
        """Apply the fit to any rows, as the estimator's description says.

        Parameters
        ----------
        X
            Rows of the fitted features.

        Returns
        -------
        The transformed rows.
        """
        matrix = self._read(X)
        with self._running():
            return self._apply(matrix)


@dataclass(eq=False, repr=False, kw_only=True)
class ScalingEstimator(Estimator):
    """An estimator with the options that say how features are standardised and wrapped."""

    kind: DataKind = "auto"
    transformation: TransformLike = ScalingDefaults.transform
    b: float | None = None
    c: float | None = None
    scale: ScaleMethod = ScalingDefaults.scale
    zeros: ZeroPolicy = ScalingDefaults.zeros
    fit_rows: int | None = ScalingDefaults.fit_rows
    rng: Seed = ScalingDefaults.rng
    n_jobs: int | None = None

    _preparation = stored(part=Preparation, default=None)

    def _analysed(self, matrix: Matrix, *, fitting: bool = False) -> Matrix:
        """Return the values to analyse: raw counts and intensities as logs, at the depth of the training rows."""
        if fitting:
            check_not_cells(matrix, self.kind, "wrapomics.tl.pca, wrapomics.corr or wrapomics.wrap")
            matrix, self._preparation = analysed(matrix, self.kind)
            return matrix
        return matrix if self._preparation is None else self._preparation.apply(matrix)

    def _scaling(self) -> StandardizeOptions:
        return StandardizeOptions.checked(
            self.transformation, self.b, self.c, self.scale, self.zeros, self.fit_rows, self.rng
        )
