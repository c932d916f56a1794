"""Turn covariates into a design matrix. `ColumnSpace` is the one place that decides the rank of a design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._columns import (
    as_quantity_advice,
    cleaned,
    decided,
    fitted_quantity,
    holds_numbers,
    is_quantity,
    label_codes,
    quantity_values,
)
from .._matrix import Labels
from .._runtime.messages import counted, listed
from .._schema import Part
from .._types import Covariates

# A singular value below this share of the largest is rounding error. A design's columns are indicators or z-scores, so
# a group of one among a million samples has 1e-3, and a covariate that is given again in float32 has under 1e-5.
# NumPy's default of 1e-15 lies within the error of the decomposition itself, from about 150 samples on.
_RANK_TOLERANCE = 1e-5

MIN_RESIDUAL_DF = 3  # so that a variance without the value under test still has two degrees of freedom
_SPAN_TOLERANCE = 1e-3  # in z-scores of a covariate; it is well above what `ColumnSpace` takes for rounding
_MAX_LEVERAGE = 1 - 1e-6  # above this, a sample is fitted exactly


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


def matched_table(covariates: Covariates, labels: Labels, n: int) -> pd.DataFrame:
    """Return values for each sample as a frame, which may have gaps. Pandas objects are matched by name."""
    if isinstance(covariates, pd.Series):
        table = covariates.to_frame("covariate" if covariates.name is None else covariates.name)
    elif isinstance(covariates, pd.DataFrame | Mapping) or np.ndim(np.asarray(covariates, object)) == 2:
        table = pd.DataFrame(covariates).infer_objects()
    else:
        table = pd.DataFrame({"covariate": covariates}).reset_index(drop=True)
    names = labels.index
    if names is not None and not names.equals(table.index):
        if table.index.is_unique and names.isin(table.index).all():
            table = table.loc[names]
        elif not table.index.equals(pd.RangeIndex(len(table))):
            absent = names[~names.isin(table.index)]
            problem = (
                f"lack {listed(absent)}" if len(absent) else f"repeat {listed(table.index[table.index.duplicated()])}"
            )
            raise ValueError(f"Covariates are matched to samples by name, but they {problem}.")
    if len(table) != n:
        raise ValueError(f"The data has {counted(n, 'sample')} in rows, but the covariates have {len(table):,} rows.")
    table = table.set_axis([str(name) for name in table.columns], axis=1).reset_index(drop=True)
    if not table.columns.is_unique:
        raise ValueError(f"The covariates repeat the column {listed(table.columns[table.columns.duplicated()])}.")
    for name in table.select_dtypes(exclude="number"):
        table[name] = cleaned(table[name].set_axis(labels.row_names(np.arange(n)))).set_axis(table.index)
    return table


def covariate_table(
    covariates: Covariates | None, labels: Labels, n: int, condition: Covariates | None = None
) -> pd.DataFrame:
    """Return the condition and the covariates as a `decided` frame with a row for each sample."""
    if condition is not None:
        first, rest = covariate_table(condition, labels, n), covariate_table(covariates, labels, n)
        first = first.rename(columns={"covariate": "condition"}) if rest.shape[1] else first
        return pd.concat([first, rest.drop(columns=first.columns, errors="ignore")], axis=1)
    return decided(complete_table(covariates, labels, n))


def complete_table(covariates: Covariates | None, labels: Labels, n: int) -> pd.DataFrame:
    """Return `matched_table`, and raise if it has gaps."""
    if covariates is None:
        return pd.DataFrame(index=range(n))
    if isinstance(covariates, str):
        raise TypeError(
            f"covariates must hold a value for each sample; got the name {covariates!r}. Pass the column itself, "
            f"as in covariates=sheet[{covariates!r}]."
        )
    return without_gaps(matched_table(covariates, labels, n), labels)


def without_gaps(table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """Return the table, and raise an error that names the samples if it has gaps."""
    for name, column in table.items():
        is_missing = column.isna() | column.isin([np.inf, -np.inf])
        if is_missing.any():
            remedy = "a value" if is_quantity(column) else "a value or a group of their own"
            raise ValueError(
                f"The covariate {name!r} has no value for {listed(labels.row_names(np.flatnonzero(is_missing)))}. "
                f"Give these samples {remedy}, or leave them out."
            )
    return table


def _are_unnamed(names: Sequence[str]) -> bool:
    return list(names) in (["covariate"], [str(at) for at in range(len(names))])


def fitted_columns(table: pd.DataFrame, fitted: Sequence[str], what: str) -> pd.DataFrame:
    """Return the columns that a fit had, in its order. They go by position only if either side has no names."""
    if table.shape[1] == len(fitted) and (_are_unnamed(list(table)) or _are_unnamed(fitted)):
        table = table if set(table) == set(fitted) else table.set_axis(fitted, axis=1)
    if absent := [name for name in fitted if name not in table]:
        given = f" They have {listed(table.columns)}, and columns are matched by name." * bool(table.shape[1])
        raise ValueError(f"The model was fitted with {what}, so the new samples need {listed(absent)} too.{given}")
    return table[list(fitted)]


@dataclass(frozen=True, kw_only=True)
class Design(Part):
    """The columns of a design after its intercept: one for each quantity, and one for each group of a covariate."""

    names: np.ndarray  # of each column's covariate
    groups: np.ndarray
    centres: np.ndarray
    scales: np.ndarray  # 0 for a group
    inverse_gram: np.ndarray  # the pseudo-inverse of XᵀX, for the fitted samples X
    projection: np.ndarray  # onto the rows that those samples span

    @classmethod
    def of(cls, table: pd.DataFrame) -> Design:
        """Build the design of the samples in a `decided` table."""
        columns = []
        for name, column in table.items():
            if holds_numbers(column):
                values = quantity_values(column)
                columns.append((name, "", values.mean(), values.std() if np.ptp(values) else 1.0))
            else:
                columns += [(name, group, 0.0, 0.0) for group in column.astype(str).unique()]
        names, groups, centres, scales = np.array(columns, dtype=object).reshape(-1, 4).T
        terms = {"names": names, "groups": groups, "centres": centres.astype(float), "scales": scales.astype(float)}
        X = cls(**terms, inverse_gram=np.empty(0), projection=np.empty(0)).matrix(table)
        space = ColumnSpace.of(X)
        inverse_gram = space.from_coordinates.T @ space.from_coordinates
        return cls(**terms, inverse_gram=inverse_gram, projection=space.coefficients(X.T).T)

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates."""
        return list(dict.fromkeys(self.names))

    @property
    def quantities(self) -> list[str]:
        """The names of the covariates that were taken as quantities."""
        return list(self.names[self.scales > 0])

    @property
    def rank(self) -> int:
        """The number of free coefficients."""
        return round(np.trace(self.projection))

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Return the design matrix of some samples."""
        X = np.ones((len(table), len(self.names) + 1))
        for name in self.covariates:
            at = np.flatnonzero(self.names == name)
            if self.scales[at[0]] > 0:
                X[:, at + 1] = (fitted_quantity(table[name])[:, None] - self.centres[at]) / self.scales[at]
            else:
                X[:, at + 1] = label_codes(self.groups[at], table[name])[:, None] == range(len(at))
        return X

    def leverages(self, X: np.ndarray) -> np.ndarray:
        """Return the leverage of each row of a design matrix, or NaN if it lies outside the span of the fitted rows."""
        is_spanned = abs(X @ self.projection - X).max(axis=1) < _SPAN_TOLERANCE
        return np.where(is_spanned, ((X @ self.inverse_gram) * X).sum(axis=1), np.nan)

    def matched(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the covariates of new samples under the fitted names, and raise unless the fit knows their values."""
        if not self.covariates and len(table.columns):
            raise ValueError("The model was fitted without covariates, so it cannot use any. Fit it again with them.")
        table = fitted_columns(table, self.covariates, "covariates")
        for name in self.covariates:
            known, column = self.groups[self.names == name], table[name]
            if name in self.quantities:
                table = table.assign(**{name: fitted_quantity(column)})
            elif len(unknown := column[label_codes(known, column) < 0].astype(str).unique()):
                are_numbers = pd.to_numeric(pd.Series(known), errors="coerce").notna().all()
                raise ValueError(
                    f"The covariate {name!r} has {listed(sorted(unknown))} in the new samples, but only "
                    f"{listed(known)} in the fit. Nothing says what to expect of a new group."
                    + (f" {as_quantity_advice(name)} Then fit again." if are_numbers else "")
                )
        return table


