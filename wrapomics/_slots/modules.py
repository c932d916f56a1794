"""Store modules in an AnnData, and read them back. docs/slots.md lists the slots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from anndata import AnnData

from .._matrix import as_matrix
from .._runtime.checks import name_list
from .._types import Values
from ..core._modules.fitting import ModuleFit, hub_table
from ..core._modules.model import ModuleModel
from ..core._modules.traits import correlate_traits
from .ownership import sheet_columns
from .reading import column, read_record, stored_method
from .result import StoredResult
from .writing import record


def module_slots(adata: AnnData, fit: ModuleFit, key: str, params: dict[str, Any]) -> dict[str, Any]:
    """Return the slots for `write` to store."""
    model = dict(fit.model.to_state())
    if fit.model.count:  # h5ad cannot tell the type of empty text
        model["variables"] = adata.var_names[fit.labels >= 0].to_numpy(object)
    return {
        "var": {key: fit.categorical(), f"{key}_membership": fit.membership},
        "obsm": {key: pd.DataFrame(fit.eigengenes, adata.obs_names, fit.names)},
        "varp": {key: fit.graph},
        "uns": {key: record(params, n_modules=fit.model.count, model=model)},
    }


@dataclass(frozen=True)
class StoredModules(StoredResult):
    """A result of `tl.modules` in an AnnData, which may have been subset, reordered or saved since."""

    @classmethod
    def of(cls, adata: AnnData, key: str) -> StoredModules:
        """Find the result, and raise with advice if there is none."""
        entry = read_record(adata, key, "wrapomics.tl.modules")
        if stored_method(adata, key) != "modules" or key not in adata.obsm:
            raise ValueError(f"adata.uns[{key!r}] is not a whole result of tl.modules. Run that first.")
        return cls(adata, key, entry)

    def model(self) -> tuple[ModuleModel, pd.Index]:
        """Return the model, and the names of its genes."""
        state = self.entry["model"]
        return ModuleModel.from_state(state), pd.Index(state.get("variables", ()))

    def eigengenes(self) -> pd.DataFrame:
        """Return a column for each module."""
        table = self.adata.obsm[self.key]
        return pd.DataFrame(table if isinstance(table, pd.DataFrame) else table.to_memory())

    def labels(self) -> pd.Series:
        """Return each gene's module."""
        labels = column(self.adata, "var", self.key).astype(object)
        return pd.Series(pd.Categorical(labels, self.eigengenes().columns), self.adata.var_names)

    def membership(self) -> pd.Series:
        """Return each gene's correlation with its eigengene."""
        return pd.Series(self.var("membership"), self.adata.var_names)

    def hubs(self, n: int | None) -> pd.DataFrame:
        """List each module's ``n`` most central genes, or all its genes."""
        return hub_table(self.labels(), self.membership(), n)

    def graph(self) -> Values:
        """Return each gene's correlations with its neighbours, as the rows of a sparse matrix."""
        if self.key not in self.adata.varp:
            raise ValueError("These modules came from a reference, so their graph is in that reference.")
        return as_matrix(self.adata.varp[self.key]).loaded().values

    def traits(self, traits: str | Sequence[str] | None) -> pd.DataFrame:
        """Correlate the eigengenes with these columns of ``obs``, or with all of the sheet's."""
        names = sheet_columns(self.adata) if traits is None else name_list(traits)
        table = pd.DataFrame({name: column(self.adata, "obs", name).array for name in names})
        return correlate_traits(self.eigengenes(), table)
