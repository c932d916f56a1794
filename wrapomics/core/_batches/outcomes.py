"""What became of each variable in a correction, and the check that none left its range."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from ..._matrix import Labels
from ..._runtime.messages import counted, listed

# A shift between values is at most their range, so a result that leaves the range by more than this many times its
# width is wrong. The share of variables at which that stops the whole correction is arbitrary.
_MAX_EXCURSION = 1.0
_MAX_SHARE_OUT_OF_RANGE = 0.2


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


def is_out_of_range(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return which rows left their range by far, or lost a value."""
    low, high = np.fmin.reduce(before, axis=1)[:, None], np.fmax.reduce(before, axis=1)[:, None]
    margin = _MAX_EXCURSION * (high - low)
    return np.asarray(~(((after >= low - margin) & (after <= high + margin)) | np.isnan(before)).all(axis=1))


def check_few_out_of_range(outcomes: np.ndarray) -> None:
    count = int((outcomes == Outcome.out_of_range).sum())
    if count > max(_MAX_SHARE_OUT_OF_RANGE * len(outcomes), 1):
        raise ValueError(
            f"Correction would put {count:,} of {counted(len(outcomes), 'variable')} far outside the range of their "
            "values, so nothing was written. Check that the values are logs, and that no column to keep nearly repeats "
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
