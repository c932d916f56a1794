"""The column space of a design matrix. This is the one place that decides the rank of a design."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

# A singular value below this share of the largest is rounding error. A design's columns are indicators or z-scores, so
# a group of one among a million samples has 1e-3, and a covariate that is given again in float32 has under 1e-5.
# NumPy's default of 1e-15 lies within the error of the decomposition itself, from about 150 samples on.
_RANK_TOLERANCE = 1e-5


@dataclass(frozen=True)
class ColumnSpace:
    """An orthonormal basis of the columns of a design, which need not be independent."""

    basis: np.ndarray  # of shape (samples, rank)
    from_coordinates: np.ndarray  # turns coordinates on the basis into the shortest coefficients: (rank, columns)

    @classmethod
    def of(cls, design: np.ndarray) -> ColumnSpace:
        """Decompose a design of shape (samples, columns)."""
        left, values, right = np.linalg.svd(design, full_matrices=False)
        rank = int((values > _RANK_TOLERANCE * values.max(initial=0)).sum())
        return cls(np.ascontiguousarray(left[:, :rank]), right[:rank] / values[:rank, None])

    @property
    def rank(self) -> int:
        """The number of free coefficients."""
        return int(self.basis.shape[1])

    @cached_property
    def leverages(self) -> np.ndarray:
        """Each sample's weight in its own fitted value."""
        return np.asarray((self.basis**2).sum(axis=1))

    def coefficients(self, Y: np.ndarray) -> np.ndarray:
        """Return the least-squares coefficients of each row of Y, which has no gaps."""
        return np.asarray(Y @ self.basis @ self.from_coordinates)

    def fitted(self, Y: np.ndarray) -> np.ndarray:
        """Return the least-squares fit of each row of Y, which has no gaps, in the precision of Y."""
        basis = self.basis.astype(Y.dtype, copy=False)
        return np.asarray(Y @ basis @ basis.T)

    def contrasts(self) -> np.ndarray:
        """Return an orthonormal basis of what the design cannot explain, of shape (samples, samples - rank)."""
        return np.asarray(linalg.qr(self.basis)[0][:, self.rank :])
