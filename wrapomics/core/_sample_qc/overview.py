"""Figures that describe the samples, for the eye: their distributions, and their correlations with each other."""

from __future__ import annotations

import numpy as np

from .._stats.quantiles import row_quantiles
from .._stats.rows import by_blocks, row_means, row_scales

PERCENTILES = (5, 25, 50, 75, 95)  # of a box plot
_Z_CAP = 3.0  # values are capped and not wrapped, which would erase the markers of a small group


def percentiles(Y: np.ndarray) -> np.ndarray:
    """Return each sample's `PERCENTILES`, of shape (samples, 5). Y has variables in rows."""

    def of_samples(span: slice) -> np.ndarray:
        by_sample = np.ascontiguousarray(Y[:, span].T)
        return np.column_stack([row_quantiles(by_sample, percent / 100) for percent in PERCENTILES])

    return np.concatenate(by_blocks(of_samples, Y.T, most_rows=64))


def sample_correlations(Y: np.ndarray) -> np.ndarray:
    """Return the correlations between the samples of their variables' capped robust z-scores. A gap counts as 0."""

    def capped_z_scores(span: slice) -> np.ndarray:
        centred = Y[span] - row_quantiles(Y[span], 0.5)[:, None]
        scale = row_scales(centred)
        return np.asarray(np.clip(centred[scale > 0] / scale[scale > 0, None], -_Z_CAP, _Z_CAP), np.float32)

    Z = np.concatenate(by_blocks(capped_z_scores, Y))
    Z -= row_means(Z.T).astype(np.float32)
    np.nan_to_num(Z, copy=False)
    products = Z.T @ Z
    lengths = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), np.nan))
    return np.asarray(np.clip(products / np.outer(lengths, lengths), -1, 1))
