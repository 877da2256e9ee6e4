"""Tracks the calibration offsets that the live sweeps allow, as gauges. It changes nothing."""

import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from rtproc.calibration.clutter import GroundScan, clutter_offset, dry_scans, ground_scan
from rtproc.calibration.offset import Offset, Refusal
from rtproc.calibration.self_consistency import RainPaths, rain_paths, self_consistency_offset
from rtproc.calibration.sun import strongest, sun_report
from rtproc.calibration.sun_hits import Sighting, Spoke, sight
from rtproc.calibration.vertical import vertical_sums, zdr_offset
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Sweep
from rtproc.model.settings import Settings
from rtproc.model.stages import Sink
from rtproc.pipeline.stats import Stats
from rtproc.priority import give_way
from rtproc.service.outlet import Outlet

log = logging.getLogger("rtproc.service")

_HOUR_NS = 3600 * 10**9
_WINDOW_NS = 6 * _HOUR_NS
_RAIN_EVERY_NS = 60 * 10**9  # rain changes slowly, and the CPU has better things to do
_LOW_TILT_DEG = 3.0
_MOST_VERTICAL_SWEEPS, _MOST_RAIN_SWEEPS, _MOST_WAITING = 36, 400, 4
_MOST_SUN_SWEEPS, _GROUND_SWEEPS = 500, 12
_SUN = {
    *("azimuth_error_deg", "elevation_error_deg", "squint_azimuth_deg", "squint_elevation_deg"),
    *("receiver_zdr_db", "peak_power_db"),
}


class _Track:
    """One method's evidence from the six hours before its latest. The last answer stays."""

    def __init__(self, name: str, estimate: Callable[[Sequence[Any]], Offset], most: int) -> None:
        self._name, self._estimate = name, estimate
        self.offset: Offset | None = None
        self._evidence: deque[Any] = deque(maxlen=most)

    def add(self, evidence: Any) -> dict[str, float]:
        """The gauges that this changes."""
        kept = self._evidence
        if kept and evidence.time_ns < kept[-1].time_ns:  # a replay, or a clock set back
            kept.clear()
        kept.append(evidence)
        while evidence.time_ns - kept[0].time_ns > _WINDOW_NS:
            kept.popleft()
        try:
            self.offset = offset = self._estimate(list(kept))
        except Refusal as refusal:
            log.debug("no new offset", extra={"offset": self._name, "cause": str(refusal)})
            return {}
        return _gauges(self._name, offset, evidence.time_ns)


class _Sun:
    """The hits of the day before the latest sweep. The last fit stays."""

    def __init__(self) -> None:
        self._sightings: deque[Sighting] = deque(maxlen=_MOST_SUN_SWEEPS)
        self._spokes: dict[int, list[Spoke]] = {}  # by the hour

    def add(self, sighting: Sighting) -> dict[str, float]:
        now_ns, kept = sighting.time_ns, self._sightings
        hour = now_ns // _HOUR_NS
        self._spokes = {h: spokes for h, spokes in self._spokes.items() if hour - 24 <= h <= hour}
        if sighting.spokes:
            self._spokes[hour] = strongest(self._spokes.get(hour, []) + sighting.spokes)[:4096]
        count = len(kept)
        while kept and not 0 <= now_ns - kept[0].time_ns <= 24 * _HOUR_NS:
            kept.popleft()
        if not sighting.hits:
            return {"sun_hits": sum(len(one.hits) for one in kept)} if len(kept) < count else {}
        kept.append(sighting._replace(spokes=[]))
        spokes = [spoke for spokes in self._spokes.values() for spoke in spokes]
        report = sun_report([sighting._replace(hits=[], spokes=spokes), *kept])
        gauges = {
            f"sun_{name}": report.results[name].value for name in _SUN & report.results.keys()
        }
        if gauges:
            gauges["sun_timestamp_seconds"] = now_ns / 1e9
        return gauges | {"sun_hits": sum(len(one.hits) for one in kept)}


