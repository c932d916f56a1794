"""Remove batch effects as ComBat does (Johnson, Li and Rabinovic 2007), with estimates that outliers cannot pull.

Each variable is its biology, plus a batch's shift, plus noise times a batch's scale. Shifts and scales come from
wrapped residuals, and are shrunk towards those of the batch's other variables. Arrays have variables in rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import counted, listed
from ..._runtime.parallel import parallel_map, serial_blas
from .._cohort.design import Design
from .._cohort.rows import by_blocks, row_means, row_scales, wrapped
from .._quantiles import row_quantiles
from .drift import estimate_drift

_STEPS = 6
_CUTOFFS = (100.0, 6.0, 3.0)  # in scales
_MIN_RESIDUAL_DF = 2
_MIN_VALUES = 2  # of a variable in a batch; a single value would be moved onto the mean
# These are empirical. `python -m benchmarks studies` measures the noise that is left, with and without outliers.
_WIDTH = 2.0  # of the wrapping function
_PRIOR_BATCHES = 7  # what all variables show of a batch weighs as much as one variable shows in so many batches
_MIN_PRIOR_VARIANCE = 1e-4


class Correction(NamedTuple):
    """The corrected values, each batch's shifts and scales of shape (variables, batches), and notes for the user."""

    values: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray
    batches: list[str]
    notes: list[str]


def _check_design(biology: np.ndarray, members: np.ndarray, batch: pd.Series, keep: pd.DataFrame) -> None:
    """Raise unless the batches can be told from what is to be kept, with freedom left to estimate the noise."""
    rank = np.linalg.matrix_rank(np.hstack([biology, members]))
    if rank < np.linalg.matrix_rank(biology) + members.shape[1] - 1:
        raise ValueError(
            f"The batches in {batch.name!r} are confounded with {listed(keep.columns)}: some of them share no group "
            "with the others. No method can remove the one and keep the other. Correct only batches that share a group."
        )
    if len(members) - rank < _MIN_RESIDUAL_DF:
        raise ValueError(
            f"{listed([batch.name, *keep.columns])} leave {counted(len(members) - rank, 'degree')} of freedom among "
            f"{len(members):,} samples, and at least {_MIN_RESIDUAL_DF} are needed. Keep fewer columns."
        )


