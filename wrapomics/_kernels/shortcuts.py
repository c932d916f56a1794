"""Two uses of Numba's private parts, each of which saves seconds. `compiling` imports this for tested versions only.

Numba optimises each helper and makes machine code of it, and then does both again in every function that calls it.
Here a helper stays as it was lowered, until a kernel links it in. That saves about a quarter of a first scan.

And Numba passes over a cache folder that it cannot write to, as in an image or a shared installation, though the
kernels may be there. Every process would then compile them again.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import config
from numba.core import caching
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

_SPEED_LEVEL = 2  # with 3, or with unrolled loops, kernels take longer to compile and run no faster


class _KernelLibrary(JITCodeLibrary):
    """The code of a kernel and its helpers, which is optimised once, as a whole."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=min(int(config.OPT), _SPEED_LEVEL))
        options.loop_unrolling = False
        builder = binding.create_pass_builder(self.codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """The code of a helper, which only ever runs as a part of kernels."""

    def _optimize_final_module(self) -> None:
        return

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # this keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # so no machine code is made of it
        super()._finalize_specific()


class _KernelCompiler(CompilerBase):
    """Numba's usual passes, into a library of our own."""

    library_class: Any = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return [DefaultPassBuilder.define_nopython_pipeline(state)]


class _HelperCompiler(_KernelCompiler):
    library_class = _HelperLibrary


# Kernels allocate nothing, so they need no reference counts, which threads would contend for.
KERNEL_OPTIONS = {"pipeline_class": _KernelCompiler, "_nrt": False, "no_cfunc_wrapper": True}
HELPER_OPTIONS = KERNEL_OPTIONS | {"pipeline_class": _HelperCompiler, "no_cpython_wrapper": True}


class _ExistingFolder:
    """Makes one of Numba's cache locators accept a folder that exists, whether or not it can be written."""

    def ensure_cache_path(self: Any) -> None:
        os.stat(self.get_cache_path())


class _ReadOnlyImplementation(caching.CompileResultCacheImpl):
    # Numba's first two locators are for NUMBA_CACHE_DIR and for the package's folder.
    _locator_classes = tuple(
        type("Locator", (_ExistingFolder, each), {}) for each in caching.CompileResultCacheImpl._locator_classes[:2]
    )


class _ReadOnlyCache(caching.FunctionCache):
    _impl_class = _ReadOnlyImplementation


def load_read_only(function: Callable[..., Any], signature: tuple[Any, ...], is_intact: Callable[[str], bool]) -> Any:
    """Load a kernel from a folder that may be read-only, if it ``is_intact``. Returns None if it is not there."""
    try:
        cache = _ReadOnlyCache(function)
    except RuntimeError:  # there is no such folder
        return None
    with global_compiler_lock:
        found = cache.load_overload(signature, cpu_target.target_context) if is_intact(cache.cache_path) else None
    return None if found is None else found.entry_point
