"""Dwells to rays: the order in which the parts of this package work."""

import numpy as np

from rtproc.model.rays import Dwells, Floats, Rays
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import StreamInfo
from rtproc.moments.device import choose_kernels
from rtproc.moments.dual_prf import DualPrf
from rtproc.moments.fields import make_rays
from rtproc.moments.noise import Noise, NoiseTracker
from rtproc.moments.receiver import Received, Receiver
from rtproc.moments.recipe import Recipe, make_recipe
from rtproc.moments.series import POWER_H, Series
from rtproc.moments.spectral.refine import Refined, clear_first_notch

_MOST_FILLED = 0.25  # of a gate's samples: the spectrum of more says too little


class MomentStage:
    """Makes the moments of one volume. Batches may arrive on several threads at once."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._kernels = choose_kernels(settings)
        self._receiver = Receiver(settings, self._kernels)
        self._noise = NoiseTracker(settings.noise.source)
        self._dual_prf = DualPrf(removes=settings.thresholds.enabled)
        self._refines = settings.clutter.mode != "off" or settings.moments.estimator != "pulse-pair"
        self._last: tuple[object, Recipe] | None = None

    def __call__(self, dwells: Dwells, context: Context) -> Rays:
        received = self._receiver(dwells, context)
        series, planes, flags = received.series, received.planes, received.flags
        noise = self._noise(dwells, series, planes, received.coded, context)
        total, refined = planes, None
        if self._refines:
            total = planes[:, : POWER_H + 1].copy()
            refined = self._refine(received, noise, context)
        recipe = self._recipe(dwells.info.stream, series)
        rays = make_rays(recipe, dwells, series, planes, total, noise, refined, flags, context)
        if refined and series.mode.alternates and "VRADH" in rays.fields:
            clear_first_notch(flags, rays["VRADH"], rays.headers["nyquist_m_s"])
        self._dual_prf(rays, context)
        return rays

    def _recipe(self, stream: StreamInfo, series: Series) -> Recipe:
        key, last = (stream, series.prt_mode, series.gates), self._last
        if last is None or last[0] != key:
            self._last = last = key, make_recipe(self._settings, stream, series)
        return last[1]

    def _refine(self, received: Received, noise: Noise, context: Context) -> Refined | None:
        """Filter clutter and fit spectra: both put equivalent covariances in the planes."""
        planes = received.planes
        unfit = np.broadcast_to(received.coded[:, None], received.flags.shape)
        if received.missing is not None:
            unfit = unfit | (
                received.missing > _MOST_FILLED * received.dwells.rays["pulses"][:, None]
            )
        rays, gates = np.nonzero(unfit if unfit.any() else unfit[:0])
        plain: Floats = planes[rays, :, gates]
        dwells, series = received.without_gaps()
        level = noise.level.T.copy()
        refined = self._kernels.refine(dwells, series, planes, level, self._settings, context)
        if refined is not None:
            if len(rays):
                planes[rays, :, gates], refined.flags[rays, gates] = plain, 0
                refined.variance[:, rays, gates] = refined.width[rays, gates] = np.nan
            np.bitwise_or(received.flags, refined.flags, out=received.flags)
        return refined
