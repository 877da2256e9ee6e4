"""The driver. It needs nothing of rtproc but `rtproc.model.driver`."""

import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from urllib.parse import urlsplit

import numpy as np

from rtproc.model.driver import (
    Calibration,
    Damage,
    Driver,
    InputError,
    Mode,
    PulseBlock,
    Radar,
    Source,
    StreamInfo,
    pulse_headers,
)
from rtproc_example import receiver

Items = Iterator[PulseBlock | Damage]

MAX_ANGLE_GAP_NS = 500_000_000  # angles are not interpolated across a longer silence
MAX_WAITING_BLOCKS = 100
MAX_BATCH_PULSES, MAX_GATES = 256, 4096

INFO = StreamInfo(
    Mode.SIMULTANEOUS,
    first_gate_m=receiver.GATE_SPACING_M / 2,
    gate_spacing_m=receiver.GATE_SPACING_M,
    radar=Radar("EXAMPLE", wavelength_m=receiver.WAVELENGTH_M),
    calibration=Calibration(
        noise_h_dbm=receiver.NOISE_DBM,
        noise_v_dbm=receiver.NOISE_DBM,
        base_h_dbz=receiver.BASE_DBZ,
        base_v_dbz=receiver.BASE_DBZ,
    ),
)


class ExampleDriver(Driver):
    scheme = "example"

    @classmethod
    def recognises(cls, head: bytes, path: str) -> bool:
        return head.startswith(receiver.MAGIC)

    def read(self, source: Source) -> Items:
        if source.location.startswith("example://"):
            yield from _read_receiver(source)
            return
        with open(source.location, "rb") as file:
            for item in _read_messages(file.read, source):
                source.progress(file.tell())
                yield item


class Pointing:
    """Holds pulses until the pedestal has reported a later time, then interpolates their angles."""

    def __init__(self) -> None:
        self._reports: deque[tuple[int, float, float]] = deque(maxlen=1000)
        self._waiting: deque[PulseBlock] = deque()

    def add_pulses(self, block: PulseBlock) -> Items:
        self._waiting.append(block)
        return self._release()

    def add_angles(self, time_ns: int, azimuth_deg: float, elevation_deg: float) -> Items:
        if self._reports and time_ns <= self._reports[-1][0]:
            self._reports.clear()  # the clock stepped back
        self._reports.append((time_ns, azimuth_deg, elevation_deg))
        return self._release()

    def finish(self) -> Items:
        while self._waiting:
            yield from self._placed(self._waiting.popleft())

    def _release(self) -> Items:
        while self._waiting:
            covered = (
                self._reports and self._reports[-1][0] >= self._waiting[0].headers["time_ns"][-1]
            )
            if not covered and len(self._waiting) <= MAX_WAITING_BLOCKS:
                return
            yield from self._placed(self._waiting.popleft())

    def _placed(self, block: PulseBlock) -> Items:
        headers, known = block.headers, np.zeros(len(block.headers), bool)
        if len(self._reports) > 1:
            times_ns, azimuths_deg, elevations_deg = map(np.array, zip(*self._reports, strict=True))
            # Count from the first report: float64 cannot hold nanoseconds since 1970.
            reported, wanted = times_ns - times_ns[0], headers["time_ns"] - times_ns[0]
            turning_deg = np.unwrap(azimuths_deg, period=360)  # or north would come out as 180°
            headers["azimuth_deg"] = np.interp(wanted, reported, turning_deg) % 360
            headers["elevation_deg"] = np.interp(wanted, reported, elevations_deg)
            after = np.searchsorted(reported, wanted).clip(1, len(reported) - 1)
            known = (wanted >= 0) & (wanted <= reported[-1])
            known &= reported[after] - reported[after - 1] <= MAX_ANGLE_GAP_NS
        if lost := int(np.count_nonzero(~known)):
            place = f"pulse {headers['sequence'][~known][0]}"
            yield Damage("unplaced_pulses", place, f"{lost} pulses have no antenna angles", lost)
        if known.any():
            yield PulseBlock(block.info, headers[known], block.samples[known]) if lost else block


def _read_messages(read: Callable[[int], bytes], source: Source) -> Items:
    """`read` gives as many bytes as it is asked for, or fewer at the end."""
    if read(len(receiver.MAGIC)) != receiver.MAGIC:
        raise InputError(f"{source.location}: does not begin as the example receiver's data does")
    pointing, position = Pointing(), len(receiver.MAGIC)

    def take(size: int) -> bytes:
        nonlocal position
        position += len(data := read(size))
        if len(data) < size:
            raise EOFError
        return data

    while tag := read(1):
        place, position = f"{source.location}, byte {position}", position + 1
        try:
            if tag == receiver.ANGLES_TAG:
                yield from pointing.add_angles(*receiver.ANGLES.unpack(take(receiver.ANGLES.size)))
            elif tag == receiver.PULSES_TAG and (block := _read_block(take)):
                yield from pointing.add_pulses(block)
            else:
                yield Damage("garbage", place, "this is no message, so the rest cannot be read")
                break
        except EOFError:
            if not source.stopping():
                yield Damage("truncated", place, "the data ends inside a message")
    if not source.stopping():
        yield from pointing.finish()


def _read_block(take: Callable[[int], bytes]) -> PulseBlock | None:
    first, time_ns, prt_ns, count, gates = receiver.PULSES.unpack(take(receiver.PULSES.size))
    if not (0 < count <= MAX_BATCH_PULSES and 0 < gates <= MAX_GATES):  # before memory is taken
        return None
    samples = np.frombuffer(take(8 * count * gates), "<i2").reshape(count, 2, gates, 2)
    headers = pulse_headers(count, gates)
    headers["sequence"] = first + np.arange(count)
    headers["time_ns"] = time_ns + prt_ns * np.arange(count)
    headers["prt_s"] = prt_ns * 1e-9
    headers["scale"] = receiver.ROOT_MILLIWATTS_PER_COUNT
    return PulseBlock(INFO, headers, samples)


def _read_receiver(source: Source) -> Items:
    url = urlsplit(source.location)
    while not source.stopping():
        try:
            with socket.create_connection((url.hostname, url.port or 5000), timeout=0.5) as peer:
                yield from _read_messages(lambda size: _receive(peer, size, source), source)
            cause = "the receiver closed the connection"
        except (OSError, InputError) as error:
            cause = str(error)
        if not source.stopping():
            yield Damage("disconnected", source.location, cause)
            time.sleep(1)


def _receive(peer: socket.socket, size: int, source: Source) -> bytes:
    data = bytearray()
    while len(data) < size and not source.stopping():
        try:
            more = peer.recv(size - len(data))
        except TimeoutError:
            continue
        if not more:
            break
        data += more
    return bytes(data)
