"""Matrices in HDF5 files and zarr stores, as Dask arrays that check on every read that the data is still the same.

A lazy matrix is read long after it was opened, perhaps by another machine. By then its file may have been replaced by
one with other rows, or its zarr store may be out of reach, and zarr reads an absent chunk as zeros.
"""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._runtime.parallel import spans
from .._types import StoreItem, Values
from .in_memory import check_indices, check_starts
from .lazy import Graph, require_dask


class SourceChangedError(OSError):
    """The file or store behind a lazy matrix is gone, or is not the one that was opened."""


@dataclass(frozen=True)
class _Stamp:
    """What tells a file from a later one at the same path."""

    path: str
    host: str
    inode: int  # compared on the same host only, as some network file systems number files anew on each
    size_and_time: tuple[int, int] | None  # None while the user has the file open for writing

    @classmethod
    def of(cls, path: str, status: os.stat_result, *, is_writable: bool = False) -> _Stamp:
        size_and_time = None if is_writable else (status.st_size, status.st_mtime_ns)
        return cls(path, platform.node(), status.st_ino, size_and_time)

    def check(self) -> None:
        try:
            status = os.stat(self.path)
        except OSError:
            raise _not_found(self.path) from None
        is_other_file = self.host == platform.node() and status.st_ino != self.inode
        if is_other_file or self.size_and_time not in {None, (status.st_size, status.st_mtime_ns)}:
            raise SourceChangedError(
                f"{self.path!r} has changed since the lazy data was read from it, so its values may no longer match "
                "the names. Read it again."
            )


def _not_found(path: str) -> SourceChangedError:
    return SourceChangedError(
        f"Lazy data is read from {path!r}, which {platform.node()} cannot find. If it was moved, read it again. On a "
        "cluster, all workers must see it under that path."
    )


@dataclass(frozen=True)
class HDF5Source:
    """An array or group in an HDF5 file. An open file cannot go to another process, so each task opens it by name."""

    stamp: _Stamp
    name: str

    @classmethod
    def of(cls, item: StoreItem) -> HDF5Source:
        """Take the address of an open h5py object, and the stamp of the file that it has open."""
        file = item.file
        path = os.path.abspath(file.filename)
        status = os.fstat(file.id.get_vfd_handle()) if file.driver == "sec2" else os.stat(path)
        return cls(_Stamp.of(path, status, is_writable=file.mode != "r"), item.name)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the h5py object, and raise if the file changes before or while it is read."""
        import h5py

        self.stamp.check()
        try:
            file = h5py.File(self.stamp.path, "r")
        except BlockingIOError:  # the user's own process has it open for writing
            file = h5py.File(self.stamp.path, "r", locking=False)
        with file:
            yield file[self.name]
        self.stamp.check()


@dataclass(frozen=True)
class ZarrSource:
    """An array or group in a zarr store. If that is a local folder, it has an absolute path and a stamp."""

    item: StoreItem
    stamp: _Stamp | None = None

    @classmethod
    def of(cls, item: StoreItem) -> ZarrSource:
        """Take the address of an open zarr object, and the stamp of its metadata, which any rewrite replaces."""
        import zarr

        if not isinstance(item.store, zarr.storage.LocalStore):
            return cls(item)
        root = Path(item.store.root).absolute()
        array = root / item.path / ("" if hasattr(item, "dtype") else "data")
        metadata = array / ("zarr.json" if item.metadata.zarr_format == 3 else ".zarray")
        if not metadata.is_file():
            raise _not_found(str(metadata.parent))
        if root != item.store.root:
            item = zarr.open(root, mode="r", path=item.path)
        return cls(item, _Stamp.of(str(metadata), metadata.stat()))

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the zarr object, and raise if the store is absent or changes before or while it is read."""
        if self.stamp is not None:
            self.stamp.check()
        yield self.item
        if self.stamp is not None:
            self.stamp.check()


def check_zarr_stores(array: Values) -> None:
    """Raise if another library's Dask array reads from a local zarr store that is gone, as far as its graph shows."""
    if "zarr" not in sys.modules:
        return
    import zarr

    held = []
    for name, layer in getattr(array.dask, "layers", {}).items():
        if str(name).startswith("original-"):  # from `dask.array.from_zarr`
            held += [getattr(node, "value", node) for node in layer.values()]
        elif str(name).startswith("make_dask_chunk-"):  # from anndata's reader of sparse matrices
            functions = [value for value, _ in getattr(layer, "indices", ()) if isinstance(value, partial)]
            held += [getattr(argument, "group", None) for function in functions for argument in function.args]
    for item in held:
        if isinstance(item, zarr.Array | zarr.Group) and isinstance(item.store, zarr.storage.LocalStore):
            folder = Path(item.store.root, item.path).absolute()
            if not folder.is_dir():
                raise _not_found(str(folder))


_CHUNK_VALUES = 2**22  # it changes no result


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
