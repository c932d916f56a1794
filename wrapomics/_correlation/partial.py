"""Correlations given covariates.

A variable's residuals from a robust regression are wrapped, and then made orthogonal to the design again. So their
products are partial correlations, whose t test has lost just the design's degrees of freedom. A variable with many
equal values has no robust fit, and its ranks take the place of the wrapped residuals.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._counts.scores import Moments
from .._design.given import ROUNDING, Given, ObservedGroups, Residuals, indicators, robust_residuals
from .._kernels.elementwise import ElementwiseMap
from .._matrix import Labels, Matrix, as_matrix
from .._runtime.memory import check_memory
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.standardize import StandardizeOptions, fit_sample, identity_standardizer
from .._scaling.transformed import (
    LONG_TAILED,
    Shape,
    TransformedData,
    UnitFree,
    are_irregular,
    bounded,
    fit_transform,
    mapped,
    shapes,
    unit_free,
)
from .._stats import group_members, row_means, row_quantiles, row_scales
from ..transforms import Pearson, Spearman, _Ranks
from .matrices import tile_pairs

_BLOCK_VALUES = 2**16  # that are regressed together, so that the temporary arrays stay in the cache
_BYTES_PER_VALUE = 20  # for the residuals, the final columns, and a copy of those
_HUGE = 1e30
_TILE = 128  # variables, whose sums over shared rows stay in the cache
_FLAT = 1e-10  # a sum of squares that falls below this share of what it was is rounding error
_TIED_SHARE = 0.4  # of a variable's values that are equal within their groups, as `bounded` asks of all values
_MOST_KURTOSIS = 4  # of the final values, for the t test to do. Wrapped normal ones have about 2
_CONCENTRATION_STEPS = 6  # enough for the mostly-zero tables of `python -m benchmarks correlations`
_MIN_EXACT_SHARE = 0.05  # of a variable's residuals. So many zeros in both of a pair make its test 5% too narrow


def _norms(Y: np.ndarray) -> np.ndarray:
    return np.sqrt(row_means(Y * Y))


def _longest_runs(Y: np.ndarray) -> np.ndarray:
    """Return how often each row has its most frequent value."""
    ordered, positions = np.sort(Y, axis=1), np.arange(1, Y.shape[1])
    starts = np.maximum.accumulate(positions * (ordered[:, 1:] != ordered[:, :-1]), axis=1)
    return np.asarray((positions - starts).max(axis=1, initial=0) + 1)


def _rank_scores(Y: np.ndarray, scaling: StandardizeOptions) -> np.ndarray:
    transform = scaling.transform if isinstance(scaling.transform, _Ranks) else Spearman()
    return np.asarray(transform._scores(Y.T).T)


def _projected(Y: np.ndarray, given: Given, is_exact: np.ndarray | bool) -> np.ndarray:
    """Return the residuals of least squares, with 0 for the variables of which the design leaves only rounding."""
    residuals = given.residuals(Y, is_exact)
    return np.asarray(residuals * (_norms(residuals) > ROUNDING * _norms(Y))[:, None])


def regression_residuals(Y: np.ndarray, given: Given, *, is_robust: bool) -> Residuals:
    """Return the `robust_residuals` of variables in rows, or the like from least squares."""
    if is_robust:
        return robust_residuals(Y, given)
    roots = np.sqrt(ObservedGroups(given, ~np.isnan(Y)).free_shares())
    return Residuals(given.residuals(Y), np.ones(Y.shape), np.broadcast_to(roots, Y.shape))


def _log_likelihoods(Y: np.ndarray, given: Given) -> np.ndarray:
    """Return each row's mean log likelihood under its robust fit with normal errors, up to a constant."""
    residuals = robust_residuals(Y, given)
    spreads = residuals.spreads * row_scales(residuals.studentized)[:, None]
    return -row_means(np.log(np.maximum(spreads, np.finfo(float).tiny)) + 0 * Y)


