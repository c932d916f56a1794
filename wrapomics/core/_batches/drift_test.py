"""Test for drift: whether samples that were run at nearly the same time are alike, within their batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._stats.quantiles import row_quantiles
from .._stats.rows import row_scales, row_z_scores, wrapped

LAG = 3  # places in the run; closer samples are often injections of one vial
MIN_PAIRS = 9  # so a run of 12
_VARIABLES = 500  # a sample; arbitrary
_PERMUTATIONS = 199


class DriftTest(NamedTuple):
    """The share of the variance within batches and groups that is drift, and its p-value. NaN if it cannot be told."""

    share: float
    pvalue: float


def drift_test(Y: np.ndarray, batch: np.ndarray, group: np.ndarray, order: np.ndarray, seed: int) -> DriftTest:
    """Correlate the wrapped residuals of samples `LAG` places apart, and compare that with random orders.

    Y has variables in rows. A smooth drift hardly changes over so few places, so the correlation is its share.
    """
    in_order = np.lexsort((order, batch))
    batch, group = batch[in_order], group[in_order]
    is_pair = batch[LAG:] == batch[:-LAG]
    if is_pair.sum() < MIN_PAIRS:
        return DriftTest(np.nan, np.nan)
    residuals = Y[:: len(Y) // _VARIABLES + 1, in_order].astype(np.float64)
    cells = pd.factorize(batch * (group.max() + 2) + group)[0]
    for cell in range(cells.max() + 1):
        residuals[:, cells == cell] -= row_quantiles(residuals[:, cells == cell], 0.5)[:, None]
    scale = row_scales(residuals)
    if not (scale > 0).any():
        return DriftTest(np.nan, np.nan)
    Z = row_z_scores(wrapped(residuals[scale > 0] / scale[scale > 0, None])).T.astype(np.float32, order="C")

    def correlation(samples: np.ndarray) -> float:
        return float(np.einsum("ij,ij->i", Z[samples[LAG:]], Z[samples[:-LAG]])[is_pair].mean() / Z.shape[1])

    rng, by_cell = np.random.default_rng(seed), np.argsort(cells, kind="stable")
    by_chance = np.empty(_PERMUTATIONS)
    for at in range(_PERMUTATIONS):
        shuffled = np.empty(len(cells), np.intp)
        shuffled[by_cell] = np.argsort(cells + rng.random(len(cells)))
        by_chance[at] = correlation(shuffled)
    found = correlation(np.arange(len(cells)))
    return DriftTest(max(found - by_chance.mean(), 0.0), (1 + int((by_chance >= found).sum())) / (1 + _PERMUTATIONS))
