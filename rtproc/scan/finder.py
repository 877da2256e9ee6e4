"""Finds dwells, sweeps and volumes from pulse headers alone."""

import dataclasses
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from rtproc.model.errors import SettingsError
from rtproc.model.limits import MAX_DWELL_BYTES, MAX_DWELL_PULSES, MIN_DWELL_PULSES
from rtproc.model.pulses import PULSE_DTYPE, Damage, ScanMode
from rtproc.model.rays import SweepInfo, ray_headers
from rtproc.model.settings import Settings
from rtproc.model.settings.site import override
from rtproc.model.stream import StreamInfo
from rtproc.scan import continuity, state
from rtproc.scan.cutting import cut_sweep
from rtproc.scan.events import Count, Event, Plan, SweepEnd, SweepStart, VolumeEnd
from rtproc.scan.volumes import VolumeGrouping

_RAW = np.dtype((np.void, PULSE_DTYPE.itemsize))  # numpy copies records field by field, slowly
_BLANK_RAYS = ray_headers(1024)
_OVERRUN_DEG = 20.0
_MAX_REPORTS_A_BLOCK = 16
_WIDTHS_DEG = (0.25, 0.5, 1.0, 2.0)


class DwellFinder:
    """Give it the headers of each block in turn. It holds no samples."""

    def __init__(self, settings: Settings) -> None:
        self._settings = self.next_settings = settings  # the latter apply from the next sweep
        self._pulses = np.empty(0, PULSE_DTYPE)
        self._marks = np.empty(0, np.uint8)
        self._offset = 0  # of self._pulses[0] in the stream
        self._position = 0  # of the first undecided pulse in self._pulses
        self._infos: list[tuple[int, StreamInfo]] = []  # each with its first pulse in the stream
        self._history = np.zeros(1, continuity.HISTORY_DTYPE)
        self._sweeps = np.zeros(3, state.SWEEP_DTYPE)
        self._rules = np.zeros(1, state.RULES_DTYPE)
        self._ruled_by: object = None
        self._gates = 1
        self._torn = False
        self._stated: StreamInfo | None = None  # what self._sweep.stream was made from
        self._sweep: SweepInfo | None = None
        self._volume: VolumeGrouping | None = None
        self._volumes = 0
        self._last_axis = state.NO_AXIS
        self._last_ending = state.DECLARED
        self._last_fixed_deg = np.nan

    @property
    def first_needed(self) -> int:
        """No later dwell holds a pulse before this one of the stream."""
        return self._offset + self._position

    def push(self, info: StreamInfo, headers: NDArray[np.void], gates: int) -> list[Event]:
        events: list[Event] = []
        fresh_geometry = bool(self._infos) and info.geometry != self._infos[-1][1].geometry
        if fresh_geometry:
            events += self._cut(closing=True)
            events += self._end_sweep(state.DECLARED)
        if not self._infos or info != self._infos[-1][1]:
            self._infos.append((self._offset + len(self._pulses), info))
        self._gates, self._torn = gates, False

        spent = max(self._position - 2, 0)  # two old pulses stay, to compare the new ones with
        start = len(self._pulses) - spent
        raw = (self._pulses[spent:].view(_RAW), np.ascontiguousarray(headers).view(_RAW))
        self._pulses = np.concatenate(raw).view(PULSE_DTYPE)
        self._marks = np.concatenate((self._marks[spent:], np.zeros(len(headers), np.uint8)))
        self._offset += spent
        self._position -= spent
        while len(self._infos) > 1 and self._infos[1][0] <= self.first_needed:
            del self._infos[0]

        lost = np.zeros(len(self._pulses), np.int64)
        cycle = info.mode.cycle_pulses
        continuity.mark_pulses(self._pulses, self._marks, lost, start, cycle, gates, self._history)
        if fresh_geometry:
            self._marks[start] &= ~np.uint8(continuity.OUT_OF_TURN)
        if self._marks[start:].any():
            events += self._faults(start, lost)
        events += self._cut(closing=False)
        return events

    def mark_damage(self) -> None:
        """The driver found damage here. If the stream now ends, its last pulses still count."""
        self._torn = True

    def interrupt(self) -> list[Event]:
        """The stream broke here: use the pulses in hand, and let no dwell go on past them."""
        return list(self._cut(closing=True, torn=True))

    def end_volume(self) -> list[Event]:
        """The stream ended or fell silent. What comes later owes nothing to it."""
        events = list(self._cut(closing=True, torn=self._torn))
        events += self._end_sweep(state.VOLUME_DECLARED, at_end=True)
        self._offset += len(self._pulses)
        self._pulses, self._marks, self._position = self._pulses[:0], self._marks[:0], 0
        return events

    def _cut(self, closing: bool, torn: bool = False) -> Iterator[Event]:
        # The newest pulse waits, because the next one may show its angle to be a glitch.
        stop = len(self._pulses) - (0 if closing else 1)
        unused = np.zeros(1, state.UNUSED_DTYPE)
        while self._position < stop:
            self._make_rules()
            room = min(len(_BLANK_RAYS), (stop - self._position) // MIN_DWELL_PULSES + 1)
            cuts, rays = np.empty(room, state.CUT_DTYPE), _BLANK_RAYS.take(np.arange(room))
            count, self._position, ending = cut_sweep(
                self._pulses[:stop],
                self._marks[:stop],
                self._position,
                closing,
                torn,
                self._last_axis,
                self._rules,
                self._sweeps,
                unused,
                cuts,
                rays,
            )
            if count:
                yield from self._plans(cuts[:count], rays[:count])
            if ending != state.GOES_ON:
                yield from self._end_sweep(ending)
            elif count < room:
                break
        for cause, amount in zip(state.UNUSED_DTYPE.names or (), unused.item(), strict=True):
            if amount:
                yield Count(f"{cause}_pulses", amount)

    def _make_rules(self) -> None:
        if self._sweep is not None:
            return
        self._settings = self.next_settings
        stated = next(info for first, info in reversed(self._infos) if first <= self.first_needed)
        gates = min(max(int(self._pulses["gates"][self._position]), 1), self._gates)
        if self._ruled_by == (stated, self._settings, gates):
            return
        info, dwell, radar = self._site(stated), self._settings.dwell, self._settings.radar
        most = min(MAX_DWELL_PULSES, MAX_DWELL_BYTES // (8 * gates * info.mode.channels))
        if (dwell.pulses or 0) > most:
            self._position = len(self._pulses)  # so that a service that goes on keeps no backlog
            raise SettingsError(
                f"dwell.pulses = {dwell.pulses}: with {gates} gates a dwell holds at most {most}"
            )
        self._ruled_by = (stated, self._settings, gates)
        suggested = info.dwell_pulses or 0
        self._rules[0] = (
            dwell.pulses or 0,
            suggested if dwell.min_pulses <= suggested <= most else max(64, dwell.min_pulses),
            dwell.min_pulses,
            min(dwell.max_pulses, most),
            most // 2,
            info.mode.cycle_pulses,
            dwell.width_deg or _width_deg(info),
            radar.azimuth_offset_deg,
            radar.elevation_offset_deg,
        )

    def _site(self, info: StreamInfo) -> StreamInfo:
        return override(info, self._settings.radar, self._settings.calibration)

    def _plans(self, cuts: NDArray[np.void], rays: NDArray[np.void]) -> Iterator[Event]:
        numbered = self._pulses["volume_number"][cuts["first"][0]] >= 0
        cuts["first"] += self._offset
        # A dwell takes the metadata that was in force at its first pulse.
        edges = [*np.searchsorted(cuts["first"], [first for first, _ in self._infos]), len(cuts)]
        for (_, stated), low, high in zip(self._infos, edges, edges[1:], strict=False):
            if low == high:
                continue
            if self._sweep is None:
                yield from self._start_sweep(stated, bool(numbered))
            assert self._sweep is not None
            if stated is not self._stated:
                self._stated = stated
                self._sweep = dataclasses.replace(self._sweep, stream=self._site(stated))
            yield Plan(self._sweep, cuts[low:high], rays[low:high])

    def _start_sweep(self, stated: StreamInfo, numbered: bool) -> Iterator[Event]:
        record = self._sweeps[0]
        scan_mode, start_ns = ScanMode(record["scan_mode"]), int(record["start_ns"])
        fixed_deg = round(float(record["fixed_deg"]), 4)
        if scan_mode is ScanMode.RHI:
            fixed_deg %= 360
        if self._volume and not self._volume.takes(scan_mode, fixed_deg, start_ns, numbered):
            self._volume = None
            yield VolumeEnd()
        if self._volume is None:
            self._volume = VolumeGrouping(scan_mode, start_ns)
            self._volumes += 1
        self._stated = stated
        self._sweep = SweepInfo(
            stream=self._site(stated),
            scan_mode=scan_mode,
            fixed_angle_deg=fixed_deg,
            volume_index=self._volumes - 1,
            sweep_index=len(self._volume.fixed_angles_deg),
            start_ns=start_ns,
            volume_start_ns=self._volume.start_ns,
        )
        self._volume.fixed_angles_deg.append(fixed_deg)
        yield SweepStart(self._sweep, self._settings)

    def _end_sweep(self, ending: int, at_end: bool = False) -> Iterator[Event]:
        declared = ending in (state.DECLARED, state.VOLUME_DECLARED)
        if self._sweep is not None and self._volume is not None:
            record = self._sweeps[0]
            repeats = (
                self._last_ending in (state.FULL_TURN, state.REVERSED)
                and abs(self._sweep.fixed_angle_deg - self._last_fixed_deg) < 0.2
                and (self._last_ending == state.FULL_TURN or record["numbered"])
            )
            brief = abs(record["angle_deg"] - record["origin_deg"]) < _OVERRUN_DEG
            moved_on = (declared or ending == state.MOVED_ON) and not at_end
            overrun = bool(repeats and (record["rays"] == 1 or (brief and moved_on)))
            if overrun:
                self._volume.fixed_angles_deg.pop()
            turned_back = state.REVERSED in (ending, self._last_ending)
            yield SweepEnd(overrun, turned_back, bool(record["on_target"]))
            self._last_axis, self._last_ending = int(record["axis"]), ending
            self._last_fixed_deg = self._sweep.fixed_angle_deg
        if declared:
            self._last_axis, self._last_ending = state.NO_AXIS, ending
        self._sweep = None
        self._sweeps[0] = self._sweeps[2]
        if self._volume is not None and not self._volume.fixed_angles_deg:
            self._volumes -= 1
        if self._volume and (ending == state.VOLUME_DECLARED or not self._volume.fixed_angles_deg):
            self._volume = None
            yield VolumeEnd()

    def _faults(self, start: int, lost: NDArray[np.int64]) -> Iterator[Event]:
        def found(mark: int) -> NDArray[np.intp]:
            return start + np.flatnonzero(self._marks[start:] & mark)

        gaps = found(continuity.LOST)
        for group in (*gaps[:_MAX_REPORTS_A_BLOCK, None], gaps[_MAX_REPORTS_A_BLOCK:]):
            if len(group):
                amount = min(sum(lost[group].tolist()), 2**53)
                where = "just before it" if len(group) == 1 else f"in {len(group)} gaps from here"
                cause = f"{amount} pulses are missing {where}"
                yield Damage("lost_pulses", self._place(group[0]), cause, amount)
        for mark, kind, cause in (
            (continuity.BAD_HEADER, "bad_header_pulses", "have an impossible angle, time, gate "
             "count, scale or polarization"),
            (continuity.OUT_OF_TURN, "out_of_turn_pulses", "break the mode's order of H and V"),
        ):  # fmt: skip
            if len(bad := found(mark)):
                yield Damage(kind, self._place(bad[0]), f"{len(bad)} pulses {cause}", len(bad))
        if len(steps := found(continuity.CLOCK_STEP)):
            yield Count("clock_steps", len(steps))

    def _place(self, index: int) -> str:
        pulse = self._pulses[index]
        place = f"pulse {pulse['sequence']}"
        if self._marks[index] & continuity.BAD_HEADER:
            return place
        time = datetime.fromtimestamp(int(pulse["time_ns"]) / 1e9, UTC)
        return f"{place} at {time:%Y-%m-%d %H:%M:%S.%f}"[:-3] + (
            f" UTC, azimuth {pulse['azimuth_deg']:.1f}, elevation {pulse['elevation_deg']:.1f}"
        )


def _width_deg(info: StreamInfo) -> float:
    if info.dwell_width_deg and 0.05 <= info.dwell_width_deg <= 45:
        return info.dwell_width_deg
    beam_deg = info.radar.beamwidth_h_deg or info.radar.beamwidth_v_deg or 1.0
    return min(_WIDTHS_DEG, key=lambda width_deg: abs(np.log(width_deg / abs(beam_deg))))
