"""Whether an echo is precipitation, and if not, what it is.

Signs against precipitation are added up, and a sum of 1 decides. Each is first reduced by what
noise, beam filling, melting and hail explain. The confidence fields cannot weigh these signs,
because a low RHOHV and a wide scatter lower them whatever the cause. All weights and limits are
empirical: they were chosen on the real volumes of the validation page and on simulated echo.
"""

import math
from typing import NamedTuple

import numpy as np

from rtproc.echo.kinds import BIOLOGICAL, CLUTTER, OTHER, Heights, Values, ramp
from rtproc.kernels.fusion import fused, shifted
from rtproc.model.flags import Flag
from rtproc.model.geometry import wrap
from rtproc.model.rays import Floats, Rays
from rtproc.profiles import gate_length_km, half_window, rows
from rtproc.windows import window_mean

_INDEPENDENT_KM = 0.15  # nearer gates may share a pulse
_SAMPLES = 30  # independent samples of noise in a usual dwell
_FLYING_M = 4500.0  # few birds and insects are higher above the radar
_CERTAIN = 2.0  # a sum that the rays beside cannot overrule
_LEANING = 0.3  # a sum from which they can
_DEG_PER_RAD, _DB_PER_NEPER = 57.3, 8.69
_DOUBT, _TRIP = np.uint32(Flag.CLUTTER_DOUBT), np.uint32(Flag.SECOND_TRIP)


class Means(NamedTuple):
    """Averages along the ray, `[ray, gate]`, which all the rules share."""

    dbz: Floats  # corrected for attenuation
    zdr_db: Floats  # likewise, and less a gross offset
    rhohv: Floats  # with what noise and beam filling may have taken put back
    noise_share: Floats  # of the received power


class _Measured(NamedTuple):
    dbzh: Floats
    zdr_db: Floats
    phidp_deg: Floats
    rhohv: Floats
    path_deg: Floats
    velocity_m_s: Floats
    width_m_s: Floats
    cut_db: Floats
    flags: Values


class _Gate(NamedTuple):
    dbz: Values
    zdr_db: Values
    rhohv: Values
    rough_phase_deg: Values  # scatter along the ray, less what noise gives
    rough_zdr_db: Values
    rough_dbz: Values
    stray_deg: Values  # of PHIDP from the phase of the path
    fill: Values  # the share of the gates nearby that have echo
    structure: Values  # 1 for a lone, strong gate of low RHOHV, whatever the means
    doubt: Values  # that the clutter filter left


class _Signs(NamedTuple):
    total: Values
    rough: Values
    peaky: Values
    flat: Values
    upright: Values
    stray: Values


def not_precipitation(
    sweep: Rays,
    means: Means,
    heights: Heights,
    system_deg: Floats,
    period_deg: float,
    settled_m: float,
) -> Floats:
    """The class of each gate that is not precipitation, and 0 for the others.

    Nearer than `settled_m`, the receiver may still be turning the phase.
    """
    names = ("DBZH", "ZDR", "PHIDP", "RHOHV", "PHIDP_PROP", "VRADH", "WRADH", "CCORH")
    measured = _Measured._make([*(rows(sweep, name) for name in names), sweep["FLAGS"]])
    lag = max(round(_INDEPENDENT_KM / gate_length_km(sweep)), 1)
    half, near = max(half_window(sweep, 2.0), 3), sweep.range_m < settled_m
    signs, kinds = _signs(
        measured, means, heights, system_deg[:, None], float(period_deg), near, half, lag
    )
    around = np.vstack((signs[:1], signs, signs[-1:]))
    return _decide(signs, around[:-2], around[2:], kinds)


def _textures(measured: _Measured, period_deg: float, half: int, lag: int) -> list[Values]:
    """The scatter of DBZH, ZDR and PHIDP from gate to gate, as an SD. DBZH may slope freely."""
    of_step, of_bend = math.sqrt(math.pi) / 2, math.sqrt(math.pi / 12)  # from a mean absolute value
    dbzh, before = measured.dbzh, shifted(measured.dbzh, -lag, np.nan)
    bend_db = before - 2 * dbzh + shifted(dbzh, lag, np.nan)
    blank = 0 * (dbzh + before)  # some files keep the noise beside an echo
    zdr_db, phidp_deg = (each - shifted(each, -lag) + blank for each in measured[1:3])
    return [
        of_bend * window_mean(abs(bend_db), half, 2),
        of_step * window_mean(abs(zdr_db), half),
        of_step * window_mean(abs(wrap(phidp_deg, period_deg)), half),
    ]


def _beyond(scatter: Values, by_noise_squared: Values) -> Values:
    return np.sqrt(np.fmax(scatter * scatter - by_noise_squared, 0))


