"""Find modules: communities in the graph of correlations, kept where they recur and merged where they are alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, get_args

import numpy as np
from scipy import sparse

from .._correlation.pvalues import t_test
from .._counts.options import CountOptions
from .._defaults import ModuleDefaults
from .._design.given import Given
from .._kernels.ddc import MIN_SHARED_ROWS
from .._neighbors import sparse_graph
from .._runtime.checks import between, one_of, whole_number
from .._runtime.parallel import parallel_stream, spans
from .._scaling.standardize import StandardizeOptions
from .._scaling.transformed import TransformedData
from .._search.choosing import KNNResult
from .._search.exact import DenseCorrelation, SparseCorrelation, varying_correlation
from .._stats import group_members, renumbered
from .._types import SearchMethod
from ..transforms import _Ranks

_LARGEST_RESOLUTION = 1000  # far beyond any useful one
_MIN_MEMBERSHIP = 0.3  # as in WGCNA. It does not apply to counts, whose correlations are small
_NESTED = ("scaling", "counts", "as_they_are")


@dataclass(frozen=True)
class ModuleOptions:
    """The checked options. `wrapomics.modules` describes them."""

    scaling: StandardizeOptions
    signed: bool = False
    min_size: int = ModuleDefaults.min_size
    resolution: float = ModuleDefaults.resolution
    merge_corr: float = ModuleDefaults.merge_corr
    min_membership: float | None = None
    k: int = 30
    search: SearchMethod = ModuleDefaults.search
    as_they_are: bool = False  # whether ``kind`` is "none"
    counts: CountOptions | None = None

    def __post_init__(self) -> None:
        whole_number("min_size", self.min_size, 2)
        whole_number("k", self.k, 1)
        between("min_membership", self.least_membership, 0, 1, ends=True)
        between("merge_corr", self.merge_corr, 0, 1, ends=True)
        between("resolution", self.resolution, 0, _LARGEST_RESOLUTION)
        one_of("search", self.search, get_args(SearchMethod))
        if isinstance(self.scaling.transform, _Ranks):
            raise ValueError(
                f"An eigengene is computed from one sample's own values, which {self.scaling.transform.name!r} ranks "
                "are not. Use a transform such as 'wrap' or 'huber'."
            )

    @property
    def least_membership(self) -> float:
        """The ``min_membership`` that applies."""
        if self.min_membership is None:
            return 0.0 if self.counts else _MIN_MEMBERSHIP
        return self.min_membership

    def params(self) -> dict[str, Any]:
        """Return the options as ``uns`` records them."""
        own = {name: value for name, value in vars(self).items() if name not in _NESTED}
        own["min_membership"] = float(self.least_membership)
        return {"method": "modules", **own, **(self.counts or self.scaling).params()}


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
    return sparse_graph(knn._replace(neighbors=np.where(is_edge, knn.neighbors, -1)), np.dtype(np.float32))


def number_of_runs(n_genes: int) -> int:
    """Return how often to run the Louvain method: more where it is quick, as modules then depend less on the seed."""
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


# Eigengenes of groups of genes, and the genes' correlations with them.
#
# An eigengene is a row of length 1 over the samples. Labels number the groups from 0, and are -1 for a gene in none.

_Result = TypeVar("_Result")

_BLOCK_VALUES = 2**20  # a block size, which changes no result
_MAX_BLOCK_GENES = 4096  # a block size, which changes no result
_MAX_STEPS = 100  # a bound on the iterations; not tuned
_CONVERGED = 1e-4  # the distance that a step moves an eigengene


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to length 1."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30))


@dataclass(frozen=True)
class Genes:
    """The wrapped genes over ``n`` samples, centred and of length 1. They are dense only a block at a time."""

    correlation: DenseCorrelation | SparseCorrelation
    n: int
    free_share: float = 1.0  # of the samples' degrees of freedom, which a design leaves

    @classmethod
    def of(cls, data: TransformedData, given: Given | None = None) -> Genes:
        """Return the genes that vary."""
        share = 1.0 if given is None else 1 - given.used_df / (len(given.rows) - 1)
        return cls(varying_correlation(data, "exact"), data.matrix.shape[0], share)

    def as_independent(self, count: np.ndarray | int) -> np.ndarray:
        """Return the number of independent samples that so many of these are worth."""
        return np.asarray(1 + (count - 1) * self.free_share)

    def _by_blocks(self, function: Callable[[np.ndarray, np.ndarray, slice], _Result]) -> Iterator[_Result]:
        """Call ``function(values, is_gap, span)`` on blocks of genes, in rows and with 0 in their gaps."""

        def call(span: slice) -> _Result:
            values = self.correlation.prepare(span)
            is_gap = np.isnan(values)
            return function(np.where(is_gap, 0, values).astype(np.float32, copy=False), is_gap, span)

        return parallel_stream(call, spans(self.correlation.d, min(max(_BLOCK_VALUES // self.n, 1), _MAX_BLOCK_GENES)))

    def shuffled(self, seed: int) -> np.ndarray:
        """Return all the genes, each with its values in a random order of its own.

        Their length is such that about 1 of it lies in the space that the design leaves.
        """
        values = np.concatenate(list(self._by_blocks(lambda values, *_: values)))
        return np.random.default_rng(seed).permuted(values, axis=1) / np.float32(self.free_share**0.5)

    def values(self, is_chosen: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return some genes in rows, in some samples."""
        return np.concatenate(list(self._by_blocks(lambda values, _, span: values[is_chosen[span]].take(samples, 1))))

    def weighted_sums(self, weights: sparse.csc_array) -> np.ndarray:
        """Return a row for each column of ``weights``, which has a row for each gene."""
        by_gene = sparse.csr_array(weights, dtype=np.float32)
        return np.asarray(sum(self._by_blocks(lambda values, _, span: by_gene[span].T @ values)))

    def sums(self, labels: np.ndarray, eigengenes: np.ndarray | None = None, power: int = 1) -> np.ndarray:
        """Add up each group's genes, weighted by an odd ``power`` of their products with its eigengene if there is one.

        ``labels`` has the shape (partitions, d), and no two partitions share a group. Rows of the result have length 1.
        """
        count = labels.max() + 1 if eigengenes is None else len(eigengenes)

        def add(values: np.ndarray, _: np.ndarray, span: slice) -> np.ndarray:
            groups = labels[:, span]
            weights = np.ones(groups.shape, np.float32)
            if eigengenes is not None:
                weights = np.array([np.einsum("ij,ij->i", values, eigengenes[row]) for row in groups]) ** power
            is_member = groups >= 0
            places = (groups[is_member], np.nonzero(is_member)[1])
            return np.asarray(sparse.csr_array((weights[is_member], places), shape=(count, len(values))) @ values)

        return unit_rows(np.asarray(sum(self._by_blocks(add))))

    def first_components(self, labels: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return each group's first principal component, by power iteration from ``start``."""
        eigengenes = start
        for _ in range(_MAX_STEPS):
            before, eigengenes = eigengenes, self.sums(labels[None], eigengenes)
            if np.linalg.norm(eigengenes - before, axis=1).max() < _CONVERGED:
                break
        return eigengenes

    def closest(self, eigengenes: np.ndarray, signed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each gene's most correlated eigengene, that correlation, and its number of samples."""

        def choose(values: np.ndarray, is_gap: np.ndarray, _: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            r = values @ eigengenes.T
            observed = self.n - is_gap.sum(axis=1)
            gappy = np.flatnonzero(observed < self.n)
            r[gappy] /= np.sqrt(np.maximum((~is_gap[gappy]).astype(np.float32) @ np.square(eigengenes).T, 1e-12))
            r[observed < MIN_SHARED_ROWS] = 0
            best = (r if signed else abs(r)).argmax(axis=1)
            return best, np.clip(r[np.arange(len(r)), best], -1, 1).astype(np.float64), observed

        labels, r, observed = map(np.concatenate, zip(*self._by_blocks(choose), strict=True))
        return labels, r, observed

    def memberships(self, labels: np.ndarray, eigengenes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each gene's product with its own eigengene, and their correlation over the samples that it has."""

        def multiply(values: np.ndarray, is_gap: np.ndarray, span: slice) -> np.ndarray:
            own = eigengenes[labels[span]].astype(np.float64)
            products = (values * own).sum(axis=1)
            return np.array([products, products / np.sqrt(np.maximum((~is_gap * own**2).sum(axis=1), 1e-12))])

        products, r = np.where(labels >= 0, np.concatenate(list(self._by_blocks(multiply)), axis=1), np.nan)
        return products, np.clip(r, -1, 1)


# These are empirical: `python -m benchmarks modules` measures how well modules agree between versions of six cohorts.
_SAME_COMMUNITY = 0.9  # the correlation between the eigengenes of two runs
_HUB_POWER = 3  # while modules form, a gene weighs as this power of its membership, so that their edges matter little
_HUB_STEPS = 4
_CHANCE_LEVEL = 0.05  # that an unrelated gene joins any module
_SHUFFLE_BELOW = 30  # samples; with fewer, tied and wrapped values repeat patterns more often than the t test allows
_ROUNDING = 1e-5


def sizes_of(labels: np.ndarray, count: int = 0) -> np.ndarray:
    """Return the number of genes in each group."""
    return np.bincount(labels[labels >= 0], minlength=count)


def _community_eigengenes(genes: Genes, runs: np.ndarray, strengths: np.ndarray, least: int) -> list[np.ndarray]:
    """Return, for each run, the eigengenes of its communities of at least ``least`` genes. Each starts at its hub."""
    runs = np.array([renumbered(labels, sizes_of(labels) >= least) for labels in runs])
    ends = np.cumsum(runs.max(axis=1) + 1)
    if ends[-1] == 0:
        return []
    labels = np.where(runs >= 0, runs + np.append(0, ends[:-1])[:, None], -1)
    by_strength = np.argsort(-strengths, kind="stable")
    hubs = np.full(labels.shape, -1)
    for own, row in zip(hubs, labels, strict=True):
        groups, first = np.unique(row[by_strength], return_index=True)
        own[by_strength[first]] = groups
    eigengenes = genes.sums(hubs)
    for _ in range(_HUB_STEPS):
        eigengenes = genes.sums(labels, eigengenes, _HUB_POWER)
    return np.split(eigengenes, ends[:-1])


def _consensus(runs: list[np.ndarray], signed: bool) -> np.ndarray:
    """Return the means of the eigengenes that recur in at least half of the runs."""
    totals = runs[0][:0]
    support = np.zeros(0, int)
    for eigengenes in runs:
        is_new = np.ones(len(eigengenes), bool)
        if len(totals):
            r = eigengenes @ unit_rows(totals).T
            strength = r if signed else abs(r)
            is_new = strength.max(axis=1) < _SAME_COMMUNITY
            known, matches = np.flatnonzero(~is_new), strength.argmax(axis=1)[~is_new]
            np.add.at(totals, matches, np.sign(r[known, matches])[:, None] * eigengenes[known])
            support[np.unique(matches)] += 1
        totals = np.vstack([totals, eigengenes[is_new]])
        support = np.append(support, np.ones(is_new.sum(), int))
    return unit_rows(totals[2 * support >= len(runs)])


def _is_beyond_chance(r: np.ndarray, expected: np.ndarray, n: float) -> bool:
    """Whether far more genes lie close to an eigengene than are ``expected`` as close as each, among unrelated genes.

    For its s closest genes, the evidence is Poisson's log likelihood ratio of s against the number expected that close
    (Berk and Jones 1979). It must exceed the cost of fitting the eigengene's n values, which is taken as n / 2 times
    1 + the log of its ratio of signal to noise.
    """
    order = np.argsort(expected)
    s = np.arange(1, len(r) + 1)
    expected = np.clip(expected[order], 1e-300, s)
    evidence = s * np.log(s / expected) - (s - expected)
    signal = np.cumsum((r**2 / np.maximum(1 - r**2, 1e-6))[order])
    return bool((evidence > n / 2 * (1 + np.log1p(signal)))[len(r) // 4 :].any())


def _assigned(genes: Genes, eigengenes: np.ndarray, options: ModuleOptions) -> tuple[np.ndarray, np.ndarray]:
    """Give each gene to its closest eigengene if it is close enough. Returns the labels, and the eigengenes left."""
    n = float(genes.as_independent(genes.n))
    shuffled = genes.shuffled(options.scaling.seed) if n < _SHUFFLE_BELOW else None
    while len(eigengenes):
        labels, r, observed = genes.closest(eigengenes, options.signed)
        pvalues = t_test(r, genes.as_independent(observed))
        is_close = (r if options.signed else abs(r)) >= options.least_membership
        labels = np.where(is_close & (pvalues < _CHANCE_LEVEL / len(eigengenes)), labels, -1)
        sizes = sizes_of(labels, len(eigengenes))
        members = group_members(labels, len(eigengenes))
        expected = len(r) * pvalues
        if shuffled is not None:
            for eigengene, each in zip(eigengenes, members, strict=True):
                farther = np.searchsorted(np.sort(abs(shuffled @ eigengene)), abs(r[each]) - _ROUNDING)
                expected[each] = np.maximum(expected[each], len(r) - farther)
        is_real = np.array([_is_beyond_chance(r[each], expected[each], n) for each in members])
        if (is_kept := is_real & (sizes >= options.min_size)).all():
            return labels, eigengenes
        eigengenes = eigengenes[is_kept]
    return np.full(genes.correlation.d, -1), eigengenes


def alike_clusters(r: np.ndarray, options: ModuleOptions) -> tuple[np.ndarray, np.ndarray]:
    """Cluster modules by their correlations ``r``, by average linkage. Also returns each one's sign in its cluster."""
    from scipy.cluster.hierarchy import fcluster, linkage

    if len(r) < 2:
        return np.zeros(len(r), int), np.ones(len(r))
    distances = 1 - (r if options.signed else abs(r))[np.triu_indices(len(r), 1)]
    clusters = fcluster(linkage(np.maximum(distances, 0), "average"), 1 - options.merge_corr, "distance") - 1
    first = np.unique(clusters, return_index=True)[1][clusters]
    return clusters, np.ones(len(r)) if options.signed else np.sign(r[np.arange(len(r)), first])


def _merged(eigengenes: np.ndarray, sizes: np.ndarray, options: ModuleOptions) -> np.ndarray:
    """Replace each cluster of alike eigengenes with their mean weighted by size."""
    if len(eigengenes) < 2:
        return eigengenes
    clusters, signs = alike_clusters(eigengenes @ eigengenes.T, options)
    weights = sizes * signs
    totals = np.zeros((clusters.max() + 1, eigengenes.shape[1]), np.float32)
    np.add.at(totals, clusters, weights[:, None] * eigengenes)
    return unit_rows(totals)


def find_modules(
    genes: Genes, runs: np.ndarray, strengths: np.ndarray, options: ModuleOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Return each gene's module, numbered from the largest down, and the modules' first principal components."""
    candidates = _community_eigengenes(genes, runs, strengths, max(options.min_size // 2, 2))
    eigengenes = _consensus(candidates, options.signed) if candidates else np.empty((0, genes.n), np.float32)
    eigengenes = _merged(eigengenes, np.ones(len(eigengenes)), options)
    while True:
        labels, eigengenes = _assigned(genes, eigengenes, options)
        if len(eigengenes) == 0:
            return labels, eigengenes
        components = genes.first_components(labels, eigengenes)
        eigengenes = _merged(components, sizes_of(labels), options)
        if len(eigengenes) == len(components):
            by_size = np.argsort(-sizes_of(labels), kind="stable")
            return np.append(np.argsort(by_size), -1)[labels], components[by_size]
