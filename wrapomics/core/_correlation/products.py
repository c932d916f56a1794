"""Matrix products in tiles, spread over our threads."""

from __future__ import annotations

import numpy as np

from ..._kernels.bivariate import MIN_SHARED_ROWS
from ..._kernels.graph import FLAT_VARIANCE_SHARE
from ..._runtime.parallel import parallel_map, serial_blas, spans

TILE = 512  # variables in a block of the product; arbitrary


def tile_pairs(rows: int, columns: int | None, size: int = TILE) -> list[tuple[slice, slice]]:
    """List the tiles of a matrix, or with ``columns=None`` those of a symmetric matrix's upper half."""
    tops = spans(rows, size)
    lefts = tops if columns is None else spans(columns, size)
    return [(top, left) for top in tops for left in lefts if columns is not None or left.start >= top.start]


def cross_products(A: np.ndarray, B: np.ndarray | None = None) -> np.ndarray:
    """Return ``A.T @ B``, or without B the exactly symmetric ``A.T @ A``."""
    right = A if B is None else B
    out = np.empty((A.shape[1], right.shape[1]), np.result_type(A, right))

    def fill(tile: tuple[slice, slice]) -> None:
        top, left = tile
        np.matmul(A[:, top].T, right[:, left], out=out[top, left])
        if B is None and top != left:
            out[left, top] = out[top, left].T

    with serial_blas:
        parallel_map(fill, tile_pairs(A.shape[1], None if B is None else B.shape[1]), "Multiplying")
    return out


def shared_sums(A: np.ndarray, B: np.ndarray | None = None) -> np.ndarray:
    """Return n, Σa, Σb, Σa², Σb² and Σab, of shape (6, d_A, d_B), over the rows where neither column is NaN."""
    B = A if B is None else B
    seen_a = (A == A).astype(A.dtype)
    seen_b = (B == B).astype(B.dtype)
    a = np.where(seen_a, A, 0)
    b = np.where(seen_b, B, 0)
    factors = ((seen_a, seen_b), (a, seen_b), (seen_a, b), (a * a, seen_b), (seen_a, b * b), (a, b))
    sums = np.empty((len(factors), A.shape[1], B.shape[1]), A.dtype)
    for out, (left, right) in zip(sums, factors, strict=True):
        out[:] = cross_products(left, right)
    return sums


def shared_correlation(
    sums: np.ndarray, *, min_rows: int = MIN_SHARED_ROWS, flat: float = FLAT_VARIANCE_SHARE, otherwise: float = 0.0
) -> np.ndarray:
    """Compute Pearson's correlations from `shared_sums`.

    A pair gets ``otherwise`` if it shares under ``min_rows`` rows, or if a column's variance over them is below the
    share ``flat`` of its sum of squares.
    """
    n, a, b, aa, bb, ab = sums
    with np.errstate(all="ignore"):
        scatter_a = aa - a * a / n
        scatter_b = bb - b * b / n
        r = (ab - a * b / n) / np.sqrt(scatter_a * scatter_b)
    return np.where((n >= min_rows) & (scatter_a > flat * aa) & (scatter_b > flat * bb), r, otherwise)
