"""The file header and waveform of a RadarKit recording, in format versions 2 to 8."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.driver import Calibration, InputError, Radar
from rtproc_drivers.records import decimal, layout, text
from rtproc_drivers.window import Window

PREFACES = (b"RadarKit/RawIQ", b"RadarKit/IQ")
_HEADER_BYTES = 4096
_MAX_WAVEFORM_BYTES = 64 * 2**20
_MAX_GROUPS, _MAX_FILTERS = 22, 8
_COMPLEX, _HOPPING = 1, 4 | 128
_ALTERNATING_METHOD = 3

# Offsets in versions 2 to 4, 5, 6 and 7, and 8.
_FIELDS = {
    "kind": ((None, 2645, 132, 132), "u1"),
    "decimation": ((140, 140, 264, 264), "u2"),
    "position_deg": ((272, 272, 396, 396), "2f8"),
    "wavelength_m": ((296, 296, 420, 420), "f4"),
    "name": ((300, 300, 424, 424), "S128"),
    "volume_number": ((None, None, None, 1336), "u8"),
    "sweep_number": ((None, None, None, 1344), "u8"),
    "fixed_elevation_deg": ((1212, 1212, 1336, 1352), "f4"),
    "fixed_azimuth_deg": ((1216, 1216, 1340, 1356), "f4"),
    "filter_count": ((1224, 1224, None, None), "u1"),
    "prf_hz": ((1769, None, None, None), "2u4"),
    "prt_s": ((None, 1737, 1348, 1364), "2f4"),
    "pulse_width_ns": ((1737, None, None, None), "u4"),
    "pulse_width_s": ((None, 1769, 1380, 1396), "f4"),
    "raw_spacing_m": ((1805, 1805, 1416, 1432), "f4"),
    "noise": ((1845, 1845, 1460, 1476), "2f4"),
    "z_offset_db": ((1853, 1853, 1468, 1484), "2f4"),
    "zdr_offset_db": ((1861, 1861, 1476, 1492), "f4"),
    "phidp_offset_rad": ((1865, 1865, 1480, 1496), "f4"),
    "filter_z_offset_db": ((1869, 1869, 1484, 1500), "(8,2)f4"),
    "filter_zdr_offset_db": ((1933, 1933, 1548, 1564), "8f4"),
    "filter_phidp_offset_rad": ((1965, 1965, 1580, 1596), "8f4"),
    "method": ((None, None, None, 1788), "u1"),
}
_OLD_FILTERS_AT = 1225
_WAVEFORM = layout(
    512,
    groups=(0, "u1"),
    depth=(1, "u4"),
    kind=(5, "u4"),
    sample_rate_hz=(145, "f8"),
    filter_counts=(153, f"{_MAX_GROUPS}u1"),
)
_FILTER = layout(
    64,
    first_tap=(4, "u4"),
    length=(8, "u4"),
    input_origin=(12, "u4"),
    output_origin=(16, "u4"),
    most_outputs=(20, "u4"),
    gain_db=(28, "f4"),
)


@dataclass(frozen=True)
class Filter:
    """`y[output_origin + m] = sum over k of x[input_origin + m + k] conj(taps[k])`."""

    taps: NDArray[np.complex64] | None  # files before version 6 do not store them
    length: int
    input_origin: int
    output_origin: int
    most_outputs: int
    gain_db: float


@dataclass(frozen=True)
class FileHeader:
    version: int
    fields: dict[str, Any]  # those of _FIELDS that this version has
    groups: list[list[Filter]]  # pulse n was sent with group n mod len(groups)
    hops: bool  # the frequency changes from pulse to pulse
    size: int

    @property
    def compressed(self) -> bool:
        return bool(self.fields.get("kind") == 2)

    @property
    def decimation(self) -> int:
        return max(int(self.fields["decimation"]), 1)

    @property
    def alternates(self) -> bool:
        return bool(self.fields.get("method") == _ALTERNATING_METHOD)

    @property
    def prt_s(self) -> float:
        """NaN if there are two, since a pulse does not say which it had."""
        if "prt_s" in self.fields:
            first, second = map(float, self.fields["prt_s"])
        else:
            first, second = (1 / int(prf) if prf else 0.0 for prf in self.fields["prf_hz"])
        return first if first > 0 and second in (0, first) else math.nan

    @property
    def pulse_width_s(self) -> float:
        return decimal(self.fields.get("pulse_width_s", self.fields.get("pulse_width_ns", 0) / 1e9))

    @property
    def radar(self) -> Radar:
        """The height that is stored is above the ground, so the altitude is unknown."""
        position = self.fields["position_deg"]
        latitude_deg, longitude_deg = position.tolist() if position.any() else (None, None)
        name, wavelength_m = text(self.fields["name"]), decimal(self.fields["wavelength_m"])
        return Radar(name, "", latitude_deg, longitude_deg, wavelength_m=wavelength_m)

    def calibration(self, index: int, raw_spacing_m: float) -> Calibration:
        """RadarKit's Z is 10 log S + 20 log r + offsets - gain - 10 log(spacing / 150 m)."""
        fields = self.fields

        def offset(name: str) -> Any:
            with np.errstate(invalid="ignore"):
                return (fields[name].astype(float) + fields[f"filter_{name}"][index]).tolist()

        z_db = offset("z_offset_db")
        loss_db = self.groups[0][index].gain_db + 10 * math.log10(raw_spacing_m / 150)
        noise_dbm = [10 * math.log10(noise) if noise > 0 else None for noise in fields["noise"]]
        base_dbz = [
            None if noise is None or not any(z_db) else noise + z - loss_db
            for noise, z in zip(noise_dbm, z_db, strict=True)
        ]
        return Calibration(
            noise_h_dbm=noise_dbm[0],
            noise_v_dbm=noise_dbm[1],
            base_h_dbz=base_dbz[0],
            base_v_dbz=base_dbz[1],
            zdr_correction_db=offset("zdr_offset_db") + z_db[0] - z_db[1],  # its ZDR is Zh - Zv
            system_phidp_deg=(180 - math.degrees(offset("phidp_offset_rad"))) % 360 - 180 or None,
        )


