"""The fields of a batch of rays: which formula gives each, and with which constants."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtproc.kernels.fusion import fused
from rtproc.model.flags import Flag
from rtproc.model.geometry import wrap
from rtproc.model.rays import Fields
from rtproc.model.settings.moments import ThresholdSettings
from rtproc.moments import alternate, pulse_pair, standard_errors
from rtproc.moments.calibration import Constants, path_loss_db
from rtproc.moments.censoring import Kept, min_snr
from rtproc.moments.covariance import Estimate, Signals, Values, allow_nan
from rtproc.moments.gates import has, nan_unless, per_ray, positive
from rtproc.moments.phases import Followed
from rtproc.moments.pulse_pair import decibels, signal


class Beams(NamedTuple):
    """Where the rays point, and how their pulses are spaced."""

    range_m: Values
    elevation_deg: Values
    prt_s: Values  # the shorter, if staggered
    stretch: Values  # staggered pulses act as a train at their mean interval: that over the shorter

    @classmethod
    def of(cls, estimate: Estimate) -> "Beams":
        stream, headers = estimate.info.stream, estimate.headers
        stretch: Values = np.float32(1)
        gates = np.arange(estimate.flags.shape[1], dtype=np.float32)
        if estimate.scheme.is_staggered:
            stretch = per_ray(1 + headers["prt2_s"] / headers["prt_s"]) / 2
        range_m = stream.first_gate_m + stream.gate_spacing_m * gates
        return cls(range_m, per_ray(headers["elevation_deg"]), per_ray(headers["prt_s"]), stretch)


class Given(NamedTuple):
    """All that the fields are formed from."""

    signals: Signals
    kept: Kept
    followed: Followed
    beams: Beams
    constants: Constants
    thresholds: ThresholdSettings


@fused
def form_fields(given: Given, formulas: dict[str, str]) -> Fields:
    """`formulas` names one of FORMULAS for each field."""
    moments = Moments(given)
    return {name: moments[formula] for name, formula in formulas.items()}


class Moments:
    """Forms each field when it is first asked for.

    A *blank* is NaN at the gates that are removed and 0 elsewhere, and is added to a field.
    """

    def __init__(self, given: Given) -> None:
        signals, self.kept, self.followed, self.beams, self.constants, self.thresholds = given
        self.signals, self.cov, self.noise = signals, signals.cov, signals.noise
        self.scheme = signals.scheme
        self.blank, self.doppler_blank = nan_unless(self.kept.echo), nan_unless(self.kept.doppler)
        # Without the transmit phase, nothing that joins two pulses is known.
        self.coded_blank = nan_unless(~has(signals.flags, Flag.PHASE_CODED))
        self.m_s_per_rad = self.constants.m_per_rad / self.beams.prt_s
        self._fields: Fields = {}

    @allow_nan
    def __getitem__(self, name: str) -> Values:
        if name not in self._fields:
            self._fields[name] = FORMULAS[name](self)
        return self._fields[name]

    @cached_property
    def h_dbm(self) -> Values:
        return decibels(signal(self.cov.r0_h, self.noise.h)) + self.blank

    @cached_property
    def v_dbm(self) -> Values:
        return decibels(signal(self.cov.r0_v, self.noise.v)) + self.blank

    @cached_property
    def unfiltered_dbm(self) -> Values:
        power = signal(self.signals.unfiltered_r0_h, self.noise.h)
        return decibels(power) + nan_unless(self.kept.total)

    @cached_property
    def path_loss_db(self) -> Values:
        return path_loss_db(self.beams.range_m, self.beams.elevation_deg, self.constants.gas_factor)

    @cached_property
    def unlimited_rhohv(self) -> Values:
        size = None
        if self.scheme.pulses_in_turn:
            size = alternate.rhv_size(self.cov, self.noise, self.scheme.lag_pulses)
            size = size + self.coded_blank + nan_unless(size < np.inf)
        return pulse_pair.rhohv(self.cov, self.noise, size) + self.blank

    @cached_property
    def echo(self) -> standard_errors.Echo:
        blank = self.blank + self.coded_blank
        return standard_errors.describe_echo(
            self.signals, self.unlimited_rhohv, blank, self.beams.stretch
        )

    @cached_property
    def errors(self) -> Fields:
        return standard_errors.standard_errors(self.echo, self.m_s_per_rad / self.beams.stretch)


def _velocity(m: Moments) -> Values:
    doppler = m.followed.doppler_rad
    if doppler is None:
        doppler = pulse_pair.doppler_rad(m.cov, m.scheme.is_dual_pol)
    return m.m_s_per_rad * doppler + m.doppler_blank


def _width(m: Moments) -> Values:
    width_rad = pulse_pair.width_rad(m.cov, m.noise, m.scheme.is_dual_pol)
    if (own := m.signals.width) is not None:
        width_rad = np.where(own < np.inf, own * (math.tau * m.scheme.lag_pulses), width_rad)
    return abs(m.m_s_per_rad) / m.scheme.lag_pulses * width_rad + m.doppler_blank


def _phidp(m: Moments) -> Values:
    if m.scheme.pulses_in_turn:
        phidp_deg = math.degrees(1) * m.followed.phidp_rad + m.coded_blank
    else:
        phidp_deg = math.degrees(m.constants.phidp_factor) * pulse_pair.phidp_rad(m.cov)
        if m.constants.system_phidp_deg is not None:
            phidp_deg -= m.constants.system_phidp_deg
    return wrap(phidp_deg) + m.blank


def _rhohv(m: Moments) -> Values:
    limit: Values = 1.0
    if stated := m.signals.variances:
        noise_h, noise_v = (
            m.noise.h / (m.cov.r0_h - m.noise.h),
            m.noise.v / (m.cov.r0_v - m.noise.v),
        )
        above = pulse_pair.rhohv_limit(noise_h, noise_v, m.signals.samples)
        limit = np.where(stated.noise_noise > 0, above, 1)
    return np.minimum(m.unlimited_rhohv, limit)


def _ldr(m: Moments) -> Values:
    """LDR = 10 log10(S cross-polar / S co-polar), where the first passes the SNR threshold."""
    r0, noise = (m.cov.r0_vx, m.noise.vx) if m.scheme.pulses_in_turn else (m.cov.r0_v, m.noise.v)
    seen = r0 - noise > min_snr(m.thresholds, m.signals.samples) * noise
    return decibels(signal(r0, noise)) - m.h_dbm + m.constants.ldr_correction_db + nan_unless(seen)


def _error(name: str) -> Callable[[Moments], Values]:
    """The standard error, wherever its moment has a value."""

    def formula(m: Moments) -> Values:
        error = m.errors[f"SD_{name}"]
        if name == "PHIDP" and not m.scheme.is_dual_pol:  # twice the cross-polar phase
            error = np.minimum(2 * error, standard_errors.RANDOM_PHASE_DEG)
        return error + 0 * m[name]

    return formula


# H is the co-polar series, as in `Covariances`.
FORMULAS: dict[str, Callable[[Moments], Values]] = {
    "SNRH": lambda m: m.h_dbm - decibels(positive(m.noise.h)),
    "SNRV": lambda m: m.v_dbm - decibels(positive(m.noise.v)),
    "DBZH": lambda m: m.h_dbm + (m.constants.constant_h_db + m.path_loss_db),
    "DBZV": lambda m: m.v_dbm + (m.constants.constant_v_db + m.path_loss_db),
    "DBTH": lambda m: m.unfiltered_dbm + (m.constants.constant_h_db + m.path_loss_db),
    "CCORH": lambda m: m.h_dbm - m.unfiltered_dbm,
    "ZDR": lambda m: m.h_dbm - m.v_dbm + m.constants.zdr_correction_db,
    "LDR": _ldr,
    "SQIH": lambda m: pulse_pair.sqi(m.cov) + (m.blank + m.coded_blank),
    "VRADH": _velocity,
    "WRADH": _width,
    "PHIDP": _phidp,
    "RHOHV": _rhohv,
    **{name: _error(name.removeprefix("SD_")) for name in standard_errors.NAMES},
}
