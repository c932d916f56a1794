"""The limit ξ(ρ) of a transformed correlation on normal data, and its inverse."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .._docs import fill_docstring
from .._keywords import TransformKeywords
from .._types import DenseInput, FloatArray, Labelled
from ..transforms import Transform, TransformLike, _resolve
from ._integrals import constants, product_moment, within_one

_KNOTS = 97  # of the interpolation; arbitrary


@overload
def xi(rho: float, **options: Unpack[TransformKeywords]) -> float: ...
@overload
def xi(rho: DenseInput | Labelled, **options: Unpack[TransformKeywords]) -> FloatArray: ...


@fill_docstring
def xi(
    rho: ArrayLike, *, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None
) -> FloatArray | float:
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


@overload
def xi_inverse(r: float, **options: Unpack[TransformKeywords]) -> float: ...
@overload
def xi_inverse(r: DenseInput | Labelled, **options: Unpack[TransformKeywords]) -> FloatArray: ...


@fill_docstring
def xi_inverse(
    r: ArrayLike, *, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None
) -> FloatArray | float:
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
    return (np.sign(values) * np.sin(_inverse(_resolve(transform, b, c))(np.arcsin(abs(values)))))[()]
