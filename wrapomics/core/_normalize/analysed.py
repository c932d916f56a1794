"""Bring any matrix to the scale on which it is analysed, and keep its shape and labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np

from ..._matrix import Matrix
from ..._runtime.checks import one_of
from ..._types import DataKind, Values
from .depths import DepthModel
from .evidence import ValueSample
from .kinds import decide, plainly_need_nothing
from .measures import are_codes
from .prepare import count_depths, count_totals, intensity_depths, log_values
from .single_cells import form_of_cells

_SAMPLED_ROWS = 200  # a sample; arbitrary


@dataclass(frozen=True, kw_only=True)
class Preparation(DepthModel):
    """How values are changed before an analysis, as `pp.prepare` would. The fields' names are stored."""

    kind: str  # "counts" or "intensities", which get logs, or "none" for logs whose zeros are gaps
    pseudo_count: float
    is_code: np.ndarray  # such as a 0/1 label beside the genes, which stays as it is

    PER_VARIABLE = (*DepthModel.PER_VARIABLE, "is_code")

    def apply(self, matrix: Matrix) -> Matrix:
        """Change samples that have the fitted variables, each on its own. The result has the labels of the input."""
        values = matrix.map_rows(partial(_changed_part, preparation=self), "Preparing", summarise=False)[0]["values"]
        changed = matrix.like(values)
        changed.labels = matrix.labels
        return changed

    def for_variables(self, places: np.ndarray) -> Preparation:
        """Return the preparation of other variables, given each one's place among the fitted ones, or -1."""
        with_unknown: dict[str, Any] = {name: np.pad(getattr(self, name), (0, 1)) for name in self.PER_VARIABLE}
        return replace(self, **with_unknown).restricted(places)

    def row_depths(self, part: Matrix) -> np.ndarray:
        """Return the depths of a part of the rows."""
        block = part.dense()
        totals = np.where(np.isfinite(block), block, 0).sum(axis=1, dtype=np.float64) if self.total else None
        return self.depths(part, totals)


def _changed_part(part: Matrix, _: slice, preparation: Preparation) -> tuple[dict[str, Any], None]:
    block = given = part.dense()
    if preparation.kind == "none":
        block = np.where(block == 0, np.nan, block)
    elif len(block):
        block = log_values(block, preparation.row_depths(part), preparation.pseudo_count)
    if preparation.is_code.any():
        block = np.where(preparation.is_code, given, block)
    return {"values": part.embed(block, np.arange(part.shape[1]), 0)}, None


def _restored_part(part: Matrix, _: slice, changed: Matrix, preparation: Preparation) -> tuple[dict[str, Any], None]:
    block, logs, added = part.dense(), changed.dense(), preparation.pseudo_count
    if len(block):
        depths = preparation.row_depths(part)
        values = ((np.exp2(logs) - 1) * added if added else np.exp2(logs)) * depths[:, None].astype(block.dtype)
        block = np.where(logs == log_values(block, depths, added), block, np.maximum(values, 0))
        block = np.where(preparation.is_code, logs, block)
    return {"values": part.embed(block, np.arange(part.shape[1]), 0)}, None


def restored(matrix: Matrix, changed: Values, preparation: Preparation | None) -> Values:
    """Return a new version of the analysed values in the units of ``matrix``. Unchanged ones come back bit for bit."""
    if preparation is None or preparation.kind == "none":
        return changed
    restore = partial(_restored_part, preparation=preparation)
    return matrix.map_rows(restore, beside=[matrix.like(changed)], summarise=False)[0]["values"]


class Analysed(NamedTuple):
    """The matrix to analyse, and how it was made from the input, unless it is the input."""

    matrix: Matrix
    preparation: Preparation | None = None

    @property
    def kind(self) -> str:
        """What the values were taken for, to be recorded: ``"counts"``, ``"intensities"`` or ``"none"``."""
        return "none" if self.preparation is None else self.preparation.kind

    @property
    def description(self) -> str:
        """The same in words, or nothing if the values were not changed."""
        return "" if self.preparation is None else self.kind.replace("none", "logs with zeros for gaps")


def analysed(matrix: Matrix, kind: str = "auto") -> Analysed:
    """Return bulk counts and intensities as logs corrected for depth, and logs with NaN for zeros that are gaps.

    Anything else is returned as it is: single cells too, and all values if ``kind`` is ``"none"``.
    """
    if (
        one_of("kind", kind, get_args(DataKind)) == "none"
        or 0 in matrix.shape
        or (kind == "auto" and plainly_need_nothing(matrix))
    ):
        return Analysed(matrix)
    sample = ValueSample.of(matrix)
    found = decide(sample, kind)
    if found.what not in {"counts", "intensities"} and not found.zeros_are_gaps:
        return Analysed(matrix)
    if kind == "auto" and form_of_cells(matrix):
        return Analysed(matrix)
    model, pseudo_count = None, 0.0
    if found.what == "counts":
        model, pseudo_count = count_depths(*count_totals(matrix)), 1.0
    elif found.what == "intensities":
        pseudo_count = sample.pseudo_count()
        model = intensity_depths(matrix, pseudo_count)
    if model is None:
        model = DepthModel(typical=np.zeros(matrix.shape[1]), is_reference=np.zeros(matrix.shape[1], bool), total=0.0)
    is_code = are_codes(matrix.sample(_SAMPLED_ROWS, 0)[0].dense().T, found.what)
    preparation = Preparation(**model.to_state(), kind=found.kind, pseudo_count=pseudo_count, is_code=is_code)
    return Analysed(preparation.apply(matrix), preparation)
