"""Search once for the candidates of all the folds that leave out a single sample."""

from __future__ import annotations

import numpy as np

from ..._kernels.lanes import LANES
from ..._kernels.left_out import search_left_out
from ..._kernels.tiles import aligned_empty, padded
from ..._runtime.parallel import parallel_map, spans
from .exact import SLACK, SPARE_CANDIDATES

# Without a sample that holds all but this share of a variable's sum of squares, the rest is lost to float32's rounding.
_MIN_SHARE_LEFT = 1e-7
_TASK = 512


def _as_tiles(residuals: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Return the variables in the form that `_kernels.left_out` describes."""
    d, n = residuals.shape
    x = np.zeros((padded(d), n))
    x[:d] = residuals
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), np.finfo(np.float64).tiny)
    c = x / np.sqrt(np.where(leverage < 1 - 1e-9, 1 - leverage, np.inf))
    left = 1 - c * c
    g = 1 / np.sqrt(np.where(left > _MIN_SHARE_LEFT, left, np.inf))
    tiles = aligned_empty((len(x) // LANES, 3 * n, LANES), np.float32)
    tiles[:] = np.hstack([x, g, c * g]).reshape(-1, LANES, 3 * n).transpose(0, 2, 1)
    return tiles


def left_out_candidates(residuals: np.ndarray, leverage: np.ndarray, k: int, min_corr: float) -> np.ndarray:
    """Return, for each sample and variable, candidates that hold its ``k`` neighbours without that sample.

    ``residuals``, of shape (d, n) and without gaps, are from least squares on a design with this ``leverage``. The
    neighbours are those by the residuals of the same regression without the sample. Places left over hold -1.
    """
    d, n = residuals.shape
    tiles = _as_tiles(residuals, leverage)
    out = np.empty((n, d, k + SPARE_CANDIDATES), np.int32)
    least = max(min_corr - SLACK, 0.0)
    parallel_map(lambda span: search_left_out(tiles, d, span.start, least, out[:, span]), spans(d, _TASK), "Folds")
    return out
