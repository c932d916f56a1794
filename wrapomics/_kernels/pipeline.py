"""Numba's compiler, without the work that kernels have no use for.

Numba optimises each helper and makes machine code of it, and then does both again in every function that calls it.
Here a helper stays as it was lowered, until a kernel links it in. There is no public way to do that, so this overrides
private methods. With a Numba that lacks one of them, compiling takes its usual, slower course.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding
from numba import config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder

# Kernels have no closures, `with` blocks, array expressions or overloads that Numba inlines.
_NEEDLESS_PASSES = {"with_lifting", "inline_closure_likes", "nopython_rewrites", "inline_overloads"}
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


def _has_private_interface(codegen: Any) -> bool:
    methods = ("_optimize_functions", "_optimize_final_module", "_finalize_specific", "_get_module_for_linking")
    needed = [(JITCodeLibrary, name) for name in methods] + [(codegen, "_tm"), (codegen, "_data_layout")]
    return all(hasattr(owner, name) for owner, name in needed)


class KernelCompiler(CompilerBase):
    """Numba's usual passes, into a library of our own."""

    library_class: Any = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        """Return the passes, as Numba's extension interface asks."""
        state = self.state
        if _has_private_interface(codegen := state.targetctx.codegen()):
            state.library = self.library_class(codegen, state.func_id.func_qualname)
            state.library.enable_object_caching()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes[:] = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


class HelperCompiler(KernelCompiler):
    """The same for a helper."""

    library_class = _HelperLibrary
