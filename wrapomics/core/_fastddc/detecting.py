"""Fit a DDC model to a matrix, and flag that matrix by it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._matrix import Matrix
from ..._runtime.messages import counted, warn_once
from .._scaling.standardize import median_mad
from .assessing import Detection, check_ddc_memory, flag_cells
from .cross_fitting import fit_calibrated
from .fitting import fit_published, select_training
from .options import DDCOptions, how_to_calibrate

_MIN_ROW_SCALE = 1e-9  # outlyingness lies between 0 and 1, so less than this is rounding
_SMALL_STUDY = 50  # samples; below this, docs/flags.md measures well over 1% of clean cells flagged


def detect_quietly(matrix: Matrix, options: DDCOptions, wanted: Collection[str]) -> tuple[Detection, list[str]]:
    """Fit and flag. Returns the detection, and sentences on the data that the user should be told."""
    check_ddc_memory(matrix, 0, wanted, options.calibrated)
    training = select_training(matrix, options.scaling)
    check_ddc_memory(matrix, training.data.shape[1], wanted, options.calibrated)
    model = (fit_calibrated if options.calibrated else fit_published)(training, options)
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
    if detection.model.n_rows < _SMALL_STUDY and options.method == "fastddc" and not options.calibrated:
        notes.insert(
            0,
            f"With only {detection.model.n_rows} samples, FastDDC flags more than the promised "
            f"{100 * (1 - options.quantile):.3g}% of clean cells. {how_to_calibrate()} for flags that keep that rate.",
        )
    warn_once(notes)
    return detection
