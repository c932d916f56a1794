"""The approximate neighbour search, through annoy.

annoy proposes candidates in a principal subspace, and their true correlations rank them. Similar variables share one
long list, which costs less than a short list for each and holds more true neighbours. Rounds of nearest-neighbour
descent (Dong, Charikar and Li 2011) then try the neighbours' neighbours, until the measured recall is high enough.
"""

from __future__ import annotations

import signal
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._kernels.lanes import LANES
from .._kernels.neighbors import GROUP_SIZE, reverse_lists, try_candidates
from .._kernels.tiles import new_tiles
from .._runtime.parallel import parallel_map, spans
from .exact import BestCandidates, DenseCorrelation, true_neighbors

# These settings are empirical. They affect the time taken and the recall, which every run measures, and
# `python -m benchmarks search` reports both.
_COMPONENTS = 30
_TREES = 1
_CANDIDATES = 2000  # from each query
_VARIABLES_PER_QUERY = 128
_UNLISTED_PER_QUERY = 8
# In a round, a variable looks through the lists of some of its neighbours, and of some variables
# that have it as a neighbour. Without the second kind, recall stalls where a few hubs fill all lists.
_SOURCES = (15, 5)
_REVERSE = 50  # a list holds this many of the second kind
_HASHED = (40, 10, 3)  # variables are sorted by so many of their strongest neighbours
_HASH_BITS = 21  # three hashes fill one integer
# Below this recall, most of a list is there by chance, and the strongest pairs tell better which variables are alike.
_MIN_RECALL_FOR_HASHING = 0.6
_MAX_ROUNDS = 20
_STRONG = 0.5  # recall counts neighbours with |r| from here up
_CHECKED = 512  # variables whose true neighbours are computed, to measure recall
_MIN_STRONG_PAIRS = 200  # with fewer strong pairs among those, recall counts the weak ones too
_TARGET_RECALL = 0.975
_MIN_RECALL_GAIN = 0.002
_TASK = 512  # variables

_TIMEOUT_SECONDS = 60  # after which the probe is taken to hang
_PROBE = """
import sys
sys.path[:] = sys.argv[1:]
try:
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
except (ImportError, OSError, ValueError):
    pass
from annoy import AnnoyIndex
index = AnnoyIndex(30, "angular")
index.set_seed(1)
for item in range(100):
    index.add_item(item, [(item * 7 + axis * axis * (item + 3)) % 23 - 11.0 for axis in range(30)])
index.build(2, n_jobs=1)
index.get_nns_by_item(0, 10)
"""


class UnusableAnnoyError(Exception):
    """annoy cannot be imported, or does not work on this machine."""


@cache
def annoy_fault() -> str | None:
    """Return why annoy cannot be used safely on this machine, or None if it can. It is tried once in a process.

    annoy is compiled for the processor that installs it. On an older one, as in a cluster with a shared environment, it
    ends the process with SIGILL, which Python cannot catch. So another process tries it first.
    """
    command = [sys.executable, "-I", "-S", "-c", _PROBE, *map(str, sys.path)]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT_SECONDS, check=False
        )
    except (OSError, TypeError, subprocess.SubprocessError) as error:
        return f"annoy could not be tried in another process ({type(error).__name__})"
    if done.returncode == 0:
        return None
    if done.returncode == -signal.SIGILL:
        return "annoy was built for a newer processor than this one"
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return f"annoy could not be imported or run ({last_line or f'exit status {done.returncode}'})"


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
    """Build an annoy index of the variables.

    Each is turned to make its first coordinate positive, so that a variable and its opposite lie together.
    """
    if fault := annoy_fault():
        raise UnusableAnnoyError(fault)
    try:
        from annoy import AnnoyIndex
    except ImportError as error:
        raise UnusableAnnoyError(f"annoy could not be imported ({error})") from None
    index = AnnoyIndex(points.shape[1], "angular")
    index.set_seed(seed)
    for j, point in enumerate(np.where(points[:, :1] < 0, -points, points)):
        index.add_item(j, point.tolist())
    index.build(_TREES, n_jobs=1)  # a threaded build is not repeatable
    return index


class _Descent(NamedTuple):
    """The state of a search."""

    correlation: DenseCorrelation
    best: BestCandidates
    min_corr: float
    gains: np.ndarray  # the neighbours from ``min_corr`` up that each variable gained when it last looked
    rng: np.random.Generator


