"""Blocks of pulses, and reports of what is missing between them."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.errors import InputError
from rtproc.model.limits import MAX_BLOCK_BYTES, MAX_BLOCK_PULSES, MAX_GATES
from rtproc.model.stream import StreamInfo


class ScanMode(enum.IntEnum):
    UNKNOWN = 0  # found from the antenna's motion
    PPI = 1
    SECTOR = 2
    RHI = 3
    VERTICAL = 4
    POINTING = 5


class Polarization(enum.IntEnum):
    """What a pulse sent; in `star` and `simultaneous-switched` modes, what channel 0 received."""

    V = 0
    H = 1
    BOTH = 3


class PulseFlag(enum.IntFlag):
    SWEEP_END = 1
    VOLUME_END = 2
    SWEEP_START = 4
    VOLUME_START = 8
    TRANSITION = 16  # the antenna is between sweeps


PULSE_DTYPE = np.dtype(
    [
        ("sequence", "<i8"),  # rises by one a pulse; a jump means lost pulses
        ("time_ns", "<i8"),  # since 1970, UTC
        ("azimuth_deg", "<f4"),
        ("elevation_deg", "<f4"),
        ("fixed_angle_deg", "<f4"),  # target elevation, or azimuth in an RHI; NaN if unknown
        ("prt_s", "<f4"),  # from the preceding pulse to this one
        ("scale", "<f4"),  # multiplies int16 samples; 1 for float32 samples
        ("tx_phase_deg", "<f4"),  # transmit phase, from the burst or the code; NaN if unknown
        ("sweep_number", "<i4"),  # -1 if unknown
        ("volume_number", "<i4"),  # -1 if unknown
        ("gates", "<i4"),  # gates sampled; any further ones in the block are padding
        ("polarization", "u1"),
        ("scan_mode", "u1"),
        ("flags", "u1"),
        ("cohered", "u1"),  # 0 if tx_phase_deg is still in the samples
    ]
)


def pulse_headers(count: int, gates: int) -> NDArray[np.void]:
    """Headers with everything unknown, for a driver to fill: at least sequence, time and PRT."""
    headers = np.zeros(count, PULSE_DTYPE)
    headers["fixed_angle_deg"] = headers["tx_phase_deg"] = np.nan
    headers["sweep_number"] = headers["volume_number"] = -1
    headers["scale"] = headers["cohered"] = 1
    headers["polarization"] = Polarization.BOTH
    headers["gates"] = gates
    return headers


@dataclass(frozen=True, eq=False)
class PulseBlock:
    """Pulses that share their metadata.

    `samples[pulse, channel, gate]` is the pair (I, Q), as int16 or float32 in the machine's byte
    order. It may be a read-only view that strides over packet headers, as long as the gates of
    one pulse and channel are adjacent. Whoever makes a block must not change it afterwards.
    """

    info: StreamInfo
    headers: NDArray[np.void]
    samples: NDArray[Any]

    def __post_init__(self) -> None:
        samples = self.samples
        if (
            samples.ndim != 4
            or samples.shape[3] != 2
            or samples.dtype not in (np.int16, np.float32)
        ):
            raise InputError(
                "samples must be int16 or float32 with shape (pulses, channels, gates, 2), "
                f"not {samples.dtype} with shape {samples.shape}"
            )
        pulses, channels, gates, _ = samples.shape
        if self.headers.dtype != PULSE_DTYPE or self.headers.shape != (pulses,):
            raise InputError(f"{pulses} pulses need as many headers, made by pulse_headers()")
        if channels != self.info.mode.channels:
            raise InputError(
                f"mode {self.info.mode} needs {self.info.mode.channels} channels, not {channels}"
            )
        if not (0 < pulses <= MAX_BLOCK_PULSES and 0 < gates <= MAX_GATES):
            raise InputError(
                f"a block holds 1 to {MAX_BLOCK_PULSES} pulses of 1 to {MAX_GATES} gates, "
                f"not {pulses} of {gates}"
            )
        if samples.nbytes > MAX_BLOCK_BYTES:
            raise InputError(f"a block holds at most {MAX_BLOCK_BYTES} bytes, not {samples.nbytes}")


@dataclass(frozen=True)
class Damage:
    """Input that was damaged or lost. It makes the exit status 3."""

    kind: str  # a short fixed word that names a counter: "truncated", "garbage", "lost_pulses"
    place: str  # the file and byte, or the pulse and time
    cause: str
    count: int = 1  # pulses for kinds that end in "_pulses", otherwise events

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}"
