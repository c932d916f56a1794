"""Estimate each variable's drift along the order of a run, by Gaussian process regression on wrapped residuals."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.special import softmax

from .._cohort.rows import row_scales, wrapped
from .._quantiles import row_quantiles

# The candidate curves. A variable's drift is their posterior mean, under a prior that the batch's variables share.
_LENGTHS = (1.0, 0.3, 0.1)  # over which a curve changes, as a share of the batch's run
_VARIANCE_RATIOS = (0.1, 0.5, 2.5, 12.0)  # of the drift to the noise
_PRIOR_STEPS = 30
_MIN_SAMPLES = 4  # that a batch's curve is fitted to
_WIDTH = 2.0  # of the wrapping function, which must let the drift itself through


def _drift_in_batch(Z: np.ndarray, fitted_at: np.ndarray, wanted_at: np.ndarray) -> np.ndarray:
    """Return the curves through the rows of Z, at positions that run from 0 to 1. Their level is left to the batch."""
    n = len(fitted_at)
    contrasts = np.linalg.svd(np.ones((1, n)))[2][1:].T
    Z = Z @ contrasts
    smoothers, log_likelihoods = [], []
    for length, ratio in [(1.0, 0.0), *product(_LENGTHS, _VARIANCE_RATIOS)]:
        own, cross = (ratio * np.exp(-(((at[:, None] - fitted_at) / length) ** 2) / 2) for at in (fitted_at, wanted_at))
        covariance = contrasts.T @ own @ contrasts + np.eye(n - 1)
        solved = Z @ np.linalg.inv(covariance)
        squares = np.maximum((solved * Z).sum(axis=1), 1e-12)
        log_likelihoods.append(-((n - 1) * np.log(squares) + np.linalg.slogdet(covariance)[1]) / 2)
        smoothers.append(np.linalg.solve(covariance, (cross @ contrasts).T))
    likelihoods = softmax(np.array(log_likelihoods), axis=0)
    prior = np.ones((len(smoothers), 1))
    for _ in range(_PRIOR_STEPS):
        weights = prior * likelihoods / (prior * likelihoods).sum(axis=0)
        prior = weights.sum(axis=1, keepdims=True) + 1
    curves = np.sum(
        [weight[:, None] * (Z @ smoother) for weight, smoother in zip(weights, smoothers, strict=True)], axis=0
    )
    return np.asarray(curves - curves.mean(axis=1, keepdims=True))


def estimate_drift(residuals: np.ndarray, batch: np.ndarray, order: np.ndarray, is_qc: np.ndarray | None) -> np.ndarray:
    """Return the drift in each cell. A batch's curve goes through its QC samples if it has enough, and else all."""
    drift = np.zeros_like(residuals)
    for code in np.unique(batch):
        members = np.flatnonzero(batch == code)
        has_qc = is_qc is not None and is_qc[members].sum() >= _MIN_SAMPLES
        used = is_qc[members] if is_qc is not None and has_qc else np.ones(len(members), bool)
        if used.sum() < _MIN_SAMPLES or np.ptp(order[members]) == 0:
            continue
        positions = (order[members] - order[members].min()) / np.ptp(order[members])
        values = residuals[:, members[used]]
        values = values - row_quantiles(values, 0.5)[:, None]
        scale = np.maximum(row_scales(values), 1e-300)[:, None]
        drift[:, members] = scale * _drift_in_batch(wrapped(values / scale, _WIDTH), positions[used], positions)
    return drift
