"""Why a variable was or was not standardised, and the one warning that sums it up."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np

from ..._matrix import Labels, Matrix
from ..._runtime.messages import counted, listed, worded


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
    rare = 8


_MIN_VARIABLES_FOR_ZERO_ROW = 10  # among fewer, a sample can be 0 in all by chance

STATUS_NAMES = np.array([status.name for status in Status], dtype=object)

STATUS_REASONS = {
    Status.non_numeric: "not numbers",
    Status.missing: "too many gaps",
    Status.discrete: "a code, or at most 3 distinct values",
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


def is_treated(status: np.ndarray) -> np.ndarray:
    """Return which variables ψ is applied to."""
    return np.asarray((status == Status.ok.value) | (status == Status.nonzero.value))  # plain numbers compare faster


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
    affected = int(np.isin(status, list(STATUS_REASONS)).sum()) if status.any() else 0
    return (
        [f"{affected:,} of {counted(len(status), 'variable')} {outcome}: {describe(status, labels)}."]
        if affected
        else []
    )


def gap_notes(infinite: int, empty_rows: int) -> list[str]:
    """Return sentences on infinite values and empty rows."""
    notes = [f"{counted(infinite, 'infinite value')} treated as missing."] if infinite else []
    return notes + ([f"{counted(empty_rows, 'row')} with nothing but missing values."] if empty_rows else [])


def is_all_zero(part: Matrix) -> np.ndarray:
    """Return whether each row of a part has nothing but zeros and gaps, among enough variables for that to be odd."""
    n, d = part.shape
    is_zero = np.full(n, d >= _MIN_VARIABLES_FOR_ZERO_ROW)
    for columns in (slice(0, _MIN_VARIABLES_FOR_ZERO_ROW), slice(None)):  # the first few rule out most rows
        if len(rows := np.flatnonzero(is_zero)):
            values = part.columns(columns).rows(rows).dense()
            is_zero[rows] = ~(np.isfinite(values) & (values != 0)).any(axis=1)
    return is_zero


def zero_row_notes(names: list[Any]) -> list[str]:
    """Return a sentence on the samples that are all zeros, or none if there are no such samples."""
    if not names:
        return []
    remedy = worded(python="zeros='missing'", command_line="--missing 0")
    return [
        f"{counted(len(names), 'sample')} with nothing but zeros: {listed(names)}. These count as measured, and may "
        f"stay at 0. Remove a sample that failed, or pass {remedy} if 0 means not measured."
    ]
