"""A search whose time grows in proportion to the variables: each is compared with those of its nearest clusters.

This is the inverted file of Sivic and Zisserman (2003), on |r|. Cross-fitting uses it for a wide table. That needs the
neighbours which are stronger than chance, so the recall of those is measured. It is low if all modules are tiny and
unrelated.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import betaincinv

from .._kernels.neighbors import push_rows
from .._kernels.tiles import aligned_empty, padded
from .._runtime.parallel import parallel_map, spans
from .._stats import group_members
from .exact import BestCandidates, DenseCorrelation, true_neighbors

# These are empirical. `python -m benchmarks search` measures the resulting recall.
_CLUSTER_SIZE = 512
_MAX_SEARCHED = 12  # clusters for each variable
_SAMPLES_PER_SEARCHED = 3  # with few samples, a cluster borders on few others
_TRAINED_PER_CLUSTER = 48
_ROUNDS = 4
_CHECKED = 256  # variables whose true neighbours are computed, to measure recall
_CHECKED_NEIGHBORS = 5  # the strongest, which carry most of a prediction
_CHANCE = 0.01  # a correlation is beyond chance if only this share of unrelated variables has one as strong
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
        parallel_map(offer, list(enumerate(group_members(clusters, count))))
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
