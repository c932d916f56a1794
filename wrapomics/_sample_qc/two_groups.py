"""Check the labels of two groups by their marker genes, and find samples that are mixtures of both.

A sample's *score* is 0 if its markers are typical of its own group, and 1 if they are typical of the other. The markers
are chosen and fitted without the sample. That has a closed form, as each variable is fitted by least squares on the
groups and the covariates, so every sample is left out in turn and their order does not matter. Scores are computed in
several ways, called *scorings*: with and without the covariates, from many markers and from few, and with gaps ignored
or taken for low values. A labelling is judged by the separation of the two groups' scores.

Arrays have samples in rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product, zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import comb

from .._design.matrix import ColumnSpace
from .._kernels.scales import MAD_FACTOR
from .._stats import row_quantiles
from . import thresholds
from .thresholds import BORDERLINE, CLEAR, MIDDLE, Limits

_TINY = 1e-8  # a leverage or a sum of squares of indicators below this is rounding error
_MODERATION_VARIABLES = 256  # enough for a quantile
_LARGEST_LOG = 60  # keeps powers finite


class WrongLabel(NamedTuple):
    """A sample that belongs to another group than its label says."""

    sample: int
    group: Any  # the other group: its code during the check, and its label afterwards
    score: float
    is_clear: bool


Relabelling: TypeAlias = list[WrongLabel]  # the labels that change together, such as the two of a swap
LabelError: TypeAlias = list[Relabelling]  # the relabellings that fit equally well, the best first


class PairCheck(NamedTuple):
    """The result for two groups."""

    rows: np.ndarray  # their samples
    scores: np.ndarray  # under the given labels; NaN if the groups cannot be told apart
    shares: np.ndarray  # of the other group in each sample; NaN if that has too few markers
    is_mixed: np.ndarray
    error: LabelError  # empty if the labels fit
    gain: float  # how much better the best relabelling fits than the given labels

    @classmethod
    def undecided(cls, rows: np.ndarray) -> PairCheck:
        """Return the result for two groups that cannot be told apart."""
        unknown = np.full(len(rows), np.nan)
        return cls(rows, unknown, unknown, np.zeros(len(rows), bool), [], 0.0)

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
        self.residuals = values - self.space.fitted(values.T).T
        self.squares = np.einsum("ij,ij->j", self.residuals, self.residuals)


class PairFit:
    """A `GroupFit` with two groups merged, from which any labelling of their samples is fitted at little cost."""

    def __init__(self, fit: GroupFit, first: int, second: int) -> None:
        self._fit, self.groups, self.n_other_groups = fit, (first, second), int(fit.codes.max()) - 1
        self.rows = np.flatnonzero((fit.codes == first) | (fit.codes == second))
        self.is_second = fit.codes[self.rows] == second
        contrast = np.zeros(fit.design.shape[1])
        contrast[[first, second]] = -1, 1
        weights = fit.space.basis @ (fit.space.from_coordinates @ contrast)
        self.is_estimable = bool(np.allclose(weights @ fit.design, contrast, atol=1e-6))
        # Merging the groups returns this direction to the residuals.
        direction = weights / np.linalg.norm(weights) if self.is_estimable else np.zeros(len(weights))
        along = self._weighted_sum(direction)
        self._direction = direction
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
        space, direction, indicator = self._fit.space, self._direction, np.zeros(len(self._direction))
        indicator[self.rows] = is_second
        indicator += direction * (direction @ indicator) - space.fitted(indicator)  # what the merged fit leaves of it
        size = float(indicator @ indicator)
        size = size if size > _TINY else np.nan
        change = self._weighted_sum(indicator) / size
        own = indicator[self.rows, None]
        unexplained = (1 - space.leverages + direction**2)[self.rows, None] - own**2 / size  # 1 − leverage
        fitted_residuals = self._residuals - own * change
        residuals = fitted_residuals / np.where(unexplained > _TINY, unexplained, np.nan)
        changes = (change - own / size * residuals) * np.where(is_second, -1, 1)[:, None]
        variances = np.maximum(self._squares - change**2 * size - fitted_residuals * residuals, 0) / self._df
        typical = row_quantiles(variances[:, :: max(len(change) // _MODERATION_VARIABLES, 1)], thresholds.MODERATION)
        effect_sizes = np.nan_to_num(changes / np.sqrt(variances + typical[:, None] + _TINY))
        is_gap = self._fit.is_gap[self.rows]
        residuals[is_gap], effect_sizes[is_gap] = np.nan, 0
        return HeldOut(residuals, changes, effect_sizes)


def _share_of_group(relative: np.ndarray, changes: np.ndarray, effect_sizes: np.ndarray) -> np.ndarray:
    """Return the share of a group in each sample, from the markers that are higher in that group by ``changes``.

    ``relative`` holds the samples' log2 values − the group's means. Amounts mix on the linear scale.
    """
    is_strong = (changes > thresholds.MIN_LOG2_CHANGE) & (effect_sizes > thresholds.MIN_EFFECT_SIZE)
    merit = np.where(is_strong, changes * effect_sizes, 0)
    markers = _largest(merit, thresholds.MIXTURE_MARKERS)
    is_marker = np.take_along_axis(merit, markers, 1) > 0
    level, lower = (
        np.exp2(np.where(is_marker, np.take_along_axis(logs, markers, 1), np.nan).clip(max=_LARGEST_LOG))
        for logs in (relative, -changes)
    )
    shares = row_quantiles((level - lower) / (1 - lower), 0.5)
    return np.where(is_marker.sum(axis=1) >= thresholds.MIN_MIXTURE_MARKERS, shares, np.nan)


def _is_mixture(shares: np.ndarray, fit: HeldOut, is_second: np.ndarray) -> np.ndarray:
    """Return which samples hold more of the other group than their peers do, and still some of their own."""
    if not (shares > BORDERLINE.share).any():
        return np.zeros(len(shares), bool)
    lacks_own = _share_of_group(fit.residuals, -fit.changes, -fit.effect_sizes) < 1 - thresholds.MAX_SHARE
    spreads = [MAD_FACTOR * row_quantiles(abs(shares[None, is_second == side]), 0.5)[0] for side in (False, True)]
    least = np.maximum(BORDERLINE.share, thresholds.MIN_SHARE_Z * np.where(is_second, spreads[1], spreads[0]))
    return np.asarray((shares > least) & (shares < thresholds.MAX_SHARE) & ~lacks_own)


def _mixture_shares(fits: list[HeldOut], is_second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of the other group in each sample, and which samples are mixtures.

    The fits are without and with covariates. A sample must be a mixture in one, and reach half of the least share in
    both. If only the fit with covariates has markers, it must be a clear mixture.
    """
    raw = [_share_of_group(fit.residuals - fit.changes, fit.changes, fit.effect_sizes) for fit in fits]
    shares = [np.where(_is_mixture(own, fit, is_second), own, np.nan) for own, fit in zip(raw, fits, strict=True)]
    share = np.where(np.isnan(shares[0]), shares[-1], shares[0])
    least = np.fmin.reduce(raw)
    is_rejected = np.isnan(share) | (least < BORDERLINE.share / 2) | (np.isnan(raw[0]) & (share < CLEAR.share))
    return np.where(is_rejected, least.clip(0, 1), share), ~is_rejected


