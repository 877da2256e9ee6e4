"""RATE by the relation that fits each gate's class, and the confidence in it."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from rtproc.echo.kinds import BIOLOGICAL, GRAUPEL, HAIL, MELTING, RAIN, SNOW, Values, to_level
from rtproc.echo.stage import EchoStage
from rtproc.kernels.fusion import fused
from rtproc.model import bands
from rtproc.model.flags import Flag
from rtproc.model.geometry import beam_height_m
from rtproc.model.rays import Floats, Sweep
from rtproc.model.settings import Settings
from rtproc.model.settings.rain import RainSettings
from rtproc.model.stages import Context, SweepNotes
from rtproc.phase.bands import losses_db_deg, period_deg
from rtproc.phase.survey import stated_phase_error_deg
from rtproc.profiles import half_window, rows
from rtproc.quality.confidence import power_doubt
from rtproc.rain import scattering
from rtproc.rain.by_zdr import MOST_ZDR_DB, ZDR_STEP_DB, by_zdr, is_gross, light_rain_zdr_db
from rtproc.rain.model import rain_lookup
from rtproc.rain.tuning import K_OF_R
from rtproc.windows import window_mean

NO_RAIN, BY_Z, BY_ZDR, BY_KDP, BY_K, OF_MELTING, OF_SNOW, OF_GRAUPEL = range(8)  # RATE_METHOD
_NEPERS_PER_DB = math.log(10) / 10
_MEAN_KM = 1.2  # ZDR and RHOHV are averaged over this

_HEAVY_DBZ, _CORE_DBZ = 38.0, 45.0
_CAP_DBZ, _HAIL_CAP_DBZ, _ICE_CAP_DBZ = 53.0, 50.0, 48.0  # more is taken to be hail's
_LEAST_KDP_RATE_MM_H, _LEAST_KDP_ERRORS, _LEAST_CONF_KDP = 10.0, 3.0, 0.25
_LEAST_ZDR_DBZ, _LEAST_ZDR_DB, _LEAST_CONF_ZDR, _RAIN_RHOHV = 30.0, 0.5, 0.5, 0.95
_LEAST_AH_DB_KM, _HAIL_SIGNAL_DB = 0.1, 3.0
_K_A, _K_B = K_OF_R.a, K_OF_R.b
_BRINGI_KDP_B = 0.85
_KDP_FIT_MM_H = (10.0, 150.0)
# Wet snow and graupel return more than the rain that they melt into. These shares of rain's R(Z)
# are nominal: they have not been checked against gauges.
_MELTING_SHARE, _GRAUPEL_SHARE = 0.6, 0.8

# The relative error of each RATE_METHOD's relation; nominal for those of ice.
_RELATION_ERRORS = (0.0, 0.35, 0.2, 0.2, 0.2, 0.7, 0.6, 0.7)
_UNKNOWN_ERROR, _HAIL_ERROR = 0.65, 0.9  # of R(Z), where the echo may be snow, or holds hail
_HIDDEN_MM_H = 1.0  # other echo that could hide this much rain halves the confidence in none


class _Rules(NamedTuple):
    zr_a: float
    zr_b: float
    snow_a: float
    snow_b: float
    kdp_a: float  # NaN turns an estimator off
    kdp_b: float
    zdr_weight: float  # 1 or NaN
    k_weight: float
    top_m: float  # of the melting layer
    loss_db_deg: float
    system_error_deg: float  # by which the data contradict a stated system phase
    tolerance: float


class _Inputs(NamedTuple):
    classes: Floats
    dbzh: Floats
    dbz: Floats
    zdr_db: Floats
    corrected_zdr_db: Floats
    rhohv: Floats
    path_deg: Floats
    kdp: Floats
    sd_kdp: Floats
    sd_dbzh: Floats
    nbf_dbzh: Floats
    conf_zdr: Floats
    conf_kdp: Floats
    ah_db_km: Floats


_SOURCES = (
    "ECHO_CLASS", "DBZH", "DBZH_CORR DBZH", "ZDR", "ZDR_CORR ZDR", "RHOHV", "PHIDP_PROP", "KDP",
    "SD_KDP", "SD_DBZH", "NBF_DBZH", "CONF_ZDR", "CONF_KDP", "AH_DW",
)  # fmt: skip


def rain_stage(sweep: Sweep, settings: Settings, context: Context) -> Sweep:
    return add_rain(sweep, settings)


def add_rain(sweep: Sweep, settings: Settings, short_wavelength_m: float | None = None) -> Sweep:
    """A copy with RATE, RATE_METHOD and CONF_RATE. AH_DW is used if it is of X band."""
    if "DBZH" not in sweep.fields or not sweep["DBZH"].size:
        return sweep
    notes = SweepNotes()
    if "ECHO_CLASS" not in sweep.fields or "melting_layer_m" not in sweep.provenance:
        sweep = EchoStage(settings)(sweep, notes)
    if "HAIL_DW" in sweep.fields:
        sweep = _with_hail_signal(sweep)
    rain, stream = settings.rain, sweep.info.stream
    wavelength_m = stream.radar.wavelength_m or 0.0
    bottom_m, top_m = sweep.provenance["melting_layer_m"]
    modelled = bool(wavelength_m and scattering.band_of(wavelength_m))
    if not modelled and {"ZDR", "KDP"} & sweep.fields.keys():
        notes.note(
            "RATE does not use ZDR, or KDP without rain.kdp_a: the wavelength is unknown or "
            "outside S, C and X band"
        )
    if zdr_is_wrong := is_gross(light_rain_zdr_db(sweep, bottom_m)):
        notes.note(
            "light rain has a ZDR that no rain has, so RATE does without ZDR "
            "(see rtproc calibrate zdr)"
        )
    uses_zdr = modelled and not zdr_is_wrong and "zdr" in rain.estimators
    kdp_a, kdp_b = _kdp_law(wavelength_m if modelled else None, rain)
    of_x_band = bands.band_of(short_wavelength_m or bands.BAND_WAVELENGTH_M["X"]) == "X"
    rules = _Rules(
        rain.zr_a,
        rain.zr_b,
        rain.snow_a,
        rain.snow_b,
        kdp_a if "kdp" in rain.estimators else math.nan,
        kdp_b,
        1.0 if uses_zdr else math.nan,
        1.0 if of_x_band and "attenuation" in rain.estimators else math.nan,
        top_m,
        losses_db_deg(stream, settings).dbzh or 0.0,
        stated_phase_error_deg(sweep, period_deg(stream, settings)),
        settings.quality.rate_share,
    )
    inputs = _Inputs(*(rows(sweep, *names.split()) for names in _SOURCES))
    beam = sweep.range_m.astype(np.float32), sweep.headers["elevation_deg"][:, None]
    zdr_db, zdr_steps = _sound_zdr(inputs, beam[1], half_window(sweep, _MEAN_KM))
    rate_per_z: Values = np.nan
    if uses_zdr:
        table = by_zdr(wavelength_m, rain.temperature_c, rain.drop_shape).rate_per_z
        rate_per_z = table.astype(np.float32).take(zdr_steps.astype(np.intp))
    doubt = power_doubt(sweep, settings)
    fields = _rates(inputs, beam, _Rules(*map(float, rules)), zdr_db, rate_per_z, doubt)
    return notes.added_to(dataclasses.replace(sweep, fields=sweep.fields | fields))


def _with_hail_signal(sweep: Sweep) -> Sweep:
    """A second wavelength shows hail that polarimetry misses."""
    hail = (sweep["HAIL_DW"] > _HAIL_SIGNAL_DB) & (sweep["ECHO_CLASS"] < BIOLOGICAL)
    hail &= rows(sweep, "DBZH_CORR", "DBZH") >= _CORE_DBZ
    flags = sweep["FLAGS"] & ~np.uint32(Flag.MELTING_LAYER) | np.uint32(Flag.HAIL)
    fields = {
        "ECHO_CLASS": np.where(hail, np.float32(HAIL), sweep["ECHO_CLASS"]),
        "FLAGS": np.where(hail, flags, sweep["FLAGS"]),
    }
    return dataclasses.replace(sweep, fields=sweep.fields | fields)


@functools.lru_cache(maxsize=32)
def _kdp_law(wavelength_m: float | None, rain: RainSettings) -> tuple[float, float]:
    """a and b of R = a KDP^b: the site's, or those that fit the rain model's heavy rain.

    For the linear drop shape at S band, that gives 40.5 KDP^0.85 (Bringi et al. 1991) within 2%.
    """
    if rain.kdp_a or not wavelength_m:
        return rain.kdp_a or math.nan, rain.kdp_b or _BRINGI_KDP_B
    table = rain_lookup(wavelength_m, rain.temperature_c, shape=rain.drop_shape).table
    heavy = (table.rate_mm_h > _KDP_FIT_MM_H[0]) & (table.rate_mm_h < _KDP_FIT_MM_H[1])
    rate, kdp = table.rate_mm_h[heavy], table.kdp_deg_km[heavy]
    b = rain.kdp_b or float(np.polyfit(np.log(kdp), np.log(rate), 1)[0])
    return float(rate.sum() / (kdp**b).sum()), b


def _of_z(dbz: Values, a: float, b: float) -> Values:
    """R from Z = a R^b."""
    return np.exp((_NEPERS_PER_DB * dbz - np.log(a)) * (1 / b))


def _or(value: Values, otherwise: float) -> Values:
    return np.where(np.isnan(value), otherwise, value)


@fused
def _sound_zdr(given: _Inputs, elevation_deg: Floats, half: int) -> tuple[Floats, Floats]:
    """The mean ZDR of a level beam, NaN unless it is rain's; and its place in `by_zdr`."""
    zdr_db = window_mean(given.zdr_db, half) + _or(given.corrected_zdr_db - given.zdr_db, 0)
    zdr_db *= to_level(elevation_deg)
    # Below this, rain would need more drops than it ever has.
    is_sound = (zdr_db >= np.fmax(0.06 * given.dbz - 2, _LEAST_ZDR_DB)) & (zdr_db < MOST_ZDR_DB)
    is_sound &= window_mean(given.rhohv, half) >= _RAIN_RHOHV
    return np.where(is_sound, zdr_db, np.nan), np.where(is_sound, np.rint(zdr_db / ZDR_STEP_DB), 0)


