"""Collect the findings of a scan or of new samples, and give the verdict, in sentences and as plain values."""

from __future__ import annotations

from typing import Any, NamedTuple, get_args

import numpy as np
from anndata import AnnData

from .._design.study import StudyDesign
from .._outliers.slots import StoredOutliers
from .._prepare.slots import prepared_kind, stored_depths
from .._runtime.messages import counted, listed, option_text, worded
from .._sample_qc.quality import SHALLOW_SHARES, SPARSE_SHARES
from .confounding import confounding_findings
from .effects import (
    batch_findings,
    blank_findings,
    column_findings,
    correction_findings,
    covariate_findings,
    hidden_group_findings,
    run_findings,
)
from .findings import (
    NAMED,
    PROBLEMS,
    Finding,
    Level,
    sample_findings,
    sheet_findings,
    unchecked,
    unmatched_findings,
    value_findings,
)
from .results import Scan

_NOISY = 2.0  # a rule of thumb, against the errors of the reference's typical sample
_DOUBLED_VARIANCE = 2**0.5  # as a factor on those errors; counting noise then outweighs the differences between samples
_MOST_ABSENT = 0.1  # the share of the reference's variables that may be absent without a finding; not tuned


_PARTS = (
    sheet_findings,
    batch_findings,
    correction_findings,
    sample_findings,
    run_findings,
    hidden_group_findings,
    column_findings,
    confounding_findings,
    value_findings,
)


class Conclusions(NamedTuple):
    """The verdict on a study, and its findings, the most urgent first."""

    verdict: str
    findings: list[Finding]
    last_step: str = ""

    @property
    def next_steps(self) -> list[str]:
        """What to do, without repeats."""
        steps = [*(finding.next_step for finding in self.findings), self.last_step]
        return list(dict.fromkeys(filter(None, steps)))

    def lines(self) -> list[str]:
        """Return the verdict, the findings and the next steps, a line for each."""
        steps = [f"{number}. {step}" for number, step in enumerate(self.next_steps, 1)]
        return [self.verdict, *(f"- {finding.text}" for finding in self.findings), *["Next:"] * bool(steps), *steps]

    def plain(self) -> dict[str, Any]:
        """Return them as plain values, for summary.json."""
        names = ("kind", "level", "text", "samples", "column", "cell_type")
        found = [each._replace(samples=list(map(str, each.samples))) for each in self.findings]
        return {
            "status": found[0].level,
            "verdict": self.verdict,
            "findings": [finding.text for finding in found],
            "details": [{name: getattr(finding, name) for name in names} for finding in found],
            "next_steps": self.next_steps,
        }


def _sparse_samples(scan: Scan, cohort: StoredOutliers) -> list[Finding]:
    """Name the new samples with few values or reads. They are red from the same shares as in `tl.sample_qc`."""
    adata, depths = scan.adata, stored_depths(scan.adata)
    expected = np.median(cohort.obs("n_observed")) * adata.n_vars / cohort.adata.n_vars
    cases = {"under half of the values": [scan.flags.obs("n_observed") < each * expected for each in SPARSE_SHARES]}
    if depths is not None and prepared_kind(adata) == "counts":
        is_quiet = scan.flags.obs("noise") < _DOUBLED_VARIANCE * np.nanmedian(cohort.obs("noise"))
        cases["under a fifth of the reads"] = [depths < SHALLOW_SHARES[0], (depths < SHALLOW_SHARES[1]) & ~is_quiet]
    findings = []
    for words, (is_case, is_clear) in cases.items():
        text = f"with {words} of the reference's typical sample"
        if samples := list(adata.obs_names[is_clear]):
            said, step = f"Too sparse, {text}: {listed(samples, NAMED)}.", PROBLEMS["sparse"][1]
            findings.append(Finding("act", "sparse", "quality", said, step, samples, topic="the sparse samples"))
        if samples := list(adata.obs_names[is_case & ~is_clear]):
            said = f"Possibly too sparse, {text}: {listed(samples, NAMED)}."
            findings.append(Finding("look", "sparse", "quality", said, samples=samples))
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
    findings = []
    for sample, own in scan.flagged.groupby("sample", sort=False, observed=True):
        genes = own["name" if "name" in own else "variable"]
        sides = {"higher": genes[own["residual"] > 0], "lower": genes[own["residual"] < 0]}
        named = "; ".join(f"{side} in {listed(names)}" for side, names in sides.items() if len(names))
        text = f"{str(sample)!r} has {counted(len(own), 'outlying value')}: it is {named}."
        findings.append(Finding("look", "values", "values", text, "", [str(sample)]))
    return findings


def _switched_on(scan: Scan) -> list[Finding]:
    """Name the genes that the reference left out as silent, in each sample that has them."""
    findings = []
    for sample, genes in () if scan.switched_on is None else scan.switched_on.groupby("sample", sort=False)["name"]:
        text = (
            f"{sample!r} has switched on {counted(len(genes), 'gene')} that the reference hardly has: {listed(genes)}."
        )
        findings.append(Finding("look", "values", "switched-on", text, "", [sample]))
    return findings


