"""Wrap the counts of single cells about what FastDDC predicts, so that the markers of a population stay."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._matrix import Matrix
from ..._types import Values
from ...transforms import Wrap
from .._counts.finding import CellCounts
from .._counts.units import Units
from .._scaling.options import StandardizeOptions
from .count_assessing import judged_part, normal_scores
from .count_fitting import fit_count_model
from .count_model import CountModel
from .options import DDCOptions

# In normal scores of a count's p-value. From pbmc_facs, in which this changes 0.2% of the counts above 0.
_B, _C = 3.0, 5.0


def cell_wrap(scaling: StandardizeOptions, b: float | None, c: float | None) -> Wrap | None:
    """Return the wrapping function for cells, or None if the options ask for a way of wrapping values as they are."""
    is_plain = isinstance(scaling.transform, Wrap) and scaling.scale == scaling.zeros == "auto"
    if not is_plain or (b is None and c is None and scaling.transform != Wrap()):
        return None
    return Wrap(_B if b is None else b, _C if c is None else c)


def _wrap_part(
    part: Matrix, span: slice, counts: Matrix, model: CountModel, depths: np.ndarray | None, wrap: Wrap, units: Units
) -> tuple[dict[str, Any], np.ndarray]:
    judged = judged_part(counts, span, model, depths)
    far = np.flatnonzero(judged.pvalues < 2 * ndtr(-wrap.b))
    z, own, means = normal_scores(judged.pvalues[far].astype(np.float64)), judged.counts[far], judged.means[far]
    rows, genes = np.searchsorted(judged.starts, far, side="right") - 1, judged.genes[far]
    wrapped = (means + (own - means) * wrap.psi(z) / z).round()
    changed = wrapped != own
    tallies = [np.bincount(genes[chosen], minlength=part.shape[1]) for chosen in (changed, z > wrap.c)]
    return {"values": units.replaced(part, rows[changed], genes[changed], own[changed], wrapped[changed])}, np.array(
        tallies
    )


class WrappedCells(NamedTuple):
    """The wrapped values, the model, and for each gene the shares of the cells that changed and that lay beyond c."""

    values: Values
    model: CountModel
    changed: np.ndarray
    rejected: np.ndarray


def wrap_by_model(matrix: Matrix, counts: CellCounts, units: Units, wrap: Wrap, model: CountModel) -> WrappedCells:
    """Pull the surprising counts towards their predictions, and change the ``matrix`` to match."""
    of_part = partial(_wrap_part, model=model, depths=counts.depth, wrap=wrap, units=units)
    values, tallies = matrix.map_rows(of_part, "Wrapping", beside=[counts.matrix])
    changed, rejected = np.sum(tallies, axis=0) / matrix.shape[0]
    return WrappedCells(values["values"], model, changed, rejected)


def wrap_cells(
    matrix: Matrix, counts: CellCounts, units: Units, wrap: Wrap, scaling: StandardizeOptions
) -> WrappedCells:
    """Fit a model to the counts, and `wrap_by_model`."""
    model = fit_count_model(counts.matrix, counts.depth, DDCOptions(scaling=scaling))[0]
    return wrap_by_model(matrix, counts, units, wrap, model)
