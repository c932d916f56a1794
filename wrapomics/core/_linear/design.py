"""Turn covariates into a design matrix, and check that it leaves something to test."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._matrix import Labels
from ..._runtime.messages import counted, listed
from ..._runtime.state import Part
from ..._types import Covariates
from .columns import is_quantity, quantity_values
from .space import ColumnSpace

MIN_RESIDUAL_DF = 3  # so that a variance without the judged cell still has two degrees of freedom
_SPAN_TOLERANCE = 1e-3  # in z-scores of a covariate; it is well above what `ColumnSpace` takes for rounding
_MAX_LEVERAGE = 1 - 1e-6  # above this, a sample is fitted exactly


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
    return table


def covariate_table(
    covariates: Covariates | None, labels: Labels, n: int, condition: Covariates | None = None
) -> pd.DataFrame:
    """Return the condition and the covariates as a frame with a row for each sample. Pandas objects match by name."""
    if condition is not None:
        first, rest = covariate_table(condition, labels, n), covariate_table(covariates, labels, n)
        first = first.rename(columns={"covariate": "condition"}) if rest.shape[1] else first
        return pd.concat([first, rest.drop(columns=first.columns, errors="ignore")], axis=1)
    if covariates is None:
        return pd.DataFrame(index=range(n))
    if isinstance(covariates, str):
        raise TypeError(
            f"covariates must hold a value for each sample; got the name {covariates!r}. Pass the column itself, "
            f"as in covariates=sheet[{covariates!r}]."
        )
    table = matched_table(covariates, labels, n)
    for name, column in table.items():
        is_missing = column.isna() | column.isin([np.inf, -np.inf])
        if is_missing.any():
            remedy = "a value" if is_quantity(column) else "a value or a group of their own"
            raise ValueError(
                f"The covariate {name!r} has no value for {listed(labels.row_names(np.flatnonzero(is_missing)))}. "
                f"Give these samples {remedy}, or leave them out."
            )
    return table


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
        """Build the design of the samples in ``table``."""
        columns = []
        for name, column in table.items():
            if is_quantity(column):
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
    def rank(self) -> int:
        """The number of free coefficients."""
        return round(np.trace(self.projection))

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Return the design matrix of some samples."""
        X = np.ones((len(table), len(self.names) + 1))
        for name in self.covariates:
            at = np.flatnonzero(self.names == name)
            if self.scales[at[0]] > 0:
                X[:, at + 1] = (quantity_values(table[name])[:, None] - self.centres[at]) / self.scales[at]
            else:
                X[:, at + 1] = pd.Index(self.groups[at]).get_indexer(table[name].astype(str))[:, None] == range(len(at))
        return X

    def leverages(self, X: np.ndarray) -> np.ndarray:
        """Return the leverage of each row of a design matrix, or NaN if the fitted samples say nothing about it."""
        is_spanned = abs(X @ self.projection - X).max(axis=1) < _SPAN_TOLERANCE
        return np.where(is_spanned, ((X @ self.inverse_gram) * X).sum(axis=1), np.nan)

    def matched(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the covariates of new samples under the fitted names, and raise unless the fit knows their values."""
        if list(table.columns) == ["covariate"] and len(self.covariates) == 1:
            table = table.set_axis(self.covariates, axis=1)
        if absent := [name for name in self.covariates if name not in table]:
            raise ValueError(f"The model was fitted with covariates, so the new samples need {listed(absent)} too.")
        if not self.covariates and len(table.columns):
            raise ValueError("The model was fitted without covariates, so it cannot use any. Fit it again with them.")
        for name in self.covariates:
            known = self.groups[self.names == name]
            if self.scales[self.names == name][0] > 0:
                if not is_quantity(table[name]):
                    raise TypeError(f"The covariate {name!r} held numbers in the fit, but not in the new samples.")
            elif unknown := sorted(set(table[name].astype(str)) - set(known)):
                raise ValueError(
                    f"The covariate {name!r} has {listed(unknown)} in the new samples, but only {listed(known)} in the "
                    "fit. Nothing says what to expect of a new group."
                )
        return table


def _is_alone(table: pd.DataFrame) -> np.ndarray:
    """Return whether the design fits each sample exactly, as it does a group of one."""
    design = Design.of(table)
    return np.asarray(design.leverages(design.matrix(table)) > _MAX_LEVERAGE)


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
