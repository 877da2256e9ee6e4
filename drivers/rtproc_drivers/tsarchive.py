"""Vaisala RVP8 and RVP900 TsArchive files, which NEXRAD calls Level I.

A text block describes the acquisition. Each pulse is another text block, then packed samples.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.driver import (
    Calibration,
    Damage,
    Driver,
    Mode,
    PhaseCoding,
    PulseBlock,
    Radar,
    Source,
    StreamInfo,
    pulse_headers,
)
from rtproc.model.limits import MAX_GATES
from rtproc_drivers.options import Options, read_options
from rtproc_drivers.packed import unpack
from rtproc_drivers.plausible import LAST_SECOND, has_geometry, plausible
from rtproc_drivers.records import block_slices, samples_at
from rtproc_drivers.window import Window, open_window

Items = Iterator[PulseBlock | Damage]

_MAX_TEXT_BYTES = 16_384
_MAX_PADDING_BYTES = 8
_BURST_SAMPLES = 2
_OPENING = re.compile(rb"rvp(?:8|ts)Pulse(Info|Hdr) start")
_OPENING_BYTES = len("rvptsPulseInfo start")
# A block's last line, or the first of another block if this one is cut off.
_CLOSING = re.compile(rb"Pulse(?:Info|Hdr) (?:(end) *\r?\n|start)")
_LINE = re.compile(rb"\n([^=\n]+)=([^\r\n]*)")
_PULSE_KEYS = (
    *("iNumVecs", "iVIQPerBin", "iSeqNum", "iTimeUTC", "iMSecUTC"),
    *("iPrevPRT", "iAz", "iEl", "iPolarBits"),
)
_PULSE_LINE = re.compile(rb"\n(%s)= *(\d{1,10}) *\r?(?=\n)" % "|".join(_PULSE_KEYS).encode())
_KEY_BYTES = [key.encode() for key in _PULSE_KEYS]
_BURST_LINE = re.compile(rb"\nuiqOnce\.iLong=9999 +(\d{1,5})")  # LROSE's extension
_ROW = np.dtype([(name, "i8") for name in (*_PULSE_KEYS, "burst", "payload")])
_MODES = {  # by iPolarization: with one channel, with two
    0: (Mode.SINGLE_H, Mode.SINGLE_H),
    1: (Mode.SINGLE_V, Mode.SINGLE_V),
    2: (Mode.ALTERNATE_CO, Mode.ALTERNATE_CO_CROSS),
    3: (Mode.SINGLE_H, Mode.SIMULTANEOUS),
}


@dataclass(frozen=True)
class _Acquisition:
    infos: tuple[StreamInfo, StreamInfo]  # for pulses with one channel, and with two
    clock_hz: float
    saturation_dbm: float
    even_gates: int  # further gates are unevenly spaced


class TsArchiveDriver(Driver):
    """Vaisala RVP8/RVP900 TsArchive (NEXRAD Level I)."""

    reads_growing_files = True

    def __init__(self) -> None:
        self._options = read_options({})
        self._acquisition: _Acquisition | str = "no PulseInfo block precedes them"

    @classmethod
    def recognises(cls, head: bytes, path: str) -> bool:
        return head.startswith(b"rvp") and _OPENING.search(head) is not None

    def read(self, source: Source) -> Items:
        self._options = read_options(source.options)
        with open_window(source) as window:
            yield from self.parse(window)

    def parse(self, window: Window) -> Items:
        scanner = _Scanner(window)
        while not window.ended:
            window.advance(scanner.at)
            rows = []
            for item in scanner.scan():
                if isinstance(item, tuple):
                    rows.append(item)
                    continue
                yield from self._blocks(window, rows)
                rows = []
                if isinstance(item, Damage):
                    yield item
                else:
                    self._acquisition = _acquisition(item)
            yield from self._blocks(window, rows)
        yield from window.faults()

    def _blocks(self, window: Window, listed: list[tuple[int, ...]]) -> Items:
        if not listed:
            return
        rows, acquisition = np.array(listed, _ROW), self._acquisition
        if isinstance(acquisition, str):
            cause = f"{len(rows)} pulses cannot be used: {acquisition}"
            yield Damage("undescribed_pulses", window.place(listed[0][-1]), cause, len(rows))
            return
        gates, legacy = rows["iNumVecs"] - rows["burst"], self._options.packing == "legacy"
        keys = (rows["iVIQPerBin"], rows["burst"])
        # Text blocks differ in length, so samples are copied wherever the blocks are cut.
        for part in block_slices(np.arange(len(rows)), gates, *keys):
            first = rows[part.start]
            info = acquisition.infos[first["iVIQPerBin"] - 1]
            payloads, channels, burst = rows["payload"][part], info.mode.channels, first["burst"]
            codes = samples_at(window.data, payloads, channels, gates[part], "<u2", int(burst))
            codes = codes[:, :, : acquisition.even_gates]
            headers = _headers(rows[part], info, acquisition.clock_hz, self._options)
            headers["gates"] = np.minimum(gates[part], acquisition.even_gates)
            yield PulseBlock(info, headers, unpack(codes, acquisition.saturation_dbm, legacy))


class _Scanner:
    """Finds the text blocks in a window: a row for each pulse, the text of each info block."""

    def __init__(self, window: Window) -> None:
        self._window = window
        self._sound_to = 0  # the position in the stream up to which all is accounted for
        self._sizes: set[tuple[int, ...]] = set()  # samples and channels of intact pulses
        self.at = 0

    def scan(self) -> Iterator[tuple[int, ...] | bytes | Damage]:
        window, view = self._window, self._window.data.data
        self.at = 0
        while opening := _OPENING.search(view, self.at):
            self.at = start = opening.start()
            yield from self._skipped(start)
            closing = _CLOSING.search(view, opening.end(), start + _MAX_TEXT_BYTES)
            if closing is None and len(view) < start + _MAX_TEXT_BYTES and not window.ended:
                return
            if closing is None or not closing[1]:
                self.at = opening.end()
                continue
            text, end = bytes(view[start : closing.end()]), closing.end()
            if opening[1] == b"Info":
                yield text
            elif (row := _pulse_row(text, end)) is None:
                self.at = end
                continue
            else:
                end += 4 * row[0] * row[1]
                if _OPENING.match(view, end) or (end == len(view) and window.live):
                    self._sizes = self._sizes | {row[:2]} if len(self._sizes) < 16 else set()
                    yield row
                elif len(view) < end + 2 * _MAX_TEXT_BYTES and not window.ended:
                    return
                else:
                    end = yield from self._examine(row, start, end)
            self.at, self._sound_to = end, window.start + end
        self.at = max(self.at, len(view) - _OPENING_BYTES)
        if window.ended:
            yield from self._skipped(len(view))

    def _examine(self, row: tuple[int, ...], start: int, end: int) -> Any:
        """Yield a pulse that no block follows at once, if it is intact. Return where it ends."""
        window, view = self._window, self._window.data.data
        following = _OPENING.search(view, row[-1])
        reach = following.start() if following else len(view)
        if reach < end:
            cause = f"a pulse of {end - start} bytes is cut off after {reach - start}"
            yield Damage("truncated", window.place(start), cause)
            return reach
        if reach - end <= _MAX_PADDING_BYTES and not bytes(view[end:reach]).strip(b"\0 \r\n"):
            self._sizes.add(row[:2])
            yield row
            return end
        text = bytes(view[reach : reach + _MAX_TEXT_BYTES]).partition(b" end")[0]
        after = _pulse_row(text, 0)
        usual = row[:2] in self._sizes or (after is not None and after[:2] == row[:2])
        if usual and (after is None or after[2] == row[2] + 1):
            yield row
        else:
            cause = "a pulse does not end where it should, and was left out"
            yield Damage("bad_length", window.place(start), cause)
        return end

    def _skipped(self, at: int) -> Iterator[Damage]:
        window, start = self._window, self._sound_to
        count, self._sound_to = window.start + at - start, window.start + at
        if count > _MAX_PADDING_BYTES:
            cause = f"{count} bytes that are no whole pulse were skipped"
            yield Damage("garbage", f"{window.name}, byte {start}", cause)


def _pulse_row(text: bytes, payload: int) -> tuple[int, ...] | None:
    values = dict(reversed(_PULSE_LINE.findall(text)))  # the first of two equal keys counts
    values.setdefault(b"iPolarBits", b"1")
    if len(values) < len(_KEY_BYTES):
        return None
    row = [int(values[key]) for key in _KEY_BYTES]
    burst = int(line[1]) if (line := _BURST_LINE.search(text)) else _BURST_SAMPLES
    return (*row, burst, payload) if 0 < row[0] - burst <= MAX_GATES and row[1] in (1, 2) else None


def _headers(
    rows: NDArray[Any], info: StreamInfo, clock_hz: float, options: Options
) -> NDArray[np.void]:
    headers = pulse_headers(len(rows), 0)
    headers["sequence"] = rows["iSeqNum"]
    milliseconds = rows["iTimeUTC"].clip(0, LAST_SECOND) * 1000 + rows["iMSecUTC"].clip(0, 1000)
    headers["time_ns"] = milliseconds * 10**6
    headers["prt_s"] = np.where(rows["iPrevPRT"] > 0, rows["iPrevPRT"] / clock_hz, np.nan)
    headers["azimuth_deg"] = rows["iAz"] % 2**16 * (360 / 2**16)
    elevation_deg = rows["iEl"] % 2**16 * (360 / 2**16)
    headers["elevation_deg"] = np.where(elevation_deg > 180, elevation_deg - 360, elevation_deg)
    if info.mode.alternates:
        headers["polarization"] = (rows["iPolarBits"] != 0) ^ options.invert_polarization
    elif not info.mode.sends_both:
        headers["polarization"] = info.mode is Mode.SINGLE_H
    # The processor coheres a magnetron's pulses. A file does not say whether a code is still in.
    headers["cohered"] = options.cohered or info.phase_coding is not PhaseCoding.CODED
    return headers


def _acquisition(text: bytes) -> _Acquisition | str:
    """What an info block states, or why it is of no use."""
    lines = {key.decode("latin-1"): value.split() for key, value in reversed(_LINE.findall(text))}

    def number(key: str, index: int = 0) -> float:
        try:
            return float(lines[key][index])
        except (LookupError, ValueError):
            return math.nan

    words = [
        int(word) if word.isdigit() else 0 for word in lines.get("iRangeMask", ()) if len(word) < 6
    ]
    bits = np.flatnonzero(
        np.unpackbits(np.array(words).astype("<u2").view("u1"), bitorder="little")
    )
    if len(bits) < 2 or len(words) != len(lines["iRangeMask"]):
        return "the PulseInfo block has no usable iRangeMask"
    # The first of the mask's samples is taken with the burst, so gate 0 is its second.
    steps, resolution_m = np.diff(bits), number("fRangeMaskRes")
    first_gate_m, spacing_m = float(bits[1] * resolution_m), float(steps[0] * resolution_m)
    uneven = np.flatnonzero(steps != steps[0])
    needed = {
        "fRangeMaskRes": has_geometry(first_gate_m, spacing_m),
        "iPolarization": number("iPolarization") in _MODES,
        "fSyClkMHz": 0.001 < number("fSyClkMHz") < 1e5,
        "fSaturationDBM": abs(number("fSaturationDBM")) < 200,
    }
    if lacking := [key for key, sound in needed.items() if not sound]:
        return f"the PulseInfo block has no usable {lacking[0]}"
    site = b"".join(lines.get("sSiteName", [])[:1]).decode(errors="replace")
    radar = Radar(site.removesuffix("_RVP"), wavelength_m=round(number("fWavelengthCM") / 100, 9))
    sequence = number("iPhaseModSeq")
    coding = PhaseCoding.RANDOM if sequence == 1 else PhaseCoding.CONSTANT
    noise_dbm = [number("fNoiseDBm", channel) or None for channel in (0, 1)]
    sample_size = number("iSampleSize")

    def info(mode: Mode) -> StreamInfo:
        # In alternate mode channel 0 is co-polar, whichever polarization is sent.
        v_dbm = noise_dbm[1] if mode is Mode.SIMULTANEOUS else noise_dbm[0]
        cross_dbm = noise_dbm[1] if mode is Mode.ALTERNATE_CO_CROSS else None
        base_dbz = number("fDBzCalib") or None
        calibration = Calibration(
            *(noise_dbm[0], v_dbm, cross_dbm, cross_dbm, base_dbz, base_dbz),
            saturation_dbm=number("fSaturationDBM"),
        )
        stated = StreamInfo(
            *(mode, first_gate_m, spacing_m, radar, calibration),
            pulse_width_s=number("fPWidthUSec") / 1e6,
            phase_coding=PhaseCoding.CODED if sequence >= 2 else coding,
            dwell_pulses=int(sample_size) if math.isfinite(sample_size) else None,
        )
        return plausible(stated)

    one, two = _MODES[int(number("iPolarization"))]
    even_gates = int(uneven[0]) if len(uneven) else MAX_GATES
    clock_hz = number("fSyClkMHz") * 1e6
    return _Acquisition((info(one), info(two)), clock_hz, number("fSaturationDBM"), even_gates)
