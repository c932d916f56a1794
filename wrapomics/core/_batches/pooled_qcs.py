"""Where a run's pooled QC samples can serve to estimate its drift. Arrays have variables in rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._matrix import Labels
from ..._runtime.messages import counted, listed
from .._stats.quantiles import row_quantiles

MIN_QCS = 4  # that a curve is fitted to
_MIN_SPAN = 0.7  # of a batch's samples lie between its first and its last QC; beyond those a curve is a guess
_FAILED_RATIO = 3.0  # a failed QC is this many times as far from those next to it as is typical; a rule of thumb


class UsableQcs(NamedTuple):
    """The QCs and those that failed, and for each variable and batch whether they ``serve``."""

    is_qc: np.ndarray
    has_failed: np.ndarray
    serve: np.ndarray
    are_too_few: np.ndarray  # for each batch
    are_bunched: np.ndarray  # for each batch
    is_absent: np.ndarray  # for each variable: whether the QCs of a batch lack it, though they serve for others

    def notes(self, batches: Sequence[str], failed: Sequence[object], labels: Labels) -> list[str]:
        """Return a sentence on each reason for which QCs were not used."""
        notes = [f"Fitted the drift without {counted(len(failed), 'failed QC')}: {listed(failed)}."] if failed else []
        reasons = {f"has under {MIN_QCS} QCs": self.are_too_few, "has QCs in only part of its run": self.are_bunched}
        for reason, is_so in reasons.items():
            if is_so.any():
                notes.append(
                    f"Batch {listed(np.array(batches, dtype=object)[is_so])} {reason}, so its drift was fitted to all "
                    "samples. That also removes any biology that follows the order and is not named as the condition."
                )
        if self.is_absent.any():
            absent = np.flatnonzero(self.is_absent)
            notes.append(
                f"The QCs of a batch mostly lack {counted(len(absent), 'variable')} ({listed(labels.names(absent), 3)})"
                ", whose drift there was fitted to all samples."
            )
        return notes


def _has_failed(values: np.ndarray) -> np.ndarray:
    """Return which QCs, in the order of the run, lack most values or are far from the two before and after them."""
    n = values.shape[1]
    nearest = np.full(n, np.inf)
    for step in range(1, min(n, 3)):
        distances = row_quantiles(abs(values[:, step:] - values[:, :-step]).T, 0.5)
        nearest[step:] = np.fmin(nearest[step:], distances)
        nearest[:-step] = np.fmin(nearest[:-step], distances)
    seen = (~np.isnan(values)).sum(axis=0)
    return np.asarray((nearest > _FAILED_RATIO * np.median(nearest)) | (2 * seen < np.median(seen)))


def usable_qcs(Y: np.ndarray, batch: np.ndarray, order: np.ndarray, is_qc: np.ndarray) -> UsableQcs:
    """Judge the QCs of each batch."""
    n_batches = batch.max() + 1
    has_failed, serve, is_absent = (
        np.zeros(len(batch), bool),
        np.zeros((len(Y), n_batches), bool),
        np.zeros(len(Y), bool),
    )
    are_too_few, are_bunched = np.zeros((2, n_batches), bool)
    for code in range(n_batches):
        members = batch == code
        qcs = np.flatnonzero(members & is_qc)
        if len(qcs) >= MIN_QCS:
            qcs = qcs[np.argsort(order[qcs], kind="stable")]
            has_failed[qcs] = _has_failed(Y[:, qcs])
            qcs = qcs[~has_failed[qcs]]
        if len(qcs) < MIN_QCS:
            are_too_few[code] = True
        elif np.mean((order[members] >= order[qcs[0]]) & (order[members] <= order[qcs[-1]])) < _MIN_SPAN:
            are_bunched[code] = True
        else:
            serve[:, code] = (~np.isnan(Y[:, qcs])).sum(axis=1) >= min(MIN_QCS, len(qcs) // 2)
            is_absent |= ~serve[:, code] & ((~np.isnan(Y[:, members & ~is_qc])).sum(axis=1) >= MIN_QCS)
    return UsableQcs(is_qc, has_failed, serve, are_too_few, are_bunched, is_absent)
