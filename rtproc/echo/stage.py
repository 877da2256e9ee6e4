"""The stage that gives ECHO_CLASS, and the flags for hail and melting."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rtproc.echo import kinds, shapes
from rtproc.echo.hydrometeors import hydrometeors
from rtproc.echo.kinds import Heights, Values, ramp
from rtproc.echo.melting import LOWEST_M, Layer, Melting
from rtproc.echo.precipitation import Means, not_precipitation
from rtproc.kernels.fusion import fused
from rtproc.model.flags import Flag
from rtproc.model.geometry import wrap
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Floats, Sweep
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.phase import bands
from rtproc.profiles import gate_length_km, half_window, plane, rows
from rtproc.quality.confidence import beamwidth_deg
from rtproc.windows import window_mean

_USUAL_NOISE_DBZ, _HIGHEST_NOISE_DBZ = -35.0, -15.0  # at 1 km
_NOISE_LOSS = 0.5  # of the noise's share: RHOHV that is corrected for noise still scatters with it
# NBF_XI is put back from the first to the second, and not at all at the third: that much is the
# bright band's own, which is to show.
_LEAST_XI, _VALLEY_XI, _BAND_XI = 0.8, 0.94, 0.97
_RECOVERY_M = 4000.0
_SAME_TILT_DEG = 0.15


class EchoStage:
    """Follows one volume, since its sweeps together show the melting layer best."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._melting = Melting(settings.rain)
        self._last: Sweep | None = None  # the classes of the last polarimetric sweep

    def survey(self, volume: Sequence[Sweep]) -> None:
        """Lets the lowest tilts, which come first, know what the higher ones show."""
        for sweep in volume:
            self._melting.add(sweep)

    def __call__(self, sweep: Sweep, context: Context) -> Sweep:
        if "DBZH" not in sweep.fields or not sweep["DBZH"].size:
            return sweep
        # A provisional sweep leaves no trace, so that final ones do not depend on there being any.
        melting = self._melting if sweep.final else self._melting.copy()
        melting.add(sweep)
        layer, offset_db = melting.found(sweep.info.stream.radar.altitude_m)
        classes = self._classes(sweep, layer, offset_db)
        if "RHOHV" not in sweep.fields:
            if not self._borrow(sweep, classes):
                context.note("without RHOHV, ECHO_CLASS cannot tell insects and clutter from rain")
        elif sweep.final:
            self._last = Sweep(sweep.info, sweep.headers, {"ECHO_CLASS": classes})
        if not layer.located and np.any(classes == kinds.UNKNOWN):
            context.note(
                "no melting layer was seen, so some precipitation is of unknown class, and RATE "
                "takes it for rain (set rain.melting_height_m)"
            )
        flags = _flags(sweep["FLAGS"], classes)
        limits_m = [None if layer.bottom_m == LOWEST_M else layer.bottom_m, layer.top_m]
        return dataclasses.replace(
            sweep,
            fields=sweep.fields | {"ECHO_CLASS": classes, "FLAGS": flags},
            provenance={**sweep.provenance, "melting_layer_m": limits_m},
        )

    def _classes(self, sweep: Sweep, layer: Layer, offset_db: float) -> Floats:
        stream, dbzh = sweep.info.stream, plane(sweep, "DBZH")
        heights = Heights(
            sweep.range_m.astype(np.float32),
            np.nan_to_num(sweep.headers["elevation_deg"])[:, None],
            (abs(sweep.range_m) * np.radians(beamwidth_deg(stream)) / 2).astype(np.float32),
            float(layer.bottom_m),
            float(layer.top_m),
            *(np.array([each], bool) for each in (layer.located, layer.stratiform)),
        )
        noise_dbz = _noise_dbz(sweep)
        means = _means(
            rows(sweep, "DBZH_CORR", "DBZH"), rows(sweep, "ZDR_CORR", "ZDR"), rows(sweep, "RHOHV"),
            rows(sweep, "NBF_XI"), sweep["SNRH"] if "SNRH" in sweep.fields else dbzh - noise_dbz,
            float(offset_db), max(half_window(sweep, 1.2), 2),
        )  # fmt: skip

        system_deg = sweep.headers["system_phidp_deg"].astype(np.float32)
        if bands.system_phase_is_stated(stream):
            system_deg[:] = 0
        period_deg = bands.period_deg(stream, self._settings)
        settled_m = max(self._settings.phase.min_range_m or 0.0, _RECOVERY_M)
        others = not_precipitation(sweep, means, heights, system_deg, period_deg, settled_m)
        points = shapes.point_targets(dbzh, noise_dbz, gate_length_km(sweep))
        others = _with_shapes(others, points, shapes.spokes(sweep, dbzh), heights)
        return hydrometeors(sweep, means, heights, others)

    def _borrow(self, sweep: Sweep, classes: Floats) -> bool:
        """The Doppler half of a split cut takes the classes of the half before it, in place."""
        last, info = self._last, sweep.info
        if last is None or ScanMode.RHI in (info.scan_mode, last.info.scan_mode):
            return False
        if not abs(last.info.fixed_angle_deg - info.fixed_angle_deg) < _SAME_TILT_DEG:
            return False
        theirs_deg, ours_deg = last.headers["azimuth_deg"], sweep.headers["azimuth_deg"]
        order = np.argsort(theirs_deg)
        after = np.searchsorted(theirs_deg[order], ours_deg)
        beside = order[np.stack([after - 1, after]) % len(order)]
        apart_deg = np.nan_to_num(abs(wrap(theirs_deg[beside] - ours_deg)), nan=180)
        rays = np.where(apart_deg[0] < apart_deg[1], *beside)
        stream, theirs = last.info.stream, last["ECHO_CLASS"]
        gates = np.rint((sweep.range_m - stream.first_gate_m) / stream.gate_spacing_m).astype(int)
        borrowed = theirs[rays][:, gates.clip(0, theirs.shape[1] - 1)]
        known = np.isfinite(borrowed + classes) & (gates >= 0) & (gates < theirs.shape[1])
        np.copyto(classes, borrowed, where=known & (apart_deg.min(axis=0) < 1)[:, None])
        return True


