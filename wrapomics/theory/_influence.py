"""The limit ξ(ρ) of a transformed correlation on normal data, and the effect of a little contamination on it.

The influence function and its summaries are those of section 2.1 of the paper. Expectations are integrated numerically.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._docs import fill_docstring
from .._runtime.checks import between
from .._runtime.normal import Z_LIMIT, piecewise, quadrature
from .._types import DenseInput, FloatArray, Labelled, NumberOrArray
from ..transforms import Transform, TransformLike, _resolve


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


_KNOTS = 97  # of the spline in `xi_inverse`, which is then within about 1e-7


@fill_docstring
def xi(
    rho: NumberOrArray | DenseInput | Labelled,
    *,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
) -> NumberOrArray:
    """Compute ξ(ρ): the correlation of ψ(X) and ψ(Y), when X and Y are normal with correlation ρ.

    Parameters
    ----------
    rho
        The true correlations.
    {transform, b, c}

    Returns
    -------
    The values that the transformed correlation tends to, of the shape of ``rho``.

    See Also
    --------
    xi_inverse : The way back.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> print(f"{wo.theory.xi(0.5):.3f}")
    0.478
    """
    chosen = _resolve(transform, b, c)

    def one(value: float) -> float:
        return (
            value if math.isnan(value) else product_moment(chosen.psi, chosen._corners, value)[0] / constants(chosen)[0]
        )

    return np.clip(np.vectorize(one, otypes=[float])(within_one("rho", rho)), -1, 1)[()]


@lru_cache(maxsize=16)
def _inverse(transform: Transform) -> Callable[..., np.ndarray]:
    """Return arcsin ρ as a spline in arcsin ξ, which is smooth up to 1 even where ψ jumps."""
    from scipy.interpolate import CubicSpline

    angles = np.pi / 2 * np.sin(np.linspace(0, np.pi / 2, _KNOTS))
    return CubicSpline(np.arcsin([0, *xi(np.sin(angles[1:-1]), transform=transform), 1]), angles)


@fill_docstring
def xi_inverse(
    r: NumberOrArray | DenseInput | Labelled,
    *,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
) -> NumberOrArray:
    """Find the ρ at which :func:`xi` equals ``r``, interpolated to about 1e-7.

    Parameters
    ----------
    r
        Correlations of transformed variables.
    {transform, b, c}

    Returns
    -------
    Consistent estimates of the true correlations at the normal model, of the shape of ``r``.

    See Also
    --------
    xi : The function that is inverted.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> print(f"{wo.theory.xi_inverse(0.5, transform='quadrant'):.4f}")  # sin(π/4)
    0.7071
    """
    values = within_one("r", r)
    rho = np.sign(values) * np.sin(_inverse(_resolve(transform, b, c))(np.arcsin(abs(values))))
    return cast(NumberOrArray, rho[()])


@fill_docstring
def influence(
    x: ArrayLike,
    y: ArrayLike,
    *,
    rho: float = 0.0,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
) -> FloatArray | float:
    """Compute the influence function of the correlation at the point (x, y).

    As in the paper, it is that of the product moment E[ψ(X)ψ(Y)] made consistent for ρ. For a rank
    transform away from ρ = 0, it describes the limiting ψ, and not the ranks themselves.

    Parameters
    ----------
    x, y
        The coordinates of the contaminating point, in standard deviations.
    rho
        The true correlation.
    {transform, b, c}

    Returns
    -------
    The influence, of the broadcast shape of ``x`` and ``y``.

    See Also
    --------
    gross_error_sensitivity : Its largest value.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.theory.influence([1.5, 5.0], 1.5).round(2)
    array([3.17, 0.  ])
    """
    chosen = _resolve(transform, b, c)
    moment, slope = product_moment(chosen.psi, chosen._corners, between("rho", rho, -1, 1))
    return (chosen.psi(x) * chosen.psi(y) - (moment if rho else 0)) / slope


@fill_docstring
def efficiency(*, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None) -> float:
    """Compute the asymptotic efficiency at ρ = 0, which is (E[ψ′]² / E[ψ²])².

    Parameters
    ----------
    {transform, b, c}

    Returns
    -------
    The efficiency, as a share of that of Pearson's correlation.

    See Also
    --------
    table : This and other measures, for several transforms.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> round(wo.theory.efficiency(), 3)
    0.89
    """
    A, B = constants(_resolve(transform, b, c))
    return (B**2 / A) ** 2


@fill_docstring
def gross_error_sensitivity(
    *, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None
) -> float:
    """Compute the largest influence that one point can have at ρ = 0, which is (sup ψ / E[ψ′])².

    Parameters
    ----------
    {transform, b, c}

    Returns
    -------
    The sensitivity; infinite for an unbounded transform.

    See Also
    --------
    influence : The influence of any point.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> round(wo.theory.gross_error_sensitivity(), 2)
    3.17
    """
    chosen = _resolve(transform, b, c)
    return (chosen._supremum / constants(chosen)[1]) ** 2


@fill_docstring
def rejection_point(*, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None) -> float:
    """Return the distance from the centre beyond which a value has no influence.

    Parameters
    ----------
    {transform, b, c}

    Returns
    -------
    The distance in standard deviations; infinite if the transform rejects nothing.

    See Also
    --------
    influence : The influence of any point.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.theory.rejection_point()
    4.0
    """
    return _resolve(transform, b, c)._psi_params[2]


@fill_docstring
def change_of_variance(
    z: ArrayLike, *, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None
) -> FloatArray | float:
    """Compute how fast the logarithm of the estimator's variance at ρ = 0 grows with contamination at ±``z``.

    Parameters
    ----------
    z
        The place of the contamination, in standard deviations.
    {transform, b, c}

    Returns
    -------
    The change-of-variance curve, of the shape of ``z``.

    See Also
    --------
    influence : The effect on the estimate itself.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> float(wo.theory.change_of_variance(5.0))  # beyond c
    2.0
    """
    chosen = _resolve(transform, b, c)
    values = np.asarray(z, dtype=np.float64)
    A, B = constants(chosen)
    return 2 * (1 + chosen.psi(values) ** 2 / A - 2 * chosen._derivative(values) / B)
