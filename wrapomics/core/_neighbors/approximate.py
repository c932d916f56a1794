"""The approximate neighbour search.

annoy proposes candidates in a principal subspace, and their true correlations rank them. Rounds of nearest-neighbour
descent (Dong, Charikar and Li 2011) then try the neighbours' neighbours, until the measured recall is high enough.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels.graph import reverse_lists, try_candidates
from ..._kernels.selection import unpack_keys
from ..._runtime.parallel import parallel_map, spans
from .exact import CandidateHeaps, true_neighbors
from .measures import DenseCorrelation
from .probe import annoy_fault

# These settings are empirical. They affect the time taken and the recall, which every run measures, and
# `python -m benchmarks search` reports both.
_COMPONENTS = 30
_TREES = 2
_CANDIDATES = 50
# In a round, a variable looks through the lists of some of its neighbours, and of some variables
# that have it as a neighbour. Without the second kind, recall stalls where a few hubs fill all lists.
_SOURCES = (15, 5)
# Among very many variables, every candidate misses the cache, and more rounds of fewer lists waste less.
_FEW_SOURCES = (6, 2)
_VERY_MANY = 100_000
_REVERSE = 50  # a list holds this many of the second kind
_MAX_ROUNDS = 20
_STRONG = 0.5  # recall counts neighbours with |r| from here up
_CHECKED = 512  # variables whose true neighbours are computed, to measure recall
_MIN_STRONG_PAIRS = 200  # with fewer strong pairs among those, recall counts the weak ones too
_TARGET_RECALL = 0.975
_MIN_RECALL_GAIN = 0.002
_TASK = 512


class UnusableAnnoyError(Exception):
    """annoy cannot be imported, or does not work on this machine."""


def _project(correlation: DenseCorrelation, rng: np.random.Generator) -> np.ndarray:
    """Return the variables' coordinates in their leading principal subspace, found by power iteration."""
    W = correlation.prepare(slice(None))
    W = W if correlation.complete else np.nan_to_num(W)
    if correlation.n <= _COMPONENTS:
        return W
    basis = rng.standard_normal((correlation.n, _COMPONENTS), dtype=np.float32)
    for _ in range(3):
        basis = np.linalg.qr(W.T @ (W @ basis))[0]
    return np.asarray(W @ basis)


def _build_index(points: np.ndarray, seed: int) -> Any:
    """Build an annoy index in which item j is variable j, and item d + j is its negative."""
    if fault := annoy_fault():
        raise UnusableAnnoyError(fault)
    try:
        from annoy import AnnoyIndex
    except ImportError as error:
        raise UnusableAnnoyError(f"annoy could not be imported ({error})") from None
    d = len(points)
    index = AnnoyIndex(points.shape[1], "angular")
    index.set_seed(seed)
    for span in spans(d, 4096):
        for j, point, negative in zip(range(d)[span], points[span].tolist(), (-points[span]).tolist(), strict=True):
            index.add_item(j, point)
            index.add_item(d + j, negative)
    index.build(_TREES, n_jobs=1)  # a threaded build is not repeatable
    return index


def _score_candidates(
    correlation: DenseCorrelation, best: CandidateHeaps, variables: np.ndarray, sources: np.ndarray, lists: np.ndarray
) -> None:
    """Offer ``variables[v]`` all the candidates in the rows ``sources[v]`` of ``lists``."""
    room = sources.shape[1] * lists.shape[1] + best.heaps.shape[1] + 4
    scratch = np.zeros(correlation.d, bool), np.empty(room, np.int32), np.empty(room, np.float32)
    try_candidates(
        correlation.float32_vectors,
        correlation.complete,
        variables,
        sources,
        lists,
        *scratch,
        best.heaps,
        best.thresholds,
    )


