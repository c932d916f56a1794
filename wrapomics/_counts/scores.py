"""Turn counts into wrapped scores, multiply those, and test the products."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.special import erfc

from .._kernels.counts import score_columns
from .._kernels.sparse import STRIP, add_powers, add_products
from .._kernels.tiles import aligned_empty
from .._matrix import Matrix
from .._runtime.parallel import parallel_map, parallel_stream, spans
from .._scaling.standardize import Status
from .._stats import gamma_tails, places_among
from ..transforms import Wrap
from .bins import Bins, Compressed, bin_cells, by_cell, by_gene, fit_counts
from .census import status_notes, take_census
from .options import CountOptions

# Turn counts into wrapped scores for the log of each gene's rate, and sum over the blocks of those scores.
#
# All zeros of one gene and one bin share a score. Centring within the bins removes it, so the scores are kept as their
# differences from it, which are as sparse as the counts.

_Result = TypeVar("_Result")

BLOCK_CELLS = 1024  # a dense strip of so many cells fits in the second cache
_PART_VALUES = 2**23  # a part, which takes 32 MB if it is dense
# So many values of sums are taken in one reading of data that is not in memory. On a cluster each part gives a term of
# that size, and a worker holds about ten.
_VALUES_PER_READING, _VALUES_PER_TERM = 2**25, 6 * 10**6
_PARTS_PER_BATCH = 8  # that are read from disk together; it changes no result


class Block(NamedTuple):
    """The scores of up to `BLOCK_CELLS` cells, and those cells' bins and terms."""

    scores: sparse.csc_array
    bins: np.ndarray
    terms: np.ndarray

    def add_sums(self, columns: sparse.csc_array, span: slice, out: np.ndarray) -> None:
        """Add the `Bins.n_sums` of some columns for these cells to ``out``, of shape (columns, bins, sums)."""
        add_powers(*column_range(columns, span), self.bins, out)
        if self.terms.size:
            own = columns[:, span].tocoo()
            places = own.col * np.intp(out.shape[1]) + self.bins[own.row]
            for at, term in enumerate(self.terms.T, 4):
                out[..., at] += np.bincount(places, own.data * term[own.row], out[..., 0].size).reshape(out.shape[:2])


class Sum(NamedTuple):
    """A sum over all blocks. ``add`` adds some blocks' terms to an array of this shape. It may run on a Dask worker."""

    shape: tuple[int, ...]
    add: Callable[[Sequence[Block], np.ndarray], None]
    columns: slice  # those that it reads; the others may be empty


class Scorer(NamedTuple):
    """The bins, each gene's column among the scores or -1, and the fits of those columns."""

    bins: Bins
    columns: np.ndarray
    fits: np.ndarray

    def restricted(self, sums: Sequence[Sum]) -> Scorer:
        """Return a scorer that leaves empty the columns which none of these sums reads."""
        start, stop = min(each.columns.start for each in sums), max(each.columns.stop for each in sums)
        return self._replace(columns=np.where((start <= self.columns) & (self.columns < stop), self.columns, -1))

    def for_cells(self, span: slice) -> Scorer:
        """Return the scorer of some consecutive cells."""
        own = {name: getattr(self.bins, name)[span] for name in ("of_cell", "factors", "terms")}
        return self._replace(bins=self.bins._replace(**own))

    def blocks(self, part: Matrix, span: slice) -> list[Block]:
        """Score the cells of a part that are in a bin."""
        counts, of_cell, factors = by_cell(part), self.bins.of_cell[span], self.bins.factors[span]
        used = np.flatnonzero(of_cell >= 0)
        model = self.bins.groups, self.bins.depths, self.fits, Wrap()._psi_params
        blocks = []
        for chosen in spans(len(used), BLOCK_CELLS):
            rows = used[chosen]
            scores = by_gene(counts, rows, self.columns, len(self.fits))
            score_columns(scores.indptr, scores.indices, of_cell[rows], factors[rows], *model, scores.data)
            blocks.append(Block(scores, of_cell[rows], self.bins.terms[span][rows]))
        return blocks


def _pieces(flat: np.ndarray, sums: Sequence[Sum]) -> list[np.ndarray]:
    ends = np.cumsum([math.prod(each.shape) for each in sums])
    return [piece.reshape(each.shape) for piece, each in zip(np.split(flat, ends[:-1]), sums, strict=True)]


