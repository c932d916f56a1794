"""Measure each variable's precision in the pooled QCs, before and after a correction. Arrays have variables in rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._matrix import Labels
from .._stats import row_quantiles, row_scales
from .drift import Run
from .fitting import UnusedQcs, correct_one_column

_FOLDS = 5  # of the QCs, each of which is corrected by a fit without it
MIN_VALUES = 3  # for a standard deviation


class Precision(NamedTuple):
    """The standard deviation in the QCs over their median, and over the standard deviation in the samples."""

    rsd: np.ndarray
    d_ratio: np.ndarray


def _deviation(amounts: np.ndarray) -> np.ndarray:
    """Return each row's robust standard deviation, or NaN if it has too few values."""
    seen = (~np.isnan(amounts)).sum(axis=1)
    scales = row_scales(amounts - row_quantiles(amounts, 0.5)[:, None])
    return np.where(seen >= MIN_VALUES, scales * np.sqrt(seen / (seen - 1).clip(1)), np.nan)


def precision(logs: np.ndarray, is_qc: np.ndarray) -> Precision:
    """Return each variable's precision on the linear scale (Broadhurst et al. 2018), from its log2 values."""
    with np.errstate(all="ignore"):
        amounts = np.exp2(logs - row_quantiles(logs[:, is_qc], 0.5)[:, None]).astype(np.float64)
        amounts[~np.isfinite(amounts)] = np.nan
        rsd, in_samples = (_deviation(amounts.compress(chosen, axis=1)) for chosen in (is_qc, ~is_qc))
        return Precision(rsd, np.where(in_samples > 0, rsd / in_samples, np.nan))


def corrected_without_own_qcs(
    Y: np.ndarray, labels: Labels, batch: pd.Series, keep: pd.DataFrame, order: np.ndarray | None, is_qc: np.ndarray
) -> tuple[np.ndarray, UnusedQcs]:
    """Return values in which each QC was corrected by a fit without it, and where a fit to all could not use them.

    A QC loses the drift and the shift of its batch. Its noise is not rescaled, which would overstate its precision too.
    """
    keep = keep if order is None else keep.assign(**{"pooled QC": is_qc})
    whole = correct_one_column(Y, labels, batch, keep, None if order is None else Run(order, is_qc))
    values, qcs = whole.values, np.flatnonzero(is_qc)
    qcs = qcs[np.lexsort((qcs if order is None else order[qcs], batch.iloc[qcs].astype(str)))]
    for held_out in (qcs[fold::_FOLDS] for fold in range(min(_FOLDS, len(qcs)))):
        is_held_out = np.isin(np.arange(len(is_qc)), held_out)
        run = None if order is None else Run(order, is_qc & ~is_held_out)
        fit = correct_one_column(np.where(is_held_out, np.nan, Y), labels, batch, keep, run)
        codes = pd.Index(fit.model.batches).get_indexer(batch.iloc[held_out].astype(str))
        values[:, held_out] = Y[:, held_out] - np.where(codes >= 0, fit.model.shifts[:, codes], 0)
        if fit.drift is not None:
            values[:, held_out] -= fit.drift[:, held_out]
    return values, whole.unused
