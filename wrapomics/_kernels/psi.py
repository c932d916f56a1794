"""The ψ functions, each defined here and nowhere else."""

from __future__ import annotations

from typing import TypeAlias

from .compiling import inlined
from .lanes import Vector, copysign, greater, lesser, muladd, where

IDENTITY, WRAP, HUBER, SIGMOID = 0.0, 1.0, 2.0, 3.0

# (kind, b, c, q1, q2). Every ψ is the identity up to b, and beyond c it is 0.
Psi: TypeAlias = tuple[float, float, float, float, float]


_DIRECT_REACH = 2.5  # the default wrapping needs tanh up to 2.16


@inlined
def _tanh(x: Vector, small: bool) -> Vector:
    """tanh of x >= 0, to a few units in the last place. The C library's does not vectorise."""
    y = x if small else lesser(x, 20.0) * 0.125
    square = y * y
    # Lambert's continued fraction, cut after twelve terms, gives tanh(y) as top / bottom.
    top = y * muladd(
        muladd(
            muladd(muladd(muladd(square, 78.0, 75075.0), square, 18378360.0), square, 1571349780.0),
            square,
            45831035250.0,
        ),
        square,
        316234143225.0,
    )
    bottom = muladd(muladd(muladd(square + 3003.0, square, 1351350.0), square, 192972780.0), square, 9820936125.0)
    bottom = muladd(muladd(bottom, square, 151242416325.0), square, 316234143225.0)
    if not small:
        for _ in range(3):  # tanh(2y) = 2 tanh(y) / (1 + tanh(y)²)
            top, bottom = (top + top) * bottom, muladd(top, top, bottom * bottom)
    return top / bottom


@inlined
def psi(z: Vector, shape: Psi) -> Vector:
    """ψ(z), for z that is not NaN."""
    kind, b, c, q1, q2 = shape
    size = abs(z)
    if kind == IDENTITY:
        return z
    if kind == HUBER:
        return copysign(lesser(size, b), z)
    bent = q1 * _tanh(
        q2 * greater(c - size, 0.0) if kind == WRAP else size, kind == WRAP and q2 * (c - b) < _DIRECT_REACH
    )
    return where(size <= b, z, copysign(bent, z))
