"""The fitted effects of one column of batches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._runtime.state import Part
from .drift import DriftCurves
from .expected import Expected
from .undetected import DetectionLimits


@dataclass(frozen=True, kw_only=True)
class BatchModel(Part):
    """All that is needed to correct new samples. The fields' names are stored."""

    column: str
    batches: np.ndarray
    shifts: np.ndarray  # this and the next have the shape (variables, batches)
    scales: np.ndarray
    outcomes: np.ndarray
    expected: Expected
    limits: DetectionLimits
    curves: DriftCurves

    PER_VARIABLE = ("shifts", "scales", "outcomes")
    PARTS: ClassVar = {"expected": Expected, "limits": DetectionLimits, "curves": DriftCurves}
