"""NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._kernels.elementwise import ElementwiseMap
from .._runtime.parallel import parallel_map, spans
from .base import Matrix

_PATCH_ROWS = 256  # a patch loads its columns' rules once, for all its rows
_PATCH_CELLS = 2**19  # a block; arbitrary, and it changes no result


class Dense(Matrix):
    """An array of any real dtype and layout. Parts are converted to floats one at a time."""

    def dense(self) -> np.ndarray:
        return np.require(self.values, self.dtype, "A")

    def check_result_memory(self, results: int, filled: int) -> None:
        self.check_dense_memory(results * self.dtype.itemsize)

    def map_cells(self, mapping: ElementwiseMap) -> np.ndarray:
        n, d = self.shape
        self.check_result_memory(1, d)
        out = np.empty_like(self.values, self.dtype)
        height = min(n, max(_PATCH_CELLS // max(d, 1), _PATCH_ROWS)) if out.flags.c_contiguous else n

        def fill(patch: tuple[slice, slice]) -> None:
            mapping.columns(patch[1]).dense(Dense(self.values[patch]).dense(), out[patch])

        column_spans = Dense(self.values[:height]).column_spans(_PATCH_CELLS)
        patches = [(rows, columns) for rows in spans(n, max(height, 1)) for columns in column_spans]
        parallel_map(fill, patches, "Wrapping")
        return out

    def map_columns(self, function: Callable[[np.ndarray, slice], np.ndarray], label: str | None = None) -> Matrix:
        self.check_result_memory(3, self.shape[1])
        out = np.empty_like(self.values, np.float64)

        def fill(part: Matrix, span: slice) -> None:
            out[:, span] = function(part.dense(), span)

        self.by_columns(fill, label)
        return Dense(out)

    def embed(self, block: np.ndarray, columns: np.ndarray, fill: float) -> np.ndarray:
        if len(columns) == self.shape[1]:
            return block
        out = np.full(self.shape, fill, block.dtype, order="F")
        out[:, columns] = block
        return out

    def nonzero_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = np.nonzero(self.values)
        return rows, columns, self.values[rows, columns]

    def replace_cells(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        out = self.values.astype(self.dtype)
        out[rows, columns] = values
        return np.asarray(out)
