"""Read what `tl.sample_qc` stored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core._samples.findings import PROBLEM_COLUMNS
from .reading import column, read_record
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
        """Return the findings of the samples that are still there."""
        table = pd.DataFrame(dict(self.entry["problems"]), columns=list(PROBLEM_COLUMNS))
        return table[table["sample"].isin(self.adata.obs_names)].reset_index(drop=True)

    def has_problem(self) -> np.ndarray:
        """Return whether each sample has a finding."""
        return np.asarray(pd.notna(self.obs("problem")))

    def first_groupby(self) -> str | None:
        """Return the first column whose labels were checked, if it is still there."""
        return next((str(name) for name in self.params.get("groupby", ()) if name in self.adata.obs.columns), None)

    def measures(self) -> dict[str, np.ndarray]:
        """Return the samples' gaps, distances and, if there is one, depth, under their names for an axis."""
        measures = {"missing values, %": 100 * self.obs("missing"), "distance from its group": self.obs("distance")}
        if f"{self.key}_reads" in self.adata.obs.columns:
            measures["reads, millions"] = self.obs("reads") / 1e6
        elif "prepare_depth" in self.adata.obs.columns:
            measures["relative depth"] = column(self.adata, "obs", "prepare_depth").to_numpy()
        return measures

    def percentiles(self) -> np.ndarray:
        """Return five percentiles of each sample's log values."""
        return np.asarray(self._slot("obsm", "percentiles"))

    def correlations(self) -> np.ndarray:
        """Return the correlations between the samples."""
        return np.asarray(self._slot("obsp", "correlations"))
