"""Test by permutation for batch effects, and size them.

Batch labels are permuted within strata. There are two signals: the samples' shares of flagged values, and the variance
of the clipped data between batches. Neither was fitted with the labels, so the p-values are exact. In arrays over
labellings, row 0 is the true one.

Sizes come from a one-way analysis of variance. If S is a batch's sum of values that are centred within strata, and m
its size, the sum of squares between batches is Σ S² / m, and the batch's shift is S / `BatchDesign.information`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._components.solvers import row_products
from .._kernels.elementwise import ElementwiseMap
from .._kernels.linear import within_sums
from .._kernels.tiles import padded
from .._matrix import Matrix
from .._runtime.memory import check_memory
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.standardize import StandardizeOptions
from .._scaling.transformed import TransformedData, fit_transform, mapped
from .._schema import Part, stored
from ..transforms import Huber
from .design import BatchDesign

PERMUTED_ROWS = 2000  # a permutation costs the square of this
_PER_TASK = 64  # permutations; each task has a seed of its own, so this is part of the result
_SUMMED_VALUES = 2**17  # at a time, so that they stay in the cache
_Z_TIE_TOLERANCE = 1e-4  # the sums are taken in float32
_TIE_TOLERANCE = 1e-6  # of a statistic's range: a permutation that only renames the batches must tie with the data

# Clipping would understate a small batch's shift. For sizes of effects, values are capped at this many deviations.
_CAP = 5.0


def clipped_values(matrix: Matrix, scaling: StandardizeOptions) -> TransformedData:
    """Return the values whose variance is tested, which Huber's function clips.

    Wrapping would move a far group of under half of the samples back to the centre, and so hide the largest effects.
    """
    return fit_transform(matrix, replace(scaling, transform=Huber()))


class _PermutationPValues(NamedTuple):
    """P-values of both signals together and of each: overall, then for every batch."""

    pvalue: float
    pvalue_flags: float
    pvalue_variance: float
    batch_pvalues: np.ndarray  # 4 x batches: those three, then the first adjusted for the number of batches
    share_by_chance: float  # of the variance, that lies between the permuted batches on average


def permutation_pvalues(statistics: np.ndarray) -> np.ndarray:
    """Return each statistic's upper-tail p-value within its column, for statistics of shape (labellings, m)."""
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
) -> _PermutationPValues:
    """Test for batch effects, overall and in each batch.

    ``gram`` holds the inner products of the clipped samples, of shape (n, n), and ``shares`` their shares of flagged
    values. Each signal is summed over the batches, which detects many small effects, and is also taken at its most
    unusual batch, which detects one large effect among many batches.
    """
    testable = np.flatnonzero(design.information)
    per_batch = np.full((4, len(design.names)), np.nan)
    if len(testable) == 0:
        return _PermutationPValues(np.nan, np.nan, np.nan, per_batch, np.nan)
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
    return _PermutationPValues(
        pvalue=_min_p_test(overall),
        pvalue_flags=_min_p_test(overall[:, :2]),
        pvalue_variance=_min_p_test(overall[:, 2:]),
        batch_pvalues=per_batch,
        share_by_chance=float(statistics[2][1:].mean()),
    )


class _AnovaSums(NamedTuple):
    """Sums of values that are centred within strata."""

    sums: np.ndarray  # batches x variables
    total: np.ndarray  # each variable's sum of squares


def _part_sums(part: Matrix, span: slice, design: BatchDesign, maps: list[ElementwiseMap]) -> np.ndarray:
    """Return, for each map of these rows, the sums by batch, the sums by stratum and the sum of squares, stacked."""
    batches = design.batches[:, span]
    strata = design.strata[:, span]
    known = design.batch[span] >= 0

    def of_columns(piece: Matrix, columns: slice) -> np.ndarray:
        blocks = (mapped(piece, mapping.columns(columns)) for mapping in maps)
        return np.array([np.vstack([batches @ x, strata @ x, np.square(x[known]).sum(axis=0)]) for x in blocks])

    return np.concatenate(part.by_columns(of_columns, size=_SUMMED_VALUES), axis=2)


def _anova_sums(transformed: TransformedData, design: BatchDesign) -> tuple[_AnovaSums, _AnovaSums, np.ndarray]:
    """Sum the data by batch, in one pass.

    Returns the sums of the clipped columns scaled to length 1, the sums of the z-scores capped at `_CAP`, and each
    variable's scale, which turns those z-scores into the data's units.
    """
    fit = transformed.fit
    batches, strata = design.counts.shape
    check_memory(
        (batches + strata) * transformed.matrix.shape[1] * 96,
        f"Sums for {batches:,} batches and {strata:,} strata",
        "Check that these are the right columns, or use fewer variables.",
    )
    unit = np.where(transformed.varies, transformed.sigma, 0.0)
    capped = replace(fit, scaling=replace(fit.scaling, transform=Huber(_CAP))).elementwise_map(
        keep_missing=False,
        centre=transformed.mean,
        multiplier=transformed.varies / np.where(unit > 0, unit, 1),
        unfilled=0.0,
    )
    add = partial(_part_sums, design=design, maps=[transformed.unit_length_map(keep_missing=False), capped])

    def centre(sums: np.ndarray) -> _AnovaSums:
        means = sums[batches:-1] / design.stratum_sizes[:, None]
        total = sums[-1] - (means * sums[batches:-1]).sum(axis=0)
        return _AnovaSums(sums[:batches] - design.counts @ means, np.where(total > 1e-10 * sums[-1], total, 0))

    clipped, raw = map(centre, transformed.matrix.sum_rows(add, "Comparing batches"))
    # A gap enters the sums as the mean, which shrinks a shift by the share of values that are observed.
    return clipped, raw, unit * transformed.matrix.shape[0] / np.maximum(transformed.observed, 1)


