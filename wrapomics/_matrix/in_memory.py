"""Matrices in memory: NumPy's arrays, and SciPy's sparse matrices and arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._kernels.elementwise import ElementwiseMap
from .._runtime.memory import check_memory
from .._runtime.messages import option_text
from .._runtime.parallel import parallel_map, spans
from .._types import LabelledValues, Values
from .base import ROW_PART_SIZE, TOO_LARGE_REMEDY, Matrix, working_dtype
from .labels import Labels


def _damaged(fault: str) -> ValueError:
    return ValueError(f"The sparse matrix is damaged: {fault}. If it is from a file, write or fetch that again.")


def check_starts(starts: np.ndarray, length: int, n_stored: int) -> None:
    """Raise unless this can be the ``indptr`` of ``length`` rows or columns with ``n_stored`` values."""
    if len(starts) != length + 1 or starts[0] != 0 or starts[-1] > n_stored or (starts[1:] < starts[:-1]).any():
        raise _damaged(f"its indptr does not rise from 0 to at most {n_stored:,} in {length:,} steps")


def check_indices(values: Values) -> Values:
    """Return any matrix as it is, but raise if it is sparse and has an index that is out of range.

    Neither SciPy nor our kernels check that, and a wrong index would crash the process.
    """
    layout = getattr(values, "format", None)
    if layout in {"csr", "csc"} and hasattr(values, "indices") and values.ndim == 2:
        length, width = values.shape if layout == "csr" else values.shape[::-1]
        check_starts(values.indptr, length, min(len(values.indices), len(values.data)))
        axes = [(values.indices[: values.indptr[-1]], width)]
    else:
        axes = list(zip(values.coords, values.shape, strict=True)) if layout == "coo" else []
    for indices, size in axes:
        if indices.size and indices.view(f"u{indices.itemsize}").max() >= size:  # a negative one is then large
            raise _damaged(f"it has an index outside 0 to {size - 1:,}")
    return values


_PATCH_ROWS = 256  # a patch loads its columns' rules once, for all its rows
_PATCH_SIZE = 2**19  # values that a thread maps at a time; it changes no result


class Dense(Matrix):
    """An array of any real dtype and layout. Parts are converted to floats one at a time."""

    def dense(self) -> np.ndarray:
        return np.require(self.values, self.dtype, "A")

    def check_result_memory(self, results: int, filled: int) -> None:
        self.check_dense_memory(results * self.dtype.itemsize)

    def map_values(self, mapping: ElementwiseMap) -> np.ndarray:
        n, d = self.shape
        self.check_result_memory(1, d)
        out = np.empty_like(self.values, self.dtype)
        height = min(n, max(_PATCH_SIZE // max(d, 1), _PATCH_ROWS)) if out.flags.c_contiguous else n

        def fill(patch: tuple[slice, slice]) -> None:
            mapping.columns(patch[1]).dense(Dense(self.values[patch]).dense(), out[patch])

        column_spans = Dense(self.values[:height]).column_spans(_PATCH_SIZE)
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

    def replace_values(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        out = self.values.astype(self.dtype)
        out[rows, columns] = values
        return np.asarray(out)


_STORED_PER_TASK = 2**18  # stored values that a thread maps at a time; it changes no result
_DENSE_ENOUGH = 4  # with a quarter of its values stored, a matrix is nearly as large as a dense one


class Sparse(Matrix):
    """A CSR or CSC matrix without duplicate entries."""

    _input_class: Any = None

    @classmethod
    def of(cls, given: Values, labels: Labels | None = None) -> Sparse:
        """Convert any SciPy format. SciPy sorts and sums indices in place, so input that needs this is copied first."""
        dtype = working_dtype(check_indices(given).dtype)
        if given.format in {"csr", "csc"}:
            array_class = sparse.csr_array if given.format == "csr" else sparse.csc_array
            values = array_class((given.data, given.indices, given.indptr), shape=given.shape)
        else:
            values = sparse.csr_array(
                given.astype(dtype).reshape((given.shape[0], -1 if given.ndim == 1 else given.shape[1]))
            )
        if not values.has_canonical_format:
            values = values.astype(dtype, copy=True)
            values.sum_duplicates()
        matrix = cls(values, labels)
        # AnnData's views are subclasses, tied to their parent.
        matrix._input_class = next(kind for kind in type(given).__mro__ if kind.__module__.startswith("scipy."))
        return matrix

    def as_input_type(self, values: Values) -> Values:
        return values if self._input_class is None else self._input_class(values)

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def is_large_and_sparse(self) -> bool:
        return bool(self.shape[0] * self.shape[1] > max(ROW_PART_SIZE, _DENSE_ENOUGH * self.values.nnz))

    def dense(self) -> np.ndarray:
        return np.asarray(self.values.astype(self.dtype, copy=False).toarray())

    def dense_dropping_zeros(self) -> tuple[np.ndarray, int]:
        n, d = self.shape
        values = self.values.tocsc()
        lengths = np.diff(values.indptr)
        height = 2 * int(lengths.max()) + 4
        if height >= n or not np.isfinite(values.data).all():
            return self.dense(), 0
        block = np.zeros((d, height), self.dtype)
        block[np.arange(height) < lengths[:, None]] = values.data
        return block.T, n - height

    def for_columns(self) -> Matrix:
        return Sparse(self.values.tocsc())

    def for_rows(self) -> Matrix:
        return Sparse(self.values.tocsr())

    def map_values(self, mapping: ElementwiseMap) -> Values:
        n, d = self.shape
        mapped_zero = mapping.dense(np.zeros((1, d), self.dtype))[0]
        moved = np.flatnonzero(mapped_zero != 0)  # columns whose implicit zeros must now be stored
        if len(moved) == 0:
            return self._map_stored(mapping)
        check_memory(
            n * len(moved) * (self.dtype.itemsize + 4),
            f"Storing new values for the zeros of {len(moved):,} variables",
            "With zeros='keep' every zero stays a zero.",
        )

        def fill(part: Matrix, _: slice) -> Values:
            assert isinstance(part, Sparse)
            mapped = part._map_stored(mapping)
            mapped.data[part.values.data == 0] = 0  # stored zeros are filled in with the implicit ones
            zeros = np.where(part.columns(moved).dense() == 0, mapped_zero[moved], 0)
            return mapped + part.embed(zeros, moved, 0)

        return self.map_parts(fill, "Wrapping")

    def _map_stored(self, mapping: ElementwiseMap) -> Values:
        """Map the stored values alone, which is all that is needed if the map leaves zeros at 0."""
        source = self.values
        data = np.empty(source.nnz, self.dtype)
        indices = np.empty(source.nnz, source.indices.dtype)
        by_column = ElementwiseMap(mapping.psi_params, np.asfortranarray(mapping.rules))

        def fill(span: slice) -> None:
            columns = indices[span] = source.indices[span]
            if source.format == "csc":
                columns = np.repeat(np.arange(self.shape[1]), np.diff(source.indptr.clip(span.start, span.stop)))
            by_column.stored(
                source.data[span].astype(self.dtype, copy=False), columns.astype(np.int32, copy=False), data[span]
            )

        parallel_map(fill, spans(source.nnz, _STORED_PER_TASK), "Wrapping")
        return type(source)((data, indices, source.indptr.copy()), shape=self.shape)

    def map_columns(self, function: Callable[[np.ndarray, slice], np.ndarray], label: str | None = None) -> Matrix:
        n, d = self.shape
        check_memory(
            n * d * 24,
            f"A rank transform gives zeros a rank too, so {n:,} x {d:,} values",
            f"Use fewer variables, or {option_text('transform', 'wrap')}, which keeps the data sparse.",
        )
        blocks = self.by_columns(lambda part, span: sparse.csc_array(function(part.dense(), span)), label)
        return Sparse(sparse.hstack(blocks, format="csc"))

    def embed(self, block: np.ndarray, columns: np.ndarray, fill: float) -> Values:
        return sparse_values(block, block != 0, columns, self.shape[1])

    def check_result_memory(self, results: int, filled: int) -> None:
        n = self.shape[0]
        check_memory(
            results * n * filled * (self.dtype.itemsize + 4), f"Results of {n:,} x {filled:,}", TOO_LARGE_REMEDY
        )

    def nonzero_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        stored = self.values.tocoo()
        nonzero = stored.data != 0
        return stored.row[nonzero].astype(np.intp), stored.col[nonzero].astype(np.intp), stored.data[nonzero]

    def replace_values(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Values:
        old_rows, old_columns, old = self.nonzero_entries()
        kept = ~np.isin(old_rows * self.shape[1] + old_columns, rows * self.shape[1] + columns)
        places = np.concatenate([old_rows[kept], rows]), np.concatenate([old_columns[kept], columns])
        return sparse.csr_matrix((np.concatenate([old[kept], values]).astype(self.dtype), places), shape=self.shape)


def sparse_values(block: np.ndarray, chosen: np.ndarray, columns: np.ndarray, width: int) -> Values:
    """Return the ``chosen`` values of a block as a CSR matrix of this ``width``, placed in these ``columns``."""
    rows, positions = np.nonzero(chosen)
    starts = np.searchsorted(rows, np.arange(len(block) + 1))
    return sparse.csr_matrix((block[rows, positions], columns[positions], starts), shape=(len(block), width))


def as_array(data: LabelledValues) -> np.ndarray:
    """Convert to a NumPy array, with NaN for masked values and for pandas' NA."""
    if isinstance(data, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(data.astype(working_dtype(data.dtype)), np.nan))
    try:
        values = np.asarray(data)
        if values.dtype.kind == "O" and values.ndim:
            values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The data must be a rectangular table of numbers ({error}).") from None
    return values


def labels_of(values: Values, given: LabelledValues) -> Labels:
    """Return the labels of unlabelled values, and raise unless they are a vector or a matrix."""
    if values.ndim not in {1, 2}:
        kind = f"{values.ndim} dimensions" if values.ndim else type(given).__name__
        raise (ValueError if values.ndim else TypeError)(
            f"The data must be a vector, or a matrix with samples in rows; got {kind}."
        )
    return Labels(vector=values.ndim == 1)


def in_memory(data: LabelledValues) -> Matrix:
    """Return a `Matrix` for an array, a sparse matrix, or whatever NumPy can make an array of."""
    values: Values = data if sparse.issparse(data) else as_array(data)
    labels = labels_of(values, data)
    if sparse.issparse(values):
        return Sparse.of(values.tocoo() if labels.vector else values, labels)
    return Dense(values[:, None] if labels.vector else values, labels)
