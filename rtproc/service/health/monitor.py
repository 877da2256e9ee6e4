"""Takes a look at the radar twice a second, and names its faults."""

from collections import defaultdict
from typing import get_args

import numpy as np

from rtproc.model.pulses import PulseBlock
from rtproc.model.rays import Dwells, Rays
from rtproc.model.settings import Settings
from rtproc.model.settings.service import RadarFault, ServiceSettings
from rtproc.model.stages import Sink
from rtproc.model.stream import Mode, StreamInfo
from rtproc.pipeline.stats import Stats
from rtproc.service.health.checks import Antenna, GroundEcho, Lasting, Level, Ticker
from rtproc.service.health.probe import Profile, profiles, varying_channels
from rtproc.service.outlet import Outlet

FAULTS: tuple[RadarFault, ...] = get_args(RadarFault)

_STRONG_SNR, _ECHO_SNR = 100.0, 10.0
_LEAST_GATES = 5
_LEAST_CLUTTER_GATES = 2
_DEAD_DB = 16.0  # beyond the ZDR of any echo that lasts for seconds
_WEAK_TRANSMITTER_DB = 10.0
_MOST_RECEIVERS = 64
_LOOK_PULSES = 64  # a long block is looked at in parts of this size
_BY_POLARIZATION = (Mode.SIMULTANEOUS, Mode.ALTERNATE_FIXED, Mode.HHVV, Mode.LDR_H, Mode.LDR_V)


class _Levels:
    """Of one receiver setting: another pulse width has another noise."""

    def __init__(self, mode: Mode) -> None:
        self.noise = {"H": Level(), "V": Level()}
        self.phase = Level(180.0 if mode.alternates else 360.0)


