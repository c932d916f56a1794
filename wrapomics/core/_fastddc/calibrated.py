"""Calibrated FastDDC, in which each row is predicted by a fit that left it out, so that residuals have p-values.

A cell's prediction is a + b x, where x is the weighted mean of its neighbours' predictions, and a and b come from a
Huber regression. Its residual is divided by a standard error, and `tails` turns that ratio into a normal score.
docs/flags.md describes the steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from ..._kernels.regression import SLOPE_PRIOR, HuberFit, neighbor_mean_var
from ..._kernels.tiles import aligned_empty, padded
from ..._runtime.parallel import parallel_map, serial_blas
from ..._runtime.pickling import State
from .graph import NeighborGraph, variable_spans
from .model import Model, Prediction
from .tails import ScalePrior

# The first two are empirical, not derived. `python -m benchmarks quality` measures the resulting error rates.
_MAX_SE_INFLATION = 2.0  # more would excuse the cells of a sample whose neighbours all disagree
_MISSING_VARIANCE_ROWS = 6  # the variance that missing neighbours add is raised by this over the number of rows
_MAD_EFFICIENCY = 0.37  # at the normal distribution; it gives the MAD's degrees of freedom


def select_samples(Z: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the columns ``chosen`` of Z, padded with NaN as Z is."""
    out = aligned_empty((len(Z), padded(len(chosen))), Z.dtype)
    out[:, : len(chosen)] = Z[:, chosen]
    out[:, len(chosen) :] = np.nan
    return out


