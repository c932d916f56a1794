"""Test every value of a matrix against the cohort model, and return the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, cast

import numpy as np
import pandas as pd

from .._design.matrix import covariate_table
from .._docs import fill_docstring, forwards_pair_to
from .._matrix import Matrix, as_matrix, as_rows, sparse_values
from .._new_data import align_with, check_numeric
from .._runtime.checks import between
from .._runtime.messages import counted, listed, option_text, warn_once
from .._runtime.parallel import parallel_map, running, serial_blas
from .._scaling.standardize import STATUS_NAMES, Status, gap_notes, status_note
from .._schema import Pickled, labelled, stored, stored_names
from .._stats import qvalues, row_quantiles, two_sided_pvalues
from .._types import Covariates, Data, FrameOrArray, MatrixLike, SeriesOrArray, TableT, VectorT
from .._values.evidence import ValueSample
from .._values.kinds import OTHER_MAGNITUDE, decide
from .fitting import CohortOptions, Fit, batches, fit_cohort, for_new_samples, predict_part, select_cohort
from .model import CohortModel

_SAMPLED_VARIABLES = 2048  # for a sample's noise
_NOISY = 3.0  # a change must be this many times as large to be flagged in such a sample, which the user should know
_CHECKED_ROWS = 50  # of new samples, to tell their kind
_MIN_CHECKED_VALUES = 100  # fewer do not show their kind


@dataclass(frozen=True)
class FlagRule:
    """Flag at this false discovery rate within each sample, or if ``quantile`` is given at p < 1 - quantile."""

    fdr: float = 0.05
    quantile: float | None = None

    def __post_init__(self) -> None:
        between("fdr", self.fdr, 0, 1)
        if self.quantile is not None:
            between("quantile", self.quantile, 0, 1)

    def params(self) -> dict[str, float]:
        """Return the rule in force, as ``uns`` records it."""
        return {"fdr": float(self.fdr)} if self.quantile is None else {"quantile": float(self.quantile)}

    def flags(self, scores: np.ndarray, pvalues: np.ndarray, adjusted: np.ndarray) -> np.ndarray:
        """Return 1 for the values that are flagged as high, -1 for low, and else 0."""
        is_flagged = adjusted <= self.fdr if self.quantile is None else pvalues < 1 - self.quantile
        return np.asarray((2 * (scores > 0).astype(np.int8) - 1) * is_flagged)


def _noise(model: CohortModel, standard_errors: np.ndarray) -> np.ndarray:
    """Return each sample's median standard error, relative to those of a typical sample of the cohort."""
    sampled = model.covariance.pool.sampled(_SAMPLED_VARIABLES)
    typical = model.variances.typical_error[sampled] * model.standardization.unit[sampled]
    return row_quantiles((standard_errors[sampled] / typical[:, None]).T, 0.5)


def _test_batch(
    batch: Matrix, span: slice, fit: Fit, covariates: pd.DataFrame, rule: FlagRule, out: dict[str, np.ndarray]
) -> tuple[Any, ...]:
    """Test a few rows, and write the results for the modelled variables to ``out``. Returns counts."""
    model = fit.model
    X, depths, logs, standard_errors, t, infinite = predict_part(batch, span, fit, covariates)
    t[~model.is_tested] = np.nan
    scores = model.tails.normal_scores(t, model.covariance.pool)
    if model.values.kind == "counts":
        model.values.bound_scores(scores.T, X, logs, standard_errors, depths, model.n_samples)
    out["residuals"][:] = scores
    out["pvalues"][:] = two_sided_pvalues(out["residuals"])
    for adjusted, pvalues in zip(out["qvalues"], out["pvalues"], strict=True):
        adjusted[:] = qvalues(pvalues)
    expected = model.values.from_logs(logs, depths)
    out["predicted"][:], out["log2_fold_changes"][:] = expected.T, model.values.log_fold_changes(X, expected).T
    out["flags"][:] = rule.flags(scores, out["pvalues"], out["qvalues"])
    return (~np.isnan(scores)).sum(axis=1), np.isnan(X).all(axis=0), _noise(model, standard_errors), [infinite]


def _flag_part(
    part: Matrix, span: slice, fit: Fit, covariates: pd.DataFrame, rule: FlagRule, sparse_flags: bool
) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """Test one part of the rows. Returns the matrices of the result, of the part's shape and kind, and counts."""
    modelled, loaded = fit.model.modelled, part.loaded()
    n, d = part.shape[0], len(modelled)
    names = stored_names(OutlierResult, "layers")
    blocks = {name: np.empty((n, d), np.int8 if name == "flags" else part.dtype) for name in names}

    def test(rows: slice) -> tuple[Any, ...]:
        in_input = slice(span.start + rows.start, span.start + rows.stop)
        out = {name: block[rows] for name, block in blocks.items()}
        return _test_batch(loaded.rows(rows), in_input, fit, covariates, rule, out)

    are_new = not np.isin(np.arange(span.start, span.stop), fit.rows).all()
    with serial_blas:
        summaries = parallel_map(test, batches(n, d, are_new=are_new) or [slice(0, 0)])
    n_tested, is_empty, noise, infinite = map(np.concatenate, zip(*summaries, strict=True))
    flags = blocks.pop("flags")
    is_flagged = flags != 0
    matrices = {name: part.embed(blocks.pop(name), modelled, np.nan) for name in list(blocks)}
    matrices["flags"] = (
        sparse_values(flags, is_flagged, modelled, part.shape[1]) if sparse_flags else part.embed(flags, modelled, 0)
    )
    return matrices, (n_tested, is_flagged.sum(axis=1), is_empty, noise, is_flagged.sum(axis=0), int(infinite.sum()))


