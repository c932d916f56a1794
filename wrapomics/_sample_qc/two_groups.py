"""Compare two groups of samples by their markers: who belongs where, and who is a mixture."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from .._kernels.scales import MAD_FACTOR
from .._stats import row_quantiles

# Where a sample lies between two groups, by markers that are chosen and fitted without it.
#
# Each variable is fitted by least squares on the groups and any covariates. Leaving a sample out then has a closed
# form,
# so all samples are held out in turn, and their order does not matter. Unlike elsewhere, arrays have samples in rows.

_TINY = 1e-8  # of a leverage or a sum of squares of indicators, which are exact up to rounding
# This quantile of the variances is added to each, so that one that is small by chance makes no marker.
_MODERATION = 0.75
_MODERATION_VARIABLES = 256  # enough for a quantile


class HeldOut(NamedTuple):
    """For each sample of two groups and each variable, what the other samples say. A row is NaN if they cannot."""

    residuals: np.ndarray  # the sample's value less that expected in its own group
    changes: np.ndarray  # the other group less its own
    strengths: np.ndarray  # the changes in moderated standard deviations

    def scores(self, marker_counts: Sequence[int]) -> np.ndarray:
        """Return a row for each number of markers: 0 for a sample like its own group, and 1 like the other."""
        markers = strongest(abs(self.strengths), max(marker_counts))
        residuals, changes = (np.take_along_axis(values, markers, 1) for values in (self.residuals, self.changes))
        ratios = residuals / np.where(changes == 0, np.nan, changes)
        return np.array([row_quantiles(ratios[:, :count], 0.5) for count in marker_counts])


def strongest(strengths: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the ``count`` largest values of each row, from the largest down."""
    count = min(count, strengths.shape[1])
    chosen = np.argpartition(-strengths, count - 1, axis=1)[:, :count]
    return np.take_along_axis(chosen, np.argsort(-np.take_along_axis(strengths, chosen, 1), axis=1), 1)


