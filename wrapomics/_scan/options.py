"""The options of a scan, and the roles that they give to the columns of the sheet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import pandas as pd
from anndata import AnnData

from .._batches.slots import SIGNIFICANCE_LEVEL, StoredAssociations
from .._columns import holds_sex, is_quantity, may_explain_labels, names_donors
from .._ddc.options import DDCOptions
from .._defaults import ScalingDefaults
from .._design.regression import Trait
from .._design.study import StudyDesign, distinct_names
from .._outliers.result import FlagRule
from .._runtime.checks import one_name, one_of
from .._store.reading import column
from .._types import DataKind, SearchMethod

_MIN_GROUP_SIZE = 3  # in a pair, nothing says which of the two is the outlier
_MANY_SAMPLES = 200  # from here, the labels of a column take seconds to check


def scan_design(
    batch: str | None,
    condition: str | Sequence[str] | None,
    subject: str | None,
    order: str | None,
    qc: str | None,
    blank: str | Sequence[str] | None,
) -> StudyDesign:
    """Return the design that these options of `wrapomics.scan` describe."""
    one_name("batch", batch)
    one_name("subject", subject)
    return StudyDesign(
        batches=distinct_names("batch", batch),
        conditions=distinct_names("condition", condition),
        subject=subject,
        order=order,
        qc=qc,
        blanks=None if blank is None else tuple(filter(None, distinct_names("blank", blank))),
    )


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What to analyse, and how. `wrapomics.scan` describes each option."""

    design: StudyDesign
    pseudobulk: str | None = None
    cell_type: str | None = None
    report_columns: tuple[str, ...] = ()
    kind: DataKind = "auto"
    layer: str | None = None
    fdr: float | None = None
    quantile: float | None = None
    published: bool = False
    search: SearchMethod = DDCOptions.search
    seed: int = ScalingDefaults.rng

    def __post_init__(self) -> None:
        """Refuse wrong options before a file is read."""
        one_of("kind", self.kind, get_args(DataKind))
        one_name("pseudobulk", self.pseudobulk)
        one_name("cell_type", self.cell_type)
        if self.cell_type and (self.design.order or self.design.qc or self.design.blanks):
            raise ValueError("The order of a run, pooled QCs and blanks are for bulk studies, and not for cell types.")
        DDCOptions(quantile=self.ddc_quantile, calibrated=not self.published, fdr=self.fdr, search=self.search)

    def with_roles(self, **roles: Any) -> ScanOptions:
        """Return the options with some fields of their design replaced."""
        return replace(self, design=replace(self.design, **roles))

    @property
    def ddc_quantile(self) -> float:
        """The quantile at which FastDDC flags."""
        return DDCOptions.quantile if self.quantile is None else self.quantile

    @property
    def flag_rule(self) -> tuple[float, float | None]:
        """The ``fdr`` and the ``quantile`` for the cohort model. A rate that was given overrules the quantile."""
        return (FlagRule.fdr, self.quantile) if self.fdr is None else (self.fdr, None)

    @property
    def named_columns(self) -> list[str]:
        """The columns of the sheet that were given a role."""
        return list(dict.fromkeys(filter(None, (self.design.condition, self.design.batch, self.design.subject))))


def expected_effects(adata: AnnData, design: StudyDesign) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the covariates of the cohort model, and sentences on them.

    They are the condition's groups, if those are large enough. Beside a quantity, each column enters on its own.
    """
    columns = {name: column(adata, "obs", name) for name in design.conditions}
    if design.condition is not None and not any(map(is_quantity, columns.values())):
        columns = {design.condition: column(adata, "obs", design.condition)}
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


def must_be_checked(adata: AnnData, design: StudyDesign, name: str) -> bool:
    """Return whether users expect a column's labels to be checked, and so must be told if they cannot be."""
    return name in (*design.conditions, design.subject) or holds_sex(column(adata, "obs", name))


def label_columns(adata: AnnData, design: StudyDesign, columns: list[str]) -> list[str]:
    """Return the columns of groups besides the condition. A large study omits those unrelated to the data."""
    names = [name for name in columns if name not in (design.condition, *design.conditions)]
    names = [name for name in names if name == design.subject or not Trait.of(column(adata, "obs", name)).is_quantity]
    if adata.n_obs < _MANY_SAMPLES or "associations" not in adata.uns:
        return names
    table = StoredAssociations.of(adata, "associations").strongest_first()
    unrelated = table.index[table["qvalue"] > SIGNIFICANCE_LEVEL]
    return [
        name for name in names if name not in unrelated or names_donors(name) or must_be_checked(adata, design, name)
    ]


def covariate_columns(adata: AnnData, design: StudyDesign, columns: list[str]) -> list[str]:
    """Return the batch, the subject, and the other columns that are named like those or hold the sex."""
    recognised = [name for name in columns if may_explain_labels(column(adata, "obs", name))]
    names = dict.fromkeys([design.batch, design.subject, *recognised])
    return [name for name in names if name and name not in (design.condition, *design.conditions)]
