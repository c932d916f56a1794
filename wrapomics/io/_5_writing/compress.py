"""Compress an h5ad file without loss, by the shuffle and gzip filters that every HDF5 reader has.

HDF5 would apply them on one thread, and search for repeats that measured numbers do not have. So the chunks are
compressed here, on all our threads, and handed to it ready.
"""

from __future__ import annotations

import zlib
from pathlib import Path

import h5py
import numpy as np

from ..._runtime.parallel import parallel_stream, spans
from ..._types import StoreItem
from .hdf5 import writable_hdf5

_CHUNK_BYTES = 2**19  # within the 1 MB that HDF5 caches by default
_MIN_BYTES = 2**16  # a smaller array would not repay the index of its chunks


def _deflated(chunk: np.ndarray) -> bytes:
    """Return a chunk as the two filters store it: the numbers' first bytes, then their second ones, in zlib's form."""
    compressor = zlib.compressobj(1, strategy=zlib.Z_RLE)
    planes = np.ascontiguousarray(chunk.view(np.uint8).reshape(-1, chunk.itemsize).T)
    return compressor.compress(planes.data) + compressor.flush()


def _copy_array(source: StoreItem, group: StoreItem, name: str) -> StoreItem:
    """Write a compressed copy of a dataset of numbers, in chunks of whole rows, and return it."""
    rows = int(np.clip(_CHUNK_BYTES * len(source) // source.nbytes, 1, len(source)))
    shape = (rows, *source.shape[1:])
    target = group.create_dataset(name, source.shape, source.dtype, chunks=shape, shuffle=True, compression="gzip")

    def compress(span: slice) -> bytes:
        chunk = np.zeros(shape, source.dtype)  # the last one too is stored whole
        chunk[: span.stop - span.start] = source[span]
        return _deflated(chunk)

    parts = spans(len(source), rows)
    for span, data in zip(parts, parallel_stream(compress, parts), strict=True):
        target.id.write_direct_chunk((span.start,) + (0,) * (source.ndim - 1), data)
    return target


def _copy_group(source: StoreItem, target: StoreItem) -> None:
    target.attrs.update(source.attrs)
    for name, item in list(source.items()):  # h5py's iterator holds the lock that our threads need for reading
        if isinstance(item, h5py.Group):
            _copy_group(item, target.create_group(name))
        elif item.dtype.kind in "iuf" and item.ndim and item.nbytes >= _MIN_BYTES:
            _copy_array(item, target, name).attrs.update(item.attrs)
        else:
            source.copy(item, target, name)


def compress_h5ad(path: Path) -> None:
    """Replace an h5ad file by a compressed copy. Its folder serves as scratch space."""
    packed = path.with_suffix(".packed")
    with h5py.File(path, "r") as source, writable_hdf5(packed) as target:
        _copy_group(source, target)
    packed.replace(path)
