"""Match new rows to the variables of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._matrix import Labels, Matrix, as_matrix, as_rows
from ..._runtime.messages import counted, listed
from ..._types import LabelledValues


def match_names(fitted: pd.Index, new: pd.Index) -> np.ndarray:
    """Return each new variable's position among the fitted ones, or -1."""
    if fitted.equals(new):
        return np.arange(len(new))
    repeated = fitted[fitted.duplicated() & fitted.isin(new)].append(new[new.duplicated() & new.isin(fitted)])
    if len(repeated):
        raise ValueError(
            f"Variables are matched by name, but some names repeat: {listed(repeated.unique())}. "
            "Make them unique, or give both data sets the same variables in the same order."
        )
    single = np.flatnonzero(~fitted.duplicated(keep=False))
    positions = fitted[single].get_indexer(new)
    return np.append(single, -1)[positions]


def check_numeric(labels: Labels, needed: np.ndarray) -> None:
    """Raise if a ``needed`` variable holds text in the new data. A column with no values at all is only missing."""
    if labels.non_numeric is not None and labels.frame is not None:
        suspect = needed[labels.non_numeric[needed]]
        if len(wrong := suspect[labels.frame.iloc[:, suspect].notna().any().to_numpy()]):
            raise TypeError(
                f"These variables were numeric in the fit, but are not in the new data: {listed(labels.names(wrong))}."
            )


def check_width(matrix: Matrix, d: int) -> None:
    """Raise unless the matrix has ``d`` variables, for data that is matched by position."""
    if matrix.shape[1] != d:
        raise ValueError(
            f"The model was fitted on {counted(d, 'variable')}, but the new data has "
            f"{counted(matrix.shape[1], 'column')}. Pass the same variables in the same order."
        )


def new_rows(data: LabelledValues, columns: pd.Index | None, d: int, used: np.ndarray) -> Matrix:
    """Return new rows with the d fitted variables, of which the ``used`` must be numeric. A vector is one row."""
    data = as_rows(data)
    if columns is not None and isinstance(data, pd.DataFrame):
        places = match_names(data.columns, columns)
        if (places < 0).any():
            raise ValueError(f"The new data lacks variables of the fit: {listed(columns[places < 0])}.")
        data = data.iloc[:, places]
    matrix = as_matrix(data)
    check_width(matrix, d)
    check_numeric(matrix.labels, used)
    return matrix
