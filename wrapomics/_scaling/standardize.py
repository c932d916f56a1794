"""Fit each variable's location, scale and status, as section 5.1 of the paper describes.

A status says why a variable was or was not standardised, and one warning sums the statuses up.
"""

from __future__ import annotations

import sys
from dataclasses import asdict, dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Self, get_args

import numpy as np

from .._defaults import ScalingDefaults
from .._kernels.elementwise import ZERO_IS_MISSING, ZERO_IS_VALUE, ZERO_STAYS, ColumnRules, ElementwiseMap, PsiParams
from .._kernels.scales import COUNTED_LEVELS, MAD_FACTOR, SMALL_SAMPLE, ColumnSummary, summarise
from .._matrix import Labels, Matrix
from .._runtime.checks import as_seed, one_of, whole_number
from .._runtime.messages import counted, listed, worded
from .._schema import Part, stored, transient
from .._stats import row_quantiles
from .._types import ScaleMethod, Seed, ZeroPolicy
from .._values.single_cells import are_single_cells
from ..transforms import Pearson, Transform, TransformLike, _Ranks, _resolve

MIN_VALUES = 3  # the MCD's small-sample corrections start here
MAX_DISCRETE_LEVELS = 3  # a variable with no more distinct values is discrete, as in cellWise's results
_MIN_NONZERO = 10  # values; fewer give too unsteady a scale to be wrapped on their own
_FEW_VALUES = 20  # in a longer table, fewer are a small sample too. The MCD of 20 takes a correlation of 0.8 to 0.74
_ROUNDING_UNITS = 4  # a scale this many units in the last place of the location is rounding noise
BREAKDOWN = 0.25  # the share of outliers that the wrapped correlation withstands
_MANY_VARIABLES = 0.1  # the user is warned if wrapping rejects more than that in over this share of the variables
_MIN_VALUES_FOR_REJECTION_NOTE = 20
_ZERO_RULES = {"missing": ZERO_IS_MISSING, "keep": ZERO_STAYS}
_MIN_VARIABLES_FOR_ZERO_ROW = 10  # among fewer, a sample can be 0 in all by chance


@dataclass(frozen=True, kw_only=True)
class StandardizeOptions(Part):
    """The checked options from which a `Standardizer` is fitted."""

    transform: Transform = field(default_factory=partial(_resolve, ScalingDefaults.transform, None, None))
    scale: ScaleMethod = ScalingDefaults.scale
    zeros: ZeroPolicy = ScalingDefaults.zeros
    fit_rows: int | None = ScalingDefaults.fit_rows
    seed: int = ScalingDefaults.rng

    @classmethod
    def checked(
        cls,
        transform: TransformLike = ScalingDefaults.transform,
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = ScalingDefaults.scale,
        zeros: ZeroPolicy = ScalingDefaults.zeros,
        fit_rows: int | None = ScalingDefaults.fit_rows,
        rng: Seed = ScalingDefaults.rng,
    ) -> StandardizeOptions:
        """Build the options from a public function's arguments, and raise if one is invalid."""
        return cls(
            transform=_resolve(transform, b, c),
            scale=one_of("scale", scale, get_args(ScaleMethod)),
            zeros=one_of("zeros", zeros, get_args(ZeroPolicy)),
            fit_rows=None if fit_rows is None else whole_number("fit_rows", fit_rows, MIN_VALUES),
            seed=as_seed(rng),
        )

    @property
    def wraps(self) -> bool:
        """Whether the transform is a bounded function of robust z-scores, as neither Pearson's nor ranks are."""
        return not isinstance(self.transform, Pearson | _Ranks)

    def params(self) -> dict[str, Any]:
        """Return the options as plain values under their public names, as ``uns`` records them."""
        constants = {name: float(value) for name, value in asdict(self.transform).items()}
        shared = {"scale": self.scale, "zeros": self.zeros, "fit_rows": self.fit_rows, "rng": self.seed}
        return {"transform": self.transform.name, **constants, **shared}


