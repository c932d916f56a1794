"""The fitted model of a correction, and the values and variables that it leaves alone.

A value that only says "not detected" holds no batch effect. Arrays have variables in rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns import label_codes
from .._design.matrix import ColumnSpace, Design
from .._design.regression import ObservedDesign, by_regression_blocks, robust_regression
from .._matrix import Labels
from .._runtime.messages import counted, listed
from .._schema import Part, State, stored
from .._stats import by_blocks
from .._values.kinds import logs_have_zeros_for_gaps
from .drift import DriftCurves, Run
from .shifts import WIDTH

_MIN_TIES = 5  # at a variable's own lowest value. In a table rounded to two decimals, two or three occur by chance
_EXAMINED_VALUES = 2**22  # for zeros that stand for gaps, to bound the time

_FARTHEST = 6  # standard deviations of a quantity, beyond which a straight line is a guess; not tuned
_MIN_VARIABLES_PER_FACTOR = 10  # to score a new sample; not tuned

# A shift between values is at most their range, so a result that leaves the range by more than this many times its
# width is wrong.
_MAX_EXCURSION = 1.0
_MAX_SHARE_OUT_OF_RANGE = 0.2  # of the variables; more stop the whole correction. Not tuned


class Outcome(IntEnum):
    """What became of a variable. Results store the names, and models the numbers."""

    corrected = 0
    partly = 1
    missing = 2
    no_spread = 3
    confounded = 4
    out_of_range = 5
    no_reference = 6
    unmatched = 7


_REASONS = {
    Outcome.missing: "no two batches have detected values of them",
    Outcome.no_spread: "their values are mostly equal",
    Outcome.confounded: "their gaps hide what is batch and what is biology",
    Outcome.out_of_range: "correction would have put them far outside their range",
    Outcome.no_reference: "they are constant or undetected in the reference batch",
    Outcome.unmatched: "the reference does not have them",
}


@dataclass(frozen=True, kw_only=True)
class DetectionLimits(Part):
    """What stands for "none" in each variable, and in which groups it is left alone."""

    floors: np.ndarray = stored("var")  # -inf where no value does
    zeros_are_gaps: bool
    columns: np.ndarray  # this and the next name each group in which some variable is left alone
    groups: np.ndarray
    is_left: np.ndarray = stored("varm")  # with a column for each of those groups

    def undetected(self, Y: np.ndarray, sheet: pd.DataFrame) -> np.ndarray:
        """Return which values of new samples are left alone. Without its group, a sample keeps values at the floor."""
        values = (Y == 0) & bool(self.zeros_are_gaps)
        for name in dict.fromkeys(self.columns):
            is_left = self.is_left[:, self.columns == name]
            codes = label_codes(self.groups[self.columns == name], sheet[name])
            values |= is_left[:, codes] & (codes >= 0)
            values |= is_left.any(axis=1, keepdims=True) & sheet[name].isna().to_numpy() & (self.floors[:, None] >= Y)
        return values


class Undetected(NamedTuple):
    """Which values are to be left alone, and what to tell the user."""

    values: np.ndarray  # a mask
    limits: DetectionLimits
    notes: list[str]

    @property
    def in_some_group(self) -> np.ndarray:
        """For each variable, whether a whole batch or group of it is left alone."""
        return np.asarray(self.limits.is_left.any(axis=1))


def lies_mostly_at_floor(is_at_floor: np.ndarray, is_seen: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return whether each variable does so in each group. ``members`` has a column of 0 and 1 for each."""

    def of_block(span: slice) -> np.ndarray:
        return np.asarray(2 * ((is_at_floor[span] & is_seen[span]) @ members) > is_seen[span] @ members)

    return np.vstack([np.zeros((0, members.shape[1]), bool), *by_blocks(of_block, is_seen)])


