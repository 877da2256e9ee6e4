"""The published messages: rays, sweeps in parts, status and spectra."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.fields import FIELDS
from rtproc.model.flags import FLAGS_DTYPE
from rtproc.model.limits import MAX_GATES, MAX_SWEEP_GATES, MAX_SWEEP_RAYS
from rtproc.model.rays import RAY_DTYPE, Fields, Rays, Sweep, SweepInfo, ray_headers
from rtproc.model.text import printable
from rtproc.wire.frames import Frames, Header, WireError, arrays_of, describe, entry, integer
from rtproc.wire.metadata import sweep_from, sweep_to_map

# ZeroMQ bounds a subscriber's queue in messages, so only small messages bound it in bytes.
PART_BYTES = 2**19
MAX_PART_RAYS = 256

Place = tuple[float, float, float]  # azimuth and elevation in degrees, range in metres
Message = tuple[Header, list[NDArray[Any]]]

_COLUMNS = RAY_DTYPE.names or ()
_NUMBER = r"(-?[0-9]{1,8}(?:\.[0-9]{1,8})?)"
_SPECTRUM_TOPIC = re.compile(f"spectrum/{_NUMBER}/{_NUMBER}/{_NUMBER}/")


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One gate's Doppler spectrum in one dwell."""

    topic: str
    info: SweepInfo
    ray: np.void  # RAY_DTYPE
    gate: int
    arrays: Fields  # frequency_hz, and those of velocity_m_s, h_dbm and v_dbm that apply


def spectrum_topic(azimuth_deg: float, elevation_deg: float, range_m: float) -> str:
    """Subscribe to this, and the service sends that place's spectrum whenever the beam passes."""
    return f"spectrum/{azimuth_deg:.2f}/{elevation_deg:.2f}/{range_m:.0f}/"


def spectrum_place(topic: str) -> Place | None:
    match = _SPECTRUM_TOPIC.fullmatch(topic)
    return (float(match[1]), float(match[2]), float(match[3])) if match else None


def _chosen(rays: Rays, wanted: Collection[str]) -> Fields:
    return {
        name: np.ascontiguousarray(values)
        for name, values in rays.fields.items()
        if name in wanted or name == "FLAGS"
    }


def _described(fields: Fields, shape: tuple[int, ...]) -> list[Header]:
    return [
        describe(name, values.dtype, shape) | {"units": FIELDS[name].units}
        for name, values in fields.items()
    ]


class RayEncoder:
    """Makes one message a ray. What a sweep's rays share is worked out once."""

    def __init__(self) -> None:
        self._key: object = None
        self._shared: Header = {}

    def encode(self, rays: Rays, wanted: Collection[str]) -> Iterator[Message]:
        fields = _chosen(rays, wanted)
        key = (rays.info, rays.gates, *fields)
        if key != self._key:
            described = _described(fields, (rays.gates,))
            self._key, self._shared = key, {"sweep": sweep_to_map(rays.info), "arrays": described}
        for index, row in enumerate(rays.headers.tolist()):
            header = {"ray": dict(zip(_COLUMNS, row, strict=True)), **self._shared}
            yield header, [values[index] for values in fields.values()]


