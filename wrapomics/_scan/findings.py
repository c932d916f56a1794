"""What a scan found and what to do about it, in sentences and in plain numbers."""

from __future__ import annotations

import shlex
from typing import Any, Literal, NamedTuple

import numpy as np

from .._runtime.messages import counted, listed, option_text, worded
from .._slots.batch import SIGNIFICANCE_LEVEL, StoredBatchTest, format_pvalue
from .results import Scan

_LEVELS = ("act", "look", "note")
_FEW_SAMPLES = 8  # two batches of 4 allow only 35 distinct permutations
_NAMED = 8  # samples in a sentence; arbitrary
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


class Finding(NamedTuple):
    """A result, how urgent it is, the section of the report that shows it, and what to do, which may be nothing."""

    level: Literal["act", "look", "note"]
    section: str
    text: str
    next_step: str = ""


def _batch_effect(test: StoredBatchTest) -> Finding:
    """Say how large a batch effect is, where it lies, and how to deal with it."""
    entry, params = test.entry, test.entry["params"]
    batches = entry["batches"]
    text = (
        f"{test.summary_sentence()} Batches explain {entry['variance_share']:.1%} of the variance, where chance gives "
        f"{entry['variance_share_by_chance']:.1%}."
    )
    if len(batches) > 2 and test.standing_out().any():
        text += f" Standing out: {listed(batches.index[test.standing_out()])}."
    elif len(batches) > 2:
        text += " The effect is spread over the batches."
    if "strata_key" not in params:
        text += f" No biological groups were named with {option_text('condition')}, so this may also be biology."
        return Finding("act", "batches", text, f"Scan again with {option_text('condition')}, before you correct.")
    batch, keep = params["batch_key"], params["strata_key"]
    call = worded(
        python=f"pp.correct_batches(adata, {batch!r}, condition={keep!r})",
        command_line=f"wrapomics correct, with {shlex.join(['--batch', batch, '--condition', keep])}",
    )
    step = f"Give {batch!r} to differential tests as a covariate. For plots and clustering, run {call}."
    return Finding("act", "batches", text, step)


def _batch_findings(scan: Scan) -> list[Finding]:
    """Say whether batches differ, and what the design keeps the test from seeing."""
    if (test := scan.batch_test) is None:
        return []
    if not test.entry["separable"]:
        step = "No correction can tell batch from biology here. Run some samples of each group again, in one batch."
        return [Finding("act", "batches", test.summary_sentence(), step)]
    few = f" With {scan.adata.n_obs} samples, the test can hardly find one." * (scan.adata.n_obs <= _FEW_SAMPLES)
    findings = [_batch_effect(test) if test.has_effect else Finding("note", "batches", test.summary_sentence() + few)]
    batches = test.entry["batches"]
    if not batches["separable"].all():
        text = f"Batch {listed(batches.index[~batches['separable']])} cannot be separated from biology."
        findings.append(Finding("look", "batches", text, "Do not trust a difference that rests on such a batch alone."))
    if (after := scan.corrected_test) is not None:
        text = (
            f"After correction, batches explain {after.entry['variance_share']:.1%} of the variance "
            f"({format_pvalue(after.entry['pvalue'])})."
        )
        findings.append(Finding("note", "pca", text))
    return findings


def _sample_findings(scan: Scan) -> list[Finding]:
    """Say which samples have each kind of problem, and which others FastDDC flags."""
    findings = []
    for (severity, problem), found in scan.problems.groupby(["severity", "problem"], sort=False):
        words, step = _PROBLEMS[str(problem)]
        text = f"{'Clearly' if severity == 'clear' else 'Possibly'} {words}: {listed(found['sample'], _NAMED)}."
        text += f" {found['evidence'].iloc[0]}" if len(found) == 1 else ""
        findings.append(Finding("act" if severity == "clear" else "look", "samples", text, step))
    explained = set(scan.problems["sample"])
    if others := [name for name in scan.flagged_samples() if name not in explained]:
        count = counted(len(others), "more sample") if explained else f"{len(others):,} of {scan.adata.n_obs:,} samples"
        text = f"{count} {'deviates' if len(others) == 1 else 'deviate'} as a whole: {listed(others, _NAMED)}."
        step = "A sample that deviates as a whole may be of another batch or a rare group: find it in the PCA."
        findings.append(Finding("look", "pca", text, step))
    if scan.fit is None:
        text = (
            "The table is too sparse to tell whether a sample deviates as a whole from what correlated genes predict."
        )
        findings.append(Finding("look", "method", text))
    if not findings:
        findings.append(Finding("note", "samples", f"None of the {scan.adata.n_obs:,} samples deviates as a whole."))
    for name, answer in ({} if scan.checks is None else scan.checks.entry["labels"]).items():
        if answer != "checked":
            findings.append(Finding("note", "samples", f"The groups of “{name}” differ too little to check labels."))
        elif "mislabelled" not in set(scan.problems["problem"]):
            findings.append(Finding("note", "samples", f"No label in “{name}” is contradicted by the data."))
    return findings


