"""Add up the counts of cells by group, in one pass and without a dense copy of the cells."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..._kernels.row_sums import add_rows
from ..._matrix import Matrix, as_matrix
from ..._matrix.base import working_dtype
from ..._runtime.memory import check_memory
from ..._runtime.parallel import parallel_map

_Part: TypeAlias = tuple[sparse.csr_array, np.ndarray, str | None]  # rows to add, their groups, and any fault

_SPARSE_PARTS = 8  # times the usual size, as cutting a chunk copies it
_TASKS = 8  # for each part; arbitrary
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


def _as_rows(part: Matrix, span: slice, codes: np.ndarray) -> _Part:
    """Return a part as CSR with its rows' groups. Its values are checked as they are added."""
    return sparse.csr_array(part.values), codes[span], None


def _as_sums(part: Matrix, span: slice, codes: np.ndarray) -> _Part:
    """Return the sums of the groups that a part has, which are less to send, with those groups and any fault."""
    rows = np.flatnonzero(codes[span] >= 0)
    groups, places = np.unique(codes[span][rows], return_inverse=True)
    members = sparse.csr_array((np.ones(len(rows)), (places, rows)), shape=(len(groups), part.shape[0]))
    return sparse.csr_array(members @ (part.values if part.is_sparse else part.dense())), groups, fault_of_counts(part)


def _sums_of_columns(part: Matrix, span: slice, codes: np.ndarray, width: int) -> _Part:
    """Return `_as_sums` of a part of whole columns, placed among all columns."""
    own, groups, fault = _as_sums(part, slice(None), codes)
    return sparse.csr_array((own.data, own.indices + span.start, own.indptr), shape=(len(groups), width)), groups, fault


def _add(rows: sparse.csr_array, groups: np.ndarray, sums: np.ndarray) -> bool:
    """Add rows group by group, so that a sum stays in the cache, and no two threads share one."""
    order, values = np.argsort(groups, kind="stable"), rows.data.astype(working_dtype(rows.dtype), copy=False)
    cuts = np.unique(np.searchsorted(groups[order], groups[order][:: len(order) // _TASKS + 1]))
    return all(
        parallel_map(
            lambda own: add_rows(rows.indptr, rows.indices, values, groups, own, sums), np.split(order, cuts[1:])
        )
    )


def group_sums(matrix: Matrix, codes: np.ndarray, n_groups: int) -> tuple[np.ndarray, str | None]:
    """Return each group's sums, and any `fault_of_counts`, at which it stops. A row with the code -1 is in no group."""
    check_memory(8 * n_groups * matrix.shape[1], f"{n_groups:,} sums of {matrix.shape[1]:,} genes", "Use fewer genes.")
    sums = np.zeros((n_groups, matrix.shape[1]))
    parts: Iterable[_Part]
    if matrix.is_chunked_by_columns:
        parts = matrix.stream_columns(partial(_sums_of_columns, codes=codes, width=matrix.shape[1]))
    elif matrix.is_on_cluster or not matrix.is_sparse:
        parts = matrix.stream_rows(partial(_as_sums, codes=codes), matrix.sparse_part_cells)
    else:
        parts = matrix.stream_rows(partial(_as_rows, codes=codes), _SPARSE_PARTS * matrix.sparse_part_cells)
    for rows, groups, fault in parts:
        if fault or not _add(rows, groups, sums):
            return sums, fault or fault_of_counts(as_matrix(rows))
    return sums, None
