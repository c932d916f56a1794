"""The tables of the report, as rows of text."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from .._scan.analysis import Scan
from ..core._samples.findings import PROBLEM_COLUMNS

_MAX_ROWS = 25
_TOP_SAMPLES = 10
_TOP_VARIABLES = 15
_TOP_CELLS = 15


class _Column(NamedTuple):
    heading: str
    number_format: str = ""  # empty for text


_SAMPLE_COLUMNS = {
    "name": _Column("Sample"),
    "ddc_score": _Column("Score", ".2f"),
    "ddc_pvalue": _Column("p", ".2g"),
    "n_flagged": _Column("Values flagged", ",d"),
    "ddc_outlier": _Column("Flagged"),
}
_VARIABLE_COLUMNS = {"name": _Column("Gene"), "higher": _Column("Higher in", ",d"), "lower": _Column("Lower in", ",d")}
_CELL_COLUMNS = {
    "sample": _Column("Sample"),
    "variable": _Column("Gene"),
    "value": _Column("Value", ".4g"),
    "predicted": _Column("Predicted", ".4g"),
    "log2_fold_change": _Column("Log2 change", ".2f"),
    "residual": _Column("Residual", ".1f"),
    "q": _Column("q", ".2g"),
}
_SET_ASIDE_COLUMNS = {"count": _Column("Variables", ",d"), "reason": _Column("Reason"), "examples": _Column("Such as")}
_PROBLEM_COLUMNS = {name: _Column(name.capitalize()) for name in PROBLEM_COLUMNS}
_BATCH_COLUMNS = {
    "name": _Column("Batch"),
    "n_samples": _Column("Samples", ",d"),
    "flagged_share": _Column("Values flagged", ".1%"),
    "flagged_share_others": _Column("In comparable samples", ".1%"),
    "variance_share": _Column("Share of variance", ".1%"),
    "pvalue": _Column("p", ".2g"),
    "pvalue_adjusted": _Column("Adjusted p", ".2g"),
}


def _text(value: Any, column: _Column) -> str:
    if pd.isna(value):
        return "–"
    return format(value, column.number_format) if column.number_format else str(value)


def _table(table: pd.DataFrame, columns: dict[str, _Column]) -> dict[str, Any]:
    """Format those of ``columns`` that the table has. ``more`` counts the rows that are left out."""
    shown = {name: column for name, column in columns.items() if name in table}
    rows = table[list(shown)].head(_MAX_ROWS).itertuples(index=False)
    return {
        "head": [(column.heading, bool(column.number_format)) for column in shown.values()],
        "rows": [list(map(_text, row, shown.values())) for row in rows],
        "more": max(len(table) - _MAX_ROWS, 0),
    }


def report_tables(scan: Scan) -> dict[str, Any]:
    """Return the tables by the names that the template uses."""
    samples = scan.samples_by_score().head(_TOP_SAMPLES)
    samples = samples.assign(ddc_outlier=samples["ddc_outlier"].map({True: "yes", False: "no"}))
    tables = {
        "samples": _table(samples, _SAMPLE_COLUMNS),
        "problems": _table(scan.problems, _PROBLEM_COLUMNS),
        "genes": _table(scan.most_flagged_variables(_TOP_VARIABLES), _VARIABLE_COLUMNS),
        "cells": _table(scan.cells.head(_TOP_CELLS), _CELL_COLUMNS),
        "aside": _table(scan.variables_set_aside(), _SET_ASIDE_COLUMNS),
    }
    if scan.batch_test is not None:
        batches = scan.batch_test.entry["batches"]
        if len(batches) > _MAX_ROWS:
            batches = batches.sort_values("pvalue", kind="stable")
        tables["batches"] = _table(batches.assign(name=batches.index), _BATCH_COLUMNS)
    return tables
