"""Fit a DDC model to a matrix, flag the matrix by it, and return the result."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Generic, cast

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.finding import Units, cell_counts
from .._docs import fill_docstring, forwards_pair_to
from .._matrix import Labels, Matrix, as_matrix, as_rows
from .._new_data import align_with, check_numeric
from .._runtime.messages import counted, warn_once, worded
from .._runtime.parallel import running, serial_blas
from .._scaling.standardize import STATUS_NAMES, Status, median_mad
from .._schema import Pickled, State, labelled, returned, stored
from .._types import Covariates, Data, FloatArray, FrameOrArray, MatrixLike, SeriesOrArray, TableT, Values, VectorT
from .assessing import Detection, apply_model, check_ddc_memory, flag_values
from .calibrated import model_from_state
from .count_assessing import apply_count_model, detect_counts, with_imputed
from .count_model import CountModel
from .cross_fitting import fit_calibrated
from .fitting import TrainingData, fit_published, select_training
from .model import Model
from .options import DDCOptions

_MIN_ROW_SCALE = 1e-9  # outlyingness lies between 0 and 1, so less than this is rounding
# From this size up, the published method flags under 1.5% of clean values in `python -m benchmarks quality`, and is
# several times faster. Among fewer variables, each has few neighbours, and it flags up to 3% however many the rows are.
_PUBLISHED_FROM_ROWS = 120
_PUBLISHED_FROM_VARIABLES = 1000
_SMALL_STUDY = 50  # samples; below this it flags well over 1%


def _needs_calibration(training: TrainingData) -> bool:
    """Return whether the published method would flag too much. Single cells are many enough for it."""
    observed = training.fit.observed[training.fit.status == Status.ok]
    is_large = len(observed) >= _PUBLISHED_FROM_VARIABLES and np.median(observed) >= _PUBLISHED_FROM_ROWS
    return not (is_large or training.reading.what == "cells")


def detect_quietly(matrix: Matrix, options: DDCOptions, wanted: Collection[str]) -> tuple[Detection, list[str]]:
    """Fit and flag. Returns the detection, and sentences on the data that the user should be told."""
    options = options.resolved()
    check_ddc_memory(matrix, 0, wanted, options.calibrated is True)
    training = select_training(matrix, options.scaling, options.kind)
    is_auto = options.calibrated == "auto"
    calibrated = (options.fdr is not None or _needs_calibration(training)) if is_auto else bool(options.calibrated)
    check_ddc_memory(matrix, training.data.shape[1], wanted, calibrated)
    options = replace(options, calibrated=calibrated, scaling=training.fit.scaling)
    with serial_blas:
        by_content = is_auto or options.folds_by_content
        model = (
            fit_calibrated(training, options, by_content=by_content) if calibrated else fit_published(training, options)
        )
    rows = training.rows
    notes = training.notes
    del training
    detection = flag_values(matrix, model, wanted)
    row_loc, row_scale = median_mad(detection.outlyingness[rows])
    if not row_scale > _MIN_ROW_SCALE:
        row_scale = np.nan
        notes.append(f"Most of the {counted(len(rows), 'row')} are identical, so rows get no scores.")
    model = replace(model.for_new_rows(), row_loc=row_loc, row_scale=row_scale, n_rows=len(rows))
    return replace(detection, model=model), notes + detection.notes()


def detect(matrix: Matrix, options: DDCOptions, wanted: Collection[str]) -> Detection:
    """Fit and flag, and issue one warning with all the notes on the data."""
    detection, notes = detect_quietly(matrix, options, wanted)
    if not options.calibrated and options.method == "fastddc" and detection.model.n_rows < _SMALL_STUDY:
        remedy = worded(python="Leave out calibrated=False", command_line="Leave out --published")
        notes.insert(
            0,
            f"With only {detection.model.n_rows} samples, FastDDC as published flags more than the promised "
            f"{100 * (1 - options.quantile):.3g}% of clean values. {remedy} for flags that keep that rate.",
        )
    warn_once(notes)
    return detection


def _for_matrix(found: Detection, matrix: Matrix, wanted: Collection[str]) -> Detection:
    return with_imputed(found, matrix, Units.of(matrix)) if "imputed" in wanted else found


def detect_any(matrix: Matrix, options: DDCOptions, wanted: Collection[str], depth: Covariates | None) -> Detection:
    """Do what `detect` does, but for single cells by their counts."""
    if counts := cell_counts(matrix, options.kind_for_cells, depth):
        return _for_matrix(detect_counts(counts, options, wanted), matrix, wanted)
    check_no_depth(depth)
    return detect(matrix, options, wanted)


def check_no_depth(depth: Covariates | None) -> None:
    """Raise if a depth was given for values that are not judged as the counts of cells."""
    if depth is not None:
        raise ValueError("depth is for the counts of single cells, and this model or these options are for others.")


def apply_any(
    matrix: Matrix, model: Model | CountModel, wanted: Collection[str], depth: Covariates | None, notes: list[str]
) -> Detection:
    """Flag new rows by a model of either kind."""
    if isinstance(model, CountModel) and (counts := cell_counts(matrix, "counts", depth)):
        return _for_matrix(apply_count_model(counts, model, wanted, notes), matrix, wanted)
    assert isinstance(model, Model)
    check_no_depth(depth)
    return apply_model(matrix, model, wanted, notes)


def any_model_from_state(state: State) -> Model | CountModel:
    """Rebuild a model of any kind from its ``to_state``."""
    return CountModel.from_state(state) if state["params"].get("kind") == "cells" else model_from_state(state)


RETURNED = ("residuals", "flags", "predicted", "imputed")


@dataclass(eq=False, repr=False)
class DDCModel(Pickled):
    """A fitted model, from :attr:`DDCResult.model`. It holds none of the data, and can be pickled."""

    _model: Model | CountModel = stored(part=any_model_from_state)
    _columns: pd.Index | None = stored()
    _vector: bool = stored()

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        return f"DDCModel({counted(len(self._model.status), 'variable')}, {len(self._model.usable):,} analysed)"

    def _per_variable(self, values: np.ndarray, name: str) -> pd.Series | FloatArray:
        return Labels(columns=self._columns).per_variable(values.copy(), name)

    @property
    def loc(self) -> pd.Series | FloatArray:
        """Each variable's location."""
        return self._per_variable(self._model.loc, "loc")

    @property
    def scale(self) -> pd.Series | FloatArray:
        """Each variable's scale."""
        return self._per_variable(self._model.scale, "scale")

    @property
    def params(self) -> dict[str, Any]:
        """The options of the fit, with what ``calibrated``, ``kind`` and ``zeros`` were decided to be."""
        return dict(self._model.params)

    @property
    def search(self) -> str:
        """The search that found the neighbours, ``"annoy"`` or ``"exact"``."""
        return self._model.search

    @property
    def recall(self) -> float:
        """The share of true neighbours found, measured on a sample of variables; 1 if exact."""
        return self._model.recall

    @fill_docstring
    def apply(
        self,
        X_new: Data[FrameOrArray, SeriesOrArray],
        *,
        depth: Covariates | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> DDCResult[FrameOrArray, SeriesOrArray]:
        """Judge new rows, with every fitted quantity held fixed.

        Parameters
        ----------
        X_new
            New samples in rows; a vector is one sample. If both this and the fitted data are
            frames, variables are matched by name, and else by position.
        {depth, n_jobs, progress}

        Returns
        -------
        The result for the new rows.

        Examples
        --------
        >>> genes = wo.datasets.simulate(n_obs=101, n_vars=200, outliers=0).X
        >>> model = wo.fastddc(genes[:100]).model
        >>> genes[100, 7] += 10
        >>> int(model.apply(genes[100]).flags[0, 7])
        1
        """
        matrix = as_matrix(X_new if self._vector else as_rows(X_new))
        model, notes = align_with(self._model, None if self._vector else self._columns, matrix)
        check_numeric(matrix.labels, model.usable)
        with running(n_jobs, progress):
            return labelled_result(apply_any(matrix, model, RETURNED, depth, notes), matrix, self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DDCResult(Pickled, Generic[TableT, VectorT]):
    """The result of :func:`fastddc`, :func:`ddc` or :meth:`DDCModel.apply`.

    Matrices have the shape, labels and kind of container of the input. Variables that were set
    aside have no flags, and NaN for residuals and predictions (none stored, if sparse). In single cells, only
    counts above 0 have p-values, and only those above 1 predictions, which are counts too.

    Attributes
    ----------
    residuals
        Observed minus predicted, in robust standard deviations, or if calibrated as a normal score; NaN in a gap.
    flags
        1 where a value is higher than predicted, -1 where it is lower, and else 0.
    predicted
        The predictions, in the data's units.
    imputed
        The data, with predictions in place of flagged and missing values.
    pvalues
        If calibrated, each value's two-sided p-value; else ``None``.
    row_pvalues
        If calibrated, each row's one-sided p-value; else ``None``.
    row_scores
        How much each row deviates as a whole, as a robust z-score.
    row_flags
        Whether each row is flagged.
    status
        For each variable, ``"ok"`` or the reason that it was set aside.
    model
        The fit, for judging new rows.
    """

    residuals: TableT = stored("layers")
    flags: TableT = stored("layers")
    predicted: TableT = returned("layers")
    imputed: TableT = returned("layers")
    pvalues: TableT | None = stored("layers")
    _replacements: Values = stored("layers")  # the predictions of the flagged and the missing values alone
    _fingerprints: Values = stored("layers")
    row_scores: VectorT = stored("obs", "score")
    row_flags: VectorT = stored("obs", "outlier")
    _row_flagged: np.ndarray = stored("obs", "n_flagged")
    _row_observed: np.ndarray = stored("obs", "n_observed")
    row_pvalues: VectorT | None = stored("obs", "pvalue")
    _row_checksums: np.ndarray | None = stored("obs", "checksum")
    status: VectorT = stored("var", categories=STATUS_NAMES)
    _variable_flagged: np.ndarray = stored("var", "n_flagged")
    model: DDCModel
    _flagged: int = stored()
    _cutoffs: tuple[float, float] = stored()  # of values, and of rows

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        shape = " x ".join(f"{size:,}" for size in cast(Any, self.residuals).shape)
        rows = counted(int(cast(Any, self.row_flags).sum()), "row")
        return f"DDCResult({shape}: {counted(self._flagged, 'value')} and {rows} flagged)"

    @forwards_pair_to(DDCModel.apply)
    def apply(self, X_new: MatrixLike, **options: Any) -> DDCResult:
        """Judge new samples by this fit, as its ``model`` does.

        Returns
        -------
        The result for the new samples.
        """
        return self.model.apply(X_new, **options)


def result_of(detection: Detection, model: DDCModel) -> DDCResult:
    """Return the result without labels. The matrices that were not asked for are None."""
    matrices = detection.matrices
    return DDCResult(
        **{name: matrices.get(name) for name in ("residuals", "predicted", "imputed", "pvalues")},
        flags=matrices.get("flags", matrices.get("sparse_flags")),
        _replacements=matrices.get("replacements"),
        _fingerprints=matrices.get("fingerprints"),
        row_scores=detection.row_scores,
        row_flags=detection.row_flags,
        _row_flagged=detection.row_flagged,
        _row_observed=detection.row_observed.astype(np.int64),
        row_pvalues=detection.row_pvalues,
        _row_checksums=detection.row_checksums,
        status=detection.model.status,
        _variable_flagged=detection.variable_flagged,
        model=model,
        _flagged=int(detection.row_flagged.sum()),
        _cutoffs=(detection.cutoff, detection.row_cutoff),
    )


def labelled_result(detection: Detection, matrix: Matrix, model: DDCModel | None = None) -> DDCResult:
    """Return the result with the input's container and labels."""
    labels, matrices = matrix.labels, dict(detection.matrices)
    for name, values in matrices.items():
        if sparse.issparse(values) and not matrix.is_sparse:  # those of single cells lack what was not judged
            dense = values.toarray()
            matrices[name] = np.where(dense == 0, np.nan, dense) if name in {"pvalues", "predicted"} else dense
    model = model or DDCModel(detection.model, labels.columns, labels.vector)
    result = result_of(replace(detection, matrices=matrices), model)
    imputed = labels.data(matrix.as_input_type(result.imputed), result.status != Status.ok)
    return labelled(replace(result, row_scores=result.row_scores.astype(matrix.dtype)), matrix, imputed=imputed)
