"""Estimate each variable's drift along the order of a run, by Gaussian process regression on wrapped residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._runtime.state import Part
from .._stats.quantiles import row_quantiles
from .._stats.rows import row_means, row_scales, wrapped
from .pooled_qcs import MIN_QCS, UsableQcs

# The candidate curves. A variable's drift is their posterior mean, under a prior that the batch's variables share.
_LENGTHS = (1.0, 0.3, 0.1)  # over which a curve changes, as a share of the batch's run
_VARIANCE_RATIOS = (0.1, 0.5, 2.5, 12.0)  # of the drift to the noise
_PRIOR_STEPS = 30
# With these, `_curve_basis` gives the kernel to within 1e-8 for each of `_LENGTHS`. So memory is linear in the samples.
_KNOTS = 32
_MIN_EIGENVALUE = 1e-10
_WIDTH = 2.0  # of the wrapping function, which must let the drift itself through
_STORED_POINTS = 64  # of a curve, which is six for each of the shortest lengths


class Run(NamedTuple):
    """Each sample's place in the run, and whether it is a pooled QC sample."""

    order: np.ndarray
    is_qc: np.ndarray | None

    def samples(self, chosen: np.ndarray) -> Run:
        """Return the run of some samples."""
        return Run(self.order[chosen], None if self.is_qc is None else self.is_qc[chosen])


@dataclass(frozen=True, kw_only=True)
class DriftCurves(Part):
    """Points on each batch's drift, for new samples. The fields' names are stored."""

    batch: np.ndarray  # each point's
    place: np.ndarray  # in the run; it ascends within a batch
    values: np.ndarray  # of shape (variables, points)

    PER_VARIABLE = ("values",)

    @classmethod
    def of(cls, drift: np.ndarray | None, batch: np.ndarray, order: np.ndarray | None, d: int) -> DriftCurves:
        """Keep the drift of d variables at some of the fitted samples, or at none if there is no drift."""
        if drift is None or order is None:
            return cls(batch=np.zeros(0, int), place=np.zeros(0), values=np.zeros((d, 0)))
        kept = []
        for code in np.unique(batch):
            members = np.flatnonzero(batch == code)
            places, first = np.unique(order[members], return_index=True)
            if len(places) > _STORED_POINTS:
                grid = np.linspace(places[0], places[-1], _STORED_POINTS)
                first = first[np.unique(abs(places - grid[:, None]).argmin(axis=1))]
            kept.append(members[first])
        points = np.concatenate(kept)
        return cls(batch=batch[points], place=order[points], values=drift[:, points])

    def at(self, batch: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one batch's drift at some places, and which lie outside its run. There the nearest end stands."""
        from scipy.interpolate import PchipInterpolator

        known, values = self.place[self.batch == batch], self.values[:, self.batch == batch]
        if len(known) < 2:
            return np.zeros((len(values), len(places))), np.zeros(len(places), bool)
        inside = places.clip(known[0], known[-1])
        step = np.median(np.diff(known))
        return PchipInterpolator(known, values, axis=1)(inside), abs(inside - places) > 2 * step


def _curve_basis(positions: np.ndarray, length: float) -> np.ndarray:
    """Return features at positions from 0 to 1, whose inner products are the Gaussian kernel (Nyström's method)."""
    knots = np.linspace(0, 1, _KNOTS)
    own, cross = (np.exp(-(((at[:, None] - knots) / length) ** 2) / 2) for at in (knots, positions))
    values, vectors = np.linalg.eigh(own)
    kept = values > _MIN_EIGENVALUE
    return np.asarray(cross @ vectors[:, kept] / np.sqrt(values[kept]))


def _drift_in_batch(Z: np.ndarray, positions: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    """Return the curves at all ``positions`` through the rows of Z, which holds the values where ``is_fitted``."""
    df = Z.shape[1] - 1
    Z = Z - Z.mean(axis=1, keepdims=True)
    total = (Z**2).sum(axis=1)
    log_likelihoods = [-df * np.log(np.maximum(total, 1e-12)) / 2]  # of no drift
    coefficients, bases = [], []
    for length in _LENGTHS:
        features = _curve_basis(positions, length)
        features -= features[is_fitted].mean(axis=0)
        left, values, right = np.linalg.svd(features[is_fitted], full_matrices=False)
        scores = Z @ left
        for ratio in _VARIANCE_RATIOS:
            variances = 1 + ratio * values**2
            squares = np.maximum(total - scores**2 @ (1 - 1 / variances), 1e-12)
            log_likelihoods.append(-(df * np.log(squares) + np.log(variances).sum()) / 2)
            coefficients.append(scores * (ratio * values / variances))
            bases.append(right @ features.T)
    likelihoods = softmax(np.array(log_likelihoods), axis=0)
    prior = np.ones((len(likelihoods), 1))
    for _ in range(_PRIOR_STEPS):
        weights = prior * likelihoods / (prior * likelihoods).sum(axis=0)
        prior = weights.sum(axis=1, keepdims=True) + 1
    weighted = [weight[:, None] * each for weight, each in zip(weights[1:], coefficients, strict=True)]
    return np.asarray(np.hstack(weighted) @ np.vstack(bases))


def _undo_dilution(curves: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Return the factors that make up for gaps, which entered the fit as zeros and so flattened the curves."""
    squares = curves**2
    seen = (squares * is_seen).sum(axis=1)
    factors = np.divide(squares.sum(axis=1), seen, out=np.ones(len(curves)), where=seen > 0)
    return np.minimum(factors, is_seen.shape[1] / is_seen.sum(axis=1).clip(1))


def _curves(residuals: np.ndarray, order: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    """Return the drift in one batch, from its samples where ``is_fitted``. Its level is left to the batch's shift."""
    values = residuals[:, is_fitted]
    values = values - row_quantiles(values, 0.5)[:, None]
    scale = row_scales(values)[:, None]
    positions = (order - order.min()) / np.ptp(order)
    curves = _drift_in_batch(wrapped(values / np.where(scale > 0, scale, np.inf), _WIDTH), positions, is_fitted)
    curves *= scale * _undo_dilution(curves[:, is_fitted], ~np.isnan(values))[:, None]
    return np.asarray(curves - row_means(np.where(np.isnan(residuals), np.nan, curves))[:, None])


def estimate_drift(residuals: np.ndarray, batch: np.ndarray, order: np.ndarray, qcs: UsableQcs | None) -> np.ndarray:
    """Return the drift in each cell. A curve goes through the QC samples where they serve, and else through all."""
    drift = np.zeros_like(residuals)
    for code in np.unique(batch):
        members = np.flatnonzero(batch == code)
        if len(members) < MIN_QCS or np.ptp(order[members]) == 0:
            continue
        by_qcs = np.zeros(len(residuals), bool) if qcs is None else qcs.serve[:, code]
        is_sound = np.ones(len(members), bool) if qcs is None else ~qcs.has_failed[members]
        is_qc = is_sound if qcs is None else qcs.is_qc[members] & is_sound
        # Each fit takes all variables, as a few alone would give a prior that follows their noise.
        for rows, is_fitted in ((by_qcs, is_qc), (~by_qcs, is_sound)):
            if rows.any():
                drift[np.ix_(rows, members)] = _curves(residuals[:, members], order[members], is_fitted)[rows]
    return drift
