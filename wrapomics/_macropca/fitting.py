"""MacroPCA: principal components that withstand gaps, deviating values and deviating rows at once.

It follows Hubert, Rousseeuw and Van den Bossche (2019), but for one thing: a row's distance counts each value only up
to a cap, so that a few bad values do not make it a bad row. Arrays have samples in rows.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, ndtri, stdtr, stdtrit

from .._correlation.precision import distance_cutoff
from .._ddc.assessing import Detection, flag_values
from .._ddc.calibrated import model_from_state
from .._ddc.cross_fitting import draw_folds
from .._ddc.model import Model
from .._ddc.rescaling import Rescaling
from .._eigen import leading_eigenpairs, positive_signs, principal_axes
from .._kernels.scales import ColumnSummary, summarise
from .._matrix import as_matrix
from .._schema import Part, stored
from .._stats import normal_cutoff, row_means, row_scales
from .._types import ZeroPolicy
from ..transforms import Pearson

# The paper's constants.
_DIRECTIONS = 250
_MAX_STEPS = 20
_MIN_VARIANCE_SHARE = 1e-12  # of the largest; a direction of the scores with less holds only rounding error
_CONVERGED = 0.005  # radians that a step turns the subspace

_REWEIGHTING_QUANTILE = 0.975  # the convention for the reweighted MCD
_RESIDUAL_CAP = normal_cutoff(0.99)  # in residual scales; a flagged value counts as one at the usual cutoff
_HIGHEST_CUTOFF = 0.9 * _RESIDUAL_CAP  # in typical distances
_SCORE_SUPPORT = 0.75  # of the rows near the subspace, for the MCD of their scores
_PROJECTION_STEPS = 20  # a bound on the iterations, not tuned
_RESOLUTION = _CONVERGED / 2  # residuals below this share of a variable's spread may be what the iteration left undone
_ROUNDING = 1e-9  # of the largest spread, for a constant variable
# Degrees of freedom for each row of a calibrated fit: of a residual scale, of the spread of the orthogonal distances,
# and of the covariance of the scores. They are empirical; `python -m benchmarks cellwise` measures the resulting rates.
_RESIDUAL_DF, _DISTANCE_DF, _SCORE_DF = 2.5, 0.4, 0.8
_MIN_FREEDOM = 0.05  # the least 1 - leverage, for a variable that is nearly a component by itself
_FOLDS = 10  # at most; each costs a fit
WANTED = ("flags", "predicted")  # of DDC's matrices


class Cleaned(NamedTuple):
    """Rows, with DDC's predictions in ``imputed`` for their gaps and flagged values, and whether DDC flags each row."""

    values: np.ndarray
    imputed: np.ndarray
    is_replaced: np.ndarray
    is_suspect: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, detection: Detection | None, fill: np.ndarray) -> Cleaned:
        """Read DDC's result. Variables that it did not analyse get ``fill`` in their gaps."""
        is_replaced = np.isnan(values)
        if detection is None:
            return cls(values, np.where(is_replaced, fill, values), is_replaced, np.zeros(len(values), bool))
        is_replaced = is_replaced | (detection.matrices["flags"] != 0)
        predicted = np.where(np.isnan(detection.matrices["predicted"]), fill, detection.matrices["predicted"])
        return cls(values, np.where(is_replaced, predicted, values), is_replaced, detection.row_flags)


def _mcd(columns: np.ndarray) -> ColumnSummary:
    return ColumnSummary(*summarise(columns, "mcd", Pearson()._psi_params))


