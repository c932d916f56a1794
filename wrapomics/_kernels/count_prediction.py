"""Predict each count of a single cell from its gene's neighbours, and give its negative binomial tail.

The lanes of a tile are cells, and its rows are genes. A gene has two predictors: how far the cell lies above
expectation in the neighbours that rise with it, and in those that fall.
"""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, helper, inlined, kernel
from .counts import count_spread
from .lanes import LANES, Vector, get_raw, greater, lane_sum, lesser, load, muladd, singles, sqrt, store

# The columns of a table with a row for each gene.
RATE, DISPERSION, WIDENING, PRIOR, RISING, FALLING = range(6)  # the last two are the sums expected at a depth of 1

# These are empirical, and from pbmc_facs. `python -m benchmarks cell_flags` measures the error rates and precision.
_LARGEST_LOG = 9.0  # of a fold change that the neighbours predict
_FITTED_DEVIATIONS = 4.0  # a count is capped so far above its mean in the fit, but never below 2
_MIN_RESIDUAL_DISPERSION, _MAX_RESIDUAL_DISPERSION = 0.02, 10.0
_NEWTON_STEPS = 8
# The far tail of real counts is heavier than a negative binomial's. So one count in 50 is taken from a wider one.
_WIDE_ODDS, _WIDE_MEAN, _WIDE_FACTOR, _WIDE_DISPERSION = 0.02, 1.3, 4.0, 0.2
_LARGEST_MEAN, _LARGEST_COUNT = 500.0, 10**6  # they bound the terms of a tail
_LEAST_PVALUE = 1e-37  # float32 holds it
_ACCURATE_TAIL = 1e-9  # below this, one minus the distribution function has lost its digits


@inlined
def _exp(x: Vector) -> Vector:
    """Return exp(x) to five digits, for |x| up to `_LARGEST_LOG`."""
    y = x * (1 / 32)
    y = 1.0 + y * (1.0 + y * (0.5 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120)))))
    for _ in range(5):
        y = y * y
    return y


@kernel
def cap_counts(starts: In, genes: In, counts: In, depths: In, table: In, b: float, out: Out) -> None:
    """Cap the counts of a CSR matrix where wrapping would start to fold them, so that no outlier predicts another."""
    for i in range(len(depths)):
        for at in range(starts[i], starts[i + 1]):
            j = np.uintp(genes[at])
            out[at] = counts[at]
            if counts[at] > 2:
                mean = table[j, RATE] * depths[i]
                out[at] = min(counts[at], mean + b * table[j, WIDENING] * count_spread(mean, table[j, DISPERSION]))


@helper
def _fill_tile(starts: In, genes: In, values: In, factor: float, tile: Out) -> None:
    for cell in range(len(starts) - 1):
        for at in range(starts[cell], starts[cell + 1]):
            tile[np.uintp(genes[at]), cell] = factor * values[at]


@inlined
def _weighted_sum(tile: Out, neighbors: In, weights: In, start: int, stop: int) -> Vector:
    even = odd = singles(0.0)
    for at in range(np.uintp(start), np.uintp(stop - 1 if stop > start else start), 2):
        even = muladd(singles(weights[at]), get_raw(tile, neighbors[at]), even)
        odd = muladd(singles(weights[at + np.uintp(1)]), get_raw(tile, neighbors[at + np.uintp(1)]), odd)
    if (stop - start) % 2:
        even = muladd(singles(weights[stop - 1]), get_raw(tile, neighbors[stop - 1]), even)
    return even + odd


