"""DDC's prediction of each variable from its neighbours, and the rows' outlyingness.

Arrays have variables in rows. ``Z`` and ``P`` are padded with NaN to whole vectors.
"""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, kernel
from .lanes import LANES, like, load, prefetch, store, where

_AHEAD = 3  # a neighbour is brought into the cache so many turns early


@kernel
def predict(
    Z: In, cutoff: float, variables: In, starts: In, neighbors: In, weights: In, slopes: In, work: Out, P: Out
) -> None:
    """Set ``P[j]`` to the weighted mean of slope x neighbour for ``variables[j]``.

    The variable itself has the weight 1. Values beyond ``cutoff`` take no part, and a cell
    with nothing to go on is NaN. ``work``, of shape (1, padded n), takes the sums of the weights.
    """
    for j, variable in enumerate(variables):
        for i in range(0, Z.shape[1], LANES):
            z = load(Z, variable, i)
            store(P, j, i, where(abs(z) <= cutoff, z, 0.0))
            store(work, 0, i, where(abs(z) <= cutoff, like(z, 1.0), 0.0))
        for p in range(starts[variable], starts[variable + 1]):
            h, upcoming = np.uintp(neighbors[p]), np.uintp(neighbors[min(p + _AHEAD, len(neighbors) - 1)])
            weight = abs(weights[p])
            factor = weight * slopes[p]
            for i in range(0, Z.shape[1], LANES):
                prefetch(Z, upcoming, i)
                z = load(Z, h, i)
                is_usable = abs(z) <= cutoff
                store(P, j, i, load(P, j, i) + where(is_usable, z * factor, 0.0))
                store(work, 0, i, load(work, 0, i) + where(is_usable, like(z, weight), 0.0))
        for i in range(0, Z.shape[1], LANES):
            store(P, j, i, load(P, j, i) / load(work, 0, i))


@kernel
def add_outlyingness(R: In, total: Out, count: Out) -> None:
    """For each sample, add up erf(|r| / √2) over its residuals, and count them."""
    for j in range(R.shape[0]):
        for i in range(len(total)):
            if R[j, i] == R[j, i]:
                total[i] += math.erf(abs(R[j, i]) * math.sqrt(0.5))
                count[i] += 1.0
