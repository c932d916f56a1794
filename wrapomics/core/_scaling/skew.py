"""Notice variables that are plainly skewed, whose long tail DDC would take for outliers."""

from __future__ import annotations

import numpy as np

from ..._matrix import Labels, Matrix
from ..._runtime.messages import listed, worded

# Rules of thumb. A log-normal variable with σ = 1 has the skews 0.33 and 0.57, and one with σ = 0.5 has 0.17 and 0.31.
_QUARTILE_SKEW = 0.1  # so that one-sided outliers, which move only the deciles, are no skew
_DECILE_SKEW = 0.25
_STANDARD_ERRORS = 2.5  # added to the last; that of the decile skew is about 0.9 / √n
_MIN_ROWS = 30
_SAMPLED_ROWS = 2000
_SAMPLED_VARIABLES = 200
_FEW_VARIABLES = 50  # among so few, any one is named
_MAX_NEGATIVE_SHARE = 0.01
_MANY_SKEWED = 0.25  # among more, some are skewed by nature or by chance, and it takes this share


def skew_notes(data: Matrix, labels: Labels, positions: np.ndarray) -> list[str]:
    """Return a sentence if variables are plainly skewed. ``data`` holds those at these ``positions`` of the labels."""
    n, d = data.shape
    if n < _MIN_ROWS:
        return []
    chosen = np.arange(0, d, -(-d // _SAMPLED_VARIABLES))
    values = data.columns(chosen).sample(_SAMPLED_ROWS, 0)[0].dense()
    values = np.sort(np.where(np.isfinite(values), values, np.nan).astype(np.float64), axis=0)
    counts = (~np.isnan(values)).sum(axis=0)
    places = np.rint(np.outer([0.1, 0.25, 0.5, 0.75, 0.9], np.maximum(counts - 1, 0))).astype(int)
    low, lower, median, upper, high = np.take_along_axis(values, places, axis=0)
    with np.errstate(all="ignore"):
        decile, quartile = ((b - median - (median - a)) / (b - a) for a, b in ((low, high), (lower, upper)))
        limit = _DECILE_SKEW + _STANDARD_ERRORS * 0.9 / np.sqrt(counts)
    is_skewed = (abs(decile) > limit) & (quartile * np.sign(decile) > _QUARTILE_SKEW)
    # In a wide table with many negative values, skew comes from a deviating batch, which DDC is there to find.
    is_unlogged = is_skewed.mean() >= _MANY_SKEWED and np.mean(values < 0) < _MAX_NEGATIVE_SHARE
    if not (is_skewed.any() if d <= _FEW_VARIABLES else is_unlogged):
        return []
    which = listed(labels.names(positions[chosen[is_skewed]]), 3)
    subject = (
        f"Plainly skewed: {which}."
        if d <= _FEW_VARIABLES
        else f"About {is_skewed.mean():.0%} of the variables are plainly skewed."
    )
    remedy = worded(python="Take logs or use wrapomics.power_transform first", command_line="Take logs first")
    return [f"{subject} Honest values in a long tail will be flagged. {remedy}."]
