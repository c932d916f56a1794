"""Samples that hold a share of another group. Amounts add up on the linear scale, so values are taken for log2."""

from __future__ import annotations

import numpy as np

from ..._kernels.scales import MAD_FACTOR
from .._stats.quantiles import row_quantiles
from .markers import HeldOut, strongest

# These are empirical; `python -m benchmarks studies` measures what they find and accuse.
_MARKERS = 150
_MIN_MARKERS = 15
_MIN_STRENGTH = 3.0  # of a marker, in standard deviations within groups
_MIN_CHANGE = 1.5  # in log2; a smaller one drowns a foreign share in the host's own variation
_MIN_SHARE = 0.12
CLEAR_SHARE = 0.18
_MAX_SHARE = 0.75  # beyond it the label is wrong
_MIN_SPREADS = 4.5  # robust standard deviations of the shares in the sample's own group
_LARGEST_LOG = 60  # keeps powers finite


def _share_of_higher(above_higher: np.ndarray, changes: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return how much of a group each sample holds, by the markers that are higher in it by ``changes``."""
    merit = np.where((changes > _MIN_CHANGE) & (strengths > _MIN_STRENGTH), changes * strengths, 0)
    markers = strongest(merit, _MARKERS)
    is_marker = np.take_along_axis(merit, markers, 1) > 0
    level, lower = (
        np.exp2(np.where(is_marker, np.take_along_axis(logs, markers, 1), np.nan).clip(max=_LARGEST_LOG))
        for logs in (above_higher, -changes)
    )
    return np.where(is_marker.sum(axis=1) >= _MIN_MARKERS, row_quantiles((level - lower) / (1 - lower), 0.5), np.nan)


def _standing_out(foreign: np.ndarray, held_out: HeldOut, is_second: np.ndarray) -> np.ndarray:
    """Return which shares exceed those of the sample's group, and leave the sample some of its own markers."""
    if not (foreign > _MIN_SHARE).any():
        return np.zeros(len(foreign), bool)
    has_lost_its_own = _share_of_higher(held_out.residuals, -held_out.changes, -held_out.strengths) < 1 - _MAX_SHARE
    spreads = [MAD_FACTOR * row_quantiles(abs(foreign[None, is_second == side]), 0.5)[0] for side in (False, True)]
    least = np.maximum(_MIN_SHARE, _MIN_SPREADS * np.where(is_second, spreads[1], spreads[0]))
    return np.asarray((foreign > least) & (foreign < _MAX_SHARE) & ~has_lost_its_own)


def foreign_shares(fits: list[HeldOut], is_second: np.ndarray) -> np.ndarray:
    """Return the share of the other group in each mixed sample, and NaN for the others.

    The fits are without and with covariates. A sample must stand out in one, and have half the least share in both.
    Where only the second has markers, it must be a clear mixture.
    """
    raw = [_share_of_higher(fit.residuals - fit.changes, fit.changes, fit.strengths) for fit in fits]
    shares = [np.where(_standing_out(own, fit, is_second), own, np.nan) for own, fit in zip(raw, fits, strict=True)]
    share = np.where(np.isnan(shares[0]), shares[-1], shares[0])
    is_denied = (np.fmin.reduce(raw) < _MIN_SHARE / 2) | (np.isnan(raw[0]) & (share < CLEAR_SHARE))
    return np.where(is_denied, np.nan, share)