def _part_sums(part: Matrix, span: slice, scorer: Scorer, sums: Sequence[Sum]) -> np.ndarray:
    """Return a part's terms of several sums, end to end."""
    blocks = scorer.blocks(part, span)
    flat = np.zeros(sum(math.prod(each.shape) for each in sums))
    for each, out in zip(sums, _pieces(flat, sums), strict=True):
        each.add(blocks, out)
    return flat


def _part_results(part: Matrix, span: slice, scorer: Scorer, function: Callable[[Block], _Result]) -> list[_Result]:
    return [function(block) for block in scorer.blocks(part, span)]


def _readings(sums: Sequence[Sum], most: int) -> Iterator[slice]:
    """Cut the sums into runs that are small enough to be taken in one reading of the data."""
    start = held = 0
    for at, each in enumerate(sums):
        held += math.prod(each.shape)
        if held > most and at > start:
            yield slice(start, at)
            start, held = at, math.prod(each.shape)
    if sums:
        yield slice(start, len(sums))


class Scores:
    """The scores of all cells. Those of data in memory are kept, and others are made anew at each reading."""

    def __init__(self, matrix: Matrix, scorer: Scorer) -> None:
        self._matrix, self.scorer = matrix, scorer
        self._part_values = max(_PART_VALUES, matrix.sparse_part_size)
        self._kept = None
        if matrix.in_memory:
            parts = matrix.by_rows(scorer.blocks, "Scoring", size=max(_PART_VALUES, BLOCK_CELLS * matrix.shape[1]))
            self._kept = [block for blocks in parts for block in blocks]

    def add_up(self, sums: Sequence[Sum], finish: Callable[[int, np.ndarray], _Result], label: str) -> list[_Result]:
        """Take the sums, a few at a time, and return what ``finish`` makes of each one's position and total."""

        def from_kept(at: int) -> _Result:
            total = np.zeros(sums[at].shape)
            sums[at].add(self._kept or [], total)
            return finish(at, total)

        if self._kept is not None:
            return parallel_map(from_kept, range(len(sums)), label)
        results = []
        is_on_cluster = self._matrix.is_on_cluster
        for run in _readings(sums, _VALUES_PER_TERM if is_on_cluster else _VALUES_PER_READING):
            totals = (self._on_cluster if is_on_cluster else self._in_batches)(sums[run], label)
            results += parallel_map(lambda item: finish(*item), list(enumerate(totals, run.start)))
            del totals
        return results

    def _on_cluster(self, sums: Sequence[Sum], label: str) -> list[np.ndarray]:
        """Let the workers take each part's terms, and add those up."""
        add = partial(_part_sums, scorer=self.scorer.restricted(sums), sums=sums)
        return _pieces(self._matrix.sum_rows(add, label, size=self._part_values), sums)

    def _in_batches(self, sums: Sequence[Sum], label: str) -> list[np.ndarray]:
        """Score a few parts at a time, and add them straight to the totals."""
        scorer, totals = self.scorer.restricted(sums), [np.zeros(each.shape) for each in sums]
        parts = self._matrix.row_spans(self._part_values)

        def add(batch: slice) -> None:
            cells = slice(parts[batch.start].start, parts[batch.stop - 1].stop)
            scored = self._matrix.rows(cells).by_rows(scorer.for_cells(cells).blocks, size=self._part_values)
            blocks = [block for part in scored for block in part]
            parallel_map(lambda at: sums[at].add(blocks, totals[at]), range(len(sums)))

        for _ in parallel_stream(add, spans(len(parts), _PARTS_PER_BATCH), label, together=False):
            pass
        return totals

    def for_blocks(self, function: Callable[[Block], _Result], label: str) -> list[_Result]:
        """Return what ``function`` makes of each block, in the order of the cells. It may run on a Dask worker."""
        if self._kept is not None:
            return parallel_map(function, self._kept, label)
        of_part = partial(_part_results, scorer=self.scorer, function=function)
        return [result for part in self._matrix.by_rows(of_part, label, size=self._part_values) for result in part]


# The moments of scores within the bins, and the test of a correlation against permutations within the bins.

_FLAT = 1e-5  # a variance, as a share of the mean square, that products in float32 cannot tell from 0
_SKEWED_FROM = 1.5  # a normal score; nearer to 0, no p-value is small, whatever the skewness
_LEAST_SKEW = 0.01  # it keeps the gamma's shape finite


