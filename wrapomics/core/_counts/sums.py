"""Add up the counts of cells by group, in one pass and without a dense copy of the cells."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from ..._matrix import Matrix
from ..._runtime.memory import check_memory

_PARTS_AT_ONCE = 16  # the sums of so many parts of a store are held together
_CHECKED_ROWS = 256  # a sample; arbitrary


def fault_of_counts(part: Matrix) -> str | None:
    """Return why values are no raw counts, in words, or None if they are. Nothing is made dense."""
    values = part.values.data if part.is_sparse else part.dense()
    if not values.size:
        return None
    if values.dtype.kind == "f" and not np.isfinite(values.sum()):
        return "missing or infinite values"
    if values.min() < 0:
        return "negative values, as scaled data does"
    is_whole = values.dtype.kind != "f" or np.array_equal(values, np.rint(values))
    return None if is_whole else "fractions, as normalised values and logs do"


def fault_of_first_rows(matrix: Matrix) -> str | None:
    """Return the `fault_of_counts` of the first rows."""
    return fault_of_counts(matrix.rows(slice(0, min(matrix.shape[0], _CHECKED_ROWS))).loaded())


def _part_sums(part: Matrix, span: slice, codes: np.ndarray) -> tuple[np.ndarray, sparse.coo_array, str | None]:
    """Return the groups that a part has, their sums, and any fault of its values."""
    rows = np.flatnonzero(codes[span] >= 0)
    groups, places = np.unique(codes[span][rows], return_inverse=True)
    members = sparse.csr_array((np.ones(len(rows)), (places, rows)), shape=(len(groups), part.shape[0]))
    return groups, sparse.coo_array(members @ (part.values if part.is_sparse else part.dense())), fault_of_counts(part)


def group_sums(matrix: Matrix, codes: np.ndarray, n_groups: int) -> tuple[np.ndarray, str | None]:
    """Return each group's sums, and any `fault_of_counts`, at which it stops. A row with the code -1 is in no group."""
    check_memory(8 * n_groups * matrix.shape[1], f"{n_groups:,} sums of {matrix.shape[1]:,} genes", "Use fewer genes.")
    sums, source, cells = np.zeros((n_groups, matrix.shape[1])), matrix.for_rows(), matrix.sparse_part_cells
    spans = source.row_spans(cells)
    for first in range(0, len(spans), _PARTS_AT_ONCE):
        rows = slice(spans[first].start, spans[first : first + _PARTS_AT_ONCE][-1].stop)
        for groups, own, fault in source.rows(rows).by_rows(partial(_part_sums, codes=codes[rows]), cells=cells):
            if fault:
                return sums, fault
            sums[groups[own.row], own.col] += own.data
    return sums, None