def _flag(
    matrix: Matrix, fit: Fit, covariates: pd.DataFrame, rule: FlagRule, sparse_flags: bool, notes: Sequence[str]
) -> OutlierResult:
    """Test every value, and issue one warning with ``notes`` and any on the samples. The result has no labels."""
    test = partial(_flag_part, fit=fit, covariates=covariates, rule=rule, sparse_flags=sparse_flags)
    matrices, summaries = matrix.map_rows(test, "Testing", together=False)
    *per_row, per_variable, infinite = zip(*summaries, strict=True)
    row_tested, row_flagged, row_is_empty, noise = map(np.concatenate, per_row)
    variable_flagged = np.zeros(matrix.shape[1], np.int64)
    variable_flagged[fit.model.modelled] = np.sum(per_variable, axis=0)
    notes = [*notes, *gap_notes(sum(infinite), 0)]
    if empty := matrix.labels.row_names(np.flatnonzero(row_is_empty)):
        notes.append(f"{counted(len(empty), 'sample')} with no measured value, and so no results: {listed(empty)}.")
    if noisy := matrix.labels.row_names(np.flatnonzero(noise > _NOISY)):
        notes.append(
            f"{counted(len(noisy), 'sample')} over {_NOISY:g} times as far from the predictions as is typical of the "
            f"cohort: {listed(noisy)}. Only very large changes are flagged there, so check such a sample as a whole."
        )
    warn_once(notes)
    return OutlierResult(
        **matrices,
        noise=noise,
        status=fit.model.status,
        kind=fit.model.values.kind,
        model=OutlierModel(fit.model, matrix.labels.columns, rule.fdr, matrix.labels.vector),
        _flagged=int(row_flagged.sum()),
        _row_flagged=row_flagged,
        _row_tested=row_tested,
        _variable_flagged=variable_flagged,
    )


def detect_outliers(
    matrix: Matrix,
    covariates: pd.DataFrame,
    options: CohortOptions,
    rule: FlagRule,
    *,
    sparse_flags: bool = False,
    notes: Sequence[str] = (),
) -> OutlierResult:
    """Fit and flag, and issue one warning with ``notes`` and all those on the data."""
    matrix.check_result_memory(len(stored_names(OutlierResult, "layers")), matrix.shape[1])
    fit = fit_cohort(select_cohort(matrix, covariates, options), options.seed).in_input_order()
    set_aside = status_note(fit.model.status, matrix.labels, "not tested")
    if not len(fit.model.usable):
        has_codes = (fit.model.status == Status.discrete).any()
        remedy = [f"To test codes as if they were numbers, pass {option_text('kind', 'none')}."] * bool(has_codes)
        raise ValueError(" ".join(["No variable can be tested.", *set_aside, *remedy]))
    return _flag(matrix, fit, covariates, rule, sparse_flags, [*notes, *fit.notes, *set_aside])


def _check_kind(matrix: Matrix, model: CohortModel) -> None:
    """Raise if only one of the fitted and the new values are logs, by their look and by their size."""
    sample = ValueSample.of(matrix.rows(slice(0, _CHECKED_ROWS)).columns(model.modelled).loaded())
    if len(sample.values) < _MIN_CHECKED_VALUES or model.values.what in {"measures", "betas"}:
        return
    found, is_linear = decide(sample), model.values.kind != "none"
    levels = model.values.typical if is_linear else model.standardization.coefficients[:, 0]
    new, old = (np.quantile(abs(each), 0.99) for each in (sample.values, levels))
    if is_linear:
        differs = found.what == "logs" and model.values.detected_kind != "none" and old > OTHER_MAGNITUDE * new
    else:
        differs = found.kind != "none" and model.values.detected_kind == "none" and new > OTHER_MAGNITUDE * old
    if differs:
        raise ValueError(
            f"The new values are of another kind than the cohort's: they look like {found.what}, because "
            f"{found.reason}. Transform both in the same way, or neither."
        )


