"""Test for unusual shares of cell types, in single samples and between batches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, stdtr

from .._kernels.scales import MAD_FACTOR
from .design import BatchDesign
from .testing import PERMUTED_ROWS, permutation_test

_MIN_GROUP = 3  # for a median of its own
_MIN_SPREAD = 0.2  # of the log odds between donors, so that a tight study does not make trifles significant
_MAD_EFFICIENCY = 0.37  # its degrees of freedom for each value
_COMPOSITION_CAP = 3.0  # of a z-score, so that one sample does not make a batch effect
_COMPOSITION_PERMUTATIONS = 1999


class Composition(NamedTuple):
    """For each sample and type: its share, that of comparable samples, and how far the two are apart."""

    shares: np.ndarray
    expected: np.ndarray
    log_odds_ratios: np.ndarray
    z: np.ndarray
    pvalues: np.ndarray  # adjusted for the numbers of samples and types, by Bonferroni's rule


def composition(counts: np.ndarray, groups: np.ndarray) -> Composition:
    """Compare the log odds of each type with their median in the sample's group, allowing for the numbers of cells."""
    totals = counts.sum(axis=1, keepdims=True)
    odds = np.log((counts + 0.5) / (totals - counts + 0.5))
    centres = np.tile(np.median(odds, axis=0), (len(odds), 1))
    for group in np.flatnonzero(np.bincount(groups[groups >= 0]) >= _MIN_GROUP):
        centres[groups == group] = np.median(odds[groups == group], axis=0)
    expected, residuals = expit(centres), odds - centres
    sampling = 1 / (totals * expected + 0.5) + 1 / (totals * (1 - expected) + 0.5)
    between = (MAD_FACTOR * np.median(abs(residuals), axis=0)) ** 2 - np.median(sampling, axis=0)
    z = residuals / np.sqrt(np.maximum(between, _MIN_SPREAD**2) + sampling)
    pvalues = 2 * stdtr(_MAD_EFFICIENCY * z.size, -abs(z)) * z.size
    return Composition(counts / totals, expected, residuals, z, np.minimum(pvalues, 1))


def batch_pvalue(z: np.ndarray, design: BatchDesign, seed: int) -> float:
    """Return the p-value for a shift of the shares between batches, or NaN if the design allows no test."""
    rows = design.sample(PERMUTED_ROWS, np.random.default_rng(seed))
    capped = z[rows].clip(-_COMPOSITION_CAP, _COMPOSITION_CAP)
    return permutation_test(
        design.rows(rows), capped @ capped.T, np.zeros(len(rows)), _COMPOSITION_PERMUTATIONS, seed
    ).pvalue_variance
