"""Recognise a matrix that `pp.wrap` made."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._matrix import Matrix
from .._runtime.messages import option_text
from ..transforms import _resolve
from .reading import column, stored_method

_CHECKED_SIZE = 200  # rows, and columns
_MIN_EXPECTED_BEYOND = 15  # original data would show this many values beyond the bound, on average
# Of wrapped normal values, 23% lie beyond 0.8 times the bound. Unwrapped ones with 5% there also pass the bound.
_NEAR_BOUND = 0.8
_MIN_SHARE_NEAR_BOUND = 0.05


def matrix_name(layer: str | None) -> str:
    """Return the name by which ``uns`` and messages refer to a matrix."""
    return "X" if layer is None else f"layers[{layer!r}]"


def _is_result_of(adata: AnnData, matrix: Matrix, key: str, entry: Mapping[str, Any], named: bool) -> bool:
    """Return whether the matrix holds the values that the `pp.wrap` of this ``entry`` wrote.

    ``named`` says whether it wrote to this matrix. The values decide where they can, since users copy a wrapped layer
    to ``.X`` and put the original back.
    """
    params = entry["params"]
    if params["transform"] not in {"wrap", "huber"} or params.get("kind", "none") != "none":
        return named and params["transform"] != "pearson"
    names = [f"{key}_{suffix}" for suffix in ("loc", "scale", "changed")]
    if not set(names) <= set(adata.var.columns):
        return named
    loc, scale, changed = (column(adata, "var", name).to_numpy(float) for name in names)
    chosen = np.sort(np.argsort(-changed, kind="stable")[: min(_CHECKED_SIZE, int((changed > 0).sum()))])
    if len(chosen) == 0:
        return False
    block = matrix.rows(slice(0, _CHECKED_SIZE)).columns(chosen).dense()
    bound = _resolve(params["transform"], params["b"], params.get("c"))._supremum * scale[chosen]
    slack = 1e-6 * (bound + abs(loc[chosen]))
    distance = np.where(block != 0, abs(block - loc[chosen]), np.nan)
    if (distance > bound + slack).any():
        return False
    # Values that were scaled down stay within the bound too, but wrapped ones come close to it.
    reaches_bound = (distance > _NEAR_BOUND * bound).sum() >= _MIN_SHARE_NEAR_BOUND * np.isfinite(distance).sum()
    return named or (reaches_bound and changed[chosen].sum() * len(block) >= _MIN_EXPECTED_BEYOND)


def is_wrapped(adata: AnnData, matrix: Matrix, layer: str | None) -> bool:
    """Return whether the matrix holds the values of any stored `pp.wrap`."""
    return any(
        _is_result_of(adata, matrix, key, entry, matrix_name(layer) in list(entry.get("matrices", [])))
        for key, entry in adata.uns.items()
        if stored_method(adata, key) == "wrap"
    )


def check_not_wrapped(adata: AnnData, matrix: Matrix, layer: str | None) -> None:
    """Raise if the matrix holds wrapped values, in which DDC would find little and not say why."""
    if is_wrapped(adata, matrix, layer):
        raise ValueError(
            f"adata.{matrix_name(layer)} holds wrapped values, whose outliers are gone already. Look for them in the "
            f"original values, naming them with {option_text('layer')} if they are not in .X. By default pp.wrap "
            "leaves .X alone."
        )
