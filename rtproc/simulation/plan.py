"""Where the simulated antenna points, sweep by sweep."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.errors import SettingsError
from rtproc.model.limits import MAX_SWEEP_GATES
from rtproc.model.pulses import PulseFlag, ScanMode
from rtproc.model.settings.simulation import SimulationSettings
from rtproc.model.stream import SPEED_OF_LIGHT_M_S, StreamInfo
from rtproc.simulation import instrument

_TRANSITION_RAYS = 12
_POINTING_RAYS = 100


@dataclass(frozen=True)
class Pass:
    """One sweep of the antenna, and the transition that follows it."""

    sim: SimulationSettings
    info: StreamInfo
    scan_mode: ScanMode
    fixed_deg: float
    start_deg: float  # the edge of the first ray
    step_deg: float  # from ray to ray; negative backwards, 0 when pointing
    rays: int
    first_pulse: int
    volume_pulse: int  # the first of the volume
    volume_index: int
    sweep_index: int
    transition_rays: int = 0
    next_deg: tuple[float, float] = (0.0, 0.0)  # azimuth and elevation after the transition
    last_of_volume: bool = False

    @property
    def pulses(self) -> int:
        return self.rays * self.sim.pulses_per_ray

    @property
    def end_pulse(self) -> int:
        return self.first_pulse + (self.rays + self.transition_rays) * self.sim.pulses_per_ray

    @property
    def ray_s(self) -> float:
        return self.sim.pulses_per_ray * float(instrument.prt_cycle_s(self.sim).mean())

    @property
    def rate_deg_s(self) -> float:
        return self.step_deg / self.ray_s

    def progress(self, pulse: Any) -> Any:
        """Rays since the sweep's start, at a pulse counted from there."""
        return (pulse + 0.5) / self.sim.pulses_per_ray

    def time_s(self, progress: Any) -> Any:
        return (self.first_pulse / self.sim.pulses_per_ray + progress) * self.ray_s

    def angles_deg(self, progress: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """Azimuth, which may pass 360, and elevation."""
        moving = self.start_deg + self.step_deg * np.asarray(progress, float)
        fixed = np.full_like(moving, self.fixed_deg)
        return (fixed, moving) if self.scan_mode is ScanMode.RHI else (moving, fixed)

    def headers(self, pulse: NDArray[Any], start_ns: int) -> NDArray[np.void]:
        """Of pulses counted from the sweep's start, into its transition."""
        headers = instrument.pulse_train(self.sim, self.first_pulse + pulse, start_ns)
        progress = self.progress(pulse)
        azimuth_deg, elevation_deg = self.angles_deg(np.minimum(progress, self.rays))
        moved = np.maximum(progress - self.rays, 0) / max(self.transition_rays, 1)
        headers["azimuth_deg"] = (azimuth_deg + moved * (self.next_deg[0] - azimuth_deg)) % 360
        headers["elevation_deg"] = elevation_deg + moved * (self.next_deg[1] - elevation_deg)
        headers["flags"] = np.where(moved > 0, PulseFlag.TRANSITION, 0)
        headers["fixed_angle_deg"], headers["scan_mode"] = self.fixed_deg, self.scan_mode
        headers["sweep_number"], headers["volume_number"] = self.sweep_index, self.volume_index
        return headers


def check(sim: SimulationSettings, rays: int) -> None:
    """Refuse a radar that cannot exist."""
    reach_km = SPEED_OF_LIGHT_M_S * instrument.prt_cycle_s(sim).min() / 2000
    range_km = sim.gates * sim.gate_spacing_m / 1000
    if range_km > reach_km * (1 + 1e-9):
        raise SettingsError(
            f"simulation.prt_s = {sim.prt_s}: the next pulse is sent at {reach_km:.1f} km, but the "
            f"gates reach {range_km:.1f} km; lengthen the PRT or leave it out, or use fewer gates"
        )
    if sim.second_trip and sim.prt_mode != "fixed":
        raise SettingsError("simulation.second_trip needs simulation.prt_mode = fixed")
    if rays * sim.gates > MAX_SWEEP_GATES:
        raise SettingsError(
            f"simulation.gates = {sim.gates}: with {rays} rays, a sweep is over the limit of "
            f"{MAX_SWEEP_GATES} gates"
        )


def passes(sim: SimulationSettings, info: StreamInfo) -> Iterator[Pass]:
    """The scan that the settings describe, volume after volume without end."""
    mode, width_deg = ScanMode[sim.scan.upper()], sim.ray_width_deg
    turning = mode in (ScanMode.PPI, ScanMode.VERTICAL)
    rays = max(round((360 if turning else sim.span_deg) / width_deg), 1)
    if turning and abs(rays * width_deg - 360) > 1e-6:
        raise SettingsError(f"simulation.ray_width_deg = {width_deg}: must divide 360")
    fixed = {ScanMode.RHI: (sim.azimuth_deg % 360,), ScanMode.VERTICAL: (90.0,)}
    fixed_deg = fixed.get(mode, sim.elevations_deg)
    transition = 0 if len(fixed_deg) == 1 and mode is not ScanMode.RHI else _TRANSITION_RAYS
    if mode is ScanMode.POINTING:
        rays = _POINTING_RAYS
    check(sim, rays)

    def course(number: int) -> tuple[float, float]:
        """Start and step of a sweep."""
        if turning:
            return number * transition * width_deg % 360, width_deg
        if mode is ScanMode.SECTOR:  # to and fro, between the edges of rays
            left = round(sim.azimuth_deg / width_deg - rays / 2) * width_deg
            return (left + rays * width_deg, -width_deg) if number % 2 else (left, width_deg)
        return (0.0, width_deg) if mode is ScanMode.RHI else (sim.azimuth_deg, 0.0)

    for number in itertools.count():
        volume, index = divmod(number, len(fixed_deg))
        start_deg, step_deg = course(number)
        next_deg = (
            start_deg + step_deg * (rays + transition * turning),
            fixed_deg[(index + 1) % len(fixed_deg)],
        )
        if mode is ScanMode.RHI:
            next_deg = (fixed_deg[0], 0.0)
        period = (rays + transition) * sim.pulses_per_ray
        yield Pass(
            sim, info, mode, fixed_deg[index], start_deg, step_deg, rays,
            number * period, (number - index) * period, volume, index,
            transition, next_deg, index == len(fixed_deg) - 1,
        )  # fmt: skip
