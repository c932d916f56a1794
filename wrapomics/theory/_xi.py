"""What a transformed correlation tends to on normal data, and the way back."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .._keywords import TransformKeywords
from .._types import DenseInput, FloatArray, Labelled
from ..transforms import Transform, TransformLike, _resolve
from ._integrals import constants, product_moment, within_one

_KNOTS = 97


@overload
def xi(rho: float, **options: Unpack[TransformKeywords]) -> float: ...
@overload
def xi(rho: DenseInput | Labelled, **options: Unpack[TransformKeywords]) -> FloatArray: ...


def xi(
    rho: ArrayLike, *, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None
) -> FloatArray | float:
    """ξ(ρ): the correlation of ψ(X) and ψ(Y), when X and Y are normal with correlation ``rho``.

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
def _inverse(transform: Transform) -> Any:
    """arcsin ρ as a spline in arcsin ξ, which is smooth up to 1 even where ψ jumps."""
    from scipy.interpolate import CubicSpline

    angles = np.pi / 2 * np.sin(np.linspace(0, np.pi / 2, _KNOTS))
    return CubicSpline(np.arcsin([0, *xi(np.sin(angles[1:-1]), transform=transform), 1]), angles)


@overload
def xi_inverse(r: float, **options: Unpack[TransformKeywords]) -> float: ...
@overload
def xi_inverse(r: DenseInput | Labelled, **options: Unpack[TransformKeywords]) -> FloatArray: ...


def xi_inverse(
    r: ArrayLike, *, transform: TransformLike = "wrap", b: float | None = None, c: float | None = None
) -> FloatArray | float:
    """The ρ at which :func:`xi` equals ``r``, interpolated to about 1e-7.

    Examples
    --------
    >>> print(f"{wo.theory.xi_inverse(0.5, transform='quadrant'):.4f}")  # sin(π/4)
    0.7071
    """
    values = within_one("r", r)
    return (np.sign(values) * np.sin(_inverse(_resolve(transform, b, c))(np.arcsin(abs(values)))))[()]
