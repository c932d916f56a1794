"""Store the findings of `tl.sample_qc` with their samples, and read all that it stored."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.messages import listed
from ..core._sample_qc.findings import PROBLEM_COLUMNS, Finding
from .depths import stored_depths
from .own_rows import decoded, encoded
from .reading import column, read_record, stored_method
from .result import StoredResult

_COLUMNS = [*PROBLEM_COLUMNS, "column", "is_either"]


def _stand_in(row: int) -> str:
    return f"sample #{row:04}"


def stand_ins(n: int) -> list[str]:
    """Return what stored sentences call the samples, in place of their names: their numbers in ``obsm["qc_row"]``."""
    return list(map(_stand_in, range(n)))


def findings_by_sample(findings: Sequence[Finding], n: int) -> np.ndarray:
    """Return each sample's findings for ``obsm``. ``rank`` is their order among those of all samples."""
    own: list[list[dict[str, object]]] = [[] for _ in range(n)]
    for rank, each in enumerate(findings):
        fields = each.problem, "clear" if each.is_clear else "borderline", each.evidence, each.column, each.is_either
        own[each.sample].append(dict(zip(_COLUMNS[1:], fields, strict=True), rank=rank))
    return encoded(own)


@dataclass(frozen=True)
class StoredSampleChecks(StoredResult):
    """The checks of the samples, in an AnnData that may have been subset, reordered or saved since."""

    @classmethod
    def of(cls, adata: AnnData, key: str) -> StoredSampleChecks:
        """Find the result, and raise with advice if there is none."""
        entry = read_record(adata, key, "wrapomics.tl.sample_qc")
        if stored_method(adata, key) != "sample_qc":
            raise ValueError(f"adata.uns[{key!r}] is not a result of tl.sample_qc.")
        return cls(adata, key, entry)

    def named(self, text: str) -> str:
        """Return a stored sentence with the present names in place of its `stand_ins`."""
        return re.sub(r"'(sample #\d+)'", lambda found: self._quoted_names.get(found[1], "another sample"), text)

    @cached_property
    def _stand_ins(self) -> list[str]:
        return [_stand_in(row) for row in np.nan_to_num(np.ravel(self._slot("obsm", "row")), nan=-1).astype(int)]

    @cached_property
    def _quoted_names(self) -> dict[str, str]:
        return dict(zip(self._stand_ins, map(repr, map(str, self.adata.obs_names)), strict=True))

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The `problems`, with the ``column`` that each concerns, whether it ``is_either``, and its sample's ``at``."""
        if "problems" in self.entry:
            return self._findings_of_format_1()
        rows = [each | {"at": at} for at, own in enumerate(decoded(self._slot("obsm", "findings"))) for each in own]
        table = pd.DataFrame(sorted(rows, key=lambda row: row["rank"]), columns=[*_COLUMNS, "at"])
        names = self.adata.obs_names.to_numpy(object)[table["at"].to_numpy(int)]
        return table.assign(sample=names, evidence=table["evidence"].map(self.named))

    def _findings_of_format_1(self) -> pd.DataFrame:
        entry, names = self.entry, self.adata.obs_names
        table = pd.DataFrame(dict(entry["problems"]), columns=list(PROBLEM_COLUMNS))
        table = table.assign(column=entry.get("problem_columns", ""), is_either=entry.get("problem_is_either", False))
        if f"{self.key}_row" not in self.adata.obsm:
            if lost := list(names[self.has_problem() & ~names.isin(table["sample"])]):
                raise ValueError(f"{listed(lost)} had other names when they were checked. Run tl.sample_qc again.")
            return table[table["sample"].isin(names)].reset_index(drop=True).assign(at=-1)
        present = {"row": np.ravel(self._slot("obsm", "row")), "name": names.astype(object), "at": range(len(names))}
        table["row"] = np.asarray(entry.get("problem_rows", ()), np.int64)
        table = table.merge(pd.DataFrame(present), on="row")
        if (is_renamed := table["sample"] != table["name"]).any():
            table.loc[is_renamed, "evidence"] += " (Any names here are from before the samples were renamed.)"
        return table.assign(sample=table["name"])

    def problems(self) -> pd.DataFrame:
        """Return the findings of the samples that are still there, under their present names."""
        return self.findings[list(PROBLEM_COLUMNS)].copy()

    def alike(self, name: str) -> list[tuple[str, str]]:
        """Return the pairs of a column's groups that cannot be told apart. A stand-in means its sample's group."""
        labels = dict(zip(self._stand_ins, map(str, column(self.adata, "obs", name)), strict=True))
        pairs = [pair for key, *pair in self.entry.get("alike", ()) if key == name]
        return [(labels.get(first, first), labels.get(second, second)) for first, second in pairs]

    def has_problem(self) -> np.ndarray:
        """Return whether each sample has a finding."""
        return np.asarray(pd.notna(self.obs("problem")))

    def scored_labels(self) -> list[str]:
        """Return the columns in which labels could be checked, those with a finding first."""
        names = [str(name) for name in self.entry["labels"] if self.has_obs(f"swap_score_{name}")]
        scored = [name for name in names if np.isfinite(self.obs(f"swap_score_{name}")).any()]
        return sorted(scored, key=lambda name: not self.accused(name).any())

    def accused(self, label: str) -> np.ndarray:
        """Return whether each sample has a finding that concerns this column of labels."""
        return np.isin(np.arange(self.adata.n_obs), self.findings.loc[self.findings["column"] == label, "at"])

    def first_groupby(self) -> str | None:
        """Return the first column whose labels were checked, if it is still there."""
        return next((str(name) for name in self.params.get("groupby", ()) if name in self.adata.obs.columns), None)

    def measures(self) -> dict[str, np.ndarray]:
        """Return the samples' gaps, distances and, if there is one, depth, under their names for an axis."""
        measures = {"missing values, %": 100 * self.obs("missing"), "distance from its group": self.obs("distance")}
        if self.has_obs("reads"):
            measures["reads, millions"] = self.obs("reads") / 1e6
        elif (depths := stored_depths(self.adata)) is not None:
            measures["relative depth"] = depths
        return measures

    def percentiles(self) -> np.ndarray:
        """Return five percentiles of each sample's log values."""
        return np.asarray(self._slot("obsm", "percentiles"))

    def correlations(self) -> np.ndarray:
        """Return the correlations between the samples."""
        return np.asarray(self._slot("obsp", "correlations"))
