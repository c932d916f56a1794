"""Small statistics that several methods use."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from scipy.special import erfc, gammainc, gammaincc, ndtr, ndtri

from ._kernels.elementwise import ZERO_IS_VALUE, ColumnRules, ElementwiseMap
from ._kernels.linear import capped_root_mean_squares
from ._kernels.scales import MEAN_CAPPED, SQUARE_CAP
from ._runtime.parallel import parallel_map, spans
from .transforms import Wrap

# Robust statistics of the rows of an array, which skip NaN.

_Result = TypeVar("_Result")

# Caps on a squared z-score, and the mean of the capped square at the normal. They withstand 16% and 30% of outliers.
_EFFICIENT_CAP = (2.5**2, 0.9775599834528071)
_RESISTANT_CAP = (SQUARE_CAP, MEAN_CAPPED)

_ROUNDING = 1e-12  # a spread below this share of the mean is the error of computing that mean

_BLOCK_VALUES = 2**16  # so that a block's temporary arrays stay in the cache
_MIN_BLOCK_ROWS = 256  # fewer make matrix products slow
_LINE_VALUES = 16  # in a cache line, and so the fewest rows of a transposed array that are worth reading
_PARTIAL_SUMS = 16  # each is one thread's task
_VALUES_WORTH_THREADS = 2**18  # with fewer, starting a thread takes about as long as it saves


def _blocks(A: np.ndarray, most_rows: int = _BLOCK_VALUES) -> list[slice]:
    values = _BLOCK_VALUES * (2 if A.size > _PARTIAL_SUMS * _BLOCK_VALUES else 1)  # threads then wait less for the GIL
    return spans(len(A), min(max(values // max(A.shape[1], 1), _MIN_BLOCK_ROWS), most_rows))


def by_blocks(function: Callable[[slice], _Result], A: np.ndarray, most_rows: int = _BLOCK_VALUES) -> list[_Result]:
    """Call ``function`` on spans of the rows of A, on several threads."""
    return parallel_map(function, _blocks(A, most_rows))


def sum_over_blocks(function: Callable[[slice], np.ndarray], A: np.ndarray) -> np.ndarray:
    """Add up the results of `by_blocks`, in a fixed order and holding only a few at a time."""
    blocks = _blocks(A)
    runs = [blocks[first::_PARTIAL_SUMS] for first in range(min(len(blocks), _PARTIAL_SUMS))]
    return np.asarray(sum(parallel_map(lambda run: sum(map(function, run)), runs)))


def along_rows(function: Callable[[np.ndarray], np.ndarray], A: np.ndarray) -> np.ndarray:
    """Return ``function(A)``, for a function that treats each row alone. A large array is shared among threads."""
    if A.size <= _VALUES_WORTH_THREADS:
        return function(A)
    rows = _LINE_VALUES * max(_BLOCK_VALUES // (_LINE_VALUES * A.shape[1]), 1)
    return np.concatenate(parallel_map(lambda span: function(A[span]), spans(len(A), rows)))


def evenly_spaced(chosen: np.ndarray, most: int) -> np.ndarray:
    """Return the positions of at most ``most`` of the true entries of a mask, spread evenly over them."""
    positions = np.flatnonzero(chosen)
    return positions[:: max(-(-len(positions) // most), 1)]


def without_infinities(values: np.ndarray) -> np.ndarray:
    """Return the values with NaN for ±inf, and without a copy if there is none."""
    return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def row_scales(residuals: np.ndarray, *, resistant: bool = False) -> np.ndarray:
    """Return each row's robust root mean square, which is consistent at the normal. It is 0 for a row of gaps."""
    cap = _RESISTANT_CAP if resistant else _EFFICIENT_CAP
    return along_rows(lambda rows: capped_root_mean_squares(rows, *cap), residuals)


def row_counts(values: np.ndarray) -> np.ndarray:
    """Return each row's number of values."""
    is_gap = np.isnan(values)
    return np.asarray(values.shape[1] - (is_gap.sum(axis=1) if is_gap.any() else np.zeros(len(values), np.intp)))


