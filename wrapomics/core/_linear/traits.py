"""The columns of a sample sheet as groups or quantities, and how far they explain each other."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .columns import is_quantity, quantity_values

_MIN_SAMPLES = 4  # two groups of two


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
        cells, counts = np.unique(np.column_stack([first.codes, second.codes]), axis=0, return_counts=True)
        margins = np.bincount(first.codes)[cells[:, 0]] * np.bincount(second.codes)[cells[:, 1]]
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
