"""Confidence from 0 to 1: 2 to the power of minus the sum of (error / tolerance)².

One error at its tolerance gives 0.5. An error that cannot be estimated is never counted as zero.
"""

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Fields, Floats, Rays
from rtproc.model.settings import Settings
from rtproc.model.settings.quality import QualitySettings
from rtproc.phase.bands import attenuation_db_deg
from rtproc.phase.profiles import half_window, kernel, running_mean

QUALIFIED = {"CONF_ZDR": ("ZDR", "ZDR_CORR"), "CONF_KDP": ("KDP",), "CONF_RHOHV": ("RHOHV",)}
_UNKNOWN = 0.25  # the doubt for an error that cannot be estimated: half its tolerance
_WINDOW_KM = 5.0  # a bias of PHIDP spoils KDP over the length that the fit averages
# Root mean square bias for each unit of `_mixture`, in a simulated melting layer.
_ZDR_DB_PER_MIXTURE, _RHOHV_PER_MIXTURE = 8.0, 0.4
_DELTA_DEG = 10.0  # backscatter phase is never removed exactly
_UNKNOWN_BAND_DB_DEG = 0.02  # as at C band
_NO_AZIMUTH, _NO_ELEVATION = int(Flag.NO_AZIMUTH_GRADIENT), int(Flag.NO_ELEVATION_GRADIENT)
_SPOILED = int(Flag.SATURATED | Flag.SECOND_TRIP | Flag.SECOND_NOTCH)
_BLOCK_GATES = 32_768  # rays are taken a few at a time, so that the arithmetic stays in the cache


