"""Shrink each variable's variance towards a trend over all variables, as limma does (Smyth 2004).

The trend and the strength of shrinkage are those under which left-out cells are likeliest. The variable's total
variance is among the predictors, so the trend suits variables of unlike units as well as those of one unit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

_VARIABLES_PER_PRIOR_DF = 4  # empirical: few variables cannot show that all have the same variance


class LeftOut(NamedTuple):
    """For each of some cells, what the other cells of its variable say."""

    sums: np.ndarray  # of the squared errors
    df: np.ndarray
    log_total: np.ndarray  # the log variance about the design's baseline
    features: np.ndarray  # along the last axis, starting with a 1


class Trend(NamedTuple):
    """The prior of a variance, whose logarithm is linear in that of the total variance and in the features."""

    prior_df: float
    total_slope: float
    slopes: np.ndarray

    @property
    def borrowed_df(self) -> float:
        """The degrees of freedom that other variables add. A prior that follows the variable's own total adds none."""
        return self.prior_df * (1 - self.total_slope) ** 2

    def prior_sums(self, cells: LeftOut) -> np.ndarray:
        """Return the sums of squares that the prior is worth."""
        logs = self.total_slope * cells.log_total + cells.features @ self.slopes
        return np.asarray(self.prior_df * np.exp(np.clip(logs, -300, 300)))

    def shrunk(self, cells: LeftOut) -> np.ndarray:
        """Return the posterior variances."""
        return np.asarray((self.prior_sums(cells) + cells.sums) / (self.prior_df + cells.df))


def _trend_of(parameters: np.ndarray) -> Trend:
    """Read the optimiser's parameters, which are 1 / ν, the log factor, the log prior df, and the slopes."""
    return Trend(float(np.exp(parameters[2])), float(parameters[3]), parameters[4:])


def _deviance(parameters: np.ndarray, squares: np.ndarray, cells: LeftOut) -> tuple[float, np.ndarray]:
    """Return the mean deviance of squared errors under Student's t with ν degrees of freedom, and its gradient."""
    nu = 1 / parameters[0]
    trend = _trend_of(parameters)
    prior_sums = trend.prior_sums(cells)
    variance = np.exp(parameters[1]) * trend.shrunk(cells)  # the factor turns a variance into a t's squared scale
    ratio = squares / (nu * variance)
    mean_log = np.log1p(ratio).mean()
    constant = np.log(nu) + 2 * (gammaln(nu / 2) - gammaln(nu / 2 + 0.5))

    by_log_variance = 1 - (nu + 1) * ratio / (1 + ratio)
    by_log_prior = by_log_variance * prior_sums / (prior_sums + cells.sums)
    by_nu = mean_log + by_log_variance.mean() / nu + digamma(nu / 2) - digamma(nu / 2 + 0.5)
    by_prior_df = (by_log_prior - by_log_variance * trend.prior_df / (trend.prior_df + cells.df)).mean()
    by_slopes = np.append(by_log_prior @ cells.log_total, by_log_prior @ cells.features) / len(squares)
    gradient = np.append([-by_nu * nu**2, by_log_variance.mean(), by_prior_df], by_slopes)
    return float(np.log(variance).mean() + (nu + 1) * mean_log + constant), gradient


def fit_trend(squares: np.ndarray, cells: LeftOut, n_variables: int) -> Trend:
    """Maximise the likelihood of the cells' squared errors. The fewer the variables, the tighter the bounds."""
    from scipy import optimize

    n_slopes = cells.features.shape[1] - 1
    if not len(squares):
        return Trend(1.0, 1.0, np.zeros(n_slopes + 1))
    most_log_df = np.log(max(n_variables / _VARIABLES_PER_PRIOR_DF, 1))
    steepest = np.log(n_variables) / 4
    intercept = np.median(np.log(cells.sums / np.maximum(cells.df, 1) + 1e-12) - cells.log_total / 2)
    start = np.array([0.15, 0, min(1.5, most_log_df), 0.5, intercept, *np.zeros(n_slopes)])
    bounds = [(0.005, 0.5), (-1, 1), (-2, most_log_df), (0, 1), (-50, 50), *[(-steepest, steepest)] * n_slopes]
    options = {"method": "L-BFGS-B", "jac": True, "bounds": bounds, "options": {"ftol": 1e-9}}
    return _trend_of(optimize.minimize(_deviance, start, (squares, cells), **options).x)
