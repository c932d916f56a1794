"""Conversions between normal scores, p-values and false discovery rates."""

from __future__ import annotations

import numpy as np
from scipy.special import erfc, gammainc, gammaincc, ndtr, ndtri

_SADDLEPOINT_SHAPE = 50  # from here on the approximation is within 0.05%, and the exact function is ten times slower


def normal_cutoff(quantile: float) -> float:
    """Return the limit that the share ``quantile`` of normal scores stays within, which is √χ²₁(quantile)."""
    return -float(ndtri((1 - quantile) / 2))


def two_sided_pvalues(scores: np.ndarray) -> np.ndarray:
    """Return the p-values of normal scores. None is exactly 0, which a sparse matrix would not store."""
    return np.asarray(np.maximum(erfc(abs(scores) * 0.5**0.5), np.finfo(scores.dtype).tiny))


def qvalues(pvalues: np.ndarray, tests: int | None = None) -> np.ndarray:
    """Adjust p-values as Benjamini and Hochberg do. With ``tests``, they are the smallest of so many p-values."""
    order = np.argsort(pvalues)[: int((~np.isnan(pvalues)).sum())]
    ratios = pvalues[order] * ((tests or len(order)) / np.arange(1, len(order) + 1))
    out = np.full(len(pvalues), np.nan)
    out[order] = np.minimum(np.minimum.accumulate(ratios[::-1])[::-1], 1)
    return out


def fdr_threshold(pvalues: np.ndarray, tests: int, fdr: float) -> float:
    """Return the level below which p-values are discoveries at this rate. Those above ``fdr`` need not be given."""
    return fdr * max(int((qvalues(pvalues, tests) <= fdr).sum()), 1) / max(tests, 1)


def _saddlepoint_tail(z: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return the chance of a standardised gamma variable beyond ``z``, on its side of 0 (Barndorff-Nielsen 1986)."""
    excess = np.maximum(z / np.sqrt(shape), -1 + 1e-12)
    root = np.sqrt(2 * shape * (excess - np.log1p(excess)))
    return np.asarray(ndtr(-root - np.log(abs(z) / root) / root))


def gamma_tails(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Return P(|Z| >= z) for a gamma variable Z of mean 0, variance 1 and this skewness."""
    shape = 4 / skew**2
    tails = np.empty(shape.shape)
    near = (shape > _SADDLEPOINT_SHAPE) & (z >= 1)  # the approximation divides by zero at the mean
    tails[near] = _saddlepoint_tail(z[near], shape[near]) + _saddlepoint_tail(-z[near], shape[near])
    shape, distance = shape[~near], z[~near] * np.sqrt(shape[~near])
    tails[~near] = gammaincc(shape, shape + distance) + gammainc(shape, np.maximum(shape - distance, 0))
    return tails
