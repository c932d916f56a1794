"""Wrap the counts of single cells about a negative binomial mean. The kernels read the stored entries alone.

Cells are in bins of like depth, and all zeros of one gene and one bin share a wrapped value.
"""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, helper, kernel
from .psi import PsiParams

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
