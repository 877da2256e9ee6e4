"""Dwells to rays: the order in which the parts of this package work."""

import numpy as np

from rtproc.model.flags import FLAGS_DTYPE, Flag
from rtproc.model.rays import Dwells, Rays
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode
from rtproc.moments import errors
from rtproc.moments.covariances import covariances
from rtproc.moments.fields import FieldMaker, noise_db
from rtproc.moments.gating import gate
from rtproc.moments.noise import NoiseTracker
from rtproc.moments.series import H, V, find_series


class MomentStage:
    """Makes the moments of one volume. Batches may arrive on several threads at once."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        needed = settings.needed_fields
        self._needed = needed | {name[3:] for name in errors.NAMES if name in needed}
        self._noise = NoiseTracker(settings.noise.source)

    def __call__(self, dwells: Dwells, context: Context) -> Rays:
        settings = self._settings
        series = find_series(dwells)
        planes = covariances(series).planes
        flags = np.zeros((len(planes), dwells.gates), FLAGS_DTYPE)
        flags[dwells.short] = Flag.SHORT_DWELL
        noise = self._noise(dwells, series, planes, context)
        total, variances = planes, errors.NO_VARIANCES
        gates = gate(series, planes, noise.level, flags, settings.thresholds)
        maker = FieldMaker(
            settings, self._needed, dwells, series, planes, noise.level, gates, flags, context
        )
        maker.add_powers(total)
        maker.add_doppler()
        maker.add_polarimetric()
        maker.add_errors(variances)

        headers = dwells.rays.copy()
        headers["nyquist_m_s"], headers["noise_source"] = maker.nyquist_m_s, noise.source
        level_dbm = noise_db(noise.level)
        sent_v = series.mode in (Mode.SINGLE_V, Mode.LDR_V)
        headers["noise_v_dbm" if sent_v else "noise_h_dbm"] = level_dbm[H]
        if series.has_two:
            headers["noise_h_dbm" if sent_v else "noise_v_dbm"] = level_dbm[V]
        return Rays(dwells.info, headers, maker.fields)
