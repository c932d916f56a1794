"""What a scan found, in sentences and in plain numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._runtime.messages import counted, listed
from .._slots.batch import SIGNIFICANCE_LEVEL, StoredBatchTest
from .analysis import Scan

_PROBLEM_WORDS = {
    "sparse": "too sparse",
    "outlier": "unlike comparable samples",
    "mislabelled": "mislabelled",
    "mixture": "mixed with another group",
    "duplicate": "duplicated",
}
_FEW_SAMPLES = 8  # two batches of 4 allow only 35 distinct permutations


def _cell_sentence(scan: Scan) -> str:
    """Say how many values are flagged, and how many chance alone would give."""
    params = scan.flags.params
    n_tested = int(scan.flags.obs("n_observed").sum())
    text = f"Flagged as higher or lower than predicted: {len(scan.cells):,} of {n_tested:,} values"
    if params.get("fdr"):
        return f"{text}, at a false discovery rate of {100 * params['fdr']:.3g}% within each sample."
    text += f" ({len(scan.cells) / n_tested:.1%})."
    chance = f"{100 * (1 - params['quantile']):.3g}%"
    if params["method"] != "outliers":
        return f"{text} Chance alone gives {chance} in a large study, and more with few samples."
    n_discoveries = int((scan.cells["q"] <= SIGNIFICANCE_LEVEL).sum())
    return (
        f"{text} Chance alone gives about {chance}. "
        f"A false discovery rate of {SIGNIFICANCE_LEVEL:.0%} leaves {n_discoveries:,}."
    )


def _batch_sentences(test: StoredBatchTest, n_samples: int) -> list[str]:
    """Say whether batches differ, which of them do, and what the design keeps the test from seeing."""
    entry = test.entry
    batches = entry["batches"]
    finding = test.summary_sentence()
    caveats = []
    if entry["pvalue"] < SIGNIFICANCE_LEVEL:
        finding += (
            f" Batches explain {entry['variance_share']:.1%} of the variance, where chance gives "
            f"{entry['variance_share_by_chance']:.1%}."
        )
        significant = batches.index[batches["pvalue_adjusted"] < SIGNIFICANCE_LEVEL]
        if len(significant) and len(batches) > 2:
            finding += f" Standing out: {listed(significant)}."
        if "strata_key" not in entry["params"]:
            caveats.append("No biological groups were named with --condition, so this difference may also be biology.")
    elif entry["separable"] and n_samples <= _FEW_SAMPLES:
        finding += f" With {n_samples} samples, the test can hardly find one."
    if entry["separable"] and not batches["separable"].all():
        caveats.append(f"Batch {listed(batches.index[~batches['separable']])} cannot be separated from biology.")
    return [finding, *caveats]


def _sample_sentence(scan: Scan) -> str:
    """Say which samples deviate as a whole."""
    names = scan.flagged_samples()
    if not names:
        return f"None of the {scan.adata.n_obs:,} samples deviates as a whole."
    verb = "deviates" if len(names) == 1 else "deviate"
    return f"{len(names):,} of {scan.adata.n_obs:,} samples {verb} as a whole: {listed(names, 8)}."


def _problem_sentences(scan: Scan) -> list[str]:
    """Say which samples have each kind of problem, the clear ones first."""
    findings = []
    for (severity, problem), found in scan.problems.groupby(["severity", "problem"], sort=False):
        certainty = "Clearly" if severity == "clear" else "Possibly"
        sentence = f"{certainty} {_PROBLEM_WORDS[problem]}: {listed(found['sample'], 8)}."
        findings.append(f"{sentence} {found['evidence'].iloc[0]}" if len(found) == 1 else sentence)
    return findings


def sentences(scan: Scan) -> list[str]:
    """Return the findings as sentences, the most important first."""
    findings = [] if scan.batch_test is None else _batch_sentences(scan.batch_test, scan.adata.n_obs)
    findings += [*_problem_sentences(scan), _sample_sentence(scan), _cell_sentence(scan)]
    if n_set_aside := int((scan.flags.var("status") != "ok").sum()):
        findings.append(f"{n_set_aside:,} of {counted(scan.adata.n_vars, 'variable')} could not be judged.")
    return findings


def numbers(scan: Scan) -> dict[str, Any]:
    """Return the findings as plain values, which ``--json`` prints."""
    test = scan.batch_test
    adata = scan.adata
    batch = None
    if test is not None:
        names = ("pvalue", "pvalue_flags", "pvalue_variance", "variance_share")
        batch = {name: None if np.isnan(test.entry[name]) else float(test.entry[name]) for name in names}
        batch["separable"] = bool(test.entry["separable"])
    return {
        "format": adata.uns["read"]["source"],
        "samples_in": adata.uns["read"]["samples_in"],
        "prepared_as": adata.uns["prepare"]["params"]["kind"],
        "steps": scan.steps,
        "calibrated": scan.fit.params["calibrated"],
        "n_samples": adata.n_obs,
        "n_variables": adata.n_vars,
        "n_analysed": int((scan.flags.var("status") == "ok").sum()),
        "flagged_by": scan.flags.params["method"],
        "n_flagged_cells": len(scan.cells),
        "flagged_samples": scan.flagged_samples(),
        "sample_problems": scan.problems.to_dict("records"),
        "batch": batch,
        "findings": sentences(scan),
    }