def confidence(sweep: Rays, beamwidth_deg: float, settings: Settings) -> dict[str, Floats]:
    """The confidence of each of ZDR, KDP and RHOHV that the sweep has, from its other indices."""
    stream, limits = sweep.info.stream, settings.quality
    results = {
        name: np.empty((len(sweep), sweep.gates), np.float32)
        for name, (moment, *_) in QUALIFIED.items()
        if moment in sweep.fields and name in settings.needed_fields
    }
    loss_db_deg = attenuation_db_deg(stream, settings)[1]
    loss_db_deg = _UNKNOWN_BAND_DB_DEG if loss_db_deg is None else loss_db_deg
    beam_km = (abs(sweep.range_m) / 1000 * np.radians(beamwidth_deg)).astype(np.float32)
    reach = half_window(sweep, _WINDOW_KM)
    step = max(_BLOCK_GATES // sweep.gates, 1)
    for first in range(0, len(sweep) if results else 0, step):
        rows = slice(first, first + step)
        block = {name: values[rows] for name, values in sweep.fields.items()}
        shared = _shared_doubt(block, beam_km, limits)
        if "RHOHV" in block:
            block["mixture"] = _mixture(
                np.require(block["RHOHV"], np.float32, ["C", "W"]), beam_km, reach
            )
        for name, result in results.items():
            if name == "CONF_ZDR":
                doubt = _zdr_doubt(block, loss_db_deg, limits)
            elif name == "CONF_KDP":
                doubt = _kdp_doubt(block, reach, limits)
            else:
                doubt = _rhohv_doubt(block, limits)
            no_moment = 0 * block[QUALIFIED[name][0]]  # NaN where there is nothing to judge
            exponent = np.minimum(doubt + shared, 60) + no_moment
            np.exp(np.float32(-np.log(2)) * exponent, out=result[rows])
    return results


def _shared_doubt(block: Fields, beam_km: Floats, limits: QualitySettings) -> Floats:
    doubt = _flagged_doubt(np.require(block["FLAGS"], None, ["C", "W"]), beam_km)
    if "SNRH" in block:
        # An error in the noise level biases the moments in proportion to noise over signal.
        short_db = np.clip(np.float32(limits.snr_db) - block["SNRH"], -100, 30)
        _add_square(doubt, np.exp(np.float32(np.log(10) / 10) * short_db), 1.0, _UNKNOWN)
    return doubt


@kernel
def _flagged_doubt(flags: NDArray[np.uint32], beam_km: Floats) -> Floats:
    doubt = np.empty(flags.shape, np.float32)
    for ray in range(len(flags)):
        for gate in range(len(beam_km)):
            # A usual gradient brings a bias to its tolerance once the beam is about 2 km wide.
            blind = min(_UNKNOWN + (beam_km[gate] * 0.5) ** 2, 1.0)
            marks = flags[ray, gate]
            total = (blind if marks & _NO_AZIMUTH else 0.0) + (
                blind if marks & _NO_ELEVATION else 0.0
            )
            doubt[ray, gate] = total + (1.0 if marks & _SPOILED else 0.0)
    return doubt


@kernel
def _mixture(rhohv: Floats, beam_km: Floats, half: int) -> Floats:
    """How far RHOHV falls short of rain's, counted in full once the beam is 1 km wide.

    Gradients between tilts miss a layer thinner than the beam, above all the melting layer
    (Ryzhkov 2007, section 4). But a beam that holds unlike scatterers has a low RHOHV.
    """
    mixture = np.empty(rhohv.shape, np.float32)
    for ray in range(len(rhohv)):
        mean, out = running_mean(rhohv[ray], half, 1), mixture[ray]
        for gate in range(len(mean)):
            out[gate] = (0 if mean[gate] > 0.99 else 0.99 - mean[gate]) * min(beam_km[gate], 1)
    return mixture


def _zdr_doubt(block: Fields, loss_db_deg: float, limits: QualitySettings) -> Floats:
    doubt = _scatter(block, "SD_ZDR", limits.zdr_sd_db)
    # These estimates are too rough to be trusted to cancel, so each counts on its own.
    for name in ("ANT_ZDR", "XPOL_ZDR"):
        if name in block:
            _add_square(doubt, block[name], limits.zdr_bias_db, _UNKNOWN)
    _add(doubt, block.get("NBF_ZDR"), limits.zdr_bias_db)
    _add(doubt, block.get("mixture"), limits.zdr_bias_db / _ZDR_DB_PER_MIXTURE)
    if limits.attenuation_share * loss_db_deg > 0:
        path_deg = np.maximum(block["PHIDP_PROP"], 0) if "PHIDP_PROP" in block else None
        _add(doubt, path_deg, limits.zdr_bias_db / (limits.attenuation_share * loss_db_deg))
    return doubt


def _kdp_doubt(block: Fields, reach: int, limits: QualitySettings) -> Floats:
    doubt = _scatter(block, "SD_KDP", limits.kdp_sd_deg_km)
    nearby_deg = _largest_nearby(block["NBF_PHIDP"], reach) if "NBF_PHIDP" in block else None
    _add(doubt, nearby_deg, limits.phidp_bias_deg)
    _add(doubt, block.get("DELTA"), _DELTA_DEG)
    return doubt


def _rhohv_doubt(block: Fields, limits: QualitySettings) -> Floats:
    doubt = _scatter(block, "SD_RHOHV", limits.rhohv_sd)
    _add(doubt, 1 - block["NBF_XI"] if "NBF_XI" in block else None, limits.rhohv_bias)
    _add(doubt, block["mixture"], limits.rhohv_bias / _RHOHV_PER_MIXTURE)
    return doubt


def _add(doubt: Floats, error: Floats | None, tolerance: float) -> None:
    if error is None:
        doubt += _UNKNOWN
    else:
        _add_square(doubt, error, tolerance, _UNKNOWN)


def _scatter(block: Fields, name: str, tolerance: float) -> Floats:
    """The doubt from a standard error. Without one, a low RHOHV still says that it is large."""
    doubt = np.zeros(block["FLAGS"].shape, np.float32)
    if name in block:
        _add_square(doubt, block[name], tolerance, 1.0)
        return doubt
    if "RHOHV" in block:
        _add_square(doubt, np.maximum(1 - block["RHOHV"], 0), 0.15, _UNKNOWN)
    return doubt + np.float32(_UNKNOWN)


@kernel
def _add_square(doubt: Floats, error: Floats, tolerance: float, if_unknown: float) -> None:
    scale, unknown = np.float32(1 / tolerance), np.float32(if_unknown)
    for ray in range(len(doubt)):
        total, errors = doubt[ray], error[ray]
        for gate in range(len(total)):
            ratio = errors[gate] * scale
            total[gate] += unknown if np.isnan(ratio) else ratio * ratio


@kernel
def _largest_nearby(values: Floats, half: int) -> Floats:
    """The largest size within `half` gates along the ray; NaN where the gate's own is unknown."""
    largest = np.abs(values)
    for ray in range(len(values)):
        for shift in range(1, min(half + 1, values.shape[1])):
            _raise_to(largest[ray], values[ray, shift:])
            _raise_to(largest[ray, shift:], values[ray, :-shift])
    return largest


@kernel
def _raise_to(largest: Floats, values: Floats) -> None:
    for gate in range(len(values)):
        largest[gate] = abs(values[gate]) if abs(values[gate]) > largest[gate] else largest[gate]


def gate_by_confidence(fields: Fields, least: float) -> None:
    """Replaces moments by copies that lack the gates of lower confidence, and flags those."""
    for name, moments in QUALIFIED.items():
        if name in fields:
            low = fields[name] < least
            fields["FLAGS"] = fields["FLAGS"] | low * np.uint32(Flag.LOW_CONFIDENCE)
            for moment in fields.keys() & moments:
                fields[moment] = np.where(low, np.float32(np.nan), fields[moment])