def _noise_dbz(sweep: Sweep) -> Floats:
    """For each gate. Without SNR, the weakest echoes are taken to be as strong as the noise."""
    spreading_db = 20 * np.log10(np.maximum(sweep.range_m / 1000, 0.05), dtype=np.float32)
    some = np.s_[:: 1 + len(sweep) // 30]
    at_1_km_dbz = sweep["DBZH"][some] - spreading_db
    if measured := "SNRH" in sweep.fields:
        at_1_km_dbz -= sweep["SNRH"][some]
    known = at_1_km_dbz[np.isfinite(at_1_km_dbz)]
    noise_dbz = np.percentile(known, 50 if measured else 1) if len(known) else _USUAL_NOISE_DBZ
    if noise_dbz > _HIGHEST_NOISE_DBZ and not measured:
        noise_dbz = _USUAL_NOISE_DBZ
    return spreading_db + np.float32(noise_dbz)


@fused
def _means(
    dbz: Floats, zdr_db: Floats, rhohv: Floats, xi: Floats, snr_db: Floats, offset_db: float,
    half: int,
) -> Means:  # fmt: skip
    blank = 0 * dbz  # some files keep the noise beside an echo
    snr = np.exp(np.clip(snr_db, -3, 100) * (np.log(10) / 10))
    noise_share = np.fmax(window_mean(1 / (1 + snr), half), 0)
    filling = 1 - ramp(xi, _BAND_XI, _VALLEY_XI) * (1 - np.fmax(np.fmin(xi, 1), _LEAST_XI))
    return Means(
        window_mean(dbz, half // 2) + blank,
        window_mean(zdr_db + blank, half) - offset_db,
        window_mean(np.minimum(rhohv, 1) + blank, half)
        / (filling * (1 - _NOISE_LOSS * noise_share)),
        noise_share,
    )


@fused
def _with_shapes(others: Floats, is_point: Values, is_spoke: Values, heights: Heights) -> Floats:
    is_aloft = heights.axis_m - heights.half_beam_m > 1000
    return np.select(
        [is_spoke | (is_point & is_aloft), is_point], [kinds.OTHER, kinds.CLUTTER], others
    )


@fused
def _flags(flags: Values, classes: Floats) -> Values:
    flags = flags & ~np.uint32(Flag.HAIL | Flag.MELTING_LAYER)
    flags |= (classes == kinds.HAIL) * np.uint32(Flag.HAIL)
    return flags | (classes == kinds.MELTING) * np.uint32(Flag.MELTING_LAYER)
