"""Findings on whole samples, on their labels, and on single values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..._batches.slots import SIGNIFICANCE_LEVEL
from ..._counts.pseudobulk import MIN_CELLS
from ..._runtime.messages import counted, listed, option_text
from ..._sample_qc.api import StoredSampleChecks
from ..._store.reading import column
from ..results import Scan
from ..roles import must_be_checked
from .finding import NAMED, Finding, Kind, Level, unchecked

_GROUPED_BY = ("severity", "problem", "column", "is_either")
_NAMED_PAIRS = 4  # in a sentence; arbitrary
# For each problem of a sample: what it is called, and what to do.
PROBLEMS = {
    "sparse": ("too sparse", "Leave out sparse samples, or measure them again."),
    "outlier": (
        "unlike comparable samples",
        "Look up the records of unlike samples, and check that your results hold without them.",
    ),
    "mislabelled": (
        "mislabelled",
        "Check the labels against the lab's notes, and correct the sheet. A treatment that failed looks the same.",
    ),
    "mixture": (
        "mixed with another group",
        "Leave out mixed samples, unless the tissue can hold both groups by nature, as a tumour can.",
    ),
    "duplicate": ("duplicated", "Keep one of each set of duplicates, or add up their counts."),
}


def _problems(scan: Scan) -> list[Finding]:
    if scan.checks is None:
        return []
    checks, findings = scan.checks, []
    for (severity, problem, name, is_either), found in checks.findings.groupby(list(_GROUPED_BY), sort=False):
        (words, step), samples, evidence = PROBLEMS[str(problem)], list(found["sample"]), found["evidence"].unique()
        if problem == "sparse" and scan.run.blanks is None:
            step += f" If they are blanks, name them with {option_text('blank', 'THEIR_LABEL')}."
        words += f" in “{name}”" if name and name != scan.options.condition else ""
        text = f"{'Clearly' if severity == 'clear' else 'Possibly'} {words}: {listed(samples, NAMED)}."
        if len(evidence) == 1 and (len(found) == 1 or problem == "mislabelled"):
            text += f" {evidence[0]}"
        level: Level = "act" if severity == "clear" or is_either else "look"
        text, topic = (" ".join(evidence), "the labels") if is_either else (text, "")
        section = "labels" if problem in {"mislabelled", "mixture"} and name else "samples"
        findings.append(Finding(level, cast(Kind, problem), section, text, step, samples, str(name) or None, topic))
    step = "Subgroups of samples may be biology. If they are, name them in the sheet's condition."
    texts = map(checks.named, checks.entry.get("explained", ()))
    return findings + [Finding("look", "association", "pca", text, step) for text in texts]


def _unchecked_labels(scan: Scan, checks: StoredSampleChecks, name: str) -> list[Finding]:
    """Say which labels of a column could not be checked."""
    topic = "the labels" if name == scan.options.condition else f"the labels in “{name}”"
    labels = column(scan.adata, "obs", name).astype(object).set_axis(scan.adata.obs_names)
    if scan.run.qcs is not None and (labels := labels.mask(scan.run.qcs.is_control)).nunique() < 2:
        return []  # the column only marks the QCs
    has_peers = (labels.map(labels.value_counts()) > 1).to_numpy()
    left = list(labels.index[has_peers & np.isnan(checks.obs(f"swap_score_{name}"))])
    if checks.entry["labels"][name] != "checked":
        text = f"The groups of “{name}” differ too little, or are too small, to check their labels."
        return [unchecked(topic, text, left, name)]
    left = [sample for sample in left if sample not in set(scan.problems["sample"])]
    pairs = checks.alike(name)
    if not pairs and not left:
        return []
    named = "; ".join(f"{first!r} and {second!r}" for first, second in pairs[:_NAMED_PAIRS])
    named += f"; and {counted(len(pairs) - _NAMED_PAIRS, 'more pair')}" * (len(pairs) > _NAMED_PAIRS)
    text = f"In “{name}”, a swap would go unseen between groups that differ too little: {named or listed(left, NAMED)}."
    return [unchecked(topic.replace("the", "some", 1), text, left, name)]


def _labels(scan: Scan) -> list[Finding]:
    """Say whose labels could not be checked, and which others held."""
    if (checks := scan.checks) is None:
        return []
    answers = checks.entry["labels"]
    expected = [name for name in answers if must_be_checked(scan.adata, scan.options, name)]
    findings = [finding for name in expected for finding in _unchecked_labels(scan, checks, name)]
    accused = set(checks.findings["column"])
    held = [name for name, answer in answers.items() if answer == "checked" and name not in accused]
    if held and "mislabelled" not in set(scan.problems["problem"]):
        text = f"No {'other ' * bool(findings)}label in {listed(held)} is contradicted by the data."
        silent = [name for name, answer in answers.items() if answer != "checked" and name not in expected]
        text += f" It says too little of {listed(silent)}." if silent else ""
        findings.append(Finding("note", "checked", "labels", text, column=held[0]))
    return findings


def lost_findings(names: Sequence[str], section: str) -> list[Finding]:
    """Name the samples that have too few cells for any sum, as a failed library or dissociation leaves."""
    text = f"Left out {counted(len(names), 'sample')} without a sum of {MIN_CELLS} cells: {listed(names, NAMED)}."
    step = "Find out why a sample has so few cells, and whether those that were lost share a condition or a batch."
    return [Finding("look", "sparse", section, text, step, names)] * bool(names)


def sample_findings(scan: Scan) -> list[Finding]:
    """Say which samples have each kind of problem, and which others FastDDC flags."""
    findings, explained = _problems(scan), set(scan.problems["sample"])
    findings += lost_findings(scan.lost, "method")
    if scan.empty:
        text = f"Left out {counted(len(scan.empty), 'row')} without a single count: {listed(scan.empty, NAMED)}."
        findings.append(Finding("look", "sparse", "method", text, "Leave empty rows out of your analysis.", scan.empty))
    if others := [name for name in scan.flagged_samples() if name not in explained]:
        count = counted(len(others), "more sample") if explained else f"{len(others):,} of {scan.adata.n_obs:,} samples"
        text = f"{count} {'deviates' if len(others) == 1 else 'deviate'} as a whole: {listed(others, NAMED)}."
        step = "A sample that deviates as a whole may be of another batch or a rare group: find it in the PCA."
        findings.append(Finding("look", "deviating", "pca", text, step, others))
    if scan.fit is None:
        text = (
            "The table is too sparse to tell whether a sample deviates as a whole from what correlated genes predict."
        )
        findings.append(unchecked("whole samples", text)._replace(level="look"))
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
        findings.append(unchecked("most variables", text) if is_most else Finding("note", "values", "method", text))
    return findings
