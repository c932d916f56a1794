"""Find the modules of single cells' counts."""

from __future__ import annotations

import numpy as np

from ..._matrix import Matrix
from ..._runtime.messages import counted, listed, option_text, warn_once
from ..._runtime.parallel import serial_blas
from .._counts.depth import depth_effects
from .._counts.options import CountOptions
from .._counts.products import CountCorrelation
from .._counts.weighted import half_products, with_sums
from .._neighbors.counts import checked_correlation, in_order, search_notes, strongest
from .communities import neighbor_graph
from .count_finding import EXTREME_SHARE, CountModules, Members, find_count_modules, significant_graph
from .count_model import CountModuleModel
from .model import module_names
from .options import ModuleOptions
from .results import ModuleFit
from .stability import Stability, stability_notes

_WEAKLY_COUNTED = 0.25  # the share of cells that have a gene; below it, counting noise is most of its variance
_SPLITS = 3  # of the cells into halves; arbitrary
_CHANCE = 2.0  # standard errors of a correlation that are put down to chance
_TOLD_FROM = 5  # genes, in a group that is too small for a module; arbitrary


def _notes(correlation: CountCorrelation, found: CountModules, options: ModuleOptions) -> list[str]:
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
    if sizes := [size for size in found.small_sizes if size >= _TOLD_FROM]:
        notes.append(
            f"Left out {counted(len(sizes), 'smaller group')} of up to {max(sizes)} genes that vary together. Lower "
            f"{option_text('min_size')} to see them."
        )
    if found.rare_genes:
        notes.append(
            f"Left out genes that only {EXTREME_SHARE:.0%} of the cells tie together, which may be a rare population "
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
    """Give the modules' genes to the sum that they go with most in halves of the cells, if that is beyond chance."""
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


def fit_count_modules(matrix: Matrix, options: ModuleOptions, counts: CountOptions) -> ModuleFit:
    """Find the modules in all the cells, and score the cells."""
    with serial_blas:
        correlation = checked_correlation(matrix, counts)
        knn = significant_graph(correlation, strongest(correlation, options.k, 0.0, positive=options.signed))
        found = find_count_modules(correlation, knn, options)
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
    notes = _notes(correlation, found, options) + stability_notes(stability.of_modules)
    warn_once(notes + correlation.notes() + search_notes(options.search))
    return ModuleFit(labels, membership, scores, graph, model, stability._replace(of_genes=stays), correlation.status)
