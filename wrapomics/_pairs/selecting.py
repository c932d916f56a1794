"""Benjamini and Hochberg's procedure over more p-values than can be held.

A first pass counts all pairs in bins of their p-values, and may misplace a pair by a few bins. The counts bound the
rank of every p-value, and so its ratio p × tests / rank. A second pass collects the exact p-values of only those bins
that hold the best pairs, or that may decide their q-values or the number that pass.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._kernels.products import ALL_BINS, BINS, last_at_least
from .._runtime.memory import check_memory
from .._runtime.messages import option_text

_Result = TypeVar("_Result")

_KEPT_PAIRS = 2**22  # from the first pass, which take 140 MB and often spare the second
_DECIDING_PAIRS = 2**25  # beside the best, whose p-values take 270 MB. Beyond so many, the bins' bounds serve
_BYTES_PER_PAIR = 200  # of the table, with its copies
_SMALLEST_EDGE = 1e-290  # smaller p-values lose their digits


class Pairs(NamedTuple):
    """Some pairs, along the last axis of each array. The size of the first of the ``values`` breaks ties of p."""

    places: np.ndarray  # two rows: the positions of the variables
    p: np.ndarray
    bins: np.ndarray
    values: np.ndarray  # a row for each other column of the table

    @classmethod
    def joined(cls, parts: Sequence[Pairs]) -> Pairs:
        """Put some sets of pairs end to end."""
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray) -> Pairs:
        """Select pairs by a mask or by positions."""
        positions = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Pairs(*(each.take(positions, axis=-1) for each in self))

    def best(self, count: int) -> Pairs:
        """Return the most significant pairs, in order."""
        order = np.argsort(self.p)
        equal = np.diff(self.p[order]) == 0
        tied = np.flatnonzero(np.append(equal, False) | np.append(False, equal))
        own = order[tied]
        order[tied] = own[np.lexsort((*self.places[::-1, own], -abs(self.values[0, own]), self.p[own]))]
        return self.take(order[:count])


class Scale(NamedTuple):
    """The bins of p-values. Bin k holds those up to ``edges[k]``, and above the next edge."""

    edges: np.ndarray

    @classmethod
    def of(cls, pvalues: Callable[[np.ndarray], np.ndarray]) -> Scale:
        """Make bins of equal width in a score from 0 to 1, such as |r|, given the function that tests it."""
        return cls(np.concatenate([[1], pvalues(np.arange(1, BINS) / BINS), np.zeros(ALL_BINS + 1 - BINS)]))

    def bins(self, p: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return the bins of p-values. Among those too small to be told apart, the score decides."""
        edges = self.edges[self.edges > _SMALLEST_EDGE]
        bins = last_at_least(edges, p)
        smallest = np.flatnonzero(bins == len(edges) - 1)
        bins[smallest] = np.clip(abs(score[smallest]) * BINS, len(edges) - 1, ALL_BINS - 1)
        return bins


class Survey(NamedTuple):
    """What the first pass learns of a block. Pairs that cannot pass may be counted in bin 0."""

    counts: np.ndarray
    error: int = 0  # the most bins by which a pair is misplaced
    hints: Any = None  # for the block's own use
    kept: Pairs | None = None  # all the pairs from the bin `kept_from` on
    kept_from: int = ALL_BINS


class Block(Protocol):
    """Some pairs, which one task tests."""

    def survey(self, scale: Scale, limit: float, share: float) -> Survey:
        """Count the pairs. None passes with a p-value above ``limit``, and this ``share`` of them may be kept."""

    def collect(self, scale: Scale, survey: Survey, is_wanted: np.ndarray) -> Pairs:
        """Return the pairs that the survey has counted in the wanted bins, with their exact p-values and bins."""


class ExactBlock(ABC):
    """A block whose survey takes exact p-values."""

    size: int  # at least the number of its pairs

    @abstractmethod
    def tiles(self, scale: Scale, limit: float) -> Iterator[tuple[int, Pairs]]:
        """Yield for each part of the block how many pairs were tested, and those with p-values up to ``limit``."""

    def survey(self, scale: Scale, limit: float, share: float) -> Survey:
        counts, kept_from = np.zeros(ALL_BINS, np.uint32), 0
        kept: list[Pairs] = []
        for tested, found in self.tiles(scale, limit):
            counts += np.bincount(found.bins, minlength=ALL_BINS).astype(np.uint32)
            counts[0] += np.uint32(tested - len(found.p))
            kept_from = int(np.count_nonzero(_from_bin(counts)[1:] > share * self.size))
            kept_from += kept_from > 0
            kept = [Pairs.joined([each.take(each.bins >= kept_from) for each in (*kept, found)])]
        return Survey(counts, kept=kept[0], kept_from=kept_from)

    def collect(self, scale: Scale, survey: Survey, is_wanted: np.ndarray) -> Pairs:
        limit = max(scale.edges[is_wanted.argmax()], 2 * _SMALLEST_EDGE)
        return Pairs.joined([found.take(is_wanted[found.bins]) for _, found in self.tiles(scale, limit)])


class Tests(Protocol):
    """All the pairs, as numbered blocks."""

    scale: Scale
    size: int  # about the number of pairs
    n_blocks: int

    def run(self, jobs: Mapping[int, Callable[[Block], _Result]], label: str) -> list[_Result]:
        """Call each job on the block of its number. It may run in another process."""


class Selection(NamedTuple):
    """The best pairs in order, their q-values, and how many pairs were tested and how many passed."""

    pairs: Pairs | None
    q: np.ndarray
    tested: int
    passed: int


