"""Fill the report of cell types: a map of all sums, the outlying genes of all types, and each type's sections."""

from __future__ import annotations

from typing import Any
from urllib.parse import urlencode

import numpy as np
import pandas as pd

from .atlas import Atlas
from .atlas_summary import judged_problems
from .findings import Finding
from .report.page import Provenance, render_page
from .report.tables import frame_table
from .summary import Conclusions
from .sums import TOTAL_COUNTS

_MAX_MAPPED_SAMPLES = 400  # that the page has room for; those with a finding come first
_MAX_LISTED_VALUES = 200  # likewise
_RANKS = {"act": 0, "look": 1, "note": 2}


def _link(section: str, **query: object) -> str:
    """Return an address within the page, as links.js reads it."""
    return f"#{section}?{urlencode({name: value for name, value in query.items() if value is not None})}"


def _map(atlas: Atlas, found: list[Finding], names: list[str]) -> list[dict[str, Any]]:
    """Return a row for each sample, with the size, the worst problem and the flagged values of each of its sums."""
    sums, problems = atlas.sums, judged_problems(atlas)
    problems = problems.iloc[np.argsort(problems["level"].map(_RANKS), kind="stable")]
    worst = {(row.sample, row.cell_type): row for row in reversed(list(problems.itertuples()))}
    n_flagged = atlas.flagged.groupby(["sample", "cell_type"]).size().to_dict()
    scanned = {(sample, each.name) for each in atlas.types for sample in each.samples["sample"]}
    sizes = sums.sizes
    if sizes is None:
        sizes = pd.Series(sums.adata.obs[sums.n_cells].to_numpy(), [sums.samples, sums.types]).unstack()
    sizes = sizes.reindex(sums.sheet.index, columns=names)
    shares = sizes.div(sizes.sum(axis=1), axis=0) * (np.nan if sums.sizes is None else 1)
    levels = {name: each.level for each in reversed(found) if each.kind != "unchecked" for name in each.samples}
    batches = {} if atlas.design.batch is None else sums.sheet[atlas.design.batch].dropna().astype(str).to_dict()
    samples = sorted(sizes.index, key=lambda at: (_RANKS.get(levels.get(at, ""), len(_RANKS)), batches.get(at, "")))

    def tile(sample: str, at: int, name: str) -> dict[str, Any]:
        size, share, count = sizes.at[sample, name], shares.at[sample, name], n_flagged.get((sample, name), 0)
        values = {"size": "–" if pd.isna(size) else f"{size:,.0f}", "share": "" if pd.isna(share) else f"{share:.0%}"}
        if (sample, name) in scanned:
            values |= {"n_flagged": count, "link": _link("values" if count else "samples", type=at, sample=sample)}
        if problem := worst.get((sample, name)):
            own = atlas.problem_findings[name, sample, problem.problem]
            link = _link(own.section, type=at, sample=sample, column=own.column, kind=own.kind)
            values |= {"level": problem.level, "problem": problem.problem, "problem_link": link}
        return values

    return [
        {
            "name": sample,
            "batch": batches.get(sample, ""),
            "level": levels.get(sample, ""),
            "tiles": [tile(sample, at, name) for at, name in enumerate(names)],
        }
        for sample in samples[:_MAX_MAPPED_SAMPLES]
    ]


def _flagged(atlas: Atlas) -> dict[str, Any]:
    """Return the table of the strongest values that their types can plot, and a link to each plot."""
    links = {
        (own.name, row): _link("values", type=at, row=row) for at, own in enumerate(atlas.types) for row in own.plotted
    }
    table = atlas.flagged
    places = zip(table["cell_type"], table.groupby("cell_type").cumcount(), strict=True)
    table = table.assign(link=[links.get(place) for place in places]).dropna(subset="link").head(_MAX_LISTED_VALUES)
    columns = {
        "sample": ("Sample", ""),
        "cell_type": ("Cell type", ""),
        "name" if "name" in table else "variable": ("Gene", ""),
        "original_value": ("Count", ",.0f"),
        "original_predicted": ("Predicted", ",.1f"),
        "log2_fold_change": ("Log2 change", ".2f"),
        "q": ("q", ".2g"),
    }
    return {"flagged": frame_table(table, columns, len(atlas.flagged)), "flagged_links": list(table["link"])}


def render_atlas(atlas: Atlas, conclusions: Conclusions, provenance: Provenance) -> str:
    """Return the report's HTML."""
    scanned = [each.name for each in atlas.types]
    names = scanned + list(atlas.skipped)
    return render_page(
        "atlas.html",
        conclusions,
        provenance,
        names=names,
        scanned=scanned,
        batch=atlas.design.batch,
        views=[each.html for each in atlas.types],
        map=_map(atlas, conclusions.findings, names),
        n_samples=len(atlas.sums.sheet),
        unit="cells" if atlas.sums.n_cells != TOTAL_COUNTS else "counts",
        steps=[*filter(None, [atlas.read.get("summary")]), *atlas.steps],
        **_flagged(atlas),
    )
