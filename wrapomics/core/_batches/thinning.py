"""Make batches equally deep, so that the noise of small sums of cells does not pass for a batch effect."""

from __future__ import annotations

import numpy as np

_MIN_RATIO = 1.3  # of two batches' median depths; below it nothing is thinned. A rule of thumb


def matched_shares(depths: np.ndarray, batch: np.ndarray) -> np.ndarray | None:
    """Return the share of each sample's counts to keep, or None if the batches are about equally deep.

    A sample keeps the least depth that any batch has at its quantile. One with the code -1 keeps all.
    """
    members = [np.flatnonzero(batch == code) for code in np.unique(batch[batch >= 0])]
    medians = [np.median(depths[own]) for own in members]
    if max(medians) < _MIN_RATIO * min(medians):
        return None
    shares = np.ones(len(depths))
    for own in members:
        quantiles = (np.argsort(np.argsort(depths[own])) + 0.5) / len(own)
        least = np.min([np.quantile(depths[other], quantiles, method="hazen") for other in members], axis=0)
        shares[own] = np.minimum(least / depths[own], 1)
    return shares


def thinned(counts: np.ndarray, shares: np.ndarray, seed: int) -> np.ndarray:
    """Keep each count of a row with that row's probability. Samples are in rows."""
    return np.asarray(np.random.default_rng(seed).binomial(counts.astype(np.int64), shares[:, None]), np.float64)
