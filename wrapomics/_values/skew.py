"""Treat plain measures: tell codes from quantities, and pull in long tails."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, softmax

from .._runtime.parallel import parallel_map, spans
from .._schema import Part, stored
from .._stats import row_quantiles
from .evidence import are_too_steady_for_counts, are_whole

# Pull in the long tails of skewed variables by shifted logarithms, and leave their outliers outlying.
#
# Unlike a negative power, a logarithm is unbounded, so it hides no gross error. Arrays have a variable in each row, and
# NaN in the gaps.

_BLOCK_VALUES = 2**15  # a block size, which changes no result
_SAMPLED_VALUES = 2**17  # for the shapes of a wide table; not tuned
_SAMPLED_ROWS = (100, 1000)  # the least and the most
_LARGEST_Z = 1e6  # so that squares stay far from overflow
_NORMAL_IQR = 2 * float(ndtri(0.75))
_LOWEST_KNOT = 1e-12  # above the rounding error of 1 + curvature × (x - centre)

# The candidates for a variable are itself and its logarithm, the same two with a group of outliers in the longer tail,
# and on either side the shifted logarithms that give it these standard deviations. The last are placed by the median
# and by the quantile `_SHORT_END` of the short tail.
_LOG_SDS = np.array([0.25, 0.4, 0.55, 0.75, 1.0, 1.25, 1.6, 2.0])
_SHORT_END = 0.05
# The rest are empirical, not derived. `python -m benchmarks quality` measures the resulting error rates and power.
_PRIOR = np.concatenate([[1.0, 1.0, 0.2, 0.1], np.full(2 * len(_LOG_SDS), 0.004)])
_PRIOR_VARIABLES = 3  # the prior weighs as much as so many variables of the table
_MIN_LOG_SD = 0.06  # of a variable whose logarithm differs from it enough to matter
_KNOTS = (4.0, 2.5)  # standard deviations into the short tail, for the logarithm and for an estimated shift
# A floor may lie so many median absolute deviations below the median. Chosen on 115 variables of R's packages with many
# zeros. In 115 others, it cut the share of values beyond 2.58 robust deviations from 2.3% to 0.7%.
_FLOOR_MADS = 3.0
_SPREAD_ERROR = 2.5  # over √n: by so much the bulk may be wider than its quartiles say
# The log odds of the logarithm grow by the first of these times its standard deviation, up to the second.
_LOG_PRIOR = (6.0, 2.5)
_STRAY_SHARE = 0.02
_STRAY_SPREAD = 3.0  # single outliers follow Cauchy's distribution, with so many times the spread of the variable
_MAX_GROUP_SHARE = 0.3
# The least distance from the bulk to a group of outliers, in standard deviations of the bulk and of the group. Beside a
# logarithm it is more, since there a nearer group is usually the end of a tail that is longer still.
_GROUP_DISTANCES = {"straight": (3.4, 2.8), "log": (4.0, 3.3)}
_GROUP_PENALTY = 1.5  # of the log likelihood, for fitting the group
_FITTING_STEPS = (2, 6)  # without and with a group
_POOLING_STEPS = 30


def _curved(offsets: np.ndarray, curvature: np.ndarray, knot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the curve at these offsets from the centre, and the inverse of its slope. No curvature may be 0."""
    ratios = np.minimum(1 + curvature * offsets, 1e300)
    kept = np.maximum(ratios, knot)
    return (np.log(kept) + (ratios - kept) / knot) / curvature, kept


def _normal_density(y: np.ndarray, mean: np.ndarray, variance: np.ndarray, share: np.ndarray) -> np.ndarray:
    return np.asarray(
        np.exp(-0.5 * np.minimum((y - mean) ** 2 / variance, 200)) * (share / np.sqrt(2 * np.pi * variance))
    )


