"""Settings of the live service."""

from rtproc.model.settings.section import Section


class ServiceSettings(Section):
    """The live service."""


class SecuritySettings(Section):
    """Who may connect from another computer."""


class RecordingSettings(Section):
    """Recording I/Q."""
