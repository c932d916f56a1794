"""Compare blanks with the samples, on the values as they were measured."""

from __future__ import annotations

import numpy as np

from ..._matrix import Matrix
from .._stats.rows import without_infinities
from .kinds import ValueSample, decide

_COMPARED_ROWS = 500  # of the samples, and of the blanks; arbitrary
# A blank has under this share of the samples' typical value in most variables, or none. A shallow library has more.
_LOW = 0.25
_FULL = 0.5  # of the same; a blank with more may be a sample


def _amounts(matrix: Matrix, is_blank: np.ndarray, kind: str) -> list[np.ndarray]:
    """Return some rows of the blanks and of the samples on the linear scale, with 0 in the gaps."""
    parts = [matrix.rows(np.flatnonzero(rows)).sample(_COMPARED_ROWS, 0)[0] for rows in (is_blank, ~is_blank)]
    return _linear([without_infinities(part.dense()) for part in parts], parts[1], kind)


def _linear(blocks: list[np.ndarray], samples: Matrix, kind: str) -> list[np.ndarray]:
    """Return the blocks with 0 in the gaps, and with the logs undone if the ``samples`` hold logs."""
    if (found := decide(ValueSample.of(samples), "auto" if kind == "none" else kind, "assay")).what == "logs":
        highest = np.fmax.reduce(np.vstack(blocks), axis=0)
        blocks = [np.where(block == 0, 0, found.base ** (block - highest)) for block in blocks]
    return [np.nan_to_num(block).clip(0) for block in blocks]


def _signals(blanks: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return each blank's median ratio to the typical sample, or 1 if that has no signal."""
    typical = np.median(samples, axis=0)
    return np.median(blanks[:, typical > 0] / typical[typical > 0], axis=1) if typical.any() else np.ones(len(blanks))


def relative_signals(matrix: Matrix, is_blank: np.ndarray, kind: str = "auto") -> np.ndarray:
    """Return each row's median ratio to the typical sample, as it was measured. A gap counts as no signal."""
    amounts = _linear([without_infinities(matrix.dense())], matrix.rows(np.flatnonzero(~is_blank)), kind)[0]
    return _signals(amounts, amounts[~is_blank])


def have_little_signal(matrix: Matrix, is_blank: np.ndarray) -> bool:
    """Whether the supposed blanks mostly lack what the samples have, which an untreated "blank group" does not."""
    return bool(np.median(_signals(*_amounts(matrix, is_blank, "auto"))) < _LOW)


def blank_ratios(matrix: Matrix, is_blank: np.ndarray, kind: str = "auto") -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's mean in the blanks over that in the samples, and which blanks have a sample's signal.

    Those are left out, unless all are. A gap counts as no signal.
    """
    blanks, samples = _amounts(matrix, is_blank, kind)
    is_full = (_signals(blanks, samples) > _FULL) & (len(blanks) == is_blank.sum())
    blanks = blanks if is_full.all() else blanks[~is_full]
    in_blanks, in_samples = (block.mean(axis=0, dtype=np.float64) for block in (blanks, samples))
    return np.divide(in_blanks, in_samples, out=np.where(in_blanks > 0, np.inf, 0.0), where=in_samples > 0), is_full
