"""Load kernels quickly, and also from a cache that may only be read, as in an image or a shared installation.

Numba passes over a cache folder that it cannot write to, though the kernels may be there. And before it loads one, it
imports all that it would need to compile. It has no public way to do otherwise, so this builds on its private classes,
and does nothing if those have changed.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core import caching

# Machine code that needs a symbol which was not registered would crash. The tests have run with these versions.
_LOADS_WITHOUT_REFRESH = numba.version_info.short <= (0, 68)


def _check_readable(locator: Any) -> None:
    os.stat(locator.get_cache_path())


@cache
def _read_only_cache_class() -> Any:
    """Return Numba's cache for ``NUMBA_CACHE_DIR`` and the package's folder, without their test of writing."""
    usual: Any = caching.CompileResultCacheImpl
    locators = [type("Locator", (each,), {"ensure_cache_path": _check_readable}) for each in usual._locator_classes[:2]]
    implementation = type("Implementation", (usual,), {"_locator_classes": locators})
    return type("ReadOnlyCache", (caching.FunctionCache,), {"_impl_class": implementation})


def _load(cache: Any, signature: Any, context: Any) -> Any:
    if not _LOADS_WITHOUT_REFRESH:
        return cache.load_overload(signature, context)
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    return cache._load_overload(signature, context)


class _Caches:
    """A dispatcher's own cache, which first looks in those that it may read."""

    def __init__(self, own: Any, readable: list[Any]) -> None:
        self._own, self._readable = own, readable

    def load_overload(self, signature: Any, context: Any) -> Any:
        for each in self._readable:
            with suppress(Exception):  # unpickling a damaged file can raise anything
                if (found := _load(each, signature, context)) is not None:
                    return found
        return self._own.load_overload(signature, context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)


def extend_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Let a dispatcher load quickly, and also from a cache that Numba passed over."""
    with suppress(AttributeError, TypeError, RuntimeError):  # the last says that there is none
        shared, own = _read_only_cache_class()(function), dispatcher._cache
        dispatcher._cache = _Caches(own, [own] if shared.cache_path == own.cache_path else [shared, own])
