"""Read what `tl.associations` stored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .batch import SIGNIFICANCE_LEVEL
from .reading import read_record
from .result import StoredResult

_CONFOUNDED = 0.5  # a column of which another explains more than half can hardly be told from it


@dataclass(frozen=True)
class StoredAssociations(StoredResult):
    """The tests of the sheet's columns."""

    @classmethod
    def of(cls, adata: AnnData, key: str) -> StoredAssociations:
        """Find the result, and raise with advice if there is none."""
        entry = read_record(adata, key, "wrapomics.tl.associations")
        if "overlap" not in entry:
            raise ValueError(f"adata.uns[{key!r}] is not a result of tl.associations.")
        return cls(adata, key, entry)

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