@fused
def _rates(
    given: _Inputs, beam: tuple[Floats, Floats], rules: _Rules, zdr_db: Floats, rate_per_z: Values,
    doubt: Floats,
) -> dict[str, Floats]:  # fmt: skip
    """`beam` is the range and the elevation. NaN fails every test, and rules an estimator out."""
    kind, dbz, is_heavy = given.classes, given.dbz, given.dbz >= _HEAVY_DBZ
    by_kdp = rules.kdp_a * (given.kdp * to_level(beam[1])) ** rules.kdp_b
    has_kdp = (given.conf_kdp >= _LEAST_CONF_KDP) & is_heavy & (given.kdp > 0) & ~np.isnan(by_kdp)
    is_clear = (by_kdp >= _LEAST_KDP_RATE_MM_H) & (given.kdp >= _LEAST_KDP_ERRORS * given.sd_kdp)
    has_zdr = (given.conf_zdr * rules.zdr_weight >= _LEAST_CONF_ZDR) & ~np.isnan(zdr_db)
    choices = (  # the first that holds
        (kind >= BIOLOGICAL, NO_RAIN),
        (kind == SNOW, OF_SNOW),
        (kind == MELTING, OF_MELTING),
        ((kind == GRAUPEL) | (beam_height_m(*beam) > rules.top_m), OF_GRAUPEL),
        (kind == HAIL, np.where(has_kdp, BY_KDP, BY_Z)),  # tumbling hail adds no KDP
        (is_heavy & (given.ah_db_km * rules.k_weight >= _LEAST_AH_DB_KM), BY_K),
        (has_kdp & is_clear, BY_KDP),
        ((kind == RAIN) & (dbz >= _LEAST_ZDR_DBZ) & has_zdr, BY_ZDR),
    )
    method = np.select([holds for holds, _ in choices], [each for _, each in choices], BY_Z)

    cap_dbz = np.select(
        [method == NO_RAIN, method == OF_GRAUPEL, (kind == HAIL) | (kind == MELTING)],
        [np.inf, _ICE_CAP_DBZ, _HAIL_CAP_DBZ],
        _CAP_DBZ,
    )
    by_z = _of_z(np.minimum(dbz, cap_dbz), rules.zr_a, rules.zr_b)
    rates = {
        NO_RAIN: 0,
        BY_ZDR: np.exp(_NEPERS_PER_DB * dbz) * rate_per_z,
        BY_KDP: by_kdp,
        BY_K: (given.ah_db_km * (2 / _K_A)) ** (1 / _K_B),
        OF_MELTING: _MELTING_SHARE * by_z,
        OF_SNOW: _of_z(dbz, rules.snow_a, rules.snow_b),
        OF_GRAUPEL: _GRAUPEL_SHARE * by_z,
    }
    doubt = np.where(method == BY_KDP, -np.log2(given.conf_kdp), doubt)  # that counted the flags
    doubt = np.minimum(doubt + _variance(given, method, rules) / rules.tolerance**2, 60)
    doubt = np.where(method == NO_RAIN, np.minimum(by_z / _HIDDEN_MM_H, 1.2), doubt)
    fields = {
        "RATE": np.select([method == each for each in rates], list(rates.values()), by_z),
        "RATE_METHOD": method,
        "CONF_RATE": np.exp2(-doubt),
    }
    has_echo = ~np.isnan(kind) & (abs(dbz) < 200)
    return {name: np.where(has_echo, values, np.nan) for name, values in fields.items()}


