"""The exact search: all pairs, a tile at a time, keeping only each variable's best."""

from __future__ import annotations

import threading

import numpy as np

from ..._kernels.linkage import LINKS, linkage_order
from ..._kernels.selection import (
    keep_strongest,
    new_keys,
    push_columns,
    push_rows,
    unpack_correlations,
    unpack_neighbors,
)
from ..._kernels.tiles import aligned_empty, padded
from ..._runtime.parallel import parallel_map, spans
from .measures import DenseCorrelation, PairwiseCorrelation

# Candidates are ranked in float32 first, so keep a few more than asked, and a little weaker.
SPARE_CANDIDATES = 3
SLACK = 1e-4


class BestCandidates:
    """The ``size`` strongest candidates so far for each of ``d`` variables, as the keys of `_kernels.selection`."""

    def __init__(self, d: int, size: int, min_corr: float = 0.0) -> None:
        self.size = size
        self.keys = new_keys(d, size)
        self.thresholds = np.full((padded(d), 1), max(min_corr - SLACK, 0.0), np.float32)

    def neighbors(self, variables: slice | np.ndarray) -> np.ndarray:
        """Return these variables' candidates, strongest first, with -1 in empty places."""
        return unpack_neighbors(self.keys[variables, self.size - 1 :: -1])

    def correlations(self, variables: slice | np.ndarray) -> np.ndarray:
        """Return the float32 correlations with those candidates."""
        return unpack_correlations(self.keys[variables, self.size - 1 :: -1])

    def linkage_order(self) -> np.ndarray:
        """Return the variables, with those together that their strongest candidates link."""
        strongest = self.keys[:, max(self.size - LINKS, 0) : self.size].copy()
        return linkage_order(unpack_neighbors(strongest), unpack_correlations(strongest))


def search_all_pairs(correlation: PairwiseCorrelation, size: int, min_corr: float) -> BestCandidates:
    """Compute each pair's correlation once, and offer it to both its variables."""
    best = BestCandidates(correlation.d, size, min_corr)
    tiles = spans(correlation.d, correlation.tile)
    locks = [threading.Lock() for _ in tiles]

    def scan(row: int) -> None:
        top = tiles[row]
        prepared, rows = correlation.prepare(top), np.arange(top.start, top.stop)
        r = aligned_empty((top.stop - top.start, correlation.tile), np.float32)
        for column in range(row, len(tiles)):
            left = tiles[column]
            width = left.stop - left.start
            correlation.block(prepared, left, r[:, :width])
            with locks[row]:
                push_rows(r, width, rows, left.start, best.keys, best.thresholds)
            if column > row:
                with locks[column]:
                    push_columns(r, width, top.start, left.start, best.keys, best.thresholds)

    parallel_map(scan, range(len(tiles)), "Finding neighbours")
    return best


def true_neighbors(correlation: DenseCorrelation, variables: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``k`` true neighbours of a few variables, and the correlations with them."""
    best = BestCandidates(len(variables), k + 1)
    offset = correlation.d  # numbering the candidates from here keeps them apart from our own numbers

    def scan(span: slice) -> None:
        prepared = correlation.prepare(variables[span])
        r = aligned_empty((len(prepared), correlation.tile), np.float32)
        for left in spans(correlation.d, correlation.tile):
            width = left.stop - left.start
            correlation.block(prepared, left, r[:, :width])
            push_rows(r, width, np.arange(span.start, span.stop), offset + left.start, best.keys, best.thresholds)

    parallel_map(scan, spans(len(variables), 128))
    neighbors, r = best.neighbors(slice(None)), best.correlations(slice(None))
    others = np.argsort(neighbors - offset == variables[:, None], axis=1, kind="stable")[:, :k]
    return np.take_along_axis(neighbors - offset, others, axis=1), np.take_along_axis(r, others, axis=1)


def rank_candidates(
    best: BestCandidates | np.ndarray, correlation: PairwiseCorrelation, k: int, min_corr: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rank the candidates by their precise correlations. Places left over hold -1 and NaN.

    A bare array of candidates needs a `DenseCorrelation`, which computes the correlations anew.
    """
    neighbors = np.empty((correlation.d, k), np.int32)
    r = np.empty((correlation.d, k))

    def rank(span: slice) -> None:
        if isinstance(best, np.ndarray):
            candidates, rough = best[span], np.empty(0)
        else:
            candidates, rough = best.neighbors(span), best.correlations(span)
        precise = correlation.refine(span, candidates, rough)
        keep_strongest(candidates, precise, float(min_corr), neighbors[span], r[span])

    parallel_map(rank, spans(correlation.d, correlation.tile))
    return neighbors, r
