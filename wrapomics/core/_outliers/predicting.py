"""Predict a part of the rows: those of the fit as it left them out, and any others as new samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._matrix import Matrix
from ..._runtime.parallel import parallel_map, serial_blas, spans
from .fitting import Fit
from .model import CohortModel, Expectation
from .training import variable_major

_BATCH_CELLS = 2**18  # of new samples, predicted together
_MIN_BATCH_SAMPLES = 32  # arbitrary


class PartPrediction(NamedTuple):
    """The modelled variables of some samples, and what the model expects of them on its log scale."""

    X: np.ndarray  # with NaN for all that is no measurement
    depths: np.ndarray
    logs: np.ndarray
    standard_errors: np.ndarray
    t: np.ndarray
    infinite: int


def for_new_samples(model: CohortModel) -> Fit:
    """Return a fit that takes every row for a new sample."""
    return Fit(model, np.empty(0, np.intp), Expectation(*np.empty((3, len(model.modelled), 0), np.float32)))


def predict_part(part: Matrix, span: slice, fit: Fit, covariates: pd.DataFrame) -> PartPrediction:
    """Predict the rows ``span`` of the input, whose values are in ``part``."""
    model = fit.model
    given = variable_major(part.columns(model.modelled))
    X = model.values.measured(given)
    depths = model.values.depths(X)
    design = model.design.matrix(covariates.iloc[span])
    first, last = np.searchsorted(fit.rows, [span.start, span.stop])
    is_new = np.ones(part.shape[0], bool)
    is_new[fit.rows[first:last] - span.start] = False
    predicted, standard_errors, t = results = np.empty((3, *X.shape), np.float32)
    for result, fitted in zip(results, fit.expectation, strict=True):
        result[:, fit.rows[first:last] - span.start] = fitted[:, first:last]
    new = np.flatnonzero(is_new)

    def predict_new(batch: slice) -> None:
        chosen = new[batch]
        own_logs = model.values.to_logs(X[:, chosen], depths[chosen])
        results[:, :, chosen] = model.expect(own_logs, design[chosen], depths[chosen])

    with serial_blas:
        parallel_map(predict_new, spans(len(new), max(_BATCH_CELLS // max(len(X), 1), _MIN_BATCH_SAMPLES)))
        logs = model.standardization.logs(predicted, design)
    infinite = 0 if X is given else int(np.isinf(given).sum())
    return PartPrediction(X, depths, logs, standard_errors * model.standardization.unit[:, None], t, infinite)
