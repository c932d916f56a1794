"""What the estimators share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._counts.finding import check_not_cells
from .._matrix import Matrix, as_matrix
from .._runtime.messages import renamed_parameters
from .._runtime.parallel import running
from .._runtime.pickling import PlainPickle, PrivateField
from .._scaling.standardize import FIT_ROWS, MIN_VALUES, StandardizeOptions
from .._types import (
    DataKind,
    MatrixLike,
    ScaleMethod,
    Seed,
    ZeroPolicy,
)
from .._values.normalizing import Preparation, analysed
from ..transforms import TransformLike


class Estimator(PlainPickle, BaseEstimator):
    """What all estimators share: the input that they accept, and how they run."""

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


class TransformingEstimator(Estimator):
    """An estimator that standardises and transforms its input."""

    _PRIVATE_FIELDS: ClassVar[tuple[PrivateField, ...]] = (
        PrivateField("preparation", "_preparation", Preparation.from_state),
    )
    # An estimator that was pickled without these took its values as they were.
    kind: DataKind = "none"
    _preparation: Preparation | None = None

    def __init__(
        self,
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
        self.kind = kind
        self.transformation = transformation
        self.b = b
        self.c = c
        self.scale = scale
        self.zeros = zeros
        self.fit_rows = fit_rows
        self.rng = rng
        self.n_jobs = n_jobs

    def _analysed(self, matrix: Matrix, *, fitting: bool = False) -> Matrix:
        """Return the values to analyse: raw counts and intensities as logs, at the depth of the training rows."""
        if fitting:
            check_not_cells(matrix, self.kind, "wrapomics.tl.pca, wrapomics.corr or wrapomics.wrap")
            matrix, self._preparation = analysed(matrix, self.kind)
            return matrix
        return matrix if self._preparation is None else self._preparation.apply(matrix)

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
