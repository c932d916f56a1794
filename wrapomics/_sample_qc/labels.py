"""Check one column of labels, by comparing its groups two at a time.

Many small groups, such as the donors of a paired study or the ages of a time course, are also checked all at once, as
two of them have too few samples to choose markers. Those markers are chosen with the labels under test, which favours
the labels, so planted swaps measure whether a wrong one would be found.

Arrays have samples in rows.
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
from .._stats import by_blocks, row_quantiles, sum_over_blocks
from . import thresholds
from .thresholds import BORDERLINE, CLEAR
from .two_groups import GroupFit, LabelError, PairCheck, PairFit, WrongLabel, check_pair, most_relabelled

# These bound the time.
_VARIABLES = 400, 4000  # the least and the most among which markers are sought
_VALUES = 4_000_000  # of those variables
_ALL_PAIRS = 8  # groups; of more, each is compared only with those that its samples come nearest to
_MAX_PAIRS = 200  # so many groups are small, and are checked all at once
_MAX_ROUNDS = 6  # of relabelling and comparing again
_PLANTED_SWAPS = 20
_MAX_LEVELS = 500  # of a covariate
_PART = 500  # samples; a study of over twice as many, in many groups, is checked in parts of this size

_EPSILON = np.finfo(float).eps
_PairChecks: TypeAlias = dict[tuple[int, int], PairCheck]


class _View(NamedTuple):
    """The most variable variables, centred at their medians and with 0 in the gaps."""

    values: np.ndarray
    is_gap: np.ndarray

    def rows(self, samples: np.ndarray) -> _View:
        """Return the view of some samples."""
        return _View(self.values[samples], self.is_gap[samples])


def _most_variable(Y: np.ndarray, n_present: int, limits: np.ndarray | None) -> tuple[_View, int]:
    """Choose among the rows of Y, and count those that could be chosen.

    With the samples' detection ``limits``, a gap is a value at the limit, if the variable is otherwise above it.
    """

    def centred(rows: np.ndarray) -> np.ndarray:
        if limits is not None:
            medians = row_quantiles(rows, 0.5)[:, None]
            rows = np.where(np.isnan(rows) & (limits < medians), limits, rows)
        return np.asarray(rows - row_quantiles(rows, 0.5)[:, None], np.float64)

    def variances(span: slice) -> np.ndarray:
        rows = centred(Y[span])
        is_observed = (~np.isnan(rows)).sum(axis=1) >= (1 - thresholds.MAX_GAPS) * n_present
        return np.asarray(np.nan_to_num(rows).var(axis=1) * is_observed)

    spreads = np.concatenate(by_blocks(variances, Y))
    count = int(np.count_nonzero(spreads))
    chosen = centred(Y[np.argsort(-spreads, kind="stable")[: min(np.clip(_VALUES // Y.shape[1], *_VARIABLES), count)]])
    return _View(np.nan_to_num(chosen).T.copy(), np.isnan(chosen).T.copy()), count


class MarkerCandidates(NamedTuple):
    """The variables among which markers are sought: as measured and, if there are gaps, with those as low values.

    A gap may say nothing, as in a TMT plex, or be the whole difference between two groups, as in a pull-down.
    """

    views: list[_View]
    n_variables: int  # that the first view was chosen from

    @classmethod
    def of(cls, Y: np.ndarray) -> MarkerCandidates:
        """Choose among the rows of Y, without regard to any label."""
        n_gaps = sum_over_blocks(lambda span: np.isnan(Y[span]).sum(axis=0), Y)
        is_present = n_gaps < len(Y)
        view, count = _most_variable(Y, int(is_present.sum()), None)
        if n_gaps[is_present].sum() < thresholds.MANY_MARKERS:
            return cls([view], count)
        limits = row_quantiles(Y[:: -(-len(Y) // _VARIABLES[1])].T, thresholds.DETECTION_LIMIT)
        return cls([view, _most_variable(Y, int(is_present.sum()), limits)[0]], count)


class LabelCheck(NamedTuple):
    """The result for a column."""

    scores: np.ndarray  # each sample's highest for another group, or NaN if its group can be told from none
    corrected_scores: np.ndarray  # the same, once the errors are corrected
    shares: np.ndarray  # of another group in each sample: that of its mixture, or else the highest
    errors: list[LabelError]
    mixtures: dict[int, str]  # for a mixed sample, the other group of which it holds most
    alike: list[tuple[str, str]]  # the groups that cannot be told apart

    @property
    def is_checked(self) -> bool:
        """Whether any two groups can be told apart."""
        return not np.isnan(self.scores).all()

    @property
    def wrong(self) -> list[WrongLabel]:
        """The labels of all errors, and of all relabellings that fit equally well."""
        return [each for error in self.errors for relabelling in error for each in relabelling]


def has_many_small_groups(labels: pd.Series | np.ndarray) -> bool:
    """Whether these labels are also checked all at once."""
    sizes = pd.Series(labels).value_counts()
    are_many = len(sizes) >= thresholds.MANY_GROUPS and sizes.sum() >= thresholds.MIN_JOINT_SAMPLES
    return bool(are_many and sizes.median() <= thresholds.SMALL_GROUP)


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
        values /= np.sqrt(variances + np.quantile(variances, thresholds.JOINT_MODERATION) + _EPSILON)
        count = min(thresholds.JOINT_MARKERS, max(values.shape[1] // 4, 1))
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
        least = max(thresholds.AS_GOOD * max(singles.max(), swaps.max()), BORDERLINE.gain * self.mean_square)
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
        (corrected != codes).sum() + len(best[0].rows) <= most_relabelled(len(codes)) > len(rounds)
    ):
        rounds.append(best)
        corrected[best[0].rows] = best[0].groups
    # Labels that the data do not follow give moves without end, or several weak ones.
    fits_noise = bool(best) or (len(rounds) > 1 and max(moves[0].gain for moves in rounds) < CLEAR.gain)
    power = 0 if fits_noise else _power(values, corrected, covariates)
    scores = fit.highest_scores() if power >= thresholds.CHECKED_POWER else np.full(len(codes), np.nan)
    if power < thresholds.MIN_POWER:
        return [], codes, scores
    clear = {each.sample for pair in pairs.values() for wrong in pair.error for each in wrong if each.is_clear}

    def wrong_labels(move: _Move) -> list[WrongLabel]:
        is_clear = move.gain > CLEAR.gain or clear >= set(move.rows)
        return [WrongLabel(*each, is_clear) for each in zip(move.rows, move.groups, move.scores, strict=True)]

    return [list(map(wrong_labels, moves)) for moves in rounds], corrected, scores


def n_not_nested(inner: np.ndarray, outer: np.ndarray) -> int:
    """Return how many samples would have to move for each group of the codes ``inner`` to lie in one of ``outer``."""
    pairs, sizes = np.unique(np.column_stack([inner, outer]), axis=0, return_counts=True)
    return len(inner) - int(pd.Series(sizes).groupby(pairs[:, 0]).max().sum())


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each group of the codes ``inner`` lies within one group of ``outer``."""
    return n_not_nested(inner, outer) == 0


