"""Read what a scan stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .._batches.slots import StoredAssociations, StoredBatchTest
from .._ddc.slots import StoredFit
from .._design.study import StudyDesign
from .._flags import flagged_table
from .._outliers.slots import StoredOutliers
from .._prepare.slots import prepared_kind, stored_depths
from .._sample_qc.api import StoredSampleChecks
from .._sample_qc.checking import tallies
from .._sample_qc.quality import PROBLEM_COLUMNS
from .._scaling.standardize import STATUS_REASONS
from .._store.reading import gene_names, read_matrix, stored_method
from .._values.kinds import betas_of
from .._values.normalizing import log_values
from ..io._sheet import Unmatched
from .options import ScanOptions
from .run import Correction, RunChecks, feature_table

CORRECTED_PCA = "corrected_pca"
_EXAMPLE_NAMES = 5
_RANKED_VALUES = 2**22  # by which the features are ranked; this bounds the memory


def dropped_variables(data: AnnData, prepared: AnnData) -> pd.Series:
    """Return the names of the variables that only the data as it was read has, by their identifiers."""
    names = gene_names(data)
    return pd.Series(data.var_names if names is None else names, data.var_names)[
        ~data.var_names.isin(prepared.var_names)
    ]


def _measures(adata: AnnData, flags: StoredFit | StoredOutliers, *, may_count: bool = True) -> pd.DataFrame:
    """Return each sample's figures. If its checks did not run, the values and reads are counted, or left out."""
    measures = {"depth": stored_depths(adata), "n_flagged": flags.obs("n_flagged")}
    measures |= {"noise": flags.obs("noise")} if isinstance(flags, StoredOutliers) else {}
    if stored_method(adata, "qc") == "sample_qc":
        checks = StoredSampleChecks.of(adata, "qc")
        measures |= {name: checks.obs(name) for name in ("reads", "missing", "distance") if checks.has("obs", name)}
        if "reads" in measures and (n_cells := checks.params.get("n_cells")) in adata.obs:
            measures["reads_per_cell"] = measures["reads"] / adata.obs[n_cells].to_numpy(float)
    elif may_count:
        measures["missing"] = 1 - tallies(read_matrix(adata))[0] / adata.n_vars
        measures |= {"reads": tallies(read_matrix(adata, "original"))[1]} if prepared_kind(adata) == "counts" else {}
    return pd.DataFrame({name: values for name, values in measures.items() if values is not None})


