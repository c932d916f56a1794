"""Kernels of the cohort model, on arrays that have a variable in each row and NaN in the gaps."""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, helper, kernel

_SCALE_STEPS = 3


@kernel
def capped_root_mean_squares(R: In, square_cap: float, mean_capped: float, scales: Out) -> None:
    """Refine each row's starting scale by M-steps with ρ(z) = min(z², ``square_cap``), whose normal mean is given."""
    for j in range(len(R)):
        for _ in range(_SCALE_STEPS):
            cap = square_cap * scales[j] ** 2
            total = 0.0
            count = 0
            for i in range(R.shape[1]):
                square = np.float64(R[j, i]) ** 2
                if square == square:
                    total += min(square, cap)
                    count += 1
            scales[j] = math.sqrt(total / (max(count, 1) * mean_capped))


@helper
def _nonnegative_solution(aa: float, ab: float, bb: float, ay: float, by: float) -> tuple[float, float]:
    """Return the two coefficients, neither negative, of least squares with these sums of products."""
    determinant = aa * bb - ab * ab
    first = (bb * ay - ab * by) / determinant
    second = (aa * by - ab * ay) / determinant
    if first >= 0 and second >= 0:
        return first, second
    first = max(ay / aa, 0.0)
    second = max(by / bb, 0.0)
    return (first, 0.0) if first * ay >= second * by else (0.0, second)


@kernel
def regress_leaving_out(Y: In, A: In, B: In, prior: In, prior_weight: float, fitted: Out, coefficients: Out) -> None:
    """Regress each row of Y on those of A and B, with coefficients that are not negative and shrunk to ``prior``.

    A cell of ``fitted`` comes from a regression without that cell. ``coefficients``, of shape (d, 2), are from all.
    """
    for j in range(len(Y)):
        aa = bb = prior_weight
        ab = 0.0
        ay = prior_weight * prior[0]
        by = prior_weight * prior[1]
        for i in range(Y.shape[1]):
            y, a, b = np.float64(Y[j, i]), np.float64(A[j, i]), np.float64(B[j, i])
            if y == y:
                aa, ab, bb, ay, by = aa + a * a, ab + a * b, bb + b * b, ay + a * y, by + b * y
        coefficients[j, 0], coefficients[j, 1] = _nonnegative_solution(aa, ab, bb, ay, by)
        for i in range(Y.shape[1]):
            y, a, b = np.float64(Y[j, i]), np.float64(A[j, i]), np.float64(B[j, i])
            first, second = coefficients[j, 0], coefficients[j, 1]
            if y == y:
                first, second = _nonnegative_solution(aa - a * a, ab - a * b, bb - b * b, ay - a * y, by - b * y)
            fitted[j, i] = first * a + second * b
