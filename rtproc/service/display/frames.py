"""What one page asks for, and the messages that bring it up to date.

A frame is the rows that the page lacks, as binary messages, then a `frame` message that says what
each panel is made of. Nothing is queued: a page that was slow gets the present state.
"""

import json
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from rtproc.service.display.layers import LAYERS, Layer, confidence_of, error_of, plain
from rtproc.service.display.scans import Scan, Scans, Strip

MAX_PANELS = 4
CHUNK_BYTES = 2**17
_COLUMNS = ("azimuth_deg", "elevation_deg", "swept_deg")
_STATED = ("prt_s", "prt2_s", "prt_mode", "pulses", "nyquist_m_s", "noise_h_dbm", "noise_v_dbm")

Message = str | bytes
_Number = Annotated[float, Field(ge=-1e7, le=1e7)]
_Index = Annotated[int, Field(ge=0, lt=2**53)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class _Named(_Strict):
    name: str

    @field_validator("name")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name not in LAYERS:
            raise ValueError("not a field")
        return name


class Panel(_Named):
    limits: tuple[_Number, _Number] | None = None

    @model_validator(mode="after")
    def _limits_rise(self) -> Self:
        if self.limits and not self.limits[1] - self.limits[0] >= 1e-6:
            raise ValueError("the limits must rise")
        return self


class View(_Strict):
    type: Literal["view"]
    panels: Annotated[tuple[Panel, ...], Field(max_length=MAX_PANELS)] = ()
    tilt: tuple[str, _Number] | None = None  # family and angle; None follows the antenna
    trust: bool = False


class Probe(_Strict):
    type: Literal["probe"]
    scan: _Index
    ray: _Index
    gate: _Index


class Profile(_Named):
    type: Literal["profile"]
    scan: _Index
    ray: _Index


class Watch(_Strict):
    type: Literal["watch"]
    place: tuple[_Number, _Number, _Number] | None  # azimuth, elevation, range


class Drawn(_Strict):
    type: Literal["drawn"]


Request = Annotated[View | Probe | Profile | Watch | Drawn, Field(discriminator="type")]


def text(kind: str, **content: Any) -> str:
    return json.dumps(plain({"type": kind, **content}), separators=(",", ":"))


def _binary(kind: str, body: bytes, **content: Any) -> bytes:
    header = text(kind, **content).encode()
    header += b" " * (-len(header) % 4)  # so that floats in the body are aligned
    return struct.pack("<I", len(header)) + header + body


@dataclass(frozen=True)
class _Plane:
    scan: Scan
    layer: Layer
    limits: tuple[float, float]
    gates: int
    version: int

    @property
    def key(self) -> str:
        return f"{self.version}/{self.layer.name}/{self.gates}/{self.limits[0]}/{self.limits[1]}"


class Framer:
    """Remembers what its page holds."""

    def __init__(self, scans: Scans) -> None:
        self.view = View(type="view")
        self._scans = scans
        self._rays: dict[int, int] = {}  # rays described, by scan
        self._rows: dict[str, int] = {}  # rows sent, by plane
        self._nyquist_m_s: dict[int, float] = {}
        self._said: dict[str, Any] = {}

    def shown_fields(self) -> set[str]:
        names = {LAYERS[panel.name].field for panel in self.view.panels}
        return names | {judge for name in names if (judge := confidence_of(name))}

    def frame(self) -> Iterator[Message]:
        """The state is taken now. Each message is made only when it can be sent."""
        view, scans = self.view, self._scans.scans
        chosen = [scan for scan in reversed(scans) if not view.tilt or scan.is_at(*view.tilt)]
        chosen = [scan for scan in chosen if scan.family == chosen[0].family]
        stacks = [_stack(chosen, LAYERS[panel.name].field, view.trust) for panel in view.panels]
        used = {scan for stack in stacks for scan in stack} | {*chosen[:1]}
        counts = {scan: scan.count for scan in used}
        described = [self._describe(scan, count) for scan, count in counts.items()]
        planes: dict[str, _Plane] = {}
        panels = [
            self._panel(panel, stack, view.trust, planes)
            for panel, stack in zip(view.panels, stacks, strict=True)
        ]
        news = {
            "panels": panels,
            "newest": chosen[0].number if chosen else None,
            "scanning": scans[-1].number if scans and not scans[-1].whole else None,
            "tilts": _tilts(scans),
            "available": sorted({name for scan in scans for name in scan.versions}),
        }
        news = {key: value for key, value in news.items() if self._said.get(key, ...) != value}
        self._said |= news
        self._rays = {scan.number: count for scan, count in counts.items()}
        self._nyquist_m_s = {number: self._nyquist_m_s[number] for number in self._rays}
        sent, self._rows = self._rows, {key: counts[plane.scan] for key, plane in planes.items()}
        jobs = [
            job
            for key, plane in planes.items()
            for job in self._lacking(plane, sent.get(key, 0), self._rows[key])
        ]
        if news or any(described):
            rays = [*filter(None, described)]
            jobs.append(partial(text, "frame", scans=rays, kept=[*self._rays], **news))
        return (job() for job in jobs)

    def _panel(
        self, panel: Panel, stack: list[Scan], trust: bool, planes: dict[str, _Plane]
    ) -> dict[str, Any]:
        def plane(scan: Scan, layer: Layer, limits: tuple[float, float]) -> str | None:
            if (version := scan.versions.get(layer.field)) is None:
                return None
            made = _Plane(scan, layer, limits, scan.gates, version)
            planes[made.key] = made
            return made.key

        layer = LAYERS[panel.name]
        # Both sweeps of a panel are coded for one colour bar, whatever their Nyquist velocities.
        nyquist_m_s = self._nyquist_m_s[stack[0].number] if stack else 0.0
        limits = panel.limits or layer.limits(nyquist_m_s)
        judge = confidence_of(panel.name) if trust else None
        sheets = [
            {
                "scan": scan.number,
                "plane": plane(scan, layer, limits),
                "trust": judge and plane(scan, LAYERS[judge], (0.0, 1.0)),
            }
            for scan in stack
        ]
        return {"name": panel.name, "limits": limits, "sheets": [s for s in sheets if s["plane"]]}

    def _describe(self, scan: Scan, count: int) -> dict[str, Any] | None:
        first = self._rays.get(scan.number, 0)
        if first == count:
            return None
        headers = scan.headers(first, count)
        nyquist_m_s = headers["nyquist_m_s"]
        highest = round(float(nyquist_m_s.max(initial=0, where=nyquist_m_s < 1e4)), 1)
        self._nyquist_m_s[scan.number] = max(self._nyquist_m_s.get(scan.number, 0), highest)
        entry = {name: headers[name].astype(float).round(3).tolist() for name in _COLUMNS}
        entry |= {"number": scan.number, "time_ms": (headers["time_ns"] // 10**6).tolist()}
        return entry | ({} if first else {"about": about(scan)})

    def _lacking(self, plane: _Plane, first: int, end: int) -> list[Callable[[], Message]]:
        step = max(CHUNK_BYTES // plane.gates, 1)
        code = partial(_rows, plane.key, plane.layer, plane.limits, plane.gates)
        return [
            partial(code, row, plane.scan.strip(plane.layer.field, row, min(row + step, end)))
            for row in range(first, end, step)
        ]


def _rows(
    key: str, layer: Layer, limits: tuple[float, float], gates: int, first: int, strip: Strip
) -> bytes:
    codes = layer.codes(strip.values(gates), *limits)
    return _binary("rows", codes.tobytes(), plane=key, first=first, gates=gates)


def _stack(newest_first: Sequence[Scan], field: str, trust: bool) -> list[Scan]:
    """The newest sweep with this field, over the one before it unless it is whole.

    Confidence comes with the whole sweep. Under the overlay a panel waits for it, since rays that
    nothing has judged would look trusted.
    """
    having = [scan for scan in newest_first if field in scan.versions]
    if trust and (judge := confidence_of(field)):
        having = [scan for scan in having if judge in scan.versions] or having
    return having[: 1 if having and having[0].whole else 2]


def _tilts(scans: Sequence[Scan]) -> list[tuple[str, float]]:
    found: list[tuple[str, float]] = []
    for scan in scans:
        if not any(scan.is_at(*tilt) for tilt in found):
            found.append((scan.family, round(scan.angle_deg, 2)))
    return sorted(found)


def about(scan: Scan) -> dict[str, Any]:
    stream = scan.info.stream
    return {
        "family": scan.family,
        "scan_mode": scan.info.scan_mode.name.lower(),
        "angle_deg": scan.angle_deg,
        "whole": scan.whole,
        "final": scan.final,
        "gates": scan.gates,
        "first_gate_m": stream.first_gate_m,
        "gate_spacing_m": stream.gate_spacing_m,
        "mode": stream.mode.value,
        "radar": vars(stream.radar),
    }


def ray_header(header: np.void) -> dict[str, Any]:
    values = {name: header[name].item() for name in (*_COLUMNS, *_STATED)}
    return values | {"time_ms": int(header["time_ns"]) // 10**6}


def probe(scans: Scans, asked: Probe) -> str:
    """Every value of one gate, exactly as published."""
    scan, found = scans.find(asked.scan), {}
    if scan and asked.ray < scan.count:
        found = {"values": scan.at(asked.ray, asked.gate), "trimmed": scan.trimmed}
    return text("probe", scan=asked.scan, ray=asked.ray, gate=asked.gate, **found)


def profile(scans: Scans, asked: Profile) -> bytes:
    """One ray of a field as float32, then its standard error if it has one."""
    scan, layer, rows = scans.find(asked.scan), LAYERS[asked.name], []
    if scan and asked.ray < scan.count:
        names, gates = filter(None, (layer.field, error_of(layer.field))), scan.gates
        rows = [scan.strip(name, asked.ray, asked.ray + 1).values(gates)[0] for name in names]
        if layer.field == "FLAGS":
            rows = [layer.flags_set(rows[0])]
    body = np.array(rows, "<f4").tobytes()
    return _binary("profile", body, name=asked.name, scan=asked.scan, ray=asked.ray, rows=len(rows))
