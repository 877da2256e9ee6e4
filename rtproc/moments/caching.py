"""Keeps a kernel that was compiled from older sources from being loaded.

Numba looks only at the kernel's own file. The code of its callees is cached with it, and the
cache outlives an upgrade.
"""

import functools
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

# These give kernels options and constants, which do not tell where they came from.
_CONSTANTS = ("moments/lanes.py", "moments/series.py", "model/flags.py")


def cached(compiled: Any) -> Any:
    """The kernel, with its cache tied to every file that it can call into."""
    paths = {Path(__file__).parents[1] / name for name in _CONSTANTS}
    paths |= {Path(str(module.__file__)) for module in _reached(compiled.__module__)}
    with suppress(AttributeError, OSError):  # numba's own rule then stands
        compiled._cache._cache_file._source_stamp = tuple(sorted(map(_checksum, paths)))
    return compiled


@functools.cache
def _checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


@functools.cache
def _reached(name: str) -> frozenset[ModuleType]:
    """The module, and all of ours from which it has imported compiled code."""
    found = {sys.modules[name]}
    for value in list(vars(sys.modules[name]).values()):
        if isinstance(value, ModuleType):
            other = value.__name__
        else:
            other = value.__module__ if type(value).__module__.startswith("numba.") else ""
        if other.startswith("rtproc.") and other != name:
            found |= _reached(other)
    return frozenset(found)
