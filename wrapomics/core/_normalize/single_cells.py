"""Tell single cells from bulk samples, by their counts or the logs of those."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..._matrix import Matrix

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
_SAMPLED = 512  # rows and columns; arbitrary


def are_single_cells(n: int, zero_shares: np.ndarray) -> bool:
    """Whether n rows, whose variables have these shares of zeros, are like single cells, as counts or as logs."""
    shares = zero_shares[zero_shares < 1]
    if n < _MIN_CELLS or len(shares) < _MIN_GENES:
        return False
    return bool((shares == 0).mean() < _MAX_SHARE_WITHOUT_ZEROS and shares.mean() > _MIN_ZEROS)


def has_small_counts(block: np.ndarray) -> bool:
    """Whether most rows are small multiples of their least value above 0, as they are or after undoing log(1 + x)."""
    with np.errstate(all="ignore"):
        for values in (block, np.expm1(block), np.expm1(block * np.log(2))):
            counts = values / np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
            is_whole = (abs(counts - counts.round()) < 0.01).all(axis=1)
            if (is_whole & (counts.sum(axis=1) < _MAX_MEAN_COUNT * (counts > 0).sum(axis=1))).mean() > 0.5:
                return True
    return False


def _sampled_block(matrix: Matrix) -> np.ndarray | None:
    """Return the finite columns of some first rows, or None if they are plainly no cells."""
    n, d = matrix.shape
    if n < _MIN_CELLS or d < _MIN_GENES:
        return None
    columns = np.linspace(0, d - 1, min(d, _SAMPLED)).astype(int)
    few = matrix.rows(np.linspace(0, min(n, _SAMPLED) - 1, _GLANCED_ROWS).astype(int)).columns(columns).dense()
    if few.all() or (few < 0).any():
        return None
    block = matrix.rows(slice(0, min(n, _SAMPLED))).columns(columns).dense()
    if (block == 0).mean() < _MIN_ZEROS_OF_PANEL or (block < 0).any():
        return None
    block = block[:, np.isfinite(block).all(axis=0)].astype(np.float64)
    return None if block.shape[1] < _MIN_GENES or len(np.unique(block[block > 0])) < _MAX_LEVELS else block


def are_surely_cells(matrix: Matrix, names: Sequence[str]) -> bool:
    """Whether rows are named by barcodes, or look like cells and have small counts, unlike microbiomes."""
    if matrix.shape[0] >= _MIN_CELLS and all(_BARCODE.search(name) for name in names):
        return True
    return look_like_cells(matrix) and (block := _sampled_block(matrix)) is not None and has_small_counts(block)


def look_like_cells(matrix: Matrix) -> bool:
    """Whether the first rows of a matrix look like single cells, of a whole transcriptome or of a targeted panel."""
    n = matrix.shape[0]
    if (block := _sampled_block(matrix)) is None:
        return False
    return are_single_cells(n, (block == 0).mean(axis=0)) or (n >= _MIN_CELLS_OF_PANEL and has_small_counts(block))
