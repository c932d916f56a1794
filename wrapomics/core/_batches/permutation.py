"""P-values for batch effects, by permuting the batch labels within strata.

There are two signals: the samples' shares of flagged cells, and the variance between batches of the wrapped data.
Neither was fitted with the labels, so the p-values are exact. In arrays over labellings, row 0 is the true one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.groups import within_sums
from ..._kernels.tiles import padded
from ..._runtime.parallel import parallel_map, spans
from .design import BatchDesign

PERMUTED_ROWS = 2000  # a permutation costs the square of this
_PER_TASK = 64  # permutations; each task has a seed of its own, so this is part of the result
_Z_TIE_TOLERANCE = 1e-4  # the sums are taken in float32
_TIE_TOLERANCE = 1e-6  # of a statistic's range: a permutation that only renames the batches must tie with the data


class PermutationPValues(NamedTuple):
    """P-values of both signals together and of each: overall, then for every batch."""

    pvalue: float
    pvalue_flags: float
    pvalue_variance: float
    batch_pvalues: np.ndarray  # 4 x batches: those three, then the first adjusted for the number of batches
    share_by_chance: float  # of the variance, that lies between the permuted batches on average


def permutation_pvalues(statistics: np.ndarray) -> np.ndarray:
    """Return each entry's upper-tail p-value within its column, for statistics of shape (labellings, m)."""
    out = np.empty(statistics.shape)
    for j, values in enumerate(statistics.T):
        ordered = np.sort(values)
        out[:, j] = len(values) - np.searchsorted(ordered, values - _TIE_TOLERANCE * (ordered[-1] - ordered[0]))
    return out / len(statistics)


def _standardized(statistics: np.ndarray) -> np.ndarray:
    """Standardise each column over the labellings. A column that varies only by rounding becomes 0."""
    spread = statistics.std(axis=0)
    varies = spread > _TIE_TOLERANCE * abs(statistics).max(axis=0)
    return np.asarray((statistics - statistics.mean(axis=0)) / np.where(varies, spread, np.inf))


def _min_p_test(pvalues: np.ndarray) -> float:
    """Combine tests by Tippett's minimum p-value, calibrated by the permutations.

    ``pvalues`` has the shape (labellings, tests). Ties in the minimum are broken by the product.
    """
    least = pvalues.min(axis=1)
    product = np.log(pvalues).sum(axis=1)
    wins_tie = (least == least[0]) & (product <= product[0] + 1e-9)
    return float(np.mean((least < least[0]) | wins_tie))


def over_labellings(
    function: Callable[[np.ndarray], np.ndarray], design: BatchDesign, trials: int, seed: int
) -> list[np.ndarray]:
    """Call ``function`` on blocks of batch codes, of shape (labellings, n): the true ones, then ``trials`` permuted."""

    def call(span: slice) -> np.ndarray:
        codes = design.shuffled(span.stop - span.start, np.random.default_rng([seed, span.start]))
        if span.start == 0:
            codes[0] = design.batch
        return function(codes)

    return parallel_map(call, spans(trials + 1, _PER_TASK), "Permuting")


def batch_sums(design: BatchDesign, gram: np.ndarray, shares: np.ndarray, trials: int, seed: int) -> np.ndarray:
    """Compute both signals for every batch, under the true labels and ``trials`` permutations.

    Returns an array of shape (3, trials + 1, batches): the sum of ``shares`` over the batch; the sum of ``gram``
    over all pairs within it, which is the squared length of the batch's total; and its size.
    """
    n = len(gram)
    batches = len(design.names)
    upper = np.zeros((n, padded(n)), np.float32)
    upper[:, :n] = (np.triu(gram) + np.triu(gram, 1)) / (np.trace(gram) or 1)

    def sums(codes: np.ndarray) -> np.ndarray:
        labellings = np.full((len(codes), padded(n)), -1, np.float32)
        out = np.zeros((3, len(codes), batches))
        labellings[:, :n] = codes
        out[0] = [np.bincount(row, shares, batches) for row in codes]
        out[2] = design.sizes if design.subject is None else [np.bincount(row, minlength=batches) for row in codes]
        within_sums(upper, labellings, out[1])
        return out

    return np.concatenate(over_labellings(sums, design, trials, seed), axis=1)


def permutation_test(
    design: BatchDesign, gram: np.ndarray, shares: np.ndarray, trials: int, seed: int
) -> PermutationPValues:
    """Test for batch effects, overall and in each batch.

    ``gram`` holds the inner products of the wrapped samples, of shape (n, n), and ``shares`` their shares of flagged
    cells. Each signal is summed over the batches, which detects many small effects, and is also taken at its most
    unusual batch, which detects one large effect among many batches.
    """
    testable = np.flatnonzero(design.information)
    per_batch = np.full((4, len(design.names)), np.nan)
    if len(testable) == 0:
        return PermutationPValues(np.nan, np.nan, np.nan, per_batch, np.nan)
    gram = design.centred(design.centred(gram).T)
    shares = design.centred(shares[:, None])[:, 0]
    excess_flags, scatter, sizes = batch_sums(design, gram, shares, trials, seed)[:, :, testable]
    excess_flags = excess_flags.round(12)  # so that equal shares tie, whatever their rounding
    flags_z = _standardized(excess_flags)
    scatter_z = _standardized(scatter)

    statistics = [
        (excess_flags**2 / sizes).sum(axis=1),
        flags_z.max(axis=1),
        (scatter / sizes).sum(axis=1),
        scatter_z.max(axis=1),
    ]
    overall = permutation_pvalues(np.column_stack(statistics))

    by_flags = permutation_pvalues(excess_flags)
    by_variance = permutation_pvalues(scatter)
    by_both = [_min_p_test(np.column_stack(pair)) for pair in zip(by_flags.T, by_variance.T, strict=True)]
    # Westfall and Young's adjustment compares each batch with the most unusual batch of every labelling.
    larger_z = np.maximum(flags_z, scatter_z)
    adjusted = (larger_z.max(axis=1)[:, None] >= larger_z[0] - _Z_TIE_TOLERANCE).mean(axis=0)
    per_batch[:, testable] = [by_both, by_flags[0], by_variance[0], np.maximum(adjusted, by_both)]
    return PermutationPValues(
        pvalue=_min_p_test(overall),
        pvalue_flags=_min_p_test(overall[:, :2]),
        pvalue_variance=_min_p_test(overall[:, 2:]),
        batch_pvalues=per_batch,
        share_by_chance=float(statistics[2][1:].mean()),
    )