def _floors(Y: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Return each row's ``lowest`` value if it stands for "none", as a table's 0 or a filled detection limit does."""
    ties = np.count_nonzero(lowest[:, None] == Y, axis=1)
    of_table = np.fmin.reduce(lowest)
    is_table_floored = ties[lowest == of_table].sum() >= _MIN_TIES
    return np.where(ties >= _MIN_TIES, lowest, of_table if is_table_floored else -np.inf)


def find_undetected(Y: np.ndarray, partitions: pd.DataFrame) -> Undetected:
    """Find zeros that stand for gaps, and the groups in which a variable lies mostly at its floor.

    Y has variables in rows. Each column of ``partitions`` gives every sample a group, or a batch.
    """
    values = np.zeros(Y.shape, bool)
    notes = []
    if logs_have_zeros_for_gaps(Y[:: Y.size // _EXAMINED_VALUES + 1]):
        values = Y == 0
        Y = np.where(values, np.nan, Y)
        notes.append(f"Took {counted(int(values.sum()), 'zero')} far below all else for 'not detected'. They stay 0.")
    lowest = np.fmin.reduce(Y, axis=1).astype(np.float64)
    floors = np.maximum(_floors(Y, lowest), 0 if values.any() else -np.inf)
    rows = np.flatnonzero(floors == lowest)
    is_seen, is_at_floor = ~np.isnan(Y[rows]), Y[rows] == floors[rows, None]
    columns, groups, masks = [], [], [np.zeros((len(rows), 0), bool)]
    for name, column in partitions.items():
        codes, labels = pd.factorize(column)
        is_left = lies_mostly_at_floor(is_at_floor, is_seen, np.eye(len(labels))[codes])
        values[rows] |= is_left[:, codes]
        is_seen &= ~is_left[:, codes]
        has_any = is_left.any(axis=0)
        columns += [str(name)] * int(has_any.sum())
        groups += [str(label) for label in labels[has_any]]
        masks.append(is_left[:, has_any])
    is_left = np.zeros((len(Y), len(groups)), bool)
    is_left[rows] = np.hstack(masks)
    names = {"columns": np.array(columns, object), "groups": np.array(groups, object)}
    return Undetected(
        values, DetectionLimits(floors=floors, zeros_are_gaps=bool(notes), is_left=is_left, **names), notes
    )


@dataclass(frozen=True, kw_only=True)
class Expected(Part):
    """Each variable's coefficients on the columns that a correction keeps."""

    design: Design = stored(part=Design)
    mean_row: np.ndarray  # of the fitted samples' design matrix
    coefficients: np.ndarray = stored("varm")  # on the columns of the design
    noise: np.ndarray = stored("var")  # each variable's scale about its expected value, or 0 if it has none

    @classmethod
    def of(cls, table: pd.DataFrame, coefficients: np.ndarray, noise: np.ndarray) -> Expected:
        """Build the part from a fit on the design of this table."""
        design = Design.of(table)
        return cls(design=design, mean_row=design.matrix(table).mean(axis=0), coefficients=coefficients, noise=noise)

    def rows(self, sheet: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
        """Return the design matrix of new samples, and for each covariate whether the fit knows their values.

        A gap or a new group gets the mean of the fitted samples.
        """
        design, is_known = self.design, {}
        X = design.matrix(sheet)
        for name in design.covariates:
            at = np.flatnonzero(design.names == name) + 1
            is_known[name] = np.isfinite(X[:, at[0]]) if name in design.quantities else X[:, at].any(axis=1)
            X[np.ix_(~is_known[name], at)] = self.mean_row[at]
        return X, pd.DataFrame(is_known, sheet.index, dtype=bool)


@dataclass(frozen=True, kw_only=True)
class BatchModel(Part):
    """The fitted effects of one column of batches."""

    column: str
    batches: np.ndarray
    shifts: np.ndarray = stored("varm")  # this and the next have a column for each batch
    scales: np.ndarray = stored("varm")
    outcomes: np.ndarray = stored("var")
    expected: Expected = stored("var", part=Expected)
    limits: DetectionLimits = stored("var", part=DetectionLimits)
    curves: DriftCurves = stored("var", part=DriftCurves)


def is_out_of_range(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return which rows left their range by far, or lost a value."""
    low, high = np.fmin.reduce(before, axis=1)[:, None], np.fmax.reduce(before, axis=1)[:, None]
    margin = _MAX_EXCURSION * (high - low)
    return np.asarray(~(((after >= low - margin) & (after <= high + margin)) | np.isnan(before)).all(axis=1))


def check_few_out_of_range(outcomes: np.ndarray) -> None:
    """Raise if so many variables would leave their range that the whole correction is in doubt."""
    count = int((outcomes == Outcome.out_of_range).sum())
    if count > max(_MAX_SHARE_OUT_OF_RANGE * len(outcomes), 1):
        raise ValueError(
            f"Correction would put {count:,} of {counted(len(outcomes), 'variable')} far outside the range of their "
            "values, so nothing was written. Check that the values are logs, and that no condition nearly repeats "
            "the batches."
        )


def outcome_notes(outcomes: np.ndarray, labels: Labels) -> list[str]:
    """Return a sentence for each reason that variables were not corrected in full."""

    def named(outcome: Outcome) -> str:
        chosen = np.flatnonzero(outcomes == outcome)
        return f"{len(chosen):,} of {counted(len(outcomes), 'variable')} ({listed(labels.names(chosen), 3)})"

    notes = [f"Left {named(each)} uncorrected, as {reason}." for each, reason in _REASONS.items() if each in outcomes]
    if Outcome.partly in outcomes:
        notes.append(
            f"In {named(Outcome.partly)}, a batch or group lies mostly at the lowest value, such as 0. It is left as "
            "it is, and the rest is corrected."
        )
    return notes


@dataclass(frozen=True, kw_only=True)
class QuantityModel(Part):
    """A regression on the kept columns and, as its last ``count`` columns, the quantities."""

    count: int
    outcomes: np.ndarray = stored("var")
    expected: Expected = stored("var", part=Expected)
    limits: DetectionLimits = stored("var", part=DetectionLimits)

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


class Samples(NamedTuple):
    """What the sheet says of the samples. The three frames have a row for each, and no name twice."""

    batches: pd.DataFrame
    keep: pd.DataFrame  # the columns whose effects stay: the conditions, and whether a sample is a QC
    quantities: pd.DataFrame
    run: Run | None  # within the batches of the first column
    is_blank: np.ndarray


@dataclass(frozen=True)
class CorrectionModel(Part):
    """The fitted steps, in their order. Their number varies, so each is stored under its position."""

    batches: Sequence[BatchModel]
    quantities: QuantityModel | None

    @property
    def steps(self) -> list[BatchModel | QuantityModel]:
        """All the steps."""
        return [*self.batches, *([] if self.quantities is None else [self.quantities])]

    @property
    def outcomes(self) -> np.ndarray:
        """Each variable's `Outcome`, which is "corrected" only if it is so in every step."""
        return np.asarray(np.max([step.outcomes for step in self.steps], axis=0))

    @property
    def kept_quantities(self) -> list[str]:
        """The columns that the fit took as quantities, and not as groups."""
        return self.steps[0].expected.design.quantities

    @property
    def batch_names(self) -> list[str]:
        """The batches of all columns, with the column's name if there are several."""
        is_one = len(self.batches) == 1
        return [name if is_one else f"{step.column}: {name}" for step in self.batches for name in step.batches]

    def variables(self, chosen: slice | np.ndarray) -> CorrectionModel:
        """Return the model for some of its variables."""
        quantities = self.quantities and self.quantities.variables(chosen)
        return CorrectionModel([step.variables(chosen) for step in self.batches], quantities)

    def to_state(self) -> dict[str, Any]:
        """Return the steps as plain values."""
        state = {f"batches_{at}": step.to_state() for at, step in enumerate(self.batches)}
        return state | ({} if self.quantities is None else {"quantities": self.quantities.to_state()})

    @classmethod
    def from_state(cls, state: State) -> CorrectionModel:
        """Rebuild the model from `to_state`."""
        count = sum(name.startswith("batches_") for name in state)
        quantities = QuantityModel.from_state(state["quantities"]) if "quantities" in state else None
        return cls([BatchModel.from_state(state[f"batches_{at}"]) for at in range(count)], quantities)


class Corrected(NamedTuple):
    """The corrected values, the model that gave them, and what to tell the user."""

    values: np.ndarray
    model: CorrectionModel
    notes: list[str]
    uncorrected: Sequence[object] = ()  # the new samples whose batch could not be estimated
