"""Choose how a scan holds its values and its results, in memory and in its file."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .._matrix import Matrix
from .._prepare.slots import prepared_kind
from .._runtime.memory import available_bytes
from .._store.reading import read_matrix
from .._types import Values

LARGE = 2**24  # values; the results of so many take 1.5 GB in float64
_BYTES_PER_VALUE = 64  # twice what the layers of a large scan take
_ROUNDING = 1e-4  # of a variable's range, by which float32 may move a value
_UNITLESS = ("_residuals", "_pvalues", "_qvalues", "_log2_fold_changes")
_LARGEST = 1e37  # within float32
_DENSE_DDC_LAYERS = ("ddc_residuals", "ddc_pvalues", "ddc_fingerprints")


def _suits_float32(part: Matrix, _: slice) -> bool:
    """Return whether rounding to float32 leaves each variable's values well apart."""
    values = np.where(np.isfinite(block := part.dense()), block, np.nan)
    ranges = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    with np.errstate(over="ignore"):
        errors = np.fmax.reduce(abs(values.astype(np.float32) - values), axis=0)
    return not ((errors > _ROUNDING * ranges) & (ranges > 0)).any()


def _compact(matrix: Matrix) -> Values:
    """Return the values in memory, dense unless most are zeros, and as float32 unless that would blur them."""
    matrix = matrix.loaded()
    is_narrowed = matrix.dtype == np.float32 or all(matrix.by_columns(_suits_float32))
    values = matrix.as_input_type(matrix.values.astype(np.float32 if is_narrowed else np.float64, copy=False))
    return values.toarray() if matrix.is_sparse and not matrix.is_large_and_sparse else values


def compact_if_large(adata: AnnData) -> None:
    """Hold the values of a large study so that its results take little time and room.

    Values on disk are loaded, as each use of a lazy result computes it again. They stay if the results would not fit.
    """
    matrix, size = read_matrix(adata), adata.n_obs * adata.n_vars
    if size <= LARGE:
        return
    if not matrix.in_memory and (matrix.is_on_cluster or _BYTES_PER_VALUE * size > available_bytes()):
        return
    values = _compact(matrix)
    del matrix
    adata.X = None  # anndata would else copy the new values into the old array
    adata.X = values
    if "original" in adata.layers:
        adata.layers["original"] = _compact(read_matrix(adata, "original"))


def drop_scoring_layers(adata: AnnData) -> None:
    """Remove from a large study the dense layers of a FastDDC fit that only scores samples, which are mostly NaN."""
    if adata.n_obs * adata.n_vars > LARGE:
        for name in _DENSE_DDC_LAYERS:
            adata.layers.pop(name, None)


def _narrowed_layer(name: str, values: Values) -> Values:
    """Return a dense layer of residuals, p-values or fold changes in float32, and any other layer as it is."""
    if not name.endswith(_UNITLESS) or not isinstance(values, np.ndarray) or values.dtype == np.float32:
        return values
    least = np.finfo(np.float32).tiny if name.endswith(("_pvalues", "_qvalues")) else -_LARGEST
    return np.clip(values, least, _LARGEST, out=np.empty_like(values, np.float32))


def _with_layers(adata: AnnData, layers: dict[str, Values], varp: dict[str, Values]) -> AnnData:
    others = {slot: dict(getattr(adata, slot)) for slot in ("uns", "obsm", "varm", "obsp")}
    return AnnData(adata.X, obs=adata.obs, var=adata.var, layers=layers, varp=varp, **others)


def narrowed(adata: AnnData) -> AnnData:
    """Return the results with float32 for all that has no unit, and for counts. Other values keep their precision."""
    layers = {name: _narrowed_layer(name, adata.layers[name]) for name in adata.layers if name is not None}
    counts = layers.get("original") if prepared_kind(adata) == "counts" else None
    if (
        isinstance(counts, np.ndarray)
        and counts.dtype != np.float32
        and np.array_equal(counts, counts.astype(np.float32), equal_nan=True)
    ):
        layers |= {
            name: layers[name].astype(np.float32) for name in ("original", "outliers_predicted") if name in layers
        }
    return _with_layers(adata, layers, {name: graph.astype(np.float32) for name, graph in adata.varp.items()})


def users_copy(adata: AnnData) -> AnnData:
    """Return a copy of the results. That of a large study shares the dense layers, which are then read-only."""
    if adata.n_obs * adata.n_vars <= LARGE:
        return adata.copy()
    shared = {name: own.view() for name, own in adata.layers.items() if name and isinstance(own, np.ndarray)}
    others = {name: own for name, own in adata.layers.items() if name and name not in shared}
    copy = _with_layers(adata, others, dict(adata.varp)).copy()
    for name, values in shared.items():
        values.flags.writeable = False
        copy.layers[name] = values
    return copy
