"""Notice new data that is not on the scale of the data that a model was fitted on."""

from __future__ import annotations

import numpy as np

from ..._matrix import Matrix
from ..._types import ZeroPolicy

_CHECKED_ROWS = 200  # a sample; arbitrary
_CHECKED_VARIABLES = 2000  # a sample; arbitrary
_MIN_CELLS = 30  # fewer could be one ordinary outlying sample of a few variables
_MIN_ROWS_FOR_SIDE = 10  # fewer samples can lie on one side in every variable, if the variables are correlated


def scale_notes(matrix: Matrix, usable: np.ndarray, loc: np.ndarray, scale: np.ndarray, zeros: ZeroPolicy) -> list[str]:
    """Return a sentence if the first rows are plainly on another scale than the fit, and else none.

    ``loc`` and ``scale`` have an entry for each variable. Of normal z-scores, 5% lie beyond 2, 24% within 0.3, and half
    on each side. The limits below are far from all three, so that another laboratory's samples pass.
    """
    chosen = usable[:: len(usable) // _CHECKED_VARIABLES + 1]
    values = matrix.rows(slice(0, _CHECKED_ROWS)).columns(chosen).dense()
    observed = np.isfinite(values) & ((values != 0) | (zeros != "missing"))
    with np.errstate(over="ignore"):
        z = ((values - loc[chosen]) / scale[chosen])[observed]
    if len(z) < _MIN_CELLS:
        return []
    far = np.mean(abs(z) > 2)
    near = np.mean(abs(z) < 0.3)
    one_side = max(np.mean(z > 0), np.mean(z < 0))
    if far > 0.5:
        evidence = f"{far:.0%} of its values lie over 2 standard deviations from the fitted centres"
    elif near > 0.9:
        evidence = f"{near:.0%} of its values lie within 0.3 standard deviations of the fitted centres"
    elif one_side > 0.85 and len(values) >= _MIN_ROWS_FOR_SIDE:
        evidence = f"{one_side:.0%} of its values lie on one side of the fitted centres"
    else:
        return []
    return [
        f"The new data seems to be on another scale than the fitted data: {evidence}. "
        "Normalise and transform both in the same way."
    ]
