"""Matrices in HDF5 files and zarr stores, as Dask arrays."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from .._runtime.parallel import spans
from .._types import StoreItem, Values
from .dask_graph import Graph, require_dask
from .indices import check_indices, check_starts
from .sources import HDF5Source, ZarrSource

_CHUNK_VALUES = 2**22  # a block; arbitrary, and it changes no result


def is_on_disk(data: object) -> bool:
    """Return whether this is a matrix in an HDF5 file or a zarr store, without importing their libraries."""
    module = type(data).__module__
    return module.startswith(("h5py.", "zarr.", "anndata._core.sparse_dataset")) and hasattr(data, "shape")


def _read_block(source: HDF5Source | ZarrSource, rows: slice, columns: slice) -> Values:
    from anndata.io import sparse_dataset

    with source.opened() as item:
        if hasattr(item, "dtype"):
            return np.asarray(item[rows, columns])
        stored = sparse_dataset(item)
        block = check_indices(stored[rows] if stored.format == "csr" else stored[:, columns])
        return sparse.csr_matrix(block) if stored.format == "csr" else sparse.csc_matrix(block)


def lazily(item: StoreItem) -> Values:
    """Return a Dask array for a stored dense array, or for the group of a sparse one.

    Its chunks hold a few million values, and follow the stored ones.
    """
    require_dask()
    item = getattr(item, "group", item)
    if hasattr(item, "dtype"):
        if len(item.shape) != 2:
            return item[...]
        n, d = item.shape
        example = np.empty((0, 0), item.dtype)
        down, across = item.chunks or (1, max(d, 1))
        width = min(max(_CHUNK_VALUES // down // across, 1) * across, max(d, 1))
        height = max(_CHUNK_VALUES // width // down, 1) * down
    else:
        is_legacy = "h5sparse_format" in item.attrs  # as anndata wrote it before version 0.7
        n, d = map(int, item.attrs["h5sparse_shape" if is_legacy else "shape"])
        values = item["data"]
        by_rows = item.attrs["h5sparse_format" if is_legacy else "encoding-type"] in {"csr", b"csr", "csr_matrix"}
        check_starts(item["indptr"][...], n if by_rows else d, min(values.shape[0], item["indices"].shape[0]))
        share = _CHUNK_VALUES / max(values.shape[0], 1)
        height, width = (int(n * share), d) if by_rows else (n, int(d * share))
        example = (sparse.csr_matrix if by_rows else sparse.csc_matrix)((0, 0), dtype=values.dtype)
    source = HDF5Source.of(item) if hasattr(item, "file") else ZarrSource.of(item)
    rows, columns = (spans(total, max(size, 1)) or [slice(0, 0)] for total, size in ((n, height), (d, width)))
    graph = Graph()
    keys = [graph.add(partial(_read_block, source, top, left)) for top in rows for left in columns]
    return graph.array(keys, tuple(tuple(span.stop - span.start for span in axis) for axis in (rows, columns)), example)
