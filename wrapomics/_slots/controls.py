"""Find the blanks, pooled QC samples and repeated subjects of a study: as named, or else by their usual words."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Matrix
from .._runtime.messages import listed, option_text
from ..core._linear.columns import holds_numbers
from ..core._linear.roles import holds_repeated_subjects, names_blanks, names_qcs, words
from ..core._normalize.blanks import have_little_signal
from .ownership import sheet_columns
from .reading import column

_MAX_ROWS = 20_000  # more are single cells, which have no controls among them
_MIN_QCS = 3  # to be recognised; fewer give no precision
_ALL_SPELLINGS = {"QC": names_qcs, "blank": names_blanks}  # what stands for several labels that were recognised


class Controls(NamedTuple):
    """Which samples are blanks or QCs, what to pass to name them, and where that was found, in words."""

    is_control: np.ndarray
    name: str
    source: str


def _texts(adata: AnnData) -> Iterator[tuple[pd.Series, str]]:
    """Yield each column of text, and then the samples' names, with words for where they are."""
    for name in sheet_columns(adata):
        if not holds_numbers(own := column(adata, "obs", name)):
            yield own.astype(object).map(str), f"in {name!r}"
    yield pd.Series([str(name) for name in adata.obs_names]), "in their names"


def named_controls(adata: AnnData, option: str, name: str) -> Controls:
    """Return the samples that a Boolean column marks, or that have a label, or a word in a label or in their name."""
    if name in adata.obs.columns:
        marks = column(adata, "obs", name).astype(str).str.lower()
        if not marks.isin(["true", "false", "1", "0"]).all():
            raise ValueError(f"{option_text(option)} names the column {name!r}, which must hold True or False.")
        return Controls(marks.isin(["true", "1"]).to_numpy(), name, f"the column {name!r}")
    tests: list[Callable[[str], bool]] = [name.__eq__]
    tests += [_ALL_SPELLINGS[name]] if name in _ALL_SPELLINGS else []
    tests += [lambda text: f" {words(name)} " in f" {words(text)} "] if name.replace(" ", "").isalpha() else []
    for matches in tests:
        for texts, where in _texts(adata):
            if (is_control := texts.map(matches).to_numpy(bool)).any():
                return Controls(is_control, name, f"{name!r} {where}")
    raise ValueError(f"{option_text(option, name)} is neither a column, nor a label in one, nor in a sample's name.")


def _by_words(adata: AnnData, word: str) -> Iterator[Controls]:
    """Yield the samples that each column, or their names, call controls, if they are at most half of all."""
    for texts, where in _texts(adata) if adata.n_obs <= _MAX_ROWS else ():
        labels = [text for text in texts.unique() if _ALL_SPELLINGS[word](text)]
        if labels and 2 * (is_control := texts.isin(labels).to_numpy()).sum() <= len(texts):
            yield Controls(is_control, labels[0] if len(labels) == 1 else word, f"{listed(labels, 2)} {where}")


def recognised_blanks(adata: AnnData, matrix: Matrix) -> tuple[Controls | None, list[str]]:
    """Return the samples that are called blanks and have little signal, or else a sentence on any that have more."""
    notes = []
    for found in _by_words(adata, "blank"):
        if have_little_signal(matrix, found.is_control):
            return found, []
        notes = [f"Did not take the samples with {found.source} for blanks, as they have as much signal as the others."]
    return None, notes


def pooled_qcs(adata: AnnData, qc: str | None) -> Controls | None:
    """Return the QC samples that ``qc`` names; with None, those that are called so; and with "", none."""
    if qc is not None:
        return named_controls(adata, "qc", qc) if qc else None
    return next((each for each in _by_words(adata, "QC") if each.is_control.sum() >= _MIN_QCS), None)


def subject_column(adata: AnnData, subject_key: str | None, *taken: str | None) -> str | None:
    """Return the column that ``subject_key`` names; with None, one that is called so; and with "", none.

    A column is not recognised if it only repeats one that is ``taken`` for another role.
    """
    if subject_key is not None:
        return subject_key or None
    others = [pd.factorize(column(adata, "obs", name))[0] for name in taken if name is not None]
    columns = (column(adata, "obs", name) for name in sheet_columns(adata) if isinstance(name, str))
    for own in filter(holds_repeated_subjects, columns):
        if not any(np.array_equal(pd.factorize(own)[0], codes) for codes in others):
            return str(own.name)
    return None
