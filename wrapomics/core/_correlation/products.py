"""Matrix products in tiles, spread over our threads."""

from __future__ import annotations

import numpy as np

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
