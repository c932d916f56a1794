"""Decide what the values of a table are. Each kind takes evidence, and plain measures are what is left."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._matrix import Matrix
from .._stats import row_means, row_quantiles
from .evidence import (
    MANY_VARIABLES,
    MIN_ASSAY_VARIABLES,
    MIN_NAMED_VARIABLES,
    NEAR_ZERO,
    ValueSample,
    against_amounts,
    against_one_assay,
    are_whole,
    is_constant,
)
from .single_cells import are_single_cells, has_small_counts

# Methylation betas, whose spread shrinks towards 0 and 1, and the M-values that even it out (Du et al. 2010).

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


# Infer the base of logs, and whether their zeros are measurements.

LOG_BASES = {"log2": 2.0, "ln": float(np.e), "log10": 10.0}  # by their values of the option `kind`
OTHER_MAGNITUDE = 5  # logs and linear values differ by over this factor in their 99th percentile; not tuned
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
_UNDONE_VALUES = 2000  # a sample, for speed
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


# The decision between counts, intensities, betas, logs and plain measures.

_GLANCED_VALUES = 2**14  # a sample, for speed
_GLANCED_ROWS = 8
_SORTED_VALUES = 256

# These are rules of thumb, chosen on the tables of `python -m benchmarks kinds`.
_MAX_NEGATIVE_SHARE = 0.01  # background correction leaves a few negative intensities
_MAX_SMALL_COUNT = 1000  # a tenth of the positive counts lie below this, and of whole-numbered intensities hardly any
_MAX_GENOTYPE = 10
_MAX_SKEW_OF_LOGS = 0.3  # Bowley's at the deciles. A lognormal variable has it if its logs' deviation is 0.5
_MAX_SKEWED_SHARE, _MAX_SKEWED_SHARE_OF_FEW = 0.45, 0.2
_MIN_GENOTYPE_DENSITY = 0.25  # small whole numbers that are non-zero more often than this are not single-cell counts
_MIN_WHOLE_SHARE = 0.15  # of estimated counts: the genes that share no read with another. Rounding to 0.1 gives 0.1
_MIN_DISTINCT_WHOLE = 20  # fewer could be constants that gaps were filled with
# The 99th percentile of intensities is this many times their median. If all are below `LARGEST_LOG`, their spread must
# grow with their mean, or it must be the larger multiple, and also `_MIN_SMALL_VALUE_RANGE` times their 10th
# percentile.
_MIN_SKEW = 4
_MIN_SMALL_VALUE_SKEW = 50
_MIN_SMALL_VALUE_RANGE = 1000
_MIN_SPREAD_SLOPE = 0.7  # of log spread on log mean. It is 1 for a constant coefficient of variation, and 0 for logs
_MIN_VARIABLES_FOR_SLOPE = 30
_RATIO_LEVEL = 1.2  # the median of ratios is within this factor of 1
_MIN_SHARE_NEAR_ONE = 0.85  # of the variables, whose medians are within a factor of 2
_MIN_RATIO_SKEW = 1.5  # of the upper tail's length to the lower one's. Less skewed ratios hardly change in logs
_MIN_SKEW_OF_LOGS = 0.8  # likewise. Logs of logs have the longer tail below
_MIN_DISTINCT_RATIOS = 50  # copy numbers have fewer
_MAX_SPREAD_RANGE = 4.5  # from the lowest to the highest decile of the spreads of a few variables of one assay


class Decision(NamedTuple):
    """What the values are: ``"counts"``, ``"intensities"``, ``"betas"``, ``"logs"`` or ``"measures"``, and why.

    ``"none"`` means that the user wants them as they are.
    """

    what: str
    reason: str
    zeros_are_gaps: bool = False  # of logs
    base: float = 2.0  # of logs
    base_reason: str = ""  # empty if the base is only assumed

    def record(self) -> dict[str, Any]:
        """Return what ``uns`` says of this, beside the ``kind``. Measures are no logs, and have the base 0."""
        base = 0.0 if self.what == "measures" else self.base
        return {
            "values": self.what,
            "log_base": base,
            "base_reason": self.base_reason,
            "zeros_are_gaps": self.zeros_are_gaps,
        }

    @classmethod
    def recorded(cls, kind: str, entry: Mapping[str, Any]) -> Decision:
        """Undo `record`. An entry without it has only its ``kind``."""
        base, base_reason = float(entry.get("log_base", 2)) or 2.0, str(entry.get("base_reason", ""))
        return cls(str(entry.get("values", kind)), "", bool(entry.get("zeros_are_gaps", False)), base, base_reason)

    @property
    def kind(self) -> str:
        """What results record as their ``kind``, which is ``"none"`` for logs and for measures."""
        return "none" if self.what in {"logs", "measures"} else self.what


def _are_estimated_counts(positive: np.ndarray) -> bool:
    """Whether far more values are whole than rounding explains, as in the counts of salmon, kallisto and RSEM."""
    fractions = positive - np.floor(positive)
    whole = positive[fractions == 0]
    is_common = len(whole) >= max(_MIN_WHOLE_SHARE * len(positive), 3 * (fractions == 0.5).sum())
    return is_common and positive.max() > LARGEST_LOG and len(np.unique(whole)) >= _MIN_DISTINCT_WHOLE


def _have_zeros_for_gaps(values: np.ndarray, positive: np.ndarray) -> bool:
    """Whether whole numbers have some zeros and nothing near them. A counted variable with zeros also has ones."""
    n_zeros = len(values) - len(positive)
    return (
        _MIN_DISTINCT_WHOLE <= n_zeros < len(positive)
        and positive.min() > NEAR_ZERO
        and np.median(positive) > _MAX_SMALL_COUNT
    )


def _are_scores(sample: ValueSample, positive: np.ndarray) -> bool:
    """Whether whole numbers lack the long tail of counts, as genotypes, ratings, percentages and pixels do."""
    middle, upper, high, highest = np.quantile(positive, [0.5, 0.9, 0.99, 1])
    if highest < _MAX_GENOTYPE:
        return bool(highest < 3 or len(positive) > _MIN_GENOTYPE_DENSITY * len(sample.values))
    is_even = sample.is_narrow and high < _MIN_SKEW * middle and not sample.is_named_as_genes
    return bool(is_even or highest - upper < (upper - middle) / 2)


def _spread_grows_with_mean(block: np.ndarray) -> bool:
    """Whether it does so among the highest third of the variables. Among the lowest, it also does in log(1 + x)."""
    levels = row_quantiles(block.T, 0.5)
    spreads = row_quantiles(abs(block - levels).T, 0.5)
    usable = (levels > 0) & (spreads > 0)
    if usable.sum() < _MIN_VARIABLES_FOR_SLOPE:
        return False
    usable &= levels >= np.quantile(levels[usable], 2 / 3)
    x, y = np.log(levels[usable]), np.log(spreads[usable])
    return bool(np.ptp(x) > 1 and np.polyfit(x, y, 1)[0] > _MIN_SPREAD_SLOPE)


def _are_ratios(block: np.ndarray, values: np.ndarray) -> bool:
    """Whether nearly all variables lie around 1, and logs would take their skew away, as with ratios to a reference."""
    if values.min() <= 0:
        return False
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    is_skewed = high - middle > _MIN_RATIO_SKEW * (middle - low)
    are_logs_even = np.log(high / middle) > _MIN_SKEW_OF_LOGS * np.log(middle / low)
    if not (1 / _RATIO_LEVEL < middle < _RATIO_LEVEL and is_skewed and are_logs_even):
        return False
    levels = row_quantiles(block.T, 0.5)
    levels = levels[~np.isnan(levels)]
    is_near_one = (levels > 0.5) & (levels < 2)
    are_many = len(levels) >= _MIN_VARIABLES_FOR_SLOPE and len(np.unique(values)) >= _MIN_DISTINCT_RATIOS
    return are_many and bool(is_near_one.mean() > _MIN_SHARE_NEAR_ONE)


def _have_like_spreads(sample: ValueSample, *, in_logs: bool) -> bool:
    """Whether the variables are many, are named as genes, or vary about equally, as those of one assay do."""
    if sample.shape[1] >= min(MANY_VARIABLES, sample.shape[0]) or sample.is_named_as_genes:
        return True
    low, _, high = sample.quantiles
    spreads = np.log(high[low > 0] / low[low > 0]) if in_logs else high - low
    if len(spreads) < MIN_NAMED_VARIABLES:
        return True
    least, most = np.quantile(spreads, [0.1, 0.9])
    return bool(most <= _MAX_SPREAD_RANGE * least * (1 if in_logs else 2))


def _amounts(sample: ValueSample) -> Decision | None:
    """Return the evidence for counts or for linear intensities, if there is any."""
    values = sample.values
    positive = values[values > 0]
    if len(positive) == 0 or (values < 0).mean() > _MAX_NEGATIVE_SHARE:
        return None
    low, middle, high = np.quantile(positive, [0.1, 0.5, 0.99])
    if values.min() >= 0 and (values == values.round()).all():
        if _are_scores(sample, positive):
            return Decision("measures", "they are whole numbers without a long tail, as genotypes or scores are")
        if _have_zeros_for_gaps(values, positive):
            reason = "they are whole numbers with zeros but without the small numbers that counts have"
            return Decision("intensities", reason)
        if low < _MAX_SMALL_COUNT:
            return Decision("counts", "they are whole numbers, many of them small")
    if values.min() >= 0 and low < _MAX_SMALL_COUNT and not sample.has_constant_sum and _are_estimated_counts(positive):
        return Decision("counts", "many are small whole numbers, as estimated counts are")
    if high > _MIN_SKEW * middle and sample.has_constant_sum:
        return Decision("intensities", "they are skewed and add up to a constant, as TPM and shares do")
    if high > _MIN_SKEW * middle and _have_like_spreads(sample, in_logs=True):
        very_skewed = high > _MIN_SMALL_VALUE_SKEW * middle and high > _MIN_SMALL_VALUE_RANGE * low
        if positive.max() > LARGEST_LOG or very_skewed:
            return Decision("intensities", "they are positive and strongly skewed")
        if _spread_grows_with_mean(sample.block):
            return Decision("intensities", "their spread grows with their mean")
    if _are_ratios(sample.block, values):
        return Decision("intensities", "they are positive and skewed around 1, as ratios to a reference are")
    return None


def _logs(sample: ValueSample, reason: str, base: float | None = None) -> Decision:
    found, base_reason = log_base(sample) if base is None else (base, reason)
    return Decision("logs", reason, logs_have_zeros_for_gaps(sample.variables), found, base_reason)


def _are_small_and_even(sample: ValueSample, *, is_assay: bool) -> bool:
    """Whether the values are small and not whole, and if the variables are few, alike in spread and without skew."""
    values = sample.values
    if np.quantile(abs(values), 0.99) > LARGEST_LOG / 2 or (values == values.round()).all():
        return False
    if (
        is_assay
        or sample.shape[1] >= min(MANY_VARIABLES, sample.shape[0])
        or logs_have_zeros_for_gaps(sample.variables)
    ):
        return True
    low, middle, high = sample.quantiles
    skews = (high + low - 2 * middle) / np.maximum(high - low, 1e-300)
    skewed_share = _MAX_SKEWED_SHARE if sample.shape[1] >= MIN_ASSAY_VARIABLES else _MAX_SKEWED_SHARE_OF_FEW
    return _have_like_spreads(sample, in_logs=False) and (skews > _MAX_SKEW_OF_LOGS).sum() <= skewed_share * len(skews)


def _is_as_said(values: np.ndarray, said: str | None) -> bool:
    """Whether the values can be the counts or intensities that a file's format holds, and were not logged since."""
    if said not in {"counts", "intensities"} or (values < 0).mean() > _MAX_NEGATIVE_SHARE * (said != "counts"):
        return False
    return bool(values.max() > LARGEST_LOG or (said == "counts" and (values == values.round()).all()))


