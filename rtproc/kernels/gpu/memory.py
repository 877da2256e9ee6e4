"""Arrays on the device, the pinned buffers that they travel through, and the streams."""

import functools
import itertools
import math
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

TIMEOUT_S = 30.0  # a device that takes longer over one batch has hung
_POLL_S = 2e-4
_NOT_READY = 600  # cudaErrorNotReady
_ALIGNMENT = 256
_INT32 = np.dtype(np.int32)
_C_TYPES = {"b1": "bool", "i2": "short", "i4": "int", "u4": "unsigned", "f4": "float"}


class DeviceArray(NamedTuple):
    pointer: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    writable: bool

    @property
    def packed(self) -> NDArray[np.void]:
        """As `Array` of arrays.cuh."""
        axes = len(self.shape)
        strides = [math.prod(self.shape[k + 1 :]) for k in range(axes)]
        layout = [("data", "u8"), ("shape", "i4", (axes,)), ("stride", "i4", (axes,))]
        return np.array((self.pointer, self.shape, strides), np.dtype(layout, align=True))


@functools.lru_cache(maxsize=256, typed=True)  # most arguments are the same at each launch
def packed(value: Any) -> NDArray[Any]:
    """A kernel's argument. CuPy passes an array of one item by value."""
    if isinstance(value, DeviceArray):
        return value.packed
    if isinstance(value, tuple):
        fields = [packed(each) for each in value]
        layout = np.dtype([(f"f{k}", each.dtype) for k, each in enumerate(fields)], align=True)
        record = np.zeros((), layout)
        for k, each in enumerate(fields):
            record[f"f{k}"] = each
        return record
    if isinstance(value, bool | np.bool_):
        return np.array(value)
    return np.array(value, np.int32 if isinstance(value, int | np.integer) else np.float32)


def c_type(value: Any) -> str:
    if isinstance(value, DeviceArray):
        item = "const " * (not value.writable) + _C_TYPES[value.dtype.str[1:]]
        return f"Array<{item}, {len(value.shape)}>"
    return (
        type(value).__name__ if isinstance(value, tuple) else _C_TYPES[packed(value).dtype.str[1:]]
    )


def c_struct(record: Any) -> str:
    """The definition of a named tuple as `packed` lays it out."""
    name, fields = c_type(record), record._asdict()
    members = "".join(f"    {c_type(value)} {field}_;\n" for field, value in fields.items())
    return (
        f"struct {name} {{\n{members}}};\n"
        f"static_assert(sizeof({name}) == {packed(record).itemsize});\n"
    )


class Queue:
    """Two streams and their buffers, for one thread at a time.

    Uploads go on one stream, so that they overlap the kernels on the other. A name stands for a
    buffer, which is kept and grows. Use it once between two calls of `finish`.
    """

    def __init__(self, cupy: Any) -> None:
        self._cuda, self._runtime = cupy.cuda, cupy.cuda.runtime
        self._copies = cupy.cuda.Stream(non_blocking=True)
        self._kernels = cupy.cuda.Stream(non_blocking=True)
        self._device: dict[str, Any] = {}
        self._pinned: dict[str, Any] = {}

    def empty(
        self, name: str, shape: tuple[int, ...], dtype: DTypeLike, writable: bool = False
    ) -> DeviceArray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._device or self._device[name].size < size:
            self._device.pop(name, None)
            self._device[name] = self._cuda.Memory(_with_room(size))
        return DeviceArray(self._device[name].ptr, shape, np.dtype(dtype), writable)

    def zeros(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        array = self.empty(name, shape, dtype, writable=True)
        size = math.prod(shape) * array.dtype.itemsize
        self._runtime.memsetAsync(array.pointer, 0, size, self._kernels.ptr)
        return array

    def upload_together(self, name: str, *arrays: NDArray[Any]) -> list[DeviceArray]:
        """In one copy. Indices become int32."""
        kinds = [_INT32 if each.dtype == np.int64 else each.dtype for each in arrays]
        sizes = [each.size * kind.itemsize for each, kind in zip(arrays, kinds, strict=True)]
        starts = [0, *itertools.accumulate(size + -size % _ALIGNMENT for size in sizes)]
        room = self.empty(name, (starts[-1],), np.uint8)
        staged, sent = self._staging(name, room), []
        for each, kind, start in zip(arrays, kinds, starts, strict=False):
            np.ndarray(each.shape, kind, staged, start)[...] = each
            sent.append(DeviceArray(room.pointer + start, each.shape, kind, False))
        self._copy(room.pointer, staged)
        return sent

    def fill(
        self, name: str, array: DeviceArray, flat: NDArray[Any], first: int, stop: int
    ) -> None:
        """Start to upload some items of an array."""
        if stop > first:
            staged = self._staging(name, array).reshape(-1)[first:stop]
            staged[:] = flat[first:stop]
            self._copy(array.pointer + first * staged.itemsize, staged)

    def _copy(self, pointer: int, staged: NDArray[Any]) -> None:
        kind, stream = self._runtime.memcpyHostToDevice, self._copies.ptr
        self._runtime.memcpyAsync(pointer, staged.ctypes.data, staged.nbytes, kind, stream)

    def launch(
        self, kernels: Iterable[Any], grid: tuple[int, ...], block: int, *arguments: Any
    ) -> None:
        """Start kernels one after another, once all that has been uploaded so far has arrived."""
        self._kernels.wait_event(self._copies.record(self._cuda.Event(disable_timing=True)))
        given = tuple(map(packed, arguments))
        with self._kernels:
            for kernel in kernels:
                kernel(grid, (block,), given)

    def finish(self, **arrays: DeviceArray) -> list[NDArray[Any]]:
        """Wait for the kernels, and fetch arrays. They last until their names are used again."""
        results = [self._staging(name, array) for name, array in arrays.items()]
        for result, array in zip(results, arrays.values(), strict=True):
            self._runtime.memcpyAsync(
                result.ctypes.data, array.pointer, result.nbytes,
                self._runtime.memcpyDeviceToHost, self._kernels.ptr,
            )  # fmt: skip
        done = self._kernels.record(self._cuda.Event(disable_timing=True))
        # `synchronize` alone would wait for ever, and `Event.done` hides errors.
        deadline_s = time.monotonic() + TIMEOUT_S
        while self._runtime.eventQuery(done.ptr) == _NOT_READY:
            if time.monotonic() > deadline_s:
                raise TimeoutError(f"no answer in {TIMEOUT_S:.0f} s")
            time.sleep(_POLL_S)
        done.synchronize()
        return results

    def _staging(self, name: str, array: DeviceArray) -> NDArray[Any]:
        count = math.prod(array.shape)
        if name not in self._pinned or self._pinned[name].size() < count * array.dtype.itemsize:
            self._pinned.pop(name, None)
            memory = self._cuda.PinnedMemory(_with_room(count * array.dtype.itemsize))
            self._pinned[name] = self._cuda.PinnedMemoryPointer(memory, 0)
        return np.frombuffer(self._pinned[name], array.dtype, count).reshape(array.shape)


def _with_room(size: int) -> int:
    """Batches differ a little, and allocating stalls the whole device."""
    return (size + size // 8) // _ALIGNMENT * _ALIGNMENT + _ALIGNMENT
