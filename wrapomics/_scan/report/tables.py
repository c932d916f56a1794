"""Make the report's tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._batches.slots import StoredBatchTest, design_counts
from ..._design.study import control_mask
from ..._prepare.slots import prepared_base, prepared_kind
from ..._store.reading import column, read_matrix
from ..findings import NAMED, Finding
from ..results import Scan
from ..run import MAX_D_RATIO, MAX_RSD
from .selection import Selection

_MAX_BATCHES, _MAX_DESIGN_COLUMNS, _TOP_GENES = 50, 30, 15  # in a table; more would not be legible
# The headings and the number formats of `Scan.measures`.
MEASURES = {
    "reads": ("Reads", ",.0f"),
    "reads_per_cell": ("Reads per cell", ",.0f"),
    "depth": ("Relative depth", ".2f"),
    "missing": ("Missing", ".1%"),
    "distance": ("Distance", ".2f"),
    "noise": ("Noise", ".2f"),
    "n_flagged": ("Values flagged", ",.0f"),
    "score": ("Score", "z.2f"),
}


class _Column(NamedTuple):
    heading: str
    values: Iterable[Any]
    number_format: str = ""  # empty for text
    key: str = ""  # by which the page's script knows the column

    def texts(self) -> list[str]:
        return [
            "–" if pd.isna(value) else "∞" if value == np.inf else format(value, self.number_format)
            for value in self.values
        ]


class Table(NamedTuple):
    """Each column's heading, whether it holds numbers and its key; the rows, how many more, and any last row."""

    head: list[tuple[str, bool, str]]
    rows: list[tuple[str, ...]]
    more: int
    foot: tuple[str, ...] = ()


def _table(columns: Sequence[_Column], total: int | None = None) -> Table:
    rows = list(zip(*(each.texts() for each in columns), strict=True))
    head = [(each.heading, bool(each.number_format), each.key) for each in columns]
    return Table(head, rows, (total or len(rows)) - len(rows))


