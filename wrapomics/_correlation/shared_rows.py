"""Correlations of variables with gaps, each over the rows that its pair shares.

A variable is standardised and transformed once, on all its rows. Where the shared rows are unlike its others, as the
last year of a long series may be, that is done anew on them alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.ddc import MIN_SHARED_ROWS
from .._kernels.elementwise import ElementwiseMap, linear_map
from .._kernels.moments import block_moments
from .._kernels.neighbors import FLAT_VARIANCE_SHARE
from .._kernels.pairs import Ranking, RowLists, observed_sums, shared_spearman
from .._matrix import Labels, Matrix, as_matrix
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.standardize import StandardizeOptions, Status, fit_sample, identity_standardizer, is_zero_scale
from .._scaling.transformed import TransformedData, bounded, mapped, need_ranks, shapes
from ..transforms import Spearman, _Ranks
from .matrices import LARGE_PART_SIZE, check_corr_memory, tile_pairs

_TILE = 256  # variables, whose sums with as many others stay in the cache
_REFITTED_VALUES = 2**18  # in a batch, which is one thread's task
_FLAT = 1e-12  # a variance below this share of the sum of squares is rounding error
# Shared rows are unlike the others if the share of their values beyond b is higher by
# `_MORE_FAR`, and by `_MORE_FAR_OF_ONE` / √n, which is 3 standard errors; or if their variance is below
# `_LESS_VARIANCE` * n / (n + `_LESS_VARIANCE_ROWS`) of the whole's. Random gaps leave under 1% so from 10 shared rows.
_MORE_FAR, _MORE_FAR_OF_ONE = 0.1, 1.2
_LESS_VARIANCE, _LESS_VARIANCE_ROWS = 0.6, 20


class _Block(NamedTuple):
    """Some columns, prepared for sums over shared rows."""

    values: np.ndarray  # with 0 in the gaps
    marks: np.ndarray  # 0 for a gap, -1 for a value far from the centre, and else 1
    lists: RowLists

    @classmethod
    def of(cls, values: np.ndarray, is_far: np.ndarray | bool = False) -> _Block:
        """Prepare an array of shape (n, d) whose gaps are NaN."""
        is_gap = np.isnan(values)
        marks = (~is_gap).view(np.int8) - 2 * np.asarray(is_far).view(np.int8)
        return cls(np.where(is_gap, 0, values), marks.astype(np.float32), RowLists.of(is_gap))


class _Sums(NamedTuple):
    """The sums of one side's variables over the rows that they share with the other side's, of shape (others, own)."""

    total: np.ndarray
    squares: np.ndarray
    marks: np.ndarray
    n: np.ndarray

    @classmethod
    def of(cls, own: _Block, other: _Block) -> _Sums:
        """Sum ``own`` over the observed rows of ``other``."""
        return cls(*observed_sums(own.values, other.lists), *observed_sums(own.marks, other.lists))

    def scatter(self, flat: float) -> np.ndarray:
        """Return the sums of squares about the mean, or NaN where they are under the share ``flat`` of the squares."""
        scatter = self.squares - self.total * self.total / self.n
        return np.where(scatter > flat * self.squares, scatter, np.nan)


def _pearson(products: np.ndarray, a: _Sums, b: _Sums, scatter_a: np.ndarray, scatter_b: np.ndarray) -> np.ndarray:
    return np.asarray((products - a.total.T * b.total / b.n) / np.sqrt(scatter_a.T * scatter_b))


def rough_correlation(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return Pearson's correlations over the shared rows, for a search. A pair that has none gets 0."""
    x, y = _Block.of(A), _Block.of(B)
    a, b = _Sums.of(x, y), _Sums.of(y, x)
    with np.errstate(all="ignore"):
        r = _pearson(x.values.T @ y.values, a, b, a.scatter(FLAT_VARIANCE_SHARE), b.scatter(FLAT_VARIANCE_SHARE))
    return np.where((b.n >= MIN_SHARED_ROWS) & (r == r), r, 0)


