"""What a little contamination does."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.checks import between
from .._types import FloatArray
from ..transforms import TransformLike, _resolve
from ._integrals import constants, product_moment


def influence(
    x: ArrayLike,
    y: ArrayLike,
    *,
    rho: float = 0.0,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
) -> FloatArray | float:
    """The influence function at the point (x, y), when the true correlation is ``rho``.

    As in the paper, it is that of the product moment E[ψ(X)ψ(Y)] made consistent for ρ. For a rank
    transform away from ρ = 0, it describes the limiting ψ, and not the ranks themselves.

    Examples
    --------
    >>> wo.theory.influence([1.5, 5.0], 1.5).round(2)
    array([3.17, 0.  ])
    """
    chosen = _resolve(transform, b, c)
    moment, slope = product_moment(chosen.psi, chosen._corners, between("rho", rho, -1, 1))
    return (chosen.psi(x) * chosen.psi(y) - (moment if rho else 0)) / slope


def efficiency(*, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None) -> float:
    """The asymptotic efficiency at ρ = 0, as a share of Pearson's.

    Examples
    --------
    >>> round(wo.theory.efficiency(), 3)
    0.89
    """
    A, B = constants(_resolve(transform, b, c))
    return (B**2 / A) ** 2


def gross_error_sensitivity(
    *, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None
) -> float:
    """The largest influence that one point can have at ρ = 0."""
    chosen = _resolve(transform, b, c)
    return (chosen._supremum / constants(chosen)[1]) ** 2


def rejection_point(*, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None) -> float:
    """The distance from which a value has no influence at all; infinite if there is none."""
    return _resolve(transform, b, c)._psi_params[2]


def change_of_variance(
    z: ArrayLike, *, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None
) -> FloatArray | float:
    """How the logarithm of the estimator's variance at ρ = 0 grows with contamination at ±``z``."""
    chosen = _resolve(transform, b, c)
    values = np.asarray(z, dtype=np.float64)
    A, B = constants(chosen)
    return 2 * (1 + chosen.psi(values) ** 2 / A - 2 * chosen._derivative(values) / B)
