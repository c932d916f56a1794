"""The variance of each value's error: a variable's part times a sample's part, and for counts shot noise.

A variable's part is estimated without the value that it judges, and shrunk towards a trend over all variables.

The trend and the strength of shrinkage are those under which left-out values are likeliest. The variable's total
variance is among the predictors, so the trend suits variables of unlike units as well as those of one unit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from .._schema import Part, stored
from .._stats import along_rows, by_blocks, row_counts, row_means, row_quantiles, row_scales, wrapped, zero_gaps
from .covariance import as_column, sample_scales, sampled_variables
from .sampling import Informative

_VARIABLES_PER_PRIOR_DF = 4  # empirical: few variables cannot show that all have the same variance
# If all variables have equally many values, the likelihood cannot tell the prior's df from a factor on all variances.
# A penalty of this weight settles it, where rounding or a single gap would. It is a fiftieth of a variance's own.
_FACTOR_PENALTY = 0.01


class LeftOut(NamedTuple):
    """For each of some values, what the other values of its variable say."""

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

    def prior_sums(self, others: LeftOut) -> np.ndarray:
        """Return the sums of squares that the prior is worth."""
        logs = self.total_slope * others.log_total + others.features @ self.slopes
        return np.asarray(self.prior_df * np.exp(np.clip(logs, -300, 300)))

    def shrunk(self, others: LeftOut) -> np.ndarray:
        """Return the posterior variances."""
        return np.asarray((self.prior_sums(others) + others.sums) / (self.prior_df + others.df))


def _trend_of(parameters: np.ndarray) -> Trend:
    """Read the optimiser's parameters, which are 1 / ν, the log factor, the log prior df, and the slopes."""
    return Trend(float(np.exp(parameters[2])), float(parameters[3]), parameters[4:])


def _deviance(
    parameters: np.ndarray, squares: np.ndarray, weights: np.ndarray, others: LeftOut
) -> tuple[float, np.ndarray]:
    """Return the mean deviance of squared errors under Student's t with ν degrees of freedom, and its gradient.

    The ``weights`` of the errors add up to 1. The log factor is drawn to -2 / ν, as a t's variance is ν / (ν - 2).
    """
    nu = 1 / parameters[0]
    trend = _trend_of(parameters)
    prior_sums = trend.prior_sums(others)
    sums, df = prior_sums + others.sums, trend.prior_df + others.df
    variance = np.exp(parameters[1]) * sums / df  # the factor turns a variance into a t's squared scale
    ratio = squares / (nu * variance)
    mean_log = weights @ np.log1p(ratio)
    constant = np.log(nu) + 2 * (gammaln(nu / 2) - gammaln(nu / 2 + 0.5))

    by_log_variance = weights * (1 - (nu + 1) * ratio / (1 + ratio))
    by_log_prior = by_log_variance * prior_sums / sums
    by_nu = mean_log + by_log_variance.sum() / nu + digamma(nu / 2) - digamma(nu / 2 + 0.5)
    by_prior_df = by_log_prior.sum() - trend.prior_df * (by_log_variance / df).sum()
    by_slopes = np.append(by_log_prior @ others.log_total, by_log_prior @ others.features)
    gradient = np.append([-by_nu * nu**2, by_log_variance.sum(), by_prior_df], by_slopes)
    excess = parameters[1] + 2 * parameters[0]
    gradient[:2] += 2 * _FACTOR_PENALTY * excess * np.array([2, 1])
    return float(weights @ np.log(variance) + (nu + 1) * mean_log + constant + _FACTOR_PENALTY * excess**2), gradient


