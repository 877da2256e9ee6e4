"""Numba kernels with a cache that can be trusted, and that loads quickly.

Numba checks only a kernel's own file, though the functions and constants that it takes from other
files are cached with it, and its cache outlives an upgrade.
"""

import functools
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (rtproc\.[\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def cached_kernel(**options: Any) -> Callable[[Any], Any]:
    """Like `njit(cache=True, nogil=True, **options)`."""

    def decorate(function: Any) -> Any:
        compiled = njit(**{"nogil": True, **options})(function)
        with suppress(RuntimeError, OSError):  # with no folder to write to, compile at each start
            compiled._cache = _Cache(function)
        return compiled

    return decorate


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports its whole compiler, which a cached kernel does not need."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


@functools.cache
def _stamp(module: str) -> tuple[int, ...]:
    """Checksums of the module, and of all of ours that it imports, however indirectly."""
    found, waiting = {module}, [module]
    while waiting:
        new = _source(waiting.pop())[1] - found
        found |= new
        waiting += new
    return tuple(_source(name)[0] for name in sorted(found))


@functools.cache
def _source(module: str) -> tuple[int, frozenset[str]]:
    text = (_file(module) or _ROOT / module).read_bytes()
    names = set()
    for parent, members in _IMPORT.findall(text):
        names.add(parent.decode())
        if _ROOT.joinpath(*parent.decode().split(".")).is_dir():
            names |= {f"{parent.decode()}.{word}" for word in re.findall(r"\w+", members.decode())}
    return zlib.crc32(text), frozenset(filter(_file, names))


@functools.cache
def _file(module: str) -> Path | None:
    stem = _ROOT.joinpath(*module.split("."))
    return next(filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")), None)
