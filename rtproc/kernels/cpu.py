"""The kernels that a device can take over, as the CPU runs them."""

import os

from rtproc.kernels.covariances import PackedCovariances, covariances
from rtproc.kernels.series import Series
from rtproc.kernels.spectral.batch import Request, Spectra, filter_and_fit
from rtproc.model.settings import Settings
from rtproc.model.stages import Context


class Kernels:
    """Any number of threads may call them at once."""

    def covariances(self, series: Series, context: Context) -> PackedCovariances:
        return covariances(series)

    def filter_and_fit(self, request: Request, context: Context) -> Spectra:
        return filter_and_fit(request)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usual_threads(settings: Settings) -> int:
    """Without the filter and the fit, threads would only hand Python's lock to and fro."""
    return min(cores(), 8) if settings.needs_spectra else 1
