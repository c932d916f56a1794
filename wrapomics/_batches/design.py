"""The batches, strata and subjects of the samples as integer codes, and the permutations that those allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._columns import as_strata
from .._runtime.messages import counted, listed

_SAMPLING_RUN = 8  # a sample of rows takes this many of a batch at a time
_MIN_WITHIN_SUBJECTS = 0.25  # of each batch's information; below it, a shift's standard error more than doubles


def _indicator(codes: np.ndarray, groups: int) -> sparse.csr_array:
    """Return the sparse 0/1 matrix of shape (groups, n) for group codes. A sample with the code -1 is in no group."""
    inside = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(inside)), (codes[inside], inside)), shape=(groups, len(codes)))


def _check_distinct_as_text(labels: pd.Series) -> None:
    """Raise if two labels look the same and differ in type, as 1 and "1" do after tables were joined."""
    texts = pd.Index([str(label) for label in labels.dropna().unique()])
    if texts.has_duplicates:
        raise ValueError(
            f"{labels.name!r} has {listed(texts[texts.duplicated()])} both as a number and as text. If they mean the "
            "same, convert the column with .astype(str), and else rename one."
        )


@dataclass(frozen=True)
class BatchDesign:
    """Each sample's batch and stratum as integer codes of shape (n,). Both are -1 if either label is missing."""

    batch: np.ndarray
    stratum: np.ndarray
    names: pd.Index
    subject: np.ndarray | None = None  # samples with one code are of one donor

    @classmethod
    def of(cls, batch: pd.Series, strata: pd.Series | None, subjects: pd.Series | None = None) -> BatchDesign:
        """Build the design from labels, and raise if they allow no test. A quantity's strata are its ranges."""
        strata = None if strata is None else as_strata(strata)
        known = batch.notna().to_numpy() & (True if strata is None else strata.notna().to_numpy())
        for given in (batch, strata, subjects):
            if given is not None:
                _check_distinct_as_text(given)
        labels = pd.Categorical(batch[known]).remove_unused_categories()
        if len(labels.categories) < 2:
            raise ValueError(
                f"A batch test needs at least 2 batches, and the labelled samples have "
                f"{listed(labels.categories) or 'none'} in {batch.name!r}."
            )
        if len(labels.categories) == len(labels):
            raise ValueError(f"Every sample has a value of its own in {batch.name!r}, so it does not name batches.")
        codes = np.full((2, len(batch)), -1)
        codes[0, known] = labels.codes
        codes[1, known] = 0 if strata is None else pd.factorize(strata[known])[0]
        subject = None
        if subjects is not None:
            subject = pd.factorize(subjects)[0]
            subject = np.where(subject < 0, len(subject) + np.arange(len(subject)), subject)  # unnamed ones stand alone
        return cls(codes[0], codes[1], labels.categories, subject)

    def within_subjects(self) -> BatchDesign | None:
        """Return the design that compares batches only within each subject's strata, unless too little is left so.

        The subjects' own differences are then no part of the batches' share.
        """
        if self.subject is None or not self.information.any():
            return None
        known = self.batch >= 0
        stratum = np.full(len(known), -1)
        stratum[known] = pd.factorize(self.subject[known] * (self.stratum.max() + 1) + self.stratum[known])[0]
        inner = BatchDesign(self.batch, stratum, self.names)
        return inner if (inner.information >= _MIN_WITHIN_SUBJECTS * self.information).all() else None

    def rows(self, chosen: np.ndarray) -> BatchDesign:
        """Return the design of some samples, with the same numbering."""
        subject = None if self.subject is None else self.subject[chosen]
        return BatchDesign(self.batch[chosen], self.stratum[chosen], self.names, subject)

    @property
    def labels(self) -> pd.Index:
        """The batches' names as Python's strings, since anndata 0.12 does not write those of pandas unless told to."""
        return pd.Index([str(name) for name in self.names], dtype=object)

    @cached_property
    def batches(self) -> sparse.csr_array:
        """The indicator matrix of the batches, of shape (batches, n)."""
        return _indicator(self.batch, len(self.names))

    @cached_property
    def strata(self) -> sparse.csr_array:
        """The indicator matrix of the strata, of shape (strata, n)."""
        return _indicator(self.stratum, self.stratum.max() + 1)

    @cached_property
    def counts(self) -> sparse.csr_array:
        """The numbers of samples, of shape (batches, strata)."""
        return sparse.csr_array(self.batches @ self.strata.T)

    @property
    def sizes(self) -> np.ndarray:
        """The number of samples in each batch."""
        return np.asarray(self.batches.sum(axis=1))

    @property
    def stratum_sizes(self) -> np.ndarray:
        """The number of samples in each stratum, but never 0."""
        return np.asarray(np.maximum(self.strata.sum(axis=1), 1))

    @cached_property
    def information(self) -> np.ndarray:
        """The sum of squares of each batch's indicator after centring within strata.

        It is the inverse variance of the batch's estimated shift, and 0 if the batch shares no stratum with another.
        """
        left = self.sizes - self.counts.power(2) @ (1 / self.stratum_sizes)
        return np.where(left > 1e-6, left, 0.0)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Subtract each stratum's mean from the columns of ``values``, of shape (n, m).

        All samples must have labels.
        """
        return np.asarray(values - (self.strata @ values / self.stratum_sizes[:, None])[self.stratum])

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw at most ``size`` labelled samples, spread evenly over the batches so that a small one is kept whole."""
        known = rng.permutation(np.flatnonzero(self.batch >= 0))
        turn = pd.Series(known).groupby(self.batch[known]).cumcount().to_numpy() // _SAMPLING_RUN
        order = np.lexsort((rng.permutation(len(self.names))[self.batch[known]], turn))
        return np.sort(known[order[:size]])

    @cached_property
    def _subjects(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Each sample's subject counted from 0, each subject's class, and whether every subject is in one batch.

        Subjects of one class can trade their batches. They have the same strata, and if they span batches, the same
        number of samples in each stratum.
        """
        assert self.subject is not None
        subject = np.unique(self.subject, return_inverse=True)[1]
        is_nested = len(np.unique(np.column_stack([subject, self.batch]), axis=0)) == subject.max() + 1
        profiles = (_indicator(subject, int(subject.max()) + 1) @ self.strata.T).toarray()
        return (
            subject,
            np.unique(profiles > 0 if is_nested else profiles, axis=0, return_inverse=True)[1].ravel(),
            is_nested,
        )

    def _shuffled_by_subject(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Let subjects of one class trade their batches, and shuffle those within each subject's strata."""
        subject, classes, is_nested = self._subjects
        by_class = np.argsort(classes, kind="stable")
        sources = np.empty((count, len(classes)), np.intp)
        sources[:, by_class] = np.argsort(classes + rng.random(sources.shape), axis=1)
        block = subject * (self.stratum.max() + 1) + self.stratum
        in_order = np.argsort(block, kind="stable")
        starts = np.searchsorted(subject[in_order], np.arange(len(classes)))
        place = np.argsort(in_order) - starts[subject]  # among the subject's own samples
        mixed = self.batch[np.argsort(block + rng.random((count, len(block))), axis=1)]
        return np.take_along_axis(mixed, starts[sources[:, subject]] + (0 if is_nested else place), axis=1)

    def shuffled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return ``count`` permutations of the batch codes within strata, of shape (count, n)."""
        if self.subject is not None:
            return self._shuffled_by_subject(count, rng)
        by_stratum = np.argsort(self.stratum, kind="stable")
        out = np.empty((count, len(self.batch)), np.intp)
        out[:, by_stratum] = self.batch[np.argsort(self.stratum + rng.random(out.shape), axis=1)]
        return out

    def notes(self) -> list[str]:
        """Return sentences on missing labels and confounding."""
        unlabelled = int((self.batch < 0).sum())
        confounded = self.names[self.information == 0]
        notes = [f"Left out {counted(unlabelled, 'sample')} without a label."] if unlabelled else []
        if len(confounded) == len(self.names):
            notes.append("Batch and biology cannot be separated: no stratum has samples from two batches.")
        elif len(confounded):
            notes.append(
                f"Batch {listed(confounded)} cannot be separated from biology: it shares no stratum with another."
            )
        return notes
