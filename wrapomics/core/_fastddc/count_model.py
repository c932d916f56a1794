"""A FastDDC model of the counts of single cells, and its p-values for a part of the cells."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._kernels.count_prediction import cap_counts, judge_counts, neighbor_ratios
from ..._kernels.lanes import LANES
from ..._kernels.tiles import aligned_empty, padded
from ..._matrix import Matrix
from ..._runtime.parallel import spans
from ..._runtime.pickling import State
from ...transforms import Wrap
from .._counts.layout import Compressed, by_cell
from .._scaling.status import Status
from .._stats.pvalues import normal_cutoff
from .graph import NeighborGraph

_BLOCK_VALUES = 2**18  # the ratios of so many stay in the cache
# A cell's surprise sums log(1 + (`_SURPRISING` / p)²) / 2 over its counts, and this power makes that nearly normal.
# Both are from pbmc_facs.
_SURPRISING, _POWER = 0.003, 0.2


class Judged(NamedTuple):
    """The counts above 0 of some cells in the analysed genes, as CSR, with their predictions and p-values."""

    starts: np.ndarray
    genes: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    pvalues: np.ndarray
    depths: np.ndarray

    def surprise(self) -> np.ndarray:
        """Return how surprising each cell's counts are as a whole; NaN for a cell without any."""
        terms = np.append(np.log1p(np.square(_SURPRISING / self.pvalues, dtype=np.float64)) / 2, 0)
        return np.where(np.diff(self.starts) > 0, np.add.reduceat(terms, self.starts[:-1]) ** _POWER, np.nan)


class _Neighbors(NamedTuple):
    """The arguments of `neighbor_ratios` that describe the genes."""

    edges: np.ndarray
    neighbors: np.ndarray
    weights: np.ndarray
    table: np.ndarray


