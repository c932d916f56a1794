"""Put the two signals of a batch effect together."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.parallel import serial_blas
from .._components.solvers import row_products
from .._scaling.transformed import Scores
from .design import Design
from .effects import VariableEffects, spreads, variable_effects
from .permutation import permutation_test

_PERMUTED_ROWS = 2000  # a permutation costs the square of this


class BatchEffects(NamedTuple):
    """Numbers for the whole, a table of the batches, and the effects on each variable."""

    summary: dict[str, Any]
    batches: pd.DataFrame
    variables: VariableEffects


def compare_batches(scores: Scores, shares: np.ndarray, design: Design, trials: int, seed: int) -> BatchEffects:
    """``shares`` is each sample's share of flagged cells, NaN if it has none that were judged."""
    if not scores.varies.any():
        raise ValueError("Every variable is constant or empty, so batches cannot differ.")
    judged = ~np.isnan(shares)
    shares = np.where(judged, shares, shares[judged].mean() if judged.any() else 0.0)
    rows = design.sample(_PERMUTED_ROWS, np.random.default_rng(seed))
    with serial_blas:
        wrapped, capped, unit = spreads(scores, design)
        gram = row_products(scores.matrix.rows(rows), scores.unit_map(keep_missing=False))[0]
    evidence = permutation_test(design.rows(rows), gram, shares[rows], trials, seed)

    testable, sizes = design.information > 0, design.sizes
    information, total = np.where(testable, design.information, np.nan), wrapped.total.sum() or np.nan
    own = design.batches @ shares / sizes
    excess = design.batches @ design.centred(shares[:, None])[:, 0] / information
    explained = np.where(testable, np.square(wrapped.sums).sum(axis=1) / sizes / total, np.nan)
    batches = {
        "n_samples": sizes.astype(np.int64),
        "flagged_share": own if judged.any() else np.nan,
        "flagged_share_others": np.maximum(own - excess, 0) if judged.any() else np.nan,
        "variance_share": explained,
        **dict(
            zip(("pvalue", "pvalue_flags", "pvalue_variance", "pvalue_adjusted"), evidence.batch_pvalues, strict=True)
        ),
        "separable": testable,
    }
    freedom = max(sizes.sum() - design.counts.shape[1], 1)
    summary = {
        "pvalue": evidence.pvalue,
        "pvalue_flags": evidence.pvalue_flags if judged.any() else np.nan,
        "pvalue_variance": evidence.pvalue_variance,
        "variance_share": float(explained[testable].sum()) if testable.any() else np.nan,
        "variance_share_by_chance": float((information / sizes).sum(where=testable) / freedom),
        "separable": bool(testable.any()),
        "n_permuted": len(rows),
    }
    return BatchEffects(summary, pd.DataFrame(batches), variable_effects(capped, unit, design))
