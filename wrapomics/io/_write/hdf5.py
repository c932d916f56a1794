"""Open an HDF5 file for writing, so that a full disk ends in an error and not in a crash."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

_ERRNO = re.compile(r"errno = (\d+)")  # in HDF5's messages


def _open(path: Path, *, is_new: bool) -> h5py.File:
    """Open the file without HDF5's buffers for values.

    They are written when a dataset is closed. If that fails, HDF5 keeps a freed dataset, and crashes on it later.
    """
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(0)
    slots, chunks, _, preemption = access.get_cache()
    access.set_cache(slots, chunks, 0, preemption)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)  # as h5py does, for old readers
    name = os.fsencode(path)
    if is_new:
        return h5py.File(h5py.h5f.create(name, h5py.h5f.ACC_TRUNC, fapl=access))
    return h5py.File(h5py.h5f.open(name, h5py.h5f.ACC_RDWR, fapl=access))


@contextmanager
def writable_hdf5(path: Path, *, is_new: bool = True) -> Iterator[h5py.File]:
    """Yield the open file. A failure of the system becomes a short `OSError` that names the file."""
    try:
        file = _open(path, is_new=is_new)
        try:
            yield file
        except BaseException:
            with suppress(OSError, RuntimeError):  # the first error is the one to report
                file.close()
            raise
        file.close()
    except (OSError, RuntimeError) as error:
        if (found := _ERRNO.search(str(error))) is None:
            raise
        raise OSError(int(found[1]), f"Could not write {path.name!r}: {os.strerror(int(found[1]))}") from error
