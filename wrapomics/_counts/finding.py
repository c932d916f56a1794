"""Get the counts and the depths of single cells from a matrix, whatever has been done to it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._matrix import Matrix
from .._runtime.messages import counted, option_text, worded
from .._runtime.parallel import tell
from .._types import Covariates, Values
from .._values.single_cells import BASES, MANY_GENES, Normalisation, first_rows, form_of_cells, normalisation_of
from .census import (
    checked_depths,
    fault_of_first_rows,
)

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