def fit_trend(squares: np.ndarray, weights: np.ndarray, others: LeftOut, n_variables: int) -> Trend:
    """Maximise the likelihood of the values' squared errors. The fewer the variables, the tighter the bounds."""
    from scipy import optimize

    n_slopes = others.features.shape[1] - 1
    if not len(squares):
        return Trend(1.0, 1.0, np.zeros(n_slopes + 1))
    most_log_df = np.log(max(n_variables / _VARIABLES_PER_PRIOR_DF, 1))
    steepest = np.log(n_variables) / 4
    weights = weights / weights.sum()
    centre = float(weights @ others.log_total)  # else its slope and the intercept form a ridge, where the search stalls
    others = others._replace(log_total=others.log_total - centre)
    intercept = np.median(np.log(others.sums / np.maximum(others.df, 1) + 1e-12) - others.log_total / 2)
    start = np.array([0.15, 0, min(1.5, most_log_df), 0.5, intercept, *np.zeros(n_slopes)])
    bounds = [(0.005, 0.5), (-1, 1), (-2, most_log_df), (0, 1), (-50, 50), *[(-steepest, steepest)] * n_slopes]
    # L-BFGS-B stopped short of the maximum in 3 of 151 tables, and SLSQP in none. Given the bounds as such, SciPy
    # 1.15 warns whenever rounding oversteps one.
    (lower, upper), sides = np.transpose(bounds), np.kron([[1], [-1]], np.eye(len(start)))
    within = {"type": "ineq", "fun": lambda x: np.append(x - lower, upper - x), "jac": lambda _: sides}
    options = {"method": "SLSQP", "jac": True, "constraints": within, "options": {"ftol": 1e-12, "maxiter": 200}}
    trend = _trend_of(optimize.minimize(_deviance, start, (squares, weights, others), **options).x)
    trend.slopes[0] -= trend.total_slope * centre
    return trend


_TREND_VALUES = 2**15  # the trend is fitted on this many, for speed
_TREND_VALUES_PER_VARIABLE = 8  # at least
_SAMPLED_VARIABLES = 8192  # for a sample's part
# A weak gene is not silent if more than this share of the samples lie so many logs above the rest, as in a few tissues.
_MOST_RAISED_SHARE, _RAISED = 0.05, 1.5  # not tuned
_FEATURE_CAP = 3.0  # in standard deviations, so that no regression extrapolates far
_NEWTON_STEPS = 4  # of Fisher's scoring; not tuned
_MIN_VARIANCE = 1e-8  # in squared z-scores
_MAX_VARIANCE = 1e20  # a constant variable has a tiny unit, in which the prior would overflow

# The rest are empirical, not derived. `python -m benchmarks cohorts` measures the resulting precision and error rates.
_ERROR_CAP = 3.0  # in scales; an error counts up to this towards its variable's variance
_MIN_OWN_SHARE = 0.05  # of a count's variance that is not shot noise
_SAMPLE_DF = 6.0  # a sample's part is fitted under a t distribution with these degrees of freedom
_SAMPLE_RIDGE = 30.0  # the prior that samples are alike weighs as much as this many variables


class Errors(NamedTuple):
    """Errors in z-scores, their relative variances, and the variance of shot noise if the values are counts."""

    values: np.ndarray
    variances: np.ndarray
    shot_noise: np.ndarray | None

    def variables(self, span: slice) -> Errors:
        """Return the errors of some variables."""
        return Errors(
            self.values[span], self.variances[span], None if self.shot_noise is None else self.shot_noise[span]
        )

    def relative_variances(self, shot_share: np.ndarray, mean_shot_noise: np.ndarray) -> np.ndarray:
        """Mix the relative variances of the prediction and of shot noise, by each variable's share of the latter."""
        if self.shot_noise is None:
            return self.variances
        mixed = as_column(1 - shot_share) * self.variances + as_column(shot_share / mean_shot_noise) * self.shot_noise
        return np.asarray(mixed, np.float32)


