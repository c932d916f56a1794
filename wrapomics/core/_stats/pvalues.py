"""Conversions between normal scores, p-values and false discovery rates."""

from __future__ import annotations

import numpy as np
from scipy.special import erfc, gammainc, gammaincc, ndtri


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


def gamma_tails(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Return P(|Z| >= z) for a gamma variable Z of mean 0, variance 1 and this skewness."""
    shape = 4 / skew**2
    distance = z * np.sqrt(shape)
    return np.asarray(gammaincc(shape, shape + distance) + gammainc(shape, np.maximum(shape - distance, 0)))