@dataclass(frozen=True, kw_only=True)
class VariableEffects(Part):
    """Each variable's batch effects, which are missing if it does not vary."""

    share: np.ndarray = stored("var")  # of the variance within strata that lies between batches
    batch: pd.Categorical = stored("var")  # the one that differs most
    shift: np.ndarray = stored("var")  # of that batch
    shifts: np.ndarray = stored("varm")  # of each batch, against the other samples of its strata


def _variable_effects(capped: _AnovaSums, unit: np.ndarray, design: BatchDesign) -> VariableEffects:
    """Estimate each variable's batch effects, within strata.

    The batch that is reported has the largest standardised shift. Two batches always tie; the smaller is then reported,
    or the later one if they are equal in size.
    """
    known = (capped.total > 0) & design.information.any()
    information = np.where(design.information > 0, design.information, np.nan)[:, None]
    shifts = np.where(known, capped.sums / information * unit, np.nan).T
    strength = np.nan_to_num(capped.sums**2 / information)
    tie_order = np.lexsort((-np.arange(len(information)), design.sizes, design.information == 0))
    is_strongest = strength[tie_order] >= (1 - 1e-6) * strength.max(axis=0)
    worst = tie_order[np.argmax(is_strongest, axis=0)]
    share = (1 / design.sizes) @ capped.sums**2 / np.where(known, capped.total, np.nan)
    batch = pd.Categorical.from_codes(np.where(known, worst, -1), design.labels)
    return VariableEffects(share=share, batch=batch, shift=shifts[np.arange(len(worst)), worst], shifts=shifts)


@dataclass(frozen=True, kw_only=True)
class BatchEffects:
    """The result of `tl.batch_effects`."""

    pvalue: float = stored("uns")
    pvalue_flags: float = stored("uns")
    pvalue_variance: float = stored("uns")
    variance_share: float = stored("uns")
    variance_share_by_chance: float = stored("uns")
    separable: bool = stored("uns")
    n_permuted: int = stored("uns")
    batches: pd.DataFrame = stored("uns")
    variables: VariableEffects = stored("var", part=VariableEffects)


def _explained(clipped: _AnovaSums, design: BatchDesign) -> np.ndarray:
    """Return each batch's share of the variance within the strata, or NaN if it shares none with another."""
    shares = np.square(clipped.sums).sum(axis=1) / design.sizes / (clipped.total.sum() or np.nan)
    return np.where(design.information > 0, shares, np.nan)


def variance_share(transformed: TransformedData, design: BatchDesign) -> float:
    """Return the share of the variance within the strata that lies between the batches, as the test gives it."""
    with serial_blas:
        return float(np.nansum(_explained(_anova_sums(transformed, design)[0], design)))


def compare_batches(
    transformed: TransformedData, shares: np.ndarray, design: BatchDesign, trials: int, seed: int
) -> BatchEffects:
    """Run the test with ``trials`` permutations, and estimate the effects from all the samples.

    ``shares`` is each sample's share of flagged values, and NaN if none of its values was tested.
    """
    if not transformed.varies.any():
        raise ValueError("Every variable is constant or empty, so batches cannot differ.")
    has_flags = ~np.isnan(shares)
    shares = np.where(has_flags, shares, shares[has_flags].mean() if has_flags.any() else 0.0)
    rows = design.sample(PERMUTED_ROWS, np.random.default_rng(seed))
    with serial_blas:
        clipped, capped, unit = _anova_sums(transformed, design)
        gram = row_products(transformed.matrix.rows(rows), transformed.unit_length_map(keep_missing=False))[0]
    pvalues = permutation_test(design.rows(rows), gram, shares[rows], trials, seed)

    testable = design.information > 0
    sizes = design.sizes
    information = np.where(testable, design.information, np.nan)
    flagged_share = design.batches @ shares / sizes
    excess = design.batches @ design.centred(shares[:, None])[:, 0] / information
    explained = _explained(clipped, design)
    batches = {
        "n_samples": sizes.astype(np.int64),
        "flagged_share": flagged_share if has_flags.any() else np.nan,
        "flagged_share_others": np.maximum(flagged_share - excess, 0) if has_flags.any() else np.nan,
        "variance_share": explained,
        "pvalue": pvalues.batch_pvalues[0],
        "pvalue_flags": pvalues.batch_pvalues[1],
        "pvalue_variance": pvalues.batch_pvalues[2],
        "pvalue_adjusted": pvalues.batch_pvalues[3],
        "separable": testable,
    }
    df = max(sizes.sum() - design.counts.shape[1], 1)
    by_chance = float((information / sizes).sum(where=testable) / df)
    if design.subject is not None and testable.any():  # a batch of few subjects has much of their variance by chance
        by_chance = pvalues.share_by_chance
    return BatchEffects(
        pvalue=pvalues.pvalue,
        pvalue_flags=pvalues.pvalue_flags if has_flags.any() else np.nan,
        pvalue_variance=pvalues.pvalue_variance,
        variance_share=float(explained[testable].sum()) if testable.any() else np.nan,
        variance_share_by_chance=by_chance,
        separable=bool(testable.any()),
        n_permuted=len(rows),
        batches=pd.DataFrame(batches, design.labels),
        variables=_variable_effects(capped, unit, design),
    )
