"""Matrices in HDF5 files and zarr stores, as Dask arrays."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._runtime.parallel import spans
from .dask_graph import Graph, require_dask

_CHUNK_VALUES = 2**22


def is_on_disk(data: Any) -> bool:
    """Return whether this is a matrix in an HDF5 file or a zarr store, without importing their libraries."""
    module = type(data).__module__
    return module.startswith(("h5py.", "zarr.", "anndata._core.sparse_dataset")) and hasattr(data, "shape")


@contextmanager
def _opened(address: Any) -> Iterator[Any]:
    """Open the array or group at this address. An open HDF5 file cannot go to another process, so it goes by name."""
    if not isinstance(address, tuple):
        yield address
        return
    import h5py

    try:
        file = h5py.File(address[0], "r")
    except BlockingIOError:  # the user's own process has it open for writing
        file = h5py.File(address[0], "r", locking=False)
    with file:
        yield file[address[1]]


def _read_block(address: Any, rows: slice, columns: slice) -> Any:
    from anndata.io import sparse_dataset

    with _opened(address) as item:
        if hasattr(item, "dtype"):
            return np.asarray(item[rows, columns])
        stored = sparse_dataset(item)
        return sparse.csr_matrix(stored[rows]) if stored.format == "csr" else sparse.csc_matrix(stored[:, columns])


def lazily(item: Any) -> Any:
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
        n, d = map(int, item.attrs["shape"])
        values = item["data"]
        by_rows = item.attrs["encoding-type"] == "csr_matrix"
        share = _CHUNK_VALUES / max(values.shape[0], 1)
        height, width = (int(n * share), d) if by_rows else (n, int(d * share))
        example = (sparse.csr_matrix if by_rows else sparse.csc_matrix)((0, 0), dtype=values.dtype)
    address = (os.path.abspath(item.file.filename), item.name) if hasattr(item, "file") else item
    rows, columns = (spans(total, max(size, 1)) or [slice(0, 0)] for total, size in ((n, height), (d, width)))
    graph = Graph()
    keys = [graph.add(partial(_read_block, address, top, left)) for top in rows for left in columns]
    return graph.array(keys, tuple(tuple(span.stop - span.start for span in axis) for axis in (rows, columns)), example)
