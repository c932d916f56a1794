"""Test, for all pairs of variables, whether their correlation differs between two groups of rows.

The test is that of the likelihood ratio for normal data, whose tails hold in small groups where those of Fisher's z do
not. Real pairs have longer tails, so it is divided by the pair's kurtosis. That is taken about each group's own
correlation: about a pooled one, it would grow with the very difference that is sought. A kurtosis from few rows is
often too low, so that of the table's typical pair is added.

The tests of correlated variables rise and fall together, so that one unlucky draw of samples gives hundreds of false
pairs. As in genomic control, all are scaled down if their median is high, but by no more than chance could explain.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr, ndtri

from .._correlation.matrices import tile_pairs
from .._kernels.differences import PairMoments, Panels, pair_moments, screen
from .._kernels.products import ALL_BINS, BINS, PANEL, rounded
from .._kernels.tiles import padded
from .._runtime.parallel import parallel_map, spans
from .between_scores import RowGroup, Scores
from .blocks import block_numbers, group_size, places_of, run_on_cluster
from .selecting import Block, Pairs, Scale, Survey

_Result = TypeVar("_Result")

_MIN_PAIR_ROWS = 7  # that a pair must use in each group, less the design's degrees of freedom; not tuned
# The next three come from simulations of normal pairs with correlations of 0 to 0.999, in groups of 10 to 480.
_LOST_ROWS = 2.5  # with these, the test of one correlation is Student's
_RANK_VARIANCE = 0.17  # Fisher's z of the scores has a variance that is larger by this times r²
# Ranks are coarse, and agree wholly by chance. So r is clipped to 1 - `_COARSENESS` × |mean r| / √n, where the mean r
# counts as at least `_LEAST_MEAN_R`.
_COARSENESS, _LEAST_MEAN_R = 0.3, 0.4
_LEAST_UNEXPLAINED = 1e-3  # below this 1 - r², float32 does not give a kurtosis
_FEW_ROWS_KURTOSIS = 2.0  # above this, a few rows decide a correlation. Chosen on six real tables

# Chosen on rewired variables of five real tables. Real differences lift the median of the squared scores too, if there
# are enough rows to show them: it may exceed its expectation by `_REAL_EXCESS`, and with fewer than `_REAL_EXCESS_ROWS`
# by less. By chance, the excess was at most about `_CHANCE_EXCESS` times the pairs' mean r².
_REAL_EXCESS, _REAL_EXCESS_ROWS, _CHANCE_EXCESS, _MOST_INFLATION = 0.2, 135, 6, 2
_MIN_SAMPLE = 1000  # pairs. With fewer, that median is off by over 7%
_SAMPLED_PAIRS = 2**17
_SAFE_ERRORS = 6  # standard errors of a count in the sample, which fewer than one in 10⁹ samples exceeds
# At an FDR of 1, all pairs would need the full test. Among `_MANY_PAIRS`, only the best `_DECIDING_PAIRS` get it, so a
# q-value is too high if a later pair would have lowered it.
_MANY_PAIRS, _DECIDING_PAIRS = 2**22, 2**19

_LARGEST_SCORE = 38.0  # whose p-value is the smallest that float64 holds
_NOTES_PER_KEPT = 4  # pairs whose places and bins take the memory of one that is kept whole
_NO_PLACES = np.empty((3, 0), np.int32)
_TILE = 2048  # variables
_BATCH = 2**14  # pairs, whose temporary arrays stay in the cache


def _pvalues(scores: np.ndarray) -> np.ndarray:
    return np.asarray(2 * ndtr(-scores))


def _bins(scores: np.ndarray) -> np.ndarray:
    """Return the bins of scores, and -1 for NaN."""
    return np.minimum(np.fmax(scores * (BINS / _LARGEST_SCORE), -1), ALL_BINS - 1).astype(np.int16)


def _likelihood_ratio(difference: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the χ² for equal correlations, given the tanh of the difference of Fisher's z, and each group's rows.

    It is the least of Σ 2 m log cosh(z - ζ) over the common ζ, where m₁ tanh|z₁ - ζ| = m₂ tanh|z₂ - ζ|.
    """
    first, second = df - _LOST_ROWS
    total = first + second
    step = 2 * difference / (total + np.sqrt(total**2 - 4 * first * second * difference**2))
    return np.asarray(-first * np.log1p(-((second * step) ** 2)) - second * np.log1p(-((first * step) ** 2)))


