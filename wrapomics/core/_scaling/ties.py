"""Bound the variables whose ties leave them no robust scale, so that one wild value cannot dominate a product."""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum

import numpy as np

from ..._matrix import Matrix
from .options import StandardizeOptions
from .standardize import BREAKDOWN, identity_standardizer
from .status import Status
from .transformed import TransformedData, fit_transform

# A tied variable's scale is this many times the upper quartile of its deviations other than 0. So wrapping changes
# neither a 0/1 label nor a genotype of 0, 1 or 2.
_TIED_SCALE = 1.5
_COMMON_SHARE = 0.4  # of the values, and so four fifths of the half from which the scale comes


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
    """Give tied variables a scale from their other values.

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
    fit = replace(fit.columns(np.arange(len(fit.status))), is_tied=np.isin(np.arange(len(fit.status)), tied))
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
