"""The design of a study: which columns of its sheet have which role, and which samples are pooled QCs and blanks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._columns import (
    as_strata,
    has_ranges,
    holds_numbers,
    holds_repeated_subjects,
    holds_run_order,
    may_explain_labels,
    names_blanks,
    names_calibrators,
    names_only_blanks,
    names_qcs,
    words,
)
from .._matrix import Matrix
from .._migration import scan_params
from .._runtime.checks import name_list, one_name
from .._runtime.messages import listed, option_text
from .._stats import without_infinities
from .._store.reading import column, read_record, sheet_columns, stored_method
from .._values.evidence import ValueSample
from .._values.kinds import decide

if TYPE_CHECKING:
    from anndata import AnnData

_MAX_ROWS = 20_000  # more are single cells, which have no controls among them
_MIN_QCS = 3  # to be recognised; fewer give no precision
# What stands for several labels that were recognised.
_ALL_SPELLINGS = {"QC": names_qcs, "blank": names_blanks, "calibrator": names_calibrators}
_COMPARED_ROWS = 500  # of the samples, and of the blanks, to bound the time
# A blank has under this share of the samples' typical value in most variables, or none. A shallow library has more.
_LOW = 0.25
_FULL = 0.5  # of the same; a blank with more may be a sample
_FAINT = 0.03  # of the samples' total; a group with less is of no use, whatever it is
# The rank correlation with the samples' profile from which supposed blanks are shallow samples, given one or two other
# doubts. The blanks of two studies have 0.01 and 0.40, and a group at a tenth of its depth 0.74 to 0.97 in nine.
_SAME_PROFILE = {1: 0.8, 2: 0.6}
_PAIRED_ROWS = 40  # of a group, whose pairs give its spread; a sample, for speed
_MAX_QC_SPREAD = 0.9  # of the samples'; the QCs of two studies have 0.39 and 0.70, before any correction


class Controls(NamedTuple):
    """The blanks, or the pooled QCs, of a study."""

    is_control: np.ndarray
    name: str  # what to pass to name them
    source: str  # where they were found, in words
    is_vague: bool = False  # whether a group to compare might have their label too
    is_doubtful: bool = False  # whether the condition has that label


@dataclass(frozen=True, kw_only=True, eq=False)
class StudyDesign:
    """The names that have a role in a study.

    A function builds it from its options, and hands it to its steps. A role that is None was not named: its ``with_``
    method recognises it in the sheet, and leaves ``""`` or ``()`` if there is none. So a design that is passed on to
    another function is not resolved a second time.
    """

    batches: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()  # the biology
    covariates: tuple[str, ...] | None = None  # what else makes samples differ
    unasked: tuple[str, ...] = ()  # the covariates, and any subject, that a scan recognised
    remove: tuple[str, ...] = ()  # the quantities that a correction removes: columns of obs, or keys of obsm
    subject: str | None = None
    order: str | None = None
    qc: str | None = None  # this and the next are Boolean columns, labels, or words in the samples' names
    blanks: tuple[str, ...] | None = None
    qc_samples: Controls | None = None  # this and the next are of the rows that their ``with_`` method was given
    blank_samples: Controls | None = None
    calibrators: Controls | None = None  # repeats of another pool than the QCs', which are found with those

    def __post_init__(self) -> None:
        """Refuse several names where one is wanted."""
        one_name("order", self.order)
        one_name("qc", self.qc)

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> Self:
        """Read the design from the ``params`` of a stored test, check or correction."""

        def names(*keys: str) -> tuple[str, ...]:
            return tuple(str(name) for key in keys for name in np.atleast_1d(params.get(key, ())))

        subject, order, qc = (next(iter(names(key)), None) for key in ("subject_key", "order", "qc"))
        return cls(
            batches=names("batch_key"),
            conditions=names(
                "condition", "strata_key", "keep", "groupby"
            ),  # each method stores them under one of these
            covariates=names("covariates"),
            unasked=names("unasked"),
            remove=names("remove"),
            subject=subject,
            order=order,
            qc=qc,
        )

    @classmethod
    def of_scan(cls, adata: AnnData) -> Self:
        """Read the roles that the columns had in the scan whose result this is."""
        if stored_method(adata, "scan") is None and stored_method(adata, "prepare") is None:
            raise ValueError("This is not the result of a scan. Pass the .adata of wrapomics.scan, or its result.h5ad.")
        if stored_method(adata, "scan") is None:
            return cls.from_params(scan_params(adata))
        return cls.from_params(read_record(adata, "scan", "wrapomics.scan")["params"])

    @property
    def named_covariates(self) -> tuple[str, ...]:
        """The covariates that the user named."""
        return tuple(name for name in self.covariates or () if name not in self.unasked)

    @property
    def other_roles(self) -> set[str | None]:
        """The columns that have another role than that of a covariate."""
        return {*self.conditions, self.condition, *self.batches, self.subject}

    @property
    def batch(self) -> str | None:
        """The first column of batches."""
        return next(iter(self.batches), None)

    @property
    def condition(self) -> str | None:
        """The column of biological groups. For several ``conditions``, it is that of `add_joint_condition`."""
        return self.conditions[0] if len(self.conditions) == 1 else ":".join(self.conditions) or None

    def columns(self, adata: AnnData) -> list[Any]:
        """Return the columns of the batch, the condition and the subject, with None for any that there is not."""
        names = self.batch, self.condition, self.subject or None
        return [None if name is None else column(adata, "obs", name) for name in names]

    def joint_condition(self, adata: AnnData) -> pd.Series:
        """Return the combinations of the ``conditions`` as groups, with ranges for a quantity."""
        columns = [column(adata, "obs", name) for name in self.conditions]
        n_groups = max(math.prod(each.nunique() for each in columns if not has_ranges(each)), 1)
        first, *others = (as_text(as_strata(each, n_groups)) for each in columns)
        joint = first.str.cat([each.to_numpy() for each in others], sep=":") if others else first
        return joint.astype("category")

    def add_joint_condition(self, adata: AnnData) -> None:
        """If the condition is several columns, add their `joint_condition` to ``obs``."""
        if len(self.conditions) < 2:
            return
        joint = self.joint_condition(adata)
        if self.condition in adata.obs and list(adata.obs[self.condition].astype(str)) != list(joint.astype(str)):
            raise ValueError(
                f"The combined condition is stored as {self.condition!r}, which the sheet has. Rename that."
            )
        adata.obs[self.condition] = joint.array

    def with_subject(self, adata: AnnData) -> Self:
        """Recognise the subjects, in a column that does not merely repeat the batch or the condition."""
        if self.subject is not None:
            return self
        taken = [pd.factorize(each)[0] for each in self.columns(adata) if each is not None]
        for own in filter(holds_repeated_subjects, _named_columns(adata)):
            if not any(np.array_equal(pd.factorize(own)[0], codes) for codes in taken):
                return replace(self, subject=str(own.name))
        return replace(self, subject="")

    def with_order(self, adata: AnnData) -> Self:
        """Recognise the order of the run, in a column that has no other role."""
        if self.order is not None:
            return self
        free = (own for own in _named_columns(adata) if own.name not in {*self.other_roles, *self.named_covariates})
        found = (str(own.name) for own in free if holds_run_order(own, _named_columns(adata)))
        return replace(self, order=next(found, ""))

    def with_covariates(self, adata: AnnData) -> Self:
        """Recognise the columns besides the condition that hold the sex, the donors or batches."""
        if self.covariates is not None:
            return self
        found = (str(own.name) for own in _named_columns(adata) if may_explain_labels(own))
        return replace(self, covariates=tuple(name for name in found if name not in self.conditions))

    def with_qcs(self, adata: AnnData) -> Self:
        """Find the pooled QC samples that ``qc`` names, or else recognise them, and any calibrators."""
        if self.qc is None:
            found = next((each for each in _by_words(adata, "QC") if each.is_control.sum() >= _MIN_QCS), None)
        else:
            found = _named_controls(adata, "qc", self.qc) if self.qc else None
        calibrators = next(_by_words(adata, "calibrator"), None)
        return replace(self, qc=found.name if found else "", qc_samples=found, calibrators=calibrators)

    def without_false_qcs(self, adata: AnnData, matrix: Matrix) -> tuple[Self, list[str]]:
        """Refuse the QCs that only a word suggests: the study has no run, and they vary as much as other samples do."""
        found = self.with_qcs(adata).qc_samples if self.qc is None else None
        if found is None or self.blanks or self.with_order(adata).order or any(_by_words(adata, "blank")):
            return self, []
        keys = [as_text(as_strata(column(adata, "obs", name))).to_numpy() for name in (*self.conditions, *self.batches)]
        in_batches = [own[found.is_control] for own in keys[len(self.conditions) :]]
        spreads = (
            _spread(matrix.rows(np.flatnonzero(found.is_control)), in_batches),
            _spread(matrix.rows(np.flatnonzero(~found.is_control)), [own[~found.is_control] for own in keys]),
        )
        if not spreads[0] > _MAX_QC_SPREAD * spreads[1]:
            return self, []
        note = (
            f"Did not take the samples with {found.source} for pooled QCs, as they vary as much as the others. If they "
            f"are, pass {option_text('qc', found.name)}."
        )
        return replace(self, qc=""), [note]

    def with_blanks(self, adata: AnnData, matrix: Matrix) -> tuple[Self, list[str]]:
        """Find the samples that ``blanks`` names, or else recognise them. Also says why any were not recognised."""
        found, notes = _recognised_blanks(adata, matrix, self.conditions) if self.blanks is None else (None, [])
        if self.blanks:
            masks, names, sources, *_ = zip(
                *(_named_controls(adata, "blank", name) for name in self.blanks), strict=True
            )
            found = Controls(np.any(masks, axis=0), ", ".join(names), ", ".join(sources))
            if found.is_control.all():
                raise ValueError(f"{option_text('blank', found.name)} names every sample.")
        return replace(self, blanks=self.blanks or ((found.name,) if found else ()), blank_samples=found), notes


def distinct_names(option: str, given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Return the names that an option gives, each once, and raise if it was given a column itself."""
    if isinstance(given, pd.Series | pd.DataFrame | pd.Categorical):
        raise TypeError(
            f"{option} takes the name of one column of obs, or a list of names; got a {type(given).__name__}."
        )
    return tuple(dict.fromkeys(name_list(given) if given is None or np.iterable(given) else [given]))


