"""Reading NEXRAD Level II, with xradar's parser. Split cuts stay two sweeps, as they were made."""

import bz2
import contextlib
import dataclasses
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xradar.io.backends.nexrad_level2 import NEXRADLevel2File

from rtproc.files.read.formats import MAX_UNPACKED_BYTES
from rtproc.files.read.scan import Moment, Piece, Scan, make_radar, pieces, stated, text
from rtproc.model.pulses import ScanMode
from rtproc.model.stream import SPEED_OF_LIGHT_M_S, Mode

_BELOW_THRESHOLD, _RANGE_FOLDED = 0, 1
_END_OF_VOLUME = 4
_VOLUME_HEADER_BYTES = 24
_RECORD_BYTES = 2**26  # real ones unpack to under 2 MB
_SURVEILLANCE_WAVEFORM = 1
_USED_BITS = {"PHI": 0x3FF, "ZDR": 0x7FF}


@contextlib.contextmanager
def read(path: Path) -> Iterator[list[Piece]]:
    with contextlib.ExitStack() as stack:
        plain, cut_short = _without_compression(path, stack)
        file = stack.enter_context(NEXRADLevel2File(str(plain), loaddata=False))
        if not file.msg_31_header:
            raise EOFError
        wavelength_m = _wavelength_m(file)
        scans = [_scan(file, index, wavelength_m) for index in range(len(file.msg_31_header))]
        if file.msg_31_header[-1][-1]["radial_status"] != _END_OF_VOLUME:
            scans[-1].notes.append("The file ends before its volume does.")
        found = [piece for scan in scans for piece in pieces(scan)]
        if found and (cut_short or file.incomplete_sweeps):
            found[-1] = dataclasses.replace(found[-1], cut_short=True)
        yield found


def _without_compression(path: Path, stack: contextlib.ExitStack) -> tuple[Path, bool]:
    """The records up to the first bad one, and whether there was one. Each follows its length.

    Left to unpack them, xradar 0.12 loses rays where a record holds more than 120 messages.
    """
    with path.open("rb") as source:
        start = source.read(_VOLUME_HEADER_BYTES + 7)
        if not start.endswith(b"BZh"):
            return path, False
        plain = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtproc-"))) / "records"
        source.seek(_VOLUME_HEADER_BYTES)
        with plain.open("wb") as target:
            target.write(start[:_VOLUME_HEADER_BYTES])
            while length := abs(int.from_bytes(source.read(4), signed=True)):
                unpacker, packed = bz2.BZ2Decompressor(), source.read(min(length, _RECORD_BYTES))
                try:
                    record = unpacker.decompress(packed, _RECORD_BYTES)
                except OSError:
                    return plain, True
                if not unpacker.eof:
                    return plain, True
                if target.tell() + len(record) > MAX_UNPACKED_BYTES:
                    raise ValueError(f"it unpacks to over the limit of {MAX_UNPACKED_BYTES} bytes")
                target.write(record)
    return plain, False


def _timing(file: Any, index: int) -> tuple[float, float]:
    """PRT and Nyquist velocity, as stated for the sweep's first ray."""
    sweep = file.msg_31_data_header[index]
    block = sweep["msg_31_data_header"].get("RAD", sweep["msg_31_header"])
    prt_s = 2 * 100 * block.get("unambig_range", np.nan) / SPEED_OF_LIGHT_M_S
    return prt_s, block.get("nyquist_vel", np.nan) / 100


def _wavelength_m(file: Any) -> float:
    each_m = [4 * np.prod(_timing(file, index)) for index in range(len(file.msg_31_header))]
    plausible_m = [value for value in each_m if 0.05 < value < 0.115]
    return float(np.median(plausible_m)) if plausible_m else np.nan


