"""Integration against the standard normal distribution."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cache

import numpy as np

Z_LIMIT = 9  # the density beyond is below 1e-17


def density(z: np.ndarray) -> np.ndarray:
    """Return the standard normal density φ(z)."""
    return np.asarray(np.exp(-0.5 * np.square(z)) / math.sqrt(2 * math.pi))


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(16)


def piecewise(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes and weights for E[f(Z)], if f is smooth between the sorted ``edges`` on the last
    axis.
    """
    nodes, weights = _legendre()
    half = np.diff(edges)[..., None] / 2
    z = edges[..., :-1, None] + half * (nodes + 1)
    flat = (*edges.shape[:-1], -1)
    return z.reshape(flat), (half * weights * density(z)).reshape(flat)


def quadrature(corners: Iterable[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for E[f(Z)], if f is smooth except at 0 and at ± the ``corners``."""
    edges = np.array([*range(Z_LIMIT + 1), *(corner for corner in corners if corner < Z_LIMIT)], dtype=np.float64)
    return piecewise(np.unique([-edges, edges]))
