"""Bring the values to a scale on which DDC's normal model holds, and its predictions back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._matrix import Matrix, as_matrix
from .._scaling.standardize import Status
from .._scaling.transformed import loaded_values
from .._schema import stored
from .._stats import row_quantiles
from .._types import ZeroPolicy
from .._values.evidence import MANY_VARIABLES, MIN_ASSAY_VARIABLES, ValueSample, are_whole
from .._values.kinds import decide
from .._values.single_cells import form_of_cells, look_like_cells
from .._values.skew import LogCurves, are_codes, rows_for_shapes
from .._values.value_scale import ValueScale

_AMOUNTS = ("counts", "intensities")
_GLANCE = (100, 128)  # rows and variables, from which a wide table is judged; not tuned
MIN_COUNT = 5  # as a gene's median. Smaller counts are too coarse for a normal model, even in logs

# These are rules of thumb. A lognormal variable with σ = 1 has a skew of 0.33 between its quartiles and 0.57 between
# its deciles; with σ = 0.5, 0.17 and 0.31; and with σ = 0.1, 0.03 and 0.06.
_QUARTILE_SKEW = 0.1
_DECILE_SKEW = 0.25
_DECILE_SKEW_ERROR = 2.0  # over √n, it is added to the last; the standard error is about 0.9 / √n
_MIN_MEAN_SKEW = 0.04  # of the positive variables whose upper quartile is `_MIN_QUARTILE_RATIO` times their lower one
_MIN_QUARTILE_RATIO = 1.15
# Logs vary less than that, but for a batch. So unless three in four variables exceed the first, it takes the second.
_QUARTILE_RATIO_OF_LOGS = (1.2, 1.5)
_MIN_SKEWED_SHARE, _MIN_SKEWED_SHARE_OF_LOGS = 0.05, 0.3  # of a wide table's variables; some genes are skewed in logs
_MIN_IN_GROUP = 5  # skewed variables; the tails of fewer lie in few rows by chance
_SHARED_TAILS = 0.7  # of the values in long tails, a third of the rows hold this share if they are a group
_MOSTLY_CURVED = 0.9


@dataclass(frozen=True, kw_only=True)
class Rescaling(LogCurves):
    """Each sample's depth is divided out, and then each variable follows its curve."""

    kind: str  # "counts" and "intensities" have depths, and "measures" have none
    pseudo_count: float = stored("uns")
    typical: np.ndarray = stored("var")  # each variable's value at a depth of 1
    is_reference: np.ndarray = stored("var")  # whether it takes part in the depth
    unit: np.ndarray = stored("var")  # what makes its scale comparable with those of the others
    is_whole: np.ndarray = stored("var")  # whether it has only whole numbers, and so gets whole predictions
    lowest: np.ndarray = stored("var")  # of its predictions: 0 if it has no negative values

    @classmethod
    def of(cls, curves: LogCurves, X: np.ndarray, scale: ValueScale) -> Rescaling:
        """Complete the curves of the variables in the rows of X."""
        sizes = abs(curves.curvature)
        in_logs = (sizes > 0).mean() > _MOSTLY_CURVED
        return cls(
            **curves.to_state(),
            kind=scale.kind if scale.kind in _AMOUNTS else "measures",
            pseudo_count=scale.pseudo_count,
            typical=scale.typical,
            is_reference=scale.is_reference,
            unit=np.where(sizes > 0, sizes, np.median(sizes)) if in_logs else np.ones(len(X)),
            is_whole=are_whole(X),
            lowest=np.where((X < 0).any(axis=1), -np.inf, 0),
        )

    def aligned(self, sources: np.ndarray) -> Rescaling:
        """Return the rescaling of the variables ``sources``, with zeros where that is -1."""
        chosen = self.variables(sources)
        for values in chosen.per_variable().values():
            values[sources < 0] = 0
        return chosen

    def rescaled(self, data: Matrix, zeros: ZeroPolicy) -> tuple[Matrix, np.ndarray]:
        """Return these variables on the model's scale with NaN in their gaps, and each row's depth."""
        X, depths = _variables(data, zeros), np.ones(data.shape[0])
        if self.kind in _AMOUNTS:
            bare = ValueScale.bare(self.kind, self.pseudo_count, len(X))
            scale = replace(bare, typical=self.typical, is_reference=self.is_reference)
            X = scale.measured(X)
            depths = scale.depths(X)
            X = (X / depths).astype(data.dtype)
        return as_matrix(self.forward(X).T), depths

    def restored(self, P: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Return predictions, with variables in rows, as values that they can have at these depths."""
        P = self.backward(P)
        if self.kind in _AMOUNTS:
            P *= depths
        P[self.is_whole] = P[self.is_whole].round()
        return np.asarray(np.maximum(P, self.lowest[:, None], out=P))


def _variables(data: Matrix, zeros: ZeroPolicy) -> np.ndarray:
    """Return the variables in rows, with NaN in the gaps."""
    X = data.dense().T
    return np.where(np.isfinite(X) & ((X != 0) | (zeros != "missing")), X, np.nan)


def rescaled_values(
    matrix: Matrix, used: np.ndarray, rescaling: Rescaling | None, zeros: ZeroPolicy
) -> tuple[np.ndarray, np.ndarray]:
    """Load the ``used`` columns on a model's scale, with NaN in the gaps. Also returns the rows' depths."""
    data = as_matrix(loaded_values(matrix, used))
    if rescaling is None:
        return _variables(data, zeros).T, np.ones(data.shape[0])
    data, depths = rescaling.rescaled(data, zeros)
    return data.dense(), depths


def _skew(X: np.ndarray, share: float) -> np.ndarray:
    """Return how much further each row's upper quantile lies from its median than the lower, from -1 to 1."""
    low, median, high = (row_quantiles(X, q) for q in (share, 0.5, 1 - share))
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num((low + high - 2 * median) / (high - low)))


