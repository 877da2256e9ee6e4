"""A window that slides over the bytes of a file, a compressed file or a connection.

Bytes that a window has shown are never overwritten, so blocks may be views of them.
"""

import bz2
import gzip
import io
import os
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from rtproc.model.driver import Damage, InputError, Source
from rtproc_drivers.expansion import Bounded, ExpansionError
from rtproc_drivers.mapping import MappedFile, can_map

Bytes = NDArray[np.uint8]

_MAPPED_BYTES = 60 * 2**20
HEAD_BYTES = 64 * 2**10
POLL_S = 0.02
_STREAM_BYTES = 8 * 2**20
_READ_ERRORS: tuple[Any, ...] = (OSError, EOFError, zlib.error, isal_zlib.error)


@dataclass(frozen=True)
class GrowingSource(Source):
    """A file that its recorder may still be writing."""

    growing: Callable[[], bool] = lambda: False


class Window:
    """`data` holds the bytes from `start` on. Made directly, it shows bytes already in memory."""

    def __init__(self, name: str, content: bytes = b"") -> None:
        self.name = name
        self.data: Bytes = np.frombuffer(content, np.uint8)
        self.start = 0
        self.ended = False  # nothing follows `data`
        self.live = False  # nothing follows `data` yet, and it may be long in coming
        self.fault: str | None = None  # why the input ended early

    def drop(self, used: int) -> None:
        self.start += used
        self.data = self.data[used:]

    def advance(self, used: int) -> None:
        """Forget the first `used` bytes, and show more unless the input has ended."""
        self.drop(used)
        if not self.ended:
            self._extend()

    def require(self, size: int) -> bool:
        """Show at least `size` bytes, if there are as many."""
        while len(self.data) < size and not self.ended:
            self._extend()
        return len(self.data) >= size

    def place(self, at: int = 0) -> str:
        return f"{self.name}, byte {self.start + at}"

    def faults(self) -> Iterator[Damage]:
        if self.fault:
            yield Damage("unreadable", self.place(len(self.data)), self.fault)

    def _extend(self) -> None:
        self.ended = True


class StreamWindow(Window):
    """Fed by `fill`, which writes into the memory it is given, and returns 0 only at the end."""

    def __init__(self, name: str, fill: Callable[[memoryview], int], live: bool = False) -> None:
        super().__init__(name)
        self._fill = fill
        self._may_wait = live
        self._buffer = np.empty(0, np.uint8)
        self._filled = 0

    def _extend(self) -> None:
        kept = len(self.data)
        if self._filled == len(self._buffer):
            self._buffer = np.empty(kept + _STREAM_BYTES, np.uint8)
            self._buffer[:kept] = self.data
            self._filled = kept
        first = self._filled - kept
        try:
            while self._filled < len(self._buffer) and not self.ended:
                count = self._fill(self._buffer[self._filled :].data)
                self._filled += count
                self.ended = count == 0
                if self._may_wait:
                    break
        except _READ_ERRORS as error:
            self.ended, self.fault = True, _explain(error)
        self.live = self._may_wait and not self.ended
        self.data = self._buffer[first : self._filled]
        self.data.flags.writeable = False


class _MappedWindow(Window):
    """Shows one stretch of a file at a time: no copy, and memory that does not grow."""

    def __init__(self, source: Source, file: MappedFile) -> None:
        super().__init__(source.location)
        self._source, self._file = source, file

    def _extend(self) -> None:
        end = min(self._file.size, self.start + len(self.data) + _MAPPED_BYTES)
        try:
            self.data = self._file.view(self.start, end)
        except (OSError, ValueError):
            self.ended, self.fault = True, "the file shrank or failed while it was read"
            return
        self.ended = end == self._file.size
        self._source.progress(end)


class _Gunzipped(io.RawIOBase):
    """ISA-L is twice as fast as zlib, but drops what it holds at a fault. Then zlib takes over."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._done = file, 0
        self._content: Any = igzip.IGzipFile(fileobj=file)

    def readinto(self, target: Any) -> int:
        try:
            count = self._content.readinto1(target)
        except _READ_ERRORS:
            if not isinstance(self._content, igzip.IGzipFile):
                raise
            self._file.seek(0)
            self._content = gzip.GzipFile(fileobj=self._file)
            self._content.seek(self._done)
            count = self._content.readinto1(target)
        self._done += count
        return count

    readinto1, read1 = readinto, io.RawIOBase.read


@contextmanager
def open_window(source: Source) -> Iterator[Window]:
    """A window on a file, decompressed if it is gzip or bzip2."""
    with _open(source.location) as file:
        size = os.fstat(file.fileno()).st_size
        content = _decompressed(file)

        def fill(target: memoryview) -> int:
            # One raw read at a time, so that all that precedes a fault is kept.
            count = content.readinto1(target if content is file else target[: 2**18])
            source.progress(file.tell())
            return count

        if content is file and isinstance(source, GrowingSource):
            yield StreamWindow(source.location, _waiting(fill, source), live=True)
        elif content is file and size > _STREAM_BYTES and can_map(file):
            yield _MappedWindow(source, MappedFile(file, size))
        else:
            yield StreamWindow(source.location, fill)


def read_head(path: str) -> bytes:
    """The first bytes of a file, decompressed, by which its format is recognised."""
    head = b""
    with _open(path) as file:
        content = _decompressed(file)
        try:
            while len(head) < HEAD_BYTES and (more := content.read1(HEAD_BYTES - len(head))):
                head += more
        except _READ_ERRORS as error:
            if not head:
                raise InputError(f"{path}: {_explain(error)}") from None
    return head


@contextmanager
def open_content(path: str) -> Iterator[BinaryIO]:
    """A file, decompressed as it is read."""
    with _open(path) as file:
        yield _decompressed(file)


def is_compressed(path: str) -> bool:
    with _open(path) as file:
        return _decompressed(file) is not file


def _open(path: str) -> Any:
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _decompressed(file: Any) -> Any:
    magic = file.peek(3)[:3]
    if magic == b"\x1f\x8b\x08":
        return Bounded(_Gunzipped(file), file)
    return Bounded(bz2.BZ2File(file), file) if magic == b"BZh" else file


def _waiting(fill: Callable[[memoryview], int], source: GrowingSource) -> Callable[..., int]:
    def wait(target: memoryview) -> int:
        while not source.stopping():
            if count := fill(target):
                return count
            if not source.growing():
                return fill(target)  # what was written just before the recorder moved on
            time.sleep(POLL_S)
        return 0

    return wait


def _explain(error: Exception) -> str:
    if isinstance(error, ExpansionError):
        return f"{error}; the rest of it is left out"
    if isinstance(error, EOFError):
        return "the compressed file is cut short"
    if isinstance(error, OSError) and error.strerror:
        return f"reading failed: {error.strerror}"
    return f"the compressed data is corrupt, and the samples before here may be too ({error})"