def design_matrix(table: pd.DataFrame) -> np.ndarray:
    """Return the design matrix of the samples in a `decided` table, with an intercept first."""
    return Design.of(table).matrix(table)


def _is_alone(table: pd.DataFrame) -> np.ndarray:
    """Return whether the design fits each sample exactly, as it does a group of one."""
    return ColumnSpace.of(design_matrix(table)).leverages > _MAX_LEVERAGE


def samples_with_peers(table: pd.DataFrame, sample_names: list[Any]) -> tuple[np.ndarray, list[str]]:
    """Return whether other samples can predict each one, and a sentence on any that they cannot.

    Raises an error that names the covariates if they leave too few degrees of freedom.
    """
    n = len(table)
    needed = MIN_RESIDUAL_DF + 1
    if n < needed:
        raise ValueError(
            f"Each sample is predicted from the others, which takes at least {needed} samples with values; got {n}. "
            "Samples go in rows. To judge a few samples, apply the model of a larger cohort to them."
        )
    for count, name in enumerate(table.columns, 1):
        if (free := n - Design.of(table.iloc[:, :count]).rank) < MIN_RESIDUAL_DF:
            before = f", after {listed(table.columns[: count - 1])}," if count > 1 else ""
            raise ValueError(
                f"The covariate {name!r} has {counted(table[name].nunique(), 'value')} and{before} leaves "
                f"{counted(free, 'degree')} of freedom among {n:,} samples; at least {MIN_RESIDUAL_DF} are needed. "
                "Leave it out, or merge its groups."
            )
    is_alone = _is_alone(table)
    if not is_alone.any():
        return ~is_alone, []
    culprits = [name for name in table if _is_alone(table[[name]]).any()] or list(table.columns)
    alone = [sample_names[row] for row in np.flatnonzero(is_alone)]
    return ~is_alone, [
        f"The covariate {listed(culprits)} puts {listed(alone)} in a group of one, which no other sample can predict. "
        "Such a sample is neither tested nor filled; merge its group with another, or leave the covariate out."
    ]
