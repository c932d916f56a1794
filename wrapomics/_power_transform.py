"""Robust Box-Cox and Yeo-Johnson transforms, which make the bulk of a variable normal (Raymaekers and Rousseeuw 2021).

In the fit, arrays have a variable in each row, and NaN in the gaps. Both families are written through Box and Cox's
(x^λ - 1) / λ of a logarithm: Yeo and Johnson's applies it to 1 + |x|, with the power 2 - λ where x is negative.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from ._docs import fill_docstring
from ._kernels.scales import ColumnSummary, summarise
from ._matrix import Labels, Matrix, as_matrix
from ._new_data import new_rows
from ._runtime.checks import one_of
from ._runtime.messages import counted, listed, option_text, warn_once
from ._runtime.parallel import parallel_map, running, spans
from ._scaling.standardize import StandardizeOptions, Status, fit_robust, gap_notes, status_note
from ._scaling.transformed import loaded_values, widened, with_values
from ._schema import Part, Pickled, stored
from ._stats import row_means, row_quantiles
from ._types import Container, DenseInput, LabelledValues, MatrixLike, OnDiskMatrix, PowerFamily, TableT, VectorT
from .transforms import Pearson

DEFAULT_FAMILY: PowerFamily = "yeo-johnson"

# The paper's constants.
_GRID = np.linspace(-4.0, 6.0, 11)
_BIWEIGHT_CUTOFF = 0.5
_OUTLIER_CUTOFF = float(ndtri(0.995))
_REWEIGHTINGS = 2
_HUBER_CUTOFF = 1.5
_HUBER_MEAN_SQUARE = 0.7784652  # of standard normal values that are clipped there

# Fewer values say too little about λ, which then has a normal prior, and about which of them are outliers. For Box-Cox
# the prior lies between the logarithm and no change. The constants are conventions.
_FEW_VALUES = 20
_PRIOR_MEANS = {"yeo-johnson": 1.0, "box-cox": 0.5}
_PRIOR_SD = 0.5

_WIDEST_RANGE = (-20.0, 22.0)  # of the likelihood's search; a narrow variable far from 0 needs a large power
_START_STEPS = 10  # of golden-section search, which narrow λ to 0.02
_LIKELIHOOD_STEPS = 26  # and to 0.0002
_LARGEST_EXPONENT = 300.0  # so that the square of its exponential is finite
_BLOCK_SIZE = 2**15  # values in a block of variables; it affects only the speed


class _Logs(NamedTuple):
    """Values as the logarithms that the power applies to, and their signs."""

    logs: np.ndarray
    signs: np.ndarray | float

    @classmethod
    def of(cls, x: np.ndarray, family: str) -> _Logs:
        return cls(np.log(x), 1.0) if family == "box-cox" else cls(np.log1p(abs(x)), np.where(x < 0, -1.0, 1.0))

    def powers(self, lambdas: np.ndarray) -> np.ndarray:
        """Return each value's power. One of 0 is moved by 1e-8, which gives the transform's limit there."""
        is_singular = (abs(lambdas) < 1e-9) | (abs(lambdas - 2) < 1e-9)
        return np.asarray(1 + self.signs * ((lambdas + 1e-8 * is_singular)[:, None] - 1))

    def transformed(self, lambdas: np.ndarray) -> np.ndarray:
        powers = self.powers(lambdas)
        return np.asarray(self.signs * np.expm1(np.minimum(powers * self.logs, _LARGEST_EXPONENT)) / powers)

    def log_slopes(self, lambdas: np.ndarray) -> np.ndarray:
        return np.asarray((lambdas[:, None] - 1) * self.signs * self.logs)


def _minimise(cost: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, steps: int) -> np.ndarray:
    """Find each variable's minimum between its bounds, by golden-section search. SciPy's takes one at a time."""
    ratio = (np.sqrt(5) - 1) / 2
    best = low + ratio * (high - low)
    least = cost(best)
    for _ in range(steps):
        trial = low + high - best
        value = cost(trial)
        best, worse = np.where(value < least, [trial, best], [best, trial])
        least = np.fmin(value, least)
        low, high = np.where(worse < best, worse, low), np.where(worse < best, high, worse)
    return np.asarray(best)


def _robust_scores(y: np.ndarray) -> np.ndarray:
    """Standardise each row by Huber's location and scale, each one step from the median and the MAD."""
    start = ColumnSummary(*summarise(y.T, "mad", Pearson()._psi_params))
    z = (y - start.loc[:, None]) / np.maximum(start.scale, 1e-300)[:, None]
    clipped = np.nan_to_num(np.clip(z, -_HUBER_CUTOFF, _HUBER_CUTOFF))
    z -= clipped.sum(axis=1, keepdims=True) / np.maximum((abs(z) < _HUBER_CUTOFF).sum(axis=1, keepdims=True), 1)
    mean_square = row_means(np.square(np.clip(z, -_HUBER_CUTOFF, _HUBER_CUTOFF)))
    return np.asarray(z / np.sqrt(np.maximum(mean_square, 1e-300) / _HUBER_MEAN_SQUARE)[:, None])


