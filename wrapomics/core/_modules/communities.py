"""Communities in the graph of each gene's strongest correlations, by several runs of the Louvain method."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._neighbors import KNNResult

# These are empirical: `python -m benchmarks modules` measures how well modules agree between versions of six cohorts.
_RUNS = 8
_QUICK_GENES = 8000  # a run takes about 50 ms for so many
_RESOLUTION_RANGE = 0.5  # the runs spread this many doublings to either side of the resolution
_POWER = 4  # of an edge's correlation, as its weight
_MIN_GAIN = 0.01  # in modularity, for another sweep; the genes are assigned anew later anyway


def neighbor_graph(knn: KNNResult, k: int, signed: bool) -> sparse.csr_matrix:
    """Return each gene's ``k`` strongest correlations, or strongest positive ones, as the rows of a sparse matrix."""
    is_edge = (knn.correlations if signed else abs(knn.correlations)) > 0
    is_edge &= np.cumsum(is_edge, axis=1) <= k
    starts = np.concatenate([[0], np.cumsum(is_edge.sum(axis=1))])
    edges = (knn.correlations[is_edge].astype(np.float32), knn.neighbors[is_edge], starts)
    graph = sparse.csr_matrix(edges, shape=(len(is_edge),) * 2)
    graph.sort_indices()
    return graph


def affordable_runs(n_genes: int) -> int:
    """Return the number of runs: more where they are quick, as modules then depend less on the seed."""
    return 2 * _RUNS if n_genes <= _QUICK_GENES else _RUNS


def communities(
    graph: sparse.csr_matrix, resolution: float, seed: int, power: int = _POWER, count: int = _RUNS
) -> tuple[np.ndarray, np.ndarray]:
    """Return each run's community of every gene, of shape (runs, d), and each gene's sum of edge weights."""
    from sknetwork.clustering import Louvain

    weights = graph.power(power)
    weights = (weights + weights.T).tocsr()
    seeds = np.random.default_rng(seed).integers(2**31, size=count).tolist()
    resolutions = resolution * 2 ** np.linspace(-_RESOLUTION_RANGE, _RESOLUTION_RANGE, count)
    runs = [
        Louvain(
            resolution=own_resolution,
            modularity="newman",
            tol_optimization=_MIN_GAIN,
            shuffle_nodes=True,
            return_probs=False,
            return_aggregate=False,
            random_state=own_seed,
        ).fit_predict(weights)
        for own_resolution, own_seed in zip(resolutions, seeds, strict=True)
    ]
    return np.array(runs), np.asarray(weights.sum(axis=1)).ravel()
