"""Recognise single cells and sums of cells, so that the methods for samples treat them correctly.

Cells of one donor are not independent, so they are summed or refused. Small sums are noisy, which would pass for a
batch effect, so the batches are thinned to equal depths.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns import is_quantity, names_donors, words
from .._counts.census import fault_of_first_rows
from .._counts.finding import samples_only
from .._counts.pseudobulk import MIN_CELLS, Counts, Pseudobulk, label_codes, sum_cells
from .._counts.slots import are_cells, counts_of
from .._matrix import Matrix, as_matrix
from .._runtime.messages import listed, option_text
from .._runtime.parallel import running, tell
from .._store.reading import column, read_matrix, sheet_columns, stored_method, written_columns
from .._values.normalizing import count_depths, count_totals, log_values
from .slots import has_changed, prepared_kind, stored_depths

if TYPE_CHECKING:
    from anndata import AnnData

_MIN_RATIO = 1.3  # of two batches' median depths; below it nothing is thinned. A rule of thumb

SIZE_WORDS = r"^((psbulk )?(n ?|num |number of )?cells|cell (count|number)s?|n obs aggregated)$"
_SAMPLE_WORDS = r"^(sample( id| name)?|orig ident)$"
_MAX_ROWS_PER_SIZE = 20  # with more rows for each distinct size, they are cells that carry their sample's size
_MIN_DONORS = 3  # in a column that is recognised; with fewer, nothing can be tested

_are_samples: ContextVar[bool] = ContextVar("wrapomics rows are samples", default=False)


def _matched_shares(depths: np.ndarray, batch: np.ndarray) -> np.ndarray | None:
    """Return the share of each sample's counts to keep, or None if the batches are about equally deep.

    A sample keeps the least depth that any batch has at its quantile. One with the code -1 keeps all.
    """
    members = [np.flatnonzero(batch == code) for code in np.unique(batch[batch >= 0])]
    medians = [np.median(depths[own]) for own in members]
    if max(medians) < _MIN_RATIO * min(medians):
        return None
    shares = np.ones(len(depths))
    for own in members:
        quantiles = (np.argsort(np.argsort(depths[own])) + 0.5) / len(own)
        least = np.min([np.quantile(depths[other], quantiles, method="hazen") for other in members], axis=0)
        shares[own] = np.minimum(least / depths[own], 1)
    return shares


@contextlib.contextmanager
def rows_as_samples() -> Iterator[None]:
    """Within this block, no rows are taken for cells, as a scan has settled that already."""
    token = _are_samples.set(True)
    try:
        yield
    finally:
        _are_samples.reset(token)


def columns_like(adata: AnnData, pattern: str) -> list[str]:
    """Return the columns of labels or whole numbers whose names, as `words`, match a pattern."""
    names = (name for name in sheet_columns(adata) if re.search(pattern, words(name)))
    return [name for name in names if not is_quantity(own := column(adata, "obs", name)) or (own % 1 == 0).all()]


def donor_columns(adata: AnnData) -> list[str]:
    """Return the columns that are named like donors, and then those that are named like samples."""
    summed_by = adata.uns.get("pseudobulk", {}).get("params", {}).get("keys", [])[:1]
    return [
        *(str(name) for name in summed_by if name in adata.obs),
        *filter(names_donors, sheet_columns(adata)),
        *columns_like(adata, _SAMPLE_WORDS),
    ]


def _are_sums(adata: AnnData) -> bool:
    """Whether the rows are sums of cells: ours, or another tool's, which have a column of their numbers."""
    sizes = (column(adata, "obs", name) for name in columns_like(adata, SIZE_WORDS))
    return stored_method(adata, "pseudobulk") is not None or any(
        adata.n_obs <= _MAX_ROWS_PER_SIZE * each.nunique() for each in sizes
    )


def _holds_cells(adata: AnnData, layer: str | None) -> bool:
    return not _are_samples.get() and not _are_sums(adata) and are_cells(adata, layer)


def check_samples_only(adata: AnnData, layer: str | None, kind: str, instead: str) -> None:
    """Raise if the rows are single cells, unless ``kind`` is named. ``instead`` is a function that takes cells."""
    if kind == "auto" and _holds_cells(adata, layer):
        raise samples_only(instead, next(iter(donor_columns(adata)), "donor"))


