"""Findings on whole samples, on their labels, and on single values."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..._runtime.messages import counted, listed
from ..._slots.batch import SIGNIFICANCE_LEVEL
from ..._slots.reading import column
from ...core._sample_qc.quality import MIN_GROUP_SIZE
from ..results import Scan
from .finding import NAMED, Finding, Kind, Level, unchecked

# For each problem of a sample: what it is called, and what to do.
_PROBLEMS = {
    "sparse": ("too sparse", "Leave out sparse samples, or measure them again."),
    "outlier": (
        "unlike comparable samples",
        "Look up the records of unlike samples, and check that your results hold without them.",
    ),
    "mislabelled": ("mislabelled", "Check the labels against the lab's notes, and correct the sheet."),
    "mixture": (
        "mixed with another group",
        "Leave out mixed samples, unless the tissue can hold both groups by nature, as a tumour can.",
    ),
    "duplicate": ("duplicated", "Keep one of each set of duplicates, or add up their counts."),
}


def _problems(scan: Scan) -> list[Finding]:
    findings = []
    for (severity, problem), found in scan.problems.groupby(["severity", "problem"], sort=False):
        (words, step), samples = _PROBLEMS[str(problem)], list(found["sample"])
        text = f"{'Clearly' if severity == 'clear' else 'Possibly'} {words}: {listed(samples, NAMED)}."
        text += f" {found['evidence'].iloc[0]}" if len(found) == 1 else ""
        level: Level = "act" if severity == "clear" else "look"
        labelled_by = scan.options.condition if problem in {"mislabelled", "mixture"} else None
        findings.append(Finding(level, cast(Kind, problem), "samples", text, step, samples, labelled_by))
    return findings


def _labels(scan: Scan) -> list[Finding]:
    """Say whose labels could not be checked, and whether the others held."""
    if scan.checks is None:
        return []
    findings = []
    if (subject := scan.options.subject) is not None:
        text = f"The labels in “{subject}” were taken as given, so two subjects' samples could be swapped unseen."
        findings.append(unchecked("the subjects' labels", "samples", text, column=subject))
    for name, answer in scan.checks.entry["labels"].items():
        has_label = column(scan.adata, "obs", name).notna().to_numpy()
        left = list(scan.adata.obs_names[has_label & np.isnan(scan.checks.obs(f"swap_score_{name}"))])
        reason = f"differ too little to check labels, or have under {MIN_GROUP_SIZE} samples"
        if answer != "checked":
            findings.append(unchecked("the labels", "samples", f"The groups of “{name}” {reason}.", left, name))
            continue
        if left := [sample for sample in left if sample not in set(scan.problems["sample"])]:
            text = f"In “{name}”, the groups of {listed(left, NAMED)} {reason}."
            findings.append(unchecked("some labels", "samples", text, left, name))
        if "mislabelled" not in set(scan.problems["problem"]):
            text = f"No {'other ' * bool(left)}label in “{name}” is contradicted by the data."
            findings.append(Finding("note", "checked", "samples", text, column=name))
    return findings


def sample_findings(scan: Scan) -> list[Finding]:
    """Say which samples have each kind of problem, and which others FastDDC flags."""
    findings, explained = _problems(scan), set(scan.problems["sample"])
    if others := [name for name in scan.flagged_samples() if name not in explained]:
        count = counted(len(others), "more sample") if explained else f"{len(others):,} of {scan.adata.n_obs:,} samples"
        text = f"{count} {'deviates' if len(others) == 1 else 'deviate'} as a whole: {listed(others, NAMED)}."
        step = "A sample that deviates as a whole may be of another batch or a rare group: find it in the PCA."
        findings.append(Finding("look", "deviating", "pca", text, step, others))
    if scan.fit is None:
        text = (
            "The table is too sparse to tell whether a sample deviates as a whole from what correlated genes predict."
        )
        findings.append(unchecked("whole samples", "method", text)._replace(level="look"))
    if not findings:
        text = f"None of the {scan.adata.n_obs:,} samples deviates as a whole."
        findings.append(Finding("note", "checked", "samples", text))
    return findings + _labels(scan)


def value_findings(scan: Scan) -> list[Finding]:
    """Say how many values are flagged, how many chance alone would give, and how many variables were set aside."""
    params = scan.flags.params
    n_tested = int(scan.flags.obs("n_observed").sum())
    text = f"Flagged as higher or lower than predicted: {len(scan.cells):,} of {n_tested:,} values"
    if params.get("fdr"):
        text += f", at a false discovery rate of {100 * params['fdr']:.3g}% within each sample."
    else:
        chance = f"{100 * (1 - params['quantile']):.3g}%"
        text += f" ({len(scan.cells) / n_tested:.1%}). Chance alone gives "
        if params["method"] == "outliers":
            n_discoveries = int((scan.cells["q"] <= SIGNIFICANCE_LEVEL).sum())
            text += f"about {chance}. A false discovery rate of {SIGNIFICANCE_LEVEL:.0%} leaves {n_discoveries:,}."
        else:
            text += f"{chance} in a large study, and more with few samples."
    step = "Before you report a gene, check that its result does not rest on one flagged value."
    findings = [Finding("note", "values", "values", text, step if len(scan.cells) else "")]
    if n_set_aside := int((scan.flags.var("status") != "ok").sum()):
        text = f"{n_set_aside:,} of {counted(scan.adata.n_vars, 'variable')} could not be judged."
        is_most = 2 * n_set_aside > scan.adata.n_vars
        findings.append(
            unchecked("most variables", "method", text) if is_most else Finding("note", "values", "method", text)
        )
    return findings
