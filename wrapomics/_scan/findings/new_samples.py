"""Findings on new samples that were compared with a reference."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from ..._outliers.slots import StoredOutliers
from ..._prepare.slots import stored_depths
from ..._runtime.messages import counted, listed
from ..results import Scan
from .finding import NAMED, Finding
from .run import blank_findings

# Rules of thumb, against the reference's typical sample. The first two are those of `tl.sample_qc`.
_SPARSE, _SHALLOW, _NOISY = 0.5, 0.2, 2.0
_MOST_ABSENT = 0.1  # the share of the reference's variables that may be absent without a finding; arbitrary


def _sparse(scan: Scan, cohort: StoredOutliers) -> list[Finding]:
    adata, depths = scan.adata, stored_depths(scan.adata)
    expected = np.median(cohort.obs("n_observed")) * adata.n_vars / cohort.adata.n_vars
    cases = {"under half of the values": scan.flags.obs("n_observed") < _SPARSE * expected}
    if depths is not None and adata.uns["prepare"]["params"]["kind"] == "counts":
        cases["under a fifth of the reads"] = depths < _SHALLOW
    step, findings = "Leave out sparse samples, or measure them again.", []
    for words, is_case in cases.items():
        if samples := list(adata.obs_names[is_case]):
            text = f"Too sparse, with {words} of the reference's typical sample: {listed(samples, NAMED)}."
            findings.append(Finding("act", "sparse", "samples", text, step, samples, topic="the sparse samples"))
    return findings


def _unlike(scan: Scan, cohort: StoredOutliers) -> list[Finding]:
    is_unlike = scan.deviates | (scan.flags.obs("noise") > _NOISY * np.nanmedian(cohort.obs("noise")))
    if not (samples := list(scan.adata.obs_names[is_unlike])):
        text = "The sample is" if scan.adata.n_obs == 1 else "The samples are"
        return [Finding("note", "checked", "pca", f"{text} like the reference as a whole.")]
    text = f"Unlike the reference as a whole: {listed(samples, NAMED)}. Single values are less certain there."
    step = "Ask whether a sample that is unlike the reference is of another tissue, protocol or batch."
    return [Finding("look", "deviating", "pca", text, step, samples)]


def _genes(scan: Scan) -> list[Finding]:
    """Name the flagged genes of every sample, since for a patient they are the result."""
    cells, findings = scan.cells, []
    for sample, own in cells.groupby("sample", sort=False, observed=True):
        genes = own["name" if "name" in own else "variable"]
        sides = {"higher": genes[own["residual"] > 0], "lower": genes[own["residual"] < 0]}
        named = "; ".join(f"{side} in {listed(names)}" for side, names in sides.items() if len(names))
        text = f"{str(sample)!r} has {counted(len(own), 'outlying value')}: it is {named}."
        findings.append(Finding("look", "values", "values", text, "", [str(sample)]))
    return findings


def new_sample_findings(scan: Scan, reference: AnnData) -> list[Finding]:
    """Say which samples are sparse or unlike the reference, what they lack, and which of their genes stand out."""
    cohort = StoredOutliers.of(reference, "outliers")
    findings = _sparse(scan, cohort) + _unlike(scan, cohort) + _genes(scan) + blank_findings(scan)
    if samples := list(scan.adata.obs_names[np.flatnonzero(scan.adata.obs.get("corrected_left", ()))]):
        text = (
            f"Of a batch that the reference does not have, and too few to be corrected: {listed(samples, NAMED)}. What "
            "is flagged there may be an effect of that batch."
        )
        step = "Scan samples of a new batch together, and distrust a gene that is flagged in most of them."
        findings.append(Finding("look", "batch", "pca", text, step, samples))
    if (n_absent := reference.n_vars - scan.adata.n_vars) > _MOST_ABSENT * reference.n_vars:
        text = f"The table lacks {n_absent:,} of the reference's {counted(reference.n_vars, 'variable')}."
        findings.append(Finding("look", "unchecked", "coverage", text, topic="some variables"))
    return findings
