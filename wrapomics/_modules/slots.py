"""Store modules in an AnnData, and carry them to new samples or cells. docs/slots.md lists the slots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns import holds_numbers
from .._counts.options import CellChoice, CountOptions
from .._counts.slots import cells_of
from .._design.given import given_in_obs, given_table
from .._design.study import StudyDesign
from .._matrix import Labels, Matrix, as_matrix
from .._new_data import match_names
from .._prepare.reference import new_values
from .._prepare.slots import prepared_kind
from .._runtime.checks import name_list, one_name
from .._runtime.messages import listed, option_text, warn_once
from .._runtime.parallel import serial_blas
from .._scaling.standardize import StandardizeOptions
from .._store.reading import column, loaded_state, loaded_table, read_matrix, sheet_columns
from .._store.result import StoredResult, slots_of
from .._store.writing import storable_state
from .._types import Covariates, Values
from .._values.normalizing import Preparation
from .finding import sizes_of
from .model import CountModuleModel, ModuleModel, module_names, stability_table
from .preservation import PRESERVATION_COLUMNS, module_preservation, new_genes
from .result import Modules, hub_table, model_from_state, prepared_like
from .traits import correlate_over_subjects, correlate_traits, guess_subjects, unexplained

if TYPE_CHECKING:
    from anndata import AnnData

_NO_DESIGN: dict[str, Any] = dict.fromkeys(("within", "covariates", "as_groups", "as_quantities"))  # as it is recorded


def _slots(adata: AnnData, found: Modules, key: str, params: dict[str, Any], uns: dict[str, Any]) -> dict[str, Any]:
    """Return the slots for `write`. Cells have their scores in ``obs`` too, where scanpy's plots look for colours."""
    table = pd.DataFrame(found.eigengenes, adata.obs_names, found.labels.categories)
    of_cells = isinstance(found._model, CountModuleModel)
    obs = {name: scores.to_numpy() for name, scores in table.items()} if of_cells else {}
    return slots_of(key, params, replace(found, eigengenes=table), obs=obs, uns={"n_modules": table.shape[1]} | uns)


def _model_state(model: ModuleModel | CountModuleModel) -> dict[str, Any]:
    return storable_state({name: value for name, value in model.to_state().items() if value is not None})


def module_slots(adata: AnnData, found: Modules, key: str, params: dict[str, Any]) -> dict[str, Any]:
    """Return the slots of a new fit."""
    assert found.stability is not None
    model, is_member = _model_state(found._model), found.labels.notna()
    if is_member.any():  # h5ad cannot tell the type of empty text
        model["variables"] = adata.var_names[is_member].to_numpy(object)
    model["membership"] = found.membership[is_member]
    if found._preparation is not None:
        model["preparation"] = {**found._preparation.to_state(), "variables": adata.var_names.to_numpy(object)}
    return _slots(adata, found, key, params, {"model": model, "stability": found.stability["stability"].to_numpy()})


def _design(adata: AnnData, covariates: Covariates | None, within: Covariates | None) -> pd.DataFrame | None:
    """Return the `given_table` of the samples, if they have one."""
    table = given_table(covariates, within, Labels(index=adata.obs_names), adata.n_obs)
    return table if table.shape[1] else None


@dataclass(frozen=True)
class StoredModules(StoredResult):
    """A result of `tl.modules` in an AnnData."""

    MAKERS = ("tl.modules",)

    @property
    def of_counts(self) -> bool:
        """Whether the modules were found in the counts of single cells."""
        return bool(self.params.get("kind") == "counts")

    def obs_names(self, option: str) -> list[str]:
        """Return the columns of ``obs`` that ``depth``, ``within`` or ``covariates`` named."""
        return [str(name) for name in np.asarray(self.params.get(option, ()))]

    def in_obs(self, adata: AnnData, option: str) -> pd.DataFrame | None:
        """Return those of the `obs_names` that an AnnData has, as groups or quantities as they were in the fit."""
        names = [name for name in self.obs_names(option) if name in adata.obs.columns]
        table = pd.DataFrame({name: column(adata, "obs", name) for name in names})
        groups = [name for name in self.obs_names("as_groups") if name in names and holds_numbers(table[name])]
        return table.astype(dict.fromkeys(groups, "category")) if names else None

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
        return pd.DataFrame(loaded_table(self.slot("obsm", "")))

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
        if not self.of_counts:
            subject_key = StudyDesign(subject=subject_key).with_subject(self.adata).subject or None
        names = [name for name in sheet_columns(self.adata) if name != subject_key]
        table = self._obs(names if traits is None else name_list(traits))
        if not self.of_counts:
            design = _design(self.adata, self.in_obs(self.adata, "covariates"), self.in_obs(self.adata, "within"))
            table = unexplained(table, design)
        if subject_key is not None:
            return correlate_over_subjects(self.eigengenes(), table, column(self.adata, "obs", subject_key))
        if not self.of_counts:
            return correlate_traits(self.eigengenes(), table, design)
        groups = self._obs([name for name in self.obs_names("within") if name in self.adata.obs.columns])
        return correlate_over_subjects(self.eigengenes(), *guess_subjects(table, groups, "subject_key"))


