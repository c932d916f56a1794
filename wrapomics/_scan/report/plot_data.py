"""The numbers behind the report's interactive plots, which the scripts beside this file draw."""

from __future__ import annotations

import base64
import json
import math
import zlib
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._batches.slots import SIGNIFICANCE_LEVEL
from ..._columns import as_strata, holds_numbers, places_in_run, quantity_values
from ..._design.regression import Trait
from ..._design.study import control_mask
from ..._hidden.fitting import shares_between
from ..._matrix import Matrix
from ..._scaling.standardize import STATUS_REASONS
from ..._store.reading import column, read_matrix
from ...pl import _cellmap as colours
from ...pl._canvas import PALETTE, clustered_order
from ...pl._source import FitView, Groups
from ..findings import Finding
from ..results import CORRECTED_PCA, Scan, dropped_variables
from ..run import MAX_BLANK_RATIO, MAX_D_RATIO, MAX_RSD
from .selection import Selection, highlighted_samples
from .tables import MEASURES

_MAX_GENES = 100_000  # their names take about 0.7 MB of the page
_MAX_CORRELATED_SAMPLES = 800  # their correlations take 0.9 MB of the page
_CORRELATION_STEPS = 100  # correlations travel as whole hundredths, in a byte each
_NO_CORRELATION = -128  # the lowest int8
_PERCENTS = np.arange(1, 100)
_RATIO_EDGES = np.linspace(-3, 1, 33)  # of the histogram, in log10; ratios beyond them are counted at the ends
_SAMPLES_BESIDE_BLANKS, _DRAWN_FEATURES = 500, 3000  # more would not be legible


def _packed(values: ArrayLike, dtype: str = "<f4") -> str:
    """Return an array's bytes in base64."""
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _gene_index(scan: Scan) -> str | None:
    """Return what became of every gene, so that the report's search can answer for those that it does not list.

    It is deflated JSON in base64, or None if the genes are too many.
    """
    dropped, absent = scan.dropped, pd.Series()
    if scan.reference is not None:
        absent = dropped_variables(scan.reference, scan.adata)
    if scan.adata.n_vars + len(dropped) + len(absent) > _MAX_GENES:
        return None
    reasons = {status.name: f"set aside: {reason}" for status, reason in STATUS_REASONS.items()}
    counts = np.bincount(scan.flagged_positions[1], minlength=scan.adata.n_vars)
    fates = [
        f"flagged in {count:,} of the samples" if count else reasons.get(status, "analysed, and nothing is flagged")
        for count, status in zip(counts, scan.flags.var("status"), strict=True)
    ]
    by = "when the values were prepared" if scan.reference is None else "of the reference, so it could not be judged"
    fates += [f"left out {by}"] * len(dropped) + ["in the reference, but not in this table"] * len(absent)
    codes, texts = pd.factorize(np.array(fates, object))
    ids = list(map(str, [*scan.adata.var_names, *dropped.index, *absent.index]))
    names = list(map(str, [*scan.gene_labels(np.arange(scan.adata.n_vars)), *dropped, *absent]))
    index: dict[str, Any] = {"ids": ids, "names": None if names == ids else names}
    index |= {"fates": codes.tolist(), "texts": list(texts)}
    return base64.b64encode(zlib.compress(json.dumps(index, separators=(",", ":")).encode())).decode()


def _drift(scan: Scan, rows: np.ndarray) -> dict[str, Any] | None:
    """Return the places in the run and the signals of the samples and of the blanks, and which samples are QCs."""
    table = scan.run.signals
    if not scan.design.order or table is None:
        return None
    places, restarts = places_in_run(table["order"], table.get("batch"))
    name = scan.design.order if holds_numbers(table["order"]) else f"place in the order of {scan.design.order}"
    table = table.assign(place=places)
    samples, blanks = table[~table["is_blank"]].iloc[rows], table[table["is_blank"]]
    is_qc = control_mask(scan.design.qc_samples, scan.adata.n_obs)
    return {
        "name": name + (", batch after batch" if restarts else ""),
        "order": _packed(samples["place"]),
        "signal": _packed(samples["signal"]),
        "isQc": is_qc[rows].astype(int).tolist(),
        "blanks": {
            "names": list(map(str, blanks.index)),
            "order": _packed(blanks["place"]),
            "signal": _packed(blanks["signal"]),
        },
    }


def _precision(scan: Scan) -> dict[str, Any] | None:
    """Return the percentiles of the RSD in the QCs, before and after, and both figures of some features after."""
    features = scan.features.iloc[: scan.adata.n_vars]
    if "rsd" not in features or features[["rsd", "rsd_after"]].isna().all().any():
        return None
    drawn = np.arange(0, len(features), math.ceil(len(features) / _DRAWN_FEATURES))
    return {
        "before": _packed(np.nanpercentile(features["rsd"], _PERCENTS)),
        "after": _packed(np.nanpercentile(features["rsd_after"], _PERCENTS)),
        "names": scan.gene_labels(drawn),
        "rsd": _packed(features["rsd_after"].iloc[drawn]),
        "dRatio": _packed(features["d_ratio_after"].iloc[drawn]),
        "isImprecise": features["imprecise"].iloc[drawn].astype(int).tolist(),
        "nImprecise": int(features["imprecise"].sum()),
        "limits": [MAX_RSD, MAX_D_RATIO],
    }


