"""The ψ functions, each defined here and nowhere else.

Wrapping, from section 3 of the paper, is z for |z| <= b, q1 tanh(q2 (c - |z|)) sign(z) for b < |z| < c, and 0 beyond.
"""

from __future__ import annotations

from typing import TypeAlias

from .compiling import inlined
from .lanes import Vector, copysign, greater, lesser, muladd, where

IDENTITY = 0.0
WRAP = 1.0
HUBER = 2.0
SIGMOID = 3.0

# (kind, b, c, q1, q2). Every ψ is the identity up to b, and beyond c it is 0.
PsiParams: TypeAlias = tuple[float, float, float, float, float]


_DIRECT_TANH_LIMIT = 2.5  # the default wrapping needs tanh up to 2.16


@inlined
def _tanh(x: Vector, small: bool) -> Vector:
    """Return tanh of x >= 0, to a few units in the last place. The C library's does not vectorise."""
    y = x if small else lesser(x, 20.0) * 0.125
    square = y * y
    # Lambert's continued fraction, cut after twelve terms, gives tanh(y) as a ratio of polynomials.
    numerator = muladd(square, 78.0, 75075.0)
    numerator = muladd(numerator, square, 18378360.0)
    numerator = muladd(numerator, square, 1571349780.0)
    numerator = muladd(numerator, square, 45831035250.0)
    numerator = y * muladd(numerator, square, 316234143225.0)
    denominator = muladd(square + 3003.0, square, 1351350.0)
    denominator = muladd(denominator, square, 192972780.0)
    denominator = muladd(denominator, square, 9820936125.0)
    denominator = muladd(denominator, square, 151242416325.0)
    denominator = muladd(denominator, square, 316234143225.0)
    if not small:
        for _ in range(3):  # tanh(2y) = 2 tanh(y) / (1 + tanh(y)²)
            doubled = (numerator + numerator) * denominator
            denominator = muladd(numerator, numerator, denominator * denominator)
            numerator = doubled
    return numerator / denominator


@inlined
def psi(z: Vector, psi_params: PsiParams) -> Vector:
    """Return ψ(z), for z that is not NaN."""
    kind, b, c, q1, q2 = psi_params
    magnitude = abs(z)
    if kind == IDENTITY:
        return z
    if kind == HUBER:
        return copysign(lesser(magnitude, b), z)
    tail = q1 * _tanh(
        q2 * greater(c - magnitude, 0.0) if kind == WRAP else magnitude,
        kind == WRAP and q2 * (c - b) < _DIRECT_TANH_LIMIT,
    )
    return where(magnitude <= b, z, copysign(tail, z))
