"""Estimate each batch's shift and scale in each variable, and shrink them across variables as ComBat does.

Each variable is its biology, plus a batch's shift, plus noise times a batch's scale. Arrays have variables in rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._design.matrix import ColumnSpace
from .._design.regression import UNINFORMED_VARIANCE, ObservedDesign, by_regression_blocks, robust_regression
from .._stats import row_means, row_scales

# These five were chosen on mtbls79 and bladder, by `python -m benchmarks studies`, and on data without batch effects.
WIDTH = 1.7  # of the wrapping function
_PRIOR_BATCHES = 7  # what all variables show of a batch weighs as much as one variable shows in so many batches
_PRIOR_INFLATION = 1.3  # true effects have heavier tails than the normal prior, which would shrink them too much
_CHANCE = 2.0  # standard errors that chance can explain
_CLEAR_SHARE = 0.5  # a table clearly has effects if they make up this share of the positive excesses of its squares
_MIN_NOISE_SPREAD = 0.2  # of the variables' log scales, so that each keeps some of its own; not tuned
_MIN_SCALE_DF = 1.5  # so a batch of three shows its scale, and one of two does not
_MIN_PRIOR_VARIANCE = 1e-4  # in squared scales; it keeps the weights finite
# In a batch's scales. Noise is rescaled up to here, which normal noise hardly reaches. An outlier is only shifted.
_RESCALED_UP_TO = 4.0
_ROUNDING = 1e-9  # noise below this share of the coefficients is left by an exact fit
_MIN_BATCH_SCALE = 1e-3  # as a share of the variable's; a batch with less holds equal values, and shows no scale


class BatchEffects(NamedTuple):
    """The estimates, of shape (variables, batches) unless noted."""

    shifts: np.ndarray  # from the mean over the variable's values
    scales: np.ndarray  # their root mean square over the variable's values is 1
    noise: np.ndarray  # of shape (variables,); the scale that all batches are brought to, or 0 if there is none
    unshrunk_residuals: np.ndarray  # of shape (variables, samples)
    shrinkage: np.ndarray  # what the shrinking took off the shifts
    is_confounded: np.ndarray  # of shape (variables,); whether gaps hide what is batch and what is biology
    seen: np.ndarray  # the number of values
    coefficients: np.ndarray  # of the biology, at the level from which the shifts are taken

    def relative_to(self, batch: int) -> BatchEffects:
        """Return the effects that move all batches to the level and the scale of one."""
        shift, scale = self.shifts[:, [batch]], self.scales[:, [batch]]
        coefficients = self.coefficients.copy()
        coefficients[:, :1] += shift
        return self._replace(
            shifts=np.where(self.seen > 0, self.shifts - shift, 0),
            scales=np.where(self.seen > 0, self.scales / scale, 1),
            noise=self.noise * scale[:, 0],
            coefficients=coefficients,
        )

    def residuals(self, codes: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return the values of some variables less their biology and their shifts, given each sample's batch."""
        return np.asarray(self.unshrunk_residuals[rows] + self.shrinkage[rows].take(codes, axis=1))


class _RawEffects(NamedTuple):
    """The estimates of each variable on its own."""

    shifts: np.ndarray
    variances: np.ndarray  # of the shifts, in units of the noise
    scales: np.ndarray
    df: np.ndarray  # of the scales
    seen: np.ndarray  # the number of values
    noise: np.ndarray
    residuals: np.ndarray
    coefficients: np.ndarray


