"""Transform the standardised data for the methods that build on it.

The transformed data is held as the original matrix and a map of its values, so that it need never exist as a whole.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._kernels.elementwise import ElementwiseMap
from .._kernels.moments import Moments, block_moments, pooled
from .._matrix import Labels, Matrix, as_matrix
from .._types import LabelledValues, Values
from .._values.evidence import MANY_VARIABLES
from .._values.normalizing import analysed
from .._values.single_cells import look_like_cells
from .._values.skew import LogCurves, rows_for_shapes
from ..transforms import Pearson, _Ranks
from .standardize import (
    BREAKDOWN,
    StandardizeOptions,
    Standardizer,
    Status,
    check_shape,
    fit_robust,
    fit_sample,
    identity_standardizer,
    initial_status,
    is_zero_scale,
)

# A tied variable's scale is this many times the upper quartile of its deviations other than 0. So wrapping changes
# neither a 0/1 label nor a genotype of 0, 1 or 2.
_TIED_SCALE = 1.5
_COMMON_SHARE = 0.4  # of the values, and so four fifths of the half from which the scale comes

# Chosen on 369 tables of R's packages, by how often the correlation fell far short of Spearman's. One in a thousand
# normal variables with outliers is taken for irregular.
_MIN_ROWS = 20  # fewer show no shape
_MIN_REJECTED = 0.01  # a tail that loses less changes correlations by about 0.02
_SHOULDER = (1.5, 4.0)  # robust deviations. Far outliers leave this stretch alone, and a long tail fills one side's
_MIN_SHOULDER_ERRORS = 2.6  # standard errors between the two sides' counts
_LONG_REJECTED = 0.1  # with one side's stretch empty, this is enough to try a logarithm
LONG_TAILED = "measures, with logs of the long-tailed"

_BYTES_PER_VALUE = 64  # of all the working copies, in a method that loads the whole table


def mapped(part: Matrix, mapping: ElementwiseMap) -> np.ndarray:
    """Return a part with its values mapped, as a dense float64 array."""
    out = np.empty(part.shape)

    def fill(piece: Matrix, span: slice) -> None:
        mapping.columns(span).dense(piece.dense(), out[:, span])

    part.by_columns(fill)
    return out


def _column_moments(piece: Matrix, span: slice, mapping: ElementwiseMap) -> Moments:
    span_map = mapping.columns(span)
    block, zeros = piece.dense_dropping_zeros()
    stats = block_moments(span_map.dense(block, np.empty(block.shape)))
    if zeros == 0:
        return stats
    zero_stats = block_moments(span_map.dense(np.zeros((1, block.shape[1]))))
    return pooled([stats, zero_stats._replace(observed=zero_stats.observed * zeros)])


def _part_moments(part: Matrix, _: slice | None, mapping: ElementwiseMap) -> Moments:
    return Moments(*np.concatenate(part.by_columns(partial(_column_moments, mapping=mapping)), axis=1))


def moments(matrix: Matrix, mapping: ElementwiseMap) -> Moments:
    """Return each column's count, mean and spread of the mapped values, over all the rows."""
    if matrix.is_chunked_by_columns:
        return _part_moments(matrix, None, mapping)
    return pooled(
        list(matrix.by_rows(partial(_part_moments, mapping=mapping), "Moments", size=matrix.sparse_part_size))
    )


