"""Gathers batches of rays into a sweep."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Rays, Sweep, SweepInfo
from rtproc.model.stream import StreamInfo
from rtproc.priority import give_way
from rtproc.scan.events import SweepEnd


def collect_sweep(
    info: SweepInfo,
    batches: list[Rays],
    end: SweepEnd,
    notes: tuple[str, ...],
    provenance: Mapping[str, Any],
) -> Sweep:
    """Join the batches, padding short rays with gates that are flagged as not measured.

    It empties the list, so that each field's parts are freed as soon as they are joined.
    """
    headers = np.concatenate([batch.headers for batch in batches])
    gates, rays = max(batch.gates for batch in batches), [*map(len, batches)]
    streams_seen = [batch.info.stream for batch in batches]
    left = [dict(batch.fields) for batch in batches]
    batches.clear()
    fields = {
        name: _joined(name, [each.pop(name, None) for each in left], rays, gates)
        for name in dict.fromkeys(name for each in left for name in each)
    }

    made = streams_seen[0]  # averaging along range changes the gates
    stream = dataclasses.replace(
        info.stream, first_gate_m=made.first_gate_m, gate_spacing_m=made.gate_spacing_m
    )
    info = dataclasses.replace(info, stream=stream)
    if end.turned_back and info.scan_mode is ScanMode.PPI:
        info = dataclasses.replace(info, scan_mode=ScanMode.SECTOR)
    if not end.on_target and info.scan_mode is not ScanMode.RHI:
        elevation_deg = round(float(np.median(headers["elevation_deg"])), 2)
        info = dataclasses.replace(info, fixed_angle_deg=elevation_deg)
    by_width: dict[float | None, StreamInfo] = {}
    for each in streams_seen:
        by_width.setdefault(each.pulse_width_s, each)
    streams = tuple(by_width.values()) if len(by_width) > 1 else ()
    return Sweep(info, headers, fields, notes=notes, provenance=provenance, streams=streams)


def _joined(
    name: str, parts: list[NDArray[Any] | None], rays: list[int], gates: int
) -> NDArray[Any]:
    give_way()
    whole = [part for part in parts if part is not None and part.shape[1] == gates]
    if len(whole) == len(parts):
        return np.concatenate(whole)
    blank = np.uint32(Flag.NO_DATA) if name == "FLAGS" else np.float32(np.nan)
    values, row = np.full((sum(rays), gates), blank), 0
    for count, part in zip(rays, parts, strict=True):
        if part is not None:
            values[row : row + count, : part.shape[1]] = part
        row += count
    return values