def control_mask(controls: Controls | None, n: int) -> np.ndarray:
    """Return which of n samples are these controls, which may be absent."""
    return np.zeros(n, bool) if controls is None else controls.is_control


def as_text(labels: pd.Series) -> pd.Series:
    """Return labels as Python's strings, with their gaps."""
    return labels.astype(object).map(str, na_action="ignore").astype(object)


def _named_columns(adata: AnnData) -> Iterator[pd.Series]:
    """Yield the columns of the sheet whose names are text."""
    return (column(adata, "obs", name) for name in sheet_columns(adata) if isinstance(name, str))


def _texts(adata: AnnData) -> Iterator[tuple[pd.Series, str]]:
    """Yield each column of text, and then the samples' names, with words for where they are."""
    for name in sheet_columns(adata):
        if not holds_numbers(own := column(adata, "obs", name)):
            yield own.astype(object).map(str), f"in {name!r}"
    yield pd.Series([str(name) for name in adata.obs_names]), "in their names"


def _named_controls(adata: AnnData, option: str, name: str) -> Controls:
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
            name, source = labels[0] if len(labels) == 1 else word, f"{listed(labels, 2)} {where}"
            yield Controls(is_control, name, source, not all(map(names_only_blanks, labels)))


def _recognised_blanks(
    adata: AnnData, matrix: Matrix, conditions: tuple[str, ...]
) -> tuple[Controls | None, list[str]]:
    """Return the samples that are called blanks and look like blanks, or else a sentence on any that do not."""
    notes = []
    for found in _by_words(adata, "blank"):
        columns = (as_text(column(adata, "obs", name)) for name in conditions if name in adata.obs.columns)
        labels = next((own for own in columns if _are_groups_of(own, found.is_control)), None)
        if not (reason := _unlike_blanks(matrix, found, labels)):
            is_doubtful = found.is_vague and labels is not None and names_blanks(labels[found.is_control].iloc[0])
            return found._replace(is_doubtful=is_doubtful), []
        notes = [f"Did not take the samples with {found.source} for blanks, as {reason}."]
    return None, notes


