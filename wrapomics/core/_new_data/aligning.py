"""Match the variables of new data to those of a fitted model."""

from __future__ import annotations

from typing import Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from ..._runtime.messages import counted, listed
from .._scaling.status import Status
from .matching import match_names, naming_hint


class _Alignable(Protocol):
    @property
    def status(self) -> np.ndarray: ...
    @property
    def usable(self) -> np.ndarray: ...
    def aligned(self, sources: np.ndarray) -> Self: ...


_Model = TypeVar("_Model", bound=_Alignable)
_DDC_EFFECT = "predictions rest on fewer neighbours and row scores are approximate"


def align_by_name(
    model: _Model, fitted: pd.Index, new: pd.Index, lost: int = 0, *, effect: str = _DDC_EFFECT
) -> tuple[_Model, list[str]]:
    """Reorder a model for data with the ``new`` variables. Returns it, and sentences on those that do not match.

    The model's variables that are absent count as missing, with this ``effect``. ``lost`` is the number of analysed
    variables that had been removed from the model before.
    """
    sources = match_names(fitted, new)
    aligned = model.aligned(sources)
    analysed = len(model.usable) + lost
    present = len(aligned.usable)
    hint = naming_hint(fitted[model.usable], new) if present < analysed else []
    if present == 0:
        raise ValueError(
            f"None of the variables that the model analyses, such as {listed(fitted[model.usable][:3])}, is in the "
            f"new data, which has {listed(new[:3])}. {hint[0] if hint else 'Use the same kind of identifier in both.'}"
        )
    notes = []
    if present < analysed:
        notes.append(
            f"{analysed - present:,} of the model's {counted(analysed, 'variable')} are absent and count as missing, "
            f"so {effect}."
        )
    if extra := int((aligned.status == Status.unmatched).sum()):
        notes.append(f"{counted(extra, 'variable')} not in the model: set aside as unmatched.")
    return aligned, notes + hint
