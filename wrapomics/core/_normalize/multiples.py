"""Turn normalised values of single cells back into counts. Those of one cell are whole multiples of one step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._matrix import Matrix, as_matrix

BASES = {"normalised": 0.0, "ln": math.e, "log2": 2.0, "log10": 10.0}  # of log(1 + x). The names are stored
_ERROR, _RELATIVE_ERROR = 0.02, 0.002  # of a count. They allow for logs that were written with three decimals
# A cell's least count is tried up to the first of these, and else read off its two closest values. With more, numbers
# of any kind would fit.
_TRIED_COUNTS, _MAX_LEAST_COUNT = 3, 50
_MIN_VALUES = 20  # that tell a target; arbitrary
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
        parts = matrix.by_rows(self.steps, "Finding the counts", cells=matrix.sparse_part_cells)
        return Steps(*map(np.concatenate, zip(*parts, strict=True)))

    def _counts_of_part(self, part: Matrix, span: slice, step: np.ndarray) -> tuple[dict[str, Any], None]:
        rows, _ = self.undone(part)
        counts = rows.data / np.repeat(step[span], np.diff(rows.indptr))
        counts = np.where(rows.data > 0, np.fmax(np.rint(counts), 1), rows.data).astype(part.dtype)
        return {"counts": sparse.csr_matrix((counts, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)}, None

    def counts(self, matrix: Matrix, step: np.ndarray) -> Matrix:
        """Return the counts, sparse, and lazy if the matrix is. A clipped value gives a lower bound."""
        return as_matrix(matrix.map_rows(partial(self._counts_of_part, step=step), summarise=False)[0]["counts"])