def _are_groups_of(labels: pd.Series, is_chosen: np.ndarray) -> bool:
    """Whether several samples all have labels, which no other sample has."""
    own = labels[is_chosen]
    return len(own) > 1 and bool(own.notna().all()) and not labels[~is_chosen].isin(own).any()


def _unlike_blanks(matrix: Matrix, found: Controls, condition: pd.Series | None) -> str:
    """Return why supposed blanks are samples, or nothing. ``condition`` is given if they are a group of it."""
    blanks, samples = _amounts(matrix, found.is_control, "auto")
    if np.median(_signals(blanks, samples)) >= _LOW:  # as has an untreated group that is called "blank"
        return "they have as much signal as the others"
    if found.is_vague and condition is not None and condition[~found.is_control].nunique() < 2:
        return f"{condition.name!r} would have no two groups to compare"
    is_common = np.median(samples, axis=0) > 0
    theirs, others = (pd.Series(block[:, is_common].mean(axis=0)) for block in (blanks, samples))
    n_doubts = found.is_vague + (condition is not None)
    if n_doubts and theirs.sum() > _FAINT * others.sum() and theirs.nunique() > 1 < others.nunique():
        is_alike = theirs.corr(others, "spearman") > _SAME_PROFILE[n_doubts]
        return "they hold what the others do, only less of it" * bool(is_alike)
    return ""


