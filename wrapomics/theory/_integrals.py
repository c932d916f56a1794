"""Expectations of ψ at the normal model, by numerical integration."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.normal import Z_LIMIT, piecewise, quadrature
from ..transforms import Transform


@lru_cache(maxsize=64)
def constants(transform: Transform) -> tuple[float, float]:
    """Return A = E[ψ²] and B = E[ψ′]. The second is computed as E[Zψ], which also holds where ψ jumps."""
    z, weights = quadrature(transform._corners)
    values = transform.psi(z)
    return float(np.sum(weights * values**2)), float(np.sum(weights * z * values))


def product_moment(psi: Callable[[np.ndarray], Any], corners: Sequence[float], rho: float) -> tuple[float, float]:
    """Return E[ψ(X)ψ(Y)] at correlation ``rho``, and its derivative in ``rho``."""
    if abs(rho) == 1:
        z, weights = quadrature(corners)
        return rho * float(np.sum(weights * psi(z) ** 2)), math.nan
    # Y = ρX + sW. Given X, ψ(Y) has corners in W; averaged over W, these become steep stretches in X.
    s = math.sqrt(1 - rho**2)
    kinks = np.array([0, *corners, *(-corner for corner in corners)])
    steep = abs(np.add.outer(kinks, s * np.array([-6, -2, 0, 2, 6]))).ravel() / max(abs(rho), 1e-9)
    x, outer = quadrature([*corners, *steep])
    # the integrand is even
    outer = 2 * outer[x > 0]
    x = x[x > 0, None]
    grid = np.broadcast_to(np.arange(-Z_LIMIT, Z_LIMIT + 1, 1.5), (len(x), 13))
    w, inner = piecewise(np.sort(np.hstack([grid, np.clip((kinks - rho * x) / s, -Z_LIMIT, Z_LIMIT)]), axis=1))
    terms = outer[:, None] * inner * psi(x) * psi(rho * x + s * w)
    return float(terms.sum()), float((terms * (rho * (1 - w**2) / s**2 + x * w / s)).sum())


def within_one(name: str, values: ArrayLike, low: float = -1) -> np.ndarray:
    """Check that numbers lie from ``low`` to 1. NaN passes through."""
    array = np.asarray(values, dtype=np.float64)
    if ((array < low) | (array > 1)).any():
        raise ValueError(
            f"{name} must lie between {low:g} and 1; got values from {np.nanmin(array):g} to {np.nanmax(array):g}."
        )
    return array
