"""A sample of a table's values, and the signs in it that its variables are, or are not, those of one assay."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtr

from .._matrix import Matrix
from .._stats import row_means, row_quantiles, without_infinities

_SAMPLED_VALUES = 2**17  # a sample, for speed
_SAMPLED_ROWS = 128  # or more, if the table is narrow
_SUMMED_ROWS = 12  # a sample, for speed
_SAMPLED_STEPS = 10_000  # a sample, for speed
_NAMES = 64  # a sample, for speed

# These are rules of thumb, chosen on the tables of `python -m benchmarks kinds`.
MIN_ASSAY_VARIABLES = 20  # for counts or intensities; among fewer, one outlier would move a sample's depth
MIN_NAMED_VARIABLES = 8  # for logs, and for variables that are named as genes are
MANY_VARIABLES = 100  # clinical tables and surveys seldom have as many
_MIN_NAMED_SHARE = 0.7
_MIN_LEVEL_SPREAD = 0.5  # the standard deviation of the variables' log means. In 14 real assays it is over 1
_MIN_ZEROS_OF_MICROBES = 0.2
_MIN_READING = 1e4  # of a mass spectrometer, in the typical variable
_MAX_CODE_SHARE = 0.15  # among many variables. Among few, one code in fifty is too many
_MAX_CODE_SHARE_OF_FEW = 0.02
_CODE_PVALUE = 1e-4  # for a variance below Poisson's
_INDICATOR_PVALUE = 0.01  # for Poisson counts that never exceed 1
_MAX_ROUND_SHARE = 0.3  # of the values from 1,000 that have two digits and then zeros
_MAX_NEGATIVE_SHARE = 0.1  # of one variable
_COARSE = 1e4  # a variable with fewer steps of its last digit up to its median was rounded by hand
_MAX_DECIMALS = 3
_SERIES_LAG = 4
_MIN_SERIES_GROWTH = 1.5  # of the differences, from lag 1 to that lag. It is 2 in a random walk and 1 in noise
_SMALL_STEP = 0.06  # in natural logs. Replicates differ by more, and most prices from month to month by less
_SUM_TOLERANCE = 0.002  # relative; it allows for rounding
_MIN_SHARE_LEFT = 0.5  # of the whole, in a typical sample of filtered shares
_MIN_LARGEST_SUM = 0.8  # and in the fullest
NEAR_ZERO = 10  # where zeros are measurements, the lowest 2% of the other values are below this

_TOO_FEW = "the variables are too few for an assay"
_NUMBERED = re.compile(r"[A-Za-z]?\d.*")  # as by a position, a mass or M123T45
_SYMBOL = re.compile(r"[A-Z][A-Za-z0-9.;-]{1,9}")
_IDENTIFIER = re.compile(
    r"(?i:gene|g|protein|otu|asv|(\w{3}-)?mir)[-_ ]?\d.*|ENS[A-Z]+\d+.*|[A-Z][A-Z\d]{2}\d{2,}[A-Z\d;_-]*|CD\d+"
)


@dataclass(frozen=True)
class ValueSample:
    """A seeded sample of a matrix, with NaN for all that is not finite, and without the columns that are no numbers."""

    block: np.ndarray
    rows: np.ndarray  # a few whole ones
    shape: tuple[int, int]  # of the matrix, without those columns
    names: list[str]  # of a few variables, if they have any
    has_dates: bool  # as the labels of its rows

    @classmethod
    def of(cls, matrix: Matrix, names: pd.Index | None = None) -> ValueSample:
        """Draw the sample. ``names`` are those of the variables, if the matrix has no labels."""
        n, d = matrix.shape
        labels = matrix.labels
        numeric = np.arange(d) if labels.non_numeric is None else np.flatnonzero(~labels.non_numeric)
        columns = numeric[:: max(len(numeric) * min(n, _SAMPLED_ROWS) // _SAMPLED_VALUES, 1)]
        block = (
            matrix.columns(columns).sample(max(_SAMPLED_VALUES // max(len(columns), 1), _SAMPLED_ROWS), 0)[0].dense()
        )
        rows = block[:_SUMMED_ROWS] if len(columns) == d else matrix.rows(slice(0, _SUMMED_ROWS)).dense()
        names = labels.columns if names is None else names
        named = [] if names is None else list(map(str, names[columns[:: max(len(columns) // _NAMES, 1)]]))
        has_dates = isinstance(labels.index, pd.DatetimeIndex | pd.PeriodIndex)
        return cls(without_infinities(block), without_infinities(rows), (n, len(numeric)), named, has_dates)

    @cached_property
    def sums(self) -> np.ndarray:
        """The sums of the whole rows."""
        return np.asarray(np.nansum(self.rows, axis=1, dtype=np.float64))

    @cached_property
    def values(self) -> np.ndarray:
        """The finite values."""
        return np.asarray(self.block[~np.isnan(self.block)])

    @cached_property
    def variables(self) -> np.ndarray:
        """The variables that vary, in rows."""
        varies = np.fmax.reduce(self.block, axis=0, initial=-np.inf) > np.fmin.reduce(
            self.block, axis=0, initial=np.inf
        )
        return np.ascontiguousarray(self.block.T[varies], dtype=np.float64).clip(-1e100, 1e100)

    @cached_property
    def quantiles(self) -> np.ndarray:
        """The lowest decile, the median and the highest decile of each of those variables, in three rows."""
        return np.array([row_quantiles(self.variables, share) for share in (0.1, 0.5, 0.9)])

    @property
    def is_narrow(self) -> bool:
        """Whether the table has no more variables than a clinical one may."""
        return self.shape[1] < MANY_VARIABLES

    @property
    def is_named_as_genes(self) -> bool:
        """Whether most variables have names such as TP53, ENSG00000141510 or OTU_7, and not such as AGE or Q7."""
        symbols = [name for name in self.names if _SYMBOL.fullmatch(name)]
        # Names such as Item1 and Item2 have one stem.
        stems = {re.split(r"\d", name)[0] for name in symbols if re.search(r"\d", name)}
        n_named = max(
            len(symbols) * (len(stems) >= len(symbols) / 3), sum(map(bool, map(_IDENTIFIER.fullmatch, self.names)))
        )
        return n_named > _MIN_NAMED_SHARE * len(self.names)

    @property
    def has_constant_sum(self) -> bool:
        """Whether every sample adds up to the same, as TPM and shares do."""
        return is_constant(self.sums)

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
        return float(positive.min() <= 1 < positive.max() / 10 and np.quantile(positive, 0.02) < NEAR_ZERO)


def is_constant(sums: np.ndarray) -> bool:
    """Whether three or more positive sums are the same, up to rounding."""
    return bool(len(sums) > 2 and 0 <= np.ptp(sums) < _SUM_TOLERANCE * sums.mean() < np.inf)


def are_whole(variables: np.ndarray) -> np.ndarray:
    """Return whether each row holds nothing but whole numbers and gaps."""
    return np.asarray(~(variables > np.floor(variables)).any(axis=1))


def are_too_steady_for_counts(whole: np.ndarray) -> np.ndarray:
    """Return whether each row of whole numbers varies less than Poisson counts do, as arms, signs and years do."""
    n, means = (~np.isnan(whole)).sum(axis=1), row_means(whole)
    dispersions = row_means((whole - means[:, None]) ** 2) / np.maximum(means, 1e-100)
    is_steady = (chdtr(n - 1, n * dispersions) < _CODE_PVALUE) & (dispersions < 0.8)
    never_twice = n * (np.log1p(abs(means)) - means) < np.log(_INDICATOR_PVALUE)
    return np.asarray(is_steady | (never_twice & (np.fmax.reduce(whole, axis=1, initial=0) == 1)))


def _are_rounded_unlike(sample: ValueSample) -> bool:
    """Whether some variables are rounded coarsely and others more finely, as when each has a unit of its own."""
    decimals = np.zeros(len(sample.variables))
    for place in range(_MAX_DECIMALS):
        shifted = sample.variables * 10**place
        decimals += (abs(shifted - shifted.round()) > 3e-7 * abs(shifted)).any(axis=1)  # float32's precision
    is_telling = (abs(sample.variables) > 0).sum(axis=1) >= 5
    is_coarse = is_telling & (abs(sample.quantiles[2]) * 10**decimals < _COARSE) & (decimals < decimals.max())
    return bool(is_coarse.mean() > (0.0 if sample.is_narrow else _MAX_CODE_SHARE))


def _typical_step(logs: np.ndarray, lag: int) -> float:
    steps = abs(logs[lag:] - logs[:-lag]).ravel()
    return float(row_quantiles(steps[None, :: len(steps) // _SAMPLED_STEPS + 1], 0.5)[0])


def _is_series(logs: np.ndarray) -> bool:
    """Whether rows grow apart with their distance, as in a random walk or a smooth curve.

    So do groups of replicates, but by larger steps, and no further than the next group.
    """
    if len(logs) < 3 * _SERIES_LAG:
        return False
    near, far = _typical_step(logs, 1), _typical_step(logs, _SERIES_LAG)
    if not far > _MIN_SERIES_GROWTH * near > 0:
        return False
    is_long = len(logs) >= 3 * _SERIES_LAG**2
    return near < _SMALL_STEP or (is_long and _typical_step(logs, _SERIES_LAG**2) > _MIN_SERIES_GROWTH * far)


def against_one_assay(sample: ValueSample) -> str:
    """Return why the variables are not many measurements of one kind and unit, or nothing if they may be."""
    n, d = sample.shape
    if d < MIN_NAMED_VARIABLES:
        return _TOO_FEW
    if not len(sample.variables):
        return ""
    n_codes = are_too_steady_for_counts(sample.variables[are_whole(sample.variables)]).sum()
    if n_codes > len(sample.variables) * (_MAX_CODE_SHARE_OF_FEW if sample.is_narrow else _MAX_CODE_SHARE):
        return "some variables are codes, scores or dates"
    if (sample.is_narrow or n > d) and not sample.is_named_as_genes and _are_rounded_unlike(sample):
        return "the variables are rounded in unlike ways, as in units of their own"
    return ""


def _are_shaped_as_assay(sample: ValueSample, *, are_counts: bool) -> bool:
    """Whether what most variables share can be taken for depth. In sales by region, that is what matters."""
    (n, d), variables = sample.shape, sample.variables
    if (
        sample.is_named_as_genes
        or sample.has_constant_sum
        or (are_counts and (variables == 0).mean() > _MIN_ZEROS_OF_MICROBES)
    ):
        return True
    if sample.has_dates and n >= MIN_ASSAY_VARIABLES:
        return False
    have_unlike_levels = np.log(abs(row_means(variables)) + 1e-100).std() > _MIN_LEVEL_SPREAD
    if not sample.is_narrow:
        return bool(have_unlike_levels or d >= n or are_counts)
    are_numbered = all(map(_NUMBERED.fullmatch, sample.names))
    are_readings = are_counts or np.median(sample.quantiles[1]) > _MIN_READING
    return bool(have_unlike_levels and (d >= n or (are_numbered and are_readings)))


def against_amounts(sample: ValueSample, *, are_counts: bool) -> str:
    """Return why values that are mostly positive are no amounts in separate samples, or nothing if they may be."""
    variables = sample.variables
    if sample.shape[1] < MIN_ASSAY_VARIABLES and not sample.is_named_as_genes:
        return _TOO_FEW
    if not len(variables):
        return ""
    if sample.is_narrow and ((variables < 0).mean(axis=1) > _MAX_NEGATIVE_SHARE).any():
        return "some variables are often negative"
    if not _are_shaped_as_assay(sample, are_counts=are_counts):
        return "neither the table's shape nor its names are those of an assay"
    large = variables[variables >= 1000] if sample.is_narrow else np.empty(0)
    if np.count_nonzero(large % 10 ** np.floor(np.log10(large) - 1) == 0) > max(_MAX_ROUND_SHARE * len(large), 10):
        return "many are round numbers, as people give them"
    logs = np.log(np.where(variables > 0, variables, np.nan))
    levels = row_means(logs)[:, None]
    logs -= levels
    if _is_series(logs.T):
        return "each row follows from the one before, as prices do"
    is_sorted = abs(np.sign(levels[_SERIES_LAG:] - levels[:-_SERIES_LAG]).sum()) > len(levels) / 3
    if _is_series(logs) or (not is_sorted and (variables == 0).mean() < 0.1 and _is_series(levels)):
        return "each variable follows from the one before, as in a spectrum"
    return ""