def unit_free_given(matrix: Matrix, kind: str, scaling: StandardizeOptions, given: Given | None) -> UnitFree:
    """Do as `unit_free`, but without the logarithms under which a design fits worse, by Box and Cox's criterion.

    A variable may owe its long tail to a covariate. Its logs are then curved in that, and would stay correlated.
    """
    values = unit_free(matrix, kind, scaling)
    if given is None or values.description != LONG_TAILED:
        return values
    gaps_to_nan = identity_standardizer(matrix, scaling).elementwise_map(keep_missing=True)
    matrix.check_dense_memory(4 * _BYTES_PER_VALUE)
    before, after = (mapped(each.loaded(), gaps_to_nan) for each in (matrix, values.matrix))
    changed = np.flatnonzero((abs(before - after) > 0).any(axis=0))
    plain, logs = (each[np.ix_(given.rows, changed)].T.copy() for each in (before, after))
    gains = _log_likelihoods(logs, given) - _log_likelihoods(plain, given)
    for j, gain, x, y in zip(changed, gains, plain, logs, strict=True):
        distinct, first, counts = np.unique(x[x == x], return_index=True, return_counts=True)
        slopes = abs(np.gradient(y[x == x][first], distinct)) if len(distinct) > 1 else np.ones(1)
        if len(distinct) > 1 and gain + np.average(np.log(np.maximum(slopes, 1e-300)), weights=counts) < 0:
            after[:, j] = before[:, j]
    description = values.description if (abs(before - after) > 0).any() else ""
    return UnitFree(as_matrix(after).with_labels(matrix.labels), description, values.is_irregular)


def _with_ties_aligned(Y: np.ndarray, is_tied: np.ndarray, given: Given) -> tuple[np.ndarray, np.ndarray]:
    """Find the variables that are tied within groups, each at its own value, as a batch's detection limit may be.

    Returns the values, with each group of those variables moved to a median of 0, and all that are tied.
    """
    for groups in given.large_groups:
        parts = [Y.take(rows, axis=1) for rows in groups]
        n_equal = sum((_longest_runs(part) - 1 for part in parts), np.zeros(len(Y)))
        if len(chosen := np.flatnonzero(~is_tied & (n_equal >= _TIED_SHARE * (Y == Y).sum(axis=1)))):
            Y, is_tied = Y.copy(), is_tied | np.isin(np.arange(len(Y)), chosen)
            for rows, part in zip(groups, parts, strict=True):
                Y[np.ix_(chosen, rows)] -= np.nan_to_num(row_quantiles(part[chosen], 0.5))[:, None]
    return Y, is_tied


def _have_tails(residuals: np.ndarray) -> np.ndarray:
    squares = residuals * residuals
    return np.asarray(row_means(squares * squares) > _MOST_KURTOSIS * row_means(squares) ** 2)


def _exact_fit_residuals(residuals: np.ndarray, given: Given) -> np.ndarray:
    """Refit each row to its smallest residuals, as least trimmed squares does. They become 0 if they lie on a plane.

    Zeros do so once a quantity has been regressed out of them. An inexact fit would leave them a trace of it.
    """
    for _ in range(_CONCENTRATION_STEPS):
        is_near = abs(residuals) <= np.maximum(row_quantiles(abs(residuals), _TIED_SHARE)[:, None], ROUNDING)
        design = ObservedGroups(given, is_near)
        residuals = residuals - design.fitted(design.coordinates(np.where(is_near, residuals, 0), slice(None)))
    return np.where(abs(residuals) <= ROUNDING, 0, residuals)


