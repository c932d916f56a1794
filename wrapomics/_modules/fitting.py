"""Find the modules of a matrix, or of the counts of single cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._correlation.sides import fit_side
from .._counts.correlation import depth_effects, half_products, moves_depth, slopes, tail_products, with_sums
from .._counts.options import CountOptions
from .._counts.scores import CountCorrelation, permutation_pvalues
from .._design.given import Given
from .._matrix import Labels, Matrix, as_matrix
from .._neighbors import final_values, search_transformed, transformed_sample
from .._runtime.messages import counted, listed, option_text, warn_once
from .._runtime.parallel import serial_blas
from .._scaling.standardize import StandardizeOptions, Status, check_shape, initial_status
from .._scaling.transformed import fit_bounded
from .._search.choosing import KNNResult, checked_correlation, in_order, neighbor_pvalues, search_notes, strongest
from .._stats import content_order, fdr_threshold, renumbered, without_infinities, z_score_sums
from .._values.normalizing import analysed
from .effects import Effects, gene_values
from .finding import (
    Genes,
    ModuleOptions,
    alike_clusters,
    communities,
    find_modules,
    neighbor_graph,
    number_of_runs,
    sizes_of,
)
from .model import (
    CountModuleModel,
    ModuleModel,
    Stability,
    module_names,
    resampled_stability,
    stability_notes,
    stability_table,
)
from .result import Modules

# Modules of single cells' genes: start from communities of significant pairs, and test every gene against them.
#
# A module's *sum* is the weighted sum of its genes' scores. Genes are numbered as in `CountCorrelation`.

# These were chosen on pbmc_facs. `python -m benchmarks cells` measures the result there and on other data.
_PAIR_FDR = 0.05
_MEMBER_FDR = 0.01
_EDGE_POWER = 1
_TOGETHER = 0.75  # the share of Louvain's runs that must put a pair in one community
_MIN_SEED = 3  # genes; the fewest of which each can be tested against the others
_MIN_SLOPE = 0.25  # of a member, as a share of the hubs'. Among very many cells, nearly every gene is significant
_MIN_EXCESS = 0.5  # of a member over the typical gene, as a share of what the depth does to that
_MIN_ALIKE = 0.5  # the correlation below which two modules stay apart, however uncertain it is
_MAX_ROUNDS = 6
# Cells with a few foreign counts in many genes are too close to the others for wrapping. So a member must keep this
# share of its covariance with the module when the cells with the most extreme sums are left out.
_MIN_KEPT, _EXTREME_SHARE = 1 / 3, 0.01


class Members(NamedTuple):
    """Each gene's module, or -1, and its signed weight in that module's sum."""

    labels: np.ndarray
    weights: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The number of genes in each module."""
        return sizes_of(self.labels)

    def at_least(self, size: int) -> Members:
        """Drop the modules with fewer genes."""
        return self._replace(labels=renumbered(self.labels, self.sizes >= size))

    def matrix(self) -> sparse.csc_array:
        """Return the weights as a column of length 1 for each module."""
        genes = np.flatnonzero(self.labels >= 0)
        labels, weights = self.labels[genes], self.weights[genes]
        weights = weights / np.sqrt(np.bincount(labels, weights**2))[labels]
        return sparse.csc_array((weights, (genes, labels)), shape=(len(self.labels), len(self.sizes)))


class Evidence(NamedTuple):
    """How the genes correlate with the modules' sums. The first four have the shape (genes, modules)."""

    r: np.ndarray  # less what comes through the depth
    excess: np.ndarray  # the same, with a sum that leaves the gene itself out
    through_depth: np.ndarray
    pvalues: np.ndarray  # of the excess
    between: np.ndarray  # the correlations of the modules, as they would be without counting noise
    lengths: np.ndarray  # of the sums


class CountModules(NamedTuple):
    """The modules, from the largest down, and what the warning needs."""

    labels: np.ndarray
    membership: np.ndarray
    slopes: np.ndarray  # of the log of each member's rate, on its module's standardised sum
    moves_depth: np.ndarray  # for each module
    small_sizes: Sequence[int] = ()  # of the groups that were too small
    rare_genes: Sequence[int] = ()  # of the groups that too few cells have, from the hubs down


def _significant_graph(correlation: CountCorrelation, knn: KNNResult) -> KNNResult:
    """Keep the neighbours that pass the false discovery rate among all pairs."""
    pvalues, d = neighbor_pvalues(correlation, knn), correlation.n_usable
    is_edge = pvalues <= fdr_threshold(pvalues[pvalues <= _PAIR_FDR], d * (d - 1), _PAIR_FDR)
    return knn._replace(correlations=np.where(is_edge, knn.correlations, np.nan))