class _Radar:
    """`pulses` and `look` are called from two threads, and share no evidence."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.pulse_ticker, self.ray_ticker = Ticker(), Ticker()
        self.antenna = Antenna()
        self._silent: list[tuple[str, Lasting]] = []
        self._mode: Mode | None = None
        self._dead = {"H": Lasting(3.0), "V": Lasting(3.0)}
        self._ground = GroundEcho()
        self._low_power, self._shortfall_db = Lasting(10.0), 0.0
        self._highest_dbm: defaultdict[int, float] = defaultdict(lambda: -np.inf)
        self._receivers: dict[object, _Levels] = {}
        self._levels = _Levels(Mode.SIMULTANEOUS)

    def pulses(self, block: PulseBlock, step_s: float) -> None:
        info = block.info
        if info.mode is not self._mode:
            self._mode, self._silent = info.mode, [(n, Lasting(3.0)) for n in _channels(info.mode)]
        if (varying := varying_channels(block)) is not None:
            for (_, silent), varies in zip(self._silent, varying, strict=True):
                silent.see(not varies, step_s)
        self.antenna.see(block.headers[-1], step_s)
        below_highest_db = []
        for side, dbm in enumerate((info.transmit_power_h_dbm, info.transmit_power_v_dbm)):
            if dbm is not None:
                self._highest_dbm[side] = max(self._highest_dbm[side], dbm)
                below_highest_db.append(self._highest_dbm[side] - dbm)
        # The lesser of H and V, since one meter reads nothing while only the other is sent.
        self._shortfall_db = max(min(info.power_shortfall_db), min(below_highest_db, default=0))
        self._low_power.see(self._shortfall_db > _WEAK_TRANSMITTER_DB, step_s)

    def look(
        self, dwells: Dwells, index: int, ray: np.void, step_s: float, settings: ServiceSettings
    ) -> None:
        stream = dwells.info.stream
        if not (found := profiles(dwells, index, ray)):
            return
        if len(found) == 2:
            self._compare_channels(found, stream, step_s)
        strongest = max(found.values(), key=lambda profile: profile.snr.max())
        strong = strongest.snr > _STRONG_SNR
        clutter = np.count_nonzero(strong & strongest.steady) >= _LEAST_CLUTTER_GATES
        echo = np.count_nonzero(strongest.snr > _ECHO_SNR) >= _LEAST_CLUTTER_GATES
        self._ground.see(ray, bool(clutter), bool(echo), step_s)

        self._levels = levels = self._levels_for(stream)
        for name, profile in found.items():
            levels.noise[name].see(profile.noise_dbm, step_s, settings.noise_jump_db)
        # Without rain, a ray only repeats the last system phase that was found.
        if len(found) == 2 and np.count_nonzero(strong & ~strongest.steady) >= _LEAST_GATES:
            levels.phase.see(float(ray["system_phidp_deg"]), step_s, settings.phase_jump_deg)

    def faults(self, settings: ServiceSettings) -> dict[RadarFault, str]:
        found: dict[RadarFault, str] = {}
        if silent := [name for name, lasting in self._silent if lasting]:
            found["silent_channel"] = (
                f"the samples of {' and '.join(silent)} are all zero, or do not change: "
                "check the digitizer"
            )
        for name, other in ("HV", "VH"):
            if self._dead[name] and not silent:
                found["dead_channel"] = (
                    f"the {name} channel is dead: it shows none of the echo that {other} does"
                )
        if self._low_power:
            found["transmitter_off"] = (
                f"the transmitter is off or weak: its power reads {self._shortfall_db:.0f} dB low"
            )
        elif self._ground.vanished:
            found["transmitter_off"] = (
                "the transmitter seems to be off: all echo is gone, even the ground clutter"
            )
        if self.antenna.is_stalled(settings.antenna_wait_s):
            azimuth_deg, elevation_deg = self.antenna.place_deg
            found["antenna_stalled"] = (
                f"the antenna has stalled at azimuth {azimuth_deg:.1f}°, elevation "
                f"{elevation_deg:.1f}°, for {self.antenna.still_s:.0f} s"
            )
        levels = self._levels
        if jumps := [f"{v.jump:+.1f} dB in {name}" for name, v in levels.noise.items() if v.jump]:
            found["noise_jump"] = f"the noise has jumped by {' and '.join(jumps)}"
        if levels.phase.jump:
            found["phase_jump"] = f"the system phase has jumped by {levels.phase.jump:+.0f}°"
        return found

    def _compare_channels(self, found: dict[str, Profile], info: StreamInfo, step_s: float) -> None:
        h, v, given = found["H"], found["V"], info.calibration
        expected_db = -given.zdr_correction_db
        if given.noise_h_dbm is not None and given.noise_v_dbm is not None:
            expected_db += given.noise_h_dbm - given.noise_v_dbm
        strong = ((h.snr > _STRONG_SNR) | (v.snr > _STRONG_SNR)) & (h.power * v.power > 0)
        if np.count_nonzero(strong) >= _LEAST_GATES:
            zdr_db = 10 * np.log10(np.median(h.power[strong] / v.power[strong])) - expected_db
            self._dead["V"].see(zdr_db > _DEAD_DB, step_s)
            self._dead["H"].see(zdr_db < -_DEAD_DB, step_s)

    def _levels_for(self, stream: StreamInfo) -> _Levels:
        given = stream.calibration
        width_us = round(1e6 * (stream.pulse_width_s or 0), 1)
        key = (stream.mode, width_us, stream.gate_spacing_m, given.system_phidp_deg)
        if key not in self._receivers:
            if len(self._receivers) >= _MOST_RECEIVERS:
                self._receivers.clear()
            self._receivers[key] = _Levels(stream.mode)
        return self._receivers[key]


def _channels(mode: Mode) -> tuple[str, ...]:
    if mode in _BY_POLARIZATION:
        return "the H channel", "the V channel"
    return ("the receiver",) if mode.channels == 1 else ("channel 0", "channel 1")


class Monitor(Sink, Outlet):
    def __init__(self, settings: Settings, stats: Stats) -> None:
        super().__init__("health")
        self._settings, self._stats = settings.service, stats
        self._radar = _Radar("")

    def faults(self) -> dict[RadarFault, str]:
        """Each with its cause in words."""
        found = self._radar.faults(self._settings)
        return {kind: found[kind] for kind in found if kind not in self._settings.ignored_faults}

    def reconfigure(self, settings: Settings) -> None:
        """Whoever reloads the settings has seen the faults, so the usual levels are learnt anew."""
        self._settings, self._radar = settings.service, _Radar(self._radar.name)

    def pulses(self, block: PulseBlock) -> None:
        if block.info.radar.name != self._radar.name:
            self._radar = _Radar(block.info.radar.name)
        radar = self._radar
        for index, time_ns in enumerate(block.headers["time_ns"][::_LOOK_PULSES].tolist()):
            if step_s := radar.pulse_ticker.step_s(time_ns):
                part = slice(index * _LOOK_PULSES, (index + 1) * _LOOK_PULSES)
                with self._stats.timed("health"):
                    radar.pulses(
                        PulseBlock(block.info, block.headers[part], block.samples[part]), step_s
                    )

    def rays(self, rays: Rays, dwells: Dwells) -> None:
        radar = self._radar
        with self._stats.timed("health"):
            radar.antenna.follow(rays)
            for index, time_ns in enumerate(dwells.rays["time_ns"][: len(rays)].tolist()):
                if step_s := radar.ray_ticker.step_s(time_ns):
                    radar.look(dwells, index, rays.headers[index], step_s, self._settings)
