"""Test, for all pairs of variables, whether their correlation differs between two groups of rows.

The test is that of the likelihood ratio for normal data, whose tails hold in small groups where those of Fisher's z do
not. Real pairs have longer tails, so it is divided by the pair's kurtosis. That is taken about each group's own
correlation: about a pooled one, it would grow with the very difference that is sought.

The tests of correlated variables rise and fall together, so that one unlucky draw of samples gives hundreds of false
pairs. As in genomic control, all are scaled down if their median is high, but by no more than chance could explain.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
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
from .selecting import Block, ExactBlock, Pairs, Scale

_Result = TypeVar("_Result")

_MIN_PAIR_ROWS = 7  # that a pair must use in each group, less the design's degrees of freedom; not tuned
# The next three come from simulations of normal pairs with correlations of 0 to 0.999, in groups of 10 to 480.
_LOST_ROWS = 2.5  # with these, the test of one correlation is Student's
_RANK_VARIANCE = 0.17  # Fisher's z of the scores has a variance that is larger by this times r²
# Ranks are coarse, and agree wholly by chance. So r is clipped to 1 - `_COARSENESS` × |mean r| / √n, where the mean r
# counts as at least `_LEAST_MEAN_R`.
_COARSENESS, _LEAST_MEAN_R = 0.3, 0.4
_LEAST_UNEXPLAINED = 1e-3  # below this 1 - r², float32 does not give a kurtosis

# Chosen on rewired variables of five real tables. Real differences lift the median of the squared scores too, if there
# are enough rows to show them: it may exceed its expectation by `_REAL_EXCESS`, and with fewer than `_REAL_EXCESS_ROWS`
# by less. By chance, the excess was at most about `_CHANCE_EXCESS` times the pairs' mean r².
_REAL_EXCESS, _REAL_EXCESS_ROWS, _CHANCE_EXCESS, _MOST_INFLATION = 0.2, 135, 6, 2
_MIN_INFLATION_PAIRS = 1000  # with fewer, the median is off by over 7%
_SAMPLED_PAIRS = 2**17
# At an FDR of 1, all pairs would need the full test. Among `_MANY_PAIRS`, only the best `_DECIDING_PAIRS` get it, so a
# q-value is too high if a later pair would have lowered it.
_MANY_PAIRS, _DECIDING_PAIRS = 2**22, 2**19

_LARGEST_SCORE = 38.0  # whose p-value is the smallest that float64 holds
_TILE = 2048  # variables
_BATCH = 2**14  # pairs, whose temporary arrays stay in the cache


def _pvalues(scores: np.ndarray) -> np.ndarray:
    return np.asarray(2 * ndtr(-scores))


def _likelihood_ratio(difference: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the χ² for equal correlations, given the tanh of the difference of Fisher's z, and each group's rows.

    It is the least of Σ 2 m log cosh(z - ζ) over the common ζ, where m₁ tanh|z₁ - ζ| = m₂ tanh|z₂ - ζ|.
    """
    first, second = df - _LOST_ROWS
    total = first + second
    step = 2 * difference / (total + np.sqrt(total**2 - 4 * first * second * difference**2))
    return np.asarray(-first * np.log1p(-((second * step) ** 2)) - second * np.log1p(-((first * step) ** 2)))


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
    inflation: float = 1.0

    def scores(self, a: Scores, b: Scores, places: np.ndarray) -> tuple[np.ndarray, PairMoments]:
        """Return these pairs' absolute normal scores, or NaN for those that cannot be tested, and their moments."""
        moments = pair_moments(a.rows, b.rows, padded(int(self.sizes[0, 0])), places)
        df, n = moments.used - self.used_df, moments.used.sum(axis=0)
        df[(df < _MIN_PAIR_ROWS) | (moments.seen < self.min_periods)] = np.nan
        with np.errstate(all="ignore"):
            mean_r = (moments.r * moments.used).sum(axis=0) / n
            most = 1 - _COARSENESS * np.maximum(abs(mean_r), _LEAST_MEAN_R) / np.sqrt(df.min(axis=0))
            r = moments.r.clip(-most, most)
            # It is 1 for normal data. Its noise would cost power, so it is lowered by half a standard error.
            unexplained = np.maximum(1 - moments.r**2, _LEAST_UNEXPLAINED)
            kurtosis = (moments.own_squares / unexplained**2).sum(axis=0) / (n - 2) - 1 / np.sqrt(n)
            ratio = _likelihood_ratio(abs(r[0] - r[1]) / (1 - r[0] * r[1]), df)
            scores = np.sqrt(ratio / np.maximum(kurtosis, 1 + _RANK_VARIANCE * mean_r**2))
            if (is_tied := a.is_tied[places[0]] | b.is_tied[places[1]]).any():
                scores = np.where(is_tied, np.minimum(scores, _permutation_scores(moments, df)), scores)
        return scores / math.sqrt(self.inflation), moments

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