class Donors(NamedTuple):
    """Single cells with their counts, the column that names their donors, and what ``uns`` records of the counts."""

    cells: AnnData
    counts: Counts
    key: str
    params: dict[str, Any]

    @classmethod
    def of(
        cls, adata: AnnData, layer: str | None, kind: str, subject_key: str | None, batch_key: str | None = None
    ) -> Donors | None:
        """Return None unless the rows are cells, and raise if they are and no column names the donors."""
        if kind not in {"auto", "counts"} or subject_key == "" or not _holds_cells(adata, layer):
            return None

        def is_usable(name: str) -> bool:
            n_donors = column(adata, "obs", name).nunique()
            is_batch = batch_key is not None and column(adata, "obs", batch_key).nunique() == n_donors
            is_batch = is_batch and label_codes(adata, [name, str(batch_key)]).max() + 1 == n_donors
            return _MIN_DONORS <= n_donors <= adata.n_obs / 2 and not is_batch

        if (key := subject_key or next(filter(is_usable, donor_columns(adata)), None)) is None:
            groups = [name for name in sheet_columns(adata) if not is_quantity(column(adata, "obs", name))]
            raise ValueError(
                "The rows look like single cells, and those of one donor are not independent samples. Name the column "
                f"of donors with {option_text('subject_key')}{', of whom a batch needs several' * bool(batch_key)}. "
                f"The columns of labels are: {listed(groups, 12) or 'none'}. If each row is a sample after all, pass "
                f"{option_text('subject_key', '')}."
            )
        with running(None, False):
            found = counts_of(adata, layer, needs_depth=False)
        assert found is not None
        counts = found.counts.description.partition(", and")[0]
        if found.is_corrected:
            raise ValueError(
                "The rows look like single cells whose values have been corrected, but donors are compared by the sums "
                f"of {counts}, which lack that correction. To test those, put them in .X, or name their "
                f"{option_text('layer')}."
            )
        tell(f"The rows are single cells. Took {counts}, and summed them by {key!r}.")
        params = {name: found.params[name] for name in ("counts_in", "counts_form")}
        return cls(adata, Counts(found.counts.matrix, pd.DataFrame(index=adata.var_names), counts), key, params)

    def sums(self, *others: str | None) -> Pseudobulk:
        """Sum the cells of each donor, apart by their labels in some other columns."""
        return sum_cells(self.cells, list(dict.fromkeys(filter(None, [self.key, *others]))), MIN_CELLS, self.counts)


class SumsOfCells(NamedTuple):
    """The counts of sums of cells, and their depths."""

    counts: Matrix
    depths: np.ndarray

    @classmethod
    def of(cls, adata: AnnData, layer: str | None, kind: str) -> SumsOfCells | None:
        """Return None unless the rows are sums, and the matrix is their counts or what `pp.prepare` made of those."""
        if kind not in {"auto", "counts"} or not _are_sums(adata) or 0 in adata.shape:
            return None
        is_prepared = layer is None and prepared_kind(adata) == "counts" and "original" in adata.layers
        if is_prepared and written_columns(adata, "prepare", "obs") and not has_changed(adata):
            return cls(read_matrix(adata, "original"), np.asarray(stored_depths(adata)))
        if fault_of_first_rows(counts := read_matrix(adata, layer)):
            return None
        totals, per_gene = count_totals(counts)
        return cls(counts, count_depths(totals, per_gene).depths(counts, totals))

    def thinned_logs(self, groups: np.ndarray, like: Matrix, seed: int) -> Matrix | None:
        """Return logs with the labels of ``like``, thinned to make the groups equally deep, or None if they are."""
        if (groups < 0).all() or (shares := _matched_shares(self.depths, groups)) is None:
            return None
        counts = np.nan_to_num(self.counts.loaded().dense()).round()
        thinned = np.random.default_rng(seed).binomial(counts.astype(np.int64), shares[:, None]).astype(np.float64)
        return as_matrix(log_values(thinned, self.depths * shares, 1.0)).with_labels(like.labels)