def _scan(file: Any, index: int, wavelength_m: float) -> Scan:
    rays = file.msg_31_header[index]
    prt_s, nyquist_m_s = _timing(file, index)
    file.get_sweep(index)
    sweep = file.data[index]
    legacy = sweep["msg_type"] == 1
    if width := sweep["msg_31_data_header"].get("SW"):  # xradar drops message 1's, and misscales it
        sweep["sweep_data"]["SW"] = width | {"offset": 129.0}
    blocks = {name: block for name, block in sweep["sweep_data"].items() if name != "CFP"}
    for block in blocks.values():
        if block["first_gate"] >= 2**15:  # a negative range, read without its sign
            block["first_gate"] -= 2**16

    # Older volumes have reflectivity in 1 km gates. It is repeated on the finer gates.
    finest = min(blocks.values(), key=lambda block: block["gate_spacing"])
    first_m, spacing_m = finest["first_gate"], finest["gate_spacing"]
    end_m = max(b["first_gate"] + (b["ngates"] - 0.5) * b["gate_spacing"] for b in blocks.values())
    range_m = np.arange(first_m, end_m, spacing_m)

    def codes(name: str) -> NDArray[Any]:
        block = blocks[name]
        file.get_data(index, name)
        raw = np.vstack(block.pop("data"))
        if raw.itemsize == 2:
            raw = raw & _USED_BITS.get(name, 0xFFFF)
        gate = np.rint((range_m - block["first_gate"]) / block["gate_spacing"]).astype(int)
        inside = (gate >= 0) & (gate < raw.shape[1])
        return np.where(inside, raw[:, gate * inside], _RANGE_FOLDED)

    def load(name: str) -> NDArray[Any]:
        raw, block = codes(name), blocks[name]
        values = (raw - np.float32(block["offset"])) / np.float32(block["scale"])
        return np.where(raw > _RANGE_FOLDED, values, np.float32(np.nan))

    def no_echo(name: str) -> NDArray[np.bool_]:
        return codes(name) == _BELOW_THRESHOLD

    def column(name: str) -> NDArray[Any]:
        return np.array([ray[name] for ray in rays])

    unit_deg = 180 / 2**15 if legacy else 1
    cuts = file.msg_5["elevation_data"] if file.msg_5 and not legacy else []
    number = rays[0]["elevation_number"]
    cut = cuts[number - 1] if 0 < number <= len(cuts) else {}
    surveillance = cut.get("waveform_type") == _SURVEILLANCE_WAVEFORM
    pulses = cut.get("prf_pulse_count" if surveillance else "dop_prf_pulse_count_1")
    columns = {
        "time_ns": ((column("collect_date") - 1) * 86_400_000 + column("collect_ms")) * 10**6,
        "azimuth_deg": column("azimuth_angle") * unit_deg,
        "elevation_deg": column("elevation_angle") * unit_deg,
        "prt_s": prt_s,
        "nyquist_m_s": nyquist_m_s,
        "pulses": stated(pulses, 1, 1000),
    }
    site = sweep["sweep_constant_data"]["VOL"]
    name = text((file.volume_header or {}).get("icao"))
    position = site["lat"], site["lon"], site["height"] + site["feedhorn_height"]
    kind, width_deg = ("TDWR", 0.55) if wavelength_m < 0.07 else ("WSR-88D", 0.95)
    notes = [f"The beamwidth is taken as the {kind}'s, {width_deg}°."]
    if any(block["gate_spacing"] != spacing_m for block in blocks.values()):
        notes.append("Reflectivity has longer gates than velocity, and is repeated on those.")
    return Scan(
        make_radar(name, name, position, wavelength_m, width_deg),
        ScanMode.PPI,
        cut.get("elevation_angle", np.nan),
        first_m,
        spacing_m,
        len(range_m),
        columns,
        {
            key.strip(): Moment(
                functools.partial(load, key), no_echo=functools.partial(no_echo, key)
            )
            for key in blocks
        },
        mode=Mode.SIMULTANEOUS if "PHI" in blocks else None,
        notes=notes,
    )