@kernel
def neighbor_ratios(
    starts: In, genes: In, capped: In, depths: In, edges: In, neighbors: In, weights: In, table: In, tile: Out, out: Out
) -> None:
    """Set ``out[2 * gene + side, cell]`` to the ratio of the neighbours' observed sum to their expected one.

    ``edges[2 * gene + side]`` is where those neighbours start. ``depths`` and ``out`` are padded to whole vectors.
    ``tile`` holds zeros, and is left so.
    """
    for top in range(0, len(starts) - 1, LANES):
        own = starts[top : top + LANES + 1]
        _fill_tile(own, genes, capped, 1.0, tile)
        depth = load(depths, 0, top)
        for row in range(len(edges) - 1):
            prior, expected = table[row // 2, PRIOR], table[row // 2, RISING + row % 2]
            total = _weighted_sum(tile, neighbors, weights, edges[row], edges[row + 1])
            store(out, row, top, (total + prior) / muladd(depth, singles(expected), singles(prior)))
        _fill_tile(own, genes, capped, 0.0, tile)


@helper
def _newton_step(sums: Out, fit: Out) -> None:
    """Add to three coefficients their information's inverse times their score, by Cramer's rule, and at most 1."""
    a, b, c, d, e, f = sums[0] + 1.0, sums[1], sums[2], sums[3] + 1.0, sums[4], sums[5] + 1.0  # 1 is a weak prior
    aa, ab, ac, bb, bc, cc = d * f - e * e, c * e - b * f, b * e - c * d, a * f - c * c, b * c - a * e, a * d - b * b
    determinant = a * aa + b * ab + c * ac
    for at, (u, v, w) in enumerate(((aa, ab, ac), (ab, bb, bc), (ac, bc, cc))):
        fit[at] += min(max((u * sums[6] + v * sums[7] + w * sums[8]) / determinant, -1.0), 1.0)


@kernel
def regress_counts(counts: In, logs: In, depths: In, rates: In, sums: Out, out: Out) -> None:
    """Fit each row of ``counts`` to its two rows of ``logs``, as negative binomial about a capped count.

    ``out[gene]`` gets the intercept, the two slopes and the dispersion. Cells of depth 0 pad the rows.
    """
    for j in range(len(counts)):
        fit = out[j]
        fit[0] = fit[1] = fit[2] = 0.0
        fit[3] = 1.0
        for _ in range(_NEWTON_STEPS):
            w = wu = wv = wuu = wuv = wvv = r = ru = rv = excess = squares = singles(0.0)
            for i in range(0, counts.shape[1], LANES):
                u, v = load(logs, 2 * j, i), load(logs, 2 * j + 1, i)
                change = muladd(u, singles(fit[1]), muladd(v, singles(fit[2]), singles(fit[0])))
                mean = load(depths, 0, i) * rates[j] * _exp(lesser(greater(change, -_LARGEST_LOG), _LARGEST_LOG))
                inflation = muladd(mean, singles(fit[3]), singles(1.0))
                most = greater(muladd(sqrt(mean * inflation), singles(_FITTED_DEVIATIONS), mean), 2.0)
                count, share = lesser(load(counts, j, i), most), 1.0 / inflation
                weight, error = mean * share, (count - mean) * share
                w, wu, wv = w + weight, muladd(weight, u, wu), muladd(weight, v, wv)
                wuu, wuv, wvv = muladd(weight * u, u, wuu), muladd(weight * u, v, wuv), muladd(weight * v, v, wvv)
                r, ru, rv = r + error, muladd(error, u, ru), muladd(error, v, rv)
                excess, squares = excess + error * error - count * share * share, muladd(weight, weight, squares)
            for at, total in enumerate((w, wu, wv, wuu, wuv, wvv, r, ru, rv)):
                sums[at] = lane_sum(total)
            _newton_step(sums, fit)
            fit[3] = min(
                max(lane_sum(excess) / (lane_sum(squares) + 1e-30), _MIN_RESIDUAL_DISPERSION), _MAX_RESIDUAL_DISPERSION
            )


@helper
def _tail(count: float, mean: float, dispersion: float) -> tuple[float, float]:
    """Return the negative binomial's probabilities of at least ``count``, and of at least 1."""
    odds = dispersion * mean
    size, share = 1 / dispersion, odds / (1 + odds)
    some = -math.expm1(-size * math.log1p(odds))
    term, tail = math.exp(-size * math.log1p(odds)) * size * share, some
    for k in range(1, min(int(count), _LARGEST_COUNT)):
        tail -= term
        term *= share * (size + k) / (k + 1)
    if tail < _ACCURATE_TAIL * some:  # the terms fall at least as fast as the slower of these geometric series
        tail = term / (1 - min(share * max((size + count) / (count + 1), 1.0), 1 - 1e-9))
    return tail, some


@kernel
def judge_counts(
    starts: In, genes: In, counts: In, depths: In, ratios: In, rates: In, fits: In, means: Out, pvalues: Out
) -> None:
    """Predict each stored count of a CSR matrix, and give the chance of one so high, given that it is not 0.

    A count of 1 is never surprising, and is not predicted.
    """
    for i in range(len(starts) - 1):
        for at in range(starts[i], starts[i + 1]):
            j, count = np.uintp(genes[at]), np.float64(counts[at])
            means[at], pvalues[at] = count, 1.0
            if count < 2:
                continue
            change = fits[j, 0] + fits[j, 1] * math.log(ratios[2 * j, i]) + fits[j, 2] * math.log(ratios[2 * j + 1, i])
            means[at] = mean = depths[i] * rates[j] * math.exp(min(max(change, -_LARGEST_LOG), _LARGEST_LOG))
            shrunk = max(mean / _LARGEST_MEAN, 1.0)  # the shape no longer depends on the mean, and the work does
            tail, some = _tail(count / shrunk, mean / shrunk, fits[j, 3])
            wide = _tail(count / shrunk, _WIDE_MEAN * mean / shrunk, _WIDE_FACTOR * fits[j, 3] + _WIDE_DISPERSION)
            pvalue = (tail + _WIDE_ODDS * wide[0]) / (some + _WIDE_ODDS * wide[1])
            pvalues[at] = min(max(pvalue, _LEAST_PVALUE), 1.0)
