"""Multiply centred data by a few columns of weights, without making sparse data dense."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels.cell_map import CellMap
from ..._matrix import Matrix
from ..._runtime.parallel import serial_blas
from .._scaling.standardize import Scaling, Standardizer, unfitted
from .._scaling.transformed import mapped


class Centred(NamedTuple):
    """``cell_map`` of a matrix, minus ``rest``, is centred and has 0 in its gaps."""

    cell_map: CellMap
    rest: np.ndarray


def centring(matrix: Matrix, fit: Standardizer, mean: np.ndarray, *, fill_with_mean: bool = False) -> Centred:
    """Sparse data is centred after multiplying. Dense data is centred before, which rounds less."""
    rest = mean if matrix.is_mostly_implicit else np.zeros(len(mean))
    cell_map = fit.cell_map(keep_missing=False, centre=mean - rest, unfilled=rest)
    return Centred(cell_map.filled(rest) if fill_with_mean else cell_map, rest)


def centred(matrix: Matrix, scaling: Scaling, mean: np.ndarray) -> Centred:
    """The original values minus ``mean``."""
    return centring(matrix, unfitted(matrix, scaling), mean, fill_with_mean=True)


def _piece_times(piece: Matrix, span: slice, cell_map: CellMap, weights: np.ndarray) -> np.ndarray:
    return np.asarray(mapped(piece, cell_map.columns(span)) @ weights[span])


def _times(part: Matrix, cell_map: CellMap, weights: np.ndarray) -> np.ndarray:
    multiply = partial(_piece_times, cell_map=cell_map, weights=weights)
    return np.asarray(sum(part.stream_columns(multiply, cells=2**18)))


def _project_part(part: Matrix, _: slice, data: Centred, weights: np.ndarray, lean: bool) -> np.ndarray:
    product = part.map_cells(data.cell_map) @ weights if lean else _times(part, data.cell_map, weights)
    return np.asarray(product - data.rest @ weights)


def project(matrix: Matrix, data: Centred, weights: np.ndarray) -> np.ndarray:
    """The centred data times ``weights``."""
    multiply = partial(_project_part, data=data, weights=weights, lean=matrix.is_mostly_implicit)
    with serial_blas:
        if matrix.lies_in_columns:
            return _project_part(matrix, slice(None), data, weights, lean=False)
        return np.concatenate(list(matrix.by_rows(multiply, "Projecting", cells=matrix.lean_cells)))


def positive_signs(vectors: np.ndarray) -> np.ndarray:
    """The signs that make each column's largest entry positive, as in scikit-learn."""
    return np.where(vectors.max(axis=0) >= -vectors.min(axis=0), 1.0, -1.0)
