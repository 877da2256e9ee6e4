"""Settings that describe the antenna's patterns and the coupling of H and V."""

from rtproc.model.settings.section import Section


class AntennaSettings(Section):
    """The H and V patterns, for ANT_ZDR."""


class CouplingSettings(Section):
    """What couples H and V, for XPOL_ZDR."""
