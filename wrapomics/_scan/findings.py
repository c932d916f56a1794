"""What a finding is, and the findings on the sheet, on whole samples, on their labels and on single values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from .._batches.slots import SIGNIFICANCE_LEVEL
from .._columns import as_strata, has_ranges
from .._counts.pseudobulk import MIN_CELLS
from .._design.study import as_text
from .._runtime.messages import counted, listed, option_text
from .._sample_qc.api import StoredSampleChecks
from .._sample_qc.quality import MIN_GROUP_SIZE
from .._store.reading import column
from .options import must_be_checked
from .results import Scan

_HIGH_SCORE = 2.0  # standard deviations of the samples' scores; a rule of thumb
Level: TypeAlias = Literal["act", "look", "note"]
# Programs read these in summary.json, so none may be renamed. docs/report.md describes them.
Kind: TypeAlias = Literal[
    "outlier",
    "mislabelled",
    "duplicate",
    "mixture",
    "sparse",
    "deviating",
    "batch",
    "correction",
    "confounded",
    "association",
    "covariates",
    "hidden_groups",
    "drift",
    "blank",
    "precision",
    "composition",
    "sheet",
    "unchecked",
    "checked",
    "values",
]

NAMED = 8  # samples that a sentence names; more would be hard to read
_NAMED_PAIRS = 4  # likewise, for pairs of groups
# For each problem of a sample: what it is called, and what to do.
PROBLEMS = {
    "sparse": ("too sparse", "Leave out sparse samples, or measure them again."),
    "outlier": (
        "unlike comparable samples",
        "Look up the records of unlike samples. Leave one out only if it failed: dropping a sound one costs hits.",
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
# The problems that get advice even if they are only possible. A mended label gains hits, and a dropped sample none.
WORTH_A_CHECK = {"mislabelled", "duplicate"}


class Finding(NamedTuple):
    """A result, how urgent it is, the section of the report that shows it, and what to do. Either may be empty."""

    level: Level
    kind: Kind
    section: str
    text: str
    next_step: str = ""
    samples: Sequence[str] = ()
    column: str | None = None  # of the sheet
    topic: str = ""  # what the verdict calls the thing that is urgent, or that was not checked
    cell_type: str | None = None
    shown_type: str | None = None  # the cell type that has the section, if that is not one of the whole study


def unchecked(topic: str, text: str, samples: Sequence[str] = (), column: str | None = None) -> Finding:
    """Return the finding that a check could not be made. ``text`` gives the reason."""
    return Finding("note", "unchecked", "coverage", text, "", samples, column, topic)


def quoted(names: Iterable[str], text: str) -> list[str]:
    """Return those of the ``names`` that a sentence quotes."""
    return [name for name in names if listed([name]) in text]


def _lone_and_missing(name: str, labels: pd.Series, exempt: set[str], *, may_be_alone: bool) -> list[Finding]:
    """Name the samples that are a group of their own, and those without a label, unless they are ``exempt``."""
    cases = {
        "without a label": labels.isna(),
        "in a group of one": (labels.map(labels.value_counts()) == 1) & (not may_be_alone),
    }
    findings = []
    for words, is_case in cases.items():
        if samples := [sample for sample in labels.index[is_case] if sample not in exempt]:
            text = f"“{name}” has {counted(len(samples), 'sample')} {words}: {listed(samples, NAMED)}."
            step = "Check the sheet for typing errors and empty fields: a sample needs others of its group."
            findings.append(Finding("look", "sheet", "samples", text, step, samples, name))
    return findings


def unmatched_findings(scan: Scan) -> list[Finding]:
    """Name the samples that only the table or only the sheet has."""
    only_in_table, only_in_sheet = scan.unmatched
    step = "Use the same names of samples in the table and in the sheet, and scan again."
    findings = []
    if only_in_table:
        text = f"The sheet has no row for {listed(only_in_table, NAMED)}, so no label was used for those."
        findings.append(Finding("act", "sheet", "samples", text, step, only_in_table, topic="the sheet"))
    if only_in_sheet and scan.reference is None:  # one sheet may serve many new samples
        text = f"The sheet lists {listed(only_in_sheet, NAMED)}, which the table lacks."
        step = step if only_in_table else "Check that no sample of the sheet was lost on the way to the table."
        findings.append(Finding("look", "sheet", "", text, step, only_in_sheet))
    return findings


def sheet_findings(scan: Scan) -> list[Finding]:
    """Say which samples do not match the sheet, lack a label that has a role, or are alone in their group."""
    findings, design = unmatched_findings(scan), scan.design
    are_ranges = any(has_ranges(column(scan.adata, "obs", name)) for name in design.conditions)
    for name in scan.options.named_columns:
        labels = as_text(column(scan.adata, "obs", name)).set_axis(scan.adata.obs_names)
        exempt = set(scan.unmatched.only_in_table)
        if design.qc_samples is not None and name != design.batch:
            exempt |= set(labels.index[design.qc_samples.is_control])
        may_be_alone = name in (design.subject, *design.named_covariates) or (name == design.condition and are_ranges)
        findings += _lone_and_missing(name, labels, exempt, may_be_alone=may_be_alone)
        if name == design.condition and labels.nunique() == 1:
            text = f"“{name}” has only the group {listed(labels.dropna().unique())}, so there is nothing to compare."
            step = f"Name the column of the groups that you compare with {option_text('condition')}."
            findings.append(Finding("look", "sheet", "samples", text, step, column=name))
    return findings


def problem_section(problem: str, column: str | None) -> str:
    """Return the section of the report that shows a sample's problem, which may concern a ``column`` of labels."""
    if problem in {"sparse", "outlier"}:
        return "quality"
    return {"mislabelled": "labels", "mixture": "mixtures"}[problem] if column else "samples"


