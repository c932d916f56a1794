"""Why a variable was or was not standardised, and the one warning that sums it up."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from ..._matrix import Labels
from ..._runtime.messages import counted, listed


class Status(IntEnum):
    """Why a variable was or was not standardised. AnnData stores the names and pickles the numbers, so both stay."""

    ok = 0
    non_numeric = 1
    missing = 2
    discrete = 3
    nonzero = 4
    no_spread = 5
    masked = 6
    unmatched = 7


STATUS_NAMES = np.array([status.name for status in Status], dtype=object)

STATUS_REASONS = {
    Status.non_numeric: "not numbers",
    Status.missing: "too many gaps",
    Status.discrete: "at most 3 distinct values",
    Status.nonzero: "many zeros",
    Status.no_spread: "most values equal",
}


def initial_status(labels: Labels, d: int) -> np.ndarray:
    """Return the statuses that are known before any value is read."""
    status = np.zeros(d, np.int8)
    for which, code in ((labels.masked, Status.masked), (labels.non_numeric, Status.non_numeric)):
        if which is not None:
            status[which] = code
    return status


def describe(status: np.ndarray, labels: Labels | None = None) -> str:
    """Count the variables of each status in `STATUS_REASONS`, in words, with examples."""
    parts = []
    for code, reason in STATUS_REASONS.items():
        if len(positions := np.flatnonzero(status == code)):
            examples = (
                f", such as {listed(labels.names(positions[:2]))}" if labels and labels.columns is not None else ""
            )
            parts.append(f"{len(positions):,} {code.name} ({reason}{examples})")
    return "; ".join(parts)


def status_note(status: np.ndarray, labels: Labels, outcome: str) -> list[str]:
    """Return a sentence on the variables that met this ``outcome``, or none if there are no such variables."""
    affected = int(np.isin(status, list(STATUS_REASONS)).sum())
    return (
        [f"{affected:,} of {counted(len(status), 'variable')} {outcome}: {describe(status, labels)}."]
        if affected
        else []
    )


def gap_notes(infinite: int, empty_rows: int) -> list[str]:
    """Return sentences on infinite values and empty rows."""
    notes = [f"{counted(infinite, 'infinite value')} treated as missing."] if infinite else []
    return notes + ([f"{counted(empty_rows, 'row')} with nothing but missing values."] if empty_rows else [])
