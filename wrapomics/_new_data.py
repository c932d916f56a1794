"""Match new samples to a fit, and check that they suit it."""

from __future__ import annotations

from typing import Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from ._matrix import Labels, Matrix, as_matrix, as_rows
from ._runtime.messages import counted, listed
from ._scaling.standardize import Status
from ._types import LabelledValues, ZeroPolicy

_MIN_RENAMED_SHARE = 0.1  # of the absent variables; fewer may be other genes with similar names. Not tuned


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


def none_shared(which: str, fitted: pd.Index, new: pd.Index) -> ValueError:
    """Return the refusal of new data that has none of the ``fitted`` variables. ``which`` says what those are."""
    remedy = naming_hint(fitted, new) or ["Use the same kind of identifier in both."]
    return ValueError(
        f"None of {which}, such as {listed(fitted[:3])}, is in the new data, which has {listed(new[:3])}. {remedy[0]}"
    )


def shared_variables(fitted: pd.Index, new: pd.Index) -> tuple[np.ndarray, list[str]]:
    """Return each fitted variable's position in the new data, or -1, and sentences on those. Raises if all are -1."""
    places = match_names(new, fitted)
    absent = fitted[places < 0]
    if len(absent) == 0:
        return places, []
    if len(absent) == len(fitted):
        raise none_shared("the reference's variables", fitted, new)
    count = f"{len(absent):,} of the reference's {counted(len(fitted), 'variable')}"
    return places, [f"The new data lacks {count}: {listed(absent, 3)}.", *naming_hint(fitted, new)]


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


def new_rows(data: LabelledValues, columns: pd.Index | None, d: int, used: np.ndarray, *, of_vector: bool) -> Matrix:
    """Return new rows with the d fitted variables, of which the ``used`` must be numeric.

    A vector is one row, unless the fit was ``of_vector`` too, and so of one variable.
    """
    data = data if of_vector else as_rows(data)
    if columns is not None and isinstance(data, pd.DataFrame):
        places = match_names(data.columns, columns)
        if (places < 0).any():
            raise ValueError(f"The new data lacks variables of the fit: {listed(columns[places < 0])}.")
        data = data.iloc[:, places]
    matrix = as_matrix(data)
    check_width(matrix, d)
    check_numeric(matrix.labels, used)
    return matrix


# Match the variables of new data to those of a fitted model.


class _Alignable(Protocol):
    @property
    def status(self) -> np.ndarray: ...
    @property
    def usable(self) -> np.ndarray: ...
    def aligned(self, sources: np.ndarray) -> Self: ...


_Model = TypeVar("_Model", bound=_Alignable)
_DDC_EFFECT = "predictions rest on fewer neighbours and row scores are approximate"


def align_by_name(
    model: _Model, fitted: pd.Index, new: pd.Index, lost: int = 0, *, effect: str = _DDC_EFFECT
) -> tuple[_Model, list[str]]:
    """Reorder a model for data with the ``new`` variables. Returns it, and sentences on those that do not match.

    The model's variables that are absent count as missing, with this ``effect``. ``lost`` is the number of analysed
    variables that had been removed from the model before.
    """
    sources = match_names(fitted, new)
    aligned = model.aligned(sources)
    analysed = len(model.usable) + lost
    present = len(aligned.usable)
    if present == 0:
        raise none_shared("the variables that the model analyses", fitted[model.usable], new)
    hint = naming_hint(fitted[model.usable], new) if present < analysed else []
    notes = []
    if present < analysed:
        notes.append(
            f"{analysed - present:,} of the model's {counted(analysed, 'variable')} are absent and count as missing, "
            f"so {effect}."
        )
    if extra := int((aligned.status == Status.unmatched).sum()):
        notes.append(f"{counted(extra, 'variable')} not in the model: set aside as unmatched.")
    return aligned, notes + hint


def align_with(
    model: _Model, fitted: pd.Index | None, matrix: Matrix, *, effect: str = _DDC_EFFECT
) -> tuple[_Model, list[str]]:
    """Call `align_by_name` if both the ``fitted`` variables and the matrix's have names. Else they go by position."""
    if fitted is not None and matrix.labels.columns is not None and not matrix.labels.vector:
        return align_by_name(model, fitted, matrix.labels.columns, effect=effect)
    check_width(matrix, len(model.status))
    return model, []


# Notice new data that is not on the scale of the data that a model was fitted on.

_CHECKED_ROWS = 200  # a sample, for speed
_CHECKED_VARIABLES = 2000  # a sample, for speed
_MIN_VALUES = 30  # fewer could be one ordinary outlying sample of a few variables
_MIN_ROWS_FOR_SIDE = 10  # fewer samples can lie on one side in every variable, if the variables are correlated


def scale_notes(matrix: Matrix, usable: np.ndarray, loc: np.ndarray, scale: np.ndarray, zeros: ZeroPolicy) -> list[str]:
    """Return a sentence if the first rows are plainly on another scale than the fit, and else none.

    ``loc`` and ``scale`` have an entry for each variable. Of normal z-scores, 5% lie beyond 2, 24% within 0.3, and half
    on each side. The limits below are far from all three, so that another laboratory's samples pass.
    """
    chosen = usable[:: len(usable) // _CHECKED_VARIABLES + 1]
    values = matrix.rows(slice(0, _CHECKED_ROWS)).columns(chosen).dense()
    observed = np.isfinite(values) & ((values != 0) | (zeros != "missing"))
    with np.errstate(over="ignore"):
        z = ((values - loc[chosen]) / scale[chosen])[observed]
    if len(z) < _MIN_VALUES:
        return []
    far = np.mean(abs(z) > 2)
    near = np.mean(abs(z) < 0.3)
    one_side = max(np.mean(z > 0), np.mean(z < 0))
    if far > 0.5:
        evidence = f"{far:.0%} of its values lie over 2 standard deviations from the fitted centres"
    elif near > 0.9:
        evidence = f"{near:.0%} of its values lie within 0.3 standard deviations of the fitted centres"
    elif one_side > 0.85 and len(values) >= _MIN_ROWS_FOR_SIDE:
        evidence = f"{one_side:.0%} of its values lie on one side of the fitted centres"
    else:
        return []
    return [
        f"The new data seems to be on another scale than the fitted data: {evidence}. "
        "Normalise and transform both in the same way."
    ]
