"""Numba's pipeline, without work that our kernels do not need. This shortens a first run.

Numba would link, optimise and emit each helper with everything that it calls, unroll every loop,
and search anew for the meaning of each operator. Here a helper is linked once, into its kernel.
Should numba's inner names change, compiling only becomes slower.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_HAS_INNER_NAMES = all(
    hasattr(JITCodeLibrary, name) for name in ("_optimize_functions", "_get_module_for_linking")
)
_signatures: dict[Any, Any] = {}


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
        with _remembering_signatures():
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        code, needless = self.state.func_id.code, set()
        if not any(isinstance(each, CodeType) for each in code.co_consts):
            needless.add("InlineClosureLikes")
        if not self.state.flags.nrt:  # it can have no array expressions
            needless.add("NopythonRewrites")
        managers: list[Any] = super().define_pipelines()
        for manager in managers:
            manager.passes = [each for each in manager.passes if each[0].__name__ not in needless]
        return managers


class UnrollingCompiler(QuickCompiler):
    unrolls = True


@contextmanager
def _remembering_signatures() -> Iterator[None]:
    """So that `max` or `np.empty` is also compiled once, and not for each set of options.

    Numba's lock is held throughout, so nobody else's code is compiled meanwhile.
    """
    if "get_call_type" in vars(types.Function):  # a caller of this function is being compiled
        yield
        return
    search = types.Function.get_call_type

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return search(function, context, arguments, keywords)
        key = function, len(function.templates), *arguments
        if key not in _signatures:
            _signatures[key] = search(function, context, arguments, keywords)
        return _signatures[key]

    types.Function.get_call_type = remembered
    try:
        yield
    finally:
        del types.Function.get_call_type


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
    def _optimize_final_module(self) -> None:
        """Numba would first make a rough pass, and prune reference counts after it."""
        manager, builder = self.codegen._module_pass_manager()
        manager.run(self._final_module, builder)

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
