"""DDC's prediction of each variable from its neighbours, and the rows' outlyingness.

Arrays have variables in rows. ``Z`` and ``P`` are padded with NaN to whole vectors.
"""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, kernel
from .lanes import LANES, like, load, store, where


@kernel
def predict(Z: In, cutoff: float, first: int, starts: In, neighbors: In, weights: In, slopes: In, P: Out) -> None:
    """Set ``P[j]`` to the weighted mean of slope x neighbour for variable ``first + j``.

    The variable itself has the weight 1. Values beyond ``cutoff`` take no part, and a cell
    with nothing to go on is NaN.
    """
    for j in range(len(starts) - 1):
        for i in range(0, Z.shape[1], LANES):
            z = load(Z, first + j, i)
            total = where(abs(z) <= cutoff, z, 0.0)
            total_weight = where(abs(z) <= cutoff, like(z, 1.0), 0.0)
            for p in range(np.uintp(starts[j]), np.uintp(starts[j + 1])):
                z = load(Z, np.uintp(neighbors[p]), i)
                is_usable = abs(z) <= cutoff
                weight = abs(weights[p])
                total += where(is_usable, z * (weight * slopes[p]), 0.0)
                total_weight += where(is_usable, like(z, weight), 0.0)
            store(P, j, i, total / total_weight)


@kernel
def add_outlyingness(R: In, total: Out, count: Out) -> None:
    """For each sample, add up erf(|r| / √2) over its residuals, and count them."""
    for j in range(R.shape[0]):
        for i in range(len(total)):
            if R[j, i] == R[j, i]:
                total[i] += math.erf(abs(R[j, i]) * math.sqrt(0.5))
                count[i] += 1.0
