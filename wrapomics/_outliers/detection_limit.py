"""Gaps that mean a value was too low to detect.

A value y is lost with the probability π + (1 - π) Φ((L - y) / s): at random, or below the limit L. As in proDA
(Ahlmann-Eltze and Anders 2019), each sample may have its own limit. Or else each variable has a sharp one, at its
lowest value. A gap is filled by the expectation of its prediction, given that it was lost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, expit, log_ndtr, logit, ndtr, stdtr

from .._runtime.parallel import parallel_map
from .._schema import Part
from .._stats import by_blocks, evenly_spaced, row_means, row_quantiles, row_z_scores

_SAMPLED_VALUES = 2**16  # the curve is fitted on this many, for speed
_SAMPLED_VARIABLES = 2048  # for one sample's limit
_MIN_RANDOM_SHARE = 1e-4  # so that one impossible gap cannot ruin the fit
_MIN_SOFTNESS = 0.01  # in standard deviations of all the values
# A limit of the samples that is this sharp, in the same unit, is taken at once. The variables' limits, each of which is
# fitted to its variable, would often seem to predict as well. Chosen on mtbls79.
_CLEAR_SOFTNESS = 0.1
_LIMIT_SPREAD = 0.5  # the prior standard deviation of a sample's limit about the common one, in the same unit
_ASSOCIATION_SCORE = 4.0  # gaps go with low values beyond this normal score; chance gets there once in 30,000 tables
_LEAST_AFFECTED_SHARE = 0.2  # of the variables, or of a variable's values

# These are empirical, not derived. `python -m benchmarks cohorts` measures the resulting errors.
_TOBIT_STEPS = 20
_ERROR_DF = 3
_INFLATION = 2.0  # the prior factor on a variable's variances
_INFLATION_PRIOR = 4.0  # which weighs as much as this many values
_ERROR_CAP = 4.0  # in standard errors


class Observations(NamedTuple):
    """Values with NaN in the gaps, their predictions and those predictions' variances, all as logs before any depth."""

    values: np.ndarray
    predicted: np.ndarray
    variances: np.ndarray

    def at(self, chosen: object) -> Observations:
        """Index all three arrays alike."""
        return Observations(*(part[chosen] for part in self))  # type: ignore[call-overload]

    def all_predicted(self) -> Observations:
        """Predict a group that has no value by its variable's mean, so that its gaps count towards the limit."""
        means = row_means(self.values)[:, None]
        return self._replace(predicted=np.where(np.isnan(self.predicted), means, self.predicted))


def low_variables_have_more_gaps(data: Observations) -> bool:
    """Whether the variables' shares of gaps fall with their means, by Spearman's correlation."""
    from scipy import stats

    shares = np.isnan(data.values).mean(axis=1)
    levels = row_means(data.values)
    if np.ptp(shares) == 0 or np.ptp(levels) == 0:
        return False
    return bool(stats.spearmanr(levels, shares).statistic * np.sqrt(len(shares) - 1) < -_ASSOCIATION_SCORE)


def gaps_go_with_low_values(data: Observations) -> bool:
    """Whether low variables have more gaps, or gaps have lower predictions than their variable's other values."""
    is_gap = np.isnan(data.values)
    shares = is_gap.mean(axis=1)
    deviations = row_z_scores(data.predicted)
    # Under random gaps, their sum is that of a sample without replacement.
    within = deviations[is_gap].sum() / np.sqrt(max((is_gap.sum(axis=1) * (1 - shares)).sum(), 1))
    return bool(within < -_ASSOCIATION_SCORE) or low_variables_have_more_gaps(data)


def random_loss_rate(data: Observations) -> float:
    """Return the highest rate at which values can have been lost at random.

    Random loss spares no variable, and no value however high. So this is the rate of the variables with the fewest
    gaps, or that of the values with their variable's highest predictions, whichever is lower.
    """
    is_gap = np.isnan(data.values)
    n = is_gap.shape[1]
    gaps = is_gap.sum(axis=1)
    few = int(np.quantile(gaps, _LEAST_AFFECTED_SHARE, method="lower"))
    between = 1 - betaincinv(n - few, few + 1, (gaps <= few).mean())  # the binomial rate that has this quantile
    is_high = data.predicted >= row_quantiles(data.predicted, 1 - _LEAST_AFFECTED_SHARE)[:, None]
    return float(min(between, is_gap[is_high].mean() if is_high.any() else 1.0, is_gap.mean()))


