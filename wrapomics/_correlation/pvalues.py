"""Test correlations against independence.

Student's t test is exact if either variable is normal, and close for wrapped ones. It fails for variables that are
mostly one value, such as genes with many zeros: under independence their r is skewed and heavy-tailed. The third and
fourth moments of r under permutation are known exactly (Pitman 1937), and such pairs get the tail of a gamma
distribution that matches them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, betaincc, betaincinv

from .._design.given import Given
from .._kernels.elementwise import ElementwiseMap
from .._matrix import Matrix
from .._runtime.parallel import parallel_map, spans
from .._scaling.standardize import Status
from .._scaling.transformed import (
    Shape,
    TransformedData,
)
from .._stats import gamma_tails
from .partial import stratified_moments
from .sides import Side

_MIN_ZERO_SHARE = 0.25  # a variable with this many zeros is tied, whatever its status
_MIN_NULL_SKEW = 0.15  # below this, the t test is within a factor of about 1.5 at p = 0.0001
_STEP, _STEPS = 1 / 160, 4096  # of the table of p-values, which so reaches a normal score of 25
_TABLE_FROM = 10_000  # pairs with one number of rows; for fewer, the table takes longer than they do
_TABLES = 64  # that are kept, of 100 kB each
_NEAR_ONE = 0.999  # beyond this, r² is rounded too much
_BLOCK_PAIRS = 2**15  # so that a block's temporary arrays stay in the cache


class _PowerSums(NamedTuple):
    """Of each column, centred and scaled to length 1: Σu³, Σu⁴, and whether many of its values are equal."""

    cubes: np.ndarray
    fourth_powers: np.ndarray
    is_tied: np.ndarray


def t_test(r: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Return the p-values of Student's t test, through the incomplete beta function, so that r = ±1 needs no care."""
    return np.asarray(betainc(np.where(n > 2, n / 2 - 1, np.nan), 0.5, (1 - r) * (1 + r)))


@lru_cache(_TABLES)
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


def interpolated_t_test(r: np.ndarray, n: float) -> np.ndarray:
    """Return the `t_test` of many float64 correlations of ``n`` rows, to nine digits."""
    table = _cubic_table(n)
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = (2 - n) * np.log1p(-r * r)
        places = np.sqrt(squares) * (1 / _STEP)
        is_beyond = ~(places < _STEPS) | (abs(r) > _NEAR_ONE)
    places[is_beyond] = 0
    steps = places.astype(np.intp)
    places -= steps
    logs = table[0].take(steps)
    for coefficients in table[1:]:
        logs *= places
        logs += coefficients.take(steps)
    pvalues = np.exp(np.minimum(logs - squares / 2, 0))
    pvalues[is_beyond] = t_test(r[is_beyond], np.array(n))
    return np.asarray(pvalues)


