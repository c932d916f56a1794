"""DDC's prediction of each variable from its neighbours, and the rows' outlyingness.

Arrays have variables in rows. ``Z`` and ``P`` are padded with NaN to whole vectors.
"""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, helper, intp, kernel
from .lanes import LANES, doubles, get, load, muladd, put, store, where


@helper
def _add(Z: In, h: int, cutoff: float, weight: float, slope: float, total: Out, weights: Out) -> None:
    """Add variable h's weighted predictions to ``total`` and its weight to ``weights``, skipping its outliers."""
    for i in range(Z.shape[1] // LANES):
        z = load(Z, h, i * LANES)
        usable = abs(z) <= cutoff
        put(total, i, muladd(where(usable, z, 0.0), doubles(weight * slope), get(total, i)))
        put(weights, i, where(usable, get(weights, i) + weight, get(weights, i)))


@kernel
def predict(
    Z: In, cutoff: float, first: int, starts: In, neighbors: In, weights: In, slopes: In, tiles: Out, P: Out
) -> None:
    """Set ``P[j]`` to the weighted mean of slope x neighbour for variable ``first + j``.

    The variable itself has the weight 1. Values beyond ``cutoff`` take no part, and a cell
    with nothing to go on is NaN.
    """
    total = tiles[0]
    weight = tiles[1]
    vectors = Z.shape[1] // LANES
    for j in range(len(starts) - 1):
        for i in range(vectors):
            put(total, i, 0.0)
            put(weight, i, 0.0)
        _add(Z, first + j, cutoff, np.float64(1), np.float64(1), total, weight)
        for p in range(starts[j], starts[j + 1]):
            _add(Z, intp(neighbors[p]), cutoff, np.float64(abs(weights[p])), np.float64(slopes[p]), total, weight)
        for i in range(vectors):
            store(P, j, i * LANES, get(total, i) / get(weight, i))


@kernel
def add_outlyingness(R: In, total: Out, count: Out) -> None:
    """For each sample, add up erf(|r| / √2) over its residuals, and count them."""
    for j in range(R.shape[0]):
        for i in range(len(total)):
            if R[j, i] == R[j, i]:
                total[i] += math.erf(abs(R[j, i]) * math.sqrt(0.5))
                count[i] += 1.0
