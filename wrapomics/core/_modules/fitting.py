"""Find the modules of a matrix."""

from __future__ import annotations

import numpy as np

from ..._matrix import Labels, Matrix
from ..._runtime.messages import counted, option_text, warn_once
from ..._runtime.parallel import serial_blas
from .._neighbors.api import search_transformed, transformed_sample
from .._neighbors.measures import wrapped_correlation
from .._normalize.analysed import analysed
from .._scaling.options import StandardizeOptions
from .._scaling.standardize import check_shape
from .._scaling.status import Status, initial_status
from .._stats.ordering import content_order, z_score_sums
from .._stats.rows import without_infinities
from .communities import affordable_runs, communities, neighbor_graph
from .count_fitting import fit_count_modules
from .eigengenes import Genes
from .finding import find_modules
from .model import ModuleModel
from .options import ModuleOptions
from .results import ModuleFit
from .stability import Stability, resampled_stability, stability_notes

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


def _in_content_order(matrix: Matrix, scaling: StandardizeOptions) -> tuple[Matrix, np.ndarray]:
    """Return the sample of rows with both axes in an order that their values decide, and its columns' positions.

    The Louvain method visits genes by position, and magnifies even the rounding of sums.
    """
    check_shape(matrix)
    labels, sample = matrix.labels, matrix.sample(scaling.fit_rows, scaling.seed)[0].loaded()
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
    sample.labels = Labels(columns=matrix.axis_labels()[1][order], **masks)
    return sample, order


def fit_modules(matrix: Matrix, options: ModuleOptions) -> ModuleFit:
    """Find the modules on a sample of ``fit_rows`` rows, and compute the eigengenes of all the rows."""
    if options.counts is not None:
        return fit_count_modules(matrix, options, options.counts)
    matrix, preparation = analysed(matrix, "none" if options.as_they_are else "auto")
    sample, order = _in_content_order(matrix, options.scaling)
    transformed = transformed_sample(sample, options.scaling)
    n, d = sample.shape
    knn = search_transformed(transformed, options.k * (_SIGNED_SEARCH if options.signed else 1), 0.0, options.search)
    graph = neighbor_graph(knn, options.k, options.signed)
    del knn
    usable = np.flatnonzero(transformed.varies)
    to_unit_length = transformed.unit_length_map(keep_missing=True)
    labels, of_modules = np.full(d, -1), np.zeros(0)
    products, membership, stays = np.full((3, d), np.nan)
    if graph.nnz:
        count = affordable_runs(len(usable))
        runs, strengths = communities(graph[usable][:, usable], options.resolution, options.scaling.seed, count=count)
        genes = Genes(wrapped_correlation(sample.columns(usable), to_unit_length.columns(usable), "exact"), n)
        with serial_blas:
            labels[usable], eigengenes = find_modules(genes, runs, strengths, options)
            if len(eigengenes):
                products[usable], membership[usable] = genes.memberships(labels[usable], eigengenes)
                of_modules, stays[usable] = resampled_stability(genes, labels[usable], membership[usable], options)

    places = np.argsort(order)
    labels, products, membership, graph = labels[places], products[places], membership[places], graph[places][:, places]
    graph.sort_indices()
    members = np.flatnonzero(labels >= 0)
    signs = np.where(np.bincount(labels[members], products[members]) < 0, -1, 1)[labels[members]]
    membership[members] *= signs
    model = ModuleModel.of(to_unit_length.columns(places[members]), labels[members], products[members] * signs, n)
    warn_once(_notes(model.count, n, options) + stability_notes(of_modules) + transformed.fit.notes(sample.labels))
    scores = model.eigengenes(matrix, members).astype(matrix.dtype)
    return ModuleFit(
        labels, membership, scores, graph, model, Stability(of_modules, stays[places]), preparation=preparation
    )
