"""Packets to blocks: keeps the metadata that is in force, from one file to the next."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.driver import Damage, Mode, PulseBlock, PulseFlag, StreamInfo
from rtproc.model.limits import MAX_BLOCK_BYTES, MAX_GATES
from rtproc_drivers.iwrf import metadata
from rtproc_drivers.iwrf import packets as iwrf
from rtproc_drivers.iwrf.framing import Packets
from rtproc_drivers.iwrf.packets import CALIBRATION_ID, MISSING, PROCESSING_ID, RADAR_ID, STATUS_ID
from rtproc_drivers.iwrf.pulses import Pulses, decode_samples, interpret, is_set, verbatim_headers
from rtproc_drivers.plausible import PRT_LIMITS_S, has_geometry
from rtproc_drivers.records import Ints, block_slices, decimal

Items = Iterator[PulseBlock | Damage]

_WAIT_FOR_METADATA_S = 10
_MAX_NOTE_BYTES = 8192
_FIRST_CHANNEL_ALONE = {
    Mode.ALTERNATE_CO_CROSS: Mode.ALTERNATE_CO,
    Mode.SIMULTANEOUS: Mode.SINGLE_H,
    Mode.LDR_H: Mode.SINGLE_H,
}


class Decoder:
    def __init__(self) -> None:
        self._records: metadata.Records = {}
        self._note = b""
        self._infos: dict[Mode | None, StreamInfo | None] = {}  # under None is the note's
        self._carried: set[int] = set()  # packets in force that this source has not repeated
        self._scan = np.zeros(1, iwrf.SCAN)
        self._burst = np.full(1, MISSING, iwrf.BURST)
        self._events = 0
        self._early: list[Pulses] | None = []  # pulses that wait for the first metadata
        self._last_counter: int | None = None
        self._last_sequence = -1
        self._last_time_ns: int | None = None
        self._h_parity: int | None = None

    def begin(self) -> None:
        """A new file or connection starts."""
        self._carried = set(self._records)

    def decode(self, packets: Packets, source: str) -> Items:
        offsets = packets.offsets[packets.ids == iwrf.PULSE_ID]
        pulses = Pulses(packets.data, packets.order, offsets, packets.pulses, source, packets.start)
        changes = []
        if len(pulses) < len(packets.offsets):
            changes = sorted(self._changes(packets), key=lambda change: change[0])
        if len(pulses) < len(packets.offsets) or self._events:
            self._apply_events(packets, pulses)
        self._fill_unset(packets, pulses)
        first = 0
        for offset, packet_id, content in changes:
            stop = int(np.searchsorted(offsets, offset))
            yield from self._take(pulses[first:stop])
            self._update(packet_id, content)
            first = stop
        yield from self._take(pulses[first:])

    def finish(self) -> Items:
        """The file or connection has ended: wait for metadata no longer."""
        if self._early:
            early, self._early = self._early, None
            for pulses in early:
                yield from self._blocks(pulses, described_later=True)

    def _changes(self, packets: Packets) -> Iterator[tuple[int, int, Any]]:
        """The metadata packets, less those that repeat the one before."""
        for packet_id, dtype in metadata.LAYOUTS.items():
            offsets, records = packets.of_type(packet_id, dtype)
            if len(offsets):
                bodies = records.view(np.uint8).reshape(len(offsets), -1)[:, iwrf.HEADER.itemsize :]
                differs = np.append(True, (bodies[1:] != bodies[:-1]).any(axis=1))
                for index in np.flatnonzero(differs):
                    yield offsets[index], packet_id, records[index]
        offsets = packets.offsets[packets.ids == STATUS_ID]
        opening = np.frombuffer(metadata.NOTE_OPENING[:8], np.uint8)
        openings = packets.data.take(offsets[:, None] + np.arange(128, 136), mode="clip")
        for at in offsets[(openings == opening).all(axis=1)].tolist():
            content = packets.data[at + 128 : at + _MAX_NOTE_BYTES].tobytes()
            yield at, STATUS_ID, content.partition(b"\0")[0]

    def _update(self, packet_id: int, content: Any) -> None:
        old = self._note if packet_id == STATUS_ID else self._records.get(packet_id)
        if packet_id == STATUS_ID:
            self._note = content
        else:
            self._records[packet_id] = content
        if repr(old) != repr(content):  # as text, so that NaN equals NaN
            self._infos.clear()
            if packet_id == RADAR_ID and RADAR_ID in self._carried:
                self._forget_carried(but=RADAR_ID)  # it may be another radar
        self._carried.discard(packet_id)

    def _forget_carried(self, but: int | None = None) -> None:
        for packet_id in self._carried - {but}:
            del self._records[packet_id]
        self._carried.clear()
        self._infos.clear()
        self._note = b""
        self._scan = np.zeros(1, iwrf.SCAN)

    def _apply_events(self, packets: Packets, pulses: Pulses) -> None:
        """A notice that a sweep or volume starts or ends makes the next pulse start one."""
        offsets, notices = packets.of_type(iwrf.EVENT_ID, iwrf.EVENT)
        events = np.zeros(len(pulses) + 1, np.int32)
        flags = is_set(notices["sweep"]).any(axis=1) * PulseFlag.SWEEP_START.value
        flags |= is_set(notices["volume"]).any(axis=1) * PulseFlag.VOLUME_START.value
        np.bitwise_or.at(events, np.searchsorted(pulses.offsets, offsets), flags.astype(np.int32))
        events[0] |= self._events
        pulses.records["events"] = np.maximum(pulses.records["events"], 0) | events[:-1]
        self._events = int(events[-1])

    def _fill_unset(self, packets: Packets, pulses: Pulses) -> None:
        """Fill in what pulses leave unset from the packets before them."""
        records = pulses.records
        scan, self._scan = _latest(packets, iwrf.SCAN_ID, self._scan, pulses.offsets)
        burst, self._burst = _latest(packets, iwrf.BURST_ID, self._burst, pulses.offsets)
        if (described := scan["scan_mode"] > 0).any():
            unset = described & (records["scan_mode"] <= 0)
            for name in ("scan_mode", "sweep_number", "volume_number"):
                np.copyto(records[name], scan[name], where=unset)
            for name in ("fixed_elevation_deg", "fixed_azimuth_deg"):
                lacking = unset | (described & (records[name] == MISSING))
                np.copyto(records[name], scan["fixed_angle_deg"], where=lacking)
        if (own := (burst["sequence"] == records["sequence"]) & (burst["sequence"] >= 0)).any():
            own &= ~(records["burst_magnitude"][:, 0] > 0) & (burst["phase_deg"] != MISSING)
            np.copyto(records["burst_phase_deg"][:, 0], burst["phase_deg"], where=own)
            np.copyto(records["burst_magnitude"][:, 0], 1, where=own)

    def _take(self, pulses: Pulses) -> Items:
        if not len(pulses):
            return
        described = RADAR_ID in self._records and PROCESSING_ID in self._records
        if self._early is None or described:
            yield from self.finish()
            self._early = None
            yield from self._blocks(pulses)
            return
        self._early.append(pulses)
        held = sum(int(part.records["length"].sum()) for part in self._early)
        waited_s = int(pulses.records["seconds"][-1]) - int(self._early[0].records["seconds"][0])
        if held > MAX_BLOCK_BYTES or waited_s > _WAIT_FOR_METADATA_S or len(self._early) > 1000:
            yield from self.finish()

    def _blocks(self, pulses: Pulses, described_later: bool = False) -> Items:
        records = pulses.records
        self._count(records)
        records["offset"][records["offset"] == MISSING] = 0
        scale, gates = records["scale"], records["gates"]
        unscaled = (records["encoding"] == iwrf.FLOAT32) | (records["encoding"] == iwrf.PACKED)
        scaled = np.isfinite(scale) & (scale != MISSING) & np.isfinite(records["offset"])
        usable = (unscaled | scaled) & (gates > 0) & (gates <= MAX_GATES)
        keys = [usable, records["offset"] != 0]
        keys += [records[name] for name in ("channels", "encoding", "burst_gates")]
        keys += [records[name].view("<i4") for name in ("first_gate_m", "gate_spacing_m")]
        for part in block_slices(pulses.offsets, gates, *keys):
            run = pulses[part]
            if not usable[part.start]:
                cause = f"{len(run)} pulses have no scale, no gates or over {MAX_GATES} gates"
                yield Damage("unusable_pulses", run.place, cause, len(run))
                continue
            info = self._describe(run.records, described_later)
            if isinstance(info, str):
                yield Damage("undescribed_pulses", run.place, f"{len(run)} pulses {info}", len(run))
            else:
                yield self._block(run, info)

    def _count(self, records: NDArray[Any]) -> None:
        """Number the pulses of a writer that leaves its counter at 0 or missing."""
        counter = records["sequence"]
        before = counter[1] if len(counter) > 1 else self._last_counter
        self._last_counter = int(counter[-1])
        if counter[0] == MISSING or (counter[0] == before == counter[-1] == 0):
            counter[:] = self._last_sequence % 2**62 + 1 + np.arange(len(counter))
            counter %= 2**62
        self._last_sequence = int(counter[-1])

    def _describe(self, records: NDArray[Any], described_later: bool) -> StreamInfo | str:
        """The metadata for these pulses, or why there is none."""
        channels = int(records["channels"][0])
        own = tuple(decimal(records[name][0]) for name in ("first_gate_m", "gate_spacing_m"))
        if own[0] == MISSING:
            own = (np.nan, np.nan)
        if PROCESSING_ID in self._records and (described_later or PROCESSING_ID in self._carried):
            processing = self._records[PROCESSING_ID]
            if any(
                0 < records[name][0] != processing[name] > 0
                for name in ("gate_spacing_m", "pulse_width_us")
            ):
                if described_later:
                    return "precede metadata that does not fit them"
                self._carried &= {PROCESSING_ID, CALIBRATION_ID}
                self._forget_carried()
        if None not in self._infos:
            self._infos[None] = metadata.from_note(self._note, self._records)
        info = self._infos[None]
        if info is None:
            mode = metadata.stated_mode(self._records) or self._evident_mode(records)
            if mode is None:
                return "come with no processing packet that gives their polarization mode"
            if mode.channels > channels:
                mode = _FIRST_CHANNEL_ALONE.get(mode, mode)
            info = self._infos.get(mode) or metadata.from_records(self._records, mode)
            self._infos[mode] = info
        if info.mode.channels > channels:
            return f"have one channel, but mode {info.mode} needs two"
        if has_geometry(info.first_gate_m, info.gate_spacing_m):
            return info
        if has_geometry(*own):
            return dataclasses.replace(info, first_gate_m=own[0], gate_spacing_m=own[1])
        return "come with no packet that gives the range of their gates"

    def _evident_mode(self, records: NDArray[Any]) -> Mode | None:
        """The mode, where what was sent and the number of channels leave only one."""
        processing = self._records.get(PROCESSING_ID)
        sent = 0 if processing is None else int(processing["sent"])
        flags, single = records["polarization"], records["channels"][0] == 1
        if sent == iwrf.SENT_BOTH and single:
            return None if flags[0] == 3 else Mode.STAR
        if sent == iwrf.SENT_BOTH or (flags[0] == 3 and not single):
            return Mode.SIMULTANEOUS
        if sent == iwrf.SENT_ALTERNATE and single:
            return Mode.ALTERNATE_CO
        modes = {iwrf.SENT_H: (Mode.LDR_H, Mode.SINGLE_H), iwrf.SENT_V: (Mode.LDR_V, Mode.SINGLE_V)}
        return modes[sent][int(single)] if sent in modes else None

    def _block(self, pulses: Pulses, info: StreamInfo) -> PulseBlock:
        headers = verbatim_headers(pulses.records)
        if info is not self._infos[None]:
            interpret(headers, pulses, info)
            self._fill_prt(headers)
            if info.mode is Mode.SIMULTANEOUS_SWITCHED:
                self._fill_switching(headers, pulses.records["polarization"])
        self._last_time_ns = int(headers["time_ns"][-1])
        samples = decode_samples(pulses, info.mode.channels)
        if samples.dtype == np.int16:
            headers["scale"] = pulses.records["scale"]
        return PulseBlock(info, headers, samples)

    def _fill_prt(self, headers: NDArray[Any]) -> None:
        """A missing PRT is the processing packet's if that is constant, else the time step."""
        prt_s = headers["prt_s"]
        missing = ~((prt_s >= PRT_LIMITS_S[0]) & (prt_s <= PRT_LIMITS_S[1]))
        if not missing.any():
            return
        processing = self._records.get(PROCESSING_ID)
        if processing is not None and processing["prf_mode"] <= 1 and processing["prt_us"] >= 1:
            prt_s[missing] = processing["prt_us"] * 1e-6
        else:
            times = headers["time_ns"]
            steps_s = np.diff(times, prepend=self._last_time_ns or times[0]) * 1e-9
            prt_s[missing] = np.where(steps_s > 0, steps_s, np.nan)[missing]

    def _fill_switching(self, headers: NDArray[Any], flags: NDArray[Any]) -> None:
        """Where the flag does not show the receivers' switching, the first pulse has H first."""
        sequence = headers["sequence"]
        stuck = (flags[1:] == flags[:-1]) & (np.diff(sequence) == 1)
        if self._h_parity is None and (flags[0] not in (0, 1) or (len(stuck) and stuck.all())):
            self._h_parity = int(sequence[0] % 2)
        if self._h_parity is not None:
            headers["polarization"] = sequence % 2 == self._h_parity


def _latest(
    packets: Packets, packet_id: int, before: NDArray[Any], pulses: Ints
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The record of this type in force at each pulse (or at all), and the one left in force."""
    offsets, records = packets.of_type(packet_id, before.dtype)
    if not len(offsets):
        return before, before
    records = np.concatenate([before, records], dtype=before.dtype)
    return records[np.searchsorted(offsets, pulses)], records[-1:]