def _column_findings(scan: Scan) -> list[Finding]:
    """Say which other columns of the sheet go with the data, and which with the condition."""
    if (stored := scan.associations) is None:
        return []
    options = scan.options
    table = stored.strongest_first()
    findings = []
    found = table[(table["qvalue"] < SIGNIFICANCE_LEVEL) & ~table.index.isin(options.named_columns)]
    if len(found):
        text = f"The data {'also ' * bool(options.named_columns)}varies with {listed(found.index)}."
        step = "If a column that the data varies with is technical, treat it as a batch or a covariate."
        if options.subject is None and (found["kind"] == "groups").any():
            step += f" If it names donors, scan again with {option_text('subject')}."
        findings.append(Finding("look", "columns", text, step))
    rivals = [name for name in stored.confounded_with(options.condition or "") if name != options.subject]
    if rivals:
        text = f"“{options.condition}” is largely confounded with {listed(rivals)}."
        step = f"Ask whether {listed(rivals)} could be the cause of what you find between the groups."
        findings.append(Finding("look", "columns", text, step))
    return findings


def _value_findings(scan: Scan) -> list[Finding]:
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
    findings = [Finding("note", "values", text, step if len(scan.cells) else "")]
    if n_set_aside := int((scan.flags.var("status") != "ok").sum()):
        text = f"{n_set_aside:,} of {counted(scan.adata.n_vars, 'variable')} could not be judged."
        findings.append(Finding("note", "method", text))
    return findings


def findings(scan: Scan) -> list[Finding]:
    """Return all the findings, the most urgent first."""
    found = [*_batch_findings(scan), *_sample_findings(scan), *_column_findings(scan), *_value_findings(scan)]
    return sorted(found, key=lambda finding: _LEVELS.index(finding.level))


def next_steps(found: list[Finding]) -> list[str]:
    """Return what to do, without repeats."""
    return list(dict.fromkeys(finding.next_step for finding in found if finding.next_step))


def verdict(scan: Scan, found: list[Finding]) -> str:
    """Say in one sentence whether the study is ready to be analysed."""
    n_samples = scan.problems.loc[scan.problems["severity"] == "clear", "sample"].nunique()
    urgent = [counted(n_samples, "sample")] if n_samples else []
    if any(finding.level == "act" and finding.section == "batches" for finding in found):
        urgent.append("the batches")
    if urgent:
        return f"Deal with {' and '.join(urgent)} before you analyse this study."
    if any(finding.level == "look" for finding in found):
        return "Nothing is clearly wrong, but some things deserve a look."
    return "These checks found no problem with the samples" + (" or the batches." if scan.batch_test else ".")


def numbers(scan: Scan) -> dict[str, Any]:
    """Return the findings as plain values, which ``--json`` prints."""
    test = scan.batch_test
    adata = scan.adata
    batch = None
    if test is not None:
        names = ("pvalue", "pvalue_flags", "pvalue_variance", "variance_share")
        batch = {name: None if np.isnan(test.entry[name]) else float(test.entry[name]) for name in names}
        batch["separable"] = bool(test.entry["separable"])
    found = findings(scan)
    return {
        "format": adata.uns["read"]["source"],
        "samples_in": adata.uns["read"]["samples_in"],
        "prepared_as": adata.uns["prepare"]["params"]["kind"],
        "steps": scan.steps,
        "calibrated": not scan.options.published,
        "n_samples": adata.n_obs,
        "n_variables": adata.n_vars,
        "n_analysed": int((scan.flags.var("status") == "ok").sum()),
        "flagged_by": scan.flags.params["method"],
        "n_flagged_cells": len(scan.cells),
        "flagged_samples": scan.flagged_samples(),
        "sample_problems": scan.problems.to_dict("records"),
        "batch": batch,
        "verdict": verdict(scan, found),
        "findings": [finding.text for finding in found],
        "next_steps": next_steps(found),
    }
