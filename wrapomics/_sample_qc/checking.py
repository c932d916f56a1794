"""Run all the checks of samples. Confounders are checked before a sample is called mislabelled or an outlier."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._columns import holds_sex, names_batches, names_donors, names_replicates
from .._design.matrix import ColumnSpace, design_matrix
from .._design.regression import ObservedDesign, by_regression_blocks, robust_regression
from .._design.study import StudyDesign, control_mask
from .._matrix import Matrix
from .._runtime.messages import listed
from .._runtime.parallel import serial_blas, spans
from .._schema import stored
from .._stats import without_infinities
from .._types import Values
from . import quality, thresholds
from .labels import (
    LabelCheck,
    MarkerCandidates,
    check_labels,
    has_many_small_groups,
    influential_columns,
    is_nested,
    level_codes,
    n_not_nested,
)
from .quality import Finding, stand_in
from .two_groups import LabelError, Relabelling, WrongLabel, most_relabelled

MIN_SAMPLES = 4  # a sample, and three for the median of the others
_LOADED_TOGETHER = 256  # variables, so that turning them into rows stays in the cache


class Sheet(NamedTuple):
    """The columns of the sheet, and their roles."""

    table: pd.DataFrame  # as text, with ranges for a quantity
    quantities: dict[str, np.ndarray]  # the columns that have an order, as numbers
    design: StudyDesign
    labels: tuple[str, ...]  # checked besides the conditions
    within: tuple[str, ...]  # these divide the groups further, for the distances alone

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that make rightly labelled samples differ."""
        return self.design.covariates or ()


@dataclass(frozen=True, kw_only=True)
class SampleChecks:
    """Each sample's figures, the check of each column of labels, and the findings, with the clear ones first."""

    missing: np.ndarray = stored("obs")
    reads: np.ndarray | None = stored("obs")
    distance: np.ndarray = stored("obs")
    percentiles: np.ndarray = stored("obsm")
    correlations: Values = stored("obsp")
    labels: dict[str, LabelCheck]
    findings: list[Finding]
    influential: list[str]  # the columns that the data varies with, within the conditions
    explained: list[str]  # a sentence for each finding that was dropped because another column may explain it


def _subgroups(samples: Sequence[int], groups: np.ndarray, others: pd.DataFrame) -> dict[str, list[int]]:
    """Return, for each other column, the unusual samples of which two or more make up most of a level in a group."""
    is_unusual, found = pd.Series(np.isin(np.arange(len(groups)), samples)), {}
    for name, column in others.items() if len(samples) > 1 else ():
        per_level = is_unusual.groupby([groups, level_codes(column)]).transform
        is_explained = is_unusual & (per_level("sum") > 1) & (per_level("mean") > 0.5) & column.notna().to_numpy()
        if is_explained.any():
            found[str(name)] = np.flatnonzero(is_explained).tolist()
            is_unusual &= ~is_explained
    return found


