"""Read the two groups of ``between``, and give each variable scores that mean the same in both.

Wrapping each group by itself will not do. A batch or a subtype that is a fifth of the samples is rejected in one group
and kept in the other, as the noise of two scales has it, and then thousands of pairs differ. Ranks have no such
threshold, and do not follow a group's mean or spread. So the scores are normal scores, clipped where wrapping clips.
Far outliers are left out, by a rule that looks at the tails of both groups.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._design.given import ROUNDING, Given, given_table, per_sample, robust_residuals
from .._kernels.elementwise import ElementwiseMap
from .._kernels.tiles import aligned_empty, padded
from .._matrix import Labels, Matrix
from .._runtime.memory import check_memory
from .._runtime.messages import counted, listed, option_text
from .._runtime.parallel import serial_blas
from .._scaling.standardize import StandardizeOptions, Status, gap_notes, identity_standardizer
from .._scaling.transformed import mapped
from .._stats import row_means
from .._types import Covariates

MIN_GROUP_ROWS = 10  # the least size at which the test's level was checked
_CLIP = 1.5  # wrapping's b. It found a tenth more true pairs in real tables than no clipping
# An outlier lies `_FENCE` standard deviations out, where these are judged from the quantile at `_TAIL`. Fences of 3.5
# to 4.5 and tails of 0.05 to 0.15 did alike in real tables.
_FENCE, _TAIL = 3.75, 0.15
_NORMAL_TAIL, _MAD_TO_SD = ndtri(1 - _TAIL), 1 / ndtri(0.75)
# If that quantile lies so many robust deviations out, most values are all but equal, as zeros are once they have been
# normalised by sample. Chosen on six real tables.
_NEARLY_TIED = 4.0
_TIED_SHARE = 0.25  # of a group's values that are equal, as in `wrapomics.corr`
_FLOOR_QUANTILE = 0.05  # a detection limit is looked for here, past any outliers below it
# One group lacks a variable more often if its share of gaps is higher by so much, and by so many standard errors.
_MORE_GAPS, _MORE_GAPS_ERRORS = 0.1, 2.5  # not tuned
_TAIL_RATIO_ERROR, _LEAST_CUT = 2.1, 0.25  # about its standard error × √n for normal data; a mean score, not tuned
_BLOCK_VALUES = 2**16  # that are scored together, so that the temporary arrays stay in the cache
_BYTES_PER_VALUE = 12  # for the scores, their copies by block, and their 16-bit form


class RowGroup(NamedTuple):
    """One of the two groups: its label, the positions of its rows, and its design if there are covariates."""

    label: Any
    rows: np.ndarray
    given: Given | None

    @property
    def used_df(self) -> int:
        """The degrees of freedom that the design uses up. A subject with one row is not counted, as its row is not."""
        return 0 if self.given is None else self.given.used_df - int((np.bincount(self.given.groups) == 1).sum())


def _two_labels(between: Covariates, labels: Labels, n: int) -> pd.Categorical:
    """Return each row's label. They are in the order of their categories, or else sorted."""
    table, option = per_sample("between", between, labels, n), option_text("between")
    if table.shape[1] > 1:
        raise ValueError(f"{option} must be one column of labels; got {listed(table.columns)}.")
    found = pd.Categorical(table.iloc[:, 0]).remove_unused_categories()
    if len(found.categories) != 2:
        got = f"{counted(len(found.categories), 'label')}: {listed(found.categories)}".removesuffix(": ")
        remedy = " Keep the rows of two of them, or merge some." if len(found.categories) > 2 else ""
        raise ValueError(f"{option} must label two groups; got {got}.{remedy}")
    names = found.categories
    is_whole = names.dtype.kind == "f" and all(each.is_integer() for each in names)  # as whole numbers are with a gap
    return found.rename_categories(names.astype(int)) if is_whole else found


def _with_design(group: RowGroup, table: pd.DataFrame, labels: Labels, has_subjects: bool) -> RowGroup:
    """Give a group a design of its own, as a covariate may have another effect in each group."""
    own, names = table.iloc[group.rows], Labels(index=pd.Index(labels.row_names(group.rows)))
    if has_subjects and own.iloc[:, 0].is_unique:
        raise ValueError(
            f"No {own.columns[0]!r} has two rows in the group {group.label!r}, so nothing varies within one. Leave out "
            f"{option_text('within')}: the test holds if each subject has one row in each group."
        )
    try:
        given = Given.of(own, names, is_robust=True, least_df=MIN_GROUP_ROWS - 1)
    except ValueError as error:
        raise ValueError(f"In the group {group.label!r}: {error}") from None
    return RowGroup(group.label, group.rows[given.rows], given)


