"""Other processors' field names, units and no-data codes."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.fields import FIELDS

# Best first, after our own name. Case and punctuation are ignored.
# Phase and correlation are wanted as measured: the indices judge the measurement.
_ALIASES = {
    "DBZH": "DBZ DBZHC DBZ_HC DBZH_CLEAN REF ZH DZ CZ reflectivity reflectivity_horizontal"
    " reflectivity_h reflectivity_hh equivalent_reflectivity_factor"
    " equivalent_reflectivity_factor_h DBZ_F DBZHC_F DB Z ZHH REFL corrected_reflectivity",
    "DBZV": "DBZVC ZV ZVV reflectivity_v reflectivity_vv reflectivity_vertical"
    " equivalent_reflectivity_factor_v",
    "DBTH": "TH DBT dBuZ UH UZH UZ ZT DBZ_TOT UDBZH total_power total_power_horizontal"
    " unfiltered_reflectivity uncorrected_reflectivity",
    "VRADH": "VRAD VEL VELH VH V VR VE velocity velocity_horizontal mean_doppler_velocity"
    " radial_velocity radial_velocity_of_scatterers_away_from_instrument VEL_F VRADDH VELC"
    " corrected_velocity",
    "WRADH": "WRAD WIDTH WIDTHH WH W SW spectrum_width spectral_width doppler_spectrum_width"
    " WIDTH_F",
    "ZDR": "differential_reflectivity log_differential_reflectivity_hv ZDR_F DR ZD ZDRM UZDR ZDRU"
    " uncorrected_differential_reflectivity unfiltered_differential_reflectivity ZDRC"
    " corrected_differential_reflectivity",
    "PHIDP": "PSIDP PHI PH DP differential_phase differential_phase_hv UPHIDP PHIDP_F"
    " uncorrected_differential_phase radar_total_differential_phase_hv"
    " unfolded_differential_phase corrected_differential_phase",
    "RHOHV": "RHO RH cross_correlation_ratio cross_correlation_ratio_hv copol_correlation_coeff"
    " copol_coeff correlation_coefficient RHOHV_F URHOHV RHOHV_NNC"
    " uncorrected_cross_correlation_ratio",
    "KDP": "KD specific_differential_phase specific_differential_phase_hv KDP_F UKDP"
    " corrected_specific_differential_phase",
    "LDR": "LDRH LH linear_depolarization_ratio linear_depolarization_ratio_h"
    " linear_polarization_ratio LDRV LV linear_depolarization_ratio_v",
    "SNRH": "SNR SNRHC SN signal_to_noise_ratio signal_to_noise_ratio_h signal_to_noise_ratio_hh"
    " signal_to_noise_ratio_copolar_h signal_to_noise_ratio_copol",
    "SNRV": "SNRVC signal_to_noise_ratio_v signal_to_noise_ratio_vv"
    " signal_to_noise_ratio_copolar_v",
    "SQIH": "SQI SQ NCP NCPH NC normalized_coherent_power signal_quality_index",
}
_BY_STANDARD_NAME = 100  # the rank of a field known only by its CF standard name
_FACTORS = {
    "rad": 180 / np.pi,
    "radian": 180 / np.pi,
    "radians": 180 / np.pi,
    "rad/km": 180 / np.pi,
    "radians/km": 180 / np.pi,
    "deg/m": 1000,
    "degrees/m": 1000,
    "%": 0.01,
    "percent": 0.01,
    "cm/s": 0.01,
    "km/h": 1 / 3.6,
    "knots": 1852 / 3600,
    "kt": 1852 / 3600,
}
_LINEAR_Z = ("mm6m3", "mm6perm3")


def _plain(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def identify(name: str, standard_name: str = "") -> tuple[str, int] | None:
    """Our name for a field, and its rank among the fields that could have that name."""
    if found := _KNOWN.get(_plain(name)):
        return found
    # Standard names are shared by a moment and what was derived from it, so they rank last.
    standard = _plain(standard_name).removeprefix("radar").replace("toward", "awayfrom")
    if len(standard) > 10 and (found := _KNOWN.get(standard)):
        return found[0], _BY_STANDARD_NAME + len(name)
    return None


_KNOWN = {
    _plain(alias).removeprefix("radar"): (name, rank)
    for name, field in FIELDS.items()
    if name != "FLAGS"
    for rank, alias in enumerate([name, *_ALIASES.get(name, "").split(), field.standard_name])
    if alias
}


def in_our_units(name: str, values: Any, units: str, standard_name: str) -> NDArray[np.float32]:
    """As float32, with NaN for masked values and for the usual codes that files fail to declare."""
    with np.errstate(all="ignore"):
        values = np.ma.filled(np.ma.asarray(values).astype(np.float32), np.nan)
        if _plain(units) in _LINEAR_Z:
            values = 10 * np.log10(values)
        values[~((values > -900) & (values < 9000)) | (np.abs(values + 327.68) < 0.005)] = np.nan
        values *= np.float32(_FACTORS.get(units.strip().lower(), 1))
        if name == "VRADH" and "toward" in standard_name:
            values = -values
        if name in ("WRADH", "RHOHV", "SQIH"):
            values[values < 0] = np.nan
    return values
