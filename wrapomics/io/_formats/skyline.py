"""Read a report of Skyline, which has a row for each replicate and transition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._runtime.messages import counted
from .._common.frames import normal_name
from .._common.options import ReadOptions
from .._decode.grid import Grid, trimmed
from .._layout.body import read_body
from .._layout.columns import Body, Layout
from .._layout.long import pivoted
from .._layout.quantities import choose_quantity, quantity_sentence
from .._layout.table import Table
from .exports import Quantity

_HEADER_SEARCH_ROWS = 6  # arbitrary
_MAX_COLUMNS = 100  # arbitrary
# Headers without their spaces, as Skyline's invariant reports write them, and the best first.
_SAMPLES = ("replicatename", "replicate", "filename")
_VARIABLES = ("peptidemodifiedsequence", "modifiedsequence", "peptidesequence", "peptide", "moleculename", "molecule")
_VALUES = ("area", "totalarea", "totalareafragment", "totalareams1", "normalizedarea")
_SIGNS = {
    "precursormz",
    "productmz",
    "fragmention",
    "precursorcharge",
    "isotopelabeltype",
    "moleculelistname",
    "moleculelist",
}


def _headers(fields: list[str]) -> list[str]:
    return [normal_name(name).replace(" ", "") for name in fields[:_MAX_COLUMNS]]


def _first(headers: list[str], choices: Sequence[str]) -> int | None:
    return next((headers.index(name) for name in choices if name in headers), None)


def _summed(body: Body, samples: list[str], variables: list[str], *, are_totals: bool) -> tuple[np.ndarray, int]:
    """Return for each row the sum over its sample and variable, and the number of variables with several parts."""
    table = pd.DataFrame({"sample": samples, "variable": variables, "value": body.values[:, 0]})
    if are_totals:  # a precursor's total is repeated for each of its transitions
        table.loc[table.duplicated(), "value"] = np.nan
    groups = table.groupby(["sample", "variable"], sort=False)["value"]
    several = table.loc[groups.transform("count") > 1, "variable"].nunique()
    return groups.transform("sum", min_count=1).to_numpy(), several


def read_skyline(grid: Grid, options: ReadOptions) -> Table | None:
    """Add up each molecule's areas, as Skyline's total area does. A labelled standard is a variable of its own."""
    rows = enumerate(grid.head[:_HEADER_SEARCH_ROWS])
    top = next((at for at, row in rows if _SIGNS.intersection(_headers(row.fields))), None)
    if top is None:
        return None
    names = trimmed(grid.head[top].fields)
    headers = _headers(names)
    sample, variable = _first(headers, _SAMPLES), _first(headers, _VARIABLES)
    found = [Quantity(names[headers.index(name)], name) for name in _VALUES if name in headers]
    if sample is None or variable is None or not found:
        return None
    variable = names.index(options.id_column) if options.id_column in names else variable
    quantity = choose_quantity(found, options.quantity)
    others = [at for at, header in enumerate(headers) if header and header not in _VALUES]
    body = read_body(grid, Layout(names, None, [headers.index(quantity.pattern)], others, top + 1), options)
    texts = dict(body.annotation)
    labels = texts[names[headers.index("isotopelabeltype")]] if "isotopelabeltype" in headers else []
    if len(set(labels)) > 1:
        texts[names[variable]] = [
            name if label == "light" else f"{name} ({label})"
            for name, label in zip(texts[names[variable]], labels, strict=True)
        ]
    sums, several = _summed(body, texts[names[sample]], texts[names[variable]], are_totals=quantity.pattern != "area")
    body = body._replace(values=sums[:, None].copy(), annotation=list(texts.items()))
    table = pivoted(body, names[sample], [names[variable]], quantity.name, options, zero_is_gap=True)
    table.warnings = grid.warnings + table.warnings
    table.choices.append(quantity_sentence(quantity.name, [each.name for each in found]))
    if several:
        table.choices.append(f"Added up the transitions and precursors of {counted(several, 'variable')}.")
    return replace(table, format="Skyline", kind="intensities", quantity=quantity.name)
