"""The approximate search: alike variables form a cluster, and share one list of candidates.

A cluster's candidates are the variables most correlated with its axis. Each pair is offered to both its variables, so
either list may find it. Some variables are first searched exactly. Their true neighbours tell how long the lists must
be, and afterwards measure the recall.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import betaincinv

from .._kernels.neighbors import WHOLE_PANEL, Lineup, against_axes
from .._kernels.products import PANEL, UNIT, rounded_rows
from .._runtime.parallel import parallel_map, parallel_stream, spans
from .exact import SPARE_CANDIDATES, BestCandidates, DenseCorrelation

# These are empirical. `python -m benchmarks search` measures the resulting time and recall.
_LEAST_CLUSTER_SIZE = 32  # on average
_MAX_CLUSTERS = 2048
_TRAINED_PER_CLUSTER = 48
_ROUNDS = 4
_RANKED = 4096  # variables, whose correlations with an axis stand for those of all
_CHECKED = (512, 1024)  # variables whose true neighbours are computed: one for each cluster, within these bounds
_TARGET_RECALL, _LEAST_RECALL = 0.98, 0.9
# Lists get longer than the longest only to keep the least recall of the neighbours that are beyond chance, since no
# prediction gains from the best of many chance ones.
_SHORTEST, _LONGEST = 2000, 32_000
_FIRST_LENGTH = 300  # this much of every list is tried first, so that few of the rest pass the thresholds
_CHANCE = 0.01  # a correlation is beyond chance if only this share of unrelated variables has one as strong
_FREE_PAIRS = 50  # count as found when the length is chosen, so that a few misses among few pairs decide nothing
_STRONG = 0.5  # without a `min_corr`, recall counts the neighbours with |r| from here up
_LEAST_COUNTED = 200  # or from so far down that it counts this many
_TASK = 1024  # variables
_CHECKED_PER_TASK = 128
_MEMBERS_PER_TASK = 512

# From some variables in rows, the number of clusters and a generator, it makes the first axes, of any length.
Start: TypeAlias = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]


class _Truth(NamedTuple):
    """Some variables, with their true neighbours and the |r| with those, which is -1 in an empty place."""

    variables: np.ndarray
    neighbors: np.ndarray
    strength: np.ndarray


class _Demand(NamedTuple):
    """What is asked of the lists."""

    wanted_from: float  # the |r| from which a neighbour counts for the recall
    shortest: int  # longer if weak neighbours are kept, which the recall says nothing of


def _strength(best: BestCandidates, variables: np.ndarray, k: int) -> np.ndarray:
    return np.where(best.neighbors(variables) < 0, -1, abs(best.correlations(variables)))[:, :k]


def _search_some(correlation: DenseCorrelation, best: BestCandidates, checked: np.ndarray, k: int) -> _Truth:
    """Search exactly for the ``checked`` variables, and leave ``best`` empty."""
    count = math.ceil(len(checked) / _CHECKED_PER_TASK)
    groups = np.full(correlation.d, count)
    groups[checked] = np.arange(len(checked)) // _CHECKED_PER_TASK
    lineup = Lineup.of(groups, count + 1)
    everyone = np.full((count + 1, lineup.starts[-1]), WHOLE_PANEL)
    parallel_map(lambda span: correlation.offer(best, lineup, span, everyone[span], everyone), spans(count, 1))
    truth = _Truth(checked, best.neighbors(checked)[:, :k], _strength(best, checked, k))
    best.forget(checked)
    return truth


def _recall(truth: _Truth, best: BestCandidates, is_counted: np.ndarray) -> float:
    """Return the share of the counted neighbours that were found. One that is tied with a true one is as good as it."""
    weakest = np.where(is_counted, truth.strength, np.inf).min(axis=1, keepdims=True)
    hits = (_strength(best, truth.variables, is_counted.shape[1]) >= weakest - 1e-6).sum(axis=1)
    return float(np.minimum(hits, is_counted.sum(axis=1)).sum() / is_counted.sum()) if is_counted.any() else 1.0


def cluster_sums(members: np.ndarray, clusters: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Add up each cluster's ``members``, which are in rows, each turned towards the cluster's axis."""
    signs = np.sign(np.einsum("ij,ij->i", members, axes[clusters]))
    return np.asarray(sparse.csc_array((signs, clusters, np.arange(len(signs) + 1)), (len(axes), len(signs))) @ members)


def _unit_length(sums: np.ndarray) -> np.ndarray:
    return np.asarray(sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-6))


