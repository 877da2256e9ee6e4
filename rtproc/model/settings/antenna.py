"""Settings that describe the antenna's patterns and the coupling of H and V."""

from typing import Annotated, Literal

from pydantic import Field

from rtproc.model.settings.section import Section, setting

_Speed = Annotated[float, Field(ge=-100, le=100)]


class AntennaSettings(Section):
    """The H and V patterns, for ANT_ZDR."""

    shape: Literal["gaussian", "aperture"] = setting(
        "gaussian", "Given to the radar's H and V beamwidths. An aperture has sidelobes."
    )
    pattern_file: str | None = setting(
        None,
        "Measured cuts or a grid, as CSV or NetCDF, in place of the shape and the beamwidths.",
        "patterns.csv",
        min_length=1,
    )
    squint_azimuth_deg: float = setting(0.0, "V points this far clockwise of H.", ge=-2, le=2)
    squint_elevation_deg: float = setting(0.0, "V points this far above H.", ge=-2, le=2)
    storm_motion_m_s: tuple[_Speed, _Speed] | None = setting(
        None, "Towards east and north. Left out, it is the volume's mean Doppler wind.", [12.0, 5.0]
    )


class CouplingSettings(Section):
    """What couples H and V, for XPOL_ZDR."""

    feed_angle_deg: float = setting(0.1, "The most that the feed may be turned.", ge=0, le=10)
    canting_deg: float = setting(
        0.2, "The most that drops may lean, on average along a path.", ge=0, le=10
    )
    transmit_phase_deg: float | None = setting(
        None, "V less H, as sent. Left out, the worst phase is taken.", 0.0, ge=-360, le=360
    )
    ldr_db: float | None = setting(
        None, "The most that echoes depolarize. Left out, it follows RHOHV.", -25.0, ge=-100, le=-10
    )
