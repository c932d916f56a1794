"""The report of a single-cell study: the verdict, a map of samples × types, and each type's own sections."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..findings.finding import Finding
from ..findings.summary import next_steps
from ..report.page import Provenance, render_page
from ..report.tables import frame_table
from .analysis import Atlas
from .findings import atlas_verdict, judged_problems
from .sums import TOTAL_COUNTS

_MAX_MAPPED_SAMPLES = 400  # those with a finding come first; arbitrary
_MAX_LISTED_VALUES = 200  # arbitrary
_RANKS = {"act": 0, "look": 1, "note": 2}


def _map(atlas: Atlas, found: list[Finding], names: list[str]) -> list[dict[str, Any]]:
    """Return a row for each sample, with the size, the worst problem and the flagged values of each of its sums."""
    sums, problems = atlas.sums, judged_problems(atlas)
    problems = problems.iloc[np.argsort(problems["level"].map(_RANKS), kind="stable")]
    worst = {(row.sample, row.cell_type): row for row in reversed(list(problems.itertuples()))}
    n_flagged = atlas.cells.groupby(["sample", "cell_type"]).size().to_dict()
    scanned = {(sample, each.name) for each in atlas.types for sample in each.samples["sample"]}
    sizes = sums.sizes
    if sizes is None:
        sizes = pd.Series(sums.adata.obs[sums.n_cells].to_numpy(), [sums.samples, sums.types]).unstack()
    levels = {name: each.level for each in reversed(found) if each.kind != "unchecked" for name in each.samples}
    samples = sorted(sizes.index, key=lambda name: _RANKS.get(levels.get(name, ""), len(_RANKS)))

    def cell(sample: str, name: str) -> dict[str, Any]:
        problem, size = worst.get((sample, name)), sizes[name].get(sample) if name in sizes else None
        return {
            "size": "–" if pd.isna(size) else f"{size:,.0f}",
            "is_scanned": (sample, name) in scanned,
            "level": problem.level if problem else "",
            "problem": problem.problem if problem else "",
            "n_flagged": n_flagged.get((sample, name), 0),
        }

    return [
        {"name": sample, "level": levels.get(sample, ""), "cells": [cell(sample, name) for name in names]}
        for sample in samples[:_MAX_MAPPED_SAMPLES]
    ]


def _home(atlas: Atlas, finding: Finding) -> int | None:
    """Return the position of a cell type whose sections have the picture of a finding, if one has."""
    for at, own in enumerate(atlas.types):
        has_it = any(
            (each.kind, each.column, each.section) == (finding.kind, finding.column, finding.section)
            and (not finding.samples or set(each.samples) & set(finding.samples))
            for each in own.found
        )
        if own.name == finding.cell_type or (has_it and finding.cell_type is None):
            return at
    return None


def render_atlas(atlas: Atlas, found: list[Finding], provenance: Provenance) -> str:
    """Return the report's HTML."""
    scanned = [each.name for each in atlas.types]
    names = scanned + list(atlas.skipped)
    columns = {
        "sample": ("Sample", ""),
        "cell_type": ("Cell type", ""),
        "name" if "name" in atlas.cells else "variable": ("Gene", ""),
        "original_value": ("Count", ",.0f"),
        "original_predicted": ("Predicted", ",.1f"),
        "log2_fold_change": ("Log2 change", ".2f"),
        "q": ("q", ".2g"),
    }
    return render_page(
        "atlas.html",
        provenance=provenance,
        verdict=atlas_verdict(atlas, found),
        findings=found,
        next_steps=next_steps(found),
        names=names,
        homes=[_home(atlas, each) for each in found],
        scanned=scanned,
        views=[each.html for each in atlas.types],
        map=_map(atlas, found, names),
        n_samples=len(atlas.sums.sheet),
        unit="cells" if atlas.sums.n_cells != TOTAL_COUNTS else "counts",
        flagged=frame_table(atlas.cells.head(_MAX_LISTED_VALUES), columns, len(atlas.cells)),
        steps=[*filter(None, [atlas.read.get("summary")]), *atlas.steps],
    )
