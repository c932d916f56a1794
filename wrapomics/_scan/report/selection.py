"""Choose the samples, values, genes and columns that the report has room for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._batches.slots import SIGNIFICANCE_LEVEL
from ...pl._source import FitView
from ..findings import NAMED, PROBLEMS, Finding, quoted
from ..results import Scan

# Beyond these sizes, a browser is slow to draw the cellmap.
_MAX_SAMPLES = 10_000
_MAX_CELLMAP_GENES = 100
_MAX_CELLMAP_VALUES = 400_000
# These keep the report of an ordinary study under 8 MB, of which Plotly takes 5.
_MAX_LISTED_VALUES = 1500
_GENE_PLOT_VALUES = 80_000
_MIN_PLOTTED_GENES = 15
_SHARED_ROOM = 1.25  # several scans on a page share the room of so many, which keeps ten of them under 15 MB
_MAX_HIGHLIGHTED = 24  # samples; more names would hide a plot


def highlighted_samples(finding: Finding) -> list[str]:
    """Return the samples that a finding's link points out: all if they are few, and else those that it quotes."""
    samples = list(map(str, finding.samples))
    return samples if len(samples) <= _MAX_HIGHLIGHTED else quoted(samples, finding.text)


def _marks(scan: Scan, found: list[Finding]) -> pd.DataFrame:
    """Return each sample's own findings in ``words``, and the ``rank`` of the most urgent."""
    words, ranks = dict[str, dict[str, None]](), dict[str, int]()
    for rank, finding in enumerate(each for each in found if each.kind in {*PROBLEMS, "deviating"}):
        text = {"deviating": "deviates as a whole", "mixture": "mixed"}.get(finding.kind, finding.kind)
        text = f"possibly {text}" if finding.level != "act" and finding.kind in PROBLEMS else text
        for name in finding.samples:
            words.setdefault(name, {})[text] = None
            ranks.setdefault(name, rank)
    names = scan.adata.obs_names
    return pd.DataFrame(
        {"words": [", ".join(words.get(name, ())) for name in names], "rank": [ranks.get(n, len(found)) for n in names]}
    )


def _shown_samples(scan: Scan, found: list[Finding], is_marked: np.ndarray) -> np.ndarray:
    """Return ascending positions of samples: those that findings name, the marked if they are few, and random ones."""
    rank = np.random.default_rng(0).random(len(is_marked))
    rank -= 2 * scan.adata.obs_names.isin([name for each in found for name in highlighted_samples(each)])
    if 2 * is_marked.sum() < _MAX_SAMPLES:
        rank -= is_marked
    return np.sort(np.argsort(rank)[:_MAX_SAMPLES])


def _shown_columns(scan: Scan, found: list[Finding], level: float) -> list[str]:
    """Return the columns of the sheet that have a role or a finding, or were asked for.

    People pass a report on, and a clinic's sheet has names and diagnoses. A misspelt label is no reason to show them.
    """
    options = scan.options
    needed = {*scan.design.conditions, scan.design.order, scan.design.qc}
    needed |= {each.column for each in found if each.kind in {"mislabelled", "mixture", "confounded"}}
    needed |= {each.column for each in found if each.section == "pca"}
    if scan.associations is not None:
        needed |= set(scan.column_shares.index[scan.column_shares["qvalue"] < level])
    chosen = [name for name in scan.columns if name in needed]
    return list(dict.fromkeys([*options.named_columns, *chosen, *options.report_columns]))


def _listed_values(scan: Scan, count: int) -> np.ndarray:
    """Return positions among the flagged values: the ``count`` strongest, after those that new samples' findings name.

    Each new sample has its strongest before any has its second, so that a noisy one takes no other's plots.
    """
    strongest = np.arange(min(count, len(scan.flagged)))
    if scan.reference is None:
        return strongest
    ranks = scan.flagged.groupby([scan.flagged_positions[0], scan.flagged["residual"] > 0]).cumcount().to_numpy()
    return np.asarray(pd.unique(np.r_[np.argsort(ranks, kind="stable")[: (ranks < NAMED).sum()], strongest]))


class Selection(NamedTuple):
    """What the page carries of a scan, by position."""

    samples: np.ndarray
    marks: pd.DataFrame  # of those samples; see `_marks`
    values: np.ndarray  # that are listed, among the flagged ones
    genes: np.ndarray  # that can be plotted: the cellmap's, and then those of as many listed values as fit
    n_cellmap_genes: int
    room: float
    columns: list[str]  # of the sheet

    @classmethod
    def of(cls, scan: Scan, found: list[Finding], n_scans: int | None = None) -> Selection:
        """Make the choice, for a scan that has its own page or is one of ``n_scans``."""
        room = 1.0 if n_scans is None else min(_SHARED_ROOM / n_scans, 1.0)
        columns, marks = _shown_columns(scan, found, SIGNIFICANCE_LEVEL / (1 + (n_scans or 0))), _marks(scan, found)
        samples = _shown_samples(scan, found, (marks["words"] != "").to_numpy())
        n_genes = int(np.clip(room**2 * _MAX_CELLMAP_VALUES // len(samples), _MIN_PLOTTED_GENES, _MAX_CELLMAP_GENES))
        in_cellmap = FitView.of_stored(scan.flags).choose_variables(None, n_genes)
        values = _listed_values(scan, int(room * _MAX_LISTED_VALUES))
        n_points = len(samples) + (0 if scan.context is None else scan.context.n_obs)
        n_more = max(int(room * _GENE_PLOT_VALUES // n_points), _MIN_PLOTTED_GENES)
        genes = pd.unique(np.r_[in_cellmap, scan.flagged_positions[1][values]])[: len(in_cellmap) + n_more]
        return cls(samples, marks.iloc[samples], np.sort(values), genes, len(in_cellmap), room, columns)

    def value_places(self, scan: Scan) -> np.ndarray:
        """Return, for each listed value, the places of its sample and its gene among those shown. -1 is none."""
        rows, columns = (positions[self.values] for positions in scan.flagged_positions)
        return np.column_stack([pd.Index(self.samples).get_indexer(rows), pd.Index(self.genes).get_indexer(columns)])
