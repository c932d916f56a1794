"""Addresses of matrices on disk, which prove on every read that they still lead to the same data.

A lazy matrix is read long after it was opened, perhaps by another machine. By then its file may have been replaced by
one with other rows, or its zarr store may be out of sight, and zarr reads an absent chunk as zeros.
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

from .._types import StoreItem, Values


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
                f"the "
                "names. Read it again."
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