def _new_sample_findings(scan: Scan, reference: AnnData) -> list[Finding]:
    """Say which samples are sparse or unlike the reference, what they lack, and which of their genes stand out."""
    cohort = StoredOutliers.of(reference, "outliers")
    findings = (
        _sparse_samples(scan, cohort) + _unlike(scan, cohort) + _genes(scan) + _switched_on(scan) + blank_findings(scan)
    )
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


def most_urgent_first(found: list[Finding]) -> list[Finding]:
    """Sort findings by their level, and put first among the notes what was not checked."""
    return sorted(
        found, key=lambda each: (get_args(Level).index(each.level), each.level == "note" and each.kind != "unchecked")
    )


def findings(scan: Scan) -> list[Finding]:
    """Return all the findings, the most urgent first."""
    if scan.reference is None:
        found = [finding for part in _PARTS for finding in part(scan)] + covariate_findings(scan.design, scan.subject)
    else:
        found = unmatched_findings(scan) + _new_sample_findings(scan, scan.reference) + value_findings(scan)
    n_spare = scan.adata.uns.get("read", {}).get("n_only_in_sheet")
    if n_spare and not scan.unmatched.only_in_sheet and scan.reference is None:  # they were named when it was read
        text = f"The sheet listed {counted(int(n_spare), 'sample')} that the table lacks."
        found.append(Finding("look", "sheet", "", text, "Check that no sample was lost on the way to the table."))
    found += [unchecked(topic, reason) for topic, reason in scan.skipped.items()]
    return most_urgent_first(found)


def _in_words(items: list[str]) -> str:
    *others, final = dict.fromkeys(items)
    return f"{', '.join(others)} and {final}" if others else final


def verdict(found: list[Finding], n_samples: int, *, has_batches: bool) -> str:
    """Say in one sentence whether the study is ready to be analysed, and what that does not cover.

    ``n_samples`` is the number of samples with a clear finding.
    """
    urgent = [counted(n_samples, "sample")] if n_samples else []
    if urgent := urgent + [finding.topic for finding in found if finding.level == "act" and finding.topic]:
        return f"Deal with {_in_words(urgent)} before you analyse this study."
    left = [finding.topic for finding in found if finding.kind == "unchecked"]
    if len(labels := [topic for topic in left if "labels" in topic]) > 1:
        left = ["some labels" if topic in labels else topic for topic in left]
    if looks := [finding for finding in found if finding.level == "look"]:
        effects = [each.topic for each in looks if each.kind in {"batch", "drift"} and each.topic]
        clauses = [f"a test must allow for {_in_words(effects)}"] if effects else []
        clauses += [f"{'other' if effects else 'some'} things deserve a look"] * (len(looks) > len(effects))
        clauses += [f"{_in_words(left)} could not be checked"] if left else []
        *first, last = clauses
        return f"Nothing is clearly wrong, but {''.join(f'{each}, ' for each in first)}{'and ' * bool(first)}{last}."
    if left:
        return f"Nothing was found, but {_in_words(left)} could not be checked."
    return "These checks found no problem with the samples" + (" or the batches." if has_batches else ".")


def last_step(design: StudyDesign) -> str:
    """Say how to get from the scan to a differential test."""
    how = worded(
        python="get the table for a differential test with wrapomics.get.design(result.adata)",
        command_line="get the files for a differential test with wrapomics export RESULTS -o FOLDER",
    )
    if design.conditions:
        return f"To go on, {how}."
    return f"To compare groups, scan again with {option_text('condition', 'THEIR_COLUMN')}, and then {how}."


def scan_conclusions(scan: Scan) -> Conclusions:
    """Return the findings of a scan, with their verdict."""
    found = findings(scan)
    n_samples = scan.problems.loc[scan.problems["severity"] == "clear", "sample"].nunique()
    step = last_step(scan.design) if scan.reference is None else ""
    return Conclusions(verdict(found, n_samples, has_batches=scan.batch_test is not None), found, step)


def numbers(scan: Scan) -> dict[str, Any]:
    """Return the sizes and results of a scan as plain values, for summary.json."""
    test = scan.batch_test
    adata, read = scan.adata, scan.adata.uns.get("read", {})
    batch = None
    if test is not None:
        names = ("pvalue", "pvalue_flags", "pvalue_variance", "variance_share")
        batch = {name: None if np.isnan(test.entry[name]) else float(test.entry[name]) for name in names}
        batch["separable"] = bool(test.entry["separable"])
    return {
        "format": read.get("source"),
        "samples_in": read.get("samples_in", "rows"),
        "prepared_as": prepared_kind(adata),
        "steps": scan.steps,
        "calibrated": not scan.options.published,
        "n_samples": adata.n_obs,
        "n_variables": adata.n_vars,
        "n_analysed": int((scan.flags.var("status") == "ok").sum()),
        "flagged_by": scan.flags.params["method"],
        "n_flagged_cells": len(scan.flagged),
        "flagged_samples": scan.flagged_samples(),
        "sample_problems": scan.problems.to_dict("records"),
        "batch": batch,
    }
