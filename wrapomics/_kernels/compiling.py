"""The decorators that compile kernels: on first use, without the GIL, and cached where possible."""

from __future__ import annotations

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.dispatcher import Dispatcher

from .._runtime.garbage import without_collection
from .._runtime.parallel import is_quiet
from .loading import extend_cache
from .pipeline import HelperCompiler, KernelCompiler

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

# Kernels allocate nothing, so they need no reference counts, which threads would contend for.
_SHARED_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS = _SHARED_OPTIONS | {"pipeline_class": KernelCompiler}
_HELPER_OPTIONS = _SHARED_OPTIONS | {"pipeline_class": HelperCompiler, "no_cpython_wrapper": True}


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast(_Function, numba.njit(**_HELPER_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile a helper for an inner loop, whose vectors must stay in registers."""
    return cast(_Function, numba.njit(forceinline=True, **_HELPER_OPTIONS)(function))


class _CompileNotice(event.Listener):
    """Says once why a first call is slow. Loading from the cache does not trigger it."""

    said = False

    def on_start(self, _: object) -> None:
        if not self.said and not is_quiet():
            self.said = True
            print("wrapomics: compiling kernels for this machine; later runs reuse them.", file=sys.stderr)

    def on_end(self, _: object) -> None:
        return


_notice = _CompileNotice()


@cache
def _source_digest() -> str:
    """Return a checksum of all the kernels' source files."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return f"{zlib.crc32(b''.join(source.read_bytes() for source in sources)):08x}"


@cache
def dispatcher_of(function: Callable[..., Any]) -> Dispatcher:
    """Return Numba's dispatcher for a kernel's plain function."""
    # Numba's cache watches a function's own file only, and would miss a change in a helper.
    function.__qualname__ = f"{function.__name__}_{_source_digest()}"
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write a cache
        dispatcher = _uncached_dispatcher_of(function)
    extend_cache(dispatcher, function)
    return dispatcher


def cache_folder() -> str | None:
    """Return the folder that compiled kernels are saved in, or None if there is none that can be written."""
    try:
        return str(numba.njit(cache=True)(lambda: None).stats.cache_path)
    except RuntimeError:
        return None


@cache
def _uncached_dispatcher_of(function: Callable[..., Any]) -> Dispatcher:
    return numba.njit(**_OPTIONS)(function)


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Load or compile a kernel for these types. If Numba's cache is damaged or cannot be saved, do without it."""
    dispatcher = dispatcher_of(function)
    try:
        return dispatcher.compile(signature)
    except Exception:  # unpickling a damaged file can raise anything
        if signature in dispatcher.signatures:  # it was compiled, and only saving it failed
            return dispatcher.compile(signature)
    with suppress(OSError, RuntimeError):
        numba.njit(cache=True, **_OPTIONS)(function).recompile()  # this empties the index, for the next process
    return _uncached_dispatcher_of(function).compile(signature)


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
            with event.install_listener("numba:compile", _notice), without_collection():
                entry = _compile(function, tuple(map(_numba_type, roles, arguments)))
            entries[tuple(key)] = entry
        return entry(*arguments)

    return cast(_Function, call)
