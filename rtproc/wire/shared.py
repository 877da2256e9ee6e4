"""Memory that a service shares with a driver on the same computer, so samples are copied once.

The service makes it, and seals its size: nothing that a driver does can make reading it fail, and
the service opens nothing that a driver names. A driver that cannot open it, or finds no room in
it, sends frames as usual.
"""

import contextlib
import logging
import mmap
import os
import sys
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.limits import MAX_BLOCK_BYTES
from rtproc.wire.frames import Header, WireError, entry, integer
from rtproc.wire.sockets import unique_name

log = logging.getLogger("rtproc.sender")

RING_BYTES = 192 * 2**20  # the window, and what the pipeline holds; only used pages take memory
_LARGEST_RING_BYTES, _MOST_LENT = 2**30, 2**16
_SHORTEST_LAP_BYTES, _SHORTEST_LAP_BLOCKS = 16 * 2**20, 3


class ReadRing:
    """The service's end, for one session."""

    def __init__(self) -> None:
        """Raises OSError where the system has no such memory."""
        if sys.platform != "linux":
            raise OSError("only Linux has sealed memory")
        import fcntl

        name = f"rtproc-{unique_name()}"
        descriptor = os.memfd_create(name, os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        weakref.finalize(self, os.close, descriptor)
        os.ftruncate(descriptor, RING_BYTES)
        seals = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL
        fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, seals)
        self._memory = mmap.mmap(descriptor, RING_BYTES, prot=mmap.PROT_READ)
        self._offer = {"name": name, "pid": os.getpid(), "fd": descriptor, "bytes": RING_BYTES}
        self._lent: deque[tuple[int, weakref.ref[NDArray[np.uint8]]]] = deque()

    def frame(self, number: int, place: Header) -> NDArray[np.uint8]:
        """The bytes of this message. They are in use for as long as any view of them lives."""
        offset = integer(place, "offset", 0, RING_BYTES - 1)
        size = integer(place, "bytes", 1, min(RING_BYTES - offset, MAX_BLOCK_BYTES))
        frame = np.frombuffer(self._memory, np.uint8, size, offset)
        if len(self._lent) >= _MOST_LENT:
            raise WireError(f"over {_MOST_LENT} messages are in shared memory", "oversized")
        self._lent.append((number, weakref.ref(frame)))
        return frame

    def state(self, received: int) -> Header:
        """For an acknowledgement. `freed` is the last message whose bytes may be written over."""
        while self._lent and self._lent[0][1]() is None:
            self._lent.popleft()
        return self._offer | {"freed": self._lent[0][0] - 1 if self._lent else received}


class WriteRing:
    """The driver's end."""

    def __init__(self, memory: mmap.mmap) -> None:
        self._memory = memory
        self._used: deque[tuple[int, int]] = deque()  # message numbers, and their starts
        self._end = 0

    @classmethod
    def open(cls, offer: Header) -> "WriteRing | None":
        name, size = entry(offer, "name", str), integer(offer, "bytes", 1, _LARGEST_RING_BYTES)
        path = f"/proc/{integer(offer, 'pid')}/fd/{integer(offer, 'fd')}"
        with contextlib.suppress(OSError, ValueError), contextlib.ExitStack() as stack:
            # First without opening it, since in another container this is some other file.
            stack.callback(os.close, found := os.open(path, os.O_PATH))
            own = f"/proc/self/fd/{found}"
            if name.startswith("rtproc-") and os.readlink(own) == f"/memfd:{name} (deleted)":
                stack.callback(os.close, descriptor := os.open(own, os.O_RDWR))
                return cls(mmap.mmap(descriptor, size))
        log.info("cannot open the service's memory, so samples go through the socket")
        return None

    def put(self, number: int, samples: NDArray[Any]) -> Header | None:
        """Where the samples now lie, in C order; or None if there is no room."""
        start = self._room(samples.nbytes)
        if start is None or len(self._used) >= _MOST_LENT:
            return None
        np.ndarray(samples.shape, samples.dtype, self._memory, start)[...] = samples
        self._end = start + samples.nbytes
        self._used.append((number, start))
        return {"offset": start, "bytes": samples.nbytes}

    def free(self, number: int) -> None:
        while self._used and self._used[0][0] <= number:
            self._used.popleft()

    def _room(self, size: int) -> int | None:
        """Right after the last block, so dwells need no copy; but short laps keep memory small."""
        oldest = self._used[0][1] if self._used else len(self._memory)
        if self._used and self._end <= oldest:
            return self._end if self._end + size <= oldest else None
        fits_next = self._end + size <= len(self._memory)
        lap = max(_SHORTEST_LAP_BYTES, _SHORTEST_LAP_BLOCKS * size)
        if fits_next and min(oldest, self._end) < lap:
            return self._end
        return 0 if size <= oldest else None
