"""Find the modules of a matrix."""

from __future__ import annotations

import numpy as np

from ..._matrix import Matrix
from ..._runtime.messages import counted, option_text, warn_once
from ..._runtime.parallel import serial_blas
from .._neighbors.api import search_transformed, transformed_sample
from .._neighbors.measures import wrapped_correlation
from .communities import communities, neighbor_graph
from .count_fitting import fit_count_modules
from .eigengenes import Genes
from .finding import find_modules
from .model import ModuleModel
from .options import ModuleOptions
from .results import ModuleFit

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


def fit_modules(matrix: Matrix, options: ModuleOptions) -> ModuleFit:
    """Find the modules on a sample of ``fit_rows`` rows, and compute the eigengenes of all the rows."""
    if options.counts is not None:
        return fit_count_modules(matrix, options, options.counts)
    transformed = transformed_sample(matrix, options.scaling)
    n, d = transformed.matrix.shape
    knn = search_transformed(transformed, options.k * (_SIGNED_SEARCH if options.signed else 1), 0.0, options.search)
    graph = neighbor_graph(knn, options.k, options.signed)
    del knn
    usable = np.flatnonzero(transformed.varies)
    to_unit_length = transformed.unit_length_map(keep_missing=True)
    labels = np.full(d, -1)
    products, membership = np.full((2, d), np.nan)
    if graph.nnz:
        runs, strengths = communities(graph[usable][:, usable], options.resolution, options.scaling.seed)
        columns = transformed.matrix.columns(usable)
        genes = Genes(wrapped_correlation(columns, to_unit_length.columns(usable), "exact"), n)
        with serial_blas:
            labels[usable], eigengenes = find_modules(genes, runs, strengths, options)
        if len(eigengenes):
            products[usable], membership[usable] = genes.memberships(labels[usable], eigengenes)

    members = np.flatnonzero(labels >= 0)
    signs = np.where(np.bincount(labels[members], products[members]) < 0, -1, 1)[labels[members]]
    membership[members] *= signs
    model = ModuleModel.of(to_unit_length.columns(members), labels[members], products[members] * signs, n)
    warn_once(transformed.coexpression_notes(matrix, _notes(model.count, n, options)))
    return ModuleFit(labels, membership, model.eigengenes(matrix, members).astype(matrix.dtype), graph, model)
