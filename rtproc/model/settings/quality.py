"""Settings of the phase processing and the confidence."""

from rtproc.model.settings.section import Section


class PhaseSettings(Section):
    """Differential phase, KDP and rain attenuation."""


class QualitySettings(Section):
    """Tolerances behind the confidence fields."""
