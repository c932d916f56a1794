"""The report: one HTML file that needs no network."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import pl
from .._matrix import Matrix
from .._version import __version__
from ..core._scaling.status import STATUS_REASONS
from ..pl import _colours as colours
from ..pl._source import FitView
from ._analysis import Scan
from ._findings import batch_test, sentences

_MAX_SAMPLES = 10_000
_MAX_VARIABLES = 100
_MAX_CELLS = 400_000
_TABLE_ROWS = 25
_PACKAGES = ("numpy", "scipy", "pandas", "numba", "anndata")


def _base64_float32(values: np.ndarray) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()


def _cells_of(first: Matrix, _: slice, *others: Matrix) -> np.ndarray:
    return np.array([part.dense() for part in (first, *others)])


def _plot_data(scan: Scan, batch: str | None) -> dict[str, Any]:
    """Of too many samples, the flagged ones and an even choice of the rest."""
    view = FitView.of(scan.adata, "ddc")
    n = scan.adata.n_obs
    groups = view.groups(batch)
    priority = np.random.default_rng(0).random(n) - view.outliers * (2 * view.outliers.sum() < _MAX_SAMPLES)
    rows = np.sort(np.argsort(priority)[:_MAX_SAMPLES])
    order = groups.order[np.isin(groups.order, rows)]
    columns = view.choose_variables(None, min(_MAX_VARIABLES, _MAX_CELLS // len(rows)))
    ascending = np.sort(columns)
    first, *others = (each.rows(rows).columns(ascending) for each in (scan.fit.data(), scan.predicted, view.residuals))
    cells = np.concatenate(list(first.by_rows(_cells_of, beside=others)), axis=1)
    cells = cells[:, np.searchsorted(rows, order)][:, :, np.searchsorted(ascending, columns)]
    group_of = np.searchsorted(groups.edges, np.argsort(groups.order)[order], side="right") - 1
    palette = (colours.MUCH_LOWER, colours.LOWER, colours.FINE, colours.HIGHER, colours.MUCH_HIGHER)
    return {
        "samples": [str(name) for name in view.samples[order]],
        "variables": [str(name) for name in view.variables[columns]],
        "groups": [str(name) for name in groups.names],
        "group": group_of.tolist() if groups.names else [],
        "flagged": view.outliers[order].astype(int).tolist(),
        "scores": _base64_float32(view.scores[order]),
        "cutoff": view.cutoff,
        "rowCutoff": view.row_cutoff,
        "deepest": colours.DEEPEST,
        "colours": ["#" + bytes(rgb).hex() for rgb in palette],
        **{
            name: _base64_float32(values)
            for name, values in zip(("value", "predicted", "residual"), cells, strict=True)
        },
    }


def _batch_picture(scan: Scan) -> str:
    import matplotlib.pyplot as plt

    figure = pl.batch_effects(scan.adata, show=False)[0].figure
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the table beside it has every name in full
        figure.savefig(picture, format="png", dpi=130)
    plt.close(figure)
    return base64.b64encode(picture.getvalue()).decode()


def _text(value: Any, style: str) -> str:
    return "–" if pd.isna(value) else format(value, style) if style else str(value)


def _table(table: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> dict[str, Any]:
    """``columns`` gives the heading and the number format of each column to show, if it exists."""
    shown = {name: spec for name, spec in columns.items() if name in table}
    rows = table[list(shown)].head(_TABLE_ROWS).itertuples(index=False)
    return {
        "head": [(title, bool(style)) for title, style in shown.values()],
        "rows": [[_text(value, style) for value, (_, style) in zip(row, shown.values(), strict=True)] for row in rows],
        "more": max(len(table) - _TABLE_ROWS, 0),
    }


def _tables(scan: Scan) -> dict[str, Any]:
    fit = scan.fit
    adata = scan.adata
    cells = scan.cells
    samples = adata.obs.filter(regex="^ddc_").assign(name=adata.obs_names).sort_values("ddc_score", ascending=False)
    samples["share"] = samples["ddc_n_flagged"] / samples["ddc_n_observed"]
    samples["ddc_outlier"] = samples["ddc_outlier"].map({True: "yes", False: "no"})
    genes = pd.DataFrame({"name": adata.var_names, "flags": fit.var("n_flagged")}).nlargest(_TABLE_ROWS, "flags")
    genes["higher"] = (
        cells.loc[cells["residual"] > 0, "variable"].value_counts().reindex(genes["name"], fill_value=0).to_numpy()
    )
    genes["lower"] = (
        cells.loc[cells["residual"] < 0, "variable"].value_counts().reindex(genes["name"], fill_value=0).to_numpy()
    )
    status = fit.var("status")
    aside = [
        (int(has_status.sum()), reason, ", ".join(map(str, adata.var_names[has_status][:5])))
        for code, reason in STATUS_REASONS.items()
        if (has_status := status == code.name).any()
    ]
    of_sample = {"name": ("Sample", ""), "ddc_score": ("Score", ".2f"), "ddc_pvalue": ("p", ".2g")}
    of_cell = {"sample": ("Sample", ""), "variable": ("Gene", ""), "value": ("Value", ".4g")}
    tables = {
        "samples": _table(
            samples.head(10), of_sample | {"share": ("Values flagged", ".1%"), "ddc_outlier": ("Flagged", "")}
        ),
        "genes": _table(
            genes[genes["flags"] > 0].head(15),
            {"name": ("Gene", ""), "higher": ("Higher in", ",d"), "lower": ("Lower in", ",d")},
        ),
        "cells": _table(
            cells.head(15),
            of_cell | {"predicted": ("Predicted", ".4g"), "residual": ("Residual", ".1f"), "q": ("q", ".2g")},
        ),
        "aside": _table(
            pd.DataFrame(aside, columns=list("abc")),
            {"a": ("Variables", ",d"), "b": ("Reason", ""), "c": ("Such as", "")},
        ),
    }
    if (test := batch_test(scan)) is not None:
        batches = test.entry["batches"].assign(name=test.entry["batches"].index)
        shares = {"flagged_share": ("Values flagged", ".1%"), "flagged_share_others": ("In comparable samples", ".1%")}
        tables["batches"] = _table(
            batches.sort_values("pvalue", kind="stable") if len(batches) > _TABLE_ROWS else batches,
            {
                "name": ("Batch", ""),
                "n_samples": ("Samples", ",d"),
                **shares,
                "variance_share": ("Share of variance", ".1%"),
            }
            | {"pvalue": ("p", ".2g"), "pvalue_adjusted": ("Adjusted p", ".2g")},
        )
    return tables


def render(scan: Scan, title: str, command: str, notes: list[str]) -> str:
    """Jinja escapes all text, and the script gets its data as JSON."""
    import jinja2
    from plotly.offline import get_plotlyjs

    test = batch_test(scan)
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    template = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined).get_template(
        "report.html"
    )
    return template.render(
        title=title,
        findings=sentences(scan),
        data=_plot_data(scan, test.entry["params"]["batch_key"] if test else None),
        n_samples=scan.adata.n_obs,
        calibrated=scan.fit.params["calibrated"],
        batch_picture=_batch_picture(scan) if test else None,
        tables=_tables(scan),
        steps=[scan.adata.uns["read"]["summary"], *scan.steps],
        notes=notes,
        command=command,
        versions={"wrapomics": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES},
        plotly=get_plotlyjs(),
    )
