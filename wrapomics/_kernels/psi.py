"""The ψ functions, each defined here and nowhere else."""

from __future__ import annotations

from typing import TypeAlias

from .compiling import inlined
from .lanes import Vector, copysign, greater, lesser, muladd, where

IDENTITY, WRAP, HUBER, SIGMOID = 0.0, 1.0, 2.0, 3.0

# (kind, b, c, q1, q2). Every ψ is the identity up to b, and beyond c it is 0.
Psi: TypeAlias = tuple[float, float, float, float, float]


@inlined
def _tanh(x: Vector) -> Vector:
    """tanh of x >= 0, to a few units in the last place. The C library's does not vectorise."""
    y = lesser(x, 20.0) * (1.0 / 32.0)
    square = y * y
    # Lambert's continued fraction, cut after seven terms, gives tanh(y) as top / bottom.
    top = y * muladd(muladd(square + 378.0, square, 17325.0), square, 135135.0)
    bottom = muladd(muladd(muladd(square, 28.0, 3150.0), square, 62370.0), square, 135135.0)
    for _ in range(5):  # tanh(2y) = 2 tanh(y) / (1 + tanh(y)²)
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
    bent = q1 * _tanh(q2 * greater(c - size, 0.0) if kind == WRAP else size)
    return where(size <= b, z, copysign(bent, z))
