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
from numba import njit, types
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from rtproc.kernels.quick import QuickCompiler, UnrollingCompiler


def cached_kernel(unrolls: bool = False, **options: Any) -> Callable[[Any], Any]:
    """Like `njit(cache=True, nogil=True, **options)`. Few loops are faster if it `unrolls` them."""

    def decorate(function: Any) -> Any:
        chosen = {"nogil": True, "no_cfunc_wrapper": True, **options}
        compiled = njit(**chosen, pipeline_class=UnrollingCompiler if unrolls else QuickCompiler)(
            function
        )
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
    compiled = njit(**options, no_cpython_wrapper=True, pipeline_class=QuickCompiler)(function)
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
