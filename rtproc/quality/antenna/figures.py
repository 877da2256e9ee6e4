"""Figures of merit of an antenna's patterns, for choosing or accepting it."""

from dataclasses import dataclass

import numpy as np

from rtproc.quality.antenna.lobes import split_lobes
from rtproc.quality.antenna.patterns import Antenna, MeasuredPattern, Pattern, Values

CUTS = {"azimuth": (1.0, 0.0), "elevation": (0.0, 1.0)}
EDGE_DB_DEG = 10.0  # the slope of reflectivity at which the mismatch is stated

_FITTED_TO_DB = -10.0  # as in Doviak and Zrnić (1998), section II.6.6
_NULL_DEPTH_DB = 1.0  # smaller wiggles are the noise of the measurement


@dataclass(frozen=True)
class CutFigures:
    """Levels are one way. None means that the pattern has no such feature."""

    fitted_width_deg: float  # of the Gaussian fitted down to -10 dB
    half_power_width_deg: float
    pointing_deg: float
    first_null_deg: float | None
    first_sidelobe_db: float | None
    highest_sidelobe_db: float | None


@dataclass(frozen=True)
class MatchFigures:
    squint_deg: dict[str, float]  # V less H
    largest_difference_db: float  # between H and V, one way, where H is above -10 dB
    calibration_db: float  # H less V in uniform rain, at equal peak gain
    edge_bias_db: float  # of ZDR, at the worst direction of a slope of EDGE_DB_DEG
    cross_polar_h_db: float | None
    cross_polar_v_db: float | None


def decibels(power: Values) -> Values:
    return 10 * np.log10(np.maximum(power, 1e-12))


def cut(pattern: Pattern, name: str, reach_deg: float | None = None) -> tuple[Values, Values]:
    """Angles and levels through the antenna's axis."""
    reach_deg = reach_deg or pattern.reach_deg
    angle_deg = np.linspace(-1, 1, 2 * int(min(200 * reach_deg / pattern.width_deg, 20_000)) + 1)
    angle_deg *= reach_deg
    return angle_deg, decibels(pattern.power(*(part * angle_deg for part in CUTS[name])))


def cut_figures(pattern: Pattern, name: str) -> CutFigures:
    angle_deg, level_db = cut(pattern, name)
    top = int(np.argmax(np.where(abs(angle_deg) < 3 * pattern.width_deg, level_db, -np.inf)))
    sides = [(angle_deg[top::step], level_db[top::step] - level_db[top]) for step in (-1, 1)]
    low, high = (_falls_to(_FITTED_TO_DB, *side) for side in sides)
    main = (angle_deg >= low) & (angle_deg <= high)
    curvature, slope, _ = np.polyfit(angle_deg[main], level_db[main], 2)
    half_db = 10 * np.log10(0.5)
    pointing_deg = -slope / (2 * curvature)
    lobes = [found for side in sides if (found := _sidelobes(*side))]
    return CutFigures(
        fitted_width_deg=float(2 * np.sqrt(abs(half_db / curvature))),
        half_power_width_deg=_falls_to(half_db, *sides[1]) - _falls_to(half_db, *sides[0]),
        pointing_deg=float(pointing_deg),
        first_null_deg=min((float(abs(lobe[0] - pointing_deg)) for lobe in lobes), default=None),
        first_sidelobe_db=max((lobe[1] for lobe in lobes), default=None),
        highest_sidelobe_db=max((lobe[2] for lobe in lobes), default=None),
    )


def _falls_to(wanted_db: float, angle_deg: Values, level_db: Values) -> float:
    below = np.flatnonzero(level_db < wanted_db)
    if not len(below):
        return float(angle_deg[-1])
    pair = [below[0], below[0] - 1]
    return float(np.interp(wanted_db, level_db[pair], angle_deg[pair]))


def _sidelobes(angle_deg: Values, level_db: Values) -> tuple[float, float, float] | None:
    """Going outwards from the peak: the first null, the first sidelobe and the highest one."""
    lowest = np.minimum.accumulate(level_db)
    risen = np.flatnonzero((level_db > lowest + _NULL_DEPTH_DB) & (lowest < _FITTED_TO_DB))
    if not len(risen):
        return None
    beyond = level_db[risen[0] :]
    highest = np.maximum.accumulate(beyond)
    fallen = np.flatnonzero(beyond < highest - _NULL_DEPTH_DB)
    null_deg = angle_deg[np.argmin(level_db[: risen[0]])]
    return float(null_deg), float(highest[fallen[0] if len(fallen) else -1]), float(highest[-1])


def match_figures(antenna: Antenna) -> MatchFigures:
    axis = np.linspace(-2.5, 2.5, 251) * max(antenna.h.width_deg, antenna.v.width_deg)
    x, y = np.meshgrid(axis, axis)
    h, v = antenna.h.power(x, y), antenna.v.power(x, y)
    main = decibels(h) > _FITTED_TO_DB
    # Farther out than the main lobe, a steady slope would be no storm's edge but its core.
    near = np.hypot(x, y) < 0.6 * axis[-1]
    turn = np.radians(np.arange(0, 360, 10))[:, None]
    slope_db = EDGE_DB_DEG * (x[near] * np.cos(turn) + y[near] * np.sin(turn))
    seen = [10 ** (slope_db / 10) @ p[near] ** 2 / np.sum(p[near] ** 2) for p in (h, v)]
    centres = [lobes.centre_deg for lobes in split_lobes(antenna.h, antenna.v)]
    return MatchFigures(
        squint_deg=dict(zip(CUTS, map(float, centres[1] - centres[0]), strict=True)),
        largest_difference_db=float(abs(decibels(h) - decibels(v))[main].max()),
        calibration_db=float(10 * np.log10(np.sum(h**2) / np.sum(v**2))),
        edge_bias_db=float(abs(decibels(seen[0] / seen[1])).max()),
        cross_polar_h_db=_peak_db(antenna.cross_h),
        cross_polar_v_db=_peak_db(antenna.cross_v),
    )


def _peak_db(pattern: Pattern | None) -> float | None:
    return float(pattern.levels.level_db.max()) if isinstance(pattern, MeasuredPattern) else None