def _from_bin(counts: np.ndarray) -> np.ndarray:
    """Return the number of pairs in each bin and in all later ones."""
    return np.cumsum(counts[::-1], dtype=np.int64)[::-1]


def _widened(is_wanted: np.ndarray, error: int) -> np.ndarray:
    return np.asarray(np.convolve(is_wanted, np.ones(2 * error + 1), "same") > 0)


def _ratios(p: np.ndarray, ranks: np.ndarray, tested: int) -> np.ndarray:
    return np.where(ranks > 0, p * (tested / np.maximum(ranks, 1)), np.inf)


class _Plan(NamedTuple):
    """The bins to collect, the first that holds some of the best pairs, and the least rank at each bin's edge."""

    is_wanted: np.ndarray
    first_best: int
    least: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, error: int, scale: Scale, top: int, fdr: float) -> _Plan:
        bins, tested, ranks = np.arange(ALL_BINS), int(counts.sum()), np.append(_from_bin(counts), 0)
        least, most = ranks[np.minimum(bins + error, ALL_BINS)], ranks[np.maximum(bins - error, 0)]
        least[0] = tested
        lower, upper = _ratios(scale.edges[1:], most, tested), _ratios(scale.edges[:-1], least, tested)
        may_pass, do_pass = lower <= fdr, upper <= fdr
        last_enough = max(int(np.count_nonzero(least >= top)) - 1, 0)
        first_best = max(last_enough, int(may_pass.argmax())) if may_pass.any() else ALL_BINS
        is_wanted = bins >= first_best
        decides_count = may_pass & (most > least[do_pass].max(initial=0)) & (np.cumsum(do_pass) - do_pass == 0)
        decides_q = may_pass & (lower <= upper[: last_enough + 1].min())
        for decides in (decides_count, decides_q):
            if counts[_widened(is_wanted | decides, error) & (bins < first_best)].sum() <= _DECIDING_PAIRS:
                is_wanted |= decides
        return cls(is_wanted, first_best, least)


class _Collected(NamedTuple):
    """Of a block's collected pairs: their exact counts by bin, the p-values in the wanted bins, and the best pairs."""

    counts: np.ndarray
    p: np.ndarray
    best: Pairs

    @classmethod
    def of(cls, found: Pairs, plan: _Plan, top: int) -> _Collected:
        best = found.take(found.bins >= plan.first_best)
        best = best.best(top) if len(best.p) > 2 * top else best
        return cls(np.bincount(found.bins, minlength=ALL_BINS), found.p[plan.is_wanted[found.bins]], best)


def _survey(block: Block, scale: Scale, limit: float, share: float) -> Survey:
    return block.survey(scale, limit, share)


def _collect(block: Block, scale: Scale, survey: Survey, is_near: np.ndarray, plan: _Plan, top: int) -> _Collected:
    return _Collected.of(block.collect(scale, survey, is_near), plan, top)


def _second_pass(tests: Tests, surveys: list[Survey], is_near: np.ndarray, plan: _Plan, top: int) -> list[_Collected]:
    """Collect the pairs that were counted in these bins, from those that were kept if that can be done."""
    collected, jobs = [], {}
    for at, survey in enumerate(surveys):
        is_held = is_near & (survey.counts > 0)
        if survey.kept is not None and not is_held[: survey.kept_from].any():
            collected.append(_Collected.of(survey.kept.take(is_near[survey.kept.bins]), plan, top))
        elif is_held.any():
            own = survey._replace(kept=None)
            jobs[at] = partial(_collect, scale=tests.scale, survey=own, is_near=is_near, plan=plan, top=top)
    return collected + (tests.run(jobs, "Listing pairs") if jobs else [])


def select(tests: Tests, top: int | None, fdr: float) -> Selection:
    """Find the ``top`` most significant pairs among those whose q-values are at most ``fdr``."""
    scale, top = tests.scale, top or tests.size
    survey = partial(_survey, scale=scale, limit=fdr, share=_KEPT_PAIRS / max(tests.size, 1))
    surveys = tests.run(dict.fromkeys(range(tests.n_blocks), survey), "Testing pairs")
    counts = sum((each.counts for each in surveys), np.zeros(ALL_BINS, np.int64))
    tested, error = int(counts.sum()), max((each.error for each in surveys), default=0)
    plan = _Plan.of(counts, error, scale, top, fdr)
    listed = min(int(counts[plan.first_best :].sum()), top)
    check_memory(listed * _BYTES_PER_PAIR, f"A table of {listed:,} pairs", f"Pass a smaller {option_text('top')}.")
    is_near = _widened(plan.is_wanted, error)
    collected = _second_pass(tests, surveys, is_near, plan, top)
    if not collected:
        return Selection(None, np.empty(0), tested, 0)

    # A pair that was not collected lies on the same side of every wanted bin as it was counted.
    counts = sum((each.counts for each in collected), counts * ~is_near)
    p = np.sort(np.concatenate([each.p for each in collected]))
    skipped = np.repeat(_from_bin(counts * ~plan.is_wanted)[::-1], (counts * plan.is_wanted)[::-1])
    ranks = np.append(np.arange(1, len(p) + 1) + skipped, np.maximum(plan.is_wanted * _from_bin(counts), plan.least))
    ratios = _ratios(np.append(p, scale.edges[:-1]), ranks, tested)
    passed = int(ranks[ratios <= fdr].max(initial=0))
    best = Pairs.joined([each.best for each in collected]).best(min(top, passed))
    count = len(best.p)
    q = np.minimum(np.minimum.accumulate(ratios[:count][::-1])[::-1], ratios[ranks >= count].min())
    return Selection(best, q, tested, passed)