def _variance(given: _Inputs, method: Values, rules: _Rules) -> Values:
    """The square of the rate's relative error."""
    methods = [method == each for each in range(len(_RELATION_ERRORS))]
    may_be_ice = methods[BY_Z] & (given.classes != RAIN)
    of_relation = np.select(
        [(given.classes == HAIL) & ~methods[BY_KDP], may_be_ice, *methods],
        [_HAIL_ERROR, _UNKNOWN_ERROR, *_RELATION_ERRORS],
    )
    of_kdp = np.minimum(rules.kdp_b * _or(given.sd_kdp, 0.3) / given.kdp, 3) ** 2
    # A third of the correction may be wrong, and so may all that was held back.
    added_db, by_phase_db = given.dbz - given.dbzh, rules.loss_db_deg * _or(given.path_deg, 20)
    error_db2 = (added_db * (1 / 3)) ** 2 + np.maximum(by_phase_db - added_db, 0) ** 2
    error_db2 += (rules.loss_db_deg * rules.system_error_deg) ** 2
    error_db2 += _or(given.sd_dbzh, 1.5) ** 2 + _or(given.nbf_dbzh, 1.0) ** 2
    of_z = error_db2 * _NEPERS_PER_DB**2
    of_zdr = of_z + 0.1 * (1 - given.conf_zdr)  # 0.2 dB of ZDR is a fifth of the rate
    return of_relation**2 + np.select(
        [methods[BY_KDP], methods[BY_K], methods[BY_ZDR]],
        [of_kdp, 0, of_zdr],
        of_z * rules.zr_b**-2,
    )
