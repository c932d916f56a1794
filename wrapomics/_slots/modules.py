"""Store modules in an AnnData, and read them back. docs/slots.md lists the slots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import as_matrix
from .._runtime.checks import name_list, one_name
from .._runtime.messages import warn_once
from .._types import Values
from ..core._modules.count_model import CountModuleModel
from ..core._modules.finding import sizes_of
from ..core._modules.model import ModuleModel, module_names
from ..core._modules.preservation import PRESERVATION_COLUMNS
from ..core._modules.results import ModuleFit, hub_table, model_from_state
from ..core._modules.stability import stability_table
from ..core._modules.subjects import correlate_over_subjects, guess_subjects
from ..core._modules.traits import correlate_traits
from ..core._new_data.matching import match_names
from ..core._normalize.analysed import Preparation
from .controls import subject_column
from .ownership import sheet_columns
from .reading import column, loaded_state, loaded_table, read_record, stored_method
from .result import StoredResult
from .writing import record, status_column


def score_columns(scores: pd.DataFrame, key: str) -> dict[str, Any]:
    """Return the cells' scores as columns for ``obs``, which is where scanpy's plots look for colours."""
    return {f"{key}_{name}": values.to_numpy() for name, values in scores.items()}


def module_slots(adata: AnnData, fit: ModuleFit, key: str, params: dict[str, Any]) -> dict[str, Any]:
    """Return the slots for `write` to store."""
    model = dict(fit.model.to_state())
    if fit.model.count:  # h5ad cannot tell the type of empty text
        model["variables"] = adata.var_names[fit.labels >= 0].to_numpy(object)
    model["membership"] = fit.membership[fit.labels >= 0]
    if fit.preparation is not None:
        model["preparation"] = {**fit.preparation.to_state(), "variables": adata.var_names.to_numpy(object)}
    eigengenes = pd.DataFrame(fit.eigengenes, adata.obs_names, fit.names)
    status = None if fit.status is None else status_column(fit.status)
    return {
        "var": {
            key: fit.categorical(),
            f"{key}_membership": fit.membership,
            f"{key}_stability": fit.stability.of_genes,
            f"{key}_status": status,
        },
        "obs": {} if fit.status is None else score_columns(eigengenes, key),
        "obsm": {key: eigengenes},
        "varp": {key: fit.graph},
        "uns": {key: record(params, n_modules=fit.model.count, model=model, stability=fit.stability.of_modules)},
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

    @property
    def of_counts(self) -> bool:
        """Whether the modules were found in the counts of single cells."""
        return bool(self.params.get("kind") == "counts")

    def obs_names(self, option: str) -> list[str]:
        """Return the columns of ``obs`` that ``depth`` or ``within`` named."""
        return [str(name) for name in np.asarray(self.params.get(option, ()))]

    def model(self) -> tuple[ModuleModel | CountModuleModel, pd.Index]:
        """Return the model, and the names of its genes."""
        state = loaded_state(self.entry["model"])
        return model_from_state(state), pd.Index(state.get("variables", ()))

    def preparation(self) -> tuple[Preparation | None, pd.Index]:
        """Return how raw values were changed before the fit, if they were, and the names of all their variables."""
        state = loaded_state(self.entry["model"].get("preparation", {}))
        return Preparation.from_state(state) if state else None, pd.Index(state.get("variables", ()))

    def eigengenes(self) -> pd.DataFrame:
        """Return a column for each module."""
        table = self.adata.obsm[self.key]
        return pd.DataFrame(loaded_table(table))

    def labels(self) -> pd.Series:
        """Return each gene's module."""
        labels = column(self.adata, "var", self.key).astype(object)
        return pd.Series(pd.Categorical(labels, self.eigengenes().columns), self.adata.var_names)

    def membership(self) -> pd.Series:
        """Return each gene's correlation with its eigengene."""
        return pd.Series(self.var("membership"), self.adata.var_names)

    def fitted_membership(self) -> np.ndarray:
        """Return the membership that each of the model's genes had in the fit, or NaN if that is lost."""
        if "membership" in self.entry["model"]:
            return np.asarray(self.entry["model"]["membership"])
        genes, is_member = self.model()[1], self.labels().notna().to_numpy()
        places = np.append(np.flatnonzero(is_member), -1)[match_names(self.adata.var_names[is_member], genes)]
        return np.asarray(np.append(self.var("membership"), np.nan)[places])

    def stability(self) -> pd.DataFrame:
        """Return each module's size and stability in the fit."""
        if "stability" not in self.entry:
            raise ValueError("These modules were stored without their stability. Run wrapomics.tl.modules again.")
        return stability_table(np.asarray(self.entry["stability"]), sizes_of(self.model()[0].module))

    def preservation(self) -> pd.DataFrame:
        """Return the test of a reference's modules in this data."""
        if "preservation" not in self.entry:
            raise ValueError(
                "These modules were not tested in another cohort. Run wrapomics.tl.modules(new, reference=cohort), "
                "and pass the new data."
            )
        warn_once([caveat] if (caveat := str(np.asarray(self.entry["caveat"]))) else [])
        columns = loaded_state(self.entry["preservation"])
        names = module_names(int(self.entry["n_modules"])).rename("module")
        return pd.DataFrame(columns, names)[list(PRESERVATION_COLUMNS)]

    def hubs(self, n: int | None) -> pd.DataFrame:
        """List each module's ``n`` most central genes, or all its genes."""
        return hub_table(self.labels(), self.membership(), n)

    def graph(self) -> Values:
        """Return each gene's correlations with its neighbours, as the rows of a sparse matrix."""
        if self.key not in self.adata.varp:
            raise ValueError("These modules came from a reference, so their graph is in that reference.")
        return as_matrix(self.adata.varp[self.key]).loaded().values

    def _obs(self, names: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame({name: column(self.adata, "obs", name).array for name in names})

    def traits(self, traits: str | Sequence[str] | None, subject_key: str | None = None) -> pd.DataFrame:
        """Correlate the eigengenes with these columns of ``obs``, or with all of the sheet's."""
        one_name("subject_key", subject_key)
        subject_key = subject_key if self.of_counts else subject_column(self.adata, subject_key)
        names = [name for name in sheet_columns(self.adata) if name != subject_key]
        table = self._obs(names if traits is None else name_list(traits))
        if subject_key is not None:
            return correlate_over_subjects(self.eigengenes(), table, column(self.adata, "obs", subject_key))
        if not self.of_counts:
            return correlate_traits(self.eigengenes(), table)
        groups = self._obs([name for name in self.obs_names("within") if name in self.adata.obs.columns])
        return correlate_over_subjects(self.eigengenes(), *guess_subjects(table, groups, "subject_key"))