class _Ground:
    """The latest dry sweeps of the lowest tilt, against the first ones since the start."""

    def __init__(self) -> None:
        self._dry: list[GroundScan] = []  # the first ones, then the latest
        self._last: GroundScan | None = None

    def add(self, scan: GroundScan) -> dict[str, float]:
        if (last := self._last) and scan.setup != last.setup:
            if scan.setup[0] >= last.setup[0] and 0 <= scan.time_ns - last.time_ns < _HOUR_NS:
                return {}
            self._dry = []  # the scan pattern has changed
        self._last = scan
        self._dry = dry = list(dry_scans([*self._dry, scan]))
        del dry[_GROUND_SWEEPS:-_GROUND_SWEEPS]
        first, later = dry[: len(dry) // 2], dry[len(dry) // 2 :]
        if not first or later[-1] is not scan:
            return {}
        try:
            offset = clutter_offset(first, [later])
        except Refusal as refusal:
            log.debug("no new offset", extra={"offset": "clutter", "cause": str(refusal)})
            return {}
        return _gauges("clutter", offset, scan.time_ns) | {
            "clutter_level_dbz": offset.details["level_dbz"]
        }


def _gauges(name: str, offset: Offset, time_ns: int) -> dict[str, float]:
    return {
        f"{name}_offset_db": offset.offset_db,
        f"{name}_offset_uncertainty_db": offset.uncertainty_db,
        f"{name}_offset_timestamp_seconds": time_ns / 1e9,
    }


class Offsets(Outlet, Sink):
    """From vertical sweeps, self-consistency in rain, the sun and the ground."""

    def __init__(
        self, settings: Settings, stats: Stats, gauge: Callable[[Mapping[str, float]], None]
    ) -> None:
        super().__init__("offsets")
        self._settings, self._stats, self._gauge = settings, stats, gauge
        self._zdr = _Track("zdr", zdr_offset, _MOST_VERTICAL_SWEEPS)
        self._dbz = _Track("dbz", self_consistency_offset, _MOST_RAIN_SWEEPS)
        self._sun, self._ground = _Sun(), _Ground()
        self._tried_ns = -_RAIN_EVERY_NS

    def reconfigure(self, settings: Settings) -> None:
        self._settings = settings

    def sweep(self, sweep: Sweep) -> None:
        if len(self.backlog) >= _MOST_WAITING or not len(sweep):
            return
        info = sweep.info
        self.backlog.submit(partial(self._dry_weather, sweep))
        if info.scan_mode is ScanMode.VERTICAL or sweep.headers["elevation_deg"].min() > 80:
            self.backlog.submit(partial(self._vertical, sweep))
        elif (
            info.scan_mode is not ScanMode.RHI
            and info.fixed_angle_deg <= _LOW_TILT_DEG
            and "KDP" in sweep.fields
            and abs(info.start_ns - self._tried_ns) >= _RAIN_EVERY_NS
        ):
            self._tried_ns = info.start_ns
            self.backlog.submit(partial(self._rain, sweep))

    def _dry_weather(self, sweep: Sweep) -> None:
        with self._stats.timed("offsets"):
            give_way()
            if sighting := sight(sweep, self._settings.radar):
                self._gauge(self._sun.add(sighting))
            give_way()
            if scan := ground_scan(sweep):
                self._gauge(self._ground.add(scan))

    def _vertical(self, sweep: Sweep) -> None:
        with self._stats.timed("offsets"):
            if sums := vertical_sums(sweep):
                self._gauge(self._zdr.add(sums))

    def _rain(self, sweep: Sweep) -> None:
        with self._stats.timed("offsets"):
            zdr = self._zdr.offset
            paths = rain_paths(sweep, self._settings, zdr.correction_db if zdr else None)
            if isinstance(paths, RainPaths):
                self._gauge(self._dbz.add(paths))
