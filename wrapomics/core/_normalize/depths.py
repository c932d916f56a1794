"""Tell each sample's depth, by comparing it with the typical values of a cohort."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from ..._matrix import Matrix
from ..._runtime.state import Part
from .._stats.quantiles import row_quantiles


def median_ratios(block: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return each row's median ratio to the ``reference`` values, which is its depth as DESeq estimates it, or 0."""
    return np.nan_to_num(row_quantiles(np.where(np.isfinite(block), block / reference, np.nan), 0.5))


def _part_ratios(part: Matrix, _: slice, reference: np.ndarray, zeros_count: bool) -> np.ndarray:
    block = part.dense()
    return median_ratios(block if zeros_count else np.where(block > 0, block, np.nan), reference)


@dataclass(frozen=True, kw_only=True)
class DepthModel(Part):
    """What a sample of depth 1 looks like. The fields' names are stored."""

    typical: np.ndarray  # each variable's value
    is_reference: np.ndarray  # whether it takes part in the median ratio
    total: float  # of the counts of all variables; 0 for intensities

    PER_VARIABLE: ClassVar[tuple[str, ...]] = ("typical", "is_reference")

    def restricted(self, chosen: np.ndarray) -> Self:
        """Return the model for data that has only some of the variables."""
        share = self.typical[chosen].sum() / self.typical.sum() if self.total else 0.0
        return replace(self.variables(chosen), total=self.total * share)

    def depths(self, matrix: Matrix, totals: np.ndarray | None) -> np.ndarray:
        """Return each row's median ratio to the typical values. Where that fails, counts go by their ``totals``."""
        depths = np.zeros(matrix.shape[0]) if totals is None else totals / self.total
        if len(chosen := np.flatnonzero(self.is_reference)):
            of_part = partial(_part_ratios, reference=self.typical[chosen], zeros_count=totals is not None)
            ratios = np.concatenate(list(matrix.columns(chosen).by_rows(of_part)))
            depths = np.where(ratios > 0, ratios, depths)
        return np.where(depths > 0, depths, 1.0)
