"""A model that judges each row by a fit that has not seen it, so that residuals have p-values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from ..._kernels.regression import SLOPE_PRIOR, Lines, poll_neighbors
from ..._kernels.tiles import aligned_empty, padded
from ..._runtime.parallel import parallel_map, serial_blas
from ..._runtime.pickling import State
from .graph import Links, variable_spans
from .model import Model, Verdict
from .tails import ScalePrior

_MOST_DOUBT = 2.0  # more would excuse the cells of a sample that is at odds with everything
_MAD_EFFICIENCY = 0.37


def some_samples(Z: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """These columns of an array of variables x samples, padded as that is."""
    out = aligned_empty((len(Z), padded(len(chosen))), Z.dtype)
    out[:, : len(chosen)], out[:, len(chosen) :] = Z[:, chosen], np.nan
    return out


def predict_from_others(links: Links, Z: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each cell of these samples from its neighbours alone, with their dissent and its blindness, stacked."""
    values = some_samples(Z, chosen)
    out = aligned_empty((3, *values.shape), Z.dtype)

    def poll(span: slice) -> None:
        starts = links.starts[span.start : span.stop + 1]
        poll_neighbors(values, starts, links.neighbors, links.correlations, links.slopes, out[:, span])

    parallel_map(poll, variable_spans(values))
    return out[:, :, : len(chosen)]


def doubt(dissent: np.ndarray, tolerance: float) -> np.ndarray:
    """How many times larger a cell's error is, because its neighbours disagree."""
    return np.asarray(np.minimum(np.sqrt(1 + (dissent / tolerance) ** 2), _MOST_DOUBT))


def _shrinkage(lines: Lines) -> np.ndarray:
    """How much of each slope comes from the variable's own data."""
    squares = lines.fitted * lines.spread
    return np.asarray(squares / (squares + SLOPE_PRIOR))


def residual_deviation(lines: Lines) -> np.ndarray:
    """The residuals' scale, made up for what fitting the slope took from it."""
    freedom = np.maximum(lines.fitted - 1, 1)
    return np.asarray(lines.scale * np.sqrt(freedom / np.maximum(freedom - _shrinkage(lines), 0.5)))


class Fold(NamedTuple):
    """What was fitted without some rows."""

    rows: np.ndarray  # their positions in the input, ascending
    links: Links
    lines: Lines


@dataclass(frozen=True, kw_only=True)
class CalibratedModel(Model):
    """Residuals are normal scores. ``stretch`` and ``residual_scale`` belong to the lines."""

    intercept: np.ndarray
    n_fitted: np.ndarray
    predicted_variance: np.ndarray
    prior: ScalePrior
    tolerance: float  # the dissent among neighbours that doubles the variance of a cell's error
    folds: tuple[Fold, ...] = ()  # of the usable variables; only while the fitted matrix itself is judged

    PER_VARIABLE: ClassVar[dict[str, str]] = Model.PER_VARIABLE | {
        "intercept": "intercept",
        "n_fitted": "n_fitted",
        "predicted_variance": "predicted_variance",
    }

    def _judge_by(self, fold: Fold, Z: np.ndarray, chosen: np.ndarray, verdict: Verdict) -> None:
        raw, dissent, blindness = predict_from_others(fold.links, Z, chosen)

        def fill(span: slice) -> None:
            lines = Lines(*(field[span, None] for field in fold.lines))
            alone = self.standalone[span, None]
            p, sigma, own = np.nan_to_num(raw[span]), residual_deviation(lines), _shrinkage(lines)
            leverage = 1 / lines.fitted + p * p * own * (1 - own) / SLOPE_PRIOR
            # What missing neighbours would have explained is error too, and its size is itself uncertain.
            unexplained = blindness[span] * lines.slope**2 * lines.spread * (1 + 6 / lines.fitted)
            error = np.sqrt(
                sigma**2 * (1 + leverage) * doubt(dissent[span] * ~alone, self.tolerance) ** 2 + unexplained
            )
            verdict.P[span, chosen] = p = lines.intercept + lines.slope * p
            with np.errstate(over="ignore"):
                ratios = (Z[span, chosen] - p) / error
                verdict.R[span, chosen] = self.prior.scores(ratios, sigma[:, 0] * self.scale[span], lines.fitted[:, 0])

        parallel_map(fill, variable_spans(raw, least_samples=32))

    def judge(self, Z: np.ndarray, rows: slice) -> Verdict:
        """Rows of the fit go to the fold that left them out, and others to the fit on all rows."""
        n = rows.stop - rows.start
        verdict, new = Verdict(np.empty((len(Z), n), Z.dtype), np.empty((len(Z), n), Z.dtype)), np.ones(n, bool)
        whole = Lines(self.intercept, self.stretch, self.residual_scale, self.n_fitted, self.predicted_variance)
        with serial_blas:
            for fold in self.folds:
                chosen = fold.rows[slice(*np.searchsorted(fold.rows, [rows.start, rows.stop]))] - rows.start
                if len(chosen):
                    self._judge_by(fold, Z, chosen, verdict)
                    new[chosen] = False
            if new.any():
                self._judge_by(Fold(new, self.links, whole), Z, np.flatnonzero(new), verdict)
        return verdict

    def row_scores(self, outlyingness: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Normal scores, which allow for the error in the rows' median and MAD."""
        with np.errstate(divide="ignore"):
            noise = 1 / np.sqrt(12 * observed)  # what a mean of so many independent p-values would have
        t = (outlyingness - self.row_loc) / (np.maximum(self.row_scale, noise) * np.sqrt(1 + np.pi / 2 / self.n_rows))
        tail = stdtr(2 + _MAD_EFFICIENCY * self.n_rows, -abs(t))
        return np.asarray(np.copysign(ndtri(np.maximum(tail, 1e-300)), t))

    def for_new_rows(self) -> Model:
        """The model without its folds."""
        return replace(self, folds=())

    def to_state(self) -> State:
        """Return the model for new rows as plain values, under the names that pickles store."""
        return {**super().to_state(), "prior": self.prior.to_state(), "tolerance": self.tolerance}

    @classmethod
    def fields_from_state(cls, state: State) -> dict[str, Any]:
        """Return the constructor's arguments, given the result of `to_state`."""
        own = {"prior": ScalePrior.from_state(state["prior"]), "tolerance": float(state["tolerance"])}
        return super().fields_from_state(state) | own


def model_from_state(state: State) -> Model:
    """Rebuild a published or a calibrated model from its ``to_state``."""
    model_class = CalibratedModel if state["params"]["calibrated"] else Model
    return model_class(**model_class.fields_from_state(state))
