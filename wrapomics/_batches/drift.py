"""Test by permutation for drift along the order of a run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._stats import row_quantiles, row_scales, row_z_scores, wrapped
from .design import BatchDesign

_LAG = 3  # places in the run; closer samples are often injections of one vial
_MIN_PAIRS = 9  # so a run of 12
_PERMUTATIONS = 199


class DriftTest(NamedTuple):
    """The share of the variance within batches and groups that is drift, and its p-value. NaN if it cannot be told."""

    share: float
    pvalue: float


def drift_test(Y: np.ndarray, batch: np.ndarray, group: np.ndarray, order: np.ndarray, seed: int) -> DriftTest:
    """Correlate the wrapped residuals of samples `_LAG` places apart, and compare that with random orders.

    Y has variables in rows. A smooth drift hardly changes over so few places, so the correlation is its share.
    """
    in_order = np.lexsort((order, batch))
    batch, group = batch[in_order], group[in_order]
    is_pair = batch[_LAG:] == batch[:-_LAG]
    if is_pair.sum() < _MIN_PAIRS:
        return DriftTest(np.nan, np.nan)
    residuals = Y[:, in_order].astype(np.float64)
    strata = pd.factorize(batch * (group.max() + 2) + group)[0]
    for stratum in range(strata.max() + 1):
        residuals[:, strata == stratum] -= row_quantiles(residuals[:, strata == stratum], 0.5)[:, None]
    scale = row_scales(residuals)
    if not (scale > 0).any():
        return DriftTest(np.nan, np.nan)
    Z = row_z_scores(wrapped(residuals[scale > 0] / scale[scale > 0, None])).T.astype(np.float32, order="C")

    def correlation(samples: np.ndarray) -> float:
        return float(np.einsum("ij,ij->i", Z[samples[_LAG:]], Z[samples[:-_LAG]])[is_pair].mean() / Z.shape[1])

    places = BatchDesign(np.arange(len(strata)), strata, pd.RangeIndex(len(strata)))
    by_chance = np.array(list(map(correlation, places.shuffled(_PERMUTATIONS, np.random.default_rng(seed)))))
    found = correlation(np.arange(len(strata)))
    return DriftTest(max(found - by_chance.mean(), 0.0), (1 + int((by_chance >= found).sum())) / (1 + _PERMUTATIONS))
