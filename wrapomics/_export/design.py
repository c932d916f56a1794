"""Build the design of a differential test from a scan's result, for a study or for each cell type of an atlas."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .._columns import holds_numbers, is_quantity, label_codes, quantity_values, run_order
from .._counts.pseudobulk import label_texts
from .._ddc.slots import StoredFit
from .._design.matrix import ColumnSpace
from .._design.regression import ObservedDesign, Trait
from .._design.study import StudyDesign, control_mask
from .._hidden.api import sampled_genes
from .._hidden.fitting import TooFewVariablesError, covariate_basis, find_factors
from .._matrix import as_matrix
from .._prepare.api import prepared
from .._prepare.slots import prepared_kind, stored_depths
from .._runtime.messages import held_warnings, listed, option_text, warn
from .._sample_qc.api import StoredSampleChecks
from .._store.reading import column, read_matrix, sheet_columns, stored_method, written_columns
from .._values.normalizing import log_values

# The design's own columns. A column of the sheet that has one of these names gets a suffix.
SAMPLE, USE, NOTE, LIBRARY_SIZE, POSITION = "sample", "use", "note", "library_size", "position"
_SECONDS_PER_DAY = 86_400
# A test gets one hidden factor for so many residual degrees of freedom. On random labels in eight cohorts, all the
# factors gave a hit in 8.5% of the draws, one for five in 8%, one for ten in 5.5%, and none in 4%.
_DF_PER_FACTOR = 10
_VARIABLES_PER_FACTOR = 100  # the factors of a narrow table are its variables themselves; not tuned
_MAX_FACTORS = 10  # so that the design stays readable, and variables with many gaps keep their test


@dataclass(frozen=True)
class Comparison:
    """The samples that are tested together: those of a study, or the sums of one cell type."""

    adata: AnnData  # prepared
    roles: StudyDesign
    scanned: AnnData  # the whole result of the scan
    cell_type: str | None = None

    @property
    def has_counts(self) -> bool:
        """Whether the values are counts."""
        return prepared_kind(self.adata) == "counts"

    @cached_property
    def values(self) -> np.ndarray:
        """The original counts, or else the prepared values with their gaps. Samples are rows."""
        if not self.has_counts and "ddc" in self.adata.uns and StoredFit.of(self.adata, "ddc").values_changed():
            raise ValueError(
                "The values have changed since the scan, as by a correction or by filling, and a test needs them as "
                "they were. Use the scan's own result, or scan again."
            )
        values = read_matrix(self.adata, "original" if self.has_counts else None).loaded().dense()
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def names(self) -> dict[str, str]:
        """The design's name for each column of the sheet that is in the model, the condition's first."""
        roles, params = self.roles, self.scanned.uns.get("scan", {}).get("params", {})
        order = roles.order if params.get("drifts") else None
        columns = filter(None, [*roles.conditions, roles.subject, *roles.batches, *(roles.covariates or ()), order])
        own = {SAMPLE, USE, NOTE, LIBRARY_SIZE, POSITION}
        return {name: f"{name}_in_sheet" if name in own or _is_factor(name) else name for name in columns}

    @cached_property
    def sheet(self) -> pd.DataFrame:
        """Those columns, with quantities as numbers and groups as categories of text. Times become days."""
        columns = {}
        for name, new_name in self.names.items():
            # All cell types go by one decision on what a column is.
            own = column(self.scanned, "obs", name)
            if name == self.roles.order and name not in self.roles.conditions:
                values = pd.Series(run_order(own))
            elif is_quantity(own) and name not in (self.roles.subject, *self.roles.batches):
                values = pd.Series(quantity_values(own))
            else:
                values = _groups(own)
            if holds_numbers(values) and not pd.api.types.is_numeric_dtype(own):
                values = (values - values.min()) / _SECONDS_PER_DAY
            values = values[self._rows].reset_index(drop=True)
            columns[new_name] = values if holds_numbers(values) else values.cat.remove_unused_categories()
        return pd.DataFrame(columns).set_axis(self.adata.obs_names)

    @cached_property
    def _rows(self) -> np.ndarray:
        """Which rows of the scan's result these samples are."""
        return np.ones(self.scanned.n_obs, bool) if self.cell_type is None else _types(self.scanned) == self.cell_type

    @property
    def conditions(self) -> list[str]:
        """The design's columns that are tested."""
        return [self.names[name] for name in self.roles.conditions]

    @property
    def subject(self) -> str | None:
        """The design's column of subjects."""
        name = self.roles.subject
        return self.names[name] if name and name not in self.roles.conditions else None

    @property
    def covariates(self) -> list[str]:
        """The design's columns that are adjusted for."""
        return [name for name in [*self.sheet, *self.factors] if name not in (*self.conditions, self.subject)]

    def _checked(self, name: str) -> pd.Series:
        """Return a column of the sample checks as objects. It is all gaps if they did not write it."""
        key = "qc" if self.cell_type is None else "scan"
        if f"qc_{name}" not in written_columns(self.scanned, key, "obs"):
            return pd.Series(np.nan, self.adata.obs_names, object)
        return column(self.scanned, "obs", f"qc_{name}")[self._rows].astype(object)

    @cached_property
    def suggested(self) -> dict[str, pd.Series]:
        """For each column in which a label is in doubt, all its labels, with the doubtful ones replaced."""
        columns, of_study = {}, suggested_labels(self.scanned)
        for name, new_name in self.names.items():
            given = self.sheet[new_name]
            better = of_study.get(f"qc_suggested_{name}", self._checked(f"suggested_{name}"))
            if not holds_numbers(given):
                codes = label_codes(given.cat.categories, better)
                labels = pd.Categorical.from_codes(np.where(codes >= 0, codes, given.cat.codes), dtype=given.dtype)
                if (labels.codes != given.cat.codes).any():
                    columns[new_name] = pd.Series(labels, given.index)
        return columns

    @cached_property
    def unusable(self) -> np.ndarray:
        """The reason for each sample that cannot be in the test, and "" for the others."""
        controls = replace(self.roles, qc=self.roles.qc or "").with_qcs(self.adata)
        is_measured = self.values > 0 if self.has_counts else ~np.isnan(self.values)
        reasons = {
            "pooled QC": control_mask(controls.qc_samples, self.adata.n_obs),
            "calibrator": control_mask(controls.calibrators, self.adata.n_obs),
            "no condition": self.sheet[self.conditions].isna().any(axis=1).to_numpy(),
            "no values": ~is_measured.any(axis=1),
        }
        return np.select(list(reasons.values()), list(reasons), "").astype(object)

    @cached_property
    def notes(self) -> np.ndarray:
        """Why each sample is not used, or else what the scan found wrong with it, if anything."""
        found = zip(self.unusable, self._checked("problem"), self._checked("severity"), strict=True)
        return np.array([why or ("" if pd.isna(kind) else f"{kind} ({how})") for why, kind, how in found], object)

    @cached_property
    def library_sizes(self) -> np.ndarray:
        """The depths of the preparation, scaled to the geometric mean of the total counts."""
        totals, depths = np.nansum(self.values, axis=1, dtype=np.float64), stored_depths(self.adata)
        assert depths is not None
        unit = np.exp(np.log((totals / depths)[totals > 0]).mean())
        return np.asarray(np.rint(depths * unit).clip(1).astype(np.int64))

    @cached_property
    def factors(self) -> pd.DataFrame:
        """The hidden factors of what the model leaves, if a test with them keeps its level and its effects.

        The scan's own are of what the whole sheet leaves, and include the pooled QCs, so they are found anew. There are
        none if a label is in doubt, as a factor would stand for that sample; if subjects repeat, as these take their
        place; and if their imbalance had to be limited, as they might then take up the condition's effect.
        """
        none, is_used = pd.DataFrame(index=self.adata.obs_names), self.unusable == ""
        n = int(is_used.sum())
        is_doubtful = (self._checked("problem") == "mislabelled").any()
        sheet = self.sheet[is_used]
        has_repeats = self.subject and sheet[self.subject].dropna().duplicated().any()
        if has_repeats or is_doubtful or n < _DF_PER_FACTOR:
            return none
        sheet = sheet.drop(columns=self.subject or [])
        groups = [name for name in self.conditions if not holds_numbers(sheet[name])]
        traits = {
            name: Trait.of(own.rename("quantity" if holds_numbers(own) else "group")) for name, own in sheet.items()
        }
        joint = [Trait(sheet.groupby(groups, observed=True).ngroup().to_numpy(), False)] if groups else []
        basis = covariate_basis([*traits.values(), *joint], n)
        most = min((n - basis.shape[1]) // _DF_PER_FACTOR, self.adata.n_vars // _VARIABLES_PER_FACTOR, _MAX_FACTORS)
        if not most:
            return none
        logs = log_values(self.values, stored_depths(self.adata), 1.0) if self.has_counts else self.values
        known = covariate_basis([trait for name, trait in traits.items() if name not in self.conditions], n)
        try:
            found = find_factors(_without_effects(sampled_genes(as_matrix(logs[is_used])), known), basis, 0)
        except TooFewVariablesError:
            return none
        if found.imbalance_limited:
            return none
        kept = found.scores[:, :most]
        scores = np.full((self.adata.n_obs, kept.shape[1]), np.nan)
        scores[is_used] = (kept / kept.std(axis=0, ddof=1)).round(4)
        return pd.DataFrame(scores, none.index, [f"HF{at + 1}" for at in range(scores.shape[1])])

    def table(self) -> pd.DataFrame:
        """Return the design, with a row for each sample."""
        columns = {USE: self.unusable == ""}
        for name, own in self.sheet.items():
            columns[name] = own.array
            if name in self.suggested:
                columns[f"suggested_{name}"] = self.suggested[name].array
        columns |= {name: own.array for name, own in self.factors.items()}
        if self.has_counts:
            columns[LIBRARY_SIZE] = self.library_sizes
        columns[NOTE] = self.notes
        return pd.DataFrame(columns, self.adata.obs_names.rename(SAMPLE))


def suggested_labels(adata: AnnData) -> dict[str, pd.Series]:
    """Return the labels that a study's mislabelled samples fit, and gaps for the others, as columns for ``obs``."""
    if stored_method(adata, "qc") != "sample_qc":
        return {}
    findings = StoredSampleChecks.of(adata, "qc").findings
    findings = findings[findings["problem"] == "mislabelled"].reindex(columns=["at", "column", "suggested"])
    if findings["suggested"].isna().any():
        warn("An earlier release made this scan, and stored no labels to suggest for its swaps. Scan again for those.")
    return {
        f"qc_suggested_{name}": own.groupby("at")["suggested"].first().reindex(range(adata.n_obs)).astype(object)
        for name, own in findings[findings["suggested"].fillna("") != ""].groupby("column")
    }


def _without_effects(Y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take the covariates out of each gene's row, but for its level. Only the condition can then limit a factor."""
    is_gap = np.isnan(Y)
    levels = np.nansum(Y, axis=1, keepdims=True) / np.maximum((~is_gap).sum(axis=1, keepdims=True), 1)
    model = ObservedDesign(ColumnSpace.of(basis), is_gap)
    return np.asarray(Y - model.fitted(model.coordinates(np.nan_to_num(Y - levels), slice(None))))


def _is_factor(name: str) -> bool:
    return name.startswith("HF") and name[2:].isdigit()


def _natural_order(label: str) -> list[str | int]:
    """Return a key by which "Day2" comes before "Day10"."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", label.casefold()))]


def _groups(own: pd.Series) -> pd.Series:
    """Return labels as categories of text, in an order that does not depend on that of the samples."""
    has_order = holds_numbers(own) or getattr(own.dtype, "ordered", False)
    codes, labels = pd.factorize(own, sort=has_order)
    texts = [str(each).removesuffix(".0" if isinstance(each, float) else "") for each in labels]
    order = dict.fromkeys(texts if has_order else sorted(sorted(texts), key=_natural_order))
    return pd.Series(pd.Categorical(np.array([*texts, None], object)[codes], pd.Index(list(order), dtype=object)))


def _types(adata: AnnData) -> np.ndarray:
    return label_texts(column(adata, "obs", str(adata.uns["scan"]["params"]["cell_type"])))


def is_atlas(adata: AnnData) -> bool:
    """Return whether this is the result of a scan of cell types."""
    return stored_method(adata, "scan") == "scan" and "prepare" not in adata.uns


def _roles(adata: AnnData) -> StudyDesign:
    """Return the roles of a scan, and raise unless there is a condition to test."""
    roles = StudyDesign.of_scan(adata)
    if "scan" not in adata.uns:  # donors that were not named are not on record
        roles = roles.with_subject(adata)
    if is_atlas(adata) and "cell_type" not in adata.uns["scan"]["params"]:
        raise ValueError(
            "An earlier release scanned these cell types, and did not store which columns have which role. Scan this "
            f"result again, with {option_text('cell_type')}, {option_text('condition')} and any {option_text('batch')}."
        )
    if not roles.conditions:
        raise ValueError(
            f"The scan had no condition, so there is nothing to test. Scan again with {option_text('condition')} and "
            f"the column to compare by. The sheet has: {listed(sheet_columns(adata), 12) or 'no column'}."
        )
    return roles


def comparisons(adata: AnnData, cell_type: str | None = None) -> Iterator[Comparison]:
    """Yield the study, or else each cell type, prepared on its own, or only the one that is named."""
    roles = _roles(adata)
    if not is_atlas(adata):
        if cell_type is not None:
            raise ValueError(f"This scan was not of cell types, so leave out {option_text('cell_type')}.")
        yield Comparison(adata, roles, adata)
        return
    types, failed = _types(adata), list[str]()
    if cell_type is not None and str(cell_type) not in types:
        raise ValueError(f"There is no cell type {cell_type!r}. The scan has: {listed(sorted(set(types)), 30)}.")
    names = sorted(set(types)) if cell_type is None else [str(cell_type)]
    for name in names:
        try:
            with held_warnings():  # the scan gave them
                sums = prepared(adata[types == name].to_memory(), "counts", None, as_bulk=True, may_hold_blanks=False)
        except ValueError:
            failed.append(name)
        else:
            yield Comparison(sums[0], roles, adata, name)
    if len(failed) == len(names):
        raise ValueError(f"Too few samples have counts in {listed(failed)} for a test.")
    if failed:
        warn(f"Left out {listed(failed)}, in which too few samples have counts for a test.")


def design_table(adata: AnnData, cell_type: str | None) -> pd.DataFrame:
    """Return the design of a study or of a cell type, or those of all types below each other."""
    tables = {each.cell_type: each.table() for each in comparisons(adata, cell_type)}
    if cell_type is not None or not is_atlas(adata):
        return next(iter(tables.values()))
    return pd.concat(tables, names=["cell_type"])