class Moments(NamedTuple):
    """What correlations and their tests need of each column of scores.

    All is for scores of length 1. ``fits`` has their coordinates on each bin's mean and terms, so the product of two of
    its rows is what those add to the product of two columns. ``tables`` has the shape (3, columns, bins). The products
    of its rows are the variance, the third cumulant and, to the leading order, the fourth of two columns' correlation,
    when cells are permuted (Pitman 1937).
    """

    lengths: np.ndarray  # of what the fits leave; infinite for a column that is then 0
    fits: np.ndarray
    tables: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, sizes: np.ndarray, n_terms: np.ndarray | int = 0) -> Moments:
        """Build them from the `Bins.n_sums`, of shape (columns, bins, sums), and the bins' sizes and terms."""
        first, second, third, fourth = np.moveaxis(sums[..., :4], 2, 0)
        mean = first / sizes
        squares = np.maximum(second - mean * first, 0)
        cubes = third - 3 * mean * second + 2 * mean**2 * first
        fourths = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**3 * first
        left = np.maximum(squares - (sums[..., 4:] ** 2).sum(axis=2), 0)
        lengths = np.sqrt(np.where(left.sum(axis=1) > _FLAT * second.sum(axis=1), left.sum(axis=1), np.inf))
        fits = np.dstack([first / np.sqrt(sizes), sums[..., 4:]]).reshape(len(sums), -1) / lengths[:, None]
        tables = (
            left / np.sqrt(np.maximum(sizes - 1 - n_terms, 1)),
            cubes * np.sqrt(sizes / np.maximum((sizes - 1.0) * (sizes - 2.0), 1)),
            (fourths - 3 * squares**2 / sizes) / np.sqrt(sizes),
        )
        scaled = [table / lengths[:, None] ** power for power, table in enumerate(tables, 2)]
        return cls(lengths, fits.astype(np.float32), np.array(scaled, np.float32))

    @classmethod
    def joined(cls, parts: Sequence[Moments]) -> Moments:
        """Return the moments of all the parts' columns."""
        lengths, fits, tables = zip(*parts, strict=True)
        return cls(np.concatenate(lengths), np.concatenate(fits), np.concatenate(tables, axis=1))

    @property
    def finite_lengths(self) -> np.ndarray:
        """The lengths, with 0 for the columns that do not vary."""
        return np.where(np.isfinite(self.lengths), self.lengths, 0)

    def columns(self, chosen: slice | np.ndarray) -> Moments:
        """Return the moments of some columns."""
        return Moments(self.lengths[chosen], self.fits[chosen], self.tables[:, chosen])

    def correlations(self, products: np.ndarray, other: Moments) -> np.ndarray:
        """Turn the products of these columns with those of ``other`` into correlations within the bins."""
        r = products / self.lengths[:, None]
        r /= other.lengths
        r -= self.fits @ other.fits.T
        return np.asarray(np.clip(r, -1, 1, out=r))

    def cumulants(self, other: Moments) -> np.ndarray:
        """Return the second to fourth cumulants of the correlations of these columns with those of ``other``."""
        return np.asarray(self.tables @ other.tables.transpose(0, 2, 1))


def permutation_pvalues(r: np.ndarray, cumulants: np.ndarray) -> np.ndarray:
    """Return two-sided p-values. Far out, they are a gamma variable's of at least that skewness and kurtosis."""
    variance = np.where(cumulants[0] > 0, cumulants[0], np.inf).astype(np.float64)
    z = abs(r) / np.sqrt(variance)
    pvalues = erfc(z * 0.5**0.5)
    far = z > _SKEWED_FROM
    variance = variance[far]
    third, fourth = cumulants[1][far].astype(np.float64), cumulants[2][far]
    skew = np.sqrt(np.maximum(np.maximum(third**2 / variance, fourth / 1.5) / variance**2, _LEAST_SKEW**2))
    pvalues[far] = np.maximum(pvalues[far], gamma_tails(z[far], skew))
    return np.asarray(pvalues)


# Correlate the genes' scores with each other, a strip of genes at a time.


def column_range(scores: sparse.csc_array, span: slice) -> Compressed:
    """Return some columns without copying them."""
    return scores.indptr[span.start : span.stop + 1], scores.indices, scores.data


def zero_tile() -> np.ndarray:
    """Return the scratch space of `add_products`."""
    tile = aligned_empty((BLOCK_CELLS, STRIP), np.float32)
    tile[:] = 0
    return tile