def level_codes(column: pd.Series) -> np.ndarray:
    """Return a code for each label. Missing labels are a level too."""
    return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])


def _indicators(codes: np.ndarray) -> np.ndarray:
    return np.asarray(codes[:, None] == np.arange(codes.max() + 1), float)


def influential_columns(candidates: MarkerCandidates, known: pd.DataFrame, others: pd.DataFrame) -> list[str]:
    """Return those of the ``others`` that explain much of what the ``known`` columns leave, the strongest first."""
    values = candidates.views[0].values

    def residual_squares(design: np.ndarray) -> tuple[float, int]:
        basis = ColumnSpace.of(design).basis
        return float(np.vdot(values, values) - np.square(basis.T @ values).sum()), len(values) - basis.shape[1]

    def indicators(table: pd.DataFrame) -> dict[str, np.ndarray]:
        few = {str(name): level_codes(own) for name, own in table.items() if own.nunique() <= _MAX_LEVELS}
        return {name: _indicators(codes) for name, codes in few.items()}

    design, ratios = np.hstack([np.ones((len(values), 1)), *indicators(known).values()]), {}
    before, df = residual_squares(design)
    for name, columns in indicators(others).items():
        after, left = residual_squares(np.hstack([design, columns]))
        if 0 < left < df:
            ratios[name] = (before - after) / (df - left) / max(after / left, _EPSILON)
    return sorted((name for name in ratios if ratios[name] > thresholds.MIN_F), key=lambda name: -ratios[name])


