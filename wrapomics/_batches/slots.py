"""Read stored tests of batches and of the sheet's columns, and state their results in words."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns import as_strata
from .._counts.pseudobulk import label_codes
from .._design.study import StudyDesign
from .._scaling.standardize import StandardizeOptions
from .._store.reading import column, read_matrix
from .._store.result import StoredResult
from .design import BatchDesign
from .testing import clipped_values, variance_share

if TYPE_CHECKING:
    from anndata import AnnData

SIGNIFICANCE_LEVEL = 0.05  # by convention
_CONFOUNDED = 0.5  # a column of which another explains more than half can hardly be told from it


def format_pvalue(pvalue: float) -> str:
    """Format a p-value such as ``p = 0.0031``."""
    return "not tested" if np.isnan(pvalue) else f"p = {pvalue:.2g}"


def design_counts(adata: AnnData, batch_key: str, condition: str) -> pd.DataFrame:
    """Count the labelled samples, with batches in rows and strata in columns."""
    batches, strata = (column(adata, "obs", key).reset_index(drop=True) for key in (batch_key, condition))
    if not (batches.notna() & strata.notna()).any():
        raise ValueError(f"No sample has a label in both {batch_key!r} and {condition!r}.")
    return pd.crosstab(batches, as_strata(strata))


class VarianceShares(NamedTuple):
    """The batches' share of the variance within the condition's groups, and the condition's share of all of it."""

    batch: float
    condition: float


def variance_shares(adata: AnnData, layer: str | None, study: StudyDesign) -> VarianceShares:
    """Return the shares in a layer, as `tl.batch_effects` measures them. That of a role without a column is NaN."""
    batches, groups, subjects = study.columns(adata)
    transformed = clipped_values(read_matrix(adata, layer), StandardizeOptions())

    def share(labels: Any, *restrictions: Any) -> float:
        if labels is None or not 1 < labels.nunique() < labels.count():
            return np.nan
        design = BatchDesign.of(labels, *restrictions)
        return variance_share(transformed, design.within_subjects() or design)

    return VarianceShares(
        share(batches, groups, subjects), share(groups if groups is None else as_strata(groups), None, None)
    )


@dataclass(frozen=True)
class StoredBatchTest(StoredResult):
    """What `tl.batch_effects` wrote."""

    MAKERS = ("tl.batch_effects",)

    @property
    def design(self) -> StudyDesign:
        """The columns that had a role in the test."""
        return StudyDesign.from_params(self.params)

    def _samples(self, name: str) -> pd.Series:
        """Return a column of ``obs``. If cells were summed, it has one value for each sum."""
        params, values = self.params, column(self.adata, "obs", name)
        if "summed_by" not in params:
            return values
        keys = [params["summed_by"], *self.design.batches, *self.design.conditions]
        is_summed = column(self.adata, "obs", f"{self.key}_flagged_share").notna().to_numpy()
        return values[is_summed & ~pd.Index(label_codes(self.adata, keys)).duplicated()]

    def labels(self) -> list[str]:
        """Return each sample's batch, as the table of batches names it."""
        return [str(label) for label in self._samples(self.params["batch_key"]).astype(object)]

    def design_has_changed(self) -> bool:
        """Return whether the batches have other sizes now than when they were tested."""
        tested = self.entry["batches"]["n_samples"]
        labels = pd.Series(self.labels())
        if (condition := self.design.condition) in self.adata.obs.columns:
            labels = labels[self._samples(str(condition)).notna().to_numpy()]
        return labels.value_counts().reindex(tested.index).tolist() != tested.tolist()

    def flagged_shares(self) -> np.ndarray:
        """Return each sample's share of flagged values."""
        return np.asarray(self._samples(f"{self.key}_flagged_share"))

    @property
    def has_effect(self) -> bool:
        """Whether the batches differ significantly."""
        return bool(self.entry["pvalue"] < SIGNIFICANCE_LEVEL)

    def standing_out(self) -> pd.Series:
        """Return whether each batch differs from the rest. If most of several differ, none stands out."""
        batches = self.entry["batches"]
        differs: pd.Series = batches["pvalue_adjusted"] < SIGNIFICANCE_LEVEL
        return differs & (self.has_effect and (len(batches) == 2 or 2 * differs.sum() <= len(batches)))

    def summary_sentence(self, quote: Callable[[str], str] = str) -> str:
        """Say in one sentence whether the batches differ. ``quote`` may shorten the columns' names."""
        params = self.params
        pvalue = float(self.entry["pvalue"])
        batch = quote(params["batch_key"])
        strata = quote(self.design.condition or "")
        if not self.entry["separable"]:
            return f"Batch and biology cannot be separated: no group of “{strata}” has samples from two of “{batch}”."
        names = [strata] * bool(strata) + ([quote(params["subject_key"])] if params.get("within_subjects") else [])
        within = " within " + " and ".join(f"“{name}”" for name in names) if names else ""
        finding = "Samples differ by" if self.has_effect else "There is no evidence that samples differ by"
        return f"{finding} “{batch}”{within} ({format_pvalue(pvalue)})."


@dataclass(frozen=True)
class StoredAssociations(StoredResult):
    """The tests of the sheet's columns."""

    MAKERS = ("tl.associations",)

    def strongest_first(self) -> pd.DataFrame:
        """Return the table of the columns, by how much more variance they explain than chance would."""
        table: pd.DataFrame = self.entry["columns"]
        return table.iloc[np.argsort((table["variance_share_by_chance"] - table["variance_share"]).to_numpy())]

    def confounded_with(self, name: str) -> list[str]:
        """Return the columns that explain most of this one."""
        if name not in self.entry["overlap"].index:
            return []
        shares, pvalues = self.entry["overlap"].loc[name], self.entry["overlap_pvalues"].loc[name]
        # A few subjects allow no small p-value, however many samples they have.
        is_sure = (pvalues < SIGNIFICANCE_LEVEL) | (np.isclose(shares, 1) & ("subject_key" in self.params))
        return list(shares[(shares > _CONFOUNDED) & is_sure].sort_values(ascending=False).index)
