"""Check the counts, and put the cells of each group in bins of like depth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._matrix import Matrix
from ..._runtime.messages import counted, listed
from ..._types import Covariates
from .._linear.design import covariate_table

# These are empirical. `python -m benchmarks cells` measures the resulting error rates and precision.
_CELLS_PER_BIN = 40
_MAX_BINS_OF_GROUP = 64
_MIN_BINS_OF_GROUP, _MAX_BINS = 8, 1024  # with many groups, each gets fewer, to bound the tables of bins; arbitrary


class Bins(NamedTuple):
    """The bins are numbered by group, and within a group by depth."""

    of_cell: np.ndarray  # -1 for a cell without counts
    factors: np.ndarray  # for each cell; they bring its counts to the depth of its bin
    depths: np.ndarray
    groups: np.ndarray
    notes: list[str]

    @property
    def sizes(self) -> np.ndarray:
        """The number of cells in each bin."""
        return np.bincount(self.of_cell[self.of_cell >= 0])


def compressed_rows(part: Matrix) -> sparse.csr_array:
    """Return a part as a CSR array, with the genes of each row in order."""
    rows = sparse.csr_array(part.values if part.is_sparse else part.dense())
    return rows if rows.has_sorted_indices else rows.sorted_indices()


def _checked_totals(part: Matrix, _: slice) -> np.ndarray:
    rows = compressed_rows(part)
    if not (np.isfinite(rows.data) & (rows.data >= 0)).all():
        raise ValueError("kind='counts' takes raw counts, but some values are negative or missing. Were they scaled?")
    if rows.dtype.kind == "f" and (rows.data != np.floor(rows.data)).any():
        raise ValueError(
            "kind='counts' takes raw counts, but some values are fractions. If they were normalised or logged, pass "
            "the counts, which are often in a layer. Round estimated counts."
        )
    return np.asarray(rows.sum(axis=1, dtype=np.float64))


def _per_cell(option: str, given: Covariates, matrix: Matrix) -> pd.DataFrame:
    """Return an option that has a value for each cell as a frame. Pandas objects are matched by name."""
    try:
        return covariate_table(given, matrix.labels, matrix.shape[0])
    except (TypeError, ValueError) as error:
        raise type(error)(f"{option} must have a value for each cell. {error}") from None


def _depths(matrix: Matrix, depth: Covariates | None) -> np.ndarray:
    totals = np.concatenate(list(matrix.by_rows(_checked_totals, "Depths", cells=matrix.sparse_part_cells)))
    if depth is None:
        return totals
    table = _per_cell("depth", depth, matrix)
    if table.shape[1] != 1 or not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        raise TypeError("depth must hold one number for each cell.")
    depths = table.iloc[:, 0].to_numpy(np.float64)
    if (depths < 0).any() or totals[depths == 0].any():
        raise ValueError("depth must be positive for each cell that has counts. Pass the totals, and not their logs.")
    return np.asarray(depths)


def bin_cells(matrix: Matrix, depth: Covariates | None, within: Covariates | None) -> Bins:
    """Bin the cells. Those of equal depth share a bin, so the order of the cells does not matter."""
    depths = _depths(matrix, depth)
    used = np.flatnonzero(depths > 0)
    if len(used) < 3:
        raise ValueError(f"Correlations need at least 3 cells with counts; got {len(used)}.")
    groups = np.zeros(len(used), np.intp)
    if within is not None:
        table = _per_cell("within", within, matrix).iloc[used]
        groups = table.groupby(list(table.columns), observed=True, sort=False).ngroup().to_numpy()
    sizes = np.bincount(groups)
    if sizes.max() < 3:
        raise ValueError("within must name groups of cells, such as types or donors, but none of these has 3 cells.")
    most = np.clip(_MAX_BINS // len(sizes), _MIN_BINS_OF_GROUP, _MAX_BINS_OF_GROUP)
    n_bins = np.clip(sizes // _CELLS_PER_BIN, 1, most)
    ranks = pd.Series(depths[used]).groupby(groups).rank(method="min").to_numpy(np.intp) - 1
    codes, bins = np.unique(groups * most + ranks * n_bins[groups] // sizes[groups], return_inverse=True)
    bin_depths = np.bincount(bins, depths[used]) / np.bincount(bins)
    of_cell, factors = np.full(len(depths), -1), np.zeros(len(depths))
    of_cell[used], factors[used] = bins, bin_depths[bins] / depths[used]
    empty = matrix.labels.row_names(np.flatnonzero(depths == 0))
    notes = [f"Left out {counted(len(empty), 'cell')} without counts: {listed(empty, 3)}."] if empty else []
    return Bins(of_cell, factors, bin_depths, codes // most, notes)