class Status(IntEnum):
    """Why a variable was or was not standardised. AnnData stores the names and pickles the numbers, so both stay."""

    ok = 0
    non_numeric = 1
    missing = 2
    discrete = 3
    nonzero = 4
    no_spread = 5
    masked = 6
    unmatched = 7
    rare = 8


STATUS_NAMES = np.array([status.name for status in Status], dtype=object)

STATUS_REASONS = {
    Status.non_numeric: "not numbers",
    Status.missing: "too many gaps",
    Status.discrete: "a code, or at most 3 distinct values",
    Status.nonzero: "many zeros",
    Status.no_spread: "most values equal",
}


def initial_status(labels: Labels, d: int) -> np.ndarray:
    """Return the statuses that are known before any value is read."""
    status = np.zeros(d, np.int8)
    for which, code in ((labels.masked, Status.masked), (labels.non_numeric, Status.non_numeric)):
        if which is not None:
            status[which] = code
    return status


def is_treated(status: np.ndarray) -> np.ndarray:
    """Return which variables ψ is applied to."""
    return np.asarray((status == Status.ok.value) | (status == Status.nonzero.value))  # plain numbers compare faster


def describe(status: np.ndarray, labels: Labels | None = None) -> str:
    """Count the variables of each status in `STATUS_REASONS`, in words, with examples."""
    parts = []
    for code, reason in STATUS_REASONS.items():
        if len(positions := np.flatnonzero(status == code)):
            examples = (
                f", such as {listed(labels.names(positions[:2]))}" if labels and labels.columns is not None else ""
            )
            parts.append(f"{len(positions):,} {code.name} ({reason}{examples})")
    return "; ".join(parts)


def status_note(status: np.ndarray, labels: Labels, outcome: str) -> list[str]:
    """Return a sentence on the variables that met this ``outcome``, or none if there are no such variables."""
    affected = int(np.isin(status, list(STATUS_REASONS)).sum()) if status.any() else 0
    return (
        [f"{affected:,} of {counted(len(status), 'variable')} {outcome}: {describe(status, labels)}."]
        if affected
        else []
    )


def gap_notes(infinite: int, empty_rows: int) -> list[str]:
    """Return sentences on infinite values and empty rows."""
    notes = [f"{counted(infinite, 'infinite value')} treated as missing."] if infinite else []
    return notes + ([f"{counted(empty_rows, 'row')} with nothing but missing values."] if empty_rows else [])


def is_all_zero(part: Matrix) -> np.ndarray:
    """Return whether each row of a part has nothing but zeros and gaps, among enough variables for that to be odd."""
    n, d = part.shape
    is_zero = np.full(n, d >= _MIN_VARIABLES_FOR_ZERO_ROW)
    for columns in (slice(0, _MIN_VARIABLES_FOR_ZERO_ROW), slice(None)):  # the first few rule out most rows
        if len(rows := np.flatnonzero(is_zero)):
            values = part.columns(columns).rows(rows).dense()
            is_zero[rows] = ~(np.isfinite(values) & (values != 0)).any(axis=1)
    return is_zero


def zero_row_notes(names: list[Any]) -> list[str]:
    """Return a sentence on the samples that are all zeros, or none if there are no such samples."""
    if not names:
        return []
    remedy = worded(python="zeros='missing'", command_line="--missing 0")
    return [
        f"{counted(len(names), 'sample')} with nothing but zeros: {listed(names)}. These count as measured, and may "
        f"stay at 0. Remove a sample that failed, or pass {remedy} if 0 means not measured."
    ]


