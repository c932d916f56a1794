"""Check the labels of two groups by their marker genes, and find samples that are mixtures of both.

A sample's *score* is 0 if its markers are typical of its own group, and 1 if they are typical of the other. The markers
are chosen and fitted without the sample. That has a closed form, as each variable is fitted by least squares on the
groups and the covariates, so every sample is left out in turn and their order does not matter. Scores are computed in
several ways, called *scorings*: with and without the covariates, and from many markers and from few.

Arrays have samples in rows. The thresholds are empirical: `python -m benchmarks studies verdicts` measures their
sensitivity and their false alarms.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import comb

from .._design.matrix import ColumnSpace
from .._kernels.scales import MAD_FACTOR
from .._stats import row_quantiles

_TINY = 1e-8  # a leverage or a sum of squares of indicators below this is rounding error
_MODERATION = 0.75  # this quantile of the variances is added to each, so that a small one by chance makes no marker
_MODERATION_VARIABLES = 256  # enough for a quantile

_MIXTURE_MARKERS, _MIN_MIXTURE_MARKERS = 150, 15
_MIN_EFFECT_SIZE = 3.0  # of a mixture's marker, in standard deviations within groups
_MIN_LOG2_CHANGE = 1.5  # with a smaller one, contamination is lost in the sample's own variation
_MIN_SHARE, CLEAR_SHARE = 0.12, 0.18  # of the other group, in a borderline mixture and in a clear one
_MAX_SHARE = 0.75  # with more, the sample is mislabelled
_MIN_SHARE_Z = 4.5  # in robust standard deviations of the shares in the sample's own group
_LARGEST_LOG = 60  # keeps powers finite

_OWN_GROUP = 0.4  # a sample with a lower score belongs to its own group
_MIDDLE = 0.5
_INTERMEDIATE_SHARE = 0.15  # of a group, rounded down, may lie between the two
_MAX_RELABELLED_SHARE = 0.25  # of the samples; one swap is always allowed
_SMALL_PAIR = 12  # samples in both groups; up to here, one wrong label can spoil the scores of all the others
_SUSPECTS = 3  # the samples of each small group that are tried in the other
_MIN_SPREAD = 0.05  # of a group's scores
_MIN_GAP = 0.3  # between the score of a clearly mislabelled sample and the next in its given group
_EQUAL_LOSS = 0.1  # relabellings whose losses differ by less fit equally well
_MANY_MARKERS = 50  # the sex chromosomes, or one locus, cannot move the median of so many
_MAX_CHANCE = 1e-3  # that the few markers of an unrelated trait agree so well with the labels
# Each of these has a limit for a borderline finding, and one for a clear finding.
_MIN_POSITIONS = (0.6, 0.75)  # of a mislabelled sample, from its given group at 0 to the other at 1
_MIN_POSITION_ZS = (3.0, 4.5)  # the same, in robust standard deviations of its given group
_MAX_SMALL_SCORES = (0.3, 0.25)  # in small groups after relabelling, where many labellings fit by chance


class WrongLabel(NamedTuple):
    """A sample that belongs to another group than its label says."""

    sample: int
    group: Any  # the other group: its code during the check, and its label afterwards
    score: float
    is_clear: bool


Relabelling: TypeAlias = list[WrongLabel]  # the labels that change together, such as the two of a swap
LabelError: TypeAlias = list[Relabelling]  # the relabellings that fit equally well, the best first


class Markers(NamedTuple):
    """The numbers of markers to try, from the most down, and whether few are expected, as they are for sex."""

    counts: Sequence[int]
    are_few: bool


class PairCheck(NamedTuple):
    """The result for two groups."""

    rows: np.ndarray  # their samples
    scores: np.ndarray  # under the given labels; NaN if the groups cannot be told apart
    shares: np.ndarray  # of the other group in a mixture, and NaN in the other samples
    error: LabelError  # empty if the labels fit
    gain: float  # how much better the best relabelling fits than the given labels

    @classmethod
    def undecided(cls, rows: np.ndarray) -> PairCheck:
        """Return the result for two groups that cannot be told apart."""
        unknown = np.full(len(rows), np.nan)
        return cls(rows, unknown, unknown, [], 0.0)

    @property
    def is_checked(self) -> bool:
        """Whether the two groups can be told apart."""
        return not np.isnan(self.scores).all()


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the ``count`` largest values of each row, from the largest down."""
    count = min(count, values.shape[1])
    chosen = np.argpartition(-values, count - 1, axis=1)[:, :count]
    return np.take_along_axis(chosen, np.argsort(-np.take_along_axis(values, chosen, 1), axis=1), 1)


