"""Correlate the genes of single cells with each other, with a second table, and with weighted sums."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from .._kernels.sparse import STRIP, add_products
from .._matrix import Matrix, as_matrix
from .._runtime.memory import check_memory
from .._runtime.messages import listed, option_text
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.standardize import Status
from .._stats import group_members, places_among
from .bins import fit_counts
from .census import MIN_CELLS
from .finding import CellCounts
from .options import CountOptions
from .scores import (
    Block,
    CountCorrelation,
    Moments,
    Scorer,
    Sum,
    column_range,
    fill_symmetric,
    permutation_pvalues,
    zero_tile,
)

# Tell whether a set of genes drives the cells' totals, and so seems to move all other genes the opposite way.

_PANEL_GENES = 2048  # up to so many, the matrix of all pairs is small, and is checked
_PANEL_SHARE = 0.9  # of the depth that a panel's genes make up; not tuned
_SHIFT = 0.3  # of a pair's normal score. With this much, 1.4% of unrelated pairs have p < 0.01
_CLOSURE_SHIFT = 0.5  # with this much, 1.9% have
_POWER_STEPS = 12


def slopes(correlation: CountCorrelation, r: np.ndarray) -> np.ndarray:
    """Turn correlations, with a row for each gene, into changes of the log of its rate per standard deviation."""
    return np.asarray(r * (np.sqrt(correlation.n) / correlation.moments.lengths[:, None]))


def depth_effects(correlation: CountCorrelation, r: np.ndarray) -> np.ndarray:
    """Return the part of the genes' correlations with some scores of the cells that comes through the depth.

    As in normalising by the median of ratios, the typical gene is taken to be unrelated, so its slope is the depth's
    doing. That counts only as far as the other genes have enough of the counts to move the depth so.
    """
    spreads = correlation.moments.finite_lengths / np.sqrt(correlation.n)
    own = slopes(correlation, r)
    weights = np.minimum(spreads**2, 1)  # a rare gene's slope is noisy and skewed
    typical = np.quantile(own, 0.5, axis=0, weights=weights, method="inverted_cdf")
    most = 2 * correlation.census.shares[correlation.genes] @ (typical - own)
    return np.outer(spreads, np.clip(typical, np.minimum(most, 0), np.maximum(most, 0)))


def is_panel(correlation: CountCorrelation) -> bool:
    """Whether the depth is the sum of a small set of genes, which are all here."""
    share = correlation.census.shares[correlation.genes].sum()
    return bool(correlation.n_usable > 1 and correlation.d <= _PANEL_GENES and share >= _PANEL_SHARE)


def moves_depth(correlation: CountCorrelation, effects: np.ndarray) -> np.ndarray:
    """Return whether each column of `depth_effects` is enough to make unrelated genes significant together."""
    return np.asarray(np.median(effects**2, axis=0) * np.sqrt(correlation.n) > _SHIFT)


def _component_notes(correlation: CountCorrelation, r: np.ndarray) -> list[str]:
    """Return a sentence if the first principal component of a panel's correlations ``r`` drives its depth."""
    loadings = r[np.square(r).sum(axis=1).argmax()]
    for _ in range(_POWER_STEPS):
        loadings = r @ (loadings / np.linalg.norm(loadings))
    variance = np.linalg.norm(loadings)
    with_others = (loadings * (1 - 1 / variance) / np.sqrt(variance))[:, None]
    effects = depth_effects(correlation, with_others)
    if not moves_depth(correlation, effects)[0]:
        return []
    drivers = correlation.genes[np.argsort(((with_others - effects) * effects.sum())[:, 0])[:3]]
    return [
        f"The depth is the total of only {correlation.d:,} genes, as in a targeted panel, and genes that vary together "
        f"drive it, such as {listed(correlation.labels.names(drivers))}. That makes unrelated genes correlate. Pass "
        f"{option_text('depth')} a total without them, or one over all genes. The search for modules allows for this, "
        "and lists them."
    ]


def panel_notes(correlation: CountCorrelation, r: np.ndarray) -> list[str]:
    """Return a sentence if unrelated genes are significant because the depth is their own total."""
    if notes := _component_notes(correlation, r):
        return notes
    d = correlation.n_usable
    mean = (r.sum(dtype=np.float64) - np.trace(r)) / (d * (d - 1))
    if mean * np.sqrt(correlation.n) > -_CLOSURE_SHIFT:
        return []
    return [
        f"The depth is the total of only {d:,} genes, so more of one means less of the others. Unrelated genes "
        f"correlate by about {mean:.2g} for that, and small negative correlations get too small p-values."
    ]


