"""Which estimator gives each field in each mode, with the calibration and the site's signs."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Dwells, Fields, Floats, PrtMode
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode
from rtproc.moments import errors, estimators, gas
from rtproc.moments.gating import Gates
from rtproc.moments.series import (
    POWER_H,
    POWER_V,
    POWER_VX,
    VX,
    H,
    Series,
    V,
    takes_turns,
)

_MOST_FOLDS = 8.5  # intervals nearer than 8:9 cannot choose the fold
_DOUBTFUL_TURNS = 0.35


class FieldMaker:
    """The fields of one batch. `noise` is `[series, ray]`, with 0 for unknown."""

    def __init__(
        self,
        settings: Settings,
        needed: frozenset[str],
        dwells: Dwells,
        series: Series,
        planes: Floats,
        noise: Floats,
        gates: Gates,
        flags: NDArray[np.uint32],
        context: Context,
    ) -> None:
        self._settings, self._needed, self._context = settings, needed, context
        self._stream, self._rays, self._series = dwells.info.stream, dwells.rays, series
        self._planes, self._noise, self._gates, self._flags = planes, noise, gates, flags
        self._use_v = float(series.pools_v)
        self._turns = takes_turns(series.mode)
        radar = settings.radar
        self._phidp_sign = -1.0 if radar.swap_iq != radar.flip_phidp else 1.0
        # A receding echo's phase falls from pulse to pulse.
        sign = 1 if radar.swap_iq != radar.flip_velocity else -1
        wavelength_m = self._stream.radar.wavelength_m or math.nan
        self._m_s_per_rad = np.float32(sign * wavelength_m / (4 * math.pi)) / self._rays["prt_s"]
        self._has_doppler = series.prt_mode is not PrtMode.IRREGULAR and wavelength_m > 0
        self.nyquist_m_s = np.abs(self._m_s_per_rad) * (math.pi if self._has_doppler else math.nan)
        self.fields: Fields = {"FLAGS": flags}

    def _wants(self, *names: str) -> bool:
        return not self._needed.isdisjoint(names)

    def add_powers(self, total_planes: Floats) -> None:
        """`total_planes` holds POWER_H as it was before clutter was removed."""
        mode, given, planes = self._series.mode, self._stream.calibration, self._planes
        blank, noise, fields = self._gates.blank, self._noise, self.fields
        letters = {Mode.SINGLE_V: "V", Mode.LDR_V: "V"}.get(mode, "HV"[: 1 + self._series.pools_v])
        for series, letter in enumerate(letters):
            plane, key = (POWER_H, POWER_V)[series], letter.lower()
            noise_dbm, base_dbz = (
                getattr(given, f"noise_{key}_dbm"),
                getattr(given, f"base_{key}_dbz"),
            )
            knows_noise = noise_dbm is not None or self._settings.noise.source != "calibration"
            if self._wants(f"SNR{letter}") and knows_noise:
                fields[f"SNR{letter}"] = estimators.snr_db(planes, plane, noise[series], blank)
            names = ("DBZH", "DBTH") if letter == "H" else ("DBZV",)
            for name in filter(self._wants, names):
                if noise_dbm is None or base_dbz is None:
                    self._context.note(
                        f"No DBZ{letter}: it needs calibration.noise_{key}_dbm and "
                        f"calibration.base_{key}_dbz, which the stream does not give."
                    )
                    break
                # The radar constant rests on the calibration's noise, whatever noise is removed.
                constant_db = float(base_dbz - noise_dbm + given.dbz_correction_db)
                source, removed = (
                    (total_planes, self._gates.blank_total) if name == "DBTH" else (planes, blank)
                )
                fields[name] = estimators.reflectivity(
                    source, plane, noise[series], constant_db, self._path_loss_db, removed
                )
        if self._wants("CCORH") and letters[0] == "H":
            fields["CCORH"] = estimators.clutter_correction_db(planes, total_planes, noise, blank)
        zeros = np.zeros(len(blank), np.float32)
        if self._wants("ZDR") and self._series.pools_v:
            fields["ZDR"] = estimators.ratio_db(
                planes, POWER_H, noise[H], zeros, POWER_V, noise[V], float(given.zdr_correction_db),
                blank,
            )  # fmt: skip
        if self._wants("LDR") and mode.channels == 2 and not mode.sends_both:
            plane, cross = (POWER_VX, VX) if self._turns else (POWER_V, V)
            sent_v = mode is Mode.LDR_V
            correction_db = given.ldr_correction_v_db if sent_v else given.ldr_correction_h_db
            fields["LDR"] = estimators.ratio_db(
                planes, plane, noise[cross], self._gates.least_snr, POWER_H, noise[H],
                float(correction_db), blank,
            )  # fmt: skip

    @functools.cached_property
    def _path_loss_db(self) -> Floats:
        stream, wavelength_m = self._stream, self._stream.radar.wavelength_m
        factor = gas.band_factor(wavelength_m) * self._settings.propagation.gas_attenuation
        if self._settings.propagation.gas_attenuation and not factor:
            self._context.note("Gas attenuation is not corrected at wavelengths under 2.5 cm.")
        curve = gas.gas_curve(self._rays["elevation_deg"].copy(), factor)
        first_m, spacing_m = float(stream.first_gate_m), float(stream.gate_spacing_m)
        return estimators.path_loss_db(first_m, spacing_m, self._series.gates, *curve)

    def add_doppler(self, fitted_width: Floats | None) -> None:
        """`fitted_width` is in cycles a pulse, and NaN where pulse pair stands."""
        series, planes, blank = self._series, self._planes, self._gates.blank_doppler
        if series.prt_mode is PrtMode.IRREGULAR:
            self._context.note(
                "No VRADH, WRADH or SQIH, and no PHIDP or RHOHV where H and V take turns: the "
                "intervals between pulses follow no pattern that gives them."
            )
            return
        if self._wants("SQIH"):
            self.fields["SQIH"] = estimators.quality_index(planes, self._coherent_blank)
        if not self._has_doppler:
            if self._wants("VRADH", "WRADH"):
                self._context.note("No VRADH or WRADH: they need radar.wavelength_m.")
            return
        if self._wants("WRADH"):
            per_rad = self._m_s_per_rad / np.float32(series.lag_pulses)
            self.fields["WRADH"] = estimators.width(
                planes, self._noise, self._use_v, per_rad, blank
            )
            if fitted_width is not None:
                estimators.prefer(
                    self.fields["WRADH"],
                    fitted_width,
                    2 * math.pi * np.abs(self._m_s_per_rad),
                    blank,
                )
        if series.prt_mode is PrtMode.STAGGERED:
            self._add_staggered_velocity()
        elif self._wants("VRADH") and self._turns:
            self.fields["VRADH"] = self._phases_in_turns[1]
        elif self._wants("VRADH"):
            self.fields["VRADH"] = estimators.velocity(
                planes, self._use_v, self._m_s_per_rad, blank
            )

    def _add_staggered_velocity(self) -> None:
        short_s, blank = self._rays["prt_s"], self._gates.blank_doppler
        folds = short_s / (self._rays["prt2_s"] - short_s)
        folds = np.where(np.abs(folds - np.rint(folds)) < 0.01 * folds, np.rint(folds), folds)
        usable = (folds >= 1) & (folds < _MOST_FOLDS)
        self.nyquist_m_s = self.nyquist_m_s * np.where(usable, folds, 1)
        if not self._wants("VRADH"):
            return
        arguments = (self._planes, self._use_v, self._m_s_per_rad)
        velocity, misfit = estimators.staggered_velocity(*arguments, folds, blank)
        if not usable.all():
            self._context.note(
                "Velocity is not unfolded: the staggered intervals are not between 1:2 and 8:9."
            )
            velocity[~usable], misfit[~usable] = estimators.velocity(*arguments, blank)[~usable], 0
        self._flags |= (misfit > _DOUBTFUL_TURNS) * np.uint32(Flag.VELOCITY_AMBIGUOUS)
        self.fields["VRADH"] = velocity

    @functools.cached_property
    def _coherent_blank(self) -> Floats:
        """Also blanks the rays whose transmit phase is unknown."""
        coded = self._flags[:, :1] & np.uint32(Flag.PHASE_CODED)
        blank = self._gates.blank
        return np.where(coded, np.float32(np.nan), blank) if coded.any() else blank

    @functools.cached_property
    def _phases_in_turns(self) -> tuple[Floats, Floats]:
        series, system_deg = self._series, self._stream.calibration.system_phidp_deg
        if system_deg is None and series.mode.alternates:
            self._context.note(
                "The system phase is taken to lie between -75° and 105°. If it does not, VRADH is "
                "wrong by the Nyquist velocity: set calibration.system_phidp_deg."
            )
            self._flags |= np.uint32(Flag.VELOCITY_AMBIGUOUS)
        return estimators.phases_in_turns(
            self._planes,
            series.length,
            series.lag_pulses,
            self._phidp_sign,
            float(system_deg or 0),
            self._m_s_per_rad,
            self._coherent_blank,
            self._gates.blank_doppler,
        )

    @functools.cached_property
    def _correlation(self) -> Floats:
        series, planes, noise = self._series, self._planes, self._noise
        blank = self._coherent_blank if self._turns else self._gates.blank
        return estimators.correlation(planes, noise, series.lag_pulses, self._turns, blank)

    def add_polarimetric(self, variances: Floats) -> None:
        series = self._series
        if not series.has_two or (self._turns and series.prt_mode is PrtMode.IRREGULAR):
            return
        if self._wants("RHOHV") and series.pools_v:
            self.fields["RHOHV"] = estimators.limited_correlation(
                self._correlation, self._planes, self._noise, series.length, variances
            )
        if self._wants("PHIDP") and self._turns:
            self.fields["PHIDP"] = self._phases_in_turns[0]
        elif self._wants("PHIDP"):
            # The cross-polar echo is half of ΦDP from the co-polar one: after H, before V.
            factor = {Mode.LDR_H: 2, Mode.LDR_V: -2}.get(series.mode, 1) * self._phidp_sign
            system_deg = float(self._stream.calibration.system_phidp_deg or 0)
            blank = self._gates.blank
            self.fields["PHIDP"] = estimators.direct_phidp(self._planes, factor, system_deg, blank)

    def add_errors(self, variances: Floats) -> None:
        """The standard error of each field that has been added."""
        names = [name for name in errors.NAMES if name in self._needed and name[3:] in self.fields]
        if not names:
            return
        series, per_rad = self._series, self._m_s_per_rad
        # Staggered pulses act as a train at their mean interval.
        stretch = (series.intervals_s.mean(axis=1) / self._rays["prt_s"]).astype(np.float32)
        echo = errors.describe_echo(
            self._planes, self._noise, series.length, self._use_v, series.lag_pulses / stretch,
            self._correlation, self._coherent_blank,
        )  # fmt: skip
        found = errors.standard_errors(
            echo, self._correlation, series.length, errors.pulses_in_turn(series.mode),
            series.pools_v, per_rad / stretch, variances,
        )  # fmt: skip
        for name in names:
            error = found[errors.NAMES.index(name)]
            if name == "SD_PHIDP" and not series.pools_v:
                error = np.minimum(2 * error, errors.RANDOM_PHASE_DEG)
            estimators.blank_like(error, self.fields[name[3:]])
            self.fields[name] = error
