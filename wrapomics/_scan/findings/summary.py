"""All the findings of a scan, its verdict, and both as plain values."""

from __future__ import annotations

from typing import Any, get_args

import numpy as np

from ..._runtime.messages import counted
from ..results import Scan
from .correction import correction_findings
from .design import batch_findings, column_findings, hidden_group_findings
from .finding import Finding, Level, unchecked
from .new_samples import new_sample_findings
from .run import run_findings
from .samples import sample_findings, value_findings
from .sheet import sheet_findings, unmatched_findings

_PARTS = (
    sheet_findings,
    batch_findings,
    correction_findings,
    sample_findings,
    run_findings,
    hidden_group_findings,
    column_findings,
    value_findings,
)


def most_urgent_first(found: list[Finding]) -> list[Finding]:
    """Sort findings by their level, and put first among the notes what was not checked."""
    return sorted(
        found, key=lambda each: (get_args(Level).index(each.level), each.level == "note" and each.kind != "unchecked")
    )


def findings(scan: Scan) -> list[Finding]:
    """Return all the findings, the most urgent first."""
    if scan.reference is None:
        found = [finding for part in _PARTS for finding in part(scan)]
    else:
        found = unmatched_findings(scan) + new_sample_findings(scan, scan.reference) + value_findings(scan)
    n_spare = scan.adata.uns.get("read", {}).get("n_only_in_sheet")
    if n_spare and not scan.unmatched.only_in_sheet and scan.reference is None:  # they were named when it was read
        text = f"The sheet listed {counted(int(n_spare), 'sample')} that the table lacks."
        found.append(
            Finding("look", "sheet", "samples", text, "Check that no sample was lost on the way to the table.")
        )
    found += [unchecked(topic, reason) for topic, reason in scan.skipped.items()]
    return most_urgent_first(found)


def next_steps(found: list[Finding]) -> list[str]:
    """Return what to do, without repeats."""
    return list(dict.fromkeys(finding.next_step for finding in found if finding.next_step))


def _in_words(items: list[str]) -> str:
    *others, final = dict.fromkeys(items)
    return f"{', '.join(others)} and {final}" if others else final


def verdict(scan: Scan, found: list[Finding]) -> str:
    """Say in one sentence whether the study is ready to be analysed, and what that does not cover."""
    n_samples = scan.problems.loc[scan.problems["severity"] == "clear", "sample"].nunique()
    return verdict_of(found, n_samples, has_batches=scan.batch_test is not None)


def verdict_of(found: list[Finding], n_samples: int, *, has_batches: bool) -> str:
    """Return the `verdict` on some findings, of which ``n_samples`` samples have a clear one."""
    urgent = [counted(n_samples, "sample")] if n_samples else []
    if urgent := urgent + [finding.topic for finding in found if finding.level == "act" and finding.topic]:
        return f"Deal with {_in_words(urgent)} before you analyse this study."
    left = [finding.topic for finding in found if finding.kind == "unchecked"]
    if len(labels := [topic for topic in left if "labels" in topic]) > 1:
        left = ["some labels" if topic in labels else topic for topic in left]
    if any(finding.level == "look" for finding in found):
        gaps = f", and {_in_words(left)} could not be checked" if left else ""
        return f"Nothing is clearly wrong, but some things deserve a look{gaps}."
    if left:
        return f"Nothing was found, but {_in_words(left)} could not be checked."
    return "These checks found no problem with the samples" + (" or the batches." if has_batches else ".")


def _details(finding: Finding) -> dict[str, Any]:
    plain = {name: getattr(finding, name) for name in ("kind", "level", "text", "samples", "column", "cell_type")}
    return plain | {"samples": [str(name) for name in finding.samples]}


def plain_findings(found: list[Finding], first_line: str) -> dict[str, Any]:
    """Return the findings and their verdict as plain values."""
    return {
        "status": found[0].level,
        "verdict": first_line,
        "findings": [finding.text for finding in found],
        "details": [_details(finding) for finding in found],
        "next_steps": next_steps(found),
    }


def numbers(scan: Scan) -> dict[str, Any]:
    """Return the findings as plain values, which ``--json`` prints and summary.json holds."""
    test = scan.batch_test
    adata, read = scan.adata, scan.adata.uns.get("read", {})
    batch = None
    if test is not None:
        names = ("pvalue", "pvalue_flags", "pvalue_variance", "variance_share")
        batch = {name: None if np.isnan(test.entry[name]) else float(test.entry[name]) for name in names}
        batch["separable"] = bool(test.entry["separable"])
    found = findings(scan)
    return {
        "format": read.get("source"),
        "samples_in": read.get("samples_in", "rows"),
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
        **plain_findings(found, verdict(scan, found)),
    }
