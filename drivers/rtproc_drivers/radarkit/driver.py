"""RadarKit's pulse records to blocks."""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.driver import (
    Damage,
    Driver,
    InputError,
    Mode,
    PhaseCoding,
    PulseBlock,
    PulseFlag,
    ScanMode,
    Source,
    StreamInfo,
    pulse_headers,
)
from rtproc.model.limits import MAX_GATES
from rtproc_drivers.options import read_options
from rtproc_drivers.plausible import LAST_SECOND, has_geometry, plausible
from rtproc_drivers.radarkit.compression import compress, gates_of_filters
from rtproc_drivers.radarkit.header import PREFACES, FileHeader, read_header
from rtproc_drivers.records import block_pulses, block_slices, decimal, layout, samples_at
from rtproc_drivers.window import Window, open_window

log = logging.getLogger(__name__)

Items = Iterator[PulseBlock | Damage]

_MAX_RAW_SAMPLES = 2**19
_BLOCK_BYTES = 4 * 2**20
_COMMON = {
    "counter": (0, "u8"),
    "status": (24, "u4"),
    "raw_samples": (32, "u4"),
    "compressed_samples": (36, "u4"),
    "seconds": (48, "i8"),
    "microseconds": (56, "i8"),
}
_SHORT = layout(
    106,
    **_COMMON,
    marker=(40, "u4"),
    raw_spacing_m=(86, "f4"),
    elevation_deg=(90, "f4"),
    azimuth_deg=(94, "f4"),
)
_LONG = layout(
    192,
    **_COMMON,
    marker=(44, "u4"),
    raw_spacing_m=(88, "f4"),
    elevation_deg=(92, "f4"),
    azimuth_deg=(96, "f4"),
    options=(108, "u1"),
)
_NOT_COMPRESSED, _H_ONLY = 16, 32
_MARKERS = {
    2: PulseFlag.SWEEP_START,
    4: PulseFlag.SWEEP_END,
    8: PulseFlag.VOLUME_START,
    16: PulseFlag.VOLUME_END,
}
_SCAN_MODES = np.array([ScanMode.UNKNOWN, ScanMode.PPI, ScanMode.RHI, ScanMode.POINTING])


class RadarKitDriver(Driver):
    """RadarKit raw I/Q (.rkr, .rkc)."""

    reads_growing_files = True

    def __init__(self) -> None:
        self._options = read_options({})
        self._warned = False

    @classmethod
    def recognises(cls, head: bytes, path: str) -> bool:
        return head.startswith(PREFACES)

    def read(self, source: Source) -> Items:
        self._options = read_options(source.options)
        with open_window(source) as window:
            yield from self.parse(window)

    def parse(self, window: Window) -> Items:
        header = read_header(window)
        if header.alternates and self._options.h_pulses is None:
            raise InputError(
                f"{window.name}: H and V were sent in turn, but the file does not say which when; "
                'set input.options.h_pulses to "even" or "odd"'
            )
        lacks_taps = any(f.taps is None and f.length > 1 for g in header.groups for f in g)
        if lacks_taps and not header.compressed:
            raise InputError(f"{window.name}: needs a matched filter whose taps it does not hold")
        window.drop(header.size)
        for item in _Records(window, header):
            if isinstance(item, Damage):
                yield item
            else:
                yield from self._blocks(window, header, *item)
        yield from window.faults()

    def _blocks(self, window: Window, header: FileHeader, offsets: Any, records: Any) -> Items:
        stored = records["compressed_samples" if header.compressed else "raw_samples"]
        skipped = (records["status"] & _NOT_COMPRESSED != 0) & header.compressed
        h_only = np.zeros(len(records), bool)
        if "options" in records.dtype.names:
            h_only = records["options"] & _H_ONLY != 0
        index, gates = self._gates(header, int(stored[0]), window.name)
        for part in block_slices(offsets, stored, skipped, h_only):
            count = part.stop - part.start
            info = _info(header, records[part.start], h_only[part.start], index, gates)
            if skipped[part.start] or not 0 < len(gates) <= MAX_GATES or info is None:
                why = f"have no usable gates, or over {MAX_GATES}"
                why = "were left uncompressed under overload" if skipped[part.start] else why
                place = window.place(int(offsets[part.start]))
                yield Damage("unusable_pulses", place, f"{count} pulses {why}", count)
                continue
            payloads, dtype = (
                offsets[part] + records.itemsize,
                "<f4" if header.compressed else "<i2",
            )
            raw = samples_at(window.data, payloads, info.mode.channels, stored[part], dtype)
            if header.compressed:
                signal = raw.view(np.complex64)[:, :, gates.start : gates.stop, 0]
            else:
                signal = compress(raw, records["counter"][part], header, index, gates)
            # RadarKit's velocity and PHIDP both have the opposite sign to rtproc's.
            samples = np.conjugate(signal, order="C")[..., None].view(np.float32)
            headers = _headers(header, records[part], len(gates))
            if info.mode is Mode.ALTERNATE_FIXED:
                headers["polarization"] = headers["sequence"] % 2 == (
                    self._options.h_pulses == "odd"
                )
            elif info.mode is Mode.SINGLE_H:
                headers["polarization"] = 1
            yield PulseBlock(info, headers, samples)

    def _gates(self, header: FileHeader, stored: int, name: str) -> tuple[int, range]:
        """A filter and its gates. A block has one calibration, and each filter has its own."""
        owners, filters = gates_of_filters(header, stored), len(header.groups[0])
        index = self._options.filter
        if index is None:
            index = int(np.bincount(owners[owners >= 0], minlength=1).argmax())
            if filters > 1 and not self._warned:
                message = "%s: of %d filters, number %d is read; input.options.filter chooses"
                log.warning(message, name, filters, index)
                self._warned = True
        elif index >= filters:
            raise InputError(f"{name}: input.options.filter must be below {filters} for this file")
        edges = np.flatnonzero(np.diff(owners == index, prepend=False, append=False))
        runs = (range(first, stop) for first, stop in edges.reshape(-1, 2).tolist())
        return index, max(runs, key=len, default=range(0))


