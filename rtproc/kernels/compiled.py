"""Numba kernels with a cache that can be trusted, and that loads quickly.

Numba checks only a kernel's own file, though the functions and constants that it takes from other
files are compiled into it, and its cache outlives an upgrade. This cache is tied to the file of
every function that the kernel reaches, and to the value of every constant. So rewording a flag or
a setting compiles nothing again.
"""

import enum
import functools
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from numba import njit, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys


def cached_kernel(**options: Any) -> Callable[[Any], Any]:
    """Like `njit(cache=True, nogil=True, **options)`."""

    def decorate(function: Any) -> Any:
        chosen = {"nogil": True, "no_cfunc_wrapper": True, **options}
        compiled = njit(**chosen, pipeline_class=_Compiler)(function)
        if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
            compiled.__class__, compiled.twin = _Kernel, part_of_kernels(function, **chosen)
            with suppress(RuntimeError, OSError):  # with no folder to write to, compile each time
                compiled._cache = _Cache(function)
        return compiled

    return decorate


def scalar_kernel(function: Any) -> Any:
    """Plain Python, compiled because it loops. It divides by zero as numpy does."""
    return cached_kernel(error_model="numpy")(function)


def part_of_kernels(function: Any, **options: Any) -> Any:
    """Compiled only into the kernels that call it. From Python it runs as Python."""
    compiled = njit(**options, no_cpython_wrapper=True, pipeline_class=_Compiler)(function)
    if compiled is not function:
        compiled.__class__ = _Helper
    return compiled


@functools.cache
def cache_folder() -> str:
    """Where numba keeps this package's kernels; empty if there is no folder to write to."""
    with suppress(RuntimeError, OSError):
        return str(FunctionCache(cached_kernel).cache_path)
    return ""


class _Kernel(CPUDispatcher):
    @property
    def _numba_type_(self) -> Any:
        """Other kernels call a twin, which gets no machine code of its own."""
        return types.Dispatcher(self.twin)


class _Helper(CPUDispatcher):
    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Compile once, and not once for each constant that is passed."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class _Compiler(Compiler):
    """Links each helper once, into the kernel, and optimises only that.

    Numba would link, optimise and emit each helper with everything that it calls, which doubles
    the time of a first run. Should numba's inner names change, that is all that happens.
    """

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        if type(codegen.create_library("")) is JITCodeLibrary and _HAS_INNER_NAMES:
            kind = _HelperLibrary if self.state.flags.no_cpython_wrapper else _KernelLibrary
            self.state.library = kind(codegen, function.__qualname__)
            self.state.library.enable_object_caching()
        return super().compile_extra(function)


_HAS_INNER_NAMES = all(
    hasattr(JITCodeLibrary, name) for name in ("_optimize_functions", "_get_module_for_linking")
)


class _HelperLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def finalize(self) -> None:
        """Numba writes to a global of each function, so those must exist."""
        names = [
            each.name for each in self._final_module.global_variables if "NumbaEnv" in each.name
        ]
        text = "".join(f'@"{name}" = common global ptr null\n' for name in names)
        self.codegen._add_module(llvm.parse_assembly(text))
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(JITCodeLibrary):
    def finalize(self) -> None:
        """Callers come first, since a function is linked only if it is already called."""
        order: list[Any] = []

        def visit(library: Any) -> None:
            if library not in order:
                for called in library._linking_libraries * isinstance(library, _HelperLibrary):
                    visit(called)
                order.append(library)

        for each in self._linking_libraries:
            visit(each)
        self._linking_libraries = order[::-1]
        super().finalize()


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports its whole compiler, which a cached kernel does not need."""
        # Not before now: a kernel may call what its file defines further down.
        self._cache_file._source_stamp = tuple(_checksums(self._py_func, (), set()))
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _checksums(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[int]:
    """Checksums of all that `value` brings into a kernel whose code uses `names`."""
    value = getattr(value, "py_func", None) or getattr(value, "_defn", None) or value
    if isinstance(value, FunctionType):
        if _is_ours(value.__module__) and value not in seen:
            seen.add(value)
            yield _file_checksum(value.__module__)
            names = tuple(_names(value.__code__))
            used = [value.__globals__[name] for name in names if name in value.__globals__]
            used += [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _checksums((*used, value.__defaults__), names, seen)
    elif isinstance(value, enum.EnumType):
        members: dict[str, Any] = dict(value.__members__)
        yield from _checksums([members[name] for name in names if name in members], (), seen)
    elif isinstance(value, ModuleType):
        if _is_ours(value.__name__):
            members = vars(value)
            yield from _checksums([members[name] for name in names if name in members], (), seen)
    elif isinstance(value, type):
        if _is_ours(value.__module__):
            yield _file_checksum(value.__module__)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _checksums(item, names, seen)
    elif isinstance(value, np.ndarray):
        yield zlib.crc32(value.tobytes())
    elif isinstance(value, int | float | complex | str | np.generic | np.dtype):
        yield zlib.crc32(repr(value).encode())


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_ours(module: str | None) -> bool:
    return (module or "").startswith("rtproc")


@functools.cache
def _file_checksum(module: str) -> int:
    return zlib.crc32(Path(sys.modules[module].__file__ or "").read_bytes())