@dataclass(frozen=True)
class TransformedData:
    """A matrix with its fit. The transformed data is ``fit.elementwise_map()`` of ``matrix``, plus ``offset``.

    For a ψ function, ``matrix`` is the user's. For a rank transform it holds the centred rank scores.
    """

    matrix: Matrix
    fit: Standardizer
    labels: Labels
    dtype: np.dtype
    offset: np.ndarray | None = None
    psi_sums: np.ndarray | None = None  # as in `Standardizer`, if the fit saw all of this matrix

    def columns(self, chosen: np.ndarray | slice) -> TransformedData:
        """Return some of the variables, without their labels."""
        offset = None if self.offset is None else self.offset[chosen]
        sums = None if self.psi_sums is None else self.psi_sums[:, chosen]
        matrix, fit = self.matrix.columns(chosen), self.fit.variables(chosen)
        return TransformedData(matrix, fit, Labels(), self.dtype, offset, sums)

    @property
    def loc(self) -> np.ndarray:
        """Each variable's location."""
        return self.fit.loc if self.offset is None else self.fit.loc + self.offset

    @cached_property
    def _is_ok(self) -> np.ndarray:
        return np.asarray(self.fit.status == Status.ok.value)

    @cached_property
    def origin(self) -> np.ndarray:
        """A point near each mean. Sums are taken about it, so that a large offset costs no digits."""
        return np.where(self._is_ok, self.fit.loc, 0.0)

    @cached_property
    def _moments(self) -> Moments:
        """Of the transformed values about `origin`, with gaps filled. What the fit has summed is not read again."""
        table, unknown = np.empty((3, len(self._is_ok))), np.arange(len(self._is_ok))
        if self.psi_sums is not None and 2 * np.count_nonzero(self._is_ok) > len(unknown):
            n, unknown = self.matrix.shape[0], unknown[~self._is_ok]
            mean, square = np.where(self._is_ok, self.psi_sums, 0) / n
            table[0], table[1], table[2] = n, self.fit.scale * mean, self.fit.scale * np.sqrt(square - mean * mean)
        if len(unknown):
            mapping = self.fit.elementwise_map(keep_missing=False, centre=self.origin)
            table[:, unknown] = moments(self.matrix.columns(unknown), mapping.columns(unknown))
        return Moments(*table)

    @cached_property
    def mean(self) -> np.ndarray:
        """The means of the transformed variables, without ``offset``."""
        return np.asarray(self.origin + self._moments.mean)

    @property
    def centre(self) -> np.ndarray:
        """The means of the transformed variables."""
        return self.mean if self.offset is None else self.mean + self.offset

    @cached_property
    def lengths(self) -> np.ndarray:
        """The lengths of the centred columns; 0 for those that do not vary."""
        return np.asarray(self._moments.rms * np.sqrt(self._moments.observed) * self.varies)

    @cached_property
    def observed(self) -> np.ndarray:
        """How many values each variable has, over all the rows."""
        fit_rows = self.fit.scaling.fit_rows
        if fit_rows is None or self.matrix.shape[0] <= fit_rows:
            return self.fit.observed
        return moments(self.matrix, self.fit.elementwise_map(keep_missing=True)).observed

    @property
    def has_gaps(self) -> bool:
        """Whether a variable that has some values lacks others."""
        return bool(((self.observed > 0) & (self.observed < self.matrix.shape[0])).any())

    @cached_property
    def varies(self) -> np.ndarray:
        """The variables that have correlations."""
        excluded = (self.fit.status == Status.masked.value) | (self.fit.status == Status.non_numeric.value)
        return np.asarray(~is_zero_scale(self._moments.rms, self.mean * ~self._is_ok, self.dtype) & ~excluded)

    @cached_property
    def sigma(self) -> np.ndarray:
        """The scales on the diagonal of the covariance: robust if there is one, else plain."""
        plain = np.where(self.fit.status == Status.masked, np.nan, self._moments.sd * self.varies)
        return np.where(self._is_ok, self.fit.scale, plain)

    def unit_length_map(self, *, keep_missing: bool) -> ElementwiseMap:
        """Return the map to columns of mean 0 and length 1, whose inner products are correlations."""
        multiplier = self.varies / np.where(self.varies, self.lengths, 1.0)
        return self.fit.elementwise_map(
            keep_missing=keep_missing, centre=self.mean, multiplier=multiplier, unfilled=0.0
        )

    def unit_length_columns(self) -> np.ndarray:
        """Return a matrix that is in memory as columns of mean 0 and length 1, with 0 in the gaps."""
        return mapped(self.matrix, self.unit_length_map(keep_missing=False))

    def values(self, *, keep_missing: bool) -> Values:
        """Return the transformed data, in the input's kind of container."""
        centre = 0.0 if self.offset is None else -self.offset
        values = self.matrix.map_values(self.fit.elementwise_map(keep_missing=keep_missing, centre=centre))
        return values if values.dtype == self.dtype else values.astype(self.dtype)