class HeldOut(NamedTuple):
    """For each sample of two groups and each variable, the fit without that sample. A row is NaN if there is none."""

    residuals: np.ndarray  # the sample's value − the mean of its own group
    changes: np.ndarray  # the mean of the other group − that of its own
    effect_sizes: np.ndarray  # the changes, in moderated standard deviations

    def scores(self, marker_counts: Sequence[int]) -> np.ndarray:
        """Return the samples' scores, with a row for each number of markers."""
        markers = _largest(abs(self.effect_sizes), max(marker_counts))
        residuals, changes = (np.take_along_axis(values, markers, 1) for values in (self.residuals, self.changes))
        ratios = residuals / np.where(changes == 0, np.nan, changes)
        return np.array([row_quantiles(ratios[:, :count], 0.5) for count in marker_counts])


class GroupFit:
    """The fit of all variables on groups and covariates. ``values`` has no gaps; ``is_gap`` marks those filled in."""

    def __init__(self, values: np.ndarray, is_gap: np.ndarray, codes: np.ndarray, covariates: np.ndarray) -> None:
        self.values, self.is_gap, self.codes = values, is_gap, codes
        self.design = np.hstack([np.eye(codes.max() + 1)[codes], covariates])
        self.space = ColumnSpace.of(self.design)
        self.residual_maker = np.eye(len(codes)) - self.space.basis @ self.space.basis.T
        self.residuals = values - self.space.fitted(values.T).T
        self.squares = np.einsum("ij,ij->j", self.residuals, self.residuals)