def row_means(values: np.ndarray, empty: float = 0.0) -> np.ndarray:
    """Return each row's mean, or ``empty`` for a row of gaps."""
    seen = ~np.isnan(values)
    count = values.shape[1] if seen.all() else seen.sum(axis=1)
    total = (values if seen.all() else np.where(seen, values, 0)).sum(axis=1, dtype=np.float64)
    return np.where(count > 0, total / np.maximum(count, 1), empty)


def zero_gaps(values: np.ndarray) -> np.ndarray:
    """Set the gaps to 0 in place, and return the array. It takes a fifth of the time of ``np.nan_to_num``."""
    np.copyto(values, 0, where=np.isnan(values))
    return values


def row_z_scores(values: np.ndarray) -> np.ndarray:
    """Return each row less its mean and over its root mean square, with 0 in gaps and in rows of equal values."""
    means = row_means(values)[:, None]
    deviations = zero_gaps(values - means)
    spreads = np.sqrt((deviations**2).mean(axis=1, keepdims=True))
    return np.asarray(deviations / np.where(spreads > _ROUNDING * abs(means), spreads, np.inf))


def wrapped(z: np.ndarray, widths: np.ndarray | float = 1.0) -> np.ndarray:
    """Return width × ψ(z / width) for the paper's wrapping function ψ, with a width for each column. Gaps become 0."""
    scale = np.broadcast_to(widths, z.shape[1])
    rules = ColumnRules(loc=0.0, scale=scale, centre=0.0, multiplier=1.0, fill=0.0, zero=ZERO_IS_VALUE)
    return ElementwiseMap(Wrap()._psi_params, rules.stacked()).dense(z)


def row_quantiles(values: np.ndarray, quantile: float) -> np.ndarray:
    """Return what ``np.nanquantile(values, quantile, axis=1)`` does, many times faster, and without a warning."""
    if values.shape[1] == 0:
        return np.full(len(values), np.nan)
    return along_rows(lambda rows: _row_quantiles(rows, quantile), values)


def _row_quantiles(values: np.ndarray, quantile: float) -> np.ndarray:
    ordered = np.array(values, order="C")
    ordered.sort(axis=1)  # NaN goes last
    position = quantile * np.maximum(row_counts(ordered) - 1, 0)
    rows = np.arange(len(values))
    below = ordered[rows, np.floor(position).astype(np.intp)]
    above = ordered[rows, np.ceil(position).astype(np.intp)]
    fraction = position % 1
    return np.asarray(below * (1 - fraction) + above * fraction)


# Positions, and labels that number groups from 0. In both, -1 stands for none.


def places_among(chosen: np.ndarray, d: int) -> np.ndarray:
    """Return the place of each of ``d`` positions among the ``chosen`` ones, or -1."""
    places = np.full(d + 1, -1, np.int32)  # any -1 among the chosen goes to the spare last entry
    places[chosen] = np.arange(len(chosen))
    return places[:d]


