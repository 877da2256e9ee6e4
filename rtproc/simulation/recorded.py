"""A real volume of moments, as the weather for the simulator."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.errors import InputError
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Floats, Sweep
from rtproc.model.settings import Settings
from rtproc.model.settings.simulation import SimulationSettings
from rtproc.model.stream import StreamInfo
from rtproc.phase.unfold import unfold
from rtproc.simulation import instrument
from rtproc.simulation.beam import View, gas_loss_db
from rtproc.simulation.echo import Echo
from rtproc.simulation.plan import Pass, check

# What stands in where a gate has reflectivity but lacks another moment.
_USUAL = {"VRADH": 0.0, "WRADH": 2.0, "ZDR": 0.0, "RHOHV": 0.98}
_WEAK_ECHO_SNR_DB = 6.0  # of the weakest 1% of the recorded echo
_MIN_WIDTH_M_S = 0.5  # files often hold 0 where the estimate failed


def recorded_views(settings: Settings, volumes: Iterable[Sequence[Sweep]]) -> Iterator[View]:
    """Each sweep on an even grid of rays, each of which holds the nearest recorded ray.

    The moments have been through a beam already, so none is applied.
    """
    first_pulse = 0
    sim = settings.simulation
    for volume_index, volume in enumerate(volumes):
        sweeps = [sweep for sweep in volume if "DBZH" in sweep.fields and len(sweep)]
        if not sweeps:
            raise InputError("the volume has no reflectivity (DBZH) to make I/Q from")
        if volume_index == 0:
            sim = _able_to_see(sim, sweeps)
        volume_pulse = first_pulse
        for sweep_index, sweep in enumerate(sweeps):
            view = _view(settings, _gated(sim, sweep), sweep)
            antenna = dataclasses.replace(
                view.sweep,
                first_pulse=first_pulse,
                volume_pulse=volume_pulse,
                volume_index=volume_index,
                sweep_index=sweep_index,
            )
            yield dataclasses.replace(view, sweep=antenna)
            first_pulse = antenna.end_pulse


def _able_to_see(sim: SimulationSettings, sweeps: Sequence[Sweep]) -> SimulationSettings:
    """Unless they are set, a PRT that reaches the farthest gate and a receiver for weak echo."""
    farthest = max(sweeps, key=lambda sweep: sweep.gates * sweep.info.stream.gate_spacing_m)
    fitted = {"prt_s": float(instrument.prt_cycle_s(_gated(sim, farthest)).min())}
    if "base_dbz" not in sim.model_fields_set:
        snr_db = farthest["DBZH"] - instrument.noise_dbz(sim, farthest.info.stream, farthest.gates)
        if np.isfinite(snr_db).any():
            lack_db = _WEAK_ECHO_SNR_DB - np.percentile(snr_db[np.isfinite(snr_db)], 1)
            fitted["base_dbz"] = sim.base_dbz - float(np.clip(np.ceil(lack_db), 0, 40))
    return sim.model_copy(update=fitted)


def _gated(sim: SimulationSettings, sweep: Sweep) -> SimulationSettings:
    gates = {"gates": sweep.gates, "gate_spacing_m": sweep.info.stream.gate_spacing_m}
    return sim.model_copy(update=gates)


def _view(settings: Settings, sim: SimulationSettings, sweep: Sweep) -> View:
    mode = sweep.info.scan_mode or ScanMode.PPI
    angle_deg = sweep.headers["elevation_deg" if mode is ScanMode.RHI else "azimuth_deg"]
    if mode is ScanMode.POINTING or len(sweep) == 1:
        mode = ScanMode.POINTING
        start_deg, step_deg = float(sweep.headers["azimuth_deg"][0]), 0.0
        fixed_deg, source = float(sweep.headers["elevation_deg"][0]), np.arange(len(sweep))
    else:
        step_deg, fixed_deg = sim.ray_width_deg, sweep.info.fixed_angle_deg
        start_deg, source = _regrid(angle_deg.astype(float), step_deg)
    check(sim, len(source))

    def moment(name: str, usual: float = np.nan) -> NDArray[np.float32]:
        if name not in sweep.fields:
            return np.full((len(source), sweep.gates), usual, np.float32)
        recorded = sweep[name][source]
        return np.where(np.isfinite(recorded), recorded, np.float32(usual))

    velocity, width, zdr, rhohv = itertools.starmap(moment, _USUAL.items())
    echo = Echo(
        dbz=np.where(source[:, None] < 0, np.nan, np.minimum(moment("DBZH"), 100)),
        velocity_m_s=velocity,
        width_m_s=np.maximum(width, _MIN_WIDTH_M_S),
        zdr_db=np.clip(zdr, -30, 30),
        phidp_deg=_whole_phase(moment("PHIDP"), rhohv, sim.gate_spacing_m / 1000),
        rhohv=np.clip(rhohv, 0, 1),
        ldr_db=np.minimum(moment("LDR"), 30) if "LDR" in sweep.fields else None,
    )
    info = _stream_info(settings, sim, sweep.info.stream)
    antenna = Pass(sim, info, mode, fixed_deg, start_deg, step_deg, len(source), 0, 0, 0, 0)
    _, elevation_deg = antenna.angles_deg(np.arange(len(source)) + 0.5)
    return View(antenna, echo, gas_loss_db(antenna, elevation_deg, sim.gates), 1)


def _regrid(angle_deg: NDArray[Any], width_deg: float) -> tuple[float, NDArray[np.intp]]:
    """Where an even grid over the angles starts, and the nearest ray to each cell, or -1."""
    ordered = np.sort(angle_deg % 360)
    gaps_deg = np.diff(ordered, append=ordered[0] + 360)
    slack_deg = max(width_deg, float(np.median(np.sort(gaps_deg)[:-1])))
    widest = int(gaps_deg.argmax())
    if gaps_deg[widest] < 3 * slack_deg:
        first, cells = 0, round(360 / width_deg)
    else:
        low_deg = (ordered[(widest + 1) % len(ordered)] + 180) % 360 - 180
        first = int(low_deg // width_deg)
        cells = int((low_deg + 360 - gaps_deg[widest]) // width_deg) + 1 - first
    centres_deg = (first + 0.5 + np.arange(cells)) * width_deg
    around_deg = np.concatenate([ordered - 360, ordered, ordered + 360])
    nearest = np.rint(np.interp(centres_deg, around_deg, np.arange(len(around_deg)))).astype(int)
    source = np.argsort(angle_deg % 360)[nearest % len(ordered)]
    near = np.abs(around_deg[nearest] - centres_deg) <= slack_deg
    return first * width_deg, np.where(near, source, -1)


def _whole_phase(phase_deg: Floats, rhohv: Floats, gate_km: float) -> Floats:
    """ΦDP at every gate, with the folds undone if it was recorded modulo 180 degrees."""
    known_deg = phase_deg[np.isfinite(phase_deg)]
    if not len(known_deg) or not 170 < np.ptp(known_deg) < 181:
        return _held(phase_deg, 0.0)
    unfolded, first_rain = unfold(phase_deg, rhohv, np.full_like(rhohv, np.nan), 180.0, gate_km)
    entry_deg = unfolded[np.arange(len(unfolded)), first_rain][:, None]
    system_deg = float(np.angle(np.nansum(np.exp(2j * np.radians(entry_deg))), deg=True)) / 2
    unfolded -= 180 * np.rint((entry_deg - system_deg) / 180)
    folds = np.rint((_held(unfolded, system_deg) - phase_deg) / 180)
    return _held(phase_deg + 180 * folds, system_deg)


def _held(phase_deg: Floats, start_deg: float) -> Floats:
    """Gaps take the last value before them."""
    known = np.where(np.isfinite(phase_deg), np.arange(phase_deg.shape[1]), 0)
    held_deg = np.take_along_axis(phase_deg, np.maximum.accumulate(known, axis=1), 1)
    return np.nan_to_num(held_deg, nan=start_deg)


def _stream_info(settings: Settings, sim: SimulationSettings, recorded: StreamInfo) -> StreamInfo:
    """The recorded radar, as far as it is known, with the simulator's receiver."""
    radar = dataclasses.asdict(recorded.radar)
    known = {name: value for name, value in radar.items() if value not in (None, "")}
    site = settings.radar.model_copy(update=known | settings.radar.model_dump(exclude_none=True))
    info = instrument.stream_info(sim, site)
    return dataclasses.replace(
        info,
        first_gate_m=recorded.first_gate_m,
        radar=dataclasses.replace(info.radar, site="Simulated from recorded moments"),
        # The recorded phase holds the system phase of its own radar.
        calibration=dataclasses.replace(info.calibration, system_phidp_deg=None),
    )
