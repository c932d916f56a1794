"""Wrong labels among many small groups, such as the donors of a paired study or the ages of a time course.

Two such groups alone have too few samples to choose markers, so these are chosen from all groups at once. They are
chosen by the labels under test, which favours those labels. Arrays have samples in rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