def renumbered(labels: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Number the kept groups from 0, and put the members of the others in none."""
    return np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)[labels]


def group_members(labels: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """Return the positions in each group, of which there are at least ``count``."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels + 1, minlength=count + 1)))[1:-1]


# Orders of the variables and the samples that depend on their values alone, and not on the input's order.

_SORTING_VARIABLES = 8  # each breaks the ties of those before


def _below_one(values: np.ndarray) -> np.ndarray:
    """Divide each row by a power of two, which is exact, so that no unit makes it overflow or underflow."""
    largest = np.fmax.reduce(abs(values), axis=1, keepdims=True, initial=0)
    return np.asarray(values * np.ldexp(1.0, -np.frexp(largest)[1].clip(-1000)))


def z_score_sums(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of the absolute z-scores of some variables in rows: for each variable, and for each sample."""
    sizes = abs(row_z_scores(_below_one(values)))
    return sizes.sum(axis=1), sizes.sum(axis=0)


def content_order(sums: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return an order of the variables and one of the samples, from the `z_score_sums` of consecutive blocks."""
    of_variables, of_samples = zip(*sums, strict=True)
    return np.argsort(np.concatenate(of_variables), kind="stable"), np.argsort(sum(of_samples), kind="stable")


def _distinct_steps(values: np.ndarray) -> np.ndarray:
    """Return each row's number of distinct values in float32, less one."""
    ordered = _below_one(values).astype(np.float32, order="C")
    ordered.sort(axis=1)
    return np.asarray((ordered[:, 1:] > ordered[:, :-1]).sum(axis=1))


def steady_order(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return orders of the variables, which are in rows, and of the samples, and each variable's mean absolute z-score.

    The samples are sorted by one of the variables with the fewest ties, so no change in another variable moves them.
    In `content_order`, one changed value can move a sample, and with it the places of all that it passes.
    """
    sums = by_blocks(lambda span: z_score_sums(without_infinities(values[span]).astype(float, copy=False)), values)
    variables, samples = content_order(sums)
    sizes = np.concatenate([of_variables for of_variables, _ in sums]) / values.shape[1]
    sorting = np.lexsort((sizes, along_rows(_distinct_steps, values)))[-_SORTING_VARIABLES:]
    return variables, samples[np.lexsort(values[np.ix_(sorting, samples)])], sizes


# Conversions between normal scores, p-values and false discovery rates.

_SADDLEPOINT_SHAPE = 50  # from here on the approximation is within 0.05%, and the exact function is ten times slower


def normal_cutoff(quantile: float) -> float:
    """Return the limit that the share ``quantile`` of normal scores stays within, which is √χ²₁(quantile)."""
    return -float(ndtri((1 - quantile) / 2))


def two_sided_pvalues(scores: np.ndarray) -> np.ndarray:
    """Return the p-values of normal scores. None is exactly 0, which a sparse matrix would not store."""
    return np.asarray(np.maximum(erfc(abs(scores) * 0.5**0.5), np.finfo(scores.dtype).tiny))


def qvalues(pvalues: np.ndarray, tests: int | None = None) -> np.ndarray:
    """Adjust p-values as Benjamini and Hochberg do. With ``tests``, they are the smallest of so many p-values."""
    order = np.argsort(pvalues)[: int((~np.isnan(pvalues)).sum())]
    ratios = pvalues[order] * ((tests or len(order)) / np.arange(1, len(order) + 1))
    out = np.full(len(pvalues), np.nan)
    out[order] = np.minimum(np.minimum.accumulate(ratios[::-1])[::-1], 1)
    return out


def fdr_threshold(pvalues: np.ndarray, tests: int, fdr: float) -> float:
    """Return the level below which p-values are discoveries at this rate. Those above ``fdr`` need not be given."""
    return fdr * max(int((qvalues(pvalues, tests) <= fdr).sum()), 1) / max(tests, 1)


def _saddlepoint_tail(z: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return the chance of a standardised gamma variable beyond ``z``, on its side of 0 (Barndorff-Nielsen 1986)."""
    excess = np.maximum(z / np.sqrt(shape), -1 + 1e-12)
    root = np.sqrt(2 * shape * (excess - np.log1p(excess)))
    return np.asarray(ndtr(-root - np.log(abs(z) / root) / root))


def gamma_tails(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Return P(|Z| >= z) for a gamma variable Z of mean 0, variance 1 and this skewness."""
    shape = 4 / skew**2
    tails = np.empty(shape.shape)
    near = (shape > _SADDLEPOINT_SHAPE) & (z >= 1)  # the approximation divides by zero at the mean
    tails[near] = _saddlepoint_tail(z[near], shape[near]) + _saddlepoint_tail(-z[near], shape[near])
    shape, distance = shape[~near], z[~near] * np.sqrt(shape[~near])
    tails[~near] = gammaincc(shape, shape + distance) + gammainc(shape, np.maximum(shape - distance, 0))
    return np.minimum(tails, 1, out=tails)
