"""Combine the findings of all cell types, allowing for the number of types tested."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
from anndata import AnnData

from .._batches.composition import batch_pvalue, composition
from .._batches.design import BatchDesign
from .._batches.slots import SIGNIFICANCE_LEVEL, format_pvalue
from .._runtime.messages import counted, listed
from .analysis import MIN_SCANNED_SAMPLES
from .atlas import Atlas, TypeScan
from .effects import association_step, covariate_findings
from .findings import NAMED, PROBLEMS, WORTH_A_CHECK, Finding, Level, lost_findings, unchecked
from .summary import Conclusions, last_step, most_urgent_first, verdict

_MIN_ODDS_RATIO = 3.0  # of a share that is worth a look; a rule of thumb
_OF_THE_SHEET = {"sheet", "confounded"}  # these kinds are the same in every type


def _in_type(finding: Finding, name: str) -> Finding:
    return finding._replace(text=f"In {name!r}: {finding.text}", cell_type=name, shown_type=name)


def _shown_in(own: TypeScan) -> list[Finding]:
    """Return a type's findings as those of the whole study, whose evidence is in that type."""
    return [each._replace(shown_type=own.name) for each in own.found]


def _bonferroni_level(atlas: Atlas) -> float:
    """Return Bonferroni's level, for a test in each type and one of the shares."""
    return SIGNIFICANCE_LEVEL / (len(atlas.types) + 1)


def judged_problems(atlas: Atlas) -> pd.DataFrame:
    """Return the problems with the ``level`` of each donor's, and in how many ``n_types`` the donor has it.

    A label belongs to the donor, so it is not urgent if it looks wrong in one type and right in others. Among many
    types, chance gives some borderline sums, so a single one is only noted.
    """
    table, samples = atlas.problems, atlas.samples
    table = table.assign(family=table["problem"].replace("sparse", "outlier"))  # both mean a poor sample
    by_donor = [table["sample"], table["family"]]
    n_types = table["cell_type"].groupby(by_donor).transform("nunique")
    is_clear = (table["severity"] == "clear").groupby(by_donor).transform("any").astype(bool)
    n_checked = samples.filter(like="qc_swap_score_").notna().any(axis=1).groupby(samples["sample"]).sum()
    is_doubted = (table["problem"] == "mislabelled") & (n_types == 1) & (table["sample"].map(n_checked) > 2)
    is_alone = ~is_clear & (n_types == 1) & (len(atlas.types) > 1)
    return table.assign(n_types=n_types, level=np.select([is_alone, is_clear & ~is_doubted], ["note", "act"], "look"))


def _sample_findings(atlas: Atlas) -> list[Finding]:
    table, findings = judged_problems(atlas), []
    is_of_donor = table["n_types"] > 1
    keys = [table["level"], is_of_donor, table["family"].where(is_of_donor, table["problem"])]
    for (level, is_donor, _, name), found in table.groupby(
        [*keys, table["sample"].where(is_of_donor, table["cell_type"])], sort=False
    ):
        worst = found.sort_values("severity", ascending=False, kind="stable").iloc[0]
        (words, step), samples = PROBLEMS[worst["problem"]], list(found["sample"].unique())
        own = atlas.problem_findings[worst["cell_type"], worst["sample"], worst["problem"]]
        column = own.column
        words += f" in “{column}”" if column else ""
        text = f"{'Clearly' if level == 'act' else 'Possibly'} {words}: {listed(samples, NAMED)}"
        if is_donor:
            types, n_types = found["cell_type"].unique(), int((atlas.sums.samples == name).sum())
            text += f", in {len(types)} of its {n_types} cell types: {listed(types, NAMED)}"
        text += f". {worst['evidence']}" if len(samples) == 1 else "."
        step = "" if level == "note" or (level == "look" and worst["problem"] not in WORTH_A_CHECK) else step
        finding = Finding(cast(Level, level), worst["problem"], own.section, text, step, samples, column)
        findings.append(finding._replace(shown_type=worst["cell_type"]) if is_donor else _in_type(finding, str(name)))
    either = [each for own in atlas.types for each in _shown_in(own) if each.kind == "mislabelled" and each.topic]
    return findings + list({each.text: each for each in either}.values())


