"""Estimate each variable's drift along the order of a run, from the pooled QCs where they are good enough.

Arrays have variables in rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._runtime.messages import counted, listed
from .._schema import Part, stored
from .._stats import row_means, row_quantiles, row_scales, wrapped

_MIN_QCS = 4  # that a curve is fitted to
_MIN_SPAN = 0.7  # of a batch's samples lie between its first and its last QC; beyond those a curve is a guess
_FAILED_RATIO = 3.0  # a failed QC is this many times as far from those next to it as is typical; a rule of thumb

# The candidate curves. A variable's drift is their posterior mean, under a prior that the batch's variables share.
_LENGTHS = (1.0, 0.3, 0.1)  # over which a curve changes, as a share of the batch's run
_VARIANCE_RATIOS = (0.1, 0.5, 2.5, 12.0)  # of the drift to the noise
_PRIOR_STEPS = 30
# With these, `_curve_basis` gives the kernel to within 1e-8 for each of `_LENGTHS`. So memory is linear in the samples.
_KNOTS = 32
_MIN_EIGENVALUE = 1e-10
_WIDTH = 2.0  # of the wrapping function, which must let the drift itself through
_STORED_POINTS = 64  # of a curve, which is six for each of the shortest lengths


class UsableQcs(NamedTuple):
    """Which QCs a drift can be fitted to, and why the others cannot be used."""

    is_qc: np.ndarray
    has_failed: np.ndarray
    are_used: np.ndarray  # for each variable and batch
    are_too_few: np.ndarray  # for each batch
    are_bunched: np.ndarray  # for each batch
    is_absent: np.ndarray  # for each variable: whether the QCs of a batch lack it, though they are used for others

    def notes(self, batches: Sequence[str], failed: Sequence[object]) -> list[str]:
        """Return a sentence on each reason for which QCs were not used for any variable."""
        notes = [f"Fitted the drift without {counted(len(failed), 'failed QC')}: {listed(failed)}."] if failed else []
        reasons = {f"has under {_MIN_QCS} QCs": self.are_too_few, "has QCs in only part of its run": self.are_bunched}
        for reason, is_so in reasons.items():
            if is_so.any():
                notes.append(
                    f"Batch {listed(np.array(batches, dtype=object)[is_so])} {reason}, so its drift was fitted to all "
                    "samples. That also removes any biology that follows the order and is not named as the condition."
                )
        return notes


def absent_notes(names: Sequence[object]) -> list[str]:
    """Return a sentence on the variables of `UsableQcs.is_absent`, if there are any."""
    count = counted(len(names), "variable")
    text = f"The QCs of a batch mostly lack {count} ({listed(names, 3)}), whose drift there was fitted to all samples."
    return [text] * bool(names)


def _has_failed(values: np.ndarray) -> np.ndarray:
    """Return which QCs, in the order of the run, lack most values or are far from the two before and after them."""
    n = values.shape[1]
    nearest = np.full(n, np.inf)
    for step in range(1, min(n, 3)):
        distances = row_quantiles(abs(values[:, step:] - values[:, :-step]).T, 0.5)
        nearest[step:] = np.fmin(nearest[step:], distances)
        nearest[:-step] = np.fmin(nearest[:-step], distances)
    seen = (~np.isnan(values)).sum(axis=0)
    return np.asarray((nearest > _FAILED_RATIO * np.median(nearest)) | (2 * seen < np.median(seen)))


def usable_qcs(Y: np.ndarray, batch: np.ndarray, order: np.ndarray, is_qc: np.ndarray) -> UsableQcs:
    """Judge the QCs of each batch."""
    n_batches = batch.max() + 1
    has_failed, are_used, is_absent = (
        np.zeros(len(batch), bool),
        np.zeros((len(Y), n_batches), bool),
        np.zeros(len(Y), bool),
    )
    are_too_few, are_bunched = np.zeros((2, n_batches), bool)
    for code in range(n_batches):
        members = batch == code
        qcs = np.flatnonzero(members & is_qc)
        if len(qcs) >= _MIN_QCS:
            qcs = qcs[np.argsort(order[qcs], kind="stable")]
            has_failed[qcs] = _has_failed(Y[:, qcs])
            qcs = qcs[~has_failed[qcs]]
        if len(qcs) < _MIN_QCS:
            are_too_few[code] = True
        elif np.mean((order[members] >= order[qcs[0]]) & (order[members] <= order[qcs[-1]])) < _MIN_SPAN:
            are_bunched[code] = True
        else:
            are_used[:, code] = (~np.isnan(Y[:, qcs])).sum(axis=1) >= min(_MIN_QCS, len(qcs) // 2)
            is_absent |= ~are_used[:, code] & ((~np.isnan(Y[:, members & ~is_qc])).sum(axis=1) >= _MIN_QCS)
    return UsableQcs(is_qc, has_failed, are_used, are_too_few, are_bunched, is_absent)


class Run(NamedTuple):
    """Each sample's place in the run, and whether it is a pooled QC sample."""

    order: np.ndarray
    is_qc: np.ndarray | None

    def samples(self, chosen: np.ndarray) -> Run:
        """Return the run of some samples."""
        return Run(self.order[chosen], None if self.is_qc is None else self.is_qc[chosen])


@dataclass(frozen=True, kw_only=True)
class DriftCurves(Part):
    """Points on each batch's drift, for new samples."""

    batch: np.ndarray  # each point's
    place: np.ndarray  # in the run; it ascends within a batch
    values: np.ndarray = stored("varm")  # with a column for each point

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
        return cls(batch=batch[points], place=order[points], values=drift[:, points].astype(np.float64))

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
    """Return the drift of each value. A curve is fitted to the QCs where those are usable, and else to all."""
    drift = np.zeros_like(residuals)
    for code in np.unique(batch):
        members = np.flatnonzero(batch == code)
        if len(members) < _MIN_QCS or np.ptp(order[members]) == 0:
            continue
        by_qcs = np.zeros(len(residuals), bool) if qcs is None else qcs.are_used[:, code]
        is_sound = np.ones(len(members), bool) if qcs is None else ~qcs.has_failed[members]
        is_qc = is_sound if qcs is None else qcs.is_qc[members] & is_sound
        # Each fit takes all variables, as a few alone would give a prior that follows their noise.
        for rows, is_fitted in ((by_qcs, is_qc), (~by_qcs, is_sound)):
            if rows.any():
                drift[np.ix_(rows, members)] = _curves(residuals[:, members], order[members], is_fitted)[rows]
    return drift
