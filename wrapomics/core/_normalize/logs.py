"""What logs do not say of themselves: their base, and whether a zero is a measurement."""

from __future__ import annotations

import numpy as np

from .._stats.rows import row_means
from .evidence import ValueSample, are_whole, is_constant
from .single_cells import are_single_cells, has_small_counts

LOG_BASES = {"log2": 2.0, "ln": float(np.e), "log10": 10.0}  # by their values of the option `kind`
OTHER_MAGNITUDE = 5  # logs and linear values differ by over this factor in their 99th percentile; arbitrary
LARGEST_LOG = 100  # logarithms and percentages do not exceed this

# In logs with 0 for "not detected", the median of the other values is above this (that of log10 intensities is 4 to 8),
# and those below half of it are fewer than this share of the zeros. In logs of counts, they are more than the zeros.
_MIN_MEDIAN_LOG = 3.5
_MAX_SHARE_NEAR_ZERO = 0.1
# These are rules of thumb. Below the first, the variables must also differ more than the samples do, as in an assay.
_ONLY_LOGS = 12
_MIN_ZEROS = 5
# If the share of zeros is so small or so large, so many of them must lie in the lower half of the variables.
_FEW_ZEROS, _LOWER_OF_FEW = 0.005, 0.85
_MANY_ZEROS, _LOWER_OF_MANY = 0.35, 0.54
_UNDONE_VALUES = 2000  # a sample; arbitrary
_MIN_UNDONE_VALUES = 30
_WHOLE_TOLERANCE = 0.02  # one number in 25 is this close to a whole one by chance
# In 14 real tables of counts and intensities, the standard deviation of the variables' levels is 0.45 to 1.25 in log10,
# and so at least 1.5 in log2. Their median is a plausible reading of an instrument.
_LEVEL_SPREAD_IN_LOG10 = (0.4, 1.25)
_MEDIAN_IN_LOG10 = (3.5, 8.0)
_FILTERED_MILLION, _MIN_GENES = (0.75e6, 1.02e6), 2000  # rules of thumb; fewer genes hit that sum only by chance
_LARGEST_LN = 27  # no instrument reads above 5e11


def base_name(base: float) -> str:
    """Return the value of the option ``kind`` for logs of this base."""
    return next(name for name, value in LOG_BASES.items() if value == base)


def logs_have_zeros_for_gaps(logs: np.ndarray) -> bool:
    """Whether zeros lie far below all other values, as when "not detected" was written as 0. Variables are in rows.

    A few zeros in variables of any level are outliers, and very many are measurements, as of doses or purchases. Those
    of single cells are counts.
    """
    logs = logs[~are_whole(logs)] if (logs == 0).any() else logs[:0]
    is_zero = logs == 0
    n_zeros = np.count_nonzero(is_zero)
    if n_zeros < _MIN_ZEROS:
        return False
    measured = np.where(is_zero | np.isinf(logs), np.nan, logs)
    median = np.nanmedian(measured)
    if not (
        _MIN_MEDIAN_LOG < median < LARGEST_LOG / 2 and (measured < median / 2).sum() < _MAX_SHARE_NEAR_ZERO * n_zeros
    ):
        return False
    levels = row_means(measured)
    if median < _ONLY_LOGS and levels.std() ** 2 < np.median(row_means((measured - levels[:, None]) ** 2)):
        return False
    share, in_lower_half = n_zeros / logs.size, is_zero[levels < np.median(levels)].sum() / n_zeros
    if in_lower_half < (_LOWER_OF_FEW if share < _FEW_ZEROS else _LOWER_OF_MANY if share > _MANY_ZEROS else 0):
        return False
    return not (are_single_cells(logs.shape[1], is_zero.mean(axis=1)) and has_small_counts(logs.T))


def _undo_to_whole_numbers(logs: np.ndarray, base: float) -> bool:
    """Whether the lowest distinct logs are those of whole numbers, with or without a whole pseudo-count."""
    lowest = np.unique(logs[(logs > 0) & (logs != logs.round())])[:_UNDONE_VALUES].astype(np.float64)
    linear = base ** lowest[lowest * np.log(base) < np.log(_WHOLE_TOLERANCE / 20 / np.finfo(logs.dtype).eps)]
    return len(linear) >= _MIN_UNDONE_VALUES and bool((abs(linear - linear.round()) < _WHOLE_TOLERANCE).mean() > 0.9)


def _undo_to_constant_sums(sample: ValueSample, base: float) -> bool:
    """Whether whole rows are the logs of values with one sum, or of counts per million less the lowest genes."""
    sums = np.nansum(base ** sample.rows.clip(None, LARGEST_LOG).astype(np.float64) - 1, axis=1)
    are_per_million = (
        sample.shape[1] >= _MIN_GENES and _FILTERED_MILLION[0] < sums.min() <= sums.max() < _FILTERED_MILLION[1]
    )
    return is_constant(sums) or bool(are_per_million)


def log_base(sample: ValueSample) -> tuple[float, str]:
    """Return the base of logs and the evidence for it. Without any, it is 2, as is usual in omics."""
    if not len(sample.variables):
        return 2.0, ""
    for evidence, bases in (
        ("whole numbers", [base for base in LOG_BASES.values() if _undo_to_whole_numbers(sample.values, base)]),
        ("one sum in all samples", [base for base in LOG_BASES.values() if _undo_to_constant_sums(sample, base)]),
    ):
        if len(bases) == 1:
            return bases[0], f"undoing them gives {evidence}"
    measured = np.where(sample.variables == 0, np.nan, sample.variables)
    levels = np.nanmedian(measured, axis=1)
    if np.quantile(levels, 0.99) > _LARGEST_LN:
        return 2.0, "they are too large for any other base"
    if (
        _MEDIAN_IN_LOG10[0] < np.median(levels) < _MEDIAN_IN_LOG10[1]
        and _LEVEL_SPREAD_IN_LOG10[0] < levels.std() < _LEVEL_SPREAD_IN_LOG10[1]
    ):
        return 10.0, "in any other base, the variables would span too narrow a range for an assay"
    return 2.0, ""