def _add_powers(blocks: Sequence[Block], out: np.ndarray, strip: slice) -> None:
    for block in blocks:
        block.add_sums(block.scores, strip, out)


def _add_products(blocks: Sequence[Block], out: np.ndarray, strip: slice) -> None:
    """Add the products of a strip's genes with themselves and with all later genes."""
    tile = zero_tile()
    for scores, *_ in blocks:
        add_products(
            *column_range(scores, strip), *column_range(scores, slice(strip.start, scores.shape[1])), tile, out
        )


def fill_symmetric(out: np.ndarray, strip: slice, values: np.ndarray) -> None:
    """Put what `CountCorrelation.for_strips` gives for a strip on both sides of the diagonal."""
    out[strip.start :, strip] = values
    out[strip, strip.start :] = values.T


class CountCorrelation:
    """The wrapped correlation of the counts of single cells, given their depths and groups.

    Methods number the genes by their places in ``genes``, which has the positions of those that are neither masked nor
    rare, from the most widely detected down. In that order each product runs over the values of the rarer gene.
    """

    def __init__(self, matrix: Matrix, options: CountOptions) -> None:
        self.labels = matrix.labels
        self.matrix = matrix.for_rows().with_labels(self.labels)
        self.census = take_census(self.matrix, options.depth, options.within, options.covariates)
        self.bins = bin_cells(self.census.depths, self.census.groups, self.census.covariates)
        self.genes = self.census.usable_genes()
        self.d = len(self.genes)
        self.status = self.census.status.copy()
        n_bins = len(self.bins.sizes)
        shapes = (self.d, n_bins * (1 + self.bins.terms.shape[1])), (3, self.d, n_bins)
        self.moments = Moments(np.empty(self.d), *(np.empty(shape, np.float32) for shape in shapes))
        if self.d:
            self.fits = fit_counts(self.matrix, self.genes, self.bins, options.fit_rows, options.seed)
            self.scores = Scores(self.matrix, Scorer(self.bins, places_among(self.genes, matrix.shape[1]), self.fits))
            self._fill_moments()
        self.status[self.genes[np.isinf(self.moments.lengths)]] = Status.no_spread

    @property
    def n(self) -> int:
        """The number of cells that are used."""
        return int(self.bins.sizes.sum())

    @property
    def n_usable(self) -> int:
        """The number of genes that have correlations."""
        return int((self.status == Status.ok).sum())

    def notes(self) -> list[str]:
        """Return sentences on the cells and genes that were left out."""
        return self.census.left_out + self.census.doubts + status_notes(self.status, self.labels)

    def moments_of(self, sums: np.ndarray) -> Moments:
        """Return the moments of columns that have these sums in the bins."""
        return Moments.of(sums, self.bins.sizes, self.bins.n_terms)

    def shape_of_sums(self, columns: slice) -> tuple[int, int, int]:
        """Return the shape of what `Block.add_sums` adds to."""
        return columns.stop - columns.start, len(self.bins.sizes), self.bins.n_sums

    def _fill_moments(self) -> None:
        strips, (lengths, fits, tables) = spans(self.d, STRIP), self.moments

        def finish(at: int, sums: np.ndarray) -> None:
            lengths[strips[at]], fits[strips[at]], tables[:, strips[at]] = self.moments_of(sums)

        sums = [Sum(self.shape_of_sums(each), partial(_add_powers, strip=each), each) for each in strips]
        self.scores.add_up(sums, finish, "Centring")

    def for_strips(self, use: Callable[[slice, np.ndarray], None]) -> None:
        """Call ``use``, on threads, with each strip of genes and the correlations of all genes from it on with it.

        So every pair comes once, or twice if both are in one strip. A gene without spread has correlations of 0.
        """
        strips = spans(self.d, STRIP)

        def finish(at: int, products: np.ndarray) -> None:
            strip = strips[at]
            later, own = self.moments.columns(slice(strip.start, None)), self.moments.columns(strip)
            width = strip.stop - strip.start
            r = later.correlations(products[:, :width], own)
            r[:width] = (r[:width] + r[:width].T) / 2
            use(strip, r)

        if strips:
            sums = [
                Sum((self.d - each.start, STRIP), partial(_add_products, strip=each), slice(each.start, self.d))
                for each in strips
            ]
            self.scores.add_up(sums, finish, "Multiplying")