@dataclass(frozen=True)
class Scan:
    """A finished scan. ``adata`` holds the prepared values and all the stored results."""

    adata: AnnData
    options: ScanOptions
    columns: list[str]  # those of the sheet that have groups or quantities
    steps: list[str]  # how the values were prepared
    skipped: dict[str, str]  # what could not be checked, and a sentence on it
    unmatched: Unmatched
    run: RunChecks
    dropped: pd.Series  # the names of the variables that were left out in preparing, by their identifiers
    correction: Correction | None = None
    empty: Sequence[str] = ()  # the rows of zeros, if they were so many that they were left out
    lost: Sequence[str] = ()  # the donors that had too few cells for a sum
    reference: AnnData | None = None  # the cohort that the samples were compared with, if not with each other
    context: AnnData | None = None  # some of its samples, with these variables and on these principal components
    switched_on: pd.DataFrame | None = None  # ``sample``, ``name``, ``count`` and ``reference_mean`` of silent genes

    @property
    def design(self) -> StudyDesign:
        """The roles of the sheet's columns, with the pooled QCs and the order that were recognised."""
        return self.options.design

    @property
    def subject(self) -> str | None:
        """The column of donors that the tests went by, whether it was named or recognised."""
        return self.design.with_subject(self.adata).subject or None

    @cached_property
    def features(self) -> pd.DataFrame:
        """Each variable's precision in the QCs and its level in the blanks; no columns if the study has neither."""
        return feature_table(self.adata, self.run)

    def marked_features(self, mark: str) -> np.ndarray:
        """Return the positions of the analysed variables for which the `features` have a true ``mark``."""
        return np.flatnonzero(self.features[mark].iloc[: self.adata.n_vars] if mark in self.features else [])

    @cached_property
    def background(self) -> pd.DataFrame:
        """The `features` that both the blanks and the samples hold, from the most abundant in the samples down.

        They have their ``name``, and as ``abundance`` the share of the features that they exceed. Those that were
        filtered out come last, and without one.
        """
        values = read_matrix(self.adata).sample(max(_RANKED_VALUES // self.adata.n_vars, 1), 0)[0].dense()
        is_seen = np.isfinite(values)
        levels = pd.Series(np.where(is_seen, values, values.min(initial=np.inf, where=is_seen)).mean(axis=0))
        names = [*self.gene_labels(np.arange(self.adata.n_vars)), *map(str, self.features.index[self.adata.n_vars :])]
        table = self.features.reset_index(drop=True).assign(name=names, abundance=(levels.rank() - 1) / len(levels))
        table = table[table["in_blanks"] & np.isfinite(table["blank_ratio"])]
        return table.sort_values(["abundance", "blank_ratio"], ascending=False, kind="stable")

    @cached_property
    def fit(self) -> StoredFit | None:
        """The FastDDC fit, or None if the table was too sparse for it."""
        return StoredFit.of(self.adata, "ddc") if "ddc" in self.adata.uns else None

    @cached_property
    def scores(self) -> np.ndarray:
        """How much each sample deviates as a whole. Without a fit, all are NaN."""
        return np.full(self.adata.n_obs, np.nan) if self.fit is None else self.fit.obs("score")

    @cached_property
    def deviates(self) -> np.ndarray:
        """Whether each sample deviates as a whole."""
        return np.zeros(self.adata.n_obs, bool) if self.fit is None else self.fit.obs("outlier")

    @cached_property
    def flags(self) -> StoredFit | StoredOutliers:
        """The result whose flagged values are reported."""
        return self.fit if self.fit and self.options.published else StoredOutliers.of(self.adata, "outliers")

    def on_prepared_scale(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Prepare values or predictions of `flags`, which are of the samples at the positions ``rows``."""
        if not isinstance(self.flags, StoredOutliers) or self.flags.scale.kind == "none":
            return values
        depths = stored_depths(self.adata)
        values = values if depths is None else values / depths[rows]
        return log_values(values, None, self.adata.uns["prepare"]["pseudo_count"])

    @cached_property
    def batch_test(self) -> StoredBatchTest | None:
        """The test for batch effects, or None if no batches were named."""
        return StoredBatchTest.of(self.adata, "batch_effects") if "batch_effects" in self.adata.uns else None

    @cached_property
    def checks(self) -> StoredSampleChecks | None:
        """The checks of the samples, or None if those are too few."""
        return StoredSampleChecks.of(self.adata, "qc") if "qc" in self.adata.uns else None

    @cached_property
    def associations(self) -> StoredAssociations | None:
        """The tests of the sheet's columns, if there were any."""
        return StoredAssociations.of(self.adata, "associations") if "associations" in self.adata.uns else None

    @cached_property
    def column_shares(self) -> pd.DataFrame:
        """The table of `associations`, the strongest first. The batch has the shares of its own test."""
        assert self.associations is not None
        table, test = self.associations.strongest_first().copy(), self.batch_test
        if test is not None and self.design.batch in table.index and test.entry["separable"]:
            for name in ("variance_share", "variance_share_by_chance"):
                table.loc[self.design.batch, name] = test.entry[name]
        return table

    @cached_property
    def gene_names(self) -> np.ndarray | None:
        """The variables' names, if the file has them beside the identifiers."""
        return gene_names(self.adata)

    def gene_labels(self, positions: np.ndarray) -> list[str]:
        """Return the names of some variables, or else their identifiers."""
        return [str(name) for name in (self.adata.var_names if self.gene_names is None else self.gene_names)[positions]]

    @cached_property
    def _flagged(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        return flagged_table(self.flags)

    @property
    def flagged_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each `flagged` value."""
        return self._flagged[1:]

    @cached_property
    def flagged(self) -> pd.DataFrame:
        """The flagged values, from the largest residual down, on the prepared scale and if that differs as read."""
        table, rows, columns = self._flagged
        if self.flags.params.get("layer") == "original":
            for name in ("value", "predicted"):
                table[f"original_{name}"] = table[name]
                table[name] = self.on_prepared_scale(table[name].to_numpy(), rows)
        elif prepared_kind(self.adata) == "betas":
            for name in ("value", "predicted"):
                table[f"original_{name}"] = betas_of(table[name].to_numpy())
        return table if self.gene_names is None else table.assign(name=self.gene_names[columns])

    @cached_property
    def problems(self) -> pd.DataFrame:
        """The findings of the sample checks; none if the samples are too few for those."""
        return pd.DataFrame(columns=list(PROBLEM_COLUMNS)) if self.checks is None else self.checks.problems()

    @cached_property
    def measures(self) -> pd.DataFrame:
        """Each sample's depth, gaps, distance and flags, as far as the scan has them."""
        table = _measures(self.adata, self.flags)
        if self.reference is None:
            table = table.drop(columns=["noise", *["depth"] * ("reads" in table)], errors="ignore")
        return table.assign(score=self.scores).dropna(axis=1, how="all")

    @cached_property
    def typical_measures(self) -> pd.Series:
        """The medians of the `measures`, or for new samples those of the reference."""
        if (cohort := self.reference) is None:
            return self.measures.median()
        table = _measures(cohort, StoredOutliers.of(cohort, "outliers"), may_count=False)
        return table.median().reindex(self.measures.columns)

    def flagged_samples(self) -> list[str]:
        """Return the names of the samples that deviate as a whole, from the highest score down."""
        order = np.argsort(-self.scores, kind="stable")
        is_flagged = self.deviates[order]
        return [str(name) for name in self.adata.obs_names[order[is_flagged]]]

    def most_flagged_variables(self, count: int) -> pd.DataFrame:
        """Return up to ``count`` variables by ``name``, with how often each is ``higher`` and ``lower``."""
        columns, is_higher = self.flagged_positions[1], (self.flagged["residual"] > 0).to_numpy()
        higher, lower = (np.bincount(columns[side], minlength=self.adata.n_vars) for side in (is_higher, ~is_higher))
        top = np.argsort(-(higher + lower), kind="stable")[: min(count, np.count_nonzero(higher + lower))]
        return pd.DataFrame({"name": self.gene_labels(top), "higher": higher[top], "lower": lower[top]})

    def variables_set_aside(self) -> pd.DataFrame:
        """Return, for each ``reason`` to set variables aside, their ``count`` and some ``examples``."""
        rows = []
        for status, reason in STATUS_REASONS.items():
            names = self.adata.var_names[self.flags.var("status") == status.name]
            if len(names):
                rows.append((len(names), reason, ", ".join(map(str, names[:_EXAMPLE_NAMES]))))
        return pd.DataFrame(rows, columns=["count", "reason", "examples"])
