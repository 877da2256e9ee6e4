"""Where the per-sample work runs: the kernels of the CPU, or those of `gpu` in their place."""

from rtproc.model.rays import Dwells, Floats
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.moments.covariances import Covariances, covariances
from rtproc.moments.series import Series
from rtproc.moments.spectral.refine import Refined, refine


class Kernels:
    """The CPU's. Any number of threads may call them at once."""

    def covariances(self, series: Series, context: Context) -> Covariances:
        return covariances(series)

    def refine(
        self, dwells: Dwells, series: Series, planes: Floats, noise: Floats, settings: Settings,
        context: Context,
    ) -> Refined | None:  # fmt: skip
        return refine(dwells, series, planes, noise, settings, context)


def choose_kernels(settings: Settings) -> Kernels:
    return Kernels()
