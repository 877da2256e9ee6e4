"""A stand-in for the CuPy calls of the back end, which runs the CUDA source on the CPU.

It is as unhelpful as a device may be. New memory holds NaN. Work on a stream happens only when
something waits for it, so a missing wait, or a buffer that is used again too soon, gives wrong
numbers. Copies must lie inside pinned and device memory. `prelude.h` checks the kernels' accesses.
"""

import ctypes
import hashlib
import math
import os
import re
import subprocess
import threading
import weakref
from collections import deque
from pathlib import Path
from types import SimpleNamespace

import numpy as np

_PRELUDE = Path(__file__).with_name("prelude.h")
_COMPILER = ("g++", "-O1", "-shared", "-fPIC", "-Werror=return-type", "-Werror=narrowing")
_LOCK = threading.RLock()  # one thread at a time is the device
_NOT_READY, _ILLEGAL_ADDRESS = 600, 700


class DeviceError(RuntimeError):
    pass


def build(code, options, folder):
    kernels = re.findall(r"__global__ void (\w+)", code)
    text = _PRELUDE.read_text() + code + "".join(f"LAUNCHER({name})\n" for name in kernels)
    name = hashlib.sha256(repr((text, options, _COMPILER)).encode()).hexdigest()[:20]
    library = Path(folder, f"{name}.so")
    if not library.exists():
        source = library.with_suffix(f".{os.getpid()}.cpp")
        source.write_text(text)
        command = [*_COMPILER, *options, source, "-o", source.with_suffix(".so")]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise DeviceError(done.stderr[:6000])
        source.with_suffix(".so").rename(library)
    return ctypes.CDLL(str(library))


def make_cupy(folder):
    """Like the module, with a device of its own. `cupy.device` lets a test watch and break it."""
    device = SimpleNamespace(
        sources={}, log=[], error=None, hung=False, threads=1, before_launch=lambda name: None
    )
    memories, pinned, streams, events = weakref.WeakSet(), weakref.WeakSet(), {}, {}
    current = threading.local()

    def check():
        if device.error:  # as in CUDA, it stays
            raise DeviceError(device.error)

    def inside(kind, start, size):
        if not any(m.ptr <= start and start + size <= m.ptr + m.size for m in list(kind)):
            raise DeviceError(
                f"{size} bytes are outside {'pinned' if kind is pinned else 'device'} memory"
            )

    class Memory:
        def __init__(self, size):
            self.bytes, self.owners = np.full(size, 255, np.uint8), np.zeros(size // 4 + 1, "u8")
            self.ptr, self.size = self.bytes.ctypes.data, size
            with _LOCK:
                check()
                memories.add(self)

    class PinnedMemory:
        def __init__(self, size):
            self.bytes = np.full(size, 255, np.uint8)
            self.ptr, self.size = self.bytes.ctypes.data, size
            with _LOCK:
                check()
                pinned.add(self)

    class PinnedMemoryPointer(np.ndarray):  # for the buffer protocol
        def __new__(cls, mem, offset):
            self = mem.bytes[offset:].view(cls)
            self.mem = mem
            return self

        def size(self):
            return self.nbytes

    class Event:
        def __init__(self, *, disable_timing):
            self.ptr, self.stream, self.reached = id(self), None, False
            events[self.ptr] = weakref.ref(self)

        def _reach(self):
            with _LOCK:
                while self.stream and not self.reached and not device.error:
                    try:
                        self.stream.work.popleft()()
                    except DeviceError as error:
                        device.error = str(error)

        def synchronize(self):
            assert not device.hung, "this would never return"
            self._reach()
            check()

    class Stream:
        def __init__(self, *, non_blocking):
            self.ptr, self.work = id(self), deque()
            streams[self.ptr] = self

        def __enter__(self):
            current.stream = self

        def __exit__(self, *args):
            del current.stream

        def record(self, event):
            event.stream = self
            self.work.append(lambda: setattr(event, "reached", True))
            return event

        def wait_event(self, event):
            self.work.append(event._reach)

    def submit(stream, name, work):
        check()
        device.log.append((name, stream))
        streams[stream].work.append(work)

    def memcpyAsync(dst, src, size, kind, stream):
        def work():
            inside(pinned, src if kind == 1 else dst, size)
            inside(memories, dst if kind == 1 else src, size)
            ctypes.memmove(dst, src, size)

        submit(stream, f"{'upload' if kind == 1 else 'download'} {size}", work)

    def memsetAsync(ptr, value, size, stream):
        def work():
            inside(memories, ptr, size)
            ctypes.memset(ptr, value, size)

        submit(stream, "memset", work)

    def eventQuery(event):
        if device.hung:
            return _NOT_READY
        events[event]()._reach()
        return _ILLEGAL_ADDRESS if device.error else 0

    def getDeviceProperties(device):
        return {"name": b"Stand-in"}

    def check_arrays(value):
        if value.dtype.names == ("data", "shape", "stride"):
            if value["shape"].all():  # the kernels check the item's size by its type
                inside(
                    memories,
                    int(value["data"]),
                    2 * int((value["shape"] - 1) @ value["stride"] + 1),
                )
        else:
            for name in value.dtype.names or ():
                check_arrays(value[name])

    class RawKernel:
        def __init__(self, library, name):
            self.name, self.run = name, getattr(library, f"launch_{name}")
            self.run.restype = ctypes.c_char_p

        def __call__(self, grid, block, args):
            assert type(grid) is type(block) is type(args) is tuple
            assert all(type(n) is int and n > 0 for n in grid + block)
            assert len(block) == 1 and block[0] <= 1024 and max(grid[1:], default=1) < 2**16
            assert all(type(each) is np.ndarray and each.size == 1 for each in args)
            assert sum(each.nbytes + 7 for each in args) <= 4096
            args, shape = [each.copy() for each in args], [(*n, 1, 1)[:3] for n in (grid, block)]
            submit(current.stream.ptr, self.name, lambda: self._launch(shape, args))

        def _launch(self, shape, args):
            device.before_launch(self.name)
            for each in args:
                check_arrays(each)
            alive = list(memories)
            regions = np.array([(m.ptr, m.size, m.owners.ctypes.data) for m in alive], "u8")
            fault = self.run(
                np.array([each.ctypes.data for each in args], "u8").ctypes,
                np.array([each.nbytes for each in args], "i4").ctypes,
                len(args), np.array(shape, "u4").ctypes, regions.ctypes, len(regions),
                ctypes.c_uint64(device.threads),
            )  # fmt: skip
            device.threads += math.prod(shape[0] + shape[1])
            if fault:
                raise DeviceError(f"{self.name}: {fault.decode()}")

    class RawModule:
        def __init__(self, code, *, options):
            device.sources[code] = options
            self.library = build(code, options, folder)

        def get_function(self, name):
            return RawKernel(self.library, name)

    runtime = SimpleNamespace(
        memcpyHostToDevice=1, memcpyDeviceToHost=2,
        **{f.__name__: f for f in (memcpyAsync, memsetAsync, eventQuery, getDeviceProperties)},
    )  # fmt: skip
    classes = (Memory, PinnedMemory, PinnedMemoryPointer, Event, Stream)
    cuda = SimpleNamespace(runtime=runtime, **{each.__name__: each for each in classes})
    return SimpleNamespace(cuda=cuda, RawModule=RawModule, RawKernel=RawKernel, device=device)
