"""The pipeline for Python programs: arrays or recordings in, sweeps out."""

import os
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtproc.model.errors import InputError
from rtproc.model.limits import MAX_GATES, MIN_DWELL_PULSES
from rtproc.model.pulses import Damage, Polarization, PulseBlock, ScanMode, pulse_headers
from rtproc.model.rays import Rays, Sweep
from rtproc.model.settings import Settings
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Sink
from rtproc.model.stream import Mode, Radar, StreamInfo
from rtproc.pipeline.pipeline import Pipeline
from rtproc.pipeline.sources import read_inputs
from rtproc.scan.collector import collect_sweep
from rtproc.scan.events import SweepEnd

_BLOCK_SAMPLES = 2**20
_ARRAY_MODES = ("single-h", "single-v", "simultaneous", "alternate-co", "star", "ldr-h", "ldr-v")


class _Keep(Sink):
    def __init__(self) -> None:
        self.sweeps: deque[Sweep] = deque()

    def sweep(self, sweep: Sweep) -> None:
        self.sweeps.append(sweep)


def process_blocks(items: Iterable[PulseBlock | Damage], settings: Settings) -> list[Sweep]:
    """The final sweeps that a stream gives."""
    return list(_sweeps(items, settings, []))


def process_files(
    *paths: str | os.PathLike[str], settings: Mapping[str, Any] | None = None
) -> Iterator[Sweep]:
    """The sweeps, with their indices, of recordings read as one stream.

    `settings` are the site file's, as in `{"dwell.pulses": 64}`. Damage gives a warning.
    """
    checked = make_settings(settings)
    return _warned(read_inputs([os.fspath(path) for path in paths], checked), checked)


def process_iq(
    h: ArrayLike | None,
    v: ArrayLike | None = None,
    *,
    prt_s: ArrayLike,
    wavelength_m: float,
    gate_spacing_m: float,
    first_gate_m: float | None = None,
    mode: str | None = None,
    azimuth_deg: float = 0.0,
    elevation_deg: float = 0.0,
    start_time: datetime | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Sweep:
    """Moments of complex samples `[pulse, gate]` from a fixed antenna, a ray for each 64 pulses.

    `mode` defaults to `simultaneous`, or to a single polarization if `h` or `v` is None. In
    `alternate-co` and `star`, pulses went h[0], v[0], h[1], ... `prt_s` is the time from one pulse
    to the next, or a repeating pattern of such times. `first_gate_m` defaults to one spacing.
    `settings` are the site file's, as in `{"dwell.pulses": 32, "calibration.noise_h_dbm": -75}`.
    """
    given = [_series(name, series) for name, series in (("h", h), ("v", v)) if series is not None]
    mode = mode or ("single-h" if v is None else "single-v" if h is None else "simultaneous")
    if mode not in _ARRAY_MODES:
        raise InputError(f"mode {mode!r}: should be one of {', '.join(_ARRAY_MODES)}")
    if len(given) != (1 if mode.startswith("single") else 2) or given[0].shape != given[-1].shape:
        shapes = [series.shape for series in given]
        raise InputError(f"mode {mode}: h and v do not fit it, with shapes {shapes}")
    pattern_s = np.ravel(np.asarray(prt_s, float))
    if not (len(pattern_s) and np.all((pattern_s >= 1e-6) & (pattern_s <= 1))):
        raise InputError(f"prt_s = {prt_s!r}: should be in seconds, from 1e-6 to 1")
    if not 0.001 <= wavelength_m <= 10:
        raise InputError(f"wavelength_m = {wavelength_m}: should be from 0.001 to 10")
    if not 0 < gate_spacing_m < np.inf:
        raise InputError(f"gate_spacing_m = {gate_spacing_m}: should be above 0")

    pulses = len(given[0]) * (2 if Mode(mode).alternates else 1)
    info = StreamInfo(
        Mode(mode),
        gate_spacing_m if first_gate_m is None else first_gate_m,
        gate_spacing_m,
        Radar(wavelength_m=wavelength_m),
        dwell_pulses=min(pulses, 64),
    )
    headers = pulse_headers(pulses, given[0].shape[1])
    headers["sequence"] = np.arange(pulses)
    intervals_s = np.roll(np.resize(pattern_s, pulses), 1)  # a header looks backward
    headers["prt_s"] = intervals_s
    start_s = (start_time.replace(tzinfo=start_time.tzinfo or UTC).timestamp()) if start_time else 0
    elapsed_ns = np.rint((np.cumsum(intervals_s) - intervals_s[0]) * 1e9).astype(np.int64)
    headers["time_ns"] = round(start_s * 1e6) * 1000 + elapsed_ns
    headers["azimuth_deg"], headers["elevation_deg"] = azimuth_deg, elevation_deg
    headers["scan_mode"] = ScanMode.POINTING
    if info.mode.alternates:
        headers["polarization"] = np.resize([Polarization.H, Polarization.V], pulses)

    sweeps = list(_warned(_blocks(info, headers, given), make_settings(settings)))
    if not sweeps:
        raise InputError(f"{pulses} pulses are too few for a dwell: see the `dwell` settings")
    notes = tuple(dict.fromkeys(note for sweep in sweeps for note in sweep.notes))
    parts: list[Rays] = list(sweeps)
    whole = SweepEnd(overrun=False, turned_back=False, on_target=True)
    return collect_sweep(sweeps[0].info, parts, whole, notes, sweeps[0].provenance)


def _series(name: str, samples: ArrayLike) -> NDArray[Any]:
    series = np.asarray(samples)
    if series.ndim == 1:
        series = series[:, None]
    if not np.iscomplexobj(series) or series.ndim != 2:
        raise InputError(
            f"{name} should be complex, [pulse, gate], not {series.dtype} {series.shape}"
        )
    if len(series) < MIN_DWELL_PULSES or not 0 < series.shape[1] <= MAX_GATES:
        raise InputError(
            f"{name} has shape {series.shape}: it needs at least {MIN_DWELL_PULSES} pulses, "
            f"and 1 to {MAX_GATES} gates"
        )
    return series


def _blocks(
    info: StreamInfo, headers: NDArray[np.void], given: list[NDArray[Any]]
) -> Iterator[PulseBlock]:
    gates = given[0].shape[1]
    rows = min(_BLOCK_SAMPLES // gates, 4096)
    per_row = len(headers) // len(given[0])
    for start in range(0, len(given[0]), rows):
        iq = np.stack([series[start : start + rows] for series in given], axis=1)
        pairs = np.ascontiguousarray(iq, np.complex64).view(np.float32)
        samples = pairs.reshape(-1, info.mode.channels, gates, 2)
        yield PulseBlock(info, headers[start * per_row :][: len(samples)], samples)


def _warned(items: Iterable[PulseBlock | Damage], settings: Settings) -> Iterator[Sweep]:
    found: list[Damage] = []
    yield from _sweeps(items, settings, found)
    for damage in found:
        warnings.warn(f"damaged input: {damage}", stacklevel=2)


def _sweeps(
    items: Iterable[PulseBlock | Damage], settings: Settings, damage: list[Damage]
) -> Iterator[Sweep]:
    kept = _Keep()
    with Pipeline(settings, [kept]) as pipeline:
        for item in items:
            pipeline.push(item)
            while kept.sweeps:
                yield kept.sweeps.popleft()
    yield from kept.sweeps
    damage += pipeline.stats.damage_reports