def _fit_plain(matrix: Matrix, scaling: StandardizeOptions) -> Standardizer:
    """Fit means and standard deviations, over all the rows."""
    fit = identity_standardizer(matrix, scaling)
    stats = moments(matrix, fit.elementwise_map(keep_missing=True))
    flat = is_zero_scale(stats.rms, stats.mean, matrix.dtype)
    status = np.select(
        [fit.status != Status.ok, stats.observed < 2, flat], [fit.status, Status.missing, Status.no_spread]
    )
    loc = np.where(stats.observed > 0, stats.mean, np.nan)
    return replace(fit, loc=loc, scale=stats.sd * ~flat, status=status.astype(np.int8), observed=stats.observed)


def _rank_block(
    block: np.ndarray, span: slice, transform: _Ranks, gaps_to_nan: ElementwiseMap, fit: Standardizer
) -> np.ndarray:
    """Return a block's rank scores with mean 0 and each variable's own scale: the robust one, or else the plain one."""
    values = gaps_to_nan.columns(span).dense(block, np.empty(block.shape))
    scores = transform._scores(values)
    stats = block_moments(scores)
    scale = np.where(fit.status[span] == Status.ok, fit.scale[span], block_moments(values).sd)
    multiplier = np.divide(scale, stats.sd, out=np.zeros(len(scale)), where=stats.sd > 0)
    return np.where(fit.status[span] == Status.masked, block, (scores - stats.mean) * multiplier)


def _fit_ranks(matrix: Matrix, scaling: StandardizeOptions, transform: _Ranks) -> TransformedData:
    """Compute the rank scores of every column, and fit their plain moments."""
    robust = fit_robust(matrix, replace(scaling, zeros="missing" if scaling.zeros == "missing" else "value"))
    gaps_to_nan = identity_standardizer(matrix, scaling).elementwise_map(keep_missing=True)
    ranked = matrix.map_columns(
        partial(_rank_block, transform=transform, gaps_to_nan=gaps_to_nan, fit=robust), "Ranking"
    ).with_labels(matrix.labels)
    plain = _fit_plain(ranked, replace(scaling, zeros="value"))
    fit = replace(plain, infinite=robust.infinite, empty_rows=robust.empty_rows)
    return TransformedData(ranked, fit, matrix.labels, matrix.dtype, np.nan_to_num(robust.loc))


def fit_transform(matrix: Matrix, scaling: StandardizeOptions) -> TransformedData:
    """Fit the transform that ``scaling`` names."""
    check_shape(matrix)
    if isinstance(scaling.transform, _Ranks):
        return _fit_ranks(matrix, scaling, scaling.transform)
    fit = (_fit_plain if isinstance(scaling.transform, Pearson) else fit_robust)(matrix, scaling)
    saw_all = scaling.fit_rows is None or matrix.shape[0] <= scaling.fit_rows
    return TransformedData(matrix, fit, matrix.labels, matrix.dtype, psi_sums=fit.psi_sums if saw_all else None)