def decide(sample: ValueSample, kind: str = "auto", said: str | None = None) -> Decision:
    """Decide what the values are, unless the user's ``kind`` says it, or the file's format has ``said`` it.

    ``said`` is ``"assay"`` for a study with blanks or pooled QCs, which is no clinical table whatever its shape.
    """
    if kind != "auto":
        are_logs = kind == "logs" or kind in LOG_BASES
        return _logs(sample, "you said so", LOG_BASES.get(kind)) if are_logs else Decision(kind, "you said so")
    values = sample.values
    if not values.any():
        return Decision("measures", "none differs from zero")
    if _is_as_said(values, said):
        return Decision(str(said), "the format says so")
    if said is None and (reason := against_one_assay(sample)):
        return Decision("measures", reason)
    if said in {None, "none", "assay"} and look_like_betas(sample):
        return Decision("betas", "they lie between 0 and 1, with many variables near each end")
    if said != "none" and (amounts := _amounts(sample)):
        reason = against_amounts(sample, are_counts=amounts.what == "counts") if said is None else ""
        return Decision("measures", reason) if reason else amounts
    if said == "assay" and _is_as_said(values, "intensities") and np.median(values[values > 0]) > _MAX_SMALL_COUNT:
        return Decision("intensities", "they are large and positive, in a study with blanks or pooled QCs")
    if look_like_m_values(sample):
        return _logs(sample, "they look like methylation M-values already", 2.0)
    if _are_small_and_even(sample, is_assay=said is not None or sample.is_named_as_genes):
        return _logs(sample, "they are small, and not skewed as counts and linear intensities are")
    return Decision("measures", "they are not like counts, intensities or logs")