def encode_sweep(sweep: Sweep, wanted: Collection[str]) -> Iterator[Message]:
    """The parts of a sweep, each some consecutive rays with all their fields."""
    fields = _chosen(sweep, wanted)
    ray_bytes = sum(values[:1].nbytes for values in fields.values())
    step = min(max(PART_BYTES // max(ray_bytes, 1), 1), MAX_PART_RAYS)
    shared = {
        "sweep": sweep_to_map(sweep.info),
        "ray_count": len(sweep),
        "final": sweep.final,
        "notes": sweep.notes,
        "provenance": sweep.provenance,
    }
    for first in range(0, len(sweep), step):
        headers = sweep.headers[first : first + step]
        header = {
            "first_ray": first,
            "rays": {name: headers[name].tolist() for name in _COLUMNS},
            "arrays": _described(fields, (len(headers), sweep.gates)),
            **shared,
        }
        yield header, [values[first : first + step] for values in fields.values()]


def encode_spectrum(spectrum: Spectrum) -> Message:
    arrays = {name: np.ascontiguousarray(a, np.float32) for name, a in spectrum.arrays.items()}
    header = {
        "sweep": sweep_to_map(spectrum.info),
        "ray": dict(zip(_COLUMNS, spectrum.ray.tolist(), strict=True)),
        "gate": spectrum.gate,
        "arrays": [describe(name, values.dtype, values.shape) for name, values in arrays.items()],
    }
    return header, list(arrays.values())


class ResultDecoder:
    """Published messages back into the model's types. It gathers the parts of a sweep."""

    def __init__(self) -> None:
        self._info: SweepInfo | None = None
        self._info_map: Header = {}
        self._sweep: Sweep | None = None  # being filled
        self._next: object = None  # what the next part must say of itself

    def decode(self, topic: str, header: Header, frames: Frames) -> Rays | Spectrum | Header | None:
        """None for a topic that is not known, and for a part that completes no sweep."""
        if topic == "status":
            return header
        if topic == "sweep":
            return self._sweep_part(header, frames)
        if topic != "ray" and not topic.startswith("spectrum/"):
            return None
        info, arrays = self._sweep_info(header), arrays_of(header, frames)
        headers = _ray_headers({k: [v] for k, v in entry(header, "ray", dict).items()}, 1)
        if topic == "ray":
            return Rays(info, headers, _checked({k: v[None] for k, v in arrays.items()}))
        return Spectrum(topic, info, headers[0], integer(header, "gate", 0, MAX_GATES), arrays)

    def _sweep_info(self, header: Header) -> SweepInfo:
        values = entry(header, "sweep", dict)
        if self._info is None or values != self._info_map:
            self._info, self._info_map = sweep_from(values), values
        return self._info

    def _sweep_part(self, header: Header, frames: Frames) -> Sweep | None:
        info, fields = self._sweep_info(header), _checked(arrays_of(header, frames))
        count, gates = fields["FLAGS"].shape
        total = integer(header, "ray_count", 1, min(MAX_SWEEP_RAYS, MAX_SWEEP_GATES // gates))
        first = integer(header, "first_ray", 0, total - count)
        final, sequence = entry(header, "final", bool), integer(header, "sequence")
        whole = (header.get("run"), self._info_map, total, final, gates, *fields)
        headers = _ray_headers(entry(header, "rays", dict), count)
        sweep, self._sweep = self._sweep, None
        if first == 0:
            # Filled part by part, so that the last part does not hold up the rays behind it.
            sweep = Sweep(
                info,
                ray_headers(total),
                {name: np.empty((total, gates), values.dtype) for name, values in fields.items()},
                final,
                tuple(printable(str(note), 1000) for note in entry(header, "notes", list)),
                entry(header, "provenance", dict),
            )
        elif sweep is None or (whole, first, sequence) != self._next:
            return None  # joined late, or a part was lost
        sweep.headers[first : first + count] = headers
        for name, values in fields.items():
            sweep.fields[name][first : first + count] = values
        if first + count == total:
            return sweep
        self._sweep, self._next = sweep, (whole, first + count, sequence + 1)
        return None


def _checked(arrays: Fields) -> Fields:
    """The fields that this version knows, all of one shape."""
    fields = {name: values for name, values in arrays.items() if name in FIELDS}
    if "FLAGS" not in fields or fields["FLAGS"].ndim != 2 or fields["FLAGS"].shape[1] > MAX_GATES:
        raise WireError(f"FLAGS is missing, has the wrong axes or has over {MAX_GATES} gates")
    for name, values in fields.items():
        dtype = FLAGS_DTYPE if name == "FLAGS" else np.float32
        if values.shape != fields["FLAGS"].shape or values.dtype != dtype:
            raise WireError(f"{name} has the wrong shape or dtype")
    return fields


def _ray_headers(columns: Header, count: int) -> NDArray[np.void]:
    headers = ray_headers(count)
    with np.errstate(over="ignore"):
        for name in columns.keys() & _COLUMNS:
            values = entry(columns, name, list)
            if len(values) != count or not set(map(type, values)) <= {int, float}:
                raise WireError(f"{name} should hold one number for each ray")
            try:
                headers[name] = values
            except (OverflowError, ValueError):
                raise WireError(f"{name} is out of range") from None
    return headers
