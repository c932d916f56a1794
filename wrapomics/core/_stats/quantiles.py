"""Quantiles of the rows of an array with gaps."""

from __future__ import annotations

import numpy as np


def row_quantiles(values: np.ndarray, quantile: float) -> np.ndarray:
    """Return what ``np.nanquantile(values, quantile, axis=1)`` does, many times faster, and without a warning."""
    if values.shape[1] == 0:
        return np.full(len(values), np.nan)
    ordered = np.array(values, order="C")
    ordered.sort(axis=1)  # NaN goes last
    position = quantile * np.maximum(values.shape[1] - np.isnan(values).sum(axis=1) - 1, 0)
    rows = np.arange(len(values))
    below = ordered[rows, np.floor(position).astype(np.intp)]
    above = ordered[rows, np.ceil(position).astype(np.intp)]
    fraction = position % 1
    return np.asarray(below * (1 - fraction) + above * fraction)
