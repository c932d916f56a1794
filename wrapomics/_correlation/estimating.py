"""Choose each pair's estimator and rows, and compute its correlation and p-value.

Student's t test is exact if either variable is normal, and close for wrapped ones. It fails for variables that are
mostly one value, such as genes with many zeros: under independence their r is skewed and heavy-tailed. The third and
fourth moments of r under permutation are known exactly (Pitman 1937), and such pairs get the tail of a gamma
distribution that matches them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincc

from .._kernels.ddc import MIN_SHARED_ROWS
from .._kernels.elementwise import ElementwiseMap
from .._matrix import Matrix
from .._runtime.checks import one_of, whole_number
from .._runtime.parallel import parallel_map, spans
from .._scaling.standardize import StandardizeOptions, Status
from .._scaling.transformed import Shape, TransformedData, UnitFree, fit_bounded, mapped, need_ranks, shapes
from .._stats import gamma_tails
from .._types import Pairwise
from ..theory import xi_inverse
from ..transforms import Spearman, _Ranks
from .matrices import LARGE_PART_SIZE, clip_and_blank, correlation, cross_products, summed_products
from .shared_rows import refitted, shared_correlation

_MIN_ZERO_SHARE = 0.25  # a variable with this many zeros is tied, whatever its status
_MIN_NULL_SKEW = 0.15  # below this, the t test is within a factor of about 1.5 at p = 0.0001
_STEP, _STEPS = 1 / 256, 3072  # of the table of p-values, which so reaches a normal score of 12
_TABLE_FROM = 30_000  # pairs; for fewer, the table takes longer than they do
_NEAR_ONE = 0.999  # beyond this, r² is rounded too much
_BLOCK_PAIRS = 2**15  # so that a block's temporary arrays stay in the cache
_MATCHED_VARIABLES = 32  # at a time. Few, because the other pairs among them are computed in vain


class _PowerSums(NamedTuple):
    """Of each column, centred and scaled to length 1: Σu³, Σu⁴, and whether many of its values are equal."""

    cubes: np.ndarray
    fourth_powers: np.ndarray
    is_tied: np.ndarray


def t_test(r: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Return the p-values of Student's t test, through the incomplete beta function, so that r = ±1 needs no care."""
    return np.asarray(betainc(np.where(n > 2, n / 2 - 1, np.nan), 0.5, (1 - r) * (1 + r)))


def _cubic_table(n: float) -> np.ndarray:
    """Return the cubics, of shape (4, steps), that give log p + w² / 2 between steps of w = √(-(n - 2) log(1 - r²)).

    That is nearly a normal score, so the function is smooth. At negative w it goes on as the log of 2 - p.
    """
    w = _STEP * np.arange(-1, _STEPS + 2)
    exponent = -(w**2) / (n - 2)
    near_one = betaincc(0.5, n / 2 - 1, -np.expm1(exponent))
    pvalues = np.where(exponent > -1, near_one, betainc(n / 2 - 1, 0.5, np.exp(exponent)))
    y = np.log(np.where(w < 0, 2 - pvalues, pvalues)) + w**2 / 2
    around = np.lib.stride_tricks.sliding_window_view(y, 4)
    return np.linalg.solve(np.vander(np.arange(-1.0, 3)), around.T)


