"""Plain measures, each in a unit of its own: which are codes, and how to draw in the long tails of the others."""

from __future__ import annotations

from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from ..._runtime.state import Part
from .._stats.quantiles import row_quantiles
from .evidence import are_too_steady_for_counts, are_whole
from .skew import LogCurves

# A code takes so few values, each more than once. These are conventions: a sign, a stage, a rating, a month.
_LEVELS_OF_ANY_CODE = 3
_LEVELS_OF_WHOLE_CODE = 6
_LARGEST_SCORE = 12


def are_codes(variables: np.ndarray, what: str = "measures") -> np.ndarray:
    """Return whether each row holds a code, such as a trial's arm, a 0/1 sign or a stage, and is no measurement.

    ``what`` is the `Decision` on the table. In an assay only whole numbers are codes, and among counts steady ones.
    """
    is_code = np.zeros(len(variables), bool)
    is_whole = are_whole(variables)
    rows = np.flatnonzero(is_whole | (what == "measures"))
    if what == "counts":
        rows = rows[np.fmax.reduce(variables, axis=1, initial=0)[rows] <= _LARGEST_SCORE]
        rows = rows[are_too_steady_for_counts(variables[rows])]
    ordered = np.sort(variables[rows], axis=1)
    levels = (ordered[:, 1:] > ordered[:, :-1]).sum(axis=1) + 1
    is_score = np.fmax.reduce(abs(ordered), axis=1, initial=0) <= _LARGEST_SCORE
    are_few = (levels <= _LEVELS_OF_ANY_CODE) | (is_whole[rows] & (levels <= _LEVELS_OF_WHOLE_CODE))
    is_code[rows] = (is_whole[rows] & is_score) | (are_few & (what == "measures"))
    is_code[rows] &= (levels > 1) & (2 * levels <= (~np.isnan(ordered)).sum(axis=1))
    return is_code


@dataclass(frozen=True, kw_only=True)
class Straightening(Part):
    """How measures lose their long tails and their units, so that a model can pool them. Variables are in rows."""

    curves: LogCurves
    loc: np.ndarray
    unit: np.ndarray
    floor: np.ndarray  # 0 if no value was negative, and else -inf

    PER_VARIABLE = ("loc", "unit", "floor")
    PARTS = MappingProxyType({"curves": LogCurves})

    @classmethod
    def of(cls, X: np.ndarray) -> Straightening:
        """Fit an array with NaN in its gaps."""
        curves = LogCurves.fit(X)
        Y = curves.forward(X)
        loc = np.nan_to_num(row_quantiles(Y, 0.5))
        deviations = abs(Y - loc[:, None])
        unit = np.nan_to_num(row_quantiles(np.where(deviations > 0, deviations, np.nan), 0.5), nan=1.0)
        return cls(curves=curves, loc=loc, unit=unit, floor=np.where((X < 0).any(axis=1), -np.inf, 0))

    def forward(self, X: np.ndarray) -> np.ndarray:
        """Return the values on the common scale."""
        return np.asarray((self.curves.forward(X) - self.loc[:, None]) / self.unit[:, None])

    def backward(self, Z: np.ndarray) -> np.ndarray:
        """Undo `forward`, also for one sample's vector. A variable that was never negative does not become so."""
        X = self.curves.backward(Z.reshape(len(Z), -1) * self.unit[:, None] + self.loc[:, None])
        return np.asarray(np.maximum(X, self.floor[:, None]).reshape(Z.shape))
