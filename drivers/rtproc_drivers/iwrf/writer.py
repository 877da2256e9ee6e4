"""Writing blocks as little-endian IWRF that `IwrfDriver` reads back without loss."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rtproc.model.driver import PulseBlock, PulseFlag, ScanMode, StreamInfo
from rtproc_drivers.iwrf import metadata
from rtproc_drivers.iwrf import packets as iwrf
from rtproc_drivers.iwrf.packets import MISSING

_SCAN_CODES = np.array([iwrf.SCAN_CODES[mode][0] for mode in ScanMode])
_STAGGER_CODES = {2: 2 / 3, 3: 3 / 4, 4: 4 / 5}
_HEADER_BYTES = iwrf.PULSE_BYTES


class Writable(Protocol):
    def write(self, data: Any, /) -> Any: ...


class IwrfWriter:
    """Writes one file or stream. Metadata goes at its top, and again whenever it changes."""

    def __init__(self, file: Writable) -> None:
        self._file = file
        self._info: StreamInfo | None = None
        self._packets = 0
        self.bytes_written = 0

    def write(self, block: PulseBlock) -> None:
        if block.info != self._info:
            self._put(self._metadata(block))
            self._info = block.info
        self._put(self._pulses(block))

    def repeat_metadata(self) -> None:
        """Write the metadata again before the next block, for readers who join late."""
        self._info = None

    def _put(self, data: NDArray[np.uint8]) -> None:
        self._file.write(data.data)
        self.bytes_written += len(data)

    def _stamp(self, records: NDArray[Any], packet_id: int, length: Any, time_ns: Any) -> None:
        records["id"], records["length"], records["version"] = packet_id, length, 1
        records["packet_number"] = self._packets + 1 + np.arange(len(records))
        records["seconds"], records["nanoseconds"] = np.divmod(time_ns, 10**9)
        self._packets += len(records)

    def _metadata(self, block: PulseBlock) -> NDArray[np.uint8]:
        records = metadata.to_records(block.info)
        _state_prts(records[iwrf.PROCESSING_ID], block.headers["prt_s"])
        sync = np.zeros((), iwrf.SYNC)
        sync["magic"] = b"****~~~~"
        note = metadata.to_note(block.info)
        status = np.zeros(128 + (len(note) + 16) // 16 * 16, np.uint8)  # keeps samples aligned
        status[56:60].view("<i4")[0] = len(note) + 1
        status[128 : 128 + len(note)] = np.frombuffer(note, np.uint8)
        parts = []
        for packet_id, record in {iwrf.SYNC_ID: sync, **records, iwrf.STATUS_ID: status}.items():
            parts.append(packet := record.reshape(-1).view(np.uint8))
            header = packet[: iwrf.HEADER.itemsize].view(iwrf.HEADER)
            self._stamp(header, packet_id, len(packet), block.headers["time_ns"][0])
        return np.concatenate(parts)

    def _pulses(self, block: PulseBlock) -> NDArray[np.uint8]:
        samples = block.samples
        count, channels, widest, _ = samples.shape
        gates = block.headers["gates"].clip(1, widest)
        lengths = _HEADER_BYTES + 2 * channels * samples.itemsize * gates.astype(np.int64)
        records = _pulse_records(block, gates)
        self._stamp(records, iwrf.PULSE_ID, lengths, block.headers["time_ns"])
        heads = np.zeros((count, _HEADER_BYTES), np.uint8)
        heads[:, : records.itemsize] = records.view(np.uint8).reshape(count, -1)
        data = np.empty(lengths.sum(), np.uint8)
        dtype, starts = samples.dtype.newbyteorder("<"), np.cumsum(lengths) - lengths
        for size in np.unique(gates).tolist():
            chosen: Any = gates == size
            packet = np.dtype([("head", "u1", _HEADER_BYTES), ("iq", dtype, (channels, size, 2))])
            if chosen.all():
                packets, chosen, places = data.view(packet), slice(None), slice(None)
            else:  # a view with a packet at every byte
                packets = np.ndarray((len(data) - packet.itemsize + 1,), packet, data, 0, (1,))
                places = starts[chosen]
            packets["head"][places] = heads[chosen]
            packets["iq"][places] = samples[chosen, :, :size]
        return data


def _pulse_records(block: PulseBlock, gates: NDArray[Any]) -> NDArray[Any]:
    def known(name: str) -> NDArray[Any]:
        return np.where(np.isnan(headers[name]), np.float32(MISSING), headers[name])

    headers: NDArray[Any] = block.headers
    info, channels = block.info, block.samples.shape[1]
    records = np.zeros(len(headers), iwrf.PULSE)
    for name in ("sequence", "sweep_number", "volume_number", "prt_s", "polarization", "cohered"):
        records[name] = headers[name]
    records["scan_mode"] = _SCAN_CODES.take(headers["scan_mode"], mode="clip")
    rhi = headers["scan_mode"] == ScanMode.RHI
    records["fixed_elevation_deg"] = np.where(rhi, MISSING, known("fixed_angle_deg"))
    records["fixed_azimuth_deg"] = np.where(rhi, known("fixed_angle_deg"), MISSING)
    records["azimuth_deg"], records["elevation_deg"] = known("azimuth_deg"), known("elevation_deg")
    records["next_prt_s"] = records["burst_magnitude"] = MISSING
    records["pulse_width_us"] = info.pulse_width_s * 1e6 if info.pulse_width_s else MISSING
    records["first_gate_m"], records["gate_spacing_m"] = info.first_gate_m, info.gate_spacing_m
    records["gates"], records["channels"] = gates, channels
    records["scalars"] = 2 * channels * gates
    records["channel_start"][:, :channels] = np.outer(2 * gates, np.arange(channels))
    records["encoding"] = iwrf.SCALED_INT16 if block.samples.dtype == np.int16 else iwrf.FLOAT32
    records["scale"] = headers["scale"]
    records["transition"] = headers["flags"] & PulseFlag.TRANSITION.value != 0
    records["events"] = headers["flags"] & 15
    records["code_phase_deg"] = known("tx_phase_deg")
    records["burst_phase_deg"][:, :channels] = records["code_phase_deg"][:, None]
    return records


def _state_prts(processing: NDArray[Any], prt_s: NDArray[Any]) -> None:
    """The nominal PRTs, for other readers. Ours takes them from the pulses."""
    short_s, long_s = float(prt_s[:2].min()), float(prt_s[:2].max())
    processing["prf_mode"], processing["prt_us"], processing["prt2_us"] = 1, short_s * 1e6, MISSING
    for code, ratio in _STAGGER_CODES.items():
        if abs(short_s - ratio * long_s) < 0.01 * long_s:
            processing["prf_mode"], processing["prt2_us"] = code, long_s * 1e6
