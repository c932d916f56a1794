"""Tell whether a set of genes drives the cells' totals, and so seems to move all other genes the opposite way."""

from __future__ import annotations

import numpy as np

from ..._runtime.messages import listed, option_text
from .products import CountCorrelation

_PANEL_GENES = 2048  # up to so many, the matrix of all pairs is small, and is checked
_PANEL_SHARE = 0.9  # of the depth that a panel's genes make up; arbitrary
_SHIFT = 0.3  # of a pair's normal score. With this much, 1.4% of unrelated pairs have p < 0.01
_CLOSURE_SHIFT = 0.5  # with this much, 1.9% have
_POWER_STEPS = 12


def slopes(correlation: CountCorrelation, r: np.ndarray) -> np.ndarray:
    """Turn correlations, with a row for each gene, into changes of the log of its rate per standard deviation."""
    return np.asarray(r * (np.sqrt(correlation.n) / correlation.moments.lengths[:, None]))


def depth_effects(correlation: CountCorrelation, r: np.ndarray) -> np.ndarray:
    """Return the part of the genes' correlations with some scores of the cells that comes through the depth.

    As in normalising by the median of ratios, the typical gene is taken to be unrelated, so its slope is the depth's
    doing. That counts only as far as the other genes have enough of the counts to move the depth so.
    """
    lengths = correlation.moments.lengths
    spreads = np.where(np.isfinite(lengths), lengths, 0) / np.sqrt(correlation.n)
    own = slopes(correlation, r)
    weights = np.minimum(spreads**2, 1)  # a rare gene's slope is noisy and skewed
    typical = np.quantile(own, 0.5, axis=0, weights=weights, method="inverted_cdf")
    most = 2 * correlation.census.shares[correlation.genes] @ (typical - own)
    return np.outer(spreads, np.clip(typical, np.minimum(most, 0), np.maximum(most, 0)))


def is_panel(correlation: CountCorrelation) -> bool:
    """Whether the depth is the sum of a small set of genes, which are all here."""
    share = correlation.census.shares[correlation.genes].sum()
    return bool(correlation.n_usable > 1 and correlation.d <= _PANEL_GENES and share >= _PANEL_SHARE)


def moves_depth(correlation: CountCorrelation, effects: np.ndarray) -> np.ndarray:
    """Return whether each column of `depth_effects` is enough to make unrelated genes significant together."""
    return np.asarray(np.median(effects**2, axis=0) * np.sqrt(correlation.n) > _SHIFT)


def _component_notes(correlation: CountCorrelation, r: np.ndarray) -> list[str]:
    """Return a sentence if the first principal component of a panel's correlations ``r`` drives its depth."""
    loadings = r[np.square(r).sum(axis=1).argmax()]
    for _ in range(_POWER_STEPS):
        loadings = r @ (loadings / np.linalg.norm(loadings))
    variance = np.linalg.norm(loadings)
    with_others = (loadings * (1 - 1 / variance) / np.sqrt(variance))[:, None]
    effects = depth_effects(correlation, with_others)
    if not moves_depth(correlation, effects)[0]:
        return []
    drivers = correlation.genes[np.argsort(((with_others - effects) * effects.sum())[:, 0])[:3]]
    return [
        f"The depth is the total of only {correlation.d:,} genes, as in a targeted panel, and genes that vary together "
        f"drive it, such as {listed(correlation.labels.names(drivers))}. That makes unrelated genes correlate. Pass "
        f"{option_text('depth')} a total without them, or one over all genes. The search for modules allows for this, "
        "and lists them."
    ]


def panel_notes(correlation: CountCorrelation, r: np.ndarray) -> list[str]:
    """Return a sentence if unrelated genes are significant because the depth is their own total."""
    if notes := _component_notes(correlation, r):
        return notes
    d = correlation.n_usable
    mean = (r.sum(dtype=np.float64) - np.trace(r)) / (d * (d - 1))
    if mean * np.sqrt(correlation.n) > -_CLOSURE_SHIFT:
        return []
    return [
        f"The depth is the total of only {d:,} genes, so more of one means less of the others. Unrelated genes "
        f"correlate by about {mean:.2g} for that, and small negative correlations get too small p-values."
    ]
