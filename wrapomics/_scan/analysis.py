"""Run the steps of a scan, and hold their results."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, tl
from .._matrix import Matrix, as_matrix
from .._runtime.messages import warn_once
from .._slots.batch import StoredBatchTest
from .._slots.cells import flagged_table
from .._slots.ddc import LAYERS, StoredFit, ddc_slots
from .._slots.outliers import OUTLIER_LAYERS, StoredOutliers, outlier_slots, read_covariates
from .._slots.preparing import prepared
from .._slots.reading import column, read_matrix
from .._slots.selection import stored_fit
from .._slots.writing import write
from .._types import DataKind
from ..core._batches.design import BatchDesign
from ..core._cells.detecting import detect, detect_quietly
from ..core._cells.options import DDCOptions
from ..core._cohort.detecting import detect_outliers
from ..core._cohort.flagging import FlagRule
from ..core._cohort.training import CohortOptions
from ..core._samples.findings import PROBLEM_COLUMNS
from ..core._scaling.status import STATUS_REASONS

_EXAMPLE_NAMES = 5
_MAX_CHECKED_SAMPLES = 2000  # the checks of samples compare all pairs, and are meant for bulk studies
_MAX_CHECKED_CELLS = 2**25
_MIN_STRATUM_SIZE = 3  # in a pair, nothing says which of the two is the outlier


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What to analyse, and how."""

    ddc: DDCOptions
    rule: FlagRule | None  # for the cohort model; with None, DDC's flags are reported
    kind: DataKind = "auto"
    layer: str | None = None
    batch_key: str | None = None
    strata_key: str | None = None
    subject_key: str | None = None