def _problems(scan: Scan) -> list[Finding]:
    if scan.checks is None:
        return []
    checks, keys, findings = scan.checks, ["severity", "problem", "column", "is_either"], []
    for (severity, problem, name, is_either), found in checks.findings.groupby(keys, sort=False):
        (words, step), samples, evidence = PROBLEMS[str(problem)], list(found["sample"]), found["evidence"].unique()
        step = step if severity == "clear" or problem in WORTH_A_CHECK else ""
        if step and problem == "sparse" and scan.run.blanks is None:
            step += f" If they are blanks, name them with {option_text('blank', 'THEIR_LABEL')}."
        words += f" in “{name}”" if name and name != scan.design.condition else ""
        text = f"{'Clearly' if severity == 'clear' else 'Possibly'} {words}: {listed(samples, NAMED)}."
        if len(found) == 1:
            text += f" {evidence[0]}"
        elif problem == "mislabelled":  # a sentence that several samples share names them, as that on a swap does
            text = " ".join([text, *found["evidence"][found["evidence"].duplicated()].unique()[:_NAMED_PAIRS]])
        level: Level = "act" if severity == "clear" or is_either else "look"
        text, topic = (" ".join(evidence), "the labels") if is_either else (text, "")
        section = problem_section(str(problem), str(name))
        findings.append(Finding(level, cast(Kind, problem), section, text, step, samples, str(name) or None, topic))
    allowed_for = [scan.design.batch, scan.subject, *(scan.design.covariates or ())]
    for text in map(checks.named, checks.entry.get("explained", ())):
        cause = next((name for name in scan.adata.obs if f"{name!r} may explain" in text), None)
        level = "note" if "lie apart" in text and cause and cause in allowed_for else "look"
        findings.append(Finding(level, "association", "pca", text, "", quoted(scan.adata.obs_names, text), cause))
    return findings


def _unchecked_labels(scan: Scan, checks: StoredSampleChecks, name: str) -> list[Finding]:
    """Say which labels of a column could not be checked."""
    topic = "the labels" if name == scan.design.condition else f"the labels in “{name}”"
    labels = column(scan.adata, "obs", name).astype(object).set_axis(scan.adata.obs_names)
    if scan.design.qc_samples is not None and (labels := labels.mask(scan.design.qc_samples.is_control)).nunique() < 2:
        return []  # the column only marks the QCs
    has_peers = (labels.map(labels.value_counts()) > 1).to_numpy()
    left = list(labels.index[has_peers & np.isnan(checks.obs(f"swap_score_{name}"))])
    if checks.entry["labels"][name] != "checked":
        text = f"The groups of “{name}” differ too little, or are too small, to check their labels."
        return [unchecked(topic, text, left, name)]
    left = [sample for sample in left if sample not in set(scan.problems["sample"])]
    pairs = checks.alike(name)
    topic = topic.replace("the", "some", 1)
    if not pairs:
        text = f"Could not check “{name}” in {counted(len(left), 'sample')}: {listed(left, NAMED)}."
        return [unchecked(topic, text, left, name)._replace(section="labels")] * bool(left)
    named = "; ".join(f"{first!r} and {second!r}" for first, second in pairs[:_NAMED_PAIRS])
    named += f"; and {counted(len(pairs) - _NAMED_PAIRS, 'more pair')}" * (len(pairs) > _NAMED_PAIRS)
    text = f"In “{name}”, a swap would go unseen between groups that are too small, or differ too little: {named}."
    return [unchecked(topic, text, left, name)]