def _shrunk(estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Shrink each column towards its mean, by normal empirical Bayes. An infinite variance means no estimate.

    Some variables are prone to batch effects, so a cell's prior variance is a mean of its column's and its row's.
    """
    known = np.where(np.isfinite(variances), estimates, np.nan)
    means = row_means(known.T)
    excess = (known - means) ** 2 - np.where(np.isfinite(variances), variances, np.nan)
    own_weight = (known.shape[1] - 1) / (known.shape[1] - 1 + _PRIOR_BATCHES)
    prior = own_weight * row_means(np.maximum(excess, 0))[:, None] + (1 - own_weight) * row_means(excess.T).clip(0)
    prior = np.maximum(prior, _MIN_PRIOR_VARIANCE)
    return np.asarray(means + np.nan_to_num(known - means) * prior / (prior + variances))


def _batch_scales(z: np.ndarray, members: np.ndarray, free_shares: np.ndarray) -> np.ndarray:
    """Return each batch's scale of the residuals z, shrunk across variables. ``free_shares`` is 1 - leverage.

    A small batch keeps less of its noise about its fitted centre. The scale allows for that in the end, so that such a
    batch does not look tighter than the others after correction.
    """
    z = z / np.sqrt(free_shares, dtype=z.dtype)
    scales = np.column_stack(parallel_map(lambda member: row_scales(z.compress(member, axis=1)), list(members.T > 0)))
    df = (~np.isnan(z) * free_shares) @ members
    has_scale = (df >= 1) & (scales > 0)
    df = np.where(has_scale, df, 1)
    logs = np.log(np.where(has_scale, scales, 1)) + 1 / (2 * df)  # the log of a root mean square is too low by this
    kept_shares = free_shares @ members / members.sum(axis=0)
    return np.asarray(np.exp(_shrunk(logs, np.where(has_scale, 1 / (2 * df), np.inf))) * np.sqrt(kept_shares))


def _wrapped_regression(Y: np.ndarray, design: np.ndarray, to_coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each row's coefficients, the scale of its residuals, and the residuals over that scale.

    It takes M-steps from the median. Where most values are equal, the scale is NaN, and nothing is estimated or moved.
    """
    medians = row_quantiles(Y, 0.5)[:, None]
    residuals = np.clip(Y - medians, -1e30, 1e30).astype(np.float32)
    coefficients = medians * to_coefficients.sum(axis=0)
    unit = row_scales(residuals)[:, None].astype(np.float32)
    varies = unit > 0
    unit[~varies] = 1
    is_unused = np.isnan(residuals) | ~varies
    for step in range(_STEPS):
        z = residuals / unit
        z[is_unused] = 0
        # Huber's steps come first, since wrapping would ignore a small batch that lies far from the rest.
        bounded = np.clip(z, -_CUTOFFS[step], _CUTOFFS[step], out=z) if step < len(_CUTOFFS) else wrapped(z, _WIDTH)
        change = unit * (bounded @ to_coefficients.astype(np.float32))
        coefficients += change
        residuals -= change @ design.T.astype(np.float32)
        if step % 2 == 0:
            unit = np.maximum(row_scales(residuals)[:, None], unit / 10, dtype=np.float32)
    unit[~varies] = np.nan
    return coefficients, unit.astype(np.float64), residuals / unit


def _estimate(Y: np.ndarray, biology: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the fitted biology of each cell, and the batches' shifts and scales. Their weighted means are 0 and 1."""
    design = np.hstack([biology, members])
    to_coefficients = np.linalg.pinv(design).T
    free_shares = np.maximum(1 - (design * to_coefficients).sum(axis=1), 1e-3)
    parts = by_blocks(lambda span: _wrapped_regression(Y[span], design, to_coefficients), Y)
    coefficients, unit, z = map(np.concatenate, zip(*parts, strict=True))
    scales = _batch_scales(z, members, free_shares)

    # A shift is relative to the mean over the samples. Its variance grows with gaps, and with partial confounding.
    sizes = members.sum(axis=0)
    centring = np.eye(len(sizes)) - sizes[:, None] / sizes.sum()
    raw = coefficients[:, -len(sizes) :] @ centring
    seen = ~np.isnan(Y) @ members
    variances = ((to_coefficients[:, -len(sizes) :] @ centring) ** 2).sum(axis=0) * scales**2 * sizes / seen.clip(1)
    is_estimated = (seen >= _MIN_VALUES) & ~np.isnan(unit)
    shifts = np.nan_to_num(_shrunk(raw / unit, np.where(is_estimated, variances, np.inf)) * unit)
    fitted = coefficients @ design.T - raw @ members.T
    scales /= np.sqrt(scales**2 @ sizes / sizes.sum())[:, None]
    return fitted, shifts, np.where(np.isnan(unit), 1, scales)


def correct_batches(
    Y: np.ndarray, batch: pd.Series, keep: pd.DataFrame, order: np.ndarray | None, is_qc: np.ndarray | None
) -> Correction:
    """Remove drift along the ``order`` if it is given, and then the batches' shifts and scales."""
    labels = batch.astype(str)
    is_alone = (labels.map(labels.value_counts()) == 1).to_numpy()
    codes, names = pd.factorize(labels[~is_alone])
    if len(names) < (2 if order is None else 1):
        raise ValueError(f"Correction needs two batches of at least two samples, and {batch.name!r} has {len(names)}.")
    notes = []
    if is_alone.any():
        notes.append(
            f"Batch {listed(labels[is_alone])} has one sample, whose batch effect cannot be told from the sample "
            "itself. It is left as it is."
        )
    members = np.eye(len(names))[codes]
    biology = Design.of(keep[~is_alone]).matrix(keep[~is_alone])
    _check_design(biology, members, batch, keep)

    is_finite = np.isfinite(Y)
    cells = np.ix_((is_finite & ~is_alone).any(axis=1), ~is_alone)
    is_whole = cells[0].size * cells[1].size == Y.size
    values = np.where(is_finite, Y, np.nan)
    values = values if is_whole else values[cells]
    if not values.size:
        raise ValueError("The data holds no finite value to correct.")
    with serial_blas:
        fitted, shifts, scales = _estimate(values, biology, members)
        if order is not None:
            residuals = values - fitted - shifts @ members.T
            values -= estimate_drift(residuals, codes, order[~is_alone], None if is_qc is None else is_qc[~is_alone])
            fitted, shifts, scales = _estimate(values, biology, members)
        values = fitted + (values - fitted - shifts @ members.T) / (scales @ members.T)
    corrected = values
    if not is_whole:
        corrected = np.full(Y.shape, np.nan)
        corrected[cells] = values
    np.copyto(corrected, Y, where=np.isnan(corrected))
    effects = np.full((2, len(Y), len(names)), np.nan)
    effects[:, cells[0].ravel()] = shifts, scales
    return Correction(corrected, effects[0], effects[1], list(names), notes)
