"""Record the values that a fit was made on, compactly, so that later changes are noticed.

A cell's fingerprint is asinh(z) in steps of 1/1024, as int16, where z is its z-score under the fit. As a layer, the
fingerprints follow any subset or reordering of samples and genes. They survive a change between float64 and float32,
and show any change above about 0.2% of a gene's scale. All of this is part of the stored format.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._matrix import Matrix
from .._types import Values

_STEPS_PER_UNIT = 1024  # of asinh(z); it is part of the stored format
_LARGEST = 32_000  # within int16
_GAP = -32_768  # the lowest int16


@dataclass(frozen=True)
class Fingerprinter:
    """Makes and checks the fingerprints of the variables ``usable``, which have this location and scale."""

    usable: np.ndarray
    loc: np.ndarray
    scale: np.ndarray

    def _of_part(self, part: Matrix) -> np.ndarray:
        data = part.columns(self.usable)
        out = np.empty(data.shape, np.int16)

        def fill(piece: Matrix, span: slice) -> None:
            values = piece.dense()
            with np.errstate(over="ignore"):
                z = ((values - self.loc[span]) / self.scale[span]).astype(np.float32)
            steps = np.clip(np.rint(_STEPS_PER_UNIT * np.arcsinh(z)), -_LARGEST, _LARGEST)
            out[:, span] = np.where(np.isfinite(values), steps, _GAP)

        data.by_columns(fill)
        return out

    def _layer_part(self, part: Matrix, _: slice) -> tuple[dict[str, Any], None]:
        return {"layer": part.embed(self._of_part(part), self.usable, 0)}, None

    def layer(self, matrix: Matrix) -> Values:
        """Return the fingerprints in the matrix's shape and kind of container, with 0 for the other variables."""
        matrices, _ = matrix.map_rows(self._layer_part, summarise=False)
        return matrices["layer"]

    def _part_matches(self, part: Matrix, _: slice, stored: Matrix) -> bool:
        difference = self._of_part(part) - stored.columns(self.usable).dense()
        return bool((abs(difference) <= 1).all())  # rounding may move a value by one step

    def matches(self, matrix: Matrix, stored: Matrix) -> bool:
        """Return whether every cell of the matrix still has its ``stored`` fingerprint."""
        return len(self.usable) == 0 or all(matrix.by_rows(self._part_matches, beside=[stored]))
