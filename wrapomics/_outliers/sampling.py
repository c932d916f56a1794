"""Choose the samples of a fit, and the variables that stand for all others.

A choice by position would depend on the order of the input. One by rank in some statistic would be made anew whenever
a changed value moves one rank, and with it all those between. So each choice here rests on the values of a single
sample or variable, before any normalisation, and a change elsewhere leaves it as it was.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._columns import group_columns
from .._matrix import Matrix
from .._stats import evenly_spaced

_MIN_GROUP_ROWS = 10  # a sample of the rows holds this many of each group that has them
_HASHED_VALUES = 8  # a sample's largest; few, so that a variable that is dropped is seldom among them
# A variable's mean absolute z-score differs from another's by about 0.01 or more, and rounding moves it by under 1e-6.
# Times this, its fractional part is as good as random, and yet the same in float32.
_CYCLES = 1000
_TICKETS = 2**16 - 1


def _hashes(part: Matrix, _: slice) -> np.ndarray:
    """Return for each row a hash of its largest values and one of all, whatever their order and their precision."""
    with np.errstate(over="ignore"):
        values = np.nan_to_num(part.dense().astype(np.float32, order="C"), copy=False, nan=-np.inf) + np.float32(0)
    values.partition(max(values.shape[1] - _HASHED_VALUES, 0), axis=1)
    hashes = pd.util.hash_array(values.ravel()).reshape(values.shape)
    return np.column_stack([hashes[:, -_HASHED_VALUES:].sum(axis=1), hashes.sum(axis=1)])


def _random_order(matrix: Matrix, seed: int) -> np.ndarray:
    """Shuffle the rows by a hash of their largest values, or of all their values if another row has the same."""
    of_largest, of_all = np.concatenate(list(matrix.by_rows(_hashes, "Drawing samples"))).T
    hashes = np.where(pd.Index(of_largest).duplicated(keep=False), of_all, of_largest)
    salt = np.random.default_rng(seed).integers(2**63, dtype=np.uint64)
    return np.argsort(pd.util.hash_array(hashes ^ salt), kind="stable")


def draw_rows(matrix: Matrix, covariates: pd.DataFrame, size: int | None, seed: int) -> np.ndarray:
    """Draw ``size`` rows, and a few more of each group that would have too few."""
    n = len(covariates)
    if size is None or n <= size:
        return np.arange(n)
    order = _random_order(matrix, seed) if matrix.shape[1] else np.arange(n)
    is_drawn = np.arange(n) < size
    for name in group_columns(covariates):
        groups = pd.Series(pd.factorize(covariates[name].iloc[order])[0])
        if groups.max() >= size / 2:
            raise ValueError(
                f"The covariate {name!r} has {groups.max() + 1:,} groups, too many for a fit on {size:,} of the "
                f"{n:,} samples. Leave it out, or raise fit_rows."
            )
        is_drawn |= groups.groupby(groups).cumcount().to_numpy() < np.clip(
            size // (groups.max() + 1), 2, _MIN_GROUP_ROWS
        )
    return np.sort(order[is_drawn])


def draw_tickets(sizes: np.ndarray) -> np.ndarray:
    """Return the tickets of `Informative`, from the variables' mean absolute z-scores."""
    return (1 + _TICKETS * (_CYCLES * sizes % 1)).astype(np.uint16)


class Informative(NamedTuple):
    """The variables that are measured well enough for the estimates that all share, and a lottery among them."""

    mask: np.ndarray
    tickets: np.ndarray  # all are 0 in a model that was stored without any, which drew by position

    def sampled(self, most: int) -> np.ndarray:
        """Return the positions of the ``most`` with the lowest tickets, and of any that tie with the last."""
        tickets = self.tickets[self.mask]
        if len(tickets) <= most or not tickets.any():
            return evenly_spaced(self.mask, most)
        return np.flatnonzero(self.mask & (self.tickets <= np.partition(tickets, most - 1)[most - 1]))
