"""Write an h5ad file's elements compressed without loss, by the shuffle and gzip filters that every HDF5 reader has.

HDF5 would apply them on one thread, and search for repeats that measured numbers do not have. So the chunks are
compressed here, on all our threads, and handed to it ready.
"""

from __future__ import annotations

import zlib
from typing import Any

import anndata
import numpy as np
from scipy import sparse

from ..._runtime.parallel import parallel_stream, spans
from ..._types import StoreItem

_CHUNK_BYTES = 2**19  # within the 1 MB that HDF5 caches by default
_MIN_BYTES = 2**16  # a smaller array would not repay the index of its chunks


def _deflated(chunk: np.ndarray) -> bytes:
    """Return a chunk as the two filters store it: the numbers' first bytes, then their second ones, in zlib's form."""
    compressor = zlib.compressobj(1, strategy=zlib.Z_RLE)
    planes = np.ascontiguousarray(chunk.view(np.uint8).reshape(-1, chunk.itemsize).T)
    return compressor.compress(planes.data) + compressor.flush()


def _write_array(group: StoreItem, name: str, source: np.ndarray) -> StoreItem:
    """Write an array of numbers as a dataset, compressed in chunks of whole rows if it is large, and return that."""
    if source.nbytes < _MIN_BYTES:
        return group.create_dataset(name, data=source)
    rows = int(np.clip(_CHUNK_BYTES * len(source) // source.nbytes, 1, len(source)))
    shape = (rows, *source.shape[1:])
    target = group.create_dataset(name, source.shape, source.dtype, chunks=shape, shuffle=True, compression="gzip")

    def compress(span: slice) -> bytes:
        chunk = np.zeros(shape, source.dtype)  # the last one too is stored whole
        chunk[: span.stop - span.start] = source[span]
        return _deflated(chunk)

    parts = spans(len(source), rows)
    for span, data in zip(parts, parallel_stream(compress, parts, "Writing"), strict=True):
        target.id.write_direct_chunk((span.start,) + (0,) * (source.ndim - 1), data)
    return target


def _is_plain_dict(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(key, str) and key and "/" not in key for key in value)


def write_compressed(group: StoreItem, name: str, value: Any) -> None:
    """Write what `anndata.io.write_elem` does, with arrays of numbers and sparse matrices compressed."""
    if type(value) is np.ndarray and value.dtype.kind in "iuf" and value.nbytes >= _MIN_BYTES:
        _write_array(group, name, value).attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    elif sparse.issparse(value) and value.format in {"csr", "csc"}:
        parts = group.create_group(name)
        parts.attrs.update(
            {"encoding-type": f"{value.format}_matrix", "encoding-version": "0.1.0", "shape": value.shape}
        )
        for field in ("data", "indices", "indptr"):
            _write_array(parts, field, getattr(value, field))
    elif _is_plain_dict(value):
        items = group.create_group(name)
        items.attrs.update({"encoding-type": "dict", "encoding-version": "0.1.0"})
        for key, item in value.items():
            write_compressed(items, key, item)
    else:
        anndata.io.write_elem(group, name, value)