def read_header(window: Window) -> FileHeader:
    def take(at: int, dtype: Any, count: int = 1) -> NDArray[Any]:
        end = at + count * np.dtype(dtype).itemsize
        if end > _MAX_WAVEFORM_BYTES:
            raise InputError(f"{window.name}: the waveform is over {_MAX_WAVEFORM_BYTES} bytes")
        if not window.require(end):
            raise InputError(f"{window.name}: the file ends inside its RadarKit header")
        return window.data[at:end].copy().view(dtype)

    if not take(0, "u1", _HEADER_BYTES).tobytes().startswith(PREFACES):
        raise InputError(f"{window.name}: does not begin as a RadarKit I/Q file does")
    version = int(take(128, "<u4")[0]) or 1
    if not 2 <= version <= 8:
        raise InputError(f"{window.name}: RadarKit format {version} is not supported; 2 to 8 are")
    column = (version >= 5) + (version >= 6) + (version >= 8)
    present = {n: (at[column], kind) for n, (at, kind) in _FIELDS.items() if at[column]}
    record = take(0, layout(_HEADER_BYTES, **present))[0]  # type: ignore[arg-type]
    fields = {name: record[name] for name in present}
    if fields.get("kind", 1) not in (1, 2):
        raise InputError(f"{window.name}: the kind of samples, {fields['kind']}, is not 1 or 2")
    if version < 6:
        count = min(max(int(fields["filter_count"]), 1), _MAX_FILTERS)
        filters = [_filter(stored) for stored in take(_OLD_FILTERS_AT, _FILTER, count)]
        return FileHeader(version, fields, [filters], False, _HEADER_BYTES)

    waveform = take(_HEADER_BYTES, _WAVEFORM)[0]
    depth, counts = int(waveform["depth"]), waveform["filter_counts"][: waveform["groups"]].tolist()
    if not 1 <= waveform["groups"] <= _MAX_GROUPS or not 1 <= counts[0] <= _MAX_FILTERS:
        raise InputError(f"{window.name}: the waveform has no filters, or too many")
    if len(set(counts)) > 1:
        raise InputError(f"{window.name}: the waveform's groups differ in their number of filters")
    at, groups = _HEADER_BYTES + _WAVEFORM.itemsize, []
    for count in counts:
        records, taps = take(at, _FILTER, count), take(at + _FILTER.itemsize * count, "<c8", depth)
        groups.append([_filter(stored, taps, waveform) for stored in records])
        at += _FILTER.itemsize * count + 12 * depth
    take(at - 1, "u1")
    hops = len(groups) > 1 and bool(waveform["kind"] & _HOPPING)
    return FileHeader(version, fields, groups, hops, at)


def _filter(record: Any, samples: NDArray[Any] | None = None, waveform: Any = None) -> Filter:
    first, length = int(record["first_tap"]), max(int(record["length"]), 1)
    taps = None if samples is None or first + length > len(samples) else samples[first:][:length]
    gain_db = float(record["gain_db"])
    if taps is not None:
        # As RadarKit does on reading: the pulse's energy over its peak power, in microseconds.
        with np.errstate(all="ignore"):
            power = np.abs(taps.astype(complex)) ** 2
            if not waveform["kind"] & _COMPLEX:
                power = taps.real.astype(float) ** 2
            energy = power.sum() * (1 if waveform["kind"] & _COMPLEX else 2)
            length_us = energy / power.max() / waveform["sample_rate_hz"] * 1e6
        gain_db = 10 * math.log10(length_us) if 0 < length_us < math.inf else gain_db
    origins = (int(record[name]) for name in ("input_origin", "output_origin", "most_outputs"))
    return Filter(taps, length, *origins, gain_db=gain_db)  # type: ignore[misc, arg-type]
