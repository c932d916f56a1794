"""The decorators that compile kernels: on first use, without the GIL, and cached where possible.

Numba runs whatever it finds in its cache, so one damaged file would crash every later process. Hence a checksum is kept
beside each kernel's files, and a kernel that does not match it is compiled again.
"""

from __future__ import annotations

import os
import subprocess
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding

from .._runtime.parallel import is_quiet, tell, thread_count
from .lanes import CPU_FEATURES

_Function = TypeVar("_Function", bound=Callable[..., Any])

# A kernel's annotations fix each array's Numba type. Left to inference, every mix of layouts and
# read-only flags would be compiled anew, and a kernel could write into its input.
In: TypeAlias = np.ndarray
Out: TypeAlias = np.ndarray
StridedIn: TypeAlias = np.ndarray
StridedOut: TypeAlias = np.ndarray
_ROLES = {"In": ("C", True), "Out": ("C", False), "StridedIn": ("A", True), "StridedOut": ("A", False)}
# A truth value for which a kernel is compiled twice, each time with one branch alone. In the kernel, false is None,
# since Numba drops a branch only for a test such as ``if has_gaps is None``.
Switch: TypeAlias = bool | None

# Numba compiles a helper again for each literal and each width of integer that it is given.
intp: Any = np.intp

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_HELPER_OPTIONS = dict(_OPTIONS)
# The versions with which the shortcuts passed tests/kernels/test_compiling.py. Any other uses Numba's public interface.
_HAS_SHORTCUTS = (0, 61) <= numba.version_info.short <= (0, 68)
if _HAS_SHORTCUTS:
    from . import shortcuts

    _OPTIONS |= shortcuts.KERNEL_OPTIONS
    _HELPER_OPTIONS |= shortcuts.HELPER_OPTIONS

_lock = threading.Lock()
_before_compiling: list[Callable[[], None]] = []  # each is called once


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast(_Function, numba.njit(**_HELPER_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile a helper for an inner loop, whose vectors must stay in registers."""
    return cast(_Function, numba.njit(forceinline=True, **_HELPER_OPTIONS)(function))


def cache_folder(function: Callable[..., Any] = helper) -> str | None:
    """Return the folder for a kernel, by default for any of ours, or None if there is none that can be written."""
    try:
        return str(numba.njit(cache=True)(function).stats.cache_path)
    except RuntimeError:
        return None


@cache
def _build_checksum() -> int:
    """Return a checksum of what all machine code depends on. Numba would miss a change in a helper's file."""
    sources = b"".join(source.read_bytes() for source in sorted(Path(__file__).parent.glob("*.py")))
    target = numba.__version__, sys.version, numba.config.CPU_NAME or binding.get_host_cpu_name(), CPU_FEATURES
    return zlib.crc32(sources + str(target).encode())


def _cached_files(folder: str, name: str) -> list[Path]:
    return sorted(Path(folder).glob(f"*.{name}-*.nb[ci]"))


def _checksum(folder: str, name: str) -> bytes:
    return b"%08x" % zlib.crc32(b"".join(path.read_bytes() for path in _cached_files(folder, name)))


def _is_intact(folder: str, name: str) -> bool:
    """Return whether the folder holds this kernel as it was saved."""
    try:
        return Path(folder, f"{name}.crc").read_bytes() == _checksum(folder, name)
    except OSError:
        return False


@cache
def _announce_once() -> None:
    tell("compiling kernels for this machine; later runs reuse them.")


@contextmanager
def compiling_ahead(code: str) -> Iterator[None]:
    """If the block has to compile a kernel, let another process run ``code``, which uses those that will come later.

    Numba compiles on one core, so this is the only use for a second. The block finds them in the cache, or else
    compiles them itself. The process ends with the block.
    """

    def start() -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with suppress(OSError):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-Pc", code], env=environment, **silent))
            stack.callback(process.kill)

    with ExitStack() as stack:
        stack.callback(_before_compiling.clear)
        if thread_count() > 1:
            _before_compiling.append(start)
        yield


@cache
def _load_or_compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Return a kernel for these types: from a cache if it is intact there, and else compiled and if possible saved."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("wrapomics runs only as compiled code, so unset the environment variable NUMBA_DISABLE_JIT.")
    # Numba names its files by this. With a name for each signature and build, processes never mix up their entries.
    name = function.__qualname__ = f"{function.__name__}_{zlib.crc32(str(signature).encode(), _build_checksum()):08x}"
    folder = cache_folder(function)
    is_saved = folder is not None and _is_intact(folder, name)
    if not is_saved:
        if _HAS_SHORTCUTS and (entry := shortcuts.load_read_only(function, signature, partial(_is_intact, name=name))):
            return entry
        if not is_quiet():
            _announce_once()
        while folder is not None and _before_compiling:
            _before_compiling.pop()()
    if folder is not None:
        with suppress(OSError):  # such as a full disk
            for path in [] if is_saved else _cached_files(folder, name):
                path.unlink(missing_ok=True)
            dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
            entry = dispatcher.compile(signature)
            if not is_saved or dispatcher.stats.cache_misses:
                Path(folder, f"{name}.crc").write_bytes(_checksum(folder, name))
            return entry
    return numba.njit(**_OPTIONS)(function).compile(signature)


def _numba_type(role: str, value: np.ndarray) -> numba.types.Type:
    if role not in _ROLES:
        return numba.typeof(value)
    layout, readonly = _ROLES[role]
    return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, layout, readonly=readonly)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, once for each mix of dtypes."""
    roles = [annotation for name, annotation in function.__annotations__.items() if name != "return"]
    entries: dict[tuple[Any, ...], Any] = {}

    @wraps(function)
    def call(*given: Any) -> Any:
        arguments = []
        key = []
        for role, value in zip(roles, given, strict=True):
            if role == "In":
                value = np.ascontiguousarray(value)
            elif role == "Switch":
                value = True if value else None
            elif role == "Out" and not value.flags.c_contiguous:
                raise ValueError(f"{function.__name__} needs a contiguous array to write to.")
            arguments.append(value)
            key.append((value.dtype, value.ndim) if role in _ROLES else type(value))
        entry = entries.get(tuple(key))
        if entry is None:
            with _lock:
                entry = _load_or_compile(function, tuple(map(_numba_type, roles, arguments)))
            entries[tuple(key)] = entry
        return entry(*arguments)

    return cast(_Function, call)
