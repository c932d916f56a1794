"""Find the blanks, pooled QC samples and repeated subjects of a study, and compare blanks with samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._design.columns import holds_numbers, holds_repeated_subjects, names_blanks, names_qcs, words
from .._matrix import Matrix
from .._runtime.messages import listed, option_text
from .._stats import without_infinities
from .._store.reading import column, sheet_columns
from .._values.kinds import ValueSample, decide

# Compare blanks with the samples, on the values as they were measured.

_COMPARED_ROWS = 500  # of the samples, and of the blanks; arbitrary
# A blank has under this share of the samples' typical value in most variables, or none. A shallow library has more.
_LOW = 0.25
_FULL = 0.5  # of the same; a blank with more may be a sample


def _amounts(matrix: Matrix, is_blank: np.ndarray, kind: str) -> list[np.ndarray]:
    """Return some rows of the blanks and of the samples on the linear scale, with 0 in the gaps."""
    parts = [matrix.rows(np.flatnonzero(rows)).sample(_COMPARED_ROWS, 0)[0] for rows in (is_blank, ~is_blank)]
    return _linear([without_infinities(part.dense()) for part in parts], parts[1], kind)


def _linear(blocks: list[np.ndarray], samples: Matrix, kind: str) -> list[np.ndarray]:
    """Return the blocks with 0 in the gaps, and with the logs undone if the ``samples`` hold logs."""
    if (found := decide(ValueSample.of(samples), "auto" if kind == "none" else kind, "assay")).what == "logs":
        highest = np.fmax.reduce(np.vstack(blocks), axis=0)
        blocks = [np.where(block == 0, 0, found.base ** (block - highest)) for block in blocks]
    return [np.nan_to_num(block).clip(0) for block in blocks]


def _signals(blanks: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return each blank's median ratio to the typical sample, or 1 if that has no signal."""
    typical = np.median(samples, axis=0)
    return np.median(blanks[:, typical > 0] / typical[typical > 0], axis=1) if typical.any() else np.ones(len(blanks))


def relative_signals(matrix: Matrix, is_blank: np.ndarray, kind: str = "auto") -> np.ndarray:
    """Return each row's median ratio to the typical sample, as it was measured. A gap counts as no signal."""
    amounts = _linear([without_infinities(matrix.dense())], matrix.rows(np.flatnonzero(~is_blank)), kind)[0]
    return _signals(amounts, amounts[~is_blank])


def have_little_signal(matrix: Matrix, is_blank: np.ndarray) -> bool:
    """Whether the supposed blanks mostly lack what the samples have, which an untreated "blank group" does not."""
    return bool(np.median(_signals(*_amounts(matrix, is_blank, "auto"))) < _LOW)


def blank_ratios(matrix: Matrix, is_blank: np.ndarray, kind: str = "auto") -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's mean in the blanks over that in the samples, and which blanks have a sample's signal.

    Those are left out, unless all are. A gap counts as no signal.
    """
    blanks, samples = _amounts(matrix, is_blank, kind)
    is_full = (_signals(blanks, samples) > _FULL) & (len(blanks) == is_blank.sum())
    blanks = blanks if is_full.all() else blanks[~is_full]
    in_blanks, in_samples = (block.mean(axis=0, dtype=np.float64) for block in (blanks, samples))
    return np.divide(in_blanks, in_samples, out=np.where(in_blanks > 0, np.inf, 0.0), where=in_samples > 0), is_full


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
