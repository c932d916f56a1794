"""The numbers behind the report's plots of drift, precision and blanks, which ``run.js`` draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._design.columns import places_in_run
from ..results import Scan
from ..run import MAX_BLANK_RATIO, MAX_RSD
from .packing import packed

_PERCENTS = np.arange(1, 100)
_RATIO_EDGES = np.linspace(-3, 1, 33)  # of the histogram, in log10; ratios beyond them are counted at the ends
_SHOWN_SAMPLES = 500  # beside the blanks; arbitrary


def _drift(scan: Scan, rows: np.ndarray) -> dict[str, Any] | None:
    """Return the places in the run and the signals of the samples and of the blanks, and which samples are QCs."""
    table = scan.run.signals
    if scan.run.order is None or table is None:
        return None
    places, restarts = places_in_run(table["order"], table.get("batch"))
    table = table.assign(place=places)
    samples, blanks = table[~table["is_blank"]].iloc[rows], table[table["is_blank"]]
    is_qc = np.zeros(scan.adata.n_obs, bool) if scan.run.qcs is None else scan.run.qcs.is_control
    return {
        "name": scan.run.order + (", batch after batch" if restarts else ""),
        "order": packed(samples["place"]),
        "signal": packed(samples["signal"]),
        "isQc": is_qc[rows].astype(int).tolist(),
        "blanks": {
            "names": list(map(str, blanks.index)),
            "order": packed(blanks["place"]),
            "signal": packed(blanks["signal"]),
        },
    }


def _precision(features: pd.DataFrame) -> dict[str, Any] | None:
    """Return the percentiles of the features' relative standard deviations in the QCs, before and after."""
    if "rsd" not in features or features[["rsd", "rsd_after"]].isna().all().any():
        return None
    curves = {name: packed(np.nanpercentile(features[name], _PERCENTS)) for name in ("rsd", "rsd_after")}
    return {"before": curves["rsd"], "after": curves["rsd_after"], "limit": MAX_RSD}


def _blanks(scan: Scan) -> dict[str, Any] | None:
    """Return the histogram of the features' levels in the blanks, and the signals of the blanks and of some samples."""
    if scan.run.blanks is None:
        return None
    ratios = scan.features["blank_ratio"].dropna().clip(10 ** _RATIO_EDGES[0], 10 ** _RATIO_EDGES[-1])
    offset = np.log10(MAX_BLANK_RATIO) - _RATIO_EDGES[abs(_RATIO_EDGES - np.log10(MAX_BLANK_RATIO)).argmin()]
    edges = _RATIO_EDGES + offset  # so that the limit is an edge
    counts = np.histogram(np.log10(ratios).clip(edges[0], edges[-1]), edges)[0]
    data = {"middles": ((edges[1:] + edges[:-1]) / 2).tolist(), "counts": counts.tolist(), "limit": MAX_BLANK_RATIO}
    if (table := scan.run.signals) is not None:
        rank = table.groupby("is_blank")["signal"].rank(method="first")
        table = table[(rank <= _SHOWN_SAMPLES / 2) | (rank % max(len(table) // _SHOWN_SAMPLES, 1) == 0)]
        data |= {
            "names": list(map(str, table.index)),
            "signal": packed(table["signal"]),
            "isBlank": table["is_blank"].tolist(),
        }
    return data


def run_data(scan: Scan, rows: np.ndarray) -> dict[str, Any]:
    """Return the data of each plot, or None for one that does not apply."""
    return {"drift": _drift(scan, rows), "precision": _precision(scan.features), "blanks": _blanks(scan)}
