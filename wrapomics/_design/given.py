"""The groups and quantities that a correlation is to allow for, and each variable's residuals from them.

The grouping with the most groups is taken out by its means, and never becomes columns of a matrix. So the repeated
visits of a thousand subjects cost no more than three batches do.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._columns import decided, decisions, holds_numbers, quantity_values
from .._matrix import Labels, Matrix
from .._runtime.messages import counted, listed, option_text
from .._scaling.standardize import StandardizeOptions
from .._stats import group_members, row_scales, wrapped
from .._store.reading import columns_named
from .._types import Covariates
from ..transforms import Pearson
from .matrix import MIN_RESIDUAL_DF, ColumnSpace, design_matrix, matched_table
from .regression import GAP_WEIGHT, UNINFORMED_VARIANCE, robust_fit

if TYPE_CHECKING:
    from anndata import AnnData

ROUNDING = 1e-6  # a residual below this share of its variable's spread is rounding error, also that of float32
_MIN_SPREAD_VALUES = 6  # in a group, for it to have a spread of its own; not tuned
_SCALE_EFFICIENCY = 0.7  # of `row_scales` at the normal, in groups of 10 to 50
_WEIGHTED_STEPS = 2  # as many as `robust_fit` takes with the wrapping function
_STRATUM_SIZE = 10  # samples, on average, among which a test permutes; not tuned
# A quantity's value is wild if it lies so many times the range of the middle 80% from the median. That takes an age of
# 999, and 0.1% of a lognormal quantity whose logs have a standard deviation of 1. It needs `_MIN_FOR_WILD` values.
_WILD, _MIN_FOR_WILD = 6, 20
_RANGES = 3  # of a quantity, where it splits groups; not tuned


def per_sample(option: str, given: Covariates, labels: Labels, n: int) -> pd.DataFrame:
    """Return an option that has a value for each row as a frame. Pandas objects are matched by name."""
    if isinstance(given, str):
        raise TypeError(f"{option} must have a value for each row; got the name {given!r}. Pass the column itself.")
    if np.isscalar(given) or (isinstance(given, list | tuple) and not given):
        raise TypeError(f"{option} must have a value for each row; got {given!r}.")
    if isinstance(given, list | tuple) and all(isinstance(each, pd.Series) for each in given):
        given = pd.concat(given, axis=1)
    try:
        table = matched_table(given, labels if labels.index is not None else Labels(labels.sample_names), n)
    except ValueError as error:
        raise ValueError(f"{option} must have a value for each row. {error}") from None
    if table.shape[1] == 0:
        raise ValueError(f"{option} names no column. Leave it out, or name one.")
    return table


def is_empty(covariates: Covariates | None) -> bool:
    """Whether a list or a frame has no covariate in it, which means none, as it does in `wrapomics.outliers`."""
    return isinstance(covariates, list | tuple | pd.DataFrame) and not len(getattr(covariates, "columns", covariates))


def given_table(covariates: Covariates | None, within: Covariates | None, labels: Labels, n: int) -> pd.DataFrame:
    """Return the covariates as a `decided` frame with NaN in its gaps. All of ``within`` becomes one grouping."""
    table = pd.DataFrame(index=range(n))
    if covariates is not None and not is_empty(covariates):
        table = per_sample("covariates", covariates, labels, n)
        table = decided(table.mask(table.isin([np.inf, -np.inf])))
    if within is None:
        return table
    groups = per_sample("within", within, labels, n).rename(columns={"covariate": "within"})
    texts = [column.astype(str).str.removesuffix(".0") for _, column in groups.items()]
    crossed = texts[0].str.cat(texts[1:], sep=" / ") if texts[1:] else texts[0]
    table = table.drop(columns=groups.columns, errors="ignore")
    table.insert(0, " / ".join(groups.columns), crossed.where(groups.notna().all(axis=1)).astype("category"))
    return table


def split_groups(table: pd.DataFrame, groups: np.ndarray, size: int) -> np.ndarray:
    """Split the groups by one covariate after another, a quantity by its ranges, while they keep this mean size."""
    for _, column in table.items():
        codes = pd.factorize(np.ceil(_RANGES * column.rank(pct=True)) if holds_numbers(column) else column)[0]
        finer = pd.factorize(groups * (codes.max() + 1) + codes)[0]
        if (finer.max() + 1) * size <= len(table):
            groups = finer
    return groups


def _are_wild(column: pd.Series) -> np.ndarray:
    """Return the values of a quantity that lie so far out that they alone would decide its slope."""
    if not holds_numbers(column) or column.count() < _MIN_FOR_WILD:
        return np.zeros(len(column), bool)
    values = quantity_values(column)
    low, median, high = np.nanquantile(values, [0.1, 0.5, 0.9])
    return np.asarray((abs(values - median) > _WILD * (high - low)) & (low < median < high))


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """Return a 0/1 matrix of shape (samples, groups)."""
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


@dataclass(frozen=True, eq=False)
class Given:
    """A design, for the samples that have all of its covariates."""

    table: pd.DataFrame  # of those samples
    rows: np.ndarray  # their positions among all
    grouping: str | None  # the covariate that has the most groups
    groups: np.ndarray  # its codes, or 0 if there is none
    space: ColumnSpace  # of the other covariates, less their means in those groups
    notes: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, covariates: Covariates | None, within: Covariates | None, matrix: Matrix, scaling: StandardizeOptions
    ) -> Given | None:
        """Read a public function's options for the rows of a matrix. Returns None if neither is given."""
        if (covariates is None or is_empty(covariates)) and within is None:
            return None
        table = given_table(covariates, within, matrix.labels, matrix.shape[0])
        return cls.of(table, matrix.labels, is_robust=not isinstance(scaling.transform, Pearson))

    @classmethod
    def of(
        cls, table: pd.DataFrame, labels: Labels, *, is_robust: bool = False, least_df: int = MIN_RESIDUAL_DF
    ) -> Given:
        """Build the design of a `given_table`, and raise if it leaves too few degrees of freedom.

        Samples with a gap are left out, and if it ``is_robust`` also those with a wild value of a quantity.
        """
        is_gap, is_left_out, notes = table.isna(), np.zeros(len(table), bool), []
        faults = {"without a value": is_gap} | ({"with a wild value": table.apply(_are_wild)} if is_robust else {})
        for fault, has_fault in faults.items():
            if names := labels.row_names(np.flatnonzero(has_fault.any(axis=1))):
                columns = listed(table.columns[has_fault.any()])
                notes.append(f"Left out {counted(len(names), 'sample')} {fault} of {columns}: {listed(names, 3)}.")
                is_left_out |= has_fault.any(axis=1).to_numpy()
        rows = np.flatnonzero(~is_left_out)
        if len(rows) <= least_df < len(table):
            lacking = listed(table.columns[is_gap.any()])
            raise ValueError(f"Only {len(rows)} of {len(table):,} samples have a value of {lacking}. Leave it out.")
        table = table.iloc[rows].reset_index(drop=True)
        counts = {str(name): column.nunique() for name, column in table.items() if not holds_numbers(column)}
        grouping = max(counts, key=counts.__getitem__, default=None)
        groups = np.zeros(len(rows), np.intp) if grouping is None else pd.factorize(table[grouping])[0]
        if len(rows) - groups.max() - 1 >= least_df:
            others = table.drop(columns=[grouping] if grouping else [])
            X, members = design_matrix(others)[:, 1:], indicators(groups)
            centred = X - (members.T @ X / np.bincount(groups)[:, None])[groups]
            centred *= abs(centred).max(axis=0) > ROUNDING  # such as the sex, given the subject
            given = cls(table, rows, grouping, groups, ColumnSpace.of(centred), tuple(notes))
            if len(rows) - given.used_df - 1 >= least_df:
                return given
        most = f" {grouping!r} has {counted(counts[grouping], 'group')}." if grouping else ""
        raise ValueError(
            f"Given {listed(table.columns)}, {len(rows):,} samples leave under {least_df} degrees of freedom "
            f"for a correlation.{most} Leave a covariate out, or merge groups. A quantity belongs in "
            f"{option_text('covariates')}, and not in {option_text('within')}."
        )

    @property
    def used_df(self) -> int:
        """The degrees of freedom that the design uses up, beyond that of the mean."""
        return int(self.groups.max()) + self.space.rank

    @cached_property
    def members(self) -> sparse.csr_array:
        """The `indicators` of the groups."""
        return indicators(self.groups)

    @cached_property
    def strata(self) -> np.ndarray:
        """Codes of samples that are alike in their covariates, which a test may permute."""
        return split_groups(self.table, self.groups, _STRATUM_SIZE)

    @cached_property
    def large_groups(self) -> list[list[np.ndarray]]:
        """For each grouping, the samples of those groups that are large enough for a spread of their own."""
        codes = [pd.factorize(column)[0] for _, column in self.table.items() if not holds_numbers(column)]
        return [[rows for rows in group_members(each) if len(rows) >= _MIN_SPREAD_VALUES] for each in codes]

    def in_flat_groups(self, Y: np.ndarray) -> np.ndarray:
        """Return the values of large groups in which their variable, a row of Y, is constant, as where it is all 0."""
        is_flat = np.zeros(Y.shape, bool)
        for rows in (rows for groups in self.large_groups for rows in groups):
            own = Y[:, rows]
            is_flat[np.ix_(np.fmax.reduce(own, axis=1) == np.fmin.reduce(own, axis=1), rows)] = True
        return is_flat

    def residuals(self, Y: np.ndarray, is_exact: np.ndarray | bool = False) -> np.ndarray:
        """Return each row's residuals from least squares on its own values. Those that are ``is_exact`` become 0."""
        is_used = ~np.isnan(Y) & ~np.asarray(is_exact)
        design, values = ObservedGroups(self, is_used), np.where(is_used, Y, 0)
        return np.where(is_used, values - design.fitted(design.coordinates(values, slice(None))), 0 * Y)


