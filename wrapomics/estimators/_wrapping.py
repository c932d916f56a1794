"""The transformer that wraps each variable."""

from __future__ import annotations

from typing import Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from .._counts.finding import Units, cell_counts
from .._ddc.count_assessing import cell_wrap, wrap_by_model
from .._ddc.count_model import CountModel, fit_count_model
from .._ddc.options import DDCOptions
from .._docs import fill_docstring
from .._new_data import scale_notes
from .._runtime.messages import warn_once
from .._runtime.pickling import PrivateField
from .._scaling.standardize import STATUS_NAMES, Standardizer, Status
from .._scaling.transformed import fit_transform
from .._types import (
    FloatArray,
    MatrixLike,
    SparseMatrix,
)
from .._values.normalizing import restored
from ..transforms import _Ranks
from ._base import TransformingEstimator


@fill_docstring
class WrapTransformer(OneToOneFeatureMixin, TransformerMixin, TransformingEstimator):
    """Wrap any rows with the location and scale of the training rows.

    Single cells are wrapped by their counts, as in :func:`wrapomics.pp.wrap`.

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

    _PRIVATE_FIELDS = (
        *TransformingEstimator._PRIVATE_FIELDS,
        PrivateField("fit", "_fit", Standardizer.from_state),
        PrivateField("of_cells", "_of_cells", CountModel.from_state),
    )
    _of_cells: CountModel | None = None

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
            is_plain = cell_wrap(scaling, self.b, self.c) and self.kind in {"auto", "counts"}
            self._of_cells = None
            fit: CountModel | Standardizer
            if is_plain and (counts := cell_counts(matrix)):
                fit = self._of_cells = fit_count_model(counts.matrix, counts.depth, DDCOptions(scaling=scaling))[0]
            else:
                fit = self._fit = fit_transform(self._analysed(matrix, fitting=True), scaling).fit
                warn_once(self._fit.notes(matrix.labels))
        self.location_ = fit.loc
        self.scale_ = fit.scale
        self.status_ = STATUS_NAMES[fit.status]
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
            wrap = cell_wrap(self._scaling(), self.b, self.c)
            if self._of_cells and wrap and (counts := cell_counts(matrix, "counts")):
                return matrix.as_input_type(
                    wrap_by_model(matrix, counts, Units.of(matrix), wrap, self._of_cells).values
                )
            fit = self._fit
            usable = np.flatnonzero(fit.status == Status.ok)
            logs = self._analysed(matrix)
            warn_once(scale_notes(logs, usable, fit.loc, fit.scale, fit.scaling.zeros))
            wrapped = logs.map_cells(fit.elementwise_map(keep_missing=False))
            return matrix.as_input_type(restored(matrix, wrapped, self._preparation))
