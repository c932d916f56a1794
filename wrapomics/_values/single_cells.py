"""Recognise the counts of single cells, also after they were normalised or logged."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._matrix import Matrix, as_matrix

# Turn normalised values of single cells back into counts. Those of one cell are whole multiples of one step.

BASES = {"normalised": 0.0, "ln": math.e, "log2": 2.0, "log10": 10.0}  # of log(1 + x). The names are stored
_ERROR, _RELATIVE_ERROR = 0.02, 0.002  # of a count. They allow for logs that were written with three decimals
# A cell's least count is tried up to the first of these, and else read off its two closest values. With more, numbers
# of any kind would fit.
_TRIED_COUNTS, _MAX_LEAST_COUNT = 3, 50
_MIN_VALUES = 20  # that tell a target; not tuned
_DEPTH_ERROR = 0.03  # as when rare genes were removed between summing and normalising
_ROUNDING = 1e-4  # of a zero that was scaled and restored in float32


def _by_row(function: np.ufunc, values: np.ndarray, starts: np.ndarray, empty: float) -> np.ndarray:
    """Reduce the stored values of each row of a CSR matrix."""
    out, has_values = np.full(len(starts) - 1, empty), np.diff(starts) > 0
    out[has_values] = function.reduceat(values, starts[:-1][has_values])
    return out


def _least_counts(ratios: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return each row's least count, if its two closest values are one count apart. ``ratios`` are to the least."""
    rows, starts = np.repeat(np.arange(len(lengths)), lengths), np.cumsum(lengths) - lengths
    gaps = np.diff(ratios[np.lexsort((ratios, rows))], prepend=0)
    gaps[starts] = 1
    closest = np.minimum.reduceat(np.where(gaps > 0.5 / _MAX_LEAST_COUNT, gaps, 1), starts)
    return np.asarray(np.clip(np.rint(1 / closest), 1, np.minimum(lengths, _MAX_LEAST_COUNT)))


class Steps(NamedTuple):
    """For each cell, the normalised value of one count, or NaN if none fits, and its least and total value."""

    step: np.ndarray
    least: np.ndarray
    total: np.ndarray
    is_telling: np.ndarray  # whether it has two unlike values, without which any step fits


