"""Get the counts and the depths of single cells from a matrix, whatever has been done to it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .._design.matrix import matched_table
from .._kernels.sparse import FRACTION, NOT_A_COUNT, add_rows, tally_rows
from .._matrix import Labels, Matrix, as_matrix
from .._matrix.base import working_dtype
from .._runtime.memory import check_memory
from .._runtime.messages import counted, listed, option_text, worded
from .._runtime.parallel import parallel_map, tell
from .._scaling.standardize import Status, initial_status
from .._types import Covariates, Values
from .._values.single_cells import BASES, MANY_GENES, Normalisation, first_rows, form_of_cells, normalisation_of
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
    left_out: list[str]  # sentences on the cells that were left out
    doubts: list[str]  # and on the depths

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
    notes += _left_out(labels, is_lone, "with no other in the same group")
    groups[is_lone] = -1
    status = initial_status(labels, d)
    status[(status == Status.ok) & (n_cells < MIN_CELLS)] = Status.rare
    is_total = (depths >= totals * (1 - 1e-6)).all()  # the depths may have been summed in float32
    shares = is_total * counts / depths[groups >= 0].sum()
    return Census(depths, groups, status, n_cells, shares, cell_totals, notes, depth_notes(depths, totals))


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


FEW_GENES = 20  # the total of fewer is no depth; not tuned
_MAX_UNFIT = 0.1  # of the cells, whose values are then rounded to multiples of their least
_SAME = 1e-3  # the relative difference up to which steps or totals are equal
_TRIED_CELLS, _MAX_DEPTH = 24, 200_000  # in the search for the total that cells were brought to; not tuned
_MIN_VALUES = 8  # with fewer in the typical cell, its least is often not one count


class CellCounts(NamedTuple):
    """The counts of cells, each cell's depth unless that is its total, and where both came from, in words."""

    matrix: Matrix
    depth: np.ndarray | None
    description: str
    normalisation: Normalisation | None = None  # that was undone
    step: np.ndarray | None = None  # each cell's normalised value of one count

    def announce(self) -> None:
        """Say what was taken."""
        tell(f"The rows are single cells. Took {self.description}.")


def no_counts(cause: str, remedy: str = "") -> ValueError:
    """Return the refusal of cells whose counts or depths cannot be recovered."""
    remedy = remedy or worded(
        python="Pass the raw counts. In an AnnData, keep them with adata.layers['counts'] = adata.X.copy() before you "
        "normalise",
        command_line="Pass a file that has the raw counts",
    )
    return ValueError(
        f"The rows were taken for single cells, whose depth must be allowed for, but {cause}. {remedy}. To analyse "
        f"the values as they are, pass {option_text('kind', 'none')}."
    )


def samples_only(instead: str, donor: str = "donor") -> ValueError:
    """Return the refusal of cells by a method for samples. ``instead`` is a function that takes cells."""
    remedy = worded(
        python=f"Sum them by donor first, as with wrapomics.get.pseudobulk(adata, {donor!r}), or use {instead}",
        command_line=f"Sum them by donor, as with wrapomics scan --pseudobulk {donor!r}",
    )
    return ValueError(
        f"The rows look like single cells, which this method for samples would judge by their depth. {remedy}. If each "
        f"row is a sample after all, say what the values are, as with {option_text('kind', 'counts')}."
    )


def no_depth(cause: str) -> ValueError:
    """Return the refusal of counts whose total is no depth."""
    return no_counts(cause, f"Pass each cell's total over all genes as {option_text('depth')}")


def check_not_cells(matrix: Matrix, kind: str, instead: str) -> None:
    """Raise if the rows are cells, in a method that has no path for them. ``instead`` is a function that has."""
    if kind == "auto" and form_of_cells(matrix):
        raise no_counts("this method cannot do that", f"Use {instead}")


def _are_same(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= _SAME * values.max())


def _whole_depths(step: np.ndarray, least_target: float) -> np.ndarray:
    """Return the depths that give these steps: whole ones, if some total that all cells were brought to allows."""
    tried = np.quantile(np.unique(step), np.linspace(1, 0.5, _TRIED_CELLS), method="nearest")
    targets = tried[0] * np.arange(np.floor(least_target / tried[0]), _MAX_DEPTH)
    for each in tried:
        depths = targets / each
        targets = targets[abs(depths - np.rint(depths)) < 0.02 + 2e-6 * depths]
    return np.rint(targets[0] / step) if len(targets) and targets[0] else least_target / step


