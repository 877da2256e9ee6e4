"""Standard errors of the moments, for a Gaussian spectrum in white noise.

Each variance has three parts: signal with signal, which falls with the number of independent
samples M_I, and signal with noise and noise with noise, which fall with the samples M of one
series. The formulas are of first order. `tuning.ErrorFactors` corrects them for short dwells.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtproc.kernels.fusion import fused
from rtproc.kernels.series import Scheme, takes_turns
from rtproc.model.flags import Flag
from rtproc.model.rays import Fields
from rtproc.model.stream import Mode
from rtproc.moments import tuning
from rtproc.moments.covariance import Signals, Values, Variances, allow_nan
from rtproc.moments.gates import has, nan_unless, positive
from rtproc.moments.pulse_pair import DB_PER_NEPER, lag_correlation, pooled_r1, rhohv_limit, signal
from rtproc.windows import window_sum

NAMES = ("SD_DBZH", "SD_VRADH", "SD_ZDR", "SD_PHIDP", "SD_RHOHV")
RANDOM_PHASE_DEG = 104.0  # the SD of a phase that says nothing
_RANDOM_RHOHV = 0.25  # the same for ρhv


@dataclass(frozen=True, eq=False)
class Echo:
    """What the errors depend on."""

    noise_h: Values  # 1/SNR
    noise_v: Values
    decay: Values  # -ln|ρ(T)| over the mean pulse interval, which is σ²/2 for a width σ in radians
    rhohv: Values  # of the gate itself
    mean_rhohv: Values  # along the ray
    samples: Values  # M
    scheme: Scheme
    stated: Variances | None = None  # by an estimator, in place of pulse pair's
    factors: tuning.ErrorFactors = tuning.ERROR_FACTORS
    is_measured: bool = False  # the decay and ρhv are means of this echo's own, not known
    shape_excess: Values = 1.0  # by which the spectrum's shape raises the variance of velocity

    @cached_property
    def seen_decay(self) -> Values:
        """A dwell cannot show a spectrum to be narrower than this."""
        span = self.samples * (2 if self.scheme.pulses_in_turn else 1)
        return np.maximum(self.decay, tuning.MIN_DWELL_DECAY / span**2)

    @cached_property
    def lag1(self) -> Values:
        """|ρ(T)|²."""
        return np.exp(-2 * self.seen_decay)

    @cached_property
    def fades(self) -> Values:
        """1/M_I = mean of (1 - |m|/M) |ρ(m)|², were there no limit of M to M_I."""
        span = self.samples * (2 if self.scheme.pulses_in_turn else 1)
        endless = span * np.sqrt(self.seen_decay * (2 / math.pi))  # but for the dwell's ends
        return 1 / np.sqrt(1 + endless * (self.factors.dwell_ends + endless))

    @cached_property
    def independent(self) -> Values:
        """1/M_I."""
        return np.minimum(np.maximum(self.fades, 1 / self.samples) * np.sqrt(self.shape_excess), 1)

    @cached_property
    def parts(self) -> tuple[Values, Values, Values]:
        """The factors of signal with signal, signal with noise, and noise with noise."""
        plain = self.independent, 1 / self.samples, 1 / self.samples
        if self.stated is None:
            return plain
        a, b, c = map(_or_else, self.stated[2:], plain)
        return a, b, c

    @cached_property
    def clear(self) -> Values:
        """Towards 0 as noise fills the deep fades that give ratios their heavy tails."""
        return 1 / (1 + self.factors.fade_filling * self.noise_h**2)


def _or_else(stated: Values, otherwise: Values) -> Values:
    return np.where(stated > 0, stated, otherwise)


def power_variance(echo: Echo) -> Values:
    """var(S) / S² = 1/M_I + (2/SNR + 1/SNR²) / M. Doviak and Zrnić (1993), section 6.3."""
    return echo.independent + echo.noise_h * (2 + echo.noise_h) / echo.samples


def sd_power_db(echo: Echo) -> Values:
    variance = power_variance(echo)
    if echo.stated:
        variance = _or_else(echo.stated.power, variance)
    large = np.minimum(variance, 1)
    logarithm = 1 + large * (echo.factors.log_power + echo.factors.log_power_square * large)
    return DB_PER_NEPER * np.sqrt(variance * logarithm)


def doppler_variance(echo: Echo) -> Values:
    """In rad², over one pulse interval, for an unbroken train of pulses. Zrnić (1977)."""
    factors, lag1, fades, noise = echo.factors, echo.lag1, echo.fades, echo.noise_h
    if echo.scheme.is_dual_pol:  # 1/SNR of the two together
        pooled = 2 * noise * echo.noise_v / (noise + echo.noise_v + 1e-30)
        noise = np.where(echo.noise_v < np.inf, pooled, noise)
    from_noise = noise * (noise * (1 + fades) + 2 * (1 - lag1 * lag1)) / echo.samples
    if echo.scheme.pulses_in_turn == 1:
        from_noise *= factors.alternate_noise + factors.alternate_noise_by_width * (1 - lag1)
    elif echo.scheme.is_dual_pol:
        from_noise *= factors.hhvv_noise if echo.scheme.pulses_in_turn else 0.5
    from_signal = (1 - lag1) * fades / (1 + factors.short_doppler * fades * fades)
    if echo.is_measured:
        from_signal *= 1 + factors.measured_width * fades
    variance = (from_signal + from_noise) / (2 * lag1)
    # A phase that scatters widely has heavy tails.
    return variance * (1 + factors.wide_doppler * np.minimum(variance, tuning.WIDE_PHASE_RAD2))


def sd_doppler_rad(echo: Echo) -> Values:
    variance = doppler_variance(echo) * echo.shape_excess
    if echo.stated:
        variance = _or_else(echo.stated.doppler, variance)
    return np.minimum(np.sqrt(variance), math.radians(RANDOM_PHASE_DEG))


def sd_rhohv(echo: Echo) -> tuple[Values, Values]:
    """The error, and the ρhv that it rests on: the mean, as far as the gate's own allows.

    To first order the variance is (1 - ρ²)² / 2 M_I, with terms for the noise.
    """
    factors, (a, b, c), in_turn = echo.factors, echo.parts, echo.scheme.pulses_in_turn
    noise = echo.noise_h + echo.noise_v
    from_signal, from_noise = b * noise, c * noise * noise / 4
    if in_turn:  # the terms in 1/M² come from the two series' unlike ends
        decay = echo.seen_decay
        from_noise = from_noise * (factors.turns_noise * in_turn) / echo.lag1
        from_noise += from_signal * decay * (4 * in_turn - 4)
        ends = factors.turns_ends * in_turn**2 / echo.samples
        from_noise += (factors.turns_width * in_turn * (decay * decay) ** 2 + ends) * (
            in_turn**2 / echo.samples
        )
    short_signal, short_all = 0.5 + factors.short_rhohv_signal * a, 1 + factors.short_rhohv * a

    def variance_at(rhohv: Values) -> Values:
        unlike = np.maximum(1 - rhohv * rhohv, 0)
        return (unlike * (a * unlike + from_signal) * short_signal + from_noise) * short_all

    doubt = tuning.OWN_GATE_SIGMAS * np.sqrt(variance_at(echo.rhohv))
    rhohv = _within(echo.mean_rhohv, echo.rhohv, doubt)
    if echo.is_measured:  # with few fades it is too near 1
        rhohv = rhohv - factors.measured_rhohv * echo.independent * np.maximum(1 - rhohv, 0) * rhohv
    tails = echo.independent * (echo.independent * echo.clear) ** 2
    variance = variance_at(rhohv) * (1 + factors.rhohv_tails * tails)
    limit: Values = 1.0
    if echo.stated:
        above = rhohv_limit(echo.noise_h, echo.noise_v, echo.samples)
        limit = np.where(echo.stated.noise_noise > 0, above, 1)
    scatter = np.sqrt(variance / (1 + (limit <= 1) * variance / _RANDOM_RHOHV**2))
    # The limit on ρhv cuts off the upper tail. This is the SD of a normal variable so cut.
    room = np.maximum(limit - rhohv, 0) / (scatter + 1e-30)
    return scatter * (1 - 0.416 * np.exp(room * (-0.85 - 0.3 * room))), rhohv


def sd_zdr_and_phidp(echo: Echo, rhohv: Values) -> tuple[Values, Values]:
    """In dB and degrees. ΦDP's is Doviak and Zrnić's (1998) eq. III.42, with noise.

    Where H and V take turns it is their III.43, with the |ρ(T)|² that its denominators lack in
    print.
    """
    factors, (a, b, c), in_turn = echo.factors, echo.parts, echo.scheme.pulses_in_turn
    h, v, rhohv2 = echo.noise_h, echo.noise_v, np.minimum(rhohv * rhohv, 1)
    from_signal = a * (1 - rhohv2) + b * (h + v)
    zdr = 2 * from_signal + c * (h * h + v * v)
    phidp = 2 * (from_signal + c * h * v)
    if in_turn:
        # The share by which III.43's sum over odd lags falls short of that over even ones.
        alias = np.exp(-((math.pi / in_turn) ** 2) / (8 * echo.seen_decay))
        lost = alias / (1 + 2 * alias) * (4 if in_turn == 1 else factors.hhvv_lost)
        zdr += 2 * a * rhohv2 * lost + 0.5 * (in_turn / echo.samples) ** 2
        from_turns = in_turn * (a * (rhohv2 - echo.lag1) * lost + c * h * v)
        phidp = (from_signal * (1 + echo.lag1) + from_turns) / echo.lag1
    # The powers that divide each error fade too.
    fading = (1 + factors.fading * a) * (1 + factors.deep_fading * a * a * a * echo.clear)
    phidp_deg = math.degrees(0.5) * np.sqrt(phidp * fading / rhohv2)
    return DB_PER_NEPER * np.sqrt(zdr * fading), np.minimum(phidp_deg, RANDOM_PHASE_DEG)


@allow_nan
def standard_errors(echo: Echo, m_s_per_rad: Values) -> Fields:
    """The fields of NAMES. `m_s_per_rad` is λ / 4πT."""
    rhohv_error, rhohv = sd_rhohv(echo)
    velocity_error = abs(m_s_per_rad) * sd_doppler_rad(echo)
    errors = sd_power_db(echo), velocity_error, *sd_zdr_and_phidp(echo, rhohv), rhohv_error
    return dict(zip(NAMES, errors, strict=True))


@allow_nan
def describe_echo(signals: Signals, rhohv: Values, blank: Values, stretch: Values) -> Echo:
    """`blank` is NaN at gates to leave out, and `stretch` the mean interval over the shortest.

    One weak gate says little about a narrow width or a high ρhv, yet the errors rest on both. So
    these two are means along the ray, used as far as the gate's own estimates allow.
    """
    cov, noise, scheme, samples = signals.cov, signals.noise, signals.scheme, signals.samples
    noise_h = noise.h / signal(cov.r0_h, noise.h) + blank
    noise_v = noise.v / signal(cov.r0_v, noise.v)
    own, floor = -np.log(positive(lag_correlation(cov, noise, scheme.is_dual_pol))), noise_h
    if signals.width is not None:
        fitted = 0.5 * np.square(signals.width * (math.tau * scheme.lag_pulses))
        own, floor = np.where(fitted < np.inf, fitted, own), noise_h * np.isnan(fitted)
    # A gate in a fade looks wider and less correlated than it is: it is given less weight.
    weight = np.sqrt(cov.r0_h - noise.h) + nan_unless(noise_h < tuning.MAX_SOUND_VALUE)
    reach = tuning.ERROR_WINDOW_GATES * signals.lag
    doubt = np.sqrt((8 * own * own + 2 * noise_h * noise_h + 2 / samples) / samples)
    decay = _within(_mean_along_ray(own, weight, reach), own, tuning.OWN_GATE_SIGMAS * doubt)
    decay = np.maximum(decay, floor * (tuning.MIN_SEEN_DECAY / samples**0.5))
    decay *= (stretch / scheme.lag_pulses) ** 2
    mean_rhohv = _mean_along_ray(rhohv, weight, reach)
    echo = Echo(
        noise_h,
        noise_v,
        decay,
        rhohv,
        mean_rhohv,
        samples,
        scheme,
        signals.variances,
        is_measured=True,
    )
    if signals.doppler_change is None:
        return echo
    return replace(echo, shape_excess=shape_excess(echo, signals.doppler_change, signals.lag))


@fused
def doppler_change(signals: Signals, r1_change: Values) -> Values:
    """See `Estimate`. It is known where H and V come together, evenly spaced and unfiltered."""
    scheme = signals.scheme
    change = (r1_change / pooled_r1(signals.cov, scheme.is_dual_pol)).imag
    known = (change != 0) & ~has(signals.flags, Flag.CLUTTER_FILTERED)
    return change / (1 if scheme.is_dual_pol else 2) + nan_unless(known)  # the kernel saw H twice


@allow_nan
def shape_excess(echo: Echo, change_rad: Values, lag: int) -> Values:
    """The variance of velocity over that of a Gaussian spectrum; 1 unless it is clearly more.

    The change between a dwell's two halves scatters with the whole dwell's estimate, whatever the
    spectrum, though less where the two share fades. Its mean along the ray is shear, not error.
    """
    limit, reach = tuning.MAX_CHANGE_SIGMAS, tuning.EXCESS_WINDOW_GATES * lag
    unshared = np.maximum(1 - tuning.SHARED_FADES * echo.fades, tuning.MIN_UNSHARED)
    scaled = np.clip(change_rad / np.sqrt(doppler_variance(echo) * unshared), -limit, limit)
    count = window_sum(np.isfinite(scaled), reach)
    ratio = (window_sum(scaled * scaled, reach) - window_sum(scaled, reach) ** 2 / count) / count
    is_more = ratio > 1 + tuning.EXCESS_SIGMAS * np.sqrt(2 * lag / count)
    is_more &= echo.fades < tuning.MAX_FADES_FOR_SHAPE
    return np.where(is_more, ratio * np.sqrt(np.sqrt(ratio)), 1)


def _mean_along_ray(values: Values, weight: Values, reach: int) -> Values:
    weight = weight + nan_unless(values < tuning.MAX_SOUND_VALUE)
    return window_sum(weight * values, reach) / window_sum(weight, reach)


def _within(mean: Values, own: Values, doubt: Values) -> Values:
    return np.fmin(np.fmax(mean, own - doubt), own + doubt)


def errors_of_moments(
    snr_h_db: Values,
    snr_v_db: Values,
    width_m_s: Values,
    rhohv: Values,
    pulses: Values,
    prt_s: Values,
    wavelength_m: float,
    mode: Mode,
    factors: tuning.ErrorFactors = tuning.ERROR_FACTORS,
) -> Fields:
    """The SD_ fields of pulse pair, from moments alone.

    The moments broadcast to `[ray, gate]`; `pulses` and `prt_s` are numbers or `[ray]`.
    """
    moments = np.broadcast_arrays(np.atleast_2d(snr_h_db), snr_v_db, width_m_s, rhohv)
    snr_h_db, snr_v_db, width_m_s, rhohv = (each.astype(np.float32) for each in moments)
    m_s_per_rad = np.reshape(wavelength_m / (4 * np.pi * prt_s), (-1, 1)).astype(np.float32)
    samples = np.maximum(np.reshape(pulses, (-1, 1)) // (1 + takes_turns(mode)), 2)
    noise_h, noise_v = (np.exp(each / -DB_PER_NEPER) for each in (snr_h_db, snr_v_db))
    decay = (width_m_s / m_s_per_rad) ** 2 / 2
    echo = Echo(
        noise_h,
        noise_v,
        decay,
        rhohv,
        rhohv,
        samples.astype(np.float32),
        Scheme(mode),
        None,
        factors,
    )
    return standard_errors(echo, m_s_per_rad)