class _Maps(NamedTuple):
    """From a variable's values to those that are correlated, and to its robust z-scores in units of b."""

    to_unit_length: ElementwiseMap
    to_z_scores: ElementwiseMap

    @classmethod
    def of(cls, data: TransformedData) -> _Maps:
        fit, b = data.fit, data.fit.scaling.transform._psi_params[1]
        is_wrapped = (fit.status == Status.ok.value) & (fit.scaling.wraps and b > 0)
        to_z_scores = linear_map(np.nan_to_num(fit.loc), is_wrapped / (np.where(is_wrapped, fit.scale, 1) * (b or 1)))
        return cls(data.unit_length_map(keep_missing=True), to_z_scores)

    def block(self, part: Matrix, span: slice = slice(None)) -> _Block:
        values, z = (mapping.columns(span).dense(part.dense(), np.empty(part.shape)) for mapping in self)
        return _Block.of(values, (abs(z) > 1) & (values == values))


def _part_sums(x: Matrix, _: slice, *y: Matrix, maps: list[_Maps]) -> np.ndarray:
    """Return the products and both sides' `_Sums` over a part of the rows, as an array of shape (9, d_x, d_y)."""
    blocks = [each.block(part) for each, part in zip(maps, (x, *y), strict=True)]
    a, b = blocks[0], blocks[-1]
    return np.array([a.values.T @ b.values, *(each.T for each in _Sums.of(a, b)), *_Sums.of(b, a)], np.float64)


