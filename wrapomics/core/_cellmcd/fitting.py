"""The cellwise minimum covariance determinant (Raymaekers and Rousseeuw 2024).

It minimises -2 times the normal log likelihood of the cells in use, plus a penalty for each cell that is not. ``Z``
holds robust z-scores of shape (n, d), with NaN in the gaps, and ``is_used`` is False there.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import betaincinv, stdtrit

from ..._kernels.conditioning import condition_on_observed, new_scratch
from ..._matrix import as_matrix
from ..._runtime.pickling import State
from ..._runtime.state import Part
from ..._types import ZeroPolicy
from .._correlation.matrices import covariance as wrapped_covariance
from .._correlation.precision import distance_cutoff
from .._fastddc.detecting import detect_quietly
from .._fastddc.options import DDCOptions
from .._fastddc.rescaling import Rescaling
from .._scaling.options import StandardizeOptions
from .._scaling.transformed import fit_transform

# The paper's constants.
MIN_EIGENVALUE = 1e-4
_MARGINAL_CUTOFF = 3.0  # cells beyond this start unused
_START_QUANTILE = 0.9  # of DDC, which should rather flag too much for a start

# Of the clean values, this share returns to the calibrated fit. It leaves the variances about 1% too low.
_REWEIGHTING_QUANTILE = 0.999
_REWEIGHTINGS = 2

_MAX_ROUNDS = 100  # a bound on the iterations; arbitrary
_TOLERANCE = 1e-7  # of the objective, for each cell
_LARGEST_Z = 1e6  # so that squares stay far from overflow


class Normal(NamedTuple):
    """A normal distribution, with the inverse of its covariance."""

    mean: np.ndarray
    covariance: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> Normal:
        """Raise the eigenvalues to `MIN_EIGENVALUE`, which gives the likeliest covariance under that bound."""
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, MIN_EIGENVALUE)
        return cls(mean, vectors * values @ vectors.T, vectors / values @ vectors.T)

    def conditionals(self, Z: np.ndarray, is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's mean and variance, given the other cells of its row that are in use."""
        n, d = Z.shape
        values = np.ascontiguousarray(np.where(is_used, Z - self.mean, 0))
        gradient = values @ self.precision
        diagonal = np.tile(np.diag(self.precision), (n, 1))
        scratch = new_scratch(d, int((~is_used).sum(axis=1).max(initial=0)))
        no_update = np.zeros((n, d)), np.zeros(n)
        condition_on_observed(self.precision, *no_update, ~is_used, *scratch, values, gradient, diagonal)
        return self.mean + values - gradient / diagonal, 1 / diagonal

    def costs(self, Z: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """Return what using each cell adds to -2 times the log likelihood of the others; infinite for a gap."""
        mean, variance = self.conditionals(Z, is_used)
        return np.where(np.isnan(Z), np.inf, (Z - mean) ** 2 / variance + np.log(2 * np.pi * variance))


def _expectation(Z: np.ndarray, is_used: np.ndarray, normal: Normal) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the rows with their unused cells imputed, those cells' summed covariance, and the used cells' deviance."""
    n, d = Z.shape
    values = np.where(is_used, Z - normal.mean, 0)
    gradient = values @ normal.precision
    uncertainty = np.zeros((d, d))
    log_determinants = n * np.linalg.slogdet(normal.covariance)[1]
    n_unused = d - is_used.sum(axis=1)
    for count in np.unique(n_unused[n_unused > 0]):
        rows = np.flatnonzero(n_unused == count)[:, None]
        unused = np.nonzero(~is_used[rows[:, 0]])[1].reshape(-1, count)
        pairs = unused[:, :, None], unused[:, None, :]
        covariances = np.linalg.inv(normal.precision[pairs])
        values[rows, unused] = -(covariances @ gradient[rows, unused][:, :, None])[:, :, 0]
        np.add.at(uncertainty, pairs, covariances)
        log_determinants -= np.linalg.slogdet(covariances)[1].sum()
    deviance = (values @ normal.precision * values).sum() + log_determinants + is_used.sum() * np.log(2 * np.pi)
    return values + normal.mean, uncertainty, float(deviance)


def _choose_cells(Z: np.ndarray, is_used: np.ndarray, normal: Normal, penalties: np.ndarray, least: np.ndarray) -> None:
    """Column by column, use the cells that cost less than their penalty, and at least the ``least`` cheapest."""
    costs = normal.costs(Z, is_used)
    for j in range(Z.shape[1]):
        chosen = costs[:, j] <= penalties[j]
        if chosen.sum() < least[j]:
            chosen[np.argsort(costs[:, j], kind="stable")[: least[j]]] = True
        changed = np.flatnonzero(chosen != is_used[:, j])
        is_used[:, j] = chosen
        costs[changed] = normal.costs(Z[changed], is_used[changed])


def wrapped_normal(Z: np.ndarray) -> Normal:
    """Return the wrapped location and covariance."""
    transformed = fit_transform(as_matrix(Z), StandardizeOptions(zeros="value"))
    return Normal.of(transformed.centre, np.nan_to_num(wrapped_covariance(transformed)))


def _wrapped_on_axes(Z: np.ndarray) -> Normal:
    """Return the wrapped estimates along the principal axes, where a row that breaks the correlations stands out."""
    axes = np.linalg.eigh(np.atleast_2d(np.cov(Z.T)))[1]
    rotated = wrapped_normal(Z @ axes)
    return Normal.of(axes @ rotated.mean, axes @ rotated.covariance @ axes.T)


def start_from_ddc(Z: np.ndarray) -> Normal:
    """Impute what DDC flags, leave out the rows that are still far off, and wrap the rest (the paper's DDCW)."""
    options = DDCOptions(
        method="ddc", calibrated=False, quantile=_START_QUANTILE, scaling=StandardizeOptions(zeros="value")
    )
    imputed = np.nan_to_num(detect_quietly(as_matrix(Z), options, wanted=["imputed"])[0].cells["imputed"])
    first = _wrapped_on_axes(imputed)
    distances = np.sqrt(((imputed - first.mean) @ first.precision * (imputed - first.mean)).sum(axis=1))
    d = Z.shape[1]
    return _wrapped_on_axes(
        imputed[distances <= np.median(distances) * distance_cutoff(d, 0.99) / distance_cutoff(d, 0.5)]
    )


def penalties_of(start: Normal, cutoff: float) -> np.ndarray:
    """Return the cost of a cell at the cutoff, under its conditional variance at the start."""
    return np.asarray(cutoff**2 + np.log(2 * np.pi / np.diag(start.precision)))


def cutoff_for_new_rows(Z: np.ndarray, quantile: float) -> float:
    """Return the limit of a residual that took no part in the fit to Z. It is Student's, for a regression on d - 1."""
    n, d = (~np.isnan(Z)).sum(axis=0).mean(), Z.shape[1]
    df = max(n - d, 2)
    return float(stdtrit(df, (1 + quantile) / 2) * n / df)


def _least_used(Z: np.ndarray, support: float) -> np.ndarray:
    return np.asarray(np.ceil(support * (~np.isnan(Z)).sum(axis=0)).astype(int))


def reweighted(Z: np.ndarray, normal: Normal, support: float, quantile: float) -> tuple[Normal, np.ndarray]:
    """Refit with all the values that chance can explain, and choose the cells in use at the rate of ``quantile``.

    The published fit cuts off the tails, and each cut shrinks the variances and so invites the next. A residual that
    took part in the fit has a square that follows a beta distribution.
    """
    for _ in range(_REWEIGHTINGS):
        lenient = penalties_of(normal, cutoff_for_new_rows(Z, max(quantile, _REWEIGHTING_QUANTILE)))
        normal, is_used, _ = concentrate(Z, normal, lenient, support)
    n, d = (~np.isnan(Z)).sum(axis=0).mean(), Z.shape[1]
    df = max(n - d, 2)
    cutoff = np.sqrt(df * betaincinv(0.5, (df - 1) / 2, quantile))
    _choose_cells(Z, is_used, normal, penalties_of(normal, cutoff), _least_used(Z, support))
    return normal, is_used


def concentrate(
    Z: np.ndarray, normal: Normal, penalties: np.ndarray, support: float
) -> tuple[Normal, np.ndarray, list[float]]:
    """Alternate choosing cells with EM steps. Returns the estimate, the cells in use, and the objective by round."""
    least = _least_used(Z, support)
    is_used = abs(Z) <= _MARGINAL_CUTOFF
    objective: list[float] = []
    while True:
        _choose_cells(Z, is_used, normal, penalties, least)
        imputed, uncertainty, deviance = _expectation(Z, is_used, normal)
        objective.append(deviance + float((~is_used & ~np.isnan(Z)).sum(axis=0) @ penalties))
        if len(objective) == _MAX_ROUNDS or (
            len(objective) > 1 and objective[-2] - objective[-1] < _TOLERANCE * Z.size
        ):
            return normal, is_used, objective
        centred = imputed - imputed.mean(axis=0)
        normal = Normal.of(imputed.mean(axis=0), (centred.T @ centred + uncertainty) / len(Z))


@dataclass(frozen=True, kw_only=True)
class CellMCDModel(Part):
    """The estimate for the ``used`` variables, in their z-scores by ``loc`` and ``scale``. Field names are stored."""

    used: np.ndarray
    loc: np.ndarray
    scale: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    penalties: np.ndarray
    rescaling: Rescaling | None = None  # it comes first, so all else is on its scale
    zeros: ZeroPolicy = "value"

    def to_state(self) -> State:
        """Return the model as plain values."""
        return {**super().to_state(), "rescaling": Rescaling.stored(self.rescaling)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the model from `to_state`."""
        return cls(**{**state, "rescaling": Rescaling.loaded(state)})

    def cells_to_use(self, Z: np.ndarray) -> np.ndarray:
        """Choose the cells of new rows: in each, change the cell that lowers the objective most, until none does."""
        normal = Normal.of(self.mean, self.covariance)
        is_used = abs(Z) <= _MARGINAL_CUTOFF
        rows = np.arange(len(Z))
        for _ in range(4 * Z.shape[1]):
            gains = (normal.costs(Z[rows], is_used[rows]) - self.penalties) * np.where(is_used[rows], 1, -1)
            rows, best = rows[gains.max(axis=1) > 0], gains.argmax(axis=1)[gains.max(axis=1) > 0]
            if len(rows) == 0:
                break
            is_used[rows, best] ^= True
        return np.asarray(is_used)


def z_scores(X: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Standardise columns. An absurd value stops where its square cannot overflow."""
    with np.errstate(over="ignore"):
        return np.asarray(np.clip((X - loc) / scale, -_LARGEST_Z, _LARGEST_Z))