def _covariate_indicators(codes: np.ndarray, covariates: pd.DataFrame) -> np.ndarray:
    """Return indicators of the covariates that are crossed with the groups, as far as the degrees of freedom last."""
    design, nearly = np.empty((len(codes), 0)), max(2, thresholds.NEARLY_NESTED * len(codes))
    for _, column in covariates.items():
        levels = level_codes(column)
        # One that is nested but for the wrong labels would hide those.
        if min(n_not_nested(levels, codes), n_not_nested(codes, levels)) > nearly and levels.max() < _MAX_LEVELS:
            wider = np.hstack([design, _indicators(levels)])
            if len(codes) - ColumnSpace.of(np.hstack([wider, _indicators(codes)])).rank >= thresholds.MIN_DF:
                design = wider
    return design


def _pairs_to_compare(values: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> list[tuple[int, int]]:
    """Return all pairs of a few groups. Of many, pair each sample's group with the other that it resembles most."""
    count = codes.max() + 1
    if count <= _ALL_PAIRS:
        return list(combinations(range(count), 2))
    residuals = values - ColumnSpace.of(np.column_stack([covariates, np.ones(len(codes))])).fitted(values.T).T
    centres = _indicators(codes).T @ residuals
    similarity = residuals @ centres.T / np.maximum(np.linalg.norm(centres, axis=1), _EPSILON)
    similarity[np.arange(len(codes)), codes] = -np.inf
    pairs = np.unique(np.sort(np.column_stack([codes, similarity.argmax(axis=1)]), axis=1), axis=0)
    return [(first, second) for first, second in pairs[:_MAX_PAIRS].tolist()]


def _marker_counts(labels: pd.Series, n_variables: int) -> list[int]:
    counts = thresholds.MARKER_COUNTS
    most = counts[-1] if holds_sex(labels) else min(counts[0], max(n_variables // 10, counts[-1]))
    return [most, *(count for count in counts if count < most)]


def _check_pairs(views: list[_View], covariates: np.ndarray, counts: list[int], codes: np.ndarray) -> _PairChecks:
    designs = [covariates[:, :0], covariates] if covariates.size else [covariates]
    fits = [[GroupFit(*view, codes, design) for view in views] for design in designs]
    pairs = _pairs_to_compare(views[0].values, codes, covariates)
    checks = parallel_map(
        lambda pair: check_pair([[PairFit(fit, *pair) for fit in own] for own in fits], counts), pairs
    )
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
    are_distinct = len(pairs) - len(alike) >= thresholds.MIN_DISTINCT_PAIRS * len(pairs)
    are_mostly_clear = len(wrong) - n_clear <= max(2, n_clear / 2)
    # Neighbouring steps of a series often cannot be told apart, and a sample then fits either.
    involved = {group for each in wrong for group in (codes[each.sample], each.group)}
    involves_alike = has_many_small_groups(codes) and any(involved.intersection(groups) for groups in alike)
    are_few = len(wrong) <= most_relabelled(len(codes))
    return is_settled and are_few and are_distinct and are_mostly_clear and not involves_alike


def _parts(values: np.ndarray, codes: np.ndarray, covariates: pd.DataFrame) -> np.ndarray:
    """Return a part for each sample. Groups stay whole, and with the groups of their samples' nearest neighbours."""
    from scipy.sparse import coo_array, csgraph
    from sklearn.neighbors import NearestNeighbors

    for levels in (level_codes(column) for _, column in covariates.items() if column.nunique() <= _MAX_PAIRS):
        values = values - _group_means(values, levels)[levels]
    nearest = NearestNeighbors(n_neighbors=1).fit(values).kneighbors(return_distance=False)[:, 0]
    links = coo_array((np.ones(len(codes)), (codes, codes[nearest])), shape=(codes.max() + 1,) * 2)
    clusters = csgraph.connected_components(links, directed=False)[1]
    # A cluster that is too large for a part falls into its groups.
    units = np.where(np.bincount(clusters[codes])[clusters] > _PART, np.arange(len(clusters)), -1 - clusters)[codes]
    units, sizes = np.unique(units, return_inverse=True, return_counts=True)[1:]
    return np.asarray((np.cumsum(sizes) * (len(codes) // _PART) - 1) // len(codes))[units]


def check_labels(candidates: MarkerCandidates, labels: pd.Series, covariates: pd.DataFrame) -> LabelCheck:
    """Check the labels, which are text, of the samples that have values and are not alone in their group."""
    labels = labels.where(~candidates.views[-1].is_gap.all(axis=1))
    samples = np.flatnonzero(labels.map(labels.value_counts()) > 1)
    if len(samples) <= 2 * _PART or labels.nunique() <= _MAX_PAIRS:
        return _check_part(candidates, labels, covariates, samples)
    codes = pd.factorize(labels.iloc[samples], sort=True)[0]
    parts = _parts(candidates.views[0].values[samples], codes, covariates.iloc[samples])
    checks = [_check_part(candidates, labels, covariates, samples[parts == part]) for part in np.unique(parts)]
    return LabelCheck(
        np.fmax.reduce([check.scores for check in checks]),
        np.fmax.reduce([check.corrected_scores for check in checks]),
        np.fmax.reduce([check.shares for check in checks]),
        [error for check in checks for error in check.errors],
        {sample: found for check in checks for sample, found in check.mixtures.items()},
        [pair for check in checks for pair in check.alike],
    )


def _check_part(
    candidates: MarkerCandidates, labels: pd.Series, covariates: pd.DataFrame, samples: np.ndarray
) -> LabelCheck:
    scores, shares = np.full((2, len(labels)), np.nan)
    codes, names = pd.factorize(labels.iloc[samples], sort=True)
    if len(names) < 2:
        return LabelCheck(scores, scores, shares, [], {}, [])
    views = [view.rows(samples) for view in candidates.views]
    values, indicators = views[0].values, _covariate_indicators(codes, covariates.iloc[samples])
    check_pairs = partial(_check_pairs, views, indicators, _marker_counts(labels, candidates.n_variables))

    errors, pairs = list[LabelError](), check_pairs(codes)
    if has_many_small_groups(codes) and len(codes) <= 2 * _PART:
        errors, codes, scores[samples] = _check_jointly(values, codes, indicators, pairs)
        pairs = check_pairs(codes) if errors else pairs
    is_checked_jointly = not np.isnan(scores).all()
    further, corrected, final = _relabel_pairs(check_pairs, codes, pairs)
    if _are_credible(further, codes, final):
        errors, codes, pairs = errors + further, corrected, final
    else:
        pairs = {groups: PairCheck.undecided(pair.rows) if pair.error else pair for groups, pair in pairs.items()}

    mixed: list[tuple[float, int, str]] = []
    for groups, pair in pairs.items():
        own = samples[pair.rows]
        scores[own], shares[own] = np.fmax(scores[own], pair.scores), np.fmax(shares[own], pair.shares)
        others = names[sum(groups) - codes[pair.rows]]
        mixed += [(pair.shares[at], int(own[at]), others[at]) for at in np.flatnonzero(pair.is_mixed)]
    mixtures, corrected_scores = {}, scores.copy()
    for share, sample, other in sorted(mixed):
        shares[sample], mixtures[sample] = share, other
    for relabelling in (each for error in errors for each in error):
        for at, wrong in enumerate(relabelling):
            relabelling[at] = wrong._replace(sample=int(samples[wrong.sample]), group=names[wrong.group])
            scores[samples[wrong.sample]] = wrong.score
    alike = [(names[first], names[second]) for (first, second), pair in pairs.items() if not pair.is_checked]
    return LabelCheck(scores, corrected_scores, shares, errors, mixtures, [] if is_checked_jointly else alike)