# The matrices of all correlations of counts, and of their p-values.

_BYTES_PER_PAIR = 16  # for a result, and for the same before its genes are put back in order
_GENES_PER_TASK = 128  # a block size, which changes no result


def _in_order(values: np.ndarray, correlation: CountCorrelation, diagonal: float) -> np.ndarray:
    """Put the genes back in the order of the data, with NaN for those that have no correlations."""
    d = len(correlation.status)
    usable = np.flatnonzero(correlation.status == Status.ok)
    places = places_among(correlation.genes, d).astype(np.intp)
    out = np.full((d, d), np.nan, values.dtype)

    def fill(span: slice) -> None:
        rows = values[places[usable[span]]].take(places, axis=1)
        out[usable[span]] = np.where(correlation.status == Status.ok, rows, np.nan)

    parallel_map(fill, spans(len(usable), _GENES_PER_TASK))
    out[usable, usable] = diagonal
    return out


def correlate_counts(
    matrix: Matrix, options: CountOptions, *, test: bool
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Return the correlations of all genes, their p-values if ``test`` is set, and notes for the user."""
    d = matrix.shape[1]
    remedy = "Keep fewer genes and pass the depth of all, or use neighbors."
    check_memory(d * d * _BYTES_PER_PAIR * (1 + test), f"Correlating {d:,} genes", remedy)
    with serial_blas:
        correlation = CountCorrelation(matrix, options)
        moments = correlation.moments
        r = np.empty((correlation.d,) * 2, matrix.dtype)
        pvalues = np.empty(r.shape) if test else None

        def keep(strip: slice, own: np.ndarray) -> None:
            fill_symmetric(r, strip, own)
            if pvalues is not None:
                cumulants = moments.columns(slice(strip.start, None)).cumulants(moments.columns(strip))
                fill_symmetric(pvalues, strip, permutation_pvalues(own, cumulants))

        correlation.for_strips(keep)
        notes = correlation.notes() + (panel_notes(correlation, r) if is_panel(correlation) else [])
    return _in_order(r, correlation, 1), None if pvalues is None else _in_order(pvalues, correlation, 0), notes


_ERROR = 0.05  # of a count that was recovered; not tuned


def _scores(part: Matrix, span: slice, scorer: Scorer) -> sparse.csr_array:
    """Return the scores of the cells that are in a bin."""
    blocks = [block.scores for block in scorer.blocks(part, span)]
    return sparse.vstack(blocks, format="csr") if blocks else sparse.csr_array((0, len(scorer.fits)))


def _products(part: Matrix, span: slice, other: Matrix, scorer: Scorer) -> np.ndarray:
    own = other.values[scorer.bins.of_cell[span] >= 0]
    products = _scores(part, span, scorer).astype(np.float64).T @ own
    return np.asarray(products.toarray() if sparse.issparse(products) else products)


def _as_counts(table: Matrix, cells: CellCounts) -> tuple[Matrix, np.ndarray]:
    """Undo in a table what was done to the cells' counts, and tell in which columns that gives counts."""
    values = sparse.csr_array(table.values if table.is_sparse else table.dense(), dtype=np.float64)
    if cells.normalisation is not None and cells.step is not None:
        values = cells.normalisation.undone(table)[0]
        values.data /= np.repeat(cells.step, np.diff(values.indptr))
    with np.errstate(invalid="ignore"):
        is_count = (abs(values.data - np.rint(values.data)) < _ERROR * (1 + values.data / 25)) & (values.data >= 0)
    n_stored, n_counts = (
        np.bincount(each, minlength=table.shape[1]) for each in (values.indices, values.indices[is_count])
    )
    values.data = np.where(is_count, np.rint(values.data), 0)
    return as_matrix(values), (n_counts == n_stored) & (n_stored < table.shape[0])


def _gene_scores(counts: Matrix, correlation: CountCorrelation, options: CountOptions) -> sparse.csr_array:
    """Score more genes in the same bins, with a row for every cell, and no values for a rare gene."""
    bins, (n, m) = correlation.bins, counts.shape
    used = np.flatnonzero(bins.of_cell >= 0)
    genes = np.flatnonzero((counts.rows(used).values > 0).sum(axis=0) >= MIN_CELLS)
    if len(genes) == 0:
        return sparse.csr_array((n, m))
    fits = fit_counts(counts, genes, bins, options.fit_rows, options.seed)
    scores = _scores(counts, slice(None), Scorer(bins, places_among(genes, m), fits)).tocoo()
    return sparse.csr_array((scores.data.astype(np.float64), (used[scores.row], genes[scores.col])), shape=(n, m))


def _trait_scores(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return the ranks of traits, centred within the bins, with 0 in the gaps."""
    ranks = pd.DataFrame(np.where(np.isfinite(values) & (bins >= 0)[:, None], values, np.nan)).rank(pct=True)
    return np.asarray((ranks - ranks.groupby(bins).transform("mean")).fillna(0).round(12).to_numpy())


def _with_scores(correlation: CountCorrelation, scores: Matrix) -> np.ndarray:
    """Return the correlations and p-values of the genes with columns of scores, of shape (2, genes, columns)."""
    bins, matrix = correlation.bins, correlation.matrix
    used = np.flatnonzero(bins.of_cell >= 0)
    members = sparse.csr_array((np.ones(len(used)), (bins.of_cell[used], used)), (len(bins.sizes), matrix.shape[0]))
    sums = [members @ scores.values**power for power in range(1, 5)]
    sums += [members @ sparse.diags_array(term) @ scores.values for term in bins.terms.T]
    moments = correlation.moments_of(np.array([each.toarray() if scores.is_sparse else each for each in sums]).T)
    multiply = partial(_products, scorer=correlation.scores.scorer)
    products = matrix.sum_rows(multiply, "Multiplying", beside=[scores], size=matrix.sparse_part_size)
    r = correlation.moments.correlations(products, moments)
    tables = np.array([r, permutation_pvalues(r, correlation.moments.cumulants(moments))])
    return np.where(np.isfinite(np.outer(correlation.moments.lengths, moments.lengths)), tables, np.nan)


def with_table(
    correlation: CountCorrelation, cells: CellCounts, table: Matrix, options: CountOptions
) -> list[np.ndarray]:
    """Return the correlations of all genes with the columns of a table, their p-values, and each column's cells.

    A column that holds counts, in the form of the cells' own, is scored as a gene, and any other by its ranks.
    """
    table = table.loaded().for_rows()
    counts, is_gene = _as_counts(table, cells)
    genes, traits = np.flatnonzero(is_gene), np.flatnonzero(~is_gene)
    out = np.full((2, cells.matrix.shape[1], table.shape[1]), np.nan)
    n = np.full(table.shape[1], correlation.n)
    with serial_blas:
        if correlation.d and len(genes):
            scores = as_matrix(_gene_scores(counts.columns(genes), correlation, options))
            out[:, correlation.genes[:, None], genes] = _with_scores(correlation, scores)
        if correlation.d and len(traits):
            values, bins = table.columns(traits).dense(), correlation.bins.of_cell
            r, p = _with_scores(correlation, as_matrix(_trait_scores(values, bins)))
            n[traits] = np.isfinite(values[bins >= 0]).sum(axis=0)
            known = n[traits] / correlation.n  # the other cells add to the genes' lengths alone
            out[:, correlation.genes[:, None], traits] = np.clip(r / np.sqrt(np.where(known, known, 1)), -1, 1), p
    return [*out, n]


def correlate_with(cells: CellCounts, table: Matrix, options: CountOptions) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the correlations and p-values of `with_table`, and notes for the user."""
    with serial_blas:
        correlation = CountCorrelation(cells.matrix, options)
    r, p, _ = with_table(correlation, cells, table, options)
    return r, p, correlation.notes()


# Correlate the genes with weighted sums of their scores, and with the extreme values of such sums.

_Columns = Callable[[Block, slice], sparse.csc_array]  # gives some new columns for the cells of a block


def _split(flat: np.ndarray, d: int, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the products of ``d`` genes with some new columns, and those columns' sums by bin, in this shape."""
    return flat[: d * STRIP].reshape(d, STRIP), flat[d * STRIP :].reshape(shape)


def _add_terms(
    blocks: Sequence[Block], out: np.ndarray, columns: _Columns, strip: slice, d: int, shape: tuple[int, ...]
) -> None:
    every = slice(0, shape[0])
    tile, (products, powers) = zero_tile(), _split(out, d, shape)
    for block in blocks:
        own = columns(block, strip)
        add_products(*column_range(own, every), *column_range(block.scores, slice(0, d)), tile, products)
        block.add_sums(own, every, powers)


def _with_columns(correlation: CountCorrelation, columns: _Columns, m: int) -> tuple[np.ndarray, Moments]:
    """Return the correlations of the genes with ``m`` new columns, and those columns' moments."""
    d, strips = correlation.d, spans(m, STRIP)
    shapes = list(map(correlation.shape_of_sums, strips))

    def finish(at: int, total: np.ndarray) -> tuple[np.ndarray, Moments]:
        products, powers = _split(total, d, shapes[at])
        moments = correlation.moments_of(powers)
        return correlation.moments.correlations(products[:, : len(powers)], moments), moments

    sums = [
        Sum(
            (d * STRIP + math.prod(shape),),
            partial(_add_terms, columns=columns, strip=strip, d=d, shape=shape),
            slice(0, d),
        )
        for strip, shape in zip(strips, shapes, strict=True)
    ]
    r, moments = zip(*correlation.scores.add_up(sums, finish, "Assigning genes"), strict=True)
    return np.hstack(r), Moments.joined(moments)


def _for_raw_scores(correlation: CountCorrelation, weights: sparse.csc_array) -> sparse.csc_array:
    return sparse.csc_array(weights * (1 / correlation.moments.lengths[:, None]), dtype=np.float32)


def _sums(block: Block, strip: slice, weights: sparse.csc_array) -> sparse.csc_array:
    return block.scores @ weights[:, strip]


def with_sums(correlation: CountCorrelation, weights: sparse.csc_array) -> tuple[np.ndarray, Moments]:
    """Correlate each gene with weighted sums of the genes' scores of length 1. Also returns the sums' moments."""
    return _with_columns(correlation, partial(_sums, weights=_for_raw_scores(correlation, weights)), weights.shape[1])


def _add_sum_powers(blocks: Sequence[Block], out: np.ndarray, weights: sparse.csc_array) -> None:
    for block in blocks:
        block.add_sums(block.scores @ weights, slice(0, weights.shape[1]), out)


def sum_lengths(correlation: CountCorrelation, weights: sparse.csc_array) -> np.ndarray:
    """Return the lengths of weighted sums of the genes' scores of length 1."""
    scaled, every = _for_raw_scores(correlation, weights), slice(0, correlation.d)
    sums = [
        Sum(correlation.shape_of_sums(each), partial(_add_sum_powers, weights=scaled[:, each]), every)
        for each in spans(weights.shape[1], STRIP)
    ]
    lengths = correlation.scores.add_up(sums, lambda _, total: correlation.moments_of(total).finite_lengths, "Testing")
    return np.concatenate(lengths)


def _centred_sums(block: Block, weights: sparse.csc_array, means: np.ndarray) -> np.ndarray:
    sums = (block.scores @ weights).toarray() - means[block.bins, 0]
    for at, term in enumerate(block.terms.T, 1):
        sums -= term[:, None] * means[block.bins, at]
    return np.asarray(sums)


def _tails(
    block: Block, strip: slice, weights: sparse.csc_array, means: np.ndarray, limits: np.ndarray
) -> sparse.csc_array:
    sums = _centred_sums(block, weights[:, strip], means[..., strip])
    return sparse.csc_array(np.where(abs(sums) > limits[block.bins, strip], sums, np.float32(0)))


def _limits(sizes: np.ndarray, groups: np.ndarray, share: float) -> np.ndarray:
    """Return, for each group and column, the limit that a share of all cells exceeds, and at most twice that of it."""
    overall = np.quantile(sizes, 1 - share, axis=0)
    own = [np.quantile(sizes[cells], max(1 - 2 * share - 1 / len(cells), 0), axis=0) for cells in group_members(groups)]
    return np.asarray(np.maximum(overall, own))


def _bin_means(correlation: CountCorrelation, weights: sparse.csc_array) -> np.ndarray:
    """Return each weighted sum's mean, and then its slopes on the terms, in each bin: of shape (bins, count, sums)."""
    sizes = correlation.bins.sizes
    means = (weights.T @ correlation.moments.fits).T.reshape(len(sizes), -1, weights.shape[1])
    means[:, 0] /= np.sqrt(sizes)[:, None]
    return np.asarray(means, np.float32)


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
    return np.array(np.split(r * sums.finite_lengths, splits, axis=1))


def tail_products(correlation: CountCorrelation, weights: sparse.csc_array, share: float) -> np.ndarray:
    """Return the part of the genes' products with the weighted sums that is from this share of most extreme cells."""
    bins, scaled = correlation.bins, _for_raw_scores(correlation, weights)
    means = _bin_means(correlation, weights)
    sums = correlation.scores.for_blocks(partial(_centred_sums, weights=scaled, means=means), "Ranking the cells")
    limits = _limits(abs(np.concatenate(sums)), bins.groups[bins.of_cell[bins.of_cell >= 0]], share)[bins.groups]
    r, tails = _with_columns(correlation, partial(_tails, weights=scaled, means=means, limits=limits), weights.shape[1])
    return np.asarray(r * tails.finite_lengths)
