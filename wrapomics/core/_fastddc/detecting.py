"""Fit a DDC model to a matrix, and flag that matrix by it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._matrix import Matrix
from ..._runtime.messages import counted, warn_once, worded
from ..._runtime.parallel import serial_blas
from ..._runtime.pickling import State
from ..._types import Covariates
from .._counts.finding import cell_counts
from .._counts.units import Units
from .._scaling.standardize import median_mad
from .._scaling.status import Status
from .assessing import Detection, apply_model, check_ddc_memory, flag_cells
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
        model = (
            fit_calibrated(training, options, by_content=is_auto) if calibrated else fit_published(training, options)
        )
    rows = training.rows
    notes = training.notes
    del training
    detection = flag_cells(matrix, model, wanted)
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