def _moments(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    total = weights.sum(axis=1, keepdims=True)
    mean = (weights * y).sum(axis=1, keepdims=True) / total
    return total, mean, (weights * (y - mean) ** 2).sum(axis=1, keepdims=True) / total


def _log_likelihoods(
    y: np.ndarray, slopes: np.ndarray | float, stray: np.ndarray, spread: np.ndarray, distances: tuple[float, ...]
) -> np.ndarray:
    """Fit a normal bulk to each row of y by EM, and return the likelihood of the values that y is a curve of.

    Beside the bulk are single outliers of the density ``stray``, and a normal group if it has ``distances``.
    """
    is_seen, with_group = ~np.isnan(y), bool(distances)
    distance, separation = distances or (0, 0)
    count = is_seen.sum(axis=1, keepdims=True)
    y, slopes, stray = np.nan_to_num(y), np.where(is_seen, slopes, 0), np.where(is_seen, _STRAY_SHARE * stray, 1)
    mean, variance, share = 0 * spread, spread**2, np.full_like(spread, 0.1 * with_group)
    far_mean, far_variance = distance * spread, 4 * variance
    steps = _FITTING_STEPS[with_group]
    for step in range(steps + 1):
        bulk = _normal_density(y, mean, variance, 1 - share) * slopes
        group = _normal_density(y, far_mean, far_variance, share) * slopes if with_group else 0
        density = bulk + group + stray
        if step < steps:
            _, mean, variance = _moments(y, bulk / density)
            variance = np.clip(variance, spread**2 / 9, (spread * (1 + _SPREAD_ERROR / np.sqrt(count))) ** 2)
        if step < steps and with_group:
            total, far_mean, far_variance = _moments(y, group / density)
            share = np.minimum(total / count, _MAX_GROUP_SHARE)
            far_mean = np.maximum(far_mean, mean + distance * np.sqrt(variance))
            far_variance = np.clip(far_variance, variance / 4, ((far_mean - mean) / separation) ** 2)
    return np.asarray(np.log(density).sum(axis=1) - with_group * _GROUP_PENALTY)


def _candidates(X: np.ndarray) -> np.ndarray:
    """Return the centre, curvature, knot and log likelihood of each candidate, in the shape (4, d, candidates)."""
    low, lower, centre, upper, high = (
        row_quantiles(X, q)[:, None] for q in (_SHORT_END, 0.25, 0.5, 0.75, 1 - _SHORT_END)
    )
    is_right = high - centre >= centre - low
    unit = np.where(is_right, 1, -1) * (upper - lower) / _NORMAL_IQR  # so that the longer tail of z is on the right
    z, quartiles = ((each - centre) / unit for each in (X, np.hstack([lower, upper])))
    z = z.clip(-_LARGEST_Z, _LARGEST_Z)
    stray = 1 / (np.pi * _STRAY_SPREAD * (1 + (z / _STRAY_SPREAD) ** 2))
    log_sd = np.log(upper / lower) / _NORMAL_IQR
    has_log = ~(X <= 0).any(axis=1, keepdims=True) & (log_sd > _MIN_LOG_SD)
    log = np.where(has_log, unit / centre, np.nan), np.exp(-_KNOTS[0] * log_sd).clip(_LOWEST_KNOT)
    short_end = (np.where(is_right, low, high) - centre) / unit
    has_floor = ~(z < short_end).any(axis=1)  # many equal values end the short tail, as zeros or a limit of detection
    ones = np.ones_like(centre)

    def candidate(curvature: np.ndarray, knot: np.ndarray, distances: tuple[float, ...] = ()) -> np.ndarray:
        y, ratios, ends = z, ones, quartiles
        if curvature.any():
            (y, ratios), ends = _curved(z, curvature, knot), _curved(quartiles, curvature, knot)[0]
        spread = np.ptp(ends, axis=1, keepdims=True) / _NORMAL_IQR
        likelihood = _log_likelihoods(y, 1 / ratios, stray, spread, distances)[:, None]
        is_valid = np.isfinite(curvature + spread + likelihood)
        if curvature.any() and has_floor.any():
            # The likelihood rewards a curve that is steep at a floor, even if it makes outliers of all that lie there.
            floors, mads = np.fmin.reduce(y[has_floor], axis=1), row_quantiles(abs(y[has_floor]), 0.5)
            is_valid[has_floor, 0] &= -floors <= _FLOOR_MADS * mads
        return np.where(
            is_valid, [centre, curvature / unit, knot, likelihood], np.reshape([0, 0, 1, -1e300], (4, 1, 1))
        )

    curves = {"straight": (0 * ones, ones), "log": log}
    plain = [candidate(*curve) for curve in curves.values()]
    plain += [candidate(*curve, _GROUP_DISTANCES[name]) for name, curve in curves.items()]
    for logged in plain[1::2]:  # a positive variable that varies much is seldom normal
        logged[-1] += np.where(has_log, np.minimum(_LOG_PRIOR[0] * log_sd, _LOG_PRIOR[1]), 0)
    shifted = np.dstack(
        [candidate(np.expm1(ndtri(_SHORT_END) * sd) / short_end, np.exp(-_KNOTS[1] * sd) * ones) for sd in _LOG_SDS]
    )
    sides = np.dstack([shifted, shifted])
    sides[-1][np.repeat(np.hstack([~is_right, is_right]), len(_LOG_SDS), axis=1)] = -np.inf
    return np.dstack([*plain, sides])


def _choose(likelihoods: np.ndarray) -> np.ndarray:
    """Return each variable's likeliest candidate, by empirical Bayes: few rows show a shape only in many variables."""
    prior = weights = _PRIOR / _PRIOR.sum()
    relative = softmax(likelihoods, axis=1)
    for _ in range(_POOLING_STEPS):
        counts = weights * ((1 / (relative @ weights)) @ relative)
        weights = (counts + _PRIOR_VARIABLES * prior) / (len(relative) + _PRIOR_VARIABLES)
    return np.asarray((relative * weights).argmax(axis=1))


def rows_for_shapes(d: int) -> int:
    """Return how many rows are enough to tell the shapes of d variables."""
    return int(np.clip(_SAMPLED_VALUES // max(d, 1), *_SAMPLED_ROWS))


@dataclass(frozen=True, kw_only=True)
class LogCurves(Part):
    """The map from x to centre + log(1 + curvature × (x - centre)) / curvature.

    Its slope at the centre is 1, so locations, scales and covariances keep the variable's unit. A curvature of 0
    changes nothing, 1 / centre gives the logarithm, and a negative one pulls in a left tail. Where the logarithm's
    argument falls below the knot, the curve goes straight on, so that every value has an image.
    """

    centre: np.ndarray = stored("var")
    curvature: np.ndarray = stored("var")
    knot: np.ndarray = stored("var")

    @classmethod
    def straight(cls, d: int) -> LogCurves:
        """Return the curves that leave d variables as they are."""
        return cls(centre=np.zeros(d), curvature=np.zeros(d), knot=np.ones(d))

    @classmethod
    def logs(cls, centre: np.ndarray, pseudo_count: float) -> LogCurves:
        """Return the curves that stand for log(x + pseudo_count)."""
        return cls(centre=centre, curvature=1 / (centre + pseudo_count), knot=np.full(len(centre), _LOWEST_KNOT))

    @classmethod
    def fit(cls, X: np.ndarray) -> LogCurves:
        """Choose for each variable the curve under which it is likeliest to be normal, but for some outliers."""
        if not X.size:
            return cls.straight(len(X))

        def of_block(span: slice) -> np.ndarray:
            with np.errstate(all="ignore"):
                return _candidates(X[span].astype(np.float64))

        blocks = parallel_map(of_block, spans(len(X), max(_BLOCK_VALUES // X.shape[1], 1)))
        table = np.concatenate(blocks, axis=1)
        chosen, has_log = np.zeros(len(X), int), table[1, :, 1] != 0
        for alike in (has_log, ~has_log):
            chosen[alike] = _choose(table[-1, alike])
        centre, curvature, knot, _ = table[:, np.arange(len(X)), chosen]
        return cls(centre=centre, curvature=curvature, knot=knot)

    def _bent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        bent = np.flatnonzero(self.curvature)
        return bent, self.centre[bent, None], self.curvature[bent, None], self.knot[bent, None]

    def forward(self, X: np.ndarray) -> np.ndarray:
        """Return the values with their long tails pulled in."""
        bent, centre, curvature, knot = self._bent()
        Y, largest = X.copy(), np.finfo(X.dtype).max
        with np.errstate(over="ignore", invalid="ignore"):
            Y[bent] = (centre + _curved(X[bent] - centre, curvature, knot)[0]).clip(-largest, largest)
        return Y

    def backward(self, Y: np.ndarray) -> np.ndarray:
        """Undo `forward`."""
        bent, centre, curvature, knot = self._bent()
        X, largest = Y.copy(), np.finfo(Y.dtype).max
        with np.errstate(over="ignore", invalid="ignore"):
            logs = curvature * (Y[bent] - centre)
            kept = np.maximum(logs, np.log(knot))
            X[bent] = (centre + (np.expm1(kept) + knot * (logs - kept)) / curvature).clip(-largest, largest)
        return X


# Plain measures, each in a unit of its own: which are codes, and how to draw in the long tails of the others.

# A code takes so few values, each more than once. These are conventions: a sign, a stage, a rating, a month.
_LEVELS_OF_ANY_CODE = 3
_LEVELS_OF_WHOLE_CODE = 6
_LARGEST_SCORE = 12


def are_codes(variables: np.ndarray, what: str = "measures") -> np.ndarray:
    """Return whether each row holds a code, such as a trial's arm, a 0/1 sign or a stage, and is no measurement.

    ``what`` is the `Decision` on the table. In an assay only whole numbers are codes, and among counts steady ones.
    """
    is_code = np.zeros(len(variables), bool)
    is_whole = are_whole(variables)
    rows = np.flatnonzero(is_whole | (what == "measures"))
    if what == "counts":
        rows = rows[np.fmax.reduce(variables, axis=1, initial=0)[rows] <= _LARGEST_SCORE]
        rows = rows[are_too_steady_for_counts(variables[rows])]
    ordered = np.sort(variables[rows], axis=1)
    levels = (ordered[:, 1:] > ordered[:, :-1]).sum(axis=1) + 1
    is_score = np.fmax.reduce(abs(ordered), axis=1, initial=0) <= _LARGEST_SCORE
    are_few = (levels <= _LEVELS_OF_ANY_CODE) | (is_whole[rows] & (levels <= _LEVELS_OF_WHOLE_CODE))
    is_code[rows] = (is_whole[rows] & is_score) | (are_few & (what == "measures"))
    is_code[rows] &= (levels > 1) & (2 * levels <= (~np.isnan(ordered)).sum(axis=1))
    return is_code


@dataclass(frozen=True, kw_only=True)
class Straightening(Part):
    """How measures lose their long tails and their units, so that a model can pool them. Variables are in rows."""

    curves: LogCurves = stored("var", part=LogCurves)
    loc: np.ndarray = stored("var")
    unit: np.ndarray = stored("var")
    floor: np.ndarray = stored("var")  # 0 if no value was negative, and else -inf

    @classmethod
    def of(cls, X: np.ndarray) -> Straightening:
        """Fit an array with NaN in its gaps."""
        curves = LogCurves.fit(X)
        Y = curves.forward(X)
        loc = np.nan_to_num(row_quantiles(Y, 0.5))
        deviations = abs(Y - loc[:, None])
        unit = np.nan_to_num(row_quantiles(np.where(deviations > 0, deviations, np.nan), 0.5), nan=1.0)
        return cls(curves=curves, loc=loc, unit=unit, floor=np.where((X < 0).any(axis=1), -np.inf, 0))

    def forward(self, X: np.ndarray) -> np.ndarray:
        """Return the values on the common scale."""
        return np.asarray((self.curves.forward(X) - self.loc[:, None]) / self.unit[:, None])

    def backward(self, Z: np.ndarray) -> np.ndarray:
        """Undo `forward`, also for one sample's vector. A variable that was never negative does not become so."""
        X = self.curves.backward(Z.reshape(len(Z), -1) * self.unit[:, None] + self.loc[:, None])
        return np.asarray(np.maximum(X, self.floor[:, None]).reshape(Z.shape))
