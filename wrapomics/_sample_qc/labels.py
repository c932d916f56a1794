"""Check one column of labels."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._design.columns import holds_sex
from .._runtime.parallel import parallel_map
from .._stats import by_blocks, row_quantiles
from .two_groups import Accused, Division, GroupFit, Markers, PairFit, supported_division

# Wrong labels among many small groups, such as the donors of a paired study or the ages of a time course.
#
# Two such groups alone have too few samples to choose markers, so these are chosen from all groups at once. They are
# chosen by the labels under test, which favours those labels. Arrays have samples in rows.

# These are empirical; `python -m benchmarks verdicts` measures what they find and accuse.
_MIN_GROUPS = 4
_MIN_SAMPLES = 12  # fewer have so few labellings that one fits by chance
_MAX_TYPICAL_SIZE = 6
_MARKERS = 100  # and at most a quarter of the variables
_MODERATION = 0.9  # this quantile of the variances is added to each
_MIN_GAIN = 2.2  # a fall of the residual sum of squares, in units of what one sample adds to it
CLEAR_GAIN = 4.0
_EQUAL_GAIN = 0.98  # of the best
_MAX_CHANGES = 0.1  # of the number of samples
_TRIALS = 20  # swaps that are planted to see whether one would be found
_BELIEVED, _CHECKED = 0.5, 0.8  # the shares of them that must be found


class Change(NamedTuple):
    """Samples that fit other groups better, and by how much. Each scores 0 in its given group, and 1 in the other."""

    rows: list[int]
    groups: list[int]
    scores: list[float]
    gain: float


class Regrouping(NamedTuple):
    """The changes that are believed, each with those that fit equally well, and the labels after them."""

    changes: list[list[Change]]
    codes: np.ndarray
    scores: np.ndarray  # each sample's highest for another group; NaN unless a swap would mostly be found


def has_many_small_groups(codes: np.ndarray) -> bool:
    """Whether `regroup` suits these labels."""
    sizes = np.bincount(codes)
    return bool(len(sizes) >= _MIN_GROUPS and len(codes) >= _MIN_SAMPLES and np.median(sizes) <= _MAX_TYPICAL_SIZE)


def _group_means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    return np.asarray(np.add.reduceat(values[order], np.cumsum(sizes) - sizes) / sizes[:, None])


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray((first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T)


def _scores(markers: np.ndarray, codes: np.ndarray, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return where some samples lie between the rest of their own group, at 0, and one of the ``others`` each, at 1."""
    means, size = _group_means(markers, codes), np.bincount(codes)[codes[rows], None]
    rest = (size * means[codes[rows]] - markers[rows]) / (size - 1)
    change = means[others] - rest
    return np.asarray(((markers[rows] - rest) * change).sum(axis=1) / ((change**2).sum(axis=1) + np.finfo(float).eps))


