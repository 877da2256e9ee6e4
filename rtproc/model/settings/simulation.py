"""Settings of the simulator."""

from rtproc.model.settings.section import Section


class SimulationSettings(Section):
    """The simulated radar and weather, for `rtproc simulate` and `rtproc demo`."""