@dataclass(frozen=True, kw_only=True)
class Standardizer(Part):
    """Each variable's location, scale and status, as arrays of shape (d,). Counts are over the fitted rows."""

    scaling: StandardizeOptions = stored(part=StandardizeOptions)
    loc: np.ndarray = stored("var")
    scale: np.ndarray = stored("var")
    status: np.ndarray = stored("var")
    observed: np.ndarray = stored("var")
    changed: np.ndarray = stored("var")  # the share of values that ψ moves
    rejected: np.ndarray = stored("var")  # the share of values beyond c
    infinite: int = 0
    empty_rows: int = 0
    zero_shares: np.ndarray | None = transient()
    psi_sums: np.ndarray | None = transient()  # of ψ(z) and its square, in two rows; only for variables that are ok
    n_kept_for_cells: int = transient(0)  # the variables whose zeros stay only because the rows look like single cells
    is_tied: np.ndarray | None = transient()  # those that ψ bounds in products, although they have no robust scale

    @property
    def treated(self) -> np.ndarray:
        """The variables that ψ is applied to."""
        return is_treated(self.status)

    def variables(self, chosen: np.ndarray | slice) -> Self:
        """Return the fit of some variables."""
        return replace(super().variables(chosen), is_tied=None if self.is_tied is None else self.is_tied[chosen])

    def elementwise_map(
        self,
        *,
        keep_missing: bool,
        centre: np.ndarray | float = 0.0,
        multiplier: np.ndarray | float = 1.0,
        unfilled: np.ndarray | float = np.nan,
    ) -> ElementwiseMap:
        """Return the map from a value to ``(its transformed value - centre) * multiplier``.

        With ``keep_missing``, gaps become NaN. Otherwise a gap counts as its variable's location, or becomes
        ``unfilled`` in a variable that ψ is not applied to.
        """
        zero = _ZERO_RULES.get(self.scaling.zeros, ZERO_IS_VALUE)
        fill = np.nan if keep_missing else (self.loc - centre) * multiplier
        stacked = ColumnRules(self.loc, self.scale, centre, multiplier, fill, zero).stacked()
        if self.status.any():
            _, scales, _, _, fills, zero_rules = stacked
            untreated = ~self.treated
            scales[untreated if self.is_tied is None else untreated & ~self.is_tied] = np.nan
            if not keep_missing:
                np.copyto(fills, unfilled, where=untreated)
            if self.scaling.zeros == "missing":
                zero_rules[self.status == Status.masked.value] = ZERO_IS_VALUE
            else:
                zero_rules[self.status == Status.nonzero.value] = ZERO_STAYS
        return ElementwiseMap(self.scaling.transform._psi_params, stacked)

    def _cell_notes(self) -> list[str]:
        if not self.n_kept_for_cells:
            return []
        return [
            f"The rows look like single cells, so zeros stay zeros, also in {counted(self.n_kept_for_cells, 'gene')} "
            "that most cells have. Values that are taken as they are still follow the cells' depth."
            + worded(python=" Pass zeros='value' to wrap the zeros too.", command_line="")
        ]

    def notes(self, labels: Labels) -> list[str]:
        """Return sentences on single cells, on variables that were not wrapped, on heavy rejection, and on gaps."""
        # The rule for zeros is the documented treatment of sparse data, not a failure to treat it.
        treated = self.treated
        is_left = ~treated if self.is_tied is None else ~treated & ~self.is_tied
        notes = status_note(self.status * is_left, labels, "could not be standardised and stayed as they were")
        large_enough = treated & (self.observed >= _MIN_VALUES_FOR_REJECTION_NOTE)
        heavy = int(np.count_nonzero(large_enough & (self.rejected > BREAKDOWN)))
        if heavy > _MANY_VARIABLES * len(self.status):
            notes.append(
                f"In {counted(heavy, 'variable')}, over a quarter of the values lie beyond c and go to the centre. "
                "If they are a real group, such as a cell type or a batch, wrapping erases it."
            )
        return self._cell_notes() + notes + gap_notes(self.infinite, self.empty_rows)


