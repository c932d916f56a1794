"""Plain means and standard deviations that skip gaps and neither overflow nor underflow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .compiling import Out, StridedIn, StridedOut, intp, kernel
from .lanes import (
    LANES,
    doubles,
    get,
    greater,
    lesser,
    muladd,
    put,
    sqrt,
    where,
)
from .tiles import new_tiles, read_tile, write_tile


class Moments(NamedTuple):
    """Each column's count, mean and root mean square deviation, over its finite values."""

    observed: np.ndarray
    mean: np.ndarray
    rms: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation in its n - 1 form; NaN below two values."""
        with np.errstate(all="ignore"):
            return np.where(self.observed > 1, self.rms * np.sqrt(self.observed / (self.observed - 1)), np.nan)


@kernel
def _moments(X: StridedIn, tiles: Out, out: StridedOut) -> None:
    """Write the fields of `Moments` to ``out``, of shape (3, d). Sums are taken in units of each column's range."""
    n = X.shape[0]
    x = tiles[0]
    for left in range(0, X.shape[1], LANES):
        read_tile(X, intp(0), n, left, x)
        count = doubles(0.0)
        low = doubles(np.inf)
        high = doubles(-np.inf)
        for i in range(n):
            value = where(abs(get(x, i)) < np.inf, get(x, i), np.nan)
            count += where(value == value, 1.0, 0.0)
            low = lesser(value, low)
            high = greater(value, high)
            put(x, i, value)
        middle = where(count > 0.0, 0.5 * low + 0.5 * high, 0.0)
        unit = where(high > low, 0.5 * high - 0.5 * low, 1.0)
        inverse_unit = 1.0 / unit
        total = doubles(0.0)
        square = doubles(0.0)
        for i in range(n):
            total += where(get(x, i) == get(x, i), (get(x, i) - middle) * inverse_unit, 0.0)
        mean = total / greater(count, 1.0)
        for i in range(n):
            y = where(get(x, i) == get(x, i), (get(x, i) - middle) * inverse_unit - mean, 0.0)
            square = muladd(y, y, square)
        put(x, 0, count)
        put(x, 1, middle + mean * unit)
        put(x, 2, unit * sqrt(square / greater(count, 1.0)))
        write_tile(x, intp(0), intp(3), left, out)


def block_moments(X: np.ndarray) -> Moments:
    """Return the moments of the columns of a dense block."""
    out = np.empty((3, X.shape[1]))
    _moments(X, new_tiles(1, max(len(X), 3), np.float64), out)
    return Moments(*out)


def pooled(parts: Sequence[Moments]) -> Moments:
    """Combine the moments of blocks of rows into those of all the rows."""
    count, mean, rms = parts[0]
    for part in parts[1:]:
        count = count + part.observed
        share = part.observed / np.maximum(count, 1)
        difference = part.mean - mean
        within = np.hypot(rms * np.sqrt(1 - share), part.rms * np.sqrt(share))
        mean = mean + share * difference
        rms = np.hypot(within, difference * np.sqrt(share * (1 - share)))
    return Moments(count, mean, rms)
