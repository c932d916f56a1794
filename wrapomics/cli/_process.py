"""Shortcuts for a process that runs one command and ends. A program that calls `main` gets none of them."""

from __future__ import annotations

import ctypes
import platform
import sys
from importlib import import_module
from pathlib import Path

from .._runtime.garbage import without_collection
from ._commands import Command

# anndata imports these if they are installed, which takes longer than importing anndata itself.
_FOR_DATA_ON_DISK = ("dask", "xarray")
_HDF5 = b"\x89HDF"
# glibc's mallopt: M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD. The last is at the most that glibc allows.
_MALLOC_SETTINGS = {-1: 2**27, -2: 2**24, -3: 2**25}


def _is_read_into_memory(command: Command) -> bool:
    """Whether the command's table is a file that cannot stay on disk, and no cluster is asked for."""
    table: Path | None = getattr(command, "table", None)
    if getattr(command, "scheduler", None):
        return False
    if table is None:
        return True
    try:
        if not table.is_file():
            return False
        with table.open("rb") as file:
            return file.read(len(_HDF5)) != _HDF5
    except OSError:  # the reader says why
        return False


def _import_anndata_alone() -> None:
    hidden = [name for name in _FOR_DATA_ON_DISK if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None is Python's mark for "not installed"
    try:
        import_module("anndata")
    finally:
        for name in hidden:
            del sys.modules[name]


def _keep_freed_memory() -> None:
    """Have glibc reuse freed arrays. By default it returns them to the system, and faults each page in again."""
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        for parameter, value in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(parameter, value)


def prepare_for(command: Command, module: str) -> None:
    """Import the module that runs a command, as quickly as the command allows."""
    _keep_freed_memory()
    with without_collection():
        if _is_read_into_memory(command):
            _import_anndata_alone()
        import_module(module, __package__)