def _spread(matrix: Matrix, keys: list[np.ndarray]) -> float:
    """Return the typical difference in logs between two samples that share the ``keys``, or NaN if no two do.

    It is the lower quartile over the pairs, as batches that nobody named set many of those apart.
    """
    part, rows = matrix.sample(_PAIRED_ROWS, 0)
    amounts = _linear([without_infinities(part.dense())], part, "auto")[0]
    logs = np.log(amounts[:, (amounts > 0).all(axis=0)])
    pairs = np.transpose(np.triu_indices(len(rows), 1))
    for key in keys:
        pairs = pairs[key[rows[pairs[:, 0]]] == key[rows[pairs[:, 1]]]]
    differences = (logs[first] - logs[second] for first, second in pairs if logs.size)
    spreads = [np.median(abs(each - np.median(each))) for each in differences]
    return float(np.quantile(spreads, 0.25)) if spreads else np.nan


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


def blank_ratios(matrix: Matrix, is_blank: np.ndarray, kind: str = "auto") -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's mean in the blanks over that in the samples, and which blanks have a sample's signal.

    Those are left out, unless all are. A gap counts as no signal.
    """
    blanks, samples = _amounts(matrix, is_blank, kind)
    is_full = (_signals(blanks, samples) > _FULL) & (len(blanks) == is_blank.sum())
    blanks = blanks if is_full.all() else blanks[~is_full]
    in_blanks, in_samples = (block.mean(axis=0, dtype=np.float64) for block in (blanks, samples))
    return np.divide(in_blanks, in_samples, out=np.where(in_blanks > 0, np.inf, 0.0), where=in_samples > 0), is_full
