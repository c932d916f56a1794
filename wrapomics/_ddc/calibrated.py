"""Calibrated FastDDC, in which each row is predicted by a fit that left it out, so that its p-values hold.

A value's prediction is a + b x, where x is the weighted mean of its neighbours' predictions, and a and b come from a
Huber regression. Its residual is divided by a standard error, and `ScalePrior` turns that ratio into a normal score.
docs/method.md describes the steps.

On normal data, the scale estimate is close to a multiple of σ χ / √ν, and simulation gives the multiple and ν. That
alone makes the ratio Student's t. But the other variables show which σ are likely, so the tail probability is averaged
over the posterior of σ, as in limma (Smyth 2004). The prior has no set form: it is deconvolved from the estimated
scales, and mixed with a flat prior, under which a variable unlike the rest keeps its t distribution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, erfc, gammaincinv, ndtri, polygamma, stdtr

from .._kernels.calibrated import (
    SLOPE_PRIOR,
    HuberFit,
    fit_huber,
    interpolate_evenly,
    knots_up_to,
    neighbor_mean_var,
    normal_scores,
)
from .._kernels.tiles import aligned_empty, padded
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._schema import Part, State, stored, transient
from .model import Model, NeighborGraph, Prediction, variable_spans

# OpenBLAS does a product of this size on one thread, and so rounds alike also where its threads cannot be limited.
_ROWS_PER_PRODUCT = 64
# The sizes of the tables and simulations. They set the numerical accuracy, and are no part of the model.
_KNOTS = knots_up_to(30.0, 40)
_SIMULATED_VALUES = 2**18
_MIN_SIMULATED_VARIABLES = 1024
_EXACT_UP_TO = 24  # rows; above this, nearby numbers of rows share a simulation
_MAX_SIMULATED_ROWS = 1024  # above this, the degrees of freedom grow in proportion
_NODES = 96
_DECONVOLUTIONS = 300
_PRIOR_RANGE = 12.0  # the prior is flat beyond this distance from the median log scale

# The rest are empirical, not derived. `python -m benchmarks quality` measures the resulting error rates.
# The flat part of the prior has the density _FLAT_DENSITY + _FLAT_PSEUDO_COUNT / d on log σ. It is higher for few
# variables, since those say little about each other.
_FLAT_DENSITY = 0.01
_FLAT_PSEUDO_COUNT = 2.0
# With few rows a fold sometimes picks poor neighbours, which gives the null heavier tails than Student's t. A value's
# σ is therefore its variable's σ times a random factor. With ν degrees of freedom, but at least _MIN_MIXTURE_DF,
# the factor's logarithm is normal with the variance _LOG_SD_VARIANCE / ν². With the probability
# _CONTAMINATION_RATE / ν, the factor is _CONTAMINATION_SD instead.
_MIN_MIXTURE_DF = 4.5
_LOG_SD_VARIANCE = 0.1
_CONTAMINATION_RATE = 0.06
_CONTAMINATION_SD = 2.2


class ScaleSamplingDistribution(NamedTuple):
    """The scale estimator's distribution: log(estimate / σ) is ``bias + log(χ / √df)``."""

    bias: float
    df: float

    def density(self, logs: np.ndarray) -> np.ndarray:
        """Return the density of ``log(χ / √df)`` at ``logs``, up to a factor."""
        return np.asarray(np.exp(self.df * (logs - np.expm1(2 * logs) / 2)))

    @property
    def support(self) -> np.ndarray:
        """The quantiles 1e-7 and 1 - 1e-7 of ``log(χ / √df)``."""
        return np.asarray(np.log(2 * gammaincinv(self.df / 2, [1e-7, 1 - 1e-7]) / self.df) / 2)


def _rounded_row_count(rows: np.ndarray) -> np.ndarray:
    """Round large numbers of rows to four steps a doubling, so that they share a simulation."""
    rows = np.maximum(rows, 2)
    return np.where(rows <= _EXACT_UP_TO, rows, np.rint(2 ** (np.rint(4 * np.log2(rows)) / 4))).astype(int)


