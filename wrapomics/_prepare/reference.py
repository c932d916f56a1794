"""Find the result that a ``reference=`` holds, and the values of new samples that it is to be applied to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from anndata import AnnData

from .._new_data import match_names
from .._stats import row_quantiles
from .._store.reading import check_anndata, read_matrix, stored_method
from .._store.result import StoredResult
from .._values.normalizing import MIN_REFERENCE_VARIABLES
from .slots import has_changed, have_one_scale, prepared_kind

_SAMPLED_ROWS, _SAMPLED_VARIABLES = 200, 2000  # for a typical depth; arbitrary
_MIN_SHIFT = 0.05  # in log2; parts of one study differ by less, and an ordinary gene's noise is four times this


def key_in_reference(reference: AnnData, keys: Sequence[str | None], changed: list[str], mask_var: object) -> str:
    """Return the key of the reference's result, and refuse the ``changed`` options of a fit, which it would ignore.

    ``keys`` are the user's ``reference_key``, the ``key_added``, and the method's default.
    """
    check_anndata(reference, "reference")
    if changed := changed + ["mask_var"] * (mask_var is not None):
        raise ValueError(
            f"With reference=, the stored model decides {', '.join(changed)}. Set it when you fit the reference."
        )
    asked, own, default = keys
    return str(asked or (own if own in reference.uns else default))


def _typical_values(adata: AnnData, columns: np.ndarray) -> np.ndarray:
    ascending, places = np.unique(columns, return_inverse=True)
    return row_quantiles(read_matrix(adata).columns(ascending).sample(_SAMPLED_ROWS, 0)[0].dense().T, 0.5)[places]


def _depth_shift(adata: AnnData, reference: AnnData) -> float:
    """Return how far ``.X`` lies above the reference's, if `pp.prepare` left each at its own typical depth."""
    kind = prepared_kind(adata)
    if kind not in {"counts", "intensities"} or kind != prepared_kind(reference) or reference.X is None:
        return 0.0
    if have_one_scale(adata, reference):
        return 0.0
    theirs = match_names(reference.var_names, adata.var_names)
    ours = np.flatnonzero(theirs >= 0)
    ours = ours[:: len(ours) // _SAMPLED_VARIABLES + 1]
    if len(ours) < MIN_REFERENCE_VARIABLES or ("original" in reference.layers and has_changed(reference)):
        return 0.0
    new, old = _typical_values(adata, ours), _typical_values(reference, theirs[ours])
    is_high = new + old >= row_quantiles((new + old)[None], 0.5)  # where the pseudo-count does not matter
    shift = float(np.median((new - old)[is_high])) if is_high.any() else 0.0
    return shift if abs(shift) >= _MIN_SHIFT else 0.0


def new_values(adata: AnnData, reference: StoredResult, layer: str | None) -> tuple[str | None, float, list[str]]:
    """Return the layer that a reference's model is applied to, what to add to the model's levels, and notes.

    It is the ``layer`` that the user named, or else the one that the reference was fitted on.
    """
    fitted_layer = reference.params.get("layer")
    if layer is not None or (fitted_layer in adata.layers and fitted_layer is not None):
        return layer or fitted_layer, 0.0, []
    if fitted_layer == "original" and prepared_kind(adata) is None:  # so .X has not been prepared
        return None, 0.0, []
    if fitted_layer == "original" and prepared_kind(adata) != "none":
        raise ValueError(
            "The reference was fitted on values as they were measured, but this data was prepared and has lost "
            "layers['original']. Pass it as it was read."
        )
    if fitted_layer is not None and stored_method(reference.adata, fitted_layer) == "correct_batches":
        raise ValueError(
            f"The reference was fitted on its corrected values in layers[{fitted_layer!r}], which this data lacks. Run "
            "pp.correct_batches with the same reference first."
        )
    if fitted_layer is not None:
        note = f"The reference was fitted on its layer {fitted_layer!r}, which this data lacks, so .X was used."
        return None, 0.0, [note]
    shift = _depth_shift(adata, reference.adata)
    note = f"The new samples were prepared at {2**shift:.2g} times the reference's depth, which was allowed for."
    return None, shift, [note] if shift else []
