"""What the estimators share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._matrix import Matrix, as_matrix
from .._runtime.messages import renamed_parameters
from .._runtime.parallel import running
from .._runtime.pickling import PlainPickle
from .._types import (
    MatrixLike,
    ScaleMethod,
    Seed,
    ZeroPolicy,
)
from ..core._scaling.options import FIT_ROWS, MIN_VALUES, StandardizeOptions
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

    def __init__(
        self,
        *,
        transformation: TransformLike = "wrap",
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = "auto",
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