class PairFit:
    """A `GroupFit` with two groups merged, from which any labelling of their samples is fitted at little cost."""

    def __init__(self, fit: GroupFit, first: int, second: int) -> None:
        self._fit, self.groups = fit, (first, second)
        self.rows = np.flatnonzero((fit.codes == first) | (fit.codes == second))
        self.is_second = fit.codes[self.rows] == second
        contrast = np.zeros(fit.design.shape[1])
        contrast[[first, second]] = -1, 1
        weights = fit.space.basis @ (fit.space.from_coordinates @ contrast)
        self.is_estimable = bool(np.allclose(weights @ fit.design, contrast, atol=1e-6))
        # Merging the groups returns this direction to the residuals.
        direction = weights / np.linalg.norm(weights) if self.is_estimable else np.zeros(len(weights))
        along = self._weighted_sum(direction)
        self._maker = fit.residual_maker[:, self.rows] + np.outer(direction, direction[self.rows])
        self._residuals = fit.residuals[self.rows] + np.outer(direction[self.rows], along)
        self._squares = fit.squares + along**2
        self._df = max(len(fit.codes) - fit.space.rank + self.is_estimable - 2, 1)

    def _weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """Return ``weights @ values``, from the samples with a weight alone if those are few."""
        used = np.flatnonzero(abs(weights) > _TINY**2 * len(weights))
        if 2 * len(used) > len(weights):
            return np.asarray(weights @ self._fit.values)
        return np.asarray(weights[used] @ self._fit.values[used])

    def held_out(self, is_second: np.ndarray) -> HeldOut:
        """Fit this labelling of the samples in `rows`, and leave out each in turn."""
        indicator = self._maker @ is_second.astype(float)
        size = indicator @ indicator
        size = size if size > _TINY else np.nan
        change = self._weighted_sum(indicator) / size
        own = indicator[self.rows, None]
        unexplained = np.diag(self._maker[self.rows])[:, None] - own**2 / size  # 1 − leverage
        fitted_residuals = self._residuals - own * change
        residuals = fitted_residuals / np.where(unexplained > _TINY, unexplained, np.nan)
        changes = (change - own / size * residuals) * np.where(is_second, -1, 1)[:, None]
        variances = np.maximum(self._squares - change**2 * size - fitted_residuals * residuals, 0) / self._df
        typical = row_quantiles(variances[:, :: max(len(change) // _MODERATION_VARIABLES, 1)], _MODERATION)
        effect_sizes = np.nan_to_num(changes / np.sqrt(variances + typical[:, None] + _TINY))
        is_gap = self._fit.is_gap[self.rows]
        residuals[is_gap], effect_sizes[is_gap] = np.nan, 0
        return HeldOut(residuals, changes, effect_sizes)


def _share_of_group(relative: np.ndarray, changes: np.ndarray, effect_sizes: np.ndarray) -> np.ndarray:
    """Return the share of a group in each sample, from the markers that are higher in that group by ``changes``.

    ``relative`` holds the samples' log2 values − the group's means. Amounts mix on the linear scale.
    """
    merit = np.where((changes > _MIN_LOG2_CHANGE) & (effect_sizes > _MIN_EFFECT_SIZE), changes * effect_sizes, 0)
    markers = _largest(merit, _MIXTURE_MARKERS)
    is_marker = np.take_along_axis(merit, markers, 1) > 0
    level, lower = (
        np.exp2(np.where(is_marker, np.take_along_axis(logs, markers, 1), np.nan).clip(max=_LARGEST_LOG))
        for logs in (relative, -changes)
    )
    shares = row_quantiles((level - lower) / (1 - lower), 0.5)
    return np.where(is_marker.sum(axis=1) >= _MIN_MIXTURE_MARKERS, shares, np.nan)


def _is_mixture(shares: np.ndarray, fit: HeldOut, is_second: np.ndarray) -> np.ndarray:
    """Return which samples hold more of the other group than their peers do, and still some of their own."""
    if not (shares > _MIN_SHARE).any():
        return np.zeros(len(shares), bool)
    lacks_own = _share_of_group(fit.residuals, -fit.changes, -fit.effect_sizes) < 1 - _MAX_SHARE
    spreads = [MAD_FACTOR * row_quantiles(abs(shares[None, is_second == side]), 0.5)[0] for side in (False, True)]
    least = np.maximum(_MIN_SHARE, _MIN_SHARE_Z * np.where(is_second, spreads[1], spreads[0]))
    return np.asarray((shares > least) & (shares < _MAX_SHARE) & ~lacks_own)


def _mixture_shares(fits: list[HeldOut], is_second: np.ndarray) -> np.ndarray:
    """Return the share of the other group in each mixture, and NaN for the other samples.

    The fits are without and with covariates. A sample must be a mixture in one, and reach half of `_MIN_SHARE` in
    both. If only the fit with covariates has markers, it must be a clear mixture.
    """
    raw = [_share_of_group(fit.residuals - fit.changes, fit.changes, fit.effect_sizes) for fit in fits]
    shares = [np.where(_is_mixture(own, fit, is_second), own, np.nan) for own, fit in zip(raw, fits, strict=True)]
    share = np.where(np.isnan(shares[0]), shares[-1], shares[0])
    is_rejected = (np.fmin.reduce(raw) < _MIN_SHARE / 2) | (np.isnan(raw[0]) & (share < CLEAR_SHARE))
    return np.where(is_rejected, np.nan, share)


def _worst_scores(scores: np.ndarray, is_second: np.ndarray) -> np.ndarray:
    """Return each scoring's highest score, bar the `_INTERMEDIATE_SHARE` of each group. Infinite if most are NaN."""
    worst = np.full(len(scores), -np.inf)
    for side in (scores[:, is_second], scores[:, ~is_second]):
        ordered = -np.sort(-side, axis=1)
        known = (~np.isnan(side)).sum(axis=1)
        highest = ordered[np.arange(len(side)), (_INTERMEDIATE_SHARE * known).astype(int)]
        worst = np.maximum(worst, np.where(known >= max(2, side.shape[1] / 2), highest, np.inf))
    return worst


def _losses(scores: np.ndarray) -> np.ndarray:
    """Return each scoring's sum of squared scores, each capped at 1."""
    return np.asarray((np.minimum(abs(np.nan_to_num(scores, nan=_MIDDLE)), 1) ** 2).sum(axis=-1))


class _Labelling(NamedTuple):
    """A labelling that fits the data."""

    is_moved: np.ndarray  # which samples have another label than the given one
    scores: np.ndarray  # from the best of the scorings in which it fits
    loss: float


class _Pair:
    """Two groups, fitted without covariates, and also with them unless they are confounded with the groups."""

    def __init__(self, fits: list[PairFit], markers: Markers) -> None:
        self.fits, self.markers = [fit for fit in fits if fit.is_estimable], markers
        self.is_second = is_second = fits[0].is_second
        self.is_small = len(is_second) <= _SMALL_PAIR or min(is_second.sum(), (~is_second).sum()) <= _SUSPECTS

    def scores(self, is_moved: np.ndarray) -> np.ndarray:
        """Return the scores after a relabelling, with a row for each scoring. Those with covariates come last."""
        return np.vstack([fit.held_out(self.is_second ^ is_moved).scores(self.markers.counts) for fit in self.fits])

    def is_trusted(self, n_moved: int) -> np.ndarray:
        """Return which scorings count.

        A few markers may belong to another trait, such as sex. So they count only where few are expected, or where so
        many labels agree with them that chance cannot explain it.
        """
        n, counts = len(self.is_second), np.array(self.markers.counts)
        is_beyond_chance = 2 * comb(n, n_moved, exact=True) * round(1 / _MAX_CHANCE) < 2**n
        has_many = counts >= min(_MANY_MARKERS, counts[0])
        return np.tile(has_many | self.markers.are_few | is_beyond_chance, len(self.fits))

    def moves_to_try(self, scores: np.ndarray) -> list[np.ndarray]:
        """Return masks of samples to relabel: all with a high score, and in small groups each suspect and each swap."""
        is_second, n = self.is_second, len(self.is_second)
        masks = [row > limit for row in scores for limit in (_MIDDLE, _MIN_POSITIONS[1])]
        if self.is_small:
            highest = np.nan_to_num(np.fmax.reduce(scores, axis=0))
            order = np.argsort(-highest)[: (highest > _MIDDLE).sum()]
            first, second = (order[is_second[order] == side][:_SUSPECTS] for side in (False, True))
            masks += [np.isin(np.arange(n), moved) for moved in (*first, *second, *product(first, second))]

        def is_allowed(is_moved: np.ndarray) -> bool:
            # A large part of a group that lies apart is a subgroup, unless as many of the other group take its place.
            moved, sizes = (np.bincount(is_second[rows], minlength=2) for rows in (is_moved, slice(None)))
            most = 1 / 2 if moved[0] == moved[1] else 1 / 3
            return bool((moved <= most * sizes).all()) and 0 < is_moved.sum() <= max(2, _MAX_RELABELLED_SHARE * n)

        return [is_moved for is_moved in np.unique(masks, axis=0) if is_allowed(is_moved)]

    def labelling(self, is_moved: np.ndarray, scores: np.ndarray) -> _Labelling | None:
        """Return a labelling with these scores, or None if it does not fit or the covariates may explain the moves."""
        worst, k = _worst_scores(scores, self.is_second ^ is_moved), len(self.markers.counts)
        fits = self.is_trusted(int(is_moved.sum())) & (worst < _OWN_GROUP)
        if is_moved.any():
            fits[:-k] &= worst[-k:][: len(fits) - k] < _MIDDLE
            # With covariates, the only sample of a donor or batch has no score. It keeps the one without them.
            scores = np.vstack([scores[:-k], np.where(np.isnan(scores[-k:]), scores[:k], scores[-k:])])
        if not fits.any() or not (scores[fits][:, is_moved] < _MIDDLE).all():
            return None
        losses = _losses(scores)
        best = int(np.where(fits, losses, np.inf).argmin())
        return _Labelling(is_moved, scores[best], float(losses[best % k :: k].mean()))

    def wrong_labels(self, labelling: _Labelling) -> Relabelling:
        """Return those of the moved samples that lie near the other group, and outside the spread of the given one."""
        is_moved, scores, _ = labelling
        worst = _worst_scores(scores[None], self.is_second ^ is_moved)[0] if self.is_small else 0
        wrong = []
        for at in np.flatnonzero(is_moved):
            is_peer = self.is_second == self.is_second[at]
            own, other = (scores[side & ~is_moved & ~np.isnan(scores)] for side in (is_peer, ~is_peer))
            if not len(own) or not len(other):
                continue
            score, centre = 1 - scores[at], np.median(own)
            position = (score - centre) / (1 - np.median(other) - centre)
            z = (score - centre) / max(MAD_FACTOR * np.median(abs(own - centre)), _MIN_SPREAD)
            is_borderline, is_clear = (
                position > least and z > least_z and worst < most
                for least, least_z, most in zip(_MIN_POSITIONS, _MIN_POSITION_ZS, _MAX_SMALL_SCORES, strict=True)
            )
            if is_borderline:
                # A clear finding needs a gap. Without one, the group may just trail off towards the other.
                peers = np.where(is_moved, 1 - scores, scores)[is_peer]
                is_far = is_moved[is_peer] & (peers >= min(score, _MIN_POSITIONS[1]))
                is_clear = is_clear and peers[is_far].min() - np.nanmax(peers[~is_far]) > _MIN_GAP
                row, group = self.fits[0].rows[at], self.fits[0].groups[not self.is_second[at]]
                wrong.append(WrongLabel(int(row), group, float(score), bool(is_clear)))
        return wrong


def check_pair(fits: list[PairFit], markers: Markers) -> PairCheck:
    """Check the labels of two groups. The first fit has no covariates, and any second one has them.

    A relabelling is accepted only if the given labels do not fit, and the new ones do.
    """
    pair, rows = _Pair(fits, markers), fits[0].rows
    held_out = [fit.held_out(pair.is_second) for fit in pair.fits]
    scores = np.vstack([each.scores(markers.counts) for each in held_out])
    shares = _mixture_shares(held_out, pair.is_second)
    is_mixed = ~np.isnan(shares)
    pure_scores = np.where(is_mixed, 0, scores)  # a mixture lies between the groups, whatever its label
    is_clean = pair.is_trusted(0) & (pure_scores < _OWN_GROUP).all(axis=1)
    moves = [] if is_clean.any() else pair.moves_to_try(pure_scores)
    tried = (pair.labelling(is_moved, np.where(is_mixed, 0, pair.scores(is_moved))) for is_moved in moves)
    accepted = sorted(filter(None, tried), key=lambda each: each.loss)
    if accepted and (wrong := pair.wrong_labels(best := accepted[0])):
        alternatives = [
            pair.wrong_labels(each)
            for each in accepted[1:]
            if each.loss < best.loss + _EQUAL_LOSS and each.is_moved.sum() == best.is_moved.sum()
        ]
        own_scores = np.where(is_mixed, scores[0], np.where(best.is_moved, 1 - best.scores, best.scores))
        gain = _losses(scores).min() - best.loss
        return PairCheck(rows, own_scores, shares, [wrong, *filter(None, alternatives)], float(gain))
    if (given := pair.labelling(np.zeros(len(rows), bool), pure_scores)) is None:
        return PairCheck.undecided(rows)
    return PairCheck(rows, np.where(is_mixed, scores[0], given.scores), shares, [], 0.0)
