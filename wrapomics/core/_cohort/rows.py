"""Robust statistics of the rows of an array, which skip NaN."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._kernels.elementwise import ZERO_IS_VALUE, ColumnRules, ElementwiseMap
from ..._kernels.residuals import capped_root_mean_squares
from ..._kernels.scales import MEAN_CAPPED, SQUARE_CAP
from ..._runtime.parallel import parallel_map, parallel_stream, spans
from ...transforms import Wrap
from .._quantiles import row_quantiles

_Result = TypeVar("_Result")

# Caps on a squared z-score, and the mean of the capped square at the normal. They withstand 16% and 30% of outliers.
_EFFICIENT_CAP = (2.5**2, 0.9775599834528071)
_RESISTANT_CAP = (SQUARE_CAP, MEAN_CAPPED)
# The robust regression. Its constants are empirical, and set only where the rounds of wrapping start.
_DESIGN_STEPS = 16
_HUBER_CUTOFF = 2.0  # in scales
_LARGEST_EFFECT = 1000  # in scales about the median
_COOLING = 0.6  # the cutoff starts at the largest residual, and falls by this factor in each step
_MIN_UNEXPLAINED = 1e-3  # the scale about the design's fit is at least this share of that about the median

_BLOCK_CELLS = 2**16  # so that a block's temporary arrays stay in the cache
_MIN_BLOCK_ROWS = 256  # fewer make matrix products slow


def _blocks(A: np.ndarray) -> list[slice]:
    return spans(len(A), max(_BLOCK_CELLS // max(A.shape[1], 1), _MIN_BLOCK_ROWS))


def by_blocks(function: Callable[[slice], _Result], A: np.ndarray) -> list[_Result]:
    """Call ``function`` on spans of the rows of A, on several threads."""
    return parallel_map(function, _blocks(A))


def sum_over_blocks(function: Callable[[slice], np.ndarray], A: np.ndarray) -> np.ndarray:
    """Add up the results of `by_blocks`, in a fixed order and holding only a few at a time."""
    return np.asarray(sum(parallel_stream(function, _blocks(A))))


def evenly_spaced(chosen: np.ndarray, most: int) -> np.ndarray:
    """Return the positions of at most ``most`` of the true entries of a mask, spread evenly over them."""
    positions = np.flatnonzero(chosen)
    return positions[:: max(-(-len(positions) // most), 1)]


def row_scales(residuals: np.ndarray, *, resistant: bool = False) -> np.ndarray:
    """Return each row's robust root mean square, which is consistent at the normal. It is 0 for a row of gaps."""
    return capped_root_mean_squares(residuals, *(_RESISTANT_CAP if resistant else _EFFICIENT_CAP))


def row_means(values: np.ndarray, empty: float = 0.0) -> np.ndarray:
    """Return each row's mean, or ``empty`` for a row of gaps."""
    seen = ~np.isnan(values)
    count = seen.sum(axis=1)
    return np.where(count > 0, np.where(seen, values, 0).sum(axis=1, dtype=np.float64) / np.maximum(count, 1), empty)


def wrapped(z: np.ndarray, widths: np.ndarray | float = 1.0) -> np.ndarray:
    """Return width × ψ(z / width) for the paper's wrapping function ψ, with a width for each column. Gaps become 0."""
    scale = np.broadcast_to(widths, z.shape[1])
    rules = ColumnRules(loc=0.0, scale=scale, centre=0.0, multiplier=1.0, fill=0.0, zero=ZERO_IS_VALUE)
    return ElementwiseMap(Wrap()._psi_params, rules.stacked()).dense(z)


def robust_regression(logs: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, ...]:
    """Regress each row on a design that starts with an intercept, by Huber's method.

    Returns the coefficients and the scale about them, and the robust scale and root mean square about the median.
    """
    coefficients = np.zeros((len(logs), design.shape[1]))
    coefficients[:, 0] = row_quantiles(logs, 0.5)
    residuals = np.clip(logs - coefficients[:, :1], -1e150, 1e150)
    scale = total_scale = row_scales(residuals)
    root_mean_square = np.sqrt(row_means(residuals**2))
    if design.shape[1] > 1:
        to_coefficients = np.linalg.pinv(design).T
        largest = np.minimum(np.nanmax(abs(residuals), axis=1), np.where(scale > 0, _LARGEST_EFFECT * scale, np.inf))
        for step in range(_DESIGN_STEPS):
            cutoff = np.maximum(_HUBER_CUTOFF * scale, largest * _COOLING**step)[:, None]
            change = np.nan_to_num(np.clip(residuals, -cutoff, cutoff)) @ to_coefficients
            coefficients += change
            residuals -= change @ design.T
            scale = np.maximum(row_scales(residuals), _MIN_UNEXPLAINED * total_scale)
    return coefficients, scale, total_scale, root_mean_square