def _of_frame(frame: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> list[_Column]:
    """Return those of the ``columns`` that the frame has. Each is given with its heading and its number format."""
    return [_Column(heading, frame[name], form, name) for name, (heading, form) in columns.items() if name in frame]


def frame_table(frame: pd.DataFrame, columns: dict[str, tuple[str, str]], total: int) -> Table:
    """Return those of the ``columns`` that a frame has, whose rows are the first of ``total``."""
    return _table(_of_frame(frame, columns), total)


def _samples(scan: Scan, shown: Selection, found: list[Finding]) -> Table:
    """List every shown sample, those with a finding first, above a typical one."""
    order = np.lexsort((-scan.scores[shown.samples], shown.marks["rank"]))
    adata, rows = scan.adata, shown.samples[order]
    labels = [
        _Column("Sample", adata.obs_names[rows], key="name"),
        _Column("Finding", shown.marks["words"].iloc[order]),
    ]
    of_findings = [each.column for each in found if each.samples and each.column in shown.columns]
    names = dict.fromkeys([*scan.options.named_columns, *filter(None, of_findings), *scan.options.report_columns])
    labels += [_Column(name, column(adata, "obs", name).iloc[rows], key="label") for name in names]
    if any(each.kind == "hidden_groups" for each in found):
        labels.append(_Column("Hidden group", adata.obs["hidden_factors_group"].iloc[rows], key="label"))
    typical = frame_table(scan.typical_measures.to_frame().T, MEASURES, 1).rows[0]
    foot = ("median" if scan.reference is None else "reference", *[""] * (len(labels) - 1), *typical)
    return _table([*labels, *_of_frame(scan.measures.iloc[rows], MEASURES)], adata.n_obs)._replace(foot=foot)


def _values(scan: Scan, shown: Selection) -> Table:
    flagged = scan.flagged.iloc[shown.values]
    are_logs = prepared_base(scan.adata) or prepared_kind(scan.adata) == "betas"
    columns = {
        "sample": ("Sample", ""),
        "name" if "name" in flagged else "variable": ("Gene", ""),
        "value": ("Value", ".4g"),
        "predicted": ("Predicted", ".4g"),
        "log2_fold_change": ("Log2 change", ".2f") if are_logs else ("Difference", ".4g"),
        "residual": ("Residual", ".1f"),
        "q": ("q", ".2g"),
    }
    columns.setdefault("variable", ("Identifier", ""))
    return _table(_of_frame(flagged, columns), len(scan.flagged))


def _switched_on(scan: Scan) -> dict[str, Table]:
    """List each new sample's highest counts among the genes that the reference hardly has."""
    if scan.switched_on is None or scan.switched_on.empty:
        return {}
    columns = {
        "sample": ("Sample", ""),
        "name": ("Gene", ""),
        "count": ("Count", ",.0f"),
        "reference_mean": ("Mean in the reference", ".2f"),
    }
    return {"switched_on": frame_table(scan.switched_on.groupby("sample").head(NAMED), columns, len(scan.switched_on))}


def _batch_tables(scan: Scan, test: StoredBatchTest) -> dict[str, Table]:
    batches = test.entry["batches"].assign(stands_out=test.standing_out().map({True: "yes", False: ""}))
    listed = batches if len(batches) <= _MAX_BATCHES else batches.sort_values("pvalue", kind="stable")[:_MAX_BATCHES]
    columns = {
        "n_samples": ("Samples", ",d"),
        "variance_share": ("Share of variance", ".1%"),
        "flagged_share": ("Flagged by FastDDC", ".1%"),
        "flagged_share_others": ("In comparable samples", ".1%"),
        "pvalue_adjusted": ("Adjusted p", ".2g"),
        "stands_out": ("Stands out", ""),
    }
    tables = {"batches": _table([_Column("Batch", listed.index), *_of_frame(listed, columns)], len(batches))}
    if scan.design.batch and scan.design.condition:
        counts = design_counts(scan.adata, scan.design.batch, scan.design.condition)
        if counts.shape[1] <= _MAX_DESIGN_COLUMNS:
            first = counts.head(_MAX_BATCHES)
            groups = [_Column(str(name), sizes, ",d") for name, sizes in first.items()]
            tables["design"] = _table([_Column(scan.design.batch, first.index), *groups], len(counts))
    if test.has_effect:
        var = scan.adata.var
        top = np.argsort(-var["batch_effects_share"].to_numpy(), kind="stable")[:_TOP_GENES]
        effects = {"share": ("Variance between batches", ".0%"), "batch": ("Most in", ""), "shift": ("Shift", "+.2f")}
        affected = _of_frame(var.iloc[top], {f"batch_effects_{name}": each for name, each in effects.items()})
        tables["affected"] = _table([_Column("Gene", scan.gene_labels(top)), *affected])
    return tables


def _associations(scan: Scan) -> dict[str, Table]:
    if scan.associations is None:
        return {}
    table = scan.column_shares
    columns = {
        "kind": ("Tested as", ""),
        "n_samples": ("Samples", ",d"),
        "variance_share": ("Share of variance", ".1%"),
        "variance_share_by_chance": ("By chance", ".1%"),
        "qvalue": ("q", ".2g"),
    }
    confounders = _Column(
        "Mostly explained by", [", ".join(scan.associations.confounded_with(name)) for name in table.index]
    )
    return {"columns": _table([_Column("Column", table.index), *_of_frame(table, columns), confounders])}


def _features(scan: Scan) -> dict[str, Table]:
    """List the most abundant background, and the imprecise features that are furthest beyond a limit."""
    name = {"name": ("Feature", "")}
    blanks = {"blank_ratio": ("In blanks over samples", ".2f"), "abundance": ("More abundant than", ".0%")}
    qcs = {
        "rsd_after": ("RSD after", ".1%"),
        "d_ratio_after": ("D-ratio after", ".2f"),
        "rsd": ("RSD as measured", ".1%"),
        "d_ratio": ("D-ratio as measured", ".2f"),
    }
    lists = {} if scan.run.blanks is None else {"in_blanks": (scan.background, blanks | qcs)}
    if "imprecise" in scan.features:
        failed = scan.marked_features("imprecise")
        table = scan.features.iloc[failed].assign(name=scan.gene_labels(failed))
        excess = np.fmax(table["rsd_after"] / MAX_RSD, table["d_ratio_after"] / MAX_D_RATIO).to_numpy()
        lists["imprecise"] = table.iloc[np.argsort(-excess, kind="stable")], qcs | blanks
    return {
        key: frame_table(each.head(_TOP_GENES), name | own, len(each))
        for key, (each, own) in lists.items()
        if len(each)
    }


def _absent_from_qcs(scan: Scan) -> dict[str, Table]:
    """List the features that the QCs of a batch lack, with their shares of values that are missing or at a floor."""
    if not len(absent := scan.marked_features("drift_without_qcs")):
        return {}
    values = pd.DataFrame(read_matrix(scan.adata).columns(absent[:_TOP_GENES]).dense())
    is_lowest = values == values.min()
    is_gap = values.isna() | (is_lowest & (is_lowest.sum() > 1))
    is_qc, batch = control_mask(scan.design.qc_samples, len(values)), scan.design.batch
    batches = column(scan.adata, "obs", batch).to_numpy() if batch else np.zeros(len(values))
    columns = [
        _Column("Feature", scan.gene_labels(absent[:_TOP_GENES])),
        _Column("In a batch's QCs", is_gap[is_qc].groupby(batches[is_qc]).mean().max(), ".0%"),
        _Column("In the samples", is_gap[~is_qc].mean(), ".0%"),
    ]
    return {"absent": _table(columns, len(absent))}


def report_tables(scan: Scan, shown: Selection, found: list[Finding]) -> dict[str, Any]:
    """Return the tables by the names that the template uses."""
    genes = {"name": ("Gene", ""), "higher": ("Higher in", ",d"), "lower": ("Lower in", ",d")}
    aside = {"count": ("Variables", ",d"), "reason": ("Reason", ""), "examples": ("Such as", "")}
    return {
        "problems": _table([_Column(str(name).capitalize(), values) for name, values in scan.problems.items()]),
        "samples": _samples(scan, shown, found),
        "cells": _values(scan, shown),
        "cell_places": shown.value_places(scan),
        "genes": _table(_of_frame(scan.most_flagged_variables(_TOP_GENES), genes)),
        "aside": _table(_of_frame(scan.variables_set_aside(), aside)),
        **({} if scan.batch_test is None else _batch_tables(scan, scan.batch_test)),
        **_associations(scan),
        **_features(scan),
        **_absent_from_qcs(scan),
        **_switched_on(scan),
    }