def _steps_and_depths(
    matrix: Matrix, normalisation: Normalisation, *, needs_depths: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return each cell's value of one count, and what it was divided by. If nothing, that is its total or None."""
    step, least, total, _ = normalisation.all_steps(matrix)
    has_values = np.isfinite(least)
    if (n_unfit := int((has_values & np.isnan(step)).sum())) > _MAX_UNFIT * has_values.sum():
        raise no_counts(f"the values of {counted(n_unfit, 'cell')} are not multiples of one count")
    step = np.where(np.isnan(step), least, step)
    if not has_values.any() or _are_same(np.quantile(step[has_values], [0.25, 0.75])):
        step = np.full(len(step), np.nanmedian(step) if has_values.any() else 1)
        return step, np.rint(total / step) if needs_depths else None
    if np.median((total / step)[has_values]) < _MIN_VALUES:
        raise no_depth("these few genes do not tell each cell's depth")
    step[~has_values] = step[has_values].max()  # so a cell with nothing in these genes counts as the shallowest
    return step, np.rint(total / step) if _are_same(total[has_values]) else _whole_depths(step, total.max())


def recovered(
    matrix: Matrix, normalisation: Normalisation, depth: np.ndarray | None = None, genes: np.ndarray | None = None
) -> CellCounts:
    """Return the counts behind normalised values, in these ``genes``, and the depths that they were divided by.

    Among few genes, a known ``depth`` tells which value is one count.
    """
    own: np.ndarray | None
    if depth is not None and matrix.shape[1] < MANY_GENES and (target := normalisation.target(matrix.loaded(), depth)):
        step, own = target / np.where(depth > 0, depth, 1), depth
    else:
        step, own = _steps_and_depths(matrix, normalisation, needs_depths=genes is not None)
    if genes is not None:
        matrix, normalisation = matrix.take(genes), normalisation.columns(genes)
    return CellCounts(normalisation.counts(matrix, step), own, "", normalisation, step)


def named_form(matrix: Matrix) -> str:
    """Return the `form_of_cells` of rows that the user says are cells."""
    if 0 in matrix.shape or fault_of_first_rows(matrix) is None:
        return "counts"
    found = normalisation_of(first_rows(matrix)) if (form := form_of_cells(matrix, is_known=True)) is None else None
    return form or (found.name if found else "changed")


def form_by_depth(matrix: Matrix, depth: np.ndarray | None) -> str | None:
    """Return the form of a few genes that were divided by these depths, if they were."""
    if depth is None or matrix.shape[1] >= MANY_GENES:
        return None
    values = matrix.loaded()
    return next((name for name in BASES if Normalisation(name).target(values, depth)), None)


def given_depths(matrix: Matrix, depth: Covariates | None) -> np.ndarray | None:
    """Return the option ``depth`` as an array."""
    return None if depth is None else checked_depths(matrix, depth, np.zeros(matrix.shape[0]))


def are_named(kind: str | None, depth: object) -> bool:
    """Whether the options say that the rows are cells."""
    return kind == "counts" or (kind in {None, "auto"} and depth is not None)


def cell_counts(matrix: Matrix, kind: str | None = "auto", depth: Covariates | None = None) -> CellCounts | None:
    """Return the counts if the rows are single cells, and say so. Raises if they are and the counts are lost.

    With ``kind="counts"``, or a ``depth``, the rows are taken for cells. With any other kind but "auto" they are not.
    """
    is_named = are_named(kind, depth)
    form = named_form(matrix) if is_named else form_of_cells(matrix) if kind in {None, "auto"} else None
    if form is None:
        return None
    given = given_depths(matrix, depth)
    if form != "counts":
        form = form_by_depth(matrix, given) or form
    if form == "changed":
        raise no_counts(f"the values are {changed_values(matrix)}, and do not lead back to counts")
    found = CellCounts(matrix, given, "")
    if form in BASES:
        found = recovered(matrix, Normalisation(form), given)
        found.matrix.labels = matrix.labels
    if found.depth is None and not is_named and matrix.shape[1] < FEW_GENES:
        raise no_depth(f"the total of {counted(matrix.shape[1], 'gene')} is no depth")
    of_depth = "their totals for the depths" if found.depth is None else "the depths that they were divided by"
    found = found._replace(
        depth=found.depth if given is None else given,
        description=f"{form_text(form)}, and {of_depth if given is None else 'the given depths'}",
    )
    if not (is_named and form == "counts"):
        found.announce()
    return found


def changed_values(matrix: Matrix) -> str:
    """Say in a few words why values are no counts."""
    fault = fault_of_first_rows(matrix) or ""
    return "partly missing" if "missing" in fault else "scaled or corrected" if "negative" in fault else "fractions"


def form_text(form: str, place: str = "") -> str:
    """Say in words where counts were found."""
    behind = {"counts": "", "normalised": " behind the normalised values"}.get(form, " behind the logs")
    return f"the counts{behind} in {place}" if place else f"the counts{behind}"


# Put changed counts back in the matrix that was made of the counts.


@dataclass(frozen=True)
class Units:
    """How the values were made from the counts: perhaps logged with this base, and then perhaps scaled."""

    log_of_base: float  # 0 without logs
    centre: np.ndarray | None = None
    spread: np.ndarray | None = None

    @classmethod
    def of(cls, matrix: Matrix, mean: np.ndarray | None = None, spread: np.ndarray | None = None) -> Units:
        """Tell them from the values, and from the means and deviations by which they may have been scaled."""
        form = named_form(matrix)
        if form != "changed":
            return cls(math.log(BASES[form]) if BASES.get(form) else 0.0)
        if mean is None or spread is None:
            raise no_counts(
                "these values are no function of the counts, so changed counts cannot be put back in them",
                "Do this before you regress out or correct anything, or name the layer of counts",
            )
        return cls(1.0, mean * (matrix.rows(slice(0, 100)).dense() < 0).any(), spread)

    def replaced(self, part: Matrix, rows: np.ndarray, genes: np.ndarray, old: np.ndarray, new: np.ndarray) -> Values:
        """Return a copy of a part's values, in which the counts at some places have gone from ``old`` to ``new``."""
        values, ratios = part.at(rows, genes).astype(np.float64), new.astype(np.float64) / old
        if not self.log_of_base:
            return part.replace_values(rows, genes, np.where(values == old, new, values * ratios))
        centre, spread = (
            (0, 1) if self.centre is None or self.spread is None else (self.centre[genes], self.spread[genes])
        )
        logs = np.log1p(np.expm1((values * spread + centre) * self.log_of_base) * ratios)
        return part.replace_values(rows, genes, (logs / self.log_of_base - centre) / spread)
