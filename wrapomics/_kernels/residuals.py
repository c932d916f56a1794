"""Kernels of the cohort model, on arrays that have a variable in each row and NaN in the gaps."""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, StridedIn, helper, intp, kernel
from .lanes import LANES, doubles, get_raw, lane, put
from .scales import MAD_FACTOR, scale_step
from .sorting import median
from .tiles import new_tiles, read_tile

_SCALE_STEPS = 3  # from the median; arbitrary


@kernel
def _capped_root_mean_squares(R: StridedIn, square_cap: float, mean_capped: float, tiles: Out, out: Out) -> None:
    n = R.shape[1]
    tile = tiles[0]
    for first in range(0, len(R), LANES):
        read_tile(R.T, intp(0), n, first, tile)
        for i in range(n):
            put(tile, i, abs(get_raw(tile, i)))
        deviation, count = median(tile, n)
        scale = MAD_FACTOR * doubles(deviation)
        for _ in range(_SCALE_STEPS):
            scale = scale_step(tile, n, doubles(count), doubles(0.0), scale, square_cap, mean_capped)
        for at in range(min(LANES, len(R) - first)):
            out[first + at] = lane(scale, at)


def capped_root_mean_squares(R: np.ndarray, square_cap: float, mean_capped: float) -> np.ndarray:
    """Return each row's scale about 0, by M-steps from the median with ρ(z) = min(z², ``square_cap``)."""
    out = np.empty(len(R))
    _capped_root_mean_squares(R, square_cap, mean_capped, new_tiles(1, R.shape[1], R.dtype), out)
    return out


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
