"""Run all the checks of samples, and keep for each sample the findings that explain it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._design.columns import holds_sex, may_explain_labels, names_batches, names_donors
from .._runtime.messages import listed
from .._runtime.parallel import serial_blas
from .._stats import row_means, row_quantiles, without_infinities
from .labels import LabelCheck, LogValues, Mixture, WrongLabel, check_labels, has_many_small_groups, is_nested
from .quality import (
    Finding,
    distances,
    distant_samples,
    duplicates,
    noise_of_sums,
    percentiles,
    sample_correlations,
    sparse_samples,
)
from .two_groups import CLEAR_SHARE

# Innocent readings of a sample that lies with another group, or far from its own: what another column explains.


def _codes(column: pd.Series) -> np.ndarray:
    return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])


def subgroups(
    samples: Sequence[int], groups: np.ndarray, others: pd.DataFrame, covariates: Sequence[str]
) -> dict[str, list[int]]:
    """Return, for other columns, the samples that together make up most of one of its levels within their group.

    A column counts if it is a covariate, or if it divides the groups further, as mixtures divide a tissue.
    """
    is_odd = pd.Series(np.isin(np.arange(len(groups)), samples))
    found, known = {}, groups >= 0
    for name, column in others.items():
        if name in covariates or may_explain_labels(column) or is_nested(_codes(column)[known], groups[known]):
            cells = is_odd.groupby([groups, _codes(column)]).transform
            is_explained = is_odd & (cells("sum") > 1) & (cells("mean") > 0.5) & column.notna().to_numpy()
            if is_explained.any():
                found[str(name)] = np.flatnonzero(is_explained).tolist()
                is_odd &= ~is_explained
    return found


def coinciding(change: list[WrongLabel], labels: pd.Series, others: pd.DataFrame) -> list[str]:
    """Return the other columns that divide the samples of the groups concerned as the changed labels do.

    Batches may divide them further.
    """
    changed = labels.copy()
    changed.iloc[[each.sample for each in change]] = [each.other for each in change]
    rows = changed.isin([*labels.iloc[[each.sample for each in change]], *(each.other for each in change)]).to_numpy()
    codes = _codes(changed[rows])
    return [
        str(name)
        for name, column in others.items()
        if is_nested(own := _codes(column[rows]), codes) and (names_batches(name) or is_nested(codes, own))
    ]


# Check all the columns of labels, and accuse a sample only where no other column explains it.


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


MIN_SAMPLES = 4  # a sample, and three for the median of the others


class SampleChecks(NamedTuple):
    """Each sample's figures, the check of each column of labels, and the findings, with the clear ones first."""

    missing: np.ndarray
    distance: np.ndarray
    percentiles: np.ndarray
    correlations: np.ndarray
    labels: dict[str, LabelCheck]
    findings: list[Finding]
    explained: list[str]  # sentences on the samples that would be findings but for another column


def _without_subgroups(
    distant: list[Finding], codes: np.ndarray, sheet: Sheet, names: Sequence[str]
) -> tuple[list[Finding], list[str]]:
    """Return the distant samples that no other column explains, and a sentence on each column that explains some."""
    others = sheet.table.drop(columns=sheet.groupby)
    explained = subgroups([each.sample for each in distant], codes, others, sheet.covariates) if sheet.groupby else {}
    sentences = [
        f"{listed([names[at] for at in samples])} lie apart from the rest of their group, which {name!r} may explain."
        for name, samples in explained.items()
    ]
    return [each for each in distant if not any(each.sample in own for own in explained.values())], sentences


def _blanked(Y: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return Y with gaps for these samples, and without a copy if there is none."""
    return np.where(samples, np.nan, Y) if samples.any() else Y


def check_samples(
    Y: np.ndarray,
    counts: np.ndarray | None,
    sheet: Sheet,
    names: Sequence[str],
    is_qc: np.ndarray,
    n_cells: np.ndarray | None = None,
) -> SampleChecks:
    """Check log values, and the ``counts`` behind them if there are any.

    Pooled QCs are meant to be alike. Sums of ``n_cells`` single cells are noisier and shallower the fewer those are.
    """
    if Y.shape[1] < MIN_SAMPLES:
        raise ValueError(f"Samples are compared with each other, which takes at least {MIN_SAMPLES}; got {Y.shape[1]}.")
    Y = without_infinities(Y)
    is_gap = np.isnan(Y)
    if is_gap.all():
        raise ValueError("The data holds no finite value to check.")
    reads = None if counts is None else np.nansum(counts, axis=0) / (1 if n_cells is None else n_cells)
    findings = sparse_samples((~is_gap).sum(axis=0), len(Y), reads, "reads" if n_cells is None else "reads a cell")
    is_empty = np.isin(np.arange(Y.shape[1]), [finding.sample for finding in findings if finding.is_clear])
    if is_gap.all(axis=1).any():
        Y = Y[~is_gap.all(axis=1)]
    usable = _blanked(Y, is_empty)  # what little such a sample has would only mislead
    with serial_blas:
        distinct_counts = None if counts is None else _blanked(counts, is_empty | is_qc)
        findings += duplicates(_blanked(usable, is_qc), distinct_counts, names, are_sums=n_cells is not None)
        correlations = sample_correlations(usable)
    sheet = sheet._replace(table=sheet.table.mask(np.broadcast_to(is_qc[:, None], sheet.table.shape)))
    accusations = check_sheet(LogValues.of(usable), sheet, names)
    findings += accusations.findings

    codes = np.zeros(Y.shape[1], int)
    if keys := list(dict.fromkeys(sheet.groupby + sheet.within)):
        codes = accusations.mended.groupby(keys, sort=False).ngroup().fillna(-1).to_numpy(int)
    codes = np.where(is_qc, codes.max() + 1, codes)
    distance = distances(usable, codes)
    if n_cells is not None:
        distance /= noise_of_sums(distance, n_cells)
        distance /= row_quantiles(distance[None], 0.5)
    # A wrong label explains a distance. A mixture does not rule out a poor sample, whose markers are damaged too.
    mislabelled = {finding.sample for finding in findings if finding.problem == "mislabelled"}
    distant = distant_samples(distance, (~is_gap).sum(axis=0), bool(keys))
    distant, explained = _without_subgroups([f for f in distant if f.sample not in mislabelled], codes, sheet, names)
    findings = sorted(findings + distant, key=lambda finding: (not finding.is_clear, finding.sample))
    figures = row_means(is_gap.T), distance, percentiles(Y), correlations
    return SampleChecks(*figures, accusations.checks, findings, accusations.explained + explained)
