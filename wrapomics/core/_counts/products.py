"""Correlate the genes' scores with each other, a strip of genes at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from ..._kernels.sparse_products import STRIP, add_powers, add_products
from ..._kernels.tiles import aligned_empty
from ..._matrix import Matrix
from ..._runtime.parallel import spans
from .._scaling.status import Status
from .binning import bin_cells
from .census import status_notes, take_census
from .fitting import fit_counts
from .layout import Compressed, columns_of
from .moments import Moments
from .options import CountOptions
from .scores import BLOCK_CELLS, Block, Scorer, Scores, Sum


def column_range(scores: sparse.csc_array, span: slice) -> Compressed:
    """Return some columns without copying them."""
    return scores.indptr[span.start : span.stop + 1], scores.indices, scores.data


def zero_tile() -> np.ndarray:
    """Return the scratch space of `add_products`."""
    tile = aligned_empty((BLOCK_CELLS, STRIP), np.float32)
    tile[:] = 0
    return tile


def _add_powers(blocks: Sequence[Block], out: np.ndarray, strip: slice) -> None:
    for scores, bins in blocks:
        add_powers(*column_range(scores, strip), bins, out)


def _add_products(blocks: Sequence[Block], out: np.ndarray, strip: slice) -> None:
    """Add the products of a strip's genes with themselves and with all later genes."""
    tile = zero_tile()
    for scores, _ in blocks:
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
        self.matrix = matrix.for_rows()
        self.matrix.labels = self.labels
        self.census = take_census(self.matrix, options.depth, options.within)
        self.bins = bin_cells(self.census.depths, self.census.groups)
        self.genes = self.census.usable_genes()
        self.d = len(self.genes)
        self.status = self.census.status.copy()
        self.moments = Moments(np.empty(self.d), np.empty((4, self.d, len(self.bins.sizes)), np.float32))
        if self.d:
            self.fits = fits = fit_counts(self.matrix, self.genes, self.bins, options.fit_rows, options.seed)
            self.scores = Scores(self.matrix, Scorer(self.bins, columns_of(self.genes, matrix.shape[1]), fits))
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
        return self.census.notes + status_notes(self.status, self.labels)

    def _fill_moments(self) -> None:
        strips, sizes = spans(self.d, STRIP), self.bins.sizes

        def finish(at: int, sums: np.ndarray) -> None:
            self.moments.lengths[strips[at]], self.moments.tables[:, strips[at]] = Moments.of(sums, sizes)

        sums = [Sum((each.stop - each.start, len(sizes), 4), partial(_add_powers, strip=each), each) for each in strips]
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
