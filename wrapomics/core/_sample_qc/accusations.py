"""Check all the columns of labels, and accuse a sample only where no other column explains it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import listed
from .._linear.roles import holds_sex, may_explain_labels, names_batches, names_donors
from .explanations import coinciding, subgroups
from .findings import Finding
from .labels import LabelCheck, LogValues, Mixture, WrongLabel, check_labels
from .many_groups import has_many_small_groups
from .mixtures import CLEAR_SHARE


class Sheet(NamedTuple):
    """The columns as text, and their names by role: the biological groups, more to check, and those to allow for."""

    table: pd.DataFrame
    groupby: list[str]
    labels: list[str]
    covariates: list[str]
    within: list[str]  # these divide the groups further, for the distances alone


class Accusations(NamedTuple):
    """The check of each column, the findings, sentences on what other columns explain, and the labels as mended."""

    checks: dict[str, LabelCheck]
    findings: list[Finding]
    explained: list[str]
    mended: pd.DataFrame


def _borderline(change: list[WrongLabel]) -> list[WrongLabel]:
    return [each._replace(is_clear=False) for each in change]


def _check(logs: LogValues, sheet: Sheet, name: str) -> LabelCheck:
    covariates = [each for each in dict.fromkeys(sheet.groupby + sheet.covariates) if each != name]
    check = check_labels(logs, sheet.table[name], sheet.table[covariates])
    labels = sheet.table[name]
    is_identity = holds_sex(labels) or names_donors(name) or has_many_small_groups(pd.factorize(labels.dropna())[0])
    if name in sheet.groupby or not check.errors or (is_identity and not names_batches(name)):
        return check
    # Any other column may follow the data only loosely, so it must be plain apart from the wrong labels.
    if check.alike or not all(each.is_clear for error in check.errors for each in error[0]):
        return check._replace(scores=np.full(len(check.scores), np.nan), errors=[])
    if name in sheet.covariates or names_batches(name):  # batches drift into each other
        return check._replace(errors=[[_borderline(change) for change in error] for error in check.errors])
    return check


def _unexplained(change: list[WrongLabel], sheet: Sheet, name: str) -> tuple[list[WrongLabel], dict[str, list[int]]]:
    """Return the wrong labels that stand, and the samples that each other column explains."""
    labels, others = (
        sheet.table[name],
        sheet.table[[each for each in sheet.table if each != name and each not in sheet.within]],
    )
    codes = pd.factorize(labels)[0]
    samples = [each.sample for each in change]
    if has_many_small_groups(
        codes[codes >= 0]
    ):  # some column always divides two small groups, and all groups bore witness
        return change, {}
    for other in coinciding(change, labels, others):
        if name not in sheet.groupby or other in sheet.covariates or may_explain_labels(others[other]):
            return [], {other: samples}
        if others[other].nunique() == labels.nunique():
            change = _borderline(change)
    explained = {} if holds_sex(labels) else subgroups(samples, codes, others, sheet.covariates)
    return [each for each in change if not any(each.sample in own for own in explained.values())], explained


def _decided(error: list[list[WrongLabel]], accused: set[int]) -> list[list[WrongLabel]]:
    """Return the alternative whose samples other columns accuse, or all if there is no single one."""
    supported = [change for change in error if accused >= {each.sample for each in change}]
    return supported if len(supported) == 1 else error


def _findings(error: list[list[WrongLabel]], labels: pd.Series, names: Sequence[str]) -> list[Finding]:
    column, is_either = str(labels.name), len(error) > 1
    is_urgent = is_either and all(each.is_clear for change in error for each in change)
    options = ", or ".join(sorted(" and ".join(sorted(repr(names[each.sample]) for each in own)) for own in error))
    return [
        Finding(
            each.sample,
            "mislabelled",
            each.is_clear and not is_either,
            f"The wrong labels in {column!r} are those of either {options}; the data cannot tell which."
            if is_either
            else f"Its {column} is given as {labels.iloc[each.sample]!r}, but its markers are those of {each.other!r}: "
            f"it scores {each.score:.2f}, where its own group has 0 and that one 1.",
            column,
            is_urgent,
        )
        for change in error
        for each in change
    ]


def _mixture_findings(mixtures: list[Mixture], labels: pd.Series) -> list[Finding]:
    return [
        Finding(
            sample,
            "mixture",
            share > CLEAR_SHARE,
            f"About {share:.0%} of it seems to come from {other!r}, by markers that {labels.iloc[sample]!r} expresses "
            "less.",
            str(labels.name),
        )
        for sample, other, share in mixtures
    ]


def check_sheet(logs: LogValues, sheet: Sheet, names: Sequence[str]) -> Accusations:
    """Check each column. A sample has one finding of each kind, from the first column that shows it most clearly."""
    checks = {name: _check(logs, sheet, name) for name in dict.fromkeys(sheet.groupby + sheet.labels)}
    errors, sentences = [], []
    for name, check in checks.items():
        for error in check.errors:
            judged = [_unexplained(change, sheet, name) for change in error]
            sentences += [
                f"In {name!r}, {listed([names[at] for at in samples])} resemble another group, which {other!r} "
                "may explain."
                for _, explained in judged
                for other, samples in explained.items()
                if name in sheet.groupby
            ]
            if all(change for change, _ in judged):
                errors.append((name, [change for change, _ in judged]))

    accused = {each.sample for _, error in errors if len(error) == 1 for each in error[0] if each.is_clear}
    findings, mended = [], sheet.table.copy()
    for name, error in errors:
        alternatives = _decided(error, accused)
        findings += _findings(alternatives, sheet.table[name], names)
        for each in alternatives[0]:
            mended.loc[each.sample, name] = each.other
    findings += [f for name in sheet.groupby for f in _mixture_findings(checks[name].mixtures, sheet.table[name])]
    first: dict[tuple[int, str], Finding] = {}
    for finding in sorted(findings, key=lambda each: not each.is_clear):
        first.setdefault((finding.sample, finding.problem), finding)
    return Accusations(checks, list(first.values()), sentences, mended)