@dataclass
class _Differences(ExactBlock):
    """The pairs of two groups of variables."""

    a: _Group
    b: _Group
    test: _Test
    reach: float  # no larger p-value matters

    def __post_init__(self) -> None:
        self.size = len(self.a.scores.rows) * len(self.b.scores.rows) // (2 if self.a is self.b else 1)

    def _below(self, limit: float, places: np.ndarray) -> tuple[int, Pairs]:
        """Return how many of these pairs cannot be tested, and those with p-values up to ``limit``."""
        a, b = self.a.scores, self.b.scores
        scores, moments = self.test.scores(a, b, places)
        p = _pvalues(scores)
        at = np.flatnonzero(p <= limit)
        r, n = moments.r[:, at], moments.seen[:, at].sum(axis=0)
        return np.count_nonzero(np.isnan(p)), Pairs(
            places_of(a.positions[places[0, at]], b.positions[places[1, at]], self.test.is_one_table),
            p[at],
            np.minimum(scores[at] * (BINS / _LARGEST_SCORE), ALL_BINS - 1).astype(np.int16),
            np.array([r[1] - r[0], n, *r]),
        )

    def tiles(self, scale: Scale, limit: float) -> Iterator[tuple[int, Pairs]]:
        a, b, limit = self.a, self.b, min(limit, self.reach)
        least = self.test.least_difference(limit)
        for top, left in tile_pairs(len(a.scores.rows), None if a is b else len(b.scores.rows), _TILE):
            first = a.tile(top, b, self.test)
            second = None if a is b and top == left else b.tile(left, a, self.test)
            places = screen(first, second, least) + np.array([[top.start], [left.start]], np.int32)
            batches = spans(places.shape[1], _BATCH) or [slice(0)]
            untested, found = zip(*(self._below(limit, places[:, span]) for span in batches), strict=True)
            size = first.n_variables * second.n_variables if second else math.comb(first.n_variables, 2)
            yield size - sum(untested), Pairs.joined(found)


def _sampled(sides: Sequence[Scores], size: int, test: _Test, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores and the squared mean correlations, less their bias, of all pairs or of a random sample."""
    d, other = len(sides[0].rows), len(sides[-1].rows)
    if size <= _SAMPLED_PAIRS:
        places = np.array(np.triu_indices(d, 1)) if test.is_one_table else np.indices((d, other)).reshape(2, -1)
    else:
        rng = np.random.default_rng(seed)
        first = np.sort(rng.integers(d, size=_SAMPLED_PAIRS))
        places = np.array([first, (first + rng.integers(test.is_one_table, other, size=len(first))) % other])

    def describe(span: slice) -> np.ndarray:
        scores, moments = test.scores(sides[0], sides[-1], places[:, span].astype(np.int32))
        used = moments.used[:, scores == scores]
        mean_r = (moments.r[:, scores == scores] * used).sum(axis=0) / used.sum(axis=0)
        return np.array([scores[scores == scores], mean_r**2 - 1 / (used - test.used_df).sum(axis=0)])

    scores, squares = np.hstack(parallel_map(describe, spans(places.shape[1], _BATCH) or [slice(0)]))
    return scores, squares


def _inflation(scores: np.ndarray, squared_correlations: np.ndarray, n: int) -> float:
    """Return the factor by which the squared scores from n rows are to be divided."""
    if len(scores) < _MIN_INFLATION_PAIRS:
        return 1.0
    by_chance = min(1 + _CHANCE_EXCESS * squared_correlations.mean(), _MOST_INFLATION)
    allowed = 1 + _REAL_EXCESS * min(n / _REAL_EXCESS_ROWS, 1) ** 2
    return float(max(min((np.median(scores) / ndtri(0.75)) ** 2 / allowed, by_chance), 1))


def _at_most(count: np.ndarray | float) -> np.ndarray:
    """Return a bound that a Poisson count and its mean keep to, given the other, in all but 10⁻⁹ of the cases."""
    return np.asarray(count + 6 * np.sqrt(count) + 25)


def _reach(sample: np.ndarray, size: int, top: int | None, fdr: float) -> float:
    """Return a p-value beyond which no pair changes the table, judged from the p-values of a random sample of pairs.

    A p-value passes only if it is below ``fdr`` times the share of the pairs up to it.
    """
    p = np.append(np.sort(sample), 1)
    if fdr == 1 and top is not None and size > _MANY_PAIRS:
        return float(p[min(int(_at_most(len(sample) * max(top, _DECIDING_PAIRS) / size)), len(sample))])
    lines = fdr * np.minimum(_at_most(np.arange(len(p))) / max(len(sample), 1), 1)
    return float(lines[lines >= np.append(0, p[:-1])].max())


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
        scores, squared_correlations = _sampled(sides, self.size, test, seed)
        self.inflation = _inflation(scores, squared_correlations, (sizes - used_df).sum())
        reach = _reach(_pvalues(scores / math.sqrt(self.inflation)), self.size, top, fdr)
        self._make_block = partial(_Differences, test=replace(test, inflation=self.inflation), reach=reach)
        cuts = [list(_cuts(each)) for each in sides]
        self._blocks = block_numbers(*map(len, cuts))
        self._groups = parallel_map(lambda cut: _Group.of(cut[0].take(cut[1]), test), sum(cuts[1:], cuts[0]))
        self._is_on_cluster, self.labels = is_on_cluster, [each.label for each in groups]
        self.scale, self.n_blocks = Scale.of(lambda share: _pvalues(share * _LARGEST_SCORE)), len(self._blocks)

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
