"""Find the values that only say "not detected". They hold no batch effect, so a correction leaves them alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import counted
from ..._runtime.state import Part
from .._linear.columns import label_codes
from .._normalize.kinds import logs_have_zeros_for_gaps

_MIN_TIES = 5  # at a variable's own lowest value. In a table rounded to two decimals, two or three occur by chance


@dataclass(frozen=True, kw_only=True)
class DetectionLimits(Part):
    """What stands for "none" in each variable, and in which groups it is left alone. The fields' names are stored."""

    floors: np.ndarray  # -inf where no value does
    zeros_are_gaps: bool
    columns: np.ndarray  # this and the next name each group in which some variable is left alone
    groups: np.ndarray
    is_left: np.ndarray  # of shape (variables, groups)

    PER_VARIABLE = ("floors", "is_left")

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
    def floors(self) -> np.ndarray:
        """For each variable, the value that stands for "none", or -inf."""
        return self.limits.floors

    @property
    def in_some_group(self) -> np.ndarray:
        """For each variable, whether a whole batch or group of it is left alone."""
        return np.asarray(self.limits.is_left.any(axis=1))


def lies_mostly_at_floor(is_at_floor: np.ndarray, is_seen: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return whether each variable does so in each group. ``members`` has a column of 0 and 1 for each."""
    return np.asarray(2 * ((is_at_floor & is_seen) @ members) > is_seen @ members)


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
    if logs_have_zeros_for_gaps(Y):
        values = Y == 0
        Y = np.where(values, np.nan, Y)
        notes.append(f"Took {counted(int(values.sum()), 'zero')} far below all else for 'not detected'. They stay 0.")
    lowest = np.fmin.reduce(Y, axis=1)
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
