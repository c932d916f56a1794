"""Check one column of labels, by comparing its groups two at a time.

Many small groups, such as the donors of a paired study or the ages of a time course, are also checked all at once, as
two of them have too few samples to choose markers. Those markers are chosen with the labels under test, which favours
the labels, so planted swaps measure whether a wrong one would be found.

Arrays have samples in rows. The thresholds are empirical: `python -m benchmarks verdicts` measures their sensitivity
and their false alarms.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._columns import holds_sex
from .._design.matrix import ColumnSpace
from .._runtime.parallel import parallel_map
from .._stats import by_blocks, row_quantiles
from .two_groups import GroupFit, LabelError, Markers, PairCheck, PairFit, WrongLabel, check_pair

_VARIABLES = 4000  # the most variable, among which markers are sought
_MAX_GAPS = 0.5  # the share of a variable's values that may be missing
_MARKER_COUNTS = (200, 50, 20, 7)  # of which the first is at most a tenth of the variables
_SEX_MARKER_COUNTS = (7,)
_ALL_PAIRS = 8  # groups; of more, each is compared only with those that its samples come nearest to
_MAX_PAIRS = 200  # for speed; so many groups are small, and are checked all at once
_MAX_ROUNDS = 6  # of relabelling and comparing again
_NEARLY_NESTED = 0.04  # the share of the samples by which a covariate may miss being nested with the groups
_MIN_DF = 4  # that covariates must leave
_MIN_CHECKED_SHARE = 0.5  # of the pairs of groups; where fewer can be told apart, some relabellings fit by chance

# For many small groups.
_MIN_GROUPS, _MAX_MEDIAN_SIZE = 4, 6
_MIN_SAMPLES = 12  # fewer have so few labellings that one fits by chance
_JOINT_MARKERS = 100  # and at most a quarter of the variables
_MODERATION = 0.9  # this quantile of the variances is added to each
_MIN_GAIN, _CLEAR_GAIN = 2.2, 4.0  # the fall of the residual sum of squares, in units of what one sample adds to it
_EQUAL_GAIN = 0.98  # a relabelling with this share of the best gain fits as well
_MAX_RELABELLINGS = 0.1  # per sample
_PLANTED_SWAPS = 20
_MIN_POWER, _CHECKED_POWER = 0.5, 0.8  # the share of them to find: to report wrong labels, and to count as checked

_EPSILON = np.finfo(float).eps
_PairChecks: TypeAlias = dict[tuple[int, int], PairCheck]


class MarkerCandidates(NamedTuple):
    """The most variable variables, centred at their medians and with 0 in the gaps."""

    values: np.ndarray
    is_gap: np.ndarray
    n_variables: int  # that they were chosen from

    @classmethod
    def of(cls, Y: np.ndarray) -> MarkerCandidates:
        """Choose among the rows of Y, without regard to any label."""
        is_present = ~np.isnan(Y).all(axis=0)

        def centred(rows: np.ndarray) -> np.ndarray:
            return np.nan_to_num(rows - row_quantiles(rows, 0.5)[:, None]).astype(np.float64, copy=False)

        variances = np.concatenate(by_blocks(lambda span: centred(Y[span]).var(axis=1), Y))
        variances[np.isnan(Y)[:, is_present].sum(axis=1) > _MAX_GAPS * is_present.sum()] = 0
        chosen = Y[np.argsort(-variances, kind="stable")[: min(_VARIABLES, np.count_nonzero(variances))]]
        return cls(centred(chosen).T.copy(), np.isnan(chosen).T.copy(), int(np.count_nonzero(variances)))


class LabelCheck(NamedTuple):
    """The result for a column."""

    scores: np.ndarray  # each sample's highest for another group, or NaN if its group can be told from none
    errors: list[LabelError]
    mixtures: dict[int, tuple[str, float]]  # for a mixed sample, the other group of which it holds most, and the share
    alike: list[tuple[str, str]]  # the groups that cannot be told apart

    @property
    def is_checked(self) -> bool:
        """Whether any two groups can be told apart."""
        return not np.isnan(self.scores).all()


def has_many_small_groups(labels: pd.Series | np.ndarray) -> bool:
    """Whether these labels are also checked all at once."""
    sizes = pd.Series(labels).value_counts()
    return bool(len(sizes) >= _MIN_GROUPS and sizes.sum() >= _MIN_SAMPLES and sizes.median() <= _MAX_MEDIAN_SIZE)


def _group_means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    return np.asarray(np.add.reduceat(values[order], np.cumsum(sizes) - sizes) / sizes[:, None])


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray((first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T)


class _Move(NamedTuple):
    """A sample that fits another group better, or two that fit each other's."""

    rows: list[int]
    groups: list[int]
    scores: list[float]
    gain: float