def _t_tests_below(r: np.ndarray, n: np.ndarray, limit: float) -> np.ndarray:
    """Return the `t_test` of a matrix, on threads, with 1 for most of the p-values that exceed ``limit``."""
    pvalues, rows = np.empty(r.shape), np.broadcast_to(n, r.shape)
    most = float(np.fmax.reduce(n, axis=None, initial=3))
    least = np.sqrt(1 - betaincinv(most / 2 - 1, 0.5, limit)) * (1 - 1e-6)
    sample = rows[:: max(len(r) // 64, 1)]
    sizes, counts = np.unique(sample if n.ndim else n, return_counts=True)
    common = sizes[(sizes > 2) & (counts * r.size > _TABLE_FROM * counts.sum())][-_TABLES:]

    def test(span: slice) -> None:
        own, out = r[span].astype(np.float64, copy=False).ravel(), pvalues[span].reshape(-1)
        m = rows[span].ravel() if n.ndim else n
        out[:] = np.where((own == own) & (m > 2), 1, np.nan)
        left = np.flatnonzero(abs(own) >= least)
        for size in common[::-1]:
            chosen, left = (left[m[left] == size], left[m[left] != size]) if n.ndim else (left, left[:0])
            out[chosen] = interpolated_t_test(own[chosen], float(size))
        out[left] = t_test(own[left], m[left] if n.ndim else n)

    parallel_map(test, spans(len(r), max(_BLOCK_PAIRS * (1 + len(common)) // max(r.shape[1], 1), 1)))
    return pvalues


def _column_power_sums(
    piece: Matrix, span: slice, to_unit_length: ElementwiseMap, mapped_zero: np.ndarray
) -> np.ndarray:
    u = to_unit_length.columns(span).dense(piece.dense(), np.empty(piece.shape))
    squares = u * u
    sums = [np.einsum("ij,ij->j", squares, each) for each in (u, squares)]
    return np.array([*sums, np.count_nonzero(u == mapped_zero[span], axis=0)])


def _part_power_sums(part: Matrix, _: slice, **maps: Any) -> np.ndarray:
    return np.hstack(part.by_columns(partial(_column_power_sums, **maps), size=_BLOCK_PAIRS * 2))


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


def _gamma_skew(skew: np.ndarray, kurtosis: np.ndarray) -> np.ndarray:
    """Return the skewness of a gamma distribution that has at least this skewness and this excess kurtosis."""
    return np.asarray(np.sqrt(np.maximum(skew**2, kurtosis / 1.5)))


class _Null(NamedTuple):
    """Which variables of two sides are tied, and how the correlations of such pairs vary under permutation.

    ``moments`` takes the pairs' positions and numbers of rows. It returns the number of rows for which the t test has
    their variance, their skewness and their excess kurtosis.
    """

    first_is_tied: np.ndarray
    second_is_tied: np.ndarray
    moments: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]


def _plain_null(x: TransformedData, y: TransformedData | None) -> _Null:
    a = _power_sums(x)
    b = a if y is None else _power_sums(y)

    def moments(i: np.ndarray, j: np.ndarray, m: np.ndarray) -> tuple[np.ndarray, ...]:
        # A pair that shares fewer rows has the same distributions, and so larger sums of powers.
        a_gain = np.maximum(x.observed[i] / m, 1)
        b_gain = np.maximum((y or x).observed[j] / m, 1)
        a4 = np.minimum(a.fourth_powers[i] * a_gain, 1)
        b4 = np.minimum(b.fourth_powers[j] * b_gain, 1)
        return m, *permutation_moments(m, a.cubes[i] * b.cubes[j] * np.sqrt(a_gain * b_gain), a4, b4)

    return _Null(a.is_tied, b.is_tied, moments)


def _stratified_null(x: Side, y: Side, given: Given) -> _Null | None:
    """Permute within the design's strata. Two variables that vary in the same few groups have few rows to go by."""
    assert x.is_tied is not None
    assert y.is_tied is not None
    if not (x.is_tied.any() or y.is_tied.any()):
        return None
    a, a_even = stratified_moments(x.data, given)
    b, b_even = (a, a_even) if y is x else stratified_moments(y.data, given)

    def moments(i: np.ndarray, j: np.ndarray, m: np.ndarray) -> tuple[np.ndarray, ...]:
        (rows, at_row), (columns, at_column) = (np.unique(each, return_inverse=True) for each in (i, j))
        second, third, fourth = a.columns(rows).cumulants(b.columns(columns))[:, at_row, at_column].astype(np.float64)
        even = np.maximum((a_even[rows] @ b_even[columns].T)[at_row, at_column], 1e-30)
        inflation, second = np.maximum(second / even, 1), np.where(second > 0, second, np.inf)
        gain = np.maximum(1 / (even * (m - 1)), 1)  # as in `_plain_null`
        return np.maximum(1 + (m - 1) / inflation, 2.01), third / second**1.5 * np.sqrt(gain), fourth / second**2 * gain

    return _Null(x.is_tied, y.is_tied, moments)


def pair_pvalues(r: np.ndarray, n: np.ndarray, x: Side, y: Side | None, limit: float) -> np.ndarray:
    """Return two-sided p-values for the correlations of x with y, or with itself, as if on ``n`` rows.

    A tied pair gets the larger of the t test's p-value and the gamma tail. A gamma distribution has an excess kurtosis
    of 1.5 times its squared skewness. Where r has more, a mixture of a more skewed gamma with its mirror image matches
    both moments, and has that gamma's two-sided tails.
    """
    pvalues, rows = _t_tests_below(r, n, limit), np.broadcast_to(n, r.shape)
    null = _plain_null(x.data, y and y.data) if x.given is None else _stratified_null(x, y or x, x.given)
    if null is None or not (null.first_is_tied.any() or null.second_is_tied.any()):
        return pvalues

    def correct(span: slice) -> None:
        is_tied = (null.first_is_tied[span, None] | null.second_is_tied) & (rows[span] >= 4) & (pvalues[span] <= limit)
        if y is None:
            np.fill_diagonal(is_tied[:, span], False)
        i, j = np.nonzero(is_tied)
        i += span.start
        m, skew, kurtosis = null.moments(i, j, rows[i, j])
        own, p, fewer = abs(r[i, j]), pvalues[i, j], m < rows[i, j]
        p[fewer] = t_test(own[fewer], m[fewer])
        skew = _gamma_skew(skew, kurtosis)
        far = skew > _MIN_NULL_SKEW
        p[far] = np.maximum(p[far], gamma_tails(own[far] * np.sqrt(m[far] - 1), skew[far]))
        pvalues[i, j] = p

    parallel_map(correct, spans(len(r), 64))
    return pvalues


def take_t_test(sides: list[Side]) -> list[np.ndarray]:
    """Return, for each side, variables without gaps among which every pair gets the t test of the wrapped values.

    A tied variable may be one of them, if no pair with it is skewed enough. The moments are bilinear in the two
    variables' sums of powers, so it is enough to try it with itself and with the extremes of the others.
    """
    n = sides[0].matrix.shape[0]
    are_whole = [(each.data.observed == n) & (each.shapes == Shape.continuous) & each.data.varies for each in sides]
    if sides[0].given is not None:
        return [is_whole & ~np.asarray(each.is_tied) for is_whole, each in zip(are_whole, sides, strict=True)]
    cubes, fourths, is_tied = map(np.concatenate, zip(*(_power_sums(each.data) for each in sides), strict=True))
    is_whole = np.concatenate(are_whole)
    others = np.flatnonzero(is_whole & ~is_tied)
    partners: list[tuple[np.ndarray | np.floating, np.ndarray]] = [(cubes, fourths)]
    partners += [(abs(cubes[others]).max(), end(fourths[others])) for end in (np.min, np.max) if len(others)]
    skews = [_gamma_skew(*permutation_moments(np.array(float(n)), cubes * c, fourths, f)) for c, f in partners]
    is_mild = np.max(skews, axis=0) < 0.999 * _MIN_NULL_SKEW
    return np.split(is_whole & (is_mild | ~is_tied), [len(are_whole[0])])[: len(sides)]
