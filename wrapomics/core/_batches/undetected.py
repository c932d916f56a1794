"""Find the values that only say "not detected". They hold no batch effect, so a correction leaves them alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._runtime.messages import counted
from .._normalize.kinds import logs_have_zeros_for_gaps

_MIN_TIES = 5  # at a variable's own lowest value. In a table rounded to two decimals, two or three occur by chance


class Undetected(NamedTuple):
    """Which values are to be left alone, and what to tell the user."""

    values: np.ndarray  # a mask
    in_some_group: np.ndarray  # for each variable, whether a whole batch or group of it is left alone
    floors: np.ndarray  # for each variable, the value that stands for "none", or -inf
    notes: list[str]


def _floors(Y: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Return each row's ``lowest`` value if it stands for "none", as a table's 0 or a filled detection limit does."""
    ties = np.count_nonzero(lowest[:, None] == Y, axis=1)
    of_table = np.fmin.reduce(lowest)
    is_table_floored = ties[lowest == of_table].sum() >= _MIN_TIES
    return np.where(ties >= _MIN_TIES, lowest, of_table if is_table_floored else -np.inf)


def find_undetected(Y: np.ndarray, partitions: list[np.ndarray]) -> Undetected:
    """Find zeros that stand for gaps, and the groups in which a variable lies mostly at its floor.

    Y has variables in rows. Each of the ``partitions`` gives every sample the code of a group, or of a batch.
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
    in_some_group = np.zeros(len(Y), bool)
    for codes in partitions:
        members = np.eye(codes.max() + 1)[codes]
        is_left = (2 * ((is_at_floor & is_seen) @ members) > is_seen @ members)[:, codes]
        values[rows] |= is_left
        in_some_group[rows] |= is_left.any(axis=1)
        is_seen &= ~is_left
    return Undetected(values, in_some_group, floors, notes)
