"""The numbers behind the report's interactive plots, which ``plots.js`` draws."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._matrix import Matrix
from ..._slots.batch import SIGNIFICANCE_LEVEL
from ..._slots.reading import column, read_matrix
from ...core._linear.columns import quantity_values, run_order
from ...core._linear.traits import Trait
from ...pl import _colours as colours
from ...pl._canvas import PALETTE
from ...pl._heat_map import clustered_order
from ...pl._source import FitView, Groups
from ..results import CORRECTED_PCA, Scan
from .selection import Selection

_MAX_CORRELATED_SAMPLES = 800  # their correlations take 0.9 MB of the page
_CORRELATION_STEPS = 100  # correlations travel as whole hundredths, in a byte each
_NO_CORRELATION = -128  # the lowest int8


def _packed(values: ArrayLike, dtype: str = "<f4") -> str:
    """Return an array's bytes in base64."""
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _stack_parts(first: Matrix, _: slice, *others: Matrix) -> np.ndarray:
    return np.array([part.dense() for part in (first, *others)])


def _read_cells(matrices: list[Matrix], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Read ascending rows, and columns in any order, into an array of shape (matrices, rows, columns)."""
    ascending = np.sort(columns)
    first, *others = (matrix.rows(rows).columns(ascending) for matrix in matrices)
    cells = np.concatenate(list(first.by_rows(_stack_parts, beside=others)), axis=1)
    return cells[:, :, np.searchsorted(ascending, columns)]


def _cells(scan: Scan, shown: Selection) -> dict[str, Any]:
    """Return the values, predictions, residuals and flags of the shown samples and genes."""
    view = FitView.of_stored(scan.flags)
    matrices = [read_matrix(scan.adata), view.residuals, view.flags]
    if scan.options.published:
        values, residuals, flags = _read_cells(matrices, shown.samples, shown.genes)
        predicted = values - residuals * (scan.flags.var("scale") * scan.flags.var("residual_scale"))[shown.genes]
    else:
        matrices.append(scan.flags.layer("predicted"))
        values, residuals, flags, predicted = _read_cells(matrices, shown.samples, shown.genes)
        predicted = scan.on_prepared_scale(predicted, shown.samples[:, None])
    palette = (colours.MUCH_LOWER, colours.LOWER, colours.FINE, colours.HIGHER, colours.MUCH_HIGHER)
    return {
        "genes": scan.gene_labels(shown.genes),
        "inCellmap": shown.n_cellmap_genes,
        "cutoff": view.cutoff,
        "deepest": colours.DEEPEST,
        "colours": [colours.as_hex(rgb) for rgb in palette],
        "value": _packed(values),
        "predicted": _packed(predicted),
        "residual": _packed(residuals),
        "flag": _packed(flags, "i1"),
    }


def _column(scan: Scan, name: str, rows: np.ndarray) -> dict[str, Any]:
    """Return a column of the sheet: a quantity's values, or the names and codes of its groups."""
    labels = column(scan.adata, "obs", name)
    if name not in scan.options.named_columns and Trait.of(labels).is_quantity:
        return {"name": name, "values": _packed(quantity_values(labels)[rows])}
    groups = Groups.of(scan.adata.obs_names[rows], None, labels.iloc[rows])
    return {"name": name, "groups": [str(group) for group in groups.names], "codes": groups.codes.tolist()}


def _projections(scan: Scan, rows: np.ndarray) -> list[dict[str, Any]]:
    """Return the PCA of the prepared values, and that of the corrected ones, as far as they exist."""
    adata = scan.adata
    stored = (("as prepared", "X_pca", "pca"), ("after correction", CORRECTED_PCA, CORRECTED_PCA))
    return [
        {"name": name, "scores": _packed(adata.obsm[scores][rows]), "shares": adata.uns[key]["variance_ratio"].tolist()}
        for name, scores, key in stored
        if key in adata.uns
    ]


def _drift(scan: Scan, rows: np.ndarray) -> dict[str, Any] | None:
    """Return each sample's place in the run, as a rank if it is a time, and whether it is a pooled QC."""
    if scan.run.order is None or "pca" not in scan.adata.uns:
        return None
    order = column(scan.adata, "obs", scan.run.order)
    places = run_order(order)
    places = places if pd.api.types.is_numeric_dtype(order) else pd.Series(places).rank().to_numpy()
    is_qc = np.zeros(len(order), bool) if scan.run.qcs is None else scan.run.qcs.is_control
    return {"name": scan.run.order, "order": _packed(places[rows]), "isQc": is_qc[rows].astype(int).tolist()}


def _correlations(scan: Scan) -> dict[str, Any] | None:
    if scan.checks is None or scan.adata.n_obs > _MAX_CORRELATED_SAMPLES:
        return None
    r = scan.checks.correlations()
    steps = np.nan_to_num(np.rint(_CORRELATION_STEPS * r), nan=_NO_CORRELATION)
    return {"hundredths": _packed(steps, "i1"), "clustered": clustered_order(r).tolist()}


def _measures(scan: Scan, rows: np.ndarray) -> list[dict[str, Any]]:
    measures = {} if scan.checks is None else scan.checks.measures()
    measures |= {"flagged values": scan.flags.obs("n_flagged")} | ({"FastDDC's score": scan.scores} if scan.fit else {})
    return [{"name": name, "values": _packed(values[rows])} for name, values in measures.items()]


def _associations(scan: Scan) -> dict[str, Any] | None:
    if scan.associations is None:
        return None
    table: pd.DataFrame = scan.associations.strongest_first()
    return {
        "names": list(table.index),
        "share": _packed(table["variance_share"]),
        "chance": _packed(table["variance_share_by_chance"]),
        "found": (table["qvalue"] < SIGNIFICANCE_LEVEL).tolist(),
        "overlap": _packed(scan.associations.entry["overlap"].loc[table.index, table.index]),
    }


def plot_data(scan: Scan, shown: Selection) -> dict[str, Any]:
    """Return all that the plots need. Samples are in the order of the data."""
    rows = shown.samples
    columns = dict.fromkeys(scan.options.named_columns + scan.columns)
    return {
        "samples": [str(name) for name in scan.adata.obs_names[rows]],
        "marked": scan.is_marked[rows].astype(int).tolist(),
        "columns": [_column(scan, name, rows) for name in columns],
        "batch": scan.options.batch,
        "condition": scan.options.condition,
        "palette": PALETTE,
        "projections": _projections(scan, rows),
        "drift": _drift(scan, rows),
        "correlations": _correlations(scan),
        "percentiles": None if scan.checks is None else _packed(scan.checks.percentiles()[rows]),
        "measures": _measures(scan, rows),
        "associations": _associations(scan),
        "cells": _cells(scan, shown),
    }
