"""Samples that are one library or one column under two names."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._normalize.prepare import MIN_MEAN_COUNT
from .._stats.rows import row_means, sum_over_blocks
from .findings import Finding

_MIN_SHARED = 50  # values; fewer can agree by chance
# These are empirical. Two halves of a library have an index of 1, and the closest replicates in the yeast data 1.8.
_SHOT_NOISE_INDICES = (1.35, 1.2)  # borderline, clear
_MIN_TYPICAL_INDEX = 1.6  # below this, true replicates too differ by shot noise alone
_COPY_RATIO = 0.2  # of the typical distance to the nearest sample
_COPY_RATIO_OF_SUMS = 0.02  # counting noise falls so far only with 2,500 times the cells


def _mean_squared_differences(Y: np.ndarray) -> np.ndarray:
    """Return those of all pairs of columns, over the rows that both have; infinite for too few, and on the diagonal."""
    n, is_gap = Y.shape[1], np.isnan(Y)
    is_present = ~is_gap.all(axis=0)
    has_gaps = (is_gap & is_present).any(axis=1)

    def sum_squares(span: slice) -> np.ndarray:
        values = np.nan_to_num(Y[span] - row_means(Y[span])[:, None], copy=False)
        half = (values**2).sum(axis=0) - values.T @ values  # added to its transpose, this is the sum of squares
        if (rows := has_gaps[span]).any():
            half -= is_gap[span][rows].T @ values[rows] ** 2
        return np.asarray(half)

    seen = (~is_gap[has_gaps]).astype(np.float32)
    shared = seen.T @ seen + (~has_gaps).sum() * np.outer(is_present, is_present)
    half = sum_over_blocks(sum_squares, Y) if len(Y) else np.zeros((n, n))
    out = np.maximum(half + half.T, 0) / np.maximum(shared, 1)
    return np.where((shared >= _MIN_SHARED) & ~np.eye(n, dtype=bool), out, np.inf)


def _shot_noise_indices(counts: np.ndarray) -> np.ndarray:
    """Return each pair's disagreement over that of Poisson noise, which square roots make the same in all genes."""
    totals = np.maximum(np.nansum(counts, axis=0), 1)
    depths = totals / np.median(totals)
    roots = counts[row_means(counts) >= MIN_MEAN_COUNT] / (depths / 4)
    np.sqrt(roots, out=roots)
    return np.asarray(_mean_squared_differences(roots) / (1 / depths[:, None] + 1 / depths))


def duplicates(Y: np.ndarray, counts: np.ndarray | None, names: Sequence[str], *, are_sums: bool) -> list[Finding]:
    """Find the samples whose nearest other sample is a copy, or for ``counts`` differs by shot noise alone.

    Two sums of few cells differ by little else, and two of many are far closer than is typical. So they must be copies.
    """
    findings = {}
    if counts is not None and not are_sums:
        indices = _shot_noise_indices(counts)
        nearest = indices.min(axis=1)
        if np.quantile(nearest, 0.75, method="lower") > _MIN_TYPICAL_INDEX:
            for at in np.flatnonzero(nearest < _SHOT_NOISE_INDICES[0]).tolist():
                evidence = (
                    f"It differs from {names[indices[at].argmin()]!r} by {nearest[at]:.2f} times the noise of "
                    "counting, as one library that is sequenced twice does."
                )
                findings[at] = Finding(at, "duplicate", bool(nearest[at] < _SHOT_NOISE_INDICES[1]), evidence)
    distances = np.sqrt(_mean_squared_differences(Y))
    nearest = distances.min(axis=1)
    if np.isfinite(nearest).any():
        typical = np.quantile(nearest[np.isfinite(nearest)], 0.75)
        for at in np.flatnonzero(nearest <= (_COPY_RATIO_OF_SUMS if are_sums else _COPY_RATIO) * typical).tolist():
            evidence = (
                f"Its values differ from those of {names[distances[at].argmin()]!r} by {nearest[at]:.2g}, and a "
                f"typical sample's from its nearest by {typical:.2g}."
            )
            findings[at] = Finding(at, "duplicate", True, evidence)
    return list(findings.values())