def changes(
    residuals: np.ndarray, codes: np.ndarray, shifts: np.ndarray, scales: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return what to add to values with these residuals and batches, to remove the shifts and even out the scales."""
    bounds = (_RESCALED_UP_TO * noise[:, None] * scales).take(codes, axis=1)
    change = np.maximum(np.minimum(residuals, bounds), -bounds)
    change *= (1 / scales - 1).take(codes, axis=1)
    change -= shifts.take(codes, axis=1)
    return np.asarray(change)


def _column_means(known: np.ndarray) -> np.ndarray:
    """Return the mean of each column, shrunk towards 0 as far as chance explains it (the non-negative garrotte)."""
    means = row_means(known.T)
    chance = _CHANCE**2 * row_means((known - means).T ** 2) / ((~np.isnan(known)).sum(axis=0) - 1).clip(1)
    return np.asarray(means * np.maximum(1 - chance / np.maximum(means**2, 1e-300), 0))


def _row_variances(squares: np.ndarray, sampling: np.ndarray) -> np.ndarray:
    """Return the variance of the true effects in each row, from their ``squares`` and ``sampling`` variances.

    An excess that chance can explain counts only as far as the whole table shows effects.
    """
    excess = np.nan_to_num(squares - sampling)
    weights = np.nan_to_num(1 / (sampling + abs(excess.mean()) + _MIN_PRIOR_VARIANCE))  # a tiny batch says little
    weights /= weights.sum(axis=1, keepdims=True).clip(1e-300)
    mean, positive_mean = (weights * excess).sum(axis=1), (weights * excess.clip(0)).sum(axis=1)
    standard_errors = np.sqrt(2 * np.nansum((weights * sampling) ** 2, axis=1))
    real_share = np.clip(mean.sum() / max(positive_mean.sum(), 1e-300) / _CLEAR_SHARE, 0, 1)
    return np.asarray(np.maximum(real_share * positive_mean, mean - _CHANCE * standard_errors))


def shrunk(estimates: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shrink each column towards its mean, by normal empirical Bayes. An infinite variance means no estimate.

    Some variables are prone to batch effects, so an estimate's prior variance is a mean of its column's and its row's.
    Also returns the weight that each estimate keeps.
    """
    is_known = np.isfinite(variances)
    known, sampling = np.where(is_known, estimates, np.nan), np.where(is_known, variances, np.nan)
    means = _column_means(known)
    squares = (known - means) ** 2
    own_weight = (known.shape[1] - 1) / (known.shape[1] - 1 + _PRIOR_BATCHES)
    of_column = row_means((squares - sampling).T)
    of_column -= _CHANCE * np.sqrt(2 * row_means(sampling.T**2) / is_known.sum(axis=0).clip(1))
    prior = own_weight * _row_variances(squares, sampling)[:, None] + (1 - own_weight) * of_column.clip(0)
    prior = np.maximum(_PRIOR_INFLATION * prior, _MIN_PRIOR_VARIANCE)
    weights = prior / (prior + variances)
    return means + np.nan_to_num(known - means) * weights, weights


def _raw_effects(Y: np.ndarray, space: ColumnSpace, members: np.ndarray) -> _RawEffects:
    """Fit biology and batches together. The design's last columns are the batches' indicators, ``members``."""
    design = ObservedDesign(space, np.isnan(Y))
    fit = robust_regression(Y, design, WIDTH)
    n_batches = members.shape[1]
    seen = (~design.is_gap).astype(np.float64) @ members
    shares = seen / seen.sum(axis=1, keepdims=True).clip(1)

    levels = fit.coefficients[:, -n_batches:]
    mean_level = (levels * shares).sum(axis=1, keepdims=True)
    shifts, biology = levels - mean_level, fit.coefficients[:, :-n_batches].copy()
    biology[:, :1] += mean_level
    to_levels = space.from_coordinates[:, -n_batches:]
    variances = design.variances(to_levels - (shares @ to_levels.T)[:, :, None])

    free_shares = design.free_shares()
    z = fit.residuals / np.sqrt(free_shares)
    scales = np.column_stack([row_scales(z.compress(member, axis=1)) for member in members.T > 0])
    df = np.fmax(free_shares, 0) @ members
    noise = row_scales(z)
    noise[noise <= _ROUNDING * abs(fit.coefficients).max(axis=1)] = 0
    return _RawEffects(shifts, variances, scales, df, seen, noise, fit.residuals, biology)


def _all_raw_effects(Y: np.ndarray, space: ColumnSpace, members: np.ndarray) -> _RawEffects:
    residuals = np.empty(Y.shape, Y.dtype)

    def fit(span: slice) -> _RawEffects:
        raw = _raw_effects(Y[span].astype(np.float64, copy=False), space, members)
        residuals[span] = raw.residuals
        return raw._replace(residuals=np.empty(0))

    parts = by_regression_blocks(fit, Y, space)
    return _RawEffects(*map(np.concatenate, zip(*parts, strict=True)))._replace(residuals=residuals)


def _log_scales(scales: np.ndarray, df: np.ndarray, is_usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return unbiased logs of root mean squares that lie about 1, and their variances, which are infinite if unusable.

    The series are those of the digamma and trigamma functions. With few degrees of freedom a scale is often tiny by
    chance, far more often than a normal log allows, so it is bounded below.
    """
    df = np.where(is_usable, df, 1)
    logs = np.log(np.where(is_usable, scales, 1)) + (1 + 1 / (3 * df)) / (2 * df)
    variances = (1 + 1 / df + 2 / (3 * df**2)) / (2 * df)
    return np.maximum(logs, -df / 2), np.where(is_usable, variances, np.inf)


def _moderated_noise(noise: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Shrink the scales towards the typical one, as far as they rest on few values. A measured scale of 0 stays 0."""
    has_df = df > 0.5
    is_measured = (noise > 0) & has_df
    if not is_measured.any():
        return np.zeros_like(noise)
    typical = np.median(noise[is_measured])
    logs, variances = _log_scales(noise / typical, df, is_measured)
    centre = np.median(logs[is_measured])
    prior = max(np.mean((logs[is_measured] - centre) ** 2 - variances[is_measured]), _MIN_NOISE_SPREAD**2)
    moderated = typical * np.exp(centre + (logs - centre) * prior / (prior + variances))
    return np.where(is_measured | ~has_df, moderated, 0)


def _shrunk_effects(raw: _RawEffects, noise: np.ndarray, is_estimated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shifts, and the scales as multiples of the ``noise``."""
    unit = np.where(noise > 0, noise, np.inf)[:, None]
    has_scale = is_estimated & (raw.df >= _MIN_SCALE_DF) & (raw.scales > _MIN_BATCH_SCALE * unit)
    scales = np.exp(shrunk(*_log_scales(raw.scales / unit, raw.df, has_scale))[0])
    shifts, weights = shrunk(raw.shifts / unit, np.where(is_estimated, raw.variances * scales**2, np.inf))
    # With its shift, a small batch loses some of its noise. Its scale allows for that, so that it does not look tighter
    # than the others afterwards.
    return np.where(is_estimated, shifts * noise[:, None], 0), scales * np.sqrt(1 - weights / raw.seen.clip(2))


def estimate_new_batch(residuals: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shift and the scale of one batch, from its differences to a known fit with this ``noise``."""
    ones = np.ones((residuals.shape[1], 1))
    raw = _all_raw_effects(residuals, ColumnSpace.of(np.hstack([ones, ones])), ones)
    raw = raw._replace(shifts=raw.coefficients, variances=1 / raw.seen.clip(1))
    is_estimated = (raw.seen > 0) & (noise > 0)[:, None]
    shifts, scales = _shrunk_effects(raw, noise, is_estimated)
    return shifts[:, 0], np.where(is_estimated, scales, 1)[:, 0]


def estimate_effects(Y: np.ndarray, space: ColumnSpace, members: np.ndarray) -> BatchEffects:
    """Estimate the effects, on a design whose last columns are the batches' indicators, ``members``."""
    raw = _all_raw_effects(Y, space, members)
    noise = _moderated_noise(raw.noise, raw.df.sum(axis=1))
    is_confounded = np.any((raw.variances > UNINFORMED_VARIANCE) & (raw.seen > 0), axis=1)
    is_compared = (noise > 0) & ~is_confounded & ((raw.seen > 0).sum(axis=1) > 1)
    is_estimated = (raw.seen > 0) & is_compared[:, None]

    shifts, scales = _shrunk_effects(raw, noise, is_estimated)
    pooled = np.sqrt((scales**2 * raw.seen).sum(axis=1) / raw.seen.sum(axis=1).clip(1))
    scales = np.divide(scales, pooled[:, None], out=np.ones_like(scales), where=is_estimated)
    noise *= np.where(is_compared, pooled, 1)
    shrinkage = raw.shifts - shifts
    return BatchEffects(shifts, scales, noise, raw.residuals, shrinkage, is_confounded, raw.seen, raw.coefficients)
