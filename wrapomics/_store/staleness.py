"""Tell whether a matrix is still the one that a stored result was made from.

A value's fingerprint is asinh(z) in steps of 1/1024, as int16, where z is its z-score under the fit. As a layer, the
fingerprints follow any subset or reordering of samples and genes. They survive a change between float64 and float32,
and show any change above about 0.2% of a gene's scale. All of this is part of the stored format.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._matrix import Matrix
from .._runtime.messages import option_text
from .._types import Values
from ..transforms import _resolve
from .reading import column, matrix_name, stored_method

if TYPE_CHECKING:
    from anndata import AnnData

_STEPS_PER_UNIT = 1024  # of asinh(z); it is part of the stored format
_LARGEST = 32_000  # within int16
_GAP = -32_768  # the lowest int16


@dataclass(frozen=True)
class Fingerprinter:
    """Makes and checks the fingerprints of the variables ``usable``, which have this location and scale."""

    usable: np.ndarray
    loc: np.ndarray
    scale: np.ndarray

    def _of_part(self, part: Matrix) -> np.ndarray:
        data = part.columns(self.usable)
        out = np.empty(data.shape, np.int16)

        def fill(piece: Matrix, span: slice) -> None:
            values = piece.dense()
            with np.errstate(over="ignore"):
                z = ((values - self.loc[span]) / self.scale[span]).astype(np.float32)
            steps = np.clip(np.rint(_STEPS_PER_UNIT * np.arcsinh(z)), -_LARGEST, _LARGEST)
            out[:, span] = np.where(np.isfinite(values), steps, _GAP)

        data.by_columns(fill)
        return out

    def _layer_part(self, part: Matrix, _: slice) -> Values:
        return part.embed(self._of_part(part), self.usable, 0)

    def layer(self, matrix: Matrix) -> Values:
        """Return the fingerprints in the matrix's shape and kind of container, with 0 for the other variables."""
        return matrix.map_parts(self._layer_part)

    def agrees(self, part: Matrix, _: slice, stored: Matrix) -> bool:
        """Return whether every value in these rows still has its ``stored`` fingerprint."""
        if len(self.usable) == 0:
            return True
        difference = self._of_part(part) - stored.columns(self.usable).dense()
        return bool((abs(difference) <= 1).all())  # rounding may move a value by one step


_CHECKED_SIZE = 200  # rows, and columns
_MIN_EXPECTED_BEYOND = 15  # original data would show this many values beyond the bound, on average
# Of wrapped normal values, 23% lie beyond 0.8 times the bound. Unwrapped ones with 5% there also pass the bound.
_NEAR_BOUND = 0.8
_MIN_SHARE_NEAR_BOUND = 0.05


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
