"""The ψ functions, each defined here and nowhere else.

Wrapping, from section 3 of the paper, is z for |z| <= b, q1 tanh(q2 (c - |z|)) sign(z) for b < |z| < c, and 0 beyond.
"""

from __future__ import annotations

import math
from typing import TypeAlias

from .compiling import inlined
from .lanes import Vector, copysign, greater, is_single, lesser, like, muladd

IDENTITY = 0.0
WRAP = 1.0
HUBER = 2.0
SIGMOID = 3.0

# (kind, b, c, q1, q2). Every ψ is the identity up to b, and beyond c it is 0.
PsiParams: TypeAlias = tuple[float, float, float, float, float]
IDENTITY_PARAMS: PsiParams = (IDENTITY, math.inf, math.inf, 0.0, 0.0)


_DIRECT_TANH_LIMIT = 2.5  # the default wrapping needs tanh up to 2.16


@inlined
def _tanh(x: Vector, small: bool) -> Vector:
    """Return tanh of x >= 0, to a few units in the last place. The C library's does not vectorise."""
    y = x if small else lesser(x, 20.0) * 0.125
    square = y * y
    # Lambert's continued fraction gives tanh(y) as a ratio of polynomials. It is cut after seven or twelve terms.
    if is_single(x):
        numerator = y * muladd(muladd(square + 378.0, square, 17325.0), square, 135135.0) * (1 / 135135)
        denominator = muladd(muladd(muladd(square, 28 / 135135, 3150 / 135135), square, 62370 / 135135), square, 1.0)
    else:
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
def psi_tail(z: Vector, psi_params: PsiParams) -> Vector:
    """Return ψ(z) for |z| > b, and any number nearer to 0, where ψ is the identity. The kind is not `IDENTITY`."""
    kind, b, c, q1, q2 = psi_params
    if kind == HUBER:
        return copysign(like(z, b), z)
    x = q2 * greater(c - abs(z), 0.0) if kind == WRAP else abs(z)
    return copysign(q1 * _tanh(x, (kind == WRAP) & (q2 * (c - b) < _DIRECT_TANH_LIMIT)), z)