@dataclass(frozen=True, kw_only=True)
class DetectionLimit(Part):
    """The curve by which values are lost. ``variable_limits`` is empty if the limits are the samples'."""

    random_share: float
    softness: float
    common_limit: float
    spread: float  # the standard deviation of all the values
    variable_limits: np.ndarray

    @property
    def is_sharp(self) -> bool:
        """Whether the samples' limits decide what is lost, within a small part of the range of the values."""
        return len(self.variable_limits) == 0 and self.softness < self.spread / 2

    def _log_loss_probabilities(self, data: Observations, limits: np.ndarray | float) -> np.ndarray:
        """Return the log probability that each value is lost, given its prediction."""
        margin = (limits - data.predicted) / np.sqrt(self.softness**2 + data.variances)
        return np.asarray(np.log(self.random_share + (1 - self.random_share) * ndtr(margin)))

    def _cost(self, gaps: Observations, gap_limits: np.ndarray | float, margins: np.ndarray) -> float:
        """Return minus the log likelihood of some gaps, and of observed values at these ``margins`` above the limit."""
        detected = np.log1p(-self.random_share) * len(margins) + log_ndtr(margins / self.softness).sum()
        return -float(self._log_loss_probabilities(gaps, gap_limits).sum() + detected)

    def _sample_limit(self, sample: Observations) -> float:
        from scipy import optimize

        is_gap = np.isnan(sample.values)
        gaps, observed = sample.at(is_gap & ~np.isnan(sample.predicted)), sample.values[~is_gap]

        def cost(limit: float) -> float:
            prior = ((limit - self.common_limit) / (_LIMIT_SPREAD * self.spread)) ** 2 / 2
            return self._cost(gaps, limit, observed - limit) + prior

        bounds = self.common_limit + 4 * _LIMIT_SPREAD * self.spread * np.array([-1, 1])
        return float(optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": self.softness / 20}).x)

    def limits(self, data: Observations) -> np.ndarray:
        """Return the limit of each value. A sample's own limit is estimated from that sample."""
        if len(self.variable_limits):
            return np.broadcast_to(self.variable_limits[:, None], data.values.shape)
        sampled = data.at(evenly_spaced(np.ones(len(data.values), bool), _SAMPLED_VARIABLES))
        own = parallel_map(lambda at: self._sample_limit(sampled.at(np.s_[:, at])), range(data.values.shape[1]))
        return np.broadcast_to(np.array(own), data.values.shape)

    def expected_values(
        self, gaps: Observations, limits: np.ndarray, *, surely_low: np.ndarray | bool = False
    ) -> np.ndarray:
        """Return the expectation of each lost value, under errors with the heavy tails of real data."""
        from scipy import stats

        random_share = np.where(surely_low, 0, self.random_share)
        total = np.sqrt(self.softness**2 + gaps.variances)
        margin = np.clip((limits - gaps.predicted) / total, -1e12, 1e12)
        lost = random_share + (1 - random_share) * stdtr(_ERROR_DF, margin)
        partial_mean = (1 - random_share) * (_ERROR_DF + margin**2) / (_ERROR_DF - 1) * stats.t.pdf(margin, _ERROR_DF)
        return np.asarray(gaps.predicted - gaps.variances / total * partial_mean / lost)

    def _error_moments(self, gaps: Observations, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected error of each prediction, and its expected square, given that the value was lost."""
        total = np.sqrt(self.softness**2 + gaps.variances)
        margin = (limits - gaps.predicted) / total
        log_density = np.log1p(-self.random_share) - (margin**2 + np.log(2 * np.pi)) / 2
        mean = -gaps.variances / total * np.exp(log_density - self._log_loss_probabilities(gaps, limits))
        return mean, gaps.variances + mean * margin * gaps.variances / total

    def debiased(self, data: Observations, limits: np.ndarray) -> Observations:
        """Correct predictions that were fitted to the detected values alone, and so are too high and too sure.

        Each variable gets a shift and a factor on its variances, by EM steps on Tobin's likelihood for censored values.
        """
        parts = by_blocks(lambda span: self._shifts_and_factors(data.at(span), limits[span]), data.values)
        shift, factor = map(np.concatenate, zip(*parts, strict=True))
        return Observations(data.values, data.predicted + shift[:, None], data.variances * factor[:, None])

    def _shifts_and_factors(self, data: Observations, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precisions = np.nan_to_num(1 / data.variances) * ~np.isnan(data.predicted)
        is_gap = np.isnan(data.values) & (precisions > 0)
        cap = _ERROR_CAP * np.sqrt(data.variances)
        errors = np.nan_to_num(np.clip(data.values - data.predicted, -cap, cap))
        observed_sums = [(precisions * errors**power).sum(axis=1) for power in (1, 2)]
        total_precision = np.maximum(precisions.sum(axis=1), 1e-300)
        count = (precisions > 0).sum(axis=1)
        rows, gaps, gap_limits, weights = np.nonzero(is_gap)[0], data.at(is_gap), limits[is_gap], precisions[is_gap]
        shift = np.zeros(len(count))
        factor = np.full(len(count), _INFLATION)
        for _ in range(_TOBIT_STEPS):
            current = Observations(gaps.values, gaps.predicted + shift[rows], gaps.variances * factor[rows])
            mean, square = self._error_moments(current, gap_limits)
            moments = mean + shift[rows], square + (2 * mean + shift[rows]) * shift[rows]
            first, second = (
                known + np.bincount(rows, weights * moment, len(count))
                for known, moment in zip(observed_sums, moments, strict=True)
            )
            shift = first / total_precision
            factor = (np.maximum(second - first * shift, 0) + _INFLATION_PRIOR * _INFLATION) / (
                count + _INFLATION_PRIOR
            )
        return shift, factor

    def _refitted(self, data: Observations, limits: np.ndarray, most_random: float) -> DetectionLimit:
        """Maximise the likelihood over the random share, and for limits of samples also the softness and a shift."""
        from scipy import optimize

        is_gap = np.isnan(data.values)
        usable_gap = is_gap & ~np.isnan(data.predicted)
        gaps, gap_limits, margins = data.at(usable_gap), limits[usable_gap], (data.values - limits)[~is_gap]
        by_variable = len(self.variable_limits) > 0

        def curve(x: np.ndarray) -> DetectionLimit:
            softness = self.softness if by_variable else self.spread * np.exp(x[1])
            limit = self.common_limit + self.spread * x[2]
            return replace(self, random_share=float(expit(x[0])), softness=float(softness), common_limit=float(limit))

        def cost(x: np.ndarray) -> float:
            shift = self.spread * x[2]
            return (
                curve(x)._cost(gaps, gap_limits + shift, margins + np.inf if by_variable else margins - shift)
                / is_gap.size
            )

        start = [logit(self.random_share), np.log(max(self.softness / self.spread, _MIN_SOFTNESS)), 0]
        bounds = [tuple(logit([_MIN_RANDOM_SHARE, most_random])), (np.log(_MIN_SOFTNESS), 1), (-4, 4)]
        if by_variable:
            bounds[1:] = [(0, 0), (0, 0)]
        return curve(optimize.minimize(cost, np.clip(start, *np.array(bounds).T), method="L-BFGS-B", bounds=bounds).x)

    def _discrimination(self, data: Observations, limits: np.ndarray) -> float:
        """Return the gaps' sum of ranks, among all the values by how far below the limit they are predicted."""
        from scipy import stats

        margins = (limits - data.predicted) / np.sqrt(self.softness**2 + data.variances)
        usable = ~np.isnan(margins)
        return float(stats.rankdata(margins[usable])[np.isnan(data.values[usable])].sum())

    @classmethod
    def of(cls, data: Observations, most_random: float) -> DetectionLimit:
        """Fit limits of the samples and of the variables, and return those that predict the gaps better."""
        chosen = evenly_spaced(np.ones(len(data.values), bool), max(_SAMPLED_VALUES // data.values.shape[1], 256))
        sampled = data.at(chosen)
        gap_share = float(np.isnan(sampled.values).mean())
        most_random = float(np.clip(most_random, _MIN_RANDOM_SHARE, 0.99))
        spread = float(np.nanstd(sampled.values)) or 1.0
        curve = cls(
            random_share=max(gap_share / 2, _MIN_RANDOM_SHARE),
            softness=spread / 2,
            common_limit=float(np.nanquantile(sampled.values, gap_share / 2)),
            spread=spread,
            variable_limits=np.empty(0),
        )
        by_sample = curve._refitted(sampled, np.full(sampled.values.shape, curve.common_limit), most_random)
        by_sample = by_sample._refitted(sampled, by_sample.limits(sampled), most_random)
        if by_sample.softness < _CLEAR_SOFTNESS * spread:
            return by_sample

        lowest = np.nanmin(data.values, axis=1)
        lowest_limits = np.broadcast_to(lowest[chosen, None], sampled.values.shape)
        by_variable = replace(curve, softness=1e-12 * spread, variable_limits=lowest)
        by_variable = by_variable._refitted(sampled, lowest_limits, most_random)
        own = by_variable._discrimination(sampled, lowest_limits)
        return by_variable if own > by_sample._discrimination(sampled, by_sample.limits(sampled)) else by_sample
