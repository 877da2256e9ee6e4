"""The kind of precipitation, by fuzzy logic whose inputs are weighted by their confidence.

    score = P(height) P(Z) (w0 + Σ w q P(x)) / (w0 + Σ w q),    x = ZDR, RHOHV, KDP

Each P runs from 0 to 1, and the class of the highest score wins. q comes from the confidence in x,
as Ryzhkov (2007, section 5) proposes: where no x can be trusted, height and reflectivity decide.
The limits of rain and hail follow Bringi et al. (1991), figures 1, 5 and 14.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rtproc.echo.kinds import (
    GRAUPEL,
    HAIL,
    MELTING,
    OTHER,
    RAIN,
    SNOW,
    UNKNOWN,
    Heights,
    Values,
    ramp,
    to_level,
)
from rtproc.echo.precipitation import Means
from rtproc.kernels.fusion import fused
from rtproc.model.bands import band_of
from rtproc.model.rays import Floats, Rays
from rtproc.phase.bands import KDP_NEPERS_PER_DB, kdp_at_50_dbz
from rtproc.profiles import rows

_W0, _W_ZDR, _W_RHOHV, _W_KDP = 0.2, 1.0, 0.6, 0.6
_KDP_DBZ = 40.0  # in weaker rain, KDP is too small to tell anything
_COLUMN_M = 1500.0  # updraughts lift rain this far above the layer, and graupel falls as far below
_LEAST_SCORE, _MARGIN = 0.15, 0.15
# Low, weaker echo is cloud or clear air. The second limit holds where RHOHV is that of drizzle.
_CLOUD_DBZ, _DRIZZLE_DBZ, _CLOUD_M = 0.0, -5.0, 3000.0
_SHADOW_DEG = 20.0  # behind this much phase, uneven filling of the beam lowers RHOHV


class _Judged(NamedTuple):
    path_deg: Floats
    kdp: Floats
    conf_zdr: Floats
    conf_rhohv: Floats
    conf_kdp: Floats


class _Rain(NamedTuple):
    """At the radar's wavelength."""

    most_zdr_db: float
    rhohv: float
    kdp_at_50_dbz: float


class _Gate(NamedTuple):
    dbz: Values
    zdr_db: Values
    rhohv: Values
    kdp_share: Values  # KDP over the usual one of rain this strong
    weights: tuple[Values, Values, Values]  # w q, of the last three

    def fit(self, zdr: Values, rhohv: Values, kdp: Values) -> Values:
        total = _W0 + self.weights[0] * zdr + self.weights[1] * rhohv + self.weights[2] * kdp
        return total * (1 / sum(self.weights, _W0))


def hydrometeors(sweep: Rays, means: Means, heights: Heights, kinds: Floats) -> Floats:
    """ECHO_CLASS, given the `kinds` of what is not precipitation."""
    stream = sweep.info.stream
    band = band_of(stream.radar.wavelength_m)
    names = ("PHIDP_PROP", "KDP", "CONF_ZDR", "CONF_RHOHV", "CONF_KDP")
    judged = _Judged(*(rows(sweep, name) for name in names))
    # Drops of 5 to 7 mm resonate at C band, which gives rain more ZDR and less RHOHV.
    most_zdr_db, rhohv = (3.0, 0.97) if band == "S" else (4.0, 0.95)
    rain = _Rain(most_zdr_db, rhohv, kdp_at_50_dbz(stream) if band else np.nan)
    return _classes(means, judged, heights, kinds, rain)


def _trust(confidence: Values, value: Values) -> Values:
    """q. A class bears twice the error that a rain rate does, which makes it the fourth root."""
    return ~np.isnan(value) * np.where(confidence >= 0, np.sqrt(np.sqrt(confidence)), 0.5)


@fused
def _classes(means: Means, judged: _Judged, heights: Heights, kinds: Floats, rain: _Rain) -> Floats:
    dbz, rhohv, level = means.dbz, means.rhohv, to_level(heights.elevation_deg)
    usual_kdp = rain.kdp_at_50_dbz * np.exp(KDP_NEPERS_PER_DB * (dbz - 50))
    kdp_share = np.where(dbz >= _KDP_DBZ, judged.kdp * level / usual_kdp, np.nan)
    zdr_db = means.zdr_db * level
    weights = (
        _W_ZDR * _trust(judged.conf_zdr, zdr_db),
        _W_RHOHV * _trust(judged.conf_rhohv, rhohv),
        _W_KDP * _trust(judged.conf_kdp, kdp_share),
    )
    best = _best(_Gate(dbz, zdr_db, rhohv, kdp_share, weights), heights, rain)
    is_faint = dbz < np.where(rhohv > 0.97, _DRIZZLE_DBZ, _CLOUD_DBZ)
    return np.select(
        [
            ~(abs(dbz) < 200),
            kinds > 0,
            is_faint & (heights.axis_m < np.minimum(heights.top_m, _CLOUD_M)),
            (best == MELTING) & ~heights.located & (judged.path_deg > _SHADOW_DEG),
        ],
        [np.nan, kinds, OTHER, UNKNOWN],
        best,
    )