@dataclass(frozen=True)
class Scan:
    """A finished scan. ``adata`` holds the prepared values and all the stored results."""

    adata: AnnData
    predicted: Matrix  # for every cell, by the method whose flags are reported and in the units that it read
    steps: list[str]  # how the values were prepared

    @cached_property
    def fit(self) -> StoredFit:
        """The FastDDC fit."""
        return stored_fit(self.adata, "ddc", if_stale="use")

    @cached_property
    def flags(self) -> StoredFit | StoredOutliers:
        """The result whose flagged cells are reported."""
        return StoredOutliers.of(self.adata, "outliers") if "outliers" in self.adata.uns else self.fit

    def on_prepared_scale(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Prepare values or predictions of `flags`, which are of the samples at the positions ``rows``."""
        if not isinstance(self.flags, StoredOutliers) or self.flags.scale.kind == "none":
            return values
        if "prepare_depth" in self.adata.obs:
            values = values / self.adata.obs["prepare_depth"].to_numpy()[rows]
        pseudo_count = self.adata.uns["prepare"]["pseudo_count"]
        with np.errstate(divide="ignore"):
            return np.asarray(np.log2(1 + values / pseudo_count) if pseudo_count else np.log2(values))

    @cached_property
    def batch_test(self) -> StoredBatchTest | None:
        """The test for batch effects, or None if no batches were named."""
        return StoredBatchTest.of(self.adata, "batch_effects") if "batch_effects" in self.adata.uns else None

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The flagged cells, from the largest residual down, on the prepared scale and if that differs as read."""
        cells, rows = flagged_table(self.flags)
        if self.flags.params.get("layer") == "original":
            for name in ("value", "predicted"):
                cells[f"original_{name}"] = cells[name]
                cells[name] = self.on_prepared_scale(cells[name].to_numpy(), rows)
        return cells

    @cached_property
    def problems(self) -> pd.DataFrame:
        """The findings of the sample checks; none if the data was too large for those."""
        return (
            get.sample_problems(self.adata) if "qc" in self.adata.uns else pd.DataFrame(columns=list(PROBLEM_COLUMNS))
        )

    def flagged_samples(self) -> list[str]:
        """Return the names of the samples that deviate as a whole, from the highest score down."""
        order = np.argsort(-self.fit.obs("score"), kind="stable")
        is_flagged = self.fit.obs("outlier")[order]
        return [str(name) for name in self.adata.obs_names[order[is_flagged]]]

    def samples_by_score(self) -> pd.DataFrame:
        """Return each sample's ``name``, ``ddc_*`` columns and ``n_flagged`` cells, highest score first."""
        samples = self.adata.obs.filter(regex="^ddc_").assign(name=self.adata.obs_names)
        samples["n_flagged"] = self.flags.obs("n_flagged")
        return samples.sort_values("ddc_score", ascending=False)

    def most_flagged_variables(self, count: int) -> pd.DataFrame:
        """Return up to ``count`` variables by ``name``, with how often each is ``higher`` and ``lower``."""
        variables = pd.DataFrame({"name": self.adata.var_names, "flags": self.flags.var("n_flagged")})
        variables = variables[variables["flags"] > 0].nlargest(count, "flags")
        for direction, chosen in (("higher", self.cells["residual"] > 0), ("lower", self.cells["residual"] < 0)):
            counts = self.cells.loc[chosen, "variable"].value_counts()
            variables[direction] = counts.reindex(variables["name"], fill_value=0).to_numpy()
        return variables

    def variables_set_aside(self) -> pd.DataFrame:
        """Return, for each ``reason`` to set variables aside, their ``count`` and some ``examples``."""
        rows = []
        for status, reason in STATUS_REASONS.items():
            names = self.adata.var_names[self.flags.var("status") == status.name]
            if len(names):
                rows.append((len(names), reason, ", ".join(map(str, names[:_EXAMPLE_NAMES]))))
        return pd.DataFrame(rows, columns=["count", "reason", "examples"])


def _covariates(adata: AnnData, strata_key: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Return the strata as a covariate if every one is large enough, and a sentence on that."""
    none = pd.DataFrame(index=range(adata.n_obs))
    if strata_key is None:
        return none, []
    strata = column(adata, "obs", strata_key)
    if strata.isna().any() or strata.astype(str).value_counts().min() < _MIN_STRATUM_SIZE:
        return none, [f"Flagged values without regard to {strata_key!r}, as some of its groups are too small."]
    return read_covariates(adata, strata.astype(str)), [f"Took differences by {strata_key!r} as expected."]


def _find_outliers(adata: AnnData, rule: FlagRule, options: ScanOptions) -> list[str]:
    """Store the cohort model's flags of the values as they were read. Returns sentences on what was done."""
    kind = adata.uns["prepare"]["params"]["kind"]
    layer = None if kind == "none" else "original"
    covariates, steps = _covariates(adata, options.strata_key)
    cohort_options = CohortOptions(kind=kind, seed=options.ddc.scaling.seed)
    found = detect_outliers(read_matrix(adata, layer), covariates, cohort_options, rule, OUTLIER_LAYERS)
    params = cohort_options.params() | {"layer": layer, "covariates": list(covariates.columns) or None}
    write(adata, copy=False, **outlier_slots(found, "outliers", params, adata.var_names))
    return steps


def analyse(adata: AnnData, options: ScanOptions) -> Scan:
    """Prepare the values, flag cells and samples, and test the batches if any are named."""
    if options.batch_key is not None:  # refuse a wrong column before the work
        strata = None if options.strata_key is None else column(adata, "obs", options.strata_key)
        subjects = None if options.subject_key is None else column(adata, "obs", options.subject_key)
        BatchDesign.of(column(adata, "obs", options.batch_key), strata, subjects)
    adata, steps = prepared(adata, options.kind, options.layer)
    if options.rule is None:
        detection = detect(read_matrix(adata), options.ddc, wanted=[*LAYERS, "predicted"])
    else:
        detection, notes = detect_quietly(read_matrix(adata), options.ddc, wanted=LAYERS)
        warn_once(["In scoring the samples:", *notes] if notes else [])
    write(adata, copy=False, **ddc_slots(detection, read_matrix(adata), "ddc", source={}))
    if options.batch_key is not None:
        tl.batch_effects(
            adata, options.batch_key, options.strata_key, subject_key=options.subject_key, rng=options.ddc.scaling.seed
        )
    if options.rule is None:
        return Scan(adata, as_matrix(detection.cells["predicted"]), steps)
    steps = steps + _find_outliers(adata, options.rule, options)
    if adata.n_obs <= _MAX_CHECKED_SAMPLES and adata.n_obs * adata.n_vars <= _MAX_CHECKED_CELLS:
        tl.sample_qc(adata, options.strata_key)
    else:
        steps.append("Did not check for swapped, mixed and duplicated samples, as the table is too large.")
    return Scan(adata, as_matrix(adata.layers["outliers_predicted"]), steps)
