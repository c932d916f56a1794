"""The influence function and its summaries, which describe a little contamination (section 2.1 of the paper)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._docs import fill_docstring
from .._runtime.checks import between
from .._types import FloatArray
from ..transforms import TransformLike, _resolve
from ._integrals import constants, product_moment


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
