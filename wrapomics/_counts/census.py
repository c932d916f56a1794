"""Read the counts of single cells once: check them, sum them, and find each cell's depth and each gene's status."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .._columns import holds_numbers
from .._design.given import given_table, per_sample, split_groups
from .._design.matrix import design_matrix
from .._kernels.sparse import FRACTION, NOT_A_COUNT, add_rows, tally_rows
from .._matrix import Labels, Matrix, as_matrix
from .._matrix.base import working_dtype
from .._runtime.memory import check_memory
from .._runtime.messages import counted, listed, option_text
from .._runtime.parallel import parallel_map
from .._scaling.standardize import Status, initial_status
from .._types import Covariates
from .bins import by_cell

# Add up the counts of cells by group, in one pass and without a dense copy of the cells.

_Part: TypeAlias = tuple[sparse.csr_array, np.ndarray, str | None]  # rows to add, their groups, and any fault

_SPARSE_PARTS = 8  # times the usual size, as cutting a chunk copies it
_TASKS = 8  # for each part; not tuned
_CHECKED_ROWS = 256  # a sample, for speed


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
    return fault_of_counts(matrix.rows(slice(0, _CHECKED_ROWS)).loaded())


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
        parts = matrix.stream_rows(partial(_as_sums, codes=codes), matrix.sparse_part_size)
    else:
        parts = matrix.stream_rows(partial(_as_rows, codes=codes), _SPARSE_PARTS * matrix.sparse_part_size)
    for rows, groups, fault in parts:
        if fault or not _add(rows, groups, sums):
            return sums, fault or fault_of_counts(as_matrix(rows))
    return sums, None


# The first reading of the counts: check them, and find each cell's depth and group and each gene's status.

MIN_CELLS = 10  # that have a gene; not tuned. With fewer, one shared cell makes most of a correlation
_MIN_CROSSED, _MIN_IN_RANGE = 10, 100  # the mean number of cells that a split must leave in a group; not tuned
_RELATED, _STEEP = 0.5, 3.0  # the correlation and the slope of log totals on log depths; for logs that is about 7


class Tally(NamedTuple):
    """Each cell's total, and for each gene three sums over the cells that are used."""

    totals: np.ndarray
    n_cells: np.ndarray
    counts: np.ndarray
    cell_totals: np.ndarray  # of the cells that have it


class Census(NamedTuple):
    """What is known of the cells and the genes before anything is fitted."""

    depths: np.ndarray
    groups: np.ndarray  # -1 for a cell that is left out
    covariates: np.ndarray | None  # as columns of a design, if the groups do not take them out
    status: np.ndarray
    n_cells: np.ndarray  # that have each gene
    shares: np.ndarray  # each gene's of the depth; 0 unless the depth can be a total that includes these genes
    cell_totals: np.ndarray  # they order the genes that are otherwise alike, so that the input's order does not
    left_out: list[str]  # sentences on the cells that were left out
    doubts: list[str]  # and on the depths

    def usable_genes(self) -> np.ndarray:
        """Return the genes that can be judged, from the most widely detected down."""
        order = np.lexsort((self.cell_totals, -self.shares, -self.n_cells))
        return order[self.status[order] == Status.ok]


def group_codes(table: pd.DataFrame) -> np.ndarray:
    """Number the combinations of labels in the rows of a frame, with -1 for a row that lacks one."""
    codes = table.groupby(list(table.columns), observed=True, sort=False).ngroup()
    return np.asarray(codes.fillna(-1).to_numpy(np.intp))