def read_groups(
    between: Covariates, covariates: Covariates | None, within: Covariates | None, labels: Labels, n: int
) -> tuple[list[RowGroup], list[str]]:
    """Return the two groups, and notes on the rows that are left out."""
    found, table, notes = _two_labels(between, labels, n), given_table(covariates, within, labels, n), []
    if names := labels.row_names(np.flatnonzero(found.isna())):
        notes = [f"Left out {counted(len(names), 'sample')} without a group: {listed(names, 3)}."]
    groups = [RowGroup(label, np.flatnonzero(found == label), None) for label in found.categories.tolist()]
    for label, rows, _ in groups:
        if len(rows) < MIN_GROUP_ROWS:
            raise ValueError(
                f"A comparison of correlations needs {MIN_GROUP_ROWS} rows in each group, and {label!r} has "
                f"{len(rows)}. Leave out {option_text('between')}, or add samples."
            )
    if table.shape[1]:
        groups = [_with_design(each, table, labels, within is not None) for each in groups]
    return groups, notes + [note for each in groups if each.given for note in each.given.notes]


class _Sorted(NamedTuple):
    """Variables in rows, each in ascending order with its gaps last, and where each value's run of ties lies."""

    values: np.ndarray
    order: np.ndarray
    observed: np.ndarray  # a column of counts
    first: np.ndarray
    past: np.ndarray

    @classmethod
    def of(cls, Y: np.ndarray) -> _Sorted:
        is_gap, positions = np.isnan(Y), np.arange(Y.shape[1], dtype=np.int32)
        order = np.argsort(np.where(is_gap, np.inf, Y), axis=1)  # NaN would slow the sort
        values = np.take_along_axis(Y, order, axis=1)
        is_tie = np.zeros((len(Y), Y.shape[1] + 1), bool)
        is_tie[:, 1:-1] = values[:, 1:] == values[:, :-1]
        first = np.maximum.accumulate(positions * ~is_tie[:, :-1], axis=1)
        past = np.minimum.accumulate(np.where(is_tie[:, 1:], Y.shape[1], positions + 1)[:, ::-1], axis=1)[:, ::-1]
        return cls(values, order, np.maximum((~is_gap).sum(axis=1, keepdims=True), 1), first, past)

    def at(self, array: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return, as a column, one entry of each row of an array that is in this order."""
        return np.take_along_axis(array, positions.astype(np.intp).clip(0, self.observed - 1), axis=1)

    def median(self, ordered: np.ndarray) -> np.ndarray:
        return np.asarray(self.at(ordered, (self.observed - 1) // 2) / 2 + self.at(ordered, self.observed // 2) / 2)

    def z_scores(self) -> np.ndarray:
        deviations = self.values - self.median(self.values)
        return np.asarray(deviations / (_MAD_TO_SD * self.median(np.sort(abs(deviations), axis=1))))

    def is_tied(self) -> np.ndarray:
        return np.asarray((self.past - self.first).max(axis=1) >= np.maximum(_TIED_SHARE * self.observed[:, 0], 2))

    def tail_ratio(self) -> np.ndarray:
        """Return the log of the upper tail's length over the lower one's, from the median and past any outliers."""
        depth, median = np.floor(_FLOOR_QUANTILE * self.observed), self.median(self.values)
        low, high = (self.at(self.values, each) for each in (depth, self.observed - 1 - depth))
        return np.asarray(np.log((high - median) / (median - low))[:, 0])

    def floor_share(self) -> np.ndarray:
        """Return the share of the values that are at or below a detection limit, such as 0, or else 0."""
        first, past = (self.at(each, _FLOOR_QUANTILE * self.observed) for each in (self.first, self.past))
        return np.where(past - first > 1, past / self.observed, 0)


def _outliers(groups: Sequence[_Sorted], is_tied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many of the lowest and of the highest values are outliers, of shape (groups, 2, variables, 1).

    A fence moves out with the longer of the two groups' tails. So if one group has too many far values for them to be
    outliers, the other keeps its few. Also returns which variables are tied or nearly so, and have no fence.
    """
    with np.errstate(all="ignore"):
        scores = [each.z_scores() for each in groups]
    low = high = np.full((len(is_tied), 1), _NORMAL_TAIL)
    for group, z in zip(groups, scores, strict=True):
        depth = np.maximum(np.floor(_TAIL * group.observed), 1)
        low, high = np.fmax(low, -group.at(z, depth)), np.fmax(high, group.at(z, group.observed - 1 - depth))
    is_tied = is_tied | (np.maximum(low, high)[:, 0] > _NEARLY_TIED)
    low, high = (np.where(is_tied[:, None], np.inf, _FENCE / _NORMAL_TAIL * each) for each in (low, high))
    return np.array([[(z < -low).sum(axis=1), (z > high).sum(axis=1)] for z in scores])[..., None], is_tied


def _normal_scores(group: _Sorted, n_low: np.ndarray, n_high: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return Blom's scores of the values that are no outliers, clipped and in the rows' own order.

    The lowest share ``floor`` count as equal. Ties weaken a correlation, so a variable that is more often below its
    detection limit in one group is given as many ties in the other.
    """
    positions, ranks = np.arange(group.values.shape[1]), (group.first + group.past) / 2
    is_floor = (ranks < floor * group.observed) & (group.past < group.observed)
    ranks = np.where(is_floor, (is_floor.sum(axis=1, keepdims=True) + n_low) / 2, ranks)
    shares = (ranks - n_low + 1 / 8) / (group.observed - n_low - n_high + 1 / 4)
    scores = ndtri(shares.clip(0.01, 0.99)).clip(-_CLIP, _CLIP)
    scores[(positions < n_low) | (positions >= group.observed - n_high)] = np.inf
    scores[np.isnan(group.values)] = np.nan
    out = np.empty(scores.shape)
    np.put_along_axis(out, group.order, scores, axis=1)
    return out


def _residuals(Y: np.ndarray, centre: np.ndarray, is_tied: np.ndarray, given: Given) -> np.ndarray:
    """Return the studentised residuals of a robust regression. A tied variable has no such fit, and stays as it is."""
    residuals = robust_residuals(Y - np.nan_to_num(centre), given)
    return np.where(is_tied[:, None], Y + 0 * residuals.roots, residuals.studentized)


def _unit_length(scores: np.ndarray, given: Given | None) -> np.ndarray:
    """Take out the mean, or all of a design, and scale to length 1. What does not vary becomes NaN."""
    values = np.where(np.isinf(scores), np.nan, scores)
    values = values - row_means(values)[:, None] if given is None else given.residuals(values)
    lengths = np.sqrt(np.nansum(values * values, axis=1, keepdims=True))
    return np.where(np.isinf(scores), np.inf, values) / np.where(lengths > ROUNDING**0.5, lengths, np.nan)


def _cut_scores(groups: Sequence[_Sorted]) -> np.ndarray:
    """Return, as normal scores, how much shorter the lower tail is in the group with clearly more gaps, or else NaN.

    A detection limit shortens it, and so weakens that group's correlations. Random gaps do not, whatever the group's
    mean and spread.
    """
    sizes = np.array([[each.values.shape[1]] for each in groups])
    observed = np.array([each.observed[:, 0] for each in groups])
    gaps, pooled = 1 - observed / sizes, 1 - observed.sum(axis=0) / sizes.sum()
    least = np.maximum(_MORE_GAPS_ERRORS * np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum()), _MORE_GAPS)
    with np.errstate(all="ignore"):
        shorter = (groups[1].tail_ratio() - groups[0].tail_ratio()) * np.sign(gaps[1] - gaps[0])
    errors = _TAIL_RATIO_ERROR * np.sqrt((1 / observed).sum(axis=0))
    return np.where(abs(gaps[1] - gaps[0]) > least, shorter / errors, np.nan)


def _cut_unequally(scores: np.ndarray) -> np.ndarray:
    """Return the variables that have `_cut_scores`, if together they show a limit. One alone seldom can."""
    unequal = np.flatnonzero(np.isfinite(scores))
    is_shown = len(unequal) and scores[unequal].mean() > max(_MORE_GAPS_ERRORS / len(unequal) ** 0.5, _LEAST_CUT)
    return unequal if is_shown else unequal[:0]


def _score_part(
    part: Matrix, span: slice, gaps_to_nan: ElementwiseMap, groups: Sequence[RowGroup]
) -> tuple[slice, list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Return some variables' scores in each group, whether each is tied, its `_cut_scores` and infinite values."""
    values = mapped(part, gaps_to_nan.columns(span)).T
    parts = [values.take(group.rows, axis=1) for group in groups]
    ordered = list(map(_Sorted.of, parts))
    is_tied = ordered[0].is_tied() | ordered[1].is_tied()
    cut_scores = _cut_scores(ordered)
    floor = np.maximum(*(each.floor_share() for each in ordered))
    for at, (group, Y) in enumerate(zip(groups, parts, strict=True)):
        if group.given:
            ordered[at] = _Sorted.of(_residuals(Y, ordered[at].median(ordered[at].values), is_tied, group.given))
            floor *= is_tied[:, None]
    (counts, is_tied), scores = _outliers(ordered, is_tied), []
    for group, Y, own, outliers in zip(groups, parts, ordered, counts, strict=True):
        found = _normal_scores(own, outliers[0], outliers[1], floor)
        found[np.isnan(found) & ~np.isnan(Y)] = np.inf  # the design fits the value exactly, so it is there but not used
        scores.append(_unit_length(found, group.given))
    return span, scores, is_tied, cut_scores, np.isinf(part.dense()).sum(axis=0)


class Scores(NamedTuple):
    """The variables of a table that vary in both groups.

    ``rows`` has one for each, in float32, with mean 0 and length 1 in each group, NaN for gaps and +inf for outliers.
    Each group is padded with NaN to whole vectors.
    """

    positions: np.ndarray  # in their table
    rows: np.ndarray
    is_tied: np.ndarray  # or nearly so

    @classmethod
    def of(cls, matrix: Matrix, scaling: StandardizeOptions, groups: Sequence[RowGroup]) -> tuple[Scores, list[str]]:
        """Score a table. Also returns notes on what is left out."""
        d, sizes = matrix.shape[1], [len(group.rows) for group in groups]
        check_memory(sum(sizes) * d * _BYTES_PER_VALUE, f"The ranks of {sum(sizes):,} x {d:,} values", "Pass fewer.")
        as_it_is = identity_standardizer(matrix, scaling)
        score = partial(_score_part, gaps_to_nan=as_it_is.elementwise_map(keep_missing=True), groups=groups)
        rows, is_tied = aligned_empty((d, sum(map(padded, sizes))), np.float32), np.empty(d, bool)
        is_kept, cut_scores, n_infinite = as_it_is.status == Status.ok, np.empty(d), np.empty(d, int)
        with serial_blas:
            for span, both, is_tied[span], cut_scores[span], n_infinite[span] in matrix.stream_columns(
                score, "Ranking", size=_BLOCK_VALUES
            ):
                rows[span] = np.nan
                for start, scores in zip((0, padded(sizes[0])), both, strict=True):
                    rows[span, start : start + scores.shape[1]] = scores
                    is_kept[span] &= np.isfinite(scores).any(axis=1)
        left_out, notes = np.flatnonzero(~is_kept & (as_it_is.status != Status.masked)), []
        if len(left_out):
            names = listed(matrix.labels.names(left_out), 3)
            notes = [
                f"Left out {counted(len(left_out), 'variable')} without numbers that vary in both groups: {names}."
            ]
        if len(cut := _cut_unequally(np.where(is_kept, cut_scores, np.nan))):
            is_kept[cut] = False
            notes.append(
                f"Left out {counted(len(cut), 'variable')} with more gaps and a shorter lower tail in one group, as "
                f"below a detection limit, which alone changes correlations: {listed(matrix.labels.names(cut), 3)}. To "
                "test them, fill each one's gaps with one value below its least."
            )
        notes += gap_notes(n_infinite[is_kept].sum(), 0)
        whole = cls(np.arange(d, dtype=np.int32), rows, is_tied)
        return whole if is_kept.all() else whole.take(np.flatnonzero(is_kept)), notes

    def take(self, chosen: np.ndarray) -> Scores:
        """Select variables by their places in ``rows``."""
        rows = aligned_empty((len(chosen), self.rows.shape[1]), np.float32)
        return Scores(
            self.positions[chosen], self.rows.take(chosen, axis=0, out=rows, mode="clip"), self.is_tied[chosen]
        )
