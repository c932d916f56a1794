"""The null distribution of the t-statistics, which real data makes heavier-tailed than theory does.

Each side of each sample gets a scaled t distribution, fitted to a histogram. Samples are shrunk towards a common fit as
far as they are found to agree. Beyond the histogram's last edge there may be a share of true outliers, which is the
same in all samples, so that these do not pass for heavy tails.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy.special import ndtri, softmax, stdtr, stdtrit

from .._kernels.calibrated import knots_up_to, normal_scores
from .._schema import Part
from .sampling import Informative

# The grids set the numerical accuracy. A scale is measured at a quantile, which makes it nearly independent of the df.
_KNOTS = knots_up_to(30.0, 60)
_SCALE_QUANTILE = 0.84
_LOG_SCALES = np.linspace(-0.5, 0.5, 67)
_INVERSE_DFS = np.linspace(0.002, 0.402, 33)
_OUTLIER_SHARES = (0.0, 0.0005, 0.001, 0.002, 0.004, 0.007, 0.01, 0.015, 0.02, 0.03, 0.05, 0.1)
_SCALE_SPREADS = (0.01, 0.025, 0.06, 0.15)  # over the samples
_INVERSE_DF_SPREADS = (0.008, 0.02, 0.04, 0.08)
_BIN_WIDTH = 0.25
_SAMPLED_VARIABLES = 16_384
_MIN_VALUES_TO_CENTRE = 200  # the prior that a sample's median is 0 weighs as much as this many variables

# These are empirical, not derived. `python -m benchmarks cohorts` measures the resulting error rates.
_BINS = 16
# A histogram cannot see the far tail, where the variables whose variance was underestimated lie. With few samples
# those are many, so there the degrees of freedom are at most this multiple of a variable's own.
_FAR_TAIL = 0.005
_FAR_DF_FACTOR = 2.0
_PRIOR_SPREAD = (0.1, 0.05)  # of the common fit about what theory expects; it matters only in small tables
# A larger spread, or any share of outliers, costs this much log likelihood, so that few data get the simplest fit.
# Candidates are averaged by their posterior: if the best were taken, one value could tip the choice for all others.
_PENALTY = 2.0


def _t_scales(log_scales: np.ndarray, inverse_dfs: np.ndarray) -> np.ndarray:
    """Return the scale parameters of t distributions whose `_SCALE_QUANTILE` is exp(``log_scales``)."""
    return np.asarray(np.exp(log_scales) / stdtrit(1 / inverse_dfs, _SCALE_QUANTILE))


@cache
def _shares_beyond_edges() -> np.ndarray:
    """Return the probability beyond each bin's lower edge, of shape (scales, dfs, bins + 1)."""
    edges = np.arange(_BINS + 1) * _BIN_WIDTH
    scales = _t_scales(_LOG_SCALES[:, None], _INVERSE_DFS)
    return np.asarray(2 * stdtr(1 / _INVERSE_DFS[:, None], -edges / scales[:, :, None]))


@lru_cache(maxsize=2 * len(_OUTLIER_SHARES))
def _log_probabilities(outlier_share: float) -> np.ndarray:
    """Return the bins' log probabilities, of shape (scales, dfs, bins + 1). The last bin is open."""
    beyond = _shares_beyond_edges()
    return np.asarray(np.log(-np.diff((1 - outlier_share) * beyond + outlier_share, append=0) + 1e-300))


def _log_sum_exp(logs: np.ndarray) -> float:
    """Return what SciPy's ``logsumexp`` does for finite values, in a tenth of the time."""
    return float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))


def _log_prior(centre: np.ndarray, spread: np.ndarray | tuple[float, float]) -> np.ndarray:
    """Return the log of a normal prior on the grid of log scales and inverse dfs."""
    squares = ((_LOG_SCALES[:, None] - centre[0]) / spread[0]) ** 2 + ((_INVERSE_DFS - centre[1]) / spread[1]) ** 2
    return np.asarray(-squares / 2 - _log_sum_exp(-squares / 2))


def _log_likelihoods(histograms: np.ndarray, outlier_share: float) -> np.ndarray:
    return np.tensordot(histograms, _log_probabilities(outlier_share), (-1, -1))


def _posterior_means(log_posteriors: np.ndarray) -> np.ndarray:
    """Return the mean log scale and inverse df, along a new last axis."""
    weights = softmax(log_posteriors, axis=(-2, -1))
    return np.stack([weights.sum(axis=-1) @ _LOG_SCALES, weights.sum(axis=-2) @ _INVERSE_DFS], axis=-1)