def _describe_ties(block: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return each column's median, its scale as a tied variable, and whether a value near ``loc`` is very common."""
    ordered = np.sort(block.T, axis=1)
    rows = np.arange(len(ordered))
    count = np.count_nonzero(~np.isnan(ordered), axis=1)
    median = ordered[rows, (count - 1) // 2]
    deviations = abs(ordered - median[:, None])
    deviations[deviations == 0] = np.nan
    deviations.sort(axis=1)
    quartile = deviations[rows, 3 * (np.count_nonzero(deviations > 0, axis=1) - 1) // 4]
    ahead = np.arange(len(block)) + np.maximum(_COMMON_SHARE * count, 1).astype(np.intp)[:, None]
    is_run = (ahead < count[:, None]) & (np.take_along_axis(ordered, ahead % len(block), axis=1) == ordered)
    is_run &= abs(ordered - loc[:, None]) <= scale[:, None]
    return np.array([median, _TIED_SCALE * quartile, is_run.any(axis=1)])


def bounded(data: TransformedData) -> TransformedData:
    """Give tied variables a scale from their other values, so that one wild value cannot dominate a product.

    A variable is tied if it has no robust scale, or if one value is so common that the scale would reject too many.
    """
    matrix, fit, scaling = data.matrix, data.fit, data.fit.scaling
    if not scaling.wraps:
        return data
    has_no_scale = (fit.status == Status.discrete.value) | (fit.status == Status.no_spread.value)
    chosen = np.flatnonzero(has_no_scale | ((fit.rejected > BREAKDOWN) & (fit.status == Status.ok.value)))
    if len(chosen) == 0:
        return data
    sample = matrix.columns(chosen).sample(scaling.fit_rows, scaling.seed)[0]
    gaps_to_nan = identity_standardizer(sample, scaling).elementwise_map(keep_missing=True)

    def describe(part: Matrix, span: slice) -> np.ndarray:
        block = part.dense() if scaling.zeros == "missing" else part.dense_dropping_zeros()[0]
        return _describe_ties(gaps_to_nan.columns(span).dense(block), fit.loc[chosen[span]], fit.scale[chosen[span]])

    median, scale, has_common_value = np.concatenate(sample.by_columns(describe), axis=1)
    is_tied = (has_no_scale[chosen] | (has_common_value > 0)) & (scale > 0)
    tied = chosen[is_tied]
    fit = replace(fit.variables(np.arange(len(fit.status))), is_tied=np.isin(np.arange(len(fit.status)), tied))
    fit.loc[tied], fit.scale[tied] = median[is_tied], scale[is_tied]
    fit.status[tied[~has_no_scale[tied]]] = Status.no_spread
    return replace(data, fit=fit)


def fit_bounded(matrix: Matrix, scaling: StandardizeOptions) -> TransformedData:
    """Fit the transform for products of the variables."""
    return bounded(fit_transform(matrix, scaling))


class Shape(IntEnum):
    """What wrapping can do with a variable."""

    continuous = 0
    mostly_zero = 1  # its zeros stay, and the rest is wrapped
    irregular = 2  # a label, mostly one value, or far from normal


def shapes(data: TransformedData) -> np.ndarray:
    """Return each variable's `Shape`. Where all zeros are meant to stay, as in single cells, none is set apart."""
    fit = data.fit
    if not fit.scaling.wraps or fit.scaling.zeros == "keep":
        return np.full(len(fit.status), Shape.continuous)
    is_tied = False if fit.is_tied is None else fit.is_tied
    return np.where(is_tied, Shape.irregular, Shape.mostly_zero * (fit.status == Status.nonzero.value))


def need_ranks(a: np.ndarray | Shape, b: np.ndarray | Shape) -> np.ndarray:
    """Return whether pairs of variables of these shapes need ranks.

    A marker of a label's rare value, or of the rows that are not 0, has its outliers just there. Wrapping erases it.
    """
    return np.asarray((a != b) | (a == Shape.irregular))


class UnitFree(NamedTuple):
    """The values to correlate, what was done to them, and the variables that are still too irregular to be wrapped."""

    matrix: Matrix
    description: str = ""
    is_irregular: np.ndarray | bool = False


def _straightened_part(part: Matrix, _: slice, curves: LogCurves, zeros_stay: bool) -> Values:
    block = part.dense()
    values = np.where(np.isfinite(block) & ((block != 0) | (not zeros_stay)), curves.forward(block.T).T, block)
    return part.embed(values, np.arange(part.shape[1]), 0)


def are_irregular(variables: np.ndarray, scaling: StandardizeOptions, *, or_suspect: bool = False) -> np.ndarray:
    """Return whether each row has more outliers than wrapping withstands, or one tail that runs into them."""
    fit = fit_sample(as_matrix(variables.T), scaling, Labels())
    with np.errstate(all="ignore"):
        z = (variables - fit.loc[:, None]) / fit.scale[:, None]
    upper, lower = (((side > _SHOULDER[0]) & (side <= _SHOULDER[1])).sum(axis=1) for side in (z, -z))
    is_lopsided = abs(upper - lower) > _MIN_SHOULDER_ERRORS * np.sqrt(upper + lower)
    is_irregular = (is_lopsided & (fit.rejected > _MIN_REJECTED)) | (fit.rejected > BREAKDOWN)
    if or_suspect:
        is_irregular |= (upper * lower == 0) & (upper + lower > 2) & (fit.rejected > _LONG_REJECTED)
    return np.asarray(is_irregular & (fit.status == Status.ok))


def unit_free(matrix: Matrix, kind: str, scaling: StandardizeOptions) -> UnitFree:
    """Prepare the values for a correlation.

    In a narrow table, each variable that is never negative, and too irregular to be wrapped, gets the shifted
    logarithm that makes it most nearly normal. Wrapping would take a long tail for outliers, which in real tables
    takes correlations of 0.6 to 0.3. The variables of a wide table come from one assay, and `analysed` decides on all.
    """
    found = analysed(matrix, kind)
    n, d = matrix.shape
    if found.preparation or kind == "none" or not scaling.wraps or n < _MIN_ROWS or not 0 < d < MANY_VARIABLES:
        return UnitFree(found.matrix, found.description)
    sample = matrix.sample(rows_for_shapes(1), 0)[0].loaded()
    values = sample.dense().T
    is_gap = ~np.isfinite(values) | ((values == 0) & (scaling.zeros == "missing"))
    values, chosen = np.where(is_gap, np.nan, values), np.flatnonzero(((values >= 0) | is_gap).all(axis=1))
    if len(chosen):
        chosen = chosen[are_irregular(values[chosen], scaling, or_suspect=True)]
    if len(chosen) == 0 or look_like_cells(matrix):
        return UnitFree(matrix)
    curves, is_irregular = LogCurves.straight(d), np.zeros(d, bool)
    for j in chosen:  # one by one, so that a pair's correlation does not depend on the other variables
        own = LogCurves.fit(values[j][None])
        curves.centre[j], curves.curvature[j], curves.knot[j] = own.centre[0], own.curvature[0], own.knot[0]
    is_irregular[chosen] = are_irregular(curves.forward(values)[chosen], scaling)
    is_irregular &= initial_status(matrix.labels, d) == Status.ok
    if not curves.curvature.any():
        return UnitFree(matrix, "", is_irregular)
    straighten = partial(_straightened_part, curves=curves, zeros_stay=scaling.zeros in {"missing", "keep"})
    changed = matrix.like(matrix.map_parts(straighten)).with_labels(matrix.labels)
    return UnitFree(changed, LONG_TAILED, is_irregular)


def loaded_values(matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """Return these columns as a new float64 array, with NaN for all that is not finite."""
    chosen = matrix.columns(columns)
    chosen.check_dense_memory(_BYTES_PER_VALUE)
    values = chosen.dense().astype(np.float64)
    values[np.isinf(values)] = np.nan
    return values


def most_frequent(X: np.ndarray) -> np.ndarray:
    """Return each column's most frequent value, as a guess at a code, or 0 if it has none."""
    tallies = (np.unique(column[np.isfinite(column)], return_counts=True) for column in X.T)
    return np.array([levels[counts.argmax()] if len(levels) else 0.0 for levels, counts in tallies])


def widened(values: np.ndarray, used: np.ndarray, d: int, fill: float) -> np.ndarray:
    """Place the last axis of ``values`` at the ``used`` positions among d."""
    out = np.full((*values.shape[:-1], d), fill, values.dtype)
    out[..., used] = values
    return out


def with_values(matrix: Matrix, values: np.ndarray, used: np.ndarray) -> LabelledValues:
    """Return the data with new values in the ``used`` columns, labelled as it was. The others stay as they are."""
    out = matrix.dense().copy()
    out[:, used] = values
    return matrix.labels.data(out, ~np.isin(np.arange(matrix.shape[1]), used))
