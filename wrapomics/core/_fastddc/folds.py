"""What calibrated FastDDC and the cohort model share when they predict held-out samples from neighbours."""

from __future__ import annotations

import numpy as np

from ..._kernels.bivariate import MIN_SHARED_ROWS
from ..._types import SearchMethod
from .calibrated import se_inflation

# In `python -m benchmarks search`, annoy overtakes the exact search between 10,000 and over 160,000 variables: later
# with fewer samples. This is a round number in that range.
_EXACT_FOLDS_UP_TO = 100_000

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


def share_one_search(folds: list[np.ndarray], d: int) -> bool:
    """Whether `left_out_candidates` serves these folds of d variables, given that the variables have no gaps."""
    return d <= _EXACT_FOLDS_UP_TO and len(folds) > MIN_SHARED_ROWS and all(len(fold) == 1 for fold in folds)


def fold_search(d: int, search: SearchMethod) -> SearchMethod:
    """Return the search for a fold of d variables: the exact one up to `_EXACT_FOLDS_UP_TO`, and then ``search``."""
    return search if d > _EXACT_FOLDS_UP_TO else "exact"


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