def _seeds(knn: KNNResult, options: ModuleOptions) -> Members:
    """Return the sets of positively correlated genes that most runs of the Louvain method keep together."""
    graph = neighbor_graph(knn, options.k, signed=True)
    if graph.nnz == 0:
        return Members(np.full(graph.shape[0], -1), np.zeros(graph.shape[0]))
    runs, strengths = communities(graph, options.resolution, options.scaling.seed, _EDGE_POWER)
    edges = graph.tocoo()
    edges.data = (runs[:, edges.row] == runs[:, edges.col]).mean(axis=0) >= _TOGETHER
    edges.eliminate_zeros()
    return Members(connected_components(edges, directed=False)[1], np.sqrt(strengths)).at_least(_MIN_SEED)


def _between(covariances: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """Correlate the modules as if without counting noise, with ±1 for two that chance could have made of one.

    Of a sum's variance, the products of different genes hold the share 1 - Σw⁴ of the signal, and no noise. Among s
    genes of one module, the contrast that chance favours most has a variance of 1 + 2 √(s / n) (Marchenko and Pastur).
    """
    signal = np.maximum(covariances.diagonal() - 1, 1e-12) / np.maximum(1 - (weights**4).sum(axis=0), 1e-12)
    r = np.clip(covariances / np.sqrt(np.outer(signal, signal)), -1, 1)
    sizes = np.count_nonzero(weights, axis=0)
    by_chance = np.sqrt(2 * np.minimum.outer(sizes, sizes) / n) * np.add.outer(1 / signal, 1 / signal)
    r = np.where(abs(r) >= np.maximum(1 - by_chance, _MIN_ALIKE), np.sign(r), r)
    np.fill_diagonal(r, 1)
    return r


def _evidence(correlation: CountCorrelation, members: Members) -> Evidence:
    """Read the scores once, and relate every gene to every module."""
    matrix = members.matrix()
    r, sums = with_sums(correlation, matrix)
    lengths = sums.finite_lengths
    products, weights = r * lengths, matrix.toarray()
    others = (products - weights) / np.sqrt(np.maximum(lengths**2 - 2 * weights * products + weights**2, 1e-12))
    through_depth = depth_effects(correlation, others)
    excess = others - through_depth
    between = _between(matrix.T @ products, weights, correlation.n)
    pvalues = permutation_pvalues(excess, correlation.moments.cumulants(sums))
    return Evidence(np.clip(r - through_depth, -1, 1), excess, through_depth, pvalues, between, lengths)


def _merged(members: Members, between: np.ndarray, options: ModuleOptions) -> Members:
    """Join the modules that are alike."""
    clusters, signs = alike_clusters(between, options)
    return Members(np.append(clusters, -1)[members.labels], members.weights * np.append(signs, 0)[members.labels])


def _strengths(
    correlation: CountCorrelation, members: Members, evidence: Evidence, options: ModuleOptions
) -> np.ndarray:
    """Return how strongly each gene correlates with each module, or 0 if it may not join it."""
    strengths = evidence.excess if options.signed else abs(evidence.excess)
    weights = members.matrix().toarray()
    hub_slopes = (weights * abs(weights) * slopes(correlation, evidence.excess)).sum(axis=0)
    levels = [fdr_threshold(p[p <= _MEMBER_FDR], correlation.n_usable, _MEMBER_FDR) for p in evidence.pvalues.T]
    may_join = (
        (evidence.pvalues <= levels)
        & (strengths > _MIN_EXCESS * abs(evidence.through_depth))
        & (slopes(correlation, strengths) >= _MIN_SLOPE * hub_slopes)
        & (abs(evidence.r) >= options.least_membership)
    )
    return np.where(may_join, strengths, 0)


def _assigned(strengths: np.ndarray, excess: np.ndarray) -> Members:
    """Give each gene to the module that it correlates with most strongly."""
    genes, closest = np.arange(len(strengths)), strengths.argmax(axis=1)
    return Members(np.where(strengths[genes, closest] > 0, closest, -1), excess[genes, closest])


def _described(correlation: CountCorrelation, members: Members) -> CountModules:
    """Number the modules by size, give each the sign of most of its genes, and measure the memberships."""
    membership, own_slopes = np.full((2, correlation.d), np.nan)
    genes = np.flatnonzero(members.labels >= 0)
    if len(genes) == 0:
        return CountModules(members.labels, membership, own_slopes, np.zeros(0, bool))
    labels = np.append(np.argsort(np.argsort(-members.sizes, kind="stable")), -1)[members.labels]
    signs = np.where(np.bincount(labels[genes], members.weights[genes]) < 0, -1, 1)
    evidence = _evidence(correlation, Members(labels, members.weights * signs[labels]))
    membership[genes] = evidence.r[genes, labels[genes]]
    own_slopes[genes] = slopes(correlation, evidence.excess)[genes, labels[genes]]
    return CountModules(labels, membership, own_slopes, moves_depth(correlation, evidence.through_depth))


def _final(
    correlation: CountCorrelation, members: Members, strengths: np.ndarray, evidence: Evidence, min_size: int
) -> CountModules:
    """Drop the genes that only a few cells tie to a module, and then the small modules, whose genes may join others."""
    m = strengths.shape[1]
    in_tails = tail_products(correlation, members.matrix(), _EXTREME_SHARE) / np.maximum(evidence.lengths, 1e-12)
    elsewhere = (evidence.excess - in_tails + depth_effects(correlation, in_tails)) * np.sign(evidence.excess)
    robust = np.where(elsewhere >= _MIN_KEPT * strengths, strengths, 0)
    before, after = (_assigned(each, evidence.excess) for each in (strengths, robust))
    was_large, is_large = (sizes_of(each.labels, m) >= min_size for each in (before, after))
    is_rare = sizes_of(after.labels, m) < sizes_of(before.labels, m) / 2
    of_rare = np.flatnonzero(np.append(is_rare, False)[before.labels])
    own = before.labels[of_rare]
    through_own = before.weights[of_rare, None] * evidence.between[own] * np.sign(evidence.excess[of_rare])
    robust[of_rare] *= through_own <= (1 - _MIN_KEPT) * strengths[of_rare]  # else the same few cells tie them there
    found = _described(correlation, _assigned(robust * (is_large & ~is_rare), evidence.excess).at_least(1))
    rare = of_rare[was_large[own] & (found.labels[of_rare] < 0)]
    return found._replace(
        small_sizes=sizes_of(after.labels, m)[~is_large & ~is_rare].tolist(),
        rare_genes=rare[np.argsort(-abs(before.weights[rare]), kind="stable")].tolist(),
    )


def _find_count_modules(correlation: CountCorrelation, knn: KNNResult, options: ModuleOptions) -> CountModules:
    """Grow the communities of a graph of significant pairs into modules."""
    members, rounds = _seeds(knn, options), 0
    while len(members.sizes):
        evidence = _evidence(correlation, members)
        if len((merged := _merged(members, evidence.between, options)).sizes) < len(members.sizes):
            members = merged
            continue
        strengths = _strengths(correlation, members, evidence, options)
        assigned, rounds = _assigned(strengths, evidence.excess), rounds + 1
        if rounds == _MAX_ROUNDS or np.array_equal(assigned.labels, members.labels):
            return _final(correlation, members, strengths, evidence, options.min_size)
        members = assigned.at_least(min(_MIN_SEED, options.min_size))
    return _described(correlation, members)


_WEAKLY_COUNTED = 0.25  # the share of cells that have a gene; below it, counting noise is most of its variance
_SPLITS = 3  # of the cells into halves; not tuned
_CHANCE = 2.0  # standard errors of a correlation that are put down to chance
_MIN_REPORTED = 5  # genes, for a group that is too small for a module to be mentioned; not tuned


def _count_notes(correlation: CountCorrelation, found: CountModules, options: ModuleOptions) -> list[str]:
    notes = []
    if len(found.moves_depth) == 0 and found.rare_genes:
        notes.append("No module was kept.")
    elif len(found.moves_depth) == 0:
        notes.append(
            f"No module was found: no {counted(options.min_size, 'gene')} or more vary together significantly in "
            f"{correlation.n:,} cells."
        )
        if n_weak := int((correlation.census.n_cells[correlation.genes] < _WEAKLY_COUNTED * correlation.n).sum()):
            notes.append(
                f"{n_weak:,} of {counted(correlation.d, 'gene')} are weakly counted, in under {_WEAKLY_COUNTED:.0%} of "
                "the cells, so a module of them may need more cells to show."
            )
    if sizes := [size for size in found.small_sizes if size >= _MIN_REPORTED]:
        notes.append(
            f"Left out {counted(len(sizes), 'smaller group')} of up to {max(sizes)} genes that vary together. Lower "
            f"{option_text('min_size')} to see them."
        )
    if found.rare_genes:
        notes.append(
            f"Left out genes that only {_EXTREME_SHARE:.0%} of the cells tie together, which may be a rare population "
            f"or contamination: {listed(correlation.labels.names(correlation.genes[found.rare_genes]), 8)}."
        )
    if found.moves_depth.any():
        notes.append(
            f"The genes of {listed(module_names(len(found.moves_depth))[found.moves_depth])} drive the cells' totals, "
            "as can happen in a targeted panel. So genes were compared with the typical gene instead of the depth, "
            "which takes most genes to be outside each module."
        )
    return notes


def _stability(correlation: CountCorrelation, found: CountModules, options: ModuleOptions) -> Stability:
    """Measure the stability by assigning the modules' genes anew in halves of the cells, where that beats chance."""
    is_member = found.labels >= 0
    if not is_member.any():
        return Stability.of(found.labels, [])
    weights = Members(found.labels, found.membership).matrix()
    r, sums = with_sums(correlation, weights)
    halves = half_products(correlation, weights, _SPLITS, options.scaling.seed)
    resampled = []
    for products in (*halves, *(r * sums.lengths - halves)):
        own = (2 * products - weights.toarray()) / sums.lengths
        own -= depth_effects(correlation, own)
        strengths = own if options.signed else abs(own)
        is_close = strengths.max(axis=1) * np.sqrt(correlation.n / 2) > _CHANCE
        resampled.append(np.where(is_member & is_close, strengths.argmax(axis=1), -1))
    return Stability.of(found.labels, resampled)


def _result(
    labels: np.ndarray,
    membership: np.ndarray,
    eigengenes: np.ndarray,
    graph: sparse.csr_matrix,
    model: ModuleModel | CountModuleModel,
    stability: Stability,
) -> Modules:
    """Return the result without the input's labels. ``labels`` has each gene's module, or -1."""
    return Modules(
        labels=pd.Categorical.from_codes(labels, module_names(model.count)),
        membership=membership,
        eigengenes=eigengenes,
        stability=stability_table(stability.of_modules, sizes_of(labels)),
        _gene_stability=stability.of_genes,
        _graph=graph,
        _model=model,
    )


def _fit_count_modules(matrix: Matrix, options: ModuleOptions, counts: CountOptions) -> Modules:
    """Find the modules in all the cells, and score the cells."""
    with serial_blas:
        correlation = checked_correlation(matrix, counts)
        knn = _significant_graph(correlation, strongest(correlation, options.k, 0.0, positive=options.signed))
        found = _find_count_modules(correlation, knn, options)
        stability = _stability(correlation, found, options)
    d = matrix.shape[1]
    labels, (membership, slopes, stays) = np.full(d, -1), np.full((3, d), np.nan)
    stays[correlation.genes] = stability.of_genes
    labels[correlation.genes], membership[correlation.genes], slopes[correlation.genes] = found[:3]
    members = np.flatnonzero(labels >= 0)
    model, scores = CountModuleModel.fit(
        correlation.matrix, correlation.census.depths, members, labels[members], slopes[members], counts
    )
    graph = neighbor_graph(in_order(correlation, knn, options.k), options.k, options.signed)
    notes = _count_notes(correlation, found, options) + stability_notes(stability.of_modules)
    warn_once(notes + correlation.notes() + search_notes(options.search))
    result = _result(labels, membership, scores, graph, model, stability._replace(of_genes=stays))
    return replace(result, status=correlation.status)


_FEW_SAMPLES = 15  # WGCNA's authors advise at least this many too
_SIGNED_SEARCH = 2  # times k neighbours are searched, since the negative ones are dropped


def _notes(count: int, n: int, options: ModuleOptions) -> list[str]:
    notes = []
    if count == 0:
        notes.append(
            f"No module was found: no {counted(options.min_size, 'gene')} or more vary together beyond what chance "
            f"gives in {n:,} samples. To look for smaller ones, lower {option_text('min_size')}."
        )
    if n < _FEW_SAMPLES:
        notes.append(f"With only {n} samples, correlations are uncertain, and modules may not repeat in others.")
    return notes


def _in_content_order(matrix: Matrix, scaling: StandardizeOptions) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """Return the sample of rows with both axes in an order that their values decide, and its positions on both.

    The Louvain method visits genes by position, and magnifies even the rounding of sums.
    """
    check_shape(matrix)
    sample, drawn = matrix.sample(scaling.fit_rows, scaling.seed)
    labels, sample = matrix.labels, sample.loaded()
    is_examined = initial_status(labels, matrix.shape[1]) == Status.ok

    def sums(part: Matrix, _: slice) -> tuple[np.ndarray, np.ndarray]:
        return z_score_sums(without_infinities(part.dense().T.astype(np.float64)))

    examined, rows = np.flatnonzero(is_examined), np.arange(sample.shape[0])
    if len(examined):
        columns, rows = content_order(sample.columns(examined).by_columns(sums))
        examined = examined[columns]
    order = np.append(examined, np.flatnonzero(~is_examined))
    sample = sample.like(sample.take(order).values[rows])
    masks = {name: mask[order] for name in ("masked", "non_numeric") if (mask := getattr(labels, name)) is not None}
    return sample.with_labels(Labels(columns=matrix.axis_labels()[1][order], **masks)), drawn[rows], order


def _model_given(
    matrix: Matrix,
    members: np.ndarray,
    module: np.ndarray,
    products: np.ndarray,
    given: Given,
    scaling: StandardizeOptions,
) -> tuple[ModuleModel, np.ndarray]:
    """Return the model of the ``members``' residuals, and the eigengenes, with NaN for samples that were left out."""
    zero_is_gap = scaling.zeros == "missing"
    Y = gene_values(matrix, members, zero_is_gap=zero_is_gap).take(given.rows, axis=1)
    effects = Effects.fit(Y, given, zero_is_gap=zero_is_gap, is_robust=scaling.wraps)
    residuals = as_matrix(effects.removed(as_matrix(Y.T), np.arange(len(Y)), given.table)[0])
    to_unit_length = fit_bounded(residuals, replace(scaling, zeros="value")).unit_length_map(keep_missing=True)
    model = replace(ModuleModel.of(to_unit_length, module, products, len(given.rows)), effects=effects)
    scores = np.full((matrix.shape[0], model.count), np.nan)
    scores[given.rows] = model.eigengenes(residuals, np.arange(len(Y)))
    return model, scores


def fit_modules(matrix: Matrix, options: ModuleOptions, given: Given | None = None) -> Modules:
    """Find the modules on a sample of ``fit_rows`` rows, and compute the eigengenes of all the rows."""
    if options.counts is not None:
        return _fit_count_modules(matrix, options, options.counts)
    matrix, preparation = analysed(matrix, "none" if options.as_they_are else "auto")
    values, scaling, notes = matrix, options.scaling, None
    if given is not None:
        side, notes, _ = fit_side(matrix, "none", scaling, given)
        (values, scaling), notes = final_values(side), [*given.notes, *notes]
    sample, rows, order = _in_content_order(values, scaling)
    transformed = transformed_sample(sample, scaling)
    n, d = sample.shape
    knn = search_transformed(transformed, options.k * (_SIGNED_SEARCH if options.signed else 1), 0.0, options.search)
    graph = neighbor_graph(knn, options.k, options.signed)
    del knn
    usable = np.flatnonzero(transformed.varies)
    to_unit_length = transformed.unit_length_map(keep_missing=True)
    labels, of_modules = np.full(d, -1), np.zeros(0)
    products, membership, stays = np.full((3, d), np.nan)
    if graph.nnz:
        count = number_of_runs(len(usable))
        runs, strengths = communities(graph[usable][:, usable], options.resolution, options.scaling.seed, count=count)
        genes = Genes.of(transformed, given)
        with serial_blas:
            labels[usable], eigengenes = find_modules(genes, runs, strengths, options)
            if len(eigengenes):
                products[usable], membership[usable] = genes.memberships(labels[usable], eigengenes)
                groups = None if given is None else given.groups[rows]
                stability = resampled_stability(genes, labels[usable], membership[usable], options, groups)
                of_modules, stays[usable] = stability

    places = np.argsort(order)
    labels, products, membership, graph = labels[places], products[places], membership[places], graph[places][:, places]
    graph.sort_indices()
    members = np.flatnonzero(labels >= 0)
    signs = np.where(np.bincount(labels[members], products[members]) < 0, -1, 1)[labels[members]]
    membership[members] *= signs
    module, products = labels[members], products[members] * signs
    if given is None or len(members) == 0:
        model = ModuleModel.of(to_unit_length.columns(places[members]), module, products, n)
        scores = model.eigengenes(matrix, members)
    else:
        model, scores = _model_given(matrix, members, module, products, given, options.scaling)
    notes = transformed.fit.notes(sample.labels) if notes is None else notes
    warn_once(_notes(model.count, n, options) + stability_notes(of_modules) + notes)
    result = _result(
        labels, membership, scores.astype(matrix.dtype), graph, model, Stability(of_modules, stays[places])
    )
    return replace(result, _preparation=preparation)
