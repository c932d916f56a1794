"""The correlations that a search can rank by, and the exact search: all pairs, a tile at a time."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from .._correlation.matrices import TILE
from .._correlation.shared_rows import rough_correlation
from .._kernels.ddc import MIN_SHARED_ROWS, pair_statistics
from .._kernels.elementwise import ElementwiseMap
from .._kernels.lanes import CPU_FEATURES, LANES
from .._kernels.left_out import search_left_out
from .._kernels.neighbors import (
    Lineup,
    keep_strongest,
    new_keys,
    pair_correlations,
    push_columns,
    push_rows,
    screen,
    unpack_correlations,
    unpack_neighbors,
)
from .._kernels.products import rounded_rows
from .._kernels.tiles import aligned_empty, padded
from .._matrix import Matrix
from .._runtime.memory import check_memory
from .._runtime.parallel import parallel_map, spans
from .._scaling.transformed import TransformedData, mapped
from .._types import SearchMethod

# Candidates are ranked in float32 first, so keep a few more than asked, and a little weaker.
SPARE_CANDIDATES = 3
_SLACK = 1e-4
# Without a sample that holds all but this share of a variable's sum of squares, the rest is lost to float32's rounding.
_MIN_SHARE_LEFT = 1e-7
_TASK = 512  # variables
# Among fewer variables than this, or than this for each candidate that is kept, the screen in 16 bits gains nothing.
# Without AVX2, which multiplies them in pairs, it has not been shown to beat BLAS at any size.
_SCREENED_FROM, _SCREENED_PER_CANDIDATE = 5000 if "+avx2" in CPU_FEATURES else math.inf, 32
_HUB_SAMPLE = 32  # variables; four times as many put the others in no better order

# A method, or a row of candidates for each variable from an exact search that has run already.
Search: TypeAlias = SearchMethod | Literal["clustered"] | np.ndarray


class PairwiseCorrelation(ABC):
    """A correlation between any two of ``d`` variables."""

    d: int
    tile = TILE

    def prepare(self, span: slice) -> object:
        """Return what `block` needs of these variables, which is made once for a whole row of blocks."""
        return span

    @abstractmethod
    def block(self, prepared: object, span: slice, out: np.ndarray) -> None:
        """Write the correlations of the prepared variables with those in ``span``, as float32."""

    def refine(self, span: slice, neighbors: np.ndarray, rough: np.ndarray) -> np.ndarray:
        """Return the correlations of these variables with their neighbours, in full precision."""
        return rough.astype(np.float64)


def _correlate(A: np.ndarray, B: np.ndarray, complete: bool, out: np.ndarray) -> None:
    if complete:
        np.matmul(A, B.T, out=out)
    else:
        out[:] = rough_correlation(A.T, B.T)


def padded_variables(matrix: Matrix, mapping: ElementwiseMap, dtype: np.dtype) -> np.ndarray:
    """Return the mapped values as an array of shape (d, padded n), with NaN in the padding."""
    n, d = matrix.shape
    check_memory(
        d * padded(n) * dtype.itemsize, f"Standardising {n:,} x {d:,} values", "Lower fit_rows, or use fewer variables."
    )
    out = aligned_empty((d, padded(n)), dtype)

    def fill(part: Matrix, span: slice) -> None:
        out[span, n:] = np.nan
        mapping.columns(span).dense(part.dense(), out[span, :n].T)

    matrix.by_columns(fill)
    return out


class DenseCorrelation(PairwiseCorrelation):
    """Pearson's correlation of the rows of an array of shape (d, padded n), which are centred and of length 1."""

    def __init__(self, precise: np.ndarray, n: int) -> None:
        self.d = len(precise)
        self.n = n
        self.complete = n >= MIN_SHARED_ROWS and not np.isnan(precise[:, :n]).any()
        if self.complete:
            precise[:, n:] = 0
        self.precise = precise

    def prepare(self, span: slice | np.ndarray) -> np.ndarray:
        return self.precise[span, : self.n].astype(np.float32, copy=False)

    def filled(self, span: slice | np.ndarray) -> np.ndarray:
        """Return these variables as float32, with 0 in their gaps."""
        return self.prepare(span) if self.complete else np.nan_to_num(self.prepare(span))

    @cached_property
    def rounded(self) -> np.ndarray:
        """All the variables in 16 bits, with 0 in their gaps."""
        return np.concatenate(parallel_map(lambda span: rounded_rows(self.filled(span)), spans(self.d, 4 * _TASK)))

    def block(self, prepared: object, span: slice | np.ndarray, out: np.ndarray) -> None:
        _correlate(np.asarray(prepared), self.prepare(span), self.complete, out)

    def refine(self, span: slice, neighbors: np.ndarray, rough: np.ndarray) -> np.ndarray:
        out = np.empty(neighbors.shape)
        pair_correlations(self.precise, not self.complete, np.arange(span.start, span.stop), neighbors, out)
        return out

    def offer(
        self, best: BestCandidates, lineup: Lineup, span: slice, is_tried: np.ndarray, is_listed: np.ndarray
    ) -> None:
        """Offer some groups their candidates, as `screen` describes. With gaps, nothing is offered in return."""
        if self.complete:
            screen(self.precise, self.rounded, best.keys, best.thresholds, lineup, span, is_tried, is_listed)
            best.is_precise = self.precise.dtype == np.float32
            return
        for group, own_list in enumerate(is_tried, span.start):
            members, candidates = np.flatnonzero(lineup.groups == group), lineup.variables(own_list)
            prepared, r = self.prepare(members), aligned_empty((len(members), self.tile), np.float32)
            for part in spans(len(candidates) if len(members) else 0, self.tile):
                self.block(prepared, candidates[part], r[:, : part.stop - part.start])
                push_rows(r, members, candidates[part], best.keys, best.thresholds)


