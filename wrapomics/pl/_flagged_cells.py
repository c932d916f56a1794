"""Choose what the cellmap of single cells shows: the flagged cells, and the genes that they are flagged for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._matrix import Matrix
from .._runtime.checks import whole_number
from .._store.reading import column
from .._types import SampleGroups, VariableNames
from ._heat_map import clustered_order
from ._source import FitView, Groups, positions_of

_MOST_CELLS = 400  # about as many as a figure has rows of pixels
_FEWEST_CELLS = 20  # those that score highest are shown even if they are not flagged
_MOST_GENES = 60  # whose names can be read
_CLUSTER_NAMES = ("cell_type", "celltype", "leiden", "louvain", "seurat_clusters", "cluster", "clusters")


def _rows(matrix: Matrix, cells: np.ndarray) -> Matrix:
    return matrix.rows(cells).loaded()


def _clusters(view: FitView, groupby: SampleGroups | None) -> pd.Series | None:
    """Return each cell's group. The default is the first column of ``obs`` that has a usual name for clusters."""
    if groupby is None and view.adata is not None:
        groupby = next((name for name in _CLUSTER_NAMES if name in view.adata.obs.columns), None)
    if groupby is None:
        return None
    groups = view.groups(column(view.adata, "obs", groupby) if isinstance(groupby, str) and view.adata else groupby)
    return pd.Series(pd.Categorical.from_codes(groups.codes, list(map(str, groups.names))), name=groups.title)


def flagged_view(
    view: FitView, var_names: VariableNames | None, n_vars: int, groupby: SampleGroups | None
) -> tuple[FitView, np.ndarray, Groups]:
    """Return the view of the cells to show, their genes, and the cells' order.

    Genes that are flagged in the same cells lie side by side, and within its group each cell lies by its chief genes.
    """
    assert view.sample_scores is not None
    scores, is_flagged, cutoff = view.sample_scores
    count = int(np.clip(is_flagged.sum(), _FEWEST_CELLS, _MOST_CELLS))
    cells = np.sort(np.argsort(-np.nan_to_num(scores, nan=-np.inf), kind="stable")[:count])
    residuals, flags = _rows(view.residuals, cells), _rows(view.flags, cells)
    excess = np.square(np.maximum(np.nan_to_num(residuals.dense()) - view.cutoff, 0))
    if var_names is None:
        totals = excess.sum(axis=0)
        most = min(whole_number("n_vars", n_vars, 1), _MOST_GENES, max(np.count_nonzero(totals), 1))
        genes = np.argsort(-totals, kind="stable")[:most]
        units = np.sqrt(excess[:, genes] / np.maximum(totals[genes], 1e-12))
        genes = genes[clustered_order(units.T @ units)]
    else:
        genes = positions_of(view.variables, var_names, "var_names")
    clusters = _clusters(view, groupby)
    groups = Groups.of(view.samples[cells], None, None if clusters is None else clusters.array[cells])
    order = np.lexsort((excess[:, genes].argmax(axis=1), groups.codes))
    shown = replace(
        view,
        residuals=residuals,
        flags=flags,
        samples=view.samples[cells],
        sample_scores=view.sample_scores._replace(scores=scores[cells], flagged=is_flagged[cells], cutoff=cutoff),
    )
    return shown, genes, groups._replace(order=order, title="" if clusters is None else str(clusters.name))
