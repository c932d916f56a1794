"""Compare the values of a table's columns with those of its samples, on a sample of the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._stats import row_quantiles

MAX_COMPARED_COLUMNS = 2000  # arbitrary
_SAMPLED_ROWS = 300  # a sample; arbitrary
_MIN_ROWS_TO_COMPARE = 20  # arbitrary
_MAX_SEEDS = 60  # columns among which the most typical is sought
# These are rules of thumb. The user is told of every column that they set aside.
_UNLIKE_RATIO = 30  # between a column's median and the typical one
_ALIKE = 0.7  # samples correlate at least so, as some variables are high in all. Centred values have nothing in common
_NEGATIVE_SHARE = 0.1
_DERIVED_ERROR = 0.002  # relative; it allows for rounding
_SMALL_COUNT = 1000


def _sampled(values: np.ndarray) -> np.ndarray | None:
    block = values[:: max(len(values) // _SAMPLED_ROWS, 1)]
    if len(block) < _MIN_ROWS_TO_COMPARE or block.shape[1] > MAX_COMPARED_COLUMNS:
        return None
    return np.where(abs(block) < 1e100, block, np.nan)


def _sizes_and_courses(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's log median size, and its values on a log scale, centred and of length 1."""
    with np.errstate(all="ignore"):
        sizes = np.log(row_quantiles(abs(np.where(block != 0, block, np.nan)).T, 0.5))
        logs = np.arcsinh(block / np.exp(sizes) * 10)
        logs = np.nan_to_num(logs - row_quantiles(logs.T, 0.5), posinf=0, neginf=0)
        return sizes, np.nan_to_num(logs / np.linalg.norm(logs, axis=0))


@dataclass(frozen=True)
class Profiles:
    """Whether each column has about the size of the ``samples``, and whether it rises and falls with them."""

    block: np.ndarray
    samples: list[int]
    is_as_large: np.ndarray
    follows: np.ndarray
    have_a_course: bool  # whether the samples rise and fall together at all

    @classmethod
    def about(cls, values: np.ndarray, samples: Sequence[int]) -> Profiles | None:
        """Compare the columns with these. Returns None if there are too few rows to tell."""
        if (block := _sampled(values)) is None:
            return None
        sizes, courses = _sizes_and_courses(block)
        typical = np.median(courses[:, samples], axis=1)
        with np.errstate(all="ignore"):
            is_as_large = abs(sizes - row_quantiles(sizes[None, samples], 0.5)) < np.log(_UNLIKE_RATIO)
            correlations = np.nan_to_num(typical @ courses / np.linalg.norm(typical))
        usual = np.median(correlations[samples])
        return cls(block, list(samples), is_as_large, (correlations > usual / 2) | (usual < _ALIKE), usual >= _ALIKE)

    @classmethod
    def of(cls, values: np.ndarray, candidates: Sequence[int]) -> Profiles | None:
        """Take for samples the largest group of candidates that are alike, or all if no group is large."""
        if (block := _sampled(values)) is None:
            return None
        sizes, courses = _sizes_and_courses(block[:, candidates])
        seeds = slice(None, None, max(len(candidates) // _MAX_SEEDS, 1))
        is_alike = (courses[:, seeds].T @ courses > _ALIKE) & (abs(sizes[seeds, None] - sizes) < np.log(_UNLIKE_RATIO))
        group = np.array(candidates)[is_alike[is_alike.sum(axis=1).argmax()]].tolist()
        return cls.about(values, group if len(group) >= max(2, len(candidates) / 3) else candidates)

    @cached_property
    def _is_whole(self) -> np.ndarray:
        return np.asarray((~(self.block != self.block.round()) | np.isnan(self.block)).all(axis=0))

    @cached_property
    def _negative_shares(self) -> np.ndarray:
        return np.asarray((self.block < 0).mean(axis=0))

    def _observed(self, at: int) -> np.ndarray:
        return np.asarray(self.block[~np.isnan(self.block[:, at]), at])

    def differs(self, at: int) -> bool:
        """Whether a column differs from the samples in size, in course, or in having fractions."""
        has_other_type = self._is_whole[at] != (self._is_whole[self.samples].mean() > 0.5)
        return bool(has_other_type or not (self.is_as_large[at] and self.follows[at]))

    def is_impossible(self, at: int) -> bool:
        """Whether a column is a constant, a counter, or of a kind that not even a failed sample would be."""
        if self.have_a_course and self.follows[at] and self.is_as_large[at]:
            return False
        own = self._observed(at)
        if len(own) < _MIN_ROWS_TO_COMPARE or not own.any():
            return False
        whole_share = self._is_whole[self.samples].mean()
        if self._is_whole[at] and (np.diff(own) > 0).all() and np.ptp(np.diff(own)) == 0:
            return True
        if np.ptp(own) == 0:
            return bool(self._is_whole[at]) and len(own) == len(self.block)
        if self.have_a_course and self.follows[at]:
            return False
        if self._is_whole[at]:
            return bool(whole_share < 0.5 and own.max() < _SMALL_COUNT and (own != 0).mean() > 0.5)
        typical_negative = np.median(self._negative_shares[self.samples])
        is_probability = own.min() >= 0 and 0.5 < own.max() <= 1 and (own > 0).mean() > 0.9
        samples_exceed_it = np.nanquantile(self.block[:, self.samples], 0.9) > 3 or typical_negative > _NEGATIVE_SHARE
        is_signed = self._negative_shares[at] > _NEGATIVE_SHARE and typical_negative == 0
        return bool(whole_share > 0.5 or is_signed or (is_probability and samples_exceed_it))

    def is_derived(self, at: int) -> bool:
        """Whether a column is the mean or the sum of some samples, which come to equal weights in a regression."""
        if len(self.samples) > _MAX_SEEDS or not self.follows[at]:
            return False
        others = [each for each in self.samples if each != at]
        block = self.block[:, [at, *others]]
        block = block[~np.isnan(block).any(axis=1) & (block[:, 0] != 0)]
        if len(block) < max(2 * len(others), _MIN_ROWS_TO_COMPARE):
            return False
        with np.errstate(all="ignore"):
            relative = np.nan_to_num(block / abs(block).max(axis=1, keepdims=True))
        limit = _DERIVED_ERROR * np.linalg.norm(relative[:, 0])
        unconstrained = np.linalg.lstsq(relative[:, 1:], relative[:, 0])[0]
        if np.linalg.norm(relative[:, 1:] @ unconstrained - relative[:, 0]) > limit:  # which spares a slow import
            return False
        from scipy.optimize import nnls

        try:
            weights, error = nnls(relative[:, 1:], relative[:, 0])
        except RuntimeError:  # it did not converge
            return False
        used = weights[weights > 0.05 * weights.max()]
        return bool(error < limit and len(used) >= 2 and used.min() > 0.9 * used.max())