def _adjusted(
    Y: np.ndarray, is_tied: np.ndarray, is_irregular: np.ndarray, given: Given, scaling: StandardizeOptions
) -> list[np.ndarray]:
    """Return the fields of `Adjusted` for variables in rows, of which some are tied or were irregular."""
    Y = Y - np.nan_to_num(row_quantiles(Y, 0.5))[:, None]
    is_plain, sizes = isinstance(scaling.transform, Pearson), np.where(Y == 0, np.nan, abs(Y))
    with np.errstate(over="ignore"):  # in units in which neither squares nor float32 overflow
        Y = np.clip(Y / np.nan_to_num(row_quantiles(sizes, 1 if is_plain else 0.5), nan=1)[:, None], -_HUGE, _HUGE)
    if is_plain:
        final = _projected(Y, given, False)
        return [final, final, np.zeros(len(Y), bool), is_tied]
    Y, is_tied = _with_ties_aligned(Y, is_tied, given)
    residuals = robust_residuals(Y, given)
    if given.space.rank and len(suspects := np.flatnonzero(~is_tied & _have_tails(residuals.studentized))):
        exact = _exact_fit_residuals(residuals.values[suspects], given)
        is_found = (exact == 0).sum(axis=1) > np.maximum(_TIED_SHARE * (exact == exact).sum(axis=1), 3 * given.used_df)
        Y[suspects[is_found]], is_tied = exact[is_found], is_tied | np.isin(np.arange(len(Y)), suspects[is_found])
    studentized, is_exact = residuals.studentized, np.isnan(residuals.roots)
    block = as_matrix(studentized.T)
    as_values = replace(scaling if scaling.wraps else StandardizeOptions(), zeros="value", fit_rows=None)
    data = bounded(TransformedData(block, fit_sample(block, as_values, Labels()), Labels(), block.dtype))
    scores = (data.values(keep_missing=True) - data.fit.loc).T * residuals.roots
    to_rank = np.where(is_exact, 0 * Y, studentized)
    is_ranked = is_tied | (shapes(data) != Shape.continuous) | ~np.isfinite(data.fit.loc)
    if len(suspects := np.flatnonzero(is_irregular & ~is_ranked)):
        is_ranked[suspects] = are_irregular(studentized[suspects], as_values)
    to_rank[is_tied] = Y[is_tied]
    if len(chosen := np.flatnonzero(is_ranked | (not scaling.wraps))):
        to_rank[chosen] = scores[chosen] = _rank_scores(to_rank[chosen], scaling)
    final = _projected(np.where(is_exact, 0 * Y, scores), given, is_exact)
    final[~(abs(residuals.values) > 0).any(axis=1)] *= 0
    n_exact = ((studentized == 0) | given.in_flat_groups(Y)).sum(axis=1)
    return [final, to_rank, is_ranked, is_ranked | _have_tails(final) | (n_exact >= _MIN_EXACT_SHARE * Y.shape[1])]


