"""From communities to modules: keep what recurs, assign genes, merge what is alike, and drop what chance explains."""

from __future__ import annotations

import numpy as np

from .._correlation.significance import t_test
from .eigengenes import Genes, unit_rows
from .options import ModuleOptions

# These are empirical: `python -m benchmarks modules` measures how well modules agree between versions of six cohorts.
_SAME_COMMUNITY = 0.9  # the correlation between the eigengenes of two runs
_HUB_POWER = 3  # while modules form, a gene weighs as this power of its membership, so that their edges matter little
_HUB_STEPS = 4
_CHANCE_LEVEL = 0.05  # that an unrelated gene joins any module
_SHUFFLE_BELOW = 30  # samples; with fewer, tied and wrapped values repeat patterns more often than the t test allows
_ROUNDING = 1e-5


def renumbered(labels: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Number the kept groups from 0, and put the genes of the others in none."""
    return np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)[labels]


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


def _is_beyond_chance(r: np.ndarray, expected: np.ndarray, n: int) -> bool:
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
    shuffled = genes.shuffled(options.scaling.seed) if genes.n < _SHUFFLE_BELOW else None
    while len(eigengenes):
        labels, r, observed = genes.closest(eigengenes, options.signed)
        pvalues = t_test(r, observed)
        is_close = (r if options.signed else abs(r)) >= options.min_membership
        labels = np.where(is_close & (pvalues < _CHANCE_LEVEL / len(eigengenes)), labels, -1)
        sizes = sizes_of(labels, len(eigengenes))
        members = np.split(np.argsort(labels, kind="stable")[len(labels) - sizes.sum() :], np.cumsum(sizes)[:-1])
        expected = len(r) * pvalues
        if shuffled is not None:
            for eigengene, each in zip(eigengenes, members, strict=True):
                farther = np.searchsorted(np.sort(abs(shuffled @ eigengene)), abs(r[each]) - _ROUNDING)
                expected[each] = np.maximum(expected[each], len(r) - farther)
        is_real = np.array([_is_beyond_chance(r[each], expected[each], genes.n) for each in members])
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