def _logs_would_skew(X: np.ndarray, scale: ValueScale) -> bool:
    """Return whether intensities are symmetric as they are, once their depths are divided out, and not as logs."""
    few = X[:: max(len(X) // (2 * _GLANCE[1]), 1)] / scale.depths(X)
    linear, logged = _skew(few, 0.1).mean(), _skew(np.log(few + scale.pseudo_count), 0.1).mean()
    return bool(logged < -max(_MIN_MEAN_SKEW, 2 * linear))


def _shape_of_table(X: np.ndarray, are_logs: bool, is_wide: bool) -> str:
    """Say from a few variables whether a table is ``"skewed"``, ``"even"``, or has a deviating ``"group"``.

    Amounts are skewed because they cannot be negative. If other variables have long tails, and the same rows hold
    those tails in all of them, then these rows are a batch, which DDC is there to find.
    """
    low, lower, upper, high = (row_quantiles(X, q) for q in (0.1, 0.25, 0.75, 0.9))
    is_signed = np.asarray((X < 0).any(axis=1))
    ratios = np.where(is_signed | ~(low > 0), 1, upper / np.where(lower > 0, lower, 1))
    is_strict = are_logs and np.quantile(ratios, 0.25) < _QUARTILE_RATIO_OF_LOGS[0]
    is_amount = ratios > (_QUARTILE_RATIO_OF_LOGS[1] if is_strict else _MIN_QUARTILE_RATIO)
    decile, quartile = _skew(X, 0.1), _skew(X, 0.25)
    limit = _DECILE_SKEW + _DECILE_SKEW_ERROR / np.sqrt((~np.isnan(X)).sum(axis=1).clip(1))
    is_skewed = (abs(decile) > limit) & (quartile * np.sign(decile) > _QUARTILE_SKEW) & ~(is_signed & (low == lower))
    is_other = ~is_amount if are_logs else is_signed
    if is_skewed.mean() > _MIN_SKEWED_SHARE and is_other[is_skewed].mean() > 0.5:
        in_tails = np.sort(np.where(decile[:, None] > 0, high[:, None] < X, low[:, None] > X)[is_skewed].sum(axis=0))
        if in_tails[-len(in_tails) // 3 :].sum() > _SHARED_TAILS * in_tails.sum() and is_skewed.sum() >= _MIN_IN_GROUP:
            return "group"
    lognormal = np.tanh(np.log(ratios[is_amount]) * ndtri(0.9) / (4 * ndtri(0.75)))  # their skew, if they were that
    if is_amount.any() and decile[is_amount].mean() > max(_MIN_MEAN_SKEW, lognormal.mean() / 2):
        is_skewed |= is_amount
    least_share = _MIN_SKEWED_SHARE_OF_LOGS if are_logs else _MIN_SKEWED_SHARE
    return "skewed" if is_skewed.mean() > least_share * is_wide else "even"


class Reading(NamedTuple):
    """What the values were taken for."""

    what: str  # as `decide` says, or "cells", or "none" for values that are taken as they are
    zeros: ZeroPolicy
    sample: ValueSample | None = None

    @classmethod
    def of(cls, matrix: Matrix, kind: str, zeros: ZeroPolicy) -> Reading:
        """Decide, unless ``kind`` says it."""
        if kind == "none":
            return cls("none", zeros)
        sample = ValueSample.of(matrix)
        found = decide(sample, kind)
        is_wide = found.what in {"logs", "measures"} and not sample.is_narrow
        if kind == "auto" and look_like_cells(matrix) and (is_wide or form_of_cells(matrix)):
            return cls("cells", zeros)
        are_gaps = found.zeros_are_gaps or (found.what == "intensities" and not sample.pseudo_count())
        return cls(found.what, "missing" if are_gaps and zeros == "auto" else zeros, sample)

    def rescaling(self, data: Matrix) -> tuple[Rescaling | None, np.ndarray]:
        """Fit the rescaling of the usable variables, if they need one. Also returns the status that each then has."""
        n, d = data.shape
        status = np.zeros(d, np.int8)
        if self.sample is None:
            return None, status
        if self.what in _AMOUNTS:
            X = _variables(data, self.zeros)
            scale = ValueScale.of(X, self.what, self.sample)
            if self.what == "counts":
                status[row_quantiles(X, 0.5) < MIN_COUNT] = Status.rare
            X = scale.measured(X)
            logs = LogCurves.logs(np.where(scale.typical > 0, scale.typical, 1), scale.pseudo_count)
            rescaling = Rescaling.of(logs, X, scale)
            if self.what == "intensities" and _logs_would_skew(X[:, : _GLANCE[0]], scale):
                rescaling = replace(rescaling, curvature=np.zeros(d))
            return rescaling, status
        shape = "skewed"
        if d >= MIN_ASSAY_VARIABLES or self.what == "logs":
            glance = data.columns(np.arange(0, d, max(d // _GLANCE[1], 1))).sample(_GLANCE[0], 0)[0]
            shape = _shape_of_table(_variables(glance, self.zeros), self.what == "logs", d >= MANY_VARIABLES)
        if (shape == "group" and d >= MANY_VARIABLES) or (shape != "skewed" and self.what == "logs"):
            return None, status
        X = _variables(data, self.zeros)
        status[are_codes(X, self.what)] = Status.discrete
        rows = data.sample(rows_for_shapes(d), 0)[1] if n > rows_for_shapes(d) else slice(None)
        fitted = np.where(status[:, None] == Status.ok, X[:, rows], np.nan)
        curves = LogCurves.straight(d) if shape == "even" else LogCurves.fit(fitted)
        return Rescaling.of(curves, X, ValueScale.bare("none", 0.0, d)), status
