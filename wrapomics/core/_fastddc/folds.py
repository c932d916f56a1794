"""What calibrated FastDDC and the cohort model share when they predict held-out samples from neighbours."""

from __future__ import annotations

import math

import numpy as np

from ..._kernels.bivariate import MIN_SHARED_ROWS
from ..._runtime.parallel import spans
from ..._types import SearchMethod
from .._neighbors.exact import SPARE_CANDIDATES
from .._neighbors.left_out import left_out_candidates
from .._neighbors.measures import Search
from .calibrated import se_inflation

# From about this many variables, the clustered search overtakes the exact one in `python -m benchmarks search`.
_EXACT_FOLDS_UP_TO = 24_000

# The rest are empirical, not derived. `python -m benchmarks quality` measures the resulting error rates and precision.
MAX_NEIGHBORS = 30
_FOLDS_BY_MAX_ROWS = {50: 10, 300: 5}  # with more rows than any of these, there are `_MIN_FOLDS`
_MIN_FOLDS = 3
_LEAVE_ONE_OUT_UP_TO = 12
_INFLATION_SCALES = (np.inf, *np.geomspace(4, 0.125, 11))


def _fold_count(n: int) -> int:
    """Return the number of folds for n rows.

    Each fold costs a neighbour search, and the more rows there are, the less it matters how many are left out.
    """
    if n <= _LEAVE_ONE_OUT_UP_TO:
        return n
    return next((folds for max_rows, folds in _FOLDS_BY_MAX_ROWS.items() if n <= max_rows), _MIN_FOLDS)


def draw_folds(n: int, seed: int, count: int | None = None) -> list[np.ndarray]:
    """Split n rows at random, and return each fold's positions in ascending order."""
    count = count or _fold_count(n)
    fold_of = np.random.default_rng(seed).permutation(n) % count
    return [np.flatnonzero(fold_of == fold) for fold in range(count)]


def share_one_search(folds: list[np.ndarray]) -> bool:
    """Whether `shared_candidates` serves these folds, given that the variables have no gaps."""
    return len(folds) > MIN_SHARED_ROWS and all(len(fold) == 1 for fold in folds)


def shared_candidates(
    residuals: np.ndarray, leverage: np.ndarray, k: int, min_corr: float, search: SearchMethod
) -> np.ndarray:
    """Return `left_out_candidates`. Unless ``search`` is exact, a wide table is searched in blocks of its variables.

    Among so few samples, a wider search adds chance neighbours as fast as true ones, and predicts no better.
    """
    d = len(residuals)
    count = 1 if search == "exact" else math.ceil(d / _EXACT_FOLDS_UP_TO)
    out = np.empty((len(leverage), d, k + SPARE_CANDIDATES), np.int32)
    for block in spans(d, math.ceil(d / count)):
        found = left_out_candidates(residuals[block], leverage, k, min_corr)
        out[:, block] = np.where(found < 0, -1, found + np.int32(block.start)) if block.start else found
    return out


def fold_search(d: int, search: SearchMethod) -> Search:
    """Return the search for a fold of d variables: the exact one, unless they are many and ``search`` is another."""
    return "exact" if search == "exact" or d <= _EXACT_FOLDS_UP_TO else "clustered"


def likeliest_inflation_scale(errors: np.ndarray, neighbor_variance: np.ndarray) -> float:
    """Choose the parameter of `se_inflation` from a grid. Errors are taken as normal, with a scale for each row."""
    seen = ~np.isnan(errors)
    count = seen.sum(axis=1)
    squares = np.nan_to_num(errors) ** 2

    def deviance(inflation_scale: float) -> float:
        variance = se_inflation(neighbor_variance, inflation_scale) ** 2
        own = np.log(np.maximum((squares / variance).sum(axis=1), np.finfo(squares.dtype).tiny))
        return float(count @ own + np.log(variance[seen]).sum())

    return float(min(_INFLATION_SCALES, key=deviance))
