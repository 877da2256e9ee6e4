"""Tracks the calibration offsets that the live sweeps allow, as gauges. It changes nothing."""

import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from rtproc.calibration.offset import Offset, Refusal
from rtproc.calibration.self_consistency import RainPaths, rain_paths, self_consistency_offset
from rtproc.calibration.vertical import vertical_sums, zdr_offset
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Sweep
from rtproc.model.settings import Settings
from rtproc.model.stages import Sink
from rtproc.pipeline.stats import Stats
from rtproc.service.outlet import Outlet

log = logging.getLogger("rtproc.service")

_WINDOW_NS = 6 * 3600 * 10**9
_RAIN_EVERY_NS = 60 * 10**9  # rain changes slowly, and the CPU has better things to do
_LOW_TILT_DEG = 3.0
_MOST_VERTICAL_SWEEPS, _MOST_RAIN_SWEEPS, _MOST_WAITING = 36, 400, 2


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
        return {
            f"{self._name}_offset_db": offset.offset_db,
            f"{self._name}_offset_uncertainty_db": offset.uncertainty_db,
            f"{self._name}_offset_timestamp_seconds": evidence.time_ns / 1e9,
        }


class Offsets(Outlet, Sink):
    """ZDR's from vertical sweeps, reflectivity's from self-consistency in rain."""

    def __init__(
        self, settings: Settings, stats: Stats, gauge: Callable[[Mapping[str, float]], None]
    ) -> None:
        super().__init__("offsets")
        self._settings, self._stats, self._gauge = settings, stats, gauge
        self._zdr = _Track("zdr", zdr_offset, _MOST_VERTICAL_SWEEPS)
        self._dbz = _Track("dbz", self_consistency_offset, _MOST_RAIN_SWEEPS)
        self._tried_ns = -_RAIN_EVERY_NS

    def reconfigure(self, settings: Settings) -> None:
        self._settings = settings

    def sweep(self, sweep: Sweep) -> None:
        if len(self.backlog) >= _MOST_WAITING or not len(sweep):
            return
        info = sweep.info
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
