"""Faults of the sample sheet itself."""

from __future__ import annotations

import re

import pandas as pd

from ..._design.columns import has_ranges, is_quantity
from ..._runtime.messages import counted, listed
from ..._store.reading import column, sheet_columns
from ..results import Scan
from .finding import NAMED, Finding, Level

_TOPIC = "the sheet"


def _spellings(name: str, labels: pd.Series, level: Level) -> list[Finding]:
    """Name the labels that differ only in case or spacing, and the samples with the rarer spellings."""
    counts = labels.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    plain = counts.index.map(lambda label: re.sub(r"\s+", "", label).casefold())
    if not plain.has_duplicates or counts.iloc[0] == 1:  # names of single samples, such as wells, may differ so
        return []
    alike = [" and ".join(map(repr, own)) for own in counts.index.groupby(plain).values() if len(own) > 1]
    samples = list(labels.index[labels.isin(counts.index[plain.duplicated()])])
    text = (
        f"Labels in “{name}” differ only in case or spacing, and were taken as different groups: "
        f"{'; '.join(alike[:NAMED])}{' and more' * (len(alike) > NAMED)}. See {listed(samples, NAMED)}."
    )
    step = "Spell each group of the sheet in one way, and scan again."
    return [Finding(level, "sheet", "samples", text, step, samples, name, _TOPIC)]


def _lone_and_missing(name: str, labels: pd.Series, named: set[str], *, may_be_alone: bool) -> list[Finding]:
    """Name the samples that are a group of their own, and those without a label, unless they are ``named`` already."""
    cases = {
        "without a label": labels.isna(),
        "in a group of one": (labels.map(labels.value_counts()) == 1) & (not may_be_alone),
    }
    findings = []
    for words, is_case in cases.items():
        if samples := [sample for sample in labels.index[is_case] if sample not in named]:
            text = f"“{name}” has {counted(len(samples), 'sample')} {words}: {listed(samples, NAMED)}."
            step = "Check the sheet for typing errors and empty cells: a sample needs others of its group."
            findings.append(Finding("look", "sheet", "samples", text, step, samples, name))
    return findings


def unmatched_findings(scan: Scan) -> list[Finding]:
    """Name the samples that only the table or only the sheet has."""
    only_in_table, only_in_sheet = scan.unmatched
    step = "Use the same names of samples in the table and in the sheet, and scan again."
    findings = []
    if only_in_table:
        text = f"The sheet has no row for {listed(only_in_table, NAMED)}, so no label was used for those."
        findings.append(Finding("act", "sheet", "samples", text, step, only_in_table, topic=_TOPIC))
    if only_in_sheet and scan.reference is None:  # one sheet may serve many new samples
        text = f"The sheet lists {listed(only_in_sheet, NAMED)}, which the table lacks."
        step = step if only_in_table else "Check that no sample of the sheet was lost on the way to the table."
        findings.append(Finding("look", "sheet", "samples", text, step, only_in_sheet))
    return findings


def sheet_findings(scan: Scan) -> list[Finding]:
    """Say which samples do not match, and which labels look like slips."""
    findings, roles = unmatched_findings(scan), scan.options.named_columns
    are_ranges = any(has_ranges(column(scan.adata, "obs", name)) for name in scan.options.conditions)
    for name in dict.fromkeys(roles + sheet_columns(scan.adata)):
        values = column(scan.adata, "obs", name)
        if name not in roles and is_quantity(values):
            continue
        labels = values.astype(object).map(str, na_action="ignore").set_axis(scan.adata.obs_names)
        own = _spellings(str(name), labels.dropna(), "act" if name in roles else "look") if labels.notna().any() else []
        if name in roles:
            named = {*scan.unmatched.only_in_table, *(sample for each in own for sample in each.samples)}
            if scan.run.qcs is not None and name != scan.options.batch:
                named |= set(labels.index[scan.run.qcs.is_control])
            may_be_alone = name == scan.options.subject or (name == scan.options.condition and are_ranges)
            own += _lone_and_missing(name, labels, named, may_be_alone=may_be_alone)
        findings += own
    return findings
