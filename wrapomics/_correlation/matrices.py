"""Correlation and covariance matrices of the transformed data (section 5.2 of the paper).

With U the transformed columns, centred and scaled to length 1, the correlation matrix is UᵀU. It is summed over parts
of the rows, so a large U never exists as a whole.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._kernels.elementwise import ElementwiseMap
from .._matrix import Labels, Matrix
from .._runtime.memory import check_memory
from .._runtime.messages import worded
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.transformed import TransformedData, mapped
from .._types import LabelledValues

TILE = 512  # variables in a block of a product, which is one thread's task; not tuned
LARGE_PART_SIZE = 2**24  # few large parts, when each makes a large matrix to be added up


def tile_pairs(rows: int, columns: int | None, size: int = TILE) -> list[tuple[slice, slice]]:
    """List the tiles of a matrix, or with ``columns=None`` those of a symmetric matrix's upper half."""
    tops = spans(rows, size)
    lefts = tops if columns is None else spans(columns, size)
    return [(top, left) for top in tops for left in lefts if columns is not None or left.start >= top.start]


def cross_products(A: np.ndarray, B: np.ndarray | None = None, *, limit: float | None = None) -> np.ndarray:
    """Return ``A.T @ B``, or without B the exactly symmetric ``A.T @ A``. With a ``limit``, sizes are clipped to it."""
    right = A if B is None else B
    out = np.empty((A.shape[1], right.shape[1]), np.result_type(A, right))

    def fill(tile: tuple[slice, slice]) -> None:
        top, left = tile
        products = np.matmul(A[:, top].T, right[:, left], out=out[top, left])
        if limit is not None:
            products.clip(-limit, limit, out=products)
        if B is None and top != left:
            out[left, top] = products.T

    with serial_blas:
        parallel_map(fill, tile_pairs(A.shape[1], None if B is None else B.shape[1]), "Multiplying")
    return out


def check_corr_memory(x: Matrix, y: Matrix | None, copies: int = 1) -> None:
    """Raise if so many ``copies`` of a matrix of all pairs cannot fit in memory."""
    rows = x.shape[1]
    columns = (y or x).shape[1]
    copies += len(x.row_spans(LARGE_PART_SIZE)) > 1
    neighbors = worded(python="wrapomics.neighbors", command_line="--top")
    check_memory(
        rows * columns * (8 * copies + 4 * (x.dtype == np.float32)),
        f"A matrix of {rows:,} x {columns:,} correlations",
        f"Use {neighbors}, which keeps only each variable's strongest ones, or pass fewer variables.",
    )


def _part_products(
    x: Matrix, _: slice, *others: Matrix, maps: list[ElementwiseMap], combine: Callable[..., np.ndarray]
) -> np.ndarray:
    return np.asarray(combine(*(mapped(part, mapping) for part, mapping in zip((x, *others), maps, strict=True))))


def _is_one_tile(both: list[TransformedData]) -> bool:
    """Whether the product is too small for threads to share, so that they share the rows instead."""
    return both[0].matrix.shape[1] * both[-1].matrix.shape[1] <= TILE**2


def summed_products(
    x: TransformedData,
    y: TransformedData | None,
    combine: Callable[..., np.ndarray] = cross_products,
    *,
    keep_missing: bool = False,
) -> np.ndarray:
    """Add up ``combine`` of the unit-length columns of x, and of y if given, over all parts of the rows."""
    both = [x] if y is None else [x, y]
    function = partial(
        _part_products, maps=[each.unit_length_map(keep_missing=keep_missing) for each in both], combine=combine
    )
    options: dict[str, Any] = {} if _is_one_tile(both) else {"size": LARGE_PART_SIZE, "together": False}
    return x.matrix.sum_rows(function, "Correlating", beside=[each.matrix for each in both[1:]], **options)


def clip_and_blank(r: np.ndarray, x: TransformedData, y: TransformedData | None) -> np.ndarray:
    """Clip rounding beyond ±1, and set the correlations of variables that do not vary to NaN, in place."""
    parallel_map(lambda span: np.clip(r[span], -1, 1, out=r[span]), spans(len(r), TILE))
    return _blank(r, x, y)


def _blank(r: np.ndarray, x: TransformedData, y: TransformedData | None) -> np.ndarray:
    if y is None:
        np.fill_diagonal(r, 1)
    r[~x.varies] = np.nan
    r[:, ~(y or x).varies] = np.nan
    return r


def _is_one_dense_part(matrix: Matrix, is_one_tile: bool) -> bool:
    """Whether `summed_products` would take this matrix whole, and it is an array."""
    parts = matrix.row_spans() if is_one_tile else matrix.row_spans(LARGE_PART_SIZE)
    return matrix.in_memory and not matrix.is_sparse and len(parts) == 1


def correlation(x: TransformedData, y: TransformedData | None = None) -> np.ndarray:
    """Return the correlation matrix in float64, of shape (d_x, d_y)."""
    both = [x] if y is None else [x, y]
    if all(_is_one_dense_part(each.matrix, _is_one_tile(both)) for each in both):
        return _blank(cross_products(*(each.unit_length_columns() for each in both), limit=1), x, y)
    return clip_and_blank(summed_products(x, y), x, y)


def covariance(transformed: TransformedData) -> np.ndarray:
    """Return σ_j σ_k r_jk in float64, of shape (d, d). A constant variable has covariances of 0."""
    out = correlation(transformed)
    sigma = transformed.sigma

    def rescale(span: slice) -> None:
        product = np.outer(sigma[span], sigma)
        out[span] = np.where(product == 0, 0, out[span] * product)

    parallel_map(rescale, spans(len(out), 64))
    return out


def labelled_pairs(values: np.ndarray, x: Labels, y: Labels | None) -> LabelledValues:
    """Label a matrix of X's variables against Y's. Beside Y, a vector has no axis of its own."""
    if y is None:
        return x.table(values, x.columns, x.columns)
    if y.vector:
        return x.per_variable(values[:, 0], y.name)
    if x.vector:
        return y.per_variable(values[0], x.name)
    return (y if x.index is None else x).table(values, x.columns, y.columns)