class SparseCorrelation(PairwiseCorrelation):
    """Pearson's correlation of a sparse matrix's mapped columns, which are dense only while they are multiplied."""

    def __init__(self, matrix: Matrix, unit_length_map: ElementwiseMap) -> None:
        self.d = matrix.shape[1]
        self._matrix = matrix.for_columns()
        self._map = unit_length_map

    def prepare(self, span: slice) -> np.ndarray:
        return mapped(self._matrix.columns(span), self._map.columns(span)).T

    def block(self, prepared: object, span: slice, out: np.ndarray) -> None:
        A = np.asarray(prepared)
        B = self.prepare(span)
        _correlate(A, B, A.shape[1] >= MIN_SHARED_ROWS and not np.isnan(A.sum() + B.sum()), out)


def wrapped_correlation(
    matrix: Matrix, unit_length_map: ElementwiseMap, search: Search
) -> DenseCorrelation | SparseCorrelation:
    """Return the correlation of the transformed variables, over the rows that each pair shares."""
    if matrix.is_large_and_sparse and isinstance(search, str) and search in {"auto", "exact"}:
        return SparseCorrelation(matrix, unit_length_map)
    return DenseCorrelation(padded_variables(matrix, unit_length_map, matrix.dtype), matrix.shape[0])


def varying_correlation(data: TransformedData, search: Search) -> DenseCorrelation | SparseCorrelation:
    """Return the `wrapped_correlation` of the variables that vary."""
    usable = np.flatnonzero(data.varies)
    to_unit_length = data.unit_length_map(keep_missing=True).columns(usable)
    return wrapped_correlation(data.matrix.columns(usable), to_unit_length, search)


class ClassicCorrelation(PairwiseCorrelation):
    """Classic DDC's robust correlation, which needs two sorts for every pair."""

    tile = 64

    def __init__(self, Z: np.ndarray, n: int, cutoff: float) -> None:
        self.d = len(Z)
        self._Z = Z
        self._n = n
        self._cutoff = cutoff

    def block(self, prepared: object, span: slice, out: np.ndarray) -> None:
        assert isinstance(prepared, slice)
        partners = np.broadcast_to(np.arange(span.start, span.stop, dtype=np.int32), out.shape)
        out[:] = self.refine(prepared, partners, out)

    def refine(self, span: slice, neighbors: np.ndarray, rough: np.ndarray) -> np.ndarray:
        real = neighbors >= 0
        starts = np.concatenate([[0], np.cumsum(real.sum(axis=1))])
        out = np.zeros(neighbors.shape)
        out[real] = pair_statistics(self._Z, self._n, self._cutoff, span.start, starts, neighbors[real], correlate=True)
        return out


class BestCandidates:
    """The ``size`` strongest candidates so far for each of ``d`` variables, as the keys of `_kernels.neighbors`."""

    def __init__(self, d: int, size: int, min_corr: float = 0.0) -> None:
        self.size = size
        self.keys = new_keys(d, size)
        self._least = max(min_corr - _SLACK, 0.0)
        self.thresholds = np.full((padded(d), 1), self._least, np.float32)
        self.is_precise = False  # whether `PairwiseCorrelation.refine` would add nothing

    def forget(self, variables: np.ndarray) -> None:
        """Empty these variables' places."""
        self.keys[variables, : self.size], self.thresholds[variables] = 0, self._least

    def neighbors(self, variables: slice | np.ndarray) -> np.ndarray:
        """Return these variables' candidates, strongest first, with -1 in empty places."""
        return unpack_neighbors(self.keys[variables, self.size - 1 :: -1])

    def correlations(self, variables: slice | np.ndarray) -> np.ndarray:
        """Return the float32 correlations with those candidates."""
        return unpack_correlations(self.keys[variables, self.size - 1 :: -1])