def detect_kind(sample: ValueSample) -> tuple[str, str]:
    """Return whether `decide` finds ``"counts"``, ``"intensities"`` or ``"none"`` of these, and the reason."""
    found = decide(sample)
    return found.kind if found.kind != "betas" else "none", found.reason


def plainly_need_nothing(matrix: Matrix) -> bool:
    """Whether a glance at the first rows shows that `decide` would find no counts, intensities or zeros for gaps."""
    n, d = matrix.shape
    if d < MIN_NAMED_VARIABLES or not n:
        return True
    corner = matrix.rows(slice(0, max(_GLANCED_VALUES // d, _GLANCED_ROWS))).dense()
    rows = corner[:_GLANCED_ROWS]
    few = rows[:, :: max(rows.size // _SORTED_VALUES, 1)].ravel()
    few = np.sort(few[np.isfinite(few)])
    if len(few) < _SORTED_VALUES / 8:
        return False
    if few[len(few) // 8] < 0:
        return True
    middle = few[len(few) // 2]
    is_even = few[-1] < _MIN_SKEW / 1.5 * middle and not 1 / _RATIO_LEVEL**2 < middle < _RATIO_LEVEL**2
    return bool(is_even and (few == few.round()).mean() < _MIN_WHOLE_SHARE / 2 and corner.all())
