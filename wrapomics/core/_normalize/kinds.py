"""Tell counts, linear intensities and logs apart, and whether a zero is a measurement."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._matrix import Matrix
from ..._runtime.messages import worded
from .._stats.quantiles import row_quantiles

_SAMPLED_CELLS = 2**22  # a sample; arbitrary
_SAMPLED_VARIABLES = 20_000  # a sample; arbitrary
_SUMMED_ROWS = 12  # a sample; arbitrary

# These are rules of thumb. The user is told which kind they chose, and can override it.
_MAX_NEGATIVE_SHARE = 0.01  # background correction leaves a few negative intensities
_MAX_SMALL_COUNT = 1000  # a tenth of the positive counts lie below this, and of whole-numbered intensities hardly any
_MAX_GENOTYPE = 10
_MIN_GENOTYPE_DENSITY = 0.25  # small whole numbers that are non-zero more often than this are not single-cell counts
_MIN_WHOLE_SHARE = 0.15  # of estimated counts: the genes that share no read with another. Rounding to 0.1 gives 0.1
_MIN_DISTINCT_WHOLE = 20  # fewer could be constants that gaps were filled with
_LARGEST_LOG = 100  # logarithms and percentages do not exceed this
# The 99th percentile of intensities is this many times their median. If all are below `_LARGEST_LOG`, their spread must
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
_MIN_COUNTED_VARIABLES = 100  # a narrower table of whole numbers may as well be a survey
_SUM_TOLERANCE = 0.002  # relative; it allows for rounding
_MIN_SHARE_LEFT = 0.5  # of the whole, in a typical sample of filtered shares
_MIN_LARGEST_SUM = 0.8  # and in the fullest
_NEAR_ZERO = 10  # where zeros are measurements, the lowest 2% of the other values are below this
# In logs with 0 for "not detected", the median of the other values is above this (that of log10 intensities is 7), and
# those below half of it are fewer than this share of the zeros. In logs of counts, they are more than the zeros.
_MIN_MEDIAN_LOG = 5
_MAX_SHARE_NEAR_ZERO = 0.1


class ValueSample(NamedTuple):
    """A seeded sample of the rows and columns with NaN for all that is not finite, and the sums of a few whole rows."""

    block: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, matrix: Matrix) -> ValueSample:
        """Draw the sample."""
        n, d = matrix.shape
        columns = np.unique(np.linspace(0, d - 1, min(d, _SAMPLED_VARIABLES)).astype(int))
        block = matrix.columns(columns).sample(max(_SAMPLED_CELLS // len(columns), min(n, 3)), 0)[0].dense()
        rows = block[:_SUMMED_ROWS] if len(columns) == d else matrix.rows(slice(0, min(n, _SUMMED_ROWS))).dense()
        sums = np.where(np.isfinite(rows), rows, 0).sum(axis=1, dtype=np.float64)
        return cls(np.where(np.isfinite(block), block, np.nan), sums)

    @property
    def values(self) -> np.ndarray:
        """The finite values."""
        return np.asarray(self.block[~np.isnan(self.block)])

    @property
    def has_constant_sum(self) -> bool:
        """Whether every sample adds up to the same, as TPM and shares do."""
        return bool(len(self.sums) > 2 and 0 <= np.ptp(self.sums) < _SUM_TOLERANCE * self.sums.mean() < np.inf)

    @property
    def whole_of_shares(self) -> float:
        """The whole, 1 or 100, if the samples add up to most of it, as shares do once rare variables are gone; or 0."""
        for whole in (1.0, 100.0):
            if (
                len(self.sums) > 2
                and whole * _MIN_SHARE_LEFT < np.median(self.sums)
                and self.sums.max() < whole * (1 + _SUM_TOLERANCE)
            ):
                return whole
        return 0.0

    def pseudo_count(self) -> float:
        """Return what to add to intensities before taking logs, which is 0 unless their zeros are measurements.

        They are if the values are shares or have a constant sum, or if the bulk of them runs down to zero. Far below
        the rest, zeros are gaps. Shares get a millionth of their sum, as TPM does.
        """
        values = self.values
        positive = values[values > 0]
        if not (values == 0).any() or not len(positive):
            return 0.0
        if self.has_constant_sum:
            return min(float(f"{self.sums.mean() / 1e6:.2g}"), 1.0)
        if self.whole_of_shares and self.sums.max() > _MIN_LARGEST_SUM * self.whole_of_shares:
            return self.whole_of_shares / 1e6
        return float(positive.min() <= 1 < positive.max() / 10 and np.quantile(positive, 0.02) < _NEAR_ZERO)


def _are_estimated_counts(positive: np.ndarray) -> bool:
    """Whether far more values are whole than rounding explains, as in the counts of salmon, kallisto and RSEM."""
    fractions = positive % 1
    whole = positive[fractions == 0]
    is_common = len(whole) >= max(_MIN_WHOLE_SHARE * len(positive), 3 * (fractions == 0.5).sum())
    return is_common and positive.max() > _LARGEST_LOG and len(np.unique(whole)) >= _MIN_DISTINCT_WHOLE


def _have_zeros_for_gaps(values: np.ndarray, positive: np.ndarray) -> bool:
    """Whether whole numbers have some zeros and nothing near them. A counted variable with zeros also has ones."""
    n_zeros = len(values) - len(positive)
    return (
        _MIN_DISTINCT_WHOLE <= n_zeros < len(positive)
        and positive.min() > _NEAR_ZERO
        and np.median(positive) > _MAX_SMALL_COUNT
    )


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
    if values.min() <= 0 or len(np.unique(values[:_SAMPLED_VARIABLES])) < _MIN_DISTINCT_RATIOS:
        return False
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    is_skewed = high - middle > _MIN_RATIO_SKEW * (middle - low)
    are_logs_even = np.log(high / middle) > _MIN_SKEW_OF_LOGS * np.log(middle / low)
    if not (1 / _RATIO_LEVEL < middle < _RATIO_LEVEL and is_skewed and are_logs_even):
        return False
    levels = row_quantiles(block.T, 0.5)
    levels = levels[~np.isnan(levels)]
    is_near_one = (levels > 0.5) & (levels < 2)
    return len(levels) >= _MIN_VARIABLES_FOR_SLOPE and bool(is_near_one.mean() > _MIN_SHARE_NEAR_ONE)


def detect_kind(sample: ValueSample, said: str | None = None) -> tuple[str, str]:
    """Guess whether the values are counts, intensities or neither. Returns the kind and the reason.

    What the file's format has ``said`` holds, unless the values were plainly logged since.
    """
    values = sample.values
    positive = values[values > 0]
    if len(positive) == 0 or (values < 0).mean() > _MAX_NEGATIVE_SHARE:
        return "none", "many are negative or zero"
    is_whole = bool((values == values.round()).all())
    is_possible = said != "counts" or values.min() >= 0
    if (
        said is not None
        and is_possible
        and (said == "none" or positive.max() > _LARGEST_LOG or (is_whole and said == "counts"))
    ):
        return said, "the format says so"
    low, middle, high = np.quantile(positive, [0.1, 0.5, 0.99])
    if said is None and values.min() >= 0:
        if is_whole and positive.max() < _MAX_GENOTYPE and (values > 0).mean() > _MIN_GENOTYPE_DENSITY:
            return "none", "they are a few whole numbers, as genotypes or scores are"
        if is_whole and _have_zeros_for_gaps(values, positive):
            return "intensities", "they are whole numbers with zeros but without the small numbers that counts have"
        if is_whole and low < _MAX_SMALL_COUNT:
            return "counts", "they are whole numbers, many of them small"
        if low < _MAX_SMALL_COUNT and not sample.has_constant_sum and _are_estimated_counts(positive):
            return "counts", "many are small whole numbers, as estimated counts are"
    if high > _MIN_SKEW * middle:
        if sample.has_constant_sum:
            return "intensities", "they are skewed and add up to a constant, as TPM and shares do"
        very_skewed = high > _MIN_SMALL_VALUE_SKEW * middle and high > _MIN_SMALL_VALUE_RANGE * low
        if positive.max() > _LARGEST_LOG or very_skewed:
            return "intensities", "they are positive and strongly skewed"
        if _spread_grows_with_mean(sample.block):
            return "intensities", "their spread grows with their mean"
    if _are_ratios(sample.block, values):
        return "intensities", "they are positive and skewed around 1, as ratios to a reference are"
    return "none", "they are not skewed as counts and linear intensities are"


def logs_have_zeros_for_gaps(logs: np.ndarray) -> bool:
    """Whether there are exact zeros that lie far below all other values, as when "not detected" was written as 0."""
    n_zeros = np.count_nonzero(logs == 0)
    others = logs[(logs != 0) & np.isfinite(logs)] if n_zeros else np.empty(0)
    if not len(others) or (others == others.round()).all():
        return False
    median = np.median(others)
    return bool(median > _MIN_MEDIAN_LOG and (others < median / 2).sum() < _MAX_SHARE_NEAR_ZERO * n_zeros)


def starts_with_whole_numbers(block: np.ndarray) -> bool:
    """Whether a corner of the block holds nothing but gaps and whole numbers from 0 up."""
    corner = block[:8, :64]
    return not ((corner < 0) | (corner > np.floor(corner))).any()


def are_raw_counts(levels: np.ndarray) -> bool:
    """Whether variables of whole numbers, with these typical levels, are as many and as skewed as counted genes."""
    if len(levels) < _MIN_COUNTED_VARIABLES:
        return False
    middle, high = np.quantile(levels, [0.5, 0.99])
    return bool(high > _MIN_SKEW * middle)


def needs_logs_note(kind: str) -> str:
    """Return the sentence for counts or intensities that were passed where logs are expected."""
    values = "raw counts" if kind == "counts" else "linear intensities"
    remedy = worded(python="Run wrapomics.pp.prepare first", command_line="Pass --prepare auto")
    return f"The values look like {values}, but this expects logs. {remedy}."
