"""Choose each pair's estimator and rows, and compute its correlation and p-value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.bivariate import MIN_SHARED_ROWS
from ..._matrix import Matrix
from ..._runtime.checks import one_of, whole_number
from ..._runtime.parallel import parallel_map, spans
from ...theory import xi_inverse
from ...transforms import Spearman, _Ranks
from .._scaling.long_tails import UnitFree
from .._scaling.options import StandardizeOptions
from .._scaling.ties import Shape, fit_bounded, need_ranks, shapes
from .._scaling.transformed import TransformedData
from .matrices import LARGE_PART_CELLS, clip_and_blank, correlation, summed_products
from .products import cross_products
from .shared_rows import refitted, shared_correlation
from .significance import correlation_pvalues

_MATCHED_VARIABLES = 32  # at a time; arbitrary. The other pairs among them are computed in vain


@dataclass(frozen=True, kw_only=True)
class PairOptions:
    """The checked options of `wrapomics.corr` that are not about single variables."""

    pairwise: bool
    min_periods: int | None
    consistent: bool
    pvalues: bool

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> PairOptions:
        """Build the options from the function's arguments, and raise if one is invalid."""
        pairwise, min_periods = arguments["pairwise"], arguments["min_periods"]
        return cls(
            pairwise=bool(one_of("pairwise", pairwise, ["auto"]) if isinstance(pairwise, str) else pairwise),
            min_periods=None if min_periods is None else whole_number("min_periods", min_periods, 0),
            consistent=arguments["consistent"],
            pvalues=arguments["pvalues"],
        )


class Side(NamedTuple):
    """One table of variables: its values, the options that they are transformed by, the result, and shapes."""

    matrix: Matrix
    scaling: StandardizeOptions
    data: TransformedData
    shapes: np.ndarray

    @classmethod
    def fit(cls, values: UnitFree, scaling: StandardizeOptions) -> Side:
        """Fit the transform, which also settles the rule for zeros."""
        data = fit_bounded(values.matrix, scaling)
        own = np.where(values.is_irregular, Shape.irregular, shapes(data))
        data.fit.rejected[own == Shape.irregular] = 0  # they are ranked, so there is nothing to warn of
        return cls(values.matrix, data.fit.scaling if scaling.wraps else scaling, data, own)

    def ranked(self, positions: np.ndarray) -> Side:
        """Return some of the variables as ranks."""
        part = self.matrix.columns(positions).loaded()
        part = part.like(part.values)
        return Side.fit(UnitFree(part), replace(self.scaling, transform=Spearman()))


def _shared_counts(A: np.ndarray, B: np.ndarray | None = None) -> np.ndarray:
    """Count, for each pair of columns, the rows where neither is NaN."""
    return cross_products(*((block == block).astype(np.float64) for block in (A, B) if block is not None))


def shared_counts(x: TransformedData, y: TransformedData | None) -> np.ndarray:
    """Return the number of rows that each pair shares, or one number if there are no gaps."""
    if x.has_gaps or (y or x).has_gaps:
        return summed_products(x, y, _shared_counts, keep_missing=True)
    return np.array(float(x.matrix.shape[0]))


def _estimate(x: Side, y: Side | None, options: PairOptions, *, exact: bool) -> list[np.ndarray]:
    """Return the correlations by one transform, and if asked their p-values. See `shared_correlation`."""
    sides, first, second = (x, y or x), x.data, y and y.data
    n_rows, has_gaps = x.matrix.shape[0], any(side.data.has_gaps for side in sides)
    min_rows = min(MIN_SHARED_ROWS, n_rows) if options.min_periods is None else options.min_periods
    if has_gaps and options.pairwise:
        r, n, is_refitted = shared_correlation(first, second, min_rows=min_rows, exact=exact, count=options.pvalues)
        rows, columns = np.nonzero(is_refitted)
        is_needed = ~need_ranks(x.shapes[rows], (y or x).shapes[columns])
        pairs = rows[is_needed], columns[is_needed]
        if len(pairs[0]):
            r[pairs] = refitted([side.matrix for side in sides], [side.scaling for side in sides], pairs)
            if y is None:
                r[pairs[::-1]] = r[pairs]
        clip_and_blank(r, first, second)
        if y is None:
            np.fill_diagonal(r, np.where(first.observed < min_rows, np.nan, r.diagonal()))
    else:
        r, n = correlation(first, second), np.array(float(n_rows))
        if options.pvalues or options.min_periods:
            n = shared_counts(first, second)
            r[np.broadcast_to(n < (options.min_periods or 0), r.shape)] = np.nan
        if options.pvalues and has_gaps:  # filled gaps shrink r: its null variance is about shared / (n_x n_y)
            n = np.where(n >= min_rows, np.outer(first.observed, (second or first).observed) / np.maximum(n, 1), np.nan)
    tables = [r] if n is None or not options.pvalues else [r, correlation_pvalues(r, n, first, second)]
    if options.consistent:
        tables[0] = np.asarray(xi_inverse(r, transform=x.scaling.transform))
    return tables


def _blocks(side: Side) -> list[tuple[Shape, np.ndarray]]:
    """List the variables that vary by their shape, in blocks that are small enough to be ranked."""
    width = max(LARGE_PART_CELLS // side.matrix.shape[0], 1)
    groups = {shape: np.flatnonzero((side.shapes == shape) & side.data.varies) for shape in Shape}
    return [(shape, group[span]) for shape, group in groups.items() for span in spans(len(group), width)]


def correlate(x: Side, y: Side | None, options: PairOptions) -> list[np.ndarray]:
    """Return the correlations of x with y, or with itself, and if asked their p-values.

    Unless the matrix must stay positive semidefinite, the pairs that `need_ranks` get Spearman's.
    """
    tables = _estimate(x, y, options, exact=isinstance(x.scaling.transform, _Ranks))
    blocks = combinations_with_replacement(_blocks(x), 2) if y is None else product(_blocks(x), _blocks(y))
    for (a, rows), (b, columns) in blocks:
        if options.pairwise and need_ranks(a, b):
            others = None if rows is columns else (y or x).ranked(columns)
            for table, block in zip(tables, _estimate(x.ranked(rows), others, options, exact=False), strict=True):
                table[np.ix_(rows, columns)] = block
                if y is None:
                    table[np.ix_(columns, rows)] = block.T
    return tables


def correlate_matched(x: Side, y: Side, options: PairOptions) -> list[np.ndarray]:
    """Return the diagonals of what `correlate` gives: each variable of x with the one in its place in y."""

    def part(side: Side, span: slice) -> Side:
        return Side(side.matrix.columns(span), side.scaling, side.data.columns(span), side.shapes[span])

    def diagonals(span: slice) -> list[np.ndarray]:
        return [table.diagonal() for table in correlate(part(x, span), part(y, span), options)]

    return list(np.concatenate(parallel_map(diagonals, spans(x.matrix.shape[1], _MATCHED_VARIABLES)), axis=1))
