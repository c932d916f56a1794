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

_Result = TypeVar("_Result")

# Caps on a squared z-score, and the mean of the capped square at the normal. They withstand 16% and 30% of outliers.
_EFFICIENT_CAP = (2.5**2, 0.9775599834528071)
_RESISTANT_CAP = (SQUARE_CAP, MEAN_CAPPED)

_ROUNDING = 1e-12  # a spread below this share of the mean is the error of computing that mean

_BLOCK_CELLS = 2**16  # so that a block's temporary arrays stay in the cache
_MIN_BLOCK_ROWS = 256  # fewer make matrix products slow


def _blocks(A: np.ndarray, most_rows: int = _BLOCK_CELLS) -> list[slice]:
    return spans(len(A), min(max(_BLOCK_CELLS // max(A.shape[1], 1), _MIN_BLOCK_ROWS), most_rows))


def by_blocks(function: Callable[[slice], _Result], A: np.ndarray, most_rows: int = _BLOCK_CELLS) -> list[_Result]:
    """Call ``function`` on spans of the rows of A, on several threads."""
    return parallel_map(function, _blocks(A, most_rows))


def sum_over_blocks(function: Callable[[slice], np.ndarray], A: np.ndarray) -> np.ndarray:
    """Add up the results of `by_blocks`, in a fixed order and holding only a few at a time."""
    return np.asarray(sum(parallel_stream(function, _blocks(A))))


def evenly_spaced(chosen: np.ndarray, most: int) -> np.ndarray:
    """Return the positions of at most ``most`` of the true entries of a mask, spread evenly over them."""
    positions = np.flatnonzero(chosen)
    return positions[:: max(-(-len(positions) // most), 1)]


def without_infinities(values: np.ndarray) -> np.ndarray:
    """Return the values with NaN for ±inf, and without a copy if there is none."""
    return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def row_scales(residuals: np.ndarray, *, resistant: bool = False) -> np.ndarray:
    """Return each row's robust root mean square, which is consistent at the normal. It is 0 for a row of gaps."""
    return capped_root_mean_squares(residuals, *(_RESISTANT_CAP if resistant else _EFFICIENT_CAP))


def row_means(values: np.ndarray, empty: float = 0.0) -> np.ndarray:
    """Return each row's mean, or ``empty`` for a row of gaps."""
    seen = ~np.isnan(values)
    count = seen.sum(axis=1)
    total = (values if seen.all() else np.where(seen, values, 0)).sum(axis=1, dtype=np.float64)
    return np.where(count > 0, total / np.maximum(count, 1), empty)


def row_z_scores(values: np.ndarray) -> np.ndarray:
    """Return each row less its mean and over its root mean square, with 0 in gaps and in rows of equal values."""
    means = row_means(values)[:, None]
    deviations = np.nan_to_num(values - means)
    spreads = np.sqrt((deviations**2).mean(axis=1, keepdims=True))
    return np.asarray(deviations / np.where(spreads > _ROUNDING * abs(means), spreads, np.inf))


def wrapped(z: np.ndarray, widths: np.ndarray | float = 1.0) -> np.ndarray:
    """Return width × ψ(z / width) for the paper's wrapping function ψ, with a width for each column. Gaps become 0."""
    scale = np.broadcast_to(widths, z.shape[1])
    rules = ColumnRules(loc=0.0, scale=scale, centre=0.0, multiplier=1.0, fill=0.0, zero=ZERO_IS_VALUE)
    return ElementwiseMap(Wrap()._psi_params, rules.stacked()).dense(z)