def _divides(sheet: Sheet, name: str, rows: np.ndarray, codes: np.ndarray) -> bool:
    """Whether a column divides some samples into the two groups ``codes``: by its levels, or at some value."""
    if name in sheet.quantities and np.isfinite(values := sheet.quantities[name][rows]).all():
        ends = pd.Series(values).groupby(codes).agg(["min", "max"])
        if ends["min"].max() > ends["max"].min():
            return True
    levels = level_codes(sheet.table[name][rows])
    return levels.max() < min(thresholds.MAX_EXPLAINING_LEVELS, len(levels) // 2) and is_nested(levels, codes)


def _unexplained(
    relabelling: Relabelling, check: LabelCheck, sheet: Sheet, name: str
) -> tuple[Relabelling, dict[str, list[int]]]:
    """Return the wrong labels that no other column explains, and the samples that each other column does explain."""
    labels, others = sheet.table[name], sheet.table.drop(columns=[name, *sheet.within])
    if has_many_small_groups(labels):  # some column then matches by chance, so only those that were allowed for count
        return relabelling, {}
    samples, corrected = [each.sample for each in relabelling], labels.copy()
    corrected.iloc[samples] = [each.group for each in relabelling]
    codes = pd.factorize(corrected)[0]
    # Any other sample that leans towards another group speaks for no reading.
    is_involved = corrected.isin([*labels.iloc[samples], *corrected.iloc[samples]]).to_numpy()
    rows = is_involved & (
        ~(check.scores > thresholds.MIDDLE) | np.isin(np.arange(len(codes)), [each.sample for each in check.wrong])
    )
    for other, column in others.items():
        # A column that merely pools groups that all differ, as "treated" does two drugs, is a summary of the labels.
        is_coarser = column.nunique() < labels.nunique() and is_nested(
            codes[codes >= 0], level_codes(column[codes >= 0])
        )
        is_summary = is_coarser and not check.alike and other not in sheet.covariates
        if not is_summary and _divides(sheet, str(other), rows, codes[rows]):
            return [], {str(other): samples}
    # A level explains its samples only if they all resemble one group.
    pure = others.apply(lambda own: own.where(corrected.where(rows).groupby(own).transform("nunique") == 1))
    explained = {} if holds_sex(labels) else _subgroups(samples, pd.factorize(labels)[0], pure)
    return [each for each in relabelling if not any(each.sample in own for own in explained.values())], explained


def _influential(candidates: MarkerCandidates, sheet: Sheet) -> list[str]:
    """Return the columns that the data varies with, within the conditions."""
    conditions = sheet.table[list(sheet.design.conditions)]
    others = sheet.table.drop(columns=conditions.columns)
    for name in set(sheet.within) & set(others):  # it may be a clustering, which follows the true labels
        levels, most = level_codes(others[name]), most_relabelled(len(others))
        if any(n_not_nested(levels, level_codes(own)) <= most for _, own in conditions.items()):
            others = others.drop(columns=name)
    return influential_columns(candidates, conditions, others)


def _as_borderline(relabelling: Relabelling) -> Relabelling:
    return [each._replace(is_clear=False) for each in relabelling]


def _check_column(candidates: MarkerCandidates, sheet: Sheet, name: str, allowed_for: list[str]) -> LabelCheck:
    """Check one column's labels, allowing for some others."""
    labels, conditions = sheet.table[name], sheet.design.conditions
    check = check_labels(candidates, labels, sheet.table[[each for each in allowed_for if each != name]])
    is_identity = holds_sex(labels) or names_donors(name) or has_many_small_groups(labels)
    is_batch = names_batches(name) or names_replicates(name)  # replicates of one number were made together
    if name in conditions or not check.errors or (is_identity and not is_batch):
        return check
    # The data may follow any other column only loosely. So all its groups must be distinct, its errors few and clear,
    # and all other samples plainly in their own group.
    others = np.delete(check.scores, [each.sample for each in check.wrong])
    are_plain = all(each.is_clear for each in check.wrong) and all(len(error[0]) <= 2 for error in check.errors)
    if check.alike or not are_plain or (others > thresholds.OWN_GROUP).any():
        return check._replace(scores=np.full(len(check.scores), np.nan), errors=[])
    if name in sheet.covariates or is_batch:  # batches drift into each other
        return check._replace(errors=[list(map(_as_borderline, error)) for error in check.errors])
    return check


def _either_findings(error: LabelError, column: str) -> list[Finding]:
    """Return a finding for each sample of several relabellings that fit equally well."""
    wrong = [each for relabelling in error for each in relabelling]
    options = ", or ".join(sorted(" and ".join(sorted(repr(stand_in(each.sample)) for each in own)) for own in error))
    evidence = f"The wrong labels in {column!r} are those of either {options}; the data cannot tell which."
    is_either = all(each.is_clear for each in wrong)
    return [Finding(each.sample, "mislabelled", False, evidence, column, is_either) for each in wrong]


def _label_findings(wrong: list[WrongLabel], labels: pd.Series) -> list[Finding]:
    """Return a finding for each wrong label. The only two that are wrong between two groups, each way, are a swap."""
    column, findings = str(labels.name), []
    for sample, group, score, is_clear in wrong:
        given = labels.iloc[sample]
        between = sorted(each for each in wrong if {labels.iloc[each.sample], each.group} == {given, group})
        evidence = (
            f"Its {column} is given as {given!r}, but its markers are those of {group!r}: it scores {score:.2f}, on a "
            "scale from 0 for the first group to 1 for the second."
        )
        if len(between) == 2 and (first := between[0]).group != (second := between[1]).group:
            is_clear = first.is_clear or second.is_clear
            evidence = (
                f"{stand_in(first.sample)!r} and {stand_in(second.sample)!r} look like a swap: their {column} is given "
                f"as {second.group!r} and {first.group!r}, but each has the markers of the other's. They score "
                f"{first.score:.2f} and {second.score:.2f}, on a scale from 0 for the given group to 1 for the other."
            )
        findings.append(Finding(sample, "mislabelled", is_clear, evidence, column, suggested=group))
    return findings


def _mixture_findings(check: LabelCheck, labels: pd.Series) -> list[Finding]:
    findings = []
    for sample, other in check.mixtures.items():
        share = float(check.shares[sample])
        evidence = (
            f"About {share:.0%} of it seems to come from {other!r}, judged by markers that are higher there than in "
            f"{labels.iloc[sample]!r}."
        )
        findings.append(Finding(sample, "mixture", share > thresholds.CLEAR.share, evidence, str(labels.name)))
    return findings


def _sheet_findings(checks: dict[str, LabelCheck], sheet: Sheet) -> tuple[list[Finding], list[str], pd.DataFrame]:
    """Return the findings of all columns, sentences on those that another column explains, and the corrected sheet.

    A sample gets one finding of each kind, from the first column that shows it most clearly. One that another column
    clears gets its corrected score in the ``checks``.
    """
    errors, sentences = [], []
    for name, check in checks.items():
        for error in check.errors:
            remaining, explained = zip(*(_unexplained(each, check, sheet, name) for each in error), strict=True)
            sentences += [
                f"In {name!r}, {listed(map(stand_in, samples))} resemble another group, which {other!r} may explain."
                for by_column in explained
                for other, samples in by_column.items()
                if name in sheet.design.conditions
            ]
            if all(remaining):
                errors.append((name, list(remaining)))

    certain = {each.sample for _, error in errors if len(error) == 1 for each in error[0] if each.is_clear}
    findings, corrected, wrong = [], sheet.table.copy(), {name: list[WrongLabel]() for name in checks}
    for name, error in errors:
        # Samples that are clearly mislabelled in another column can break a tie.
        supported = [relabelling for relabelling in error if certain >= {each.sample for each in relabelling}]
        if len(supported) == 1:
            cleared = list({each.sample for own in error for each in own} - {each.sample for each in supported[0]})
            checks[name].scores[cleared] = checks[name].corrected_scores[cleared]
            error = supported
        if len(error) == 1:
            wrong[name] += error[0]
        else:
            findings += _either_findings(error, name)
        for each in error[0]:
            corrected.loc[each.sample, name] = each.group
    findings += [each for name, own in wrong.items() for each in _label_findings(own, sheet.table[name])]
    for name in sheet.design.conditions:
        findings += _mixture_findings(checks[name], sheet.table[name])
    first: dict[tuple[int, str], Finding] = {}
    for finding in sorted(findings, key=lambda each: not each.is_clear):
        first.setdefault((finding.sample, finding.problem), finding)
    return list(first.values()), sentences, corrected


def _without_subgroups(outliers: list[Finding], groups: np.ndarray, sheet: Sheet) -> tuple[list[Finding], list[str]]:
    """Return the outliers that no other column explains, and a sentence on each column that explains some.

    Only a covariate counts, or a column with a role that is nested in the groups, as subtypes are in a tissue.
    """
    if not sheet.design.conditions:
        return outliers, []
    known = groups >= 0
    nested = [name for name in sheet.labels if is_nested(level_codes(sheet.table[name])[known], groups[known])]
    names = [name for name in dict.fromkeys([*nested, *sheet.covariates]) if name not in sheet.design.conditions]
    explained = _subgroups([each.sample for each in outliers], groups, sheet.table[names])
    # A batch may have only one sample of each group.
    left = [each.sample for each in outliers if not any(each.sample in own for own in explained.values())]
    crossed = [name for name in names if name in sheet.covariates and not names_donors(name)]
    for name, samples in _subgroups(left, np.zeros_like(groups), sheet.table[crossed]).items():
        explained[name] = sorted(explained.get(name, []) + samples)
    sentences = [
        f"{listed(map(stand_in, samples))} lie apart from the rest of their group, which {name!r} may explain."
        for name, samples in explained.items()
    ]
    return [each for each in outliers if not any(each.sample in own for own in explained.values())], sentences


def _without_trends(Y: np.ndarray, groups: np.ndarray, sheet: Sheet) -> np.ndarray:
    """Return Y less its robust regression on the covariates that are quantities, whose ends are no outliers."""
    numbers = pd.DataFrame({name: sheet.quantities[name] for name in sheet.covariates if name in sheet.quantities})
    if numbers.empty:
        return Y
    table = numbers.fillna(numbers.median()).fillna(0).assign(**{"": pd.Categorical(groups)})
    if (space := ColumnSpace.of(design_matrix(table))).rank > len(groups) / 2:
        return Y

    def residuals(span: slice) -> np.ndarray:
        fit = robust_regression(Y[span].astype(np.float64), ObservedDesign(space, np.isnan(Y[span])))
        return fit.residuals.astype(Y.dtype)

    return np.vstack(by_regression_blocks(residuals, Y, space))


def _masked(Y: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return Y with gaps for these samples, and without a copy if there is none."""
    return np.where(samples, np.nan, Y) if samples.any() else Y


def _tally(part: Matrix, _: slice) -> np.ndarray:
    is_finite = np.isfinite(values := part.dense())
    return np.array([is_finite.sum(axis=1), values.sum(axis=1, dtype=np.float64, where=is_finite)])


def tallies(matrix: Matrix) -> np.ndarray:
    """Return each sample's number of finite values, and in a second row their sum."""
    return np.hstack(list(matrix.by_rows(_tally)))


def _loaded(matrix: Matrix, chosen: np.ndarray, factor: float = 1.0) -> np.ndarray:
    """Return some variables in rows, times a ``factor``, and with gaps for ±inf."""
    out = np.empty((len(chosen), matrix.shape[0]), matrix.dtype)
    for span in spans(len(chosen), len(chosen) if matrix.is_sparse or not matrix.in_memory else _LOADED_TOGETHER):
        out[span] = without_infinities(matrix.columns(chosen[span]).dense()).T * float(factor)
    return out


def check_samples(
    logs: Matrix, base: float, counts: Matrix | None, compared: np.ndarray, sheet: Sheet, n_cells: np.ndarray | None
) -> SampleChecks:
    """Check logs of this ``base``, and the ``counts`` behind them if there are any.

    Gaps and reads are counted in all variables, and the samples are compared on those at the positions ``compared``.
    Pooled QCs and calibrators are each a group of their own, and no duplicates. If the samples are sums of ``n_cells``
    single cells, their depth and their noise are judged against those numbers.
    """
    n, d = logs.shape
    if n < MIN_SAMPLES:
        raise ValueError(f"Samples are compared with each other, which takes at least {MIN_SAMPLES}; got {n}.")
    pools = np.select([control_mask(each, n) for each in (sheet.design.qc_samples, sheet.design.calibrators)], [1, 2])
    n_values, is_qc = tallies(logs)[0], pools > 0
    if not n_values.any():
        raise ValueError("The data holds no finite value to check.")
    reads = None if counts is None else tallies(counts)[1]
    with serial_blas:
        usable_counts = None if counts is None else _loaded(counts, compared)
        findings = quality.sparse_samples(n_values, d, reads, usable_counts, n_cells)
    is_empty = np.isin(np.arange(n), [finding.sample for finding in findings if finding.is_clear])
    usable = _loaded(logs, compared, np.log2(base))  # the thresholds for mixtures are in log2
    if (is_void := np.isnan(usable).all(axis=1)).any():
        usable = usable[~is_void]
    percentiles = quality.percentiles(usable)
    usable[:, is_empty] = np.nan  # the few values of a nearly empty sample would mislead the other checks
    with serial_blas:
        usable_counts = None if usable_counts is None else _masked(usable_counts, is_empty | is_qc)
        findings += quality.duplicates(_masked(usable, is_qc), usable_counts, are_sums=n_cells is not None)
        del usable_counts

    sheet = sheet._replace(table=sheet.table.mask(np.broadcast_to(is_qc[:, None], sheet.table.shape)))
    candidates, conditions = MarkerCandidates.of(usable), sheet.design.conditions
    influential = _influential(candidates, sheet) if conditions or sheet.labels else []
    allowed_for = list(dict.fromkeys([*conditions, *sheet.covariates, *influential]))
    checks = {
        name: _check_column(candidates, sheet, name, allowed_for) for name in dict.fromkeys(conditions + sheet.labels)
    }
    label_findings, explained, corrected = _sheet_findings(checks, sheet)

    groups = np.zeros(n, int)
    if keys := list(dict.fromkeys(conditions + sheet.within)):
        groups = corrected.groupby(keys, sort=False).ngroup().fillna(-1).to_numpy(int)
    groups = np.where(is_qc, groups.max() + pools, groups)
    distance = quality.distances(_without_trends(usable, groups, sheet), groups)
    if n_cells is not None:
        distance = quality.adjusted_for_cells(distance, n_cells)
    # A mislabelled sample is not also called an outlier. A mixture is, as a poor sample has damaged markers too.
    mislabelled = {finding.sample for finding in label_findings if finding.problem == "mislabelled"}
    found = quality.outliers(distance, n_values * len(compared) / d, bool(keys))
    outliers = [each for each in found if each.sample not in mislabelled]
    outliers, in_subgroups = _without_subgroups(outliers, groups, sheet)
    findings = sorted(findings + label_findings + outliers, key=lambda each: (not each.is_clear, each.sample))
    with serial_blas:
        correlations = quality.sample_correlations(usable, findings)
    return SampleChecks(
        missing=(d - n_values) / d,
        reads=reads,
        distance=distance,
        percentiles=percentiles,
        correlations=correlations,
        labels=checks,
        influential=influential,
        findings=findings,
        explained=explained + in_subgroups,
    )
