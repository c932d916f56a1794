"""The options of a scan."""

from __future__ import annotations

from dataclasses import dataclass

from .._ddc.options import DDCOptions
from .._runtime.checks import one_name
from .._types import PreparedKind, SearchMethod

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
