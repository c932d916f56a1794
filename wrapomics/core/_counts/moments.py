"""The moments of scores within the bins, and the test of a correlation against permutations within the bins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from .._stats.pvalues import gamma_tails

_FLAT = 1e-5  # a variance, as a share of the mean square, that products in float32 cannot tell from 0
_SKEWED_FROM = 1.5  # a normal score; nearer to 0, no p-value is small, whatever the skewness
_LEAST_SKEW = 0.01  # it keeps the gamma's shape finite


class Moments(NamedTuple):
    """What correlations and their tests need of each column of scores.

    ``tables`` has the shape (4, columns, bins), and is for scores of length 1. The product of two columns' rows in the
    first table is what the bins' means add to the product of those columns. In the others it is the variance, the third
    cumulant and, to the leading order, the fourth of their correlation, when cells are permuted (Pitman 1937).
    """

    lengths: np.ndarray  # after centring within the bins; infinite for a column that is then 0
    tables: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, sizes: np.ndarray) -> Moments:
        """Build them from the sums of the first four powers, of shape (columns, bins, 4), and the bins' sizes."""
        first, second, third, fourth = np.moveaxis(sums, 2, 0)
        mean = first / sizes
        squares = np.maximum(second - mean * first, 0)
        cubes = third - 3 * mean * second + 2 * mean**2 * first
        fourths = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**3 * first
        lengths = np.sqrt(np.where(squares.sum(axis=1) > _FLAT * second.sum(axis=1), squares.sum(axis=1), np.inf))
        tables = (
            first / np.sqrt(sizes),
            squares / np.sqrt(np.maximum(sizes - 1, 1)),
            cubes * np.sqrt(sizes / np.maximum((sizes - 1.0) * (sizes - 2.0), 1)),
            (fourths - 3 * squares**2 / sizes) / np.sqrt(sizes),
        )
        scaled = [table / lengths[:, None] ** power for power, table in enumerate(tables, 1)]
        return cls(lengths, np.array(scaled, np.float32))

    def columns(self, chosen: slice | np.ndarray) -> Moments:
        """Return the moments of some columns."""
        return Moments(self.lengths[chosen], self.tables[:, chosen])

    def correlations(self, products: np.ndarray, other: Moments) -> np.ndarray:
        """Turn the products of these columns with those of ``other`` into correlations within the bins."""
        r = products / self.lengths[:, None]
        r /= other.lengths
        r -= self.tables[0] @ other.tables[0].T
        return np.asarray(np.clip(r, -1, 1, out=r))

    def cumulants(self, other: Moments) -> np.ndarray:
        """Return the second to fourth cumulants of the correlations of these columns with those of ``other``."""
        return np.asarray(self.tables[1:] @ other.tables[1:].transpose(0, 2, 1))


def permutation_pvalues(r: np.ndarray, cumulants: np.ndarray) -> np.ndarray:
    """Return two-sided p-values. Far out, they are a gamma variable's of at least that skewness and kurtosis."""
    variance = np.where(cumulants[0] > 0, cumulants[0], np.inf).astype(np.float64)
    z = abs(r) / np.sqrt(variance)
    pvalues = erfc(z * 0.5**0.5)
    far = z > _SKEWED_FROM
    variance = variance[far]
    third, fourth = cumulants[1][far].astype(np.float64), cumulants[2][far]
    skew = np.sqrt(np.maximum(np.maximum(third**2 / variance, fourth / 1.5) / variance**2, _LEAST_SKEW**2))
    pvalues[far] = np.maximum(pvalues[far], gamma_tails(z[far], skew))
    return np.asarray(pvalues)
