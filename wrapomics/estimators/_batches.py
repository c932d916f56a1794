"""The transformer that removes batch effects."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._correction.applying import apply_correction
from .._correction.fitting import fit_correction, label_list
from .._correction.model import CorrectionModel, Samples
from .._design.matrix import complete_table, fitted_columns
from .._docs import fill_docstring
from .._matrix import Labels, Matrix, as_matrix
from .._outliers.fitting import variable_major
from .._prepare.slots import check_correctable
from .._runtime.messages import listed, warn, warn_once
from .._schema import stored
from .._types import Covariates, DataKind, FloatArray, MatrixLike
from ._base import Estimator

_Columns: TypeAlias = Hashable | Sequence[Hashable] | None


@fill_docstring
@dataclass(eq=False, repr=False)
class BatchCorrector(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Remove the batch effects that the training rows show from any rows, as :func:`wrapomics.pp.correct_batches` does.

    The labels ``y`` are never used: a correction that protects them lets a classifier read them from the batches. The
    batches travel with the rows, as a column of ``X`` that is left out of the result. A batch that is new in
    `transform` is estimated from its own rows, if there are three.

    Parameters
    ----------
    batch_key
        The column of ``X`` that names the batches, or several: by name in a frame, and by position in an array.
        Without it, pass ``batch`` to `fit` and `transform`.
    condition
        Columns of ``X`` whose effects are kept, and which are known at the time of a prediction, such as sex.
    remove
        Columns of ``X`` with quantities whose linear effects are removed.
    reference_batch
        The label of a batch that stays as it is, or one for each column of batches.
    kind
        Raw counts and linear intensities are refused, as the method is for logs. ``"none"`` takes any values.
    {n_jobs}

    Attributes
    ----------
    batches_ : ndarray of shape (n_batches,)
        The batches' labels, as text.
    shifts_ : ndarray of shape (n_batches, n_features_out)
        What is taken off each feature in each batch.
    scales_ : ndarray of shape (n_batches, n_features_out)
        What its noise is divided by.

    Examples
    --------
    >>> genes = wo.datasets.simulate(n_obs=60, n_vars=100, outliers=0).to_df()
    >>> genes.iloc[::2] += 5
    >>> genes["run"] = ["a", "b"] * 30
    >>> corrected = wo.estimators.BatchCorrector("run").fit(genes[:50]).transform(genes[50:])
    >>> corrected.shape, bool(abs(corrected[::2].mean() - corrected[1::2].mean()) < 1)
    ((10, 100), True)
    """

    batch_key: _Columns = None
    _: KW_ONLY
    condition: _Columns = None
    remove: _Columns = None
    reference_batch: object = None
    kind: DataKind = "auto"
    n_jobs: int | None = None

    _MIN_SAMPLES = 4  # two batches of two
    _TAKES_SPARSE = False
    _model = stored(part=CorrectionModel)
    _roles = stored()  # the positions in X of the batches, the condition and the quantities
    __metadata_request__fit: ClassVar = {"batch": True}
    __metadata_request__transform: ClassVar = {"batch": True}

    def _positions(self, columns: pd.Index) -> list[list[int]]:
        """Return the positions of the batches, the condition and the quantities."""
        roles = []
        for option in ("batch_key", "condition", "remove"):
            names = label_list(getattr(self, option))
            if isinstance(columns, pd.RangeIndex):
                names = [name + len(columns) if isinstance(name, int) and name < 0 else name for name in names]
            if absent := [name for name in names if name not in columns]:
                raise ValueError(
                    f"{option} names {listed(absent)}, but X has {listed(columns, 3)}. A step before this one keeps "
                    "the names with set_output(transform='pandas')."
                )
            roles.append([list(columns).index(name) for name in names])
        return roles

    def _features(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.n_features_in_), [at for role in self._roles for at in role])

    def _split(self, X: Any, batch: Covariates | None, *, fitting: bool) -> tuple[Matrix, Samples]:
        """Return the features of the rows, and what the other columns and ``batch`` say of them."""
        if batch is not None and self.batch_key is not None:
            raise ValueError("The batches are given twice, by batch_key and by batch. Pass only one of them.")
        if self.batch_key is None and self.condition is None and self.remove is None:
            matrix = self._read(X, fitting=fitting)
            frame, self._roles = pd.DataFrame(index=range(matrix.shape[0])), [[], [], []]
        else:
            if not isinstance(X, pd.DataFrame | np.ndarray | list):
                raise TypeError(
                    f"X must be a frame or a dense array that also holds the named columns; got {type(X).__name__}. "
                    "For an AnnData, pass adata.to_df().join(adata.obs[[...]])."
                )
            frame = pd.DataFrame(X).infer_objects()
            validate_data(self, X if isinstance(X, pd.DataFrame) else frame, reset=fitting, skip_check_array=True)
            self._roles = self._positions(frame.columns) if fitting else self._roles
            least = self._MIN_SAMPLES if fitting else 1
            features = frame.iloc[:, self._features()]
            matrix = as_matrix(check_array(features, ensure_all_finite=False, ensure_min_samples=least))
        n = matrix.shape[0]
        names = pd.Index(self.get_feature_names_out())
        labels = matrix.labels = Labels(index=X.index if isinstance(X, pd.DataFrame) else None, columns=names)
        batches, keep, quantities = (frame.iloc[:, at].rename(columns=str).reset_index(drop=True) for at in self._roles)
        batches = complete_table(batches if batch is None else batch, labels, n)
        batches = batches.rename(columns={"covariate": "batch"}) if fitting else batches
        keep = complete_table(keep, labels, n) if fitting else keep
        return matrix, Samples(batches, keep, complete_table(quantities, labels, n), None, np.zeros(n, bool))

    def fit(self, X: MatrixLike, y: object = None, *, batch: Covariates | None = None) -> Self:
        """Estimate the effects in the training rows.

        Parameters
        ----------
        X
            The training rows, as logs.
        y
            Ignored.
        batch
            Each row's batch, if ``X`` does not hold it.

        Returns
        -------
        The fitted estimator.
        """
        matrix, samples = self._split(X, batch, fitting=True)
        self._model = CorrectionModel([], None)
        if samples.batches.shape[1] or samples.quantities.shape[1]:
            check_correctable(matrix, self.kind)
            with self._running():
                result = fit_correction(
                    variable_major(matrix), matrix.labels, samples, label_list(self.reference_batch)
                )
            warn_once(result.notes)
            self._model = result.model
        else:
            warn("No batches were given, so nothing is corrected. Name their column in batch_key, or pass batch=.")
        none = np.empty((0, matrix.shape[1]))
        self.batches_ = np.array(self._model.batch_names, object)
        self.shifts_ = np.vstack([none, *(step.shifts.T for step in self._model.batches)])
        self.scales_ = np.vstack([none, *(step.scales.T for step in self._model.batches)])
        return self

    def transform(self, X: MatrixLike, *, batch: Covariates | None = None) -> FloatArray:
        """Correct any rows.

        Parameters
        ----------
        X
            Rows with the columns of the training rows.
        batch
            Each row's batch, if ``X`` does not hold it. Columns are matched to those of the fit by name.

        Returns
        -------
        The corrected features.
        """
        check_is_fitted(self)
        matrix, samples = self._split(X, batch, fitting=False)
        columns = [step.column for step in self._model.batches]
        if bool(samples.batches.shape[1]) != bool(columns):
            raise ValueError(
                f"The fit had {len(columns)} column(s) of batches, and these rows have {samples.batches.shape[1]}. In "
                "a pipeline, make the batches a column of X and name it in batch_key."
            )
        if not self._model.steps:
            return np.array(matrix.dense(), matrix.dtype)
        if columns == ["batch"] and isinstance(batch, pd.Series):  # that is also the name of a fit on bare labels
            samples.batches.columns = pd.Index(columns)
        samples = samples._replace(batches=fitted_columns(samples.batches, columns, "batches"))
        with self._running():
            result = apply_correction(variable_major(matrix), matrix.labels, samples, self._model)
        warn_once(result.notes)
        return result.values.T.astype(matrix.dtype, order="C")

    def fit_transform(self, X: MatrixLike, y: object = None, *, batch: Covariates | None = None) -> FloatArray:
        """Estimate the effects, and correct the training rows.

        Parameters
        ----------
        X
            The training rows, as logs.
        y
            Ignored.
        batch
            Each row's batch, if ``X`` does not hold it.

        Returns
        -------
        The corrected features.
        """
        return self.fit(X, batch=batch).transform(X, batch=batch)

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """Return the names of the features, without the columns that describe the rows.

        Parameters
        ----------
        input_features
            The names of all the columns, if the fit saw none.

        Returns
        -------
        The names.
        """
        names = super().get_feature_names_out(input_features)
        return np.asarray(names[self._features()])