def _chosen(moments: PairMoments, pairs: np.ndarray) -> PairMoments:
    return PairMoments(*(each[..., pairs] for each in moments))


def _mean_r(moments: PairMoments) -> np.ndarray:
    return np.asarray((moments.r * moments.used).sum(axis=0) / moments.used.sum(axis=0))


def _kurtoses(moments: PairMoments) -> np.ndarray:
    """Return the variance of each group's Fisher's z by its fourth moments, as a multiple of that for normal values."""
    unexplained = np.maximum(1 - moments.r**2, _LEAST_UNEXPLAINED)
    return np.asarray(moments.own_squares / unexplained**2 / (moments.used - 1))


def _pooled(values: np.ndarray, moments: PairMoments) -> np.ndarray:
    """Return the mean of the two groups' values, weighted by their degrees of freedom."""
    return np.asarray((values * (moments.used - 1)).sum(axis=0) / (moments.used.sum(axis=0) - 2))


def _normal_kurtosis(r: np.ndarray) -> np.ndarray:
    """Return that multiple for the scores of normal values."""
    return np.asarray(1 + _RANK_VARIANCE * r**2)


def _are_tied(a: Scores, b: Scores, places: np.ndarray) -> np.ndarray:
    return np.asarray(a.is_tied[places[0]] | b.is_tied[places[1]])


def _permutation_scores(moments: PairMoments, df: np.ndarray) -> np.ndarray:
    """Return normal scores of r₁ - r₂ from its variance and skewness if the rows were dealt to the groups at random.

    They hold where a few rows carry a correlation. The skewness is taken out by Wilson and Hilferty's cube root.
    """
    (first, second), n = moments.used, moments.used.sum(axis=0)
    difference, variance = moments.r[0] - moments.r[1], moments.squares / (n - 1) + np.finfo(np.float32).eps
    scores = abs(difference) / np.sqrt(variance * (1 / df).sum(axis=0))
    skew = moments.cubes / n / variance**1.5 * (second - first) / np.sqrt(first * second * n)
    skew = np.maximum(skew * np.sign(difference), 0)
    root = np.cbrt(1 + skew * scores / 2)
    return np.asarray(np.minimum(scores, 3 * scores / (1 + root + root**2) + skew / 6))


