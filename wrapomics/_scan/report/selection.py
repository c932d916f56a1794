"""Choose the samples, genes and flagged values that the report has room for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...pl._source import FitView
from ..results import Scan

# Beyond these sizes, a browser is slow to draw the cellmap.
_MAX_SAMPLES = 10_000
_MAX_CELLMAP_GENES = 100
_MAX_CELLMAP_CELLS = 400_000
# These keep the report of an ordinary study under 8 MB, of which Plotly takes 5.
_MAX_LISTED_VALUES = 1500
_GENE_PLOT_CELLS = 80_000
_MIN_PLOTTED_GENES = 15


def _shown_samples(is_marked: np.ndarray) -> np.ndarray:
    """Return ascending positions of samples: the marked ones if they are few, and others at random."""
    rank = np.random.default_rng(0).random(len(is_marked))
    if 2 * is_marked.sum() < _MAX_SAMPLES:
        rank -= is_marked
    return np.sort(np.argsort(rank)[:_MAX_SAMPLES])


class Selection(NamedTuple):
    """The positions of the samples and genes whose values the page carries."""

    samples: np.ndarray
    genes: np.ndarray  # the cellmap's, and then those of the listed values
    n_cellmap_genes: int
    n_listed_values: int  # the strongest flagged values, each of whose genes can be plotted
    room: float

    @classmethod
    def of(cls, scan: Scan, room: float = 1.0) -> Selection:
        """Make the choice, for a scan that may take this share of a page."""
        samples = _shown_samples(scan.is_marked)
        view = FitView.of_stored(scan.flags)
        n_genes = int(np.clip(room**2 * _MAX_CELLMAP_CELLS // len(samples), _MIN_PLOTTED_GENES, _MAX_CELLMAP_GENES))
        in_cellmap = view.choose_variables(None, n_genes)
        genes = scan.cell_positions[1][: int(room * _MAX_LISTED_VALUES)]
        is_new = ~pd.Index(genes).duplicated() & ~np.isin(genes, in_cellmap)
        n_plotted = len(samples) + (0 if scan.context is None else scan.context.n_obs)
        n_listed = int((np.cumsum(is_new) <= max(room * _GENE_PLOT_CELLS // n_plotted, _MIN_PLOTTED_GENES)).sum())
        return cls(samples, pd.unique(np.concatenate([in_cellmap, genes[:n_listed]])), len(in_cellmap), n_listed, room)
