"""Choose a search, and fall back on the exact one if another fails or recalls too little."""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaincinv

from .._counts.correlation import is_panel, panel_notes
from .._counts.options import CountOptions
from .._counts.scores import CountCorrelation, fill_symmetric, permutation_pvalues
from .._kernels.selection import push_columns, push_rows
from .._kernels.sparse_products import STRIP
from .._kernels.tiles import aligned_empty, padded
from .._matrix import Matrix
from .._runtime.memory import check_memory
from .._runtime.messages import option_text, warn, warn_once
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._types import SearchMethod
from .approximate import UnusableAnnoyError, search_with_annoy
from .exact import (
    SPARE_CANDIDATES,
    BestCandidates,
    DenseCorrelation,
    PairwiseCorrelation,
    Search,
    rank_candidates,
    search_all_pairs,
    true_neighbors,
)

# A search whose time grows in proportion to the variables: each is compared with those of its nearest clusters.
#
# This is the inverted file of Sivic and Zisserman (2003), on |r|. The folds of a wide table use it. They need the
# neighbours that are no chance, so the recall of those is measured. It is low if all modules are tiny and unrelated.

# These are empirical. `python -m benchmarks search` measures the resulting recall.
_CLUSTER_SIZE = 512
_MAX_SEARCHED = 12  # clusters for each variable
_SAMPLES_PER_SEARCHED = 3  # with few samples, a cluster borders on few others
_TRAINED_PER_CLUSTER = 48
_ROUNDS = 4
_CHECKED = 256  # variables whose true neighbours are computed, to measure recall
_CHECKED_NEIGHBORS = 5  # the strongest, which carry most of a prediction
_CHANCE = 0.01  # a correlation is no chance if only this share of unrelated variables has one as strong
_FREE_PAIRS = 50  # count as found, so that a few misses among few pairs decide nothing


def _nearest(W: np.ndarray, axes: np.ndarray, count: int) -> np.ndarray:
    """Return for each row of W the ``count`` axes of largest |r|, the nearest first."""

    def rank(span: slice) -> np.ndarray:
        strength = abs(W[span] @ axes.T)
        nearest = np.empty((len(strength), count), np.intp)
        for place in range(count):
            nearest[:, place] = strength.argmax(axis=1)
            strength[np.arange(len(strength)), nearest[:, place]] = -1
        return nearest

    return np.concatenate(parallel_map(rank, spans(len(W), _CLUSTER_SIZE)))