@dataclass(frozen=True, kw_only=True)
class VarianceModel(Part):
    """What new samples need: each variable's variance, and the features on which a sample's part may depend."""

    typical_df: float
    common_slopes: np.ndarray  # see `_SampleFactors`
    variance: np.ndarray = stored("var")  # in squared z-scores
    typical_error: np.ndarray = stored("var")  # the median standard error over the cohort, in z-scores
    df: np.ndarray = stored("var")
    shot_share: np.ndarray = stored("var")
    mean_shot_noise: np.ndarray = stored("var")
    features: np.ndarray = stored("var")

    def standard_errors(self, errors: Errors, informative: Informative) -> np.ndarray:
        """Return the standard errors of the values of new samples."""
        own = np.sqrt(self.variance[:, None] * errors.relative_variances(self.shot_share, self.mean_shot_noise))
        factors = _SampleFactors.of(lambda rows: errors.values[rows] / own[rows], self.features, informative)
        return np.asarray(own * factors.at(self.features, self.common_slopes))

    def t_statistics(self, errors: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
        """Turn the errors into t-statistics in place. Those with many gaps keep their p-values at the typical df.

        This uses Wallace's approximation, under which (ν - ½) log(1 + t² / ν) is a squared normal score.
        """

        def convert(span: slice) -> None:
            t = np.divide(errors[span], standard_errors[span], out=errors[span])
            rows = np.flatnonzero(self.df[span] < self.typical_df)
            df = self.df[span][rows, None]
            ratio = (df - 0.5) / (self.typical_df - 0.5)
            t[rows] = np.sign(t[rows]) * np.sqrt(self.typical_df * np.expm1(ratio * np.log1p(t[rows] ** 2 / df)))

        by_blocks(convert, errors)
        return errors


class _SampleFactors(NamedTuple):
    """The factors on the standard errors that each sample's own errors call for.

    A sample's log variance is regressed on the features of the variables. So a degraded sample can be noisy in the
    weakly expressed genes alone. The slopes that samples have in common are left out: features come from the same
    values, so those slopes would only undo the shrinkage of the variances.
    """

    scales: np.ndarray
    slopes: np.ndarray  # of shape (samples, features)

    @classmethod
    def of(
        cls, t_of: Callable[[np.ndarray], np.ndarray], features: np.ndarray, informative: Informative
    ) -> _SampleFactors:
        """Fit them. ``t_of`` gives the errors of some variables over their standard errors."""
        scales = sample_scales(t_of(sampled_variables(informative))).astype(np.float32)
        sampled = informative.sampled(_SAMPLED_VARIABLES)
        F, size = features[sampled], features.shape[1]
        products = (F[:, :, None] * F[:, None, :]).reshape(len(F), size**2)

        def fit(t: np.ndarray) -> np.ndarray:
            squares = np.square(t, dtype=np.float32, order="C")
            seen = (~np.isnan(squares)).astype(np.float32)
            zero_gaps(squares)
            information = (seen @ products).reshape(-1, size, size) * _SAMPLE_DF / (_SAMPLE_DF + 3)
            inverse = np.linalg.inv(information + _SAMPLE_RIDGE * np.eye(size))
            slopes = np.zeros((len(t), size), np.float32)
            for _ in range(_NEWTON_STEPS):  # Fisher's scoring
                ratios = squares * np.exp(-slopes @ F.T)
                gradient = ((_SAMPLE_DF + 1) * ratios / (_SAMPLE_DF + ratios) - seen) @ F - _SAMPLE_RIDGE * slopes
                slopes += np.clip(np.einsum("ikl,il->ik", inverse, gradient), -1, 1)
            return slopes

        return cls(scales, along_rows(fit, (t_of(sampled) / scales).T))

    @property
    def common_slopes(self) -> np.ndarray:
        """The samples' mean slopes, with 0 for the intercept."""
        return np.asarray(self.slopes.mean(axis=0) * (np.arange(self.slopes.shape[1]) > 0))

    def at(self, features: np.ndarray, common_slopes: np.ndarray) -> np.ndarray:
        """Return the factors for the variables with these features."""
        return np.asarray(np.exp(features @ ((self.slopes - common_slopes.astype(np.float32)).T / 2)) * self.scales)


def _standardized(columns: list[np.ndarray], informative: np.ndarray) -> np.ndarray:
    """Return a column of ones, and these properties of the variables as z-scores within the informative range."""
    raw = np.array(columns)
    chosen = raw[:, informative]
    centred = np.clip(raw, chosen.min(axis=1)[:, None], chosen.max(axis=1)[:, None]) - chosen.mean(axis=1)[:, None]
    z = np.clip(centred / np.maximum(chosen.std(axis=1), 1e-6)[:, None], -_FEATURE_CAP, _FEATURE_CAP)
    return np.column_stack([np.ones(raw.shape[1]), z.T]).astype(np.float32)


def _left_out_sums(errors: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return each row's capped sum of squares, of shape (d, n + 1): first of all its values, and then without each.

    The errors are of predictions that left one value out, so each has pulled on the others, as far as wrapping let it.
    """
    scale = as_column(np.maximum(row_scales(errors, resistant=True), _MIN_VARIANCE**0.5))
    z = errors / scale  # in this unit, float32 is precise enough
    squares = zero_gaps(np.minimum(z * z, _ERROR_CAP**2))
    free_share = as_column(np.minimum(df / np.maximum(row_counts(z), 1), 1))
    total = squares.sum(axis=1, keepdims=True)
    others = free_share * (total - squares)
    pull = (1 - free_share) * wrapped(z, _ERROR_CAP / 2) ** 2
    return np.hstack([free_share * total, np.maximum(others - pull, others / 10)]) * scale.astype(np.float64) ** 2


class _Spreads(NamedTuple):
    """What the variances of the variables are estimated from."""

    errors_of: Callable[[slice | np.ndarray], np.ndarray]  # in z-scores, over their relative standard errors
    deviations: np.ndarray  # from the design's baseline alone
    df: np.ndarray
    to_common_unit: np.ndarray  # z-scores hide how variances compare, so they are shrunk in the data's own units
    typical_total: float  # stands in for the total variance of a variable that has too few values
    features: np.ndarray

    def left_out(self, rows: slice | np.ndarray) -> LeftOut:
        """Return the evidence on some variables, in the layout of `_left_out_sums`."""
        df = np.maximum(self.df[rows, None] - (np.arange(self.deviations.shape[1] + 1) > 0), 0)
        unit = self.to_common_unit[rows, None]
        totals = np.maximum(_left_out_sums(self.deviations[rows], self.df[rows]) / np.maximum(df, 1), _MIN_VARIANCE)
        return LeftOut(
            sums=_left_out_sums(self.errors_of(rows), self.df[rows]) * unit * (df > 0),
            df=df,
            log_total=np.log(np.where(df > 0, totals * unit, self.typical_total)),
            features=self.features[rows, None],
        )

    def sampled_errors(self, informative: Informative) -> tuple[np.ndarray, np.ndarray, LeftOut]:
        """Return some squared errors of many variables, how many each stands for, and the evidence without each.

        A small table gives all. Else a variable's errors are sorted by size and cut into strata, which are narrowest
        among the largest, and each gives its middle one. The trend is so weakly determined that a random choice of as
        many errors would move it far.
        """
        sampled = informative.sampled(_TREND_VALUES // min(self.deviations.shape[1], _TREND_VALUES_PER_VARIABLE))
        each = min(max(_TREND_VALUES // len(sampled), _TREND_VALUES_PER_VARIABLE), self.deviations.shape[1])
        steps = np.arange(each + 1)

        def of_block(span: slice) -> list[np.ndarray]:
            sizes = abs(self.errors_of(variables := sampled[span]))
            counts = row_counts(sizes)[:, None]
            edges = np.minimum(steps + np.maximum(counts - each, 0) * steps**3 // each**3, counts)
            rows, strata = np.nonzero(widths := np.diff(edges))
            middles = edges[rows, strata] + widths[rows, strata] // 2
            at = rows, np.argsort(-sizes, axis=1)[rows, middles]
            *per_value, _ = self.left_out(variables)
            return [variables[rows], sizes[at], widths[rows, strata], *(part[:, 1:][at] for part in per_value)]

        parts = by_blocks(of_block, self.deviations[: len(sampled)])
        variables, sizes, weights, sums, df, log_total = map(np.concatenate, zip(*parts, strict=True))
        squares = sizes.astype(np.float64) ** 2 * self.to_common_unit[variables]
        return squares, weights, LeftOut(sums, df, log_total, np.asfortranarray(self.features[variables]))


def _describe(errors: Errors, deviations: np.ndarray) -> np.ndarray:
    """Return four rows: the scales of errors and of deviations, the mean shot noise, and its share of the errors."""
    scale = np.maximum(row_scales(errors.values / np.sqrt(errors.variances)), _MIN_VARIANCE**0.5)
    shot_noise = np.zeros(len(scale)) if errors.shot_noise is None else row_means(errors.shot_noise, empty=1.0)
    shot_share = np.minimum(shot_noise / scale**2, 1 - _MIN_OWN_SHARE)
    return np.array([scale, np.maximum(row_scales(deviations), scale / 2), shot_noise, shot_share])


def fit_variances(
    errors: Errors, deviations: np.ndarray, df: np.ndarray, unit: np.ndarray, level: np.ndarray, pool: Informative
) -> tuple[VarianceModel, np.ndarray]:
    """Return the model, and the standard errors of the fitted values, which take the place of ``errors.variances``.

    ``deviations`` are from the design's baseline alone. Each variable has ``df`` degrees of freedom, the ``unit`` of a
    z-score on the log scale, and a mean ``level``.
    """
    informative = pool.mask
    standard_errors = errors.variances  # their factors come one by one

    def describe(span: slice) -> np.ndarray:
        own = errors.variables(span)
        *_, mean_shot_noise, shot_share = described = _describe(own, deviations[span])
        standard_errors[span] = np.sqrt(own.relative_variances(shot_share, mean_shot_noise))
        return described

    def t_of(rows: slice | np.ndarray) -> np.ndarray:
        return np.asarray(errors.values[rows] / standard_errors[rows])

    scale, spread, mean_shot_noise, shot_share = np.hstack(by_blocks(describe, deviations))
    features = _standardized([level, np.log(spread * unit), shot_share], informative)
    first = _SampleFactors.of(lambda rows: t_of(rows) / as_column(scale[rows]), features, pool)

    to_common_unit = (unit / np.median((scale * unit)[informative])) ** 2
    # Shot noise falls again in the logs of a silent gene. The trend has seen no such gene, so it counts as the weakest.
    is_silent = level < level[informative].min()
    n_raised = (deviations[is_silent] * unit[is_silent, None] > _RAISED).sum(axis=1)
    is_silent[is_silent] = n_raised <= max(_MOST_RAISED_SHARE * deviations.shape[1], 1)
    log_shot_noise = np.where(is_silent, np.inf, np.log(mean_shot_noise * unit**2 + 1e-12))
    spreads = _Spreads(
        errors_of=lambda rows: t_of(rows) / first.at(features[rows], first.common_slopes),
        deviations=deviations,
        df=df,
        to_common_unit=to_common_unit,
        typical_total=float(np.median((spread**2 * to_common_unit)[informative])),
        features=_standardized([level, log_shot_noise], informative).astype(np.float64),
    )
    trend = fit_trend(*spreads.sampled_errors(pool), int(informative.sum()))

    def shrink(span: slice) -> np.ndarray:
        variances = trend.shrunk(spreads.left_out(span)) / to_common_unit[span, None]
        variances = np.clip(variances, mean_shot_noise[span, None] + _MIN_VARIANCE, _MAX_VARIANCE)
        standard_errors[span] *= np.sqrt(variances[:, 1:])
        return np.asarray(variances[:, 0].copy())

    def finish(span: slice) -> np.ndarray:
        standard_errors[span] *= factors.at(features[span], factors.common_slopes)
        return row_quantiles(standard_errors[span], 0.5)

    variance = np.concatenate(by_blocks(shrink, deviations))
    factors = _SampleFactors.of(t_of, features, pool)
    typical_error = np.concatenate(by_blocks(finish, deviations))
    total_df = np.maximum(df - 1 + trend.borrowed_df, 1)
    model = VarianceModel(
        typical_df=float(np.median(total_df[informative])),
        common_slopes=factors.common_slopes,
        variance=variance,
        typical_error=typical_error,
        df=total_df,
        shot_share=shot_share,
        mean_shot_noise=mean_shot_noise,
        features=features,
    )
    return model, standard_errors
