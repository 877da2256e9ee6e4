"""The phase stage: from measured PHIDP to KDP and attenuation-corrected moments, ray by ray."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtproc.kernels.fusion import fused
from rtproc.model.fields import FIELDS
from rtproc.model.rays import Fields, Floats, Rays
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import SPEED_OF_LIGHT_M_S
from rtproc.phase import attenuation, bands, kdp
from rtproc.phase.bands import KDP_NEPERS_PER_DB
from rtproc.phase.system import RunningMedian, circular_median
from rtproc.phase.unfold import unfold
from rtproc.profiles import Doubles, gate_length_km, kernel, plane, wrap

_SURVEYED_RAYS = 90  # of each sweep
_OWN_READINGS, _OWN_DEG = 30, 10.0  # a sweep whose many readings differ so has a phase of its own
_SNOW_TO_RAIN_DB = (0.5, 1.2)  # light echo's ZDR may be drizzle's or snow's, or that of rain


class _Fit(NamedTuple):
    planes: Floats
    rain_kdp: Floats
    entry_deg: Doubles  # the phase at which each ray enters precipitation, or NaN
    light_zdr_db: Doubles


class PhaseStage:
    """Adds PHIDP_PROP, DELTA, KDP, SD_KDP, DBZH_CORR and ZDR_CORR, and the system phase.

    The system phase and the ZDR of light echo come from the latest rays, or from a `survey`.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._needed = {name for name in settings.needed_fields if FIELDS[name].stage == "phase"}
        self._medians: dict[object, tuple[RunningMedian, RunningMedian]] = defaultdict(
            lambda: (RunningMedian(), RunningMedian())
        )
        self._surveyed: dict[object, tuple[float, float]] = {}

    def survey(self, volume: Sequence[Rays]) -> None:
        """Reads a whole volume beforehand, so that its first rays know as much as its last."""
        groups = defaultdict(list)
        for sweep in volume:
            if "PHIDP" in sweep.fields and len(sweep):
                some = np.s_[:: 1 + len(sweep) // _SURVEYED_RAYS]
                fields = {name: values[some] for name, values in sweep.fields.items()}
                fit = self._fit(Rays(sweep.info, sweep.headers[some], fields))
                groups[_receiver(sweep)].append((sweep.info, fit.entry_deg, fit.light_zdr_db))
        for group in groups.values():
            infos, entries_deg, zdrs_db = zip(*group, strict=True)
            period_deg = bands.period_deg(infos[0].stream, self._settings)
            common_deg = circular_median(np.concatenate(entries_deg), period_deg)
            zdr_db = circular_median(np.concatenate(zdrs_db), 360.0)
            for info, readings_deg in zip(infos, entries_deg, strict=True):
                own_deg = circular_median(readings_deg, period_deg)
                apart = abs(wrap(own_deg - common_deg, period_deg)) > _OWN_DEG
                apart &= np.count_nonzero(np.isfinite(readings_deg)) >= _OWN_READINGS
                self._surveyed[info] = own_deg if apart else common_deg, zdr_db

    def __call__(self, rays: Rays, context: Context) -> None:
        if not self._needed or "PHIDP" not in rays.fields:
            return
        stream = rays.info.stream
        period_deg = bands.period_deg(stream, self._settings)
        fit = self._fit(rays)
        if self._surveyed and rays.info in self._surveyed:
            system_deg, light_db = (np.full(len(rays), each) for each in self._surveyed[rays.info])
        else:
            with context.turn("phase"):
                phases, zdrs = self._medians[_receiver(rays)]
                system_deg = phases.update(fit.entry_deg, period_deg)
                light_db = zdrs.update(fit.light_zdr_db, 360.0)
        rays.headers["system_phidp_deg"] = (system_deg + 180) % 360 - 180
        if bands.system_phase_is_stated(stream):
            system_deg = np.zeros(len(rays))  # it has been subtracted

        planes, phidp = fit.planes, plane(rays, "PHIDP")
        fields = {
            "PHIDP_PROP": _from_zero(planes, phidp, fit.entry_deg, system_deg, period_deg),
            "DELTA": planes[kdp.DELTA],
            "KDP": planes[kdp.KDP],
            "SD_KDP": planes[kdp.SD_KDP],
        }
        if wanted := {f"{name}_CORR" for name in ("DBZH", "ZDR") if name in rays.fields}:
            fields |= self._corrected(rays, fit, light_db)
        if wanted & self._needed - fields.keys():
            context.note(
                "no correction for rain attenuation: the wavelength is unknown or outside "
                "S, C and X band (set radar.wavelength_m, or the coefficients in [phase])"
            )
        rays.fields.update({name: fields[name] for name in fields if name in self._needed})

    def _fit(self, rays: Rays) -> _Fit:
        stream, gate_km = rays.info.stream, gate_length_km(rays)
        period_deg = bands.period_deg(stream, self._settings)
        unfolded, first_rain = unfold(rays, period_deg, self._settings.phase.min_range_m or 0.0)
        dbzh, rhohv = plane(rays, "DBZH"), plane(rays, "RHOHV")
        rain_kdp = _rain_kdp(dbzh, bands.kdp_at_50_dbz(stream))
        pulse_km = (stream.pulse_width_s or 0.0) * SPEED_OF_LIGHT_M_S / 2000
        planes = kdp.fit_rays(unfolded, plane(rays, "SD_PHIDP"), rhohv, rain_kdp, gate_km, pulse_km)

        path_deg = planes[kdp.PROPAGATION]
        entry_deg = path_deg[np.arange(len(rays)), first_rain].astype(np.float64)
        entry_deg[first_rain < 0] = np.nan
        zdr_db = plane(rays, "ZDR")
        light_db = attenuation.light_zdr_db(zdr_db, dbzh, rhohv, unfolded, path_deg, gate_km)
        return _Fit(planes, rain_kdp, entry_deg, light_db)

    def _corrected(self, rays: Rays, fit: _Fit, light_db: Doubles) -> Fields:
        stream, gate_km = rays.info.stream, gate_length_km(rays)
        losses = bands.losses_db_deg(stream, self._settings)
        path_deg, dbz, fields = fit.planes[kdp.PROPAGATION], plane(rays, "DBZH"), {}
        if "DBZH" in rays.fields and losses.dbzh is not None:
            if stream.radar.wavelength_m:
                first_km = stream.first_gate_m / 1000
                attenuation.possible_path(path_deg, fit.rain_kdp, first_km, gate_km, losses.dbzh)
            dbz = fields["DBZH_CORR"] = dbz + np.float32(losses.dbzh) * path_deg
        if "ZDR" not in rays.fields or losses.light_zdr is None or losses.heavy_zdr is None:
            return fields
        zdr_db = attenuation.zdr_loss_db(path_deg, dbz, losses.light_zdr, losses.heavy_zdr)
        fields["ZDR_CORR"] = np.add(zdr_db, plane(rays, "ZDR"), out=zdr_db)
        if losses.core_zdr and "DBZH_CORR" in fields:
            # What lies behind a core may be snow though the echo before it is rain.
            least_db, most_db = _SNOW_TO_RAIN_DB
            light_db = np.where(np.isnan(light_db), attenuation.USUAL_LIGHT_ZDR_DB, light_db)
            light_db -= np.minimum(np.maximum(light_db, least_db), most_db) - least_db
            attenuation.add_core_losses(
                dbz, zdr_db, plane(rays, "RHOHV"), path_deg, light_db, gate_km,
                bands.kdp_at_50_dbz(stream), losses.core_zdr,
                self._settings.phase.attenuation_db_deg is None,
            )  # fmt: skip
        return fields


def _receiver(rays: Rays) -> tuple[object, ...]:
    """Rays that agree in this share a system phase."""
    stream = rays.info.stream
    return stream.mode, stream.radar.wavelength_m, stream.calibration.system_phidp_deg


@fused
def _rain_kdp(dbz: Floats, at_50_dbz: float) -> Floats:
    """The usual KDP of rain with this reflectivity. More than 55 dBZ is taken to be hail."""
    return at_50_dbz * np.exp(KDP_NEPERS_PER_DB * np.clip(dbz - 50, -100, 5))


@kernel
def _from_zero(
    planes: Floats, phidp: Floats, entry_deg: Doubles, system_deg: Doubles, period_deg: float
) -> Floats:
    """Gives PHIDP_PROP, and leaves in its plane the phase that has attenuated each gate.

    The other planes lose the gates that have no PHIDP.
    """
    propagation = np.empty_like(phidp)
    for ray in range(len(phidp)):
        path = planes[kdp.PROPAGATION, ray]
        first = 0
        while first < len(path) and np.isnan(path[first]):
            first += 1
        zero_deg = np.nan
        if first < len(path):
            start_deg = path[first] if np.isnan(entry_deg[ray]) else entry_deg[ray]
            ahead_deg = wrap(start_deg - system_deg[ray], period_deg)
            zero_deg = start_deg - (0.0 if np.isnan(ahead_deg) else ahead_deg)
            path[:first] = zero_deg
        for gate in range(len(path)):
            value = path[gate] - np.float32(zero_deg)
            propagation[ray, gate] = value
            path[gate] = value if value > 0 else 0
        for gate in range(len(path)):
            if np.isnan(phidp[ray, gate]):
                propagation[ray, gate] = planes[kdp.DELTA, ray, gate] = np.nan
                planes[kdp.KDP, ray, gate] = planes[kdp.SD_KDP, ray, gate] = np.nan
    return propagation