def given_in_obs(
    adata: AnnData, covariates: Covariates | None, within: Covariates | None
) -> tuple[dict[str, pd.DataFrame | None], dict[str, Any]]:
    """Return the two options as frames, with columns of ``obs`` in place of names, and what ``uns`` records of them."""
    labels = Labels(index=adata.obs_names)
    tables = {
        option: None if given is None else per_sample(option, columns_named(adata, given), labels, adata.n_obs)
        for option, given in (("covariates", None if is_empty(covariates) else covariates), ("within", within))
    }
    params: dict[str, Any] = {option: list(table) for option, table in tables.items() if table is not None}
    return tables, params | ({} if tables["covariates"] is None else decisions(tables["covariates"]))


class ObservedGroups:
    """Weighted least squares on a `Given`, with weights for each variable. A gap has the weight 0."""

    def __init__(self, given: Given, weights: np.ndarray) -> None:
        self._given, basis = given, given.space.basis
        self._roots = np.sqrt(np.bincount(given.groups))
        self.rank = given.used_df + 1
        self._weights = weights = np.ones((1, len(basis))) if (weights == 1).all() else weights.astype(np.float64)
        self._sizes = np.maximum(weights @ given.members, GAP_WEIGHT)
        self._means = np.empty((*self._sizes.shape, basis.shape[1]))
        for at, column in enumerate(basis.T):
            self._means[..., at] = (weights * column) @ given.members / self._sizes
        self._centred = basis - self._means[:, given.groups]
        grams = (self._centred * weights[..., None]).transpose(0, 2, 1) @ self._centred
        self._inverse_grams = np.linalg.inv(grams + GAP_WEIGHT * np.eye(basis.shape[1]))

    def coordinates(self, Y: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Return the fits on an orthonormal basis of the variables ``rows``, whose values times their weights are Y."""
        rows = rows if len(self._weights) > 1 else slice(None)
        sums, means = Y @ self._given.members, self._means[rows]
        products = (Y @ self._given.space.basis)[:, None] - sums[:, None] @ means
        slopes = products @ self._inverse_grams[rows]
        effects = sums / self._sizes[rows] - (slopes @ means.transpose(0, 2, 1))[:, 0]
        return np.hstack([effects * self._roots, slopes[:, 0]])

    def fitted(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the values that have these coordinates."""
        effects, slopes = np.split(coordinates, [len(self._roots)], axis=1)
        fitted = (effects / self._roots).take(self._given.groups, axis=1)
        return np.asarray(fitted + slopes @ self._given.space.basis.T if slopes.size else fitted)

    def free_shares(self) -> np.ndarray:
        """Return the share of its noise that each residual keeps, or NaN in gaps and where the fit is exact."""
        of_others = ((self._centred @ self._inverse_grams) * self._centred).sum(axis=2)
        shares = 1 - self._weights * (1 / self._sizes[:, self._given.groups] + of_others)
        return np.where((self._weights > 0) & (shares > 1 / UNINFORMED_VARIANCE), shares, np.nan)


def _group_spreads(residuals: np.ndarray, shares: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Return, for each value, its group's spread over that of the typical group.

    The logs of the spreads are shrunk together by as much of their variance as chance explains (DerSimonian and Laird
    1986). So groups of like spread are left alone, as dividing by a noisy spread would weaken correlations.
    """
    scales = np.column_stack([row_scales(residuals.take(rows, axis=1)) for rows in groups])
    df = np.column_stack([np.nansum(shares[:, rows], axis=1) for rows in groups])
    weights = 2 * _SCALE_EFFICIENCY * df * ((scales > 0) & (df > _MIN_SPREAD_VALUES / 2))
    total = np.maximum(weights.sum(axis=1, keepdims=True), GAP_WEIGHT)
    logs = np.log(np.where(weights > 0, scales, 1))
    logs -= (weights * logs).sum(axis=1, keepdims=True) / total
    excess = (weights * logs**2 - (weights > 0)).sum(axis=1, keepdims=True) + 1
    between = np.maximum(excess, 0) / np.maximum(total - (weights**2).sum(axis=1, keepdims=True) / total, 1)
    spreads = np.ones(residuals.shape)
    for rows, own in zip(groups, np.exp(logs * between * weights / (between * weights + 1)).T, strict=True):
        spreads[:, rows] = own[:, None]
    return spreads


class Residuals(NamedTuple):
    """What a robust regression leaves of some variables, in rows."""

    values: np.ndarray  # in the variables' units; NaN in gaps, and 0 where the fit is exact
    spreads: np.ndarray  # of each value's group, over that of the typical group
    roots: np.ndarray  # of the share of its noise that each residual keeps; NaN in gaps and where the fit is exact

    @property
    def studentized(self) -> np.ndarray:
        """The residuals with one spread for each variable, or NaN where there is none."""
        return np.asarray(self.values / (self.spreads * self.roots))


def robust_residuals(Y: np.ndarray, given: Given) -> Residuals:
    """Regress each row of Y, which has NaN in its gaps, so that neither outliers nor a noisy batch pull the fit."""
    is_used = ~np.isnan(Y) & ~given.in_flat_groups(Y)
    design = ObservedGroups(given, is_used)
    shares = np.broadcast_to(design.free_shares(), Y.shape)
    is_free, roots = ~np.isnan(shares), np.sqrt(shares)
    if (is_free != is_used).any():
        design = ObservedGroups(given, is_free)
    fit = robust_fit(np.where(is_free, Y, np.nan), design, wrapping_width=1.0)
    residuals, spreads = fit.residuals, np.ones(Y.shape)
    for groups in given.large_groups:
        if len(groups) > 1:
            spreads *= _group_spreads(residuals / (spreads * roots), shares, groups)
    is_uneven = (abs(spreads - 1) > ROUNDING).any(axis=1, keepdims=True)
    if given.space.rank and is_uneven.any():  # else the noisy group's error in a slope would swamp the quiet one
        design = ObservedGroups(given, is_free / spreads**2)
        units = spreads * np.maximum(row_scales(residuals / spreads), np.finfo(float).tiny ** 0.5)[:, None]
        for _ in range(_WEIGHTED_STEPS):
            pulls = is_uneven * units * wrapped(residuals / units) / spreads**2
            residuals -= design.fitted(design.coordinates(pulls, slice(None)))
    is_real = abs(residuals) > ROUNDING * fit.total_scale[:, None]
    return Residuals(np.where(is_real, residuals, 0 * Y), spreads, roots)