def _batch_findings(atlas: Atlas) -> list[Finding]:
    if (batch := atlas.design.batch) is None:
        return []
    findings, clean, untested = list[Finding](), list[str](), list[str]()
    for own in atlas.types:
        found = [
            each
            for each in own.found
            if each.column == batch and each.kind in {"batch", "unchecked"} and "labels" not in each.topic
        ]
        if own.batch_pvalue < _bonferroni_level(atlas):
            findings += [_in_type(each, own.name) for each in found if each.kind == "batch"]
            findings += [
                _in_type(each, own.name) for each in own.found if (each.kind, each.level) == ("correction", "look")
            ]
        else:
            is_weak = np.isnan(own.batch_pvalue) or any(each.kind == "unchecked" for each in found)
            (untested if is_weak else clean).append(own.name)
    if clean:
        text = (
            f"There is no evidence that “{batch}” matters in {listed(clean, NAMED)}, given the number of types tested."
        )
        findings.append(Finding("note", "checked", "map", text, column=batch))
    if untested:
        text = f"Too few samples allow a test of “{batch}” in {listed(untested, NAMED)}."
        findings.append(unchecked("some batches" if clean or findings else "the batches", text, column=batch))
    return findings


def _column_findings(atlas: Atlas) -> list[Finding]:
    """Name the other columns that the data varies with in some type, and any hidden groups."""
    roles = {*atlas.design.other_roles, *(atlas.design.covariates or ()), atlas.subject}
    findings, types_of = [], dict[str, list[str]]()
    for own in atlas.types:
        columns = {name for name, q in own.column_qvalues.items() if q < _bonferroni_level(atlas)} - roles
        findings += [_in_type(each, own.name) for each in own.found if each.kind == "hidden_groups"]
        for name in sorted(columns):
            types_of.setdefault(name, []).append(own.name)
    for name, types in types_of.items():
        text = f"The data varies with {name!r} in {listed(types, NAMED)}."
        only = types[0] if len(types) == 1 else None
        finding = Finding("look", "association", "columns", text, association_step(), column=name, cell_type=only)
        findings.append(finding._replace(shown_type=types[0]))
    return findings


def _composition_findings(atlas: Atlas) -> list[Finding]:
    sizes, sheet, design = atlas.sums.sizes, atlas.sums.sheet, atlas.design
    if sizes is not None and sizes.shape[1] < 2:
        return []
    if sizes is None or len(sizes := sizes[sizes.sum(axis=1) > 0]) < MIN_SCANNED_SAMPLES:
        reason = "the donors or their numbers of cells are not known" if sizes is None else "the samples are too few"
        return [unchecked("the shares of the types", f"The types' shares were not checked, as {reason}.")]
    sheet, is_absent = sheet.loc[sizes.index], sizes.isna().to_numpy()
    # A sum that is absent may have been dropped for having few cells, so it gets the most usual number that allows.
    usual = np.outer(sizes.sum(axis=1), sizes.div(sizes.sum(axis=1), axis=0).median())
    sizes = sizes.mask(is_absent, np.minimum(usual, max(sizes.min().min() - 1, 0)))
    groups = design.joint_condition(AnnData(obs=sheet)) if design.conditions else None
    codes = np.zeros(len(sheet), int) if groups is None else pd.factorize(groups)[0]
    found = composition(sizes.to_numpy(float), codes)
    is_far = (found.pvalues < SIGNIFICANCE_LEVEL) & (abs(found.log_odds_ratios) > np.log(_MIN_ODDS_RATIO))
    findings = []
    for row in np.flatnonzero(is_far.any(axis=1)):
        at = np.where(is_far[row], abs(found.z[row]), 0).argmax()
        share = f"{'at most ' * bool(is_absent[row, at])}{found.shares[row, at]:.0%}"
        text = (
            f"The composition of {sizes.index[row]!r} is far from the others': {share} of its "
            f"cells are {sizes.columns[at]!r}, against {found.expected[row, at]:.0%} in comparable samples."
        )
        findings.append(Finding("look", "composition", "map", text, samples=[sizes.index[row]]))
    if design.batch is not None and sheet[design.batch].nunique() < sheet[design.batch].count():
        batches = BatchDesign.of(sheet[design.batch], groups, sheet[design.subject] if design.subject else None)
        pvalue = batch_pvalue(found.z, batches.within_subjects() or batches, atlas.options.seed)
        if pvalue < _bonferroni_level(atlas):
            text = f"The shares of the cell types differ by “{design.batch}” ({format_pvalue(pvalue)})."
            step = f"Give {design.batch!r} to tests of the types' abundance as a covariate."
            findings.append(Finding("look", "batch", "map", text, step, column=design.batch, topic="the batches"))
    text = f"The shares of the cell types show nothing unusual{' within each condition' * (groups is not None)}."
    return findings or [Finding("note", "checked", "map", text)]