@dataclass(frozen=True)
class Normalisation:
    """What was done to counts once each cell's were divided by its depth: logs, and then perhaps scaling."""

    name: str  # among `BASES`
    centre: np.ndarray | None = None
    spread: np.ndarray | None = None
    ceiling: float = math.inf  # at which scaled values were clipped

    def columns(self, chosen: np.ndarray) -> Normalisation:
        """Return that of some genes."""
        if self.centre is None or self.spread is None:
            return self
        return replace(self, centre=self.centre[chosen], spread=self.spread[chosen])

    def undone(self, part: Matrix) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the normalised values, and which of the stored ones are exact: finite, positive and not clipped."""
        if self.centre is None or self.spread is None:
            rows = sparse.csr_array(part.values if part.is_sparse else part.dense())
            values, is_exact = rows.data.astype(np.float64), True
        else:
            scaled = part.dense()
            block = scaled * self.spread + self.centre
            rows = sparse.csr_array(np.where(abs(block) < _ROUNDING, 0, block))
            values, is_exact = rows.data, scaled[rows.nonzero()] < self.ceiling
        with np.errstate(over="ignore"):
            values = np.expm1(values * math.log(BASES[self.name])) if BASES[self.name] else values
        undone = sparse.csr_array((values, rows.indices, rows.indptr), shape=rows.shape)
        return undone, is_exact & (values > 0) & (values < math.inf)

    def steps(self, part: Matrix, _: slice | None = None) -> Steps:
        """Find each cell's step: the largest of which all its values are multiples."""
        rows, is_exact = self.undone(part)
        starts = np.append(0, np.cumsum(is_exact))[rows.indptr]
        values, lengths = rows.data[is_exact], np.diff(starts)
        least = _by_row(np.minimum, values, starts, math.nan)
        step, ratios = np.full(len(least), math.nan), values / np.repeat(least, lengths)
        is_telling = _by_row(np.maximum, ratios, starts, 1.0) > 1 + _ERROR
        cells = np.flatnonzero(lengths)
        for tried in range(1, _TRIED_COUNTS + 2):
            if len(cells) == 0:
                break
            own = lengths[cells]
            count = np.full(len(cells), tried) if tried <= _TRIED_COUNTS else _least_counts(ratios, own)
            counts = np.repeat(count, own) * ratios
            is_off = abs(counts - np.rint(counts)) > _ERROR + _RELATIVE_ERROR * counts
            fails = np.logical_or.reduceat(is_off, np.cumsum(own) - own)
            step[cells[~fails]] = (least[cells] / count)[~fails]
            cells, ratios = cells[fails], ratios[np.repeat(fails, own)]
        return Steps(step, least, _by_row(np.add, values, starts, 0.0), is_telling)

    def target(self, part: Matrix, depth: np.ndarray) -> float | None:
        """Return the total that cells were brought to, if they were divided by these depths. One gene can tell."""
        rows, is_exact = self.undone(part)
        products = (rows.data * np.repeat(depth, np.diff(rows.indptr)))[is_exact]
        if len(products) < _MIN_VALUES or not (least := np.quantile(products, 0.02)) > 0:
            return None
        counts = products / (target := float(np.median(products[products < 1.5 * least])))
        small = counts[counts < 4.5]  # larger ones are always near a whole number
        is_near = abs(small - np.rint(small)) < _DEPTH_ERROR * small
        return target if len(small) >= _MIN_VALUES and is_near.mean() > 0.98 and small.max() > 1.5 else None

    def all_steps(self, matrix: Matrix) -> Steps:
        """Find the `steps` of all cells, in one pass."""
        parts = matrix.by_rows(self.steps, "Finding the counts", size=matrix.sparse_part_size)
        return Steps(*map(np.concatenate, zip(*parts, strict=True)))

    def _counts_of_part(self, part: Matrix, span: slice, step: np.ndarray) -> sparse.csr_matrix:
        rows, _ = self.undone(part)
        counts = rows.data / np.repeat(step[span], np.diff(rows.indptr))
        counts = np.where(rows.data > 0, np.fmax(np.rint(counts), 1), rows.data).astype(part.dtype)
        return sparse.csr_matrix((counts, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)

    def counts(self, matrix: Matrix, step: np.ndarray) -> Matrix:
        """Return the counts, sparse, and lazy if the matrix is. A clipped value gives a lower bound."""
        return as_matrix(matrix.map_parts(partial(self._counts_of_part, step=step)))


# Tell single cells from bulk samples, by their counts or the logs of those.

# Single cells are many, and nearly all their genes have zeros. In six sets of cells, at most 2% of the genes had none,
# and over half of the values were 0. In six bulk tables of counts, over half of the genes had none.
_MIN_CELLS, _MIN_GENES = 100, 20
_MAX_SHARE_WITHOUT_ZEROS = 0.1
_MIN_ZEROS = 0.15  # it leaves room for a choice of well-counted genes
# A targeted panel has few zeros, but very many rows and small counts. These are rules of thumb.
_MIN_CELLS_OF_PANEL, _MIN_ZEROS_OF_PANEL = 500, 0.01
_MAX_MEAN_COUNT = 30  # of the counts above 0. In a bulk library of a million reads it is twice that
_MAX_LEVELS = 3  # of genotypes and of indicators, which also have many zeros
_BARCODE = re.compile("[ACGT]{12}")
_GLANCED_ROWS = 32  # spread over the sampled ones. Without a zero, or with a negative value, they settle it
_SAMPLED = 512  # rows and columns; not tuned
_SAMPLED_GENES = 1024  # enough for most cells to have several; not tuned
_TAXON = re.compile(
    r"(?i:^(z?otu|asv|sv|seq|taxon|taxa)[ _.-]?\d)|\b[dkpcofgs]__|^[0-9a-f]{32}$|[ACGT]{50}"
    r"|^[A-Z][a-z]{4,}[ _][a-z]{4,}$|[a-z]{3}(aceae|ales|coccus|bacter|bacterium|bacillus|monas|ella|oides)\b"
)
_WORD = re.compile(r"^(?!gene|Gene)[a-z]{3}|[a-z] [a-z]")  # a name that no gene has
_NAMES = 20  # a sample, for speed
_MIN_NAMED_CELLS = 20  # rows, if their names or their annotation say that they are cells
MANY_GENES = 100  # among fewer, counts may be of anything
_MOST = 0.9  # of the cells or the genes; not tuned
_MIN_ONES = 0.6  # see `_share_of_ones`. It is 1.0 in pbmc_facs, and 0.87 in its variable genes
_MAX_SHARE_AT_TOP = 0.25  # of the variables that reach the largest value, as the items of a questionnaire do
_FALLING = -0.3  # see `_fall_with_detection`. It is -0.9 in pbmc_facs, and -0.5 in its variable genes


def are_single_cells(n: int, zero_shares: np.ndarray) -> bool:
    """Whether n rows, whose variables have these shares of zeros, are like single cells, as counts or as logs."""
    shares = zero_shares[zero_shares < 1]
    if n < _MIN_CELLS or len(shares) < _MIN_GENES:
        return False
    return bool(shares.sum() > _MIN_ZEROS * len(shares) and (shares == 0).mean() < _MAX_SHARE_WITHOUT_ZEROS)


def has_small_counts(block: np.ndarray) -> bool:
    """Whether most rows are small multiples of their least value above 0, as they are or after undoing log(1 + x)."""
    with np.errstate(all="ignore"):
        for values in (block, np.expm1(block), np.expm1(block * np.log(2))):
            counts = values / np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
            is_whole = (abs(counts - counts.round()) < 0.01).all(axis=1)
            if (is_whole & (counts.sum(axis=1) < _MAX_MEAN_COUNT * (counts > 0).sum(axis=1))).mean() > 0.5:
                return True
    return False


def _evenly(total: int, most: int) -> np.ndarray:
    """Return at most so many evenly spread positions, from the first to the last."""
    return np.arange(total) if total <= most else (np.arange(most) * (total - 1)) // (most - 1)


def _glance(matrix: Matrix) -> np.ndarray:
    """Return a few evenly spread rows among the first, in evenly spread columns."""
    rows = _evenly(min(matrix.shape[0], _SAMPLED), _GLANCED_ROWS)
    return matrix.rows(rows).columns(sampled_genes(matrix, _SAMPLED)).dense()


def _sampled_block(matrix: Matrix) -> np.ndarray | None:
    """Return the finite columns of some first rows, or None if they are plainly no cells."""
    n, d = matrix.shape
    if n < _MIN_CELLS or d < _MIN_GENES:
        return None
    few = _glance(matrix)
    if few.all() or (few < 0).any():
        return None
    block = matrix.rows(slice(0, _SAMPLED)).columns(sampled_genes(matrix, _SAMPLED)).dense()
    if (block == 0).mean() < _MIN_ZEROS_OF_PANEL or (block < 0).any():
        return None
    block = block[:, np.isfinite(block).all(axis=0)].astype(np.float64)
    return None if block.shape[1] < _MIN_GENES or len(np.unique(block[block > 0])) < _MAX_LEVELS else block


def look_like_cells(matrix: Matrix) -> bool:
    """Whether the first rows of a matrix look like single cells, of a whole transcriptome or of a targeted panel."""
    n = matrix.shape[0]
    if (block := _sampled_block(matrix)) is None:
        return False
    return are_single_cells(n, (block == 0).mean(axis=0)) or (n >= _MIN_CELLS_OF_PANEL and has_small_counts(block))


def first_rows(matrix: Matrix) -> Matrix:
    """Load the rows on which cells are recognised. They are the first, which are cheap to read from disk."""
    return matrix.rows(slice(0, _SAMPLED)).loaded()


def sampled_genes(matrix: Matrix, most: int = _SAMPLED_GENES) -> np.ndarray:
    """Return the positions of evenly spread columns."""
    return _evenly(matrix.shape[1], most)


def has_barcodes(matrix: Matrix) -> bool:
    """Whether the rows are named as droplets are."""
    names = matrix.labels.row_names(np.arange(min(matrix.shape[0], _NAMES)))
    return all(_BARCODE.search(str(name)) for name in names)


def _share_like(pattern: re.Pattern[str], names: list[str]) -> float:
    return sum(map(bool, map(pattern.search, names))) / len(names)


def _sampled_names(matrix: Matrix) -> list[str]:
    return [str(name) for name in matrix.labels.names(sampled_genes(matrix, _NAMES))]


def are_taxa(matrix: Matrix) -> bool:
    """Whether the variables are named as a microbiome's are, whose counts can be just like those of cells."""
    return _share_like(_TAXON, _sampled_names(matrix)) > 0.25


def has_floor(matrix: Matrix) -> bool:
    """Whether a glance finds many values at their variable's least, as zeros are, also after scaling."""
    few = _glance(matrix)
    return bool(np.count_nonzero(few == few.min(axis=0)) - few.shape[1] >= _MIN_ZEROS_OF_PANEL * few.size > 0)


def _floored_block(matrix: Matrix) -> np.ndarray | None:
    """Return the finite columns of the first rows that vary, or None if they have no floor."""
    if not has_floor(matrix):
        return None
    block = matrix.rows(slice(0, _SAMPLED)).columns(sampled_genes(matrix)).dense()
    block = block[:, np.isfinite(block).all(axis=0) & (block != block[0]).any(axis=0)]
    return block if block.size else None


def normalisation_of(part: Matrix, **scaling: Any) -> Normalisation | None:
    """Return the normalisation whose undoing leaves whole multiples in most rows, if there is one."""
    part = part.rows(_evenly(part.shape[0], _GLANCED_ROWS))
    for name in BASES:
        found = Normalisation(name, **scaling).steps(part)
        if found.is_telling.sum() > 2 and np.isfinite(found.step[found.is_telling]).mean() > _MOST:
            return Normalisation(name, **scaling)
    return None


def _share_of_ones(counts: np.ndarray) -> float:
    """Return how often the typical variable is 1, over how often a geometric one with as many zeros would be.

    A gene that is often 0 is often 1. A taxon, or a measure with extra zeros, is absent or else plentiful.
    """
    detected = (counts > 0).mean(axis=0)
    expected = detected * (1 - detected)
    if not expected.any():
        return 0.0
    shares = (counts == 1).mean(axis=0) / np.where(expected > 0, expected, 1)
    return float(np.quantile(shares, 0.5, weights=expected, method="inverted_cdf"))


def _are_counts_of_cells(counts: np.ndarray, *, is_hinted: bool) -> bool:
    """Whether whole numbers are like UMIs: small, often 1, without an upper end, and more in some rows than others."""
    if (counts == 0).mean() < _MIN_ZEROS_OF_PANEL or counts[counts > 0].mean() > _MAX_MEAN_COUNT:
        return False
    tops = counts.max(axis=0)
    if _share_of_ones(counts) < _MIN_ONES or tops.max() < _MAX_LEVELS:
        return False
    if is_hinted:
        return True
    totals = counts.sum(axis=1)
    has_depth = len(tops) >= MANY_GENES or totals.var() > 2 * counts.var(axis=0).sum()
    return bool(has_depth and (tops == tops.max()).mean() < _MAX_SHARE_AT_TOP)


def _fall_with_detection(block: np.ndarray) -> bool:
    """Whether values above their variable's least are lower in the rows that have more such, as one count is."""
    is_detected = block > block.min(axis=0)
    is_rare = (is_detected.sum(axis=0) > 4) & (is_detected.mean(axis=0) < 0.5)
    if is_rare.sum() < _MIN_GENES:
        return False
    weights = is_detected[:, is_rare]
    others = is_detected.sum(axis=1, keepdims=True) - weights
    x, y = (weights * (each - np.average(each, axis=0, weights=weights)) for each in (block[:, is_rare], others))
    lengths = np.sqrt((x * x).sum(axis=0) * (y * y).sum(axis=0))
    return bool(np.median((x * y).sum(axis=0) / np.where(lengths > 0, lengths, np.inf)) < _FALLING)


def form_of_cells(matrix: Matrix, *, is_hinted: bool = False, is_known: bool = False) -> str | None:
    """Decide whether the rows are single cells. If so, return what the values are, and else None.

    That is ``"counts"``, one of `BASES`, or ``"changed"`` if they do not lead back to counts. Barcodes, or annotation
    that ``is_hinted`` at cells, make a small table enough. If the rows are known to be cells, only the form is found.
    """
    n, d = matrix.shape
    has_names = has_barcodes(matrix)
    is_hinted |= has_names
    is_large = n >= _MIN_NAMED_CELLS and d > 0 if is_hinted else n >= _MIN_CELLS and d >= _MIN_GENES
    if not (is_known or is_large) or (block := _floored_block(matrix)) is None or (not is_known and are_taxa(matrix)):
        return None
    is_wide = block.shape[1] >= MANY_GENES
    at_floor = (block == block.min(axis=0)).mean(axis=0)
    is_known |= has_names and is_wide and n >= _MIN_CELLS and bool(at_floor.mean() > _MIN_ZEROS)
    is_shaped = n >= _MIN_CELLS_OF_PANEL or are_single_cells(n, at_floor)
    if not (is_known or is_hinted or (is_shaped and (is_wide or _share_like(_WORD, _sampled_names(matrix)) <= 0.5))):
        return None
    is_whole = ((block == np.rint(block)) & (block >= 0)).all(axis=0)
    if is_whole.mean() > _MOST:
        return "counts" if is_known or _are_counts_of_cells(block[:, is_whole], is_hinted=is_hinted) else None
    part = as_matrix(block)
    if (block >= 0).all() and (normalisation := normalisation_of(part)):
        counts = normalisation.counts(part, normalisation.steps(part).step).dense()
        return normalisation.name if is_known or _are_counts_of_cells(counts, is_hinted=is_hinted) else None
    return "changed" if is_known or _fall_with_detection(block) else None
