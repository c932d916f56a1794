"""List the checks of a scan, with the share of the study that each one covers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._runtime.messages import option_text
from ..._sample_qc.quality import MIN_GROUP_SIZE
from ..._store.reading import column
from ..findings import Finding
from ..results import Scan


class Check(NamedTuple):
    """A check, the share of the samples or variables that it covers, and why it does not cover all."""

    name: str
    share: float
    reason: str = ""


def _label_checks(scan: Scan, reasons: dict[str | None, str]) -> list[Check]:
    """List the checks that compare samples with their groups. That of labels covers a share of all swaps."""
    if (stored := scan.checks) is None:
        return []
    checks = []
    for name, answer in stored.entry["labels"].items():
        share = float(np.isfinite(stored.obs(f"swap_score_{name}")).mean()) if answer == "checked" else 0.0
        if n_alike := len(stored.alike(name)):
            share *= max(1 - n_alike / max(math.comb(column(scan.adata, "obs", name).nunique(), 2), 1), 0)
        reason = (
            "Not QCs or lone samples, nor groups that differ too little." if share else "The groups differ too little."
        )
        checks.append(Check(f"labels in “{name}”", share, reasons.get(name, "" if share == 1 else reason)))
    checks = checks or [Check("labels", 0.0, "No sheet gives groups of samples, so a swap would go unseen.")]
    share = float(np.isfinite(stored.obs("distance")).mean())
    reason = f"A sample needs enough values, and a group of at least {MIN_GROUP_SIZE}."
    checks.append(Check("outlying samples", share, reason * (share < 1)))
    if not scan.design.conditions:
        return [*checks, Check("mixtures", 0.0, f"No groups were named with {option_text('condition')}.")]
    share = float(np.isfinite([stored.mixture_shares(name) for name in scan.design.conditions]).any(axis=0).mean())
    return [*checks, Check("mixtures", share, "Only groups with many strong markers show a mixture." * (share < 1))]


def coverage(scan: Scan, found: list[Finding]) -> list[Check]:
    """List the checks, those that were not made first."""
    left = [each for each in found if each.kind == "unchecked"]
    of_labels = {each.column: each.text for each in left if "labels" in each.topic}
    others = {each.topic: each.text for each in left if "labels" not in each.topic}
    n_judged = int((scan.flags.var("status") == "ok").sum())
    n_variables = scan.adata.n_vars if scan.reference is None else scan.reference.n_vars
    reason = " ".join(filter(None, (others.pop(topic, "") for topic in ("most variables", "some variables"))))
    if n_judged < n_variables:
        reason = reason or f"{n_variables - n_judged:,} of {n_variables:,} variables could not be judged."
    made = {
        "whole samples": scan.fit is not None,
        "duplicates": scan.checks is not None,
        "the batches": scan.batch_test is not None and bool(scan.batch_test.entry["separable"]),
        "drift": scan.run.drift is not None,
        "the precision": scan.design.qc_samples is not None,
        "hidden groups": "hidden_factors" in scan.adata.uns,
        "the sheet's columns": scan.associations is not None,
    }
    absent = {
        "the batches": "No batch was named." if scan.batch_test is None else "They cannot be told from the condition.",
        "drift": "The sheet gives no order of the run.",
        "hidden groups": "The samples are too few.",
        "the sheet's columns": "No sheet gives groups or quantities.",
    }
    checks = [Check("single values", n_judged / n_variables, reason), *_label_checks(scan, of_labels)]
    checks += [Check(topic, 0.0, text) for topic, text in others.items()]
    for topic in [topic for topic in made if topic not in others]:
        if made[topic] or (topic in absent and scan.reference is None):
            checks.append(Check(topic, float(made[topic]), "" if made[topic] else absent[topic]))
    return sorted(checks, key=lambda check: check.share)
