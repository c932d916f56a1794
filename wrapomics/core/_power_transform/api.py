"""`power_transform`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, Unpack, get_args, overload

import numpy as np
import pandas as pd

from ..._docs import fill_docstring
from ..._keywords import RunKeywords
from ..._matrix import Labels, Matrix, as_matrix
from ..._runtime.checks import one_of
from ..._runtime.messages import counted, listed, option_text, warn_once
from ..._runtime.parallel import running
from ..._runtime.pickling import PlainPickle, PrivateField
from ..._types import FloatArray, Labelled, LabelledValues, MatrixLike, PowerFamily, TableT, UnlabelledMatrix, VectorT
from ...transforms import Pearson
from .._new_data.matching import new_rows
from .._scaling.dense import loaded_values, widened, with_values
from .._scaling.options import StandardizeOptions
from .._scaling.standardize import fit_robust
from .._scaling.status import Status, gap_notes, status_note
from .fitting import PowerModel


class PowerKeywords(RunKeywords, total=False):
    """The options of `power_transform`."""

    family: PowerFamily


def _check_positive(X: np.ndarray, labels: Labels, used: np.ndarray, family: str) -> None:
    if family == "box-cox" and len(wrong := used[(X <= 0).any(axis=0)]):
        raise ValueError(
            f"The Box-Cox transform needs positive values, and {listed(labels.names(wrong))} also has others. "
            f"Pass {option_text('family', 'yeo-johnson')}."
        )


def fit_power(matrix: Matrix, family: PowerFamily) -> PowerModel:
    """Fit each continuous variable's transform, and say which variables have none."""
    one_of("family", family, get_args(PowerFamily))
    fit = fit_robust(matrix, StandardizeOptions(transform=Pearson(), scale="mad", zeros="value", fit_rows=None))
    used = np.flatnonzero(fit.status == Status.ok)
    X = loaded_values(matrix, used)
    _check_positive(X, matrix.labels, used, family)
    warn_once(status_note(fit.status, matrix.labels, "stayed as they were") + gap_notes(fit.infinite, 0))
    return PowerModel.fit(X, used, family, fit.loc[used], fit.scale[used])


def apply_power(model: PowerModel, matrix: Matrix, *, inverse: bool) -> LabelledValues:
    """Transform the rows of a matrix, or transform them back."""
    X = loaded_values(matrix, model.used)
    if not inverse:
        _check_positive(X, matrix.labels, model.used, model.family)
    values = model.backward(X) if inverse else model.forward(X)
    if n_lost := int((np.isnan(values) & ~np.isnan(X)).sum()):
        warn_once([f"{counted(n_lost, 'value')} beyond what the transform can give became NaN."])
    largest = np.finfo(matrix.dtype).max
    return with_values(matrix, np.clip(values, -largest, largest), model.used)


@dataclass(frozen=True, eq=False, repr=False)
class PowerResult(PlainPickle, Generic[TableT, VectorT]):
    """The result of :func:`power_transform`. Its methods take any rows of the same variables.

    Attributes
    ----------
    transformed
        The data after the transform. The bulk of each variable has mean 0 and standard deviation 1.
    lambdas
        Each variable's power λ: 1 changes no shape, and less pulls in a right tail. It is NaN for one that stayed.
    """

    transformed: TableT
    lambdas: VectorT
    _model: PowerModel
    _labels: tuple[pd.Index | None, int, bool]  # the columns, their number, and whether the input was a vector

    __module__ = "wrapomics"
    _PRIVATE_FIELDS = (PrivateField("model", "_model", PowerModel.from_state), PrivateField("labels", "_labels"))

    def __repr__(self) -> str:
        return f"PowerResult({self._model.family}, {len(self._model.used):,} of {counted(self._labels[1], 'variable')})"

    def _rows(self, X: MatrixLike) -> Matrix:
        columns, d, is_vector = self._labels
        return as_matrix(X) if is_vector and np.ndim(X) == 1 else new_rows(X, columns, d, self._model.used)  # type: ignore[arg-type]

    def apply(self, X: MatrixLike) -> Labelled | FloatArray:
        """Transform new rows, with the fitted powers and scales.

        Parameters
        ----------
        X
            Rows of the fitted variables.

        Returns
        -------
        The transformed rows.
        """
        return apply_power(self._model, self._rows(X), inverse=False)

    transform = apply

    def inverse_transform(self, X: MatrixLike) -> Labelled | FloatArray:
        """Return transformed rows to the data's units, such as after imputing them.

        Parameters
        ----------
        X
            Transformed rows.

        Returns
        -------
        The rows in their own units. A value beyond what the transform can give is NaN, with a warning.
        """
        return apply_power(self._model, self._rows(X), inverse=True)


@overload
def power_transform(X: pd.DataFrame, **options: Unpack[PowerKeywords]) -> PowerResult[pd.DataFrame, pd.Series]: ...
@overload
def power_transform(X: pd.Series, **options: Unpack[PowerKeywords]) -> PowerResult[pd.Series, float]: ...
@overload
def power_transform(X: UnlabelledMatrix, **options: Unpack[PowerKeywords]) -> PowerResult[FloatArray, FloatArray]: ...


@fill_docstring
def power_transform(
    X: MatrixLike, *, family: PowerFamily = "yeo-johnson", n_jobs: int | None = None, progress: bool | None = None
) -> PowerResult:
    """Make the bulk of each skewed variable normal, and leave its outliers outlying.

    Wrapping assumes a symmetric bulk, so run this first on values such as incomes or concentrations. The usual
    maximum likelihood would choose the power that hides the outliers. The data is loaded into memory.

    Parameters
    ----------
    {X, family, n_jobs, progress}

    Returns
    -------
    The transformed data and the powers, as a :class:`PowerResult`. Gaps stay gaps. Discrete, constant and non-numeric
    variables stay as they are.

    References
    ----------
    Raymaekers, J. and Rousseeuw, P. J. (2021). Transforming variables to central normality. Machine Learning.

    Examples
    --------
    >>> incomes = np.random.default_rng(0).lognormal(10, 1, 500)
    >>> result = wo.power_transform(incomes, family="box-cox")
    >>> bool(abs(result.lambdas) < 0.15)  # close to the logarithm
    True
    >>> np.allclose(result.inverse_transform(result.transformed), incomes)
    True
    """
    matrix = as_matrix(X)
    labels, d = matrix.labels, matrix.shape[1]
    with running(n_jobs, progress):
        model = fit_power(matrix, family)
        transformed = apply_power(model, matrix, inverse=False)
    lambdas = labels.per_variable(widened(model.lambdas, model.used, d, np.nan), "lambda")
    return PowerResult(transformed, lambdas, model, (labels.columns, d, labels.vector))
