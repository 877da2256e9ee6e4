"""The sweeps of a volume as neighbours of one another, and the indices that follow from them."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.fusion import fused
from rtproc.model.flags import Flag
from rtproc.model.geometry import wrap
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Fields, Floats, Sweep
from rtproc.model.settings import Settings
from rtproc.model.settings.quality import QualitySettings
from rtproc.model.stages import Context
from rtproc.phase.bands import period_deg
from rtproc.profiles import Doubles
from rtproc.quality.beam_filling import beam_filling, beam_variance_deg2
from rtproc.quality.bright_band import BrightBand, Rings, fit_profile, rings_of
from rtproc.quality.confidence import DEFAULT_BEAMWIDTH_DEG
from rtproc.quality.drift import drifted, echo_velocity_m_s
from rtproc.quality.gradients import gradient_planes, power_field
from rtproc.quality.neighbours import FARTHEST_SWEEP, NEAREST_SWEEP, ZH, Side, Surface

_SAME_ANGLE_DEG = 0.1
_SPLIT_CUT_S = 45.0  # the two turns of a split cut are nearer in time than this
# What a second counts by which an earlier pass is old, beside one between it and its neighbour.
_AGE_WEIGHT = 0.3
_MAX_SURFACES = 24
_MAX_SURFACE_GATES = 5_400_000
_MAX_RING_SETS = 64
_REFIT_GROWTH = 1.3  # one more sweep among many hardly moves the bright band's profile


@dataclass(frozen=True, eq=False)
class Entry:
    """A sweep as a neighbour. Only entries of one family can be compared."""

    surface: Surface
    family: tuple[object, ...] | None  # None if the antenna did not scan
    prt_s: float
    velocity_m_s: Doubles  # of the echoes, east and north, as this sweep and an earlier one show

    @functools.cached_property
    def time_s(self) -> float:
        return float(self.surface.time_s.mean())

    def offset_deg(self, other: "Entry") -> float:
        """How far `other` lies above (or clockwise); NaN if it cannot be a neighbour."""
        if self.family is None or self.family != other.family:
            return np.nan
        return float(wrap(other.surface.fixed_deg - self.surface.fixed_deg))

    def side_of(self, other: "Entry") -> int:
        offset_deg = self.offset_deg(other)
        apart = abs(offset_deg) >= NEAREST_SWEEP * self.surface.beamwidth_deg
        return int(np.sign(offset_deg)) if apart else 0

    def repeats(self, other: "Entry") -> bool:
        return abs(self.offset_deg(other)) < _SAME_ANGLE_DEG

    def is_doppler_turn_of(self, other: "Entry") -> bool:
        """Of a split cut, whose other turn reaches farther and has no overlaid echo."""
        poorer = len(self.surface.planes) < len(other.surface.planes)
        split = abs(self.time_s - other.time_s) < _SPLIT_CUT_S and self.prt_s < 0.8 * other.prt_s
        return self.repeats(other) and (poorer or split)


class Tilts:
    """Keeps what the beam-filling indices need of a volume's sweeps, within a bound on memory."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._entries: list[Entry] = []  # oldest first
        self._directions: dict[object, int] = {}  # by family: +1 if the tilts climb, else -1
        self._rings: list[Rings] = []
        self._rings_to_fit: list[Rings] = []
        self._band: tuple[BrightBand | None] | None = None  # once fitted to them

    def add(self, sweep: Sweep) -> Entry | None:
        """None if the sweep has no power to take gradients of."""
        power = power_field(sweep)
        if power is None or not len(sweep):
            return None
        stream = sweep.info.stream
        radar = stream.radar
        beamwidth_deg = radar.beamwidth_h_deg or radar.beamwidth_v_deg or DEFAULT_BEAMWIDTH_DEG
        period = period_deg(stream, self._settings)
        surface = Surface.of(sweep, gradient_planes(sweep, power, period), beamwidth_deg, period)
        prt_s = float(np.fmax(sweep.headers["prt_s"], sweep.headers["prt2_s"])[0])
        velocity_m_s = self._entries[-1].velocity_m_s.copy() if self._entries else np.zeros(2)
        if sweep.info.scan_mode in (ScanMode.VERTICAL, ScanMode.POINTING):
            return Entry(surface, None, prt_s, velocity_m_s)
        # SNR follows reflectivity only while the pulse stays the same.
        pulse = stream.pulse_width_s if power.startswith("SNR") else None
        band = round(np.log(radar.wavelength_m) * 3) if radar.wavelength_m else None
        entry = Entry(surface, (surface.rhi, stream.mode, power, pulse, band), prt_s, velocity_m_s)
        self._learn_from(sweep, entry)
        # A new highest or lowest tilt shows which way the scan goes; a return to an old one not.
        sides = {
            earlier.side_of(entry) for earlier in self._entries if earlier.family == entry.family
        }
        if sides in ({1}, {-1}):
            self._directions[entry.family] = sides.pop()
        if not any(entry.is_doppler_turn_of(earlier) for earlier in self._entries):
            self._keep(entry)
        return entry

    def _learn_from(self, sweep: Sweep, entry: Entry) -> None:
        """The echoes' motion and the bright band, from a sweep and the one nearest to it."""
        own = entry.surface

        def nearest(entries: list[Entry]) -> Surface | None:
            reach_deg = FARTHEST_SWEEP * own.beamwidth_deg
            near = [other for other in entries[::-1] if abs(entry.offset_deg(other)) < reach_deg]
            return min(near, key=lambda e: abs(entry.offset_deg(e))).surface if near else None

        if not own.rhi and (other := nearest(self._entries)):
            entry.velocity_m_s[:] = echo_velocity_m_s(own, other, entry.velocity_m_s)
        if any(
            entry.repeats(earlier) and len(earlier.surface.planes) > 1 for earlier in self._entries
        ):
            return
        swept_deg = np.nan_to_num(sweep.headers["swept_deg"][len(sweep) // 2]) * own.rhi
        sigma_deg = np.sqrt(beam_variance_deg2(own.beamwidth_deg) + swept_deg**2 / 12)
        beside = nearest([other for other in self._entries if entry.side_of(other)])
        if len(self._rings) < _MAX_RING_SETS:
            self._rings += rings_of(sweep, own, beside, sigma_deg)
        if len(self._rings) > _REFIT_GROWTH * len(self._rings_to_fit):
            self._rings_to_fit, self._band = list(self._rings), None

    def _keep(self, entry: Entry) -> None:
        """Of earlier passes at its angle, only the first that a neighbour followed stays."""
        earlier = [other for other in self._entries if other.repeats(entry)]
        for old in earlier[:1]:
            later = self._entries[self._entries.index(old) :]
            if any(old.side_of(other) for other in later) and not old.is_doppler_turn_of(entry):
                earlier.remove(old)
        self._entries = [*(other for other in self._entries if other not in earlier), entry]

    def is_ready(self, entry: Entry | None) -> bool:
        """Whether the next tilt in the direction of the scan is in."""
        if entry is None or entry.family is None:
            return True
        direction = self._directions.get(entry.family)
        return direction is not None and bool(self._neighbours(entry, direction))

    def forget(self) -> None:
        """Drops the oldest tilts but the lowest two and the highest, to which scans return."""
        while len(self._entries) > 2 and (
            len(self._entries) > _MAX_SURFACES
            or sum(entry.surface.planes.size for entry in self._entries) > 4 * _MAX_SURFACE_GATES
        ):
            firsts = {
                round(entry.surface.fixed_deg / _SAME_ANGLE_DEG / 2, 0): entry
                for entry in self._entries[::-1]
                if not entry.surface.rhi
            }
            tilts = [firsts[angle] for angle in sorted(firsts)]
            spare = [entry for entry in self._entries[:-2] if entry not in tilts[:2] + tilts[-1:]]
            self._entries.remove((spare or self._entries)[0])

    def clear(self) -> None:
        self._entries, self._rings, self._rings_to_fit, self._band = [], [], [], None

    @property
    def bright_band(self) -> BrightBand | None:
        """As the sweeps so far show it."""
        if self._band is None:
            profile = fit_profile(self._rings_to_fit)
            self._band = (profile and BrightBand(profile),)
        return self._band[0]

    def indices(
        self, sweep: Sweep, entry: Entry, notes: Context
    ) -> tuple[Fields, NDArray[np.uint32]]:
        """The NBF_ fields, and the flags that say what they lack and where they are too large."""
        own, stream = entry.surface, sweep.info.stream
        if not (stream.radar.beamwidth_h_deg or stream.radar.beamwidth_v_deg):
            notes.note(
                f"the beamwidth is unknown, so the indices assume {DEFAULT_BEAMWIDTH_DEG:g}° "
                "(set radar.beamwidth_h_deg)"
            )
        along = across = (own.no_side(), own.no_side())
        band = None
        if entry.family is not None:
            along = own.side_within(-1), own.side_within(1)
            across = self._side(entry, -1), self._side(entry, 1)
            band = self.bright_band
        fields, flags = beam_filling(sweep, own, along, across, band)
        return fields, _with_flag(flags, fields, self._settings.quality)

    def _neighbours(self, entry: Entry, side: int) -> list[Entry]:
        """The passes at the nearest angle on one side that have the most quantities."""
        beside = [other for other in self._entries if entry.side_of(other) == side]
        nearest_deg = min((abs(entry.offset_deg(other)) for other in beside), default=0)
        near = [e for e in beside if abs(entry.offset_deg(e)) < nearest_deg + _SAME_ANGLE_DEG]
        most = max((len(other.surface.planes) for other in near), default=0)
        return [other for other in near if len(other.surface.planes) == most]

    def _side(self, entry: Entry, side: int) -> Side:
        """The next sweep on one side, as if it had been scanned at the same time.

        A repeated low tilt may be minutes younger than its neighbour, and the storm has changed.
        It then takes the step that an earlier pass at its own angle had to that neighbour.
        """
        own = entry.surface
        passes = [
            e
            for e in self._entries
            if e.repeats(entry) and len(e.surface.planes) >= len(own.planes)
        ]

        def staleness_s(pair: tuple[Entry, Entry]) -> float:
            base, other = pair
            age_s = _AGE_WEIGHT * abs(base.time_s - entry.time_s)
            return abs(base.time_s - other.time_s) + age_s + _SPLIT_CUT_S / 2 * (base is not entry)

        pairs = [
            (base, other) for base in (entry, *passes) for other in self._neighbours(entry, side)
        ]
        if not pairs:
            return own.no_side()
        base, other = min(pairs, key=staleness_s)
        velocity_m_s = max(entry, other, key=lambda each: each.time_s).velocity_m_s

        def moved(surface: Surface) -> tuple[Floats, Doubles]:
            distance_deg, later_s = own.separation(surface)
            points = drifted(own, later_s, velocity_m_s * (not own.rhi))
            return surface.sample(
                points, own.range_m, own.planes[ZH], len(own.planes)
            ), distance_deg

        planes, distance_deg = moved(other.surface)
        if base is not entry:
            base_planes, base_deg = moved(base.surface)
            planes += (own.planes - base_planes)[: len(planes)]
            distance_deg -= base_deg
        beams = abs(distance_deg) / own.beamwidth_deg
        distance_deg[(beams < 0.8 * NEAREST_SWEEP) | (beams > FARTHEST_SWEEP)] = np.nan
        return Side(planes, np.arange(len(distance_deg)), distance_deg)


@fused
def _with_flag(
    flags: NDArray[np.uint32], fields: Fields, limits: QualitySettings
) -> NDArray[np.uint32]:
    """Where an index is beyond its tolerance."""
    tolerances = {
        "NBF_ZDR": limits.zdr_bias_db,
        "NBF_PHIDP": limits.phidp_bias_deg,
        "NBF_XI": limits.rhohv_bias,
    }
    for name in filter(fields.__contains__, tolerances):
        beyond = abs(fields[name] - (name == "NBF_XI")) > tolerances[name]
        flags = flags | beyond * np.uint32(Flag.BEAM_FILLING)
    return flags
