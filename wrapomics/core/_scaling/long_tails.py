"""Straighten the long tails in a table of measures, for the statistics that have no unit.

Wrapping would take such a tail for outliers, which in real tables takes correlations of 0.6 to 0.3. The variables of a
wide table come from one assay, and `analysed` decides on them all.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._matrix import Labels, Matrix, as_matrix
from .._normalize.analysed import analysed
from .._normalize.evidence import MANY_VARIABLES
from .._normalize.single_cells import look_like_cells
from .._normalize.skew import LogCurves, rows_for_shapes
from .options import StandardizeOptions
from .standardize import BREAKDOWN, fit_sample
from .status import Status, initial_status

# Chosen on 369 tables of R's packages, by how often the correlation fell far short of Spearman's. One in a thousand
# normal variables with outliers is taken for irregular.
_MIN_ROWS = 20  # fewer show no shape
_MIN_REJECTED = 0.01  # a tail that loses less changes correlations by about 0.02
_SHOULDER = (1.5, 4.0)  # robust deviations. Far outliers leave this stretch alone, and a long tail fills one side's
_MIN_SHOULDER_ERRORS = 2.6  # standard errors between the two sides' counts
_LONG_REJECTED = 0.1  # with one side's stretch empty, this is enough to try a logarithm


class UnitFree(NamedTuple):
    """The values to correlate, what was done to them, and the variables that are still too irregular to be wrapped."""

    matrix: Matrix
    description: str = ""
    is_irregular: np.ndarray | bool = False


def _straightened_part(part: Matrix, _: slice, curves: LogCurves, zeros_stay: bool) -> tuple[dict[str, Any], None]:
    block = part.dense()
    values = np.where(np.isfinite(block) & ((block != 0) | (not zeros_stay)), curves.forward(block.T).T, block)
    return {"values": part.embed(values, np.arange(part.shape[1]), 0)}, None


def _are_irregular(variables: np.ndarray, scaling: StandardizeOptions, *, or_suspect: bool = False) -> np.ndarray:
    """Return whether each row has more outliers than wrapping withstands, or one tail that runs into them."""
    fit = fit_sample(as_matrix(variables.T), scaling, Labels())
    with np.errstate(all="ignore"):
        z = (variables - fit.loc[:, None]) / fit.scale[:, None]
    upper, lower = (((side > _SHOULDER[0]) & (side <= _SHOULDER[1])).sum(axis=1) for side in (z, -z))
    is_lopsided = abs(upper - lower) > _MIN_SHOULDER_ERRORS * np.sqrt(upper + lower)
    is_irregular = (is_lopsided & (fit.rejected > _MIN_REJECTED)) | (fit.rejected > BREAKDOWN)
    if or_suspect:
        is_irregular |= (upper * lower == 0) & (upper + lower > 2) & (fit.rejected > _LONG_REJECTED)
    return np.asarray(is_irregular & (fit.status == Status.ok))


def unit_free(matrix: Matrix, kind: str, scaling: StandardizeOptions) -> UnitFree:
    """Prepare the values for a correlation.

    In a narrow table, each variable that is never negative, and too irregular to be wrapped, gets the shifted
    logarithm that makes it most nearly normal.
    """
    found = analysed(matrix, kind)
    n, d = matrix.shape
    if found.preparation or kind == "none" or not scaling.wraps or n < _MIN_ROWS or not 0 < d < MANY_VARIABLES:
        return UnitFree(found.matrix, found.description)
    sample = matrix.sample(rows_for_shapes(1), 0)[0].loaded()
    values = sample.dense().T
    is_gap = ~np.isfinite(values) | ((values == 0) & (scaling.zeros == "missing"))
    values, chosen = np.where(is_gap, np.nan, values), np.flatnonzero(((values >= 0) | is_gap).all(axis=1))
    if len(chosen):
        chosen = chosen[_are_irregular(values[chosen], scaling, or_suspect=True)]
    if len(chosen) == 0 or look_like_cells(matrix):
        return UnitFree(matrix)
    curves, is_irregular = LogCurves.straight(d), np.zeros(d, bool)
    for j in chosen:  # one by one, so that a pair's correlation does not depend on the other variables
        own = LogCurves.fit(values[j][None])
        curves.centre[j], curves.curvature[j], curves.knot[j] = own.centre[0], own.curvature[0], own.knot[0]
    is_irregular[chosen] = _are_irregular(curves.forward(values)[chosen], scaling)
    is_irregular &= initial_status(matrix.labels, d) == Status.ok
    if not curves.curvature.any():
        return UnitFree(matrix, "", is_irregular)
    straighten = partial(_straightened_part, curves=curves, zeros_stay=scaling.zeros in {"missing", "keep"})
    changed = matrix.like(matrix.map_rows(straighten, summarise=False)[0]["values"])
    changed.labels = matrix.labels
    return UnitFree(changed, "measures, with logs of the long-tailed", is_irregular)
