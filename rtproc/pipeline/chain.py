"""The stages that one volume passes through, chosen by the fields that the settings ask for."""

from rtproc.model.fields import FIELDS
from rtproc.model.rays import Dwells, Rays, Sweep
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.moments.dual_prf import complete_sweep
from rtproc.moments.stage import MomentStage
from rtproc.pipeline.stats import Stats


class RayChain:
    """Dwells to rays. Runs on several threads at once."""

    def __init__(self, settings: Settings, stats: Stats) -> None:
        self._settings, self._stats = settings, stats
        stages = _stages(settings)
        self._moments = MomentStage(settings)
        self._phase = self._couple = None
        # Stages are imported only when needed, to keep start-up short.
        if "phase" in stages:
            from rtproc.phase.stage import PhaseStage

            self._phase = PhaseStage(settings)
        if "coupling" in stages:
            from rtproc.quality.coupling import add_coupling_bound

            self._couple = add_coupling_bound

    def __call__(self, dwells: Dwells, context: Context) -> Rays:
        with self._stats.timed("moments"):
            rays = self._moments(dwells, context)
        if self._phase:
            with self._stats.timed("phase"):
                self._phase(rays, context)
        if self._couple:
            with self._stats.timed("coupling"):
                self._couple(rays, self._settings)
        return rays


class SweepChain:
    """Sweeps to sweeps with everything that needs neighbouring rays or tilts."""

    def __init__(self, settings: Settings, stats: Stats, provisional: bool) -> None:
        self._settings, self._stats = settings, stats
        self._quality = self._add_rain = None
        if "indices" in _stages(settings):
            from rtproc.quality.volume import VolumeQuality

            self._quality = VolumeQuality(settings, provisional)
        if "rain" in _stages(settings):
            from rtproc.rain.rate import add_rain

            self._add_rain = add_rain

    def add(self, sweep: Sweep, context: Context) -> list[Sweep]:
        sweep = complete_sweep(sweep, self._settings.thresholds.enabled)
        if self._quality is None:
            return self._complete([sweep])
        with self._stats.timed("indices"):
            sweeps = self._quality.add(sweep, context)
        return self._complete(sweeps)

    def finish(self, context: Context) -> list[Sweep]:
        with self._stats.timed("indices"):
            sweeps = self._quality.finish(context) if self._quality else []
        return self._complete(sweeps)

    def _complete(self, sweeps: list[Sweep]) -> list[Sweep]:
        if self._add_rain is None:
            return sweeps
        with self._stats.timed("rain"):
            return [self._add_rain(sweep, self._settings) for sweep in sweeps]


def check_settings(settings: Settings) -> None:
    """Raises what the stages would: they also read the files that settings name."""
    on_cpu = settings.compute.model_copy(update={"device": "cpu"})  # the GPU may be elsewhere
    RayChain(settings.model_copy(update={"compute": on_cpu}), Stats())
    SweepChain(settings, Stats(), provisional=False)


def _stages(settings: Settings) -> set[str]:
    return {FIELDS[name].stage for name in settings.needed_fields}
