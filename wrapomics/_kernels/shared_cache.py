"""Load kernels from a cache that may only be read, as in an image or a shared installation.

Numba passes over a cache folder that it cannot write to, though the kernels may be there. It has no public way to read
one, so this builds on its private classes, and does nothing if those have changed.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core import caching


def _check_readable(locator: Any) -> None:
    os.stat(locator.get_cache_path())


@cache
def _read_only_cache_class() -> Any:
    """Return Numba's cache for ``NUMBA_CACHE_DIR`` and the package's folder, without their test of writing."""
    usual: Any = caching.CompileResultCacheImpl
    locators = [type("Locator", (each,), {"ensure_cache_path": _check_readable}) for each in usual._locator_classes[:2]]
    implementation = type("Implementation", (usual,), {"_locator_classes": locators})
    return type("ReadOnlyCache", (caching.FunctionCache,), {"_impl_class": implementation})


class _TwoCaches:
    """A dispatcher's own cache, which also finds what another holds."""

    def __init__(self, own: Any, shared: Any) -> None:
        self._own, self._shared = own, shared

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything, and this one cannot be mended
            if (found := self._shared.load_overload(signature, context)) is not None:
                return found
        return self._own.load_overload(signature, context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)


def read_shared_cache_too(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Let a dispatcher also load from a cache that Numba passed over."""
    with suppress(AttributeError, TypeError, RuntimeError):  # the last says that there is none
        shared = _read_only_cache_class()(function)
        if shared.cache_path != dispatcher._cache.cache_path:
            dispatcher._cache = _TwoCaches(dispatcher._cache, shared)
