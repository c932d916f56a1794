"""The covariates' effects on the genes of modules, which are taken out of any samples before those are scored."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._columns import label_codes
from .._correlation.partial import regression_residuals
from .._design.given import Given, ObservedGroups
from .._design.matrix import Design, fitted_columns
from .._matrix import Labels, Matrix
from .._runtime.messages import counted, listed
from .._scaling.transformed import loaded_values
from .._schema import Part, stored


def gene_values(matrix: Matrix, places: np.ndarray, *, zero_is_gap: bool) -> np.ndarray:
    """Return the columns at these distinct ``places`` as rows, with NaN in the gaps."""
    ascending, order = np.unique(places, return_inverse=True)
    values = loaded_values(matrix, ascending).T[order]
    return np.where(zero_is_gap & (values == 0), np.nan, values)


@dataclass(frozen=True, kw_only=True)
class Effects(Part):
    """Each gene's level in the groups of one covariate, and its coefficients of the others.

    ``levels`` and ``slopes`` have a first axis of two: for the fitted value, and for the log of the residuals' spread.
    """

    covariates: np.ndarray  # their names
    grouping: str  # the name of the one with the most groups, or "" if all are quantities
    groups: np.ndarray
    others: Design = stored(part=Design)
    levels: np.ndarray  # NaN where the group had no value of the gene
    slopes: np.ndarray
    zero_is_gap: bool
    is_robust: bool

    @classmethod
    def fit(cls, Y: np.ndarray, given: Given, *, zero_is_gap: bool, is_robust: bool) -> Effects:
        """Regress genes, in rows, over the design's samples."""
        residuals, is_seen = regression_residuals(Y, given, is_robust=is_robust), ~np.isnan(Y)
        others = given.table.drop(columns=[given.grouping] if given.grouping else [])
        design, least_squares = Design.of(others), ObservedGroups(given, is_seen)
        columns, sizes = design.matrix(others)[:, 1:], is_seen @ given.members
        targets = np.where(is_seen, [Y - residuals.values, np.log(residuals.spreads)], 0)
        coordinates = np.array([least_squares.coordinates(each, slice(None)) for each in targets])
        slopes = coordinates[..., sizes.shape[1] :] @ given.space.from_coordinates
        totals = np.array([each @ given.members for each in (targets - slopes @ columns.T) * is_seen])
        return cls(
            covariates=given.table.columns.to_numpy(object),
            grouping=given.grouping or "",
            groups=np.array(given.table[given.grouping].astype(str).unique() if given.grouping else [""], object),
            others=design,
            levels=totals / np.where(sizes > 0, sizes, np.nan),
            slopes=slopes,
            zero_is_gap=zero_is_gap,
            is_robust=is_robust,
        )

    def shifted(self, shift: float) -> Effects:
        """Return the effects for values that are all higher by ``shift``."""
        return replace(self, levels=self.levels + np.array([shift, 0])[:, None, None])

    def _is_new(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return, for each grouping, whether each sample is in a group that the fit did not have."""
        known = {name: self.others.groups[self.others.names == name] for name in self.others.covariates}
        known = {name: groups for name, groups in known.items() if name not in self.others.quantities}
        known |= {self.grouping: self.groups} if self.grouping else {}
        return pd.DataFrame({name: label_codes(groups, table[name]) < 0 for name, groups in known.items()}, table.index)

    def _refitted(self, Y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Return the residuals from a regression on these samples alone, with NaN where that fits exactly."""
        found = regression_residuals(Y, Given.of(table, Labels(), least_df=0), is_robust=self.is_robust)
        return np.asarray(found.values / found.spreads * (found.roots > 0) / np.where(found.roots > 0, 1, np.nan))

    def _residuals(self, Y: np.ndarray, genes: np.ndarray, table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """Do what `removed` does, for samples that have all the covariates."""
        names = [str(name) for name in self.covariates]
        try:
            own = fitted_columns(table, names, "covariates") if table.shape[1] == len(names) else None
        except ValueError:
            own = None
        if own is None:
            note = f"The modules were found given {listed(names)}, so the effects of {listed(table.columns)} are those"
            return self._refitted(Y, table), [f"{note} in the new samples, whose eigengenes are centred on their own."]
        codes = label_codes(self.groups, own[self.grouping]) if self.grouping else np.zeros(len(own), np.intp)
        levels = np.where(codes >= 0, self.levels[:, genes][..., codes], 0)
        fitted, log_spreads = levels + self.slopes[:, genes] @ self.others.matrix(own)[:, 1:].T
        residuals, is_new = (Y - fitted) / np.exp(log_spreads), self._is_new(own)
        rows, names = np.flatnonzero(is_new.any(axis=1)), list(is_new.columns[is_new.any()])
        if len(rows) == 0:
            return residuals, []
        residuals[:, rows] = self._refitted(residuals[:, rows], own[names].iloc[rows].astype(str))
        return residuals, [
            f"The fit did not have the {listed(names)} of {counted(len(rows), 'sample')}, so each such group was "
            "centred on its own. A sample that is alone in one has no eigengenes."
        ]

    def removed(self, matrix: Matrix, places: np.ndarray, table: pd.DataFrame | None) -> tuple[np.ndarray, list[str]]:
        """Return what the covariates leave of the genes, of shape (samples, genes), and notes for the user.

        ``places`` has each gene's column, or -1, and ``table`` is the samples' `given_table`. A label means the group
        that had it in the fit. The effect of any other is estimated from its own samples.
        """
        if table is None or table.shape[1] == 0:
            raise ValueError(
                f"The modules were found given {listed(self.covariates)}, so pass the new samples' own as covariates "
                "or within. If they are all from one new batch, give them one new label."
            )
        out = np.full((matrix.shape[0], len(places)), np.nan)
        notes: list[str] = []
        genes, rows = np.flatnonzero(places >= 0), np.flatnonzero(table.notna().all(axis=1))
        if len(genes) and len(rows):
            Y = gene_values(matrix, places[genes], zero_is_gap=bool(self.zero_is_gap)).take(rows, axis=1)
            residuals, notes = self._residuals(Y, genes, table.iloc[rows].reset_index(drop=True))
            out[np.ix_(rows, genes)] = residuals.T
        if n_left := len(table) - len(rows):
            notes.append(f"There are no eigengenes for {counted(n_left, 'sample')} with a gap in the covariates.")
        return out, notes
