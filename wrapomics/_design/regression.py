"""Regress many variables robustly on one design, and the columns of a sheet on each other.

Arrays have variables in rows, and NaN in the gaps.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._columns import is_quantity, quantity_values
from .._kernels.linear import clipped_rows, invert_observed_grams
from .._stats import by_blocks, row_quantiles, row_scales, wrapped
from .matrix import ColumnSpace

_Result = TypeVar("_Result")

# A gap counts as a residual of 0 with this weight. So a coefficient that no value informs stays where it started, with
# a variance near 1 / GAP_WEIGHT. It lies between the rounding of float64 and one value's share of a large group.
GAP_WEIGHT = 1e-9
UNINFORMED_VARIANCE = 1e3  # of a contrast, in units of the noise; values give at most a few
_MAX_EXTRAPOLATION = 4.0  # the leverage of a gap; a group with one value gives 1, and two such covariates up to 3
_BLOCK_ENTRIES = 2**22  # variables × samples × rank in a block, which is 32 MB

_HUBER_CUTOFF = 2.0  # in scales; it is 99% efficient at the normal
# The cutoff starts at the largest residual, and falls by this factor in each step, for as long as the steps are long.
# The fit of a group of three keeps up with it if the factor exceeds 2/3.
_COOLING = 0.7
_LARGEST_EFFECT = 1000  # in scales about the median, where the cooling starts; not tuned
_MAX_HUBER_STEPS = 24  # enough to cool from `_LARGEST_EFFECT` and then settle
_SETTLED = 1.0  # a step that is shorter than this, in standard errors, is the last; it leaves about a tenth to go
_WRAPPING_STEPS = 2  # a third changed no figure of `python -m benchmarks studies`
_MIN_UNEXPLAINED = 1e-3  # the scale about the fit is at least this share of that about the median; not tuned
_MIN_SAMPLES = 4  # to test a trait: two groups of two


class LeastSquares(Protocol):
    """What `robust_fit` needs of a design. `ObservedDesign` describes the methods."""

    rank: int

    def coordinates(self, Y: np.ndarray, rows: np.ndarray | slice) -> np.ndarray: ...
    def fitted(self, coordinates: np.ndarray) -> np.ndarray: ...


class ObservedDesign:
    """Least squares on a design, for each of some variables over the samples in which it has values."""

    def __init__(self, space: ColumnSpace, is_gap: np.ndarray) -> None:
        self.space, self.rank = space, space.rank
        self.is_gap = is_gap
        self._inverse_grams = None
        if is_gap.any():
            self._inverse_grams = np.empty((len(is_gap), space.rank, space.rank))
            invert_observed_grams(space.basis, is_gap, GAP_WEIGHT, self._inverse_grams)

    def coordinates(self, Y: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Return the fits on the basis of the variables ``rows``, whose values are Y, with 0 in the gaps."""
        if self._inverse_grams is None:
            return np.asarray(Y @ self.space.basis)
        return np.asarray(np.einsum("jab,jb->ja", self._inverse_grams[rows], Y @ self.space.basis))

    def fitted(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the values that have these coordinates."""
        return np.asarray(coordinates @ self.space.basis.T)

    @cached_property
    def leverages(self) -> np.ndarray:
        """Each value's weight in its own fit. In a gap, it is the variance of the fit in units of the noise."""
        leverages = np.tile(self.space.leverages, (len(self.is_gap), 1))
        if self._inverse_grams is not None:
            rows, basis = np.flatnonzero(self.is_gap.any(axis=1)), self.space.basis
            solved = self._inverse_grams[rows].reshape(-1, self.space.rank) @ basis.T
            leverages[rows] = np.einsum("jai,ai->ji", solved.reshape(len(rows), *basis.T.shape), basis.T.copy())
        return leverages

    def free_shares(self) -> np.ndarray:
        """Return the share of its noise that each residual keeps, or NaN in gaps and where the fit is exact."""
        shares = 1 - self.leverages
        return np.where(~self.is_gap & (shares > 1 / UNINFORMED_VARIANCE), shares, np.nan)

    def left_out_fits(self, Y: np.ndarray) -> np.ndarray:
        """Return each value's prediction from the other values of its row, or NaN if those say too little about it."""
        fitted = self.coordinates(np.where(self.is_gap, 0, Y), slice(None)) @ self.space.basis.T
        in_gaps = np.where(self.leverages < _MAX_EXTRAPOLATION, fitted, np.nan)
        return np.where(self.is_gap, in_gaps, Y - (Y - fitted) / self.free_shares())

    def variances(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the variances, in units of the noise, of contrasts on the basis of shape (variables, rank, count)."""
        solved = contrasts if self._inverse_grams is None else self._inverse_grams @ contrasts
        return np.asarray(np.einsum("jac,jac->jc", solved, contrasts))


class Regression(NamedTuple):
    """Each variable's coefficients, its residuals, and its robust scales about the fit and about its median."""

    coefficients: np.ndarray
    residuals: np.ndarray
    scale: np.ndarray
    total_scale: np.ndarray


def by_regression_blocks(function: Callable[[slice], _Result], Y: np.ndarray, space: ColumnSpace) -> list[_Result]:
    """Call `by_blocks` with spans so short that an `ObservedDesign` of each is small."""
    return by_blocks(function, Y, most_rows=max(_BLOCK_ENTRIES // space.basis.size, 1))


def _largest(residuals: np.ndarray) -> np.ndarray:
    return np.asarray(np.fmax.reduce(abs(residuals), axis=1, initial=0))


def robust_fit(Y: np.ndarray, design: LeastSquares, wrapping_width: float | None = None) -> Regression:
    """Regress each row by Huber's method. The coefficients are its median, and then coordinates on the design's basis.

    With a ``wrapping_width``, steps with the wrapping function follow, so that far outliers lose all their pull. They
    cannot come first, since they would ignore a small group that lies far from the rest.
    """
    medians = np.nan_to_num(row_quantiles(Y, 0.5))
    residuals = Y - medians[:, None]
    np.clip(residuals, -1e150, 1e150, out=residuals)  # so that squares are finite
    total_scale = row_scales(residuals)
    scale = total_scale.copy()
    coordinates = np.zeros((len(Y), design.rank))

    active = np.arange(len(Y) if design.rank > 1 else 0)  # an intercept alone is the median
    part = residuals[active]
    cutoff = np.where(scale > 0, _LARGEST_EFFECT * scale, np.inf)[active]
    for step in range(_MAX_HUBER_STEPS):
        if not len(active):
            break
        change = design.coordinates(clipped_rows(part, cutoff), active)
        coordinates[active] += change
        part -= design.fitted(change)
        scale[active] = own = np.maximum(row_scales(part), _MIN_UNEXPLAINED * total_scale[active])
        length = np.linalg.norm(change, axis=1)
        goes_on = (length > _SETTLED * own) | (_COOLING * cutoff > _HUBER_CUTOFF * own)
        if step == 0:  # the design's own effects are gone now
            cutoff = np.minimum(cutoff, _largest(part))
        cutoff = np.maximum(_HUBER_CUTOFF * own, np.where(length > _HUBER_CUTOFF * own, _COOLING * cutoff, 0))
        residuals[active[~goes_on]] = part[~goes_on]
        active, part, cutoff = active[goes_on], part[goes_on], cutoff[goes_on]
    residuals[active] = part

    unit = np.where(scale > 0, scale, np.inf)[:, None]
    for _ in range(_WRAPPING_STEPS if wrapping_width else 0):
        change = scale[:, None] * design.coordinates(wrapped(residuals / unit, wrapping_width or 1), slice(None))
        coordinates += change
        residuals -= design.fitted(change)

    return Regression(np.column_stack([medians, coordinates]), residuals, scale, total_scale)


def robust_regression(Y: np.ndarray, design: ObservedDesign, wrapping_width: float | None = None) -> Regression:
    """Return the `robust_fit` on a design that starts with an intercept, with the coefficients of its columns."""
    fit = robust_fit(Y, design, wrapping_width)
    coefficients = fit.coefficients[:, 1:] @ design.space.from_coordinates
    coefficients[:, 0] += fit.coefficients[:, 0]
    return fit._replace(coefficients=coefficients)


class Trait(NamedTuple):
    """A column of the sheet. ``codes`` number its distinct values, a quantity's in their order, and are -1 in gaps."""

    codes: np.ndarray
    is_quantity: bool

    @classmethod
    def of(cls, column: pd.Series) -> Trait:
        """Read a column. Two values are groups, whatever they stand for."""
        if is_quantity(column) and column.nunique() > 2:
            values = quantity_values(column)
            return cls(pd.factorize(np.where(np.isfinite(values), values, np.nan), sort=True)[0], True)
        return cls(pd.factorize(column.astype(str).where(column.notna()))[0], False)

    def rows(self, chosen: np.ndarray) -> Trait:
        """Return some samples without gaps, numbered anew."""
        return Trait(np.unique(self.codes[chosen], return_inverse=True)[1], self.is_quantity)

    def fault(self) -> str | None:
        """Return why the column cannot be tested, or None if it can."""
        known = self.codes[self.codes >= 0]
        n_distinct = len(np.unique(known))
        if len(known) < _MIN_SAMPLES:
            return "too few values"
        if n_distinct == 1:
            return "one value"
        return "a name for each sample" if n_distinct == len(known) and not self.is_quantity else None

    def rank_of_code(self) -> np.ndarray:
        """Return the mean rank of each distinct value, about 0. There must be no gaps."""
        sizes = np.bincount(self.codes)
        return np.asarray(np.cumsum(sizes) - sizes / 2 - len(self.codes) / 2)

    @property
    def df(self) -> int:
        """The degrees of freedom. There must be no gaps."""
        return 1 if self.is_quantity else int(self.codes.max())


def _pillai_trace(first: Trait, second: Trait) -> float:
    """Return the sum of the squared canonical correlations of two traits without gaps, with ranks for quantities."""
    if second.is_quantity:
        first, second = second, first
    if not first.is_quantity:
        pairs, counts = np.unique(np.column_stack([first.codes, second.codes]), axis=0, return_counts=True)
        margins = np.bincount(first.codes)[pairs[:, 0]] * np.bincount(second.codes)[pairs[:, 1]]
        return float((counts**2 / margins).sum() - 1)
    ranks = first.rank_of_code()[first.codes]
    if second.is_quantity:
        return float(np.corrcoef(ranks, second.rank_of_code()[second.codes])[0, 1] ** 2)
    return float((np.bincount(second.codes, ranks) ** 2 / np.bincount(second.codes)).sum() / (ranks @ ranks))


def _describes(trait: Trait, subjects: np.ndarray) -> bool:
    """Whether a trait has one value for each subject, and is not their names."""
    known = (trait.codes >= 0) & (subjects >= 0)
    n_pairs = len(np.unique(np.column_stack([trait.codes, subjects])[known], axis=0))
    is_name = not trait.is_quantity and n_pairs == len(np.unique(trait.codes[known]))
    return n_pairs == len(np.unique(subjects[known])) and not is_name


def overlaps(traits: list[Trait], subjects: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each row's trait that each column's trait explains, and the p-values.

    A share is an adjusted R², so chance gives 0. The tests are Pearson's χ² for two groupings, Kruskal and Wallis's for
    a grouping and a quantity, and Spearman's for two quantities, all by their χ² approximation.
    Two traits of the ``subjects`` are compared on one sample of each, since its others add no evidence.
    """
    shares, pvalues = np.full((2, len(traits), len(traits)), np.nan)
    is_of_subjects = [subjects is not None and _describes(trait, subjects) for trait in traits]
    for i, j in combinations(range(len(traits)), 2):
        known = np.flatnonzero((traits[i].codes >= 0) & (traits[j].codes >= 0))
        if subjects is not None and is_of_subjects[i] and is_of_subjects[j]:
            known = known[(subjects[known] < 0) | ~pd.Index(subjects[known]).duplicated()]
        first, second = traits[i].rows(known), traits[j].rows(known)
        if first.fault() or second.fault():
            continue
        trace, total_df = _pillai_trace(first, second), len(known) - 1
        pvalues[i, j] = pvalues[j, i] = chdtrc(first.df * second.df, total_df * max(trace, 0))
        shares[i, j] = 1 - (1 - trace / first.df) * total_df / (total_df - second.df)
        shares[j, i] = 1 - (1 - trace / second.df) * total_df / (total_df - first.df)
    return np.clip(shares, 0, 1), pvalues
