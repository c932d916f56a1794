"""Choose what the report holds: the samples, genes and values that it has room for, and the columns that it needs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._batches.slots import SIGNIFICANCE_LEVEL
from ...pl._source import FitView
from ..findings.finding import Finding
from ..results import Scan

# Beyond these sizes, a browser is slow to draw the cellmap.
_MAX_SAMPLES = 10_000
_MAX_CELLMAP_GENES = 100
_MAX_CELLMAP_CELLS = 400_000
# These keep the report of an ordinary study under 8 MB, of which Plotly takes 5.
_MAX_LISTED_VALUES = 1500
_GENE_PLOT_CELLS = 80_000
_MIN_PLOTTED_GENES = 15
_SHARED_ROOM = 1.25  # several scans on a page share the room of so many, which keeps ten of them under 15 MB


def _shown_samples(is_marked: np.ndarray) -> np.ndarray:
    """Return ascending positions of samples: the marked ones if they are few, and others at random."""
    rank = np.random.default_rng(0).random(len(is_marked))
    if 2 * is_marked.sum() < _MAX_SAMPLES:
        rank -= is_marked
    return np.sort(np.argsort(rank)[:_MAX_SAMPLES])


def _shown_columns(scan: Scan, found: list[Finding], level: float) -> list[str]:
    """Return the columns of the sheet that have a role or a finding, or were asked for.

    People pass a report on, and a clinic's sheet has names and diagnoses. A misspelt label is no reason to show them.
    """
    options = scan.options
    needed = {*options.conditions, scan.run.order, scan.run.qcs and scan.run.qcs.name}
    needed |= {each.column for each in found if each.kind in {"mislabelled", "mixture", "confounded"}}
    if scan.associations is not None:
        needed |= set(scan.column_shares.index[scan.column_shares["qvalue"] < level])
    chosen = [name for name in scan.columns if name in needed]
    return list(dict.fromkeys([*options.named_columns, *chosen, *options.report_columns]))


class Selection(NamedTuple):
    """The positions of the samples and genes whose values the page carries."""

    samples: np.ndarray
    genes: np.ndarray  # the cellmap's, and then those of the listed values
    n_cellmap_genes: int
    n_listed_values: int  # the strongest flagged values, each of whose genes can be plotted
    room: float
    columns: list[str]  # of the sheet

    @classmethod
    def of(cls, scan: Scan, found: list[Finding], n_scans: int | None = None) -> Selection:
        """Make the choice, for a scan that has its own page or is one of ``n_scans``."""
        room = 1.0 if n_scans is None else min(_SHARED_ROOM / n_scans, 1.0)
        columns = _shown_columns(scan, found, SIGNIFICANCE_LEVEL / (1 + (n_scans or 0)))
        samples = _shown_samples(scan.is_marked)
        view = FitView.of_stored(scan.flags)
        n_genes = int(np.clip(room**2 * _MAX_CELLMAP_CELLS // len(samples), _MIN_PLOTTED_GENES, _MAX_CELLMAP_GENES))
        in_cellmap = view.choose_variables(None, n_genes)
        genes = scan.cell_positions[1][: int(room * _MAX_LISTED_VALUES)]
        is_new = ~pd.Index(genes).duplicated() & ~np.isin(genes, in_cellmap)
        n_plotted = len(samples) + (0 if scan.context is None else scan.context.n_obs)
        n_listed = int((np.cumsum(is_new) <= max(room * _GENE_PLOT_CELLS // n_plotted, _MIN_PLOTTED_GENES)).sum())
        genes = pd.unique(np.concatenate([in_cellmap, genes[:n_listed]]))
        return cls(samples, genes, len(in_cellmap), n_listed, room, columns)
