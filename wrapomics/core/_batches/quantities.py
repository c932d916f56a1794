"""Remove the linear effects of quantities, such as RNA integrity or hidden factors. Arrays have variables in rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from ..._matrix import Labels
from ..._runtime.messages import counted, listed
from ..._runtime.state import Part
from .._linear.columns import group_columns
from .._linear.design import Design
from .._linear.regression import UNINFORMED_VARIANCE, ObservedDesign, by_regression_blocks, robust_regression
from .._linear.space import ColumnSpace
from .correction import MIN_RESIDUAL_DF
from .expected import Expected
from .outcomes import Outcome, check_few_out_of_range, is_out_of_range
from .shifts import WIDTH
from .undetected import DetectionLimits, find_undetected

_FARTHEST = 6  # standard deviations of a quantity, beyond which a straight line is a guess; arbitrary
_MIN_VARIABLES_PER_FACTOR = 10  # to score a new sample; arbitrary


@dataclass(frozen=True, kw_only=True)
class QuantityModel(Part):
    """A regression on the kept columns and, as its last ``count`` columns, the quantities. The names are stored."""

    count: int
    outcomes: np.ndarray
    expected: Expected
    limits: DetectionLimits

    PER_VARIABLE = ("outcomes",)
    PARTS: ClassVar = {"expected": Expected, "limits": DetectionLimits}

    @property
    def names(self) -> list[str]:
        """The quantities' names."""
        return list(self.expected.design.names[-self.count :])

    @property
    def slopes(self) -> np.ndarray:
        """Each variable's change for a standard deviation of each quantity."""
        return self.expected.coefficients[:, -self.count :]

    def scores(self, Y: np.ndarray) -> np.ndarray:
        """Estimate the quantities' z-scores from the values, as frozen SVA does (Parker, Corrada Bravo and Leek 2014).

        Each sample is regressed across the variables on all the fitted effects, so its group need not be known.
        """
        fit = self.expected
        usable = np.flatnonzero((self.outcomes <= Outcome.partly) & (fit.noise > 0))
        if len(usable) < _MIN_VARIABLES_PER_FACTOR * self.count:
            raise ValueError(f"{counted(len(usable), 'variable')} are too few to score the samples on the factors.")
        unit = fit.noise[usable, None]
        Z = np.ascontiguousarray(((Y[usable] - (fit.coefficients[usable] @ fit.mean_row)[:, None]) / unit).T)
        effects = fit.coefficients[usable, 1:] / unit
        lengths = np.maximum(np.sqrt((effects**2).mean(axis=0)), 1e-300)
        space = ColumnSpace.of(np.column_stack([np.ones(len(usable)), effects / lengths]))

        def score(span: slice) -> np.ndarray:
            return robust_regression(Z[span], ObservedDesign(space, np.isnan(Z[span])), WIDTH).coefficients

        return np.asarray((np.concatenate(by_regression_blocks(score, Z, space))[:, 1:] / lengths)[:, -self.count :])

    def removed(
        self, Y: np.ndarray, labels: Labels, sheet: pd.DataFrame, *, are_hidden: bool = False
    ) -> tuple[np.ndarray, list[str]]:
        """Return the values as they would be at the quantities' fitted means, and notes. Hidden ones are estimated."""
        is_left = self.limits.undetected(Y, sheet)
        z = self.scores(np.where(is_left, np.nan, Y)) if are_hidden else self.expected.rows(sheet)[0][:, -self.count :]
        is_far = (abs(z) > _FARTHEST) & (not are_hidden)
        notes = [
            f"The {name!r} of {listed(labels.row_names(np.flatnonzero(own)))} lies over {_FARTHEST} standard "
            "deviations from the fitted mean, as a slip or a code for 'unknown' would. Its effect was not removed."
            for name, own in zip(self.names, is_far.T, strict=True)
            if own.any()
        ]
        after = np.maximum(Y - self.slopes @ np.where(is_far, 0, z).T, np.minimum(self.limits.floors[:, None], Y))
        return np.where(is_left | (self.outcomes > Outcome.partly)[:, None], Y, after), notes


def fit_quantities(Y: np.ndarray, keep: pd.DataFrame, quantities: pd.DataFrame) -> tuple[QuantityModel, list[str]]:
    """Regress each variable robustly on the kept columns and the quantities. Also returns notes."""
    table, count = pd.concat([keep, quantities], axis=1), quantities.shape[1]
    X = Design.of(table).matrix(table)
    space = ColumnSpace.of(X)
    if (free := len(X) - space.rank) < MIN_RESIDUAL_DF:
        raise ValueError(
            f"{listed(table.columns)} leave {counted(free, 'degree')} of freedom among {len(X):,} samples, and at "
            f"least {MIN_RESIDUAL_DF} are needed. Remove fewer quantities."
        )
    undetected = find_undetected(Y, keep[group_columns(keep)])
    values = np.where(undetected.values, np.nan, Y)

    def fit(span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design = ObservedDesign(space, np.isnan(values[span]))
        contrasts = np.broadcast_to(space.from_coordinates[:, -count:], (len(design.is_gap), space.rank, count))
        is_unknown = (design.variances(contrasts) > UNINFORMED_VARIANCE).any(axis=1)
        is_unknown |= np.nansum(design.free_shares(), axis=1) < MIN_RESIDUAL_DF - 0.5
        regression = robust_regression(values[span], design, WIDTH)
        return regression.coefficients, regression.scale, is_unknown

    coefficients, noise, is_unknown = map(np.concatenate, zip(*by_regression_blocks(fit, values, space), strict=True))
    conditions = {
        Outcome.confounded: is_unknown,
        Outcome.no_spread: noise == 0,
        Outcome.out_of_range: is_out_of_range(values, values - coefficients[:, -count:] @ X[:, -count:].T),
        Outcome.partly: undetected.in_some_group,
    }
    outcomes = np.select(list(conditions.values()), list(conditions), Outcome.corrected).astype(np.int8)
    check_few_out_of_range(outcomes)
    coefficients[outcomes > Outcome.partly, -count:] = 0
    expected = Expected.of(table, coefficients, noise)
    return QuantityModel(count=count, outcomes=outcomes, expected=expected, limits=undetected.limits), undetected.notes
