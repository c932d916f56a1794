"""The transformed data, described as a map of cells so that it need never exist as a whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._kernels.cell_map import CellMap
from ..._kernels.moments import Moments, block_moments, pooled
from ..._matrix import Labels, Matrix
from ...transforms import Pearson, _Ranks
from .standardize import Scaling, Standardizer, fit_robust, require_shape, unfitted, vanishes
from .status import Status


def mapped(part: Matrix, cell_map: CellMap) -> np.ndarray:
    """A part with its cells mapped, dense and in float64."""
    out = np.empty(part.shape)

    def fill(piece: Matrix, span: slice) -> None:
        cell_map.columns(span).dense(piece.dense(), out[:, span])

    part.by_columns(fill)
    return out


def _column_moments(piece: Matrix, span: slice, cell_map: CellMap) -> Moments:
    own, (block, zeros) = cell_map.columns(span), piece.packed()
    found = block_moments(own.dense(block, np.empty(block.shape)))
    if zeros == 0:
        return found
    image = block_moments(own.dense(np.zeros((1, block.shape[1]))))
    return pooled([found, image._replace(observed=image.observed * zeros)])


def _part_moments(part: Matrix, _: slice | None, cell_map: CellMap) -> Moments:
    return Moments(*np.concatenate(part.by_columns(partial(_column_moments, cell_map=cell_map)), axis=1))


def moments(matrix: Matrix, cell_map: CellMap) -> Moments:
    """The plain moments of the mapped cells, over all the rows."""
    if matrix.lies_in_columns:
        return _part_moments(matrix, None, cell_map)
    return pooled(list(matrix.by_rows(partial(_part_moments, cell_map=cell_map), "Moments", cells=matrix.lean_cells)))


@dataclass(frozen=True)
class Scores:
    """``fit.cell_map()`` of ``matrix``, plus ``offset``, is the transformed data.

    For ψ functions, ``matrix`` is the user's. For ranks it holds the centred scores.
    """

    matrix: Matrix
    fit: Standardizer
    labels: Labels
    dtype: np.dtype
    offset: np.ndarray | None = None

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
        return moments(self.matrix, self.fit.cell_map(keep_missing=False, centre=self.origin))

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
        return np.asarray(self._moments.spread * np.sqrt(self._moments.observed) * self.varies)

    @cached_property
    def observed(self) -> np.ndarray:
        """How many values each variable has, over all the rows."""
        return moments(self.matrix, self.fit.cell_map(keep_missing=True)).observed

    @cached_property
    def varies(self) -> np.ndarray:
        """The variables that have correlations."""
        excluded = np.isin(self.fit.status, [Status.masked, Status.non_numeric])
        return np.asarray(
            ~vanishes(self._moments.spread, self.mean * (self.fit.status != Status.ok), self.dtype) & ~excluded
        )

    @cached_property
    def sigma(self) -> np.ndarray:
        """The scales on the diagonal of the covariance: robust if there is one, else plain."""
        plain = np.where(self.fit.status == Status.masked, np.nan, self._moments.deviation * self.varies)
        return np.where(self.fit.status == Status.ok, self.fit.scale, plain)

    def unit_map(self, *, keep_missing: bool) -> CellMap:
        """The map to columns of mean 0 and length 1, whose inner products are correlations."""
        gain = self.varies / np.where(self.varies, self.lengths, 1.0)
        return self.fit.cell_map(keep_missing=keep_missing, centre=self.mean, gain=gain, unfilled=0.0)

    def values(self, *, keep_missing: bool) -> Any:
        """The transformed data, of the same kind as the input."""
        centre = 0.0 if self.offset is None else -self.offset
        values = self.matrix.map_cells(self.fit.cell_map(keep_missing=keep_missing, centre=centre))
        return values if values.dtype == self.dtype else values.astype(self.dtype)


def _fit_plain(matrix: Matrix, scaling: Scaling) -> Standardizer:
    """Means and standard deviations, over all the rows."""
    fit = unfitted(matrix, scaling)
    found = moments(matrix, fit.cell_map(keep_missing=True))
    flat = vanishes(found.spread, found.mean, matrix.dtype)
    status = np.select(
        [fit.status != Status.ok, found.observed < 2, flat], [fit.status, Status.missing, Status.no_spread]
    )
    loc = np.where(found.observed > 0, found.mean, np.nan)
    return replace(fit, loc=loc, scale=found.deviation * ~flat, status=status.astype(np.int8), observed=found.observed)


def _rank_block(block: np.ndarray, span: slice, transform: _Ranks, reader: CellMap, fit: Standardizer) -> np.ndarray:
    """Scores with mean 0 and the variable's own scale: the robust one, or else the plain one."""
    values = reader.columns(span).dense(block, np.empty(block.shape))
    scores = transform._scores(values)
    found = block_moments(scores)
    scale = np.where(fit.status[span] == Status.ok, fit.scale[span], block_moments(values).deviation)
    gain = np.divide(scale, found.deviation, out=np.zeros(len(scale)), where=found.deviation > 0)
    return np.where(fit.status[span] == Status.masked, block, (scores - found.mean) * gain)


def _fit_ranks(matrix: Matrix, scaling: Scaling, transform: _Ranks) -> Scores:
    robust = fit_robust(matrix, replace(scaling, zeros="missing" if scaling.zeros == "missing" else "value"))
    reader = unfitted(matrix, scaling).cell_map(keep_missing=True)
    ranked = matrix.map_columns(partial(_rank_block, transform=transform, reader=reader, fit=robust), "Ranking")
    ranked.labels = matrix.labels
    plain = _fit_plain(ranked, replace(scaling, zeros="value"))
    fit = replace(plain, infinite=robust.infinite, empty_rows=robust.empty_rows)
    return Scores(ranked, fit, matrix.labels, matrix.dtype, np.nan_to_num(robust.loc))


def fit_scores(matrix: Matrix, scaling: Scaling) -> Scores:
    """Fit any transform."""
    require_shape(matrix)
    if isinstance(scaling.transform, _Ranks):
        return _fit_ranks(matrix, scaling, scaling.transform)
    fit = _fit_plain if isinstance(scaling.transform, Pearson) else fit_robust
    return Scores(matrix, fit(matrix, scaling), matrix.labels, matrix.dtype)
