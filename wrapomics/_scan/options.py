"""The options of a scan, and the roles that they give to the columns of the sheet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

from anndata import AnnData

from .._batches.slots import SIGNIFICANCE_LEVEL, StoredAssociations
from .._columns import holds_sex, may_explain_labels, names_donors
from .._ddc.options import DDCOptions
from .._defaults import ScalingDefaults
from .._design.regression import Trait
from .._design.study import StudyDesign, distinct_names
from .._outliers.result import FlagRule
from .._runtime.checks import one_name, one_of
from .._store.reading import column
from .._store.writing import record
from .._types import DataKind, SearchMethod
from .._version import __version__

_MANY_SAMPLES = 200  # from here, the labels of a column take seconds to check


def scan_design(
    batch: str | None,
    condition: str | Sequence[str] | None,
    subject: str | None,
    order: str | None,
    qc: str | None,
    blank: str | Sequence[str] | None,
    covariates: str | Sequence[str] | None,
) -> StudyDesign:
    """Return the design that these options of `wrapomics.scan` describe."""
    one_name("batch", batch)
    one_name("subject", subject)
    return StudyDesign(
        batches=distinct_names("batch", batch),
        conditions=distinct_names("condition", condition),
        covariates=None if covariates is None else tuple(filter(None, distinct_names("covariates", covariates))),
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
        design = self.design
        names = design.condition, design.batch, design.subject, *design.named_covariates
        return list(dict.fromkeys(filter(None, names)))

    def record(self, subject: str | None, *, drifts: bool = False) -> dict[str, Any]:
        """Return ``uns["scan"]``, from which `StudyDesign.of_scan` reads the columns' roles."""
        design = self.design
        unasked = (*design.unasked, *[subject] * (subject is not None and not design.subject))
        several = {"condition": design.conditions, "covariates": design.covariates, "unasked": unasked}
        single = {"batch_key": design.batch, "subject_key": subject, "order": design.order, "qc": design.qc}
        single |= {"pseudobulk": self.pseudobulk, "cell_type": self.cell_type}
        roles = single | {"drifts": drifts} | {role: list(names or ()) for role, names in several.items()}
        return record({"method": "scan", **{role: own for role, own in roles.items() if own}}, version=__version__)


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
    names = dict.fromkeys([design.batch, design.subject, *(design.covariates or ()), *recognised])
    return [name for name in names if name and name not in (design.condition, *design.conditions)]
