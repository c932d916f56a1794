"""Test every cell of a matrix against the cohort model, in parts of whole rows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._matrix import Matrix, sparse_cells
from ..._runtime.checks import between
from ..._runtime.messages import counted, listed
from ..._runtime.parallel import parallel_map, serial_blas
from .._scaling.status import gap_notes
from .._stats.pvalues import qvalues, two_sided_pvalues
from .._stats.quantiles import row_quantiles
from .._stats.rows import evenly_spaced
from .fitting import Fit
from .model import CohortModel
from .predicting import predict_part

RESULTS = ("pvalues", "qvalues", "flags", "residuals", "predicted", "log2_fold_changes")

_SAMPLED_VARIABLES = 2048  # for a sample's noise
_NOISY = 3.0  # a change must be this many times as large to be flagged in such a sample, which the user should know


@dataclass(frozen=True)
class FlagRule:
    """Flag at this false discovery rate within each sample, or if ``quantile`` is given at p < 1 - quantile."""

    fdr: float
    quantile: float | None = None

    def __post_init__(self) -> None:
        between("fdr", self.fdr, 0, 1)
        if self.quantile is not None:
            between("quantile", self.quantile, 0, 1)

    def params(self) -> dict[str, float]:
        """Return the rule in force, as ``uns`` records it."""
        return {"fdr": float(self.fdr)} if self.quantile is None else {"quantile": float(self.quantile)}


class _PartSummary(NamedTuple):
    """What is kept of one part of the rows, besides its matrices."""

    row_tested: np.ndarray
    row_flagged: np.ndarray
    row_is_empty: np.ndarray
    noise: np.ndarray
    variable_flagged: np.ndarray
    infinite: int


@dataclass(frozen=True, kw_only=True)
class Outliers:
    """The results for a matrix. ``cells`` holds the matrices that were asked for, by name."""

    model: CohortModel
    rule: FlagRule
    cells: dict[str, Any]
    row_tested: np.ndarray
    row_flagged: np.ndarray
    noise: np.ndarray
    variable_flagged: np.ndarray
    notes: list[str]


def _noise(model: CohortModel, standard_errors: np.ndarray) -> np.ndarray:
    """Return each sample's median standard error, relative to those of a typical sample of the cohort."""
    sampled = evenly_spaced(model.covariance.informative, _SAMPLED_VARIABLES)
    typical = model.variances.typical_error[sampled] * model.standardization.unit[sampled]
    return row_quantiles((standard_errors[sampled] / typical[:, None]).T, 0.5)


def _flag_part(
    part: Matrix, span: slice, fit: Fit, covariates: pd.DataFrame, rule: FlagRule, wanted: Collection[str]
) -> tuple[dict[str, Any], _PartSummary]:
    """Test one part of the rows. Returns the ``wanted`` matrices, of the part's shape and kind, and a summary."""
    model = fit.model
    X, depths, logs, standard_errors, t, infinite = predict_part(part, span, fit, covariates)
    t[~model.is_tested] = np.nan
    with serial_blas:
        scores = model.tails.normal_scores(t, model.covariance.informative)
    pvalues, adjusted, predicted, changes = (np.empty(scores.shape, part.dtype) for _ in range(4))

    def finish(row: int) -> None:
        if model.values.kind == "counts":
            model.values.bound_scores(
                scores[row], X[:, row], logs[:, row], standard_errors[:, row], depths[row], model.n_samples
            )
        pvalues[row] = two_sided_pvalues(scores[row].astype(part.dtype))
        adjusted[row] = qvalues(pvalues[row])
        predicted[row] = expected = model.values.from_logs(logs[:, row], depths[row])
        changes[row] = model.values.log_fold_changes(X[:, row], expected)

    parallel_map(finish, range(len(scores)))
    is_flagged = adjusted <= rule.fdr if rule.quantile is None else pvalues < 1 - rule.quantile
    flags = np.where(scores > 0, np.int8(1), np.int8(-1)) * is_flagged
    blocks = dict(zip(RESULTS, (pvalues, adjusted, flags, scores.astype(part.dtype), predicted, changes), strict=True))
    cells = {
        name: part.embed(block, model.modelled, 0 if name == "flags" else np.nan)
        for name, block in blocks.items()
        if name in wanted
    }
    if "sparse_flags" in wanted:
        cells["sparse_flags"] = sparse_cells(flags, is_flagged, model.modelled, part.shape[1])
    summary = _PartSummary(
        row_tested=(~np.isnan(scores)).sum(axis=1),
        row_flagged=is_flagged.sum(axis=1),
        row_is_empty=np.isnan(X).all(axis=0),
        noise=_noise(model, standard_errors),
        variable_flagged=is_flagged.sum(axis=0),
        infinite=infinite,
    )
    return cells, summary


def flag_outliers(
    matrix: Matrix, fit: Fit, covariates: pd.DataFrame, rule: FlagRule, wanted: Collection[str]
) -> Outliers:
    """Test every cell, and keep the ``wanted`` matrices: any of `RESULTS`, and ``sparse_flags``."""
    test = partial(_flag_part, fit=fit, covariates=covariates, rule=rule, wanted=wanted)
    cells, summaries = matrix.map_rows(test, "Testing", together=False)
    row_tested, row_flagged, row_is_empty, noise, per_variable, infinite = zip(*summaries, strict=True)
    variable_flagged = np.zeros(matrix.shape[1], np.int64)
    variable_flagged[fit.model.modelled] = np.sum(per_variable, axis=0)
    notes = gap_notes(sum(infinite), 0)
    if empty := matrix.labels.row_names(np.flatnonzero(np.concatenate(row_is_empty))):
        notes.append(f"{counted(len(empty), 'sample')} with no measured value, and so no results: {listed(empty)}.")
    if noisy := matrix.labels.row_names(np.flatnonzero(np.concatenate(noise) > _NOISY)):
        notes.append(
            f"{counted(len(noisy), 'sample')} over {_NOISY:g} times as far from the predictions as is typical of the "
            f"cohort: {listed(noisy)}. Only very large changes are flagged there, so check such a sample as a whole."
        )
    return Outliers(
        model=fit.model,
        rule=rule,
        cells=cells,
        row_tested=np.concatenate(row_tested),
        row_flagged=np.concatenate(row_flagged),
        noise=np.concatenate(noise),
        variable_flagged=variable_flagged,
        notes=notes,
    )
