"""Views of a file's own pages, which take memory only while an array refers to them."""

import ctypes
import mmap
import os
import sys
import weakref
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

# Views in one mapping adjoin, so that a dwell across two of them needs no copy.
_VIEWS_IN_A_MAPPING = 8
_DROP, _POPULATE = 4, 22  # Linux's MADV_DONTNEED and MADV_POPULATE_READ
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


class MappedFile:
    """Ask for views in the order of their starts."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self.size = file, size
        self._mapped: mmap.mmap | None = None
        self._start = 0

    def view(self, start: int, end: int) -> NDArray[np.uint8]:
        """Raises OSError or ValueError if the file no longer has these bytes."""
        size = min(self.size, os.fstat(self._file.fileno()).st_size)
        if size < end:
            raise ValueError("the file shrank")
        if self._mapped is None or end > self._start + len(self._mapped):
            self._start = start - start % mmap.ALLOCATIONGRANULARITY
            last = min(size, start + _VIEWS_IN_A_MAPPING * (end - start))
            try:
                self._mapped = _map(self._file, self._start, last)
            except OSError:  # the process may have a limit on its addresses
                self._mapped = _map(self._file, self._start, end)
        view = np.frombuffer(self._mapped, np.uint8, end - start, start - self._start)
        place = self._mapped, view.ctypes.data, len(view)
        _advise(*place, _POPULATE)
        weakref.finalize(view, _advise, *place, _DROP).atexit = False
        return view


def can_map(file: BinaryIO) -> bool:
    try:
        _map(file, 0, 1).close()
    except (OSError, AttributeError):
        return False
    return True


def _map(file: BinaryIO, start: int, end: int) -> mmap.mmap:
    return mmap.mmap(file.fileno(), end - start, mmap.MAP_SHARED, mmap.PROT_READ, offset=start)


def _advise(mapped: mmap.mmap, address: int, size: int, advice: int) -> None:
    """`mapped` keeps the address valid. Its own `madvise` would hold Python's lock throughout.

    The advice changes no byte, so a failure costs only time.
    """
    if _LIBC:
        lead = address % mmap.PAGESIZE
        _LIBC.madvise(ctypes.c_void_p(address - lead), ctypes.c_size_t(size + lead), advice)