def predict_from_neighbors(graph: NeighborGraph, Z: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Predict the samples ``chosen`` of every variable from its neighbours, without the variable itself.

    Returns three stacked arrays of shape (d, len(chosen)): the r⁴-weighted mean of the neighbours' predictions, their
    variance, and a weight that goes from 0, with all neighbours observed, to 1, with none.
    """
    values = select_samples(Z, chosen)
    out = aligned_empty((3, *values.shape), Z.dtype)

    def predict_span(span: slice) -> None:
        starts = graph.starts[span.start : span.stop + 1]
        neighbor_mean_var(values, starts, graph.neighbors, graph.correlations, graph.slopes, out[:, span])

    parallel_map(predict_span, variable_spans(values))
    return out[:, :, : len(chosen)]


def se_inflation(neighbor_variance: np.ndarray, inflation_scale: float) -> np.ndarray:
    """Return the factor from 1 to 2 by which a cell's standard error grows when its neighbours disagree."""
    return np.asarray(np.minimum(np.sqrt(1 + (neighbor_variance / inflation_scale) ** 2), _MAX_SE_INFLATION))


def _slope_data_weight(regression: HuberFit) -> np.ndarray:
    """Return the share of each slope that comes from the variable's own data, and not from the common slope."""
    squares = regression.n_obs * regression.x_var
    return np.asarray(squares / (squares + SLOPE_PRIOR))


def residual_sd(regression: HuberFit) -> np.ndarray:
    """Return the residuals' scale, corrected for the degrees of freedom that the slope has used."""
    df = np.maximum(regression.n_obs - 1, 1)
    return np.asarray(regression.scale * np.sqrt(df / np.maximum(df - _slope_data_weight(regression), 0.5)))


class Fold(NamedTuple):
    """The neighbours and regressions that were fitted without some rows."""

    rows: np.ndarray  # their positions in the input, ascending
    graph: NeighborGraph
    regression: HuberFit


@dataclass(frozen=True, kw_only=True)
class CalibratedModel(Model):
    """A calibrated fit. ``deshrinkage`` and ``residual_scale`` are the slopes and scales of its regressions."""

    intercept: np.ndarray
    n_fitted: np.ndarray
    predicted_variance: np.ndarray
    prior: ScalePrior
    inflation_scale: float  # the variance among the neighbours' predictions that doubles the variance of a cell's error
    folds: tuple[Fold, ...] = ()  # of the usable variables; only while the fitted matrix itself is judged

    PER_VARIABLE: ClassVar[dict[str, str]] = Model.PER_VARIABLE | {
        "intercept": "intercept",
        "n_fitted": "n_fitted",
        "predicted_variance": "predicted_variance",
    }

    def _predict_with(self, fold: Fold, Z: np.ndarray, chosen: np.ndarray, prediction: Prediction) -> None:
        """Fill the columns ``chosen`` of ``prediction``, by one fold's fit."""
        neighbor_mean, neighbor_variance, missing_weight = predict_from_neighbors(fold.graph, Z, chosen)
        units = self.scale if self.rescaling is None else self.scale * self.rescaling.unit

        def fill(span: slice) -> None:
            regression = HuberFit(*(field[span, None] for field in fold.regression))
            standalone = self.standalone[span, None]
            x = np.nan_to_num(neighbor_mean[span])
            sigma = residual_sd(regression)
            data_weight = _slope_data_weight(regression)
            leverage = 1 / regression.n_obs + x * x * data_weight * (1 - data_weight) / SLOPE_PRIOR
            inflation = se_inflation(neighbor_variance[span] * ~standalone, self.inflation_scale)
            # What missing neighbours would have explained is error too, and its size is itself uncertain.
            uncertainty = 1 + _MISSING_VARIANCE_ROWS / regression.n_obs
            unexplained = missing_weight[span] * regression.slope**2 * regression.x_var * uncertainty
            standard_error = np.sqrt(sigma**2 * (1 + leverage) * inflation**2 + unexplained)

            predicted = regression.intercept + regression.slope * x
            prediction.P[span, chosen] = predicted
            with np.errstate(over="ignore"):
                ratios = (Z[span, chosen] - predicted) / standard_error
                sigma_in_units = sigma[:, 0] * units[span]
                prediction.R[span, chosen] = self.prior.scores(ratios, sigma_in_units, regression.n_obs[:, 0])

        parallel_map(fill, variable_spans(neighbor_mean, least_samples=32))

    def predict(self, Z: np.ndarray, rows: slice) -> Prediction:
        """Predict each row of the fit by the fold that left it out, and any other row by the fit on all rows."""
        n = rows.stop - rows.start
        prediction = Prediction(np.empty((len(Z), n), Z.dtype), np.empty((len(Z), n), Z.dtype))
        is_new = np.ones(n, bool)
        full_fit = HuberFit(
            self.intercept, self.deshrinkage, self.residual_scale, self.n_fitted, self.predicted_variance
        )
        with serial_blas:
            for fold in self.folds:
                first, last = np.searchsorted(fold.rows, [rows.start, rows.stop])
                chosen = fold.rows[first:last] - rows.start
                if len(chosen):
                    self._predict_with(fold, Z, chosen, prediction)
                    is_new[chosen] = False
            if is_new.any():
                self._predict_with(Fold(is_new, self.graph, full_fit), Z, np.flatnonzero(is_new), prediction)
        return prediction

    def row_scores(self, outlyingness: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Turn outlyingness into normal scores, by a t distribution that allows for the error in its median and MAD."""
        with np.errstate(divide="ignore"):
            min_scale = 1 / np.sqrt(12 * observed)  # what a mean of so many independent p-values would have
        median_variance = np.pi / 2 / self.n_rows
        standard_error = np.maximum(self.row_scale, min_scale) * np.sqrt(1 + median_variance)
        t = (outlyingness - self.row_loc) / standard_error
        tail = stdtr(2 + _MAD_EFFICIENCY * self.n_rows, -abs(t))
        return np.asarray(np.copysign(ndtri(np.maximum(tail, 1e-300)), t))

    def for_new_rows(self) -> Model:
        """Return the model without its folds."""
        return replace(self, folds=())

    def to_state(self) -> State:
        """Return the model for new rows as plain values, under the names that pickles store."""
        return {**super().to_state(), "prior": self.prior.to_state(), "tolerance": self.inflation_scale}

    @classmethod
    def fields_from_state(cls, state: State) -> dict[str, Any]:
        """Return the constructor's arguments, given the result of `to_state`."""
        calibration = {"prior": ScalePrior.from_state(state["prior"]), "inflation_scale": float(state["tolerance"])}
        return super().fields_from_state(state) | calibration


def model_from_state(state: State) -> Model:
    """Rebuild a published or a calibrated model from its ``to_state``."""
    model_class = CalibratedModel if state["params"]["calibrated"] else Model
    return model_class(**model_class.fields_from_state(state))