def _unchecked_findings(atlas: Atlas) -> list[Finding]:
    """Name the types that were not scanned, and the checks that could be made in no type."""
    topic = "some cell types" if atlas.types else "the cell types"
    findings = [
        unchecked(topic, f"{name!r} was not scanned: {reason}.")._replace(cell_type=name, section="map")
        for name, reason in atlas.skipped.items()
    ]
    left = [
        {
            each.column or each.topic: each
            for each in _shown_in(own)
            if each.kind == "unchecked" and each.topic != "the batches"
        }
        for own in atlas.types
    ]
    for key in dict.fromkeys(key for own in left for key in own):
        types = [own.name for own, keys in zip(atlas.types, left, strict=True) if key in keys]
        finding = next(own[key] for own in left if key in own)._replace(level="note", samples=())
        if len(types) == len(left):
            findings.append(finding._replace(text=f"In every cell type: {finding.text}"))
        elif finding.column is None:  # for a donor's label, one type that can check it is enough
            findings.append(finding._replace(text=f"In {listed(types, NAMED)}: {finding.text}"))
    return findings


def _value_finding(atlas: Atlas) -> Finding:
    counts = atlas.flagged["cell_type"].value_counts()
    n_tested = sum(each.n_tested for each in atlas.types)
    text = f"Flagged as higher or lower than predicted: {len(atlas.flagged):,} of {n_tested:,} values"
    text += f", most in {counts.index[0]!r}." if len(counts) else "."
    return Finding("note", "values", "flagged", text)


def atlas_conclusions(atlas: Atlas) -> Conclusions:
    """Return the findings of all cell types, with their verdict."""
    found = []
    if atlas.types:
        fullest = max(atlas.types, key=lambda each: len(each.samples))
        found = [each for each in _shown_in(fullest) if each.kind in _OF_THE_SHEET]
        found += [*_batch_findings(atlas), *_sample_findings(atlas), *_column_findings(atlas), _value_finding(atlas)]
        found += [each._replace(shown_type=fullest.name) for each in covariate_findings(atlas.design, atlas.subject)]
    if empty := atlas.sums.empty:
        text = f"Left out {counted(len(empty), 'empty sum')}: {listed(empty, NAMED)}."
        found.append(Finding("note", "sparse", "", text, samples=empty))
    found = most_urgent_first(
        lost_findings(atlas.sums.lost, "map") + _composition_findings(atlas) + found + _unchecked_findings(atlas)
    )
    urgent = {name for each in found if each.level == "act" and not each.topic for name in each.samples}
    step = last_step(atlas.design) if atlas.types else ""
    return Conclusions(verdict(found, len(urgent), has_batches=atlas.design.batch is not None), found, step)


def atlas_numbers(atlas: Atlas) -> dict[str, Any]:
    """Return the sizes and results as plain values, with the keys that a bulk scan has."""
    pvalues = [each.batch_pvalue for each in atlas.types if not np.isnan(each.batch_pvalue)]
    batch = {"pvalue": min(min(pvalues) * (len(atlas.types) + 1), 1.0) if pvalues else None, "separable": bool(pvalues)}
    batch |= dict.fromkeys(("pvalue_flags", "pvalue_variance", "variance_share"))
    deviating = atlas.samples.get("ddc_outlier", pd.Series(False, atlas.samples.index)).eq(True)
    return {
        "format": atlas.read.get("source"),
        "samples_in": atlas.read.get("samples_in", "rows"),
        "prepared_as": "counts",
        "steps": atlas.steps,
        "calibrated": not atlas.options.published,
        "n_samples": len(atlas.sums.sheet),
        "n_variables": atlas.sums.adata.n_vars,
        "n_analysed": max((each.n_tested // len(each.samples) for each in atlas.types), default=0),
        "cell_types": [each.name for each in atlas.types],
        "flagged_by": "fastddc" if atlas.options.published else "outliers",
        "n_flagged_cells": len(atlas.flagged),
        "flagged_samples": list(atlas.samples.loc[deviating, "sample"].unique()),
        "sample_problems": atlas.problems.to_dict("records"),
        "batch": None if atlas.design.batch is None else batch,
    }
