"""Check one column of labels: compare its groups two by two, mend the labels that fail, and compare again."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._runtime.parallel import parallel_map
from .._linear.roles import holds_sex
from .._stats.quantiles import row_quantiles
from .._stats.rows import by_blocks
from .many_groups import CLEAR_GAIN, Regrouping, has_many_small_groups, regroup
from .markers import GroupFit, PairFit
from .two_groups import Accused, Division, Markers, supported_division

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