def apply_to_new_samples(
    matrix: Matrix,
    model: CohortModel,
    variables: pd.Index | None,
    covariates: pd.DataFrame,
    rule: FlagRule,
    *,
    sparse_flags: bool = False,
    notes: Sequence[str] = (),
) -> OutlierResult:
    """Flag new samples by a model of these ``variables``, and issue one warning with ``notes`` and any others."""
    covariates = model.design.matched(covariates)
    had_depths = model.values.has_depths
    model, unmatched = align_with(model, variables, matrix, effect="predictions rest on the others")
    if had_depths and not model.values.has_depths:
        raise ValueError(
            f"The new data has only {len(model.modelled):,} of the model's variables, too few to tell a sample's "
            "depth. Pass all that were measured, and select afterwards."
        )
    check_numeric(matrix.labels, model.modelled)
    matrix.check_result_memory(len(stored_names(OutlierResult, "layers")), len(model.modelled))
    _check_kind(matrix, model)
    return _flag(matrix, for_new_samples(model), covariates, rule, sparse_flags, [*notes, *unmatched])


@dataclass(eq=False, repr=False)
class OutlierModel(Pickled):
    """A fitted cohort, from :attr:`OutlierResult.model`. It can be pickled.

    It holds a rotated copy of the cohort's values, so share it only where you could share the data.
    """

    _model: CohortModel = stored(part=CohortModel)
    _columns: pd.Index | None = stored()
    _fdr: float = stored()
    _vector: bool = stored(default=False)

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        model = self._model
        return f"OutlierModel({counted(model.n_samples, 'sample')}, {counted(len(model.usable), 'variable')} tested)"

    @fill_docstring
    def apply(
        self,
        X_new: Data[FrameOrArray, SeriesOrArray],
        *,
        condition: Covariates | None = None,
        covariates: Covariates | None = None,
        fdr: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> OutlierResult[FrameOrArray, SeriesOrArray]:
        """Test new samples against the cohort. Each is judged alone, whichever others come with it.

        Parameters
        ----------
        X_new
            New samples in rows, of the same kind of values; a vector is one sample. If both this and the fitted data
            are frames, variables are matched by name, and else by position.
        condition, covariates
            The new samples' values of those that the fit had.
        fdr
            The false discovery rate within each sample; by default that of the fit.
        {n_jobs, progress}

        Returns
        -------
        The result for the new samples.

        Examples
        --------
        >>> genes = wo.datasets.simulate(n_obs=41, n_vars=500, outliers=0).X
        >>> model = wo.outliers(genes[:40]).model
        >>> genes[40, 7] += 6
        >>> int(model.apply(genes[40]).flags[0, 7])
        1
        """
        rule = FlagRule(self._fdr if fdr is None else fdr)
        matrix = as_matrix(X_new if self._vector else as_rows(X_new))
        table = covariate_table(covariates, matrix.labels, matrix.shape[0], condition)
        with running(n_jobs, progress):
            found = apply_to_new_samples(matrix, self._model, self._columns, table, rule)
        return labelled(found, matrix, model=self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OutlierResult(Pickled, Generic[TableT, VectorT]):
    """The result of :func:`outliers` or :meth:`OutlierModel.apply`.

    Matrices have the shape, labels and kind of container of the input. Gaps, and variables that were not tested, have
    no flags and NaN for p-values (none stored, if sparse).

    Attributes
    ----------
    pvalues
        Each value's two-sided p-value.
    qvalues
        Benjamini and Hochberg's adjustment of the p-values, within each sample.
    flags
        1 where a value is higher than predicted and its q-value is at most ``fdr``, -1 where it is lower, and else 0.
    residuals
        The p-values as signed normal scores.
    predicted
        The predictions, in the data's units. No value takes part in its own, and gaps have them too.
    log2_fold_changes
        log2(observed / predicted), with 1 added to both for counts. For logs, their difference in log2. For
        betas, plain measures and ``kind="none"``, observed minus predicted.
    noise
        How large each sample's errors are, where a typical sample of the cohort has 1. A noisy sample gets few flags.
    status
        For each variable, ``"ok"`` or the reason that it was not tested.
    kind
        What the values were taken for: ``"counts"``, ``"intensities"``, or ``"none"`` for all others, which the
        result's text tells apart.
    model
        The fit, for testing new samples.
    """

    pvalues: TableT = stored("layers")
    qvalues: TableT = stored("layers")
    flags: TableT = stored("layers")
    residuals: TableT = stored("layers")
    predicted: TableT = stored("layers")
    log2_fold_changes: TableT = stored("layers")
    _row_flagged: np.ndarray = stored("obs", "n_flagged")
    _row_tested: np.ndarray = stored("obs", "n_observed")
    noise: VectorT = stored("obs")
    _in_reference: np.ndarray | None = stored("obs", default=None)
    _variable_flagged: np.ndarray = stored("var", "n_flagged")
    status: VectorT = stored("var", categories=STATUS_NAMES)
    kind: str = stored("uns")
    model: OutlierModel
    _flagged: int = stored()

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        shape = " x ".join(f"{size:,}" for size in cast(Any, self.residuals).shape)
        values = self.model._model.values.description
        return f"OutlierResult({shape} {values}: {counted(self._flagged, 'value')} flagged)"

    @forwards_pair_to(OutlierModel.apply)
    def apply(self, X_new: MatrixLike, **options: Any) -> OutlierResult:
        """Judge new samples by this fit, as its ``model`` does.

        Returns
        -------
        The result for the new samples.
        """
        return self.model.apply(X_new, **options)
