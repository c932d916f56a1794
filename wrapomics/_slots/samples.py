"""Read what `tl.sample_qc` stored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.messages import listed
from ..core._sample_qc.findings import PROBLEM_COLUMNS
from .depths import stored_depths
from .reading import read_record
from .result import StoredResult


@dataclass(frozen=True)
class StoredSampleChecks(StoredResult):
    """The checks of the samples, in an AnnData that may have been subset, reordered or saved since."""

    @classmethod
    def of(cls, adata: AnnData, key: str) -> StoredSampleChecks:
        """Find the result, and raise with advice if there is none."""
        entry = read_record(adata, key, "wrapomics.tl.sample_qc")
        if "problems" not in entry:
            raise ValueError(f"adata.uns[{key!r}] is not a result of tl.sample_qc.")
        return cls(adata, key, entry)

    def problems(self) -> pd.DataFrame:
        """Return the findings of the samples that are still there, under their present names."""
        table = pd.DataFrame(dict(self.entry["problems"]), columns=list(PROBLEM_COLUMNS))
        names = self.adata.obs_names
        if f"{self.key}_row" not in self.adata.obsm:
            if lost := list(names[self.has_problem() & ~names.isin(table["sample"])]):
                raise ValueError(f"{listed(lost)} had other names when they were checked. Run tl.sample_qc again.")
            return table[table["sample"].isin(names)].reset_index(drop=True)
        present = pd.DataFrame({"row": np.ravel(self._slot("obsm", "row")), "name": names.astype(object)})
        table["row"] = np.asarray(self.entry.get("problem_rows", ()), np.int64)
        table = table.merge(present, on="row")
        if (is_renamed := table["sample"] != table["name"]).any():
            table.loc[is_renamed, "evidence"] += " (Any names here are from before the samples were renamed.)"
        return table.assign(sample=table["name"])[list(PROBLEM_COLUMNS)]

    def has_problem(self) -> np.ndarray:
        """Return whether each sample has a finding."""
        return np.asarray(pd.notna(self.obs("problem")))

    def scored_labels(self) -> list[str]:
        """Return the columns in which labels could be checked, those with a finding first."""
        names = [str(name) for name in self.entry["labels"] if self.has_obs(f"swap_score_{name}")]
        scored = [name for name in names if np.isfinite(self.obs(f"swap_score_{name}")).any()]
        return sorted(scored, key=lambda name: not self.accused(name).any())

    def accused(self, label: str) -> np.ndarray:
        """Return whether each sample has a finding that concerns this column of labels."""
        is_so = np.asarray(self.entry.get("problem_columns", ()), object) == label
        if f"{self.key}_row" not in self.adata.obsm or not is_so.any():
            return np.zeros(self.adata.n_obs, bool)
        return np.isin(np.ravel(self._slot("obsm", "row")), np.asarray(self.entry["problem_rows"])[is_so])

    def first_groupby(self) -> str | None:
        """Return the first column whose labels were checked, if it is still there."""
        return next((str(name) for name in self.params.get("groupby", ()) if name in self.adata.obs.columns), None)

    def measures(self) -> dict[str, np.ndarray]:
        """Return the samples' gaps, distances and, if there is one, depth, under their names for an axis."""
        measures = {"missing values, %": 100 * self.obs("missing"), "distance from its group": self.obs("distance")}
        if self.has_obs("reads"):
            measures["reads, millions"] = self.obs("reads") / 1e6
        elif (depths := stored_depths(self.adata)) is not None:
            measures["relative depth"] = depths
        return measures

    def percentiles(self) -> np.ndarray:
        """Return five percentiles of each sample's log values."""
        return np.asarray(self._slot("obsm", "percentiles"))

    def correlations(self) -> np.ndarray:
        """Return the correlations between the samples."""
        return np.asarray(self._slot("obsp", "correlations"))
