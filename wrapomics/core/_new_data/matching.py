"""Match new rows to the variables of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._matrix import Labels, Matrix, as_matrix, as_rows
from ..._runtime.messages import counted, listed
from ..._types import LabelledValues

_MIN_RENAMED_SHARE = 0.1  # of the absent variables; fewer may be other genes with similar names. Arbitrary


def match_names(fitted: pd.Index, new: pd.Index) -> np.ndarray:
    """Return each new variable's position among the fitted ones, or -1."""
    if fitted.equals(new):
        return np.arange(len(new))
    repeated = fitted[fitted.duplicated() & fitted.isin(new)].append(new[new.duplicated() & new.isin(fitted)])
    if len(repeated):
        raise ValueError(
            f"Variables are matched by name, but some names repeat: {listed(repeated.unique())}. "
            "Give both data sets the same variables in the same order. Or make the names unique in both, as "
            "var_names_make_unique() does, and fit the reference again."
        )
    single = np.flatnonzero(~fitted.duplicated(keep=False))
    positions = fitted[single].get_indexer(new)
    return np.append(single, -1)[positions]


def naming_hint(fitted: pd.Index, new: pd.Index) -> list[str]:
    """Return a sentence if many fitted variables are in the new data, but in another case or version."""
    absent, extra = (each[~each.isin(other)].astype(str) for each, other in ((fitted, new), (new, fitted)))
    spellings = {
        "in another case": lambda names: names.str.casefold(),
        "with another version after the dot": lambda names: names.str.replace(r"\.\d+$", "", regex=True),
    }
    for difference, plain in spellings.items() if len(absent) and len(extra) else ():
        is_there = plain(absent).isin(plain(extra))
        if is_there.mean() >= _MIN_RENAMED_SHARE:
            theirs = absent[is_there][:1]
            ours = extra[plain(extra).isin(plain(theirs))]
            return [
                f"{is_there.sum():,} of the absent names are there {difference}, such as {listed(ours[:1])} for "
                f"{listed(theirs)}. Rename them if they are the same."
            ]
    return []


def shared_variables(fitted: pd.Index, new: pd.Index) -> tuple[np.ndarray, list[str]]:
    """Return each fitted variable's position in the new data, or -1, and sentences on those. Raises if all are -1."""
    places = match_names(new, fitted)
    absent = fitted[places < 0]
    if len(absent) == 0:
        return places, []
    hint = naming_hint(fitted, new)
    if len(absent) == len(fitted):
        raise ValueError(
            f"None of the reference's variables, such as {listed(fitted[:3])}, is in the new data, which has "
            f"{listed(new[:3])}. {hint[0] if hint else 'Use the same kind of identifier in both.'}"
        )
    count = f"{len(absent):,} of the reference's {counted(len(fitted), 'variable')}"
    return places, [f"The new data lacks {count}: {listed(absent, 3)}.", *hint]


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