def _blanks(scan: Scan, found: list[Finding]) -> dict[str, Any] | None:
    """Return the histogram of the features' levels in the blanks, and the signals of the blanks and of some samples."""
    if scan.run.blanks is None:
        return None
    ratios = scan.features["blank_ratio"].dropna()
    offset = np.log10(MAX_BLANK_RATIO) - _RATIO_EDGES[abs(_RATIO_EDGES - np.log10(MAX_BLANK_RATIO)).argmin()]
    edges = _RATIO_EDGES + offset  # so that the limit is an edge
    counts = np.histogram(np.log10(ratios[ratios.between(0, np.inf, "neither")]).clip(edges[0], edges[-1]), edges)[0]
    data = {"middles": ((edges[1:] + edges[:-1]) / 2).tolist(), "counts": counts.tolist(), "limit": MAX_BLANK_RATIO}
    data |= {"nAbsent": int((ratios == 0).sum()), "nAlone": int(np.isinf(ratios).sum())}
    if (table := scan.run.signals) is not None:
        rank = table.groupby("is_blank")["signal"].rank(method="first")
        is_drawn = (rank <= _SAMPLES_BESIDE_BLANKS / 2) | (rank % max(len(table) // _SAMPLES_BESIDE_BLANKS, 1) == 0)
        table = table[is_drawn | table.index.isin([name for each in found for name in highlighted_samples(each)])]
        data |= {
            "names": list(map(str, table.index)),
            "signal": _packed(table["signal"]),
            "isBlank": table["is_blank"].tolist(),
        }
    return data


def _stack_parts(first: Matrix, _: slice, *others: Matrix) -> np.ndarray:
    return np.array([part.dense() for part in (first, *others)])


def _read_values(matrices: list[Matrix], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Read ascending rows, and columns in any order, into an array of shape (matrices, rows, columns)."""
    ascending = np.sort(columns)
    first, *others = (matrix.rows(rows).columns(ascending) for matrix in matrices)
    values = np.concatenate(list(first.by_rows(_stack_parts, beside=others)), axis=1)
    return values[:, :, np.searchsorted(ascending, columns)]


def _shown_values(scan: Scan, shown: Selection) -> dict[str, Any]:
    """Return the values, predictions, residuals and flags of the shown samples and genes."""
    view = FitView.of_stored(scan.flags)
    matrices = [read_matrix(scan.adata), view.layer("residuals"), view.layer("flags")]
    if scan.options.published:
        values, residuals, flags = _read_values(matrices, shown.samples, shown.genes)
        predicted = values - residuals * (scan.flags.var("scale") * scan.flags.var("residual_scale"))[shown.genes]
    else:
        matrices.append(scan.flags.layer("predicted"))
        values, residuals, flags, predicted = _read_values(matrices, shown.samples, shown.genes)
        predicted = scan.on_prepared_scale(predicted, shown.samples[:, None])
    palette = (colours.MUCH_LOWER, colours.LOWER, colours.FINE, colours.HIGHER, colours.MUCH_HIGHER)
    return {
        "genes": scan.gene_labels(shown.genes),
        "ids": list(map(str, scan.adata.var_names[shown.genes])),
        "inCellmap": shown.n_cellmap_genes,
        "counts": view.counts()[shown.genes[: shown.n_cellmap_genes]].tolist(),
        "nFlagged": len(scan.flagged),
        "nWithFlags": int(np.count_nonzero(view.counts())),
        # Each gene is sorted by itself, so that no sample of the reference can be pieced together.
        "ofReference": None if scan.context is None else _packed(np.sort(scan.context.X[:, shown.genes], axis=0)),
        "cutoff": view.cutoff,
        "deepest": colours.DEEPEST,
        "colours": [colours.as_hex(rgb) for rgb in palette],
        "value": _packed(values),
        "predicted": _packed(predicted),
        "residual": _packed(residuals),
        "flag": _packed(flags, "i1"),
    }


def _column(scan: Scan, name: str, rows: np.ndarray, *, as_groups: bool = False) -> dict[str, Any]:
    """Return a column of the sheet: a quantity's values, or the names and codes of its groups."""
    labels = column(scan.adata, "obs", name)
    labels = as_strata(labels) if name == scan.design.condition else labels
    if not as_groups and name not in scan.design.other_roles and Trait.of(labels).is_quantity:
        return {"name": name, "values": _packed(quantity_values(labels)[rows])}
    groups = Groups.of(scan.adata.obs_names[rows], None, labels.iloc[rows])
    return {"name": name, "groups": [str(group) for group in groups.names], "codes": groups.codes.tolist()}


def _projections(scan: Scan, rows: np.ndarray) -> list[dict[str, Any]]:
    """Return the PCA of the prepared values, and that of the corrected ones, as far as they exist."""
    adata = scan.adata
    return [
        {"scores": _packed(adata.obsm[scores][rows]), "shares": adata.uns[key]["variance_ratio"].tolist()}
        for scores, key in (("X_pca", "pca"), (CORRECTED_PCA, CORRECTED_PCA))
        if key in adata.uns
    ]


def _reference(scan: Scan) -> dict[str, Any] | None:
    if scan.context is None:
        return None
    return {"n": scan.context.n_obs, "scores": _packed(scan.context.obsm.get("X_pca", ()))}


def _labels(scan: Scan, rows: np.ndarray, columns: list[str]) -> dict[str, list[dict[str, Any]]]:
    """Return the samples' scores in each column that was checked, and their shares in each that has mixtures."""
    if (checks := scan.checks) is None:
        return {"labels": [], "mixtures": []}

    def plotted(name: str, problem: str, values: np.ndarray) -> dict[str, Any]:
        accused = np.flatnonzero(checks.has_finding_in(name, problem)[rows]).tolist()
        return _column(scan, name, rows, as_groups=True) | {"x": _packed(values[rows]), "accused": accused}

    scored = [name for name in checks.scored_labels() if name in columns]
    mixed = [name for name in columns if checks.has_finding_in(name, "mixture").any()]
    return {
        "labels": [plotted(name, "mislabelled", checks.obs(f"swap_score_{name}")) for name in scored],
        "mixtures": [plotted(name, "mixture", checks.mixture_shares(name)) for name in mixed],
    }


def _hidden(scan: Scan, rows: np.ndarray, found: list[Finding]) -> dict[str, Any] | None:
    """Return the hidden groups, and the two hidden factors that part them best."""
    if not any(each.kind == "hidden_groups" for each in found):
        return None
    factors = np.asarray(scan.adata.obsm["hidden_factors"])
    best = np.argsort(-shares_between(factors, pd.factorize(scan.adata.obs["hidden_factors_group"])[0]))[:2]
    groups = _column(scan, "hidden_factors_group", rows) | {"name": "hidden group"}
    return groups | {"factors": [_packed(factors[rows, at]) for at in best], "numbers": (best + 1).tolist()}


def _correlations(scan: Scan, room: float) -> dict[str, Any] | None:
    if scan.checks is None or scan.adata.n_obs > _MAX_CORRELATED_SAMPLES * room**0.5:
        return None
    r = scan.checks.correlations()
    steps = np.nan_to_num(np.rint(_CORRELATION_STEPS * r), nan=_NO_CORRELATION)
    return {"hundredths": _packed(steps, "i1"), "clustered": clustered_order(r).tolist()}


def _measures(scan: Scan, rows: np.ndarray) -> list[dict[str, Any]]:
    typical = {name: None if np.isnan(value) else value for name, value in scan.typical_measures.items()}
    return [
        {"key": name, "name": heading, "format": form.lstrip("z"), "typical": typical[name]}
        | {"values": _packed(scan.measures[name].iloc[rows])}
        for name, (heading, form) in MEASURES.items()
        if name in scan.measures
    ]


def _associations(scan: Scan) -> dict[str, Any] | None:
    if scan.associations is None:
        return None
    table = scan.column_shares
    return {
        "names": list(table.index),
        "share": _packed(table["variance_share"]),
        "chance": _packed(table["variance_share_by_chance"]),
        "found": (table["qvalue"] < SIGNIFICANCE_LEVEL).tolist(),
        "overlap": _packed(scan.associations.entry["overlap"].loc[table.index, table.index]),
    }


def plot_data(scan: Scan, shown: Selection, found: list[Finding]) -> dict[str, Any]:
    """Return all that the plots need, with None for one that does not apply. Samples are in the order of the data."""
    rows, columns = shown.samples, shown.columns
    return {
        "samples": [str(name) for name in scan.adata.obs_names[rows]],
        "nSamples": scan.adata.n_obs,
        "marked": (shown.marks["words"] != "").astype(int).tolist(),
        "columns": [_column(scan, name, rows) for name in columns],
        "batch": scan.design.batch,
        "condition": scan.design.condition,
        "palette": PALETTE,
        "projections": _projections(scan, rows),
        "reference": _reference(scan),
        **_labels(scan, rows, columns),
        "hidden": _hidden(scan, rows, found),
        "confounded": list(dict.fromkeys(each.column for each in found if each.kind == "confounded")),
        "drift": _drift(scan, rows),
        "precision": _precision(scan),
        "blanks": _blanks(scan, found),
        "genes": _gene_index(scan),
        "correlations": _correlations(scan, shown.room),
        "percentiles": None if scan.checks is None else _packed(scan.checks.percentiles()[rows]),
        "measures": _measures(scan, rows),
        "associations": _associations(scan),
        "cells": _shown_values(scan, shown),
    }
