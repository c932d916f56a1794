"""What a scan found, in sentences and in plain numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._runtime.messages import counted, listed
from .._slots.batch import SIGNIFICANCE_LEVEL, StoredBatchTest
from ._analysis import Scan

_FEW_PERMUTATIONS = 8  # samples


def flagged_samples(scan: Scan) -> list[str]:
    """Their names, the most deviating first."""
    order = np.argsort(-scan.fit.obs("score"), kind="stable")
    return [str(name) for name in scan.adata.obs_names[order[scan.fit.obs("outlier")[order]]]]


def batch_test(scan: Scan) -> StoredBatchTest | None:
    """If there was one."""
    return StoredBatchTest.of(scan.adata, "batch_effects") if "batch_effects" in scan.adata.uns else None


def _on_cells(scan: Scan) -> str:
    params = scan.fit.params
    judged = int(scan.fit.obs("n_observed").sum())
    flagged = len(scan.cells)
    text = f"Flagged as higher or lower than predicted: {flagged:,} of {judged:,} values ({flagged / judged:.1%})."
    if params.get("fdr"):
        return f"{text} In roughly normal data, at most about {100 * params['fdr']:.3g}% of these flags are false."
    chance = f"{100 * (1 - params['quantile']):.3g}%"
    if not params["calibrated"]:
        return f"{text} Chance alone gives {chance} in a large study, and more with few samples."
    sure = int((scan.cells["q"] <= SIGNIFICANCE_LEVEL).sum())
    return (
        f"{text} Chance alone gives about {chance}. A false discovery rate of {SIGNIFICANCE_LEVEL:.0%} leaves {sure:,}."
    )


def _on_batches(test: StoredBatchTest, n: int) -> list[str]:
    entry = test.entry
    table = test.entry["batches"]
    text = [test.summary_sentence()]
    if entry["pvalue"] < SIGNIFICANCE_LEVEL:
        standing = table.index[table["pvalue_adjusted"] < SIGNIFICANCE_LEVEL]
        text[0] += (
            f" Batches explain {entry['variance_share']:.1%} of the variance, where chance gives "
            f"{entry['variance_share_by_chance']:.1%}."
        )
        text[0] += f" Standing out: {listed(standing)}." if len(standing) and len(table) > 2 else ""
        if "strata_key" not in entry["params"]:
            text.append("No biological groups were named with --strata, so this difference may also be biology.")
    elif entry["separable"] and n <= _FEW_PERMUTATIONS:
        text[0] += f" With {n} samples, the test can hardly find one."
    if entry["separable"] and not table["separable"].all():
        text.append(f"Batch {listed(table.index[~table['separable']])} cannot be separated from biology.")
    return text


def sentences(scan: Scan) -> list[str]:
    """The findings, the most important first."""
    n = scan.adata.n_obs
    names = flagged_samples(scan)
    test = batch_test(scan)
    samples = f"None of the {n:,} samples deviates as a whole."
    if names:
        verb = "deviates" if len(names) == 1 else "deviate"
        samples = f"{len(names):,} of {n:,} samples {verb} as a whole: {listed(names, 8)}."
    text = [*(_on_batches(test, n) if test else []), samples, _on_cells(scan)]
    if aside := int((scan.fit.var("status") != "ok").sum()):
        text.append(f"{aside:,} of {counted(scan.adata.n_vars, 'variable')} could not be judged.")
    return text


def numbers(scan: Scan) -> dict[str, Any]:
    """For ``--json``."""
    test = batch_test(scan)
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
        "n_analysed": int(scan.fit.entry["n_analysed"]),
        "n_flagged_cells": len(scan.cells),
        "flagged_samples": flagged_samples(scan),
        "batch": batch,
        "findings": sentences(scan),
    }