def _labels(scan: Scan) -> list[Finding]:
    """Say whose labels could not be checked, and which others agree with the data."""
    if (checks := scan.checks) is None:
        return []
    answers = checks.entry["labels"]
    expected = [name for name in answers if must_be_checked(scan.adata, scan.design, name)]
    findings = [finding for name in expected for finding in _unchecked_labels(scan, checks, name)]
    with_findings = set(checks.findings["column"])
    agreeing = [name for name, answer in answers.items() if answer == "checked" and name not in with_findings]
    if agreeing and "mislabelled" not in set(scan.problems["problem"]):
        text = f"No {'other ' * bool(findings)}label in {listed(agreeing)} is contradicted by the data."
        silent = [name for name, answer in answers.items() if answer != "checked" and name not in expected]
        text += f" It says too little of {listed(silent)}." if silent else ""
        findings.append(Finding("note", "checked", "labels", text, column=agreeing[0]))
    return findings


def lost_findings(names: Sequence[str], section: str) -> list[Finding]:
    """Name the samples that have too few cells for any sum, as a failed library or dissociation leaves."""
    text = f"Left out {counted(len(names), 'sample')} without a sum of {MIN_CELLS} cells: {listed(names, NAMED)}."
    step = "Find out why a sample has so few cells, and whether those that were lost share a condition or a batch."
    return [Finding("look", "sparse", section, text, step, names)] * bool(names)


def _deviating_as_a_group(scan: Scan) -> set[str]:
    """Return the samples that score like their group of the condition, if that scores high. FastDDC knows no groups."""
    if not scan.design.conditions:
        return set()
    groups = [as_strata(column(scan.adata, "obs", name)).to_numpy() for name in scan.design.conditions]
    by_group = pd.Series(scan.scores).groupby(groups)
    typical = by_group.transform("median").where(by_group.transform("count") >= MIN_GROUP_SIZE).to_numpy()
    return set(scan.adata.obs_names[(typical > _HIGH_SCORE) & (scan.scores - typical < _HIGH_SCORE)])


def sample_findings(scan: Scan) -> list[Finding]:
    """Say which samples have each kind of problem, and which others FastDDC flags."""
    findings, explained = _problems(scan), set(scan.problems["sample"])
    known = explained | _deviating_as_a_group(scan)
    findings += lost_findings(scan.lost, "")
    if scan.empty:
        text = f"Left out {counted(len(scan.empty), 'row')} without a single count: {listed(scan.empty, NAMED)}."
        findings.append(Finding("look", "sparse", "", text, "Leave empty rows out of your analysis.", scan.empty))
    if others := [name for name in scan.flagged_samples() if name not in known]:
        count = counted(len(others), "more sample") if explained else f"{len(others):,} of {scan.adata.n_obs:,} samples"
        text = f"{count} {'deviates' if len(others) == 1 else 'deviate'} as a whole: {listed(others, NAMED)}."
        findings.append(Finding("look", "deviating", "pca", text, samples=others))
    if scan.fit is None:
        text = (
            "The table is too sparse to tell whether a sample deviates as a whole from what correlated genes predict."
        )
        findings.append(unchecked("whole samples", text)._replace(level="look"))
    if not findings:
        text = f"None of the {scan.adata.n_obs:,} samples deviates as a whole"
        text += ", beyond what its group does." if scan.deviates.any() else "."
        findings.append(Finding("note", "checked", "samples", text))
    return findings + _labels(scan)


def value_findings(scan: Scan) -> list[Finding]:
    """Say how many values are flagged, how many chance alone would give, and how many variables were set aside."""
    params = scan.flags.params
    n_tested = int(scan.flags.obs("n_observed").sum())
    text = f"Flagged as higher or lower than predicted: {len(scan.flagged):,} of {n_tested:,} values"
    if params.get("fdr"):
        text += f", at a false discovery rate of {100 * params['fdr']:.3g}% within each sample."
    else:
        chance = f"{100 * (1 - params['quantile']):.3g}%"
        text += f" ({len(scan.flagged) / n_tested:.1%}). Chance alone gives "
        if params["method"] == "outliers":
            n_discoveries = int((scan.flagged["q"] <= SIGNIFICANCE_LEVEL).sum())
            text += f"about {chance}. A false discovery rate of {SIGNIFICANCE_LEVEL:.0%} leaves {n_discoveries:,}."
        else:
            text += f"{chance} in a large study, and more with few samples."
    findings = [Finding("note", "values", "values", text)]
    if n_set_aside := int((scan.flags.var("status") != "ok").sum()):
        text = f"{n_set_aside:,} of {counted(scan.adata.n_vars, 'variable')} could not be judged."
        is_most = 2 * n_set_aside > scan.adata.n_vars
        findings.append(unchecked("most variables", text) if is_most else Finding("note", "values", "method", text))
    return findings
