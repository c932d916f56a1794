"""Find the principal components of transformed data, and project rows on them, without making sparse data dense.

With W for the centred data, of shape (n, d), wide data is solved through WWᵀ, tall data through WᵀW, and data that is
large on both sides by block Lanczos.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .._correlation.matrices import cross_products, summed_products
from .._eigen import BLOCKS_AFTER_RESTART, block_lanczos, leading_eigenpairs, positive_signs
from .._kernels.elementwise import ElementwiseMap
from .._matrix import Matrix
from .._runtime.parallel import serial_blas
from .._scaling.standardize import StandardizeOptions, Standardizer, identity_standardizer
from .._scaling.transformed import TransformedData, mapped

# Up to this size, the products of the shorter side are formed and solved directly.
_DIRECT = 3000
_DIRECT_IF_SPARSE = 500
# Block Lanczos stops when every residual is this share of the largest eigenvalue.
_TOLERANCE, _TOLERANCE_IF_SPARSE = 1e-8, 1e-5  # the second is for sparse float32, as single cells are
_WIDE_PART_SIZE = 2**19  # values in a block of columns; it affects only the speed


class Centring(NamedTuple):
    """How to centre a matrix: apply ``mapping``, then subtract ``remaining_mean``. Gaps then hold 0."""

    mapping: ElementwiseMap
    remaining_mean: np.ndarray


def transformed_centring(
    matrix: Matrix, fit: Standardizer, mean: np.ndarray, *, fill_with_mean: bool = False
) -> Centring:
    """Return the centring of the transformed values about ``mean``.

    Sparse data is centred after multiplying, so that it stays sparse. Dense data is centred before, which rounds less.
    """
    remaining_mean = mean if matrix.is_large_and_sparse else np.zeros(len(mean))
    mapping = fit.elementwise_map(keep_missing=False, centre=mean - remaining_mean, unfilled=remaining_mean)
    return Centring(mapping.filled(remaining_mean) if fill_with_mean else mapping, remaining_mean)


def original_centring(matrix: Matrix, scaling: StandardizeOptions, mean: np.ndarray) -> Centring:
    """Return the centring of the original values about ``mean``."""
    return transformed_centring(matrix, identity_standardizer(matrix, scaling), mean, fill_with_mean=True)


def _piece_times(piece: Matrix, span: slice, mapping: ElementwiseMap, weights: np.ndarray) -> np.ndarray:
    return np.asarray(mapped(piece, mapping.columns(span)) @ weights[span])


def _times(part: Matrix, mapping: ElementwiseMap, weights: np.ndarray) -> np.ndarray:
    multiply = partial(_piece_times, mapping=mapping, weights=weights)
    return np.asarray(sum(part.stream_columns(multiply, size=2**18)))


def _project_part(part: Matrix, _: slice, data: Centring, weights: np.ndarray, keep_sparse: bool) -> np.ndarray:
    product = part.map_values(data.mapping) @ weights if keep_sparse else _times(part, data.mapping, weights)
    return np.asarray(product - data.remaining_mean @ weights)


def project(matrix: Matrix, data: Centring, weights: np.ndarray) -> np.ndarray:
    """Multiply the centred data, of shape (n, d), by ``weights``, of shape (d, k)."""
    multiply = partial(_project_part, data=data, weights=weights, keep_sparse=matrix.is_large_and_sparse)
    with serial_blas:
        if matrix.is_chunked_by_columns:
            return _project_part(matrix, slice(None), data, weights, keep_sparse=False)
        return np.concatenate(list(matrix.by_rows(multiply, "Projecting", size=matrix.sparse_part_size)))


class Components(NamedTuple):
    """Loadings of shape (d, k), their sums of squares, the total sum of squares, and the means that were subtracted."""

    loadings: np.ndarray
    squares: np.ndarray
    total: float
    mean: np.ndarray


def _part_products(part: Matrix, span: slice, mapping: ElementwiseMap) -> tuple[np.ndarray, np.ndarray]:
    """Return the inner products of the rows over some mapped and centred columns, and those columns' means."""
    block = mapped(part, mapping.columns(span))
    mean = block.mean(axis=0)
    for j in np.flatnonzero(np.isnan(mean)):  # gaps in a variable that was not transformed
        gaps = np.isnan(block[:, j])
        block[gaps, j] = mean[j] = 0 if gaps.all() else block[~gaps, j].mean()
    block -= mean
    return block @ block.T, mean