def _centres_and_spreads(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of one group's scores in each scoring, or NaN if most are unknown."""
    known = (~np.isnan(scores)).sum(axis=1)
    known = np.where(known >= max(2, scores.shape[1] / 2), known, np.nan)
    centres = np.nansum(scores, axis=1) / known
    return centres, np.sqrt(np.nansum((scores - centres[:, None]) ** 2, axis=1) / (known - 1))


def _separations(scores: np.ndarray, is_second: np.ndarray) -> np.ndarray:
    """Return each scoring's separation. Both spreads weigh the same, so a tight group makes room for a varied one."""
    centres, spreads = np.sum(
        [_centres_and_spreads(scores[:, side].clip(-1, 1)) for side in (is_second, ~is_second)], 0
    )
    return np.nan_to_num((1 - centres) / np.hypot(spreads / 2, thresholds.MIN_SPREAD))


def _placements(scores: np.ndarray, is_second: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Return rows of each sample's position, z and gap, as in `Limits`, and of its z in the other group.

    The samples that are kept define the groups. All is NaN if a group has none.
    """
    sides = np.where([is_kept & ~is_second, is_kept & is_second], scores, np.nan)
    centres = row_quantiles(sides, 0.5)
    spreads = np.hypot(MAD_FACTOR * row_quantiles(abs(sides - centres[:, None]), 0.5), thresholds.MIN_SPREAD)
    own, other = is_second.astype(int), 1 - is_second
    from_own, to_other = scores - centres[own], 1 - scores - centres[other]
    gaps = scores - row_quantiles(sides, 1)[own]
    for at in np.flatnonzero(~is_kept):  # moved samples that are not far themselves may fill the gap
        is_below = (is_second == is_second[at]) & (scores < min(scores[at], CLEAR.position))
        gaps[at] = (scores[at] - scores[is_below]).min(initial=gaps[at])
    return np.array(
        [from_own / max(1 - centres.sum(), _TINY), from_own / spreads[own], gaps, to_other / spreads[other]]
    )


def _widest_gap(scores: np.ndarray, is_second: np.ndarray, stays: np.ndarray, at: int) -> float:
    """Return the widest step among the scores of a sample's group, from the next lower one that stays up to its own."""
    is_lower = (is_second == is_second[at]) & (scores <= scores[at])
    start = scores[is_lower & stays].max(initial=-np.inf)
    return float(np.diff(np.sort(scores[is_lower & (scores > start)]), prepend=start).max(initial=0))


class _Labelling(NamedTuple):
    """A labelling, as the best of its scorings shows it."""

    is_moved: np.ndarray  # which samples have another label than the given one
    scores: np.ndarray  # from each sample's given group
    separation: float
    merit: float  # the mean of the best separations without and with the covariates


class _Pair:
    """Two groups, fitted without covariates, and also with them unless they are confounded with the groups."""

    def __init__(self, fits: list[list[PairFit]], marker_counts: Sequence[int]) -> None:
        self.fits, self.marker_counts = [views for views in fits if views[0].is_estimable], marker_counts
        self.is_second = fits[0][0].is_second

    def held_out(self, is_moved: np.ndarray) -> list[list[HeldOut]]:
        """Fit a relabelling."""
        return [[fit.held_out(self.is_second ^ is_moved) for fit in views] for views in self.fits]

    def scores(self, held_out: list[list[HeldOut]], n_moved: int) -> np.ndarray:
        """Return the scores, of shape (designs, scorings, samples).

        A few markers may belong to another trait, such as sex. So they count only where no more are expected, or where
        so many labels agree with them that chance cannot explain it.
        """
        n, counts = len(self.is_second), self.marker_counts
        if 2 * comb(n, n_moved, exact=True) * round(1 / thresholds.MAX_CHANCE) >= 2**n:
            counts = [count for count in counts if count >= min(thresholds.MANY_MARKERS, counts[0])]
        return np.array([np.vstack([fit.scores(counts) for fit in views]) for views in held_out])

    def are_distinct(self, labelling: _Labelling, limits: Limits) -> bool:
        """Whether a labelling separates the groups further than one of so many samples does by chance."""
        df = len(self.is_second) - 2
        df = df + min(self.fits[0][0].n_other_groups, thresholds.MAX_EXTRA_DF) if df > 2 else thresholds.TWO_PAIRS_DF
        return labelling.separation > limits.separation + limits.small_study / df

    def moves_to_try(self, scores: np.ndarray) -> list[np.ndarray]:
        """Return masks of samples to relabel: all that lie nearer the other group, each suspect, and each swap."""
        is_second, n = self.is_second, len(self.is_second)
        if (scores < thresholds.OWN_GROUP).all(axis=1).any():
            return []
        sizes = np.bincount(is_second)
        masks = [row > limit for row in scores for limit in (MIDDLE, CLEAR.position)]
        count = thresholds.SUSPECTS if n <= thresholds.SMALL_PAIR or sizes.min() <= thresholds.SUSPECTS else 1
        order = np.argsort(-np.nan_to_num(np.fmax.reduce(scores, axis=0)))
        first, second = (order[is_second[order] == side][:count] for side in (False, True))
        masks += [np.isin(np.arange(n), moved) for moved in (*first, *second, *product(first, second))]

        def is_allowed(is_moved: np.ndarray) -> bool:
            # A large part of a group that lies apart is a subgroup, unless as many of the other group take its place.
            moved = np.bincount(is_second[is_moved], minlength=2)
            are_few = (moved <= sizes / (2 if moved[0] == moved[1] else 3)).all()
            return bool(are_few and (scores[:, is_moved] > MIDDLE).any() and moved.sum() <= most_relabelled(n))

        return list(filter(is_allowed, np.unique(masks, axis=0)))

    def labelling(self, is_moved: np.ndarray, scores: np.ndarray) -> _Labelling:
        """Judge a labelling by its scores. A scoring does not count if the covariates may explain the moves."""
        is_second = self.is_second ^ is_moved
        is_explained = is_moved.any() & (_separations(scores[-1], is_second) < thresholds.MIN_ADJUSTED_SEPARATION)
        if is_moved.any():
            # With covariates, the only sample of a donor or batch has no score. It keeps the one without them.
            scores = np.where(np.isnan(scores), scores[0], scores)
        separations = np.where(is_explained, 0, [_separations(each, is_second) for each in scores])
        best = np.unravel_index(separations.argmax(), separations.shape)
        is_small_swap = len(is_moved) <= thresholds.SMALL_PAIR and sorted(self.is_second[is_moved]) == [False, True]
        merit = separations.max(axis=1).clip(0).mean() * (thresholds.SWAP_FAVOUR if is_small_swap else 1)
        return _Labelling(is_moved, np.where(is_moved, 1 - scores[best], scores[best]), separations[best], merit)

    def wrong_labels(self, labelling: _Labelling) -> Relabelling:
        """Return those of the moved samples that lie near the other group, and outside the spread of the given one.

        Two that fit each other's group are one event, so they are judged together. One alone is what a sample of
        another batch looks like too, so it needs clearly distinct groups, and must lie within the other's spread.
        A clear error also lies beyond a stretch without any sample of its group, which may else just trail off.
        """
        is_moved, scores = labelling.is_moved, labelling.scores
        positions, zs, gaps, other_zs = _placements(scores, self.is_second, ~is_moved)
        order = np.argsort(-scores, kind="stable")
        order = order[(is_moved & (gaps > BORDERLINE.gap) & (zs > other_zs))[order]]
        fit, are_distinct, events = self.fits[0][0], self.are_distinct(labelling, CLEAR), []
        for both in zip_longest(order[self.is_second[order]], order[~self.is_second[order]]):
            rows = [at for at in both if at is not None]
            position, z = positions[rows].mean(), np.linalg.norm(zs[rows])
            is_credible = len(rows) == 2 or (are_distinct and other_zs[rows[0]] < thresholds.MAX_OTHER_Z)
            if is_credible and position > BORDERLINE.position and z > BORDERLINE.z:
                events.append((rows, are_distinct and position > CLEAR.position and z > CLEAR.z))
        stays, wrong = ~np.isin(np.arange(len(scores)), [at for rows, _ in events for at in rows]), []
        for rows, is_far in events:
            gap = np.mean([min(gaps[at], _widest_gap(scores, self.is_second, stays, at)) for at in rows])
            is_clear = bool(is_far and gap > CLEAR.gap)
            wrong += [
                WrongLabel(int(fit.rows[at]), fit.groups[not self.is_second[at]], float(scores[at]), is_clear)
                for at in rows
            ]
        return sorted(wrong)


def most_relabelled(n: int) -> int:
    """Return how many of n labels can be wrong. If more are, the data follows something else."""
    return 2 * max(n // thresholds.SAMPLES_PER_SWAP, 1)


def check_pair(fits: list[list[PairFit]], marker_counts: Sequence[int]) -> PairCheck:
    """Check the labels of two groups, with numbers of markers from the most down.

    The first list of fits has no covariates, and any second one has them. Each starts with the fit that ignores gaps. A
    relabelling is accepted only if it separates the groups well, and better than the given labels do.
    """
    pair, rows = _Pair(fits, marker_counts), fits[0][0].rows
    held_out = pair.held_out(none := np.zeros(len(rows), bool))
    scores = pair.scores(held_out, 0)
    shares, is_mixed = _mixture_shares([views[0] for views in held_out], pair.is_second)
    pure_scores = np.where(is_mixed, 0, scores)  # a mixture lies between the groups, whatever its label
    given = pair.labelling(none, pure_scores)
    tried = [
        pair.labelling(is_moved, np.where(is_mixed, 0, pair.scores(pair.held_out(is_moved), is_moved.sum())))
        for is_moved in pair.moves_to_try(pure_scores.reshape(-1, len(rows)))
    ]
    best = max([given, *tried], key=lambda each: each.merit)
    equals = [each for each in tried if each.merit > thresholds.AS_GOOD * best.merit and each is not best]
    equals = [each for each in equals if each.is_moved.sum() == best.is_moved.sum()]
    if pair.are_distinct(best, BORDERLINE) and (wrong := pair.wrong_labels(best)):
        error = [wrong, *(other for other in map(pair.wrong_labels, equals) if other and other != wrong)]
        gain = best.merit - given.merit
        return PairCheck(rows, np.where(is_mixed, scores[0, 0], best.scores), shares, is_mixed, error, gain)
    if not pair.are_distinct(given, BORDERLINE):
        return PairCheck.undecided(rows)
    return PairCheck(rows, np.where(is_mixed, scores[0, 0], given.scores), shares, is_mixed, [], 0.0)