def _histogram(t: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a sample's centre, and histograms of the distances from it, of shape (2, bins + 1): down and up.

    ``t`` is sorted, with its gaps last.
    """
    t = t[: np.searchsorted(t, np.float32(np.nan))]
    median = (float(t[(len(t) - 1) // 2]) + float(t[len(t) // 2])) / 2 if len(t) else 0.0
    centre = median * len(t) / (len(t) + _MIN_VALUES_TO_CENTRE)
    distances, edges = t - np.float64(centre), np.arange(_BINS + 1) * _BIN_WIDTH
    down = np.searchsorted(distances, -edges, "right")
    up = len(t) - np.append(down[0], np.searchsorted(distances, edges[1:]))
    return centre, -np.diff([down, up], append=0)


def _summarise(t: np.ndarray, informative: Informative) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's `_histogram`, as the centres and an array of shape (n, 2, bins + 1)."""
    sampled = informative.sampled(_SAMPLED_VARIABLES)
    found = [_histogram(np.sort(sample[sampled])) for sample in t.T]
    return np.array([centre for centre, _ in found]), np.reshape([each for _, each in found], (-1, 2, _BINS + 1)) * 1.0


@dataclass(frozen=True, kw_only=True)
class TailModel(Part):
    """For each side, the mean and spread over samples of the log scale and inverse df, and the share of outliers."""

    means: np.ndarray
    spreads: np.ndarray
    outlier_shares: np.ndarray
    far_df: float  # beyond `_FAR_TAIL`, no tail is lighter than that of a t distribution with these degrees of freedom

    @classmethod
    def of(cls, t: np.ndarray, informative: Informative, df: float, own_df: float) -> TailModel:
        """Fit the model to t-statistics for which theory expects ``df``, of which ``own_df`` are a variable's own."""
        histograms = _summarise(t, informative)[1]
        theory = _log_prior(np.array([0.0, 1 / df]), _PRIOR_SPREAD)
        spreads = list(product(_SCALE_SPREADS, _INVERSE_DF_SPREADS))
        sides = []
        for side in histograms.transpose(1, 0, 2):
            pooled = side.sum(axis=0)
            posteriors = np.array([_log_likelihoods(pooled, share) + theory for share in _OUTLIER_SHARES])
            weights = softmax([_log_sum_exp(each) for each in posteriors] - _PENALTY * np.sign(_OUTLIER_SHARES))
            share, mean = float(weights @ _OUTLIER_SHARES), weights @ _posterior_means(posteriors)
            own = _log_likelihoods(side, share)
            likelihoods = np.exp(own - own.max(axis=(1, 2), keepdims=True))
            evidence = [
                np.log(np.tensordot(likelihoods, np.exp(_log_prior(mean, spread))) + 1e-300).sum() for spread in spreads
            ]
            steps = np.indices((len(_SCALE_SPREADS), len(_INVERSE_DF_SPREADS))).sum(axis=0).ravel()
            sides.append((mean, softmax(evidence - _PENALTY * steps) @ spreads, share))
        means, chosen_spreads, shares = map(np.array, zip(*sides, strict=True))
        return cls(means=means, spreads=chosen_spreads, outlier_shares=shares, far_df=_FAR_DF_FACTOR * own_df)

    def _curves(self, dfs: np.ndarray) -> np.ndarray:
        """Return the normal scores at the knots, for t distributions with these degrees of freedom."""
        tails = stdtr(dfs[:, None], -_KNOTS)
        rescaled = _KNOTS * stdtrit(self.far_df, _FAR_TAIL) / stdtrit(dfs[:, None], _FAR_TAIL)
        far = np.maximum(tails, stdtr(self.far_df, -rescaled))
        return np.asarray(abs(ndtri(np.where(tails < _FAR_TAIL, far, tails))))

    def normal_scores(self, t: np.ndarray, informative: Informative) -> np.ndarray:
        """Turn t-statistics into normal scores, by the distribution of their own sample and side. Returns (n, d)."""
        centres, histograms = _summarise(t, informative)
        fits = []
        for side in range(2):
            prior = _log_prior(self.means[side], self.spreads[side])
            log_scale, inverse_df = _posterior_means(
                _log_likelihoods(histograms[:, side], float(self.outlier_shares[side])) + prior
            ).T
            dfs = 1 / inverse_df
            fits.append((_t_scales(log_scale, inverse_df), np.minimum(dfs, self.far_df), self._curves(dfs)))
        scores = np.subtract(t.T, centres[:, None], order="C")
        for sample, row in enumerate(scores):
            sides = np.flatnonzero(row < 0), np.flatnonzero(row > 0)
            for (scales, dfs, curves), on_side in zip(fits, sides, strict=True):
                side = row[on_side] / scales[sample]
                normal_scores(_KNOTS, curves[sample : sample + 1], dfs[sample : sample + 1], side[None])
                row[on_side] = side
        return scores