def _query_annoy(correlation: DenseCorrelation, best: CandidateHeaps, rng: np.random.Generator) -> None:
    """Fill the heaps with annoy's candidates for every variable."""
    d = correlation.d
    index = _build_index(_project(correlation, rng), int(rng.integers(1, 2**31)))
    wanted = min(_CANDIDATES, 2 * d)

    def query(span: slice) -> None:
        variables = np.arange(span.start, span.stop)
        lists = np.repeat(variables[:, None], wanted, axis=1).astype(np.int32)
        longest = 0
        for row, j in zip(lists, variables.tolist(), strict=True):
            items = index.get_nns_by_item(j, wanted, search_k=wanted)
            row[: len(items)] = items
            longest = max(longest, len(items))
        if longest < 2:
            raise UnusableAnnoyError("this build of annoy returns one neighbour however many are asked for")
        lists[lists >= d] -= d
        _score_candidates(correlation, best, variables, np.arange(len(variables), dtype=np.int32)[:, None], lists)

    parallel_map(query, spans(d, _TASK), "Querying annoy")


def _refine(correlation: DenseCorrelation, best: CandidateHeaps, round_number: int, rng: np.random.Generator) -> None:
    """Run one round of nearest-neighbour descent.

    It reads a snapshot of the graph, so the order of work does not matter.
    """
    d, size = best.heaps.shape
    graph = np.empty((d, size + _REVERSE), np.int32)

    def snapshot(span: slice) -> None:
        own = np.arange(span.start, span.stop)[:, None]
        neighbors = best.ranked(span)[0]
        graph[span, :size] = np.where(neighbors < 0, own, neighbors)
        graph[span, size:] = own

    parallel_map(snapshot, spans(d, _TASK))
    reverse_lists(graph[:, :size], rng.permutation(d), np.zeros(d, np.int32), graph[:, size:])
    # Later rounds look through other neighbours, whose lists have not been tried.
    forward, reverse = _SOURCES if d < _VERY_MANY else _FEW_SOURCES
    step = min(round_number + 1, max(size // forward, 1))
    places = np.r_[np.arange(round_number % step, size, step)[:forward], size + np.arange(reverse)]

    def explore(span: slice) -> None:
        variables = np.arange(span.start, span.stop)
        _score_candidates(
            correlation, best, variables, np.column_stack([variables.astype(np.int32), graph[span, places]]), graph
        )

    parallel_map(explore, spans(d, _TASK), "Refining neighbours")


def _recall_estimator(
    correlation: DenseCorrelation, k: int, min_corr: float, rng: np.random.Generator
) -> Callable[[CandidateHeaps], float]:
    """Search exactly for a sample of the variables, and return a function that measures the heaps' recall on them."""
    checked = np.sort(rng.choice(correlation.d, min(_CHECKED, correlation.d), replace=False))
    _, r = true_neighbors(correlation, checked, k)
    truth = abs(r)
    counted = truth >= (min_corr or _STRONG)
    if counted.sum() < _MIN_STRONG_PAIRS:
        counted = np.ones_like(counted)
    weakest = np.where(counted, truth, np.inf).min(axis=1, keepdims=True)

    def recall(best: CandidateHeaps) -> float:
        # Compared by strength, so that a neighbour tied with a true one is as good as it.
        _, found_r = unpack_keys(best.heaps[checked])
        hits = ((abs(found_r) >= weakest - 1e-6) & (best.heaps[checked] > 0)).sum(axis=1)
        return float(np.minimum(hits, counted.sum(axis=1)).sum() / counted.sum())

    return recall


def search_with_annoy(
    correlation: DenseCorrelation, k: int, size: int, min_corr: float, seed: int
) -> tuple[CandidateHeaps, float]:
    """Return each variable's best ``size`` candidates, and the recall of its ``k`` true neighbours on a sample."""
    rng = np.random.default_rng(seed)
    best = CandidateHeaps(correlation.d, size)
    _query_annoy(correlation, best, rng)
    measure_recall = _recall_estimator(correlation, k, min_corr, rng)
    recall = measure_recall(best)
    for round_number in range(_MAX_ROUNDS):
        _refine(correlation, best, round_number, rng)
        before = recall
        recall = measure_recall(best)
        if recall >= _TARGET_RECALL or recall - before < _MIN_RECALL_GAIN:
            break
    return best, recall