def _tile_sums(both: list[TransformedData]) -> Callable[[slice, slice], tuple[np.ndarray, _Sums, _Sums]]:
    """Return the function that gives a tile's products and sums.

    It holds the prepared values, or for tall data the sums of all pairs, whichever is smaller.
    """
    x, y, maps = both[0].matrix, both[-1].matrix, [_Maps.of(each) for each in both]
    if x.shape[0] * (x.shape[1] + y.shape[1]) > max(LARGE_PART_SIZE, 9 * x.shape[1] * y.shape[1]):
        check_corr_memory(x, y, 20)
        add = partial(_part_sums, maps=maps)
        sums = x.sum_rows(add, "Correlating", beside=[each.matrix for each in both[1:]], together=x.shape[1] < _TILE)
        return lambda top, left: (
            sums[0, top, left],
            _Sums(*sums[1:5, top, left].transpose(0, 2, 1)),
            _Sums(*sums[5:, top, left]),
        )

    def prepared(data: TransformedData, own: _Maps) -> list[_Block]:
        data.matrix.check_dense_memory(16)
        source = data.matrix.loaded().for_columns()
        return parallel_map(lambda span: own.block(source.columns(span), span), spans(source.shape[1], _TILE))

    blocks = list(map(prepared, both, maps))

    def of_tile(top: slice, left: slice) -> tuple[np.ndarray, _Sums, _Sums]:
        a, b = blocks[0][top.start // _TILE], blocks[-1][left.start // _TILE]
        sums_a = _Sums.of(a, b)
        return a.values.T @ b.values, sums_a, sums_a if a is b else _Sums.of(b, a)

    return of_tile


def _are_unusual(data: TransformedData, span: slice, sums: _Sums, scatter: np.ndarray, exact: bool) -> np.ndarray:
    """Return, for the pairs of ``sums``, whether the shared rows need a fit of their own."""
    n, observed = sums.n, data.observed[span].astype(np.float32)
    is_subset = n < observed
    if exact:
        return np.asarray(is_subset)
    share_of_variance = scatter.astype(np.float32) * observed / n  # the whole column has length 1
    if data.fit.scaling.wraps or data.offset is not None:
        is_unusual = ~(share_of_variance > _LESS_VARIANCE * n / (n + _LESS_VARIANCE_ROWS))
        more_far = (n - sums.marks) / (2 * n) - data.fit.changed[span].astype(np.float32)
        is_unusual |= (more_far > _MORE_FAR) & (more_far * np.sqrt(n) > _MORE_FAR_OF_ONE)
    else:  # Pearson's sums have lost their digits to a wild value in another row
        is_unusual = ~(share_of_variance > 1e-5)
    return np.asarray(is_subset & is_unusual & data.varies[span])


def shared_correlation(
    x: TransformedData, y: TransformedData | None, *, min_rows: int, exact: bool, count: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Return the correlations, if asked the ``count`` of shared rows, and which pairs are left to `refitted`.

    If ``exact``, those are all pairs that leave out a value. Without y, they are marked above the diagonal only.
    """
    both = [x] if y is None else [x, y]
    shape = (x.matrix.shape[1], both[-1].matrix.shape[1])
    r, n, is_refitted = np.empty(shape), np.empty(shape) if count else None, np.zeros(shape, bool)

    def fill(tile: tuple[slice, slice]) -> None:
        top, left = tile
        products, a, b = sums_of(top, left)
        with np.errstate(all="ignore"):
            scatter_a, scatter_b = a.scatter(_FLAT), b.scatter(_FLAT)
            own = _pearson(products, a, b, scatter_a, scatter_b)
            is_unusual = _are_unusual(x, top, a, scatter_a, exact).T | _are_unusual(both[-1], left, b, scatter_b, exact)
        is_enough = b.n >= min_rows
        r[tile] = own = np.where(is_enough, own, np.nan)
        is_refitted[tile] = np.triu(is_unusual & is_enough, 1) if y is None and top == left else is_unusual & is_enough
        if n is not None:
            n[tile] = b.n
        if y is None and top != left:
            r[left, top] = own.T
            if n is not None:
                n[left, top] = b.n.T

    with serial_blas:
        sums_of = _tile_sums(both)
        parallel_map(fill, tile_pairs(shape[0], None if y is None else shape[1], _TILE), "Correlating")
    return r, n, is_refitted


def _matched_pearson(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return the correlation of each column of A with that of B, which has the same gaps."""
    units = []
    for values in (A, B):
        stats = block_moments(values)
        has_spread = ~is_zero_scale(stats.rms, stats.mean, values.dtype)
        multiplier = has_spread / np.where(has_spread, stats.rms * np.sqrt(stats.observed), 1)
        units.append(linear_map(stats.mean, multiplier, fill=0.0).dense(values))
    r = np.einsum("ij,ij->j", *units)
    return np.where(units[0].any(axis=0) & units[1].any(axis=0), r.clip(-1, 1), np.nan)


def _matched_correlation(A: np.ndarray, B: np.ndarray, scalings: Sequence[StandardizeOptions]) -> np.ndarray:
    """Transform columns that have the same gaps, and correlate each of A with that of B."""
    transform = scalings[0].transform
    if isinstance(transform, _Ranks):
        return _matched_pearson(transform._scores(A), transform._scores(B))
    if not scalings[0].wraps:
        return _matched_pearson(A, B)
    a, b = (
        bounded(TransformedData(block, fit_sample(block, own, Labels()), Labels(), block.dtype))
        for block, own in zip(map(as_matrix, (A, B)), scalings, strict=True)
    )
    r = _matched_pearson(a.values(keep_missing=True), b.values(keep_missing=True))
    if (is_ranked := need_ranks(shapes(a), shapes(b))).any():
        r[is_ranked] = _matched_correlation(
            A[:, is_ranked], B[:, is_ranked], [replace(scalings[0], transform=Spearman())]
        )
    return r


def refitted(
    matrices: Sequence[Matrix], scalings: Sequence[StandardizeOptions], pairs: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the correlations of some pairs, as if their shared rows were all. Each argument has one entry a side."""
    sides, places = [], np.empty((2, len(pairs[0])), np.intp)
    for matrix, scaling, positions, own_places in zip(matrices, scalings, pairs, places, strict=True):
        is_needed = np.bincount(positions) > 0
        own_places[:] = (np.cumsum(is_needed) - 1)[positions]
        part = matrix.columns(np.flatnonzero(is_needed))
        part.check_dense_memory(32)
        sides.append(mapped(part, identity_standardizer(part, scaling).elementwise_map(keep_missing=True)).T.copy())
    rankings = list(map(Ranking.of, sides)) if isinstance(scalings[0].transform, Spearman) else None

    def correlate(span: slice) -> np.ndarray:
        if rankings:
            return shared_spearman(rankings[0], rankings[1], places[:, span])
        A, B = (values[chosen].T for values, chosen in zip(sides, places[:, span], strict=True))
        is_gap = np.isnan(A) | np.isnan(B)
        A[is_gap] = B[is_gap] = np.nan
        return _matched_correlation(A, B, [replace(each, fit_rows=None) for each in scalings])

    batches = spans(len(pairs[0]), max(_REFITTED_VALUES // matrices[0].shape[0], 1))
    return np.concatenate(parallel_map(correlate, batches, "Pairs with gaps"))