class _Projection(NamedTuple):
    """The new data, how it is standardised, its eigengenes, the model that gave them, and what to record and say."""

    matrix: Matrix
    options: StandardizeOptions | CountOptions
    eigengenes: np.ndarray
    model: ModuleModel | CountModuleModel
    params: dict[str, Any]
    notes: list[str]
    caveat: str = ""  # on the test of preservation, which is told when that is read
    design: pd.DataFrame | None = None  # the `given_table` of samples


def _of_samples(
    adata: AnnData, stored: StoredModules, model: ModuleModel, layer: str | None, given: CountOptions
) -> _Projection:
    layer, shift, notes = new_values(adata, stored, layer)
    preparation, fitted = stored.preparation()
    if preparation is not None and layer is None and prepared_kind(adata) and "original" in adata.layers:
        layer = "original"
    matrix = prepared_like(read_matrix(adata, layer), preparation, fitted)
    if model.effects is None:
        model = replace(model, loc=model.loc + shift, centre=model.centre + shift)
    else:
        model = replace(model, effects=model.effects.shifted(shift))
    covariates, within = given.covariates, given.within
    if covariates is None and within is None:
        covariates, within = stored.in_obs(adata, "covariates"), stored.in_obs(adata, "within")
    tables, of_design = given_in_obs(adata, covariates, within)
    design = _design(adata, tables["covariates"], tables["within"])
    eigengenes, more_notes = model.project(matrix, stored.model()[1], design)
    params = stored.params
    scaling = {name: params[name] for name in ("transform", "b", "c", "scale", "zeros", "rng") if name in params}
    options = StandardizeOptions.checked(**scaling, fit_rows=params.get("fit_rows"))
    return _Projection(
        matrix, options, eigengenes, model, _NO_DESIGN | of_design | {"layer": layer}, notes + more_notes, design=design
    )


def _unjudged_in_reference(adata: AnnData, stored: StoredModules) -> np.ndarray | None:
    """Return which genes the reference did not judge, so that random genes are like the modules' and cost no more."""
    if not stored.has("var", "status"):
        return None
    judged = stored.adata.var_names[stored.var("status") == "ok"].union(stored.model()[1].unique(), sort=False)
    return ~adata.var_names.isin(judged)


def _of_cells(
    adata: AnnData, stored: StoredModules, model: CountModuleModel, layer: str | None, given: CountOptions
) -> _Projection:
    layer = stored.params.get("layer") if layer is None and stored.params.get("layer") in adata.layers else layer
    depth, caveat = given.depth, ""
    if depth is None:
        depth = [name for name in stored.obs_names("depth") if name in adata.obs.columns] or None
    design = {"within": given.within, "covariates": given.covariates}
    for option, word in (("within", "within"), ("covariates", "given")):
        if design[option] is None:
            design[option] = stored.in_obs(adata, option)
            if absent := [name for name in stored.obs_names(option) if name not in adata.obs.columns]:
                caveat = (
                    f"The reference's modules were found {word} {listed(absent)}, which this data lacks, so such "
                    f"differences count towards preservation. Name this data's own with {option_text(option)}."
                )
    seed, fit_rows = stored.params.get("rng", 0), stored.params.get("fit_rows")
    options = CountOptions(depth=depth, **design, fit_rows=fit_rows, seed=seed)
    cells = cells_of(adata, layer, None, CellChoice(kind="counts", options=options))
    assert cells is not None
    matrix, options, params = cells
    eigengenes, notes = model.project(matrix, stored.model()[1], options.depth, stored.adata.n_vars)
    matrix.labels = replace(matrix.labels, masked=_unjudged_in_reference(adata, stored))
    params = _NO_DESIGN | {"depth": None, "depth_in": None, "layer": layer} | params
    return _Projection(matrix, options, eigengenes, model, params, notes, caveat)


def projected_slots(
    adata: AnnData, stored: StoredModules, layer: str | None, key: str, choice: CellChoice
) -> dict[str, Any]:
    """Return the slots of new data: its eigengenes and memberships, the reference's modules, and their preservation."""
    model, genes = stored.model()
    if isinstance(model, CountModuleModel):
        new = _of_cells(adata, stored, model, layer, choice.options)
    elif choice.kind != "counts":
        new = _of_samples(adata, stored, model, layer, choice.options)
    else:
        raise ValueError("The reference's modules were not found with kind='counts', so leave that out here too.")
    places, fitted = match_names(adata.var_names, genes), stored.fitted_membership()
    with serial_blas:
        judged = new_genes(new.matrix, new.options, new.design) if model.count else "there is no module"
        tested = module_preservation(judged, model.module, fitted, places, adata.var_names, new.options.seed)
    warn_once(new.notes)

    names, is_present = module_names(model.count), places >= 0
    labels, membership = np.full(adata.n_vars, -1), np.full(adata.n_vars, np.nan)
    labels[places[is_present]], membership[places[is_present]] = model.module[is_present], tested.membership[is_present]
    found = Modules(
        labels=pd.Categorical.from_codes(labels, names),
        membership=membership,
        eigengenes=new.eigengenes.astype(new.matrix.dtype),
        _model=new.model,
    )
    uns = {
        "caveat": new.caveat,
        "model": dict(stored.entry["model"]) | _model_state(new.model) | {"membership": fitted},
        "preservation": storable_state({str(name): column.to_numpy() for name, column in tested.table.items()}),
        "stability": stored.entry.get("stability"),
    }
    return _slots(adata, found, key, stored.params | {"reference": True} | new.params, uns)
