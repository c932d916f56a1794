"""The transformed data, held as the original matrix and a map of its cells, so that it need never exist as a whole."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._kernels.elementwise import ElementwiseMap, linear_map
from ..._kernels.moments import Moments, block_moments, pooled
from ..._matrix import Labels, Matrix
from ..._types import Values
from ...transforms import Pearson, _Ranks
from .options import StandardizeOptions
from .standardize import Standardizer, check_shape, fit_robust, identity_standardizer, is_zero_scale
from .status import Status


def mapped(part: Matrix, mapping: ElementwiseMap) -> np.ndarray:
    """Return a part with its cells mapped, as a dense float64 array."""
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
    """Return each column's count, mean and spread of the mapped cells, over all the rows."""
    if matrix.is_chunked_by_columns:
        return _part_moments(matrix, None, mapping)
    return pooled(
        list(matrix.by_rows(partial(_part_moments, mapping=mapping), "Moments", cells=matrix.sparse_part_cells))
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

    def columns(self, chosen: slice) -> TransformedData:
        """Return some of the variables, without their labels."""
        offset = None if self.offset is None else self.offset[chosen]
        return TransformedData(self.matrix.columns(chosen), self.fit.columns(chosen), Labels(), self.dtype, offset)

    @property
    def loc(self) -> np.ndarray:
        """Each variable's location."""
        return self.fit.loc if self.offset is None else self.fit.loc + self.offset

    @cached_property
    def origin(self) -> np.ndarray:
        """A point near each mean. Sums are taken about it, so that a large offset costs no digits."""
        return np.where(self.fit.status == Status.ok, self.fit.loc, 0.0)

    @cached_property
    def _moments(self) -> Moments:
        return moments(self.matrix, self.fit.elementwise_map(keep_missing=False, centre=self.origin))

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
        excluded = (self.fit.status == Status.masked) | (self.fit.status == Status.non_numeric)
        return np.asarray(
            ~is_zero_scale(self._moments.rms, self.mean * (self.fit.status != Status.ok), self.dtype) & ~excluded
        )

    @cached_property
    def sigma(self) -> np.ndarray:
        """The scales on the diagonal of the covariance: robust if there is one, else plain."""
        plain = np.where(self.fit.status == Status.masked, np.nan, self._moments.sd * self.varies)
        return np.where(self.fit.status == Status.ok, self.fit.scale, plain)

    def unit_length_map(self, *, keep_missing: bool) -> ElementwiseMap:
        """Return the map to columns of mean 0 and length 1, whose inner products are correlations."""
        multiplier = self.varies / np.where(self.varies, self.lengths, 1.0)
        return self.fit.elementwise_map(
            keep_missing=keep_missing, centre=self.mean, multiplier=multiplier, unfilled=0.0
        )

    def unit_length_columns(self) -> np.ndarray:
        """Return a matrix that is in memory as columns of mean 0 and length 1, with 0 in the gaps.

        The moments are taken on the way, and kept, so ψ is applied once where `unit_length_map` applies it twice.
        """
        mapping = self.fit.elementwise_map(keep_missing=False, centre=self.origin)
        out = np.empty(self.matrix.shape)

        def fill(part: Matrix, span: slice) -> Moments:
            block = mapping.columns(span).dense(part.dense(), out[:, span])
            stats = block_moments(block)
            has_spread = stats.rms > sys.float_info.min
            multiplier = has_spread / np.where(has_spread, stats.rms * np.sqrt(stats.observed), 1.0)
            linear_map(stats.mean, multiplier, fill=0.0).dense(block, block)
            return stats

        vars(self)["_moments"] = Moments(*np.concatenate(self.matrix.by_columns(fill), axis=1))
        return out

    def values(self, *, keep_missing: bool) -> Values:
        """Return the transformed data, in the input's kind of container."""
        centre = 0.0 if self.offset is None else -self.offset
        values = self.matrix.map_cells(self.fit.elementwise_map(keep_missing=keep_missing, centre=centre))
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
    )
    ranked.labels = matrix.labels
    plain = _fit_plain(ranked, replace(scaling, zeros="value"))
    fit = replace(plain, infinite=robust.infinite, empty_rows=robust.empty_rows)
    return TransformedData(ranked, fit, matrix.labels, matrix.dtype, np.nan_to_num(robust.loc))


def fit_transform(matrix: Matrix, scaling: StandardizeOptions) -> TransformedData:
    """Fit the transform that ``scaling`` names."""
    check_shape(matrix)
    if isinstance(scaling.transform, _Ranks):
        return _fit_ranks(matrix, scaling, scaling.transform)
    fit = _fit_plain if isinstance(scaling.transform, Pearson) else fit_robust
    return TransformedData(matrix, fit(matrix, scaling), matrix.labels, matrix.dtype)