def _moved_axes(correlation: DenseCorrelation, sample: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Run one round of k-means on a ``sample`` of the variables."""
    rows, rounded = correlation.rounded, rounded_rows(axes)

    def add(span: slice) -> np.ndarray:
        return cluster_sums(correlation.filled(sample[span]), against_axes(rows, sample[span], rounded), axes)

    return _unit_length(np.asarray(sum(parallel_stream(add, spans(len(sample), 4 * _TASK)))))


def _shuffled(d: int, tickets: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Return the variables in a random order.

    With ``tickets`` of 16 bits, it is their order from a random start, so rounding that moves a ticket matters little.
    """
    if tickets is None:
        return rng.permutation(d)
    return np.argsort(tickets + rng.integers(2**16, dtype=np.uint16), kind="stable")


def _cluster_axes(
    correlation: DenseCorrelation, start: Start | None, tickets: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Run k-means, in which a variable and its opposite are the same point. Each round has a sample of its own."""
    d = correlation.d
    count = max(min(d // _LEAST_CLUSTER_SIZE, _MAX_CLUSTERS), 1)
    size = min(count * _TRAINED_PER_CLUSTER, d)
    samples = [
        rng.choice(d, size, replace=False) if tickets is None else _shuffled(d, tickets, rng)[:size]
        for _ in range(_ROUNDS + 1)
    ]
    first = samples.pop()
    axes = _unit_length(start(correlation.filled(first), count, rng)) if start else correlation.filled(first[:count])
    for sample in samples:
        axes = _moved_axes(correlation, np.sort(sample), axes)
    return axes


def _choose_cuts(
    correlation: DenseCorrelation,
    axes: np.ndarray,
    clusters: np.ndarray,
    truth: _Truth,
    demand: _Demand,
    shuffled: np.ndarray,
) -> np.ndarray:
    """Return, in two rows, the |r| with each axis from which a variable is in the first part of its list, or in it."""
    d = correlation.d
    sample = correlation.filled(np.sort(shuffled[:_RANKED])).T
    places = sample.shape[1] + 1
    cuts = np.zeros((len(axes), places), np.float32)  # column i lets about i + 1 of the sample in, and the last all

    def rank(span: slice) -> None:
        cuts[span, -2::-1] = np.sort(abs(axes[span] @ sample))

    parallel_map(rank, spans(len(axes), 64))
    is_pair = truth.strength >= demand.wanted_from
    own, other = truth.variables[np.nonzero(is_pair)[0]], truth.neighbors[is_pair]
    ways = [(own, other), (other, own)] if correlation.complete else [(own, other)]
    reach = [(clusters[a], abs(np.einsum("ij,ij->i", axes[clusters[a]], correlation.filled(b)))) for a, b in ways]

    def needed(level: float, recall: float) -> int:
        is_wanted = truth.strength[is_pair] >= level
        is_open = is_wanted & (clusters[own] != clusters[other])

        def suffices(place: int) -> bool:
            is_missed = np.all([is_open, *(r < cuts[:, place][cluster] for cluster, r in reach)], axis=0)
            return bool(is_missed.sum() <= (1 - recall) * (is_wanted.sum() + _FREE_PAIRS))

        return bisect_left(range(places), True, key=suffices)

    first, shortest, longest = (length * places // d for length in (_FIRST_LENGTH, demand.shortest, _LONGEST))
    last = max(shortest, min(needed(0, _TARGET_RECALL), longest), needed(beyond_chance(correlation), _LEAST_RECALL))
    return np.asarray(cuts.take([first, last], axis=1, mode="clip").T - np.float32(math.sqrt(correlation.n) / UNIT))


def _try_lists(
    correlation: DenseCorrelation, axes: np.ndarray, clusters: np.ndarray, cuts: np.ndarray, best: BestCandidates
) -> None:
    """Offer each cluster its own members, and the variables that reach its cut."""
    lineup, rounded = Lineup.of(clusters, len(axes)), rounded_rows(axes)
    first, whole = lists = np.empty((*cuts.shape, lineup.starts[-1]), np.uint32)

    def compare(span: slice) -> None:
        members = lineup.line[span.start * PANEL : span.stop * PANEL]
        lists[:, :, span] = against_axes(correlation.rounded, members, rounded, cuts)

    parallel_map(compare, spans(lineup.starts[-1], _TASK // PANEL))
    lineup.list_own_members(lists)
    tasks = spans(len(axes), max(_MEMBERS_PER_TASK * len(axes) // correlation.d, 1))
    parallel_map(lambda span: correlation.offer(best, lineup, span, first[span], whole), tasks)
    rest = np.bitwise_xor(whole, first, out=first)
    parallel_map(lambda span: correlation.offer(best, lineup, span, rest[span], whole), tasks, "Finding neighbours")


def beyond_chance(correlation: DenseCorrelation) -> float:
    """Return the |r| that a variable seldom reaches with any of so many unrelated ones."""
    return float(np.sqrt(1 - betaincinv(max(correlation.n - 2, 1) / 2, 0.5, _CHANCE / correlation.d)))


def search_clusters(
    correlation: DenseCorrelation,
    k: int,
    min_corr: float,
    wanted_from: float,
    seed: int,
    start: Start | None = None,
    tickets: np.ndarray | None = None,
) -> tuple[BestCandidates, float]:
    """Return each variable's best candidates, and the recall of its ``k`` neighbours with |r| ``wanted_from`` up.

    If that is 0, the strong neighbours count. Without a ``start``, the first axes are random variables.
    With ``tickets``, the same variables are drawn wherever they stand, so a small change of the table moves little.
    """
    rng = np.random.default_rng(seed)
    axes = _cluster_axes(correlation, start, tickets, rng)
    nearest = partial(against_axes, correlation.rounded, axes=rounded_rows(axes))
    clusters = np.concatenate(
        parallel_map(nearest, np.array_split(np.arange(correlation.d), correlation.d // _TASK + 1))
    )
    best = BestCandidates(correlation.d, k + SPARE_CANDIDATES, min_corr)
    checked = np.sort(_shuffled(correlation.d, tickets, rng)[: np.clip(len(axes), *_CHECKED)])
    truth = _search_some(correlation, best, checked, k)
    wanted_from = wanted_from or float(np.clip(np.sort(truth.strength, axis=None)[-_LEAST_COUNTED:][0], 0, _STRONG))
    demand = _Demand(wanted_from, _SHORTEST if min_corr >= _STRONG else 2 * _SHORTEST)
    cuts = _choose_cuts(correlation, axes, clusters, truth, demand, _shuffled(correlation.d, tickets, rng))
    _try_lists(correlation, axes, clusters, cuts, best)
    return best, _recall(truth, best, truth.strength >= wanted_from)
