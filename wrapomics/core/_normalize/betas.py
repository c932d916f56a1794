"""Methylation betas, whose spread shrinks towards 0 and 1, and the M-values that even it out (Du et al. 2010)."""

from __future__ import annotations

import re

import numpy as np
from scipy.special import expit, logit

from .._stats.quantiles import row_quantiles
from .evidence import ValueSample

# These are rules of thumb. Most sites are nearly unmethylated or nearly methylated in all samples.
_MIN_SITES = 100
_LOW, _HIGH = 0.25, 0.7
_MIN_SHARE_AT_EACH_END = 0.05
_MIN_DISTINCT = 50  # fewer are calls or scores
BETA_MARGIN = 0.001  # betas are kept this far from 0 and 1, where M-values are infinite


def look_like_betas(sample: ValueSample) -> bool:
    """Whether all values lie between 0 and 1, and many variables lie near each end, beyond their own spread."""
    values = sample.values
    if sample.block.shape[1] < _MIN_SITES or not len(values) or values.min() < 0 or values.max() > 1:
        return False
    lower, upper = (row_quantiles(sample.block.T, share) for share in (0.25, 0.75))
    levels = row_quantiles(sample.block.T, 0.5)
    is_steady = np.nanmedian(upper - lower) < np.nanstd(levels)
    at_ends = min((levels < _LOW).mean(), (levels > _HIGH).mean())
    return bool(is_steady and at_ends >= _MIN_SHARE_AT_EACH_END and len(np.unique(values)) >= _MIN_DISTINCT)


def look_like_m_values(sample: ValueSample) -> bool:
    """Whether the variables are named as Illumina's CpG probes are, and the values lie on both sides of 0."""
    is_named = bool(sample.names) and all(re.match(r"cg\d{8}|ch\.", name) for name in sample.names)
    return is_named and bool((sample.values < -1).any() and (sample.values > 1).any())


def m_values(betas: np.ndarray) -> np.ndarray:
    """Return log2(beta / (1 - beta)), and raise if a value is no beta."""
    betas = np.where(np.isfinite(betas), betas, np.nan)
    if (betas < 0).any() or (betas > 1).any():
        raise ValueError("Betas lie between 0 and 1, and some of these values do not. Divide percentages by 100.")
    return np.asarray(logit(betas.clip(BETA_MARGIN, 1 - BETA_MARGIN)) / betas.dtype.type(np.log(2)))


def betas_of(m: np.ndarray) -> np.ndarray:
    """Return the betas that have these M-values."""
    return np.asarray(expit(m * np.log(2)))