class _Fit:
    """The samples' squared distances from each other and from the groups' means, in the markers of a labelling."""

    def __init__(self, values: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)
        centred = covariates - _group_means(covariates, codes)[codes]
        inverse = np.linalg.pinv(centred, 1e-8)
        values = values - covariates @ (inverse @ values)
        values -= values.mean(axis=0)
        within = ((values - _group_means(values, codes)[codes]) ** 2).mean(axis=0)
        values /= np.sqrt(within + np.quantile(within, _MODERATION) + np.finfo(float).eps)
        count = min(_MARKERS, max(values.shape[1] // 4, 1))
        markers = values[:, np.argsort(-(values**2).sum(axis=0))[:count]]
        self.markers, self.to_means = markers, _squared_distances(markers, _group_means(markers, codes))
        self.to_own = self.to_means[np.arange(len(codes)), codes]
        df = len(codes) - len(self.sizes) - round(np.trace(inverse @ centred))
        self.unit = self.to_own.sum() / max(df, 1) + np.finfo(float).eps

    def highest_scores(self) -> np.ndarray:
        """Return each sample's score for the nearest other group."""
        is_own = self.codes[:, None] == np.arange(len(self.sizes))
        nearest = np.where(is_own, np.inf, self.to_means).argmin(axis=1)
        return _scores(self.markers, self.codes, np.arange(len(self.codes)), nearest)

    def _change(self, rows: np.ndarray, groups: np.ndarray, gain: float) -> Change:
        changed = self.codes.copy()
        changed[rows] = groups
        scores = 1 - _scores(self.markers, changed, rows, self.codes[rows])
        return Change(rows.tolist(), groups.tolist(), scores.tolist(), float(gain / self.unit))

    def best_changes(self) -> list[Change]:
        """Return the swap or the move of one sample that gains most, and any that equal it, if it gains enough."""
        codes, size = self.codes, self.sizes[self.codes, None]
        moves = size / (size - 1) * self.to_own[:, None] - self.sizes / (self.sizes + 1) * self.to_means
        moves[(size <= 2) | (codes[:, None] == np.arange(len(self.sizes)))] = 0
        # What the row's group gains when the column's sample takes the row's place.
        half = self.to_own[:, None] - self.to_means[:, codes].T + _squared_distances(self.markers, self.markers) / size
        swaps = np.triu(np.where(codes[:, None] != codes, half + half.T, 0))
        least = max(_EQUAL_GAIN * max(moves.max(), swaps.max()), _MIN_GAIN * self.unit)
        changes = [self._change(at[:1], at[1:], moves[tuple(at)]) for at in np.argwhere(moves > least)]
        changes += [self._change(at, codes[at[::-1]], swaps[tuple(at)]) for at in np.argwhere(swaps > least)]
        changes.sort(key=lambda each: -each.gain)
        return [each for each in changes if set(codes[each.rows]) & set(codes[changes[0].rows])]


def _share_found(values: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> float:
    """Return the share of planted swaps that are found. Samples are drawn in an order that their values decide."""
    rng, order = np.random.default_rng(0), np.argsort((values**2).sum(axis=1), kind="stable")
    found = 0
    for _ in range(_TRIALS):
        first = rng.choice(order)
        pair = [first, rng.choice(order[codes[order] != codes[first]])]
        swapped = codes.copy()
        swapped[pair] = codes[pair[::-1]]
        found += any(set(each.rows) == set(pair) for each in _Fit(values, swapped, covariates).best_changes())
    return found / _TRIALS


def regroup(values: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> Regrouping:
    """Make the best change until none gains enough. They are believed if swaps planted after that are mostly found."""
    mended, changes = codes.copy(), list[list[Change]]()
    while best := (fit := _Fit(values, mended, covariates)).best_changes():
        if len(changes) >= _MAX_CHANGES * len(codes):
            break
        changes.append(best)
        mended[best[0].rows] = best[0].groups
    gains = [alternatives[0].gain for alternatives in changes]
    is_wandering = bool(best) or (len(gains) > 1 and max(gains) < CLEAR_GAIN)
    share = 0 if is_wandering else _share_found(values, mended, covariates)
    scores = fit.highest_scores() if share >= _CHECKED else np.full(len(codes), np.nan)
    return Regrouping(changes, mended, scores) if share >= _BELIEVED else Regrouping([], codes, scores)


# These are empirical; `python -m benchmarks verdicts` measures what they find and accuse.
_VARIABLES = 4000  # the most variable, among which markers are sought
_MARKER_COUNTS = (200, 50, 20, 7)  # of which the first is at most a tenth of the variables
_SEX_MARKER_COUNTS = (7,)
_MAX_GAPS = 0.5  # of a variable
_ALL_PAIRS = 8  # groups; of more, each is compared with those that its samples come nearest to
_MAX_ROUNDS = 6
_MAX_PAIRS = 200  # for speed; so many groups are small, and are checked all at once
_FEW_ASTRAY = 0.04  # of the samples
_MIN_DF = 4  # that covariates must leave
_MIN_CHECKED_SHARE = 0.5  # of the pairs of groups; among pairs that mostly fail, some changes fit by chance


class LogValues(NamedTuple):
    """The most variable variables with samples in rows and their medians in the gaps, and how many there were."""

    values: np.ndarray
    is_gap: np.ndarray
    n_variables: int

    @classmethod
    def of(cls, Y: np.ndarray) -> LogValues:
        """Choose among the rows of Y, without regard to any label."""
        is_present = ~np.isnan(Y).all(axis=0)

        def centred(rows: np.ndarray) -> np.ndarray:
            return np.nan_to_num(rows - row_quantiles(rows, 0.5)[:, None]).astype(np.float64, copy=False)

        variances = np.concatenate(by_blocks(lambda span: centred(Y[span]).var(axis=1), Y))
        variances[np.isnan(Y)[:, is_present].sum(axis=1) > _MAX_GAPS * is_present.sum()] = 0
        chosen = Y[np.argsort(-variances, kind="stable")[: min(_VARIABLES, np.count_nonzero(variances))]]
        return cls(centred(chosen).T.copy(), np.isnan(chosen).T.copy(), int(np.count_nonzero(variances)))


class WrongLabel(NamedTuple):
    """A sample that lies with the group ``other``."""

    sample: int
    other: str
    score: float
    is_clear: bool


class Mixture(NamedTuple):
    """A sample that holds a ``share`` of the group ``other``."""

    sample: int
    other: str
    share: float


class LabelCheck(NamedTuple):
    """What the data says of a column. Each of ``errors`` is a list of alternatives that fit equally well."""

    scores: np.ndarray  # each sample's highest for another group, or NaN if its group can be told from none
    errors: list[list[list[WrongLabel]]]
    mixtures: list[Mixture]
    alike: list[tuple[str, str]]  # the groups that cannot be told apart
    covariates: list[str]  # those that were allowed for

    @property
    def is_checked(self) -> bool:
        """Whether any two groups can be told apart."""
        return not np.isnan(self.scores).all()


class _Move(NamedTuple):
    """A `WrongLabel` by the sample's row among those that are checked, and the code of the other group."""

    row: int
    group: int
    score: float
    is_clear: bool


_Error: TypeAlias = list[list[_Move]]  # alternatives that fit equally well
_Divisions: TypeAlias = dict[tuple[int, int], Division]


def _n_astray(inner: np.ndarray, outer: np.ndarray) -> int:
    """Return how many samples would have to move for each group of the codes ``inner`` to lie in one of ``outer``."""
    cells, sizes = np.unique(np.column_stack([inner, outer]), axis=0, return_counts=True)
    return len(inner) - int(pd.Series(sizes).groupby(cells[:, 0]).max().sum())


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each group of the codes ``inner`` lies within one group of ``outer``."""
    return _n_astray(inner, outer) == 0


def _covariate_design(codes: np.ndarray, covariates: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Return indicators of the covariates that cut across the groups, as far as the samples allow, and their names."""
    design, names = np.empty((len(codes), 0)), []
    for name, column in covariates.items():
        levels = pd.factorize(column, use_na_sentinel=False)[0]
        if min(_n_astray(levels, codes), _n_astray(codes, levels)) <= max(2, _FEW_ASTRAY * len(codes)):
            continue  # it may cut across them only by the wrong labels, which it would then hide
        wider = np.hstack([design, np.eye(levels.max() + 1)[levels]])
        if len(codes) - np.linalg.matrix_rank(np.hstack([wider, np.eye(codes.max() + 1)[codes]])) >= _MIN_DF:
            design = wider
            names.append(str(name))
    return design, names


def _pairs_to_compare(values: np.ndarray, codes: np.ndarray, design: np.ndarray) -> list[tuple[int, int]]:
    count = codes.max() + 1
    if count <= _ALL_PAIRS:
        return list(combinations(range(count), 2))
    design = np.column_stack([design, np.ones(len(codes))])
    rest = values - design @ (np.linalg.pinv(design) @ values)
    centres = np.eye(count)[codes].T @ rest
    likeness = rest @ centres.T / np.maximum(np.linalg.norm(centres, axis=1), np.finfo(float).eps)
    likeness[np.arange(len(codes)), codes] = -np.inf
    pairs = np.unique(np.sort(np.column_stack([codes, likeness.argmax(axis=1)]), axis=1), axis=0)
    return [(first, second) for first, second in pairs[:_MAX_PAIRS].tolist()]


def _markers(labels: pd.Series, n_variables: int) -> Markers:
    if holds_sex(labels):
        return Markers(_SEX_MARKER_COUNTS, are_few=True)
    most = min(_MARKER_COUNTS[0], max(n_variables // 10, _MARKER_COUNTS[-1]))
    return Markers([most, *(count for count in _MARKER_COUNTS if count < most)], are_few=False)


def _divisions(
    values: np.ndarray, is_gap: np.ndarray, design: np.ndarray, markers: Markers, codes: np.ndarray
) -> _Divisions:
    fits = [GroupFit(values, is_gap, codes, each) for each in [design[:, :0], design][: 1 + bool(design.size)]]

    def compare(pair: tuple[int, int]) -> Division:
        pair_fits = [PairFit(fit, *pair) for fit in fits]
        return supported_division(pair_fits, codes[pair_fits[0].rows] == pair[1], markers)

    pairs = _pairs_to_compare(values, codes, design)
    return dict(zip(pairs, parallel_map(compare, pairs), strict=True))


def _best_changes(divisions: _Divisions) -> dict[tuple[int, int], list[list[Accused]]]:
    """Return the changes that gain most, and at most one for each group, as a wrong label spoils its other pairs."""
    chosen: dict[tuple[int, int], list[list[Accused]]] = {}
    for pair, division in sorted(divisions.items(), key=lambda item: -item[1].gain):
        if division.changes and not any(set(pair) & set(other) for other in chosen):
            chosen[pair] = division.changes
    return chosen


def _mend_pairs(
    compare: Callable[[np.ndarray], _Divisions], codes: np.ndarray, divisions: _Divisions
) -> tuple[list[_Error], np.ndarray, _Divisions]:
    """Make the best changes between two groups, and compare again. Returns them, the labels and their divisions."""
    errors, codes = [], codes.copy()
    for _ in range(_MAX_ROUNDS):
        if not (changes := _best_changes(divisions)):
            break
        for pair, alternatives in changes.items():
            other = sum(pair) - codes
            errors.append(
                [[_Move(at, other[at], score, is_clear) for at, score, is_clear in each] for each in alternatives]
            )
            moved = [each.row for each in alternatives[0]]
            codes[moved] = other[moved]
        divisions = compare(codes)
    return errors, codes, divisions


def _moves_among_many(regrouping: Regrouping, given: _Divisions) -> list[_Error]:
    """Return the changes as moves. One is clear if it gains much, or if the two groups alone show it clearly."""
    clear = {each.row for division in given.values() for change in division.changes for each in change if each.is_clear}
    return [
        [
            [
                _Move(row, group, score, change.gain > CLEAR_GAIN or clear >= set(change.rows))
                for row, group, score in zip(change.rows, change.groups, change.scores, strict=True)
            ]
            for change in alternatives
        ]
        for alternatives in regrouping.changes
    ]


def _fits_ill(errors: list[_Error], divisions: _Divisions) -> bool:
    """Whether the groups differ too little, or overlap too much, for any change to be believed."""
    moves = [move for alternatives in errors for move in alternatives[0]]
    n_clear = sum(move.is_clear for move in moves)
    is_settled = not any(division.changes for division in divisions.values())
    checked_share = sum(division.is_checked for division in divisions.values()) / len(divisions)
    return not is_settled or checked_share < _MIN_CHECKED_SHARE or len(moves) - n_clear > max(2, n_clear / 2)


def _touches_alike(errors: list[_Error], codes: np.ndarray, divisions: _Divisions) -> bool:
    """Whether a change is to or from a group that cannot be told from another, as the steps of a series often are."""
    touched = {group for alternatives in errors for move in alternatives[0] for group in (codes[move.row], move.group)}
    return any(touched & set(pair) for pair, division in divisions.items() if not division.is_checked)


def _mixtures(divisions: _Divisions, codes: np.ndarray) -> dict[int, tuple[int, float]]:
    """Return for each mixed sample the group of which it holds most, and the share."""
    mixtures: dict[int, tuple[int, float]] = {}
    for pair, division in divisions.items():
        for row, share in zip(division.rows, division.shares, strict=True):
            if share > mixtures.get(row, (0, 0))[1]:
                mixtures[row] = sum(pair) - codes[row], float(share)
    return mixtures


def check_labels(logs: LogValues, labels: pd.Series, covariates: pd.DataFrame) -> LabelCheck:
    """Check the labels of the samples that have values and are not alone in their group."""
    scores = np.full(len(labels), np.nan)
    labels = labels.astype(object).map(str, na_action="ignore").where(~logs.is_gap.all(axis=1))
    samples = np.flatnonzero(labels.map(labels.value_counts()) > 1)
    codes, names = pd.factorize(labels.iloc[samples], sort=True)
    if len(names) < 2:
        return LabelCheck(scores, [], [], [], [])
    design, allowed_for = _covariate_design(codes, covariates.iloc[samples])
    values, is_gap, markers = logs.values[samples], logs.is_gap[samples], _markers(labels, logs.n_variables)
    compare = partial(_divisions, values, is_gap, design, markers)

    errors, divisions, is_checked_as_a_whole = [], compare(codes), False
    if has_many_small_groups(codes):
        regrouping = regroup(values, codes, design)
        errors, codes, scores[samples] = _moves_among_many(regrouping, divisions), regrouping.codes, regrouping.scores
        divisions, is_checked_as_a_whole = compare(codes) if errors else divisions, not np.isnan(scores).all()
    further, mended, final = _mend_pairs(compare, codes, divisions)
    if _fits_ill(further, final) or (has_many_small_groups(codes) and _touches_alike(further, codes, final)):
        divisions = {pair: each.undecided() if each.changes else each for pair, each in divisions.items()}
    else:
        errors, codes, divisions = errors + further, mended, final

    for division in divisions.values():
        scores[samples[division.rows]] = np.fmax(scores[samples[division.rows]], division.scores)

    def named(move: _Move) -> WrongLabel:
        return WrongLabel(int(samples[move.row]), names[move.group], move.score, move.is_clear)

    wrong = [[list(map(named, moves)) for moves in alternatives] for alternatives in errors]
    for each in (each for alternatives in wrong for change in alternatives for each in change):
        scores[each.sample] = each.score
    mixtures = [
        Mixture(int(samples[row]), names[group], share) for row, (group, share) in _mixtures(divisions, codes).items()
    ]
    alike = [(names[first], names[second]) for (first, second), each in divisions.items() if not each.is_checked]
    return LabelCheck(scores, wrong, mixtures, [] if is_checked_as_a_whole else alike, allowed_for)