class _JointFit:
    """The fit of all groups at once, on the markers that best separate them."""

    def __init__(self, values: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)
        within_groups = ColumnSpace.of(covariates - _group_means(covariates, codes)[codes])
        values = values - covariates @ within_groups.coefficients(values.T).T
        values -= values.mean(axis=0)
        variances = ((values - _group_means(values, codes)[codes]) ** 2).mean(axis=0)
        values /= np.sqrt(variances + np.quantile(variances, _MODERATION) + _EPSILON)
        count = min(_JOINT_MARKERS, max(values.shape[1] // 4, 1))
        self.markers = values[:, np.argsort(-(values**2).sum(axis=0))[:count]]
        self.to_means = _squared_distances(self.markers, _group_means(self.markers, codes))
        self.to_own = self.to_means[np.arange(len(codes)), codes]
        df = len(codes) - len(self.sizes) - within_groups.rank
        self.mean_square = self.to_own.sum() / max(df, 1) + _EPSILON

    def _scores(self, codes: np.ndarray, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return where each of some samples lies between the rest of its group, at 0, and another group, at 1."""
        means, size = _group_means(self.markers, codes), np.bincount(codes)[codes[rows], None]
        rest = (size * means[codes[rows]] - self.markers[rows]) / (size - 1)
        change = means[others] - rest
        return np.asarray(((self.markers[rows] - rest) * change).sum(axis=1) / ((change**2).sum(axis=1) + _EPSILON))

    def highest_scores(self) -> np.ndarray:
        """Return each sample's score for the nearest other group."""
        is_own = self.codes[:, None] == np.arange(len(self.sizes))
        nearest = np.where(is_own, np.inf, self.to_means).argmin(axis=1)
        return self._scores(self.codes, np.arange(len(self.codes)), nearest)

    def _move(self, rows: np.ndarray, groups: np.ndarray, gain: float) -> _Move:
        relabelled = self.codes.copy()
        relabelled[rows] = groups
        scores = 1 - self._scores(relabelled, rows, self.codes[rows])
        return _Move(rows.tolist(), groups.tolist(), scores.tolist(), float(gain / self.mean_square))

    def best_moves(self) -> list[_Move]:
        """Return the swap or single move that gains most, and any that equal it. Empty if none gains enough."""
        codes, size = self.codes, self.sizes[self.codes, None]
        singles = size / (size - 1) * self.to_own[:, None] - self.sizes / (self.sizes + 1) * self.to_means
        singles[(size <= 2) | (codes[:, None] == np.arange(len(self.sizes)))] = 0
        # half[i, j] is what the group of sample i gains when sample j takes its place.
        half = self.to_own[:, None] - self.to_means[:, codes].T + _squared_distances(self.markers, self.markers) / size
        swaps = np.triu(np.where(codes[:, None] != codes, half + half.T, 0))
        least = max(_EQUAL_GAIN * max(singles.max(), swaps.max()), _MIN_GAIN * self.mean_square)
        moves = [self._move(at[:1], at[1:], singles[tuple(at)]) for at in np.argwhere(singles > least)]
        moves += [self._move(at, codes[at[::-1]], swaps[tuple(at)]) for at in np.argwhere(swaps > least)]
        moves.sort(key=lambda each: -each.gain)
        return [each for each in moves if set(codes[each.rows]) & set(codes[moves[0].rows])]


def _power(values: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> float:
    """Return the share of planted swaps that are found. The draws do not depend on the order of the samples."""
    rng, order = np.random.default_rng(0), np.argsort((values**2).sum(axis=1), kind="stable")
    found = 0
    for _ in range(_PLANTED_SWAPS):
        first = rng.choice(order)
        pair = [first, rng.choice(order[codes[order] != codes[first]])]
        swapped = codes.copy()
        swapped[pair] = codes[pair[::-1]]
        found += any(set(each.rows) == set(pair) for each in _JointFit(values, swapped, covariates).best_moves())
    return found / _PLANTED_SWAPS


def _check_jointly(
    values: np.ndarray, codes: np.ndarray, covariates: np.ndarray, pairs: _PairChecks
) -> tuple[list[LabelError], np.ndarray, np.ndarray]:
    """Make the best move until none gains enough. Returns the errors, the corrected codes, and the samples' scores.

    A move is clear if it gains much, or if the check of its two groups, among the ``pairs``, found it clearly.
    """
    corrected, rounds = codes.copy(), list[list[_Move]]()
    while (best := (fit := _JointFit(values, corrected, covariates)).best_moves()) and (
        len(rounds) < _MAX_RELABELLINGS * len(codes)
    ):
        rounds.append(best)
        corrected[best[0].rows] = best[0].groups
    # Labels that the data do not follow give moves without end, or several weak ones.
    fits_noise = bool(best) or (len(rounds) > 1 and max(moves[0].gain for moves in rounds) < _CLEAR_GAIN)
    power = 0 if fits_noise else _power(values, corrected, covariates)
    scores = fit.highest_scores() if power >= _CHECKED_POWER else np.full(len(codes), np.nan)
    if power < _MIN_POWER:
        return [], codes, scores
    clear = {each.sample for pair in pairs.values() for wrong in pair.error for each in wrong if each.is_clear}

    def wrong_labels(move: _Move) -> list[WrongLabel]:
        is_clear = move.gain > _CLEAR_GAIN or clear >= set(move.rows)
        return [WrongLabel(*each, is_clear) for each in zip(move.rows, move.groups, move.scores, strict=True)]

    return [list(map(wrong_labels, moves)) for moves in rounds], corrected, scores


def _n_not_nested(inner: np.ndarray, outer: np.ndarray) -> int:
    """Return how many samples would have to move for each group of the codes ``inner`` to lie in one of ``outer``."""
    pairs, sizes = np.unique(np.column_stack([inner, outer]), axis=0, return_counts=True)
    return len(inner) - int(pd.Series(sizes).groupby(pairs[:, 0]).max().sum())


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each group of the codes ``inner`` lies within one group of ``outer``."""
    return _n_not_nested(inner, outer) == 0


def level_codes(column: pd.Series) -> np.ndarray:
    """Return a code for each label. Missing labels are a level too."""
    return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])


def _covariate_indicators(codes: np.ndarray, covariates: pd.DataFrame) -> np.ndarray:
    """Return indicators of the covariates that are crossed with the groups, as far as the degrees of freedom last."""
    design = np.empty((len(codes), 0))
    for _, column in covariates.items():
        levels = level_codes(column)
        if min(_n_not_nested(levels, codes), _n_not_nested(codes, levels)) <= max(2, _NEARLY_NESTED * len(codes)):
            continue  # it may be nested but for the wrong labels, and would then hide those
        wider = np.hstack([design, np.eye(levels.max() + 1)[levels]])
        if len(codes) - ColumnSpace.of(np.hstack([wider, np.eye(codes.max() + 1)[codes]])).rank >= _MIN_DF:
            design = wider
    return design


def _pairs_to_compare(values: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> list[tuple[int, int]]:
    """Return all pairs of a few groups. Of many, pair each sample's group with the other that it resembles most."""
    count = codes.max() + 1
    if count <= _ALL_PAIRS:
        return list(combinations(range(count), 2))
    residuals = values - ColumnSpace.of(np.column_stack([covariates, np.ones(len(codes))])).fitted(values.T).T
    centres = np.eye(count)[codes].T @ residuals
    similarity = residuals @ centres.T / np.maximum(np.linalg.norm(centres, axis=1), _EPSILON)
    similarity[np.arange(len(codes)), codes] = -np.inf
    pairs = np.unique(np.sort(np.column_stack([codes, similarity.argmax(axis=1)]), axis=1), axis=0)
    return [(first, second) for first, second in pairs[:_MAX_PAIRS].tolist()]


def _markers(labels: pd.Series, n_variables: int) -> Markers:
    if holds_sex(labels):
        return Markers(_SEX_MARKER_COUNTS, are_few=True)
    most = min(_MARKER_COUNTS[0], max(n_variables // 10, _MARKER_COUNTS[-1]))
    return Markers([most, *(count for count in _MARKER_COUNTS if count < most)], are_few=False)


def _check_pairs(
    values: np.ndarray, is_gap: np.ndarray, covariates: np.ndarray, markers: Markers, codes: np.ndarray
) -> _PairChecks:
    designs = [covariates[:, :0], covariates] if covariates.size else [covariates]
    fits = [GroupFit(values, is_gap, codes, design) for design in designs]
    pairs = _pairs_to_compare(values, codes, covariates)
    checks = parallel_map(lambda pair: check_pair([PairFit(fit, *pair) for fit in fits], markers), pairs)
    return dict(zip(pairs, checks, strict=True))


def _relabel_pairs(
    check_pairs: Callable[[np.ndarray], _PairChecks], codes: np.ndarray, pairs: _PairChecks
) -> tuple[list[LabelError], np.ndarray, _PairChecks]:
    """Correct the errors that the ``pairs`` show, and check again. Returns the errors, the new codes and their checks.

    A wrong label spoils all the pairs of its group, so each round corrects only a group's error with the most gain.
    """
    errors, codes = [], codes.copy()
    for _ in range(_MAX_ROUNDS):
        changed: set[int] = set()
        for groups, pair in sorted(pairs.items(), key=lambda item: -item[1].gain):
            if pair.error and changed.isdisjoint(groups):
                changed.update(groups)
                errors.append(pair.error)
                for wrong in pair.error[0]:
                    codes[wrong.sample] = wrong.group
        if not changed:
            break
        pairs = check_pairs(codes)
    return errors, codes, pairs


def _are_credible(errors: list[LabelError], codes: np.ndarray, pairs: _PairChecks) -> bool:
    """Whether the groups are distinct enough to report the errors. ``pairs`` are the checks after correcting those."""
    wrong = [each for error in errors for each in error[0]]
    n_clear = sum(each.is_clear for each in wrong)
    alike = [groups for groups, pair in pairs.items() if not pair.is_checked]
    is_settled = not any(pair.error for pair in pairs.values())
    are_distinct = len(pairs) - len(alike) >= _MIN_CHECKED_SHARE * len(pairs)
    are_mostly_clear = len(wrong) - n_clear <= max(2, n_clear / 2)
    # Neighbouring steps of a series often cannot be told apart, and a sample then fits either.
    involved = {group for each in wrong for group in (codes[each.sample], each.group)}
    involves_alike = has_many_small_groups(codes) and any(involved.intersection(groups) for groups in alike)
    return is_settled and are_distinct and are_mostly_clear and not involves_alike


def check_labels(candidates: MarkerCandidates, labels: pd.Series, covariates: pd.DataFrame) -> LabelCheck:
    """Check the labels, which are text, of the samples that have values and are not alone in their group."""
    scores = np.full(len(labels), np.nan)
    labels = labels.where(~candidates.is_gap.all(axis=1))
    samples = np.flatnonzero(labels.map(labels.value_counts()) > 1)
    codes, names = pd.factorize(labels.iloc[samples], sort=True)
    if len(names) < 2:
        return LabelCheck(scores, [], {}, [])
    values, indicators = candidates.values[samples], _covariate_indicators(codes, covariates.iloc[samples])
    markers = _markers(labels, candidates.n_variables)
    check_pairs = partial(_check_pairs, values, candidates.is_gap[samples], indicators, markers)

    errors, pairs = list[LabelError](), check_pairs(codes)
    if has_many_small_groups(codes):
        errors, codes, scores[samples] = _check_jointly(values, codes, indicators, pairs)
        pairs = check_pairs(codes) if errors else pairs
    is_checked_jointly = not np.isnan(scores).all()
    further, corrected, final = _relabel_pairs(check_pairs, codes, pairs)
    if _are_credible(further, codes, final):
        errors, codes, pairs = errors + further, corrected, final
    else:
        pairs = {groups: PairCheck.undecided(pair.rows) if pair.error else pair for groups, pair in pairs.items()}

    mixtures: dict[int, tuple[str, float]] = {}
    for groups, pair in pairs.items():
        scores[samples[pair.rows]] = np.fmax(scores[samples[pair.rows]], pair.scores)
        for sample, own, share in zip(samples[pair.rows].tolist(), codes[pair.rows], pair.shares, strict=True):
            if share > mixtures.get(sample, ("", 0))[1]:
                mixtures[sample] = names[sum(groups) - own], float(share)
    for relabelling in (each for error in errors for each in error):
        for at, wrong in enumerate(relabelling):
            relabelling[at] = wrong._replace(sample=int(samples[wrong.sample]), group=names[wrong.group])
            scores[samples[wrong.sample]] = wrong.score
    alike = [(names[first], names[second]) for (first, second), pair in pairs.items() if not pair.is_checked]
    return LabelCheck(scores, errors, mixtures, [] if is_checked_jointly else alike)
