"""Correlate the genes with weighted sums of their scores, and with the extreme values of such sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from ..._kernels.sparse_products import STRIP, add_powers, add_products
from ..._runtime.parallel import spans
from .moments import Moments
from .products import CountCorrelation, column_range, zero_tile
from .scores import Block, Sum

_Columns = Callable[[Block, slice], sparse.csc_array]  # gives some new columns for the cells of a block


def _split(flat: np.ndarray, d: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the products of ``d`` genes with ``m`` new columns, and those columns' powers by bin."""
    return flat[: d * STRIP].reshape(d, STRIP), flat[d * STRIP :].reshape(m, -1, 4)


def _add_terms(blocks: Sequence[Block], out: np.ndarray, columns: _Columns, strip: slice, d: int) -> None:
    m = strip.stop - strip.start
    tile, (products, powers) = zero_tile(), _split(out, d, m)
    for block in blocks:
        own = column_range(columns(block, strip), slice(0, m))
        add_products(*own, *column_range(block.scores, slice(0, d)), tile, products)
        add_powers(*own, block.bins, powers)


def _with_columns(correlation: CountCorrelation, columns: _Columns, m: int) -> tuple[np.ndarray, Moments]:
    """Return the correlations of the genes with ``m`` new columns, and those columns' moments."""
    d, strips, sizes = correlation.d, spans(m, STRIP), correlation.bins.sizes
    widths = [each.stop - each.start for each in strips]

    def finish(at: int, total: np.ndarray) -> tuple[np.ndarray, Moments]:
        products, powers = _split(total, d, widths[at])
        moments = Moments.of(powers, sizes)
        return correlation.moments.correlations(products[:, : widths[at]], moments), moments

    sums = [
        Sum((d * STRIP + width * len(sizes) * 4,), partial(_add_terms, columns=columns, strip=strip, d=d), slice(0, d))
        for strip, width in zip(strips, widths, strict=True)
    ]
    r, moments = zip(*correlation.scores.add_up(sums, finish, "Assigning genes"), strict=True)
    lengths, tables = zip(*moments, strict=True)
    return np.hstack(r), Moments(np.concatenate(lengths), np.concatenate(tables, axis=1))


def _for_raw_scores(correlation: CountCorrelation, weights: sparse.csc_array) -> sparse.csc_array:
    return sparse.csc_array(weights * (1 / correlation.moments.lengths[:, None]), dtype=np.float32)


def _sums(block: Block, strip: slice, weights: sparse.csc_array) -> sparse.csc_array:
    return block.scores @ weights[:, strip]


def with_sums(correlation: CountCorrelation, weights: sparse.csc_array) -> tuple[np.ndarray, Moments]:
    """Correlate each gene with weighted sums of the genes' scores of length 1. Also returns the sums' moments."""
    return _with_columns(correlation, partial(_sums, weights=_for_raw_scores(correlation, weights)), weights.shape[1])


def _add_sum_powers(blocks: Sequence[Block], out: np.ndarray, weights: sparse.csc_array) -> None:
    for block in blocks:
        add_powers(*column_range(block.scores @ weights, slice(0, weights.shape[1])), block.bins, out)


def sum_lengths(correlation: CountCorrelation, weights: sparse.csc_array) -> np.ndarray:
    """Return the lengths of weighted sums of the genes' scores of length 1."""
    scaled, sizes = _for_raw_scores(correlation, weights), correlation.bins.sizes
    sums = [
        Sum(
            (each.stop - each.start, len(sizes), 4),
            partial(_add_sum_powers, weights=scaled[:, each]),
            slice(0, correlation.d),
        )
        for each in spans(weights.shape[1], STRIP)
    ]
    lengths = np.concatenate(
        correlation.scores.add_up(sums, lambda _, total: Moments.of(total, sizes).lengths, "Testing")
    )
    return np.where(np.isfinite(lengths), lengths, 0)


def _centred_sums(block: Block, weights: sparse.csc_array, means: np.ndarray) -> np.ndarray:
    return np.asarray((block.scores @ weights).toarray() - means[block.bins])


def _tails(
    block: Block, strip: slice, weights: sparse.csc_array, means: np.ndarray, limits: np.ndarray
) -> sparse.csc_array:
    sums = _centred_sums(block, weights[:, strip], means[:, strip])
    return sparse.csc_array(np.where(abs(sums) > limits[block.bins, strip], sums, np.float32(0)))


def _limits(sizes: np.ndarray, groups: np.ndarray, share: float) -> np.ndarray:
    """Return, for each group and column, the limit that a share of all cells exceeds, and at most twice that of it."""
    overall = np.quantile(sizes, 1 - share, axis=0)
    by_group = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    own = [np.quantile(sizes[cells], max(1 - 2 * share - 1 / len(cells), 0), axis=0) for cells in by_group]
    return np.asarray(np.maximum(overall, own))


def _bin_means(correlation: CountCorrelation, weights: sparse.csc_array) -> np.ndarray:
    """Return the mean of each weighted sum in each bin."""
    return np.asarray(((weights.T @ correlation.moments.tables[0]) / np.sqrt(correlation.bins.sizes)).T, np.float32)


def _half_sums(block: Block, strip: slice, weights: sparse.csc_array, means: np.ndarray, seed: int) -> sparse.csc_array:
    """Return sums with 0 outside a random half of the cells, which is another for each repeat of the ``weights``.

    A hash of the genes that a cell has decides its half, so neither the order of the cells nor their parts matter.
    """
    d, count = weights.shape
    scores, columns = block.scores, np.arange(strip.start, strip.stop)
    keys = np.repeat(np.random.default_rng(seed).integers(2**31, size=d), np.diff(scores.indptr))
    hashes = np.bincount(scores.indices, keys, scores.shape[0]).astype(np.int64)
    is_in_half = (hashes[:, None] >> (columns // count)) & 1
    return sparse.csc_array(_centred_sums(block, weights, means)[:, columns % count] * is_in_half.astype(np.float32))


def half_products(correlation: CountCorrelation, weights: sparse.csc_array, splits: int, seed: int) -> np.ndarray:
    """Return the part of the genes' products with the weighted sums that is from random halves of the cells.

    The shape is (splits, genes, sums).
    """
    halves = partial(
        _half_sums, weights=_for_raw_scores(correlation, weights), means=_bin_means(correlation, weights), seed=seed
    )
    r, sums = _with_columns(correlation, halves, splits * weights.shape[1])
    return np.array(np.split(r * np.where(np.isfinite(sums.lengths), sums.lengths, 0), splits, axis=1))


def tail_products(correlation: CountCorrelation, weights: sparse.csc_array, share: float) -> np.ndarray:
    """Return the part of the genes' products with the weighted sums that is from this share of most extreme cells."""
    bins, scaled = correlation.bins, _for_raw_scores(correlation, weights)
    means = _bin_means(correlation, weights)
    sums = correlation.scores.for_blocks(partial(_centred_sums, weights=scaled, means=means), "Ranking the cells")
    limits = _limits(abs(np.concatenate(sums)), bins.groups[bins.of_cell[bins.of_cell >= 0]], share)[bins.groups]
    r, tails = _with_columns(correlation, partial(_tails, weights=scaled, means=means, limits=limits), weights.shape[1])
    return np.asarray(r * np.where(np.isfinite(tails.lengths), tails.lengths, 0))
