"""Orders of the variables and the samples that depend on their values alone, and not on the input's order."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .rows import row_z_scores


def z_score_sums(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of the absolute z-scores of some variables in rows: for each variable, and for each sample."""
    sizes = abs(row_z_scores(np.clip(values, -1e150, 1e150)))
    return sizes.sum(axis=1), sizes.sum(axis=0)


def content_order(sums: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return an order of the variables and one of the samples, from the `z_score_sums` of consecutive blocks."""
    of_variables, of_samples = zip(*sums, strict=True)
    return np.argsort(np.concatenate(of_variables), kind="stable"), np.argsort(sum(of_samples), kind="stable")