@dataclass(frozen=True)
class _Test:
    """What the tests of all pairs share. The arrays are columns, with a row for each group."""

    sizes: np.ndarray
    used_df: np.ndarray
    min_periods: int
    is_one_table: bool
    excess_kurtosis: float = 0.0  # of the typical pair
    inflation: float = 1.0

    def moments(self, a: Scores, b: Scores, places: np.ndarray) -> PairMoments:
        return pair_moments(a.rows, b.rows, padded(int(self.sizes[0, 0])), places)

    def scores(self, moments: PairMoments, is_tied: np.ndarray) -> np.ndarray:
        """Return the pairs' absolute normal scores, or NaN for those that cannot be tested."""
        df, n = moments.used - self.used_df, moments.used.sum(axis=0)
        df[(df < _MIN_PAIR_ROWS) | (moments.seen < self.min_periods)] = np.nan
        with np.errstate(all="ignore"):
            mean_r, kurtoses = _mean_r(moments), _kurtoses(moments)
            most = 1 - _COARSENESS * np.maximum(abs(mean_r), _LEAST_MEAN_R) / np.sqrt(df.min(axis=0))
            r = moments.r.clip(-most, most)
            ratio = _likelihood_ratio(abs(r[0] - r[1]) / (1 - r[0] * r[1]), df)
            # The noise of a pair's own kurtosis would cost power, so half a standard error is taken off.
            kurtosis = np.maximum(_pooled(kurtoses, moments) - 1 / np.sqrt(n), _normal_kurtosis(mean_r))
            scores = np.sqrt(ratio / (kurtosis + self.excess_kurtosis))
            at = np.flatnonzero(is_tied | (kurtoses > _FEW_ROWS_KURTOSIS).any(axis=0))
            scores[at] = np.minimum(scores[at], _permutation_scores(_chosen(moments, at), df[:, at]))
        return np.asarray(scores / math.sqrt(self.inflation))

    def calibrated(self, sample: PairMoments, is_tied: np.ndarray) -> _Test:
        """Return the test with the excess kurtosis and the inflation of a sample of the pairs, if it is large."""
        is_plain = ~is_tied & ~np.isnan(self.scores(sample, is_tied))
        if np.count_nonzero(is_plain) < _MIN_SAMPLE:
            return self
        plain = _chosen(sample, is_plain)
        mean_r, n = _mean_r(plain), (self.sizes - self.used_df).sum()
        excess = np.median(_pooled(_kurtoses(plain), plain) - _normal_kurtosis(mean_r))
        test = replace(self, excess_kurtosis=max(float(excess), 0))
        observed = (np.median(test.scores(plain, is_tied[is_plain])) / ndtri(0.75)) ** 2
        allowed = 1 + _REAL_EXCESS * min(n / _REAL_EXCESS_ROWS, 1) ** 2
        by_chance = 1 + _CHANCE_EXCESS * np.mean(mean_r**2 - 1 / (plain.used - self.used_df).sum(axis=0))
        return replace(test, inflation=float(max(min(observed / allowed, by_chance, _MOST_INFLATION), 1)))

    def least_difference(self, limit: float) -> float:
        """Return a tanh of the difference of Fisher's z below which no pair has a p-value up to ``limit``."""
        steps = np.arange(BINS) / BINS
        best = _pvalues(np.sqrt(_likelihood_ratio(steps, self.sizes - self.used_df) / self.inflation))
        return float(steps[np.count_nonzero(best > limit) - 1]) if limit < 1 else -1.0