def _column_weights(part: Matrix, span: slice, mapping: ElementwiseMap, vectors: np.ndarray) -> np.ndarray:
    return np.asarray(mapped(part, mapping.columns(span)).T @ vectors)


def row_products(matrix: Matrix, mapping: ElementwiseMap) -> tuple[np.ndarray, np.ndarray]:
    """Return the inner products of the mapped and centred rows, of shape (n, n), and the columns' means."""
    n = matrix.shape[0]
    products = np.zeros((n, n))
    means = []
    multiply = partial(_part_products, mapping=mapping)
    for term, mean in matrix.stream_columns(multiply, "Multiplying", max(_WIDE_PART_SIZE, n**2)):
        products += term
        means.append(mean)
    return products, np.concatenate(means)


def _solve_wide(transformed: TransformedData, k: int) -> Components:
    matrix = transformed.matrix
    fit = transformed.fit
    products, mean = row_products(matrix, fit.elementwise_map(keep_missing=False, centre=transformed.origin))
    mean += transformed.origin
    squares, vectors = leading_eigenpairs(products, k)
    second = partial(
        _column_weights, mapping=fit.elementwise_map(keep_missing=False, centre=mean, unfilled=0.0), vectors=vectors
    )
    weights = np.concatenate(matrix.by_columns(second, "Loadings"))
    degenerate = squares[-1] <= 1e-8 * squares[0]
    loadings = np.linalg.qr(weights)[0] if degenerate else weights / np.sqrt(squares)
    return Components(loadings, squares, float(np.trace(products)), mean)


def _solve_tall(transformed: TransformedData, k: int) -> Components:
    lengths = transformed.lengths
    products = summed_products(transformed, None, cross_products) * np.outer(lengths, lengths)
    squares, loadings = leading_eigenpairs(products, k)
    return Components(loadings, squares, float(np.trace(products)), transformed.mean)


def _scatter_times(part: Matrix, _: slice, data: Centring, vectors: np.ndarray) -> np.ndarray:
    """Return WᵀW times ``vectors``, for one part of the rows of W."""
    values = part.map_values(data.mapping)
    projected = values @ vectors - data.remaining_mean @ vectors
    return np.asarray(values.T @ projected - np.outer(data.remaining_mean, projected.sum(axis=0)))


def _solve_large(transformed: TransformedData, k: int) -> Components:
    matrix = transformed.matrix
    data = transformed_centring(matrix, transformed.fit, transformed.mean)

    def multiply(vectors: np.ndarray) -> np.ndarray:
        return matrix.sum_rows(partial(_scatter_times, data=data, vectors=vectors), size=matrix.sparse_part_size)

    tolerance = _TOLERANCE_IF_SPARSE if matrix.is_sparse and matrix.dtype == np.float32 else _TOLERANCE
    squares, loadings = block_lanczos(multiply, matrix.shape[1], k, transformed.fit.scaling.seed, tolerance)
    return Components(loadings, squares, float(np.sum(transformed.lengths**2)), transformed.mean)


def components(transformed: TransformedData, k: int) -> Components:
    """Return the first ``k`` principal components, by the solver that suits the data's shape."""
    n, d = transformed.matrix.shape
    direct_limit = _DIRECT_IF_SPARSE if transformed.matrix.is_large_and_sparse else _DIRECT
    if min(n, d) > max(direct_limit, BLOCKS_AFTER_RESTART * k):
        solve = _solve_large
    else:
        solve = _solve_wide if d > n else _solve_tall
    with serial_blas:
        solution = solve(transformed, k)
    return solution._replace(loadings=solution.loadings * positive_signs(solution.loadings))
