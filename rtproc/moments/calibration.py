"""Which fields a stream gives, and the constants that the calibration and the site put in."""

import math
from dataclasses import dataclass

import numpy as np

from rtproc.kernels.series import Scheme
from rtproc.model.rays import PrtMode
from rtproc.model.settings import Settings
from rtproc.model.stream import Mode, StreamInfo
from rtproc.moments import gas
from rtproc.moments.covariance import Values
from rtproc.moments.gates import positive
from rtproc.moments.pulse_pair import decibels
from rtproc.moments.standard_errors import NAMES


@dataclass(frozen=True)
class Constants:
    """H is the co-polar series, as in `Covariances`."""

    constant_h_db: float  # from dBm to dBZ at 1 km; NaN if unknown
    constant_v_db: float
    zdr_correction_db: float
    ldr_correction_db: float
    phidp_factor: int  # ΦDP over arg Rhv
    system_phidp_deg: float | None
    m_per_rad: float  # how far an echo recedes while its phase rises by a radian; NaN if unknown
    gas_factor: float  # of `gas.band_factor`; 0 if gas is not corrected for


def constants_of(settings: Settings, stream: StreamInfo, scheme: Scheme) -> Constants:
    given, radar = stream.calibration, settings.radar
    h_db, v_db = (_radar_constant_db(stream, letter) for letter in "hv")
    shortfall_h_db, shortfall_v_db = stream.power_shortfall_db
    # The cross-polar echo is half of ΦDP from the co-polar one: after H, before V.
    phidp_factor = {Mode.LDR_H: 2, Mode.LDR_V: -2}.get(scheme.mode, 1)
    # A receding echo's phase falls from pulse to pulse.
    sign = 1 if radar.swap_iq != radar.flip_velocity else -1
    only_v = scheme.sends_only_v
    return Constants(
        constant_h_db=v_db + shortfall_v_db if only_v else h_db + shortfall_h_db,
        constant_v_db=v_db + shortfall_v_db,
        zdr_correction_db=given.zdr_correction_db + shortfall_h_db - shortfall_v_db,
        ldr_correction_db=given.ldr_correction_v_db if only_v else given.ldr_correction_h_db,
        phidp_factor=-phidp_factor if radar.swap_iq != radar.flip_phidp else phidp_factor,
        system_phidp_deg=given.system_phidp_deg,
        m_per_rad=sign * (stream.radar.wavelength_m or math.nan) / (4 * math.pi),
        gas_factor=settings.propagation.gas_attenuation
        * gas.band_factor(stream.radar.wavelength_m),
    )


def _radar_constant_db(stream: StreamInfo, letter: str) -> float:
    """It rests on the calibration's noise, whatever noise is removed."""
    given = stream.calibration
    noise_dbm, base_dbz = (
        getattr(given, f"noise_{letter}_dbm"),
        getattr(given, f"base_{letter}_dbz"),
    )
    if noise_dbm is None or base_dbz is None:
        return math.nan
    return float(base_dbz - noise_dbm + given.dbz_correction_db)


def path_loss_db(range_m: Values, elevation_deg: Values, gas_factor: float) -> Values:
    """What reflectivity adds to a power, beside the radar constant: 20 log10(r / 1 km), and gas."""
    spreading_db = 2 * decibels(positive(range_m / np.float32(1000)))
    return spreading_db + gas.gas_loss_db(range_m, elevation_deg, gas_factor)


def available_fields(
    settings: Settings, stream: StreamInfo, scheme: Scheme
) -> tuple[dict[str, str], list[str]]:
    """For each field that is needed and can be had, the name of its formula; and what to note."""
    needed = settings.needed_fields | {"VRADH"}  # some flags rest on the velocity
    needed |= {name.removeprefix("SD_") for name in NAMES if name in needed}
    notes: list[str] = []
    formulas = _power_fields(settings, stream, scheme, needed, notes)
    has_reflectivity = not {"DBZH", "DBZV"}.isdisjoint(formulas)
    formulas |= {name: name for name in _other_fields(settings, stream, scheme, notes)}
    formulas |= {name: name for name in NAMES if name.removeprefix("SD_") in formulas}

    gas_unknown = not gas.band_factor(stream.radar.wavelength_m)
    if settings.propagation.gas_attenuation and gas_unknown and has_reflectivity:
        notes.append("Gas attenuation is not corrected at wavelengths under 2.5 cm.")
    if (
        scheme.mode.alternates
        and stream.calibration.system_phidp_deg is None
        and "VRADH" in formulas
    ):
        notes.append(
            "The system phase is taken to lie between -75° and 105°. If it does not, VRADH is "
            "wrong by the Nyquist velocity: set calibration.system_phidp_deg."
        )
    return {name: formula for name, formula in formulas.items() if name in needed}, notes


def _power_fields(
    settings: Settings, stream: StreamInfo, scheme: Scheme, needed: frozenset[str], notes: list[str]
) -> dict[str, str]:
    formulas = {}
    sent = "V" if scheme.sends_only_v else "HV" if scheme.is_dual_pol else "H"
    for series, letter in zip("HV", sent, strict=False):
        key = letter.lower()
        noise_dbm = getattr(stream.calibration, f"noise_{key}_dbm")
        if noise_dbm is not None or settings.noise.source != "calibration":
            formulas[f"SNR{letter}"] = f"SNR{series}"
        reflectivities = {f"DBZ{letter}": f"DBZ{series}"}
        if letter == "H":
            reflectivities["DBTH"], formulas["CCORH"] = "DBTH", "CCORH"
        if needed.isdisjoint(reflectivities):
            continue
        if math.isnan(_radar_constant_db(stream, key)):
            notes.append(
                f"No DBZ{letter}: it needs calibration.noise_{key}_dbm and "
                f"calibration.base_{key}_dbz, which the stream does not give."
            )
        else:
            formulas |= reflectivities
    return formulas


def _other_fields(
    settings: Settings, stream: StreamInfo, scheme: Scheme, notes: list[str]
) -> list[str]:
    mode, irregular = scheme.mode, scheme.prt_mode is PrtMode.IRREGULAR
    names = ["ZDR"] * scheme.is_dual_pol + ["LDR"] * (mode.channels == 2 and not mode.sends_both)
    if irregular:
        notes.append(
            "No VRADH, WRADH or SQIH, and no PHIDP or RHOHV where H and V take turns: the "
            "intervals between pulses follow no pattern that gives them."
        )
    elif stream.radar.wavelength_m:
        names += ["SQIH", "WRADH", "VRADH"]
    else:
        names.append("SQIH")
        if settings.needed_fields & {"VRADH", "WRADH", "SD_VRADH"}:
            notes.append("No VRADH or WRADH: they need radar.wavelength_m.")
    if scheme.has_two_series and not (irregular and scheme.pulses_in_turn):
        names += ["RHOHV"] * scheme.is_dual_pol + ["PHIDP"]
    return names