def check_shape(matrix: Matrix) -> None:
    """Raise if the data has too few rows or columns to estimate anything."""
    n, d = matrix.shape
    if n < MIN_VALUES or d == 0:
        raise ValueError(
            f"At least {MIN_VALUES} rows (samples) and 1 column (variable) are needed; "
            f"got {counted(n, 'row')} and {counted(d, 'column')}."
        )


def is_zero_scale(scale: np.ndarray, loc: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return whether each scale is so small, relative to its location, that it is rounding error."""
    rounding = _ROUNDING_UNITS * float(np.finfo(dtype).eps) * abs(loc)
    return np.asarray(~((scale > rounding) & (scale > sys.float_info.min)))


def median_mad(x: np.ndarray) -> tuple[float, float]:
    """Return the median and the normal-consistent MAD of one vector, without its NaN."""
    median = float(row_quantiles(x[None], 0.5)[0])
    return median, MAD_FACTOR * float(row_quantiles(abs(x - median)[None], 0.5)[0])


class _PartFit(NamedTuple):
    table: np.ndarray  # the fields of `ColumnSummary`, as rows
    status: np.ndarray
    empty_rows: np.ndarray


def _fit_part(part: Matrix, _: slice, method: str, zeros: ZeroPolicy, psi_params: PsiParams) -> _PartFit:
    """Fit a block of columns."""
    block, dropped = (part.dense(), 0) if zeros == "missing" else part.dense_dropping_zeros()
    small_below = SMALL_SAMPLE if part.shape[0] < SMALL_SAMPLE else _FEW_VALUES
    table = summarise(block, method, psi_params, skip_zeros=zeros == "missing", small_below=small_below)
    summary = ColumnSummary(*table)
    if method == "auto" and summary.distinct.min() < COUNTED_LEVELS and summary.observed.max() >= SMALL_SAMPLE:
        # The tightest half of a rating is two of its levels, whose spread would make outliers of the others.
        is_rating = (summary.distinct < COUNTED_LEVELS) & (summary.observed >= SMALL_SAMPLE) & (summary.scale > 0)
        table[:, is_rating] = summarise(block[:, is_rating], "biweight", psi_params, skip_zeros=zeros == "missing")
    flat = is_zero_scale(summary.scale, summary.loc, block.dtype)
    status = flat * np.int8(Status.no_spread)
    if summary.distinct.min() <= MAX_DISCRETE_LEVELS:
        status[(summary.distinct <= MAX_DISCRETE_LEVELS) & (summary.distinct < summary.observed)] = Status.discrete
        status[summary.observed < MIN_VALUES] = Status.missing
    empty = np.zeros(0, np.intp)
    if summary.observed.max() < len(block):
        empty = np.flatnonzero(~(np.isfinite(block) & ((block != 0) | (zeros != "missing"))).any(axis=1))

    if dropped:
        summary.observed[:] += dropped
        summary.zeros[:] += dropped
    if zeros in {"auto", "keep"} and summary.zeros.max() > 0:
        if zeros == "keep":
            keeps_zeros = (summary.zeros > 0) & ((status == Status.no_spread) | (status == Status.ok))
        else:
            keeps_zeros = (status == Status.no_spread) & (2 * summary.zeros >= summary.observed)
            # In amounts with fewer zeros, the scale is that of the zeros or of the rest, and rejects the other part.
            is_split = np.minimum(summary.zeros, summary.rejected) > BREAKDOWN * summary.observed
            split = np.flatnonzero(is_split & (status == Status.ok) & (method == "auto"))
            keeps_zeros[split] = ~(block[:, split] < 0).any(axis=0)
        status[keeps_zeros] = Status.no_spread
        refitted = np.flatnonzero(keeps_zeros & (summary.observed - summary.zeros >= _MIN_NONZERO))
        if len(refitted):
            columns = block if len(refitted) == block.shape[1] else block[:, refitted]
            nonzero_table = summarise(columns, method, psi_params, skip_zeros=True, small_below=small_below)
            nonzero = ColumnSummary(*nonzero_table)
            nonzero.observed[:], nonzero.zeros[:] = summary.observed[refitted], summary.zeros[refitted]
            has_spread = ~is_zero_scale(nonzero.scale, nonzero.loc, block.dtype)
            table[:, refitted[has_spread]] = nonzero_table[:, has_spread]
            status[refitted[has_spread]] = Status.nonzero
    return _PartFit(table, status, empty)


def fit_sample(sample: Matrix, scaling: StandardizeOptions, labels: Labels) -> Standardizer:
    """Fit every variable on all the rows of ``sample``."""
    d = sample.shape[1]
    status = initial_status(labels, d)
    active = np.flatnonzero(status == Status.ok.value) if status.any() else slice(None)
    fit = partial(_fit_part, method=scaling.scale, zeros=scaling.zeros, psi_params=scaling.transform._psi_params)
    parts = sample.columns(active).by_columns(fit, "Location and scale")
    tables, statuses, empties = zip(*parts, strict=True)
    table = np.concatenate(tables, axis=1) if len(tables) > 1 else np.require(tables[0], requirements="W")
    if table.shape[1] < d:
        active_table = table
        table = np.zeros((len(table), d))
        table[:, active] = active_table
    summary = ColumnSummary(*table)
    status[active] = np.concatenate(statuses)
    treated = is_treated(status)
    changed, rejected = summary.changed, summary.rejected
    for count in (changed, rejected):
        np.divide(count, summary.observed, out=count, where=treated)
    if status.any():
        changed[~treated] = rejected[~treated] = 0
        summary.scale[status == Status.no_spread.value] = 0
        is_unknown = summary.observed < MIN_VALUES
        summary.loc[is_unknown] = summary.scale[is_unknown] = np.nan
    is_empty_in_every_block = np.bincount(np.concatenate(empties)) == len(empties)
    return Standardizer(
        scaling=scaling,
        loc=summary.loc,
        scale=summary.scale,
        status=status,
        observed=summary.observed,
        changed=changed,
        rejected=rejected,
        infinite=int(summary.infinite.sum()),
        empty_rows=int(is_empty_in_every_block.sum()),
        zero_shares=np.divide(summary.zeros, summary.observed, out=np.ones(d), where=summary.observed > 0),
        psi_sums=table[-2:],
    )


def fit_robust(matrix: Matrix, scaling: StandardizeOptions) -> Standardizer:
    """Fit every variable on a seeded sample of ``fit_rows`` rows. The zeros of single cells stay zeros."""
    check_shape(matrix)
    sample = matrix.sample(scaling.fit_rows, scaling.seed)[0]
    fit = fit_sample(sample, scaling, matrix.labels)
    if scaling.zeros != "auto" or fit.zero_shares is None or not are_single_cells(sample.shape[0], fit.zero_shares):
        return fit
    scaling = replace(scaling, zeros="keep")
    is_refitted = (fit.status == Status.ok) & (fit.zero_shares > 0)
    if not is_refitted.any():
        return replace(fit, scaling=scaling)
    again = fit_sample(sample, scaling, Labels(masked=~is_refitted))
    names = ("loc", "scale", "status", "changed", "rejected")
    merged: dict[str, Any] = {name: np.where(is_refitted, getattr(again, name), getattr(fit, name)) for name in names}
    return replace(fit, scaling=scaling, n_kept_for_cells=int(is_refitted.sum()), **merged)


def identity_standardizer(matrix: Matrix, scaling: StandardizeOptions) -> Standardizer:
    """Return a fit whose map changes no value and only marks the gaps, for reading the data as it is."""
    d = matrix.shape[1]
    status = initial_status(matrix.labels, d)
    zeros = np.zeros(d)
    return Standardizer(
        scaling=replace(scaling, transform=Pearson()),
        loc=zeros,
        scale=np.ones(d),
        status=status,
        observed=zeros,
        changed=zeros,
        rejected=zeros,
    )