def _adjusted_part(
    part: Matrix,
    span: slice,
    gaps_to_nan: ElementwiseMap,
    hints: np.ndarray,
    given: Given,
    scaling: StandardizeOptions,
) -> tuple[slice, list[np.ndarray]]:
    Y = mapped(part, gaps_to_nan.columns(span)).T.take(given.rows, axis=1)
    width = max(_BLOCK_VALUES // len(given.rows), 1)
    blocks = [
        _adjusted(Y[own], hints[0, span][own], hints[1, span][own], given, scaling) for own in spans(len(Y), width)
    ]
    return span, [np.concatenate(each) for each in zip(*blocks, strict=True)]


def _as_data(final: np.ndarray, labels: Labels) -> TransformedData:
    """Describe columns that need no more than to be scaled."""
    as_they_are = StandardizeOptions(transform=Pearson(), zeros="value", fit_rows=None)
    return fit_transform(as_matrix(final).with_labels(labels), as_they_are)


class Adjusted(NamedTuple):
    """Variables given a design, in its rows."""

    data: TransformedData  # orthogonal to the design. A variable that it explains wholly does not vary
    to_rank: Matrix  # the residuals, or the ranks of the variables that have no robust fit
    is_ranked: np.ndarray
    is_tied: np.ndarray  # whether its test must allow for equal values

    @classmethod
    def of(cls, matrix: Matrix, scaling: StandardizeOptions, hints: np.ndarray, given: Given) -> Adjusted:
        """Regress a matrix of all the samples. The result is dense, and in memory.

        The two rows of ``hints`` say which variables are tied, and which were too irregular to be wrapped.
        """
        n, d = len(given.rows), matrix.shape[1]
        remedy = "Pass fewer variables or samples, or take the covariates out first, with wrapomics.pp.correct_batches."
        check_memory(n * d * _BYTES_PER_VALUE, f"The residuals of {n:,} x {d:,} values", remedy)
        gaps_to_nan = identity_standardizer(matrix, scaling).elementwise_map(keep_missing=True)
        adjust = partial(_adjusted_part, gaps_to_nan=gaps_to_nan, hints=hints, given=given, scaling=scaling)
        final, to_rank, flags = np.empty((n, d)), np.empty((n, d), np.float32), np.empty((2, d), bool)
        with serial_blas:
            for span, (own, residuals, *own_flags) in matrix.stream_columns(adjust, "Covariates", size=2**19):
                final[:, span], to_rank[:, span], flags[:, span] = own.T, residuals.T, own_flags
        labels = Labels(**{name: getattr(matrix.labels, name) for name in ("columns", "masked", "non_numeric")})
        return cls(_as_data(final, labels), as_matrix(to_rank), *flags)


def ranks_given(to_rank: Matrix, given: Given) -> TransformedData:
    """Rank some columns of `Adjusted.to_rank`, and make them orthogonal to the design."""

    def rank(part: Matrix, _: slice) -> np.ndarray:
        ranks = _rank_scores(part.dense().T.astype(np.float64), StandardizeOptions())
        return _projected(ranks, given, given.in_flat_groups(ranks)).T

    return _as_data(np.hstack(to_rank.by_columns(rank, size=_BLOCK_VALUES)), Labels())


def _shared_tile(A: np.ndarray, B: np.ndarray, given: Given, groups: list[np.ndarray]) -> list[np.ndarray]:
    """Return what `shared_partial_correlation` does, for columns of length 1 that have NaN in their gaps.

    Each pair has its own matrix of the products of the covariates and its two variables, over its shared rows and
    within the groups. The covariates are swept out of all these matrices together.
    """
    in_a, in_b = (A == A).astype(np.float64), (B == B).astype(np.float64)
    A, B, k = np.nan_to_num(A), np.nan_to_num(B), given.space.rank
    factors = [(in_a * column[:, None], in_b) for column in given.space.basis.T] + [(A, in_b), (in_a, B)]
    entries = list(combinations_with_replacement(range(k + 2), 2))
    products = {(p, q): (factors[p][0] * factors[q][0]).T @ (factors[p][1] * factors[q][1]) for p, q in entries}
    floors = [_FLAT * products[p, p] + _FLAT**2 for p in range(k + 2)]
    used_df = np.full((A.shape[1], B.shape[1]), len(groups) - 1.0)
    has_gap = ~(in_a.all(axis=1) & in_b.all(axis=1))
    for rows in groups:
        if has_gap[rows].any():  # else all sums are 0
            size = in_a[rows].T @ in_b[rows]
            used_df -= size == 0
            weight = np.maximum(size, 1) ** -0.5
            sums = [left[rows].T @ right[rows] * weight for left, right in factors]
            for p, q in entries:
                products[p, q] -= sums[p] * sums[q]
    for p in range(k):
        is_informed = products[p, p] > floors[p]
        used_df += is_informed
        inverse = is_informed / np.where(is_informed, products[p, p], 1)
        for q in range(p + 1, k + 2):
            slope = products[p, q] * inverse
            for s in range(q, k + 2):
                products[q, s] -= slope * products[p, s]
    a, b = (np.where(products[p, p] > floors[p], products[p, p], np.nan) for p in (k, k + 1))
    return [products[k, k + 1] / np.sqrt(a * b), in_a.T @ in_b, used_df]


def shared_partial_correlation(x: TransformedData, y: TransformedData | None, given: Given) -> np.ndarray:
    """Return each pair's correlation over its shared rows, their number, and the degrees of freedom used up there."""
    A, B = (mapped(each.matrix, each.unit_length_map(keep_missing=True)) for each in (x, y or x))
    out, groups = np.empty((3, A.shape[1], B.shape[1])), group_members(given.groups)

    def fill(tile: tuple[slice, slice]) -> None:
        top, left = tile
        own = np.array(_shared_tile(A[:, top], B[:, left], given, groups))
        out[:, top, left] = own if y is not None or top != left else (own + own.transpose(0, 2, 1)) / 2
        if y is None and top != left:
            out[:, left, top] = own.transpose(0, 2, 1)

    with serial_blas:
        parallel_map(fill, tile_pairs(A.shape[1], None if y is None else B.shape[1], _TILE), "Correlating")
    return out


def stratified_moments(data: TransformedData, given: Given) -> tuple[Moments, np.ndarray]:
    """Return the columns' moments within the strata of the design, and the table of variances for an even spread."""
    members = indicators(given.strata).T

    def of_part(part: Matrix, _: slice) -> tuple[Moments, np.ndarray]:
        values = part.dense()
        sizes, values = np.maximum(members @ (values == values).astype(np.float64), 1).T, np.nan_to_num(values)
        values = values / np.maximum(abs(values).max(axis=0), np.finfo(float).tiny)
        squares = values * values
        sums = np.array([members @ each for each in (values, squares, squares * values, squares * squares)]).T
        moments = Moments.of(sums, sizes)
        moments.tables[2] *= sizes > 3  # products of two or three values have no long tails
        return moments, np.sqrt(sizes - 1) / np.maximum((sizes - 1).sum(axis=1, keepdims=True), 1)

    moments, even = zip(*data.matrix.by_columns(of_part), strict=True)
    return Moments.joined(moments), np.concatenate(even)
