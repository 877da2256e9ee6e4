"""The simulated input of the speed measurements: weather in 80% of gates, clutter in 10%."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from rtproc_drivers.iwrf import IwrfWriter

from rtproc.model.pulses import PulseBlock, ScanMode
from rtproc.model.stream import Mode
from rtproc.simulation.echo import Echo
from rtproc.simulation.signals import echo_blocks

_DISTINCT_SAMPLES = 7_800_000  # a block of a recording. These repeat, in new memory


@dataclass(frozen=True)
class Workload:
    pulses: int = 64
    gates: int = 1000
    dtype: str = "float32"
    mode: Mode = Mode.SIMULTANEOUS
    samples: int = 46_000_000  # far more than any cache holds; 360 rays at the default shape
    prt_s: float = 1e-3

    @property
    def dwell_samples(self) -> int:
        return self.pulses * self.gates * self.mode.channels

    @property
    def dwells(self) -> int:
        return -(-self.samples // self.dwell_samples)

    @property
    def total_samples(self) -> int:
        return self.dwells * self.dwell_samples

    def blocks(self, dwells: int | None = None, turning: bool = True) -> Iterator[PulseBlock]:
        """One dwell a degree and 360 a sweep; or, not `turning`, one sweep that never ends."""
        pattern = self._pattern
        total = (dwells or self.dwells) * self.pulses
        for first in range(0, total, len(pattern.headers)):
            headers = pattern.headers[: total - first].copy()
            index = first + np.arange(len(headers))
            headers["sequence"] = index
            headers["time_ns"] = pattern.headers["time_ns"][0] + index * round(self.prt_s * 1e9)
            turns, azimuth_deg = np.divmod(index / self.pulses * turning, 360)
            headers["azimuth_deg"] = azimuth_deg
            headers["volume_number"], headers["sweep_number"] = np.divmod(turns, 4)
            headers["elevation_deg"] = headers["fixed_angle_deg"] = 0.5 + headers["sweep_number"]
            headers["scan_mode"] = ScanMode.PPI
            yield PulseBlock(pattern.info, headers, pattern.samples[: len(headers)].copy())

    def write(self, path: Path, dwells: int | None = None, turning: bool = True) -> Path:
        with path.open("wb") as file:
            writer = IwrfWriter(file)
            for block in self.blocks(dwells, turning):
                writer.write(block)
        return path

    @cached_property
    def _pattern(self) -> PulseBlock:
        place = np.linspace(0, 1, self.gates, endpoint=False)
        weather = Echo(
            snr_db=np.where(place < 0.8, 25 + 15 * np.sin(12 * place), np.nan),
            velocity_m_s=20 * np.sin(7 * place + 0.3),
            width_m_s=2.5 + 1.5 * np.sin(17 * place),
            zdr_db=1.0,
            phidp_deg=10 + 60 * place,
            rhohv=0.98,
        )
        zdr_db, phidp_deg = np.random.default_rng(0).normal(0, [[4], [70]], (2, self.gates))
        clutter = Echo(
            snr_db=np.where(place < 0.1, 50.0, np.nan),
            width_m_s=0.25,
            zdr_db=zdr_db,
            phidp_deg=phidp_deg,
        )
        dwells = min(max(_DISTINCT_SAMPLES // self.dwell_samples, 1), 8192 // self.pulses)
        blocks = list(
            echo_blocks(
                [weather, clutter],
                dwells * self.pulses,
                mode=self.mode,
                pulses_per_ray=self.pulses,
                gate_spacing_m=150.0,
                prt_s=self.prt_s,
            )
        )
        headers = np.concatenate([block.headers for block in blocks])
        samples = np.concatenate([block.samples for block in blocks])
        if self.dtype == "int16":
            headers["scale"] = scale = np.abs(samples).max() / 32767
            samples = np.rint(samples / scale).astype(np.int16)
        info = blocks[0].info
        radar = replace(info.radar, beamwidth_h_deg=0.93, beamwidth_v_deg=0.9)
        return PulseBlock(replace(info, radar=radar, dwell_width_deg=1.0), headers, samples)
