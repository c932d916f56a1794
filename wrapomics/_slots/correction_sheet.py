"""Read from an AnnData what a correction needs to know of the samples."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Labels, Matrix, as_matrix
from .._runtime.messages import listed, option_text
from ..core._batches.drift import Run
from ..core._batches.steps import CorrectionModel, Samples
from ..core._components.hidden import covariate_basis
from ..core._linear.columns import holds_numbers, is_quantity, run_order
from ..core._linear.design import complete_table
from ..core._linear.traits import Trait
from .controls import pooled_qcs, recognised_blanks
from .reading import column, loaded_table, stored_method

_MISSPELT = 0.8  # difflib's ratio for two letters of five that changed places


class Roles(NamedTuple):
    """The names that were given a role in a correction."""

    batches: Sequence[str]
    keep: Sequence[str]
    remove: Sequence[str]  # columns of ``obs``, or keys of ``obsm``
    order: str | None
    qc: str | None

    def params(self) -> dict[str, Any]:
        """Return the roles as ``uns`` records them."""
        batch_key = self.batches[0] if len(self.batches) == 1 else list(self.batches) or None
        lists = {"keep": list(self.keep) or None, "remove": list(self.remove) or None}
        return {"batch_key": batch_key, **lists, "order": self.order, "qc": self.qc}


def _with_controls(
    adata: AnnData, columns: dict[str, pd.Series], is_control: np.ndarray, quantities: Collection[str]
) -> pd.DataFrame:
    """Return the columns as a frame. Controls often have no condition, so their gaps are a group or the median."""
    table = pd.DataFrame({name: own.array for name, own in columns.items()}, adata.obs_names)
    for name, own in table.items():
        if (is_gap := own.isna().to_numpy() & is_control).any():
            has_median = name in quantities and holds_numbers(own)
            table[name] = own.mask(is_gap, own.median()) if has_median else own.astype(object).mask(is_gap, "control")
    return table


def _complete(
    adata: AnnData, columns: dict[str, pd.Series], is_control: np.ndarray, quantities: Collection[str]
) -> pd.DataFrame:
    """Return the columns as a frame, and raise if a sample that is no control has a gap."""
    table = _with_controls(adata, columns, is_control, quantities)
    return complete_table(table, Labels(index=adata.obs_names), adata.n_obs)


def _check_spelling(adata: AnnData, roles: Roles) -> None:
    """Raise if new samples lack a kept column, and have one of nearly its name."""
    taken = {*roles.batches, *roles.keep, *roles.remove, roles.order}
    others = {str(name).casefold(): name for name in adata.obs.columns if name not in taken}
    for name in roles.keep:
        if name not in adata.obs.columns and (near := get_close_matches(name.casefold(), others, 1, _MISSPELT)):
            raise ValueError(
                f"The reference's correction keeps {name!r}, and the new samples have {others[near[0]]!r} instead. "
                f"Rename that, or if their {name!r} is unknown, add it as an empty column."
            )


def _sparing_covariates(adata: AnnData, key: str, factors: pd.DataFrame, keep: Sequence[str]) -> pd.DataFrame:
    """Return hidden factors without their imbalance over those of their covariates that the correction does not keep.

    A regression that lacks such a covariate would put a part of its effect down to the factors.
    """
    names = [name for name in np.asarray(adata.uns[key].get("covariates", ())) if name in adata.obs.columns]
    if set(names) <= set(keep):
        return factors
    traits = {name: Trait.of(column(adata, "obs", name)) for name in names}
    known, kept = (
        covariate_basis(own, adata.n_obs)
        for own in ([*traits.values()], [traits[each] for each in keep if each in traits])
    )
    values = factors.to_numpy(np.float64)
    return factors - known @ (known.T @ values) + kept @ (kept.T @ values)


def _quantities(adata: AnnData, roles: Roles) -> dict[str, pd.Series]:
    """Return what is to be removed: columns of ``obs``, and all the columns of entries of ``obsm``."""
    columns = {}
    for name in roles.remove:
        if name in adata.obs.columns or name not in adata.obsm:
            columns[name] = column(adata, "obs", name)
        else:
            values = adata.obsm[name]
            table = loaded_table(values) if hasattr(values, "columns") else pd.DataFrame(as_matrix(values).dense())
            if are_hidden_factors(adata, [name]):
                table = _sparing_covariates(adata, name, table, roles.keep)
            columns |= {f"{name}: {heading}": own for heading, own in table.items()}
    return columns


def are_hidden_factors(adata: AnnData, names: Sequence[str]) -> bool:
    """Whether any of the quantities were estimated from the values, so that new samples cannot bring their own."""
    return any(name not in adata.obs.columns and stored_method(adata, name) == "hidden_factors" for name in names)


def read_samples(
    adata: AnnData, matrix: Matrix, roles: Roles, fit: CorrectionModel | None = None
) -> tuple[Samples, Roles]:
    """Return the samples' batches, covariates and run, and the roles with the QCs that were found.

    Samples that are new to a ``fit`` may lack the kept columns, and need have no QCs among them.
    """
    n, qcs, are_new = adata.n_obs, None, fit is not None
    if are_new:
        _check_spelling(adata, roles)
    with suppress(*[ValueError] * are_new):
        qcs = pooled_qcs(adata, roles.qc)
    blanks = recognised_blanks(adata, matrix)[0]
    is_qc, is_blank = (np.zeros(n, bool) if each is None else each.is_control for each in (qcs, blanks))
    batches = {name: column(adata, "obs", name) for name in roles.batches}
    if roles.order is not None and not batches:
        batches = {"the run" if "run" in [*roles.keep, *roles.remove] else "run": pd.Series(["run"] * n)}
    present = [name for name in roles.keep if not are_new or name in adata.obs.columns]
    kept = {name: column(adata, "obs", name) for name in present}
    linear = [name for name, own in kept.items() if is_quantity(own)] if fit is None else fit.kept_quantities
    keep = (_with_controls if are_new else _complete)(adata, kept, is_qc | is_blank, linear).reset_index(drop=True)
    keep = keep.reindex(columns=[str(name) for name in roles.keep])
    qc = roles.qc if are_new else None if roles.order is None or qcs is None else qcs.name
    run = None
    if roles.order is not None:
        order = {roles.order: pd.Series(run_order(column(adata, "obs", roles.order)))}
        run = Run(_complete(adata, order, is_blank, order).iloc[:, 0].to_numpy(), None if qc is None else is_qc)
        keep = keep if qc is None else keep.assign(**{f"{qc} (QC)": is_qc})
    removed = _quantities(adata, roles)
    quantities = _complete(adata, removed, is_qc | is_blank, removed)
    return Samples(_complete(adata, batches, is_blank, ()), keep, quantities, run, is_blank), roles._replace(qc=qc)


def roles_for_new_samples(given: Roles, fitted: Roles) -> Roles:
    """Return the fitted roles, with the new data's names for the batches and the order, and refuse other changes."""
    changed = {
        "condition": given.keep and set(given.keep) != set(fitted.keep),
        "remove": given.remove and set(given.remove) != set(fitted.remove),
        "order": given.order is not None and fitted.order is None,
        "qc": given.qc not in {None, fitted.qc},
    }
    if names := [name for name, is_changed in changed.items() if is_changed]:
        raise ValueError(
            f"With {option_text('reference')}, the stored fit decides {', '.join(names)}. Leave that out here, or set "
            "it when you correct the reference."
        )
    if given.batches and len(given.batches) != len(fitted.batches):
        raise ValueError(
            f"The reference was corrected for {listed(fitted.batches) or 'no batches'}, so name the same number of "
            f"columns of batches, or none; got {listed(given.batches)}."
        )
    # A name that the fit has keeps its own effects, wherever it stands. Only the others take the places that are left.
    renamed = (name for name in given.batches if name not in fitted.batches)
    batches = [name if name in given.batches else next(renamed, name) for name in fitted.batches]
    return fitted._replace(batches=batches, order=given.order or fitted.order)
