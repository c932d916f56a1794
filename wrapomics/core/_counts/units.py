"""Put changed counts back in the matrix that was made of the counts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._matrix import Matrix
from ..._types import Values
from .._normalize.multiples import BASES
from .finding import named_form, no_counts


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
            return part.replace_cells(rows, genes, np.where(values == old, new, values * ratios))
        centre, spread = (
            (0, 1) if self.centre is None or self.spread is None else (self.centre[genes], self.spread[genes])
        )
        logs = np.log1p(np.expm1((values * spread + centre) * self.log_of_base) * ratios)
        return part.replace_cells(rows, genes, (logs / self.log_of_base - centre) / spread)
