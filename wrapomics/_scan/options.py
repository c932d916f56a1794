"""The options of a scan, and the roles that they give to the columns of the sheet."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd
from anndata import AnnData

from .._batches.slots import SIGNIFICANCE_LEVEL, StoredAssociations
from .._ddc.options import DDCOptions
from .._design.columns import as_strata, has_ranges, holds_sex, is_quantity, may_explain_labels, names_donors
from .._design.regression import Trait
from .._runtime.checks import one_name
from .._store.reading import column
from .._types import PreparedKind, SearchMethod

# The options of a scan.

DEFAULT_FDR = 0.05  # by convention


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What to analyse, and how. `wrapomics.scan` describes each option."""

    batch: str | None = None
    conditions: tuple[str, ...] = ()
    subject: str | None = None
    pseudobulk: str | None = None
    cell_type: str | None = None
    order: str | None = None
    qc: str | None = None
    blanks: tuple[str, ...] | None = None
    report_columns: tuple[str, ...] = ()
    kind: PreparedKind = "auto"
    layer: str | None = None
    fdr: float | None = None
    quantile: float | None = None
    published: bool = False
    search: SearchMethod = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        """Refuse wrong options before a file is read."""
        for option in ("batch", "subject", "order", "qc", "pseudobulk", "cell_type"):
            one_name(option, getattr(self, option))
        if self.cell_type and (self.order or self.qc or self.blanks):
            raise ValueError("The order of a run, pooled QCs and blanks are for bulk studies, and not for cell types.")
        DDCOptions(quantile=self.ddc_quantile, calibrated=not self.published, fdr=self.fdr, search=self.search)

    @property
    def condition(self) -> str | None:
        """The column of biological groups. For several ``conditions``, a scan adds the column of their combinations."""
        return self.conditions[0] if len(self.conditions) == 1 else ":".join(self.conditions) or None

    @property
    def ddc_quantile(self) -> float:
        """The quantile at which FastDDC flags."""
        return DDCOptions.quantile if self.quantile is None else self.quantile

    @property
    def flag_rule(self) -> tuple[float, float | None]:
        """The ``fdr`` and the ``quantile`` for the cohort model. A rate that was given overrules the quantile."""
        return (DEFAULT_FDR, self.quantile) if self.fdr is None else (self.fdr, None)

    @property
    def named_columns(self) -> list[str]:
        """The columns of the sheet that were given a role."""
        return list(dict.fromkeys(name for name in (self.condition, self.batch, self.subject) if name is not None))


# Give the columns of the sheet their roles in a scan.

_MIN_GROUP_SIZE = 3  # in a pair, nothing says which of the two is the outlier
_MANY_SAMPLES = 200  # from here, the labels of a column take seconds to check


def add_joint_condition(adata: AnnData, options: ScanOptions) -> None:
    """If the condition is several columns, add one whose groups are their combinations."""
    if options.condition is None or len(options.conditions) == 1:
        return
    columns = [column(adata, "obs", name) for name in options.conditions]
    n_groups = max(math.prod(each.nunique() for each in columns if not has_ranges(each)), 1)
    first, *others = (as_strata(each, n_groups).astype(object).map(str, na_action="ignore") for each in columns)
    joint = (
        first.astype(object).str.cat([each.astype(object).to_numpy() for each in others], sep=":").astype("category")
    )
    if options.condition in adata.obs and list(adata.obs[options.condition].astype(str)) != list(joint.astype(str)):
        raise ValueError(
            f"The combined condition is stored as {options.condition!r}, which the sheet has. Rename that."
        )
    adata.obs[options.condition] = joint.array


def expected_effects(adata: AnnData, options: ScanOptions) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the covariates of the cohort model, and sentences on them.

    They are the condition's groups, if those are large enough. Beside a quantity, each column enters on its own.
    """
    columns = {name: column(adata, "obs", name) for name in options.conditions}
    if options.condition is not None and not any(map(is_quantity, columns.values())):
        columns = {options.condition: column(adata, "obs", options.condition)}
    table, steps = pd.DataFrame(index=adata.obs_names), []
    for name, own in columns.items():
        if own.isna().any():
            steps.append(f"Flagged values without regard to {name!r}, as some samples lack it.")
        elif not is_quantity(own) and own.astype(str).value_counts().min() < _MIN_GROUP_SIZE:
            steps.append(f"Flagged values without regard to {name!r}, as some of its groups are too small.")
        else:
            table[name] = own.array
            steps.append(f"Took {'a trend along' if is_quantity(own) else 'differences by'} {name!r} as expected.")
    return table if table.shape[1] else None, steps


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
