"""Arrange a part's counts by cell, to read them, and by gene, to fit and multiply them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._kernels.sparse_layout import compress_rows, count_by_column, transpose_rows
from ..._matrix import Matrix

Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]  # the starts, indices and values of CSR or CSC


def by_cell(part: Matrix) -> Compressed:
    """Return a part as CSR, in the few dtypes that the kernels are compiled for."""
    if part.is_sparse:
        rows = part.values.tocsr()
        counts = rows.data.astype(part.dtype, copy=False)
        return rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False), counts
    block = part.dense()
    size = np.count_nonzero(block) + 1
    compressed = np.empty(len(block) + 1, np.int64), np.empty(size, np.int32), np.empty(size, block.dtype)
    compress_rows(block, *compressed)
    return compressed


def by_gene(compressed: Compressed, rows: np.ndarray, columns: np.ndarray, width: int) -> sparse.csc_array:
    """Return these rows of CSR counts as CSC, with each gene in its one of ``columns``, or left out if that is -1."""
    sizes = np.zeros(width + 1, np.int64)
    count_by_column(*compressed, rows, columns, sizes)
    sizes[0] = 0
    starts = np.cumsum(sizes)
    cells, counts = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    transpose_rows(*compressed, rows, columns, starts.copy(), cells, counts)
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts  # else SciPy would widen the indices
    return sparse.csc_array((counts, cells, starts), shape=(len(rows), width))


def columns_of(genes: np.ndarray, d: int) -> np.ndarray:
    """Return the place of each of ``d`` genes among ``genes``, or -1."""
    columns = np.full(d, -1, np.int32)
    columns[genes] = np.arange(len(genes))
    return columns