def _tally(part: Matrix, span: slice, is_read: np.ndarray, is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    totals, genes = np.empty(part.shape[0]), np.zeros((part.shape[1], 3))
    faults = tally_rows(*by_cell(part), is_read, is_used[span], totals, genes)
    takes = f"{option_text('kind', 'counts')} takes raw counts, but some values are"
    if faults & NOT_A_COUNT:
        raise ValueError(f"{takes} negative or missing. Were they scaled?")
    if faults & FRACTION:
        raise ValueError(
            f"{takes} fractions. If they were normalised or logged, pass the counts, which are often in a layer. "
            "Round estimated counts."
        )
    return totals, genes


def tally(matrix: Matrix, is_used: np.ndarray | None = None) -> Tally:
    """Check the counts, and add them up. By default the genes' sums are over all cells."""
    is_used = np.ones(matrix.shape[0], bool) if is_used is None else is_used
    non_numeric = matrix.labels.non_numeric
    is_read = np.ones(matrix.shape[1], bool) if non_numeric is None else ~non_numeric
    totals, genes = [], np.zeros((matrix.shape[1], 3))
    add = partial(_tally, is_read=is_read, is_used=is_used)
    for own_totals, own_genes in matrix.by_rows(add, "Depths", size=matrix.sparse_part_size):
        totals.append(own_totals)
        genes += own_genes
    return Tally(np.concatenate(totals), genes[:, 0], genes[:, 1], genes[:, 2])


def checked_depths(matrix: Matrix, depth: Covariates | None, totals: np.ndarray) -> np.ndarray:
    """Return the depths that were given, or else the totals."""
    if depth is None:
        return totals
    table = per_sample("depth", depth, matrix.labels, len(totals))
    if table.shape[1] != 1 or not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        raise TypeError("depth must hold one number for each cell.")
    depths = table.iloc[:, 0].to_numpy(np.float64, na_value=np.nan)
    if len(wrong := np.flatnonzero(~np.isfinite(depths) | (depths < 0) | ((depths == 0) & (totals > 0)))):
        raise ValueError(
            f"depth must be positive for each cell that has counts, and is not for "
            f"{listed(matrix.labels.row_names(wrong), 3)}. Pass the totals, and not their logs."
        )
    return np.asarray(depths)


def depth_notes(depths: np.ndarray, totals: np.ndarray) -> list[str]:
    """Return a sentence if the totals rise far faster than the depths, as they do if those are logs."""
    x, y = (np.log(each[totals > 0]) for each in (depths, totals))
    if len(x) < MIN_CELLS or np.ptp(x) == 0 or np.ptp(y) == 0:
        return []
    r = np.corrcoef(x, y)[0, 1]
    if r < _RELATED or (power := r * y.std() / x.std()) < _STEEP:
        return []
    return [
        f"The cells' counts rise as the power {power:.1f} of the depth, and should be proportional to it. Pass "
        f"{option_text('depth')} the totals, and not their logs."
    ]


def _lone_cells(groups: np.ndarray) -> np.ndarray:
    """Return whether each cell is alone in its group, and raise if most are."""
    is_lone = (groups >= 0) & (np.bincount(groups + 1)[groups + 1] == 1)
    if 2 * is_lone.sum() > (groups >= 0).sum():
        raise ValueError(
            f"within must name groups of cells, such as types or donors, but {is_lone.sum():,} cells are alone in "
            "theirs. Cut a quantity into a few groups first."
        )
    return np.asarray(is_lone)


def _left_out(labels: Labels, is_left_out: np.ndarray, reason: str) -> list[str]:
    names = labels.row_names(np.flatnonzero(is_left_out))
    return [f"Left out {counted(len(names), 'cell')} {reason}: {listed(names, 3)}."] if names else []


def _groups_and_columns(table: pd.DataFrame, has_within: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Return each cell's group in a `given_table`, or -1, and the columns of a design for what varies within those.

    Other groupings, and ranges of the quantities, split the groups for as long as those stay large. So counts are
    wrapped about what like cells have, and a curve within each range has little left to fit.
    """
    rows = np.flatnonzero(table.notna().all(axis=1))
    groups, known = np.full(len(table), -1), table.iloc[rows]
    counts = {name: column.nunique() for name, column in known.items() if not holds_numbers(column)}
    first = table.columns[0] if has_within else max(counts, key=counts.__getitem__, default=None)
    groups[rows] = 0 if first is None else pd.factorize(known[first])[0]
    if len(rows) == 0 or table.shape[1] == (first is not None):
        return groups, None
    groups[rows] = split_groups(known[list(counts)], groups[rows], _MIN_CROSSED)
    groups[rows] = split_groups(known.drop(columns=list(counts)), groups[rows], _MIN_IN_RANGE)
    varying = known.loc[:, (known.groupby(groups[rows]).nunique() > 1).any()]
    design = design_matrix(varying)[:, 1:]
    columns = np.zeros((len(table), design.shape[1]))
    columns[rows] = design
    return groups, columns if columns.size else None


def take_census(
    matrix: Matrix, depth: Covariates | None, within: Covariates | None, covariates: Covariates | None = None
) -> Census:
    """Read the counts once. The default depth is the sum over all genes, also those that are masked."""
    (n, d), labels = matrix.shape, matrix.labels
    table = given_table(covariates, within, labels, n)
    groups, columns = _groups_and_columns(table, within is not None)
    totals, n_cells, counts, cell_totals = tally(matrix, groups >= 0)
    depths = checked_depths(matrix, depth, totals)
    notes = _left_out(labels, depths == 0, "without counts")
    notes += _left_out(labels, groups < 0, f"without a label in {listed(table.columns[table.isna().any()])}")
    groups = np.where(depths > 0, groups, -1)
    if (n_used := int((groups >= 0).sum())) < 3:
        raise ValueError(f"Correlations need at least 3 cells with counts; got {n_used}.")
    is_lone = _lone_cells(groups)
    notes += _left_out(labels, is_lone, "with no other in the same group")
    groups[is_lone] = -1
    status = initial_status(labels, d)
    status[(status == Status.ok) & (n_cells < MIN_CELLS)] = Status.rare
    is_total = (depths >= totals * (1 - 1e-6)).all()  # the depths may have been summed in float32
    shares = is_total * counts / depths[groups >= 0].sum()
    return Census(depths, groups, columns, status, n_cells, shares, cell_totals, notes, depth_notes(depths, totals))


def status_notes(status: np.ndarray, labels: Labels) -> list[str]:
    """Return sentences on the genes that have no correlations, except those that were masked."""
    reasons = {
        Status.non_numeric: "are not numbers",
        Status.rare: f"are in fewer than {MIN_CELLS} cells",
        Status.no_spread: "vary with nothing but depth",
    }
    considered = counted(int((status != Status.masked).sum()), "gene")
    return [
        f"{len(genes):,} of {considered} {reason}, and have no correlations: {listed(labels.names(genes), 3)}."
        for code, reason in reasons.items()
        if len(genes := np.flatnonzero(status == code))
    ]
