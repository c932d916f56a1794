"""Where a sample lies between two groups, by markers that are chosen and fitted without it.

Each variable is fitted by least squares on the groups and any covariates. Leaving a sample out then has a closed form,
so all samples are held out in turn, and their order does not matter. Unlike elsewhere, arrays have samples in rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._stats.quantiles import row_quantiles

_TINY = 1e-8  # of a leverage or a sum of squares of indicators, which are exact up to rounding
# This quantile of the variances is added to each, so that one that is small by chance makes no marker.
_MODERATION = 0.75
_MODERATION_VARIABLES = 256  # enough for a quantile


class HeldOut(NamedTuple):
    """For each sample of two groups and each variable, what the other samples say. A row is NaN if they cannot."""

    residuals: np.ndarray  # the sample's value less that expected in its own group
    changes: np.ndarray  # the other group less its own
    strengths: np.ndarray  # the changes in moderated standard deviations

    def scores(self, marker_counts: Sequence[int]) -> np.ndarray:
        """Return a row for each number of markers: 0 for a sample like its own group, and 1 like the other."""
        markers = strongest(abs(self.strengths), max(marker_counts))
        residuals, changes = (np.take_along_axis(values, markers, 1) for values in (self.residuals, self.changes))
        ratios = residuals / np.where(changes == 0, np.nan, changes)
        return np.array([row_quantiles(ratios[:, :count], 0.5) for count in marker_counts])


def strongest(strengths: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the ``count`` largest values of each row, from the largest down."""
    count = min(count, strengths.shape[1])
    chosen = np.argpartition(-strengths, count - 1, axis=1)[:, :count]
    return np.take_along_axis(chosen, np.argsort(-np.take_along_axis(strengths, chosen, 1), axis=1), 1)


class GroupFit:
    """The fit of all variables on groups and covariates. ``values`` has no gaps; ``is_gap`` marks those filled in."""

    def __init__(self, values: np.ndarray, is_gap: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> None:
        self.values, self.is_gap, self.codes = values, is_gap, codes
        self.design = np.hstack([np.eye(codes.max() + 1)[codes], covariates])
        self.inverse = np.linalg.pinv(self.design, _TINY)
        self.residual_maker = np.eye(len(codes)) - self.design @ self.inverse
        self.residuals = values - self.design @ (self.inverse @ values)
        self.squares = np.einsum("ij,ij->j", self.residuals, self.residuals)


class PairFit:
    """A `GroupFit` in which two groups are merged, so that their samples can be divided anew at little cost."""

    def __init__(self, fit: GroupFit, first: int, second: int) -> None:
        self._fit = fit
        self.rows = np.flatnonzero((fit.codes == first) | (fit.codes == second))
        contrast = np.zeros(fit.design.shape[1])
        contrast[[first, second]] = -1, 1
        weights = contrast @ fit.inverse
        self.is_estimable = bool(np.allclose(weights @ fit.design, contrast, atol=1e-6))
        # Merging the groups returns this direction to the residuals.
        direction = weights / np.linalg.norm(weights) if self.is_estimable else np.zeros(len(weights))
        along = self._weighted_sum(direction)
        self._maker = fit.residual_maker[:, self.rows] + np.outer(direction, direction[self.rows])
        self._residuals = fit.residuals[self.rows] + np.outer(direction[self.rows], along)
        self._squares = fit.squares + along**2
        self._df = max(round(np.trace(fit.residual_maker)) + self.is_estimable - 2, 1)

    def _weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(abs(weights) > _TINY**2 * len(weights))
        if 2 * len(used) > len(weights):
            return np.asarray(weights @ self._fit.values)
        return np.asarray(weights[used] @ self._fit.values[used])

    def held_out(self, is_second: np.ndarray) -> HeldOut:
        """Divide the samples of `rows` into two groups, and leave out each in turn."""
        indicator = self._maker @ is_second.astype(float)
        size = indicator @ indicator
        size = size if size > _TINY else np.nan
        change = self._weighted_sum(indicator) / size
        own = indicator[self.rows, None]
        unexplained = np.diag(self._maker[self.rows])[:, None] - own**2 / size  # one less the leverage
        fitted_residuals = self._residuals - own * change
        residuals = fitted_residuals / np.where(unexplained > _TINY, unexplained, np.nan)
        changes = (change - own / size * residuals) * np.where(is_second, -1, 1)[:, None]
        variances = np.maximum(self._squares - change**2 * size - fitted_residuals * residuals, 0) / self._df
        typical = row_quantiles(variances[:, :: max(len(change) // _MODERATION_VARIABLES, 1)], _MODERATION)
        strengths = np.nan_to_num(changes / np.sqrt(variances + typical[:, None] + _TINY))
        is_gap = self._fit.is_gap[self.rows]
        residuals[is_gap], strengths[is_gap] = np.nan, 0
        return HeldOut(residuals, changes, strengths)
