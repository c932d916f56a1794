"""Keep a correction's drift with the samples at which it was estimated. In a short run it would span their values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core._linear.columns import label_codes, run_order
from .own_rows import fit_rows, of_rows, on_rows, present_rows
from .reading import column

_MIN_POINTS = 0.75  # the share of a batch's points from which its smooth curve is still interpolated; arbitrary


def move_drift_to_samples(adata: AnnData, state: Mapping[str, Any], order: str | None) -> dict[str, Any]:
    """Take the values of the curves out of a correction's ``state``, and return them for ``obsm``."""
    if order is None or not len((step := state["batches_0"])["curves"]["place"]):
        return {"drift": None, "drift_point": None}
    curves, places = step["curves"], run_order(column(adata, "obs", order))
    is_one_run = len(step["batches"]) == 1 and step["column"] not in adata.obs
    batch = 0 if is_one_run else label_codes(step["batches"], column(adata, "obs", step["column"]))
    samples = pd.DataFrame({"batch": batch, "place": places}).drop_duplicates().reset_index()
    rows = pd.DataFrame({name: curves[name] for name in ("batch", "place")}).merge(samples)["index"].to_numpy()
    return {"drift": on_rows(curves.pop("values").T, rows, adata.n_obs), "drift_point": fit_rows(rows, adata.n_obs)}


def with_drift(adata: AnnData, key: str, state: dict[str, Any]) -> dict[str, Any]:
    """Put the curves back into a stored ``state``, through the samples that are still there."""
    curves = state.get("batches_0", {}).get("curves")
    if curves is None or "values" in curves:  # as in format 1, or without drift
        return state
    rows, points = present_rows(adata.obsm.get(f"{key}_drift_point", np.empty(0)))
    points, first = np.unique(points, return_index=True)
    fitted = np.bincount(curves["batch"])
    if (np.bincount(curves["batch"][points], minlength=len(fitted)) < _MIN_POINTS * fitted).any():
        raise ValueError(
            "The reference has lost too many of the samples that its drift was estimated at. Pass the whole cohort as "
            "the reference, or correct the rest again."
        )
    values = of_rows(adata.obsm[f"{key}_drift"], rows[first]).T
    curves.update(batch=curves["batch"][points], place=curves["place"][points], values=values)
    return state
