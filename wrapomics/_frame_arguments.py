"""The arguments that only the accessor takes: those of pandas' own methods, and covariates given as column names."""

from __future__ import annotations

import inspect
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ._correlation.api import CorrResult, MatchedColumns, corr
from ._matrix import as_matrix
from ._matrix.convert import booleans_as_numbers
from ._runtime.checks import one_of, whole_number
from ._runtime.messages import held_warnings, listed, warn_once
from ._scaling.standardize import MIN_VALUES
from ._types import Correlations, MatrixLike

_MAX_GROUP_NOTES = 10  # different warnings, which fill about a screen


def changed_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return those options of `corr` that differ from their defaults."""
    defaults = inspect.signature(corr).parameters
    return {
        name: value
        for name, value in options.items()
        if not (isinstance(value, str | int | None) and value == defaults[name].default)
    }


def with_method(method: object, min_periods: int | None, options: dict[str, Any]) -> dict[str, Any]:
    """Translate pandas' ``method`` and ``min_periods`` into our options."""
    if method is None:
        return {**options, "min_periods": min_periods}
    if "transform" in options:
        raise ValueError("Pass either method, as in pandas, or transform.")
    transform = one_of("method", str(method), ("pearson", "spearman", "kendall"))
    return {"kind": "none", **options, "transform": transform, "min_periods": min_periods or 1}


def is_left_to_pandas(method: object, options: dict[str, Any]) -> bool:
    """Whether ``method`` is Kendall's τ or a function, which we do not compute. Raises if it comes with options."""
    if method != "kendall" and not callable(method):
        return False
    if options:
        raise ValueError(
            f"pandas computes method={method!r}, and takes no {listed(options)}. "
            "Use method='spearman', or leave that out."
        )
    return True


def correlate_with(frame: pd.DataFrame, other: MatrixLike, drop: bool, options: dict[str, Any]) -> Correlations:
    """Correlate the columns with a vector, or each with its namesake in another frame, as pandas' ``corrwith`` does."""
    if not isinstance(other, pd.DataFrame):
        return corr(frame, other, **options)
    left, right = frame.align(other, join="inner", axis=1)
    if left.columns.empty:
        raise ValueError(
            "corrwith pairs columns of the same name, and these frames share none. For every column of one with every "
            "column of the other, use wrapomics.corr(frame, other)."
        )
    found = corr(left, MatchedColumns(right), **options)
    unmatched = frame.columns.union(other.columns).difference(left.columns)

    def completed(values: Any) -> pd.Series:
        return values if drop or unmatched.empty else pd.concat([values, pd.Series(np.nan, unmatched, values.dtype)])

    return CorrResult(*map(completed, found)) if isinstance(found, CorrResult) else completed(found)


def _group_notes(groups_by_note: dict[str, list[object]]) -> list[str]:
    """Return each warning once, with the groups that it is about. Of very many, only the groups are named."""
    notes = [
        f"In the {'group' if len(names) == 1 else 'groups'} {listed(names)}: {note}"
        for note, names in groups_by_note.items()
    ]
    if others := dict.fromkeys(chain(*list(groups_by_note.values())[_MAX_GROUP_NOTES:])):
        notes[_MAX_GROUP_NOTES:] = [f"Run {listed(others)} alone to see further warnings."]
    return notes


def in_each_group(groups: Any, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call a method of the accessor in each group, with one warning for all."""

    def run(group: Any, part: int | None) -> Any:
        is_small = len(group) < MIN_VALUES

        def own_rows(value: Any) -> Any:
            if not isinstance(value, pd.Series | pd.DataFrame):
                return value
            if is_small:  # constant rows stand in, for the labels of the result
                return value.iloc[[0] * MIN_VALUES].reset_index(drop=True)
            return value[value.index.isin(group.index)]

        call = getattr(own_rows(group).wrap, method)
        with held_warnings() as own_notes:
            found = call(*map(own_rows, arguments), **{name: own_rows(each) for name, each in options.items()})
        for note in [] if is_small or part == 1 else own_notes:
            groups_by_note.setdefault(note, []).append(group.name)
        return (found if part is None else found[part]) * (np.nan if is_small else 1)

    groups_by_note: dict[str, list[object]] = {}
    without_keys = {"include_groups": False} if groups.ndim == 2 else {}
    tables = [groups.apply(run, part, **without_keys) for part in ((0, 1) if options.get("pvalues") else (None,))]
    warn_once(_group_notes(groups_by_note))
    return CorrResult(*tables) if len(tables) == 2 else tables[0]


def numeric_columns(frame: pd.DataFrame, numeric_only: bool) -> pd.DataFrame:
    """With ``numeric_only``, keep the numeric and Boolean columns, and turn the Boolean ones into numbers."""
    if not numeric_only:
        return frame
    return booleans_as_numbers(frame.loc[:, [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]])


def with_min_periods(table: pd.DataFrame, min_periods: int | None, frame: pd.DataFrame) -> pd.DataFrame:
    """Set a table to NaN for each pair of the frame's columns that shares fewer than ``min_periods`` rows."""
    if min_periods is None or whole_number("min_periods", min_periods, 0) <= 1:
        return table
    is_observed = np.isfinite(as_matrix(booleans_as_numbers(frame)).dense()).astype(np.float64)
    return table.where(is_observed.T @ is_observed >= min_periods)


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


def split_columns(frame: pd.DataFrame, options: dict[str, Any], *names: str) -> pd.DataFrame:
    """Return the frame without the columns that these options name, and put those columns in place of their names."""
    for name in names:
        frame, options[name] = _named_columns(frame, options.get(name))
    return frame


def with_columns_back(result: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """Put the columns that `split_columns` took out of a frame into a new version of it, each in its old place."""
    for position in np.flatnonzero(~frame.columns.isin(result.columns)):
        result.insert(position, frame.columns[position], frame.iloc[:, position].array, allow_duplicates=True)
    return result