class _Group(NamedTuple):
    """Some variables with their panels, and for each group of rows what bounds the effect of their gaps."""

    scores: Scores
    panels: np.ndarray
    unused: np.ndarray  # the number of gaps and outliers, of shape (panels, groups, `PANEL`)
    peaks: np.ndarray  # a column: the largest square of any score
    error: float  # of rounding

    @classmethod
    def of(cls, scores: Scores, test: _Test) -> _Group:
        starts = (0, padded(int(test.sizes[0, 0])))
        parts = [scores.rows[:, start : start + size] for start, size in zip(starts, test.sizes[:, 0], strict=True)]
        filled = [np.where(np.isfinite(part), part, 0) for part in parts]
        both = [rounded(each.T) for each in filled]
        unused = np.zeros((len(both[0].panels) * PANEL, 2))
        unused[: len(scores.rows)] = np.column_stack([(~np.isfinite(part)).sum(axis=1) for part in parts])
        return cls(
            scores,
            np.concatenate([each.panels for each in both], axis=1),
            unused.reshape(-1, PANEL, 2).transpose(0, 2, 1),
            np.array([[abs(each).max() ** 2] for each in filled]),
            max(each.error for each in both),
        )

    def tile(self, span: slice, other: _Group, test: _Test) -> Panels:
        """Return some variables for a screen against ``other``.

        If y lacks k rows and the pair keeps m, x loses at most k × peak of its sum of squares, and k² × peak / m by
        its mean. A variable that may leave a pair too few rows gets a slack that passes any screen.
        """
        own = slice(span.start // PANEL, -(-span.stop // PANEL))
        k, needed = self.unused[own], np.maximum(_MIN_PAIR_ROWS + test.used_df, test.min_periods)
        kept = np.maximum(test.sizes / 2, needed)
        loss = k * other.peaks * (1 + k / kept)
        is_bounded = (2 * k <= test.sizes - kept) & (loss < 0.9)
        slack = np.where(is_bounded, 1.01 * self.error + 1e-5 + k**2 * self.peaks / (2 * kept), 2)
        bounds = np.stack([slack, (1 - loss * is_bounded) ** -0.5], axis=2).astype(np.float32)
        return Panels(self.panels[own], bounds, -(-int(test.sizes[0, 0]) // 2), span.stop - span.start)


class _Guess(NamedTuple):
    """What a random sample of the pairs tells about the bins."""

    lowest: int  # no pair in a lower bin changes the table
    is_likely: np.ndarray  # to be collected, as it holds the best pairs or the last that pass. A miss costs a pass

    @classmethod
    def of(cls, scores: np.ndarray, scale: Scale, size: int, top: int | None, fdr: float) -> _Guess:
        """Bound each bin's rank among all pairs. A p-value passes only if it is below ``fdr`` times that share."""
        bins = np.arange(ALL_BINS)
        counts = np.bincount(_bins(scores[~np.isnan(scores)]), minlength=ALL_BINS)
        ranks = np.cumsum(counts[::-1])[::-1]
        error = _SAFE_ERRORS * (np.sqrt(ranks) + _SAFE_ERRORS)
        least, most = ((ranks + sign * error) / max(ranks[0], 1) for sign in (-1, 1))
        lowest = int((scale.edges[1:] <= fdr * most).argmax())
        if fdr == 1 and top is not None and size > _MANY_PAIRS:
            lowest = max(int(np.count_nonzero(least * size >= max(top, _DECIDING_PAIRS))) - 1, 0)
        is_near_last = np.cumsum(scale.edges[:-1] <= fdr * least) <= 1
        return cls(lowest, is_near_last | (bins >= np.count_nonzero(least * size >= 2 * (top or size)) - 1))


class _Differences(NamedTuple):
    """The pairs of two groups of variables."""

    a: _Group
    b: _Group
    test: _Test
    guess: _Guess

    def _screened(self, scale: Scale, lowest: int) -> Iterator[np.ndarray]:
        """Yield, in batches, the pairs that may lie in this bin or a higher one, or that may have no test."""
        a, b, least = self.a, self.b, self.test.least_difference(scale.edges[lowest])
        for top, left in tile_pairs(len(a.scores.rows), None if a is b else len(b.scores.rows), _TILE):
            second = None if a is b and top == left else b.tile(left, a, self.test)
            places = screen(a.tile(top, b, self.test), second, least) + np.array([[top.start], [left.start]], np.int32)
            yield from (places[:, span] for span in spans(places.shape[1], _BATCH))

    def survey(self, scale: Scale, limit: float, share: float) -> Survey:
        a, b, (lowest, is_likely) = self.a.scores, self.b.scores, self.guess
        tested = math.comb(len(a.rows), 2) if self.a is self.b else len(a.rows) * len(b.rows)
        counts, noted, room = np.zeros(ALL_BINS, np.int64), [_NO_PLACES], _NOTES_PER_KEPT * share * tested
        for places in self._screened(scale, lowest):
            bins = _bins(self.test.scores(self.test.moments(a, b, places), _are_tied(a, b, places)))
            tested -= int(np.count_nonzero(bins < 0))
            counts += np.bincount(bins[bins >= lowest], minlength=ALL_BINS)
            if counts[is_likely].sum() <= room:
                noted.append(np.vstack([places, bins])[:, (bins >= lowest) & is_likely[bins]])
        notes = np.hstack(noted) if counts[is_likely].sum() <= room else None
        counts[0] = tested - counts[1:].sum()
        return Survey(counts, hints=notes)

    def collect(self, scale: Scale, survey: Survey, is_wanted: np.ndarray) -> Pairs:
        is_wanted = is_wanted & (survey.counts > 0) & (np.arange(ALL_BINS) >= self.guess.lowest)
        if survey.hints is not None and self.guess.is_likely[is_wanted].all():
            noted = survey.hints[:2, is_wanted[survey.hints[2]]]
            batches: Iterable[np.ndarray] = (noted[:, span] for span in spans(noted.shape[1], _BATCH))
        else:
            batches = self._screened(scale, int(is_wanted.argmax())) if is_wanted.any() else []
        return Pairs.joined([self._wanted(places, is_wanted) for places in chain([_NO_PLACES[:2]], batches)])

    def _wanted(self, places: np.ndarray, is_wanted: np.ndarray) -> Pairs:
        a, b = self.a.scores, self.b.scores
        moments = self.test.moments(a, b, places)
        scores = self.test.scores(moments, _are_tied(a, b, places))
        bins = _bins(scores)
        at = np.flatnonzero((bins >= 0) & is_wanted[bins])
        r, n = moments.r[:, at], moments.seen[:, at].sum(axis=0)
        positions = places_of(a.positions[places[0, at]], b.positions[places[1, at]], self.test.is_one_table)
        return Pairs(positions, _pvalues(scores[at]), bins[at], np.array([r[1] - r[0], n, *r]))


def _sample(a: Scores, b: Scores, size: int, test: _Test, seed: int) -> tuple[PairMoments, np.ndarray]:
    """Return the moments of all ``size`` pairs, or of a random sample, and which pairs have a tied variable."""
    d, other = len(a.rows), len(b.rows)
    if size <= _SAMPLED_PAIRS:
        places = np.array(np.triu_indices(d, 1)) if test.is_one_table else np.indices((d, other)).reshape(2, -1)
    else:
        rng = np.random.default_rng(seed)
        first = np.sort(rng.integers(d, size=_SAMPLED_PAIRS))
        places = np.array([first, (first + rng.integers(test.is_one_table, other, size=len(first))) % other])
    batches = [places[:, span].astype(np.int32) for span in spans(places.shape[1], _BATCH) or [slice(0)]]
    parts = parallel_map(partial(test.moments, a, b), batches)
    moments = PairMoments(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
    return moments, _are_tied(a, b, places)


class DifferenceTests:
    """The `Tests` of the differences of correlations within one table, or between two."""

    def __init__(
        self,
        sides: Sequence[Scores],
        groups: Sequence[RowGroup],
        *,
        top: int | None,
        fdr: float,
        min_periods: int | None,
        seed: int,
        is_on_cluster: bool,
    ) -> None:
        sizes, used_df = np.array([(len(each.rows), each.used_df) for each in groups]).T[..., None]
        test = _Test(sizes, used_df, min_periods or 0, is_one_table=len(sides) == 1)
        counts = [len(each.rows) for each in sides]
        self.size = math.comb(counts[0], 2) if test.is_one_table else math.prod(counts)
        sample = _sample(sides[0], sides[-1], self.size, test, seed)
        test = test.calibrated(*sample)
        self.scale, self.inflation = Scale.of(lambda share: _pvalues(share * _LARGEST_SCORE)), test.inflation
        guess = _Guess.of(test.scores(*sample), self.scale, self.size, top, fdr)
        self._make_block = partial(_Differences, test=test, guess=guess)
        cuts = [list(_cuts(each)) for each in sides]
        self._blocks = block_numbers(*map(len, cuts))
        self._groups = parallel_map(lambda cut: _Group.of(cut[0].take(cut[1]), test), sum(cuts[1:], cuts[0]))
        self._is_on_cluster, self.labels = is_on_cluster, [each.label for each in groups]
        self.n_blocks = len(self._blocks)

    def run(self, jobs: Mapping[int, Callable[[Block], _Result]], label: str) -> list[_Result]:
        """Call each job on the block of its number."""
        groups, blocks = self._groups, self._blocks
        if self._is_on_cluster:
            return run_on_cluster(
                jobs, label, blocks, self._make_block, lambda graph, at: graph.call(partial(_Group, *groups[at]), ())
            )
        return parallel_map(lambda at: jobs[at](self._make_block(*(groups[k] for k in blocks[at]))), list(jobs), label)


def _cuts(side: Scores) -> Iterator[tuple[Scores, np.ndarray]]:
    """Cut a table into groups of variables. Tied ones have large scores, which would loosen the others' screen."""
    for places in (np.flatnonzero(side.is_tied), np.flatnonzero(~side.is_tied)):
        yield from ((side, places[span]) for span in spans(len(places), group_size(len(side.rows))))