def _phases(heights: Heights) -> tuple[Values, Values, Values]:
    """How far the beam may hold liquid, frozen and melting precipitation."""
    height_m, beam_m = heights.axis_m, heights.half_beam_m
    bottom_m, top_m, located = heights.bottom_m, heights.top_m, heights.located
    liquid = np.where(located, ramp(height_m, top_m + beam_m / 2, bottom_m), height_m < top_m)
    frozen = np.where(located, ramp(height_m, bottom_m - beam_m / 2, top_m), height_m > bottom_m)
    layer = ramp(np.fmax(bottom_m - height_m, height_m - top_m), beam_m + 100, 0)
    layer *= np.where(heights.stratiform, 1, 0.75)
    return liquid, frozen, np.where(located, layer, heights.is_in_layer)


def _best(gate: _Gate, heights: Heights, usual: _Rain) -> Values:
    (dbz, zdr_db, rhohv, kdp_share, weights), (liquid, frozen, layer) = gate, _phases(heights)
    height_m, located, has_zdr = heights.axis_m, heights.located, weights[0] > 0.3

    # Dry ice returns less than wet, and large snowflakes form only near 0 °C.
    ice_dbz = dbz + 3 * ramp(height_m - heights.top_m, 0, _COLUMN_M)
    rise_db = 0.05 * (dbz - 50)  # of the limits of rain's ZDR
    too_flat = ramp(zdr_db - usual.most_zdr_db - np.maximum(rise_db, -0.5), 0, 1)
    pure, little_kdp = ramp(rhohv, 0.95, 0.98), ramp(kdp_share, 0.65, 0.25)

    lifted = 0.6 * ((dbz > 35) & (height_m < heights.top_m + _COLUMN_M) & has_zdr & (zdr_db > 1.5))
    rain = np.fmax(liquid, lifted) * ramp(dbz, 62, 54)
    rain *= gate.fit(
        ramp(zdr_db - np.maximum(1.1 + rise_db, 0), -0.6, 0) * (1 - too_flat),
        ramp(rhohv - np.where(dbz < _KDP_DBZ, 0.975, usual.rhohv), -0.04, 0),
        ramp(kdp_share, 0.1, 0.45),
    )

    # Dry hail tumbles. Small hail melts into drops flatter than any of rain, with a low RHOHV.
    mixed, round_ = ramp(rhohv - usual.rhohv, 0.01, -0.03), ramp(zdr_db - rise_db, 1.8, 1.0)
    hail = gate.fit(np.fmax(round_, too_flat * mixed), np.fmax(mixed, 1 - liquid), little_kdp)
    hail = ramp(ice_dbz, 45, 53) * np.fmax(hail, ramp(dbz, 56, 62))

    wet: Any = np.where(located, ramp(rhohv, 0.99, 0.96), ramp(rhohv, 0.97, 0.94))
    melting = gate.fit(ramp(zdr_db, 0.0, 0.7) * ramp(zdr_db, 5, 3.5), wet, 0.5) * (0.5 + 0.5 * wet)
    by_height = np.isnan(rhohv) & located & heights.stratiform & heights.is_in_layer
    melting = ramp(dbz, 52, 46) * np.where(by_height, 1, layer * ramp(dbz, 5, 15) * melting)

    crystals_db = 0.4 + 0.25 * np.maximum(25 - dbz, 0)
    snow = frozen * ramp(ice_dbz, 40, 32) * gate.fit(ramp(zdr_db - crystals_db, 0.6, 0), pure, 0.5)

    fallen = 0.65 * ramp(heights.bottom_m - height_m, _COLUMN_M, 0) * (located & has_zdr)
    graupel = np.fmax(frozen, fallen) * ramp(ice_dbz, 31, 39) * ramp(ice_dbz, 55, 49)
    graupel *= gate.fit(ramp(zdr_db - rise_db, 1.8, 1.2), pure, little_kdp)

    best = functools.reduce(np.fmax, (rain, hail, melting, snow, graupel))
    # Without the layer, only a plain signature tells water from ice.
    undecided = ~located & heights.is_in_layer
    plain_rain = (best == rain) & (rain > np.fmax(np.fmax(melting, snow), graupel) + _MARGIN)
    plain_melting = (best == melting) & (melting > np.fmax(rain, snow) + _MARGIN)
    rules = (  # the first that holds
        ((frozen == 0) & (layer == 0) & (dbz < _KDP_DBZ - 5), RAIN),  # nothing else can be here
        ((best == hail) & (hail > 0), HAIL),
        (undecided, np.select([plain_rain, plain_melting], [RAIN, MELTING], UNKNOWN)),
        ((best < _LEAST_SCORE) & (liquid > 0) & (frozen > 0), UNKNOWN),
        (best == rain, RAIN),
        (best == melting, MELTING),
        (best == snow, SNOW),
    )
    return np.select([holds for holds, _ in rules], [kind for _, kind in rules], GRAUPEL)