def _cluster_axes(W: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Run k-means on a sample of the rows, in which a row and its opposite are the same point."""
    trained = W[rng.permutation(len(W))[: count * _TRAINED_PER_CLUSTER]]
    axes = trained[:count]
    for _ in range(_ROUNDS):
        cluster = _nearest(trained, axes, 1)[:, 0]
        signs = np.sign(np.einsum("ij,ij->i", trained, axes[cluster]))
        sums = sparse.csr_array((signs, (cluster, np.arange(len(trained)))), (count, len(trained))) @ trained
        axes = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-6)
    return axes


def _grouped(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the positions that have each of ``count`` labels."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def clustered_candidates(correlation: DenseCorrelation, size: int, min_corr: float, seed: int) -> np.ndarray:
    """Return each variable's strongest ``size`` candidates in its nearest clusters. Places left over hold -1."""
    W = np.ascontiguousarray(correlation.prepare(slice(None)))
    count = max(correlation.d // _CLUSTER_SIZE, 1)
    searched = min(correlation.n // _SAMPLES_PER_SEARCHED + 1, _MAX_SEARCHED, count)
    nearest = _nearest(W, _cluster_axes(W, count, np.random.default_rng(seed)), searched)

    # From here on the variables are numbered cluster by cluster.
    order = np.argsort(nearest[:, 0], kind="stable")
    W, nearest = W[order], nearest[order]
    starts = np.searchsorted(nearest[:, 0], np.arange(count + 1)).tolist()
    best = BestCandidates(correlation.d, size, min_corr)

    def offer(task: tuple[int, np.ndarray]) -> None:
        cluster, visitors = task
        r = aligned_empty((min(len(visitors), correlation.tile), padded(correlation.tile)), np.float32)
        for rows in spans(len(visitors), correlation.tile):
            own = W[visitors[rows]]
            for left in range(starts[cluster], starts[cluster + 1], correlation.tile):
                width = min(correlation.tile, starts[cluster + 1] - left)
                np.matmul(own, W[left : left + width].T, out=r[: len(own), :width])
                push_rows(r, width, visitors[rows], left, best.keys, best.thresholds)

    for clusters in nearest.T:  # each variable visits one cluster at a time, so no two threads share it
        parallel_map(offer, list(enumerate(_grouped(clusters, count))))
    candidates = np.empty((correlation.d, size), np.int32)

    def renumber(span: slice) -> None:
        candidates[order[span]] = np.where((found := best.neighbors(span)) < 0, -1, order[found])

    parallel_map(renumber, spans(correlation.d, 4 * _CLUSTER_SIZE))
    return candidates


def recall_beyond_chance(correlation: DenseCorrelation, candidates: np.ndarray, min_corr: float, seed: int) -> float:
    """Return, for a sample of the variables, the share of their strongest true neighbours among the candidates.

    Only correlations count that are stronger than chance gives among so many variables.
    """
    d, k = correlation.d, min(_CHECKED_NEIGHBORS, candidates.shape[1])
    by_chance = np.sqrt(1 - betaincinv(max(correlation.n - 2, 1) / 2, 0.5, _CHANCE / d))
    checked = np.sort(np.random.default_rng(seed).choice(d, min(_CHECKED, d), replace=False))
    truth = abs(true_neighbors(correlation, checked, k)[1])
    counted = truth >= max(by_chance, min_corr)
    W, found = correlation.float32_vectors, candidates[checked, :k]
    strength = abs(np.einsum("jn,jkn->jk", W[checked], W[found])) * (found >= 0)
    # Compared by strength, so that a neighbour tied with a true one is as good as it.
    hits = (strength >= np.where(counted, truth, np.inf).min(axis=1, keepdims=True) - 1e-5).sum(axis=1)
    return float((np.minimum(hits, counted.sum(axis=1)).sum() + _FREE_PAIRS) / (counted.sum() + _FREE_PAIRS))


_ANNOY_ABOVE = 2_000  # variables; this is what ``search="auto"`` is documented to do
_MIN_RECALL = 0.9  # below this, over one true neighbour in ten is missing, and the exact search takes over
_MIN_CANDIDATES = 50  # with shorter lists, neighbours' neighbours lead nowhere


class KNNResult(NamedTuple):
    """Each variable's neighbours, strongest first. Places left over hold -1 and NaN."""

    neighbors: np.ndarray
    correlations: np.ndarray
    search: SearchMethod
    recall: float


def find_neighbors(correlation: PairwiseCorrelation, k: int, min_corr: float, search: Search, seed: int) -> KNNResult:
    """Find, for each variable, the ``k`` others of largest |r| among those that reach ``min_corr``."""
    d = correlation.d
    k = min(k, max(correlation.d - 1, 0))
    if k == 0:
        return KNNResult(np.empty((d, 0), np.int32), np.empty((d, 0)), "exact", 1.0)
    check_memory(d * k * 28, f"Keeping {k:,} neighbours for each of {d:,} variables", "Lower k.")
    if isinstance(search, np.ndarray):
        return KNNResult(*rank_candidates(search, correlation, k, min_corr), search="exact", recall=1.0)
    with serial_blas:
        if search == "clustered" and isinstance(correlation, DenseCorrelation) and correlation.complete:
            candidates = clustered_candidates(correlation, k + SPARE_CANDIDATES, min_corr, seed)
            if (recall := recall_beyond_chance(correlation, candidates, min_corr, seed)) >= _MIN_RECALL:
                return KNNResult(*rank_candidates(candidates, correlation, k, min_corr), "auto", recall)
        if isinstance(correlation, DenseCorrelation) and (search == "annoy" or (search == "auto" and d > _ANNOY_ABOVE)):
            try:
                best, recall = search_with_annoy(
                    correlation, k, max(k + SPARE_CANDIDATES, _MIN_CANDIDATES), min_corr, seed
                )
                if recall >= _MIN_RECALL:
                    return KNNResult(*rank_candidates(best, correlation, k, min_corr), "annoy", recall)
                reason = f"annoy reached a recall of only {recall:.2f}"
                del best
            except UnusableAnnoyError as error:
                reason = str(error)
            warn(
                f"Used the exact search, because {reason}. Pass {option_text('search', 'exact')} to go straight to it."
            )
        best = search_all_pairs(correlation, k + SPARE_CANDIDATES, min_corr)
        return KNNResult(*rank_candidates(best, correlation, k, min_corr), search="exact", recall=1.0)


# The exact search among the genes of single cells, and the p-values of what it finds.

_GATHERED_VALUES = 2**20  # a block; arbitrary, and it changes no result


class CountNeighbors(NamedTuple):
    """Each gene's neighbours, the p-values of its correlations with them, and its status."""

    knn: KNNResult
    pvalues: np.ndarray
    status: np.ndarray


def checked_correlation(matrix: Matrix, options: CountOptions) -> CountCorrelation:
    """Score the counts, and raise unless two genes can be correlated."""
    correlation = CountCorrelation(matrix, options)
    if correlation.n_usable < 2:
        raise ValueError(" ".join(["Fewer than two genes can be correlated.", *correlation.notes()]))
    return correlation


def search_notes(search: SearchMethod) -> list[str]:
    """Return a sentence if annoy was asked for."""
    return ["Used the exact search, because annoy would need the counts dense."] if search == "annoy" else []


def strongest(
    correlation: CountCorrelation, k: int, min_corr: float, *, positive: bool = False, whole: np.ndarray | None = None
) -> KNNResult:
    """Find each gene's ``k`` strongest correlations, or its strongest ``positive`` ones. ``whole`` gets all of them."""
    d = correlation.d
    k = min(k, d - 1)
    check_memory(d * k * 40, f"Keeping {k:,} neighbours for each of {d:,} genes", "Lower k.")
    best, lock = BestCandidates(d, k, min_corr), threading.Lock()

    def offer(strip: slice, r: np.ndarray) -> None:
        width = strip.stop - strip.start
        if whole is not None:
            fill_symmetric(whole, strip, r)
        padded = np.zeros((len(r), STRIP), np.float32)
        padded[:, :width] = np.maximum(r, 0) if positive else r
        with lock:
            push_rows(padded, width, strip.start + np.arange(len(r)), strip.start, best.keys, best.thresholds)
            push_columns(padded[width:], width, strip.stop, strip.start, best.keys, best.thresholds)

    correlation.for_strips(offer)
    neighbors, r = best.neighbors(slice(None)), best.correlations(slice(None))
    is_real = (neighbors >= 0) & (r != 0) & (abs(r) >= min_corr)
    return KNNResult(np.where(is_real, neighbors, -1), np.where(is_real, r, np.nan), "exact", 1.0)


def neighbor_pvalues(correlation: CountCorrelation, knn: KNNResult) -> np.ndarray:
    """Test each gene's correlations with its neighbours. The p-values do not allow for their being the strongest."""
    tables, pvalues = correlation.moments.tables[1:], np.empty(knn.neighbors.shape)

    def test(span: slice) -> None:
        cumulants = tables[:, knn.neighbors[span]] @ tables[:, span, :, None]
        pvalues[span] = permutation_pvalues(knn.correlations[span], cumulants[..., 0])

    parallel_map(test, spans(correlation.d, max(_GATHERED_VALUES // (knn.neighbors.shape[1] * tables.shape[2]), 1)))
    return pvalues


def _in_order(correlation: CountCorrelation, values: np.ndarray, k: int, fill: float) -> np.ndarray:
    """Return a table with a row for every gene of the data, and room for ``k`` neighbours."""
    d = len(correlation.status)
    out = np.full((d, min(k, d - 1)), fill, values.dtype)
    out[correlation.genes, : values.shape[1]] = values
    return out


def in_order(correlation: CountCorrelation, knn: KNNResult, k: int) -> KNNResult:
    """Number the genes and their neighbours as the data does."""
    positions = np.append(correlation.genes, -1).astype(np.int32)[knn.neighbors]
    r = _in_order(correlation, knn.correlations, k, np.nan)
    return knn._replace(neighbors=_in_order(correlation, positions, k, -1), correlations=r)


def count_neighbors(
    matrix: Matrix, options: CountOptions, k: int, min_corr: float, search: SearchMethod
) -> CountNeighbors:
    """Search all pairs of genes, in all cells."""
    with serial_blas:
        correlation = checked_correlation(matrix, options)
        whole = np.empty((correlation.d,) * 2, np.float32) if is_panel(correlation) else None
        knn = strongest(correlation, k, min_corr, whole=whole)
        pvalues = _in_order(correlation, neighbor_pvalues(correlation, knn), k, np.nan)
        depth_notes = [] if whole is None else panel_notes(correlation, whole)
    warn_once(correlation.notes() + depth_notes + search_notes(search))
    return CountNeighbors(in_order(correlation, knn, k), pvalues, correlation.status)
