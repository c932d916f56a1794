"""Fit principal components, and the scale of what they leave."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._kernels.cell_map import CellMap
from ..._kernels.columns import Summary, summarise
from ..._matrix import Matrix
from ..._runtime.checks import one_of, whole_number
from ..._runtime.notices import counted
from ..._runtime.parallel import serial_blas
from ..._runtime.pickling import State
from ...transforms import Pearson
from .._scaling.standardize import Scaling, require_shape, unfitted, vanishes
from .._scaling.status import Status, preset, report
from .._scaling.transformed import fit_scores, mapped
from .projection import centred, centring, project
from .solvers import components

_DEFAULT_COMPONENTS = 50


@dataclass(frozen=True)
class Subspace:
    """A fit to the ``used`` variables, which are numeric and not masked."""

    scaling: Scaling
    used: np.ndarray
    mean: np.ndarray
    loadings: np.ndarray
    variance: np.ndarray
    total_variance: float
    robust: np.ndarray  # whether each variable has a robust scale

    def widened(self, values: np.ndarray, d: int, fill: float) -> np.ndarray:
        """Give an array over the used variables a place for all ``d``."""
        if len(self.used) == d:
            return values
        out = np.full((d, *values.shape[1:]), fill, values.dtype)
        out[self.used] = values
        return out

    def project(self, data: Matrix) -> np.ndarray:
        """The scores of original values of the used variables."""
        return project(data, centred(data, self.scaling, self.mean), self.loadings)

    def reader(self, data: Matrix) -> CellMap:
        """The map that centres original values, and leaves NaN in their gaps."""
        return unfitted(data, self.scaling).cell_map(keep_missing=True, centre=self.mean)

    def to_state(self) -> State:
        """Return the fit as plain values, under the names that pickles store."""
        return {
            "scaling": self.scaling.to_state(),
            "used": self.used,
            "mean": self.mean,
            "loadings": self.loadings,
            "variance": self.variance,
            "total_variance": self.total_variance,
            "robust": self.robust,
        }

    @classmethod
    def from_state(cls, state: State) -> Subspace:
        """Rebuild the fit from `to_state`."""
        return cls(
            scaling=Scaling.from_state(state["scaling"]),
            used=state["used"],
            mean=state["mean"],
            loadings=state["loadings"],
            variance=state["variance"],
            total_variance=state["total_variance"],
            robust=state["robust"],
        )


def _number_of_components(n_comps: int | None, n: int, d: int) -> int:
    if n_comps is None:
        return max(min(_DEFAULT_COMPONENTS, min(n, d) - 1), 1)
    k, most = whole_number("n_comps", n_comps, 1), min(n - 1, d)
    if k > most:
        raise ValueError(
            f"n_comps={k} is too many: {counted(n, 'sample')} of {counted(d, 'variable')} have at most "
            f"{counted(most, 'component')}. Ask for {most} or fewer."
        )
    return k


def fit_subspace(matrix: Matrix, scaling: Scaling, n_comps: int | None, scores_of: str) -> tuple[Subspace, np.ndarray]:
    """The components of the transformed data, and the scores of the original or the transformed rows."""
    one_of("scores", scores_of, ("original", "wrapped"))
    require_shape(matrix)
    used = np.flatnonzero(preset(matrix.labels, matrix.shape[1]) == Status.ok)
    data, n = matrix.columns(used), matrix.shape[0]
    k = _number_of_components(n_comps, n, len(used))
    scores = fit_scores(data, scaling)
    found = components(scores, k)
    if not found.total > 0:
        raise ValueError("Every variable is constant or empty, so there are no principal components.")
    mean = found.mean if scores.offset is None else found.mean + scores.offset
    robust = scores.fit.status == Status.ok
    subspace = Subspace(scaling, used, mean, found.loadings, found.squares / (n - 1), found.total / (n - 1), robust)
    report(scores.fit.notes(matrix.labels.of_columns(used)))
    if scores_of == "wrapped":
        return subspace, project(scores.matrix, centring(scores.matrix, scores.fit, found.mean), found.loadings)
    del scores
    return subspace, subspace.project(data)


def raw_residuals(part: Matrix, span: slice, reader: CellMap, scores: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """What the components leave of some columns."""
    block = mapped(part, reader.columns(span))
    block -= scores @ loadings[span].T
    return block


def _part_scale(part: Matrix, span: slice, **fit: object) -> np.ndarray:
    block = raw_residuals(part, span, **fit)  # type: ignore[arg-type]
    return Summary(*summarise(block, "mad", Pearson()._shape)).scale.copy()


def residual_scale(subspace: Subspace, data: Matrix, scores: np.ndarray) -> np.ndarray:
    """The MAD of each variable's residuals, given the scores of the original rows.

    A saturated pixel has almost none, and would be masked for the least flicker. So a variable
    without a robust scale gets at least the typical scale of the others.
    """
    sample, rows = data.sample(subspace.scaling.fit_rows, subspace.scaling.seed)
    measure = partial(_part_scale, reader=subspace.reader(data), scores=scores[rows], loadings=subspace.loadings)
    with serial_blas:
        scale = np.concatenate(sample.by_columns(measure, "Residual scales"))
    size = abs(subspace.mean) + 1e6 * np.sqrt(subspace.total_variance / len(scale))
    real = np.isfinite(scale) & ~vanishes(scale, size, np.dtype(np.float64))
    sound = real & subspace.robust
    typical = np.median(scale[sound if sound.any() else real]) if real.any() else np.nan
    return np.where(sound, scale, np.fmax(np.where(real, scale, np.nan), typical))
