"""Settings of the two-wavelength methods."""

from typing import Literal

from rtproc.model.settings.section import Section, setting


class DualWavelengthSettings(Section):
    """Two radars on one site, for `rtproc dual-wavelength` and its calibration.

    `[radar]`, `[calibration]` and `[antenna]` describe the radar of the longer wavelength.
    """

    short_wavelength_m: float | None = setting(
        None, "Left out, it is taken from the data.", 0.032, ge=0.001, le=10
    )
    short_beamwidth_deg: float | None = setting(
        None, "One-way 3 dB width. Left out, it is taken from the data.", 1.0, ge=0.05, le=30
    )
    short_pattern_file: str | None = setting(
        None, "The short wavelength's measured pattern, for ANT_DWR.", "x-band.csv", min_length=1
    )
    polarizations: Literal["HH", "HV", "VH", "VV"] | None = setting(
        None, "Of the long and the short wavelength. Left out, H where there is DBZH.", "HV"
    )

    max_time_gap_s: float = setting(150.0, "Between two sweeps of a pair.", gt=0, le=86_400)
    max_tilt_gap_deg: float = setting(0.3, "Between their fixed angles.", gt=0, le=5)
    max_angle_offset_deg: float = setting(
        10.0, "Cross-correlation searches this far along the scan.", ge=0, le=30
    )
    max_range_offset_m: float = setting(3000.0, "And this far in range.", ge=0, le=10_000)

    segment_m: float = setting(8000.0, "Attenuation is measured over this.", ge=3000, le=30_000)
    min_dbz: float = setting(40.0, "Calibration uses segments stronger than this.", ge=25, le=50)
    min_range_m: float = setting(10_000.0, "Or the far field, if that is farther.", ge=0, le=1e6)
    min_snr_db: float = setting(10.0, "At both wavelengths.", ge=0, le=60)
    min_rhohv: float = setting(0.95, "Of rain, at the long wavelength.", ge=0, le=1)
    temperature_c: float | None = setting(
        None,
        "Of the air at the radar, falling by 6.5 K a km. Left out, attenuation is not normalised.",
        20.0,
        ge=0,
        le=50,
    )
    mie_term: bool = setting(True, "Take the rain model's Mie and polarization term out of DWR.")
    k_z_coefficient: float = setting(
        0.71e-4, "The climatology K = a Z^b at 10 °C, with K in dB/km two way: a.", gt=0, le=1
    )
    k_z_exponent: float = setting(0.93, "The same: b.", ge=0.5, le=1.2)
