"""Numba's pipeline, with less time spent in LLVM. This halves the time of a first run.

Numba would link, optimise and emit each helper with everything that it calls, and unroll every
loop. Here a helper is linked once, into its kernel. Should numba's inner names change, compiling
only becomes slower.
"""

import copy
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_HAS_INNER_NAMES = all(
    hasattr(JITCodeLibrary, name) for name in ("_optimize_functions", "_get_module_for_linking")
)


class QuickCompiler(Compiler):
    unrolls = False

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        if _HAS_INNER_NAMES and hasattr(codegen, "_pass_builder"):
            kind = _HelperLibrary if self.state.flags.no_cpython_wrapper else _KernelLibrary
            self.state.library = kind(
                codegen if self.unrolls else _without_unrolling(codegen), function.__qualname__
            )
            self.state.library.enable_object_caching()
        return super().compile_extra(function)


class UnrollingCompiler(QuickCompiler):
    unrolls = True


def _without_unrolling(codegen: Any) -> Any:
    def pass_builder(opt: int = 2, loop_vectorize: bool = True, **_: Any) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=min(opt, 2))
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        options.loop_vectorization = loop_vectorize
        return llvm.create_pass_builder(codegen._tm, options)

    changed = copy.copy(codegen)
    changed._pass_builder = pass_builder
    return changed


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout


class _HelperLibrary(_Library):
    def finalize(self) -> None:
        """Numba writes to a global of each function, so those must exist."""
        names = (each.name for each in self._final_module.global_variables)
        text = "".join(f'@"{n}" = common global ptr null\n' for n in names if "NumbaEnv" in n)
        self.codegen._add_module(llvm.parse_assembly(text))
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(_Library):
    def finalize(self) -> None:
        """Callers come first, since a function is linked only if it is already called."""
        order: list[Any] = []

        def visit(library: Any) -> None:
            if library not in order:
                for called in library._linking_libraries * isinstance(library, _HelperLibrary):
                    visit(called)
                order.append(library)

        for each in self._linking_libraries:  # type: ignore[has-type]
            visit(each)
        self._linking_libraries = order[::-1]
        super().finalize()
