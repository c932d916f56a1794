"""Choose each pair's estimator and rows, and compute its correlation and p-value."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np

from .._kernels.ddc import MIN_SHARED_ROWS
from .._runtime.checks import one_of, whole_number
from .._runtime.parallel import parallel_map, spans
from .._scaling.transformed import (
    Shape,
    TransformedData,
    need_ranks,
)
from .._types import Pairwise
from ..theory import xi_inverse
from ..transforms import _Ranks
from .matrices import LARGE_PART_SIZE, clip_and_blank, correlation, cross_products, summed_products
from .partial import shared_partial_correlation
from .pvalues import pair_pvalues
from .shared_rows import refitted, shared_correlation
from .sides import Side

_MATCHED_VARIABLES = 32  # at a time. Few, because the other pairs among them are computed in vain


@dataclass(frozen=True, kw_only=True)
class PairOptions:
    """The checked options of `wrapomics.corr` that are not about single variables."""

    pairwise: Pairwise = "auto"
    min_periods: int | None = None
    consistent: bool = False
    pvalues: bool = False
    exact_below: float = 1.0  # a p-value above this may be given as any other that is, such as 1
    counts: bool = False  # whether to return each pair's number of shared rows too

    def __post_init__(self) -> None:
        if isinstance(self.pairwise, str):
            one_of("pairwise", self.pairwise, ["auto"])
        if self.min_periods is not None:
            whole_number("min_periods", self.min_periods, 0)


def _part_shared_counts(A: np.ndarray, B: np.ndarray | None = None) -> np.ndarray:
    """Count, for each pair of columns, the rows where neither is NaN."""
    return cross_products(*((block == block).astype(np.float64) for block in (A, B) if block is not None))


def _shared_counts(x: TransformedData, y: TransformedData | None) -> np.ndarray:
    """Return the number of rows that each pair shares, or one number if there are no gaps."""
    if x.has_gaps or (y or x).has_gaps:
        return summed_products(x, y, _part_shared_counts, keep_missing=True)
    return np.array(float(x.matrix.shape[0]))


def _on_shared_rows(
    x: Side, y: Side | None, min_rows: int, *, exact: bool, count: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the correlations without a design, and if asked the ``count`` of rows. See `shared_correlation`."""
    sides = (x, y or x)
    r, n, is_refitted = shared_correlation(x.data, y and y.data, min_rows=min_rows, exact=exact, count=count)
    rows, columns = np.nonzero(is_refitted)
    is_needed = ~need_ranks(x.shapes[rows], (y or x).shapes[columns])
    pairs = rows[is_needed], columns[is_needed]
    if len(pairs[0]):
        r[pairs] = refitted([side.matrix for side in sides], [side.scaling for side in sides], pairs)
        if y is None:
            r[pairs[::-1]] = r[pairs]
    return r, n


def estimate(x: Side, y: Side | None, options: PairOptions, *, exact: bool) -> list[np.ndarray]:
    """Return what `correlate` does, by one transform. See `shared_correlation` for ``exact``."""
    first, second = x.data, y and y.data
    n_rows, has_gaps = x.matrix.shape[0], first.has_gaps or (second or first).has_gaps
    min_rows = min(MIN_SHARED_ROWS, n_rows) if options.min_periods is None else options.min_periods
    count, used_df = options.pvalues or options.counts, np.array(float(x.used_df))
    n: np.ndarray | None
    if has_gaps and options.pairwise:
        if x.given is None:
            r, n = _on_shared_rows(x, y, min_rows, exact=exact, count=count)
        else:
            r, n, used_df = shared_partial_correlation(first, second, x.given)
            r[(n < min_rows) | (n - used_df < min(min_rows, MIN_SHARED_ROWS))] = np.nan
        clip_and_blank(r, first, second)
        if y is None:
            np.fill_diagonal(r, np.where(first.observed < min_rows, np.nan, r.diagonal()))
    else:
        r, n = correlation(first, second), np.array(float(n_rows))
        if count or options.min_periods:
            n = _shared_counts(first, second)
            r[np.broadcast_to(n < (options.min_periods or 0), r.shape)] = np.nan
    tables = [r]
    if options.pvalues and n is not None:
        tested = np.asarray(n - used_df) if x.given else n
        if has_gaps and not options.pairwise:  # filled gaps shrink r: its null variance is about shared / (n_x n_y)
            own = np.outer(first.observed - used_df, (second or first).observed - used_df)
            tested = np.where(tested >= min_rows, own / np.maximum(tested, 1), np.nan)
        tables.append(pair_pvalues(r, tested, x, y, options.exact_below))
    if options.counts and n is not None:
        tables.append(np.broadcast_to(n, r.shape).astype(np.int32))
    if options.consistent:
        tables[0] = np.asarray(xi_inverse(r, transform=x.scaling.transform))
    return tables


def _blocks(side: Side) -> list[tuple[Shape, np.ndarray]]:
    """List the variables that vary by their shape, in blocks that are small enough to be ranked."""
    width = max(LARGE_PART_SIZE // side.matrix.shape[0], 1)
    groups = {shape: np.flatnonzero((side.shapes == shape) & side.data.varies) for shape in Shape}
    return [(shape, group[span]) for shape, group in groups.items() for span in spans(len(group), width)]


def correlate(x: Side, y: Side | None, options: PairOptions) -> list[np.ndarray]:
    """Return the correlations of x with y, or with itself, and if asked their p-values and numbers of rows.

    Unless the matrix must stay positive semidefinite, the pairs that `need_ranks` get Spearman's.
    """
    tables = estimate(x, y, options, exact=isinstance(x.scaling.transform, _Ranks))
    blocks = combinations_with_replacement(_blocks(x), 2) if y is None else product(_blocks(x), _blocks(y))
    for (a, rows), (b, columns) in blocks:
        if options.pairwise and need_ranks(a, b):
            others = None if rows is columns else (y or x).ranked(columns)
            for table, block in zip(tables, estimate(x.ranked(rows), others, options, exact=False), strict=True):
                table[np.ix_(rows, columns)] = block
                if y is None:
                    table[np.ix_(columns, rows)] = block.T
    return tables


def correlate_matched(x: Side, y: Side, options: PairOptions) -> list[np.ndarray]:
    """Return the diagonals of what `correlate` gives: each variable of x with the one in its place in y."""

    def diagonals(span: slice) -> list[np.ndarray]:
        return [table.diagonal() for table in correlate(x.columns(span), y.columns(span), options)]

    return list(np.concatenate(parallel_map(diagonals, spans(x.matrix.shape[1], _MATCHED_VARIABLES)), axis=1))