def _all_t_tests(r: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Return the `t_test` of a matrix, on threads. If all pairs have one n, it is interpolated to nine digits."""
    pvalues, rows = np.empty(r.shape), np.broadcast_to(n, r.shape)
    count = float(np.min(n, initial=np.inf))
    table = _cubic_table(count) if r.size > _TABLE_FROM and count > 2 and count == np.max(n) else None

    def test(span: slice) -> None:
        own = r[span].astype(np.float64, copy=False)
        if table is None:
            pvalues[span] = t_test(own, rows[span])
            return
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = (2 - count) * np.log1p(-own * own)
            places = np.sqrt(squares) * (1 / _STEP)
            is_beyond = ~(places < _STEPS) | (abs(own) > _NEAR_ONE)
        places[is_beyond] = 0
        steps = places.astype(np.intp)
        places -= steps
        logs = table[0].take(steps)
        for coefficients in table[1:]:
            logs *= places
            logs += coefficients.take(steps)
        pvalues[span] = np.exp(np.minimum(logs - squares / 2, 0))
        pvalues[span][is_beyond] = t_test(own[is_beyond], np.array(count))

    parallel_map(test, spans(len(r), max(_BLOCK_PAIRS // max(r.shape[1], 1), 1)))
    return pvalues


def _part_power_sums(part: Matrix, _: slice, to_unit_length: ElementwiseMap, mapped_zero: np.ndarray) -> np.ndarray:
    u = mapped(part, to_unit_length)
    squares = u * u
    return np.array([(squares * u).sum(axis=0), (squares * squares).sum(axis=0), (u == mapped_zero).sum(axis=0)])


def _power_sums(data: TransformedData) -> _PowerSums:
    n, d = data.matrix.shape
    to_unit_length = data.unit_length_map(keep_missing=False)
    mapped_zero = data.unit_length_map(keep_missing=True).dense(np.zeros((1, d)))[0]
    cubes, fourth_powers, n_zeros = data.matrix.sum_rows(
        partial(_part_power_sums, to_unit_length=to_unit_length, mapped_zero=mapped_zero)
    )
    # Ranks are centred, so their ties are not at 0. Without ties they have no skew, and a kurtosis of at most 3.
    has_tied_ranks = (data.offset is not None) & ((abs(cubes) * np.sqrt(n) > 0.5) | (fourth_powers * n > 3.5))
    is_tied = (data.fit.status != Status.ok) | (n_zeros >= _MIN_ZERO_SHARE * data.observed) | has_tied_ranks
    return _PowerSums(cubes, fourth_powers, is_tied & data.varies)


def permutation_moments(
    n: np.ndarray, cubes: np.ndarray, a4: np.ndarray, b4: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the skewness and the excess kurtosis of r over all permutations of n >= 4 values.

    For centred columns a and b of length 1, ``cubes`` is Σa³ Σb³, ``a4`` is Σa⁴ and ``b4`` is Σb⁴.
    """
    third = n / ((n - 1) * (n - 2)) * cubes
    mixed = (1 - 2 * a4) * (1 - 2 * b4)
    fourth = a4 * b4 / n
    fourth = fourth + (4 * a4 * b4 + 3 * (1 - a4) * (1 - b4)) / (n * (n - 1))
    fourth = fourth + 6 * mixed / (n * (n - 1) * (n - 2)) + 9 * mixed / (n * (n - 1) * (n - 2) * (n - 3))
    return third * (n - 1) ** 1.5, fourth * (n - 1) ** 2 - 3


def _pvalues(r: np.ndarray, n: np.ndarray, x: TransformedData, y: TransformedData | None) -> np.ndarray:
    """Return two-sided p-values for the correlations of x with y, or with itself, each on ``n`` rows.

    A tied pair gets the larger of the t test's p-value and the gamma tail. A gamma distribution has an excess kurtosis
    of 1.5 times its squared skewness. Where r has more, a mixture of a more skewed gamma with its mirror image matches
    both moments, and has that gamma's two-sided tails.
    """
    pvalues = _all_t_tests(r, n)
    a = _power_sums(x)
    b = a if y is None else _power_sums(y)
    rows = np.broadcast_to(n, r.shape)

    def correct(span: slice) -> None:
        is_tied = (a.is_tied[span, None] | b.is_tied) & (rows[span] >= 4) & np.isfinite(r[span])
        if y is None:
            np.fill_diagonal(is_tied[:, span], False)
        i, j = np.nonzero(is_tied)
        i += span.start
        m = rows[i, j]
        # A pair that shares fewer rows has the same distributions, and so larger sums of powers.
        a_gain = np.maximum(x.observed[i] / m, 1)
        b_gain = np.maximum((y or x).observed[j] / m, 1)
        a4 = np.minimum(a.fourth_powers[i] * a_gain, 1)
        b4 = np.minimum(b.fourth_powers[j] * b_gain, 1)
        skew, kurtosis = permutation_moments(m, a.cubes[i] * b.cubes[j] * np.sqrt(a_gain * b_gain), a4, b4)
        skew = np.sqrt(np.maximum(skew**2, kurtosis / 1.5))
        z = abs(r[i, j]) * np.sqrt(m - 1)
        far = skew > _MIN_NULL_SKEW
        pvalues[i[far], j[far]] = np.maximum(pvalues[i[far], j[far]], gamma_tails(z[far], skew[far]))

    if a.is_tied.any() or b.is_tied.any():
        parallel_map(correct, spans(len(r), 64))
    return pvalues


@dataclass(frozen=True, kw_only=True)
class PairOptions:
    """The checked options of `wrapomics.corr` that are not about single variables."""

    pairwise: Pairwise = "auto"
    min_periods: int | None = None
    consistent: bool = False
    pvalues: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.pairwise, str):
            one_of("pairwise", self.pairwise, ["auto"])
        if self.min_periods is not None:
            whole_number("min_periods", self.min_periods, 0)


class Side(NamedTuple):
    """One table of variables: its values, the options of their transform, its result, and each one's `Shape`."""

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


def _part_shared_counts(A: np.ndarray, B: np.ndarray | None = None) -> np.ndarray:
    """Count, for each pair of columns, the rows where neither is NaN."""
    return cross_products(*((block == block).astype(np.float64) for block in (A, B) if block is not None))


def _shared_counts(x: TransformedData, y: TransformedData | None) -> np.ndarray:
    """Return the number of rows that each pair shares, or one number if there are no gaps."""
    if x.has_gaps or (y or x).has_gaps:
        return summed_products(x, y, _part_shared_counts, keep_missing=True)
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
            n = _shared_counts(first, second)
            r[np.broadcast_to(n < (options.min_periods or 0), r.shape)] = np.nan
        if options.pvalues and has_gaps:  # filled gaps shrink r: its null variance is about shared / (n_x n_y)
            n = np.where(n >= min_rows, np.outer(first.observed, (second or first).observed) / np.maximum(n, 1), np.nan)
    tables = [r] if n is None or not options.pvalues else [r, _pvalues(r, n, first, second)]
    if options.consistent:
        tables[0] = np.asarray(xi_inverse(r, transform=x.scaling.transform))
    return tables


def _blocks(side: Side) -> list[tuple[Shape, np.ndarray]]:
    """List the variables that vary by their shape, in blocks that are small enough to be ranked."""
    width = max(LARGE_PART_SIZE // side.matrix.shape[0], 1)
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
