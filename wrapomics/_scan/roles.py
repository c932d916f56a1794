"""Give the columns of the sheet their roles in a scan."""

from __future__ import annotations

from anndata import AnnData

from .._slots.associations import StoredAssociations
from .._slots.batch import SIGNIFICANCE_LEVEL
from .._slots.reading import column
from ..core._linear.columns import as_strata
from ..core._linear.roles import holds_sex, may_explain_labels, names_donors
from ..core._linear.traits import Trait
from .options import ScanOptions

_MANY_SAMPLES = 200  # from here, the labels of a column take seconds to check


def add_joint_condition(adata: AnnData, options: ScanOptions) -> None:
    """If the condition is several columns, add one whose groups are their combinations."""
    if options.condition is None or len(options.conditions) == 1:
        return
    first, *others = (
        as_strata(column(adata, "obs", name)).astype(object).map(str, na_action="ignore") for name in options.conditions
    )
    joint = (
        first.astype(object).str.cat([each.astype(object).to_numpy() for each in others], sep=":").astype("category")
    )
    if options.condition in adata.obs and list(adata.obs[options.condition].astype(str)) != list(joint.astype(str)):
        raise ValueError(
            f"The combined condition is stored as {options.condition!r}, which the sheet has. Rename that."
        )
    adata.obs[options.condition] = joint.array


def must_be_checked(adata: AnnData, options: ScanOptions, name: str) -> bool:
    """Whether a user would expect the labels of a column to be checked, and so must be told if they cannot be."""
    return name in (*options.conditions, options.subject) or holds_sex(column(adata, "obs", name))


def label_columns(adata: AnnData, options: ScanOptions, columns: list[str]) -> list[str]:
    """Return the columns of groups besides the condition. A large study checks those that the data may speak to."""
    names = [name for name in columns if name not in (options.condition, *options.conditions)]
    names = [name for name in names if name == options.subject or not Trait.of(column(adata, "obs", name)).is_quantity]
    if adata.n_obs < _MANY_SAMPLES or "associations" not in adata.uns:
        return names
    table = StoredAssociations.of(adata, "associations").strongest_first()
    unrelated = table.index[table["qvalue"] > SIGNIFICANCE_LEVEL]
    return [
        name for name in names if name not in unrelated or names_donors(name) or must_be_checked(adata, options, name)
    ]


def covariate_columns(adata: AnnData, options: ScanOptions, columns: list[str]) -> list[str]:
    """Return the batch, the subject, and the other columns that are named like those or hold the sex."""
    recognised = [name for name in columns if may_explain_labels(column(adata, "obs", name))]
    names = dict.fromkeys([options.batch, options.subject, *recognised])
    return [name for name in names if name is not None and name not in (options.condition, *options.conditions)]