def _outlyingness(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each row's largest robust z-score over directions through two rows each."""
    first = rng.integers(len(X), size=_DIRECTIONS)
    second = (first + rng.integers(1, len(X), size=_DIRECTIONS)) % len(X)
    projections = X @ (X[first] - X[second]).T
    fit = _mcd(projections)
    return np.asarray((abs(projections - fit.loc) / np.where(fit.scale > 0, fit.scale, np.inf)).max(axis=1))


def _fit_subspace(rows: Cleaned, chosen: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Alternate PCA of the chosen rows with imputing their replaced values from it. Returns the mean and the axes."""
    X, is_replaced = rows.imputed[chosen], rows.is_replaced[chosen]
    axes = np.zeros((X.shape[1], k))
    for _ in range(_MAX_STEPS):
        mean = X.mean(axis=0)
        before, axes = axes, principal_axes(X - mean, k)
        if np.linalg.svd(before.T @ axes, compute_uv=False).min() > np.cos(_CONVERGED):
            break
        X = np.where(is_replaced, mean + (X - mean) @ axes @ axes.T, X)
    return mean, axes


def _project(rows: Cleaned, mean: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the scores, imputing the replaced values from them in turn, so that only the others decide."""
    centred = rows.imputed - mean
    for _ in range(_PROJECTION_STEPS):
        centred = np.where(rows.is_replaced, centred @ axes @ axes.T, centred)
    return np.asarray(centred @ axes)


def _leverage_factors(is_replaced: np.ndarray, axes: np.ndarray, final_axes: np.ndarray) -> np.ndarray:
    """Return the factors that give residuals from ``axes`` the variance of an ordinary one from the final axes.

    A value that takes part in its row's scores draws the fit towards it, by its leverage, and a replaced one does not.
    """
    d, k = axes.shape
    products = (axes[:, :, None] * axes[:, None, :]).reshape(d, -1)
    information = (~is_replaced @ products).reshape(-1, k, k) + _MIN_FREEDOM**2 * np.eye(k)
    leverage = np.linalg.inv(information).reshape(-1, k * k) @ products.T
    variance = np.where(is_replaced, 1 + leverage, np.maximum(1 - leverage, _MIN_FREEDOM))
    return np.asarray(np.sqrt(np.maximum(1 - (final_axes**2).sum(axis=1), _MIN_FREEDOM) / variance))


def _held_out_errors(rows: Cleaned, kept: np.ndarray, axes: np.ndarray, seed: int) -> np.ndarray:
    """Return each row's residuals from a subspace that was fitted to the ``kept`` rows of the other folds."""
    n, k = len(rows.values), axes.shape[1]
    errors = np.empty_like(rows.values)
    for fold in draw_folds(n, seed, min(n, _FOLDS)):
        others = np.setdiff1d(kept, fold)
        mean, own = _fit_subspace(rows, others if len(others) > k else kept, k)
        held_out = Cleaned(*(each[fold] for each in rows))
        errors[fold] = held_out.values - mean - _project(held_out, mean, own) @ own.T
        errors[fold] *= _leverage_factors(held_out.is_replaced, own, axes)
    return errors


def _capped_distances(residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return each row's distance from the subspace, given its standardised residuals and their scales.

    Each residual is capped, so that it takes many deviating values to make a distant row. Gaps are made up for.
    """
    share = ~np.isnan(residuals) @ scale**2 / (scale**2).sum()
    squares = np.square(np.nan_to_num(np.clip(residuals, -_RESIDUAL_CAP, _RESIDUAL_CAP)) * scale).sum(axis=1)
    return np.asarray(np.sqrt(squares / np.where(share > 0, share, np.nan)))


def orthogonal_cutoff(distances: np.ndarray, quantile: float, scale: np.ndarray, n_rows: int = 0) -> float:
    """Return the limit of the distances, whose power 2/3 is close to normal, or with ``n_rows`` to Student's t.

    It is at least a typical distance, and below that of a row whose residuals are all capped.
    """
    fit = _mcd(distances[:, None] ** (2 / 3))
    typical = np.linalg.norm(scale)
    deviations = stdtrit(1 + _DISTANCE_DF * n_rows, quantile) if n_rows else ndtri(quantile)
    limit = max(fit.loc[0] + deviations * fit.scale[0], 0) ** 1.5
    return float(np.clip(limit, typical, _HIGHEST_CUTOFF * typical))


def _concentrated(scores: np.ndarray, start: np.ndarray, h: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the reweighted MCD centre and covariance of the scores, by concentration steps from the rows ``start``."""
    k = scores.shape[1]

    def estimate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        centre, covariance = scores[rows].mean(axis=0), np.atleast_2d(np.cov(scores[rows].T))
        precision = np.linalg.pinv(covariance, rtol=_MIN_VARIANCE_SHARE, hermitian=True)
        squares = ((scores - centre) @ precision * (scores - centre)).sum(axis=1)
        consistency = np.median(squares) / distance_cutoff(k, 0.5) ** 2 or 1.0
        return centre, covariance * consistency, squares / consistency

    rows = start
    for _ in range(_MAX_STEPS):
        before, rows = rows, np.sort(np.argsort(estimate(rows)[2])[:h])
        if np.array_equal(before, rows):
            break
    is_inlier = estimate(rows)[2] <= distance_cutoff(k, _REWEIGHTING_QUANTILE) ** 2
    return estimate(np.union1d(rows, np.flatnonzero(is_inlier)))[:2]


class Judgement(NamedTuple):
    """The scores, residuals, flags and distances of some rows."""

    scores: np.ndarray
    residuals: np.ndarray  # standardised
    flags: np.ndarray
    fitted: np.ndarray
    orthogonal_distances: np.ndarray
    score_distances: np.ndarray


@dataclass(frozen=True, kw_only=True)
class MacroModel(Part):
    """The components of the ``used`` variables, each divided by its ``unit``."""

    ddc: Model | None = stored(part=model_from_state)  # of the divided variables; None if it can analyse none
    used: np.ndarray
    unit: np.ndarray
    mean: np.ndarray
    loadings: np.ndarray
    variance: np.ndarray
    total_variance: float
    residual_scale: np.ndarray
    orthogonal_cutoff: float
    quantile: float
    n_rows: int = 0  # of a calibrated fit, and else 0
    rescaling: Rescaling | None = stored(part=Rescaling, default=None)  # it comes first, so all else is on its scale
    zeros: ZeroPolicy = "value"
    standardized: bool
    codes: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # and small counts, among the used

    @property
    def score_cutoff(self) -> float:
        """The score distance that the share ``quantile`` of normal rows stays within."""
        k, m = len(self.variance), _SCORE_DF * self.n_rows
        if m < k + 2:
            return distance_cutoff(k, self.quantile)
        return float(np.sqrt(k * m / (m - k) * fdtri(k, m - k, self.quantile)))  # Hotelling's

    def cleaned(self, X: np.ndarray) -> Cleaned:
        """Pass new rows through DDC."""
        values = X / self.unit
        return Cleaned.of(
            values, None if self.ddc is None else flag_values(as_matrix(values), self.ddc, WANTED), self.mean
        )

    def judge(self, rows: Cleaned, errors: np.ndarray | None = None) -> Judgement:
        """Project the rows, flag their values, and measure their distances. Fitted rows bring held-out ``errors``."""
        scores = _project(rows, self.mean, self.loadings)
        fitted = self.mean + scores @ self.loadings.T
        if errors is None:
            errors = rows.values - fitted
            errors *= _leverage_factors(rows.is_replaced, self.loadings, self.loadings) if self.n_rows else 1
        residuals = errors / self.residual_scale
        distances = _capped_distances(residuals, self.residual_scale)
        if self.n_rows:
            tails = stdtr(_RESIDUAL_DF * self.n_rows, -abs(residuals))
            residuals = np.copysign(ndtri(np.maximum(tails, 1e-300)), residuals)
        flags = np.where(abs(residuals) > normal_cutoff(self.quantile), np.sign(residuals), 0).astype(np.int8)
        flags[:, self.codes] = 0
        return Judgement(
            scores=scores,
            residuals=residuals,
            flags=flags,
            fitted=fitted * self.unit,
            orthogonal_distances=distances,
            score_distances=np.sqrt((scores**2 / np.where(self.variance > 0, self.variance, np.inf)).sum(axis=1)),
        )


def _residual_scales(residuals: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return each column's robust scale, or if that is 0 its root mean square, and at least the ``floor``."""
    scale = row_scales(residuals.T)
    return np.asarray(np.maximum(np.where(scale > 0, scale, np.sqrt(row_means(residuals.T**2))), floor))


def fit_components(
    rows: Cleaned, k: int, support: float, quantile: float, seed: int, *, calibrated: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the mean, the loadings, their variances, and the scale of each variable's residuals.

    If ``calibrated``, the rows are chosen by held-out residuals, which are returned last. Otherwise a row that a fit
    left out lies further from it than one that it took in, and is flagged for that alone.
    """
    n = len(rows.values)
    h = min(max(int(np.ceil(support * n)), (n + k + 2) // 2), n)
    spreads = row_scales((rows.imputed - np.median(rows.imputed, axis=0)).T)
    floor = np.maximum(_RESOLUTION * spreads, _ROUNDING * (spreads.max() or 1.0))
    outlyingness = _outlyingness(rows.imputed, np.random.default_rng(seed))
    core = np.sort(np.lexsort((outlyingness, rows.is_suspect))[:h])
    mean, axes = _fit_subspace(rows, core, k)

    if calibrated:
        residuals = _held_out_errors(rows, core, axes, seed)
    else:
        residuals = rows.values - mean - _project(rows, mean, axes) @ axes.T
    scale = _residual_scales(residuals, floor)
    distances = _capped_distances(residuals / scale, scale)
    is_close = (distances <= orthogonal_cutoff(distances, quantile, scale, n * calibrated)) & ~rows.is_suspect
    kept = np.union1d(np.flatnonzero(is_close), core[np.argsort(distances[core])[: k + 1]])
    mean, axes = _fit_subspace(rows, kept, k)

    scores = _project(rows, mean, axes)
    in_kept = np.flatnonzero(np.isin(kept, core))
    centre, covariance = _concentrated(
        scores[kept], in_kept, max(len(in_kept), int(np.ceil(_SCORE_SUPPORT * len(kept))))
    )
    variance, rotation = leading_eigenpairs(covariance, k)
    loadings = axes @ rotation
    errors = _held_out_errors(rows, kept, axes, seed) if calibrated else None
    scale = _residual_scales((rows.values - mean - scores @ axes.T if errors is None else errors)[kept], floor)
    return mean + axes @ centre, loadings * positive_signs(loadings), variance, scale, errors
