"""Which fields a stream gives, and the numbers that its calibration and the site put into them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats, PrtMode
from rtproc.model.settings import Settings
from rtproc.model.stream import Mode, StreamInfo
from rtproc.moments import errors, gas
from rtproc.moments.series import POWER_V, POWER_VX, VX, Series, V, takes_turns

# As in `series`, H stands for the co-polar series even where only V is sent.
_FIELDS = (
    *("SNRH", "DBZH", "DBTH", "SNRV", "DBZV", "CCORH", "ZDR", "LDR"),
    *("SQIH", "WRADH", "VRADH", "RHOHV", "PHIDP", *errors.NAMES),
)
_NUMBERS = np.dtype(
    [
        *((name, "i8") for name in _FIELDS),  # the field's place among the results, or -1
        ("lag_pulses", "i8"),
        ("pulses_in_turn", "i8"),
        ("cross_plane", "i8"),  # of LDR
        ("cross_series", "i8"),
        ("speckle_gates", "i8"),
        ("flags", "i8"),  # that every gate gets
        ("least_snr", "f4"),  # a ratio; NaN for the default
        ("least_sqi", "f4"),
        ("constant_h_db", "f4"),  # from dBm to dBZ at 1 km
        ("constant_v_db", "f4"),
        ("zdr_correction_db", "f4"),
        ("ldr_correction_db", "f4"),
        ("phidp_factor", "f4"),
        ("system_phidp_deg", "f4"),
        ("m_per_rad", "f4"),  # how far an echo recedes while its phase rises by a radian
        ("gas_factor", "f4"),
        *((name, "?") for name in ("pools_v", "has_two", "sent_v", "staggered", "irregular")),
        *((name, "?") for name in ("gated", "wants_errors")),
    ],
    align=True,
)


@dataclass(frozen=True, eq=False)
class Recipe:
    names: tuple[str, ...]  # of the results
    numbers: NDArray[np.void]  # one record, which kernels take far faster than a tuple
    ranges: Floats  # [2, gate]: in metres, and the spreading since 1 km in dB; NaN up to 0 m
    notes: tuple[str, ...]


def make_recipe(settings: Settings, stream: StreamInfo, series: Series) -> Recipe:
    mode, given, radar = series.mode, stream.calibration, settings.radar
    needed = settings.needed_fields
    needed |= {name[3:] for name in errors.NAMES if name in needed}
    notes: list[str] = []
    powers, constants_db = _powers(settings, stream, series, needed, notes)
    fields = powers | {name: name for name in _others(stream, series, needed, notes)}
    fields |= {name: name for name in errors.NAMES if name[3:] in fields.values()}
    fields = {slot: name for slot, name in fields.items() if name in needed}

    gas_factor = gas.band_factor(stream.radar.wavelength_m) * settings.propagation.gas_attenuation
    if settings.propagation.gas_attenuation and not gas_factor and constants_db:
        notes.append("Gas attenuation is not corrected at wavelengths under 2.5 cm.")
    doubted = mode.alternates and given.system_phidp_deg is None and "VRADH" in fields
    if doubted:
        notes.append(
            "The system phase is taken to lie between -75° and 105°. If it does not, VRADH is "
            "wrong by the Nyquist velocity: set calibration.system_phidp_deg."
        )
    # The cross-polar echo is half of ΦDP from the co-polar one: after H, before V.
    phidp_factor = {Mode.LDR_H: 2, Mode.LDR_V: -2}.get(mode, 1)
    # A receding echo's phase falls from pulse to pulse.
    sign = 1 if radar.swap_iq != radar.flip_velocity else -1
    sent_v = mode in (Mode.SINGLE_V, Mode.LDR_V)
    values = {
        **dict.fromkeys(_FIELDS, -1),
        **{slot: place for place, slot in enumerate(fields)},
        **_thresholds(settings, series),
        "lag_pulses": series.lag_pulses,
        "pulses_in_turn": errors.pulses_in_turn(mode),
        "cross_plane": POWER_VX if takes_turns(mode) else POWER_V,
        "cross_series": VX if takes_turns(mode) else V,
        "flags": Flag.VELOCITY_AMBIGUOUS if doubted else 0,
        "constant_h_db": constants_db.get("H", math.nan),
        "constant_v_db": constants_db.get("V", math.nan),
        "zdr_correction_db": given.zdr_correction_db,
        "ldr_correction_db": given.ldr_correction_v_db if sent_v else given.ldr_correction_h_db,
        "phidp_factor": -phidp_factor if radar.swap_iq != radar.flip_phidp else phidp_factor,
        "system_phidp_deg": given.system_phidp_deg or 0,
        "m_per_rad": sign * (stream.radar.wavelength_m or math.nan) / (4 * math.pi),
        "gas_factor": gas_factor,
        "pools_v": series.pools_v,
        "has_two": series.has_two,
        "sent_v": sent_v,
        "staggered": series.prt_mode is PrtMode.STAGGERED,
        "irregular": series.prt_mode is PrtMode.IRREGULAR,
        "wants_errors": not fields.keys().isdisjoint(errors.NAMES),
    }
    numbers = np.array([tuple(values[name] for name in _NUMBERS.names or ())], _NUMBERS)
    range_m = stream.first_gate_m + stream.gate_spacing_m * np.arange(series.gates)
    spreading_db = 20 * np.log10(np.where(range_m > 0, range_m / 1000, np.nan))
    ranges = np.array([range_m, spreading_db], np.float32)
    return Recipe(tuple(fields.values()), numbers, ranges, tuple(notes))


def _powers(
    settings: Settings, stream: StreamInfo, series: Series, needed: frozenset[str], notes: list[str]
) -> tuple[dict[str, str], dict[str, float]]:
    """The names of the fields that come from one power, and the radar constant of each series."""
    given, fields, constants_db = stream.calibration, {}, {}
    sent = {Mode.SINGLE_V: "V", Mode.LDR_V: "V"}.get(series.mode, "HV"[: 1 + series.pools_v])
    for slot, letter in zip("HV", sent, strict=False):
        key = letter.lower()
        noise_dbm, base_dbz = getattr(given, f"noise_{key}_dbm"), getattr(given, f"base_{key}_dbz")
        if noise_dbm is not None or settings.noise.source != "calibration":
            fields[f"SNR{slot}"] = f"SNR{letter}"
        reflectivities = {f"DBZ{slot}": f"DBZ{letter}"}
        if letter == "H":
            reflectivities["DBTH"], fields["CCORH"] = "DBTH", "CCORH"
        if needed.isdisjoint(reflectivities.values()):
            continue
        if noise_dbm is None or base_dbz is None:
            notes.append(
                f"No DBZ{letter}: it needs calibration.noise_{key}_dbm and "
                f"calibration.base_{key}_dbz, which the stream does not give."
            )
            continue
        fields |= reflectivities
        # The radar constant rests on the calibration's noise, whatever noise is removed.
        constants_db[slot] = base_dbz - noise_dbm + given.dbz_correction_db
    return fields, constants_db


def _others(
    stream: StreamInfo, series: Series, needed: frozenset[str], notes: list[str]
) -> list[str]:
    mode, irregular = series.mode, series.prt_mode is PrtMode.IRREGULAR
    names = ["ZDR"] * series.pools_v + ["LDR"] * (mode.channels == 2 and not mode.sends_both)
    if irregular:
        notes.append(
            "No VRADH, WRADH or SQIH, and no PHIDP or RHOHV where H and V take turns: the "
            "intervals between pulses follow no pattern that gives them."
        )
    elif stream.radar.wavelength_m:
        names += ["SQIH", "WRADH", "VRADH"]
    else:
        names.append("SQIH")
        if needed & {"VRADH", "WRADH"}:
            notes.append("No VRADH or WRADH: they need radar.wavelength_m.")
    if series.has_two and not (irregular and takes_turns(mode)):
        names += ["RHOHV"] * series.pools_v + ["PHIDP"]
    return names


def _thresholds(settings: Settings, series: Series) -> dict[str, float]:
    given = settings.thresholds
    sqi = math.nan if given.sqi is None else given.sqi
    has_room = series.gates > given.speckle_gates + 1
    return {
        "gated": given.enabled,
        "least_snr": math.nan if given.snr_db is None else 10 ** (given.snr_db / 10),
        # Pulses at odd intervals need not be coherent.
        "least_sqi": sqi if given.enabled and series.prt_mode is not PrtMode.IRREGULAR else 0,
        "speckle_gates": given.speckle_gates if given.enabled and has_room else 0,
    }
