"""An array on disk, read a slice at a time so that memory does not grow with it."""

import math
import mmap
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

Index = tuple[slice, ...]
Reader = Callable[[Index], NDArray[Any]]

CHUNK_BYTES = 2**20


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]  # as read: real or complex
    open: Callable[[], Reader]  # may take long: a compressed array is unpacked first

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"{' x '.join(map(str, self.shape)) or '1'} {self.dtype.name}"


def numeric_type(dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """The type that values are read as, or None for text and objects, which are never loaded."""
    if dtype.names and len(dtype.names) == 2 and all(dtype[i].kind in "iuf" for i in (0, 1)):
        return np.dtype(np.complex64)
    return dtype.newbyteorder("=") if dtype.kind in "iufc" else None


def numeric(values: NDArray[Any]) -> NDArray[Any]:
    """A copy, with records of two numbers made complex."""
    if not values.dtype.names:
        return np.array(values, values.dtype.newbyteorder("="))
    real, imaginary = values.dtype.names
    if real.lower() in ("q", "im", "imag") or (real, imaginary) == ("i", "r"):
        real, imaginary = imaginary, real
    return joined(values[real], values[imaginary])


def joined(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex64]:
    values = np.empty_like(real, np.complex64)
    values.real, values.imag = real, imaginary
    return values


def mapped(file: BinaryIO, offset: int, shape: tuple[int, ...], dtype: Any, order: Any) -> Reader:
    """Reads the array that lies at `offset` in a file."""
    if offset + math.prod(shape) * dtype.itemsize > os.fstat(file.fileno()).st_size:
        raise ValueError("the file is cut short")

    def read(index: Index) -> NDArray[Any]:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)  # unmapped again on return
        return numeric(np.ndarray(shape, dtype, memory, offset, order=order)[index])

    return read


def spilled(chunks: Iterable[bytes], stack: ExitStack) -> BinaryIO:
    """Decompressed bytes in a temporary file, which lasts as long as `stack`."""
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    room = shutil.disk_usage(tempfile.gettempdir()).free // 2
    for chunk in chunks:
        if file.tell() + len(chunk) > room:
            raise ValueError(f"unpacked, it needs over half the room in {tempfile.gettempdir()}")
        file.write(chunk)
    file.flush()
    file.seek(0)
    return file
