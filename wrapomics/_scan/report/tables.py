"""Choose the samples, genes and columns that the report has room for, and make its tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._batches.slots import SIGNIFICANCE_LEVEL, StoredBatchTest, design_counts
from ..._store.reading import column, written_columns
from ...pl._source import FitView
from ..findings import Finding
from ..results import Scan

# Beyond these sizes, a browser is slow to draw the cellmap.
_MAX_SAMPLES = 10_000
_MAX_CELLMAP_GENES = 100
_MAX_CELLMAP_VALUES = 400_000
# These keep the report of an ordinary study under 8 MB, of which Plotly takes 5.
_MAX_LISTED_VALUES = 1500
_GENE_PLOT_VALUES = 80_000
_MIN_PLOTTED_GENES = 15
_SHARED_ROOM = 1.25  # several scans on a page share the room of so many, which keeps ten of them under 15 MB
_MAX_BATCHES, _MAX_DESIGN_COLUMNS, _TOP_GENES = 50, 30, 15  # in a table; more would not be legible


def _shown_samples(is_marked: np.ndarray) -> np.ndarray:
    """Return ascending positions of samples: the marked ones if they are few, and others at random."""
    rank = np.random.default_rng(0).random(len(is_marked))
    if 2 * is_marked.sum() < _MAX_SAMPLES:
        rank -= is_marked
    return np.sort(np.argsort(rank)[:_MAX_SAMPLES])


def _shown_columns(scan: Scan, found: list[Finding], level: float) -> list[str]:
    """Return the columns of the sheet that have a role or a finding, or were asked for.

    People pass a report on, and a clinic's sheet has names and diagnoses. A misspelt label is no reason to show them.
    """
    options = scan.options
    needed = {*scan.design.conditions, scan.design.order, scan.design.qc}
    needed |= {each.column for each in found if each.kind in {"mislabelled", "mixture", "confounded"}}
    if scan.associations is not None:
        needed |= set(scan.column_shares.index[scan.column_shares["qvalue"] < level])
    chosen = [name for name in scan.columns if name in needed]
    return list(dict.fromkeys([*options.named_columns, *chosen, *options.report_columns]))


class Selection(NamedTuple):
    """The positions of the samples and genes whose values the page carries."""

    samples: np.ndarray
    genes: np.ndarray  # the cellmap's, and then those of the listed values
    n_cellmap_genes: int
    n_listed_values: int  # the strongest flagged values, each of whose genes can be plotted
    room: float
    columns: list[str]  # of the sheet

    @classmethod
    def of(cls, scan: Scan, found: list[Finding], n_scans: int | None = None) -> Selection:
        """Make the choice, for a scan that has its own page or is one of ``n_scans``."""
        room = 1.0 if n_scans is None else min(_SHARED_ROOM / n_scans, 1.0)
        columns = _shown_columns(scan, found, SIGNIFICANCE_LEVEL / (1 + (n_scans or 0)))
        samples = _shown_samples(scan.is_marked)
        view = FitView.of_stored(scan.flags)
        n_genes = int(np.clip(room**2 * _MAX_CELLMAP_VALUES // len(samples), _MIN_PLOTTED_GENES, _MAX_CELLMAP_GENES))
        in_cellmap = view.choose_variables(None, n_genes)
        genes = scan.flagged_positions[1][: int(room * _MAX_LISTED_VALUES)]
        is_new = ~pd.Index(genes).duplicated() & ~np.isin(genes, in_cellmap)
        n_plotted = len(samples) + (0 if scan.context is None else scan.context.n_obs)
        n_listed = int((np.cumsum(is_new) <= max(room * _GENE_PLOT_VALUES // n_plotted, _MIN_PLOTTED_GENES)).sum())
        genes = pd.unique(np.concatenate([in_cellmap, genes[:n_listed]]))
        return cls(samples, genes, len(in_cellmap), n_listed, room, columns)


class Check(NamedTuple):
    """A check, the share of the samples or variables that it covers, and why it does not cover all."""

    name: str
    share: float
    reason: str = ""


def _label_checks(scan: Scan, reasons: dict[str | None, str]) -> list[Check]:
    if scan.checks is None:
        return []
    checks = []
    for name, answer in scan.checks.entry["labels"].items():
        share = float(np.isfinite(scan.checks.obs(f"swap_score_{name}")).mean()) if answer == "checked" else 0.0
        reason = (
            "Not QCs or lone samples, nor groups that differ too little." if share else "The groups differ too little."
        )
        checks.append(Check(f"labels in “{name}”", share, reasons.get(name, "" if share == 1 else reason)))
    return checks


def coverage(scan: Scan, found: list[Finding]) -> list[Check]:
    """List the checks, those that were not made first."""
    left = [each for each in found if each.kind == "unchecked"]
    of_labels = {each.column: each.text for each in left if "labels" in each.topic}
    others = {each.topic: each.text for each in left if "labels" not in each.topic}
    n_judged = int((scan.flags.var("status") == "ok").sum())
    n_variables = scan.adata.n_vars if scan.reference is None else scan.reference.n_vars
    reason = " ".join(filter(None, (others.pop(topic, "") for topic in ("most variables", "some variables"))))
    if n_judged < n_variables:
        reason = reason or f"{n_variables - n_judged:,} of {n_variables:,} variables could not be judged."
    made = {
        "whole samples": scan.fit is not None,
        "swaps and duplicates": scan.checks is not None,
        "the batches": scan.batch_test is not None and bool(scan.batch_test.entry["separable"]),
        "drift": scan.run.drift is not None,
        "the precision": scan.design.qc_samples is not None,
        "hidden groups": "hidden_factors" in scan.adata.uns,
        "the sheet's columns": scan.associations is not None,
    }
    absent = {
        "the batches": "No batch was named." if scan.batch_test is None else "They cannot be told from the condition.",
        "drift": "The sheet gives no order of the run.",
        "hidden groups": "The samples are too few.",
    }
    checks = [Check("single values", n_judged / n_variables, reason), *_label_checks(scan, of_labels)]
    checks += [Check(topic, 0.0, text) for topic, text in others.items()]
    for topic in [topic for topic in made if topic not in others]:
        if made[topic] or (topic in absent and scan.reference is None):
            checks.append(Check(topic, float(made[topic]), "" if made[topic] else absent[topic]))
    return sorted(checks, key=lambda check: check.share)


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
    flagged = scan.flagged.head(shown.n_listed_values)
    columns = {
        "sample": ("Sample", ""),
        "name" if "name" in flagged else "variable": ("Gene", ""),
        "value": ("Value", ".4g"),
        "predicted": ("Predicted", ".4g"),
        "log2_fold_change": ("Log2 change", ".2f"),
        "residual": ("Residual", ".1f"),
        "q": ("q", ".2g"),
    }
    columns.setdefault("variable", ("Identifier", ""))
    return _table(_of_frame(flagged, columns), len(scan.flagged))


def _value_places(scan: Scan, shown: Selection) -> list[tuple[int, int]]:
    """Return, for each listed value, the places of its sample and its gene among those shown. -1 is none."""
    rows, columns = (positions[: shown.n_listed_values] for positions in scan.flagged_positions)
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
