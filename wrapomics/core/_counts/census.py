"""The first reading of the counts: check them, and find each cell's depth and group and each gene's status."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.sparse_layout import FRACTION, NOT_A_COUNT, tally_rows
from ..._matrix import Labels, Matrix
from ..._runtime.messages import counted, listed, option_text
from ..._types import Covariates
from .._linear.design import matched_table
from .._scaling.status import Status, initial_status
from .layout import by_cell

MIN_CELLS = 10  # that have a gene; arbitrary. With fewer, one shared cell makes most of a correlation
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
    status: np.ndarray
    n_cells: np.ndarray  # that have each gene
    shares: np.ndarray  # each gene's of the depth; 0 unless the depth can be a total that includes these genes
    cell_totals: np.ndarray  # they order the genes that are otherwise alike, so that the input's order does not
    notes: list[str]

    def usable_genes(self) -> np.ndarray:
        """Return the genes that can be judged, from the most widely detected down."""
        order = np.lexsort((self.cell_totals, -self.shares, -self.n_cells))
        return order[self.status[order] == Status.ok]


def per_cell(option: str, given: Covariates, labels: Labels, n: int) -> pd.DataFrame:
    """Return an option that has a value for each cell as a frame. Pandas objects are matched by name."""
    if isinstance(given, str):
        raise TypeError(f"{option} must have a value for each cell; got the name {given!r}. Pass the column itself.")
    if np.isscalar(given) or (isinstance(given, list | tuple) and not given):
        raise TypeError(f"{option} must have a value for each cell; got {given!r}.")
    if isinstance(given, list | tuple) and all(isinstance(each, pd.Series) for each in given):
        given = pd.concat(given, axis=1)
    if labels.index is None:
        labels = replace(labels, index=labels.sample_names)
    try:
        table = matched_table(given, labels, n)
    except ValueError as error:
        raise ValueError(f"{option} must have a value for each cell. {error}") from None
    if table.shape[1] == 0:
        raise ValueError(f"{option} names no column. Leave it out, or name one.")
    return table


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


def tally(matrix: Matrix, is_used: np.ndarray) -> Tally:
    """Check the counts, and add them up."""
    non_numeric = matrix.labels.non_numeric
    is_read = np.ones(matrix.shape[1], bool) if non_numeric is None else ~non_numeric
    totals, genes = [], np.zeros((matrix.shape[1], 3))
    add = partial(_tally, is_read=is_read, is_used=is_used)
    for own_totals, own_genes in matrix.by_rows(add, "Depths", cells=matrix.sparse_part_cells):
        totals.append(own_totals)
        genes += own_genes
    return Tally(np.concatenate(totals), genes[:, 0], genes[:, 1], genes[:, 2])


def checked_depths(matrix: Matrix, depth: Covariates | None, totals: np.ndarray) -> np.ndarray:
    """Return the depths that were given, or else the totals."""
    if depth is None:
        return totals
    table = per_cell("depth", depth, matrix.labels, len(totals))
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


def take_census(matrix: Matrix, depth: Covariates | None, within: Covariates | None) -> Census:
    """Read the counts once. The default depth is the sum over all genes, also those that are masked."""
    (n, d), labels = matrix.shape, matrix.labels
    groups = np.zeros(n, np.intp) if within is None else group_codes(per_cell("within", within, labels, n))
    totals, n_cells, counts, cell_totals = tally(matrix, groups >= 0)
    depths = checked_depths(matrix, depth, totals)
    notes = _left_out(labels, depths == 0, "without counts")
    notes += _left_out(labels, groups < 0, f"without a label in {option_text('within')}")
    groups = np.where(depths > 0, groups, -1)
    if (n_used := int((groups >= 0).sum())) < 3:
        raise ValueError(f"Correlations need at least 3 cells with counts; got {n_used}.")
    is_lone = _lone_cells(groups)
    notes += _left_out(labels, is_lone, "with no other in the same group") + depth_notes(depths, totals)
    groups[is_lone] = -1
    status = initial_status(labels, d)
    status[(status == Status.ok) & (n_cells < MIN_CELLS)] = Status.rare
    is_total = (depths >= totals * (1 - 1e-6)).all()  # the depths may have been summed in float32
    return Census(depths, groups, status, n_cells, is_total * counts / depths[groups >= 0].sum(), cell_totals, notes)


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
