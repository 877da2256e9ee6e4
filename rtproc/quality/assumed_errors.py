"""Standard errors for moments that come without their samples."""

import numpy as np

from rtproc.model.limits import MAX_DWELL_PULSES
from rtproc.model.rays import Floats, PrtMode, Rays
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.moments.errors import NAMES, errors_of_moments

_WIDTH_M_S = 2.0
_RHOHV = 0.98
_WEAKEST_PERCENTILE = 1.0
_USUAL_NOISE_DBZ, _HIGHEST_NOISE_DBZ = -35.0, -15.0  # at 1 km


def add_assumed_errors(sweep: Rays, settings: Settings, context: Context) -> None:
    """Adds the SD_ fields that the sweep lacks, as for pulse pair, and notes each assumption."""
    fields, stream = sweep.fields, sweep.info.stream
    names = [
        name
        for name in NAMES
        if name in settings.needed_fields and name not in fields and name[3:] in fields
    ]
    if not names:
        return
    # A stagger's velocity has another error, and its dwell has the mean of the two intervals.
    mode, prt_s = sweep.headers["prt_mode"], sweep.headers["prt_s"].astype(np.float64)
    staggered = (mode == PrtMode.STAGGERED) & (sweep.headers["prt2_s"] > 0)
    prt_s = np.where(staggered, (prt_s + sweep.headers["prt2_s"]) / 2, prt_s)
    if np.isin(mode, (PrtMode.STAGGERED, PrtMode.IRREGULAR)).any() and "SD_VRADH" in names:
        names.remove("SD_VRADH")
    with np.errstate(divide="ignore", invalid="ignore"):
        turned = sweep.headers["swept_deg"] / abs(sweep.headers["scan_rate_deg_s"]) / prt_s
    stated = sweep.headers["pulses"] > 0
    pulses = np.where(stated, sweep.headers["pulses"], turned)
    known = (pulses >= 2) & (pulses <= MAX_DWELL_PULSES) & (prt_s > 0)
    if not (known.any() and stream.radar.wavelength_m and {"SNRH", "DBZH"} & fields.keys()):
        context.note(
            "no standard errors of the moments: they need the wavelength, the PRT, the pulses "
            "in a ray or the antenna's speed, and SNR or reflectivity"
        )
        return
    context.note("standard errors are those of pulse pair, with no averaging along the ray")
    if not stated[known].all():
        context.note("the pulses in a ray are worked out from the PRT and the antenna's speed")
    if "WRADH" not in fields:
        context.note(
            f"standard errors assume a width of {_WIDTH_M_S:g} m/s in sweeps that have none"
        )

    snr_h_db = fields["SNRH"] if "SNRH" in fields else _snr_db(sweep, context)
    snr_v_db = _or(sweep, "SNRV", snr_h_db - _or(sweep, "ZDR", 0.0))
    errors = errors_of_moments(
        np.clip(snr_h_db, -30, 150),
        np.clip(snr_v_db, -30, 150),
        # Processors write zero for a width that they could not measure.
        np.maximum(_or(sweep, "WRADH", _WIDTH_M_S), 0.5),
        # RHOHV scatters to 1 and beyond, which would promise no error at all.
        np.clip(_or(sweep, "RHOHV", _RHOHV), 0.05, 0.995),
        np.where(known, np.rint(pulses), 2),
        np.where(known, prt_s, 1e-3),
        stream.radar.wavelength_m,
        stream.mode,
    )
    for name in names:
        usable = known[:, None] & np.isfinite(fields[name[3:]])
        fields[name] = np.where(usable, errors[name], np.float32(np.nan))


def _or(sweep: Rays, name: str, otherwise: "Floats | float") -> Floats:
    if name not in sweep.fields:
        return np.asarray(otherwise, np.float32)
    return np.where(np.isfinite(sweep[name]), sweep[name], otherwise)


def _snr_db(sweep: Rays, context: Context) -> Floats:
    """From reflectivity: the weakest echoes that a processor keeps are about as strong as noise."""
    range_km = np.maximum(sweep.range_m / 1000, 0.05)
    at_1_km_dbz = sweep["DBZH"] - (20 * np.log10(range_km)).astype(np.float32)
    echoes = at_1_km_dbz[np.isfinite(at_1_km_dbz)]
    noise_dbz = np.inf
    if len(echoes):
        noise_dbz = np.percentile(echoes, _WEAKEST_PERCENTILE)
    if noise_dbz > _HIGHEST_NOISE_DBZ:
        context.note(f"standard errors assume noise of {_USUAL_NOISE_DBZ:g} dBZ at 1 km")
        return at_1_km_dbz - np.float32(_USUAL_NOISE_DBZ)
    context.note("there is no SNR, so standard errors take a sweep's weakest echoes for the noise")
    return at_1_km_dbz - np.float32(noise_dbz)
