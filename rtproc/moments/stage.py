"""Dwells to rays: the order in which the parts of this package work."""

import numpy as np

from rtproc.model.rays import Dwells, Floats, Rays
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode
from rtproc.moments import errors
from rtproc.moments.device import choose_kernels
from rtproc.moments.dual_prf import DualPrf
from rtproc.moments.fields import FieldMaker
from rtproc.moments.gating import gate
from rtproc.moments.noise import Noise, NoiseTracker
from rtproc.moments.receiver import Received, Receiver
from rtproc.moments.series import POWER_H, H, V
from rtproc.moments.spectral.refine import Refined, clear_first_notch

_MOST_FILLED = 0.25  # of a gate's samples: the spectrum of more says too little


class MomentStage:
    """Makes the moments of one volume. Batches may arrive on several threads at once."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        needed = settings.needed_fields
        self._needed = needed | {name[3:] for name in errors.NAMES if name in needed}
        self._kernels = choose_kernels(settings)
        self._receiver = Receiver(settings, self._kernels)
        self._noise = NoiseTracker(settings.noise.source)
        self._dual_prf = DualPrf(removes=settings.thresholds.enabled)

    def __call__(self, dwells: Dwells, context: Context) -> Rays:
        settings = self._settings
        received = self._receiver(dwells, context)
        series, planes, flags = received.series, received.planes, received.flags
        noise = self._noise(dwells, series, planes, received.coded, context)
        total, refined = planes, None
        if settings.clutter.mode != "off" or settings.moments.estimator != "pulse-pair":
            total = planes[:, : POWER_H + 1].copy()
            refined = self._refine(received, noise, context)

        gates = gate(series, planes, noise.level, flags, settings.thresholds)
        maker = FieldMaker(
            settings, self._needed, dwells, series, planes, noise.level, gates, flags, context
        )
        maker.add_powers(total)
        maker.add_doppler(refined.width if refined else None)
        if refined and series.mode.alternates and "VRADH" in maker.fields:
            clear_first_notch(flags, maker.fields["VRADH"], maker.nyquist_m_s)
        variances = refined.variance if refined else errors.NO_VARIANCES
        maker.add_polarimetric(variances)
        maker.add_errors(variances)

        headers = dwells.rays.copy()
        headers["nyquist_m_s"], headers["noise_source"] = maker.nyquist_m_s, noise.source
        level_dbm = 10 * np.log10(np.where(noise.level > 0, noise.level, np.float32(np.nan)))
        if not noise.level[: 1 + series.has_two].all():
            context.note(
                "The noise level is unknown in some rays: they have no SNR, and weak echo in them "
                "is biased. Set calibration.noise_h_dbm and calibration.noise_v_dbm."
            )
        sent_v = series.mode in (Mode.SINGLE_V, Mode.LDR_V)
        headers["noise_v_dbm" if sent_v else "noise_h_dbm"] = level_dbm[H]
        if series.has_two:
            headers["noise_h_dbm" if sent_v else "noise_v_dbm"] = level_dbm[V]
        rays = Rays(dwells.info, headers, maker.fields)
        self._dual_prf(rays, context)
        return rays

    def _refine(self, received: Received, noise: Noise, context: Context) -> Refined | None:
        """Filter clutter and fit spectra: both put equivalent covariances in the planes."""
        planes = received.planes
        unfit = np.broadcast_to(received.coded[:, None], received.flags.shape)
        if received.missing is not None:
            unfit = unfit | (
                received.missing > _MOST_FILLED * received.dwells.rays["pulses"][:, None]
            )
        rays, gates = np.nonzero(unfit) if unfit.any() else ([], [])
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