def _screen_all_pairs(correlation: DenseCorrelation, best: BestCandidates) -> None:
    """Offer each tile of variables those from its own start on.

    The variables that correlate most with others come first. They fill many lists, so that few later ones get in.
    """
    d, sample = correlation.d, correlation.prepare(slice(None, None, math.ceil(correlation.d / _HUB_SAMPLE))).T
    squares = parallel_map(lambda span: np.square(correlation.prepare(span) @ sample).sum(axis=1), spans(d, 4 * _TASK))
    ranks = np.argsort(np.argsort(-np.concatenate(squares)))
    count = math.ceil(d / correlation.tile)
    lineup = Lineup.of(ranks // correlation.tile, count)
    is_listed = np.zeros((count, lineup.starts[-1]), np.uint32)
    lineup.list_own_members(is_listed)

    def scan(span: slice) -> None:
        correlation.offer(best, lineup, span, np.maximum.accumulate(is_listed[span], axis=1), is_listed)

    _ = correlation.rounded  # before the threads start, which would each compute it
    parallel_map(scan, spans(count, 1), "Finding neighbours")


def search_all_pairs(correlation: PairwiseCorrelation, size: int, min_corr: float) -> BestCandidates:
    """Compute each pair's correlation once, and offer it to both its variables."""
    best = BestCandidates(correlation.d, size, min_corr)
    is_wide = correlation.d >= max(_SCREENED_FROM, _SCREENED_PER_CANDIDATE * size)
    if is_wide and isinstance(correlation, DenseCorrelation) and correlation.complete:
        _screen_all_pairs(correlation, best)
        return best
    tiles, numbers = spans(correlation.d, correlation.tile), np.arange(correlation.d)
    locks = [threading.Lock() for _ in tiles]

    def scan(row: int) -> None:
        top = tiles[row]
        prepared = correlation.prepare(top)
        r = aligned_empty((top.stop - top.start, correlation.tile), np.float32)
        for column in range(row, len(tiles)):
            left = tiles[column]
            width = left.stop - left.start
            correlation.block(prepared, left, r[:, :width])
            with locks[row]:
                push_rows(r, numbers[top], numbers[left], best.keys, best.thresholds)
            if column > row:
                with locks[column]:
                    push_columns(r, width, top.start, left.start, best.keys, best.thresholds)

    parallel_map(scan, range(len(tiles)), "Finding neighbours")
    return best


def rank_candidates(
    best: BestCandidates | np.ndarray, correlation: PairwiseCorrelation, k: int, min_corr: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rank the candidates by their precise correlations. Places left over hold -1 and NaN.

    A bare array of candidates needs a `DenseCorrelation`, which computes the correlations anew.
    """
    is_precise = isinstance(best, BestCandidates) and best.is_precise
    neighbors = np.empty((correlation.d, k), np.int32)
    r = np.empty((correlation.d, k), np.float32 if is_precise else np.float64)

    def rank(span: slice) -> None:
        if isinstance(best, np.ndarray):
            candidates, rough = best[span], np.empty(0)
        else:
            candidates, rough = best.neighbors(span), best.correlations(span)
        precise = rough if is_precise else correlation.refine(span, candidates, rough)
        keep_strongest(candidates, precise, float(min_corr), neighbors[span], r[span])

    parallel_map(rank, spans(correlation.d, correlation.tile))
    return neighbors, r


def _as_tiles(residuals: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Return the variables in the form that `_kernels.left_out` describes."""
    d, n = residuals.shape
    x = np.zeros((padded(d), n))
    x[:d] = residuals
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), np.finfo(np.float64).tiny)
    c = x / np.sqrt(np.where(leverage < 1 - 1e-9, 1 - leverage, np.inf))
    left = 1 - c * c
    g = 1 / np.sqrt(np.where(left > _MIN_SHARE_LEFT, left, np.inf))
    tiles = aligned_empty((len(x) // LANES, 3 * n, LANES), np.float32)
    tiles[:] = np.hstack([x, g, c * g]).reshape(-1, LANES, 3 * n).transpose(0, 2, 1)
    return tiles


def left_out_candidates(residuals: np.ndarray, leverage: np.ndarray, k: int, min_corr: float) -> np.ndarray:
    """Return, for each sample and variable, candidates that hold its ``k`` neighbours without that sample.

    ``residuals``, of shape (d, n) and without gaps, are from least squares on a design with this ``leverage``. The
    neighbours are those by the residuals of the same regression without the sample. Places left over hold -1.
    """
    d, n = residuals.shape
    tiles = _as_tiles(residuals, leverage)
    out = np.empty((n, d, k + SPARE_CANDIDATES), np.int32)
    least = max(min_corr - _SLACK, 0.0)
    parallel_map(lambda span: search_left_out(tiles, d, span.start, least, out[:, span]), spans(d, _TASK), "Folds")
    return out
