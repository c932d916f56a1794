"""The numbers behind the report's interactive plots, which ``report.js`` draws."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from .._matrix import Matrix
from .._scan.analysis import Scan
from ..pl import _colours as colours
from ..pl._source import FitView

# Beyond these sizes, a browser is slow to draw the cellmap.
_MAX_SAMPLES = 10_000
_MAX_VARIABLES = 100
_MAX_CELLS = 400_000


def _base64_float32(values: np.ndarray) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()


def _shown_rows(is_flagged: np.ndarray) -> np.ndarray:
    """Return the ascending positions of the samples to draw: the flagged if they are few, and others at random."""
    rank = np.random.default_rng(0).random(len(is_flagged))
    if 2 * is_flagged.sum() < _MAX_SAMPLES:
        rank -= is_flagged
    return np.sort(np.argsort(rank)[:_MAX_SAMPLES])


def _stack_parts(first: Matrix, _: slice, *others: Matrix) -> np.ndarray:
    return np.array([part.dense() for part in (first, *others)])


def _read_cells(matrices: list[Matrix], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Read these rows and columns, in any order, into an array of shape (len(matrices), len(rows), len(columns))."""
    ascending_rows = np.sort(rows)
    ascending_columns = np.sort(columns)
    first, *others = (matrix.rows(ascending_rows).columns(ascending_columns) for matrix in matrices)
    cells = np.concatenate(list(first.by_rows(_stack_parts, beside=others)), axis=1)
    cells = cells[:, np.searchsorted(ascending_rows, rows)]
    return cells[:, :, np.searchsorted(ascending_columns, columns)]


def plot_data(scan: Scan) -> dict[str, Any]:
    """Return the cellmap's cells and the samples' scores, with the samples in the order of their batches."""
    view = FitView.of(scan.adata, scan.flags.key)
    is_flagged = scan.fit.obs("outlier")
    groups = view.groups(None if scan.batch_test is None else scan.batch_test.entry["params"]["batch_key"])
    is_shown = np.isin(groups.order, _shown_rows(is_flagged))
    rows = groups.order[is_shown]
    group_of_row = np.searchsorted(groups.edges, np.flatnonzero(is_shown), side="right") - 1
    columns = view.choose_variables(None, min(_MAX_VARIABLES, _MAX_CELLS // len(rows)))
    matrices = [scan.fit.data(), scan.predicted, view.residuals, view.flags]
    values, predicted, residuals, flags = _read_cells(matrices, rows, columns)
    predicted = scan.on_prepared_scale(predicted, rows[:, None])
    palette = (colours.MUCH_LOWER, colours.LOWER, colours.FINE, colours.HIGHER, colours.MUCH_HIGHER)
    return {
        "samples": [str(name) for name in view.samples[rows]],
        "variables": [str(name) for name in view.variables[columns]],
        "groups": [str(name) for name in groups.names],
        "group": group_of_row.tolist() if groups.names else [],
        "flagged": is_flagged[rows].astype(int).tolist(),
        "scores": _base64_float32(scan.fit.obs("score")[rows]),
        "cutoff": view.cutoff,
        "rowCutoff": float(scan.fit.entry["row_cutoff"]),
        "deepest": colours.DEEPEST,
        "colours": [colours.as_hex(rgb) for rgb in palette],
        "value": _base64_float32(values),
        "predicted": _base64_float32(predicted),
        "residual": _base64_float32(residuals),
        "flag": _base64_float32(flags),
    }