@dataclass(frozen=True, kw_only=True)
class CountModel:
    """All that is needed to judge new cells. It stands in for a `Model`, and its arrays are laid out as those."""

    params: dict[str, Any]
    status: np.ndarray
    rate: np.ndarray  # at a depth of 1. This and the next two describe a gene alone, and cap it as a neighbour
    lone_dispersion: np.ndarray
    widening: np.ndarray
    prior: np.ndarray  # it is added to the neighbours' observed and expected sums
    intercept: np.ndarray  # this and the next three are the regression on the neighbours
    rising_slope: np.ndarray
    falling_slope: np.ndarray
    dispersion: np.ndarray
    graph: NeighborGraph  # its slopes are the neighbours' weights
    typical_surprise: np.ndarray  # its rows are depths, and the location and the scale at each
    n_rows: int
    search: str = "exact"
    recall: float = 1.0

    PER_VARIABLE: ClassVar[dict[str, str]] = {
        name: name
        for name in (
            *("status", "rate", "lone_dispersion", "widening", "prior"),
            *("intercept", "rising_slope", "falling_slope", "dispersion"),
        )
    }

    @property
    def cutoff(self) -> float:
        """Counts and cells beyond this are flagged, unless a false discovery rate decides."""
        return normal_cutoff(self.params["quantile"])

    @property
    def loc(self) -> np.ndarray:
        """Each gene's mean at a depth of 1."""
        return self.rate

    @property
    def scale(self) -> np.ndarray:
        """The standard deviation of that, beyond counting noise."""
        return np.asarray(self.rate * np.sqrt(self.lone_dispersion))

    @cached_property
    def usable(self) -> np.ndarray:
        """The positions of the genes that are analysed."""
        return np.flatnonzero(self.status == Status.ok)

    def aligned(self, sources: np.ndarray) -> CountModel:
        """Return the model for data whose gene j is the model's gene ``sources[j]``, or unmatched if that is -1."""
        known = sources >= 0
        places = np.full(len(self.status), -1)
        places[sources[known]] = np.flatnonzero(known)
        arrays: dict[str, Any] = {
            name: np.where(known, getattr(self, name)[sources], Status.unmatched if name == "status" else np.nan)
            for name in self.PER_VARIABLE
        }
        return replace(self, graph=self.graph.renumbered(places, len(sources)), **arrays)

    @cached_property
    def _neighbors(self) -> _Neighbors:
        graph, d = self.graph, len(self.status)
        rows = 2 * np.repeat(np.arange(d), graph.counts) + (graph.correlations < 0)
        order = np.lexsort((graph.neighbors, rows))
        expected = np.bincount(rows, graph.slopes * self.rate[graph.neighbors], 2 * d).reshape(d, 2)
        table = np.column_stack([self.rate, self.lone_dispersion, self.widening, self.prior, expected])
        edges = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=2 * d))])
        weights = graph.slopes[order].astype(np.float32)
        return _Neighbors(edges, graph.neighbors[order].astype(np.uint32), weights, table.astype(np.float32))

    @cached_property
    def _fits(self) -> np.ndarray:
        return np.column_stack([self.intercept, self.rising_slope, self.falling_slope, self.dispersion])

    def analysed_counts(self, part: Matrix) -> Compressed:
        """Return a part's counts above 0 in the analysed genes, as CSR."""
        starts, genes, counts = by_cell(part)
        genes, counts = genes[: starts[-1]], counts[: starts[-1]].astype(np.float32, copy=False)
        if len(self.usable) == len(self.status) and counts.all():
            return starts, genes, counts
        kept = np.flatnonzero((self.status == Status.ok)[genes] & (counts > 0))
        return np.searchsorted(kept, starts), genes[kept], counts[kept]

    def capped(self, counts: Compressed, depths: np.ndarray) -> Compressed:
        """Return the counts as they enter the predictions of other genes."""
        out = np.empty_like(counts[2])
        cap_counts(*counts, depths, self._neighbors.table, Wrap().b, out)
        return counts[0], counts[1], out

    def ratios(self, capped: Compressed, depths: np.ndarray, genes: slice) -> np.ndarray:
        """Return the `neighbor_ratios` of some genes, of shape (2 × genes, padded cells)."""
        edges, neighbors, weights, table = self._neighbors
        tile = aligned_empty((len(table), LANES), np.float32)
        tile[:] = 0
        out = aligned_empty((2 * (genes.stop - genes.start), padded(len(depths))), np.float32)
        own = edges[2 * genes.start : 2 * genes.stop + 1]
        neighbor_ratios(*capped, padded_depths(depths), own, neighbors, weights, table[genes], tile, out)
        return out

    def judge(self, part: Matrix, depths: np.ndarray) -> Judged:
        """Predict and test the counts of a part of the cells."""
        starts, genes, counts = self.analysed_counts(part)
        capped, d = self.capped((starts, genes, counts), depths)[2], len(self.status)
        means, pvalues = np.empty_like(counts), np.empty_like(counts)
        for cells in spans(len(depths), padded(max(_BLOCK_VALUES // d, 1))):
            own = starts[cells.start : cells.stop + 1]
            ratios = self.ratios((own, genes, capped), depths[cells], slice(0, d))
            judge_counts(own, genes, counts, depths[cells], ratios, self.rate, self._fits, means, pvalues)
        return Judged(starts, genes, counts, means, pvalues, depths)

    def row_scores(self, surprise: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Standardise the cells' surprise by that of the fitted cells of like depth."""
        places, *typical = self.typical_surprise
        loc, scale = (np.interp(np.log(np.maximum(depths, places[0])), np.log(places), each) for each in typical)
        return np.asarray((surprise - loc) / scale)

    def for_depth_unit(self, ratio: float) -> CountModel:
        """Return the model for cells in which a depth of 1 holds ``ratio`` times the counts."""
        return replace(self, rate=self.rate * ratio, typical_surprise=self.typical_surprise / [[ratio], [1], [1]])

    def to_state(self) -> State:
        """Return the model as plain values, under the names that pickles store."""
        names = (*self.PER_VARIABLE, "params", "typical_surprise", "n_rows")
        return {name: getattr(self, name) for name in names} | {"links": self.graph.to_state()}

    @classmethod
    def from_state(cls, state: State) -> CountModel:
        """Rebuild the model from `to_state`."""
        fields = {name: value for name, value in state.items() if name != "links"}
        return cls(graph=NeighborGraph.from_state(state["links"]), **fields)


def padded_depths(depths: np.ndarray) -> np.ndarray:
    """Return the depths as one row of whole vectors, which the kernels take."""
    out = np.zeros((1, padded(len(depths))), np.float32)
    out[0, : len(depths)] = depths
    return out
