"""Run a model over the rows of a matrix."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.prediction import add_outlyingness
from ..._matrix import Matrix, sparse_cells
from ..._runtime.notices import counted
from ..._runtime.parallel import parallel_map
from .._standardize import median_mad
from .._status import gap_notes, report
from .fitting import Options, fit_published, select_training
from .links import variable_spans
from .model import Model, standardized

_LEAST_ROW_SCALE = 1e-9  # outlyingness lies between 0 and 1, so less than this is rounding


class _Tally(NamedTuple):
    outlyingness: np.ndarray
    row_observed: np.ndarray
    row_flagged: np.ndarray
    variable_flagged: np.ndarray
    infinite: int


@dataclass(frozen=True)
class Assessment:
    """What a model says of a matrix. ``cells`` holds the matrices that were asked for."""

    model: Model
    cells: dict[str, Any]
    infinite: int
    variable_flagged: np.ndarray
    outlyingness: np.ndarray
    row_observed: np.ndarray
    row_flagged: np.ndarray

    @property
    def row_scores(self) -> np.ndarray:
        """NaN for a row with no residual."""
        return self.model.row_scores(self.outlyingness)

    @property
    def row_flags(self) -> np.ndarray:
        """Whether each row deviates as a whole."""
        return np.asarray(self.row_scores > self.model.cutoff)

    def notes(self) -> list[str]:
        """The gaps that a user may not know of."""
        return gap_notes(self.infinite, int((self.row_observed == 0).sum()))


def _require_room(matrix: Matrix, usable: int, wanted: Collection[str]) -> None:
    matrix.require_room(len({"residuals", "predicted", "imputed", "pvalues"} & set(wanted)), usable)


def _row_sums(R: np.ndarray) -> np.ndarray:
    def add(span: slice) -> np.ndarray:
        sums = np.zeros((2, R.shape[1]))
        add_outlyingness(R[span], sums[0], sums[1])
        return sums

    return np.sum(parallel_map(add, variable_spans(R)), axis=0)


def _assess_part(part: Matrix, _: slice, model: Model, wanted: Collection[str]) -> tuple[dict[str, Any], _Tally]:
    (n, d), usable, compact = part.shape, model.usable, model.compact
    data = part.columns(usable)
    Z = standardized(data, compact.loc, compact.scale, model.params["zeros"])
    P, R = compact.judge(Z, n)
    flags = (model.cutoff < R).view(np.int8) - (-model.cutoff > R).view(np.int8)
    total, observed = _row_sums(R)

    cells = {}
    if "residuals" in wanted:
        cells["residuals"] = part.embed(R.T, usable, np.nan)
    if "flags" in wanted:
        cells["flags"] = part.embed(flags.T, usable, 0)
    if "sparse_flags" in wanted:
        cells["sparse_flags"] = sparse_cells(flags.T, flags.T != 0, usable, d)
    if not {"predicted", "imputed", "replacements"}.isdisjoint(wanted):
        P *= compact.scale[:, None]
        P += compact.loc[:, None]
        replaced = (flags != 0) | np.isnan(R)
        if "predicted" in wanted:
            cells["predicted"] = part.embed(P.T, usable, np.nan)
        if "imputed" in wanted:
            variables, rows = np.divmod(places := np.flatnonzero(replaced), max(n, 1))
            cells["imputed"] = part.overlay(rows, usable[variables], P.ravel()[places])
        if "replacements" in wanted:
            cells["replacements"] = found = sparse_cells(P.T, replaced.T, usable, d)
            found.data[found.data == 0] = np.finfo(P.dtype).tiny  # a stored zero might be dropped later
    infinite = int(np.isinf(data.dense()).sum()) if (observed < len(usable)).any() else 0
    with np.errstate(invalid="ignore"):
        outlyingness = total / observed
    marked = flags != 0
    return cells, _Tally(outlyingness, observed, marked.sum(axis=0), marked.sum(axis=1), infinite)


def assess(matrix: Matrix, model: Model, wanted: Collection[str]) -> Assessment:
    """Judge every row, and keep the ``wanted`` matrices."""
    _require_room(matrix, len(model.usable), wanted)
    cells, tallies = matrix.map_rows(partial(_assess_part, model=model, wanted=wanted), "Flagging")
    outlyingness, observed, row_flagged, flagged, infinite = zip(*tallies, strict=True)
    variable_flagged = np.zeros(matrix.shape[1], np.int64)
    variable_flagged[model.usable] = np.sum(flagged, axis=0)
    rows: Any = (np.concatenate(parts) for parts in (outlyingness, observed, row_flagged))
    return Assessment(model, cells, sum(infinite), variable_flagged, *rows)


def apply_model(matrix: Matrix, model: Model, wanted: Collection[str], notes: list[str]) -> Assessment:
    """Judge new rows, and warn of what deserves it."""
    found = assess(matrix, model, wanted)
    report(notes + found.notes())
    return found


def detect(matrix: Matrix, options: Options, wanted: Collection[str]) -> Assessment:
    """Fit a model, and judge every row with it."""
    _require_room(matrix, 0, wanted)
    training = select_training(matrix, options.scaling)
    _require_room(matrix, training.data.shape[1], wanted)
    model, rows, notes = fit_published(training, options), training.rows, training.notes
    del training
    found = assess(matrix, model, wanted)
    centre, spread = median_mad(found.outlyingness[rows])
    if not spread > _LEAST_ROW_SCALE:
        spread = np.nan
        notes.append(f"Most of the {counted(len(rows), 'row')} are identical, so rows get no scores.")
    report(notes + found.notes())
    return replace(found, model=replace(model, row_loc=centre, row_scale=spread))