class GroupFit:
    """The fit of all variables on groups and covariates. ``values`` has no gaps; ``is_gap`` marks those filled in."""

    def __init__(self, values: np.ndarray, is_gap: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> None:
        self.values, self.is_gap, self.codes = values, is_gap, codes
        self.design = np.hstack([np.eye(codes.max() + 1)[codes], covariates])
        self.inverse = np.linalg.pinv(self.design, _TINY)
        self.residual_maker = np.eye(len(codes)) - self.design @ self.inverse
        self.residuals = values - self.design @ (self.inverse @ values)
        self.squares = np.einsum("ij,ij->j", self.residuals, self.residuals)


class PairFit:
    """A `GroupFit` in which two groups are merged, so that their samples can be divided anew at little cost."""

    def __init__(self, fit: GroupFit, first: int, second: int) -> None:
        self._fit = fit
        self.rows = np.flatnonzero((fit.codes == first) | (fit.codes == second))
        contrast = np.zeros(fit.design.shape[1])
        contrast[[first, second]] = -1, 1
        weights = contrast @ fit.inverse
        self.is_estimable = bool(np.allclose(weights @ fit.design, contrast, atol=1e-6))
        # Merging the groups returns this direction to the residuals.
        direction = weights / np.linalg.norm(weights) if self.is_estimable else np.zeros(len(weights))
        along = self._weighted_sum(direction)
        self._maker = fit.residual_maker[:, self.rows] + np.outer(direction, direction[self.rows])
        self._residuals = fit.residuals[self.rows] + np.outer(direction[self.rows], along)
        self._squares = fit.squares + along**2
        self._df = max(round(np.trace(fit.residual_maker)) + self.is_estimable - 2, 1)

    def _weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(abs(weights) > _TINY**2 * len(weights))
        if 2 * len(used) > len(weights):
            return np.asarray(weights @ self._fit.values)
        return np.asarray(weights[used] @ self._fit.values[used])

    def held_out(self, is_second: np.ndarray) -> HeldOut:
        """Divide the samples of `rows` into two groups, and leave out each in turn."""
        indicator = self._maker @ is_second.astype(float)
        size = indicator @ indicator
        size = size if size > _TINY else np.nan
        change = self._weighted_sum(indicator) / size
        own = indicator[self.rows, None]
        unexplained = np.diag(self._maker[self.rows])[:, None] - own**2 / size  # one less the leverage
        fitted_residuals = self._residuals - own * change
        residuals = fitted_residuals / np.where(unexplained > _TINY, unexplained, np.nan)
        changes = (change - own / size * residuals) * np.where(is_second, -1, 1)[:, None]
        variances = np.maximum(self._squares - change**2 * size - fitted_residuals * residuals, 0) / self._df
        typical = row_quantiles(variances[:, :: max(len(change) // _MODERATION_VARIABLES, 1)], _MODERATION)
        strengths = np.nan_to_num(changes / np.sqrt(variances + typical[:, None] + _TINY))
        is_gap = self._fit.is_gap[self.rows]
        residuals[is_gap], strengths[is_gap] = np.nan, 0
        return HeldOut(residuals, changes, strengths)


# Samples that hold a share of another group. Amounts add up on the linear scale, so values are taken for log2.

# These are empirical; `python -m benchmarks studies` measures what they find and accuse.
_MARKERS = 150
_MIN_MARKERS = 15
_MIN_STRENGTH = 3.0  # of a marker, in standard deviations within groups
_MIN_CHANGE = 1.5  # in log2; a smaller one drowns a foreign share in the host's own variation
_MIN_SHARE = 0.12
CLEAR_SHARE = 0.18
_MAX_SHARE = 0.75  # beyond it the label is wrong
_MIN_SPREADS = 4.5  # robust standard deviations of the shares in the sample's own group
_LARGEST_LOG = 60  # keeps powers finite


def _share_of_higher(above_higher: np.ndarray, changes: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return how much of a group each sample holds, by the markers that are higher in it by ``changes``."""
    merit = np.where((changes > _MIN_CHANGE) & (strengths > _MIN_STRENGTH), changes * strengths, 0)
    markers = strongest(merit, _MARKERS)
    is_marker = np.take_along_axis(merit, markers, 1) > 0
    level, lower = (
        np.exp2(np.where(is_marker, np.take_along_axis(logs, markers, 1), np.nan).clip(max=_LARGEST_LOG))
        for logs in (above_higher, -changes)
    )
    return np.where(is_marker.sum(axis=1) >= _MIN_MARKERS, row_quantiles((level - lower) / (1 - lower), 0.5), np.nan)


def _standing_out(foreign: np.ndarray, held_out: HeldOut, is_second: np.ndarray) -> np.ndarray:
    """Return which shares exceed those of the sample's group, and leave the sample some of its own markers."""
    if not (foreign > _MIN_SHARE).any():
        return np.zeros(len(foreign), bool)
    has_lost_its_own = _share_of_higher(held_out.residuals, -held_out.changes, -held_out.strengths) < 1 - _MAX_SHARE
    spreads = [MAD_FACTOR * row_quantiles(abs(foreign[None, is_second == side]), 0.5)[0] for side in (False, True)]
    least = np.maximum(_MIN_SHARE, _MIN_SPREADS * np.where(is_second, spreads[1], spreads[0]))
    return np.asarray((foreign > least) & (foreign < _MAX_SHARE) & ~has_lost_its_own)


def foreign_shares(fits: list[HeldOut], is_second: np.ndarray) -> np.ndarray:
    """Return the share of the other group in each mixed sample, and NaN for the others.

    The fits are without and with covariates. A sample must stand out in one, and have half the least share in both.
    Where only the second has markers, it must be a clear mixture.
    """
    raw = [_share_of_higher(fit.residuals - fit.changes, fit.changes, fit.strengths) for fit in fits]
    shares = [np.where(_standing_out(own, fit, is_second), own, np.nan) for own, fit in zip(raw, fits, strict=True)]
    share = np.where(np.isnan(shares[0]), shares[-1], shares[0])
    is_denied = (np.fmin.reduce(raw) < _MIN_SHARE / 2) | (np.isnan(raw[0]) & (share < CLEAR_SHARE))
    return np.where(is_denied, np.nan, share)


# Which division of two groups' samples the data supports: the given one, one with a few labels changed, or none.
#
# A division is judged by several *scorings*: with and without the covariates, and with many and with few markers.

# These are empirical; `python -m benchmarks verdicts` measures what they find and accuse. Pairs: borderline, clear.
_AT_HOME = 0.4  # a sample with a lower score lies with its own group
_MIDDLE = 0.5
_BETWEEN_SHARE = 0.15  # of a group, rounded down, may lie between the two
_MAX_CHANGED_SHARE = 0.25  # of the samples; one swap is always allowed
_SMALL = 12  # samples in both groups; up to here, one wrong label can spoil the scores of all the others
_SUSPECTS = 3  # of each small group
_POSITIONS = (0.6, 0.75)  # of an accused sample, from its given group at 0 to the other at 1
_SPREADS = (3.0, 4.5)  # the same, in robust standard deviations of its given group
_MIN_SPREAD = 0.05
_MIN_GAP = 0.3  # between a clearly mislabelled sample and the last of its given group
_SMALL_WORST = (0.3, 0.25)  # the highest score after a change in small groups, of which many divisions fit by chance
_EQUAL_LOSS = 0.1
_MANY_MARKERS = 50  # their median is beyond the reach of the sex chromosomes, or of one locus
_MAX_CHANCE = 1e-3  # that a trait with few markers agrees so well with the labels


class Markers(NamedTuple):
    """The numbers of markers to try, from the most down, and whether few are expected, as they are for sex."""

    counts: Sequence[int]
    are_few: bool


class Accused(NamedTuple):
    """A sample, by its row in the fit, that lies with the other group."""

    row: int
    score: float
    is_clear: bool


class Division(NamedTuple):
    """What the data supports. ``changes`` holds the sets of wrong labels that fit equally well, the best first."""

    rows: np.ndarray
    scores: np.ndarray  # for the given labels; NaN if the groups cannot be told apart
    shares: np.ndarray  # of the other group in the mixtures, and NaN in the other samples
    changes: list[list[Accused]]
    gain: float  # how much better the best change fits than the given labels

    @property
    def is_checked(self) -> bool:
        """Whether the two groups can be told apart."""
        return not np.isnan(self.scores).all()

    def undecided(self) -> Division:
        """Return the division of the same samples that says nothing."""
        unknown = np.full(len(self.rows), np.nan)
        return Division(self.rows, unknown, unknown, [], 0.0)


class _Candidate(NamedTuple):
    is_moved: np.ndarray
    scores: np.ndarray  # by the best scoring in which it holds
    loss: float


def _worst(scores: np.ndarray, is_second: np.ndarray) -> np.ndarray:
    """Return each scoring's highest score but for those that may lie between. It is infinite if most are unknown."""
    worst = np.full(len(scores), -np.inf)
    for side in (scores[:, is_second], scores[:, ~is_second]):
        ordered = -np.sort(-side, axis=1)
        known = (~np.isnan(side)).sum(axis=1)
        highest = ordered[np.arange(len(side)), (_BETWEEN_SHARE * known).astype(int)]
        worst = np.maximum(worst, np.where(known >= max(2, side.shape[1] / 2), highest, np.inf))
    return worst


def _losses(scores: np.ndarray) -> np.ndarray:
    return np.asarray((np.minimum(abs(np.nan_to_num(scores, nan=_MIDDLE)), 1) ** 2).sum(axis=-1))


def _changes_to_try(scores: np.ndarray, is_second: np.ndarray) -> list[np.ndarray]:
    """Return masks of the samples to move: all that lie with the other group, and in small groups one or a swap."""
    n = len(is_second)
    changes = [row > limit for row in scores for limit in (_MIDDLE, _POSITIONS[1])]
    if n <= _SMALL or min(is_second.sum(), (~is_second).sum()) <= _SUSPECTS:
        highest = np.nan_to_num(np.fmax.reduce(scores, axis=0))
        order = np.argsort(-highest)[: (highest > _MIDDLE).sum()]
        first, second = (order[is_second[order] == side][:_SUSPECTS] for side in (False, True))
        changes += [np.isin(np.arange(n), moved) for moved in (*first, *second, *product(first, second))]

    def is_allowed(is_moved: np.ndarray) -> bool:
        # A large part of a group that lies apart is a subgroup, unless as many of the other group take its place.
        moved, sizes = (np.bincount(is_second[rows], minlength=2) for rows in (is_moved, slice(None)))
        most = 1 / 2 if moved[0] == moved[1] else 1 / 3
        return bool((moved <= most * sizes).all()) and 0 < is_moved.sum() <= max(2, _MAX_CHANGED_SHARE * n)

    return [is_moved for is_moved in np.unique(changes, axis=0) if is_allowed(is_moved)]


class _Pair:
    """Two groups, fitted without covariates and, if there are any that leave their difference to be seen, with them."""

    def __init__(self, fits: list[PairFit], is_second: np.ndarray, markers: Markers) -> None:
        self.fits, self.is_second, self.markers = [fit for fit in fits if fit.is_estimable], is_second, markers

    def scores(self, is_moved: np.ndarray) -> np.ndarray:
        """Return a row for each scoring, of which those with covariates come last."""
        return np.vstack([fit.held_out(self.is_second ^ is_moved).scores(self.markers.counts) for fit in self.fits])

    def is_trusted(self, n_moved: int) -> np.ndarray:
        """Return which scorings count. Few markers may be those of another trait, unless labels are many and agree."""
        n, counts = len(self.is_second), np.array(self.markers.counts)
        is_beyond_chance = 2 * comb(n, n_moved, exact=True) * round(1 / _MAX_CHANCE) < 2**n
        has_many = counts >= min(_MANY_MARKERS, counts[0])
        return np.tile(has_many | self.markers.are_few | is_beyond_chance, len(self.fits))

    def candidate(self, is_moved: np.ndarray, scores: np.ndarray) -> _Candidate | None:
        """Return a division with its fit, or None if it does not hold or the covariates may explain a change."""
        worst, k = _worst(scores, self.is_second ^ is_moved), len(self.markers.counts)
        holds = self.is_trusted(int(is_moved.sum())) & (worst < _AT_HOME)
        if is_moved.any():
            holds[:-k] &= worst[-k:][: len(holds) - k] < _MIDDLE
            # The covariates leave no score to a sample that is the only one of its donor or batch.
            scores = np.vstack([scores[:-k], np.where(np.isnan(scores[-k:]), scores[:k], scores[-k:])])
        if not holds.any() or not (scores[holds][:, is_moved] < _MIDDLE).all():
            return None
        losses = _losses(scores)
        best = int(np.where(holds, losses, np.inf).argmin())
        return _Candidate(is_moved, scores[best], float(losses[best % k :: k].mean()))

    def accused(self, candidate: _Candidate) -> list[Accused]:
        """Return the moved samples that lie with the other group, and beyond the spread of their given one."""
        is_moved, scores, _ = candidate
        is_small = len(scores) <= _SMALL or min(self.is_second.sum(), (~self.is_second).sum()) <= _SUSPECTS
        worst = _worst(scores[None], self.is_second ^ is_moved)[0] if is_small else 0
        accused = []
        for at in np.flatnonzero(is_moved):
            is_peer = self.is_second == self.is_second[at]
            own, other = (scores[side & ~is_moved & ~np.isnan(scores)] for side in (is_peer, ~is_peer))
            if not len(own) or not len(other):
                continue
            score, centre = 1 - scores[at], np.median(own)
            position = (score - centre) / (1 - np.median(other) - centre)
            spreads = (score - centre) / max(MAD_FACTOR * np.median(abs(own - centre)), _MIN_SPREAD)
            is_borderline, is_clear = (
                position > least and spreads > least_spreads and worst < most
                for least, least_spreads, most in zip(_POSITIONS, _SPREADS, _SMALL_WORST, strict=True)
            )
            if is_borderline:
                # A group that trails off towards the other has no gap between its far samples and the rest.
                peers = np.where(is_moved, 1 - scores, scores)[is_peer]
                is_far = is_moved[is_peer] & (peers >= min(score, _POSITIONS[1]))
                is_clear = is_clear and peers[is_far].min() - np.nanmax(peers[~is_far]) > _MIN_GAP
                accused.append(Accused(int(self.fits[0].rows[at]), float(score), bool(is_clear)))
        return accused


def supported_division(fits: list[PairFit], is_second: np.ndarray, markers: Markers) -> Division:
    """Check the labels of two groups. The first fit has no covariates, and any second one has them.

    A change of labels is believed only if the given ones fail, and with it the samples lie with their own groups.
    """
    pair, rows = _Pair(fits, is_second, markers), fits[0].rows
    unmoved, unknown = np.zeros(len(rows), bool), np.full(len(rows), np.nan)
    held_out = [fit.held_out(is_second) for fit in pair.fits]
    scores = np.vstack([each.scores(markers.counts) for each in held_out])
    shares = foreign_shares(held_out, is_second)
    is_mixed = ~np.isnan(shares)
    pure_scores = np.where(is_mixed, 0, scores)
    given = pair.candidate(unmoved, pure_scores)
    is_clean = pair.is_trusted(0) & (pure_scores < _AT_HOME).all(axis=1)
    changes = [] if is_clean.any() else _changes_to_try(pure_scores, is_second)
    candidates = [pair.candidate(moved, np.where(is_mixed, 0, pair.scores(moved))) for moved in changes]
    believed = sorted((each for each in candidates if each is not None), key=lambda each: each.loss)
    if believed and (accused := pair.accused(best := believed[0])):
        rivals = [
            pair.accused(each)
            for each in believed[1:]
            if each.loss < best.loss + _EQUAL_LOSS and each.is_moved.sum() == best.is_moved.sum()
        ]
        own_scores = np.where(is_mixed, scores[0], np.where(best.is_moved, 1 - best.scores, best.scores))
        gain = _losses(scores).min() - best.loss
        return Division(rows, own_scores, shares, [accused, *filter(None, rivals)], float(gain))
    if given is None:
        return Division(rows, unknown, unknown, [], 0.0)
    return Division(rows, np.where(is_mixed, scores[0], given.scores), shares, [], 0.0)
