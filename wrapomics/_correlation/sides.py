"""Fit one table of variables, or two, for their correlations."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._design.given import Given
from .._matrix import Matrix
from .._runtime.messages import counted, listed
from .._scaling.standardize import StandardizeOptions, Status
from .._scaling.transformed import (
    Shape,
    TransformedData,
    UnitFree,
    fit_bounded,
    shapes,
)
from .._types import Covariates
from ..transforms import Spearman, Wrap
from .partial import Adjusted, ranks_given, unit_free_given


class Side(NamedTuple):
    """One table of variables: its values, the options of their transform, its result, and each one's `Shape`.

    With a design, only the rows ``given.rows`` are left, and the values and the result are those of `Adjusted`.
    """

    matrix: Matrix
    scaling: StandardizeOptions
    data: TransformedData
    shapes: np.ndarray
    given: Given | None = None
    is_tied: np.ndarray | None = None  # with a design

    @classmethod
    def fit(cls, values: UnitFree, scaling: StandardizeOptions) -> Side:
        """Fit the transform, which also settles the rule for zeros."""
        data = fit_bounded(values.matrix, scaling)
        own = np.where(values.is_irregular, Shape.irregular, shapes(data))
        data.fit.rejected[own == Shape.irregular] = 0  # they are ranked, so there is nothing to warn of
        return cls(values.matrix, data.fit.scaling if scaling.wraps else scaling, data, own)

    @property
    def used_df(self) -> int:
        """The degrees of freedom that the design uses up. Without gaps, the t test has ``n - used_df - 2``."""
        return 0 if self.given is None else self.given.used_df

    def adjusted(self, given: Given) -> Side:
        """Return the variables given a design."""
        is_tied = (shapes(self.data) != Shape.continuous) | (self.data.fit.status != Status.ok)
        if not self.scaling.wraps:
            is_tied = fit_bounded(self.matrix, replace(self.scaling, transform=Wrap())).fit.status != Status.ok
        found = Adjusted.of(self.matrix, self.scaling, np.array([is_tied, self.shapes == Shape.irregular]), given)
        own = np.where(found.is_ranked & self.scaling.wraps, Shape.irregular, Shape.continuous)
        return Side(found.to_rank, self.scaling, found.data, own, given, found.is_tied)

    def columns(self, chosen: np.ndarray | slice) -> Side:
        """Return some of the variables, by a slice or by ascending positions."""
        is_tied = None if self.is_tied is None else self.is_tied[chosen]
        matrix = self.matrix.columns(chosen)
        return Side(matrix, self.scaling, self.data.columns(chosen), self.shapes[chosen], self.given, is_tied)

    def ranked(self, positions: np.ndarray) -> Side:
        """Return some of the variables as ranks."""
        part, scaling = self.matrix.columns(positions).loaded(), replace(self.scaling, transform=Spearman())
        part = part.like(part.values)
        if self.given is None or self.is_tied is None:
            return Side.fit(UnitFree(part), scaling)
        continuous = np.full(len(positions), Shape.continuous)
        return Side(part, scaling, ranks_given(part, self.given), continuous, self.given, self.is_tied[positions])


def fit_side(
    matrix: Matrix, kind: str, scaling: StandardizeOptions, given: Given | None
) -> tuple[Side, list[str], str]:
    """Fit one table. Also returns notes for the user, and what the values were taken for."""
    values = unit_free_given(matrix, kind, scaling, given)
    side = Side.fit(values, scaling)
    if given is None:
        return side, side.data.fit.notes(side.matrix.labels), values.description
    adjusted = side.adjusted(given)
    side.data.fit.rejected[:] = 0  # what is wrapped is the residuals
    notes = side.data.fit.notes(side.matrix.labels)
    if len(explained := np.flatnonzero(side.data.varies & ~adjusted.data.varies)):
        notes.append(
            f"Given {listed(given.table.columns)}, nothing is left to correlate of "
            f"{counted(len(explained), 'variable')}: {listed(matrix.labels.names(explained), 3)}."
        )
    return adjusted, notes, values.description


class Sides(NamedTuple):
    """One table or two, ready for `correlate`."""

    x: Side
    y: Side | None
    notes: list[str]
    description: str  # what the values of the first were taken for, if they were changed


def fit_sides(
    first: Matrix,
    second: Matrix | None,
    kind: str,
    scaling: StandardizeOptions,
    covariates: Covariates | None = None,
    within: Covariates | None = None,
) -> Sides:
    """Fit one table of samples, or two of the same samples."""
    named = first if first.labels.index is not None or second is None else second
    given = Given.read(covariates, within, named, scaling)
    (x, notes, description), y = fit_side(first, kind, scaling, given), None
    if second is not None:
        of_traits = replace(scaling, zeros="auto") if scaling.zeros == "missing" else scaling
        y, more_notes, _ = fit_side(second, kind, of_traits, given)
        notes += [f"In Y: {note}" for note in more_notes]
    return Sides(x, y, [*(given.notes if given else ()), *notes], description)