class _Records:
    """Runs of intact records of one size. With no sync word, a header has to look like one."""

    def __init__(self, window: Window, header: FileHeader) -> None:
        self._window, self._compressed = window, header.compressed
        self._layout = _LONG if header.version >= 7 else _SHORT
        self._spacing_m = header.fields["raw_spacing_m"]
        if window.require(_LONG.itemsize):
            if header.version == 6 and self._version_6_is_long():
                self._layout = _LONG
            spacing_m = self._at(0)["raw_spacing_m"][0]
            self._spacing_m = spacing_m if has_geometry(0, spacing_m) else self._spacing_m

    def _version_6_is_long(self) -> bool:
        first = self._at(0)
        second = _LONG.itemsize + self._size(first) - _SHORT.itemsize
        if second > 2**24 or not self._window.require(second + _SHORT.itemsize):
            return len(self._window.data) == second
        return bool(0 < int(self._at(second)["counter"][0]) - int(first["counter"][0]) < 1000)

    def __iter__(self) -> Iterator[tuple[NDArray[Any], NDArray[Any]] | Damage]:
        window, head = self._window, self._layout.itemsize
        while window.require(head):
            first = self._at(0)
            size = self._size(first)
            if not self._sound(first)[0]:
                yield self._skip_garbage()
                continue
            if not (window.live and len(window.data) == size):
                window.require(size + head)
            most = block_pulses(size // 8, _BLOCK_BYTES)
            records = self._at(0, min((len(window.data) - head) // size + 1, most + 1), size)
            sound = self._sound(records)
            alike = sound & (records["raw_samples"] == first["raw_samples"])
            alike &= records["compressed_samples"] == first["compressed_samples"]
            # A record is intact if a sound header follows it.
            count = len(records) - 1 if alike.all() else int(alike.argmin())
            count -= count > 0 and not sound[count]
            if count == 0:
                following = self._find(1)
                reach = len(window.data) if following is None else following
                if reach < size:
                    cause = f"a pulse of {size} bytes is cut off after {reach}"
                    yield Damage("truncated", window.place(), cause)
                    window.drop(reach)
                    continue
                if following and self._at(following)["counter"] - first["counter"] != 1:
                    yield self._skip_garbage()  # the damage may have begun inside this one
                    continue
                count = 1
            yield np.arange(count) * size, records[:count].copy()
            window.drop(count * size)
        if len(window.data):
            cause = f"the input ends {len(window.data)} bytes into a pulse"
            yield Damage("truncated", window.place(), cause)

    def _skip_garbage(self) -> Damage:
        window, head = self._window, self._layout.itemsize
        start, place = window.start, window.place()
        while (found := self._find(1)) is None and not window.ended:
            window.advance(max(len(window.data) - head, 0))
        window.drop(len(window.data) if found is None else found)
        return Damage(
            "garbage", place, f"{window.start - start} bytes that are no pulse were skipped"
        )

    def _find(self, start: int) -> int | None:
        """Every header holds the same gate spacing, which serves as a sync word."""
        data, within = self._window.data, self._layout.fields["raw_spacing_m"][1]  # type: ignore[index]
        pattern = re.compile(re.escape(np.array(self._spacing_m, "<f4").tobytes()))
        last = len(data) - self._layout.itemsize
        while has_geometry(0, self._spacing_m) and (
            match := pattern.search(data.data, start + within)
        ):
            start = match.start() - within
            if start <= last and self._sound(self._at(start))[0]:
                return start
            start += 1
        return None

    def _at(self, offset: int, count: int = 1, stride: int = 0) -> NDArray[Any]:
        return np.ndarray((count,), self._layout, self._window.data, offset, (stride,))

    def _size(self, record: NDArray[Any]) -> int:
        if self._compressed:
            return self._layout.itemsize + 16 * int(record["compressed_samples"][0])
        return self._layout.itemsize + 8 * int(record["raw_samples"][0])

    def _sound(self, records: NDArray[Any]) -> NDArray[np.bool_]:
        stored = records["compressed_samples" if self._compressed else "raw_samples"]
        sound = (stored > 0) & (stored <= _MAX_RAW_SAMPLES)
        sound &= (records["seconds"] >= 0) & (records["seconds"] < LAST_SECOND)
        sound &= (records["microseconds"] >= 0) & (records["microseconds"] <= 10**6)
        return sound & (records["raw_spacing_m"] == self._spacing_m)


def _info(
    header: FileHeader, record: Any, h_only: bool, index: int, gates: range
) -> StreamInfo | None:
    raw_spacing_m = decimal(record["raw_spacing_m"])
    spacing_m = raw_spacing_m * header.decimation
    if not (raw_spacing_m > 0 and has_geometry(gates.start * spacing_m, spacing_m)):
        return None
    mode = Mode.ALTERNATE_FIXED if header.alternates else Mode.SIMULTANEOUS
    info = StreamInfo(
        Mode.SINGLE_H if h_only else mode,
        gates.start * spacing_m,
        spacing_m,
        header.radar,
        header.calibration(index, raw_spacing_m),
        header.pulse_width_s,
        # Pulses at different frequencies do not correlate: to later stages, an unknown code.
        PhaseCoding.CODED if header.hops else PhaseCoding.CONSTANT,
    )
    return plausible(info)


def _headers(header: FileHeader, records: NDArray[Any], gates: int) -> NDArray[np.void]:
    headers, marker, fields = pulse_headers(len(records), gates), records["marker"], header.fields
    headers["sequence"] = records["counter"] % 2**62
    headers["time_ns"] = records["seconds"] * 10**9 + records["microseconds"] * 1000
    headers["azimuth_deg"] = records["azimuth_deg"]
    headers["elevation_deg"] = records["elevation_deg"]
    headers["prt_s"], headers["cohered"] = header.prt_s, not header.hops
    headers["scan_mode"] = scan_mode = _SCAN_MODES[(marker >> 5) & 3]
    for name in ("sweep_number", "volume_number"):
        headers[name] = int(fields[name]) % 2**31 if name in fields else -1
    headers["fixed_angle_deg"][scan_mode == ScanMode.PPI] = fields["fixed_elevation_deg"]
    headers["fixed_angle_deg"][scan_mode == ScanMode.RHI] = fields["fixed_azimuth_deg"]
    flags = sum(((marker & bit) != 0) * flag.value for bit, flag in _MARKERS.items())
    # A pedestal that sets no markers at all must not turn every pulse into a transition.
    between = (marker & 7 == 0) & (scan_mode != ScanMode.UNKNOWN)
    headers["flags"] = flags | between * PulseFlag.TRANSITION.value
    return headers
