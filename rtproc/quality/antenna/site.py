"""The antenna that a site's settings and its stream describe."""

import dataclasses
from pathlib import Path

from rtproc.model.errors import InputError, SettingsError
from rtproc.model.settings.antenna import AntennaSettings
from rtproc.model.stream import Radar
from rtproc.quality.antenna.patterns import Antenna, AperturePattern, GaussianPattern

_last_read: tuple[AntennaSettings, Antenna] | None = None


def site_antenna(settings: AntennaSettings, radar: Radar) -> Antenna | None:
    """None if there is no pattern file and a beamwidth is unknown."""
    antenna = measured_antenna(settings)
    if antenna is None:
        h_deg, v_deg = radar.beamwidth_h_deg or 0, radar.beamwidth_v_deg or 0
        if not (0 < h_deg <= 90 and 0 < v_deg <= 90):
            return None
        shape = AperturePattern if settings.shape == "aperture" else GaussianPattern
        antenna = Antenna(shape(width_deg=h_deg), shape(width_deg=v_deg))
    return with_squint(antenna, settings)


def with_squint(antenna: Antenna, settings: AntennaSettings) -> Antenna:
    squint = settings.squint_azimuth_deg, settings.squint_elevation_deg
    return dataclasses.replace(antenna, v=antenna.v.squinted(*squint))


def measured_antenna(settings: AntennaSettings) -> Antenna | None:
    """The pattern file, read once each time that settings are loaded and not for each volume."""
    global _last_read
    if settings.pattern_file is None:
        return None
    last = _last_read
    if last is None or last[0] is not settings:
        from rtproc.quality.antenna.pattern_files import read_patterns

        try:
            last = _last_read = settings, read_patterns(Path(settings.pattern_file).expanduser())
        except InputError as error:
            raise SettingsError(f"antenna.pattern_file: {error}") from None
    return last[1]