@cache
def _sampling_distribution(rows: int) -> ScaleSamplingDistribution:
    """Simulate the scale estimator on so many normal values, and match the mean and variance of its logarithm.

    The seed is fixed, so this is a table of constants.
    """
    if rows > _MAX_SIMULATED_ROWS:
        largest = _sampling_distribution(_MAX_SIMULATED_ROWS)
        return ScaleSamplingDistribution(0.0, largest.df * rows / _MAX_SIMULATED_ROWS)
    Y = np.random.default_rng(rows).standard_normal((rows, max(_SIMULATED_VALUES // rows, _MIN_SIMULATED_VARIABLES)))
    logs = np.log(HuberFit(*fit_huber(Y, np.zeros_like(Y), np.ones_like(Y), 0)).scale)
    # With h = df / 2, log(χ / √df) has the mean (digamma(h) - log h) / 2 and the variance trigamma(h) / 4.
    grid = np.geomspace(0.1, 2 * rows, 400)
    half_df = float(np.interp(-4 * logs.var(), -polygamma(1, grid), grid))
    bias = float(logs.mean() - (digamma(half_df) - np.log(half_df)) / 2)
    return ScaleSamplingDistribution(bias, 2 * half_df)


@lru_cache(maxsize=256)
def _tail_table(rows: int, mixture_strength: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate the two-sided tail probability of the ratio, for a scale that was estimated from so many rows.

    Returns quadrature nodes for log(estimate / σ), their weights, and an array of shape (nodes + 1, knots). Its rows
    are the tails given each node, and its last row is the tail under the flat prior, which is Student's.
    """
    distribution = _sampling_distribution(rows)
    nodes = np.linspace(distribution.support[0], distribution.support[1], _NODES)
    weights = distribution.density(nodes)
    points, shares = np.polynomial.hermite_e.hermegauss(7)
    df = max(distribution.df, _MIN_MIXTURE_DF)
    contamination = mixture_strength * _CONTAMINATION_RATE / df
    sigmas = np.append(np.exp(np.sqrt(mixture_strength * _LOG_SD_VARIANCE) / df * points), _CONTAMINATION_SD)
    shares = np.append((1 - contamination) * shares / shares.sum(), contamination)
    ratios = _KNOTS / sigmas[:, None]
    normal = erfc(np.exp(nodes)[:, None, None] * ratios * 0.5**0.5)
    tails = np.concatenate([normal, 2 * stdtr(distribution.df, -ratios)[None]])
    return nodes, weights / weights.sum(), np.einsum("nsk,s->nk", tails, shares)


@dataclass(frozen=True)
class ScalePrior(Part):
    """The density of log σ over the variables, on a grid in the data's units, and the height of the flat part."""

    grid: np.ndarray
    density: np.ndarray
    flat: float
    # From 0 to 1: how much the variables rely on predictions, and so on the scale mixture.
    mixture_strength: float = stored(name="reliance")

    @classmethod
    def of(cls, scales: np.ndarray, rows: np.ndarray, mixture_strength: float) -> ScalePrior:
        """Estimate the prior from each variable's scale and number of rows.

        This is Richardson and Lucy's deconvolution. Stopping it early leaves the prior too wide, which is the safe
        side.
        """
        levels, which = np.unique(_rounded_row_count(rows), return_inverse=True)
        distributions = [_sampling_distribution(level) for level in levels.tolist()]
        logs = np.log(scales) - np.array([distribution.bias for distribution in distributions])[which]

        # Put the log scales on a grid, with a histogram and a sampling density for each number of rows.
        middle = np.sort(logs)[len(logs) // 2]
        step = max(0.2 / float(np.sqrt(2 * distributions[-1].df)), 0.01)
        width = int(np.ceil(min(float(abs(distributions[0].support).max()), _PRIOR_RANGE / 2) / step))
        kernels = [distribution.density(step * np.arange(-width, width + 1)) for distribution in distributions]
        near = abs(logs - middle) <= _PRIOR_RANGE
        places = np.rint((logs[near] - middle) / step).astype(int)
        first = places.min() - width
        mass = np.ones(places.max() + width + 1 - first)
        histograms = [
            np.bincount(places[which[near] == at] - first, minlength=len(mass)) for at in range(len(distributions))
        ]

        for _ in range(min(2 * len(logs), _DECONVOLUTIONS)):
            updates = (
                np.correlate(counts / np.maximum(np.convolve(mass, kernel, "same"), 1e-300), kernel, "same")
                for counts, kernel in zip(histograms, kernels, strict=True)
            )
            mass = mass * sum(updates) / len(logs)
            mass[mass < 1e-30] = 0  # subnormal numbers are slow
        grid = middle + step * (first + np.arange(len(mass)))
        return cls(grid, mass / step, _FLAT_DENSITY + _FLAT_PSEUDO_COUNT / len(logs), round(mixture_strength, 2))

    def scores(self, ratios: np.ndarray, scales: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Turn ``ratios`` of residuals to standard errors, of shape (d, n), into normal scores.

        ``scales`` and ``rows`` are each variable's residual scale in the data's units, and its number of rows.
        """
        levels = _rounded_row_count(rows)
        tail = np.empty((len(rows), len(_KNOTS)))
        df = np.empty(len(rows))
        bias = np.empty(len(rows))
        for level in np.unique(levels).tolist():
            which = levels == level
            nodes, weights, tails = _tail_table(level, self.mixture_strength)
            bias[which], df[which] = _sampling_distribution(level)
            prior = (np.log(scales[which]) - bias[which])[:, None] - nodes  # log σ, and then the prior's density there
            interpolate_evenly(self.grid, self.density, prior)
            terms = weights[:, None] * np.column_stack([tails[:-1], np.ones(len(nodes))])
            sums = np.vstack([prior[span] @ terms for span in spans(len(prior), _ROWS_PER_PRODUCT)])
            tail[which] = (sums[:, :-1] + self.flat * tails[-1]) / (sums[:, -1:] + self.flat)
        out = np.multiply(ratios, np.exp(bias)[:, None], dtype=np.float64, order="C")
        is_reached = np.append([0, 0], _KNOTS[:-2]) <= np.fmax.reduce(abs(out), axis=1, initial=0)[:, None]
        curves = np.zeros_like(tail)
        curves[is_reached] = abs(ndtri(tail[is_reached] / 2))
        normal_scores(_KNOTS, curves, df, out)
        return out


# The first two are empirical, not derived. `python -m benchmarks quality` measures the resulting error rates.
_MAX_SE_INFLATION = 2.0  # more would excuse the values of a sample whose neighbours all disagree
_MISSING_VARIANCE_ROWS = 6  # the variance that missing neighbours add is raised by this over the number of rows
_MAD_EFFICIENCY = 0.37  # at the normal distribution; it gives the MAD's degrees of freedom


def select_samples(Z: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the columns ``chosen`` of Z, padded with NaN as Z is."""
    out = aligned_empty((len(Z), padded(len(chosen))), Z.dtype)
    out[:, : len(chosen)] = Z[:, chosen]
    out[:, len(chosen) :] = np.nan
    return out


def predict_from_neighbors(graph: NeighborGraph, Z: np.ndarray, chosen: np.ndarray, cutoff: float) -> np.ndarray:
    """Predict the samples ``chosen`` of every variable from its neighbours, without the variable itself.

    Returns three stacked arrays of shape (d, len(chosen)): the r⁴-weighted mean of the neighbours' predictions, their
    variance, and a weight that goes from 0, with all neighbours observed, to 1, with none. A neighbour with a z-score
    beyond ``cutoff`` counts little, unless the others agree with it.
    """
    values = select_samples(Z, chosen)
    out = aligned_empty((3, *values.shape), Z.dtype)

    def predict_span(span: slice) -> None:
        starts = graph.starts[span.start : span.stop + 1]
        neighbor_mean_var(values, starts, graph.neighbors, graph.correlations, graph.slopes, cutoff, out[:, span])

    parallel_map(predict_span, variable_spans(values))
    return out[:, :, : len(chosen)]


def se_inflation(neighbor_variance: np.ndarray, inflation_scale: float) -> np.ndarray:
    """Return the factor from 1 to 2 by which a value's standard error grows when its neighbours disagree."""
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

    intercept: np.ndarray = stored("var")
    n_fitted: np.ndarray = stored("var")
    predicted_variance: np.ndarray = stored("var")
    prior: ScalePrior = stored("uns", "scale_prior", pickled_as="prior", part=ScalePrior)
    # The variance among the neighbours' predictions that doubles the variance of a value's error.
    inflation_scale: float = stored("uns", "tolerance")
    neighbor_cutoff: float = stored("uns", default=np.inf)  # see `predict_from_neighbors`
    folds: tuple[Fold, ...] = transient(())  # of the usable variables; only while the fitted matrix itself is judged

    def _predict_with(self, fold: Fold, Z: np.ndarray, chosen: np.ndarray, prediction: Prediction) -> None:
        """Fill the columns ``chosen`` of ``prediction``, by one fold's fit."""
        neighbor_mean, neighbor_variance, missing_weight = predict_from_neighbors(
            fold.graph, Z, chosen, self.neighbor_cutoff
        )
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


def model_from_state(state: State) -> Model:
    """Rebuild a published or a calibrated model from its ``to_state``."""
    model_class = CalibratedModel if state["params"]["calibrated"] else Model
    return model_class.from_state(state)