@fused
def _signs(
    measured: _Measured, means: Means, heights: Heights, system_deg: Floats, period_deg: float,
    near: Values, half: int, lag: int,
) -> tuple[Floats, Floats]:  # fmt: skip
    """The sum of the signs, NaN with no echo; and the likeliest class if it is large."""
    has_echo, height_m, beam_m = ~np.isnan(measured.dbzh), heights.axis_m, heights.half_beam_m
    rough_z, rough_zdr, rough_phase = _textures(measured, period_deg, half, lag)
    stray_deg = measured.phidp_deg - system_deg - np.nan_to_num(measured.path_deg)
    # The variance that noise gives the ratio of H to V, in nepers or radians squared.
    by_noise = means.noise_share / (_SAMPLES * (1 - means.noise_share) ** 2)
    seen = _Gate(
        means.dbz,
        means.zdr_db,
        means.rhohv,
        _beyond(rough_phase, _DEG_PER_RAD**2 * by_noise),
        _beyond(rough_zdr, _DB_PER_NEPER**2 * by_noise),
        rough_z,
        window_mean(np.where(near, 0, abs(wrap(stray_deg, period_deg))), half, 2),
        window_mean(has_echo, half),
        ramp(measured.rhohv, 0.8, 0.6) * ramp(measured.dbzh - means.dbz, 3, 8),
        0.4 * (measured.flags & _DOUBT != 0) + 0.2 * (measured.cut_db < -20),
    )
    frozen = heights.located & (height_m > heights.top_m)
    found = _against(
        seen, _melts(means.dbz, heights), ramp(measured.path_deg, 30, 90), frozen, near
    )
    aloft = np.fmax(ramp(height_m, _FLYING_M - 1500, _FLYING_M), 0.5 * frozen)
    kinds = _kind(seen, found, ramp(height_m - beam_m, 1500, 500), aloft, measured)
    return np.where(has_echo, found.total * (1 - 0.6 * aloft), np.nan), kinds


def _melts(dbz: Values, heights: Heights) -> Values:
    """From 0 to 1: how likely it is that the beam holds melting snow."""
    height_m, beam_m = heights.axis_m, heights.half_beam_m
    within = (height_m > heights.bottom_m - beam_m) & (height_m < heights.top_m + beam_m)
    likely = within * ramp(dbz, 10, 20) * np.where(heights.located, 1, 0.5)
    return np.where(heights.located & heights.stratiform & heights.is_in_layer, 1, likely)


def _against(seen: _Gate, melts: Values, behind: Values, frozen: Values, near: Values) -> _Signs:
    """The table of signs: weight × ramp(value, where it begins to count, where it counts in full).

    `behind` runs from 0 to 1 as rain lies before the gate, which then fills the beam unevenly.
    """
    dbz, zdr_db, rhohv = seen.dbz, seen.zdr_db, seen.rhohv
    mixed = 0.95 - 0.07 * np.fmax(melts, ramp(dbz, 42, 52)) - 0.15 * behind
    incoherent = 3 * ramp(mixed - rhohv, 0, 0.45)
    rough = 1.5 * ramp(seen.rough_phase_deg, 8, 32) + 0.7 * ramp(seen.rough_zdr_db, 1.2, 2.7)
    rough *= 1 - 0.5 * np.fmax(melts, behind)
    peaky = ramp(seen.rough_dbz, 4, 8)
    # Flatter than rain of this strength; but so are melting snow and ice crystals.
    flat = 1.5 * ramp(zdr_db - (1.2 + 0.08 * np.maximum(dbz, 0) + 1.5 * melts), 0, 2)
    flat *= np.fmax(ramp(rhohv, 1.0, 0.975), ramp(dbz, 15, 5)) * np.where(frozen, 0.4, 1)
    upright = 0.5 * ramp(zdr_db, -1.5, -3.5) * ramp(rhohv, 0.95, 0.85) * (1 - behind)
    stray = 1.2 * ramp(seen.stray_deg, 20, 45) * ramp(dbz, 28, 20) * (1 - behind)
    sparse = 0.7 * ramp(seen.fill, 0.7, 0.3) + 0.5 * ramp(seen.fill, 0.3, 0.12)
    faint = 0.4 * ramp(dbz, 12, 0) - 0.2 * ramp(dbz, 20, 30)
    # A recovering receiver turns the phase and ZDR from gate to gate.
    rough, flat, upright = (1 - 0.5 * near) * rough, (1 - 0.5 * near) * flat, ~near * upright
    total = incoherent + rough + peaky + flat + upright + stray + sparse + faint + seen.structure
    total = np.where(np.isnan(rhohv), peaky + sparse * ramp(dbz, 20, 10), total) + seen.doubt
    return _Signs(total, rough, peaky, flat, upright, stray)


def _kind(seen: _Gate, signs: _Signs, low: Values, aloft: Values, measured: _Measured) -> Values:
    dbz, zdr_db, rhohv, speed_m_s = seen.dbz, seen.zdr_db, seen.rhohv, abs(measured.velocity_m_s)
    still = (speed_m_s < 1) & ~(measured.width_m_s > 2)
    ground = signs.peaky + 2 * signs.upright + seen.doubt + 0.6 * still + 0.5 * ramp(dbz, 25, 40)
    ground *= low * (1 - 0.7 * ramp(speed_m_s, 4, 7))
    alive = ramp(dbz, 42, 32) * (0.5 + 0.7 * ramp(zdr_db, 0.5, 3)) * ramp(rhohv, 0.35, 0.5)
    alive *= 1 - aloft
    # Chaff and debris tumble; a second trip is coherent, but has the phase of its own path.
    tumbles = ramp(rhohv, 0.6, 0.45) * ramp(dbz, 15, 25) * ramp(zdr_db, -2, -1) * (1 - signs.peaky)
    other = 0.4 + tumbles + signs.stray * ramp(signs.rough + signs.flat, 0.6, 0.2)
    other += measured.flags & _TRIP != 0
    return np.select(
        [ground >= np.fmax(alive, other), alive >= other], [CLUTTER, BIOLOGICAL], OTHER
    )


@fused
def _decide(own: Floats, before: Floats, after: Floats, kinds: Floats) -> Floats:
    """Keeps the kinds where two of three neighbouring rays have a sum of 1, or one is certain."""
    stands = (own >= _CERTAIN) | ((own >= 1) & ~((before < 1) & (after < 1)))
    return kinds * (stands | ((own > _LEANING) & (before >= 1) & (after >= 1)))
