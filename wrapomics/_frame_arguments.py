"""The arguments that only the accessor takes: those of pandas' own methods, and covariates given as column names."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ._keywords import CountKeywords
from ._matrix import paired
from ._matrix.convert import booleans_as_numbers
from ._runtime.checks import whole_number
from ._types import LabelledValues, MatrixLike
from .core._correlation.api import CorrKeywords, CorrResult
from .core._outliers.api import FillnaKeywords, OutliersKeywords


def transform_for(method: object, options: CorrKeywords) -> CorrKeywords:
    """Translate pandas' ``method`` into our options, or raise and name our equivalent."""
    if method is None:
        return options
    if method == "spearman" and "transform" not in options:
        return {**options, "transform": "spearman"}
    raise ValueError(
        f"Use transform= instead of method={method!r}. The default, transform='wrap', gives Pearson's correlation of "
        "the wrapped values; 'pearson' gives the plain one, and 'spearman' and 'quadrant' use ranks. There is no "
        "Kendall's τ."
    )


def numeric_columns(frame: pd.DataFrame, numeric_only: bool) -> pd.DataFrame:
    """With ``numeric_only``, keep the numeric and Boolean columns, and turn the Boolean ones into numbers."""
    if not numeric_only:
        return frame
    return booleans_as_numbers(frame.loc[:, [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]])


def with_min_periods(
    result: LabelledValues, min_periods: int | None, x: MatrixLike, y: MatrixLike | None = None
) -> LabelledValues:
    """Set a result to NaN for each pair of variables that shares fewer than ``min_periods`` observed rows."""
    if min_periods is None or whole_number("min_periods", min_periods, 0) <= 1:
        return result
    if isinstance(result, CorrResult):
        return CorrResult(*(with_min_periods(table, min_periods, x, y) for table in result))
    first, second = paired(x, x if y is None else y)
    shared = np.isfinite(first.dense()).T.astype(np.float64) @ np.isfinite(second.dense())
    enough = (shared >= min_periods).reshape(np.shape(result))
    return result.where(enough) if hasattr(result, "where") else np.where(enough, result, np.nan)[()]


def _named_columns(frame: pd.DataFrame, covariates: Any) -> tuple[pd.DataFrame, Any]:
    """If ``covariates`` names columns, return the frame without them, and them. Else return both as they are."""
    names = [covariates] if isinstance(covariates, str) else covariates
    names = list(names) if isinstance(names, tuple | pd.Index) else names
    if not isinstance(names, list) or not all(map(pd.api.types.is_hashable, names)):
        return frame, covariates
    absent = [name for name in names if name not in frame.columns]
    if len(names) == len(frame) > 1 and (absent or len(set(names)) < len(names)):  # a label for each row
        return frame, covariates
    if absent:
        raise ValueError(f"The frame has no column {absent[0]!r} to use as a covariate.")
    return frame.drop(columns=names), frame[names]


def split_covariates(frame: pd.DataFrame, options: OutliersKeywords | FillnaKeywords) -> pd.DataFrame:
    """Return the frame without the columns that ``options`` name, and put those columns in place of their names."""
    frame, options["condition"] = _named_columns(frame, options.get("condition"))
    frame, options["covariates"] = _named_columns(frame, options.get("covariates"))
    return frame


def split_cell_columns(frame: pd.DataFrame, options: CountKeywords) -> pd.DataFrame:
    """Return the frame without the columns that ``depth`` and ``within`` name, and put those in place of the names."""
    frame, options["depth"] = _named_columns(frame, options.get("depth"))
    frame, options["within"] = _named_columns(frame, options.get("within"))
    return frame
