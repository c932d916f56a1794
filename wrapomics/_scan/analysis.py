"""Run the steps of a scan, and hold their results."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, tl
from .._matrix import Matrix, as_matrix
from .._slots.batch import StoredBatchTest
from .._slots.ddc import LAYERS, StoredFit, ddc_slots
from .._slots.reading import column, read_matrix
from .._slots.selection import stored_fit
from .._slots.writing import write
from .._types import DataKind
from ..core._batches.design import BatchDesign
from ..core._cells.detecting import detect
from ..core._cells.options import DDCOptions
from ..core._scaling.status import STATUS_REASONS
from .preparing import prepared

_EXAMPLE_NAMES = 5


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What to analyse, and how."""

    ddc: DDCOptions
    kind: DataKind = "auto"
    layer: str | None = None
    batch_key: str | None = None
    strata_key: str | None = None


@dataclass(frozen=True)
class Scan:
    """A finished scan. ``adata`` holds the prepared values and all the stored results."""

    adata: AnnData
    predicted: Matrix  # for every cell; ``adata`` has those of flagged and missing cells only
    steps: list[str]  # how the values were prepared

    @cached_property
    def fit(self) -> StoredFit:
        """The FastDDC fit."""
        return stored_fit(self.adata, "ddc", if_stale="use")

    @cached_property
    def batch_test(self) -> StoredBatchTest | None:
        """The test for batch effects, or None if no batches were named."""
        return StoredBatchTest.of(self.adata, "batch_effects") if "batch_effects" in self.adata.uns else None

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The flagged cells, from the largest residual down."""
        return get.flagged_cells(self.adata)

    def flagged_samples(self) -> list[str]:
        """Return the names of the samples that deviate as a whole, from the highest score down."""
        order = np.argsort(-self.fit.obs("score"), kind="stable")
        is_flagged = self.fit.obs("outlier")[order]
        return [str(name) for name in self.adata.obs_names[order[is_flagged]]]

    def samples_by_score(self) -> pd.DataFrame:
        """Return each sample's ``name``, ``ddc_*`` columns and ``share`` of flagged cells, highest score first."""
        samples = self.adata.obs.filter(regex="^ddc_").assign(name=self.adata.obs_names)
        samples["share"] = samples["ddc_n_flagged"] / samples["ddc_n_observed"]
        return samples.sort_values("ddc_score", ascending=False)

    def most_flagged_variables(self, count: int) -> pd.DataFrame:
        """Return up to ``count`` variables by ``name``, with how often each is ``higher`` and ``lower``."""
        variables = pd.DataFrame({"name": self.adata.var_names, "flags": self.fit.var("n_flagged")})
        variables = variables[variables["flags"] > 0].nlargest(count, "flags")
        for direction, chosen in (("higher", self.cells["residual"] > 0), ("lower", self.cells["residual"] < 0)):
            counts = self.cells.loc[chosen, "variable"].value_counts()
            variables[direction] = counts.reindex(variables["name"], fill_value=0).to_numpy()
        return variables

    def variables_set_aside(self) -> pd.DataFrame:
        """Return, for each ``reason`` to set variables aside, their ``count`` and some ``examples``."""
        rows = []
        for status, reason in STATUS_REASONS.items():
            names = self.adata.var_names[self.fit.var("status") == status.name]
            if len(names):
                rows.append((len(names), reason, ", ".join(map(str, names[:_EXAMPLE_NAMES]))))
        return pd.DataFrame(rows, columns=["count", "reason", "examples"])


def analyse(adata: AnnData, options: ScanOptions) -> Scan:
    """Prepare the values, flag cells and samples, and test the batches if any are named."""
    if options.batch_key is not None:  # refuse a wrong column before the work
        strata = None if options.strata_key is None else column(adata, "obs", options.strata_key)
        BatchDesign.of(column(adata, "obs", options.batch_key), strata)
    adata, steps = prepared(adata, options.kind, options.layer)
    detection = detect(read_matrix(adata), options.ddc, wanted=[*LAYERS, "predicted"])
    write(adata, copy=False, **ddc_slots(detection, read_matrix(adata), "ddc", source={}))
    if options.batch_key is not None:
        tl.batch_effects(adata, options.batch_key, options.strata_key, rng=options.ddc.scaling.seed)
    return Scan(adata, as_matrix(detection.cells["predicted"]), steps)
