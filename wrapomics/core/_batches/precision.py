"""The precision of each variable in the pooled QC samples (Broadhurst et al. 2018). Arrays have variables in rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._matrix import Labels
from .._stats.quantiles import row_quantiles
from .._stats.rows import row_scales
from .correction import correct_batches
from .drift import Run

_FOLDS = 5  # arbitrary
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
    """Return the precision of log2 values, on the linear scale."""
    with np.errstate(all="ignore"):
        amounts = np.exp2(logs - row_quantiles(logs[:, is_qc], 0.5)[:, None]).astype(np.float64)
        amounts[~np.isfinite(amounts)] = np.nan
        rsd, in_samples = (_deviation(amounts.compress(chosen, axis=1)) for chosen in (is_qc, ~is_qc))
        return Precision(rsd, np.where(in_samples > 0, rsd / in_samples, np.nan))


def corrected_without_own_qcs(
    Y: np.ndarray, labels: Labels, batch: pd.Series, keep: pd.DataFrame, order: np.ndarray | None, is_qc: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return corrected values in which each QC was corrected by a fit that it had no part in, and notes on the QCs.

    A QC loses the drift and the shift of its batch. Its noise is not rescaled, which would flatter it too.
    """
    keep = keep.assign(**{"pooled QC": is_qc})
    whole = correct_batches(Y, labels, batch, keep, None if order is None else Run(order, is_qc))
    values, qcs = whole.values, np.flatnonzero(is_qc)
    qcs = qcs[np.lexsort((qcs if order is None else order[qcs], batch.iloc[qcs].astype(str)))]
    for held_out in (qcs[fold::_FOLDS] for fold in range(min(_FOLDS, len(qcs)))):
        is_held_out = np.isin(np.arange(len(is_qc)), held_out)
        run = None if order is None else Run(order, is_qc & ~is_held_out)
        fit = correct_batches(np.where(is_held_out, np.nan, Y), labels, batch, keep, run)
        codes = pd.Index(fit.model.batches).get_indexer(batch.iloc[held_out].astype(str))
        values[:, held_out] = Y[:, held_out] - np.where(codes >= 0, fit.model.shifts[:, codes], 0)
        if fit.drift is not None:
            values[:, held_out] -= fit.drift[:, held_out]
    return values, whole.qc_notes
