"""Fit a model to a matrix, and judge the matrix by it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._matrix import Matrix
from ..._runtime.notices import counted
from .._scaling.standardize import median_mad
from .._scaling.status import report
from .assessing import Assessment, assess, require_room
from .cross_fitting import fit_calibrated
from .fitting import Options, fit_published, select_training

_LEAST_ROW_SCALE = 1e-9  # outlyingness lies between 0 and 1, so less than this is rounding
_SMALL_STUDY = 50


def detect_quietly(matrix: Matrix, options: Options, wanted: Collection[str]) -> tuple[Assessment, list[str]]:
    """The assessment, and what the user should be told of the data."""
    require_room(matrix, 0, wanted, options.calibrated)
    training = select_training(matrix, options.scaling)
    require_room(matrix, training.data.shape[1], wanted, options.calibrated)
    model = (fit_calibrated if options.calibrated else fit_published)(training, options)
    rows, notes = training.rows, training.notes
    del training
    found = assess(matrix, model, wanted)
    centre, spread = median_mad(found.outlyingness[rows])
    if not spread > _LEAST_ROW_SCALE:
        spread = np.nan
        notes.append(f"Most of the {counted(len(rows), 'row')} are identical, so rows get no scores.")
    model = replace(model.for_new_rows(), row_loc=centre, row_scale=spread, n_rows=len(rows))
    return replace(found, model=model), notes + found.notes()


def detect(matrix: Matrix, options: Options, wanted: Collection[str]) -> Assessment:
    """Fit, judge every row, and warn of what deserves it."""
    found, notes = detect_quietly(matrix, options, wanted)
    if found.model.n_rows < _SMALL_STUDY and options.search is not None and not options.calibrated:
        notes.insert(
            0,
            f"With only {found.model.n_rows} samples, FastDDC flags more than the promised "
            f"{100 * (1 - options.quantile):.3g}% of clean cells. Pass calibrated=True for flags that keep that rate.",
        )
    report(notes)
    return found