def _alike_together(variables: np.ndarray, lists: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sort variables by their lists' MinHash: lists that overlap tend to share the least of some random numbers."""
    numbers = rng.integers(0, 1 << _HASH_BITS, (len(_HASHED), len(lists)), np.int32)

    def min_hashes(span: slice) -> np.ndarray:
        strongest = lists[variables[span], : max(_HASHED)].T.astype(np.intp, order="C")
        key = np.zeros(strongest.shape[1], np.int64)
        for own, top in zip(numbers, _HASHED, strict=True):
            key = key << _HASH_BITS | own[strongest[:top]].min(axis=0)
        return key

    keys = parallel_map(min_hashes, spans(len(variables), 4 * _TASK))
    return variables[np.argsort(np.concatenate(keys), kind="stable")] if keys else variables


def _score_candidates(
    search: _Descent, members: np.ndarray, own_lists: np.ndarray, lists: np.ndarray, places: np.ndarray
) -> None:
    """Offer each member those in its own row of ``lists``, and in the lists of those at these ``places`` of it.

    Consecutive members share their candidates, and are scored together, as a small matrix product, so they should be
    alike. With gaps that saves nothing, so each stands alone.
    """
    correlation, best, min_corr, gains, _ = search
    d, W = correlation.d, correlation.float32_vectors
    size = GROUP_SIZE if correlation.complete else 1
    gains[members] = 0

    def score(span: slice) -> None:
        candidates = np.empty((size + len(places)) * lists.shape[1] + 16, np.int32)
        tiles = new_tiles(GROUP_SIZE // LANES + 2, W.shape[1], np.float32)
        scratch = np.zeros(d, np.int32), candidates, np.empty(GROUP_SIZE, np.intp), tiles
        found = best.keys, best.thresholds, min_corr, gains
        try_candidates(
            W, not correlation.complete, members[span], own_lists[span], size, lists, places, *scratch, *found
        )

    parallel_map(score, spans(len(members), _TASK), "Scoring neighbours")


def _nearest_query(lists: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each variable the list in which it comes earliest, and its place there; -1 if it is in none."""
    count, length = lists.shape
    earliest = np.full(d, count * length)
    np.minimum.at(earliest, lists.ravel(), (np.arange(length) * count + np.arange(count)[:, None]).ravel())
    return np.where(earliest < count * length, earliest % count, -1), earliest // count


def _query_annoy(search: _Descent) -> None:
    """Query annoy for random variables until every variable is in a list, and offer each the list nearest to it."""
    correlation, rng = search.correlation, search.rng
    d = correlation.d
    index = _build_index(_project(correlation, rng), int(rng.integers(1, 2**31)))
    wanted = min(_CANDIDATES, d)

    def query(j: int) -> np.ndarray:
        found = index.get_nns_by_item(j, wanted, wanted)
        if len(found) < min(2, d):
            raise UnusableAnnoyError("this build of annoy returns one neighbour however many are asked for")
        return np.resize(np.array([j, *found], np.int32), wanted)

    lists = np.empty((0, wanted), np.int32)
    unlisted = np.arange(d)
    while len(unlisted):
        count = max(len(unlisted) // (_UNLISTED_PER_QUERY if len(lists) else _VARIABLES_PER_QUERY), 1)
        queried = rng.permutation(unlisted)[:count].tolist()
        lists = np.concatenate([lists, parallel_map(query, queried, "Querying annoy")])
        own_lists, places = _nearest_query(lists, d)
        unlisted = np.flatnonzero(own_lists < 0)
    members = np.lexsort((places, own_lists))
    _score_candidates(search, members, own_lists[members], lists, np.empty(0, np.intp))


def _refine(search: _Descent, round_number: int, recall: float) -> None:
    """Run one round of nearest-neighbour descent, from a graph of this ``recall``.

    It reads a snapshot of the graph, so the order of work does not matter.
    """
    best, rng = search.best, search.rng
    d, size = len(best.keys), best.size
    graph = np.empty((d, size + _REVERSE), np.int32)

    def snapshot(span: slice) -> None:
        own = np.arange(span.start, span.stop)[:, None]
        neighbors = best.neighbors(span)
        graph[span, :size] = np.where(neighbors < 0, own, neighbors)
        graph[span, size:] = own

    parallel_map(snapshot, spans(d, _TASK))
    reverse_lists(graph[:, :size], rng.permutation(d), np.zeros(d, np.int32), graph[:, size:])
    # Later rounds look through other neighbours, whose lists have not been tried.
    forward, reverse = _SOURCES
    step = min(round_number + 1, max(size // forward, 1))
    places = np.r_[np.arange(round_number % step, size, step)[:forward], size + np.arange(reverse)]

    # A variable that gained nothing has most likely found its neighbours.
    if recall < _MIN_RECALL_FOR_HASHING:
        order = best.linkage_order()
        members = order[search.gains[order] > 0]
    else:
        members = _alike_together(np.flatnonzero(search.gains), graph, rng)
    _score_candidates(search, members, members, graph, places)


def _recall_estimator(
    correlation: DenseCorrelation, k: int, min_corr: float, rng: np.random.Generator
) -> Callable[[BestCandidates], float]:
    """Search exactly for a sample of the variables, and return a function that measures a search's recall on them."""
    checked = np.sort(rng.choice(correlation.d, min(_CHECKED, correlation.d), replace=False))
    _, r = true_neighbors(correlation, checked, k)
    truth = abs(r)
    counted = truth >= (min_corr or _STRONG)
    if counted.sum() < _MIN_STRONG_PAIRS:
        counted = np.ones_like(counted)
    weakest = np.where(counted, truth, np.inf).min(axis=1, keepdims=True)

    def recall(best: BestCandidates) -> float:
        # Compared by strength, so that a neighbour tied with a true one is as good as it.
        hits = ((abs(best.correlations(checked)) >= weakest - 1e-6) & (best.neighbors(checked) >= 0)).sum(axis=1)
        return float(np.minimum(hits, counted.sum(axis=1)).sum() / counted.sum())

    return recall


def search_with_annoy(
    correlation: DenseCorrelation, k: int, size: int, min_corr: float, seed: int
) -> tuple[BestCandidates, float]:
    """Return each variable's best ``size`` candidates, and the recall of its ``k`` true neighbours on a sample."""
    rng = np.random.default_rng(seed)
    best = BestCandidates(correlation.d, size)
    search = _Descent(correlation, best, float(min_corr), np.zeros(correlation.d, np.int32), rng)
    _query_annoy(search)
    measure_recall = _recall_estimator(correlation, k, min_corr, rng)
    recall = measure_recall(best)
    is_stalled = True
    for round_number in range(_MAX_ROUNDS):
        all_look = is_stalled
        if all_look:
            search.gains[:] = 1
        _refine(search, round_number, recall)
        before = recall
        recall = measure_recall(best)
        is_stalled = recall - before < _MIN_RECALL_GAIN
        if recall >= _TARGET_RECALL or (is_stalled and all_look):
            break
    return best, recall
