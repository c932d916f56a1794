"""Multiply centred data by a few columns of weights, without making sparse data dense."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels.elementwise import ElementwiseMap
from ..._matrix import Matrix
from ..._runtime.parallel import serial_blas
from .._scaling.options import StandardizeOptions
from .._scaling.standardize import Standardizer, identity_standardizer
from .._scaling.transformed import mapped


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
    return np.asarray(sum(part.stream_columns(multiply, cells=2**18)))


def _project_part(part: Matrix, _: slice, data: Centring, weights: np.ndarray, keep_sparse: bool) -> np.ndarray:
    product = part.map_cells(data.mapping) @ weights if keep_sparse else _times(part, data.mapping, weights)
    return np.asarray(product - data.remaining_mean @ weights)


def project(matrix: Matrix, data: Centring, weights: np.ndarray) -> np.ndarray:
    """Multiply the centred data, of shape (n, d), by ``weights``, of shape (d, k)."""
    multiply = partial(_project_part, data=data, weights=weights, keep_sparse=matrix.is_large_and_sparse)
    with serial_blas:
        if matrix.is_chunked_by_columns:
            return _project_part(matrix, slice(None), data, weights, keep_sparse=False)
        return np.concatenate(list(matrix.by_rows(multiply, "Projecting", cells=matrix.sparse_part_cells)))


def positive_signs(vectors: np.ndarray) -> np.ndarray:
    """Return the signs that make each column's largest entry positive, as in scikit-learn."""
    return np.where(vectors.max(axis=0) >= -vectors.min(axis=0), 1.0, -1.0)
