"""What ZDR says about rain. Ratios to Z hang on the drops' size, not on their number."""

import functools
from typing import NamedTuple

import numpy as np

from rtproc.model.rays import Rays
from rtproc.rain.melting import beam_height_m
from rtproc.rain.model import Values, gamma_drops, radar_variables
from rtproc.rain.scattering import Shape

ZDR_STEP_DB, MOST_ZDR_DB = 0.02, 4.0
_MU = 5.0
_LIGHT_DBZ, _LIGHT_ZDR_DB = (20.0, 28.0), (-0.1, 1.2)
_SAMPLED_GATES, _LEAST_GATES, _UNKNOWN_TOP_M = 10_000, 100, 2000.0


class ByZdr(NamedTuple):
    """In steps of `ZDR_STEP_DB` from 0; Z is linear, and H."""

    rate_per_z: Values
    kdp_per_z: Values
    delta_deg: Values


@functools.lru_cache(maxsize=32)
def by_zdr(wavelength_m: float, temperature_c: float, shape: Shape) -> ByZdr:
    drops = gamma_drops(1.0, np.linspace(0.6, 4.0, 69), _MU)
    rain = radar_variables(drops, wavelength_m, temperature_c, shape)
    zdr_db, z = np.arange(0, MOST_ZDR_DB + 1e-9, ZDR_STEP_DB), 10 ** (rain.dbzh / 10)
    rising_db = np.maximum.accumulate(rain.zdr_db)
    columns = (rain.rate_mm_h / z, rain.kdp_deg_km / z, rain.delta_deg)
    return ByZdr(*(np.interp(zdr_db, rising_db, column) for column in columns))


def is_gross(light_zdr_db: float) -> bool:
    """No light rain has such a ZDR, so the radar has a large offset. False for NaN."""
    return light_zdr_db < _LIGHT_ZDR_DB[0] or light_zdr_db > _LIGHT_ZDR_DB[1]


def light_rain_zdr_db(sweep: Rays, top_m: float | None) -> float:
    """The median ZDR of light rain below this height, or NaN if there is too little."""
    if not {"DBZH", "ZDR", "RHOHV"} <= sweep.fields.keys():
        return np.nan
    top_m = _UNKNOWN_TOP_M if top_m is None else top_m
    elevation_deg = sweep.headers["elevation_deg"]
    low = np.flatnonzero(abs(elevation_deg) < 20)
    if not len(low):
        return np.nan
    lowest_m = beam_height_m(elevation_deg[low].min(keepdims=True), sweep.range_m)[0]
    far = np.count_nonzero(lowest_m < top_m)
    rays = low[:: 1 + len(low) * far // _SAMPLED_GATES]
    dbz, zdr_db, rhohv = (sweep[name][rays, :far] for name in ("DBZH", "ZDR", "RHOHV"))
    light = (dbz >= _LIGHT_DBZ[0]) & (dbz <= _LIGHT_DBZ[1]) & (rhohv > 0.97) & np.isfinite(zdr_db)
    light &= beam_height_m(elevation_deg[rays], sweep.range_m[:far]) < top_m
    if "PHIDP_PROP" in sweep.fields:
        light &= sweep["PHIDP_PROP"][rays, :far] < 10
    if np.count_nonzero(light) < _LEAST_GATES:
        return np.nan
    return float(np.median(zdr_db[light]))
