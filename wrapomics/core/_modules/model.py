"""Compute the eigengenes of any samples, from their genes' wrapped values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from ..._kernels.elementwise import ColumnRules, ElementwiseMap
from ..._matrix import Matrix
from ..._runtime.messages import counted, listed
from ..._runtime.state import Part
from .._new_data.matching import check_numeric, match_names, naming_hint
from .._new_data.scale import scale_notes
from .._scaling.transformed import mapped

_MIN_PRESENT_SHARE = 0.5  # of a module's genes; with fewer, the user is told


def module_names(count: int) -> pd.Index:
    """Return M1, M2 and so on."""
    return pd.Index([f"M{number}" for number in range(1, count + 1)], dtype=object)


def matched_genes(matrix: Matrix, genes: pd.Index, module: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the column of new data that has each of the modules' ``genes``, or -1, and notes on those it lacks."""
    places = match_names(matrix.axis_labels()[1], genes)
    is_present = places >= 0
    hint = naming_hint(genes, matrix.axis_labels()[1])
    if len(module) and not is_present.any():
        raise ValueError(" ".join([f"The new data has none of the modules' genes, such as {listed(genes, 3)}.", *hint]))
    check_numeric(matrix.labels, places[is_present])
    notes = []
    shares = np.bincount(module, is_present) / np.bincount(module)
    if not is_present.all():
        notes.append(f"The new data lacks {counted(int((~is_present).sum()), 'gene')} of the modules.")
    if (shares < _MIN_PRESENT_SHARE).any():
        notes.append(f"Over half of {listed(module_names(len(shares))[shares < _MIN_PRESENT_SHARE])} is missing.")
    return places, notes + hint


def _part_sums(part: Matrix, _: slice, mapping: ElementwiseMap, loadings: sparse.csr_array) -> np.ndarray:
    """Return these rows' products with the loadings, and the sums of the squared loadings of their observed genes."""
    values = mapped(part, mapping)
    is_observed = ~np.isnan(values)
    return np.array([np.where(is_observed, values, 0) @ loadings, is_observed @ loadings.power(2)])


@dataclass(frozen=True, kw_only=True)
class ModuleModel(Part):
    """The genes that are in a module. Arrays but ``psi`` have an entry for each. The fields' names are stored."""

    module: np.ndarray
    loading: np.ndarray  # a module's loadings have length 1
    psi: np.ndarray
    loc: np.ndarray  # this and the rest are fields of `ColumnRules`, which give a gene's term in its eigengene
    scale: np.ndarray
    centre: np.ndarray
    multiplier: np.ndarray
    zero: np.ndarray

    @classmethod
    def of(cls, to_unit_length: ElementwiseMap, module: np.ndarray, products: np.ndarray, n: int) -> ModuleModel:
        """Build the model from the members' products with their eigengenes, so that those have variance 1."""
        rules = ColumnRules(*to_unit_length.rules)._asdict()
        lengths = np.sqrt(np.bincount(module, products**2))[module]
        rules["multiplier"] = rules["multiplier"] * np.sqrt(n - 1) / lengths
        del rules["fill"]
        return cls(module=module, loading=products / lengths, psi=np.array(to_unit_length.psi_params), **rules)

    @property
    def count(self) -> int:
        """The number of modules."""
        return int(self.module.max(initial=-1)) + 1

    def eigengenes(self, matrix: Matrix, places: np.ndarray) -> np.ndarray:
        """Return the rows' eigengenes. ``places`` has each gene's column, or -1. Gaps and absent genes are skipped."""
        present = np.flatnonzero(places >= 0)
        if len(present) == 0:
            return np.full((matrix.shape[0], self.count), np.nan)
        present = present[np.argsort(places[present])]
        rules = ColumnRules(self.loc, self.scale, self.centre, self.multiplier, np.nan, self.zero).stacked()
        kind, b, c, q1, q2 = self.psi.tolist()
        entries = (self.loading[present], (np.arange(len(present)), self.module[present]))
        add = partial(
            _part_sums,
            mapping=ElementwiseMap((kind, b, c, q1, q2), rules[:, present]),
            loadings=sparse.csr_array(entries, shape=(len(present), self.count)),
        )
        totals, shares = np.concatenate(list(matrix.columns(places[present]).by_rows(add, "Eigengenes")), axis=1)
        return np.asarray(totals / np.where(shares > 0, shares, np.nan))

    def project(self, matrix: Matrix, genes: pd.Index) -> tuple[np.ndarray, list[str]]:
        """Return the eigengenes of new samples, whose variables are matched to the model's ``genes``, and notes."""
        places, notes = matched_genes(matrix, genes, self.module)
        is_present = places >= 0
        loc, scale = np.full((2, matrix.shape[1]), np.nan)
        loc[places[is_present]], scale[places[is_present]] = self.loc[is_present], self.scale[is_present]
        notes += scale_notes(matrix, np.sort(places[is_present]), loc, scale, "missing") if self.count else []
        return self.eigengenes(matrix, places), notes