def _fit_lambdas(x: np.ndarray, family: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's λ, and the mean and the standard deviation of its transformed inliers."""
    x = np.sort(x, axis=1)
    values = _Logs.of(x, family)
    counts = (~np.isnan(x)).sum(axis=1, keepdims=True)
    normal_quantiles = ndtri((np.arange(1, x.shape[1] + 1) - 1 / 3) / (counts + 1 / 3))
    lower, upper = (row_quantiles(x, share)[:, None] for share in (0.25, 0.75))

    def rectified(lambdas: np.ndarray) -> np.ndarray:
        """Transform, but go on in a straight line beyond the quartile of the tail that λ compresses."""
        compresses_upper = lambdas[:, None] < 1
        knot = np.where(compresses_upper, upper, lower)
        at_knot = _Logs.of(knot, family)
        line = at_knot.transformed(lambdas) + (x - knot) * np.exp(at_knot.log_slopes(lambdas))
        return np.where((x > knot) == compresses_upper, line, values.transformed(lambdas))

    def distance_from_normal(lambdas: np.ndarray) -> np.ndarray:
        misfit = np.minimum(abs(_robust_scores(rectified(lambdas)) - normal_quantiles) / _BIWEIGHT_CUTOFF, 1)
        closeness = 1 - misfit * misfit
        return -row_means(closeness * closeness * closeness)

    def moments(lambdas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = inliers.transformed(lambdas)
        mean = (y * weights).sum(axis=1)
        return mean, (np.square(y - mean[:, None]) * weights).sum(axis=1)

    def minus_log_likelihood(lambdas: np.ndarray) -> np.ndarray:
        prior = is_few * ((lambdas - _PRIOR_MEANS[family]) / _PRIOR_SD) ** 2 / (2 * counts[:, 0])
        return np.asarray(np.log(np.maximum(moments(lambdas)[1], 1e-300)) / 2 - (lambdas - 1) * mean_log_slope + prior)

    ones, is_few = np.ones(len(x)), counts[:, 0] < _FEW_VALUES
    cutoff = np.where(is_few[:, None], stdtrit(counts / 2, 0.995), _OUTLIER_CUTOFF)
    start = _GRID[np.argmin([distance_from_normal(trial * ones) for trial in _GRID], axis=0)]
    lambdas = _minimise(distance_from_normal, start - 1, start + 1, _START_STEPS)
    y = rectified(np.where(is_few, _PRIOR_MEANS[family], lambdas))
    for _ in range(_REWEIGHTINGS):
        is_inlier = abs(_robust_scores(y)) <= cutoff
        weights = is_inlier / is_inlier.sum(axis=1, keepdims=True)
        inliers = values._replace(logs=np.where(is_inlier, values.logs, 0))
        mean_log_slope = (inliers.signs * inliers.logs * weights).sum(axis=1)
        lambdas = _minimise(minus_log_likelihood, _WIDEST_RANGE[0] * ones, _WIDEST_RANGE[1] * ones, _LIKELIHOOD_STEPS)
        y = values.transformed(lambdas)
    mean, variance = moments(lambdas)
    return lambdas, mean, np.sqrt(variance / (1 - is_few / counts[:, 0]))


@dataclass(frozen=True, kw_only=True)
class PowerModel(Part):
    """The transform of the ``used`` variables: (T((x - shift) / unit; λ) - mean) / sd."""

    family: str
    used: np.ndarray
    shift: np.ndarray
    unit: np.ndarray
    lambdas: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    def forward(self, X: np.ndarray) -> np.ndarray:
        """Transform the used variables, in columns."""
        y = _Logs.of(((X - self.shift) / self.unit).T, self.family).transformed(self.lambdas).T
        return np.asarray((y - self.mean) / self.sd)

    def backward(self, Y: np.ndarray) -> np.ndarray:
        """Undo `forward`. A value that no x gives, since some powers bound the transform, becomes NaN."""
        y = (Y * self.sd + self.mean).T
        signs = 1.0 if self.family == "box-cox" else np.where(y < 0, -1.0, 1.0)
        powers = _Logs(y, signs).powers(self.lambdas)
        with np.errstate(over="ignore"):
            logs = np.log1p(np.where(powers * signs * y > -1, powers * signs * y, np.nan)) / powers
            x = np.exp(logs) if self.family == "box-cox" else signs * np.expm1(logs)
        return np.asarray(x.T * self.unit + self.shift)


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
    median, mad = fit.loc[used], fit.scale[used]
    shift, unit = (np.zeros(len(used)), median) if family == "box-cox" else (median, mad)
    x = np.ascontiguousarray(((X - shift) / unit).T)

    def fit_block(span: slice) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.array(_fit_lambdas(x[span], family))

    blocks = parallel_map(fit_block, spans(len(x), max(_BLOCK_SIZE // len(X), 1)), "Power transforms")
    lambdas, mean, sd = np.concatenate([np.empty((3, 0)), *blocks], axis=1)
    return PowerModel(family=family, used=used, shift=shift, unit=unit, lambdas=lambdas, mean=mean, sd=sd)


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PowerResult(Pickled, Generic[TableT, VectorT]):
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
    _model: PowerModel = stored(part=PowerModel)
    # The columns, their number, and whether the input was a vector.
    _labels: tuple[pd.Index | None, int, bool] = stored()

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        return f"PowerResult({self._model.family}, {len(self._model.used):,} of {counted(self._labels[1], 'variable')})"

    def _rows(self, X: MatrixLike) -> Matrix:
        columns, d, is_vector = self._labels
        return new_rows(X, columns, d, self._model.used, of_vector=is_vector)

    def apply(self, X: Container | DenseInput | OnDiskMatrix) -> Container:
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

    def inverse_transform(self, X: Container | DenseInput | OnDiskMatrix) -> Container:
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


@fill_docstring
def power_transform(
    X: Container | DenseInput | OnDiskMatrix,
    *,
    family: PowerFamily = DEFAULT_FAMILY,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> PowerResult[Container]:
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
    return PowerResult(
        transformed=transformed, lambdas=lambdas, _model=model, _labels=(labels.columns, d, labels.vector)
    )
