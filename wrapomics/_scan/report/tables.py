"""The tables of the report, as rows of text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._batches.slots import StoredBatchTest, design_counts
from ..._store.reading import column, written_columns
from ..results import Scan
from .selection import Selection

_MAX_BATCHES = 50  # what is legible; arbitrary
_MAX_DESIGN_COLUMNS = 30  # what is legible; arbitrary
_TOP_GENES = 15  # what is legible; arbitrary


class _Column(NamedTuple):
    heading: str
    values: Iterable[Any]
    number_format: str = ""  # empty for text

    def texts(self) -> list[str]:
        return [
            "–" if pd.isna(value) else "∞" if value == np.inf else format(value, self.number_format)
            for value in self.values
        ]


class Table(NamedTuple):
    """Each column's heading and whether it holds numbers, the rows, and how many more there are."""

    head: list[tuple[str, bool]]
    rows: list[tuple[str, ...]]
    more: int


def _table(columns: Sequence[_Column], total: int | None = None) -> Table:
    rows = list(zip(*(each.texts() for each in columns), strict=True))
    return Table([(each.heading, bool(each.number_format)) for each in columns], rows, (total or len(rows)) - len(rows))


def _of_frame(frame: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> list[_Column]:
    """Return those of the ``columns`` that the frame has. Each is given with its heading and its number format."""
    return [_Column(heading, frame[name], form) for name, (heading, form) in columns.items() if name in frame]


def frame_table(frame: pd.DataFrame, columns: dict[str, tuple[str, str]], total: int) -> Table:
    """Return those of the ``columns`` that a frame has, whose rows are the first of ``total``."""
    return _table(_of_frame(frame, columns), total)


def _samples(scan: Scan, shown: Selection) -> Table:
    """List every shown sample, those with a finding first."""
    adata = scan.adata
    rows = shown.samples[np.lexsort((-scan.scores[shown.samples], ~scan.is_marked[shown.samples]))]
    obs = adata.obs.iloc[rows]
    finding = pd.Series(np.where(scan.deviates[rows], "deviates as a whole", ""), obs.index)
    names = dict.fromkeys([*scan.options.named_columns, *scan.options.report_columns])
    columns = [_Column(name, column(adata, "obs", name).iloc[rows]) for name in names]
    if scan.checks is not None:
        stated = obs["qc_problem"].astype(str) + ", " + obs["qc_severity"].astype(str)
        finding = finding.where(obs["qc_problem"].isna().to_numpy(), stated.to_numpy())
        checked = {"qc_reads": ("Reads", ",.0f"), "qc_missing": ("Missing", ".1%"), "qc_distance": ("Distance", ".2f")}
        columns += _of_frame(obs[written_columns(adata, "qc", "obs")], checked)
    columns.append(_Column("Values flagged", scan.flags.obs("n_flagged")[rows], ",d"))
    columns += [_Column("Score", scan.scores[rows], ".2f")] if scan.fit else []
    return _table([_Column("Sample", obs.index), _Column("Finding", finding), *columns], adata.n_obs)


def _values(scan: Scan, shown: Selection) -> Table:
    cells = scan.cells.head(shown.n_listed_values)
    columns = {
        "sample": ("Sample", ""),
        "name" if "name" in cells else "variable": ("Gene", ""),
        "value": ("Value", ".4g"),
        "predicted": ("Predicted", ".4g"),
        "log2_fold_change": ("Log2 change", ".2f"),
        "residual": ("Residual", ".1f"),
        "q": ("q", ".2g"),
    }
    columns.setdefault("variable", ("Identifier", ""))
    return _table(_of_frame(cells, columns), len(scan.cells))


def _value_places(scan: Scan, shown: Selection) -> list[tuple[int, int]]:
    """Return, for each listed value, the places of its sample and its gene among those shown. -1 is none."""
    rows, columns = (positions[: shown.n_listed_values] for positions in scan.cell_positions)
    return list(zip(pd.Index(shown.samples).get_indexer(rows), pd.Index(shown.genes).get_indexer(columns), strict=True))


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
    if scan.options.batch and scan.options.condition:
        counts = design_counts(scan.adata, scan.options.batch, scan.options.condition)
        if counts.shape[1] <= _MAX_DESIGN_COLUMNS:
            first = counts.head(_MAX_BATCHES)
            groups = [_Column(str(name), sizes, ",d") for name, sizes in first.items()]
            tables["design"] = _table([_Column(scan.options.batch, first.index), *groups], len(counts))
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
    rivals = _Column(
        "Mostly explained by", [", ".join(scan.associations.confounded_with(name)) for name in table.index]
    )
    return {"columns": _table([_Column("Column", table.index), *_of_frame(table, columns), rivals])}


def _features(scan: Scan) -> dict[str, Table]:
    """List the features that the blanks hold most, and the least precise ones."""
    columns = {
        "blank_ratio": ("In blanks over samples", ".2f"),
        "rsd": ("RSD as measured", ".1%"),
        "rsd_after": ("RSD after", ".1%"),
        "d_ratio": ("D-ratio as measured", ".2f"),
        "d_ratio_after": ("D-ratio after", ".2f"),
    }
    tables, features = {}, scan.features
    for name, key in {"in_blanks": "blank_ratio", "imprecise": "rsd_after"}.items():
        if key in features and (count := int((features.get(name, features[key].notna())).sum())):
            top = np.argsort(-features[key].to_numpy(), kind="stable")[: min(count, _TOP_GENES)]
            tables[name] = _table(
                [_Column("Feature", scan.feature_labels(top)), *_of_frame(features.iloc[top], columns)], count
            )
    return tables


def report_tables(scan: Scan, shown: Selection) -> dict[str, Any]:
    """Return the tables by the names that the template uses."""
    genes = {"name": ("Gene", ""), "higher": ("Higher in", ",d"), "lower": ("Lower in", ",d")}
    aside = {"count": ("Variables", ",d"), "reason": ("Reason", ""), "examples": ("Such as", "")}
    return {
        "problems": _table([_Column(str(name).capitalize(), values) for name, values in scan.problems.items()]),
        "samples": _samples(scan, shown),
        "cells": _values(scan, shown),
        "cell_places": _value_places(scan, shown),
        "genes": _table(_of_frame(scan.most_flagged_variables(_TOP_GENES), genes)),
        "aside": _table(_of_frame(scan.variables_set_aside(), aside)),
        **({} if scan.batch_test is None else _batch_tables(scan, scan.batch_test)),
        **_associations(scan),
        **_features(scan),
    }
