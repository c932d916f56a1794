"""Negative binomial models for the counts of single cells."""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, helper, inlined, kernel
from .elementwise import PsiParams
from .lanes import LANES, Vector, get_raw, greater, lane_sum, lesser, load, muladd, singles, sqrt, store

# ------------------------------------------------------------------------------
# Wrap the counts of single cells about a negative binomial mean. The kernels read the stored entries alone.
#
# Cells are in bins of like depth, and all zeros of one gene and one bin share a wrapped value.

# These are empirical. `python -m benchmarks cells` measures the resulting error rates and precision.
_WIDTH = 2.0  # of the wrapping function, which so starts at 3 standard deviations
_EXTRA_SPREAD = 0.5  # in counts; it keeps a count of 1 or 2 ordinary in the rarest gene
_FOLDED_SHARE = 0.02  # of a gene's cells at most, so that the markers of a minority survive
_MIN_DISPERSION, _MAX_DISPERSION = 0.01, 20.0
_ROUNDS = 3
_BISECTIONS = 16  # for a quantile, which is then within 0.02%


@helper
def _wrapped(value: float, mean: float, spread: float, psi_params: PsiParams) -> float:
    _, b, c, q1, q2 = psi_params
    if abs(value - mean) <= b * spread:
        return value
    z = (value - mean) / spread
    return mean + spread * math.copysign(q1 * math.tanh(q2 * max(c - abs(z), 0.0)), z)


@helper
def count_spread(mean: float, dispersion: float) -> float:
    """Return the unit of the wrapping function for a count with this mean."""
    return _WIDTH * (math.sqrt(mean + dispersion * mean * mean) + _EXTRA_SPREAD)


@helper
def _widening(ratios: Out, count: int, most: float) -> float:
    """Return the least factor from 1 up that at most ``most`` of the first ``count`` ratios exceed."""
    low = high = 1.0
    if count <= most:
        return 1.0
    for at in range(count):
        high = max(high, ratios[at])
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        beyond = 0
        for at in range(count):
            beyond += ratios[at] > middle
        low, high = (middle, high) if beyond > most else (low, middle)
    return high


@helper
def _fit_one(
    values: In, bins: In, first: int, last: int, table: In, psi_params: PsiParams, work: Out, own: Out
) -> None:
    """Fit one gene in the group with the bins ``first`` to ``last``. ``own`` gets its rate, dispersion and widening."""
    depths, sizes = table[0], table[1]
    wrapped, ratios, n_zeros, wrapped_zeros, means, spreads = work[0], work[1], work[2], work[3], work[4], work[5]
    n = total_depth = 0.0
    for k in range(first, last):
        n_zeros[k], wrapped_zeros[k] = sizes[k], 0.0
        n, total_depth = n + sizes[k], total_depth + sizes[k] * depths[k]
    for at in range(len(values)):
        wrapped[at] = values[at]
        n_zeros[bins[at]] -= 1
    for _ in range(_ROUNDS):
        total = excess = squared_means = 0.0
        for at in range(len(values)):
            total += wrapped[at]
        for k in range(first, last):
            total += n_zeros[k] * wrapped_zeros[k]
        rate = total / total_depth
        for k in range(first, last):
            means[k] = rate * depths[k]
            excess += n_zeros[k] * (wrapped_zeros[k] - means[k]) ** 2 - sizes[k] * means[k]
            squared_means += sizes[k] * means[k] ** 2
        for at in range(len(values)):
            excess += (wrapped[at] - means[bins[at]]) ** 2
        dispersion = min(max(excess / max(squared_means, 1e-12), _MIN_DISPERSION), _MAX_DISPERSION)
        for k in range(first, last):
            spreads[k] = count_spread(means[k], dispersion)
        count = 0
        for at in range(len(values)):
            if values[at] - means[bins[at]] > psi_params[1] * spreads[bins[at]]:
                ratios[count] = (values[at] - means[bins[at]]) / (psi_params[1] * spreads[bins[at]])
                count += 1
        widening = _widening(ratios, count, _FOLDED_SHARE * n)
        for k in range(first, last):
            wrapped_zeros[k] = _wrapped(0.0, means[k], widening * spreads[k], psi_params)
        for at in range(len(values)):
            wrapped[at] = _wrapped(values[at], means[bins[at]], widening * spreads[bins[at]], psi_params)
        own[0], own[1], own[2] = rate, dispersion, widening


@kernel
def fit_genes(
    starts: In, values: In, bins: In, group_starts: In, table: In, psi_params: PsiParams, work: Out, out: Out
) -> None:
    """Fit each gene in each group, and set ``out[gene, group]`` to its rate, dispersion and widening.

    A gene's entries, from ``starts``, are in the order of their groups, each of which has the bins from
    ``group_starts``. ``table`` has the bins' depths and sizes. ``work`` has six rows, as long as there are cells.
    """
    for j in range(len(out)):
        begin = starts[j]
        for group in range(len(group_starts) - 1):
            end = begin
            while end < starts[j + 1] and bins[end] < group_starts[group + 1]:
                end += 1
            first, last = group_starts[group], group_starts[group + 1]
            _fit_one(values[begin:end], bins[begin:end], first, last, table, psi_params, work, out[j, group])
            begin = end


@kernel
def score_columns(
    starts: In, cells: In, bins: In, factors: In, groups: In, depths: In, fits: In, psi_params: PsiParams, values: Out
) -> None:
    """Replace each count of a CSC matrix by its score, less that of a zero.

    ``bins`` and ``factors`` have an entry for each cell, and ``groups`` and ``depths`` for each bin.
    """
    for j in range(len(starts) - 1):
        for at in range(starts[j], starts[j + 1]):
            cell = np.uintp(cells[at])
            fit = fits[j, groups[bins[cell]]]
            mean = fit[0] * depths[bins[cell]]
            spread = fit[2] * count_spread(mean, fit[1])
            wrapped = _wrapped(values[at] * factors[cell], mean, spread, psi_params)
            values[at] = (wrapped - _wrapped(0.0, mean, spread, psi_params)) / (1 + fit[1] * mean)


@kernel
def add_module_terms(
    starts: In, genes: In, counts: In, columns: In, depths: In, table: In, module: In, b: float, work: Out, out: Out
) -> None:
    """Add to ``out[cell, module]`` its genes' scores times their slopes, and the information on their common factor.

    ``table[columns[gene]]`` has the rate, dispersion, widening and slope, and ``work`` has as many zeros. Counts are
    clipped and not wrapped, since the cells that express a module most must not get the score of a typical one.
    """
    for i in range(len(depths)):
        for at in range(starts[i], starts[i + 1]):
            if columns[genes[at]] >= 0:
                work[columns[genes[at]]] = counts[at]
        for j in range(len(table)):
            mean, dispersion, slope = table[j, 0] * depths[i], table[j, 1], table[j, 3]
            limit, weight = b * table[j, 2] * count_spread(mean, dispersion), slope / (1 + dispersion * mean)
            out[i, module[j], 0] += weight * min(max(work[j] - mean, -limit), limit)
            out[i, module[j], 1] += weight * slope * mean
            work[j] = 0


# ------------------------------------------------------------------------------
# Predict each count of a single cell from its gene's neighbours, and give its negative binomial tail.
#
# The lanes of a tile are cells, and its rows are genes. A gene has two predictors: how far the cell lies above
# expectation in the neighbours that rise with it, and in those that fall.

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
