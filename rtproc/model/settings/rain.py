"""Settings of the rain estimators and the two-wavelength methods."""

from rtproc.model.settings.section import Section


class RainSettings(Section):
    """Rain rate."""


class DualWavelengthSettings(Section):
    """Matching two radars of different wavelength."""
