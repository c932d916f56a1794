"""Test for batch effects, and put the p-values and the sizes of the effects in tables."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.parallel import serial_blas
from .._components.solvers import row_products
from .._scaling.transformed import TransformedData
from .design import BatchDesign
from .effects import AnovaSums, VariableEffects, anova_sums, variable_effects
from .permutation import PERMUTED_ROWS, permutation_test


class BatchEffects(NamedTuple):
    """Numbers for the whole, a table of the batches, and the effects on each variable."""

    summary: dict[str, Any]
    batches: pd.DataFrame
    variables: VariableEffects


def _explained(wrapped: AnovaSums, design: BatchDesign) -> np.ndarray:
    """Return each batch's share of the variance within the strata, or NaN if it shares none with another."""
    shares = np.square(wrapped.sums).sum(axis=1) / design.sizes / (wrapped.total.sum() or np.nan)
    return np.where(design.information > 0, shares, np.nan)


def variance_share(transformed: TransformedData, design: BatchDesign) -> float:
    """Return the share of the variance within the strata that lies between the batches, as the test gives it."""
    with serial_blas:
        return float(np.nansum(_explained(anova_sums(transformed, design)[0], design)))


def compare_batches(
    transformed: TransformedData, shares: np.ndarray, design: BatchDesign, trials: int, seed: int
) -> BatchEffects:
    """Run the test with ``trials`` permutations, and estimate the effects from all the samples.

    ``shares`` is each sample's share of flagged cells, and NaN for a sample with no judged cell.
    """
    if not transformed.varies.any():
        raise ValueError("Every variable is constant or empty, so batches cannot differ.")
    has_flags = ~np.isnan(shares)
    shares = np.where(has_flags, shares, shares[has_flags].mean() if has_flags.any() else 0.0)
    rows = design.sample(PERMUTED_ROWS, np.random.default_rng(seed))
    with serial_blas:
        wrapped, capped, unit = anova_sums(transformed, design)
        gram = row_products(transformed.matrix.rows(rows), transformed.unit_length_map(keep_missing=False))[0]
    pvalues = permutation_test(design.rows(rows), gram, shares[rows], trials, seed)

    testable = design.information > 0
    sizes = design.sizes
    information = np.where(testable, design.information, np.nan)
    flagged_share = design.batches @ shares / sizes
    excess = design.batches @ design.centred(shares[:, None])[:, 0] / information
    explained = _explained(wrapped, design)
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
    summary = {
        "pvalue": pvalues.pvalue,
        "pvalue_flags": pvalues.pvalue_flags if has_flags.any() else np.nan,
        "pvalue_variance": pvalues.pvalue_variance,
        "variance_share": float(explained[testable].sum()) if testable.any() else np.nan,
        "variance_share_by_chance": by_chance,
        "separable": bool(testable.any()),
        "n_permuted": len(rows),
    }
    return BatchEffects(summary, pd.DataFrame(batches), variable_effects(capped, unit, design))
