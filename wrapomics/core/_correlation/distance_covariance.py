"""The distance covariance of two samples, under any pairing of their rows (Székely, Rizzo and Bakirov 2007).

With distances a_ij and b_ij, it is Σ a_ij b_ij / n² - 2 Σ a_i. b_i. / n³ + a.. b.. / n⁴, where a dot sums over its
index. Only the first term needs the pairs, and no n x n matrix is formed.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.distances import distance_sums, point_pair_sums, sorted_pair_sums
from ..._kernels.tiles import aligned_empty, padded
from ..._runtime.parallel import parallel_map, spans

_ROWS_PER_TASK = 512  # a block; arbitrary, and it changes no result


class _Sample:
    """One sample, with all that no pairing changes: its order, its row sums of distances, and its distance variance."""

    def __init__(self, values: np.ndarray, *, univariate: bool) -> None:
        n = len(values)
        self.order = np.argsort(values[:, 0]) if univariate else np.arange(n)
        values = values[self.order]
        values = values - (values[n // 2] if univariate else np.median(values, axis=0))
        values /= abs(values).max() or 1  # so that no square overflows or vanishes
        if univariate:
            self.points = x = values[:, 0]
            below = np.cumsum(x)
            self.sums = x * (2 * np.arange(1, n + 1) - n) + below[-1] - 2 * below
        else:
            self.points = aligned_empty((values.shape[1], padded(n)), np.float64)
            self.sums = np.empty(n)
            self.points[:, :n] = values.T
            self.points[:, n:] = np.nan
            parallel_map(lambda span: distance_sums(self.points, span.start, self.sums[span]), spans(n, _ROWS_PER_TASK))
        pairs = n * np.square(values - values.mean(axis=0)).sum()
        self.variance = float(_centre(pairs, np.square(self.sums).sum(), self.sums.sum() ** 2, n))


def _centre(pairs: np.ndarray, rows: np.ndarray, total: float, n: int) -> np.ndarray:
    """Return the mean product of doubly centred distances, from the three sums in the module's formula."""
    return np.asarray(2 * pairs / n**2 - 2 * rows / n**3 + total / n**4)


class DistanceCorrelation:
    """The distance correlation of X and Y as a function of how their rows are paired.

    A pairing gives, for each row of X, a row of Y. Rows are numbered in sorted order, and ``observed`` is the pairing
    of the data.
    """

    def __init__(self, X: np.ndarray, Y: np.ndarray) -> None:
        self.n = len(X)
        self._univariate = X.shape[1] == Y.shape[1] == 1
        prepare = lambda values: _Sample(values, univariate=self._univariate)  # noqa: E731
        self._x, self._y = (
            parallel_map(prepare, [X, Y]) if self._univariate and self.n > 10_000 else map(prepare, [X, Y])
        )
        ranks = np.empty(self.n, np.int32)
        ranks[self._y.order] = np.arange(self.n)
        self.observed = ranks[self._x.order]

    def _pair_sums(self, pairings: np.ndarray) -> np.ndarray:
        x = self._x.points
        y = self._y.points

        def part(span: slice) -> np.ndarray:
            out = np.empty(len(pairings))
            if self._univariate:
                sorted_pair_sums(x, y, pairings, aligned_empty((self.n + 1, 4), np.float64), out)
            else:
                point_pair_sums(x, y, pairings, span.start, span.stop, aligned_empty(y.shape, np.float64), out)
            return out

        return np.sum(
            parallel_map(part, spans(self.n, self.n if self._univariate else _ROWS_PER_TASK), "Distances"), axis=0
        )

    def squared(self, pairings: np.ndarray) -> np.ndarray:
        """Return the squared distance correlation under each pairing; 0 if either sample is constant."""
        x = self._x
        y = self._y
        if min(x.variance, y.variance) <= 0:
            return np.zeros(len(pairings))
        rows = np.einsum("ij,j->i", y.sums[pairings], x.sums)
        covariance = _centre(self._pair_sums(pairings), rows, x.sums.sum() * y.sums.sum(), self.n)
        return np.clip(covariance / np.sqrt(x.variance * y.variance), 0, 1)
