"""The driver interface: everything that a driver's author imports. This module is public."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from rtproc.model.errors import InputError
from rtproc.model.pulses import (
    Damage,
    Polarization,
    PulseBlock,
    PulseFlag,
    ScanMode,
    pulse_headers,
)
from rtproc.model.stream import Calibration, Mode, PhaseCoding, Radar, StreamInfo

__all__ = [
    "Calibration",
    "Damage",
    "Driver",
    "InputError",
    "Mode",
    "PhaseCoding",
    "Polarization",
    "PulseBlock",
    "PulseFlag",
    "Radar",
    "ScanMode",
    "Source",
    "StreamInfo",
    "pulse_headers",
]


@dataclass(frozen=True)
class Source:
    """What a driver is asked to read."""

    location: str  # a file's path, or a receiver's URL
    options: Mapping[str, Any] = field(default_factory=dict)  # the `input.options` settings
    stopping: Callable[[], bool] = lambda: False  # a driver that waits polls this, and returns
    progress: Callable[[int], None] = lambda _: None  # takes the bytes of the file read so far


class Driver(ABC):
    """Reads one format or receiver. Register it in the entry-point group `rtproc.drivers`."""

    scheme: ClassVar[str | None] = None  # "abc" to be given URLs that begin with abc://

    @classmethod
    def recognises(cls, head: bytes, path: str) -> bool:
        """Whether this driver reads the file that begins with `head` (decompressed, 64 KiB)."""
        return False

    @abstractmethod
    def read(self, source: Source) -> Iterator[PulseBlock | Damage]:
        """Yield blocks and damage in stream order. Raise `InputError` if nothing can be read."""
